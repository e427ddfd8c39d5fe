"""New covariates are coded as the fitted ones were, wherever they meet a fit."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import linalg

import pymc_ssde as ssde
from pymc_ssde._compat import read_trace_group, write_trace_group
from pymc_ssde.posterior.trace.groups import as_group

from monte_carlo import assert_mean, sample
from traces import posterior_of, repeated, slots

FITTED = pd.DataFrame(
    {
        "patient": list("abcabc"),
        "years": [0, 0, 0, 1, 1, 1.0],
        "age": [30, 50, 70, 31, 50, 71],
        "site": ["east", "north", "west"] * 2,
        "state": [0, 0, 1, 0, 0, 0],
    }
)
NEW = pd.DataFrame(
    {"patient": "d", "years": [0, 1, 2.0], "age": 65, "site": "west", "state": [0, np.nan, 1]}
)
VALUES = {"rate": [0.4, 0.7], "rate_effect": [[0.8, 0.5, -0.3], [-0.6, 0.2, 0.9]]}


def declare(data, formula="scale(age) + site", hybrid=False, frailty=False, known=True):
    rows = {
        "times": data["years"],
        "series": data["patient"],
        "init_probs": [1, 0] if not known else None,
    }
    with pm.Model(coords={"mode": ["well", "ill"]}) as model:
        offset = (
            pm.Normal("frailty", shape=3)[pd.factorize(data["patient"])[0]] if frailty else None
        )
        rates = ssde.TransitionRates(
            "rate", prior=pm.Gamma.dist(2, 4), formula=formula, data=data, offset=offset
        )
        if hybrid:
            sde = {"drift": lambda t, y, mode: mode - y, "D": 1, "init_mean": 0, "init_cov": 1}
            ssde.HybridSDE("z", "y", rates=rates, dt=0.25, **sde, **rows)
        else:
            ssde.MarkovJumpProcess("z", rates, observed=data["state"] if known else None, **rows)
    return model


def generator(age, site, offset=0.0, rate=VALUES["rate"], effect=VALUES["rate_effect"]):
    scaled = (age - FITTED["age"].mean()) / FITTED["age"].std()
    up, down = rate * np.exp(effect @ np.array([scaled, site == "north", site == "west"]) + offset)
    return np.array([[-up, up], [down, -down]])


def trace(model, count=1, **more):
    """Return a trace of fixed values, with the labels and the constants that pm.sample records."""
    idata = repeated(count, **VALUES | more)
    arrays = {name: own.values for name, own in posterior_of(idata).items()}
    write_trace_group(idata, "posterior", as_group(model, arrays, ("chain", "draw")))
    constants = {data.name: data.get_value() for data in model.data_vars}
    write_trace_group(idata, "constant_data", as_group(model, constants))
    return idata


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    file = tmp_path_factory.mktemp("covariates") / "fit.nc"
    sample(declare(FITTED), 6, 6).to_netcdf(file)
    return az.from_netcdf(file)


def drawn_generators(idata, age, site):
    pairs = zip(*(posterior_of(idata)[name].values[0] for name in VALUES), strict=True)
    return np.array([generator(age, site, 0, *pair) for pair in pairs])


def test_one_new_patient_is_coded_by_a_saved_fit(saved):
    expected = drawn_generators(saved, 65, "west")
    with declare(NEW) as model:
        scores = ssde.filter_forward(saved)["log_predictive"].values[0].sum(-1)
        np.testing.assert_allclose(scores, np.log(0.5 * linalg.expm(2 * expected)[:, 0, 1]))
        decoded = ssde.decode(ssde.parameters(saved), random_seed=1)
        np.testing.assert_allclose(ssde.kinetics(decoded)["rates"][0, :, 0], expected)
        assert ssde.most_probable_modes(decoded).values[[0, 2]].tolist() == ["well", "ill"]
    assert len(model.coords["term"]) == 1, "The user's own model is left as it was."
    # What was decoded still refers to the first fit.
    again = ssde.decode(decoded, model=(model := declare(FITTED[:2])))
    found = ssde.kinetics(again, inputs={"age": 20, "site": "east"}, model=model)["rates"]
    np.testing.assert_allclose(found[0], drawn_generators(saved, 20, "east"))


@pytest.mark.parametrize(
    "changes",
    [{"age": FITTED["age"] + 10}, {"site": "east"}, {"site": ["west", "north", "east"] * 2}],
)
def test_what_describes_the_fit_refuses_other_covariates(saved, changes):
    assert ssde.dwell_times(saved, model=declare(FITTED, "~scale(age)+site")) is not None
    with pytest.raises(ValueError, match="another model.*ssde.decode"):
        ssde.dwell_times(saved, model=declare(FITTED.assign(**changes)))


@pytest.mark.parametrize("function", [ssde.decode, ssde.filter_forward])
def test_what_cannot_be_coded_is_named(saved, function):
    with pytest.raises(ValueError, match="category 'south' for 'site', which the fit never saw"):
        function(saved, model=declare(NEW.assign(site="south")))
    with pytest.raises(ValueError, match="`formula` of rate .* but 'age . site' here"):
        function(saved, model=declare(NEW, "age + site"))
    with pytest.raises(ValueError, match="lacks what the `formula` of rate learnt"):
        function(read_trace_group(saved, "posterior"), model=declare(NEW))


def test_two_formulas_that_look_alike_on_new_data_get_their_own_terms_back():
    def two(data):
        with pm.Model(coords={"mode": ["well", "ill"]}) as model:
            for name, formula in {"rate": "scale(age) + site", "b": {(0, 1): "scale(age)"}}.items():
                options = {"prior": pm.Gamma.dist(2, 4), "formula": formula, "data": data}
                rows = {"times": data["years"], "series": data["patient"]}
                rates = ssde.TransitionRates(name, **options)
                ssde.MarkovJumpProcess(f"z_{name}", rates, observed=data["state"], **rows)
        return model

    idata = trace(two(FITTED), b=VALUES["rate"], b_unmasked=[[0.8], [5.0]])
    effects = {"z_rate": VALUES["rate_effect"], "z_b": [[0.8, 0, 0], [0, 0, 0]]}
    for name, effect in effects.items():
        scores = ssde.filter_forward(idata, var_name=name, model=two(NEW))["log_predictive"]
        expected = 0.5 * linalg.expm(2 * generator(65, "west", effect=effect))[0, 1]
        np.testing.assert_allclose(scores.values.sum(-1), np.log(expected))


def test_decoded_modes_follow_the_fitted_coding():
    model, step = declare(NEW.assign(age=75, site="north")), linalg.expm(generator(75, "north"))
    decoded = ssde.decode(trace(declare(FITTED), 400), model=model, random_seed=1)
    assert_mean(
        decoded.posterior["z"].values[..., 1] == 1, step[0, 1] * step[1, 1] / (step @ step)[0, 1]
    )


@pytest.mark.filterwarnings("ignore:The following trace variables")
def test_so_do_simulated_recordings():
    idata, options = trace(declare(FITTED), 400), {"var_names": ["z"], "progressbar": False}
    plan = declare(
        NEW.assign(site=pd.Categorical(NEW["site"], ["east", "north", "west"])), known=False
    )
    z, same = (
        pm.sample_posterior_predictive(idata, plan, random_seed=1, **options).posterior_predictive[
            "z"
        ]
        for _ in range(2)
    )
    assert_mean(z.values[..., 2] == 1, linalg.expm(2 * generator(65, "west"))[0, 1])
    assert z.equals(same)
    with pytest.raises(ValueError, match="as a pandas.Categorical of all fitted categories"):
        pm.sample_posterior_predictive(idata, declare(NEW, known=False), **options)
    with pytest.raises(ValueError, match="`extend_inferencedata` would overwrite"):
        pm.sample_posterior_predictive(idata, plan, extend_inferencedata=True, **options)


@pytest.mark.parametrize("hybrid", [False, True])
def test_forecasts_take_new_values_and_keep_each_series_own(hybrid):
    model, frailty = declare(FITTED, hybrid=hybrid, frailty=True, known=False), [0.3, 0, -0.5]
    states = {"y": np.zeros(6)} if hybrid else {}
    idata = trace(model, 500, frailty=frailty, z_path=slots([0, 0, 0], [0, 0, 0]), **states)

    def ill(times, series, **options):
        return (
            ssde.sample_paths(idata, times, 1, series=series, model=model, **options)["z"].values
            == 1
        )

    def chance(*steps):
        return np.linalg.multi_dot([np.eye(2), *(linalg.expm(generator(*s)) for s in steps)])[0, 1]

    assert_mean(ill([2], "b"), chance((50, "north")))
    expected = [chance((90, "east", 0.3)), chance((90, "west", -0.5))]
    assert_mean(ill([2, 2], ["a", "c"], inputs={"age": 90}), expected)
    moves = {"age": [80, 0], "site": ["north", "east"]}
    assert_mean(
        ill([2, 3], "a", inputs=moves)[..., 1], chance((31, "east", 0.3), (80, "north", 0.3))
    )
    for options, message in [
        ({}, "`inputs` must give 'age' for a forecast"),
        ({"inputs": {"age": [1, 2]}}, r"`inputs` has shape \(2,\) for age"),
        ({"inputs": {"age": np.nan}}, "'age' is missing in row 0 of `inputs`"),
        ({"inputs": {"age": 1, "site": "south"}}, "category 'south'"),
        ({"inputs": {"sex": "F"}}, r"names 'sex'.* Those are \['age', 'site'\]"),
        ({"group": 0}, "`group` was given"),
    ]:
        with pytest.raises(ValueError, match=message):
            ill([2], "a", **options)


def test_kinetics_at_chosen_covariates_has_no_random_effect():
    with declare(FITTED, frailty=True) as model:
        idata = trace(model, frailty=[0.3, 0, -0.5])
        found = ssde.kinetics(idata, inputs={"age": [40, 60], "site": "north"})
        assert found["rates"].dims == ("chain", "draw", "input", "from_mode", "to_mode")
        assert found["age"].values.tolist() == [40, 60]
        np.testing.assert_allclose(found["rates"][0, 0], [generator(a, "north") for a in (40, 60)])
        one = ssde.kinetics(idata, inputs={"age": 60, "site": "north"})
        assert one.equals(found.isel(input=1, drop=True))
        framed = ssde.kinetics(idata, inputs=FITTED[["age", "site"]][2:4])
        np.testing.assert_allclose(framed["rates"][0, 0, 1], generator(31, "east"))
        fitted = ssde.kinetics(idata, group="age=70, site=west, row 2")
        np.testing.assert_allclose(fitted["rates"][0, 0], generator(70, "west", -0.5))
        for options, message in [
            ({"inputs": {"age": 40}}, "`inputs` must give 'site'"),
            ({"inputs": {"age": [40], "site": ["east"] * 2}}, "arrays of the lengths"),
            ({"inputs": {"sex": "F"}}, r"names 'sex'.* Those are \['age', 'site'\]"),
            ({"inputs": {}, "group": 0}, "`group` and `inputs` both"),
        ]:
            with pytest.raises(ValueError, match=message):
                ssde.kinetics(idata, **options)


def test_kinetics_at_new_values_of_data():
    def stays(rate_of, inputs, hybrid=False):
        with pm.Model():
            dose, heat = pm.Data("dose", [0.0, 1, 3]), pm.Data("heat", 1.0)
            if hybrid:
                sde = {
                    "drift": lambda t, y, mode: -y,
                    "D": 1,
                    "init_mean": 0,
                    "init_cov": 1,
                    "dt": 1,
                }
                ssde.HybridSDE(
                    "z", "y", rates=rate_of, inputs={"load": [1.0, 2, 3]}, times=range(3), **sde
                )
            else:
                rates = (heat * pm.Flat("k") * rate_of(dose))[:, None, None] * np.ones((2, 2))
                ssde.MarkovJumpProcess("z", rates, times=range(3), group=range(3))
            return ssde.kinetics(repeated(1, k=2.0), inputs=inputs)["mean_stay"].values[
                0, 0, ..., 0
            ]

    np.testing.assert_allclose(
        stays(lambda d: 1 + d, {"dose": [1, 4], "heat": 5}), [1 / 20, 1 / 50]
    )
    np.testing.assert_allclose(
        stays(lambda t, y, load: load[:, None] * np.ones(2), {"load": 4}, True), 0.25
    )
    for rate_of, inputs, message in [
        (lambda d: 1 + d, {"heat": 2}, "depend on dose, which changes from row to row"),
        (lambda d: np.exp(d - d.mean()), {"dose": 2}, "several entries of dose"),
        (lambda d: np.exp(d - d[0]), {"dose": 2}, "several entries of dose"),
        (lambda d: 1 + d, {"dose": -2}, "These `inputs` give rates that are negative"),
    ]:
        with pytest.raises(ValueError, match=message):
            stays(rate_of, inputs)
