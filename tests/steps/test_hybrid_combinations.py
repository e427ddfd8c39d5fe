"""Features of a HybridSDE together, through a bare pm.sample(), against other solvers."""

import functools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import special, stats

import pymc_ssde as ssde

import euler
from monte_carlo import (
    STANDARD_ERRORS,
    assert_matches_weighted,
    assert_mean,
    assert_moments,
    effective_size,
    sample,
)

pytestmark = pytest.mark.long

COUNT = 200_000
TIMES = np.array([0.0, 0.6, 1.0, 1.8, 2.5])


@pytest.mark.filterwarnings("error::UserWarning")
def test_counts_of_a_gene_whose_noise_vanishes_while_it_is_off():
    counts, later = np.array([9, 2, 0, 0, 7]), np.array([1.4, 2.2, 3.0])
    with pm.Model() as model:
        on = pm.LogNormal("on", 0.5, 0.3)
        z, y = ssde.HybridSDE(
            "z",
            "y",
            rates=[0.6, 1.0],
            drift=lambda t, y, mode: on * mode - 2 * y,
            D=lambda t, y, mode: 0.2 * (on * mode + 2 * y),
            init_mean=0.8,
            init_cov=0,
            times=TIMES,
            dt=0.02,
        )
        pm.Poisson("x", 0.3 + 10 * pt.abs(y), observed=counts)
    idata = sample(model, 1000, 300)
    paths = ssde.sample_paths(idata, later, 0, thin=4, model=model)

    rng, times = np.random.default_rng(0), np.r_[TIMES, later]
    on = rng.lognormal(0.5, 0.3, COUNT)
    z, y = (
        own[:, np.argsort(np.argsort(times))]
        for own in euler.simulate(
            rng,
            np.sort(times),
            rng.integers(2, size=COUNT),
            np.full(COUNT, 0.8),
            lambda t, y, z: on * z - 2 * y,
            lambda t, y, z: 0.6 + 0.4 * z,
            lambda t, y, z: np.sqrt(np.maximum(0.2 * (on * z + 2 * y), 0)),
        )
    )
    weights = stats.poisson.logpmf(counts, 0.3 + 10 * abs(y[:, :5])).sum(1)
    assert (idata.posterior["y"].values <= 0).mean() > 0.05
    assert_matches_weighted(idata.posterior["on"], on, weights, "on")
    assert_matches_weighted(idata.posterior["z"].values == 1, z[:, :5] == 1, weights, "z")
    # Just below zero the law of y is that of the steps, so only what lies above it is compared.
    for found, own in ((idata.posterior["y"][..., 1:], y[:, 1:5]), (paths["y"], y[:, 5:])):
        assert_matches_weighted(found.values > 0.15, own > 0.15, weights, "y")


