"""This module looks inside the steps of the scheme, for the test of their length."""

import numpy as np

from ..jit.compilation import inline, kernel
from ..linalg.matrix import store, vector_at
from .scheme import Scheme, mode_cell, piece, probe_at


@kernel
def linear_steps(
    scheme: Scheme, outputs: np.ndarray, modes: np.ndarray, lengths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and covariance of y's change without a jump, under each row of outputs."""
    count, n = len(lengths), len(scheme.size)
    shifts, covs = np.empty((count, n)), np.empty((count, n, n))
    for point in range(count):
        _, shift, cov = piece(scheme, outputs[point], modes[point], lengths[point])
        store(shift, shifts, (point, 0))
        store(cov, covs, (point, 0, 0))
    return shifts, covs


@inline
def _read_mode(scheme: Scheme, mode: int, values: np.ndarray, row: int) -> None:
    """Copy a mode's drift, its variances and any rates from it out of the field's latest result."""
    n, outputs = len(scheme.size), scheme.field.result
    drift = mode_cell(scheme.size, mode) + n * n
    rates = mode_cell(scheme.size, scheme.n_modes) + mode * scheme.n_modes
    for axis in range(n):
        values[row, axis] = outputs[drift + axis]
        values[row, n + axis] = outputs[drift + n + axis * (n + 1)]
    for target in range(values.shape[1] - 2 * n):
        values[row, 2 * n + target] = outputs[rates + target]


@kernel
def scan_steps(
    scheme: Scheme, states: np.ndarray, modes: np.ndarray, n_pairs: int, offset: float
) -> tuple[np.ndarray, np.ndarray]:
    """Find in every step where the user's functions depart most from a straight line in time.

    Pairs of stratified times lie evenly about the middle of the step, and y stays fixed. Return the
    departure and its position as a share of the step: for the drift of each axis of y, for the
    variance of each, and then for the rates.
    """
    n, times = len(scheme.size), scheme.rows.times
    departures, positions = np.zeros((len(times), 2 * n + 1)), np.zeros((len(times), 2 * n + 1))
    values = np.empty((3, 2 * n + scheme.n_modes * scheme.by_state))
    for node in range(len(times) - 1):
        h, state = times[node + 1] - times[node], vector_at(scheme.size, states, (node, 0))
        if not h > 0.0:
            continue
        # Each step has its own offset, or a periodic input could be missed in all of them.
        own = 0.001 + 0.998 * ((offset + node * 2.0**0.5) % 1.0)
        for pair in range(n_pairs):
            distance = 0.5 * (pair + own) / n_pairs
            for side in range(3):
                if side != 1 or pair == 0:
                    time = scheme.clock[node] + (side - 1) * distance * h
                    probe_at(scheme.size, scheme.field, scheme.rows.sde_group[node], time, state)
                    _read_mode(scheme, modes[node], values, side)
            for column in range(values.shape[1]):
                before = values[0, column] - values[1, column]
                after, kind = values[2, column] - values[1, column], min(column, 2 * n)
                if departures[node, kind] < abs(before + after) < np.inf:
                    departures[node, kind] = abs(before + after)
                    side = 1 if abs(after) > abs(before) else -1
                    in_middle = abs(after - before) < min(abs(before), abs(after))
                    positions[node, kind] = 0.5 if in_middle else 0.5 + side * distance
    return departures, positions
