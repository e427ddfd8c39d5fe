"""The signs of y under free loadings are found, agreed on, visited and integrated over."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.special import expit, logsumexp
from scipy.stats import multivariate_normal, norm

import pymc_ssde as ssde
from pymc_ssde.chain.routes import routes_of
from pymc_ssde.posterior.labels.reflections import find_reflections, may_have_reflections
from pymc_ssde.posterior.trace.fit import Fit

from integrals import assert_evidence, resampled
from monte_carlo import assert_mean, sample
from traces import prior_trace

TIMES, START = np.arange(40.0), {"init_mean": 0, "init_cov": 1}
X = np.random.default_rng(0).normal(np.repeat([-1.0, 2.0, -1.0, 2.0], 10), 0.2)
OPPOSITE = [{"c": 1.0}, {"c": -1.0}]


def jumps(n_modes=2):
    return ssde.MarkovJumpProcess("z", np.full((n_modes, n_modes), 0.1), times=TIMES)


def scalar(loading, b=lambda: pm.Normal("b", shape=2), **start):
    y = ssde.SwitchingSDE("y", jumps(), A=pm.Normal("A", -2, 0.1), b=b(), D=0.1, **START | start)
    pm.Normal("x", loading() * y + pm.Normal("d"), 0.2, observed=X)


def planar(loadings):
    A, Q = pm.Normal("A", -np.eye(2), 0.1), pm.Normal("Q", shape=3)
    Q = pt.zeros((2, 2))[np.tril_indices(2)].set(Q)
    y = ssde.SwitchingSDE(
        "y", jumps(), A=A, b=-pm.Normal("level", shape=(2, 2)) @ A.T, Q=Q, **START
    )
    pm.Normal("x", y @ loadings(), 0.2, observed=np.c_[X, X, X])


def free():
    return pm.Normal("c")


@pytest.mark.parametrize(
    ("declare", "expected"),
    [
        (lambda: scalar(free), [({"c": -1, "b": [-1, -1]}, True)]),
        (lambda: scalar(free, init_mean=1), [({"c": -1, "b": [-1, -1]}, False)]),
        (lambda: scalar(free, b=lambda: [-1, 1]), [({"c": -1}, False)]),
        (lambda: scalar(lambda: pm.HalfNormal("c")), []),
        (lambda: scalar(lambda: 1), []),
        (
            lambda: scalar(lambda: pm.Normal("c", pm.Normal("m", 3), 0.1), b=lambda: 0),
            [({"c": -1, "m": -1}, True)],
        ),
        (
            lambda: scalar(lambda: pm.Normal("m") + pm.HalfNormal("s") * free(), b=lambda: 0),
            [({"c": -1, "m": -1}, True)],
        ),
        (
            lambda: planar(lambda: pt.stack([np.ones(3), pm.Normal("c", shape=3)])),
            [({"A": [[1, -1], [-1, 1]], "level": [[1, -1], [1, -1]], "c": [-1] * 3}, True)],
        ),
    ],
    ids=["b", "start", "fixed b", "positive", "offset", "centred", "non-centred", "one of two"],
)
def test_the_entries_that_follow_a_sign_are_found(declare, expected):
    with pm.Model() as model:
        declare()
    found = find_reflections(Fit.read(prior_trace(model, 1), None, model))
    # Q has several right answers, since the signs of its columns are open too.
    signs = [{n: s.tolist() for n, s in own.of_parameters.items() if n != "Q"} for own in found]
    assert list(zip(signs, (own.is_exact for own in found), strict=True)) == expected


def two_channels():
    y = ssde.SwitchingSDE("y", jumps(), A=-np.eye(2), b=0, D=0.1, **START)
    pm.MvNormal("x", y, pm.HalfNormal("variance") * np.eye(2), observed=np.c_[X, X])


@pytest.mark.parametrize(
    ("declare", "expected"),
    [(lambda: scalar(free), True), (lambda: scalar(lambda: 2), False), (two_channels, False)],
)
def test_a_free_offset_or_noise_costs_no_search_for_signs(declare, expected):
    with pm.Model() as model:
        declare()
    assert may_have_reflections(routes_of(model)[0].terms) == expected


def linear(b):
    return ssde.SwitchingSDE("y", jumps(), A=-3, b=3 * b, D=0.1, **START)


def hybrid(b):
    given = {"rates": [0.1, 0.1], "D": 0.1, "times": TIMES, "dt": 0.5}
    return ssde.HybridSDE("z", "y", drift=lambda t, y, k: 3 * (b[k] - y), **given, **START)[1]


def loaded(state, noise, lean):
    with pm.Model() as model:
        noise("x", pm.Normal("c", lean) * state(pm.Normal("b", shape=2)), 0.2, observed=X)
    return model


KINDS = [
    pytest.param(linear, pm.Normal, marks=pytest.mark.long),
    pytest.param(linear, pm.Laplace, marks=pytest.mark.slow),
    pytest.param(hybrid, pm.Normal, marks=pytest.mark.slow),
]


@pytest.mark.parametrize(("state", "noise"), KINDS)
def test_signs_that_the_priors_barely_tell_apart_get_their_shares(state, noise):
    """Given the size of the loading, the odds that it is positive are the ratio of its priors."""
    posterior = sample(loaded(state, noise, 0.3), 400, 150, initvals=OPPOSITE).posterior
    c, y = posterior["c"].values, posterior["y"].values
    chances = expit(0.6 * np.abs(c))
    assert_mean((c > 0) - chances, 0.0)
    assert (np.abs((c > 0).mean(axis=1) - chances.mean()) < 0.08).all()
    assert (c * (y @ X) > 0).all()


@pytest.mark.parametrize(("state", "noise"), KINDS)
def test_chains_agree_on_equal_signs_whatever_their_start(state, noise):
    posterior = sample(loaded(state, noise, 0.0), 10, 20, initvals=OPPOSITE).posterior
    assert (posterior["c"] > 0).all() and (np.sign(posterior["b"]) == [-1, 1]).all()


@pytest.mark.slow
def test_so_do_they_if_a_sign_goes_with_a_numbering():
    with pm.Model() as model:
        b = pm.Normal("b", shape=2, transform=pm.distributions.transforms.ordered, initval=[-1, 1])
        pm.Normal("x", free() * linear(b), 0.2, observed=X)
    assert (sample(model, 10, 20, initvals=OPPOSITE).posterior["c"] > 0).all()


def one_mode(lean, init_mean):
    """Return a model with one mode, and the log posterior mass of each of a grid of loadings."""
    with pm.Model() as model:
        y = ssde.SwitchingSDE("y", jumps(1), A=-0.1, b=0, D=0.2, init_mean=init_mean, init_cov=1)
        pm.Normal("x", pm.Normal("c", lean) * y, 0.5, observed=X)
    grid, step = np.linspace(-4, 4, 400, retstep=True)
    mean, cov = init_mean * np.exp(-0.1 * TIMES), np.exp(-0.1 * np.abs(TIMES - TIMES[:, None]))
    logs = [multivariate_normal.logpdf(X, c * mean, c**2 * cov + np.eye(40) / 4) for c in grid]
    return model, grid, logs + norm.logpdf(grid, lean) + np.log(step)


@pytest.mark.parametrize(("lean", "init_mean"), [(0, 0), (0.3, 0), (0, 0.5)])
def test_the_marginal_likelihood_counts_a_sign_that_no_chain_has(lean, init_mean):
    model, grid, masses = one_mode(lean, init_mean)
    positive = np.where(grid > 0, masses, -np.inf)
    idata = resampled(np.random.default_rng(1), [positive, positive], 400, c=grid)
    assert_evidence(idata, model, logsumexp(masses), most=0.08)


@pytest.mark.long
def test_a_sign_that_changes_the_likelihood_gets_its_exact_share():
    model, grid, masses = one_mode(0, 0.5)
    idata = sample(model, 500, 150, initvals=OPPOSITE)
    share = np.exp(logsumexp(masses[grid > 0]) - logsumexp(masses))
    assert_mean(idata.posterior["c"].values > 0, share)
    assert_evidence(idata, model, logsumexp(masses))


@pytest.mark.long
def test_a_chain_leaves_a_sign_that_the_prior_rules_out():
    model, *_ = one_mode(4, 0)
    assert (sample(model, 10, 20, initvals={"c": -1.0}).posterior["c"] > 0).all()
