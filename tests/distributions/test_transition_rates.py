"""Rates by name and by formula are those that one would write by hand."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_ssde as ssde
from pymc_ssde.reading.processes import find_processes
from pymc_ssde.symbolic.evaluation import value_of

from monte_carlo import assert_matches_weighted, sample
from traces import posterior_of, prior_trace

MODES, PRIOR = ["well", "ill", "dead"], pm.LogNormal.dist(-1, 0.5)
JUMPS = {"ill": ["dead", "well"], "well": "ill"}
LABELS = ["ill -> dead", "ill -> well", "well -> ill"]
VISITS = pd.DataFrame(
    {
        "patient": [1, 0, 1, 2, 0, 2],
        "years": [0, 0, 1, 0, 2, 1.5],
        "age": [40.0, 60, 41, 40, 62, 40],
        "sex": list("FMFFMF"),
    },
    index=[5, 3, 9, 9, 0, 1],
)
ROWS = {"times": VISITS["years"], "series": VISITS["patient"]}
AGE, MALE = stats.zscore(VISITS["age"].to_numpy(), ddof=1), VISITS["sex"].to_numpy() == "M"
RATE, EFFECT = np.array([0.2, 0.3, 0.5]), np.array([[0.1, -0.4], [0.7, 0.2], [-0.3, 0.9]])


def declare(name="rate", transitions=JUMPS, process=None, **options):
    options = {"prior": PRIOR, "formula": "scale(age) + sex", "data": VISITS} | options
    rates = ssde.TransitionRates(name, transitions, **options)
    return ssde.MarkovJumpProcess(f"z_{name}", rates, **ROWS | (process or {}))


def by_row(model, **values):
    """Return the rates of the three transitions at each of the user's rows, and the groups."""
    [process] = find_processes(model)
    matrices = value_of(process.law[0], {model[name]: own for name, own in values.items()})
    assert np.count_nonzero(matrices) == 3 * len(matrices)
    groups = process.timeline.to_user(process.rows.rate_group)
    return matrices[groups][:, [1, 1, 0], [2, 0, 1]], groups.tolist()


def test_each_row_has_its_rates_and_equal_rows_share_them():
    with pm.Model(coords={"mode": MODES}) as model:
        declare()
    found, groups = by_row(model, rate=RATE, rate_effect=EFFECT)
    np.testing.assert_allclose(found, RATE * np.exp(np.c_[AGE, MALE] @ EFFECT.T))
    assert groups == [0, 1, 2, 0, 3, 0]
    prior = pm.sample_prior_predictive(3, model=model).prior
    assert prior["rate_effect"].dims[2:] == ("transition", "term")
    assert prior["transition"].values.tolist() == LABELS
    assert prior["term"].values.tolist() == ["scale(age)", "sex[T.M]"]
    assert "rate_effect" in model.str_repr()


def test_a_dict_gives_each_transition_its_own_terms():
    with pm.Model(coords={"mode": MODES}) as model:
        declare(formula={("well", "ill"): "scale(age) + sex", "ill->dead": "sex"})
    assert model.coords["term"] == ("sex[T.M]", "scale(age)")
    effect = EFFECT * [[1, 0], [0, 0], [1, 1]]
    np.testing.assert_allclose(
        value_of(model["rate_effect"], {model["rate_unmasked"]: EFFECT}), effect
    )
    found, _ = by_row(model, rate=RATE, rate_unmasked=EFFECT)
    np.testing.assert_allclose(found, RATE * np.exp(np.c_[MALE, AGE] @ effect.T))


@pytest.mark.parametrize(
    ("offset", "groups"),
    [
        (lambda u, patient: 2 * u[patient], [0, 1, 0, 2, 1, 2]),
        (lambda u, patient: u[patient, None] * np.array([1, 0, 2]), [0, 1, 0, 2, 1, 2]),
        (lambda u, patient: u[pm.Data("patient", patient)], [0, 1, 2, 3, 4, 5]),
        (lambda u, patient: pt.switch(u[0] < ROWS["times"].values, 1.0, 0), [0, 0, 1, 0, 2, 3]),
        (lambda u, patient: u[0], [0] * 6),
    ],
)
def test_rows_share_an_offset_only_if_it_is_always_the_same(offset, groups):
    values = np.array([0.5, -1, 0.2])
    with pm.Model(coords={"mode": MODES}) as model:
        own = offset(pm.Normal("u", shape=3), VISITS["patient"].to_numpy())
        declare(formula=None, data=None, offset=own)
    found = by_row(model, rate=RATE, u=values)
    logs = value_of(own, {model["u"]: values})
    expected = RATE * np.exp(logs[:, None] if logs.ndim == 1 else logs)
    np.testing.assert_allclose(found[0], np.broadcast_to(expected, (6, 3)))
    assert found[1] == groups


