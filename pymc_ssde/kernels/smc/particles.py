"""This module estimates the likelihood with z and y both summed out, by a particle filter.

The likelihood is the product over the rows (the observation times) of p(xᵢ | x₁, ..., xᵢ₋₁). Each
factor is estimated by the total weight of the particles at that row, and the product of these
estimates is unbiased. Given a path of z, y is Gaussian, so a particle is a mode together with the
Kalman mean and covariance of y.
"""

import math
from typing import NamedTuple

import numpy as np

from ..ctmc.entries import entered_at
from ..jit.compilation import inline, inner_kernel, kernel, loop
from ..kalman.averaging import across_gap, is_averaged, rescaled
from ..kalman.filtering import condition, site_layer
from ..kalman.transitions import transition
from ..linalg.arrays import SwitchingSystem, initial_index, store_triple, triple_at
from ..linalg.gaussian import predict
from ..linalg.matrix import Size, Value, matrix_at, store, vector_at
from .reachable_modes import ReachableModes, conditioned_jump, find_reachable, has_mode, wait_within

_GOLDEN = (math.sqrt(5.0) - 1.0) / 2.0  # its multiples spread the times of first jumps evenly
_MAX_JUMPS = 10_000  # in one gap; a child with more is dropped


class Particles(NamedTuple):
    """Holds M weighted particles, each a mode with a Gaussian distribution of y."""

    modes: np.ndarray  # (M,)
    reported: np.ndarray  # (M,) the mode to report; for an averaged state, that at the row before
    moments: np.ndarray  # (M, n + n²) the mean and the covariance of y
    weights: np.ndarray  # (M,)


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
def _cross_with_jumps(
    system: SwitchingSystem,
    row: int,
    reachable: ReachableModes,
    source: int,
    target: int,
    share: float,
    moments: tuple[Value, Value],
    rng: np.random.Generator,
) -> tuple[int, tuple[Value, Value], float]:
    """Simulate the gap before `row`, with a first jump from `source` to `target`.

    `share` is the quantile of that jump's time. Return the mode and the moments of y at the end of
    the gap, and the importance weight of the later jumps.
    """
    rows, law, dynamics = system.rows, system.law, system.dynamics
    group, offset = rows.rate_group[row - 1], rows.sde_group[row - 1] * dynamics.n_modes
    left, weight, mode = rows.times[row] - rows.times[row - 1], 1.0, source
    stay = wait_within(law.exits[group, source], left, share)
    size, gap = dynamics.size, left
    for jumps in range(_MAX_JUMPS):
        piece = transition(dynamics, offset + mode, stay)
        if is_averaged(size, rows.coupling):
            after = 1.0 / (rows.coupling * gap) if target < 0 else 1.0
            piece = rescaled(size, piece, 1.0 if jumps else 0.0, after)
        moments = predict(size, piece, moments[0], moments[1])
        if target < 0 or weight == 0.0:
            return mode, moments, weight
        mode, left = target, left - stay
        stay, target, factor = conditioned_jump(law.rates[group, mode], mode, left, reachable, rng)
        weight *= factor
    return mode, moments, 0.0


