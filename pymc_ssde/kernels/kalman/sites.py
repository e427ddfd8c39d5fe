"""From the observation model as users write it to independent scalar channels, and back.

A *source* is a row of indices into a flat vector of values: the observation, the offset of its
mean, its n loadings, and its spread. The spread is a standard deviation or, for one of several
correlated observations, a row of their covariance. Gaussian elimination decorrelates those,
once for all rows that have the same loadings and spreads.
"""

from typing import NamedTuple

import numpy as np

from ..jit.compilation import inline, loop, shared_kernel, shared_loop
from ..linalg.arrays import LOADING, VALUE, VARIANCE

OBSERVATION, OFFSET = 0, 1
"""Columns of a source. Its loadings and its spread stand where those of a channel do."""

INDEPENDENT, EXACT = -1, -2
"""Kinds of source. One of several correlated observations has its place among them as its kind."""


class SiteIndices(NamedTuple):
    """Where all that the data say stands in the vector of values."""

    first: np.ndarray  # (N + 1,) where each row's channels start
    kinds: np.ndarray  # (E,)
    places: np.ndarray  # (1 or K, E, 2 + n + spread)
    n_varying: int  # values at later places are constants, whose gradient nobody needs


class Readings(NamedTuple):
    """Channels in T turns, with room for the gradient in one of them.

    Only a *leader*, the first of some rows that are alike, gets loadings and variances.
    """

    layers: np.ndarray  # (T, N) of the sources that each row is read from
    representatives: np.ndarray  # (T, N)
    next_representatives: np.ndarray  # (T, N) after a leader, the next row that is one, or N
    settled: np.ndarray  # (T,) whether the values have been read, and depend on no parameter
    values: np.ndarray  # (T, E)
    channels: np.ndarray  # (T, E, 2 + n + spread)
    values_bar: np.ndarray  # (E,)
    channels_bar: np.ndarray  # (E, 2 + n + spread)


def rows_alike(first: np.ndarray, kinds: np.ndarray, places: np.ndarray) -> np.ndarray:
    """For each row, the first one whose sources differ only in their observations and offsets."""
    counts, rng = np.diff(first), np.random.default_rng(0)
    rows = np.repeat(np.arange(len(counts)), counts)
    within, columns = np.arange(len(rows)) - first[rows], [kinds.astype(np.uint32)]
    columns += [column for layer in places for column in layer.T[LOADING:]]
    hashes, sums = np.ones(len(rows), np.uint64), np.zeros(len(counts), np.uint64)
    for column in columns:
        hashes += column * rng.integers(2**63, dtype=np.uint64)
    np.add.at(sums, rows, hashes * rng.integers(2**63, size=counts.max(), dtype=np.uint64)[within])
    _, earliest, which = np.unique(sums, return_index=True, return_inverse=True)
    # Equal hashes prove nothing.
    alike = np.where(counts[earliest[which]] == counts, earliest[which], np.arange(len(counts)))
    twins, differs = first[alike[rows]] + within, np.zeros(len(rows), bool)
    for column in columns:
        differs |= column != column[twins]
    alike[rows[differs]] = rows[differs]
    return alike


@shared_kernel
def blank_readings(
    sources: SiteIndices, alike: np.ndarray, layers: np.ndarray, spare: int
) -> Readings:
    """With room for `spare` further channels. `alike` is as in `SystemIndices`."""
    (n_layers, count, width), (turns, n_rows) = sources.places.shape, layers.shape
    representatives, following = (
        np.empty((turns, n_rows), np.int64),
        np.empty((turns, n_rows), np.int64),
    )
    earliest, settled = np.empty((n_layers, n_rows), np.int64), np.empty(turns, np.int64)
    for turn in range(turns):
        for row in range(n_rows - 1, -1, -1):
            earliest[layers[turn, row], alike[row] if len(alike) else row] = row
        settled[turn], later = False, n_rows
        for row in range(n_rows - 1, -1, -1):
            representatives[turn, row] = earliest[
                layers[turn, row], alike[row] if len(alike) else row
            ]
            if representatives[turn, row] == row:
                following[turn, row], later = later, row
    count += spare
    values, channels = np.empty((turns, count)), np.empty((turns, count, width))
    bars = np.empty(count), np.empty((count, width))
    return Readings(layers, representatives, following, settled, values, channels, *bars)


@inline
def _has_blocks(n: int, sources: SiteIndices) -> bool:
    """Of several correlated observations."""
    return sources.places.shape[2] > LOADING + n + 1


@inline
def _block_size(kinds: np.ndarray, start: int) -> int:
    count = 1
    while start + count < len(kinds) and kinds[start + count] == count:
        count += 1
    return count


@loop
def _read_representative(
    spread: int, values: np.ndarray, sources: SiteIndices, readings: Readings, turn: int, row: int
) -> bool:
    """The factors of the elimination take the place of the covariances that it has removed."""
    kinds, places, channels = sources.kinds, sources.places, readings.channels[turn]
    layer, valid = readings.layers[turn, row], True
    for e in range(sources.first[row], sources.first[row + 1]):
        kind = kinds[e]
        stop = spread + (_block_size(kinds, e - kind) if kind >= 0 else 0)
        for column in range(LOADING, stop):
            channels[e, column] = values[places[layer, e, column]]
        for place in range(kind):
            pivot = e - kind + place
            factor = channels[e, spread + place] / channels[pivot, VARIANCE]
            channels[e, spread + place] = factor
            for column in range(LOADING, stop):
                if not spread <= column <= spread + place:
                    channels[e, column] -= factor * channels[pivot, column]
        if kind == EXACT:
            channels[e, VARIANCE] = 0.0
            continue
        if kind == INDEPENDENT:
            deviation = values[places[layer, e, spread]]
            variance = deviation * abs(deviation)
        else:
            variance = channels[e, spread + kind]
        channels[e, VARIANCE] = variance if 0.0 < variance < np.inf else np.nan
        valid = valid and 0.0 < variance < np.inf
    return valid


