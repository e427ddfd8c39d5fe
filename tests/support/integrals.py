"""Marginal likelihoods by brute force, and the reference problems that have one."""

import numpy as np
import pymc as pm
from scipy.special import logsumexp

import pymc_ssde as ssde

from cases import load
from monte_carlo import STANDARD_ERRORS
from traces import dataset_of, whole_trace


def forward(times, rates, init_probs, likelihoods):
    """log p(data) of two modes for M sets of rates (M, 2), and a likelihood (M, 2) for each row."""
    rates = np.asarray(rates, float)
    speed = rates.sum(-1)
    first, total = np.asarray(init_probs)[..., 0], 0.0
    for gap, own in zip(np.diff(times, prepend=times[0]), likelihoods, strict=True):
        first = rates[..., 1] / speed + (first - rates[..., 1] / speed) * np.exp(-speed * gap)
        density = first * own[..., 0] + (1 - first) * own[..., 1] + 1e-300
        first, total = first * own[..., 0] / density, total + np.log(density)
    return total


def normal(x, mean, sd):
    return np.exp(-0.5 * ((x - mean) / sd) ** 2) / (sd * np.sqrt(2 * np.pi))


def log_mean(logs):
    """The logarithm of the mean of exp(logs), and its standard error."""
    estimate = logsumexp(logs) - np.log(len(logs))
    return estimate, np.exp(logs - estimate).std() / np.sqrt(len(logs))


def resampled(rng, log_weights, count=300, **values):
    """A trace with a chain for each row of `log_weights`, drawn from the values by those."""
    chances = [np.exp(own - logsumexp(own)) for own in log_weights]
    chosen = np.array([rng.choice(len(own), count, p=own) for own in chances])
    return whole_trace(dataset_of({name: own[chosen] for name, own in values.items()}))


def assert_evidence(idata, model, expected, expected_error=0.0, most=0.05):
    """The estimate is right within its error, which is small enough for that to say something."""
    found = ssde.log_marginal_likelihood(idata, model=model, random_seed=1, progressbar=False)
    error = np.hypot(found.standard_error, expected_error)
    assert 0 < error < most, (found, expected)
    assert abs(found.estimate - expected) < STANDARD_ERRORS * error, (found, expected)


def counts_model(n_modes):
    """The reference problem `how_many_modes`, with its answer and that answer's error."""
    case = load("peaks/how_many_modes")
    with pm.Model() as model:
        pairs = n_modes * (n_modes - 1)
        rates = pm.Gamma("rates", 2, 16, shape=pairs) if pairs else np.zeros((1, 1))
        z = ssde.MarkovJumpProcess("z", rates, times=case["times"])
        pm.Poisson("x", pm.Gamma("mean", 2, 0.4, shape=n_modes)[z], observed=case["x"])
    expected = case["expected"]
    return model, *(
        expected[key][n_modes - 1] for key in ("log_marginal_likelihood", "standard_error")
    )


def two_peaks_model(name):
    """The reference problem `two_peaks` or `two_peaks_with_sde`, with its answer."""
    case = load(f"peaks/{name}")
    with pm.Model() as model:
        level = pm.Normal("level", case["level_prior"]["mean"], case["level_prior"]["sd"])
        z = ssde.MarkovJumpProcess("z", case["rates"], times=case["times"], series=case["series"])
        mean = level[z]
        if "decay" in case:
            rest = {key: case[key] for key in ("D", "init_mean", "init_cov")}
            mean = ssde.SwitchingSDE("y", z, A=-case["decay"], b=case["decay"] * level, **rest)
        pm.Normal("x", mean, case["sigma"], observed=case["x"])
    return model, case["expected"]["log_marginal_likelihood"]