@loop
def _branch(
    system: SwitchingSystem,
    row: int,
    parents: Particles,
    n_parents: int,
    children: Particles,
    steady: np.ndarray,
    rng: np.random.Generator,
) -> int:
    """Give each parent a child without jumps, and share out the children that jump.

    Return the number of children. The weights of the parents are overwritten.
    """
    rows, law, dynamics, size = system.rows, system.law, system.dynamics, system.dynamics.size
    gap, group = rows.times[row] - rows.times[row - 1], rows.rate_group[row - 1]
    for mode in range(dynamics.n_modes):
        index = rows.sde_group[row - 1] * dynamics.n_modes + mode
        step = across_gap(size, transition(dynamics, index, gap), rows.coupling, gap)
        store_triple(size, step, steady, mode)
    count, jumping, reachable = 0, 0.0, find_reachable(system, row)
    for parent in range(n_parents):
        mode, (mean, cov) = parents.modes[parent], moments_of(size, parents, parent)
        weight, hazard = parents.weights[parent], law.exits[group, mode] * gap
        moments = predict(size, triple_at(size, steady, mode), mean, cov)
        staying = weight * math.exp(-hazard)
        count = add_child(system, row, mode, mode, moments, staying, children, count)
        parents.weights[parent] = -weight * math.expm1(-hazard)
        jumping += 0.0 if rows.complete else parents.weights[parent]
    spacing, position, share = jumping / len(parents.modes), rng.random(), rng.random()
    for parent in range(n_parents if spacing > 0.0 else 0):
        mode, n_targets = parents.modes[parent], 0
        for target in range(dynamics.n_modes):
            n_targets += law.rates[group, mode, target] > 0.0 and has_mode(reachable.viable, target)
        # Every target is tried as often, since the data may demand the rarest.
        for target in range(dynamics.n_modes):
            chance = law.rates[group, mode, target] / law.exits[group, mode]
            if chance > 0.0 and has_mode(reachable.viable, target):
                position -= parents.weights[parent] / (spacing * n_targets)
            while position < 0.0 and count < len(children.modes):
                position, share = position + 1.0, (share + _GOLDEN) % 1.0
                start = moments_of(size, parents, parent)
                end, moments, weight = _cross_with_jumps(
                    system, row, reachable, mode, target, share, start, rng
                )
                weight *= spacing * chance * n_targets
                count = add_child(system, row, mode, end, moments, weight, children, count)
    return count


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


@loop
def enter_row(
    system: SwitchingSystem,
    series: int,
    row: int,
    parents: Particles,
    n_parents: int,
    children: Particles,
    steady: np.ndarray,
    rng: np.random.Generator,
) -> int:
    """Fill `children` with the particles at a row, with log-weights, and return their number.

    At the first row of a series there is one for each mode. `steady` is workspace for a transition
    in each mode.
    """
    if row > system.rows.first[series]:
        return _branch(system, row, parents, n_parents, children, steady, rng)
    dynamics, count = system.dynamics, 0
    for mode in range(dynamics.n_modes):
        index = initial_index(dynamics, system.rows, series, mode)
        _, mean, cov = triple_at(dynamics.size, dynamics.initial, index)
        weight = system.law.init_probs[series, mode]
        count = add_child(system, row, mode, mode, (mean, cov), weight, children, count)
    return count


@loop
def tally_row(
    children: Particles, count: int, shares: np.ndarray, kept: Particles, rng: np.random.Generator
) -> tuple[float, int]:
    """Add the children's weights to the `shares` of their modes, and resample them into `kept`.

    Return the log-density of the row given the earlier ones, and the number of particles kept.
    """
    log = normalise(children.weights[:count])
    for child in range(count):
        shares[children.reported[child]] += children.weights[child]
    return log, thin(children, count, kept, rng)


@inner_kernel
def blank_particles(capacity: int, n: int) -> Particles:
    """Allocate `capacity` particles for a state of n dimensions."""
    modes, reported = np.empty(capacity, np.int64), np.empty(capacity, np.int64)
    return Particles(modes, reported, np.empty((capacity, n + n * n)), np.empty(capacity))


@kernel
def filter_particles(
    system: SwitchingSystem, n_particles: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Run one particle filter through all the series, for Gaussian observations.

    Return the log-density (N,) of each row given the earlier ones, which is minus infinity once all
    particles have died, and the probability (N, K) of each reported mode given the rows so far.
    """
    rows, dynamics, n = system.rows, system.dynamics, len(system.dynamics.size)
    capacity, count = max(n_particles, dynamics.n_modes), 0
    parents, children = blank_particles(capacity, n), blank_particles(2 * capacity, n)
    steady = np.empty((dynamics.n_modes, dynamics.initial.shape[1]))
    logs, shares = np.empty(len(rows.times)), np.zeros((len(rows.times), dynamics.n_modes))
    for series in range(len(rows.first) - 1):
        for row in range(rows.first[series], rows.first[series + 1]):
            count = enter_row(system, series, row, parents, count, children, steady, rng)
            logs[row], count = tally_row(children, count, shares[row], parents, rng)
    return logs, shares