@shared_loop
def read_channels(
    n: int, values: np.ndarray, sources: SiteIndices, readings: Readings, turn: int
) -> bool:
    """Fill one turn of `readings`; False if a spread is bad."""
    first, places, own, valid, row = sources.first, sources.places, readings.values, True, 0
    while row < len(first) - 1:
        valid &= _read_representative(LOADING + n, values, sources, readings, turn, row)
        row = readings.next_representatives[turn, row]
    varies = False
    for row in range(0 if readings.settled[turn] else len(first) - 1):
        # The compiler makes faster code of indices that cannot be negative.
        layer, low, high = readings.layers[turn, row], max(first[row], 0), first[row + 1]
        for e in range(low, high):
            observation, offset = places[layer, e, OBSERVATION], places[layer, e, OFFSET]
            own[turn, e] = values[observation] - values[offset]
            varies |= min(observation, offset) < sources.n_varying
        shift = first[readings.representatives[turn, row]] - low
        for e in range(low, high if _has_blocks(n, sources) else low):
            kind, value, varies = sources.kinds[e + shift], own[turn, e], True
            for place in range(kind):
                factor = readings.channels[turn, e + shift, LOADING + n + place]
                value -= factor * own[turn, e - kind + place]
            own[turn, e] = value
    readings.settled[turn] = not varies
    return valid


@shared_loop
def fill_followers(first: np.ndarray, readings: Readings, turn: int) -> None:
    """Make each row's channels whole, as those of `Sites` are, with the factors too."""
    channels = readings.channels
    for row in range(len(first) - 1):
        shift = first[readings.representatives[turn, row]] - first[row]
        for e in range(first[row], first[row + 1]):
            channels[turn, e, VALUE] = readings.values[turn, e]
            for column in range(VARIANCE, channels.shape[2]):
                channels[turn, e, column] = channels[turn, e + shift, column]


@shared_loop
def clear_representatives(first: np.ndarray, readings: Readings, turn: int) -> None:
    """Zero the gradient in their channels, for all their rows to add to."""
    row = 0
    while row < len(first) - 1:
        for e in range(first[row], first[row + 1]):
            for column in range(readings.channels_bar.shape[1]):
                readings.channels_bar[e, column] = 0.0
        row = readings.next_representatives[turn, row]


@loop
def _pull_back_representative(
    spread: int,
    values: np.ndarray,
    sources: SiteIndices,
    readings: Readings,
    turn: int,
    row: int,
    values_bar: np.ndarray,
) -> None:
    kinds, places, layer = sources.kinds, sources.places, readings.layers[turn, row]
    channels, bars = readings.channels[turn], readings.channels_bar
    for e in range(sources.first[row + 1] - 1, sources.first[row] - 1, -1):
        kind, stop = kinds[e], spread
        if kind == INDEPENDENT:
            index = places[layer, e, spread]
            values_bar[index] += 2.0 * values[index] * bars[e, VARIANCE]
        elif kind != EXACT:
            stop += _block_size(kinds, e - kind)
            bars[e, spread + kind] += bars[e, VARIANCE]
        for place in range(kind - 1, -1, -1):
            pivot, factor = e - kind + place, channels[e, spread + place]
            factor_bar = bars[e, spread + place]
            for column in range(LOADING, stop):
                if not spread <= column <= spread + place:
                    factor_bar -= bars[e, column] * channels[pivot, column]
                    bars[pivot, column] -= factor * bars[e, column]
            bars[e, spread + place] = factor_bar / channels[pivot, VARIANCE]
            bars[pivot, VARIANCE] -= factor * bars[e, spread + place]
        for column in range(LOADING, stop):
            values_bar[places[layer, e, column]] += bars[e, column]


@shared_loop
def pull_back_channels(
    n: int,
    values: np.ndarray,
    sources: SiteIndices,
    readings: Readings,
    turn: int,
    values_bar: np.ndarray,
) -> None:
    """Reverse `read_channels`: use up the gradient in `readings` and add it to `values_bar`."""
    first, places, own_bar = sources.first, sources.places, readings.values_bar
    for row in range(0 if readings.settled[turn] else len(first) - 1):
        layer, low, high = readings.layers[turn, row], max(first[row], 0), first[row + 1]
        shift = first[readings.representatives[turn, row]] - low
        for e in range(high - 1, low if _has_blocks(n, sources) else high, -1):
            kind, bar = sources.kinds[e + shift], own_bar[e]
            for place in range(kind):
                pivot, column = e - kind + place, LOADING + n + place
                readings.channels_bar[e + shift, column] -= bar * readings.values[turn, pivot]
                own_bar[pivot] -= bar * readings.channels[turn, e + shift, column]
        for e in range(low, high):
            bar = own_bar[e]
            if places[layer, e, OBSERVATION] < sources.n_varying:
                values_bar[places[layer, e, OBSERVATION]] += bar
            if places[layer, e, OFFSET] < sources.n_varying:
                values_bar[places[layer, e, OFFSET]] -= bar
    row = 0
    while row < len(first) - 1:
        _pull_back_representative(LOADING + n, values, sources, readings, turn, row, values_bar)
        row = readings.next_representatives[turn, row]
