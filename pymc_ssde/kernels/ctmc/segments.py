"""This module provides the buffers in which the moves build new segments of a path."""

from typing import NamedTuple

import numpy as np

from ..jit.compilation import inline, inner_kernel


class Segment(NamedTuple):
    """Holds consecutive entries of a path, each a time and the mode that holds from then on.

    The first entry gives the mode at the segment's start, and its time may lie before that.
    """

    times: np.ndarray
    modes: np.ndarray


@inner_kernel
def blank_segment(capacity: int) -> Segment:
    """Allocate a segment for `capacity` entries, which are left unset."""
    return Segment(np.empty(capacity), np.empty(capacity, np.int64))


@inline
def part(segment: Segment, low: int, high: int) -> Segment:
    """Return a view of the entries `low` to `high` - 1 of a segment."""
    return Segment(segment.times[low:high], segment.modes[low:high])


@inline
def append(target: Segment, count: int, source: Segment, low: int, high: int) -> int:
    """Copy the entries `low` to `high` - 1 of `source` behind the first `count` of `target`.

    Returns the new number of entries. The caller must ensure that they fit.
    """
    for entry in range(low, high):
        target.times[count], target.modes[count] = source.times[entry], source.modes[entry]
        count += 1
    return count


@inner_kernel
def grown(segment: Segment, count: int, needed: int) -> Segment:
    """Return a copy of the first `count` entries, in a segment with twice the `needed` capacity."""
    larger = blank_segment(2 * needed)
    append(larger, 0, segment, 0, count)
    return larger


@inline
def entry_at(segment: Segment, entry: int, stop: int, time: float) -> int:
    """Return the index of the entry that holds at `time`, searching from `entry` to `stop` - 1."""
    while entry + 1 < stop and segment.times[entry + 1] <= time:
        entry += 1
    return entry
