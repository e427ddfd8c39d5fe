"""One small recording with exposures, under many likelihoods, and its posterior by weighting.

The oracle simulates the integral of y and the time spent in each mode as further states.
"""

import functools
from types import SimpleNamespace

import numpy as np
import pymc as pm
from scipy import special, stats

import pymc_ssde as ssde

import oracles
from monte_carlo import assert_matches_weighted, assert_mean
from traces import repeated

# No dead time, some, an instant tied with the next row, a lone instant, and a last exposure.
TIMES = np.array([0.0, 0.5, 1.2, 1.2, 2.0, 2.5])
EXPOSURE = np.array([0.5, 0.4, 0.0, 0.6, 0.0, 0.5])
# One that meets a later row, one that holds three others, and two that end together.
OVERLAPPING = np.array([1.2, 1.9, 0.0, 0.6, 1.0, 0.5])
LATER = np.array([0.2, 1.0, 2.7, 3.2, 3.4])  # in exposures, in dead time, and past the end
RATES = np.array([[0, 1.2, 0], [0.5, 0, 0.9], [1.5, 0.4, 0]])
LEVEL, SPREAD = np.array([-1.0, 0.2, 1.0]), np.array([0.5, 0.7, 0.9])
X, COUNTS = np.array([-0.7, 0.1, 0.9, 0.6, -0.2, 0.4]), np.array([0, 2, 4, 3, 1, 2])
HOLED = np.where(np.arange(6) == 1, np.nan, X)
ALLOWED = np.array([[1, 1, 1], [1, 1, 0], [1, 1, 1], [1, 1, 1], [0, 1, 1], [1, 1, 1]], bool)
SCALAR = {"A": [-1.0, -0.3, 0.2], "b": [-1.5, 0, 1.5], "D": [0.1, 0.8, 0.4]}
PLANAR = {  # Noise reaches the position only through the velocity, and in one mode not at all.
    "A": [[[0, 1], [-0.5, -k]] for k in (0.2, 1.0, 0.5)],
    "b": [[0, -1], [0, 0], [0.5, 1]],
    "D": [np.diag([0, q]) for q in (0.0, 1.0, 0.5)],
}


def _normal(mean, spread=0.6, x=X):
    return "Normal", {"mu": mean, "sigma": spread}, x


# The SDE, the moves of the route, and the likelihoods in terms of z, share, y, mean and gain.
CASES = {
    "levels": (
        None,
        "OccupancyMoves",
        lambda v: [_normal(v.gain * (v.share @ LEVEL), v.share @ SPREAD, HOLED)],
    ),
    "counts": (
        None,
        "OccupancyMoves",
        lambda v: [
            ("Binomial", {"n": 4, "p": v.share @ np.array([0, 0.6, 1])}, COUNTS),
            _normal(v.gain * v.of_z(LEVEL), 1.5),
        ],
    ),
    "instants": (None, "ExactPaths", lambda v: [_normal(v.gain * v.of_z(LEVEL))]),
    "lagged": (
        None,
        "LinearMoves",
        lambda v: [
            _normal(v.gain * (v.share @ LEVEL)),
            _normal((v.share - v.lagged(v.share)) @ LEVEL, 1.0),
        ],
    ),
    "blur": (
        SCALAR,
        "WindowMoves",
        lambda v: [_normal(v.gain * v.mean, x=HOLED), _normal(v.y, 1.2)],
    ),
    "planar": (PLANAR, "WindowMoves", lambda v: [_normal(v.gain * v.mean[..., 0])]),
    "reporter": (
        SCALAR,
        "LinearMoves",
        lambda v: [("Poisson", {"mu": 2 * v.gain * np.exp(v.mean)}, COUNTS)],
    ),
    "heavy": (
        SCALAR,
        "OutlierMoves",
        lambda v: [("StudentT", {"nu": 3, "mu": v.mean, "sigma": 0.5 * v.gain}, X)],
    ),
    "noise by mode": (
        SCALAR,
        "LinearMoves",
        lambda v: [_normal(v.gain * v.mean, v.of_z(SPREAD))],
    ),
    "mixed up": (
        SCALAR,
        "LinearMoves",
        lambda v: [_normal(v.mean + v.gain * (v.share @ LEVEL))],
    ),
    "both": (
        SCALAR,
        "OccupancyMoves",
        lambda v: [_normal(v.y, 0.8), _normal(v.gain * (v.share @ LEVEL))],
    ),
}
OVERLAP_CASES = {
    **{
        case: (*CASES[case][:1], "OverlapMoves", CASES[case][2])
        for case in ("levels", "counts", "both")
    },
    "lagged": CASES["lagged"],
    "driven": (
        SCALAR,
        "LinearMoves",
        lambda v: [("Poisson", {"mu": 2 * v.gain * np.exp(v.y / 2 + v.share @ LEVEL)}, COUNTS)],
    ),
}
# This one has channels and a likelihood of the exposure in one row, for the residuals.
_ALL_CASES = (OVERLAP_CASES | CASES) | {
    "channels": (
        SCALAR,
        None,
        lambda v: [_normal(v.y, 0.8), ("Poisson", {"mu": np.exp(v.y + v.share @ LEVEL)}, COUNTS)],
    )
}
_DENSITIES = {
    "Normal": lambda x, mu, sigma: stats.norm.logpdf(x, mu, sigma),
    "Binomial": lambda x, n, p: stats.binom.logpmf(x, n, np.clip(p, 0, 1)),
    "Poisson": lambda x, mu: stats.poisson.logpmf(x, mu),
    "StudentT": lambda x, nu, mu, sigma: stats.t.logpdf(x, nu, mu, sigma),
}
_DISTRIBUTION_FUNCTIONS = {
    "Normal": lambda x, mu, sigma: stats.norm.cdf(x, mu, sigma),
    "Binomial": lambda x, n, p: stats.binom.cdf(x, n, np.clip(p, 0, 1)),
    "Poisson": lambda x, mu: stats.poisson.cdf(x, mu),
}
_BEFORE = np.maximum(np.arange(6) - 1, 0)


