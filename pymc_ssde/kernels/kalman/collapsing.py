"""Collapse many scalar observations at one time into n, the dimension of y.

The Kalman filter then costs the same however many channels a row has. Let the observations be
vᵢ ~ N(hᵢ · y, rᵢ). They inform y only through the matrix J and the vector a below, and an LDLᵀ
factorisation writes J as a sum of n terms:

    J = Σᵢ hᵢ hᵢᵀ / rᵢ = Σₖ pₖ dₖ dₖᵀ,    a = Σᵢ hᵢ vᵢ / rᵢ = Σₖ pₖ dₖ wₖ.

So the n observations wₖ ~ N(dₖ · y, 1 / pₖ) have the same log-likelihood, up to a remainder that
does not depend on y. Rows with equal loadings and variances share the factorisation of their
representative row (see `sites`). Rows whose J is ill-conditioned are left as they are.

The gradient needs no derivative of this reduction. By Fisher's identity it is the mean of the
gradient of log p(v | y) under the smoothed distribution of y.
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

_MIN_PIVOT = 1e-5  # A pivot below this share of J's diagonal entry magnifies rounding too much.
_PRECISION = VALUE  # Readings keep their values apart, so this column of a channel is free.
_CONSTANT, _COUNT = 0, 1


class CollapsedRows(NamedTuple):
    """Lists the rows to collapse. Their n new channels are stored after all original ones."""

    rows: np.ndarray  # (C,)
    numbers: np.ndarray  # (N,) the position of each collapsed row in `rows`
    notes: np.ndarray  # (C, 2) a representative's result of `_factorise`, and its count of rows


def collapsed_rows_of(site_first: np.ndarray, n: int) -> CollapsedRows | None:
    """Find the rows with more than 2n + 2 channels, or return None if there are none."""
    collapsible = np.diff(site_first) > 2 * n + 2
    rows = np.flatnonzero(collapsible)
    return CollapsedRows(rows, np.cumsum(collapsible) - 1, np.zeros((0, 2))) if len(rows) else None


@inner_kernel
def with_notes(collapsed: CollapsedRows) -> CollapsedRows:
    """Return the same rows with a newly allocated `notes` array to work in."""
    return CollapsedRows(collapsed.rows, collapsed.numbers, np.empty((len(collapsed.rows), 2)))


@inline
def _start(size: Size, first: np.ndarray, collapsed: CollapsedRows, row: int) -> int:
    """Return the index of the first of a row's n new channels."""
    return first[len(first) - 1] + len(size) * collapsed.numbers[row]


@loop
def _factorise(size: Size, readings: Readings, turn: int, low: int, high: int, start: int) -> float:
    """Write the new loadings and variances of a representative row, from the factors of J.

    Return the sum of log(2π variance) over the old channels minus that over the new ones, or NaN if
    J is ill-conditioned.
    """
    channels, information, constant = readings.channels, zero_matrix(size), 0.0
    for channel in range(low, high):
        loading, _, variance = channel_at(size, channels, turn, channel)
        channels[turn, channel, _PRECISION] = 1.0 / variance
        information = information + loading @ (loading * (1.0 / variance)).T
        constant += math.log(variance) + LOG_2PI
    rest = information
    for axis in range(len(size)):
        direction, pivot, rest = split_off(size, rest, information, axis)
        diagonal = information[axis * (len(size) + 1)]
        if diagonal != 0.0:
            constant += math.log(pivot) - LOG_2PI if pivot > _MIN_PIVOT * diagonal else np.nan
        store(direction, channels, (turn, start + axis, LOADING))
        channels[turn, start + axis, _PRECISION] = pivot
        channels[turn, start + axis, VARIANCE] = 1.0 / pivot
    return constant if abs(constant) < np.inf else np.nan


@inline
def _project(
    size: Size, first: np.ndarray, collapsed: CollapsedRows, readings: Readings, turn: int, row: int
) -> bool:
    """Write the n collapsed observations of a row. Return False if the row cannot be collapsed."""
    representative, channels = readings.representatives[turn, row], readings.channels
    start, shared = (
        _start(size, first, collapsed, row),
        _start(size, first, collapsed, representative),
    )
    if representative == row:
        constant = _factorise(size, readings, turn, first[row], first[row + 1], start)
        (
            collapsed.notes[collapsed.numbers[row], _CONSTANT],
            collapsed.notes[collapsed.numbers[row], _COUNT],
        ) = (constant, 0)
    if math.isnan(collapsed.notes[collapsed.numbers[representative], _CONSTANT]):
        return False
    weighted, values = zero_vector(size), readings.values[turn, first[row] : first[row + 1]]
    design = channels[turn, first[representative] :]
    for channel in range(len(values)):
        loading = vector_at(size, design, (channel, LOADING))
        weighted = weighted + loading * (values[channel] * design[channel, _PRECISION])
    for axis in range(len(size)):
        direction, pivot, variance = channel_at(size, channels, turn, shared + axis)
        readings.values[turn, start + axis] = weighted[axis] * variance if pivot > 0.0 else 0.0
        weighted = weighted - direction * weighted[axis]
    return True


