"""Joint proposals for z and y in blocks of rows, for likelihoods that sites only approximate.

y and the mode are held at the rows where blocks meet, so the blocks are independent. In each, a
fixed number of window moves at random places, which together are reversible under the sites, are
followed by a draw of y under the sites. Accepting a block on the ratio of true to approximate
likelihood therefore keeps the true posterior, and all blocks can be judged from one evaluation.
"""

import math

import numpy as np

from ..ctmc.segments import Segment, append, blank_segment, entry_at, grown
from ..jit.compilation import kernel, loop
from ..kalman.averaging import is_averaged
from ..kalman.messages import clear_message, fill_messages, pin_message
from ..kalman.sampling import sample_forward
from ..linalg.arrays import LOADING, VARIANCE, JumpLaw, Path, Rows, Sites, SwitchingSystem
from ..linalg.matrix import vector_at, zero_matrix
from .proposals import Window, window_end, window_of
from .windows import Workspace, filter_window, improve, workspace_for


@loop
def _inner_window(rows: Rows, block: Window, finest: int, rng: np.random.Generator) -> Window:
    """A window of log-uniform width that may hang over the block's ends and is cut to fit."""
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
    """Window moves on the first `length` entries of `held`, between `before` and the end's message.

    `effort` is their number and their least width. Returns the new length, and the gain in the log
    evidence of the block.
    """
    rows, (tries, finest) = system.rows, effort
    filtered = first = filter_window(system, work.steps, work.messages, block, before)
    for _ in range(tries):
        window = _inner_window(rows, block, finest, rng)
        low = entry_at(held, 0, length, rows.times[window.start])
        high = entry_at(held, low, length, rows.times[window.last]) + 1
        old, spare = append(work.current, 0, held, low, high), len(held.times) - length
        new, filtered = improve(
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


@loop
def _move_block(
    system: SwitchingSystem,
    block: Window,
    held: Segment,
    length: int,
    tries: int,
    work: Workspace,
    states: np.ndarray,
    noise: np.ndarray,
    rng: np.random.Generator,
    tally: np.ndarray,
) -> int:
    """Move the block's path, the first `length` entries of `held`, and redraw its states."""
    rows, size = system.rows, system.dynamics.size
    if block.free_end:
        clear_message(size, work.messages, block.last)
    else:
        pin_message(size, work.messages, block.last, vector_at(size, states, (block.last, 0)))
        _unpin_observed(system.sites, work.messages, block.last)
    # The mean over the last gap is the block's own, since nothing later depends on it.
    pinned = len(size) // 2 if is_averaged(size, rows.coupling) else len(size)
    for axis in range(pinned, len(size)):
        work.messages[block.last, axis, VARIANCE] = np.inf
    before = (vector_at(size, states, (block.start, 0)), zero_matrix(size))
    length, _ = move_within(system, block, held, length, (tries, 1), work, before, None, rng, tally)
    low = block.start if block.free_start else block.start + 1
    fill_messages(size, system.sites, work.steps, low, block.last + 1, work.messages)
    high, end = block.last + (block.free_end or pinned < len(size)), states[block.last]
    held_end = vector_at(size, states, (block.last, 0))
    sample_forward(size, system.sites, work.steps, work.messages, low, high, noise, states)
    for axis in range(0 if block.free_end else pinned):
        end[axis] = held_end[axis]
    return length


@kernel
def propose_blocks(
    system: SwitchingSystem,
    path: Path,
    states: np.ndarray,
    noise: np.ndarray,
    width: int,
    tries: int,
    max_entries: int,
    rng: np.random.Generator,
) -> tuple[Path, np.ndarray, np.ndarray, np.ndarray]:
    """A proposed path and states, the block of each row, and the tally of the window moves.

    A row where two blocks meet belongs to the earlier one.
    """
    rows, work = system.rows, workspace_for(system, path, max_entries)
    old, held = Segment(path.times, path.modes), blank_segment(max_entries)
    new, first, states = blank_segment(2 * max_entries), path.first.copy(), states.copy()
    block_of, tally = np.empty(len(rows.times), np.int64), np.zeros(3)
    count, n_blocks = 0, 0
    for series in range(len(first) - 1):
        first[series], entry, start = count, path.first[series], rows.first[series]
        block_of[start] = n_blocks
        while True:
            block = window_of(rows, series, start, window_end(rows, series, start, width, rng))
            final = entry_at(old, entry, path.first[series + 1], rows.times[block.last])
            length = append(held, 0, old, entry, final + 1)
            length = _move_block(
                system, block, held, length, tries, work, states, noise, rng, tally
            )
            if count + length > len(new.times):
                new = grown(new, count, count + length)
            count = append(new, count, held, 0 if block.free_start else 1, length)
            for row in range(start + 1, block.last + 1):
                block_of[row] = n_blocks
            n_blocks += 1
            if block.free_end:
                break
            start, entry = block.last, final
    first[-1] = count
    return Path(new.times[:count], new.modes[:count], first), states, block_of, tally


@kernel
def splice(rows: Rows, old: Path, new: Path, accepted: np.ndarray) -> Path:
    """Take from `new` what leads into each row that is `accepted`, and from `old` the rest."""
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
