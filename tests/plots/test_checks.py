"""The plots that check a model pass a right one, and fail a wrong one that has been fitted."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from figures import band, curve, outside
from matplotlib.figure import Figure
from scipy import linalg, stats

import pymc_ssde as ssde

from monte_carlo import sample
from traces import dataset_of, repeated, slots

N_SERIES, LENGTH = 40, 60
TIMES, SERIES = np.tile(np.arange(LENGTH), N_SERIES), np.repeat(np.arange(N_SERIES), LENGTH)


def alternating(stay, seed=0):
    """The modes at the rows of series that start in mode 0, with stays from `stay(rng, size)`."""
    jumps = stay(np.random.default_rng(seed), (N_SERIES, 200)).cumsum(axis=1)
    return (TIMES[:, None] >= jumps[SERIES]).sum(axis=1) % 2


def exponential(rng, size):
    return rng.exponential(10, size)


def fitted(counts):
    """Two modes with Poisson counts. The paths come from the posterior, and so lean towards it."""
    with pm.Model() as model:
        rates = pm.LogNormal("rates", -2, 1, shape=2)
        z = ssde.MarkovJumpProcess("z", rates, times=TIMES, series=SERIES, init_probs=[1, 0])
        pm.Poisson("x", pm.LogNormal("mean", np.log([3, 20]), 0.5)[z], observed=counts)
    return {"idata": sample(model, 60, 60, 1, nuts={"starts": 1}), "model": model}


def misses(fit):
    """The share of each curve that lies outside its band."""
    stays, shares, (quantiles, lags) = (
        plot(**fit, ax=Figure().subplots(2))
        for plot in (ssde.plot_dwell_times, ssde.plot_prevalence, ssde.plot_residuals)
    )
    bars = ssde.plot_histogram(**fit, ax=Figure().subplots())
    return {
        "stays": max(map(outside, stays)),
        "shares": max(map(outside, shares)),
        "quantiles": outside(quantiles),
        "lags": outside(lags),
        "bars": outside(bars),
    }


def counts_of(kind):
    rng, modes = np.random.default_rng(1), alternating(exponential)
    if kind == "regular stays":
        modes = alternating(lambda rng, size: rng.gamma(20, 0.5, size))
    means = np.array([3.0, 20.0])[modes]
    if kind == "missing mode":
        means += 14 * modes * alternating(exponential, seed=2)
    if kind == "overdispersion":
        means *= rng.gamma(6, 1 / 6, len(means))
    return rng.poisson(means)


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "failing"),
    [
        ("right", []),
        ("missing mode", ["quantiles", "lags", "bars"]),
        ("overdispersion", ["quantiles", "bars"]),
        ("regular stays", ["stays", "shares"]),
    ],
)
def test_checks_fail_on_wrong_models_alone(kind, failing):
    found = misses(fitted(counts_of(kind)))
    assert [name for name in failing if found[name] < 0.3] == [], found
    # Even a right model leaves each band one time in twenty, but never for long.
    assert failing or max(found.values()) < 0.15, found


def test_a_wrong_sde_fails_although_the_fitted_y_repeats_the_data():
    times, rng = np.arange(1500.0), np.random.default_rng(0)
    x = rng.normal(0, 1, len(times))

    def misses_with(D):
        with pm.Model():
            z = ssde.MarkovJumpProcess("z", [[0]], times=times)
            y = ssde.SwitchingSDE("y", z, A=-10, b=0, D=D, init_mean=0, init_cov=1)
            pm.Normal("x", y, 0.01, observed=x)
            idata = repeated(1, z_path=slots([0], [0]), y=x)
            plots = ssde.plot_histogram, ssde.plot_residuals
            return [outside(plot(idata, ax=Figure().subplots())) for plot in plots]

    assert max(misses_with(20)) < 0.15 and min(misses_with(60)) > 0.5


def test_the_bands_of_the_residuals_hold_as_often_as_they_say():
    with pm.Model():
        z = ssde.MarkovJumpProcess(
            "z", [[0]], times=np.arange(1000) % 50, series=np.arange(1000) // 50
        )
        pm.Normal("x", pm.Normal("level", shape=1)[z], observed=np.sin(np.arange(1000) ** 2))
        idata = repeated(1, z_path=slots([0] * 20, [0] * 20), level=[0.0])
        quantiles, lags = ssde.plot_residuals(idata, ax=Figure().subplots(2))
    normal = np.random.default_rng(0).normal(size=(2000, 20, 50))
    ranks = np.round(stats.norm.cdf(curve(quantiles)[0]) * (1000 + 1 / 3) + 1 / 3).astype(int) - 1
    products = [(normal[..., k:] * normal[..., :-k]).mean((1, 2)) for k in range(1, 21)]
    for ax, found in (
        (quantiles, np.sort(normal.reshape(2000, -1))[:, ranks]),
        (lags, np.transpose(products)),
    ):
        low, high = band(ax)
        assert 0.03 < ((found < low) | (found > high)).any(axis=1).mean() < 0.075


def followed(rates, lengths, rng):
    """The rows of series that list every jump, and end early in mode 2. Each has its own rates."""
    rows = []
    for series, (own, length) in enumerate(zip(rates, lengths, strict=True)):
        time, mode = 0.0, 0
        while time < length:
            rows.append((series, time, mode))
            if mode == 2:
                break
            time, before = time + rng.exponential(1 / own[mode].sum()), mode
            mode = rng.choice(3, p=own[mode] / own[mode].sum())
        else:
            rows.append((series, length, before))
    return np.array(rows).T


def test_deaths_and_series_that_end_early_bias_neither_the_data_nor_the_band():
    """Half the series die much sooner, so replicates that ended with them would be too well."""
    rng, count = np.random.default_rng(0), 1500
    rates = np.array([[0, 0.4, 0.1], [0.2, 0, 0.3], [0, 0, 0]]) * np.array([1, 5])[:, None, None]
    risk = np.arange(count) % 2
    series, times, modes = followed(rates[risk], rng.uniform(0.5, 6, count), rng)
    series, modes = series.astype(int), modes.astype(int)
    listed = (times == 0) | (np.diff(modes, prepend=0) != 0)
    with pm.Model():
        known = {"observed": modes, "entered": True, "group": risk[series]}
        ssde.MarkovJumpProcess("z", rates, times=times, series=series, **known)
        idata = dataset_of({"z_path": slots(times[listed], modes[listed])[None, None]})
        axes = ssde.plot_prevalence(idata, ax=Figure().subplots(3))
        stays = ssde.plot_dwell_times(idata, series=np.flatnonzero(risk), ax=Figure().subplots(3))
    generators = rates - rates.sum(axis=2)[..., None] * np.eye(3)
    exact = linalg.expm(curve(axes[0])[0][:, None, None, None] * generators)[:, :, 0].mean(axis=1)
    for ax, shares in zip(axes, exact.T, strict=True):
        # A step of the plot's times in which a series ends counts whole, which errs by 0.002.
        np.testing.assert_allclose(curve(ax, "mean")[1], shares, atol=0.006)
        assert outside(ax) < 0.3 and np.abs(curve(ax)[1] - shares).max() < 0.05
    for ax, leaving in zip(stays, rates[1].sum(axis=1), strict=False):
        lengths, expected = curve(ax, "mean")
        np.testing.assert_allclose(expected, np.exp(-leaving * lengths), atol=0.006)


@pytest.mark.long
def test_rates_that_follow_y_are_simulated_with_it():
    """y stays where it starts, so the rates are constant in all but name."""
    with pm.Model():
        still = {
            "drift": lambda t, y, mode: 0 * y,
            "D": 0,
            "init_mean": 0.5,
            "init_cov": 0,
            "dt": 1,
        }
        rows = {"times": np.tile([0, 4], 30), "series": np.arange(60) // 2, "init_probs": [1, 0]}
        ssde.HybridSDE("z", "y", rates=lambda t, y: y[:, None] * pt.ones(2), **still, **rows)
        idata = repeated(1, z_path=slots([0] * 30, [0] * 30), y=np.full(60, 0.5))
        ax = ssde.plot_prevalence(idata, ax=Figure().subplots(2))[1]
        with pytest.raises(ValueError, match="depend on y or t, so plot_kinetics"):
            ssde.plot_kinetics(idata)
    times, expected = curve(ax, "mean")
    np.testing.assert_allclose(expected, -np.expm1(-times) / 2, atol=5 * 0.5 / np.sqrt(30 * 400))
    assert outside(ax) > 0.8
