"""This module lays out windows of rows that are so far apart that no exposure meets two of them.

`furthest` gives for each row the last row that is reached by an exposure which starts before it, or
else the row itself. So the window after one that ends at a row may start at its `furthest`.
"""

import math

import numpy as np

from ..jit.compilation import inline, kernel, loop
from ..linalg.arrays import Rows

SERIES, START, LAST = range(3)
"""These are the first columns of a table of windows, which is sorted by `START`."""

_MARGIN = 2  # A region reaches so many rows past its exposure, so the modes at its ends are free.


@inline
def _within(rows: Rows, series: int, start: int, width: int) -> tuple[int, int]:
    """Return the first and last row of a window that is cut to fit its series.

    Rows that are tied with an end of the series share the freedom of its mode.
    """
    first, final, times = rows.first[series], rows.first[series + 1] - 1, rows.times
    start, last = min(max(start, first), final), min(start + width, final)
    while last < final and (times[last] == 0.0 or times[last] == times[final]):
        last += 1
    return first if times[start] == 0.0 else start, last


@loop
def lay_windows(
    rows: Rows, furthest: np.ndarray, width: int, windows: np.ndarray, rng: np.random.Generator
) -> int:
    """Fill `windows` with some that share no exposure, and return their number.

    One window of each series lies anywhere, and the others make way for it. Otherwise a long
    exposure would only ever get a window near its start.
    """
    count = 0
    for series in range(len(rows.first) - 1):
        first, final = rows.first[series], rows.first[series + 1] - 1
        anywhere = first + 1 - width + int(rng.random() * (final - first + width - 1))
        anchor, placed = _within(rows, series, anywhere, width), False
        period = furthest[min(first + width, final)] - first
        start = first + 1 - width + int(rng.random() * max(period, width))
        while start < final or not placed:
            start, last = _within(rows, series, start, width)
            if not placed and furthest[last] > anchor[0]:
                (start, last), placed = anchor, True
            windows[count, SERIES], windows[count, START] = series, start
            windows[count, LAST], count, start = last, count + 1, furthest[last]
    return count


@loop
def lay_within(
    rows: Rows, regions: np.ndarray, windows: np.ndarray, rng: np.random.Generator
) -> int:
    """Fill `windows` with a random one inside each of the `regions`, and return their number."""
    for index in range(len(regions)):
        series, low, high = regions[index, SERIES], regions[index, START], regions[index, LAST]
        width = int(math.exp(rng.random() * math.log(2.0 * (high - low))) + 1.0)
        start = low + 1 - width + int(rng.random() * (high - low + width - 1))
        start, last = max(start, low), min(start + width, high)
        windows[index, SERIES] = series
        windows[index, START], windows[index, LAST] = _within(rows, series, start, last - start)
    return len(regions)


@kernel
def group_regions(
    rows: Rows, reach: np.ndarray, furthest: np.ndarray, exposures: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """Put a window around each of some sorted `exposures`, and split those into separate groups.

    Return these *regions*, and the group of each. If it takes more groups than `most`, some regions
    get the group `most`, and may not be separate.
    """
    regions, groups = np.empty((len(exposures), 3), np.int64), np.empty(len(exposures), np.int64)
    free, series = np.zeros(most + 1, np.int64), 0
    for index in range(len(exposures)):
        start, group = exposures[index] - 1, 0
        while start >= rows.first[series + 1]:
            series += 1
        width = reach[exposures[index]] - start + 2 * _MARGIN
        start, last = _within(rows, series, start - _MARGIN, width)
        while group < most and start < free[group]:
            group += 1
        regions[index, SERIES], regions[index, START], regions[index, LAST] = series, start, last
        groups[index], free[group] = group, furthest[last]
    return regions, groups
