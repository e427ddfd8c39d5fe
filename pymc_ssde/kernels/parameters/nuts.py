"""One transition of the No-U-Turn sampler, compiled together with its target.

It is the multinomial sampler of Betancourt (2017) that PyMC uses, with the same U-turn checks
within and between subtrees, built without recursion. A gradient takes microseconds here, so a
tree built in Python would spend nearly all of its time in the interpreter.

Where the density is too sharply curved for the step size, a step is cut into 2, 4, ... parts until
it keeps the energy, which is the idea of the WALNUTS sampler. That is reversible
only if fewer parts fail on the way back too; otherwise the trajectory ends, as at a U-turn.

Momenta live in whitened coordinates: the position moves by `scale @ momentum`, where the scale
is a square root of the inverse mass matrix, or a single row if that is diagonal.
"""

import math
from typing import NamedTuple

import numpy as np

from ..base.compilation import inline, inner_kernel, kernel, loop, shared_kernel, shared_loop
from .assembly import Conditional
from .tables import Tables
from .target import Basis, Target, log_posterior, workspace_of

_POSITION, _GRADIENT, _MOMENTUM, _FORCE = range(4)  # rows of a point; the last is whitened too
_FIRST, _LAST, _SUM = 0, 1, 2  # rows of a subtree's momenta, in the order of building
_ROUGH = 2.0  # a step that changes the energy by more is cut


class Settings(NamedTuple):
    """How to integrate."""

    scale: np.ndarray
    across: np.ndarray  # its transpose if it is square, and otherwise itself
    step_size: float
    max_depth: int
    max_energy_error: float
    max_parts: int  # into which a step may be cut


class Report(NamedTuple):
    """What PyMC records of a transition."""

    depth: int
    tree_size: float
    mean_tree_accept: float
    diverging: bool
    energy: float
    energy_error: float
    max_energy_error: float
    model_logp: float
    index_in_trajectory: int
    reached_max_treedepth: bool


@shared_loop
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for cell in range(source.size):
        target.flat[cell] = source.flat[cell]


@shared_loop
def _add_product(
    point: np.ndarray, target: int, source: int, matrix: np.ndarray, step: float
) -> None:
    """Add to one row of `point` another, times `step` and `matrix`."""
    into, weights = point[target], point[source]
    for i in range(len(into) if len(matrix) == 1 else 0):
        into[i] += step * weights[i] * matrix[0, i]
    for i in range(len(into) if len(matrix) > 1 else 0):
        weight, row = step * weights[i], matrix[i]
        for j in range(len(into)):
            into[j] += weight * row[j]


@shared_loop
def _kick(point: np.ndarray, step: float) -> float:
    """Advance the momentum, and return the kinetic energy."""
    kinetic = 0.0
    for i in range(point.shape[1]):
        point[_MOMENTUM, i] += step * point[_FORCE, i]
        kinetic += 0.5 * point[_MOMENTUM, i] ** 2
    return kinetic


@inner_kernel
def _evaluate(
    target: Target, work: Conditional | Tables, point: np.ndarray, settings: Settings
) -> float:
    """The log-density, with the gradient and the force filled in."""
    logp = log_posterior(target, work, point[_POSITION], point[_GRADIENT])
    for i in range(point.shape[1]):
        point[_FORCE, i] = 0.0
    _add_product(point, _FORCE, _GRADIENT, settings.scale, 1.0)
    return logp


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


@shared_kernel
def _leap(
    target: Target,
    work: Conditional | Tables,
    source: np.ndarray,
    point: np.ndarray,
    settings: Settings,
    step: float,
    parts: int,
) -> tuple[float, float]:
    """Set `point` to one step on from `source`, in so many parts. Its energy and log-density."""
    _copy(source, point)
    kinetic = logp = 0.0
    for _ in range(parts):
        _kick(point, 0.5 * step / parts)
        _add_product(point, _POSITION, _MOMENTUM, settings.across, step / parts)
        logp = _evaluate(target, work, point, settings)
        if logp == -np.inf:
            return np.inf, logp
        kinetic = _kick(point, 0.5 * step / parts)
    return (kinetic - logp if kinetic < np.inf else np.inf), logp


@kernel
def nuts_transition(
    target: Target,
    basis: Basis,
    position: np.ndarray,
    settings: Settings,
    rng: np.random.Generator,
) -> tuple[np.ndarray, Report]:
    """The next position and its gradient as two rows, and a report. The start must be finite."""
    points, stack = (
        np.empty((5, 4, len(position))),
        np.empty((settings.max_depth + 2, 3, len(position))),
    )
    report = _trajectory(target, workspace_of(basis), position, settings, points, stack, rng)
    return points[0, :2], report


@loop
def _trajectory(
    target: Target,
    work: Conditional | Tables,
    position: np.ndarray,
    settings: Settings,
    points: np.ndarray,
    stack: np.ndarray,
    rng: np.random.Generator,
) -> Report:
    """The first of `points` gets the one that is chosen."""
    chosen, offered, before, ends = points[0], points[1], points[2], points[3:]
    for i in range(len(position)):
        chosen[_POSITION, i], chosen[_GRADIENT, i] = position[i], 0.0
        chosen[_MOMENTUM, i] = stack[0, _SUM, i] = rng.standard_normal()
    logp = _evaluate(target, work, chosen, settings)
    start_energy = forward_energy = backward_energy = _kick(chosen, 0.0) - logp
    _copy(chosen, ends[0])
    _copy(chosen, ends[1])
    best = candidate = (0.0, logp, 0)  # energy error, log-density, index
    log_weight, accept, worst, leaves, depth, behind = 0.0, 0.0, 0.0, 0, 0, 0
    diverging, turning = logp == -np.inf, False
    while depth < settings.max_depth and not (diverging or turning):
        side = int(rng.random() < 0.5)
        point, step = ends[side], settings.step_size * (2 * side - 1)
        _copy(ends[1 - side, _MOMENTUM], stack[0, _FIRST])
        _copy(point[_MOMENTUM], stack[0, _LAST])
        reached = leaves - behind if side else behind
        subtree_weight, height, latest = -np.inf, 0, forward_energy if side else backward_energy
        for leaf in range(1, 2**depth + 1):
            _copy(point, before)
            parts, (energy, logp) = 1, _leap(target, work, before, point, settings, step, 1)
            accept += math.exp(-max(energy - start_energy, 0.0))
            while not abs(energy - latest) < _ROUGH and parts < settings.max_parts:
                parts *= 2
                energy, logp = _leap(target, work, before, point, settings, step, parts)
            error, latest = energy - start_energy, energy
            leaves, behind = leaves + 1, behind + 1 - side
            worst = error if abs(error) > abs(worst) else worst
            diverging = error > settings.max_energy_error
            while parts > 1 and not (diverging or turning):
                parts //= 2
                back = _leap(target, work, point, before, settings, -step, parts)[0]
                turning = abs(back - energy) < _ROUGH
            if diverging or turning:
                break
            subtree_weight = np.logaddexp(subtree_weight, -error)
            if rng.random() < math.exp(-error - subtree_weight):
                _copy(point, offered)
                candidate = (error, logp, (reached + leaf) * (2 * side - 1))
            height += 1
            for row in range(3):
                _copy(point[_MOMENTUM], stack[height, row])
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
                _copy(offered, chosen)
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
