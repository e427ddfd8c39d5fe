"""Undoing label switching."""

import itertools

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr

import pymc_ssde as ssde

from cases import example_data
from monte_carlo import sample
from traces import dataset_of, posterior_of, prior_trace, slots, without

TIMES = np.linspace(0, 6, 7)
START = {"init_mean": 0, "init_cov": 1}


def flat_rates():
    rates, probs = pm.Gamma("rates", 2, 4, shape=6), pm.Dirichlet("probs", np.ones(3))
    pm.Deterministic("waits", 1 / rates)
    z = ssde.MarkovJumpProcess("z", rates, times=TIMES, init_probs=probs)
    b = pm.Normal("b", pm.Normal("centres", shape=3))
    y = ssde.SwitchingSDE("y", z, A=-1, b=b, Q=pm.HalfNormal("Q", shape=3), **START)
    noise = pm.Deterministic("noise", pm.HalfNormal("sigma", shape=3)[z])
    pm.Normal("x", y + pm.Normal("trend", shape=3) @ np.vander(TIMES, 3).T, noise, observed=TIMES)


def all_lengths_two():
    """Two modes, two dimensions and two groups, so that no length gives an axis away."""
    group = [0, 0, 1, 1, 0, 1, 0]
    z = ssde.MarkovJumpProcess(
        "z", pm.Gamma("rates", 2, 4, shape=(2, 2, 2)), times=TIMES, group=group
    )
    A, b = pm.Normal("A", 0, 0.3, shape=(2, 2)), pm.Normal("b", shape=(2, 2))
    Q, start = pm.Normal("Q", shape=(2, 2, 2)), pm.Normal("start", shape=2)
    y = ssde.SwitchingSDE("y", z, A=A, b=b.T, Q=Q, init_mean=start, init_cov=1)
    pm.StudentT("x", 4, mu=y, sigma=pm.HalfNormal("sigma", shape=2), observed=np.zeros((7, 2)))


def without_an_sde():
    z = ssde.MarkovJumpProcess("z", pm.Gamma("rates", 2, 4, shape=(3, 3)), times=TIMES)
    pm.Poisson("x", pm.Gamma("b", 4, 1, shape=3)[z], observed=np.arange(7))


def jump_chain(rates):
    z = ssde.MarkovJumpProcess("z", rates(pm.Gamma("leave", 2, 4, shape=3)[:, None]), times=TIMES)
    pm.Poisson("x", pm.Gamma("b", 4, 1, shape=3)[z], observed=np.arange(7))


def dirichlet_targets():
    weights = pm.Gamma("weights", 20, 5, shape=(3, 2))
    jump_chain(lambda leave: (leave * pm.Dirichlet("target", weights)).ravel())


def normalised_targets():
    weights = pm.Gamma("weights", 2, 1, shape=(3, 3)) * (1 - np.eye(3))
    jump_chain(lambda leave: leave * weights / weights.sum(axis=1, keepdims=True))


def softmax_of_transposed_logits():
    logits = pm.Normal("logits", shape=(2, 3))
    jump_chain(lambda leave: (leave * pm.math.softmax(logits.T, axis=1)).ravel())


def declared(build, **coords):
    with pm.Model(coords=coords) as model:
        build()
    return model


def log_densities(model, idata):
    """The log-density of each variable in each draw."""
    logps = model.logp(sum=False, jacobian=False)
    forward = [
        rv if (t := model.rvs_to_transforms[rv]) is None else t.forward(rv, *rv.owner.inputs)
        for rv in model.free_RVs
    ]
    to_values = pm.compile(model.free_RVs, forward, mode="FAST_COMPILE")
    function = pm.compile(model.value_vars, [p.sum() for p in logps], mode="FAST_COMPILE")
    draws = posterior_of(idata)
    samples = itertools.product(range(draws.sizes["chain"]), range(draws.sizes["draw"]))
    return [
        function(*to_values(*(draws[rv.name].values[at] for rv in model.free_RVs)))
        for at in samples
    ]


