"""This module makes a trajectory in the parameters together with the time spent in one mode.

If visits are too brief for the data to resolve, half the duration at twice the brightness fits as
well, and that ridge is too long for `jump_times` to cross. A *dilation* by ε makes every visit to a
mode exp(ε) times as long, and leaves the visits about where they were. So the ridge is nearly a
straight line in ε and the unconstrained parameters θ.

The path is cut into *cells* of a few visits, whose ends stay where they are. In a cell that has n
pieces in the mode and m in others, with the total lengths D and E, the others are scaled by

    c = 1 - (exp(ε) - 1) D / E,        and the Jacobian is J = exp(n ε) cᵐ⁻¹.

Dilations form a group. So a move in (θ, ε) from ε = 0 keeps the posterior if it keeps the density
π(θ, dilated path) J, and treats all values of ε alike. This one is Hamiltonian, with the π of
`moving_jumps`. Each *batch* of series has an ε of its own, since it may have its own brightness.
"""

import math
from typing import NamedTuple

import numpy as np

from ..jit.compilation import inner_kernel, kernel, loop
from ..linalg.arrays import Path
from .moving_jumps import MovingJumps, Walls, log_posterior_with_jumps, moving_jumps
from .target import OnPath, Target

_CELL = 6  # pieces; with more the visits are displaced further, and with fewer they lack room
_BATCH, _RATIO, _OWN, _OTHERS = range(4)  # the columns of a cell: its batch, D / E, n and m


class Dilation(NamedTuple):
    """Says what one trajectory dilates, and how it is integrated."""

    mode: int
    batches: np.ndarray  # (S,) the batch of each series
    mass_factor: np.ndarray  # a square matrix, over the parameters and then the batches
    step_size: float
    n_steps: int


class _Flow(NamedTuple):
    """Holds the cells of a path, and says how each of its entries moves."""

    cells: np.ndarray  # (C, 4) those that have time both in the mode and in others
    origins: np.ndarray  # the time at ε = 0
    speeds: np.ndarray  # its slope in exp(ε)
    batches: np.ndarray


@loop
def _fill_cell(
    path: Path, mode: int, span: tuple, entries: tuple, speeds: np.ndarray, cell: np.ndarray
) -> bool:
    """Describe the cell between two times, and tell whether it can be dilated.

    `entries` has the path's entries that are in force at its start and just before its end.
    """
    (low, high), (times, modes, _), own, others, time = entries, path, 0.0, 0.0, span[0]
    cell[_OWN] = cell[_OTHERS] = 0.0
    for entry in range(low, high + 1):
        end = times[entry + 1] if entry < high else span[1]
        if modes[entry] == mode:
            own, cell[_OWN] = own + (end - time), cell[_OWN] + 1.0
        else:
            others, cell[_OTHERS] = others + (end - time), cell[_OTHERS] + 1.0
        time = end
    if not (own > 0.0 and others > 0.0):
        return False
    cell[_RATIO], speed, time = own / others, 0.0, span[0]
    for entry in range(low + 1, high + 1):
        speed += (times[entry] - time) * (1.0 if modes[entry - 1] == mode else -cell[_RATIO])
        speeds[entry], time = speed, times[entry]
    return True


@inner_kernel
def _flow_of(jumps: MovingJumps, dilation: Dilation, rng: np.random.Generator) -> _Flow:
    """Cut a path into cells, at the walls and at some of the jumps between them."""
    path, bounds, size = jumps.path, jumps.bounds, len(jumps.path.times)
    cells, speeds, batches = np.empty((size, 4)), np.zeros(size), np.empty(size, np.int64)
    for entry in range(size):
        batches[entry] = dilation.batches[jumps.series[entry]]
    count, last = 0, 0
    for jump in range(1, size):
        if jump <= last or not path.times[jump] < bounds[jump, 1]:
            continue
        # The jumps up to `last` lie strictly between the same two walls.
        entry, start, wall, last = jump - 1, bounds[jump, 0], bounds[jump, 1], jump
        while last + 1 < size and 0.0 < path.times[last + 1] < wall:
            last += 1
        while entry < last:
            cut = entry + _CELL + int(2 * rng.random())
            high = cut - 1 if cut + _CELL // 2 <= last else last
            span = start, path.times[cut] if high < last else wall
            cells[count, _BATCH] = batches[jump]
            count += _fill_cell(path, dilation.mode, span, (entry, high), speeds, cells[count])
            entry, start = high + 1, span[1]
    return _Flow(cells[:count], path.times.copy(), speeds, batches)


