"""Each kind of model against prior draws from an independent simulator, weighted by SciPy."""

import logging

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_ssde as ssde

from monte_carlo import assert_matches_weighted, assert_mean, assert_moments, sample
from oracles import hidden_markov_smoother, simulate

pytestmark = [
    pytest.mark.long,
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
]

COUNT = 200_000
TIMES = np.array([0.0, 0.4, 1.1, 1.3, 2.2, 2.8])
X = np.array([-0.9, -1.1, 0.2, 0.5, 1.2, 0.3])
RATES = np.array([[0, 0.8], [0.5, 0]])
SCALAR = {"A": [-1.5, -1.0], "b": [-1.5, 1.2], "D": [0.1, 0.6], "init_mean": 0.0, "init_cov": 1.0}
PLANAR = {
    "A": [[[-0.7, -1.0], [0.8, -0.4]], [[-1.1, 0.6], [0.1, -0.6]]],
    "b": [[0.8, 0.0], [-0.7, 0.4]],
    "D": [[[0.2, 0.1], [0.1, 0.3]], [[0.6, -0.2], [-0.2, 0.15]]],
    "init_mean": np.zeros(2),
    "init_cov": np.eye(2),
}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def declare(sde=SCALAR, rates=RATES, times=TIMES, **options):
    z = ssde.MarkovJumpProcess("z", rates, times=times, **options)
    return z, ssde.SwitchingSDE("y", z, **sde)


def assert_posterior(idata, particles, log_weights, rows=slice(None), **parameters):
    log_weights = log_weights.reshape(COUNT, -1).sum(1)
    z, y = idata.posterior["z"].values[:, :, rows], idata.posterior["y"].values[:, :, rows]
    assert_matches_weighted(z == 1, particles.z == 1, log_weights, "z")
    assert_matches_weighted(y, particles.y.reshape(COUNT, *y.shape[2:]), log_weights, "y")
    if isinstance(rows, slice):
        assert_matches_weighted(
            idata.sample_stats["n_jumps"], particles.jumps, log_weights, "jumps"
        )
    for name, values in parameters.items():
        assert_matches_weighted(idata.posterior[name], values, log_weights, name)


def test_missing_cells_rows_and_channels_of_a_correlated_sensor(rng):
    C, offset = np.array([[1.0, 0.5], [0.0, -1.0], [0.3, 0.3]]), np.array([0.1, 0.0, -0.2])
    cov = np.array([[1.0, 0.6, 0.2], [0.6, 0.8, -0.1], [0.2, -0.1, 0.5]])
    x = np.c_[X, -X[::-1], X]
    x[0], x[:, 2], x[2, 0], x[4, 1] = np.nan, np.nan, np.nan, np.nan
    with pm.Model() as model:
        _, y = declare(PLANAR)
        pm.MvNormal("x", y @ C.T + offset, pm.LogNormal("scale", 0, 0.3) * cov, observed=x)
    idata = sample(model)
    assert "x_unobserved" in [var.name for var in ssde.BFFB(model=model).vars]
    particles, scale = simulate(rng, COUNT, TIMES, RATES, **PLANAR), rng.lognormal(0, 0.3, COUNT)
    means, log_weights = particles.y @ C.T + offset, np.zeros(COUNT)
    for row in range(1, len(TIMES)):
        seen = ~np.isnan(x[row])
        residuals = (x[row, seen] - means[:, row, seen]) / np.sqrt(scale)[:, None]
        log_weights += stats.multivariate_normal(cov=cov[np.ix_(seen, seen)]).logpdf(residuals)
        log_weights -= 0.5 * seen.sum() * np.log(scale)
    assert_posterior(idata, particles, log_weights, scale=scale)
    slope = cov[0, 1] / cov[1, 1]
    imputed = means[:, 2, 0] + slope * (x[2, 1] - means[:, 2, 1])
    imputed += rng.normal(0, np.sqrt(scale * (cov[0, 0] - slope * cov[0, 1])))
    assert_matches_weighted(idata.posterior["x"][:, :, 2, 0], imputed, log_weights, "imputed")


