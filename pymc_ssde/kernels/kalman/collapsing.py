"""Many channels at a row as n, so that the filter's work does not grow with their number.

With J = Σ h hᵀ / r = Σ p d dᵀ over the loadings h and variances r, the channels say of y just what
n others do, which have the loadings d and the variances 1 / p. What is left does not depend on y.
The gradient is the mean of that of log p(values | y) under the smoothed y (Fisher's identity), so
it needs no derivative of this reduction. Rows whose J is ill-conditioned are left as they are.
"""

import math
from typing import NamedTuple

import numpy as np

from ..jit.compilation import inline, inner_kernel, loop
from ..linalg.arrays import LOADING, VALUE, VARIANCE, Sites
from ..linalg.gaussian import LOG_2PI, split_off
from ..linalg.matrix import (
    Size,
    Value,
    add_to,
    dot,
    matrix_at,
    store,
    unit,
    vector_at,
    zero_matrix,
    zero_vector,
)
from .evidence import Tape, span_whole_row
from .filtering import channel_at
from .sites import Readings

_DISTINCT = 1e-5  # the least pivot of J over its diagonal entry; rounding grows by the inverse
_PRECISION = VALUE  # a column that leaders do not use
_LEVEL, _COUNT = 0, 1


class CollapsedRows(NamedTuple):
    """The rows that have many channels. Their n new ones stand behind all others."""

    rows: np.ndarray  # (C,)
    numbers: np.ndarray  # (N,) of a row among them
    notes: np.ndarray  # (C, 2) for a leader: the deviance that is left, or NaN; and its rows


def collapsed_rows_of(site_first: np.ndarray, n: int) -> CollapsedRows | None:
    collapsible = np.diff(site_first) > 2 * n + 2
    rows = np.flatnonzero(collapsible)
    return CollapsedRows(rows, np.cumsum(collapsible) - 1, np.zeros((0, 2))) if len(rows) else None


@inner_kernel
def with_notes(collapsed_rows: CollapsedRows) -> CollapsedRows:
    return CollapsedRows(
        collapsed_rows.rows, collapsed_rows.numbers, np.empty((len(collapsed_rows.rows), 2))
    )


@inline
def _start(size: Size, first: np.ndarray, collapsed_rows: CollapsedRows, row: int) -> int:
    """Of a row's new channels."""
    return first[len(first) - 1] + len(size) * collapsed_rows.numbers[row]


@loop
def _factorise(size: Size, readings: Readings, turn: int, low: int, high: int, start: int) -> float:
    """Write a leader's new channels. Returns what their constants lack of the deviance."""
    channels, information, level = readings.channels, zero_matrix(size), 0.0
    for channel in range(low, high):
        loading, _, variance = channel_at(size, channels, turn, channel)
        channels[turn, channel, _PRECISION] = 1.0 / variance
        information = information + loading @ (loading * (1.0 / variance)).T
        level += math.log(variance) + LOG_2PI
    rest = information
    for axis in range(len(size)):
        direction, pivot, rest = split_off(size, rest, information, axis)
        whole = information[axis * (len(size) + 1)]
        if whole != 0.0:
            level += math.log(pivot) - LOG_2PI if pivot > _DISTINCT * whole else np.nan
        store(direction, channels, (turn, start + axis, LOADING))
        channels[turn, start + axis, _PRECISION] = pivot
        channels[turn, start + axis, VARIANCE] = 1.0 / pivot
    return level if abs(level) < np.inf else np.nan


@inline
def _project(
    size: Size,
    first: np.ndarray,
    collapsed_rows: CollapsedRows,
    readings: Readings,
    turn: int,
    row: int,
) -> bool:
    """Write a row's new values, unless it has to stay as it is."""
    representative, channels = readings.representatives[turn, row], readings.channels
    start, shared = (
        _start(size, first, collapsed_rows, row),
        _start(size, first, collapsed_rows, representative),
    )
    if representative == row:
        level = _factorise(size, readings, turn, first[row], first[row + 1], start)
        (
            collapsed_rows.notes[collapsed_rows.numbers[row], _LEVEL],
            collapsed_rows.notes[collapsed_rows.numbers[row], _COUNT],
        ) = (
            level,
            0,
        )
    if math.isnan(collapsed_rows.notes[collapsed_rows.numbers[representative], _LEVEL]):
        return False
    pull, values = zero_vector(size), readings.values[turn, first[row] : first[row + 1]]
    design = channels[turn, first[representative] :]
    for channel in range(len(values)):
        loading = vector_at(size, design, (channel, LOADING))
        pull = pull + loading * (values[channel] * design[channel, _PRECISION])
    for axis in range(len(size)):
        direction, pivot, variance = channel_at(size, channels, turn, shared + axis)
        readings.values[turn, start + axis] = pull[axis] * variance if pivot > 0.0 else 0.0
        pull = pull - direction * pull[axis]
    return True


