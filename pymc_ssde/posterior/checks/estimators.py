"""This module summarises a path of z without any model, allowing for series that end early.

The estimator of Kaplan and Meier multiplies, over the times at which stays end, the share of the
stays that go on. That of Aalen and Johansen does the same with matrices: it multiplies the shares
of the series that move between each pair of modes. Both use at each time only the series that are
still being recorded.
"""

from typing import NamedTuple

import numpy as np

from pymc_ssde.kernels.linalg.arrays import Path
from pymc_ssde.posterior.trace.times import series_of


class Stays(NamedTuple):
    """Holds the stays of a path, each in a mode or a merged state."""

    series: np.ndarray
    states: np.ndarray
    durations: np.ndarray
    is_first: np.ndarray  # whether it began with its series, or earlier
    has_ended: np.ndarray  # whether it ended before its series did


def stays_of(path: Path, lengths: np.ndarray, state_of_mode: np.ndarray) -> Stays:
    """List the stays of a path whose series have these lengths."""
    states, is_first = state_of_mode[path.modes], path.times == 0
    kept = is_first | (states != np.roll(states, 1))
    series, starts, has_ended = (
        series_of(path)[kept],
        path.times[kept],
        ~np.roll(is_first[kept], -1),
    )
    ends = np.where(has_ended, np.roll(starts, -1), lengths[series])
    return Stays(series, states[kept], ends - starts, is_first[kept], has_ended)


def survival(durations: np.ndarray, has_ended: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Estimate the share of the stays that last longer than each of some times."""
    order = np.lexsort([~has_ended, durations])
    going_on = np.cumprod(1 - has_ended[order] / np.arange(len(order), 0, -1))
    return np.append(1.0, going_on)[np.searchsorted(durations[order], times, side="right")]


def moves_between(
    path: Path, lengths: np.ndarray, times: np.ndarray, n_modes: int, chosen: np.ndarray
) -> np.ndarray:
    """Count the `chosen` series that go from each mode to each, between consecutive `times`.

    Those times start at 0. The result has shape (times, K, K), and its first matrix is diagonal.
    """
    cells = series_of(path) * len(times) + np.searchsorted(times, path.times)
    modes = np.repeat(path.modes, np.diff(cells, append=len(lengths) * len(times)))
    modes, steps = modes.reshape(len(lengths), -1)[chosen], np.arange(len(times))
    before = np.maximum(steps - 1, 0)
    recorded = (lengths[chosen, None] > times[before]) | (steps == 0)
    codes = ((steps * n_modes + modes[:, before]) * n_modes + modes)[recorded]
    return np.bincount(codes, minlength=len(times) * n_modes**2).reshape(-1, n_modes, n_modes)


def prevalence(moves: np.ndarray) -> np.ndarray:
    """Estimate the share (paths, times, K) of each mode, from the `moves_between` of each path."""
    totals = moves.sum(axis=-1, keepdims=True)
    steps = np.where(totals, moves / np.maximum(totals, 1), np.eye(moves.shape[-1]))
    shares = totals[..., 0] / totals[:, :1].sum(axis=2)
    for time in range(1, moves.shape[1]):
        shares[:, time] = np.einsum("pj,pjk->pk", shares[:, time - 1], steps[:, time])
    return shares
