"""This module evaluates the log-posterior as a function of the parameters and the jump times.

It serves the trajectories that move both, for a likelihood of the occupancy without an SDE. With
the sequence of modes held, the density is continuous in the times, except at rows where the rates
change or the mode is observed. Those rows are *walls*, which no jump may pass. Delaying a jump from
mode j to k adds time to j and takes it from k, so

    ∂ log π / ∂τ = λₖ - λⱼ + Σ (∂ℓ/∂sⱼ - ∂ℓ/∂sₖ) / h,

where λ is an exit rate, and the sum is over the exposures that contain τ, each with its length h,
shares s and log-likelihood ℓ. The position of the `Target` must be the parameters followed by the
shares (N, K), so that the model's graph supplies ∂ℓ/∂s.
"""

from typing import NamedTuple

import numpy as np

from ..densities.assembly import Conditional, condition_on
from ..exposures.occupancy import fill_shares
from ..jit.compilation import loop, shared_kernel
from ..linalg.arrays import Path, Rows
from .target import OnPath, Target, log_posterior


class Walls(NamedTuple):
    """Says where the exposures end, and where the density is discontinuous."""

    reach: np.ndarray  # (N,) of the exposures, as in `exposures.occupancy`
    rows: np.ndarray  # (N,) which rows are walls; the last of each series must be


class MovingJumps(NamedTuple):
    """Holds a path whose times the caller may change, and workspace to evaluate it."""

    path: Path
    series: np.ndarray  # of each entry of the path
    bounds: np.ndarray  # (entries, 2) the times of the walls around it; it stays if it is at one
    groups: np.ndarray  # of the rates that hold between those
    slopes: np.ndarray  # of the log-density in its time
    counted: np.ndarray  # its time as the statistics in `work` have it
    reach: np.ndarray
    work: Conditional
    shown: np.ndarray  # the position of the target and its gradient, as two rows
    worths: np.ndarray  # (N + 1, K) workspace for the slope in the time in each mode, by gap


@shared_kernel
def moving_jumps(target: Target, basis: OnPath, walls: Walls) -> MovingJumps:
    """Prepare a copy of the path of `basis` for calls of `log_posterior_with_jumps`."""
    path, rows = (
        Path(basis.path.times.copy(), basis.path.modes, basis.path.first),
        basis.indices.rows,
    )
    count, times = len(path.times), rows.times
    owners, bounds, groups = (
        np.zeros(count, np.int64),
        np.zeros((count, 2)),
        np.zeros(count, np.int64),
    )
    for series in range(len(rows.first) - 1):
        entry, low = path.first[series] + 1, rows.first[series]
        for high in range(low + 1, rows.first[series + 1]):
            if not walls.rows[high]:
                continue
            while entry < path.first[series + 1] and path.times[entry] <= times[high]:
                bounds[entry, 0], bounds[entry, 1] = times[low], times[high]
                owners[entry], groups[entry], entry = series, rows.rate_group[low], entry + 1
            low = high
    work, shown = condition_on(path, basis.indices, True), np.zeros((2, len(target.tilt)))
    worths = np.empty((len(times) + 1, work.law.exits.shape[1]))
    slopes, counted = np.zeros(count), path.times.copy()
    return MovingJumps(
        path, owners, bounds, groups, slopes, counted, walls.reach, work, shown, worths
    )


@loop
def _recount(jumps: MovingJumps) -> None:
    """Bring the time spent in each mode, on the diagonal of the path's statistics, up to date."""
    (times, modes, _), statistics = jumps.path, jumps.work.statistics
    for entry in range(1, len(times)):
        delay, group = times[entry] - jumps.counted[entry], jumps.groups[entry]
        statistics[group, modes[entry - 1], modes[entry - 1]] += delay
        statistics[group, modes[entry], modes[entry]] -= delay
        jumps.counted[entry] = times[entry]


@loop
def _fill_slopes(jumps: MovingJumps, rows: Rows, shares_bar: np.ndarray) -> None:
    """Compute the slope in each jump's time, from the gradient (N, K) in the shares."""
    (times, modes, first), worths, exits = jumps.path, jumps.worths, jumps.work.law.exits
    for cell in range(worths.size):
        worths.flat[cell] = 0.0
    for series in range(len(rows.first) - 1):
        entry, start = first[series] + 1, rows.first[series] + 1
        for row in range(start, rows.first[series + 1]):
            # An exposure is added to a running sum here, and taken out again after its last gap.
            length = rows.times[jumps.reach[row]] - rows.times[row - 1]
            weight = 1.0 / length if length > 0.0 else 0.0
            for mode in range(worths.shape[1]):
                worth = shares_bar[row, mode] * weight
                worths[row, mode] += worth + (worths[row - 1, mode] if row > start else 0.0)
                worths[jumps.reach[row] + 1, mode] -= worth
            while entry < first[series + 1] and times[entry] <= rows.times[row]:
                group, source, target = jumps.groups[entry], modes[entry - 1], modes[entry]
                slope = worths[row, source] - exits[group, source]
                jumps.slopes[entry], entry = (
                    slope - worths[row, target] + exits[group, target],
                    entry + 1,
                )


@shared_kernel
def log_posterior_with_jumps(
    target: Target, jumps: MovingJumps, position: np.ndarray, gradient: np.ndarray
) -> float:
    """Return the log-density, and fill in `jumps.slopes` and the `gradient` in the parameters.

    The parameters are the leading entries of `position`, and their gradient those of `gradient`.
    """
    rows, (shown, shown_bar) = jumps.work.indices.rows, (jumps.shown[0], jumps.shown[1])
    shape = len(rows.times), jumps.worths.shape[1]
    count = len(shown) - shape[0] * shape[1]
    for axis in range(count):
        shown[axis] = position[axis]
    fill_shares(jumps.path, rows, jumps.reach, shown[count:].reshape(shape))
    _recount(jumps)
    logp = log_posterior(target, jumps.work, shown, shown_bar)
    _fill_slopes(jumps, rows, shown_bar[count:].reshape(shape))
    for axis in range(count):
        gradient[axis] = shown_bar[axis]
    return logp