def test_interleaved_series_with_groups_ties_and_their_own_starts(rng):
    times = {"b": TIMES, "a": np.array([5.0]), "c": np.array([7.0, 7.0, 7.5, 7.5, 8.4, 8.4])}
    data = {"b": X, "a": np.array([0.7]), "c": np.array([np.nan, 0.3, -0.4, 0.1, 1.0, 1.4])}
    labels = rng.permutation([label for label in times for _ in times[label]])
    t, x = np.empty(len(labels)), np.empty(len(labels))
    for label in times:
        t[labels == label], x[labels == label] = times[label], data[label]
    rate_group, sde_group = rng.integers(2, size=len(t)), rng.integers(3, size=len(t))
    rates = np.array([RATES, [[0, 0.1], [3.0, 0]]])
    b = np.array([[-1.5, 1.2], [0.0, 2.5], [1.0, -1.0]])
    init_mean, init_probs = (
        np.array([1.0, -1.0, 0.0]),
        np.array([[0.9, 0.1], [0.5, 0.5], [0.2, 0.8]]),
    )
    with pm.Model() as model:
        sde = {**SCALAR, "b": b, "init_mean": init_mean, "group": sde_group}
        _, y = declare(sde, rates, t, series=labels, group=rate_group, init_probs=init_probs)
        pm.Normal("x", y, 0.7, observed=x)
    idata = sample(model, draws=4000)
    for i, label in enumerate(sorted(times)):
        rows = np.flatnonzero(labels == label)
        particles = simulate(
            rng,
            COUNT,
            t[rows],
            rates,
            **{**SCALAR, "b": b, "init_mean": init_mean[i]},
            init_probs=init_probs[i],
            rate_group=rate_group[rows],
            sde_group=sde_group[rows],
        )
        log_weights = np.nan_to_num(stats.norm.logpdf(x[rows], particles.y[..., 0], 0.7))
        assert_posterior(idata, particles, log_weights, rows)


def test_hierarchical_parameters_by_group(rng):
    series = np.repeat([0, 1], len(TIMES))
    with pm.Model() as model:
        level = pm.Normal("level", 0, 0.5)
        speed = pm.LogNormal("speed", level, 0.5, shape=2)
        rates, sde = speed[:, None, None] * RATES, {**SCALAR, "D": 0.3 * speed[:, None] ** 2}
        sde["group"] = series
        _, y = declare(sde, rates, np.tile(TIMES, 2), series=series, group=series)
        pm.Normal("x", y, 1.2, observed=np.r_[X, -2 * X])
    idata = sample(model)
    level = rng.normal(0, 0.5, COUNT)
    speed, log_weights = rng.lognormal(level[:, None], 0.5, (COUNT, 2)), 0
    for x, own in zip([X, -2 * X], speed.T, strict=True):
        sde = {**SCALAR, "D": [0.3, 0.3]}
        y = simulate(rng, COUNT, TIMES, RATES, **sde, rate_scale=own, noise_scale=own).y[..., 0]
        log_weights += stats.norm.logpdf(x, y, 1.2).sum(1)
    assert_matches_weighted(idata.posterior["level"], level, log_weights)
    assert_matches_weighted(np.log(idata.posterior["speed"]), np.log(speed), log_weights)


def test_variables_from_pymc_dims(rng):
    with pm.Model(coords={"mode": [0, 1], "time": TIMES}) as model:
        level = pmd.Normal("level", pmd.as_xtensor(np.array([-1, 1]), dims=("mode",)), 0.5)
        scale = pmd.LogNormal("scale", 0, 0.3)
        z, y = declare(rates=scale.values * RATES)
        # Levels far apart give a rare second peak, whose few visits defeat the estimate of error.
        mean = pmd.as_xtensor(y + (level / 2).values[z], dims=("time",))
        pmd.Normal("x", mean, scale, observed=pmd.as_xtensor(X, dims=("time",)))
        idata = sample(model)
        paths = ssde.sample_paths(idata, TIMES[-1] + np.arange(2), thin=100)
    np.testing.assert_allclose(paths["y"][..., 0], idata.posterior["y"][:, ::100, -1])
    level, scale = rng.normal([-1, 1], 0.5, (COUNT, 2)), rng.lognormal(0, 0.3, COUNT)
    particles = simulate(rng, COUNT, TIMES, RATES, **SCALAR, rate_scale=scale)
    mean = particles.y[..., 0] + np.take_along_axis(level, particles.z, 1) / 2
    log_weights = stats.norm.logpdf(X, mean, scale[:, None])
    assert_posterior(idata, particles, log_weights, level=level, scale=scale)


