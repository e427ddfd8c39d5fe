"""Turn Gaussian observations, as users write them, into independent scalar ones, with gradients.

The filters take one scalar observation `value ~ N(loading · y, variance)` at a time. That is a
*channel*, and the channels of one row are its *site*. A vector x ~ N(H y + c, R) is brought into
this form by the factorisation R = L Δ Lᵀ, with L unit lower triangular and Δ diagonal:

    L⁻¹ (x - c) ~ N(L⁻¹ H y, Δ).

As det L = 1, the density is unchanged. Gaussian elimination does this once for all rows that have
the same H and R. The first of them is their *representative*, and holds the result for all.

The inputs lie in one flat vector of values. A *source* lists the indices there of one channel's
observation, the offset c of its mean, its n loadings, and its *spread*. The spread is a standard
deviation or, for one of several correlated observations, a row of R. If the observations depend on
the mode, the sources have a *layer* for each mode. A *turn* is one pass over all rows that reads a
chosen layer at each, such as the same mode throughout, or the modes along a path.
"""

from typing import NamedTuple

import numpy as np

from ..jit.compilation import inline, loop, shared_kernel, shared_loop
from ..linalg.arrays import LOADING, VALUE, VARIANCE

OBSERVATION, OFFSET = 0, 1
"""These are the first columns of a source. Its loadings and spread stand as in a channel."""

INDEPENDENT, EXACT = -1, -2
"""These are kinds of source. The kind of a correlated observation is its position in its block."""

_REPRESENTATIVES, _VALUES = range(2)  # the columns of `Readings.settled`


class SiteIndices(NamedTuple):
    """Says where the numbers of every Gaussian observation stand in the vector of values."""

    first: np.ndarray  # (N + 1,) where each row's channels start
    kinds: np.ndarray  # (E,)
    indices: np.ndarray  # (1 or K, E, 2 + n + spread) the source of each channel, by layer
    n_varying: int  # values at later indices are constants, whose gradient nobody needs


class Readings(NamedTuple):
    """Holds the decorrelated channels of T turns, and the gradient in those of one turn.

    Every row has its own values, but only a representative row gets loadings and variances.
    """

    layers: np.ndarray  # (T, N) the layer of sources that each row is read from
    representatives: np.ndarray  # (T, N)
    next_representatives: np.ndarray  # (T, N) after a representative, the next one, or N
    # (T, 2) whether the representatives, and the values, have been read and depend on no parameter
    settled: np.ndarray
    values: np.ndarray  # (T, E)
    channels: np.ndarray  # (T, E, 2 + n + spread)
    values_bar: np.ndarray  # (E,)
    channels_bar: np.ndarray  # (E, 2 + n + spread)


