"""This module makes a Hamiltonian trajectory in the parameters and the times of the jumps together.

A likelihood of the occupancy may fix the product of a brightness and the time spent in a mode far
more closely than either factor. Moves that take turns creep along that ridge, but a joint
trajectory follows it, whichever parameters are involved. `moving_jumps` has the density.

The jumps bounce off the walls and off each other. Those of one series have equal masses, so
bouncing off each other is the same as passing through and being sorted again.
"""

import math

import numpy as np

from ..jit.compilation import inline, kernel, loop
from .leapfrog import Settings
from .moving_jumps import MovingJumps, Walls, log_posterior_with_jumps, moving_jumps
from .target import OnPath, Target


@loop
def _drift(jumps: MovingJumps, scales: np.ndarray, momenta: np.ndarray, step: float) -> bool:
    """Advance the jumps, with their bounces. Tell whether rounding has left them all apart."""
    times, apart = jumps.path.times, True
    for entry in range(len(times)):
        if scales[entry] == 0.0:
            continue
        low, high = jumps.bounds[entry, 0], jumps.bounds[entry, 1]
        time, momentum = times[entry] + step * scales[entry] * momenta[entry], momenta[entry]
        if not low < time < high:
            past = (time - low) % (2.0 * (high - low)) - (high - low)
            time, momentum = high - abs(past), -momentum if past > 0.0 else momentum
        place = entry
        while scales[place - 1] > 0.0 and times[place - 1] > time:
            times[place], momenta[place], place = times[place - 1], momenta[place - 1], place - 1
        times[place], momenta[place] = time, momentum
        apart = apart and low < time < high and times[place - 1] < time
    return apart


@inline
def _times_row(factor: np.ndarray, row: int, vector: np.ndarray) -> float:
    """Return one entry of a mass factor times a vector. A factor with one row is a diagonal."""
    if len(factor) == 1:
        return factor[0, row] * vector[row]
    total = 0.0
    for column in range(len(factor)):
        total += factor[row, column] * vector[column]
    return total


@loop
def _kick(momenta: np.ndarray, forces: np.ndarray, step: float) -> float:
    """Advance the momenta, and return the kinetic energy."""
    kinetic = 0.0
    for axis in range(len(momenta)):
        momenta[axis] += step * forces[axis]
        kinetic += momenta[axis] ** 2 / 2
    return kinetic


@kernel
def move_jump_times(
    target: Target,
    basis: OnPath,
    walls: Walls,
    position: np.ndarray,
    settings: Settings,
    by_series: np.ndarray,
    n_steps: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
    """Make one transition from the parameters at `position` and the path of `basis`.

    `by_series` has the mass factor of the jumps of each series. Return the next parameters, the
    next times of the path's entries, the probability with which the end was accepted, and the slope
    in each time at the start.
    """
    jumps, count, step = moving_jumps(target, basis, walls), len(position), settings.step_size
    times, moved, gradient = jumps.path.times, position.copy(), np.zeros(count)
    scales, momenta, forces = (
        np.zeros(len(times)),
        np.empty(count + len(times)),
        np.empty(count + len(times)),
    )
    for entry in range(len(times)):
        if jumps.bounds[entry, 0] < times[entry] < jumps.bounds[entry, 1]:
            scales[entry] = by_series[jumps.series[entry]]
    for axis in range(len(momenta)):
        momenta[axis] = rng.standard_normal()
    start, energy, slopes = np.inf, np.inf, jumps.slopes
    for number in range(n_steps + 1):
        logp = log_posterior_with_jumps(target, jumps, moved, gradient)
        for axis in range(count):
            forces[axis] = _times_row(settings.transposed_factor, axis, gradient)
        for entry in range(len(times)):
            forces[count + entry] = scales[entry] * jumps.slopes[entry]
        energy = _kick(momenta, forces, step / 2 if number else 0.0) - logp
        if number == 0:
            start, slopes = energy, jumps.slopes.copy()
        if number == n_steps or not energy < np.inf:
            break
        _kick(momenta, forces, step / 2)
        for axis in range(count):
            moved[axis] += step * _times_row(settings.mass_factor, axis, momenta)
        if not _drift(jumps, scales, momenta[count:], step):
            energy = np.inf
            break
    chance = math.exp(min(start - energy, 0.0)) if abs(start - energy) < np.inf else 0.0
    if rng.random() < chance:
        return moved, times, chance, slopes
    return position, basis.path.times, chance, slopes
