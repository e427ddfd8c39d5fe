"""Compute log p(data | path of z), with y integrated out, and its gradient.

The Kalman filter predicts each scalar observation from the earlier ones. With e the error of that
prediction and s its variance, the log evidence is

    -½ Σ (e² / s + log s + log 2π).

The gradient comes from reverse-mode differentiation, written by hand. The filter records its gains
and moments on a *tape*. A reverse pass then carries the vector r and the matrix N of the state
smoother (Durbin and Koopman 2012, chapter 4). Across an observation with the loading h and the gain
K, and across a transition with the matrix F, they become

    r ← h e / s + Lᵀ r,    N ← h hᵀ / s + Lᵀ N L,    where L = I - K hᵀ,
    r ← Fᵀ r,              N ← Fᵀ N F.

The derivative of the log evidence is r in the predicted mean, and (r rᵀ - N) / 2 in the predicted
covariance. The chain rule takes these into every transition and observation. A name that ends in
`_bar` holds the gradient in the quantity of that name, also called its cotangent.
"""

import math
from typing import NamedTuple

import numpy as np

from ..jit.compilation import inline, loop, shared_kernel, shared_loop
from ..linalg.arrays import (
    LOADING,
    VARIANCE,
    Dynamics,
    Path,
    Rows,
    initial_index,
    store_triple,
    triple_at,
)
from ..linalg.gaussian import (
    LOG_2PI,
    ROUNDING,
    is_covariance,
    is_plain,
    kept_matrix,
    kept_vector,
    multiply_in,
    predict,
    symmetric,
    update,
)
from ..linalg.matrix import Size, Value, add_to, dot, store, vector_at, zero_matrix, zero_vector
from .averaging import instant, is_averaged, rescaled
from .filtering import channel_at
from .series import DynamicsBar
from .sites import Readings
from .transitions import clear_bars, pull_back_series, pull_back_transition, transition

_ON_SUBSPACE = 1e-6  # how far, relative to its size, a state may round off a singular support


class Tape(NamedTuple):
    """Holds a path, cut into pieces of constant coefficients, and the filter's record along it."""

    first: np.ndarray  # (N + 1,) where the pieces that lead into each row start
    lengths: np.ndarray  # (pieces,)
    indices: np.ndarray  # (pieces,) the coefficient set, or -1 - i for initial distribution i
    scales: np.ndarray  # (0 or pieces, 2) the factors `before` and `after` of `averaging.rescaled`
    at_pieces: np.ndarray  # (pieces, triple) F, and the moments before the piece
    spans: np.ndarray  # (N, 3) where a row's values and its loadings start, and how many there are
    at_channels: np.ndarray  # (E, 2 + n) see below
    smoothed: np.ndarray  # (0 or N, n + n²) the moments of y given all rows


# The columns of `Tape.at_channels` hold 1 / s, e / s and K. A precision of 0 skips the channel.
_PRECISION, _WEIGHTED, _GAIN = range(3)


@shared_kernel
def lay_tape(
    dynamics: Dynamics,
    rows: Rows,
    path: Path,
    site_first: np.ndarray,
    readings: Readings,
    diffuses: bool,
) -> Tape:
    """Cut a path at its jumps and at the rows, and allocate the filter's record.

    Unless the process `diffuses`, its state stays zero and there are no pieces between rows. The
    smoothed moments are kept only if the readings have spare channels, which are for `collapsing`.
    """
    capacity, width = len(rows.times) + len(path.times), dynamics.initial.shape[1]
    first, indices = np.empty(len(rows.times) + 1, np.int64), np.empty(capacity, np.int64)
    lengths, count = np.empty(capacity), 0
    scales = np.ones((capacity if is_averaged(dynamics.size, rows.coupling) else 0, 2))
    for series in range(len(rows.first) - 1):
        entry, last = path.first[series], path.first[series + 1] - 1
        first[rows.first[series]] = count
        indices[count] = -1 - initial_index(dynamics, rows, series, path.modes[entry])
        count += 1
        for row in range(rows.first[series] + 1, rows.first[series + 1]):
            first[row], time, end = count, rows.times[row - 1], rows.times[row]
            while diffuses and time < end:
                jumps = entry < last and path.times[entry + 1] <= end
                until = path.times[entry + 1] if jumps else end
                indices[count] = rows.sde_group[row - 1] * dynamics.n_modes + path.modes[entry]
                lengths[count] = until - time
                count, entry, time = count + 1, entry + jumps, until
            if len(scales):
                if count == first[row]:
                    indices[count], lengths[count], count = 0, 0.0, count + 1
                scales[first[row], 0] = 0.0
                scales[count - 1, 1] = 1.0 / (rows.coupling * (end - rows.times[row - 1]))
    first[-1] = count
    n, n_rows, n_channels = len(dynamics.size), len(rows.times), len(readings.values_bar)
    spans = np.empty((n_rows, 3), np.int64)
    for row in range(n_rows):
        span_whole_row(spans, site_first, readings.representatives[0, row], row)
    smoothed = np.empty((n_rows if n_channels > site_first[-1] else 0, n + n * n))
    records = np.empty((count, width)), spans, np.empty((n_channels, _GAIN + n)), smoothed
    return Tape(first, lengths, indices, scales, *records)