@inline
def _remainder(
    size: Size,
    first: np.ndarray,
    collapsed: CollapsedRows,
    readings: Readings,
    turn: int,
    row: int,
    y: Value,
) -> float:
    """Return the log-density of a row's original channels minus that of its collapsed ones.

    The difference is the same at any y. The gradient of the first density at this y is written to
    `readings.values_bar`, and added to `readings.channels_bar` at the representative row.
    """
    representative, channels, low = (
        readings.representatives[turn, row],
        readings.channels,
        first[row],
    )
    deviance, values = (
        collapsed.notes[collapsed.numbers[representative], _CONSTANT],
        readings.values[turn, low:],
    )
    design, bars = (
        channels[turn, first[representative] :],
        readings.channels_bar[first[representative] :],
    )
    slopes = readings.values_bar[low : first[row + 1]]
    for channel in range(len(slopes)):
        residual = values[channel] - dot(vector_at(size, design, (channel, LOADING)), y)
        weighted = residual * design[channel, _PRECISION]
        slopes[channel], deviance = -weighted, deviance + residual * weighted
        bars[channel, VARIANCE] += 0.5 * weighted * weighted
        add_to(y * weighted, bars, (channel, LOADING))
    start, shared = (
        _start(size, first, collapsed, row),
        _start(size, first, collapsed, representative),
    )
    for axis in range(len(size)):
        direction, pivot, _ = channel_at(size, channels, turn, shared + axis)
        deviance -= pivot * (readings.values[turn, start + axis] - dot(direction, y)) ** 2
    return -0.5 * deviance


@loop
def collapse(
    size: Size, first: np.ndarray, collapsed: CollapsedRows, readings: Readings, tape: Tape
) -> None:
    """Collapse every row that allows it, and point the tape's spans at the new channels."""
    for row in collapsed.rows:
        representative = readings.representatives[0, row]
        span_whole_row(tape.spans, first, representative, row)
        if _project(size, first, collapsed, readings, 0, row):
            tape.spans[row, 0] = _start(size, first, collapsed, row)
            tape.spans[row, 1], tape.spans[row, 2] = (
                _start(size, first, collapsed, representative),
                len(size),
            )


@loop
def finish_collapsed(
    size: Size, first: np.ndarray, collapsed: CollapsedRows, readings: Readings, tape: Tape
) -> float:
    """Fill in the gradient in the original channels, and return the sum of the remainders.

    Call this after `log_evidence`, which leaves the smoothed moments of y on the tape.
    """
    total, n, bars = 0.0, len(size), readings.channels_bar
    for number in range(len(collapsed.rows) - 1, -1, -1):
        row = collapsed.rows[number]
        representative, mean = (
            readings.representatives[0, row],
            vector_at(size, tape.smoothed, (row, 0)),
        )
        if tape.spans[row, 0] == first[row]:
            continue
        total += _remainder(size, first, collapsed, readings, 0, row, mean)
        cov = matrix_at(size, tape.smoothed, (row, n))
        collapsed.notes[collapsed.numbers[representative], _COUNT] += 1.0
        if representative != row:
            # The representative is visited last, and handles the summed covariances at once.
            add_to(cov, tape.smoothed, (representative, n))
            continue
        for channel in range(first[row], first[row + 1]):
            loading, precision, _ = channel_at(size, readings.channels, 0, channel)
            loading_bar = cov.T @ loading * -precision
            count = collapsed.notes[number, _COUNT]
            bars[channel, VARIANCE] -= 0.5 * precision * (dot(loading, loading_bar) + count)
            add_to(loading_bar, bars, (channel, LOADING))
    return total


@inline
def _best_fit(size: Size, readings: Readings, turn: int, start: int, shared: int) -> Value:
    """Return the y that fits a row's collapsed observations exactly, by back substitution."""
    y = zero_vector(size)
    for axis in range(len(size) - 1, -1, -1):
        direction = vector_at(size, readings.channels, (turn, shared + axis, LOADING))
        y = y + unit(size, axis) * (readings.values[turn, start + axis] - dot(direction, y))
    return y


@inner_kernel
def collapsed_sites(
    size: Size,
    first: np.ndarray,
    collapsed: CollapsedRows,
    readings: Readings,
    mode_terms: np.ndarray,
) -> Sites:
    """Build collapsed `Sites` from readings that have one turn for each layer.

    The remainder of each row's log-likelihood is added to `mode_terms`.
    """
    (turns, n_rows), n = readings.representatives.shape, len(size)
    intact, remainders = np.ones(n_rows, np.bool_), np.zeros((turns, n_rows))
    for turn in range(turns):
        for row in collapsed.rows:
            intact[row] = intact[row] and turn > 0
            if _project(size, first, collapsed, readings, turn, row):
                shared = _start(size, first, collapsed, readings.representatives[turn, row])
                y = _best_fit(size, readings, turn, _start(size, first, collapsed, row), shared)
                remainders[turn, row] = _remainder(size, first, collapsed, readings, turn, row, y)
            else:
                intact[row] = True
    new_first = np.zeros(n_rows + 1, np.int64)
    for row in range(n_rows):
        new_first[row + 1] = new_first[row] + (first[row + 1] - first[row] if intact[row] else n)
        for mode in range(0 if intact[row] else mode_terms.shape[1]):
            mode_terms[row, mode] += remainders[mode if turns > 1 else 0, row]
    channels = np.empty((turns, new_first[-1], LOADING + n))
    for turn in range(turns):
        for row in range(n_rows):
            representative = readings.representatives[turn, row]
            start = first[row] if intact[row] else _start(size, first, collapsed, row)
            shared = (
                first[representative]
                if intact[row]
                else _start(size, first, collapsed, representative)
            )
            for step in range(new_first[row + 1] - new_first[row]):
                channel = new_first[row] + step
                channels[turn, channel, VALUE] = readings.values[turn, start + step]
                for column in range(VARIANCE, LOADING + n):
                    channels[turn, channel, column] = readings.channels[turn, shared + step, column]
    return Sites(new_first, channels, mode_terms)
