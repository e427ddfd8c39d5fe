"""This module computes the share of an exposure that a path spends in each mode.

An exposure goes by the row after the one that it starts at. It ends at the row that the array
`reach` gives for that index, so one that fills a single gap has its own index for its reach.
"""

import numpy as np

from ..ctmc.entries import entered_at
from ..ctmc.segments import Segment, entry_at
from ..jit.compilation import inline, kernel, loop, shared_kernel
from ..linalg.arrays import JumpLaw, Path, Rows
from ..moves.proposals import small_step


@inline
def add_shares(
    span: tuple[float, float], mode: int, jumps: Segment, low: int, high: int, shares: np.ndarray
) -> None:
    """Add to `shares` (K,) the share of the time between the two of `span` spent in each mode.

    That time starts in `mode`, and has the jumps `low` to `high` - 1.
    """
    (start, end), done = span, 0.0
    for jump in range(low, high):
        # Multiples of 2⁻⁵² add up exactly, so that no sum of shares exceeds 1.
        reached = ((jumps.times[jump] - start) / (end - start) + 1.0) - 1.0
        shares[mode] += reached - done
        mode, done = jumps.modes[jump], reached
    shares[mode] += 1.0 - done


@loop
def _fill_gaps(path: Path, rows: Rows, shares: np.ndarray) -> None:
    """Overwrite `shares` with those of the gap before each row."""
    whole = Segment(path.times, path.modes)
    for cell in range(shares.size):
        shares.flat[cell] = 0.0
    for series in range(len(rows.first) - 1):
        entry, stop, start = path.first[series], path.first[series + 1], 0.0
        for row in range(rows.first[series], rows.first[series + 1]):
            span = start, rows.times[row]
            final = entry_at(whole, entry, stop, span[1])
            add_shares(span, path.modes[entry], whole, entry + 1, final + 1, shares[row])
            entry, start = final, span[1]


@loop
def _join_gaps(rows: Rows, reach: np.ndarray, shares: np.ndarray, totals: np.ndarray) -> None:
    """Turn the `shares` of gaps into those of exposures, through the running `totals` of time."""
    n_modes = shares.shape[1]
    for series in range(len(rows.first) - 1):
        start, stop = rows.first[series], rows.first[series + 1]
        for mode in range(n_modes):
            totals[start, mode] = total = 0.0
            for row in range(start + 1, stop):
                total += shares[row, mode] * (rows.times[row] - rows.times[row - 1])
                totals[row, mode] = total
        for row in range(start + 1, stop):
            end, length, spent, done = reach[row], 0.0, 0.0, 0.0
            for mode in range(n_modes if end > row else 0):
                length += totals[end, mode] - totals[row - 1, mode]
            # As in `add_shares`, a mode that is not visited gets exactly 0, and the sum is 1.
            for mode in range(n_modes if length > 0.0 else 0):
                spent += totals[end, mode] - totals[row - 1, mode]
                reached = (spent / length + 1.0) - 1.0
                shares[row, mode], done = reached - done, reached


@shared_kernel
def fill_shares(path: Path, rows: Rows, reach: np.ndarray, shares: np.ndarray) -> None:
    """Overwrite `shares` with the result of `shares_in_exposures`."""
    _fill_gaps(path, rows, shares)
    for row in range(len(reach)):
        if reach[row] > row:
            _join_gaps(rows, reach, shares, np.empty(shares.shape))
            return


@kernel
def shares_in_exposures(path: Path, rows: Rows, reach: np.ndarray, n_modes: int) -> np.ndarray:
    """Return the share (N, K) of each mode, from the row before each row to its `reach`.

    If that time has no length, the mode at that instant gets all of it.
    """
    shares = np.empty((len(rows.times), n_modes))
    fill_shares(path, rows, reach, shares)
    return shares


def shares_in_gaps(path: Path, rows: Rows, n_modes: int) -> np.ndarray:
    """Return the share (N, K) of the gap before each row that a path spends in each mode."""
    return shares_in_exposures(path, rows, np.arange(len(rows.times)), n_modes)


@kernel
def shift_in_gaps(
    law: JumpLaw, rows: Rows, path: Path, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Propose to move one jump of each gap within that gap, which leaves z at the rows alone.

    Returns the new times, the row that each entry leads into, and by row the log of the ratio of
    the new prior density to the old.
    """
    times, whole = path.times.copy(), Segment(path.times, path.modes)
    owners, ratios = np.zeros(len(times), np.int64), np.zeros(len(rows.times))
    for series in range(len(rows.first) - 1):
        final, stop = path.first[series], path.first[series + 1]
        for row in range(rows.first[series] + 1, rows.first[series + 1]):
            start, end, entry = rows.times[row - 1], rows.times[row], final
            final = entry_at(whole, entry, stop, end)
            free = final - entry - (entered_at(rows, row) >= 0)
            if free <= 0:
                continue
            jump = entry + 1 + int(rng.random() * free)
            new = times[jump] + (end - start) * small_step(rng)
            if max(start, times[jump - 1]) < new < (times[jump + 1] if jump < final else end):
                exits = law.exits[rows.rate_group[row - 1]]
                faster = exits[path.modes[jump - 1]] - exits[path.modes[jump]]
                ratios[row], owners[jump], times[jump] = (times[jump] - new) * faster, row, new
    return times, owners, ratios
