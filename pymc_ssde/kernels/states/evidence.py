"""The log evidence of the sites given a path, with y integrated out, and its gradient.

The Kalman filter runs forward and leaves a tape. The reverse pass carries r and N, such that the
derivative of the evidence is r in the predicted mean and (r rᵀ - N) / 2 in the predicted
covariance (Durbin and Koopman 2012, chapter 4), and chains these into every transition and site.
"""

import math
from typing import NamedTuple

import numpy as np

from ..base.arrays import (
    LOADING,
    VALUE,
    VARIANCE,
    Dynamics,
    Path,
    Rows,
    initial_index,
    store_triple,
    triple_at,
)
from ..base.compilation import inline, inner_kernel, loop
from ..base.gaussian import LOG_2PI, ROUNDING, gain, is_covariance, multiply_in, predict, update
from ..base.matrix import Value, dot, store, zero_matrix, zero_vector
from .averaging import instant, is_averaged, rescaled
from .filtering import channel_at
from .transitions import DynamicsBar, pull_back_series, pull_back_transition, transition

_ON_SUBSPACE = 1e-6  # how far, relative to its size, a state may round off a singular support


class Tape(NamedTuple):
    """A path cut into pieces of constant coefficients, with room for the filter's record."""

    first: np.ndarray  # (N + 1,) where the pieces that lead into each row start
    lengths: np.ndarray  # (pieces,)
    indices: np.ndarray  # (pieces,) of the coefficient set; -1 - its index for an initial law
    scales: np.ndarray  # (0 or pieces, 2) of the state's mean, before and after; see `averaging`
    at_pieces: np.ndarray  # (pieces, triple) F, and the moments before the piece
    at_channels: np.ndarray  # (E, triple) L, and the moments before the channel
    innovations: np.ndarray  # (E,) the reciprocal variance of each innovation; 0 if skipped
    channels_bar: np.ndarray  # the gradient in the channels


@inner_kernel
def lay_tape(
    dynamics: Dynamics, rows: Rows, path: Path, channels: np.ndarray, diffuses: bool
) -> Tape:
    """Unless the process `diffuses`, its state stays zero and there are no pieces between rows."""
    room, width = len(rows.times) + len(path.times), dynamics.initial.shape[1]
    first, indices = np.empty(len(rows.times) + 1, np.int64), np.empty(room, np.int64)
    lengths, count = np.empty(room), 0
    scales = np.ones((room if is_averaged(dynamics.size, rows.coupling) else 0, 2))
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
    n_channels = channels.shape[1]
    records = np.empty((count, width)), np.empty((n_channels, width)), np.empty(n_channels)
    return Tape(first, lengths, indices, scales, *records, np.empty(channels.shape))


@loop
def has_starts(dynamics: Dynamics) -> bool:
    """A stationary law that does not exist is NaN."""
    missing = False
    for value in dynamics.initial.flat:
        missing |= math.isnan(value)
    return not missing


@loop
def are_dynamics(dynamics: Dynamics) -> bool:
    """Whether every D and every initial covariance is a covariance, and each mode has a start."""
    if not has_starts(dynamics):
        return False
    for triples in (dynamics.coefficients, dynamics.initial):
        for index in range(len(triples)):
            if not is_covariance(dynamics.size, triple_at(dynamics.size, triples, index)[2]):
                return False
    return True