@inline
def span_whole_row(
    spans: np.ndarray, site_first: np.ndarray, representative: int, row: int
) -> None:
    """Point a row's span at its original values, and at the loadings of its representative."""
    spans[row, 0], spans[row, 1] = site_first[row], site_first[representative]
    spans[row, 2] = site_first[row + 1] - site_first[row]


@loop
def has_starts(dynamics: Dynamics) -> bool:
    """Tell whether every initial distribution exists. A stationary one that does not is NaN."""
    missing = False
    for value in dynamics.initial.flat:
        missing |= math.isnan(value)
    return not missing


@shared_loop
def are_dynamics(dynamics: Dynamics) -> bool:
    """Tell whether every initial distribution exists, and all D and covariances are valid."""
    if not has_starts(dynamics):
        return False
    for triples in (dynamics.coefficients, dynamics.initial):
        for index in range(len(triples)):
            if not is_covariance(dynamics.size, triple_at(dynamics.size, triples, index)[2]):
                return False
    return True


@loop
def _filter(dynamics: Dynamics, readings: Readings, tape: Tape) -> tuple[float, Value, Value]:
    """Run the Kalman filter onto the tape. Return the log evidence and the last row's moments."""
    size, record = dynamics.size, tape.at_channels
    mean, cov = zero_vector(size), zero_matrix(size)
    deviance, product = 0.0, 1.0
    for row in range(len(tape.spans)):
        for piece in range(tape.first[row], tape.first[row + 1]):
            index = tape.indices[piece]
            if index < 0:
                triple = triple_at(size, dynamics.initial, -1 - index)
            else:
                triple = transition(dynamics, index, tape.lengths[piece])
                if is_averaged(size, len(tape.scales)):
                    before, after = tape.scales[piece, 0], tape.scales[piece, 1]
                    tied = after == np.inf
                    triple = instant(size) if tied else rescaled(size, triple, before, after)
            store_triple(size, (triple[0], mean, cov), tape.at_pieces, piece)
            mean, cov = predict(size, triple, mean, cov)
        predicted, low, shift = cov, tape.spans[row, 0], tape.spans[row, 1] - tape.spans[row, 0]
        for channel in range(low, low + tape.spans[row, 2]):
            loading, _, variance = channel_at(size, readings.channels, 0, channel + shift)
            value, record[channel, _PRECISION] = readings.values[0, channel], 0.0
            residual = value - dot(loading, mean)
            if variance == np.inf:
                continue
            if variance == 0.0:
                earlier = dot(loading, predicted.T @ loading)
                if max(dot(loading, cov.T @ loading), 0.0) <= ROUNDING * earlier:
                    # The density is then one on the subspace that the process can reach.
                    if not abs(residual) <= _ON_SUBSPACE * math.sqrt(dot(mean, mean) + earlier):
                        return -np.inf, mean, cov
                    continue
            mean, cov, K, total = update(size, (loading, value, variance), mean, cov)
            precision = 1.0 / total
            record[channel, _PRECISION], record[channel, _WEIGHTED] = (
                precision,
                residual * precision,
            )
            store(K, record, (channel, _GAIN))
            deviance += residual * (residual * precision) + LOG_2PI
            deviance, product = multiply_in(deviance, product, total)
    return -0.5 * (deviance + math.log(product)) + 0.0 * (dot(mean, mean) + cov[0]), mean, cov