@pytest.mark.parametrize(
    ("build", "key", "untouched"),
    [
        (flat_rates, lambda p: p["b"], ["y", "trend", "noise"]),
        (all_lengths_two, lambda p: p["b"][:, :, 0], ["y", "A", "start", "sigma"]),
        (without_an_sde, lambda p: p["b"], []),
        (dirichlet_targets, lambda p: p["b"], []),
        (normalised_targets, lambda p: p["b"], []),
        (softmax_of_transposed_logits, lambda p: p["b"], []),
    ],
)
def test_relabelled_draws_are_sorted_and_as_probable_as_before(build, key, untouched):
    model = declared(build)
    idata = prior_trace(model, 10)
    before = posterior_of(idata).copy(deep=True)
    relabelled = ssde.relabel(idata, key(before), model=model)
    after = posterior_of(relabelled)
    assert type(relabelled) is type(idata)
    xr.testing.assert_identical(posterior_of(idata), before)
    np.testing.assert_array_equal(key(after), np.sort(key(before)))
    assert (after["z"] != before["z"]).any()
    xr.testing.assert_identical(after[untouched], before[untouched])
    np.testing.assert_allclose(log_densities(model, relabelled), log_densities(model, idata))
    np.testing.assert_allclose(
        ssde.mode_probabilities(after, model=model)[:, 0], (after["z"] == 0).mean(("chain", "draw"))
    )
    if "waits" in after:
        np.testing.assert_allclose(after["waits"], 1 / after["rates"].values)


def chain_of_four():
    """High, low, low, high: read backwards, the scheme is the same."""
    rate = pm.LogNormal("rate", pm.Normal("typical", shape=6), 0.5)
    rates = pt.zeros((4, 4))[[0, 1, 1, 2, 2, 3], [1, 0, 2, 1, 3, 2]].set(rate)
    z = ssde.MarkovJumpProcess("z", rates, times=TIMES, init_probs="stationary")
    mean = pm.Normal("level", [0, 1])[pt.constant([1, 0, 0, 1])[z]]
    pm.Normal("x", mean, pm.HalfNormal("b", shape=4)[z], observed=TIMES)


@pytest.mark.parametrize("by", ["b", None])
def test_a_chain_built_by_indexing_is_read_forwards_or_backwards(by):
    model = declared(chain_of_four)
    idata = prior_trace(model, 10)
    relabelled = ssde.relabel(idata, by, model=model)
    before, after = posterior_of(idata), posterior_of(relabelled)
    turned = (after["z"] != before["z"]).values.any(axis=2, keepdims=True)
    assert turned.any() and not turned.all()
    for name in ("rate", "typical", "b"):
        own = before[name].values
        np.testing.assert_array_equal(after[name], np.where(turned, own[..., ::-1], own))
    assert by is None or (after["b"][..., 0] < after["b"][..., 3]).all()
    np.testing.assert_allclose(log_densities(model, relabelled), log_densities(model, idata))


@pytest.mark.parametrize("by", ["b", None])
def test_only_the_modes_that_are_not_known_change_places(by):
    with pm.Model() as model:
        rates, known = pm.Gamma("rates", 2, 4, shape=6), [np.nan] * 6 + [1]
        z = ssde.MarkovJumpProcess("z", rates, times=TIMES, observed=known)
        pm.Normal("x", pm.Normal("b", shape=3)[z], observed=TIMES)
    rng, names = np.random.default_rng(0), [[0, 2, 1], [2, 0, 1], [0, 2, 1], [1, 0, 1]]
    paths = np.reshape([slots([0, 2.5, 4.5], own) for own in names], (1, 4, -1, 2))
    b = np.array([[[1, 9, 2], [2, -9, 1], [1, 0, 2], [1, 9, 2]]], float)
    draws = dataset_of({"z_path": paths, "b": b, "rates": rng.random((1, 4, 6))})
    after = ssde.relabel(draws, by, model=model)
    np.testing.assert_array_equal(after["b"][0, :3], [[1, 9, 2], [1, -9, 2], [1, 0, 2]])
    np.testing.assert_array_equal(after["rates"][0, 1], draws["rates"][0, 1, ::-1])
    assert (after["b"][..., 1] == b[..., 1]).all()