@loop
def _filter(dynamics: Dynamics, site_first: np.ndarray, channels: np.ndarray, tape: Tape) -> float:
    size = dynamics.size
    mean, cov = zero_vector(size), zero_matrix(size)
    deviance, product = 0.0, 1.0
    for row in range(len(site_first) - 1):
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
            mean, cov = predict(triple, mean, cov)
        predicted = cov
        for channel in range(site_first[row], site_first[row + 1]):
            loading, value, variance = channel_at(size, channels, 0, channel)
            L, K, total = gain(size, cov, loading, variance)
            residual = value - dot(loading, mean)
            if variance == 0.0 and total <= ROUNDING * dot(loading, predicted @ loading):
                # The density is then one on the subspace that the process can reach.
                scale = math.sqrt(dot(mean, mean) + dot(loading, predicted @ loading))
                if not abs(residual) <= _ON_SUBSPACE * scale:
                    return -np.inf
                tape.innovations[channel] = 0.0
                continue
            store_triple(size, (L, mean, cov), tape.at_channels, channel)
            tape.innovations[channel] = 1.0 / total
            deviance += residual * (residual * (1.0 / total)) + LOG_2PI
            deviance, product = multiply_in(deviance, product, total)
            mean, cov = update(L, K, value, variance, mean, cov)
    return -0.5 * (deviance + math.log(product)) + 0.0 * (dot(mean, mean) + cov[0])


@inline
def _reverse_channel(
    dynamics: Dynamics, channels: np.ndarray, channel: int, tape: Tape, r: Value, N: Value
) -> tuple[Value, Value]:
    size, precision, bars = dynamics.size, tape.innovations[channel], tape.channels_bar
    if precision == 0.0:
        bars[0, channel, VALUE] = bars[0, channel, VARIANCE] = 0.0
        store(zero_vector(size), bars, (0, channel, LOADING))
        return r, N
    loading, value, _ = channel_at(size, channels, 0, channel)
    L, mean, cov = triple_at(size, tape.at_channels, channel)
    K = cov @ loading * precision
    weighted, NK = (value - dot(loading, mean)) * precision, N @ K
    error = weighted - dot(K, r)
    r, N = L.T @ r + loading * weighted, L.T @ N @ L + loading @ loading.T * precision
    bars[0, channel, VALUE] = -error
    bars[0, channel, VARIANCE] = 0.5 * (error * error - precision - dot(K, NK))
    store((mean + cov @ r) * error - K + cov @ (L.T @ NK), bars, (0, channel, LOADING))
    return r, N


@loop
def _reverse(
    dynamics: Dynamics, site_first: np.ndarray, channels: np.ndarray, tape: Tape, bars: DynamicsBar
) -> None:
    size = dynamics.size
    for array in (bars.coefficients, bars.initial, bars.taylor):
        for index in range(len(array)):
            zeros = (zero_matrix(size), zero_vector(size), zero_matrix(size))
            store_triple(size, zeros, array, index)
    r, N = zero_vector(size), zero_matrix(size)
    for row in range(len(site_first) - 2, -1, -1):
        for channel in range(site_first[row + 1] - 1, site_first[row] - 1, -1):
            r, N = _reverse_channel(dynamics, channels, channel, tape, r, N)
        for piece in range(tape.first[row + 1] - 1, tape.first[row] - 1, -1):
            F, mean, cov = triple_at(size, tape.at_pieces, piece)
            index, curvature = tape.indices[piece], r @ r.T - N
            if index < 0:
                store_triple(size, (F, r, curvature * 0.5), bars.initial, -1 - index)
            else:
                cotangent = (r @ mean.T + curvature @ F @ cov, r, curvature * 0.5)
                if is_averaged(size, len(tape.scales)) and tape.lengths[piece] > 0.0:
                    before, after = tape.scales[piece, 0], tape.scales[piece, 1]
                    cotangent = rescaled(size, cotangent, before, after)
                pull_back_transition(dynamics, index, tape.lengths[piece], F, cotangent, bars)
            r, N = F.T @ r, F.T @ N @ F
    pull_back_series(dynamics, bars)


@loop
def log_evidence(
    dynamics: Dynamics, site_first: np.ndarray, channels: np.ndarray, tape: Tape, bars: DynamicsBar
) -> float:
    """The evidence of `channels[0]`. If it is finite, its gradient is in `bars` and on the tape."""
    if not are_dynamics(dynamics):
        return -np.inf
    value = _filter(dynamics, site_first, channels, tape)
    if not abs(value) < np.inf:
        return -np.inf
    _reverse(dynamics, site_first, channels, tape, bars)
    return value