SINGULAR = {
    "resting mode": {**SCALAR, "A": [0, 0], "b": [0, 0], "D": [1.5, 0]},
    "deterministic relaxation": {**SCALAR, "D": [0, 0], "init_cov": 0.0},
    "noise along a diagonal": {
        **PLANAR,
        "A": [-np.eye(2)] * 2,
        "D": [np.outer([0.6, 0.8], [0.6, 0.8])] * 2,
    },
    "noise on the velocity": {
        **PLANAR,
        "A": [[[0, 1], [0, -1.0]], [[0, 1], [0, 0]]],
        "b": [[0, -1], [0, 1]],
        "D": [[[0, 0], [0, 0.2]], [[0, 0], [0, 1.0]]],
    },
}


@pytest.mark.parametrize("counts", [False, True], ids=["normal", "counts"])
@pytest.mark.parametrize("name", SINGULAR)
def test_singular_diffusion(name, counts, rng):
    seen = np.array([0, 1, 1, 3, 4, 1])
    with pm.Model() as model:
        _, y = declare(SINGULAR[name])
        position = y if y.ndim == 1 else y[:, 0]
        if counts:
            pm.Poisson("x", pt.exp(position), observed=seen)
        else:
            pm.Normal("x", position, 0.6, observed=X)
    particles = simulate(rng, COUNT, TIMES, RATES, **SINGULAR[name])
    position = particles.y[..., 0]
    logs = (
        stats.poisson.logpmf(seen, np.exp(position))
        if counts
        else stats.norm.logpdf(X, position, 0.6)
    )
    assert_posterior(sample(model, draws=3000), particles, logs)


def test_level_gain_and_noise_by_mode(rng):
    with pm.Model() as model:
        z, y = declare()
        level, sigma = pm.Normal("level", 0, 0.4, shape=2), pt.constant([0.5, 0.9])
        pm.Normal("x", (1 + 0.5 * z) * y + level[z], sigma[z], observed=X)
    particles, level = simulate(rng, COUNT, TIMES, RATES, **SCALAR), rng.normal(0, 0.4, (COUNT, 2))
    z = particles.z
    mean = (1 + 0.5 * z) * particles.y[..., 0] + np.take_along_axis(level, z, 1)
    logs = stats.norm.logpdf(X, mean, np.array([0.5, 0.9])[z])
    assert_posterior(sample(model), particles, logs, level=level)


@pytest.mark.parametrize("counts", [False, True], ids=["normal", "counts"])
def test_hidden_markov_model_with_forbidden_absorbing_and_unreachable_modes(counts, rng):
    rates = np.array([[0, 1.0, 0, 0], [0.7, 0, 0.2, 0], [0, 0, 0, 0], [1.0, 1.0, 0, 0]])
    times, init_probs = np.cumsum(rng.uniform(0, 0.6, 25)), np.array([0.6, 0.4, 0, 0])
    means, x = np.array([0.0, 2.0, 4.0, 2.0]), rng.poisson(np.repeat([0, 2, 0, 2, 4], 5))
    with pm.Model() as model:
        factor = pm.LogNormal("factor", 0, 0.5)
        z = ssde.MarkovJumpProcess("z", factor * rates, times=times, init_probs=init_probs)
        mean = pt.constant(means)[z]
        pm.Poisson("x", mean, observed=x) if counts else pm.Normal("x", mean, 1.0, observed=x)
    posterior = sample(model).posterior
    likelihood = (
        stats.poisson.pmf(x[:, None], means) if counts else stats.norm.pdf(x[:, None], means)
    )
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    fits = [
        hidden_markov_smoother(times, np.exp(u / 2) * rates, init_probs, likelihood) for u in nodes
    ]
    weights = special.softmax(np.log(weights) + [evidence for _, evidence in fits])
    expected = np.tensordot(weights, [probabilities for probabilities, _ in fits], 1)
    assert_mean(posterior["z"].values[..., None] == np.arange(4), expected)
    assert_mean(np.log(posterior["factor"]), weights @ nodes / 2)


