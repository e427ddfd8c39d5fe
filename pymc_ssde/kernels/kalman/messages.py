"""The backward filter: what all later rows say about y at a row.

A message is n channels like those of a site, with unit upper triangular loadings. It is the
information filter (I, a) in factored form, I = Σ loading loadingᵀ / variance. Being made of
residuals, it loses nothing when the data are far from zero or the noise is tiny or absent.
"""

import numpy as np

from ..jit.compilation import inline, inner_kernel, shared_loop
from ..linalg.arrays import LOADING, VALUE, VARIANCE, Sites, Steps, triple_at
from ..linalg.gaussian import is_plain, kept_matrix, update
from ..linalg.matrix import Size, Value, dot, store, unit
from .filtering import channel_at, site_layer

_NEGLIGIBLE = 1e-100  # a precision below this would only overflow the variance


@inner_kernel
def blank_messages(n_rows: int, n: int) -> np.ndarray:
    """Room for a message per row, and a spare one to work in."""
    return np.empty((n_rows + 1, n, LOADING + n))


@inline
def _put(messages: np.ndarray, row: int, axis: int, channel: tuple) -> None:
    store(channel[0], messages, (row, axis, LOADING))
    messages[row, axis, VALUE], messages[row, axis, VARIANCE] = channel[1], channel[2]


@inline
def clear_message(size: Size, messages: np.ndarray, row: int) -> None:
    for axis in range(len(size)):
        _put(messages, row, axis, (unit(size, axis), 0.0, np.inf))


@inline
def pin_message(size: Size, messages: np.ndarray, row: int, state: Value) -> None:
    """Say that y at `row` is exactly `state`."""
    for axis in range(len(size)):
        _put(messages, row, axis, (unit(size, axis), state[axis], 0.0))


@inline
def _absorb(size: Size, messages: np.ndarray, row: int, channel: tuple) -> None:
    """Fold a channel into a message by Givens rotations without square roots (Gentleman 1973)."""
    loading, value, variance = channel
    for axis in range(len(size)):
        pivot = loading[axis]
        if not pivot * pivot > _NEGLIGIBLE * variance:
            continue
        held_loading, held_value, held_variance = channel_at(size, messages, row, axis)
        if held_variance == np.inf:
            scale = 1.0 / pivot
            _put(messages, row, axis, (loading * scale, value * scale, variance * scale * scale))
            return
        total = variance + held_variance * pivot * pivot
        if total > 0.0:
            old, new = variance * (1.0 / total), held_variance * pivot * (1.0 / total)
            merged = held_loading * old + loading * new
            _put(messages, row, axis, (merged, held_value * old + value * new, held_variance * old))
        loading = loading - held_loading * pivot
        loading = loading - unit(size, axis) * loading[axis]  # exactly, not just to rounding
        value, variance = value - held_value * pivot, total


@shared_loop
def fill_messages(
    size: Size, sites: Sites, steps: Steps, low: int, high: int, messages: np.ndarray
) -> None:
    """Carry the message at row `high` - 1 back to row `low`. None includes its own row's site."""
    spare = len(messages) - 1
    for row in range(high - 1, low, -1):
        for axis in range(len(size)):
            _put(messages, spare, axis, channel_at(size, messages, row, axis))
        layer = site_layer(sites, steps.modes[row])
        for channel in range(sites.first[row], sites.first[row + 1]):
            _absorb(size, messages, spare, channel_at(size, sites.channels, layer, channel))
        clear_message(size, messages, row - 1)
        F, m, V = triple_at(size, steps.triples, row)
        for axis in range(len(size)):
            loading, value, variance = channel_at(size, messages, spare, axis)
            if variance == np.inf:
                continue
            back, residual = F.T @ loading, value - dot(loading, m)
            m, V, K, total = update(size, (loading, value, variance), m, V)
            _absorb(size, messages, row - 1, (back, residual, total))
            share = variance / total if total != 0.0 else 1.0
            F = F - K @ back.T if is_plain(size, share) else kept_matrix(size, K, loading, share, F)


@inner_kernel
def backward_filter(size: Size, sites: Sites, steps: Steps) -> np.ndarray:
    """The messages at all rows. None crosses into another series, whose first step has F = 0."""
    n_rows = len(steps.modes)
    messages = blank_messages(n_rows, len(size))
    clear_message(size, messages, n_rows - 1)
    fill_messages(size, sites, steps, 0, n_rows, messages)
    return messages
