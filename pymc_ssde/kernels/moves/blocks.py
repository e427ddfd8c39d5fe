"""This module moves the path of z within a block of rows, and merges the accepted blocks.

A block is a run of rows with y and the mode held at both ends, except at the ends of a series.
Within it, window moves change the path with y integrated out. The windows have random widths, and
are taken in order of their position, so the filters from both ends need only be carried from one to
the next. A scan of a block therefore takes a time that is linear in its length.

Each move is reversible under the linear Gaussian system. A scan from left to right is not, but its
reverse is the scan from right to left, so it becomes reversible if a coin chooses the direction. It
can then serve as a proposal for a model that the system only approximates, as in `hybrid.blocks`.
"""

import math
from typing import NamedTuple

import numpy as np

from ..ctmc.segments import Segment, append, blank_segment, entry_at, part
from ..jit.compilation import inline, kernel, loop
from ..kalman.averaging import is_averaged
from ..kalman.filtering import condition, site_layer
from ..kalman.messages import clear_message, fill_messages, pin_message
from ..linalg.arrays import (
    LOADING,
    VARIANCE,
    Dynamics,
    JumpLaw,
    Path,
    Rows,
    Sites,
    Steps,
    SwitchingSystem,
    triple_at,
)
from ..linalg.gaussian import predict, split_off
from ..linalg.matrix import Size, Value, first_half, matrix_at, ones, store, vector_at
from .proposals import Window, window_of
from .windows import ACCEPTED, Workspace, filter_window, metropolis_step

UNPINNED_SHARE = 0.1
"""This share of the passes for z takes each series as one block."""

_SINGULAR = 1e-12  # An axis lacks noise if the earlier ones explain all but this share of it.


class Scan(NamedTuple):
    """Says how many window moves are made in a block, and how wide their windows are."""

    n_windows: int
    tries: int  # the number of moves in each window
    finest: int  # the least width of a window
    widest: int  # the greatest, unless the block is narrower


@inline
def _inner_window(
    rows: Rows, block: Window, scan: Scan, number: int, rng: np.random.Generator
) -> Window:
    """Draw a scan's window with this `number` from the left, at a log-uniform width.

    It may overhang the block, and is then cut to fit.
    """
    gaps, place = block.last - block.start, (number + rng.random()) / scan.n_windows
    ratio = min(gaps, scan.widest) / scan.finest + 2.0
    width = int(scan.finest * math.exp(rng.random() * math.log(ratio)))
    start = block.start - width + 1 + int(place * (gaps + width - 1))
    start, last = max(start, block.start), min(max(start + width, block.start), block.last)
    if rows.times[start] == rows.times[block.start]:
        start = block.start
    if rows.times[last] == rows.times[block.last]:
        last = block.last
    elif rows.times[last] == 0.0:
        return block
    if rows.times[start] == rows.times[block.last]:
        return block
    return window_of(rows, block.series, start, last)


@loop
def _unpin_observed(sites: Sites, messages: np.ndarray, row: int) -> None:
    """Free the coordinates that a site observes exactly: pinned twice, they have no density."""
    for channel in range(sites.first[row], sites.first[row + 1]):
        for axis in range(messages.shape[1]):
            exact = sites.channels[0, channel, VARIANCE] == 0.0
            if exact and sites.channels[0, channel, LOADING + axis] != 0.0:
                messages[row, axis, VARIANCE] = np.inf


@loop
def hold_end(
    system: SwitchingSystem, block: Window, states: np.ndarray, messages: np.ndarray
) -> None:
    """Write the backward message at a block's end, which holds y there unless the series ends."""
    size = system.dynamics.size
    if block.free_end:
        clear_message(size, messages, block.last)
        return
    pin_message(size, messages, block.last, vector_at(size, states, (block.last, 0)))
    _unpin_observed(system.sites, messages, block.last)
    for axis in range(count_held(system), len(size)):
        messages[block.last, axis, VARIANCE] = np.inf


@loop
def is_singular(size: Size, cov: Value, width: int) -> bool:
    """Tell whether the covariance of the first `width` axes is singular, or is not finite."""
    rest = cov
    for axis in range(width):
        _, pivot, rest = split_off(size, rest, cov, axis)
        if not _SINGULAR * cov[axis * (len(size) + 1)] < pivot < np.inf:
            return True
    return False


@kernel
def can_pin(dynamics: Dynamics, width: int) -> bool:
    """Return whether y has a density at the end of a block, so that it can be held there.

    It has if in each mode the noise reaches all of the first `width` directions or none of them,
    and some mode has noise.
    """
    size, has_noise = dynamics.size, False
    own = ones(size) if width == len(size) else first_half(size)  # A mean of y is never pinned.
    for index in range(len(dynamics.coefficients)):
        A, _, D = triple_at(size, dynamics.coefficients, index)
        A, reached, largest, total = A * (own @ own.T), D, 1e-300, 0.0
        for cell in range(len(size) ** 2):
            largest, total = max(largest, abs(A[cell])), total + abs(D[cell])
        A = A * (1.0 / largest)
        for _ in range(width - 1):
            reached = D + A @ reached @ A.T
        if total != 0.0 and is_singular(size, reached, width):
            return False
        has_noise |= total != 0.0
    return has_noise


