"""One row of the particle filter, for a likelihood of y that only the model's graph can compute.

The particles cross the gap with y integrated out, as in `particles`. Then they are drawn again,
each with a value for the components of y that the row's likelihood uses. Most are guided by a
Gaussian site that resembles that likelihood (Pitt and Shephard 1999). The others ignore it, which
bounds the weights whatever the likelihood's tails.
"""

import math
from typing import NamedTuple

import numpy as np

from ..jit.compilation import inline, inner_kernel, kernel, loop
from ..kalman.filtering import condition, site_layer
from ..linalg.arrays import Sites, SwitchingSystem
from ..linalg.gaussian import ROUNDING, update
from ..linalg.matrix import Size, Value, store, unit
from .particles import Particles, blank_particles, enter_row, moments_of, normalise, thin

_UNGUIDED = 0.1


class Swarms(NamedTuple):
    """R independent filters of M particles, and what they have found at each row."""

    modes: np.ndarray  # (R, M)
    reported: np.ndarray  # (R, M)
    moments: np.ndarray  # (R, M, n + n²)
    weights: np.ndarray  # (R, M) shares, or logarithms between `propose_row` and `weigh_row`
    counts: np.ndarray  # (R,) of the particles that are alive
    logs: np.ndarray  # (R, N) the log-density of each row given the earlier ones
    shares: np.ndarray  # (R, N, K)
    centres: np.ndarray  # (N, n) of y given the rows so far
    variances: np.ndarray  # (N, n)


def blank_swarms(n_filters: int, n_particles: int, n_rows: int, n_modes: int, n: int) -> Swarms:
    each = n_filters, max(n_particles, n_modes)
    modes, reported = np.zeros((2, *each), np.int64)
    particles = modes, reported, np.zeros((*each, n + n * n)), np.zeros(each)
    found = np.zeros((n_filters, n_rows)), np.zeros((n_filters, n_rows, n_modes))
    return Swarms(*particles, np.zeros(n_filters, np.int64), *found, *np.zeros((2, n_rows, n)))


@inline
def _guided(size: Size, guide: Sites, row: int, children: Particles, child: int) -> tuple:
    """A child's moments given the row's site, and the log evidence of that site."""
    (mean, cov), layer = moments_of(size, children, child), site_layer(guide, children.modes[child])
    low, high = guide.first[row], guide.first[row + 1]
    state = condition(size, guide.channels, layer, low, high, (mean, cov, 0.0, 1.0))
    log = guide.mode_terms[row, layer] - 0.5 * (state[2] + math.log(state[3]))
    return state[0], state[1], log


@inline
def _pinned(size: Size, axis: int, value: float, mean: Value, cov: Value) -> tuple[Value, Value]:
    mean, cov, _, _ = update(size, (unit(size, axis), value, 0.0), mean, cov)
    return mean, cov


@loop
def _draw(
    size: Size,
    plain: tuple,
    guided: tuple,
    follows: bool,
    used: np.ndarray,
    rng: np.random.Generator,
) -> tuple[Value, Value, float]:
    """The moments given a draw of the `used` components, and its log-density guided over plain."""
    (mean, cov), (reachable, narrow), log = plain, guided, 0.0
    for axis in range(len(size)):
        cell = axis * (len(size) + 1)
        if used[axis] and cov[cell] > ROUNDING * plain[1][cell] and narrow[cell] > 0.0:
            centre, variance = (
                (reachable[axis], narrow[cell]) if follows else (mean[axis], cov[cell])
            )
            value = centre + math.sqrt(variance) * rng.standard_normal()
            log += 0.5 * (
                (value - mean[axis]) ** 2 / cov[cell] + math.log(cov[cell] / narrow[cell])
            )
            log -= 0.5 * (value - reachable[axis]) ** 2 / narrow[cell]
            mean, cov = _pinned(size, axis, value, mean, cov)
            reachable, narrow = _pinned(size, axis, value, reachable, narrow)
    return mean, cov, log


