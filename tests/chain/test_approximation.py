"""Likelihoods that Gaussian sites fit badly, or from a bad start, against quadrature on a grid."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_ssde as ssde
from pymc_ssde.reading.terms import ProcessTerms

from monte_carlo import assert_matches_weighted, assert_moments, sample

pytestmark = pytest.mark.long

TIMES = np.arange(20) / 2
D, INIT_COV = 0.3, 100.0

# The level of y, the distribution in PyMC, and the same in SciPy.
FAMILIES = {
    "counts in the hundreds": (
        5.7,
        lambda y: (pm.Poisson, {"mu": pt.exp(y)}),
        lambda y: stats.poisson(np.exp(y)),
    ),
    "a rare event in many trials": (
        -4.0,
        lambda y: (pm.Binomial, {"n": 10_000, "logit_p": y}),
        lambda y: stats.binom(10_000, special.expit(y)),
    ),
    "stochastic volatility of small returns": (
        -9.0,
        lambda y: (pm.Normal, {"sigma": pt.exp(y / 2)}),
        lambda y: stats.norm(0, np.exp(y / 2)),
    ),
    "heavy tails far from the prior's mean": (
        20.0,
        lambda y: (pm.StudentT, {"nu": 2, "mu": y, "sigma": 0.1}),
        lambda y: stats.t(2, y, 0.1),
    ),
}


def log_density(law, x):
    return law.logpmf(x) if hasattr(law, "logpmf") else law.logpdf(x)


def smoother(grid, log_likelihood):
    """The mean and standard deviation of a Brownian motion, by the forward-backward algorithm."""
    seen = np.exp(log_likelihood - log_likelihood.max(axis=1, keepdims=True))
    step = stats.norm.pdf(grid, grid[:, None], np.sqrt(D / 2))
    forward, backward = [stats.norm.pdf(grid, 0, np.sqrt(INIT_COV)) * seen[0]], [np.ones(len(grid))]
    for early, late in zip(seen[1:], seen[:0:-1], strict=True):
        forward.append(forward[-1] / forward[-1].sum() @ step * early)
        backward.append(step @ (backward[-1] / backward[-1].sum() * late))
    density = np.array(forward) * backward[::-1]
    density /= density.sum(axis=1, keepdims=True)
    return density @ grid, np.sqrt(density @ grid**2 - (density @ grid) ** 2)


@pytest.mark.parametrize(
    ("name", "fitted"), [*((name, True) for name in FAMILIES), (list(FAMILIES)[-1], False)]
)
def test_sites_find_the_posterior_from_a_vague_prior(name, fitted, monkeypatch):
    if fitted:  # Student's t also stands for the heavy tails that have no route of their own.
        monkeypatch.setattr(ProcessTerms, "is_scale_mixture", lambda terms, term: False)
    level, in_pymc, in_scipy = FAMILIES[name]
    x = in_scipy(level + 0.5 * np.sin(TIMES)).rvs(random_state=0)
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", [0.2, 0.2], times=TIMES)
        y = ssde.SwitchingSDE("y", z, A=0, b=0, D=D, init_mean=0, init_cov=INIT_COV)
        family, parameters = in_pymc(y)
        family("x", **parameters, observed=x)
    grid = level + np.linspace(-6, 6, 1201)
    y = sample(model, draws=2000, tune=200).posterior["y"]
    assert_moments(y, *smoother(grid, log_density(in_scipy(grid), x[:, None])))


@pytest.mark.parametrize("name", list(FAMILIES)[::2])
def test_a_free_level_finds_the_posterior_from_far_above(name):
    truth, in_pymc, in_scipy = FAMILIES[name]
    x = in_scipy(truth + 0.5 * np.sin(TIMES)).rvs(random_state=0)
    with pm.Model() as model:
        level, z = pm.Normal("level", 25, 15), ssde.MarkovJumpProcess("z", [[0]], times=TIMES)
        y = ssde.SwitchingSDE("y", z, A=-1, b=level, D=0.5, init_mean=level, init_cov=0.25)
        family, parameters = in_pymc(y)
        family("x", **parameters, observed=x)
    levels, grid = truth + np.linspace(-3, 3, 121), np.linspace(-4, 4, 801)  # of y - level
    step = stats.norm.pdf(grid, np.exp(-0.5) * grid[:, None], 0.5 * np.sqrt(1 - np.exp(-1)))
    forward = np.outer(stats.norm.pdf(levels, 25, 15), stats.norm.pdf(grid, 0, 0.5))
    for value in x:
        forward = forward * np.exp(log_density(in_scipy(levels[:, None] + grid), value)) @ step
    weights = forward.sum(1) / forward.sum()
    mean = weights @ levels
    draws = sample(model, draws=600, tune=300).posterior["level"]
    assert_moments(draws, mean, np.sqrt(weights @ (levels - mean) ** 2))


@pytest.mark.parametrize("variance", [1e-6, 1e-22, 0])
def test_parameters_move_where_next_to_no_noise_does(variance):
    times, counts = TIMES[:6], np.array([0, 1, 1, 3, 4, 1])
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", [[0]], times=times)
        start, b = pm.Normal("start", 0, 0.5), pm.Normal("b")
        y = ssde.SwitchingSDE("y", z, A=-1, b=b, D=variance, init_mean=start, init_cov=variance)
        pm.Poisson("x", pt.exp(y), observed=counts)
    posterior = sample(model, draws=500, tune=300).posterior
    start, b = np.random.default_rng(0).normal(0, [0.5, 1], (200_000, 2)).T
    y = b[:, None] + (start - b)[:, None] * np.exp(-times)
    log_weights = stats.poisson.logpmf(counts, np.exp(y)).sum(1)
    assert_matches_weighted(posterior["start"], start, log_weights, "start")
    assert_matches_weighted(posterior["b"], b, log_weights, "b")


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_a_missing_count_too_large_to_draw_is_marked_and_costs_no_draws():
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", [[0]], times=[0, 0.1, 1000])
        y = ssde.SwitchingSDE("y", z, A=0, b=0, D=1, init_mean=0, init_cov=1)
        pm.Poisson("x", pt.exp(y), observed=np.ma.masked_equal([2, -1, -1], -1))
    with pytest.warns(UserWarning, match="x_unobserved cannot be drawn"):
        posterior = sample(model, draws=200, tune=50).posterior
    marked = posterior["x_unobserved"].values == np.iinfo(np.int64).max
    np.testing.assert_array_equal(marked, posterior["y"].values[..., 1:] > np.log(2.0**63))
