"""Models without an SDE, against sums over every sequence of modes."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.exceptions import SamplingError
from scipy import linalg, stats
from scipy.special import expit, logsumexp

import pymc_ssde as ssde
from pymc_ssde.chain.routes import routes_of
from pymc_ssde.packing import tabulation

from monte_carlo import assert_mean, assert_moments, effective_size, sample

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

TIMES, SERIES = np.array([0, 0.2, 0.4, 0.4, 9.0, 0.5]), np.array([0, 1, 0, 0, 0, 1])
X, COUNTS = np.array([0.9, 1.1, 0.4, -0.3, np.nan, -0.6]), np.array([3, 0, 1, 0, 0, 2])
SEQUENCES = np.array(list(itertools.product(range(3), repeat=6)))
ALLOWED = np.array([[0, 1, 0], [0.5, 0, 2], [1, 0.3, 0]])
COV = np.array([[1, 0.6], [0.6, 2]])


def log_prior(rates, init_probs, times=TIMES, series=SERIES, sequences=SEQUENCES):
    """Of each sequence. `rates` has a matrix for each row."""
    total = np.zeros(len(sequences))
    with np.errstate(divide="ignore"):
        for rows in (np.flatnonzero(series == label) for label in np.unique(series)):
            total += np.log(init_probs)[sequences[:, rows[0]]]
            for old, new in itertools.pairwise(rows):
                generator = rates[old] - np.diag(rates[old].sum(axis=1))
                step = np.maximum(linalg.expm(generator * (times[new] - times[old])), 0)
                total += np.log(step)[sequences[:, old], sequences[:, new]]
    return total


def normal(mean, x=X, sd=1.0):
    return np.nansum(stats.norm.logpdf(x, mean, sd), axis=-1)


def lacking(w, z, xp):
    room = (COUNTS[:, None] + np.array([1, 2]) - 1.5 * z[..., None]) * xp.exp(w[2])
    return xp.where((room > 0).all(-1), -((xp.log(room) @ w[:2]) ** 2), -np.inf)


EARLIER, LATER = np.array([0, 2, 3, 1]), np.array([2, 3, 4, 5])
# Each likelihood in PyMC, and in SciPy for all sequences at once.
LIKELIHOODS = {
    "normal": (
        lambda w, z: pm.Normal("x", w[z], pt.exp(w[::-1])[z], observed=X),
        lambda w, z: normal(w[z], sd=np.exp(w[::-1])[z]),
    ),
    "correlated": (
        lambda w, z: pm.MvNormal(
            "x",
            w[z, None] * [1, 2],
            pt.exp(w[z, None, None]) * COV,
            observed=np.c_[COUNTS, -COUNTS],
        ),
        lambda w, z: (
            stats.multivariate_normal(cov=COV).logpdf(
                (np.c_[COUNTS, -COUNTS] - w[z, None] * [1, 2]) / np.exp(w[z, None] / 2)
            )
            - w[z]
        ).sum(1),
    ),
    "a mode that is dark": (
        lambda w, z: pm.Poisson("x", pt.exp(w[0]) * z, observed=COUNTS),
        lambda w, z: stats.poisson.logpmf(COUNTS, np.exp(w[0]) * z).sum(1),
    ),
    "a product of logarithms that one mode lacks": (
        lambda w, z: pm.Potential("x", lacking(w, z, pt)),
        lambda w, z: lacking(w, z, np).sum(1),
    ),
    "few distinct values": (
        lambda w, z: pm.Bernoulli("x", logit_p=w[z] + w[SERIES], observed=COUNTS > 0),
        lambda w, z: stats.bernoulli.logpmf(COUNTS > 0, expit(w[z] + w[SERIES])).sum(1),
    ),
    "a sum within each row": (
        lambda w, z: pm.Categorical(
            "x", pt.special.softmax(w[z, None] * np.arange(4), axis=1), observed=COUNTS
        ),
        lambda w, z: (w[z] * COUNTS - logsumexp(w[z, None] * np.arange(4), axis=-1)).sum(1),
    ),
    "lagged": (
        lambda w, z: pm.Normal("x", w[z[LATER]] - 0.6 * w[z[EARLIER]], observed=COUNTS[LATER]),
        lambda w, z: normal(w[z[:, LATER]] - 0.6 * w[z[:, EARLIER]], COUNTS[LATER]),
    ),
    "a lagged potential that the user has summed": (
        lambda w, z: pm.Potential(
            "x", pm.logp(pm.Normal.dist(w[z[LATER]], pt.exp(w)[z[EARLIER]]), COUNTS[LATER]).sum()
        ),
        lambda w, z: normal(w[z[:, LATER]], COUNTS[LATER], np.exp(w)[z[:, EARLIER]]),
    ),
    "a table of pairs, across series too": (
        lambda w, z: pm.Potential(
            "x",
            pt.log(pt.exp(w)[:, None] * [1, 0, 3] + np.eye(3))[z[[0, 2, 4]], z[[2, 3, 1]]],
        ),
        lambda w, z: np.log(np.outer(np.exp(w), [1, 0, 3]) + np.eye(3))[
            z[:, [0, 2, 4]], z[:, [2, 3, 1]]
        ].sum(1),
    ),
}


def rates_by_row(w, exp):
    return exp(w[1] * np.linspace(-1, 2, 6))[:, None, None] * ALLOWED * exp(w)


def declare(name):
    with pm.Model() as model:
        w = pm.Normal("w", shape=3)
        law = {"rates": rates_by_row(w, pt.exp), "init_probs": pt.special.softmax(w, axis=0)}
        z = ssde.MarkovJumpProcess(
            "z", **law, times=TIMES, series=SERIES, group=np.arange(6), max_jumps=3000
        )
        LIKELIHOODS[name][0](w, z)
    return model


def log_joints(name, w):
    with np.errstate(all="ignore"):
        data = LIKELIHOODS[name][1](w, SEQUENCES)
    return data + log_prior(rates_by_row(w, np.exp), np.exp(w - logsumexp(w))) + normal(0, w)


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_the_density_and_its_gradient_are_the_sum_over_all_sequences(name, interpreted):
    model, rng = declare(name), np.random.default_rng(0)
    step = ssde.MarginalNUTS(model=model, starts=1)
    point = step.step(model.initial_point(0))[0]
    [sampler], positions = step._updates[0].samplers, rng.normal(0, 0.7, (2, 3))
    current = sampler.route.open(point, step._chain)
    for w, level, gradient in zip(
        positions, *sampler.density(current, True)(positions), strict=True
    ):
        assert level == pytest.approx(logsumexp(log_joints(name, w)), rel=1e-10)
        rises = [
            logsumexp(log_joints(name, w + e)) - logsumexp(log_joints(name, w - e))
            for e in 1e-5 * np.eye(3)
        ]
        np.testing.assert_allclose(gradient, np.array(rises) / 2e-5, rtol=1e-6, atol=1e-7)
    # Given the path, the density is PyMC's own.
    logp = model.compile_logp(mode="FAST_COMPILE")
    if name != "normal":  # which has a missing value
        levels, gradients = sampler.density(current, False)(positions)
        np.testing.assert_allclose(levels, [logp(point | {"w": w}) for w in positions], rtol=1e-10)
        rises = [logp(point | {"w": positions[0] + e}) - levels[0] for e in 1e-7 * np.eye(3)]
        np.testing.assert_allclose(gradients[0], np.array(rises) / 1e-7, rtol=1e-4, atol=1e-4)


def test_tables_that_are_misread_are_found(interpreted, monkeypatch):
    patterns = tabulation.mode_patterns
    monkeypatch.setattr(tabulation, "mode_patterns", lambda *sizes: patterns(*sizes)[::-1])
    for name in ("lagged", "few distinct values"):
        with pytest.raises(SamplingError, match="the density of x"):
            ssde.BFFB(model=declare(name))


def two_modes(likelihood, times, **options):
    with pm.Model() as model:
        rate = pm.LogNormal("rate", 0, 0.7)
        likelihood(ssde.MarkovJumpProcess("z", rate * np.array([1, 2]), times=times, **options))
    return model


RATES = np.exp(np.linspace(-4, 4, 81))
RATE_PRIOR = stats.norm.logpdf(np.log(RATES), 0, 0.7)


def assert_rate(idata, logs):
    weights = np.exp(logs - logsumexp(logs))
    mean = weights @ np.log(RATES)
    sd = np.sqrt(weights @ (np.log(RATES) - mean) ** 2)
    assert_moments(np.log(idata.posterior["rate"].values), mean, sd, "the rate")


@pytest.mark.parametrize(
    ("lag", "route", "draws"),
    [(1, "Summed", 1500), pytest.param(2, "Integrated", 6000, marks=pytest.mark.long)],
)
def test_a_sharp_likelihood_of_lagged_modes_mixes(lag, route, draws):
    x, times = np.array([0.1, 1.9, 2.3, 0.8, -0.4, 0.3, 1.2, 2.2, 0.6, 0.9]), 0.3 * np.arange(10)

    def mean(z):
        return 2.0 * z[..., lag:] + 0.6 * (x[:-lag] - 2.0 * z[..., :-lag])

    model = two_modes(lambda z: pm.Normal("x", mean(z), 0.6, observed=x[lag:]), times)
    assert type(routes_of(model)[0]).__name__ == route
    sequences = np.array(list(itertools.product(range(2), repeat=10)))
    laws = [rate * np.tile([[0, 1], [2, 0]], (10, 1, 1)) for rate in RATES]
    logs = np.array([log_prior(law, [0.5, 0.5], times, np.zeros(10), sequences) for law in laws])
    logs += normal(mean(sequences), x[lag:], 0.6) + RATE_PRIOR[:, None]
    idata = sample(model, draws, 100)
    # The rate's Monte Carlo error is too hopeful until the slowest row has changed its mode often.
    assert effective_size(idata.posterior["z"].values).min() > 100
    assert_rate(idata, logsumexp(logs, axis=1))
    assert_mean(idata.posterior["z"].values == 1, np.exp(logs - logsumexp(logs)).sum(0) @ sequences)


def test_a_small_max_jumps_does_not_cut_off_the_posterior():
    with pm.Model() as model:
        rate = pm.LogNormal("rate", 0, 0.7)
        ssde.MarkovJumpProcess("z", rate * np.ones(2), times=[0, 0.5, 1], max_jumps=1)
    idata = sample(model, 3000, 0, nuts={"step_scale": 1.0})
    assert (idata.sample_stats["n_jumps"] > 1).any()
    assert_rate(idata, RATE_PRIOR)


def test_parameters_are_refused_with_a_path_that_has_to_fit_and_does_not():
    with pm.Model() as model:
        rate = pm.LogNormal("rate", 0, 0.7)
        ssde.MarkovJumpProcess("z", rate * np.ones(2), times=[0, 0.5, 1], max_jumps=1)
        pm.Deterministic("latest", model["z_path"][:, 0].max())
    with pytest.warns(UserWarning, match="needs room"):
        idata = sample(model, 3000, 0, nuts={"step_scale": 1.0})
    assert_rate(idata, RATE_PRIOR + stats.poisson.logcdf(1, RATES))


def staged(stages, with_sde=False):
    """Stages that are only ever passed in order, seen without error."""
    with pm.Model() as model:
        rates = pm.LogNormal("rate", -6, 0.3) * np.eye(6, k=1)
        z = ssde.MarkovJumpProcess(
            "z",
            rates,
            times=np.tile(np.arange(4), len(stages)),
            series=np.repeat(np.arange(len(stages)), 4),
            init_probs=np.eye(6)[0],
            max_jumps=400,
        )
        pm.Categorical("stage", pt.eye(6)[z], observed=np.ravel(stages))
        if with_sde:
            y = ssde.SwitchingSDE("y", z, A=-1, b=np.arange(6), D=1, init_mean=0, init_cov=1)
            pm.Normal("x", y, observed=np.ravel(stages))
    return model


@pytest.mark.parametrize("with_sde", [False, True])
def test_a_start_is_found_wherever_there_is_a_possible_path(with_sde, interpreted):
    stages = np.array([[0, 5, 5, 5], [0, 0, 1, 4], [0, 3, 3, 5]] * 3)
    idata = sample(staged(stages, with_sde), 5, 5, chains=1)
    assert (idata.posterior["z"].values == stages.ravel()).all()
    stages[1, 3] = 0
    with pytest.raises(SamplingError, match="No start was found for z: at row 7"):
        sample(staged(stages, with_sde), 5, 5, chains=1)


@pytest.mark.long
@pytest.mark.parametrize(("noise", "summed"), [(0.05, False), (2.0, True)])
def test_z_is_summed_out_unless_the_data_fix_it(noise, summed):
    rng = np.random.default_rng(0)
    modes = np.cumsum(rng.random(3000) < 0.02) % 3
    with pm.Model() as model:
        rates = pm.Gamma("rates", 2, 200, shape=6)
        z = ssde.MarkovJumpProcess("z", rates, times=np.cumsum(rng.uniform(0.5, 1.5, 3000)))
        pm.Normal(
            "x", pm.Normal("level", [0, 1, 2], 0.2)[z], noise, observed=rng.normal(modes, noise)
        )
        step = ssde.MarginalNUTS()
    sample(model, 5, 40, chains=1, step=step)
    assert step._schedules[0].blocks[0].summed == summed