def test_state_observed_without_noise_and_with_gaps(rng):
    x = np.where(np.arange(6) == 3, np.nan, X)
    with pm.Model() as model:
        noise = pm.LogNormal("noise", 0, 0.3)
        declare({**SCALAR, "D": noise**2 * np.array([0.5, 1.5]), "observed": x})
    posterior = sample(model).posterior
    # Given the path, the transition density of a scalar state is a closed form in three integrals.
    noise, z, log_weights = rng.lognormal(0, 0.3, COUNT), [rng.integers(2, size=COUNT)], 0.0
    A, b, D = np.array(SCALAR["A"]), np.array(SCALAR["b"]), np.array([0.5, 1.5])
    y = np.full(COUNT, x[0])
    for gap, target in zip(np.diff(TIMES), x[1:], strict=True):
        mode, left, mean, variance = z[-1].copy(), np.full(COUNT, gap), y, 0.0
        while left.any():
            wait = rng.exponential(1 / RATES.sum(1)[mode])
            h = np.minimum(wait, left)
            F = np.exp(A[mode] * h)
            mean = F * mean + b[mode] * (F - 1) / A[mode]
            variance = F**2 * variance + noise**2 * D[mode] * (F**2 - 1) / (2 * A[mode])
            mode, left = np.where(wait < left, 1 - mode, mode), left - h
        z.append(mode)
        if np.isnan(target):
            y = hidden = rng.normal(mean, np.sqrt(variance))
        else:
            y = np.full(COUNT, target)
            log_weights += stats.norm.logpdf(y, mean, np.sqrt(variance))
    assert_matches_weighted(posterior["z"] == 1, np.stack(z, 1) == 1, log_weights)
    assert_matches_weighted(posterior["noise"], noise, log_weights)
    assert_matches_weighted(posterior["y"][:, :, 3], hidden, log_weights)


