"""This module makes one transition of the No-U-Turn sampler, compiled together with its target.

NUTS doubles a leapfrog trajectory, forward or backward at random, until it turns back. With ρ the
sum of its momenta, that is when ρ · p ≤ 0 for the momentum p at either end. It then picks among the
points by their weights exp(-energy). This is the multinomial sampler of Betancourt (2017) that PyMC
uses, with the same U-turn checks within and between subtrees, built without recursion. A gradient
takes microseconds here, so a tree built in Python would spend nearly all of its time in the
interpreter.

Where the density is too sharply curved for the step size, a step is cut into 2, 4, ... parts until
it conserves the energy, which is the idea of the WALNUTS sampler. That is reversible only if fewer
parts also fail in the opposite direction. Otherwise the trajectory ends, as at a U-turn.
"""

import math

import numpy as np

from ..jit.compilation import inline, inner_kernel, shared_loop
from .leapfrog import MOMENTUM, Report, Settings, Start, copy_to, leapfrog_step, start_trajectory
from .target import Target, Work

_FIRST, _LAST, _SUM = 0, 1, 2  # the rows for a subtree's first, last and total momentum
_MAX_STEP_ERROR = 2.0  # A step that changes the energy by more is cut into parts.


@inline
def _turns(begin: np.ndarray, end: np.ndarray, some: np.ndarray, rest: np.ndarray) -> bool:
    """Say whether a trajectory turns back, given its end momenta and their total `some + rest`."""
    at_begin = at_end = 0.0
    for i in range(len(begin)):
        at_begin += begin[i] * (some[i] + rest[i])
        at_end += end[i] * (some[i] + rest[i])
    return not (at_begin > 0.0 and at_end > 0.0)


@shared_loop
def _join(earlier: np.ndarray, later: np.ndarray) -> bool:
    """Extend `earlier` by the subtree built after it, and say whether the result turns back."""
    turning = (
        _turns(earlier[_FIRST], later[_LAST], earlier[_SUM], later[_SUM])
        or _turns(earlier[_FIRST], later[_FIRST], earlier[_SUM], later[_FIRST])
        or _turns(earlier[_LAST], later[_LAST], earlier[_LAST], later[_SUM])
    )
    for i in range(earlier.shape[1]):
        earlier[_LAST, i] = later[_LAST, i]
        earlier[_SUM, i] += later[_SUM, i]
    return turning


@shared_loop
def nuts_trajectory(
    target: Target,
    work: Work,
    start: Start,
    settings: Settings,
    points: np.ndarray,
    stack: np.ndarray,
    rng: np.random.Generator,
) -> Report:
    """Make one transition of NUTS from `start`, and return its report.

    The chosen point goes into `points[0]`. `stack` holds the momenta of the tree so far in its
    first entry, and above it those of the subtrees that await joining.
    """
    chosen, proposal, before, ends = points[0], points[1], points[2], points[3:]
    start_energy, logp = start_trajectory(target, work, start, chosen, settings, rng)
    forward_energy = backward_energy = start_energy
    copy_to(chosen[MOMENTUM], stack[0, _SUM])
    copy_to(chosen, ends[0])
    copy_to(chosen, ends[1])
    best = candidate = (0.0, logp, 0)  # energy error, log-density, index
    log_weight, accept, worst, leaves, depth, n_backward = 0.0, 0.0, 0.0, 0, 0, 0
    diverging, turning = logp == -np.inf, False
    while depth < settings.max_depth and not (diverging or turning):
        side = int(rng.random() < 0.5)
        point, step = ends[side], settings.step_size * (2 * side - 1)
        copy_to(ends[1 - side, MOMENTUM], stack[0, _FIRST])
        copy_to(point[MOMENTUM], stack[0, _LAST])
        reached = leaves - n_backward if side else n_backward
        subtree_weight, top, last_energy = -np.inf, 0, forward_energy if side else backward_energy
        for leaf in range(1, 2**depth + 1):
            copy_to(point, before)
            parts, (energy, logp) = 1, leapfrog_step(target, work, before, point, settings, step, 1)
            accept += math.exp(-max(energy - start_energy, 0.0))
            while not abs(energy - last_energy) < _MAX_STEP_ERROR and parts < settings.max_parts:
                parts *= 2
                energy, logp = leapfrog_step(target, work, before, point, settings, step, parts)
            error, last_energy = energy - start_energy, energy
            leaves, n_backward = leaves + 1, n_backward + 1 - side
            worst = error if abs(error) > abs(worst) else worst
            diverging = error > settings.max_energy_error
            # The reverse step must need just as many parts.
            while parts > 1 and not (diverging or turning):
                parts //= 2
                back = leapfrog_step(target, work, point, before, settings, -step, parts)[0]
                turning = abs(back - energy) < _MAX_STEP_ERROR
            if diverging or turning:
                break
            subtree_weight = np.logaddexp(subtree_weight, -error)
            if rng.random() < math.exp(-error - subtree_weight):
                copy_to(point, proposal)
                candidate = (error, logp, (reached + leaf) * (2 * side - 1))
            top += 1
            for row in range(3):
                copy_to(point[MOMENTUM], stack[top, row])
            # Each factor of two in the number of leaves completes one more subtree.
            complete = leaf
            while complete % 2 == 0 and not turning:
                turning = _join(stack[top - 1], stack[top])
                top, complete = top - 1, complete // 2
            if turning:
                break
        forward_energy, backward_energy = (
            (last_energy, backward_energy) if side else (forward_energy, last_energy)
        )
        depth += 1
        if not (diverging or turning):
            # Favouring the new subtree over the old tree moves the draw further from its start.
            if rng.random() < math.exp(subtree_weight - log_weight):
                copy_to(proposal, chosen)
                best = candidate
            log_weight = np.logaddexp(log_weight, subtree_weight)
            turning = _join(stack[0], stack[1])
    return Report(
        depth,
        float(leaves),
        accept / max(leaves, 1),
        diverging,
        start_energy + best[0],
        best[0],
        worst,
        best[1],
        best[2],
        not (diverging or turning),
    )


@inner_kernel
def blank_points(dimension: int, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    """Allocate the points in phase space and the stack of subtrees that a trajectory works in."""
    return np.empty((5, 4, dimension)), np.empty((settings.max_depth + 2, 3, dimension))
