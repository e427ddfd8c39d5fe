"""This module moves the path of z within a block of rows, and merges the accepted blocks.

A block is a run of rows with y and the mode held at both ends, except at the ends of a series.
Within it, a fixed number of window moves are made at random positions, with y integrated out. Each
is reversible under the linear Gaussian system, and they are chosen independently and alike, so
their sequence is reversible too. It can therefore serve as a proposal for a model that the system
only approximates, as in `hybrid.blocks`.
"""

import math

import numpy as np

from ..ctmc.segments import Segment, append, blank_segment, entry_at
from ..jit.compilation import inline, kernel, loop
from ..kalman.averaging import is_averaged
from ..kalman.messages import clear_message, pin_message
from ..linalg.arrays import LOADING, VARIANCE, JumpLaw, Path, Rows, Sites, SwitchingSystem
from ..linalg.matrix import vector_at
from .proposals import Window, window_of
from .windows import Workspace, filter_window, metropolis_step


@loop
def _inner_window(rows: Rows, block: Window, finest: int, rng: np.random.Generator) -> Window:
    """Draw a window of log-uniform width, which may overhang the block and is cut to fit."""
    gaps = block.last - block.start
    width = int(finest * math.exp(rng.random() * math.log(gaps / finest + 2.0)))
    start = block.start - width + 1 + int(rng.random() * (gaps + width - 1))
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


@inline
def count_held(system: SwitchingSystem) -> int:
    """Return how many leading components of the state are held where two blocks meet.

    The others are the mean of y over the gap before. That belongs to the earlier block, since
    nothing later depends on it. A mean that runs on through several gaps is held too.
    """
    size, rows = system.dynamics.size, system.rows
    is_free = is_averaged(size, rows.coupling) and len(rows.averaged_for) == 0
    return len(size) // 2 if is_free else len(size)


@loop
def move_within(
    system: SwitchingSystem,
    block: Window,
    held: Segment,
    length: int,
    effort: tuple[int, int],
    work: Workspace,
    before: tuple,
    adapted_rates: JumpLaw | None,
    rng: np.random.Generator,
    tally: np.ndarray,
) -> tuple[int, float]:
    """Make window moves on a block's path, which is the first `length` entries of `held`.

    `before` has the moments of y at the start of the block, and `work.messages` the message at its
    end. `effort` is the number of moves and the least width of a window. Return the new length, and
    the gain in the log-likelihood of the block with y integrated out.
    """
    rows, (tries, finest) = system.rows, effort
    filtered = first = filter_window(system, work.steps, work.messages, block, before)
    for _ in range(tries):
        window = _inner_window(rows, block, finest, rng)
        low = entry_at(held, 0, length, rows.times[window.start])
        high = entry_at(held, low, length, rows.times[window.last]) + 1
        old, spare = append(work.current, 0, held, low, high), len(held.times) - length
        new, filtered = metropolis_step(
            system,
            window,
            block,
            work,
            old,
            spare,
            filtered,
            before,
            rng,
            tally,
            None,
            True,
            adapted_rates,
        )
        tail = append(work.trial, 0, held, high, length)
        held.modes[low] = work.current.modes[0]
        length = append(held, append(held, low + 1, work.current, 1, new), work.trial, 0, tail)
    return length, filtered[2] - first[2]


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
