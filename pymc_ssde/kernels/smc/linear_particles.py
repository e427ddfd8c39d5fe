"""This module takes particles from one row to the next under a linear SDE, with no error of steps.

Each particle has one child that makes no jump in the gap, weighted by the exact probability of
that. All particles together share as many children that do jump, so that a rare switch is tried in
every gap. Where the data rule some modes out, these children are steered to the others.
"""

import math

import numpy as np

from ..hybrid.transition import LinearTransition
from ..jit.compilation import inline, inner_kernel, loop
from ..kalman.averaging import across_gap, is_averaged, mean_factors, rescaled
from ..kalman.transitions import transition
from ..linalg.arrays import SwitchingSystem, initial_index, store_triple, triple_at
from ..linalg.gaussian import predict
from ..linalg.matrix import Value
from .population import Particles, add_child, moments_of
from .reachable_modes import ReachableModes, conditioned_jump, find_reachable, has_mode, wait_within

_GOLDEN = (math.sqrt(5.0) - 1.0) / 2.0  # its multiples spread the times of first jumps evenly
_MAX_JUMPS = 10_000  # in one gap; a child with more is dropped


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
    size = dynamics.size
    for jumps in range(_MAX_JUMPS):
        piece = transition(dynamics, offset + mode, stay)
        if is_averaged(size, rows.coupling):
            before, after = mean_factors(rows, row - 1, row)
            piece = rescaled(size, piece, 1.0 if jumps else before, after if target < 0 else 1.0)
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
        step = across_gap(size, transition(dynamics, index, gap), rows, row)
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
def enter_exactly(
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


@inner_kernel
def linear_workspace(_: LinearTransition, system: SwitchingSystem) -> np.ndarray:
    """Allocate space for the transition over one gap in each mode."""
    return np.empty((system.dynamics.n_modes, system.dynamics.initial.shape[1]))


@inline
def enter_linear_row(
    _: LinearTransition,
    system: SwitchingSystem,
    series: int,
    row: int,
    parents: Particles,
    n_parents: int,
    children: Particles,
    work: np.ndarray,
    rng: np.random.Generator,
) -> int:
    """Do `particles.enter_row` for a linear SDE."""
    return enter_exactly(system, series, row, parents, n_parents, children, work, rng)
