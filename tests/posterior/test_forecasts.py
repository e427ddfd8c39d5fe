"""Forecasts under new inputs, forecast observations, and new recordings, against closed forms."""

import logging
import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats
from scipy.special import expit, softmax

import pymc_ssde as ssde
from pymc_ssde._compat import write_trace_group

from monte_carlo import assert_mean, assert_moments
from traces import posterior_of, prior_trace, repeated, slots

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

PAST, FUTURE, TIMES = np.array([0.5, -1.0, 0.3]), np.array([2.0, -0.5, 1.0]), [3.0, 4.0, 5.0]


def driven(dims=None):
    """u is the slope of y, is in the rate of leaving mode 0, and shifts the data."""
    with pm.Model(coords={"row": [0, 1, 2]}) as model:
        u, beta, group = pm.Data("u", PAST, dims=dims), pm.Normal("beta"), np.arange(3)
        rates = pt.exp(beta * u)[:, None, None] * np.array([[0, 0.2], [0, 0]])
        z = ssde.MarkovJumpProcess("z", rates, times=[0, 1, 2], group=group, dims=dims)
        y = ssde.SwitchingSDE(
            "y", z, A=0, b=(beta * u)[:, None], D=0, group=group, init_mean=0, init_cov=1
        )
        pm.Normal("x", y + 10 * u, 1e-9, observed=[0.0, np.nan, 0.0])
    idata = repeated(400, beta=0.7, z_path=slots([0], [0]), y=[0.0, 0.35, -0.35])
    write_trace_group(idata, "constant_data", xr.Dataset({"u": ("row", PAST)}))
    return idata, model


@pytest.mark.parametrize("how", ["inputs", "set_data", "group", "dims"])
def test_an_input_drives_the_rates_the_drift_and_the_likelihood(how):
    idata, model = driven("row" if how == "dims" else None)
    options = {"inputs": {"inputs": {"u": FUTURE}}, "group": {"group": [5, 4, 3]}}.get(how, {})
    if how != "inputs":
        longer = np.r_[PAST, FUTURE[::-1] if how == "group" else FUTURE]
        pm.set_data(
            {"u": longer}, model=model, coords={"row": np.arange(6)} if how == "dims" else None
        )
    paths = ssde.sample_paths(idata, TIMES, 1, model=model, **options)
    held = np.r_[PAST[-1], FUTURE[:-1]]
    y = -0.35 + np.cumsum(0.7 * held)
    np.testing.assert_allclose(paths["y"] - y, 0, atol=1e-12)
    np.testing.assert_allclose(paths["x"] - (y + 10 * FUTURE), 0, atol=1e-7)
    assert_mean(paths["z"].values == 0, np.exp(-np.cumsum(0.2 * np.exp(0.7 * held))))
    assert len(model["u"].get_value()) == (3 if how == "inputs" else 6)
    assert ssde.mode_probabilities(idata, model=model).shape == (3, 2)


def test_one_value_holds_from_the_last_row_on_and_one_entry_from_its_time():
    idata, model = driven()
    for value, slope in ((2.0, 2.0), ([2.0], PAST[-1])):
        paths = ssde.sample_paths(idata, [4.0], inputs={"u": value}, thin=400, model=model)
        np.testing.assert_allclose(paths["y"], -0.35 + 2 * 0.7 * slope)


def declared(b, observe=lambda y: None):
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", [[0]], times=[0, 1, 2])
        b, group = b(pm.Data("u", PAST))[:, None], np.arange(3)
        observe(ssde.SwitchingSDE("y", z, A=0, b=b, D=0, group=group, init_mean=0, init_cov=1))
    return {"idata": repeated(1, z_path=slots([0], [0]), y=np.zeros(3)), "model": model}


@pytest.mark.parametrize(
    ("b", "options", "message"),
    [
        (lambda u: u, {}, "`group` is needed.*`inputs`"),
        (lambda u: u, {"group": [3, 4, 5]}, "`group` holds 5.*pass `inputs`"),
        (lambda u: u, {"inputs": {"v": 1}}, r"'v', which is no pm.Data.*\['u'\]"),
        (lambda u: u, {"inputs": {"u": [1, 2]}}, r"shape \(2,\) for u. Give it shape \(3,\)"),
        (lambda u: u, {"inputs": {"u": np.nan}}, "finite numbers"),
        (lambda u: u - u.mean(), {"inputs": {"u": 1}}, "other entries of u"),
        (lambda u: u + pm.Data("v", FUTURE), {"inputs": {"u": 1}}, "v, which changes over time"),
        (lambda u: u + FUTURE, {"inputs": {"u": 1}}, "Declare that as pm.Data"),
    ],
)
def test_inputs_that_do_not_settle_the_future_are_refused(b, options, message):
    with pytest.raises(ValueError, match=message):
        ssde.sample_paths(**declared(b), times=TIMES, **options)