@inline
def count_held(system: SwitchingSystem) -> int:
    """Return how many leading components of the state are held where two blocks meet.

    The others are the mean of y over the gap before. That belongs to the earlier block, since
    nothing later depends on it. A mean that runs on through several gaps is held too.
    """
    size, rows = system.dynamics.size, system.rows
    is_free = is_averaged(size, rows.coupling) and len(rows.averaged_for) == 0
    return len(size) // 2 if is_free else len(size)


@inline
def _moments_before(size: Size, moments: np.ndarray, row: int) -> tuple[Value, Value]:
    return vector_at(size, moments, (row, 0)), matrix_at(size, moments, (row, len(size)))


@inline
def _store_moments(size: Size, pair: tuple, moments: np.ndarray, row: int) -> None:
    store(pair[0], moments, (row, 0))
    store(pair[1], moments, (row, len(size)))


@inline
def _fill_moments(
    size: Size, sites: Sites, steps: Steps, low: int, high: int, moments: np.ndarray
) -> None:
    """Carry the filtered moments from before row `low` to before row `high`, and store them all."""
    mean, cov = _moments_before(size, moments, low)
    for row in range(low, high):
        mean, cov = predict(size, triple_at(size, steps.triples, row), mean, cov)
        layer, state = site_layer(sites, steps.modes[row]), (mean, cov, 0.0, 1.0)
        mean, cov, _, _ = condition(
            size, sites.channels, layer, sites.first[row], sites.first[row + 1], state
        )
        _store_moments(size, (mean, cov), moments, row + 1)


@inline
def _replace(held: Segment, length: int, low: int, high: int, new: Segment) -> int:
    """Put `new` in place of the entries `low` to `high` - 1 of `held`, and return its length."""
    growth = len(new.times) - (high - low)
    for moved in range(length - high if growth else 0):
        entry = length - 1 - moved if growth > 0 else high + moved
        held.times[entry + growth], held.modes[entry + growth] = (
            held.times[entry],
            held.modes[entry],
        )
    held.modes[low] = new.modes[0]
    append(held, low + 1, new, 1, len(new.times))
    return length + growth


@loop
def move_within(
    system: SwitchingSystem,
    block: Window,
    held: Segment,
    length: int,
    scan: Scan,
    work: Workspace,
    moments: np.ndarray,
    before: tuple[Value, Value],
    adapted_rates: JumpLaw | None,
    rng: np.random.Generator,
    tally: np.ndarray,
) -> tuple[int, float]:
    """Make a scan of window moves on a block's path, the first `length` entries of `held`.

    `before` has the moments of y at the start of the block. The steps and the messages in `work`
    must be those along the path, and are kept so. `moments` (N + 1, n + n²) is workspace. Return
    the new length, and the gain in the log-likelihood of the block with y integrated out.
    """
    size, rows, sites, gain = system.dynamics.size, system.rows, system.sites, 0.0
    # The moments are up to date as far as `ahead`, and the messages from `behind` on.
    ahead = behind = earliest = block.start + (not block.free_start)
    _store_moments(size, before, moments, ahead)
    leftwards, low = rng.random() < 0.5, 0
    for turn in range(scan.n_windows):
        number = scan.n_windows - 1 - turn if leftwards else turn
        window = _inner_window(rows, block, scan, number, rng)
        first = window.start + (not window.free_start)
        _fill_moments(size, sites, work.steps, ahead, first, moments)
        if window.last < behind:
            fill_messages(size, sites, work.steps, window.last, behind + 1, work.messages)
        ahead, behind = max(ahead, first), min(behind, window.last)
        while low > 0 and held.times[low] > rows.times[window.start]:
            low -= 1
        low = entry_at(held, low, length, rows.times[window.start])
        high = entry_at(held, low, length, rows.times[window.last]) + 1
        count, entering = (
            append(work.current, 0, held, low, high),
            _moments_before(size, moments, first),
        )
        filtered = old = filter_window(system, work.steps, work.messages, window, entering)
        n_accepted, room = tally[ACCEPTED], len(held.times) - length + count
        for _ in range(scan.tries):
            count, filtered = metropolis_step(
                system,
                window,
                work,
                count,
                room - count,
                filtered,
                entering,
                rng,
                tally,
                None,
                adapted_rates,
            )
        if tally[ACCEPTED] > n_accepted:
            length = _replace(held, length, low, high, part(work.current, 0, count))
            ahead, behind, gain = first, window.last, gain + (filtered[2] - old[2])
    fill_messages(size, sites, work.steps, earliest, behind + 1, work.messages)
    return length, gain


@kernel
def splice(rows: Rows, old: Path, new: Path, accepted: np.ndarray) -> Path:
    """Return a path that is `new` in the gap before each `accepted` row, and `old` elsewhere."""
    kept, offered = Segment(old.times, old.modes), Segment(new.times, new.modes)
    merged, first = blank_segment(len(old.times) + len(new.times)), old.first.copy()
    count = 0
    for series in range(len(first) - 1):
        first[series], in_old, in_new = count, old.first[series], new.first[series]
        for row in range(rows.first[series], rows.first[series + 1]):
            time = rows.times[row]
            old_end = entry_at(kept, in_old - 1, old.first[series + 1], time) + 1
            new_end = entry_at(offered, in_new - 1, new.first[series + 1], time) + 1
            if accepted[row]:
                count = append(merged, count, offered, in_new, new_end)
            else:
                count = append(merged, count, kept, in_old, old_end)
            in_old, in_new = old_end, new_end
    first[-1] = count
    return Path(merged.times[:count], merged.modes[:count], first)
