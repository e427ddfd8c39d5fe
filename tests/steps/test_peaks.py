"""Each chain gives each peak its share, and chains number equal modes alike."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import optimize, stats
from scipy.special import expit

import pymc_ssde as ssde
from pymc_ssde import demo
from pymc_ssde.chain.peaks.visiting import Peaks

from monte_carlo import assert_mean, sample
from oracles import hidden_markov_smoother
from peaks import a_mode_too_few, two_peaks

SIGNS = np.repeat([-1, 1, -1, 1], 15)
X, TIMES = np.random.default_rng(0).normal(SIGNS, 0.2), np.arange(60)
OPPOSITE = [{"level": [-1, 1]}, {"level": [1, -1]}]


@pytest.mark.parametrize(
    "name", ["two_peaks", pytest.param("two_peaks_with_sde", marks=pytest.mark.long)]
)
def test_each_chain_gives_two_peaks_their_exact_shares(name):
    model, expected = two_peaks(name)
    idata, exact = sample(model, 1000, 300), expected["share_with_positive_sum"]
    positive = idata.posterior["level"].values.sum(axis=2) > 0
    assert_mean(positive, exact)
    np.testing.assert_allclose(positive.mean(axis=1), exact, atol=0.08)
    assert ssde.diagnose(idata, model=model).ok


@pytest.mark.long
def test_peaks_of_different_shapes_get_their_shares():
    """The weights come from importance sampling around each top, with another forward filter."""
    (model, x), rng = a_mode_too_few(), np.random.default_rng(0)

    def log_density(w):
        table, rates = stats.norm.pdf(x[:, None], w[:2], np.exp(w[2:])), [[0, 0.03], [0.03, 0]]
        evidence = hidden_markov_smoother(np.arange(len(x)), rates, [0.5, 0.5], table)[1]
        return evidence + stats.norm.logpdf(w, [-1, 1, 0, 0], [2, 2, 1, 1]).sum()

    masses = []
    for start in ([-1.5, 3, 0.4, -1.2], [-3, 1.5, -1.2, 0.4]):
        top = optimize.minimize(lambda w: -log_density(w), start)
        near = stats.multivariate_normal(top.x, top.hess_inv, seed=rng)
        draws = near.rvs(40)
        weights = np.exp([log_density(w) - near.logpdf(w) for w in draws])
        # Only the prior of the levels changes if the modes are exchanged.
        masses.append(np.mean(weights * (1 + np.exp((draws[:, 0] - draws[:, 1]) / 2))))
    level = sample(model, 1500, 300).posterior["level"].values
    assert_mean(level.max(axis=2) > 2.5, masses[0] / sum(masses), expected_error=0.005)


@pytest.mark.long
def test_no_jumps_are_paid_for_within_one_skewed_peak(monkeypatch):
    """The search takes the two ends of the demo's posterior for two peaks in half of the chains."""
    counts, before_sweeps = {}, Peaks.before_sweeps

    def counted(peaks, *arguments):
        before_sweeps(peaks, *arguments)
        counts.setdefault(arguments[-1], []).append(len(peaks.peaks))

    monkeypatch.setattr(Peaks, "before_sweeps", counted)
    sample(demo.build_model(demo.load_rate()), 6, 400, chains=6)
    assert max(counts[0]) > 1 and max(counts[399]) == 1


def without_an_sde(z, level):
    pm.Normal("x", level[z], 0.2, observed=X)


def state(z, level):
    return ssde.SwitchingSDE("y", z, A=-5, b=5 * level, D=0.1, init_mean=0, init_cov=1)


def with_an_sde(z, level):
    pm.Normal("x", state(z, level), 0.2, observed=X)


def with_sites_by_mode(z, level):
    pm.Laplace("x", state(z, level), pm.LogNormal("scale", -1.8, 0.2, shape=2)[z], observed=X)


def as_a_hybrid(level):
    given = {"D": 0.1, "init_mean": 0, "init_cov": 1, "times": TIMES, "dt": 0.5}
    _, y = ssde.HybridSDE(
        "z", "y", rates=[0.05, 0.05], drift=lambda t, y, k: 5 * (level[k] - y), **given
    )
    pm.Normal("x", y, 0.2, observed=X)