@pytest.mark.parametrize(
    ("mean", "message"),
    [
        (lambda y, u: y + FUTURE, "something that changes over time"),
        (lambda y, u: y + y[::-1], "z or y at several times"),
        (lambda y, u: y + u[::-1], "u at other times"),
    ],
)
def test_observations_that_cannot_be_forecast_are_left_out_by_name(mean, message, caplog):
    fit = declared(
        lambda u: u, lambda y: pm.Normal("x", mean(y, pm.modelcontext(None)["u"]), observed=PAST)
    )
    with caplog.at_level(logging.WARNING, "pymc"):
        assert list(ssde.sample_paths(**fit, times=TIMES, inputs={"u": 1})) == ["z", "y"]
    assert f"x is left out of the paths, since it depends on {message}" in caplog.text


def test_observations_follow_any_likelihood_that_goes_by_row():
    """In series a, y stays at (1, -1) in mode 0; in series b, at (0.5, 2) in mode 1."""
    series, which, gaps = (
        list("abab"),
        np.array([0, 1, 0, 1]),
        np.array([[1, np.nan], [0, 1], [2, 0], [np.nan, 3]]),
    )
    cov = np.array([[1.0, 0.8], [0.8, 2.0]])
    with pm.Model(coords={"colour": ["red", "green"]}):
        z = ssde.MarkovJumpProcess("z", [0, 0], times=[0, 0, 1, 1], series=series, dims="row")
        y = ssde.SwitchingSDE("y", z, A=0, b=0, D=0, init_mean=np.zeros(2), init_cov=np.eye(2))
        scale = pm.HalfNormal("scale", shape=(2, 2))[which, z]
        pm.Poisson("counts", scale[:, None] * pt.exp(y), observed=gaps, dims=("row", "colour"))
        pm.MvNormal("pair", y @ cov, cov, observed=gaps)
        pm.Normal("turned", y.T, 0.5, observed=np.zeros((2, 4)))
        pm.Normal("chosen", y[np.arange(4), z][:2], scale[:2], observed=[0, 0])
        pm.Censored("capped", pm.Normal.dist(y[:, 0]), None, 1, observed=[0, np.nan, 1, 0])
        pm.Categorical("kind", logit_p=y, observed=which)
        pm.ZeroInflatedPoisson("sparse", 0.3, pt.exp(y[:, 0]), observed=which)
        pm.Bernoulli(
            "twice",
            logit_p=pm.Normal("w", y[:, 1], 3)[:, None] * np.ones(2),
            observed=np.ones((4, 2)),
        )
        states = np.array([[1, -1], [0.5, 2]])
        stored = {"z_path": slots([0, 0], [0, 1]), "y": states[which], "scale": [[2, 9], [9, 0.5]]}
        idata, asked = repeated(1000, **stored), {"times": [0.5, 7], "series": ["a", "b"]}
        paths = ssde.sample_paths(idata, **asked, random_seed=1)
        assert list(ssde.sample_paths(idata, **asked, thin=1000, observations=False)) == ["z", "y"]
    assert paths["counts"].dims == ("chain", "draw", "time", "colour")
    rates = np.array([[2], [0.5]]) * np.exp(states)
    assert_moments(paths["counts"], rates, np.sqrt(rates))
    errors = paths["pair"].values - states @ cov
    assert_mean(errors[..., None] * errors[..., None, :], np.array([cov, cov]))
    assert_moments(paths["turned"], states, 0.5)
    assert_moments(paths["chosen"], [1, 2], [2, 0.5])
    assert_mean(paths["capped"].values == 1, stats.norm.sf(1, states[:, 0]))
    assert_mean(paths["kind"].values == 1, softmax(states, axis=1)[:, 1])
    assert_mean(paths["sparse"].values == 0, 0.7 + 0.3 * np.exp(-np.exp(states[:, 0])))
    w = states[:, 1:] + 3 * stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    assert_mean(paths["twice"].values.all(axis=3), (expit(w) ** 2).mean(axis=1))


def test_channels_keep_their_own_parameters_where_rows_lack_some_of_them():
    data = np.array([[1, np.nan, 0], [np.nan, 1, 1], [0, 0, np.nan], [np.nan] * 3])
    state, loadings, sigma = np.array([1, -0.5]), np.array([[1, 2, 0], [0, -1, 3]]), [0.1, 1, 3]
    with pm.Model():
        z = ssde.MarkovJumpProcess("z", [[0]], times=np.arange(4))
        y = ssde.SwitchingSDE("y", z, A=0, b=0, D=0, init_mean=np.zeros(2), init_cov=np.eye(2))
        mean = y @ pm.Normal("loadings", shape=(2, 3))
        pm.Normal("x", mean, pm.HalfNormal("sigma", shape=3), observed=data)
        pm.Poisson("counts", pt.exp(mean), observed=data)
        pm.Categorical("kind", logit_p=mean[..., None] * np.arange(2), observed=data)
        stored = {"y": np.tile(state, (4, 1)), "loadings": loadings, "sigma": sigma}
        idata = repeated(1000, z_path=slots([0], [0]), **stored)
        paths = ssde.sample_paths(idata, [0.5, 1, 2.5, 9], random_seed=1)
    means = np.tile(state @ loadings, (4, 1))
    assert_moments(paths["x"], means, np.array(sigma))
    assert_moments(paths["counts"], np.exp(means), np.exp(means / 2))
    assert_mean(paths["kind"].values, expit(means))


