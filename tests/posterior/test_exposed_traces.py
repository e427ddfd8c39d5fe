"""Traces of models with an exposure. The one that was saved must never be remade."""

import warnings
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytest

import pymc_ssde as ssde

from monte_carlo import assert_moments
from traces import posterior_of, prior_trace, repeated, without

FILE = Path(__file__).with_name("trace_with_exposures.nc")
TIMES, SERIES = np.array([0.0, 10.0, 0.5, 11.5, 2.0, 12.0]), list("bababa")
X = np.array([-0.9, 0.8, -0.6, 1.1, 0.4, -0.2])


def declare(exposure=0.5):
    with pm.Model() as model:
        rates, b = pm.Gamma("rates", 4, 4, shape=2), pm.Normal("b", [-2, 2], 1)
        z = ssde.MarkovJumpProcess(
            "z", rates, times=TIMES, series=SERIES, exposure=exposure, max_jumps=40
        )
        pm.Deterministic("share", ssde.occupancy(z))
        y = ssde.SwitchingSDE("y", z, A=-2, b=b, D=0.2, init_mean=0, init_cov=1)
        pm.Normal("x", ssde.average(y), 0.2, observed=X)
    return model


def test_the_saved_variables_are_as_documented():
    idata, ending = az.from_netcdf(FILE), np.array([1, 2, 4, 5])
    stored, series = posterior_of(idata), np.array(SERIES)
    with declare():
        ends = ssde.sample_paths(idata, TIMES[ending] + 0.5, series=series[ending])
        fine = TIMES[:, None] + np.linspace(0, 0.5, 501)
        paths = ssde.sample_paths(
            idata, fine.ravel(), 1, series=series.repeat(501), observations=False
        )
        assert ssde.dwell_times(idata).groupby("series")["end"].max().tolist() == [12.5, 2.5]
    np.testing.assert_allclose(ends["y"], stored["y_exposure_end"], atol=1e-12)
    y, z = (paths[name].values.reshape(2, 10, *fine.shape) for name in "yz")
    np.testing.assert_allclose(np.trapezoid(y, dx=0.002), stored["y_exposure_mean"], atol=1e-3)
    np.testing.assert_allclose(z.mean(-1), stored["share"][..., 1], atol=0.01)


@pytest.mark.parametrize("exposure", [0.4, [0.5, 0.5, 0.5, 0.5, 0.5, 0.6]])
def test_a_model_with_another_exposure_is_refused(exposure):
    with pytest.raises(ValueError, match="fitted with another `exposure`"):
        ssde.dwell_times(az.from_netcdf(FILE), model=declare(exposure))


def test_relabelling_carries_the_shares_along():
    idata = az.from_netcdf(FILE)
    with declare():
        swapped = ssde.relabel(idata, -idata.posterior["b"])
        ssde.compute_log_likelihood(swapped, n_rivals=0)
        ssde.compute_log_likelihood(idata, n_rivals=0)
    np.testing.assert_array_equal(swapped.posterior["share"], idata.posterior["share"][..., ::-1])
    np.testing.assert_allclose(swapped.log_likelihood["x"], idata.log_likelihood["x"])
    assert set(ssde.parameters(without(idata, "share")).posterior.data_vars) == {"rates", "b"}


def blurred_brownian(D, **options):
    z = ssde.MarkovJumpProcess(
        "z", [[0, 1], [2, 0]], init_probs=[2 / 3, 1 / 3], exposure=0.5, max_jumps=40, **options
    )
    y = ssde.SwitchingSDE("y", z, A=0, b=0, D=D, init_mean=0, init_cov=1)
    pm.Normal("x", ssde.average(y), 0.1, observed=np.zeros(3))
    pm.Normal("level", ssde.occupancy(z)[:, 1], 0.1, observed=np.zeros(3))


def test_observations_at_any_time_are_drawn_over_an_exposure_from_then_on():
    """Under the prior, their moments have closed forms."""
    with pm.Model() as model:
        blurred_brownian(6.0, times=[0, 0.5, 1.25])
    times, trace = np.array([0.5, 0.2, 0.9, 1.5, 3.0]), prior_trace(model, 1000)
    paths = ssde.sample_paths(trace, times, 1, model=model)
    assert_moments(paths["x"] - paths["y"], np.zeros(5), np.sqrt(6 * 0.5 / 3 + 0.01), "the blur")
    variance = 2 * (2 / 9) * (1.5 - 1 + np.exp(-1.5)) / 1.5**2
    assert_moments(paths["level"], np.full(5, 1 / 3), np.sqrt(variance + 0.01), "the level")
    noise = paths["x"][..., 0] - trace.posterior["y_exposure_mean"][..., 1].values
    assert_moments(noise, 0.0, 0.1, "the noise at a row")


def test_a_forecast_is_not_demanded_for_an_exposure_that_ends_after_the_data(caplog):
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", np.ones((2, 2, 2)), times=[0, 1], group=[0, 1], exposure=1)
        pm.Normal("x", ssde.occupancy(z)[:, 0], observed=[0, 0])
    trace = prior_trace(model, 2)
    assert set(ssde.sample_paths(trace, [1.5], model=model)) == {"z"}
    assert "x is left out of the paths, since it depends on an exposure that ends" in caplog.text
    assert set(ssde.sample_paths(trace, [1.5, 2.5], group=[0, 1], model=model)) == {"z", "x"}
    with pytest.raises(ValueError, match="`group` is needed"):
        ssde.sample_paths(trace, [2.5], model=model)


def test_a_new_y_brings_new_means():
    idata = az.from_netcdf(FILE)
    new = {"var_names" if pm.__version__.startswith("5") else "sample_vars": ["y", "x"]}
    with declare(), warnings.catch_warnings(action="ignore"):
        drawn = [pm.sample_posterior_predictive(idata, random_seed=1, **own) for own in ({}, new)]
    fitted = idata.posterior["y_exposure_mean"].values
    same, other = (np.std(own.posterior_predictive["x"].values - fitted) for own in drawn)
    assert same < 0.2 * (1 + 5 / np.sqrt(2 * fitted.size)) < other


def test_a_parameter_may_be_named_like_them():
    trace = repeated(1, log_exposure_mean=0.0, log_exposure_end=[0.0, 1.0])
    assert len(ssde.parameters(trace).posterior.data_vars) == 2
