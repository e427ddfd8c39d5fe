"""This module makes a Hamiltonian trajectory in the parameters and the times of the jumps together.

A likelihood of the occupancy may fix the product of a brightness and the time spent in a mode far
more closely than either factor. Moves that take turns then creep along that ridge, but a joint
trajectory follows it, whichever parameters are involved.

With the sequence of modes held, the density is a continuous function of the jump times. Delaying a
jump from mode j to k adds time to j and takes it from k, so without an SDE

    ∂ log π / ∂τ = λₖ - λⱼ + Σ (∂ℓ/∂sⱼ - ∂ℓ/∂sₖ) / h,

where λ is an exit rate, and the sum is over the exposures that contain τ, each with its length h,
shares s and log-likelihood ℓ. The jumps bounce off each other, and off *walls*: rows at which the
density would be discontinuous. The jumps of a series have equal masses, so bouncing off each other
is the same as passing through and being sorted again.
"""

import math
from typing import NamedTuple

import numpy as np

from ..ctmc.segments import Segment, entry_at
from ..densities.assembly import Conditional, condition_on
from ..exposures.occupancy import fill_shares
from ..jit.compilation import inline, inner_kernel, kernel, loop
from ..linalg.arrays import Path, Rows
from .leapfrog import Settings
from .target import OnPath, Target, log_posterior


class JumpSettings(NamedTuple):
    """Says where the jumps may go in a trajectory, and how fast."""

    reach: np.ndarray  # (N,) of the exposures, as in `exposures.occupancy`
    walls: np.ndarray  # (N,) which rows are walls; the ends of each series must be
    scales: np.ndarray  # (S,) the mass factor of the jumps of each series
    n_steps: int


class _Jumps(NamedTuple):
    """Holds a number for each entry of a path, in each of its arrays."""

    scales: np.ndarray  # 0 for an entry that stays where it is, as one at a wall does
    walls: np.ndarray  # (entries, 2) the times of the two walls around it
    groups: np.ndarray  # of the rates between those
    momenta: np.ndarray
    slopes: np.ndarray  # of the log-density
    counted: np.ndarray  # its time as the statistics of the path have it


@inner_kernel
def _jumps_of(path: Path, rows: Rows, settings: JumpSettings, rng: np.random.Generator) -> _Jumps:
    """Find the walls around each jump, and draw its momentum."""
    count = len(path.times)
    scales, walls, groups = np.zeros(count), np.zeros((count, 2)), np.zeros(count, np.int64)
    momenta = np.zeros(count)
    for series in range(len(rows.first) - 1):
        entry, low = path.first[series] + 1, rows.first[series]
        for high in range(low + 1, rows.first[series + 1]):
            if not settings.walls[high]:
                continue
            while entry < path.first[series + 1] and path.times[entry] <= rows.times[high]:
                if path.times[entry] < rows.times[high]:
                    scales[entry], momenta[entry] = settings.scales[series], rng.standard_normal()
                walls[entry, 0], walls[entry, 1] = rows.times[low], rows.times[high]
                groups[entry], entry = rows.rate_group[low], entry + 1
            low = high
    return _Jumps(scales, walls, groups, momenta, np.zeros(count), path.times.copy())


@loop
def _drift(times: np.ndarray, jumps: _Jumps, step: float) -> bool:
    """Advance the jumps, with their bounces. Tell whether rounding has left them all apart."""
    scales, walls, momenta, apart = jumps.scales, jumps.walls, jumps.momenta, True
    for entry in range(len(times)):
        if scales[entry] == 0.0:
            continue
        low, high = walls[entry, 0], walls[entry, 1]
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


@loop
def _recount(path: Path, jumps: _Jumps, statistics: np.ndarray) -> None:
    """Bring the time spent in each mode, on the diagonal of the `statistics`, up to date."""
    for entry in range(1, len(path.times)):
        delay, group = path.times[entry] - jumps.counted[entry], jumps.groups[entry]
        source, target = path.modes[entry - 1], path.modes[entry]
        statistics[group, source, source] += delay
        statistics[group, target, target] -= delay
        jumps.counted[entry] = path.times[entry]