def test_matching_paths_keeps_the_labels_of_the_majority():
    model, rng = declared(without_an_sde), np.random.default_rng(1)
    names = [[2, 0, 1], [0, 1, 2], [0, 1, 2], [1, 0, 2], [0, 1, 2], [2, 1, 0]]
    paths = [slots([0, *rng.uniform([1, 4], [3, 6])], own) for own in names]
    b = np.argsort(names, axis=1) + 1.0
    draws = dataset_of({"z_path": np.reshape(paths, (2, 3, -1, 2)), "b": b.reshape(2, 3, 3)})
    after = ssde.relabel(
        draws.assign(rates=(("chain", "draw", "i", "j"), np.ones((2, 3, 3, 3)))), model=model
    )
    assert (after["b"] == [1, 2, 3]).all()
    assert list(ssde.dwell_times(after, model=model)["mode"]) == [0, 1, 2] * 6


def test_no_series_is_made_to_start_where_it_cannot():
    def starting_well():
        z = ssde.MarkovJumpProcess("z", [0.5, 0.5], times=TIMES, init_probs=[1, 0])
        ssde.SwitchingSDE("y", z, A=-1, b=pm.Normal("b", [0, 9]), D=1, **START)

    idata = prior_trace(model := declared(starting_well), 5)
    before = posterior_of(idata)
    assert posterior_of(ssde.relabel(idata, "b", model=model)).equals(before)
    with pytest.raises(ValueError, match=r"order \[1, 0\], since `init_probs` rules out"):
        ssde.relabel(idata, -before["b"], model=model)


def softmax_start(dims=None):
    probs = pm.math.softmax(pm.Normal("logits", shape=2, dims=dims), axis=-1)
    z = ssde.MarkovJumpProcess("z", [0.5, 0.5], times=TIMES, init_probs=probs)
    y = ssde.SwitchingSDE("y", z, A=-1, b=pm.Normal("b", shape=2), D=1, **START)
    pm.Deterministic("scaled", y * (1 + z))
    pm.Normal("other", shape=2)


