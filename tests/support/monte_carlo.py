"""Comparisons whose tolerance is the Monte Carlo error of what is compared."""

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr

# Of a thousand honest comparisons, all stay within this many standard errors 99.9% of the time.
STANDARD_ERRORS = 5.0


def sample(model, draws=2000, tune=500, chains=2, random_seed=1, **options):
    options = {"cores": 1, "progressbar": False, "compute_convergence_checks": False, **options}
    return pm.sample(
        draws, tune=tune, chains=chains, random_seed=random_seed, model=model, **options
    )


def effective_size(draws):
    """Of the mean of each entry of an array (chain, draw, ...); all the draws if it is constant."""
    flat = np.asarray(draws, float).reshape(*draws.shape[:2], -1)
    sizes, varies = np.full(flat.shape[2], flat[..., 0].size, float), flat.std((0, 1)) > 0
    if varies.any():
        dataset = xr.Dataset({"v": (("chain", "draw", "entry"), flat[..., varies])})
        sizes[varies] = az.ess(dataset, method="mean")["v"].values
    return sizes.reshape(draws.shape[2:])


def assert_mean(draws, expected, expected_error=0.0, least_effective=100, what=""):
    """The chains' mean is `expected`, and they mixed well enough for that to say something."""
    draws, expected = np.asarray(draws), np.asarray(expected)
    size = effective_size(draws)
    # Entries that never change count as independent draws, so they would vouch for frozen chains.
    varies = (draws != draws[:1, :1]).any((0, 1))
    typical = np.median(size[varies] if varies.any() else size)
    assert typical >= least_effective, f"{what}: {typical:.0f} effective draws"
    if draws.dtype == bool:
        # The error of a rare event is not normal; its arcsine square root nearly is. Its few
        # visits also say little about how long a visit lasts, so it borrows the typical size.
        size = np.minimum(size, np.quantile(size, 0.25))
        angle = np.arcsin(np.sqrt(np.clip(expected, 0, 1)))
        miss = np.arcsin(np.sqrt(draws.mean((0, 1)))) - angle
        error = np.sqrt(0.25 / size + (expected_error / np.maximum(np.sin(2 * angle), 1e-3)) ** 2)
    else:
        miss = draws.mean((0, 1)) - expected
        error = np.sqrt(draws.var((0, 1)) / size + expected_error**2 + 1e-24)
    worst = np.abs(miss / error).max()
    assert worst < STANDARD_ERRORS, f"{what}: off by {worst:.1f} standard errors"


def assert_moments(draws, mean, sd, what=""):
    draws = np.asarray(draws)
    assert_mean(draws, mean, what=f"mean of {what}")
    assert_mean((draws - mean) ** 2, np.square(sd), what=f"variance of {what}")


def assert_matches_weighted(draws, particles, log_weights, what=""):
    """The chains agree with weighted particles (particle, ...) in mean and variance."""
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    assert 1 / (weights @ weights) > 1000, "too few effective particles to judge by"
    draws = np.asarray(draws)
    for power in (1,) if draws.dtype == bool else (1, 2):
        centre = np.tensordot(weights, particles, 1) * (power - 1)
        values = (particles - centre) ** power
        mean = np.tensordot(weights, values, 1)
        error = np.sqrt(np.tensordot(weights**2, (values - mean) ** 2, 1))
        found = draws if power == 1 else (draws - centre) ** 2
        assert_mean(found, mean, error, what=f"moment {power} of {what}")
