"""Run the backward filter, which finds what all later data say about y at each row.

The likelihood of the later data, as a function of y at a row, is that row's *message*. It obeys

    βᵢ₋₁(y) = ∫ N(y'; F y + m, V) p(dataᵢ | y') βᵢ(y') dy',

and has the form log β(y) = aᵀy - yᵀI y / 2 + constant. This is the backward information filter of
Köhs, Alt and Koeppl (ICML 2022, section 3.1), run over exact transitions.

I is infinite after an exact observation, and a is huge for data far from zero. So a message is held
in factored form, as n scalar pseudo-observations `value ~ N(loading · y, variance)` whose loadings
form a unit upper triangular matrix. Then I = Σ loading loadingᵀ / variance. All arithmetic is on
residuals, and a message is applied by the same code as real observations.
"""

import numpy as np

from ..jit.compilation import inline, inner_kernel, shared_loop
from ..linalg.arrays import LOADING, VALUE, VARIANCE, Sites, Steps, triple_at
from ..linalg.gaussian import is_plain, kept_matrix, update
from ..linalg.matrix import Size, Value, dot, ones, store, unit
from .filtering import channel_at, site_layer

_NEGLIGIBLE = 1e-100  # a precision below this would only overflow the variance


@inner_kernel
def blank_messages(n_rows: int, n: int) -> np.ndarray:
    """Allocate a message for each row, and a spare one to work in."""
    return np.empty((n_rows + 1, n, LOADING + n))


@inline
def _put(messages: np.ndarray, row: int, axis: int, channel: tuple) -> None:
    """Store a (loading, value, variance) as one pseudo-observation of a message."""
    store(channel[0], messages, (row, axis, LOADING))
    messages[row, axis, VALUE], messages[row, axis, VARIANCE] = channel[1], channel[2]


@inline
def clear_message(size: Size, messages: np.ndarray, row: int) -> None:
    """Make the message at `row` say nothing, by giving it infinite variances."""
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
            factor = 1.0 / pivot
            _put(
                messages, row, axis, (loading * factor, value * factor, variance * factor * factor)
            )
            return
        total = variance + held_variance * pivot * pivot
        if total > 0.0:
            old, new = variance * (1.0 / total), held_variance * pivot * (1.0 / total)
            merged = held_loading * old + loading * new
            _put(messages, row, axis, (merged, held_value * old + value * new, held_variance * old))
        # This entry must vanish exactly, and not just to rounding.
        others = ones(size) - unit(size, axis)
        loading = loading * others - held_loading * others * pivot
        value, variance = value - held_value * pivot, total


@shared_loop
def fill_messages(
    size: Size, sites: Sites, steps: Steps, low: int, high: int, messages: np.ndarray
) -> None:
    """Carry the message at row `high` - 1 back to row `low`, and store all those between.

    A message never includes the observations of its own row.
    """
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
    """Return the messages at all rows.

    No information crosses into an earlier series, because the first step of each has F = 0.
    """
    n_rows = len(steps.modes)
    messages = blank_messages(n_rows, len(size))
    clear_message(size, messages, n_rows - 1)
    fill_messages(size, sites, steps, 0, n_rows, messages)
    return messages