@loop
def _fill_slopes(
    path: Path,
    rows: Rows,
    reach: np.ndarray,
    exits: np.ndarray,
    shares_bar: np.ndarray,
    jumps: _Jumps,
) -> None:
    """Compute the slope in each jump's time, from the gradient (N, K) in the shares."""
    whole, modes, slopes = Segment(path.times, path.modes), path.modes, jumps.slopes
    for series in range(len(rows.first) - 1):
        entry, stop = path.first[series], path.first[series + 1]
        for jump in range(entry + 1, stop):
            group = jumps.groups[jump]
            slopes[jump] = exits[group, modes[jump]] - exits[group, modes[jump - 1]]
        for row in range(rows.first[series] + 1, rows.first[series + 1]):
            start, end = rows.times[row - 1], rows.times[reach[row]]
            entry = entry_at(whole, entry, stop, start)
            for jump in range(entry + 1, entry_at(whole, entry, stop, end) + 1):
                gain = shares_bar[row, modes[jump - 1]] - shares_bar[row, modes[jump]]
                slopes[jump] += gain / (end - start)


@inner_kernel
def _evaluate(
    target: Target, work: Conditional, path: Path, reach: np.ndarray, jumps: _Jumps, at: np.ndarray
) -> float:
    """Return the log-density, and fill in the slopes of the jumps.

    The rows of `at` are the position and its gradient. The position ends in the shares, which are
    computed here.
    """
    rows = work.indices.rows
    shape = len(rows.times), work.law.exits.shape[1]
    low = at.shape[1] - shape[0] * shape[1]
    fill_shares(path, rows, reach, at[0][low:].reshape(shape))
    _recount(path, jumps, work.statistics)
    logp = log_posterior(target, work, at[0], at[1])
    _fill_slopes(path, rows, reach, work.law.exits, at[1][low:].reshape(shape), jumps)
    return logp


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
def _kick(
    momenta: np.ndarray, gradient: np.ndarray, settings: Settings, jumps: _Jumps, step: float
) -> float:
    """Advance the momenta of the parameters and of the jumps, and return the kinetic energy."""
    squares = 0.0
    for axis in range(len(momenta)):
        momenta[axis] += step * _times_row(settings.transposed_factor, axis, gradient)
        squares += momenta[axis] ** 2
    for entry in range(len(jumps.momenta)):
        jumps.momenta[entry] += step * jumps.scales[entry] * jumps.slopes[entry]
        squares += jumps.momenta[entry] ** 2
    return squares / 2


@kernel
def joint_trajectory(
    target: Target,
    basis: OnPath,
    position: np.ndarray,
    settings: Settings,
    of_jumps: JumpSettings,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
    """Make one transition of a process without an SDE, from the parameters at `position`.

    The position of the `target` is these parameters, followed by the shares (N, K). Return the next
    parameters, the next times of the path's entries, the probability with which the end was
    accepted, and the slope in each time at the start.
    """
    path = Path(basis.path.times.copy(), basis.path.modes, basis.path.first)
    work, step = condition_on(path, basis.indices, basis.with_prior), settings.step_size
    jumps, momenta = _jumps_of(path, basis.indices.rows, of_jumps, rng), np.empty(len(position))
    at = np.zeros((2, len(target.tilt)))
    for axis in range(len(position)):
        at[0, axis], momenta[axis] = position[axis], rng.standard_normal()
    start, energy, slopes = np.inf, np.inf, jumps.slopes
    for number in range(of_jumps.n_steps + 1):
        logp = _evaluate(target, work, path, of_jumps.reach, jumps, at)
        energy = _kick(momenta, at[1], settings, jumps, step / 2 if number else 0.0) - logp
        if number == 0:
            start, slopes = energy, jumps.slopes.copy()
        if number == of_jumps.n_steps or not energy < np.inf:
            break
        _kick(momenta, at[1], settings, jumps, step / 2)
        for axis in range(len(position)):
            at[0, axis] += step * _times_row(settings.mass_factor, axis, momenta)
        if not _drift(path.times, jumps, step):
            energy = np.inf
            break
    chance = math.exp(min(start - energy, 0.0)) if abs(start - energy) < np.inf else 0.0
    if rng.random() < chance:
        return at[0, : len(position)].copy(), path.times, chance, slopes
    return position, basis.path.times, chance, slopes
