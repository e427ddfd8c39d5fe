"""A HybridSDE with the other features, against weighted Euler paths."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.exceptions import SamplingError
from scipy import stats

import pymc_ssde as ssde

import hybrids
from monte_carlo import assert_matches_weighted, assert_mean, sample

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

START = {"D": 0.3, "init_mean": 1.0, "init_cov": 0.01, "times": [0.0, 1.0, 2.0], "dt": 0.1}


@pytest.mark.long
def test_interleaved_series_of_a_partly_observed_state_with_singular_noise():
    """With datetimes, a missing value, noise by mode, and chains in other processes."""
    days, series = np.array([0.5, 0.0, 1.25, 1.0, 2.0, 1.5]), np.array(list("bababa"))
    x, rng = np.array([1.2, 0.6, np.nan, 0.5, -0.4, 0.1]), np.random.default_rng(0)
    with pm.Model() as model:
        dates = pd.Timestamp("2021-01-01") + pd.to_timedelta(days, "D")
        z, y = hybrids.pendulum(times=dates, series=series, time_unit="D", dt="30min", dims="row")
        pm.Normal("x", y[:, 0], pt.constant(hybrids.SIGMA)[z], observed=x)
    posterior = sample(model, 600, 300, cores=2).posterior
    names, count = ("stiffness", "top", "q"), 60_000
    found = dict(zip(names, rng.lognormal(0, 0.3, (3, count)), strict=True))
    z, y = np.empty((count, 6), int), np.empty((count, 6, 2))
    for rows in (series == "a", series == "b"):
        z[:, rows], y[:, rows] = hybrids.pendulum_paths(rng, days[rows], **found)
    weights = np.nansum(stats.norm.logpdf(x, y[..., 0], hybrids.SIGMA[z]), axis=1)
    for name, particles in (found | {"y": y}).items():
        assert_matches_weighted(posterior[name], particles, weights, name)
    assert_matches_weighted(posterior["z"] == 1, z == 1, weights, "z")


@pytest.mark.long
def test_proposals_with_a_negative_rate_are_rejected():
    """Nothing else restricts the rate, so its prior is cut off at zero."""
    with pm.Model() as model:
        rate = pm.Normal("rate", 0.5, 1)
        _, y = ssde.HybridSDE(
            "z",
            "y",
            rates=lambda t, y: pt.stack([rate + 0 * y, rate + 0 * y], axis=1),
            drift=lambda t, y, mode: -(y**3),
            **START,
        )
        pm.Normal("x", y, 0.5, observed=[1.0, 0.2, 0.4])
    draws = sample(model, 600, 200).posterior["rate"].values
    assert draws.min() >= 0
    assert_mean(draws, stats.truncnorm(-0.5, np.inf, 0.5, 1).mean())


def one_mode(drift=lambda t, y, mode: -(y**3)):
    return ssde.HybridSDE("z", "y", rates=[[0]], drift=drift, **START)[1]


@pytest.mark.long
def test_a_free_threshold_is_sampled_in_short_trajectories():
    """y is the time before the threshold less that after it, to the nearest step."""
    with pm.Model() as model:
        turn = pm.Uniform("turn", 0, 2)
        y = one_mode(lambda t, y, mode: pt.switch(t < turn, 1.0, -1.0))
        pm.Normal("x", y[-1], 0.1, observed=1.6)
    idata, turns = sample(model, 300, 150), np.linspace(0, 2, 4001)
    likelihood = stats.norm.pdf(1.6, 2 * turns.round(1) - 1, (0.01 + 0.6 + 0.01) ** 0.5)
    assert_mean(idata.posterior["turn"].values, np.average(turns, weights=likelihood))
    assert idata.sample_stats["tree_depth"].max() <= 4
    assert not idata.sample_stats["reached_max_treedepth"].any()


@pytest.mark.long
def test_new_data_on_later_datetimes_keep_the_fitted_clock():
    def rhythm(days, dated):
        dates = {"times": pd.Timestamp("2024-01-01") + pd.to_timedelta(days, "D"), "time_unit": "D"}
        with pm.Model() as model:
            level, rows = pm.Normal("level", 3, 0.1), dates if dated else {"times": days}
            _, y = ssde.HybridSDE(
                "z", "y", rates=[[0]], drift=lambda t, y, k: level * pt.sin(t) - y, **START | rows
            )
            pm.Normal("x", y, observed=np.ones(3))
        return model

    def decoded(dated):
        idata, later = sample(rhythm([0, 1, 2], dated), 5, 5), rhythm([3, 4, 5], dated)
        trace = ssde.decode(idata, sweeps=2, model=later, random_seed=1, progressbar=False)
        scores = ssde.filter_forward(idata, model=later, random_seed=1, progressbar=False)
        return trace.posterior["y"].values, scores["log_predictive"].values

    np.testing.assert_allclose(decoded(dated=True), decoded(dated=False), atol=1e-6)


@pytest.mark.long
def test_a_drift_that_is_never_defined_stops_sampling_and_gives_the_time():
    with pm.Model() as model:
        pm.Normal("x", one_mode(lambda t, y, mode: pt.log(1.5 - t) - y), observed=np.ones(3))
    with pytest.raises(SamplingError, match="No start was found for y: at t = 1.5, `drift`"):
        sample(model, 5, 5)


def test_a_likelihood_that_ties_rows_together_is_refused():
    with pm.Model() as model:
        pm.Normal("x", pt.diff(one_mode()), observed=[0.1, 0.2])
    with pytest.raises(ValueError, match="x could not be shown to use one time per entry"):
        sample(model, 5, 5)


@pytest.mark.long
def test_a_parameter_of_the_drift_cannot_be_left_to_another_step():
    with pm.Model() as model:
        decay = pm.LogNormal("decay")
        pm.Normal("x", one_mode(lambda t, y, mode: -decay * y**3), observed=np.ones(3))
        with pytest.raises(ValueError, match="decay.* acts on the HybridSDE y"):
            sample(model, 5, 5, step=pm.Slice([decay]))


def test_the_grid_sampler_refuses_it():
    with pm.Model(), pytest.raises(ValueError, match="HybridSDE"):
        pm.Normal("x", one_mode(), observed=np.ones(3))
        ssde.GridGibbs(0.1)
