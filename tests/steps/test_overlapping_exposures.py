"""Overlapping exposures through pm.sample and the functions of a trace, against weighted paths."""

import functools

import numpy as np
import pymc as pm
import pytest
from exposures import (
    ALLOWED,
    EXPOSURE,
    LATER,
    LEVEL,
    OVERLAP_CASES,
    OVERLAPPING,
    TIMES,
    assert_filtered,
    assert_posterior,
    declare,
    log_mean,
    weighted,
)
from matplotlib.figure import Figure
from scipy import special, stats

import pymc_ssde as ssde
from pymc_ssde.chain.routes import routes_of

from integrals import assert_evidence
from monte_carlo import assert_matches_weighted, assert_mean, sample
from traces import posterior_of, repeated, whole_trace

pytestmark = [
    pytest.mark.long,
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
]


@functools.cache
def fit(case):
    """At known parameters, with two interleaved copies of the recording."""
    model = declare(case, copies=1 if case == "lagged" else 2, exposure=OVERLAPPING)
    assert type(routes_of(model)[0].moves).__name__ == OVERLAP_CASES[case][1]
    return model, sample(model, draws=1000, tune=100)


@pytest.mark.parametrize(
    "case", ["levels", pytest.param("lagged", marks=pytest.mark.slow), "both", "driven"]
)
def test_the_path_and_the_state(case):
    posterior = fit(case)[1].posterior
    copies = posterior["z"].shape[-1] // 6
    for copy in range(copies):
        assert_posterior(case, posterior, rows=slice(copy, None, copies), exposure=OVERLAPPING)


@pytest.mark.slow
def test_unknown_parameters_beside_known_modes():
    modes = weighted("counts", True, OVERLAPPING)[0]["z"][:, :6]
    known = np.where(ALLOWED[np.arange(6), modes].all(1), 0.0, -np.inf)
    model = declare("counts", free=True, exposure=OVERLAPPING, observed=ALLOWED)
    idata = sample(model, draws=800, tune=200)
    assert_posterior("counts", idata.posterior, True, log_weights=known, exposure=OVERLAPPING)
    assert ssde.diagnose(idata, model=model).problems == []


# A longer recording of brief bursts, whose rates change at row 8. One is known to start at row 12.
FRAMES, WINDOW, ENTRY = np.arange(16.0), 3, 12
SIGNAL = np.array([0.4, 0.9, 1.2, 0.6, 0.8, 0.3, 0.9, 1.4, 1.1, 1.9, 1.5, 2.1, 1.6, 1.2, 1.8, 1.3])
BURSTS = np.array([[[0, 0.8], [2.5, 0]], [[0, 1.5], [1.5, 0]]])


def bursts(free):
    modes = np.where(FRAMES == ENTRY, 1, np.nan)
    with pm.Model() as model:
        load, brevity = (
            pm.LogNormal(name, 0, 0.4) if free else 1.0 for name in ("load", "brevity")
        )
        z = ssde.MarkovJumpProcess(
            "z",
            BURSTS * (brevity * np.array([[0], [1]]) + np.array([[1], [0]])),
            times=FRAMES,
            group=(FRAMES >= 8) * 1,
            exposure=WINDOW,
            observed=modes,
            entered=modes == 1,
            max_jumps=200,
        )
        share = pm.Deterministic("share", ssde.occupancy(z)[:, 1])
        pm.Normal("x", load * WINDOW * share, 0.8, observed=SIGNAL)
    return model


def weighted_bursts(free, count=200_000):
    """Prior draws by name, the log-likelihood of each row, and the log-rate of the known jump."""
    rng = np.random.default_rng(0)
    load, brevity = np.exp(0.4 * free * rng.standard_normal((2, count)))
    on, jumps, spent = (
        rng.random(count) < 0.5,
        np.zeros(count),
        np.zeros((len(FRAMES) + WINDOW, count)),
    )
    for gap in range(len(spent) - 1):
        rates, left, who = BURSTS[int(gap >= 8)], np.ones(count), np.arange(count)
        if gap == ENTRY:
            entering, on[:] = np.where(on, -np.inf, np.log(rates[0, 1])), True
        while len(who):
            stay = rng.exponential(1 / np.where(on[who], brevity[who] * rates[1, 0], rates[0, 1]))
            spent[gap + 1, who] += on[who] * np.minimum(stay, left[who])
            left[who] -= stay
            who = who[left[who] > 0]
            on[who], jumps[who] = ~on[who], jumps[who] + 1
    share = (spent.cumsum(0)[WINDOW:] - spent.cumsum(0)[:-WINDOW]).T / WINDOW
    logs = stats.norm.logpdf(SIGNAL, load[:, None] * WINDOW * share, 0.8)
    return {"load": load, "brevity": brevity, "share": share, "n_jumps": jumps + 1}, logs, entering


def test_brief_bursts_whose_rates_change():
    draws, logs, entering = weighted_bursts(free=True)
    idata = sample(model := bursts(free=True), draws=2000, tune=300, nuts={"sweeps": 1})
    for name, particles in draws.items():
        found = (idata.sample_stats if name == "n_jumps" else idata.posterior)[name].values
        assert_matches_weighted(found, particles, logs.sum(1) + entering, name)
    some = whole_trace(posterior_of(idata).isel(draw=slice(None, None, 8)))
    assert_evidence(some, model, *log_mean(logs.sum(1) + entering), most=0.08)


