"""This module reads the `exposure` of a jump process: how long each row was observed for."""

from typing import Any

import numpy as np

from pymc_ssde.distributions.arguments.timeline import Timeline, as_constant, first_row, sort_keys
from pymc_ssde.frames.columns import read_column
from pymc_ssde.frames.durations import read_lengths

_ULPS = 8  # Sums and differences may have moved a time by so many units in the last place.
_CURE = "Give how long each row was observed for, or 0 for an instant."
_OVERLAP = 1e-4  # Times with few digits make exposures miss a row by this share of their length.


def _read_lengths(exposure: Any, timeline: Timeline) -> np.ndarray:
    """Return the length of each row's exposure in the model's unit of time."""
    if np.shape(exposure) not in [(), (timeline.n_rows,)]:
        raise ValueError(
            f"`exposure` has shape {np.shape(exposure)}, but `times` has {timeline.n_rows} "
            "rows. Give one length, or one for each row, as lengths[series] has."
        )
    lengths = np.broadcast_to(read_lengths("exposure", exposure, timeline.unit), timeline.n_rows)
    if (missing := np.isnan(lengths)).any():
        raise ValueError(f"`exposure` is missing in {timeline.place(first_row(missing))}. {_CURE}")
    return lengths


def _is_single_precision(values: Any) -> bool:
    return read_column(values if np.ndim(values) else np.atleast_1d(values)).dtype == np.float32


def _rounding(times: Any, timeline: Timeline) -> np.ndarray:
    """Return how far rounding may have moved the time of each row, in the model's unit."""
    if timeline.unit is not None:
        return np.full(timeline.n_rows, np.timedelta64(1, "ns") / timeline.unit)
    single = _is_single_precision(as_constant("times", times))
    size = np.maximum(np.abs(timeline.times), np.abs(timeline.origins[timeline.series]))
    return size * (np.finfo(np.float32).eps if single else _ULPS * np.finfo(np.float64).eps)


def _aligned(
    timeline: Timeline, ends: np.ndarray, lengths: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Return the ends of exposures that overlap, without the gaps that are mere rounding.

    y has no density across such a gap. So ends that differ by no more than their `noise` become
    one, and an end moves to the nearest row if it all but meets that.
    """
    starts = sort_keys(timeline.series, timeline.elapsed(timeline.times, timeline.series))
    starts, series, ends = starts[timeline.order], timeline.series, ends.copy()
    order = np.argsort(sort_keys(series, ends))
    near = np.diff(ends[order]) <= np.minimum(noise, lengths / 4)[order[:-1]]
    distinct = ~near | (np.diff(series[order]) > 0)
    ends[order] = ends[order[np.append(distinct, True)]][np.append(0, np.cumsum(distinct))]
    after = np.searchsorted(starts, sort_keys(series, ends))
    low, high = timeline.first[series], timeline.first[series + 1] - 1
    around = starts.imag[np.clip([after - 1, after], low, high)]
    nearest = np.choose(np.abs(around - ends).argmin(axis=0), around)
    slack = np.minimum(noise + _OVERLAP * lengths, lengths / 4)
    return np.where(np.abs(nearest - ends) <= slack, nearest, ends)


def read_exposure(exposure: Any, times: Any, timeline: Timeline) -> Timeline:
    """Check `exposure`, and return the timeline with the end of each row's exposure.

    An exposure that ends at a later row but for rounding is made to end exactly there.
    """
    exposure = as_constant("exposure", exposure)
    lengths = _read_lengths(exposure, timeline)
    if (bad := ~((lengths >= 0) & (lengths < np.inf))).any():
        raise ValueError(
            f"`exposure` must be finite and not negative, but is {lengths[first_row(bad)]} in "
            f"{timeline.place(first_row(bad))}. {_CURE}"
        )
    starts, before = timeline.elapsed(timeline.times, timeline.series), timeline.previous
    later = np.flatnonzero(before >= 0)
    rows, ends, rounding = before[later], starts + lengths, _rounding(times, timeline)
    noise = rounding[rows] + rounding[later] + _ULPS * np.spacing(starts[later])
    if _is_single_precision(exposure):
        noise += np.finfo(np.float32).eps * lengths[rows]
    excess, most = ends[rows] - starts[later], lengths[rows] / 4
    slack = np.minimum(noise + _OVERLAP * lengths[rows], most)
    meets, passes = (excess >= -np.minimum(noise, most)) & (excess <= slack), excess > slack
    ends[rows[meets]] = starts[later[meets]]
    if passes.any():
        noise = 2 * rounding + _ULPS * np.spacing(ends)
        noise += np.finfo(np.float32).eps * lengths * _is_single_precision(exposure)
        ends = _aligned(timeline, ends, lengths, noise)
    return timeline.with_exposures(ends)
