"""Buffers for parts of a path, in which the moves build new ones."""

from typing import NamedTuple

import numpy as np

from ..base.compilation import inline, inner_kernel


class Stretch(NamedTuple):
    """Entries of a path. Only the mode of the first one counts: it holds at the window's start."""

    times: np.ndarray
    modes: np.ndarray


@inner_kernel
def blank_stretch(room: int) -> Stretch:
    return Stretch(np.empty(room), np.empty(room, np.int64))


@inline
def part(stretch: Stretch, low: int, high: int) -> Stretch:
    return Stretch(stretch.times[low:high], stretch.modes[low:high])


@inline
def append(target: Stretch, count: int, source: Stretch, low: int, high: int) -> int:
    """Copy entries `low` to `high` - 1 of `source` behind the first `count` of `target`."""
    for entry in range(low, high):
        target.times[count], target.modes[count] = source.times[entry], source.modes[entry]
        count += 1
    return count


@inner_kernel
def grown(stretch: Stretch, count: int, needed: int) -> Stretch:
    """The first `count` entries, with room for twice as many as are needed."""
    larger = blank_stretch(2 * needed)
    append(larger, 0, stretch, 0, count)
    return larger


@inline
def entry_at(stretch: Stretch, entry: int, stop: int, time: float) -> int:
    """The entry in force at `time`, searching from `entry` and before `stop`."""
    while entry + 1 < stop and stretch.times[entry + 1] <= time:
        entry += 1
    return entry
