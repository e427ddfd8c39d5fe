"""The evidence with z and y both summed out, by a particle filter over paths.

A particle is a mode with the Kalman moments of y. Across a gap each one has a child that makes no
jump, with its exact chance, and all share as many children that do jump, so that a rare switch is
tried in every gap. Where the data rule modes out, they aim at the others. The children are thinned
as by Fearnhead and Clifford (2003): heavy ones stay as they are. The product of the rows' mean
weights is an unbiased estimate of the evidence.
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
    modes: np.ndarray
    reported: np.ndarray  # the mode that is counted: for an averaged state, that at the row before
    moments: np.ndarray  # (M, n + n²)
    weights: np.ndarray


@inline
def moments_of(size: Size, particles: Particles, index: int) -> tuple[Value, Value]:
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
    """Weigh a child by a row's data, in logarithms, and keep it if it is possible."""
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
def _after_jumps(
    system: SwitchingSystem,
    row: int,
    reachable: ReachableModes,
    source: int,
    target: int,
    share: float,
    moments: tuple[Value, Value],
    rng: np.random.Generator,
) -> tuple[int, tuple[Value, Value], float]:
    """Cross the gap before `row` with a first jump to `target`, at this quantile of its time.

    Returns the mode and the moments at its end, and the weight of the later jumps.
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
                end, moments, weight = _after_jumps(
                    system, row, reachable, mode, target, share, start, rng
                )
                weight *= spacing * chance * n_targets
                count = add_child(system, row, mode, end, moments, weight, children, count)
    return count


@loop
def normalise(weights: np.ndarray) -> float:
    """From logarithms to shares. Returns the logarithm of their sum."""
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
    """Keep each child with the chance min(1, weight / floor), which add up to the room."""
    room, floor, heavy = len(kept.modes), 1.0 / len(kept.modes), -1
    while count > room:
        rest, above = 0.0, 0
        for child in range(count):
            above += children.weights[child] >= floor
            rest += children.weights[child] if children.weights[child] < floor else 0.0
        if above <= heavy or above >= room or rest == 0.0:
            break
        floor, heavy = rest / (room - above), above
    floor, position, n_kept = floor if count > room else 0.0, rng.random(), 0
    for child in range(count):
        weight = children.weights[child]
        if weight < floor:
            position -= weight / floor
            weight, position = (floor, position + 1.0) if position < 0.0 else (0.0, position)
        if weight > 0.0 and n_kept < room:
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
    """Fill `children`, with logarithms as weights, and count them. `steady` is room."""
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
    """Add up the `shares` of the modes. Returns the row's log-density, and how many are `kept`."""
    log = normalise(children.weights[:count])
    for child in range(count):
        shares[children.reported[child]] += children.weights[child]
    return log, thin(children, count, kept, rng)


@inner_kernel
def blank_particles(room: int, n: int) -> Particles:
    modes, reported = np.empty(room, np.int64), np.empty(room, np.int64)
    return Particles(modes, reported, np.empty((room, n + n * n)), np.empty(room))


@kernel
def filter_particles(
    system: SwitchingSystem, n_particles: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """(N,) the log-density of each row given the earlier ones, minus infinity once all have died;
    and (N, K) the chance of each `reported` mode given the rows so far.
    """
    rows, dynamics, n = system.rows, system.dynamics, len(system.dynamics.size)
    room, count = max(n_particles, dynamics.n_modes), 0
    parents, children = blank_particles(room, n), blank_particles(2 * room, n)
    steady = np.empty((dynamics.n_modes, dynamics.initial.shape[1]))
    logs, shares = np.empty(len(rows.times)), np.zeros((len(rows.times), dynamics.n_modes))
    for series in range(len(rows.first) - 1):
        for row in range(rows.first[series], rows.first[series + 1]):
            count = enter_row(system, series, row, parents, count, children, steady, rng)
            logs[row], count = tally_row(children, count, shares[row], parents, rng)
    return logs, shares
