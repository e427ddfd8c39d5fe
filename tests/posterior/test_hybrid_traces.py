"""The functions of a trace, for a HybridSDE."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from matplotlib.figure import Figure
from numpy.linalg import matrix_power
from scipy import stats
from scipy.special import logsumexp

import pymc_ssde as ssde

import hybrids
from cases import hybrid_model, load
from hybrids import OTHER_TIMES, TIMES
from monte_carlo import STANDARD_ERRORS, assert_matches_weighted, assert_mean, sample
from traces import posterior_of, prior_trace, repeated, slots

pytestmark = pytest.mark.long

PARAMETERS, ONES = ("depth", "top", "q"), {"depth": 1.0, "top": 1.0, "q": 1.0}


def assert_process_matches(draws, particles, logs, columns):
    assert_matches_weighted(draws["y"], particles["y"][:, columns], logs.sum(1), "y")
    assert_matches_weighted(draws["z"] == 1, particles["z"][:, columns], logs.sum(1), "z")


def test_a_fit_to_counts_from_sampling_to_its_plots(tmp_path):
    """One test, since each worker would otherwise repeat the fit."""
    model, (particles, logs) = hybrids.counted_well(), hybrids.counted_well_particles()
    sample(model, 800, 300).to_netcdf(tmp_path / "fit.nc")
    idata = az.from_netcdf(tmp_path / "fit.nc")
    assert set(idata.posterior) == {*PARAMETERS, "z_path", "z", "y"}
    for name in PARAMETERS:
        assert_matches_weighted(idata.posterior[name], particles[name], logs.sum(1), name)
    assert_process_matches(idata.posterior, particles, logs, slice(5))
    with hybrids.counted_well():
        paths = ssde.sample_paths(idata, np.r_[TIMES, OTHER_TIMES], 1, progressbar=False)
        np.testing.assert_allclose(paths["y"][..., :5], idata.posterior["y"], atol=1e-5)
        assert_process_matches(paths, particles, logs, slice(None))
        assert_mean(paths["x"] - 2 * np.exp(paths["y"]), 0.0)
        new = pm.sample_posterior_predictive(idata, random_seed=1, progressbar=False)
        assert_mean(
            new.posterior_predictive["x"].values - 2 * np.exp(paths["y"][..., :5].values), 0
        )
        assert len(ssde.switch_times(idata)) == idata.sample_stats["n_jumps"].sum()
        assert len(ssde.dwell_times(idata)) == len(ssde.switch_times(idata)) + 1600
        assert ssde.mode_probabilities(idata).shape == (5, 2)
        few = idata.isel(draw=slice(20))
        assert np.ravel(ssde.plot_paths(few, end=3))[0].has_data()
        assert ssde.plot_modes(few, end=3).has_data()
    with pytest.raises(ValueError, match="another `dt`"):
        ssde.sample_paths(idata, [1.0], model=hybrids.counted_well(0.1))


def assert_evidence(filtered, expected, error=0.0):
    ratios = np.exp(filtered["log_predictive"].values.sum(axis=2).ravel() - expected)
    spread = np.hypot(ratios.std() / np.sqrt(len(ratios)), error)
    assert abs(ratios.mean() - 1) < STANDARD_ERRORS * spread < 0.5


def test_decoding_and_filtering_counts():
    particles, logs = hybrids.counted_well_particles(0.0)
    options = {"model": hybrids.counted_well(), "random_seed": 1, "progressbar": False}
    decoded = ssde.decode(repeated(300, **ONES), **options)
    assert_process_matches(decoded.posterior, particles, logs, slice(5))
    filtered = ssde.filter_forward(repeated(60, **ONES), tolerance=0.1, **options)
    weights = np.exp(logs.cumsum(axis=1))
    errors = weights.std(0) / weights.mean(0) / np.sqrt(len(logs))
    assert_evidence(filtered, logsumexp(logs.sum(1), b=1 / len(logs)), errors[-1])
    shares = (weights * particles["z"][:, :5]).sum(0) / weights.sum(0)
    assert_mean(filtered["mode_probabilities"][..., 1], shares, errors / 2, least_effective=50)


def test_filtering_gives_the_exact_evidence():
    case = load("rates_by_state")
    with hybrid_model(case, 0.05):
        pm.Normal("unused")
        filtered = ssde.filter_forward(repeated(4, unused=0.0), random_seed=1, progressbar=False)
    assert_evidence(filtered, case["expected"]["log_evidence"])


def test_bridges_across_long_gaps_keep_the_prior():
    """Rows drawn from the prior, and bridges between them, are a draw from the prior."""
    with pm.Model() as model:
        hybrids.well(times=[0.5, 3.0], dt=0.02)
    paths = ssde.sample_paths(prior_trace(model, 500), OTHER_TIMES, 1, model=model)
    particles, logs = hybrids.counted_well_particles()
    assert_process_matches(paths, particles, 0 * logs, slice(5, None))


@pytest.mark.parametrize(("gap", "ends"), [(2.4, (-1, 1)), (10, (0, 0.1)), (20, (-1, 1))])
def test_bridges_over_a_barrier_have_the_law_of_the_steps(gap, ends):
    """The reference multiplies out the matrix of one step, on a grid of y."""
    h, D, grid = 0.1, 0.5, np.linspace(-3, 3, 601)
    with pm.Model() as model:
        fixed = {"D": D, "init_mean": 0, "init_cov": 1, "times": [0, gap], "dt": h}
        ssde.HybridSDE("z", "y", rates=[[0]], drift=lambda t, y, k: y - y**3, **fixed)
    trace = repeated(int(1500 / gap), y=np.array(ends, float), z_path=slots([0.0], [0]))
    found = ssde.sample_paths(trace, [gap / 2], 1, model=model, progressbar=False)["y"].values
    slope = 1 - 3 * grid**2
    means = grid + (grid - grid**3) * np.expm1(slope * h) / slope
    spreads = np.sqrt(D * np.expm1(2 * slope * h) / (2 * slope))
    step = stats.norm.pdf(grid, means[:, None], spreads[:, None]) * (grid[1] - grid[0])
    half = matrix_power(step, round(gap / 2 / h))
    first, last = (abs(grid - end).argmin() for end in ends)
    law = half[first] * half[:, last]
    for power in (1, 2):
        assert_mean(found**power, np.average(grid**power, weights=law), least_effective=50)


def test_a_bridge_that_no_walk_can_cross_is_refused():
    """y would have to climb a wall that the guides do not see."""
    with pm.Model() as model:
        fixed = {"D": 0.01, "init_mean": 0, "init_cov": 1, "times": [0, 5], "dt": 0.05}
        ssde.HybridSDE("z", "y", rates=[[0]], drift=lambda t, y, k: -3 * pt.sin(6 * y), **fixed)
    trace = repeated(2, y=np.array([0, np.pi]), z_path=slots([0.0], [0]))
    with pytest.raises(ValueError, match="gap after row 0.* Add rows"):
        ssde.sample_paths(trace, [2.0], 1, model=model)


def test_a_forecast_follows_an_input_that_changes_after_the_last_row():
    with pm.Model() as model:
        dose, gain = pm.Data("dose", [1.0, 1.0, 0.0]), pm.LogNormal("gain")
        fixed = {"D": 0, "init_mean": 0, "init_cov": 0, "times": [0, 1], "dt": 0.1}
        ssde.HybridSDE(
            "z",
            "y",
            rates=[[0]],
            drift=lambda t, y, k: gain * pt.interp(t, [0, 1, 2], dose),
            **fixed,
        )
        trace = prior_trace(model, 2)
        for last, area in [(0.0, 1.5), (3.0, 3.0)]:
            pm.set_data({"dose": [1.0, 1.0, last]})
            found = ssde.sample_paths(trace, [2.0], progressbar=False)["y"][..., 0]
            np.testing.assert_allclose(found, area * trace.posterior["gain"])
        with pytest.raises(ValueError, match="`inputs` cannot change dose"):
            ssde.sample_paths(trace, [2.0], inputs={"dose": [0.0]})


def test_a_forecast_takes_no_longer_steps_than_the_fit():
    """One step of `dt` would overshoot the capacity of 1 by far."""
    with pm.Model() as model:
        fixed = {"D": 0, "init_mean": 0.1, "init_cov": 0, "times": [0, 0.01], "dt": 5}
        ssde.HybridSDE("z", "y", rates=[[0]], drift=lambda t, y, k: y * (1 - y), **fixed)
        found = ssde.sample_paths(prior_trace(model, 2), [2.0, 5.0], progressbar=False)["y"]
    np.testing.assert_allclose(found[0, 0], 1 / (1 + 9 * np.exp([-2.0, -5.0])), 1e-4)


def test_relabel_undoes_an_exchange_of_modes_in_the_functions():
    with pm.Model() as model:
        b, top = pm.Normal("b", 0, 2, shape=2), pm.LogNormal("top", shape=2)
        slope, depth = pm.Normal("slope", shape=2), pm.LogNormal("depth")
        ssde.HybridSDE(
            "z",
            "y",
            rates=lambda t, y: top * pt.sigmoid(slope * y[:, None]),
            drift=lambda t, y, mode: b[mode] - depth * y**3,
            D=0.3,
            init_mean=0,
            init_cov=1,
            times=TIMES,
            dt=0.05,
        )
    before = posterior_of(prior_trace(model, 10))
    after = ssde.relabel(before, "b", model=model)
    swapped = (before["b"].values[..., :1] > before["b"].values[..., 1:]).astype(bool)
    assert 0 < swapped.mean() < 1
    for name in ("b", "top", "slope"):
        own = before[name].values
        np.testing.assert_array_equal(after[name], np.where(swapped, own[..., ::-1], own))
    np.testing.assert_array_equal(after["z"], before["z"].values ^ swapped)
    assert after["y"].equals(before["y"]) and after["depth"].equals(before["depth"])


def test_relabel_and_diagnose_follow_modes_through_inputs_noise_and_averages():
    with pm.Model() as model:
        b, growth = pm.Normal("b", 0, 2, shape=2), pm.LogNormal("growth", -2, 0.3, shape=2)
        top, dose = pm.LogNormal("top", 0, 0.3, shape=2), np.linspace(1, 2, 4)
        _, y = ssde.HybridSDE(
            "z",
            "y",
            rates=lambda t, y, dose: top * dose[:, None],
            drift=lambda t, y, mode, push: push[:, mode] - y,
            D=lambda t, y, mode: 0.1 + growth[mode] * y**2,
            inputs={"dose": dose, "push": dose[:, None] * b},
            init_mean=0,
            init_cov=1,
            times=[0, 0.5, 1, 2],
            exposure=0.5,
            dt=0.05,
        )
        ssde.average(y)
    before = posterior_of(prior_trace(model, 10))
    after = ssde.relabel(before, "b", model=model)
    swapped = before["b"].values[..., :1] > before["b"].values[..., 1:]
    assert 0 < swapped.mean() < 1
    for name in ("b", "top", "growth"):
        own = before[name].values
        np.testing.assert_array_equal(after[name], np.where(swapped, own[..., ::-1], own))
    np.testing.assert_array_equal(after["z"], before["z"].values ^ swapped)
    assert after["y_exposure_mean"].equals(before["y_exposure_mean"])
    text = str(ssde.diagnose(after, model=model))
    assert "2 chains of 10 draws" in text and "`dt`" not in text


def test_a_plot_forecasts_under_the_inputs_that_it_is_given():
    with pm.Model():
        fixed = {"D": 0, "init_mean": 0, "init_cov": 0, "times": [0, 1], "dt": 0.1}
        ssde.HybridSDE(
            "z",
            "y",
            rates=[[0]],
            drift=lambda t, y, k, dose: dose,
            inputs={"dose": [1, 0]},
            **fixed,
        )
        trace = repeated(1, y=np.array([0.0, 1.0]), z_path=slots([0.0], [0]))
        ax = ssde.plot_paths(trace, end=3, inputs={"dose": -2}, ax=Figure().subplots())
    times, median = ax.lines[0].get_data()
    np.testing.assert_allclose(median, np.minimum(times, 3 - 2 * times), atol=1e-6)