@pytest.mark.parametrize("complete", [False, True])
def test_known_jumps_at_rates_that_follow_y_and_vanish_at_first(complete):
    x = np.array([-0.2, 0.1, 0.6, 0.4, -0.3])
    known = np.array([0, 0, 1, 1, 0] if complete else [0, np.nan, 1, np.nan, 0])
    opens = 0.6 if complete else 0.8
    with pm.Model() as model:
        steep = pm.Normal("steep", 1, 0.5)
        _, y = ssde.HybridSDE(
            "z",
            "y",
            rates=lambda t, y: (
                2 * (t > opens)[:, None] * pt.sigmoid(steep * y[:, None] * np.array([2, -2]))
            ),
            drift=lambda t, y, mode: mode - y,
            Q=0.5,
            init_mean=0,
            init_cov=0.2,
            times=TIMES,
            dt=0.02,
            observed_modes=known,
            entered=complete or TIMES == 2.5,
        )
        pm.Normal("x", y, 0.4, observed=x)
    idata = sample(model, 700, 200)

    rng = np.random.default_rng(0)
    steep = rng.normal(1, 0.5, COUNT)
    z, y, weights = (
        np.zeros(COUNT, int),
        [rng.normal(0, 0.2**0.5, COUNT)],
        np.log(np.full(COUNT, 0.5)),
    )

    def leaving(t, y, z):
        return 2 * (t > opens) * special.expit(steep * y * (2 - 4 * z))

    def unless_complete(t, y, z):
        weights[:] -= complete * leaving(t, y, z) * euler.STEP
        return leaving(t, y, z) * (not complete)

    modes = [z]
    for row in range(1, 5):
        crossed = euler.simulate(
            rng,
            TIMES[row - 1 : row + 1],
            z,
            y[-1],
            lambda t, y, z: z - y,
            unless_complete,
            lambda *_: 0.5,
        )
        z = crossed[0][:, 1]
        y.append(crossed[1][:, 1])
        if row == 4 or (complete and row == 2):
            weights += np.log(leaving(TIMES[row], y[-1], z))
            z = 1 - z
        weights[np.isfinite(known[row]) & (z != known[row])] = -np.inf
        modes.append(z)
    y = np.stack(y, axis=1)
    weights += stats.norm.logpdf(x, y, 0.4).sum(1)
    assert_matches_weighted(idata.posterior["steep"], steep, weights, "steep")
    assert_matches_weighted(idata.posterior["y"], y, weights, "y")
    assert_matches_weighted(idata.posterior["z"].values == 1, np.stack(modes, 1) == 1, weights, "z")

    # The evidence at one value of the parameter is that of the weighted paths near it.
    near, at_one = (
        np.exp(weights[abs(steep - 1) < 0.1]),
        xr.Dataset({"steep": (("chain", "draw"), np.ones((1, 4)))}),
    )
    found = ssde.filter_forward(at_one, model=model, random_seed=0, tolerance=0.04)
    error = np.hypot(
        near.std() / near.mean() / len(near) ** 0.5, found["monte_carlo_error"].mean() / 2
    )
    assert (
        abs(found["log_predictive"].values.sum() / 4 - np.log(near.mean()))
        < STANDARD_ERRORS * error
    )


@pytest.mark.parametrize("averaged", [True, False])
def test_the_filter_gives_a_known_jump_its_true_rate_where_an_exposure_ends(averaged):
    rows = {"times": np.arange(3) / 2, "exposure": 0.5, "entered": [False, False, True]}
    known, rates, start = [0, np.nan, 1], np.array([3.0, 2.0]), {"init_mean": 0, "init_cov": 0.2}
    trace, found = xr.Dataset({"sigma": (("chain", "draw"), np.full((1, 4), 0.4))}), []
    for hybrid in (True, False):
        with pm.Model():
            if hybrid:
                functions = {
                    "rates": lambda t, y: rates + 0 * y[:, None],
                    "drift": lambda t, y, k: k - y,
                }
                z, y = ssde.HybridSDE(
                    "z", "y", **functions, D=0.3, dt=0.2, observed_modes=known, **start, **rows
                )
            else:
                z = ssde.MarkovJumpProcess("z", rates, observed=known, **rows)
                y = ssde.SwitchingSDE("y", z, A=-1, b=[0, 1], D=0.3, **start)
            mean = ssde.average(y) if averaged else y + ssde.occupancy(z)[:, 1]
            pm.Normal("x", mean, pm.HalfNormal("sigma"), observed=[0.1, 0.5, 0.9])
            found.append(ssde.filter_forward(trace, random_seed=0, tolerance=0.05))
    error = np.hypot(*(own["monte_carlo_error"].values.mean() / 2 for own in found))
    by_row = (own["log_predictive"].values.mean((0, 1)) for own in found)
    np.testing.assert_allclose(*by_row, atol=STANDARD_ERRORS * error)


CELL, DOSE = np.array([0, 1, 0, 1, 0, 1]), np.array([0.0, 1.0, 1.0, 2.0, 0.5, 2.0])
HOURS, X = np.array([0.0, 0.0, 0.7, 1.0, 1.5, 1.6]), np.array([0.1, -0.2, 0.4, 1.3, 1.1, 2.2])