@inner_kernel
def _evaluate(
    target: Target, jumps: MovingJumps, flow: _Flow, point: np.ndarray, count: int
) -> float:
    """Dilate the path of `jumps`, return the log of π J, and fill in its gradient.

    The two rows of `point` are (θ, ε) and that gradient, and θ has `count` entries.
    """
    times, total = jumps.path.times, 0.0
    growths, gradient = np.empty(point.shape[1] - count), point[1][count:]
    for batch in range(len(growths)):
        growths[batch], gradient[batch] = math.expm1(point[0, count + batch]), 0.0
    for cell in range(len(flow.cells)):
        batch, ratio = int(flow.cells[cell, _BATCH]), flow.cells[cell, _RATIO]
        own, power = flow.cells[cell, _OWN], flow.cells[cell, _OTHERS] - 1.0
        scale = 1.0 - growths[batch] * ratio
        if not scale > 0.0:
            return -np.inf
        total += own * point[0, count + batch] + power * math.log(scale)
        gradient[batch] += own - power * (1.0 + growths[batch]) * ratio / scale
    for entry in range(1, len(times)):
        times[entry] = flow.origins[entry] + growths[flow.batches[entry]] * flow.speeds[entry]
        if (
            flow.origins[entry] > 0.0
            and not times[entry - 1] < times[entry] <= jumps.bounds[entry, 1]
        ):
            return -np.inf  # Only rounding can bring this about.
    total += log_posterior_with_jumps(target, jumps, point[0], point[1])
    for entry in range(len(times)):
        batch = flow.batches[entry]
        gradient[batch] += jumps.slopes[entry] * flow.speeds[entry] * (1.0 + growths[batch])
    return total


@loop
def _kick(momentum: np.ndarray, gradient: np.ndarray, factor: np.ndarray, step: float) -> float:
    """Advance the momentum, and return the kinetic energy."""
    kinetic = 0.0
    for row in range(len(factor)):
        for column in range(len(factor)):
            momentum[column] += step * gradient[row] * factor[row, column]
    for axis in range(len(momentum)):
        kinetic += momentum[axis] ** 2 / 2
    return kinetic


@kernel
def dilate(
    target: Target,
    basis: OnPath,
    walls: Walls,
    position: np.ndarray,
    dilation: Dilation,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
    """Make one transition from the parameters at `position` and the path of `basis`.

    Return the next parameters, the next times of the path's entries, the probability with which the
    end was accepted, and the gradient in (θ, ε) at the start.
    """
    jumps, factor, step = (
        moving_jumps(target, basis, walls),
        dilation.mass_factor,
        dilation.step_size,
    )
    flow, count, size = _flow_of(jumps, dilation, rng), len(position), len(factor)
    point, momentum = np.zeros((2, size)), np.empty(size)
    for axis in range(size):
        point[0, axis] = position[axis] if axis < count else 0.0
        momentum[axis] = rng.standard_normal()
    start, energy, gradient = np.inf, np.inf, momentum
    for number in range(dilation.n_steps + 1):
        logp = _evaluate(target, jumps, flow, point, count)
        energy = _kick(momentum, point[1], factor, step / 2 if number else 0.0) - logp
        if number == 0:
            start, gradient = energy, point[1].copy()
        if number == dilation.n_steps or not energy < np.inf:
            break
        _kick(momentum, point[1], factor, step / 2)
        for row in range(size):
            for column in range(size):
                point[0, row] += step * factor[row, column] * momentum[column]
    chance = math.exp(min(start - energy, 0.0)) if abs(start - energy) < np.inf else 0.0
    if rng.random() < chance:
        return point[0, :count].copy(), jumps.path.times, chance, gradient
    return position, basis.path.times, chance, gradient