def levels(observe, lean):
    with pm.Model() as model:
        level = pm.Normal("level", [-lean, lean], 1)
        if observe is as_a_hybrid:
            as_a_hybrid(level)
        else:
            observe(ssde.MarkovJumpProcess("z", [0.05, 0.05], times=TIMES), level)
    return model


KINDS = [
    without_an_sde,
    pytest.param(with_an_sde, marks=pytest.mark.long),
    *(pytest.param(own, marks=pytest.mark.slow) for own in (with_sites_by_mode, as_a_hybrid)),
]


@pytest.mark.parametrize("observe", KINDS)
def test_numberings_that_the_priors_barely_tell_apart_get_their_shares(observe):
    """Given the two levels, the odds that they ascend are the ratio of their priors."""
    level = sample(levels(observe, 0.3), 400, 150, initvals=OPPOSITE).posterior["level"].values
    chances, ascend = expit(0.6 * np.ptp(level, axis=2)), level[..., 0] < level[..., 1]
    assert_mean(ascend - chances, 0.0)
    assert (np.abs(ascend.mean(axis=1) - chances.mean()) < 0.08).all()


@pytest.mark.long
def test_a_transform_that_differs_by_mode_enters_the_odds_of_a_numbering():
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", [0.05, 0.05], times=TIMES, init_probs=[0.25, 0.75])
        without_an_sde(z, pm.Uniform("level", [-1.3, -9], [9, 1.3]))
    level = sample(model, 600, 100).posterior["level"].values
    assert_mean(level[..., 0] < level[..., 1], 0.25)


@pytest.mark.parametrize("observe", KINDS)
def test_chains_number_equal_modes_alike_whatever_their_start(observe):
    idata = sample(levels(observe, 0.0), 10, 20, initvals=OPPOSITE)
    assert (np.sign(idata.posterior["level"].values) == [-1, 1]).all()


@pytest.mark.slow
def test_so_do_chains_in_other_processes_with_modes_that_differ_only_in_spread():
    x = np.random.default_rng(1).normal(0, np.repeat([0.2, 1, 5, 1, 0.2, 5], 30))
    with pm.Model() as model:
        rates, start = pm.Gamma("rates", 2, 40, shape=6), pm.Dirichlet("start", np.ones(3))
        z = ssde.MarkovJumpProcess("z", rates, times=np.arange(len(x)), init_probs=start)
        pm.Normal("x", 0, pm.LogNormal("sigma", 0, 2, shape=3)[z], observed=x)
    starts = [{"sigma": np.roll([5, 1, 0.2], shift)} for shift in range(3)]
    idata = sample(model, 50, 100, chains=3, initvals=starts, cores=2, mp_ctx="fork")
    assert len(np.unique(idata.posterior["sigma"].values.argsort().reshape(-1, 3), axis=0)) == 1


@pytest.mark.long
def test_chains_read_a_scheme_in_the_same_direction():
    stays = np.tile([4, 4, 4, 4, 4, 40, 40, 40], 6)
    x = np.random.default_rng(0).normal(np.tile([1, 0], 24).repeat(stays), 0.15)
    with pm.Model() as model:
        rate = pm.LogNormal("rate", np.log(0.1), 1, shape=6)
        rates = pt.zeros((4, 4))[[0, 1, 1, 2, 2, 3], [1, 0, 2, 1, 3, 2]].set(rate)
        z = ssde.MarkovJumpProcess("z", rates, times=np.arange(len(x)), init_probs="stationary")
        pm.Normal("x", pt.constant([1, 0, 0, 1])[z], 0.15, observed=x)
    start = np.array([0.3, 0.3, 0.05, 0.02, 0.02, 0.02])
    starts = [{"rate": start}, {"rate": start[::-1]}]
    rate = np.median(sample(model, 50, 150, initvals=starts).posterior["rate"].values, axis=1)
    assert len(set(rate[:, 0] > rate[:, 5])) == 1 and (np.ptp(rate[:, [0, 5]], axis=1) > 0.1).all()
