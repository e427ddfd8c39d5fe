"""This module pools the stored segment of a path with others, to integrate z out near a row.

Every mode gets equally many segments that are in that mode at the row, as `conditional_segments`
draws them. The stored segment stands in for one of those of its own mode.
"""

import math
from typing import NamedTuple

import numpy as np

from ..ctmc.segments import Segment, append, blank_segment, entry_at, grown, part
from ..jit.compilation import inline, loop, shared_kernel
from ..linalg.arrays import JumpLaw, Path, Rows
from ..moves.proposals import Window, total_hazard
from .conditional_segments import ModeTables, draw_segment, entry_near, sum_tables

STORED, FRESH, UNBOUND = range(3)
"""A pool has the stored segment, or only new ones, or new ones that ignore the row's known jump."""


class Pool(NamedTuple):
    """Holds the distinct segments of path that are weighed against each other."""

    entries: Segment  # all segments, end to end
    first: np.ndarray  # (P + 1,) where each starts
    modes: np.ndarray  # (P,) the mode of each at the row that is left out
    logs: np.ndarray  # (P,) the log-weight of each, without any factor that a guided draw has


@inline
def member(pool: Pool, index: int) -> Segment:
    """Return a view of one segment of a pool."""
    return part(pool.entries, pool.first[index], pool.first[index + 1])


@inline
def stored_between(path: Path, series: int, entry: int, start: float, end: float) -> tuple:
    """Return the segment of a path between two times, and its first entry, found from `entry`."""
    entry = entry_near(path, series, entry, start)
    stop = entry_near(path, series, entry, end) + 1
    return Segment(path.times[entry:stop], path.modes[entry:stop]), entry


@loop
def _log_prior(law: JumpLaw, rows: Rows, window: Window, segment: Segment) -> float:
    """Return the log-density of a segment's jumps under the law that proposed them."""
    total, row = -total_hazard(law, rows, window, segment), window.start
    for entry in range(1, len(segment.times)):
        while rows.times[row + 1] < segment.times[entry]:
            row += 1
        source, target = segment.modes[entry - 1], segment.modes[entry]
        total += math.log(law.rates[rows.rate_group[row], source, target])
    return total


@loop
def _is_same(one: Segment, other: Segment) -> bool:
    """Tell whether two segments of one window make the same jumps."""
    same = len(one.times) == len(other.times) and one.modes[0] == other.modes[0]
    for entry in range(1, len(one.times) if same else 0):
        same &= one.times[entry] == other.times[entry] and one.modes[entry] == other.modes[entry]
    return same


@shared_kernel
def draw_pool(
    law: JumpLaw,
    rows: Rows,
    tables: ModeTables,
    window: Window,
    row: int,
    stored: Segment,
    per_mode: int,
    by_state: bool,
    source: int,
    rng: np.random.Generator,
) -> Pool:
    """Return a pool of `per_mode` segments for each mode at `row`, with equal ones merged.

    The `stored` segment comes first if that is the `source`, and is alone if `per_mode` is 0. It
    may run on past the window, and all segments then share that part. If the rates go `by_state`,
    `law` only proposes.
    """
    n_modes, length, count = len(tables.logs), len(stored.times), 0
    within = entry_at(stored, 0, length, rows.times[window.last]) + 1
    own = stored.modes[entry_at(stored, 0, length, rows.times[row])]
    sum_tables(law, tables, window, row, part(stored, 0, within))
    most, entries, sample = n_modes * per_mode + 1, blank_segment(64), blank_segment(16)
    first, modes, logs = np.zeros(most + 1, np.int64), np.empty(most, np.int64), np.empty(most)
    for turn in range(max(most - 1, 1)):
        mode, new = (own + turn // max(per_mode, 1)) % n_modes, part(stored, 0, within)
        log = tables.before[row, mode] + tables.after[row, mode] if per_mode else 0.0
        if log == -np.inf:
            continue
        if per_mode and (turn or source != STORED):
            unbound = source == UNBOUND
            sample, used = draw_segment(law, rows, tables, window, row, mode, unbound, sample, rng)
            new = part(sample, 0, used)
        log -= _log_prior(law, rows, window, new) if by_state and per_mode else 0.0
        end, twin = first[count] + len(new.times) + length - within, 0
        if end > len(entries.times):
            entries = grown(entries, first[count], end)
        start = append(entries, first[count], new, 0, len(new.times))
        first[count + 1] = append(entries, start, stored, within, length)
        pool, modes[count], logs[count] = Pool(entries, first, modes, logs), mode, -np.inf
        while not _is_same(member(pool, twin), member(pool, count)):
            twin += 1
        logs[twin], count = np.logaddexp(logs[twin], log), max(count, twin + 1)
    return Pool(entries, first[: count + 1], modes[:count], logs[:count])