@inline
def _left_over(
    size: Size,
    first: np.ndarray,
    collapsed_rows: CollapsedRows,
    readings: Readings,
    turn: int,
    row: int,
    y: Value,
) -> float:
    """The log-density of a row's channels less that of its new ones, which is the same at any y.

    The gradient of the first goes to the bars of the readings, where the leader's is added to.
    """
    representative, channels, low = (
        readings.representatives[turn, row],
        readings.channels,
        first[row],
    )
    deviance, values = (
        collapsed_rows.notes[collapsed_rows.numbers[representative], _LEVEL],
        readings.values[turn, low:],
    )
    design, bars = (
        channels[turn, first[representative] :],
        readings.channels_bar[first[representative] :],
    )
    slopes = readings.values_bar[low : first[row + 1]]
    for channel in range(len(slopes)):
        residual = values[channel] - dot(vector_at(size, design, (channel, LOADING)), y)
        pull = residual * design[channel, _PRECISION]
        slopes[channel], deviance = -pull, deviance + residual * pull
        bars[channel, VARIANCE] += 0.5 * pull * pull
        add_to(y * pull, bars, (channel, LOADING))
    start, shared = (
        _start(size, first, collapsed_rows, row),
        _start(size, first, collapsed_rows, representative),
    )
    for axis in range(len(size)):
        direction, pivot, _ = channel_at(size, channels, turn, shared + axis)
        deviance -= pivot * (readings.values[turn, start + axis] - dot(direction, y)) ** 2
    return -0.5 * deviance


@loop
def collapse(
    size: Size, first: np.ndarray, collapsed_rows: CollapsedRows, readings: Readings, tape: Tape
) -> None:
    """Point the filter to the new channels."""
    for row in collapsed_rows.rows:
        representative = readings.representatives[0, row]
        span_whole_row(tape.spans, first, representative, row)
        if _project(size, first, collapsed_rows, readings, 0, row):
            tape.spans[row, 0] = _start(size, first, collapsed_rows, row)
            tape.spans[row, 1], tape.spans[row, 2] = (
                _start(size, first, collapsed_rows, representative),
                len(size),
            )


@loop
def finish_collapsed(
    size: Size, first: np.ndarray, collapsed_rows: CollapsedRows, readings: Readings, tape: Tape
) -> float:
    """After the smoother: fill the gradient in the old channels, and return what was left over."""
    total, n, bars = 0.0, len(size), readings.channels_bar
    for number in range(len(collapsed_rows.rows) - 1, -1, -1):
        row = collapsed_rows.rows[number]
        representative, mean = (
            readings.representatives[0, row],
            vector_at(size, tape.smoothed, (row, 0)),
        )
        if tape.spans[row, 0] == first[row]:
            continue
        total += _left_over(size, first, collapsed_rows, readings, 0, row, mean)
        cov = matrix_at(size, tape.smoothed, (row, n))
        collapsed_rows.notes[collapsed_rows.numbers[representative], _COUNT] += 1.0
        if representative != row:
            add_to(
                cov, tape.smoothed, (representative, n)
            )  # It comes last, and takes them all at once.
            continue
        for channel in range(first[row], first[row + 1]):
            loading, precision, _ = channel_at(size, readings.channels, 0, channel)
            spread = cov.T @ loading * -precision
            count = collapsed_rows.notes[number, _COUNT]
            bars[channel, VARIANCE] -= 0.5 * precision * (dot(loading, spread) + count)
            add_to(spread, bars, (channel, LOADING))
    return total


@inline
def _best_fit(size: Size, readings: Readings, turn: int, start: int, shared: int) -> Value:
    y = zero_vector(size)
    for axis in range(len(size) - 1, -1, -1):
        direction = vector_at(size, readings.channels, (turn, shared + axis, LOADING))
        y = y + unit(size, axis) * (readings.values[turn, start + axis] - dot(direction, y))
    return y


@inner_kernel
def collapsed_sites(
    size: Size,
    first: np.ndarray,
    collapsed_rows: CollapsedRows,
    readings: Readings,
    mode_terms: np.ndarray,
) -> Sites:
    """From a turn for each layer. What is left over is added to `mode_terms`."""
    (turns, n_rows), n = readings.representatives.shape, len(size)
    whole, left_over = np.ones(n_rows, np.bool_), np.zeros((turns, n_rows))
    for turn in range(turns):
        for row in collapsed_rows.rows:
            whole[row] = whole[row] and turn > 0
            if _project(size, first, collapsed_rows, readings, turn, row):
                shared = _start(size, first, collapsed_rows, readings.representatives[turn, row])
                y = _best_fit(
                    size, readings, turn, _start(size, first, collapsed_rows, row), shared
                )
                left_over[turn, row] = _left_over(
                    size, first, collapsed_rows, readings, turn, row, y
                )
            else:
                whole[row] = True
    new_first = np.zeros(n_rows + 1, np.int64)
    for row in range(n_rows):
        new_first[row + 1] = new_first[row] + (first[row + 1] - first[row] if whole[row] else n)
        for mode in range(0 if whole[row] else mode_terms.shape[1]):
            mode_terms[row, mode] += left_over[mode if turns > 1 else 0, row]
    channels = np.empty((turns, new_first[-1], LOADING + n))
    for turn in range(turns):
        for row in range(n_rows):
            representative = readings.representatives[turn, row]
            start = first[row] if whole[row] else _start(size, first, collapsed_rows, row)
            shared = (
                first[representative]
                if whole[row]
                else _start(size, first, collapsed_rows, representative)
            )
            for step in range(new_first[row + 1] - new_first[row]):
                channel = new_first[row] + step
                channels[turn, channel, VALUE] = readings.values[turn, start + step]
                for column in range(VARIANCE, LOADING + n):
                    channels[turn, channel, column] = readings.channels[turn, shared + step, column]
    return Sites(new_first, channels, mode_terms)