@inline
def _reverse_channel(
    size: Size, readings: Readings, tape: Tape, channel: int, shared: int, state: tuple
) -> tuple[Value, Value, Value]:
    """Return r, N and the covariance before one observation, given their values after it.

    The gradient in that observation goes into `readings`. Its value is at the index `channel`, and
    its loading and variance at the index `shared`.
    """
    (r, N, cov, smoothed), record = state, tape.at_channels
    precision, K = record[channel, _PRECISION], vector_at(size, record, (channel, _GAIN))
    if precision == 0.0:
        readings.values_bar[channel] = 0.0
        return r, N, cov
    loading, _, variance = channel_at(size, readings.channels, 0, shared)
    weighted, NK, share = record[channel, _WEIGHTED], N.T @ K, variance * precision
    error, curvature = weighted - dot(K, r), precision + dot(K, NK)
    readings.values_bar[channel] = -error
    readings.channels_bar[shared, VARIANCE] += 0.5 * (error * error - curvature)
    add_to(smoothed * error - K + cov.T @ NK, readings.channels_bar, (shared, LOADING))
    cov = cov + K @ (K * (1.0 / precision)).T
    if is_plain(size, share):
        return r + loading * error, N - loading @ (NK - loading * curvature).T - NK @ loading.T, cov
    N = kept_matrix(size, loading, K, share, kept_matrix(size, loading, K, share, N).T)
    r = kept_vector(size, loading, K, share, r) + loading * weighted
    return r, N + loading @ loading.T * precision, cov


@loop
def _reverse(
    dynamics: Dynamics, readings: Readings, tape: Tape, bars: DynamicsBar, last: Value, cov: Value
) -> None:
    """Run the reverse pass, starting from the filtered mean `last` and `cov` at the last row."""
    size, smoothed = dynamics.size, last
    clear_bars(dynamics, bars)
    r, N = zero_vector(size), zero_matrix(size)
    for row in range(len(tape.spans) - 1, -1, -1):
        if len(tape.smoothed):
            store(smoothed, tape.smoothed, (row, 0))
            store(cov - cov.T @ (N.T @ cov), tape.smoothed, (row, len(size)))
        low, shift = tape.spans[row, 0], tape.spans[row, 1] - tape.spans[row, 0]
        for channel in range(low + tape.spans[row, 2] - 1, low - 1, -1):
            state = r, N, cov, smoothed
            r, N, cov = _reverse_channel(size, readings, tape, channel, channel + shift, state)
        for piece in range(tape.first[row + 1] - 1, tape.first[row] - 1, -1):
            F, mean, cov = triple_at(size, tape.at_pieces, piece)
            index, V_bar, NF, back = tape.indices[piece], (r @ r.T - N) * 0.5, N.T @ F, F.T @ r
            smoothed = mean + cov.T @ back
            if index < 0:
                store_triple(size, (F, r, V_bar), bars.initial, -1 - index)
            else:
                cotangent = (r @ smoothed.T - NF @ cov, r, V_bar)
                if is_averaged(size, len(tape.scales)) and tape.lengths[piece] > 0.0:
                    before, after = tape.scales[piece, 0], tape.scales[piece, 1]
                    cotangent = rescaled(size, cotangent, before, after)
                pull_back_transition(dynamics, index, tape.lengths[piece], F, cotangent, bars)
            r, N = back, symmetric(size, F.T @ NF)
    pull_back_series(dynamics, bars)


@shared_loop
def log_evidence(dynamics: Dynamics, readings: Readings, tape: Tape, bars: DynamicsBar) -> float:
    """Return the log evidence of the first turn of `readings`, or minus infinity if it has none.

    If it is finite, its gradient is written to `bars` and `readings.values_bar`, and added to
    `readings.channels_bar`.
    """
    if not are_dynamics(dynamics):
        return -np.inf
    value, mean, cov = _filter(dynamics, readings, tape)
    if not abs(value) < np.inf:
        return -np.inf
    _reverse(dynamics, readings, tape, bars, mean, cov)
    return value
