"""Buffers for parts of a path, in which the moves build new ones."""

from typing import NamedTuple

import numpy as np

from ..jit.compilation import inline, inner_kernel


class Segment(NamedTuple):
    """Entries of a path. Only the mode of the first one counts: it holds at the window's start."""

    times: np.ndarray
    modes: np.ndarray


@inner_kernel
def blank_segment(room: int) -> Segment:
    return Segment(np.empty(room), np.empty(room, np.int64))


@inline
def part(segment: Segment, low: int, high: int) -> Segment:
    return Segment(segment.times[low:high], segment.modes[low:high])


@inline
def append(target: Segment, count: int, source: Segment, low: int, high: int) -> int:
    """Copy entries `low` to `high` - 1 of `source` behind the first `count` of `target`."""
    for entry in range(low, high):
        target.times[count], target.modes[count] = source.times[entry], source.modes[entry]
        count += 1
    return count


@inner_kernel
def grown(segment: Segment, count: int, needed: int) -> Segment:
    """The first `count` entries, with room for twice as many as are needed."""
    larger = blank_segment(2 * needed)
    append(larger, 0, segment, 0, count)
    return larger


@inline
def entry_at(segment: Segment, entry: int, stop: int, time: float) -> int:
    """The entry in force at `time`, searching from `entry` and before `stop`."""
    while entry + 1 < stop and segment.times[entry + 1] <= time:
        entry += 1
    return entry