@pytest.mark.parametrize(
    ("coords", "transitions", "prior", "labels"),
    [
        ({}, {0: [2], 2: [1]}, PRIOR, ("0 -> 2", "2 -> 1")),
        ({}, None, pm.Gamma.dist([2, 3], 1), ("0 -> 1", "1 -> 0")),
        ({"mode": ["a", "b"]}, None, pm.Truncated.dist(PRIOR, upper=2), ("a -> b", "b -> a")),
        ({"mode": MODES}, {1: 2}, PRIOR, ("ill -> dead",)),
        ({"mode": [1, 2, 3]}, {1: [2, 3], 2: [3], 3: []}, PRIOR, ("1 -> 2", "1 -> 3", "2 -> 3")),
        ({"mode": ["only"]}, None, PRIOR, None),
    ],
)
def test_modes_by_name_or_by_number(coords, transitions, prior, labels):
    with pm.Model(coords=coords) as model:
        declare(transitions=transitions, prior=prior)
    assert model.coords.get("transition") == labels


def test_two_in_one_model_have_their_own_dimensions_and_draws():
    with pm.Model(coords={"mode": MODES}) as model:
        declare("a"), declare("b", None, formula="sex")
        with pm.Model("inner"):
            declare("c")
    dims = model.named_vars_to_dims
    assert dims["a_effect"] == dims["inner::c_effect"] == ("transition", "term")
    assert dims["b_effect"] == ("b_transition", "b_term")
    draws = posterior_of(idata := prior_trace(model, 2))
    assert (draws["a"] != draws["inner::c"]).all()
    found = ssde.kinetics(idata, inputs={"sex": "M"}, var_name="z_b", model=model)["rates"]
    np.testing.assert_allclose(
        found[..., 2, 1], (draws["b"] * np.exp(draws["b_effect"]))[..., 5, 0]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transitions": {"well": ["sick"]}}, "unknown mode 'sick'"),
        ({"transitions": {0: [3]}}, "unknown mode 3"),
        ({"transitions": {"well": ["ill", "ill"]}}, "lists 'well -> ill'"),
        ({"transitions": {"well": ["well"]}}, "lists 'well -> well'"),
        ({"transitions": ["well", "ill"]}, "`transitions` must map"),
        ({"formula": {"dead -> ill": "sex"}}, "`formula` has the key 'dead -> ill'"),
        ({"formula": "weight"}, "'weight', which is no column of `data`"),
        ({"formula": None}, "`data` has no effect without `formula`"),
        ({"data": None}, "`formula` needs `data`"),
        ({"data": VISITS.to_numpy()}, "`data` must be a data frame"),
        ({"data": VISITS.assign(age=[1, 2, 3, 4, np.nan, 6])}, "'age' is missing in row 4"),
        ({"data": VISITS.assign(sex=["F", None, *"MMFF"])}, "'sex' is missing in row 1"),
        ({"data": VISITS.assign(age=pd.Timestamp("2020"))}, "'age' of `data` has the type date"),
        ({"data": VISITS[:5]}, "`data` of rate has 5 rows, but `times` has 6"),
        ({"offset": np.zeros(3)}, "`offset` has 3 entries, but `data` has 6"),
        ({"offset": np.zeros((6, 2))}, r"`offset` has shape \(6, 2\)"),
        ({"offset": [0, 0, np.nan, 0, 0, 0]}, "`offset` must be finite.* row 2"),
        ({"prior": 0.2}, "`prior` must be a continuous distribution"),
        ({"prior": pm.Normal.dist(-1, 1)}, "`prior` allows negative rates"),
        ({"prior": pm.Gamma.dist([1, 2], 1)}, r"`prior` has shape \(2,\)"),
        ({"effect_prior": pm.Normal.dist(0, [1, 2, 3])}, r"`effect_prior` has shape \(3,\)"),
        ({"process": {"group": [0] * 6}}, "`group` was given, but a TransitionRates"),
    ],
)
def test_bad_input_is_named(options, message):
    with pm.Model(coords={"mode": MODES}), pytest.raises(ValueError, match=message):
        declare(**options)


