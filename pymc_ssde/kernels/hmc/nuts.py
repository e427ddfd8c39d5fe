"""One transition of the No-U-Turn sampler, compiled together with its target.

It is the multinomial sampler of Betancourt (2017) that PyMC uses, with the same U-turn checks
within and between subtrees, built without recursion. A gradient takes microseconds here, so a
tree built in Python would spend nearly all of its time in the interpreter.

Where the density is too sharply curved for the step size, a step is cut into 2, 4, ... parts until
it keeps the energy, which is the idea of the WALNUTS sampler. That is reversible
only if fewer parts fail on the way back too; otherwise the trajectory ends, as at a U-turn.
"""

import math

import numpy as np

from ..jit.compilation import inline, inner_kernel, kernel, shared_loop
from .leapfrog import MOMENTUM, Report, Settings, copy_to, leap, set_out
from .target import Basis, Target, Work, workspace_of

_FIRST, _LAST, _SUM = 0, 1, 2  # rows of a subtree's momenta, in the order of building
_ROUGH = 2.0  # a step that changes the energy by more is cut


@inline
def _turns(begin: np.ndarray, end: np.ndarray, some: np.ndarray, rest: np.ndarray) -> bool:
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
    position: np.ndarray,
    settings: Settings,
    points: np.ndarray,
    stack: np.ndarray,
    rng: np.random.Generator,
) -> Report:
    """The first of `points` gets the one that is chosen."""
    chosen, offered, before, ends = points[0], points[1], points[2], points[3:]
    start_energy, logp = set_out(target, work, position, chosen, settings, rng)
    forward_energy = backward_energy = start_energy
    copy_to(chosen[MOMENTUM], stack[0, _SUM])
    copy_to(chosen, ends[0])
    copy_to(chosen, ends[1])
    best = candidate = (0.0, logp, 0)  # energy error, log-density, index
    log_weight, accept, worst, leaves, depth, behind = 0.0, 0.0, 0.0, 0, 0, 0
    diverging, turning = logp == -np.inf, False
    while depth < settings.max_depth and not (diverging or turning):
        side = int(rng.random() < 0.5)
        point, step = ends[side], settings.step_size * (2 * side - 1)
        copy_to(ends[1 - side, MOMENTUM], stack[0, _FIRST])
        copy_to(point[MOMENTUM], stack[0, _LAST])
        reached = leaves - behind if side else behind
        subtree_weight, height, latest = -np.inf, 0, forward_energy if side else backward_energy
        for leaf in range(1, 2**depth + 1):
            copy_to(point, before)
            parts, (energy, logp) = 1, leap(target, work, before, point, settings, step, 1)
            accept += math.exp(-max(energy - start_energy, 0.0))
            while not abs(energy - latest) < _ROUGH and parts < settings.max_parts:
                parts *= 2
                energy, logp = leap(target, work, before, point, settings, step, parts)
            error, latest = energy - start_energy, energy
            leaves, behind = leaves + 1, behind + 1 - side
            worst = error if abs(error) > abs(worst) else worst
            diverging = error > settings.max_energy_error
            while parts > 1 and not (diverging or turning):
                parts //= 2
                back = leap(target, work, point, before, settings, -step, parts)[0]
                turning = abs(back - energy) < _ROUGH
            if diverging or turning:
                break
            subtree_weight = np.logaddexp(subtree_weight, -error)
            if rng.random() < math.exp(-error - subtree_weight):
                copy_to(point, offered)
                candidate = (error, logp, (reached + leaf) * (2 * side - 1))
            height += 1
            for row in range(3):
                copy_to(point[MOMENTUM], stack[height, row])
            complete = leaf
            while complete % 2 == 0 and not turning:
                turning = _join(stack[height - 1], stack[height])
                height, complete = height - 1, complete // 2
            if turning:
                break
        forward_energy, backward_energy = (
            (latest, backward_energy) if side else (forward_energy, latest)
        )
        depth += 1
        if not (diverging or turning):
            if rng.random() < math.exp(subtree_weight - log_weight):
                copy_to(offered, chosen)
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
    """The room that a trajectory needs."""
    return np.empty((5, 4, dimension)), np.empty((settings.max_depth + 2, 3, dimension))


@kernel
def nuts_transition(
    target: Target,
    basis: Basis,
    position: np.ndarray,
    settings: Settings,
    rng: np.random.Generator,
) -> tuple[np.ndarray, Report]:
    """The next position and its gradient as two rows, and a report. The start must be finite."""
    work, (points, stack) = workspace_of(basis), blank_points(len(position), settings)
    report = nuts_trajectory(target, work, position, settings, points, stack, rng)
    return points[0, :2], report