def test_variables_that_depend_on_each_other_or_on_a_users_sampler(caplog):
    def noisy(mean, rng, size):
        return mean + rng.normal(size=size)

    def broken(mean, rng, size):
        raise KeyError("no")

    with pm.Model():
        z, data = ssde.MarkovJumpProcess("z", [0, 0], times=np.arange(3000)), np.ones(3000)
        pm.Binomial("k", pm.Poisson("n", 3.0 + z, observed=data), 0.9, observed=data)
        pm.CustomDist("own", 1.0 + z, random=noisy, observed=data)
        pm.CustomDist("bad", 1.0 + z, random=broken, observed=data)
        pm.MvNormal("tied", 1.0 * z[:1000], np.eye(1000), observed=data[:1000])
        paths = ssde.sample_paths(repeated(300, z_path=slots([0], [0])), [4000, 4001], 1)
    assert (paths["k"] <= paths["n"]).all()
    assert_moments(paths["k"], 2.7, 2.7**0.5)
    assert_moments(paths["own"], 1, 1)
    assert "bad is left out" in caplog.text and "tied is left out" in caplog.text


def test_an_input_may_be_an_index_but_not_one_of_a_prior():
    with pm.Model():
        z, group = ssde.MarkovJumpProcess("z", [[0]], times=[0, 1, 2]), np.arange(3)
        b = pm.Normal("b", pm.Data("dose", 0.0), shape=2)[pm.Data("level", [0, 1, 0])]
        ssde.SwitchingSDE("y", z, A=0, b=b[:, None], D=0, group=group, init_mean=0, init_cov=1)
        idata = repeated(1, z_path=slots([0], [0]), y=np.zeros(3), b=[1.0, 10.0])
        paths = ssde.sample_paths(idata, TIMES, inputs={"level": [1, 0, 0]})
        np.testing.assert_allclose(paths["y"][0, 0], [1, 11, 12])
        with pytest.raises(ValueError, match="out of range.*`inputs`"):
            ssde.sample_paths(idata, TIMES, inputs={"level": 2})
        with pytest.raises(ValueError, match="'dose'.*other than through a prior"):
            ssde.sample_paths(idata, TIMES, inputs={"dose": 2})


@pytest.fixture(scope="module")
def small():
    with pm.Model(coords={"mode": ["low", "high"]}) as model:
        rates, level = pm.Gamma("rates", 20, 20, shape=2), pm.Normal("level", [-3, 3], dims="mode")
        pm.Deterministic("stay", 1 / rates)
        z = ssde.MarkovJumpProcess("z", rates, times=np.arange(5))
        y = ssde.SwitchingSDE("y", z, A=-9, b=9 * level, D=0.1, init_mean=0, init_cov=1)
        pm.Deterministic("twice", 2 * y)
        pm.Normal("x", y, 0.1, observed=[0, 1, np.nan, 0, 1])
    return prior_trace(model, 150), model


def test_parameters_leave_out_all_that_goes_by_row(small):
    idata, model = small
    for options in ({}, {"model": model}):
        assert list(posterior_of(ssde.parameters(idata, **options))) == ["rates", "level", "stay"]
    assert len(az.summary(ssde.parameters(idata))) == 6


def test_new_recordings_have_modes_of_their_own(small):
    idata, model = small
    options = {"model": model, "progressbar": False, "random_seed": 1}
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*z_path")
        new = pm.sample_posterior_predictive(
            ssde.parameters(idata), var_names=["z", "y", "x"], **options
        )
    new, old = new.posterior_predictive, idata.posterior
    assert_mean(new["z"].values[..., 0] == old["z"].values[..., 0], 0.5)
    levels = np.take_along_axis(old["level"].values, new["z"].values.astype(int), axis=2)
    assert np.median(np.abs(new["x"].values - levels)[..., 1:]) < 0.2
    asking = "sample_vars" if pm.__version__ >= "6" else "var_names"
    with pytest.raises(ValueError, match="would be the fitted modes.*ssde.parameters"):
        pm.sample_posterior_predictive(idata, **{asking: ["z", "x"]}, **options)
