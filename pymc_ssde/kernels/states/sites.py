"""From the observation model as users write it to independent scalar channels, and back.

A *source* is a row of indices into a flat vector of values: the observation, the offset of its
mean, its n loadings, and its spread. The spread is a standard deviation or, for one of several
correlated observations, a row of their covariance. Gaussian elimination decorrelates those.
"""

import numpy as np

from ..base.arrays import LOADING, VALUE, VARIANCE
from ..base.compilation import inline, loop
from ..base.matrix import Size

OBSERVATION, OFFSET = 0, 1
"""Columns of a source. Its loadings and its spread stand where those of a channel do."""

INDEPENDENT, EXACT = -1, -2
"""Kinds of source. One of several correlated observations has its place among them as its kind."""


@inline
def _block_size(kinds: np.ndarray, start: int) -> int:
    count = 1
    while start + count < len(kinds) and kinds[start + count] == count:
        count += 1
    return count


@loop
def read_channels(
    size: Size,
    values: np.ndarray,
    sources: np.ndarray,
    kinds: np.ndarray,
    layers: np.ndarray,
    channels: np.ndarray,
) -> bool:
    """Fill `channels`, taking channel e from `sources[layers[e], e]`; False if a spread is bad."""
    spread, valid = LOADING + len(size), True
    for e in range(len(kinds)):
        layer, kind = layers[e], kinds[e]
        observation = values[sources[layer, e, OBSERVATION]]
        channels[e, VALUE] = observation - values[sources[layer, e, OFFSET]]
        for column in range(LOADING, spread):
            channels[e, column] = values[sources[layer, e, column]]
        if kind == EXACT:
            channels[e, VARIANCE] = 0.0
            continue
        if kind == INDEPENDENT:
            deviation = values[sources[layer, e, spread]]
            variance = deviation * abs(deviation)
        else:
            stop = spread + _block_size(kinds, e - kind)
            for column in range(spread, stop):
                channels[e, column] = values[sources[layer, e, column]]
            for place in range(kind):
                pivot = e - kind + place
                factor = channels[e, spread + place] / channels[pivot, VARIANCE]
                channels[e, spread + place] = factor
                channels[e, VALUE] -= factor * channels[pivot, VALUE]
                for column in range(LOADING, stop):
                    if not spread <= column <= spread + place:
                        channels[e, column] -= factor * channels[pivot, column]
            variance = channels[e, spread + kind]
        channels[e, VARIANCE] = variance if 0.0 < variance < np.inf else np.nan
        valid = valid and 0.0 < variance < np.inf
    return valid


@loop
def pull_back_channels(
    size: Size,
    values: np.ndarray,
    sources: np.ndarray,
    kinds: np.ndarray,
    layers: np.ndarray,
    channels: np.ndarray,
    bars: np.ndarray,
    values_bar: np.ndarray,
) -> None:
    """Reverse `read_channels`: use up the gradient in the channels and add it to `values_bar`."""
    spread = LOADING + len(size)
    for e in range(len(kinds)):
        for column in range(spread, bars.shape[1]):
            bars[e, column] = 0.0
    for e in range(len(kinds) - 1, -1, -1):
        layer, kind, stop = layers[e], kinds[e], spread
        if kind == INDEPENDENT:
            index = sources[layer, e, spread]
            values_bar[index] += 2.0 * values[index] * bars[e, VARIANCE]
        elif kind != EXACT:
            stop += _block_size(kinds, e - kind)
            bars[e, spread + kind] += bars[e, VARIANCE]
        for place in range(kind - 1, -1, -1):
            pivot, factor = e - kind + place, channels[e, spread + place]
            factor_bar = 0.0
            for column in range(stop):
                if column != VARIANCE and not spread <= column <= spread + place:
                    factor_bar -= bars[e, column] * channels[pivot, column]
                    bars[pivot, column] -= factor * bars[e, column]
            bars[e, spread + place] = factor_bar / channels[pivot, VARIANCE]
            bars[pivot, VARIANCE] -= factor * bars[e, spread + place]
        values_bar[sources[layer, e, OBSERVATION]] += bars[e, VALUE]
        values_bar[sources[layer, e, OFFSET]] -= bars[e, VALUE]
        for column in range(LOADING, stop):
            values_bar[sources[layer, e, column]] += bars[e, column]