def test_an_axis_that_cannot_be_read_off_can_be_given():
    model = declared(softmax_start)
    idata = prior_trace(model, 5)
    with pytest.raises(ValueError, match="would change `init_probs`.*`mode_axes`"):
        ssde.relabel(idata, "b", model=model)
    after = posterior_of(ssde.relabel(idata, "b", mode_axes={"logits": 0}, model=model))
    before = posterior_of(idata)
    expected = np.take_along_axis(before["logits"].values, np.argsort(before["b"].values), 2)
    np.testing.assert_array_equal(after["logits"], expected)
    np.testing.assert_allclose(after["scaled"], after["y"].values * (1 + after["z"].values))
    model = declared(lambda: softmax_start("mode"), mode=[0, 1])
    idata = prior_trace(model, 5)
    np.testing.assert_array_equal(
        ssde.relabel(idata, "b", model=model).posterior["logits"], expected
    )
    for trace, arguments, message in [
        (without(idata, "y"), {}, r"scaled cannot be computed again.*\['y'\]"),
        (idata, {"by": "c"}, "`by` is 'c'"),
        (idata, {"by": "y"}, "one number for each chain, draw and mode"),
        (idata, {"by": "other"}, "does not follow the modes"),
        (idata, {"mode_axes": {"c": 0}}, "'c', which is not in `idata`"),
        (idata, {"mode_axes": {"y": 0}}, r"shape \(7,\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            ssde.relabel(trace, **{"by": "b", **arguments}, model=model)


@pytest.mark.parametrize(
    ("changes", "culprit"),
    [
        ({"rates": [0.5, 1.0]}, "`rates`"),
        ({"D": [0.5, 1.0]}, "`D` of y"),
        ({"sigma": [0.5, 1.0]}, "the distribution of x"),
    ],
)
def test_modes_that_the_model_tells_apart_are_refused(changes, culprit):
    given = {"rates": [1.0, 1.0], "D": 1.0, "sigma": [1.0, 1.0], **changes}
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", given["rates"], times=TIMES)
        y = ssde.SwitchingSDE("y", z, A=-1, b=pm.Normal("b", shape=2), D=given["D"], **START)
        pm.Normal("x", y, pt.constant(given["sigma"])[z], observed=TIMES)
        with pytest.raises(ValueError, match=f"would change {culprit}"):
            ssde.relabel(prior_trace(model, 5), "b")


def test_a_refusal_does_not_claim_that_labels_cannot_switch():
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", [1.0, 1.0], times=TIMES)
        level = pm.Deterministic("level", pt.stack([pm.Normal("low"), pm.Normal("high")]))
        pm.Normal("x", level[z], observed=TIMES)
        with pytest.raises(ValueError, match="Labels can then still switch"):
            ssde.relabel(prior_trace(model, 5), "level")


def test_a_second_process_in_the_likelihood_is_left_alone():
    with pm.Model() as model:
        u, v = (ssde.MarkovJumpProcess(name, [1.0, 1.0], times=TIMES) for name in "uv")
        a, b = (pm.Normal(name, shape=2) for name in "ab")
        mean = pm.Deterministic("mean", a[u] + b[v])
        pm.Normal("x", mean, observed=TIMES)
        before = posterior_of(prior_trace(model, 10))
        after = ssde.relabel(before, "a", var_name="u")
    assert (after["a"].diff("a_dim_0") > 0).all() and not after["u"].equals(before["u"])
    assert after[["b", "v_path", "mean"]].equals(before[["b", "v_path", "mean"]])


def test_a_hyperparameter_is_not_left_behind_in_silence():
    with pm.Model() as model:
        probs = pm.Dirichlet("probs", pm.Gamma("weights", 5, 1, shape=2))
        ssde.MarkovJumpProcess("z", [1.0, 1.0], times=TIMES, init_probs=probs)
        with pytest.raises(ValueError, match="the prior of probs"):
            ssde.relabel(prior_trace(model, 5), "probs")


@pytest.mark.slow
def test_chains_that_start_with_swapped_labels_agree_afterwards():
    times, x = example_data(200)
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", pm.Gamma("rates", 2, 8, shape=2), times=times)
        b, D = pm.Normal("b", 0, 2, shape=2), pm.InverseGamma("D", 2, 0.3, shape=2)
        pm.Normal("x", ssde.SwitchingSDE("y", z, A=-1.5, b=b, D=D, **START), 0.3, observed=x)
    starts = [{"b": np.array([-1.5, 1.5]) * sign} for sign in (1, -1)]
    idata, names = sample(model, initvals=starts, nuts={"starts": 1}), ["rates", "b", "D"]

    def worst_rhat(trace):
        return max(az.rhat(posterior_of(trace)[names])[name].values.max() for name in names)

    assert worst_rhat(idata) > 1.5
    assert worst_rhat(ssde.relabel(idata, model=model)) <= 1.01
    assert worst_rhat(ssde.relabel(idata, "b", model=model)) <= 1.01


@pytest.mark.parametrize("by_name", [True, False])
def test_parameters_whose_dims_list_the_modes_in_another_order(by_name):
    def build():
        rates = pm.Gamma("rates", 2, 4, dims=("mode", "other"))
        z = ssde.MarkovJumpProcess("z", rates, times=TIMES)
        b = pm.Normal("b", pm.Normal("centres", shape=3), dims="other")
        y = ssde.SwitchingSDE("y", z, A=-1, b=b, D=1, **START)
        # Indexing goes by position, whatever the labels are.
        pm.Normal("x", y, pm.HalfNormal("sigma", dims="other")[z], observed=TIMES)

    model = declared(build, mode=["low", "middle", "high"], other=["high", "low", "middle"])
    idata = prior_trace(model, 10)
    before = posterior_of(idata)
    relabelled = ssde.relabel(idata, "b" if by_name else before["b"], model=model)
    from_low_to_high = posterior_of(relabelled)["b"][..., [1, 2, 0]]
    np.testing.assert_array_equal(from_low_to_high, np.sort(before["b"]))
    np.testing.assert_allclose(log_densities(model, relabelled), log_densities(model, idata))
