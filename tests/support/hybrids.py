"""Two small models with a HybridSDE, and their posteriors from weighted Euler paths."""

import functools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

import pymc_ssde as ssde

import euler

SIGMA, FRICTION = np.array([0.3, 0.5]), np.array([0.2, 2.0])
SIDES, SPEED_NOISE = np.array([-2.0, 2.0]), np.array([0.4, 0.9])


def well(by_state=True, **rows):
    """A double well whose modes tend to follow y."""
    depth, top, q = (pm.LogNormal(name, 0, 0.3) for name in ("depth", "top", "q"))
    return ssde.HybridSDE(
        "z",
        "y",
        rates=(lambda t, y: 2 * top * pt.sigmoid(y[:, None] * SIDES)) if by_state else [top, 0.7],
        drift=lambda t, y, mode: depth * (y - y**3) + (2 * mode - 1) * (1 + 0.5 * pt.sin(t)),
        Q=q * np.array([0.4, 0.8]),
        init_mean=0,
        init_cov=0.5,
        init_probs=[0.4, 0.6],
        **rows,
    )


def gene(times, series, **rows):
    """It has a dose, a strength by series, and noise that vanishes at zero, which y often meets."""
    strength, effect, q = (pm.LogNormal(name, 0, 0.3) for name in ("strength", "effect", "q"))
    return ssde.HybridSDE(
        "z",
        "y",
        rates=lambda t, y, dose: pt.stack([pt.exp(effect * dose), 1 + 0 * dose], axis=1),
        drift=lambda t, y, mode, gain: (0.2 + mode) * gain - y - 0.3 * y**3,
        D=lambda t, y, mode, gain: q * (0.3 * mode * gain + y),
        inputs={"dose": np.cos(3 * times), "gain": strength ** (1 + series % 2)},
        init_mean=0.5,
        init_cov=0.1,
        init_probs=[0.4, 0.6],
        times=times,
        series=series,
        **rows,
    )


def pendulum(jostle=0.0, **rows):
    """Its brake catches at high speed. Without `jostle`, the angle has no noise of its own."""
    stiffness, top, q = (pm.LogNormal(name, 0, 0.3) for name in ("stiffness", "top", "q"))

    def drift(t, y, mode):
        force = pt.cos(t) - 2 * stiffness * pt.sin(2 * y[:, 0]) - FRICTION[mode] * y[:, 1]
        return pt.stack([y[:, 1], force], axis=1)

    def rates(t, y):
        return pt.stack([2 * top * pt.sigmoid(2 * y[:, 1] ** 2 - 1), 0.8 + 0 * t], axis=1)

    Q = q * np.array([np.diag([jostle, noise]) for noise in SPEED_NOISE])
    start = {"init_mean": [1.0, 0.0], "init_cov": 0.25 * np.eye(2)}
    return ssde.HybridSDE("z", "y", rates=rates, drift=drift, Q=Q, **start, **rows)


def well_paths(rng, times, depth, top, q):
    return euler.simulate(
        rng,
        times,
        (rng.random(len(q)) < 0.6).astype(int),
        rng.normal(0, 0.5**0.5, len(q)),
        lambda t, y, z: depth * y * (1 - y * y) + (2 * z - 1) * (1 + 0.5 * np.sin(t)),
        lambda t, y, z: 2 * top * special.expit(y * SIDES[z]),
        lambda t, y, z: q * (0.4 + 0.4 * z),
    )


def pendulum_paths(rng, times, stiffness, top, q):
    def drift(t, y, z):
        force = np.cos(t) - 2 * stiffness * np.sin(2 * y[:, 0]) - FRICTION[z] * y[:, 1]
        return np.c_[y[:, 1], force]

    return euler.simulate(
        rng,
        times,
        rng.integers(2, size=len(q)),
        rng.normal([1.0, 0.0], 0.5, (len(q), 2)),
        drift,
        lambda t, y, z: np.where(z, 0.8, 2 * top * special.expit(2 * y[:, 1] ** 2 - 1)),
        lambda t, y, z: np.c_[0 * q, q * SPEED_NOISE[z]],
    )


TIMES, COUNTS = np.array([0.5, 1.0, 1.0, 1.8, 2.5]), np.array([4, 1, 2, 0, 3])
OTHER_TIMES = np.array([0.73, 1.41, 3.0])


def counted_well(dt=0.02):
    with pm.Model() as model:
        _, y = well(times=TIMES, dt=dt)
        pm.Poisson("x", 2 * pt.exp(y), observed=COUNTS)
    return model


@functools.cache
def counted_well_particles(spread=0.3, count=100_000):
    """Parameters, z and y at `TIMES` and then `OTHER_TIMES`, and log-likelihoods by row."""
    rng, times = np.random.default_rng(0), np.r_[TIMES, OTHER_TIMES]
    found = dict(zip(("depth", "top", "q"), rng.lognormal(0, spread, (3, count)), strict=True))
    ranks = np.argsort(np.argsort(times))
    z, y = (own[:, ranks] for own in well_paths(rng, np.sort(times), **found))
    return found | {"z": z == 1, "y": y}, stats.poisson.logpmf(COUNTS, 2 * np.exp(y[:, :5]))