def dosed(hybrid, exposure=None, hours=HOURS, x=X, dose=DOSE, cells=("a", "b")):
    """One linear model, either as a HybridSDE with inputs or as a SwitchingSDE with groups."""
    rows = {"times": hours, "series": np.array(cells)[CELL], "exposure": exposure}
    with pm.Model(coords={"cell": cells}) as model:
        gain = pm.Normal("gain", pm.Normal("typical", 1, 0.3), 0.3, dims="cell")[CELL]
        effect, dose = pm.Normal("effect", 0, 0.5), pm.Data("dose", dose)
        start = {"init_mean": 0, "init_cov": 0.2}
        if hybrid:
            _, y = ssde.HybridSDE(
                "z",
                "y",
                rates=lambda t, y, dose: pt.exp(effect * dose[:, None] * np.array([1, -1])),
                drift=lambda t, y, mode, push, dose: mode + push - y,
                D=lambda t, y, mode, dose: 0.1 + 0.2 * dose,
                inputs={"dose": dose, "push": gain * dose},
                dt=0.3,
                **start,
                **rows,
            )
        else:
            rates = pt.exp(effect * dose[:, None, None] * np.array([[0, 1], [-1, 0]]))
            z = ssde.MarkovJumpProcess("z", rates, group=np.arange(6), **rows)
            b, D = (gain * dose)[:, None] + np.arange(2), (0.1 + 0.2 * dose)[:, None]
            y = ssde.SwitchingSDE("y", z, A=-1, b=b, D=D, group=np.arange(6), **start)
        pm.Normal("x", y if exposure is None else ssde.average(y), 0.2, observed=x)
    return model


@functools.cache
def fits(exposure):
    return [
        (sample(model, 800, 200), model)
        for model in (dosed(own, exposure) for own in (True, False))
    ]


def assert_alike(found, expected, names):
    for name in names:
        exact = expected[name].values.astype(float)
        for power in (1, 2):
            error = (exact**power).std((0, 1)) / effective_size(exact**power) ** 0.5
            assert_mean(
                found[name].values.astype(float) ** power,
                (exact**power).mean((0, 1)),
                error,
                what=name,
            )


@pytest.mark.parametrize("exposure", [None, 0.5])
def test_inputs_give_the_fit_and_the_paths_that_groups_do(exposure):
    (idata, model), (exact, linear) = fits(exposure)
    assert_alike(idata.posterior, exact.posterior, ["gain", "effect", "z", "y"])
    times, series = [0.35, 0.6, 1.2, 2.2, 2.9, 3.6, 2.4], list("aabaaab")
    options = {"series": series, "inputs": {"dose": [0, 0, 0, 3, 0.0, 1, 1.5]}, "thin": 3}
    found = ssde.sample_paths(idata, times, 0, model=model, **options)
    assert_alike(
        found, ssde.sample_paths(exact, times, 1, model=linear, **options), ["z", "y", "x"]
    )


def test_a_forecast_keeps_an_input_only_if_it_never_changed():
    idata, model = fits(None)[0]
    forecast = functools.partial(
        ssde.sample_paths, idata, [9.0], 0, series="a", thin=4, model=model
    )
    with pytest.raises(ValueError, match="`inputs` must give '(dose|push)' for a forecast"):
        forecast()
    # Without a dose both rates are 1, and y has long forgotten its start.
    variance = 0.1 / 2 + 1 / 4 / 3
    assert_moments(forecast(inputs={"dose": 0, "push": 4})["y"], 4.5, variance**0.5)


def test_kinetics_and_decode_take_the_inputs():
    (idata, model), (exact, _) = fits(None)
    rates = ssde.kinetics(idata, group=3, model=model)["rates"].values[..., 0, 1]
    np.testing.assert_allclose(rates, np.exp(2 * idata.posterior["effect"]))
    new = {"x": X[::-1], "dose": DOSE[::-1].copy(), "cells": ("b", "c")}
    found, expected = (
        ssde.decode(trace, model=dosed(hybrid, **new), thin=4, random_seed=0, progressbar=False)
        for trace, hybrid in ((idata, True), (exact, False))
    )
    assert_alike(found.posterior, expected.posterior, ["gain", "z", "y"])
