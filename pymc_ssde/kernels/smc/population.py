"""This module holds a population of particles, and weights and resamples it."""

import math
from typing import NamedTuple

import numpy as np

from ..ctmc.entries import entered_at
from ..jit.compilation import inline, inner_kernel, loop
from ..kalman.averaging import is_averaged
from ..kalman.filtering import condition, site_layer
from ..linalg.arrays import SwitchingSystem
from ..linalg.matrix import Size, Value, matrix_at, store, vector_at


class Particles(NamedTuple):
    """Holds M weighted particles, each a mode with a Gaussian distribution of y."""

    modes: np.ndarray  # (M,)
    reported: np.ndarray  # (M,) the mode to report; for an averaged state, that at the row before
    moments: np.ndarray  # (M, n + n²) the mean and the covariance of y
    weights: np.ndarray  # (M,)


@inner_kernel
def blank_particles(capacity: int, n: int) -> Particles:
    """Allocate `capacity` particles for a state of n dimensions."""
    modes, reported = np.empty(capacity, np.int64), np.empty(capacity, np.int64)
    return Particles(modes, reported, np.empty((capacity, n + n * n)), np.empty(capacity))


@inline
def moments_of(size: Size, particles: Particles, index: int) -> tuple[Value, Value]:
    """Return the mean and the covariance of y in one particle."""
    moments = particles.moments
    return vector_at(size, moments, (index, 0)), matrix_at(size, moments, (index, len(size)))


@loop
def add_child(
    system: SwitchingSystem,
    row: int,
    source: int,
    mode: int,
    moments: tuple[Value, Value],
    weight: float,
    children: Particles,
    count: int,
) -> int:
    """Condition a new particle on a row's data, and store it at index `count` of `children`.

    `source` is its mode at the row before, and `mode` its mode just before this row. The stored
    weight is a logarithm. An impossible particle is dropped. Return the new number of children.
    """
    size, sites, entered = system.dynamics.size, system.sites, entered_at(system.rows, row)
    if entered >= 0:
        weight *= system.law.rates[system.rows.rate_group[row - 1], mode, entered]
        mode = entered
    low, high, state = sites.first[row], sites.first[row + 1], (moments[0], moments[1], 0.0, 1.0)
    state = condition(size, sites.channels, site_layer(sites, mode), low, high, state)
    log = math.log(weight) - 0.5 * (state[2] + math.log(state[3]))
    log += sites.mode_terms[row, mode] if len(sites.mode_terms) else 0.0
    if not abs(log) < np.inf:
        return count
    children.modes[count], children.weights[count] = mode, log
    children.reported[count] = source if is_averaged(size, system.rows.coupling) else mode
    store(state[0], children.moments, (count, 0))
    store(state[1], children.moments, (count, len(size)))
    return count + 1


@loop
def normalise(weights: np.ndarray) -> float:
    """Turn log-weights into weights that sum to 1, in place. Return the log of their old sum."""
    top, total = -np.inf, 0.0
    for index in range(len(weights)):
        top = max(top, weights[index])
    for index in range(len(weights)):
        weights[index] = math.exp(weights[index] - top)
        total += weights[index]
    for index in range(len(weights)):
        weights[index] /= total
    return top + math.log(total)


@loop
def thin(children: Particles, count: int, kept: Particles, rng: np.random.Generator) -> int:
    """Resample `count` children into `kept`, without duplicates, and return how many are kept.

    This is the method of Fearnhead and Clifford (2003). A child survives with the probability
    min(1, weight / threshold), where the threshold makes these add up to the capacity of `kept`. A
    survivor that was lighter than the threshold takes that as its weight.
    """
    capacity, threshold, heavy = len(kept.modes), 1.0 / len(kept.modes), -1
    while count > capacity:
        rest, above = 0.0, 0
        for child in range(count):
            above += children.weights[child] >= threshold
            rest += children.weights[child] if children.weights[child] < threshold else 0.0
        if above <= heavy or above >= capacity or rest == 0.0:
            break
        threshold, heavy = rest / (capacity - above), above
    threshold, position, n_kept = threshold if count > capacity else 0.0, rng.random(), 0
    for child in range(count):
        weight = children.weights[child]
        if weight < threshold:
            position -= weight / threshold
            weight, position = (threshold, position + 1.0) if position < 0.0 else (0.0, position)
        if weight > 0.0 and n_kept < capacity:
            kept.modes[n_kept], kept.weights[n_kept] = children.modes[child], weight
            kept.reported[n_kept] = children.reported[child]
            for cell in range(kept.moments.shape[1]):
                kept.moments[n_kept, cell] = children.moments[child, cell]
            n_kept += 1
    return n_kept