def _processes(sde, rates, dt, **options):
    """Declare z and any y. With `dt` they are a HybridSDE, which takes a scalar `sde`."""
    start = {"init_mean": 0, "init_cov": 0.5}
    if dt is not None:
        A, b = (pm.math.constant(np.array(sde[name], float)) for name in "Ab")
        dynamics = {"drift": lambda t, y, mode: A[mode] * y + b[mode], "D": sde["D"], "dt": dt}
        return ssde.HybridSDE("z", "y", rates=rates, **dynamics, **start, **options)
    z = ssde.MarkovJumpProcess("z", rates, **options)
    return z, sde and ssde.SwitchingSDE("y", z, **sde, **start)


def declare(case, free=False, copies=1, exposure=EXPOSURE, dt=None, **options):
    """With `free`, a gain and the speed of the jumps are unknown. Copies are interleaved series."""
    sde, _, likelihoods = _ALL_CASES[case]
    rows, series = np.divmod(np.arange(6 * copies), copies)
    options |= {"times": TIMES[rows] + 7 * series, "series": -series, "exposure": exposure[rows]}
    with pm.Model() as model:
        gain, speed = (pm.LogNormal(name, 0, 0.3) if free else 1.0 for name in ("gain", "speed"))
        z, y = _processes(sde, speed * RATES, dt, max_jumps=60 * copies, **options)
        seen = SimpleNamespace(gain=gain, y=y, share=pm.Deterministic("share", ssde.occupancy(z)))
        seen.of_z, seen.lagged = lambda own: pm.math.constant(own)[z], lambda own: own[_BEFORE]
        if sde is not None and case not in OVERLAP_CASES:
            seen.mean = pm.Deterministic("mean", ssde.average(y))
        for number, (family, parameters, data) in enumerate(likelihoods(seen)):
            getattr(pm, family)(f"x{number}", **parameters, observed=data[rows])
    return model


@functools.cache
def _prior(own, free, exposure, count=100_000):
    """Draws at the rows, and at `LATER` with exposures of 0.3, of a y with so many dimensions."""
    rng, sde = np.random.default_rng(own), SCALAR if own == 1 else PLANAR
    A, b = np.zeros((3, 2 * own + 3, 2 * own + 3)), np.zeros((3, 2 * own + 3))
    A[:, :own, :own], A[:, own : 2 * own, :own] = np.reshape(sde["A"], (3, own, own)), np.eye(own)
    b[:, :own], b[:, 2 * own :], D = np.reshape(sde["b"], (3, own)), np.eye(3), np.zeros_like(A)
    D[:, :own, :own] = np.reshape(sde["D"], (3, own, own))
    starts, lengths = np.r_[TIMES, LATER], np.r_[exposure, np.full(len(LATER), 0.3)]
    times, places = np.unique(np.round([starts, starts + lengths], 9), return_inverse=True)
    gain, speed = np.exp(0.3 * free * rng.standard_normal((2, count)))
    start = np.zeros(2 * own + 3), np.diag(0.5 * (np.arange(2 * own + 3) < own))
    z, states, _ = oracles.simulate(rng, count, times, RATES, A, b, D, *start, rate_scale=speed)
    low, high = places.reshape(2, -1)
    instants = np.concatenate([states[:, low, :own], np.eye(3)[z[:, low]]], axis=2)
    means = (states[:, high, own:] - states[:, low, own:]) / np.maximum(lengths, 1e-9)[:, None]
    means = np.where(lengths[:, None] > 0, means, instants)
    y, mean = (values[..., 0] if own == 1 else values[..., :own] for values in (instants, means))
    return {"z": z[:, low], "y": y, "mean": mean, "share": means[..., own:]}, gain, speed