@pytest.mark.parametrize(
    ("transitions", "message"),
    [
        (JUMPS, "unknown mode 'ill'. Name the modes"),
        ({1: 2}, "never mentions mode 0"),
        (None, "cannot tell"),
    ],
)
def test_so_are_modes_that_only_a_coordinate_could_explain(transitions, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        declare(transitions=transitions)


def test_data_that_teach_a_formula_nothing_cannot_be_fitted():
    with pm.Model(coords={"mode": MODES}) as model:
        declare(data=VISITS.assign(age=50))
    with pytest.raises(ValueError, match=r"too few distinct values of \['age'\]"):
        sample(model, 2, 2)


@pytest.mark.long
def test_the_posterior_and_the_evidence_are_those_of_weighted_prior_draws():
    """Two modes that the priors treat alike are told apart by a signal, and have a covariate."""
    rng, count = np.random.default_rng(3), 200_000
    arm, x = np.repeat([0, 1], 8), np.array([0, 0, 0, 0, 1, 1, 1, 1, 0, 1, 0, 1, 1, 0, 1, 0])
    with pm.Model(coords={"mode": ["a", "b"]}) as model:
        rates = ssde.TransitionRates("rate", prior=PRIOR, formula="arm", data={"arm": arm})
        z = ssde.MarkovJumpProcess("z", rates, times=np.arange(16), series=arm)
        pm.Normal("x", pm.Normal("level", 0.5, 0.5, dims="mode")[z], 0.3, observed=x)
    idata = sample(model, 1000, 300)
    rate, effect = rng.lognormal(-1, 0.5, (count, 2)), rng.normal(size=(count, 2))
    level, logs = rng.normal(0.5, 0.5, (count, 2)), 0.0
    for own in (0, 1):
        leaving, shares = rate * np.exp(own * effect), np.full((count, 2), 0.5)
        total = leaving.sum(1, keepdims=True)
        for value in x[arm == own]:
            shares = shares * stats.norm.pdf(value, level, 0.3)
            logs, shares = logs + np.log(shares.sum(1)), shares / shares.sum(1, keepdims=True)
            shares += (leaving[:, ::-1] / total - shares) * (1 - np.exp(-total))
    ordered = posterior_of(ssde.relabel(idata, "level", model=model))
    for name, values in {"rate": rate, "rate_effect": effect}.items():
        values = np.take_along_axis(values, level.argsort(axis=1), 1)
        assert_matches_weighted(ordered[name].values.reshape(2, -1, 2), values, logs, name)
    sides = np.sign(posterior_of(idata)["level"].diff("mode").mean("draw"))
    assert sides[0] == sides[1], "The chains number the modes alike."
    found, weights = ssde.log_marginal_likelihood(idata, model=model, random_seed=1), np.exp(logs)
    error = np.hypot(found.standard_error, stats.sem(weights) / weights.mean())
    assert abs(found.estimate - np.log(weights.mean())) < 5 * error < 0.25


@pytest.mark.parametrize(
    "transitions",
    [None, {2: [1, 0], 0: [2, 1], 1: [0, 2]}, {1: [0, 2], 0: [1], 2: [1]}, {0: 1, 1: 2, 2: 0}],
)
def test_relabelling_moves_rates_and_effects_with_their_modes(transitions):
    with pm.Model(coords={"mode": MODES}) as model:
        z = declare(transitions=transitions, formula="scale(age) * sex")
        pm.Normal("x", pm.Normal("level", dims="mode")[z], observed=np.zeros(6))
        idata = prior_trace(model, 5)
        renamed = ssde.relabel(idata, "level")
        before, after = (ssde.kinetics(own)["rates"].values for own in (idata, renamed))
    old, new = (posterior_of(own)["level"].values for own in (idata, renamed))
    assert (old != new).any()
    for index in np.ndindex(2, 5):
        order = (new[index][:, None] == old[index]).argmax(axis=1)
        np.testing.assert_allclose(after[index], before[index][:, order][:, :, order])


def test_a_hybrid_sde_takes_them_beside_a_group_for_its_noise():
    sde = {"drift": lambda t, y, mode: mode - y, "init_mean": 0, "init_cov": 1, "dt": 0.25, **ROWS}
    with pm.Model(coords={"mode": MODES}) as model:
        rates = ssde.TransitionRates("rate", JUMPS, prior=PRIOR, formula="sex", data=VISITS)
        with pytest.raises(ValueError, match="`group` was given"):
            ssde.HybridSDE("z", "y", rates=rates, D=0.1, group=VISITS["patient"], **sde)
        ssde.HybridSDE("z", "y", rates=rates, D=np.ones((3, 3)), group=VISITS["patient"], **sde)
    found, _ = by_row(model, rate=RATE, rate_effect=EFFECT[:, :1])
    np.testing.assert_allclose(found, RATE * np.exp(MALE[:, None] * EFFECT[:, 0]))