def rows_alike(first: np.ndarray, kinds: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Return, for each row, the first row that has the same loadings and spreads.

    Rows are matched by a hash and then compared. After a collision, a row stands for itself.
    """
    counts, rng = np.diff(first), np.random.default_rng(0)
    rows = np.repeat(np.arange(len(counts)), counts)
    within, columns = np.arange(len(rows)) - first[rows], [kinds.astype(np.uint32)]
    columns += [column for layer in indices for column in layer.T[LOADING:]]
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
    """Allocate readings with `spare` further channels, and find each row's representative.

    `alike` is the result of `rows_alike`, or empty if every row stands for itself.
    """
    (n_layers, count, width), (turns, n_rows) = sources.indices.shape, layers.shape
    representatives, following = (
        np.empty((turns, n_rows), np.int64),
        np.empty((turns, n_rows), np.int64),
    )
    earliest, settled = np.empty((n_layers, n_rows), np.int64), np.empty((turns, 2), np.int64)
    for turn in range(turns):
        for row in range(n_rows - 1, -1, -1):
            earliest[layers[turn, row], alike[row] if len(alike) else row] = row
        settled[turn, _REPRESENTATIVES], settled[turn, _VALUES], later = False, False, n_rows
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
    """Tell whether any observations are correlated with others."""
    return sources.indices.shape[2] > LOADING + n + 1


@inline
def _block_size(kinds: np.ndarray, start: int) -> int:
    """Count the correlated observations in the block that begins at channel `start`."""
    count = 1
    while start + count < len(kinds) and kinds[start + count] == count:
        count += 1
    return count


@loop
def _read_representative(
    spread: int, values: np.ndarray, sources: SiteIndices, readings: Readings, turn: int, row: int
) -> tuple[bool, bool]:
    """Decorrelate the loadings and variances of one row.

    Tell whether its noise is valid, and whether all that was read is constant. `spread` is the
    first column of the spreads. The factors of the elimination overwrite the covariances that it
    has removed.
    """
    kinds, indices, channels = sources.kinds, sources.indices, readings.channels[turn]
    layer, valid, lowest = readings.layers[turn, row], True, sources.n_varying
    for e in range(sources.first[row], sources.first[row + 1]):
        kind = kinds[e]
        stop = spread + (_block_size(kinds, e - kind) if kind >= 0 else 0)
        for column in range(LOADING, stop):
            channels[e, column] = values[indices[layer, e, column]]
            lowest = min(lowest, indices[layer, e, column])
        for earlier in range(kind):
            pivot = e - kind + earlier
            factor = channels[e, spread + earlier] / channels[pivot, VARIANCE]
            channels[e, spread + earlier] = factor
            for column in range(LOADING, stop):
                if not spread <= column <= spread + earlier:
                    channels[e, column] -= factor * channels[pivot, column]
        if kind == EXACT:
            channels[e, VARIANCE] = 0.0
            continue
        if kind == INDEPENDENT:
            deviation = values[indices[layer, e, spread]]
            variance, lowest = deviation * abs(deviation), min(lowest, indices[layer, e, spread])
        else:
            variance = channels[e, spread + kind]
        channels[e, VARIANCE] = variance if 0.0 < variance < np.inf else np.nan
        valid = valid and 0.0 < variance < np.inf
    return valid, lowest >= sources.n_varying


@shared_loop
def read_channels(
    n: int, values: np.ndarray, sources: SiteIndices, readings: Readings, turn: int
) -> bool:
    """Fill one turn of `readings` from the values. Return False if any noise is invalid."""
    first, indices, own, settled = sources.first, sources.indices, readings.values, readings.settled
    valid, constant, row = True, True, len(first) if settled[turn, _REPRESENTATIVES] else 0
    while row < len(first) - 1:
        found = _read_representative(LOADING + n, values, sources, readings, turn, row)
        valid, constant = valid and found[0], constant and found[1]
        row = readings.next_representatives[turn, row]
    varies = _has_blocks(n, sources) and not constant
    for row in range(0 if settled[turn, _VALUES] else len(first) - 1):
        # The compiler makes faster code of indices that cannot be negative.
        layer, low, high = readings.layers[turn, row], max(first[row], 0), first[row + 1]
        for e in range(low, high):
            observation, offset = indices[layer, e, OBSERVATION], indices[layer, e, OFFSET]
            own[turn, e] = values[observation] - values[offset]
            varies |= min(observation, offset) < sources.n_varying
        shift = first[readings.representatives[turn, row]] - low
        for e in range(low, high if _has_blocks(n, sources) else low):
            kind, value = sources.kinds[e + shift], own[turn, e]
            for earlier in range(kind):
                factor = readings.channels[turn, e + shift, LOADING + n + earlier]
                value -= factor * own[turn, e - kind + earlier]
            own[turn, e] = value
    settled[turn, _REPRESENTATIVES], settled[turn, _VALUES] = valid and constant, not varies
    return valid


@shared_loop
def copy_to_alike_rows(first: np.ndarray, readings: Readings, turn: int) -> None:
    """Give every row a full copy of its channels, in the layout of `Sites`.

    The loadings, variances and elimination factors come from the row's representative.
    """
    channels = readings.channels
    for row in range(len(first) - 1):
        shift = first[readings.representatives[turn, row]] - first[row]
        for e in range(first[row], first[row + 1]):
            channels[turn, e, VALUE] = readings.values[turn, e]
            for column in range(VARIANCE, channels.shape[2]):
                channels[turn, e, column] = channels[turn, e + shift, column]


@shared_loop
def clear_representatives(first: np.ndarray, readings: Readings, turn: int) -> None:
    """Zero the gradient in the channels of the representative rows, for all rows to add to."""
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
    """Reverse `_read_representative`, adding the gradient of one row to `values_bar`."""
    kinds, indices, layer = sources.kinds, sources.indices, readings.layers[turn, row]
    channels, bars = readings.channels[turn], readings.channels_bar
    for e in range(sources.first[row + 1] - 1, sources.first[row] - 1, -1):
        kind, stop = kinds[e], spread
        if kind == INDEPENDENT:
            index = indices[layer, e, spread]
            values_bar[index] += 2.0 * values[index] * bars[e, VARIANCE]
        elif kind != EXACT:
            stop += _block_size(kinds, e - kind)
            bars[e, spread + kind] += bars[e, VARIANCE]
        for earlier in range(kind - 1, -1, -1):
            pivot, factor = e - kind + earlier, channels[e, spread + earlier]
            factor_bar = bars[e, spread + earlier]
            for column in range(LOADING, stop):
                if not spread <= column <= spread + earlier:
                    factor_bar -= bars[e, column] * channels[pivot, column]
                    bars[pivot, column] -= factor * bars[e, column]
            bars[e, spread + earlier] = factor_bar / channels[pivot, VARIANCE]
            bars[pivot, VARIANCE] -= factor * bars[e, spread + earlier]
        for column in range(LOADING, stop):
            values_bar[indices[layer, e, column]] += bars[e, column]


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
    first, indices, own_bar = sources.first, sources.indices, readings.values_bar
    for row in range(0 if readings.settled[turn, _VALUES] else len(first) - 1):
        layer, low, high = readings.layers[turn, row], max(first[row], 0), first[row + 1]
        shift = first[readings.representatives[turn, row]] - low
        for e in range(high - 1, low if _has_blocks(n, sources) else high, -1):
            kind, bar = sources.kinds[e + shift], own_bar[e]
            for earlier in range(kind):
                pivot, column = e - kind + earlier, LOADING + n + earlier
                readings.channels_bar[e + shift, column] -= bar * readings.values[turn, pivot]
                own_bar[pivot] -= bar * readings.channels[turn, e + shift, column]
        for e in range(low, high):
            bar = own_bar[e]
            if indices[layer, e, OBSERVATION] < sources.n_varying:
                values_bar[indices[layer, e, OBSERVATION]] += bar
            if indices[layer, e, OFFSET] < sources.n_varying:
                values_bar[indices[layer, e, OFFSET]] -= bar
    row = len(first) if readings.settled[turn, _REPRESENTATIVES] else 0
    while row < len(first) - 1:
        _pull_back_representative(LOADING + n, values, sources, readings, turn, row, values_bar)
        row = readings.next_representatives[turn, row]