def _likelihoods(case, free, exposure):
    """The draws of the prior, and each family with its parameters at those and its data."""
    sde, _, likelihoods = _ALL_CASES[case]
    prior = draws, gain, _ = _prior(2 if sde is PLANAR else 1, free, tuple(exposure))
    seen = SimpleNamespace(**{name: own[:, :6] for name, own in draws.items()}, gain=gain[:, None])
    seen.of_z, seen.lagged = lambda own: own[seen.z], lambda own: own[:, _BEFORE]
    return prior, likelihoods(seen)


def steps(case, exposure):
    """For each variable, the probabilities (2, draws, row) below and up to its values."""
    return [
        np.array([_DISTRIBUTION_FUNCTIONS[family](x, **given) for x in (data - 1e-9, data)])
        for family, given, data in _likelihoods(case, False, exposure)[1]
    ]


def weighted(case, free=False, exposure=EXPOSURE):
    """Prior draws by name, at the rows and then `LATER`; and (draws, variable, row) logs."""
    (draws, gain, speed), likelihoods = _likelihoods(case, free, exposure)
    logs = [_DENSITIES[family](data, **parameters) for family, parameters, data in likelihoods]
    return draws | {"gain": gain, "speed": speed}, np.nan_to_num(np.stack(logs, 1), neginf=-np.inf)


def log_mean(logs):
    """Of the exponentials along the first axis, and its standard error."""
    weights = np.exp(logs - logs.max(0))
    error = weights.std(0) / weights.mean(0) / np.sqrt(len(logs))
    return special.logsumexp(logs, axis=0) - np.log(len(logs)), error


def assert_posterior(
    case, posterior, free=False, rows=slice(None), log_weights=0.0, exposure=EXPOSURE
):
    draws, logs = weighted(case, free, exposure)
    log_weights = log_weights + logs.sum((1, 2))
    shares, lasts = posterior["share"].values[:, :, rows], exposure > 0
    assert_matches_weighted(
        shares[:, :, lasts], draws["share"][:, :6][:, lasts], log_weights, "share"
    )
    np.testing.assert_array_equal(
        shares[:, :, ~lasts], np.eye(3)[posterior["z"][:, :, rows][..., ~lasts]]
    )
    for name in ("y", "mean"):
        if name in posterior:
            found = posterior[name].values[:, :, rows]
            assert_matches_weighted(found, draws[name][:, :6], log_weights, name)
    modes = (
        own[..., None] == np.arange(3)
        for own in (posterior["z"].values[:, :, rows], draws["z"][:, :6])
    )
    assert_matches_weighted(*modes, log_weights, "z")
    for name in ("gain", "speed") if free else ():
        assert_matches_weighted(posterior[name].values, draws[name], log_weights, name)


def assert_filtered(case, model, exposure=EXPOSURE, count=20):
    """The model has two copies of the recording."""
    draws, logs = weighted(case, False, exposure)
    found = ssde.filter_forward(
        repeated(count, unused=0.0), model=model, tolerance=0.1, random_seed=1
    )
    so_far = logs.sum(1).cumsum(1)
    expected, error = log_mean(so_far)
    scores = found["log_predictive"].values[..., 1::2].cumsum(-1)
    assert_mean(np.exp(scores - expected), np.ones(6), error, least_effective=10, what="evidence")
    weights = special.softmax(so_far, axis=0)[..., None]
    modes = draws["z"][:, :6, None] == np.arange(3)
    chances = (weights * modes).sum(0)
    errors = np.sqrt((weights**2 * (modes - chances) ** 2).sum(0))
    assert_mean(found["mode_probabilities"].values[:, :, 1::2], chances, errors, 10, "modes")