COUNTS, FLIPS = np.array([0, 1, 1, 3, 6, 1]), np.array([0, 0, 1, 1, 1, 0])
LIKELIHOODS = {
    "negative binomial": (
        lambda z, y, s: pm.NegativeBinomial("x", mu=pt.exp(y + z), alpha=4 * s, observed=COUNTS),
        lambda z, y, s: stats.nbinom.logpmf(COUNTS, 4 * s, 4 * s / (4 * s + np.exp(y + z))),
    ),
    "student": (
        lambda z, y, s: pm.StudentT("x", nu=3, mu=y, sigma=s / 2, observed=np.r_[X[:5], 9.0]),
        lambda z, y, s: stats.t.logpdf(np.r_[X[:5], 9.0], 3, y, s / 2),
    ),
    "bernoulli with a gap": (
        lambda z, y, s: pm.Bernoulli(
            "x", logit_p=2 * s * y, observed=np.ma.array(FLIPS, mask=COUNTS > 5)
        ),
        lambda z, y, s: stats.bernoulli.logpmf(FLIPS, special.expit(2 * s * y)) * (COUNTS <= 5),
    ),
    "increments": (
        lambda z, y, s: pm.Normal("x", y[1:] - y[:-1] + z[1:], s, observed=np.diff(X)),
        lambda z, y, s: stats.norm.logpdf(np.diff(X), np.diff(y) + z[:, 1:], s),
    ),
    "occupancy": (
        lambda z, y, s: [
            pm.Normal("x", y, s, observed=X),
            pm.Potential("few", -0.3 * z.sum() ** 2),
        ],
        lambda z, y, s: stats.norm.logpdf(X, y, s).sum(1) - 0.3 * z.sum(1) ** 2,
    ),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_other_likelihoods_take_another_exact_route(name, rng, caplog):
    in_pymc, in_scipy = LIKELIHOODS[name]
    with pm.Model() as model, caplog.at_level(logging.INFO, "pymc"):
        noise = pm.LogNormal("noise", 0, 0.4)
        z, y = declare({**SCALAR, "D": noise**2 * np.array([0.3, 0.6])})
        in_pymc(z, y, pm.LogNormal("s", 0, 0.3))
        # With y held fixed, z needs about 35 draws per effective one.
        idata = sample(model, draws=4000 if name == "increments" else 1000)
    assert ("mixture of normals" if name == "student" else "slower exact route") in caplog.text
    noise, s = rng.lognormal(0, 0.4, COUNT), rng.lognormal(0, 0.3, COUNT)
    particles = simulate(rng, COUNT, TIMES, RATES, **{**SCALAR, "D": [0.3, 0.6]}, noise_scale=noise)
    logs = in_scipy(particles.z, particles.y[..., 0], s[:, None])
    assert_posterior(idata, particles, logs, noise=noise, s=s)


def test_counts_whose_mean_can_be_invalid_and_shares_a_parameter_with_the_sde(rng):
    with pm.Model() as model:
        noise, gain = pm.LogNormal("noise", 0, 0.4), pm.Normal("gain", 1, 0.3)
        _, y = declare({**SCALAR, "D": noise**2 * np.array([0.3, 0.6])})
        pm.Poisson("x", pt.concatenate([gain * y + 1, 3 * noise[None]]), observed=[*COUNTS, 7])
    noise, gain = rng.lognormal(0, 0.4, COUNT), rng.normal(1, 0.3, COUNT)
    particles = simulate(rng, COUNT, TIMES, RATES, **{**SCALAR, "D": [0.3, 0.6]}, noise_scale=noise)
    means = np.c_[gain[:, None] * particles.y[..., 0] + 1, 3 * noise]
    logs = np.where(means > 0, stats.poisson.logpmf([*COUNTS, 7], np.abs(means)), -np.inf)
    assert_posterior(sample(model), particles, logs, noise=noise, gain=gain)


def test_a_mode_that_one_row_rules_out_stays_possible_in_the_others():
    means, counts = np.array([1.0, 4.0]) - 2 * (np.arange(6) == 3)[:, None], COUNTS
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", RATES, times=TIMES)
        pm.Poisson("x", pt.constant(means)[np.arange(6), z], observed=counts)
    likelihood = np.nan_to_num(stats.poisson.pmf(counts[:, None], means))
    expected, _ = hidden_markov_smoother(TIMES, RATES, np.full(2, 0.5), likelihood)
    assert_mean(sample(model).posterior["z"] == 1, expected[:, 1])


def test_two_sdes_on_one_path_and_a_second_process_in_one_likelihood(rng):
    second = {
        "A": [-0.5, -2.0],
        "b": [0.5, 0.0],
        "D": [0.4, 0.2],
        "init_mean": 0.5,
        "init_cov": 0.3,
    }
    with pm.Model() as model:
        z, y = declare()
        w = ssde.SwitchingSDE("w", z, **second)
        factor = pm.LogNormal("factor", 0, 0.5)
        other = ssde.MarkovJumpProcess("other", factor * RATES, times=TIMES)
        v = ssde.SwitchingSDE("v", other, **SCALAR)
        pm.Normal("x", y - w + v, pm.LogNormal("s", 0, 0.3), observed=X)
    idata = sample(model)
    stacked = {
        "A": [np.diag(pair) for pair in zip(SCALAR["A"], second["A"], strict=True)],
        "b": np.c_[SCALAR["b"], second["b"]],
        "D": [np.diag(pair) for pair in zip(SCALAR["D"], second["D"], strict=True)],
    }
    one = simulate(
        rng, COUNT, TIMES, RATES, **stacked, init_mean=[0, 0.5], init_cov=np.diag([1, 0.3])
    )
    factor, s = rng.lognormal(0, 0.5, COUNT), rng.lognormal(0, 0.3, COUNT)
    two = simulate(rng, COUNT, TIMES, RATES, **SCALAR, rate_scale=factor)
    y, w, v = one.y[..., 0], one.y[..., 1], two.y[..., 0]
    logs = stats.norm.logpdf(X, y - w + v, s[:, None]).sum(1)
    for name, values in {"y": y, "w": w, "v": v, "factor": factor, "s": s}.items():
        assert_matches_weighted(idata.posterior[name], values, logs, name)
    for name, values in {"z": one.z, "other": two.z}.items():
        assert_matches_weighted(idata.posterior[name] == 1, values == 1, logs, name)


def test_one_mode_and_a_latent_normal_between_state_and_data():
    with pm.Model() as model:
        _, y = declare({**SCALAR, "A": 0, "b": 0, "D": 0.5}, rates=[[0]])
        pm.Normal("x", pm.Normal("w", y, 0.4), 0.3, observed=X)
    prior = 1 + 0.5 * np.minimum.outer(TIMES, TIMES)
    gain = prior @ np.linalg.inv(prior + 0.25 * np.eye(6))
    assert_moments(sample(model).posterior["y"], gain @ X, np.sqrt(np.diag(prior - gain @ prior)))