@loop
def _resample(
    size: Size,
    guide: Sites,
    row: int,
    used: np.ndarray,
    children: Particles,
    pulls: np.ndarray,
    drawn: Particles,
    variances: np.ndarray,
    rng: np.random.Generator,
) -> int:
    """Fill `drawn`, with log-weights that lack only the likelihood. `pulls` is room."""
    for child in range(len(pulls)):
        log = math.log(children.weights[child]) + _guided(size, guide, row, children, child)[2]
        pulls[child] = log if log < np.inf else -np.inf
    level, room, count, position = normalise(pulls), len(drawn.modes), 0, rng.random()
    unguided = _UNGUIDED if level > -np.inf else 1.0
    for follows in range(2 if level > -np.inf else 1):
        for child in range(len(pulls)):
            share = (
                (1.0 - unguided) * pulls[child] if follows else unguided * children.weights[child]
            )
            position -= room * share
            if position >= 0.0:
                continue
            plain = moments_of(size, children, child)
            reachable, narrow, pull = _guided(size, guide, row, children, child)
            while position < 0.0 and count < room:
                mean, cov, log = _draw(size, plain, (reachable, narrow), follows == 1, used, rng)
                ratio = math.exp(log + pull - level) if level > -np.inf else 0.0
                drawn.weights[count] = -math.log(room * (unguided + (1.0 - unguided) * ratio))
                drawn.modes[count] = children.modes[child]
                drawn.reported[count] = children.reported[child]
                store(mean, drawn.moments, (count, 0))
                store(cov, drawn.moments, (count, len(size)))
                for axis in range(len(size)):
                    variances[axis] += narrow[axis * (len(size) + 1)] / room
                position, count = position + 1.0, count + 1
    return count


@inline
def swarm_of(swarms: Swarms, r: int) -> Particles:
    return Particles(swarms.modes[r], swarms.reported[r], swarms.moments[r], swarms.weights[r])


@inner_kernel
def draw_from(
    size: Size,
    guide: Sites,
    row: int,
    used: np.ndarray,
    children: Particles,
    count: int,
    swarms: Swarms,
    r: int,
    rng: np.random.Generator,
) -> None:
    """Renew the particles of filter r from their `count` children at a row."""
    own, variances, draws = swarm_of(swarms, r), np.zeros(len(used)), False
    swarms.logs[r, row] = normalise(children.weights[:count])
    for axis in range(len(used)):
        draws |= used[axis]
    if draws:
        count = _resample(size, guide, row, used, children, np.empty(count), own, variances, rng)
    else:
        count = thin(children, count, own, rng)
        for particle in range(count):
            own.weights[particle] = math.log(own.weights[particle])
    swarms.counts[r] = count
    for axis in range(len(used)):
        swarms.variances[row, axis] += variances[axis] / len(swarms.counts)


@kernel
def propose_row(
    system: SwitchingSystem,
    guide: Sites,
    series: int,
    row: int,
    used: np.ndarray,
    swarms: Swarms,
    rng: np.random.Generator,
) -> None:
    """Take every filter to a row. `used` (n,) says which components its likelihood needs."""
    dynamics = system.dynamics
    children = blank_particles(2 * swarms.modes.shape[1], len(dynamics.size))
    steady = np.empty((dynamics.n_modes, dynamics.initial.shape[1]))
    for r in range(len(swarms.counts)):
        own = swarm_of(swarms, r)
        count = enter_row(system, series, row, own, swarms.counts[r], children, steady, rng)
        draw_from(dynamics.size, guide, row, used, children, count, swarms, r, rng)


@kernel
def weigh_row(row: int, likelihoods: np.ndarray, swarms: Swarms) -> None:
    """Finish a row, given the log-likelihood (R, M) of each particle."""
    n, alive = swarms.centres.shape[1], 0
    centre, squares = np.zeros(n), np.zeros(n)
    for r in range(len(swarms.counts)):
        weights = swarms.weights[r, : swarms.counts[r]]
        for particle in range(len(weights)):
            log = weights[particle] + likelihoods[r, particle]
            weights[particle] = log if log < np.inf else -np.inf
        level = normalise(weights)
        if not level > -np.inf:
            swarms.logs[r, row], swarms.counts[r] = -np.inf, 0
            continue
        swarms.logs[r, row], alive = swarms.logs[r, row] + level, alive + 1
        for particle in range(len(weights)):
            swarms.shares[r, row, swarms.reported[r, particle]] += weights[particle]
            for axis in range(n):
                offset = swarms.moments[r, particle, axis] - swarms.moments[0, 0, axis]
                centre[axis] += weights[particle] * offset
                squares[axis] += weights[particle] * offset**2
    for axis in range(n):
        offset = centre[axis] / alive
        swarms.centres[row, axis] = swarms.moments[0, 0, axis] + offset
        spread = squares[axis] / alive - offset**2
        swarms.variances[row, axis] = max(swarms.variances[row, axis], spread)