def test_filter_forward_scores_a_known_jump_with_the_first_exposure_that_reaches_it():
    _, logs, entering = weighted_bursts(free=False)
    logs[:, ENTRY - WINDOW] += entering
    expected, error = log_mean(logs.cumsum(1))
    found = ssde.filter_forward(repeated(10, unused=0.0), model=bursts(False), random_seed=1)
    scores = found["log_predictive"].values.cumsum(-1)
    assert_mean(np.exp(scores - expected), np.ones(len(FRAMES)), error, 10, "evidence")


@pytest.mark.parametrize("case", ["levels", "counts", "both", "driven"])
def test_filter_forward(case):
    assert_filtered(case, declare(case, copies=2, exposure=OVERLAPPING), OVERLAPPING)


def test_leave_one_out():
    """Holding the whole path fixed fails this, since the instant all but rules two modes out."""
    (model, idata), (draws, logs) = fit("levels"), weighted("levels", False, OVERLAPPING)
    idata, rows = whole_trace(posterior_of(idata).isel(draw=slice(None, None, 10))), [0, 2, 3, 4, 5]
    ssde.compute_log_likelihood(idata, model=model, n_rivals=160)
    whole, error = log_mean(logs.sum((1, 2)))
    others = np.stack([np.delete(logs[:, 0], row, 1).sum(1) for row in rows], 1)
    expected = np.exp(log_mean(others)[0] - whole)
    inverses = np.exp(-idata.log_likelihood["x0_observed"].values[..., ::2])
    assert_mean(inverses, expected, 2 * error * expected, 50, "inverse densities")
    centres = (special.softmax(others, axis=0) * (draws["share"][:, rows] @ LEVEL)).sum(0)
    errors = idata.posterior_predictive["x0_observed"].values[..., ::2] - centres
    assert_mean(inverses * errors, np.zeros(len(rows)), 0.01 * expected, 50, "predictions")


def test_sample_paths_draws_the_state_between_the_ends_of_exposures():
    (model, idata), (draws, logs) = fit("both"), weighted("both", False, OVERLAPPING)
    paths = ssde.sample_paths(idata, LATER, 1, series=0, model=model, observations=False)
    assert_matches_weighted(paths["y"].values, draws["y"][:, 6:], logs.sum((1, 2)), "y")
    rows = [0, 1, 3, 4, 5]
    paths = ssde.sample_paths(idata, TIMES[rows], 1, series=0, model=model)
    noise = paths["x1"].values - idata.posterior["share"].values[:, :, ::2][:, :, rows] @ LEVEL
    assert_mean(noise**2, np.full(len(rows), 0.6**2), what="the noise at the rows")
    residuals = ssde.one_step_residuals(idata, thin=100, model=model)
    np.testing.assert_array_equal(residuals["x0_time"][::2], TIMES)


def test_decode():
    model = declare("levels", copies=2, exposure=OVERLAPPING)
    decoded = ssde.decode(repeated(300, unused=0.0), model=model, random_seed=1)
    assert_posterior("levels", decoded.posterior, rows=slice(1, None, 2), exposure=OVERLAPPING)


def test_a_plot_has_each_value_at_the_middle_of_its_exposure():
    model, idata = fit("levels")
    few = whole_trace(posterior_of(idata).isel(draw=slice(20)))
    ax = ssde.plot_paths(few, series=0, ax=Figure().subplots(), model=model)
    drawn = [line.get_xdata() for line in ax.lines] + [
        c.get_offsets()[:, 0] for c in ax.collections
    ]
    middles = np.delete(TIMES + OVERLAPPING / 2, 1)
    assert any(len(own) == 5 and np.allclose(own, middles) for own in drawn)
    # The line is the level over an exposure of the median length, which is 0.8.
    times, line = next(own.get_data() for own in ax.lines if len(own.get_xdata()) > 5)
    fine = 1.5 + np.linspace(-0.4, 0.4, 400)
    z = ssde.sample_paths(few, fine, series=0, observations=False, model=model)["z"].values
    assert np.interp(1.5, times, line) == pytest.approx(np.median(LEVEL[z].mean(-1)), abs=0.02)
    # It ends where such an exposure would reach beyond the series.
    drawn = times[np.isfinite(line)][[0, -1]]
    np.testing.assert_allclose(drawn, times[[0, -1]] + [0.4, -0.4], atol=0.01)


# A drift that is linear is exact at any `dt`, so a HybridSDE has the same posterior.
@pytest.mark.parametrize(
    ("case", "exposure"),
    [("both", EXPOSURE), pytest.param("driven", OVERLAPPING, marks=pytest.mark.slow)],
)
def test_beside_a_hybrid_sde(case, exposure):
    model = declare(case, copies=2, exposure=exposure, dt=0.15)
    posterior = sample(model, draws=500, tune=60).posterior
    assert_posterior(case, posterior, rows=slice(1, None, 2), exposure=exposure)
    assert_filtered(case, model, exposure, count=10)
