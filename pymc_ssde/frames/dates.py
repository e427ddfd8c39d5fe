"""This module converts datetimes and computes with them, at any resolution and over any span.

NumPy computes in the finer of two resolutions and wraps around on overflow, which for nanoseconds
happens after 292 years, and outside the years 1678 to 2262.
"""

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from cftime import DatetimeProlepticGregorian

_NANOSECONDS = {"ns": 1, "us": 10**3, "ms": 10**6, "s": 10**9}
_MOST_TICKS = 2.0**63 - 2**14  # of int64, less the rounding errors of the floats that check it


def _tick(values: Any) -> int:
    """Return the resolution of datetimes or durations in nanoseconds."""
    return _NANOSECONDS[np.datetime_data(values.dtype)[0]]


def _nanoseconds(values: Any, dtype: type = float) -> np.ndarray:
    """Count nanoseconds as floats, or exactly as Python's integers if `dtype` is `object`."""
    return np.asarray(values).astype(np.int64).astype(dtype) * _tick(values)


def _in_resolution(values: np.ndarray, resolution: str) -> np.ndarray:
    return values.astype(f"{values.dtype.kind}8[{resolution}]")


def as_temporal(column: pd.Index) -> pd.Index:
    """Convert periods, and dates or durations held as objects, to NumPy's types of time.

    A column of any other values is returned as it is.
    """
    if isinstance(column, pd.PeriodIndex):
        try:
            return column.to_timestamp()
        except pd.errors.OutOfBoundsDatetime:
            return pd.Index(column.asfreq("s", "start").asi8.astype("M8[s]"))
    if column.dtype != object:
        return column
    if all(isinstance(value, datetime.timedelta) for value in column):
        return pd.Index(column.to_numpy().astype("m8[us]"))
    if all(isinstance(value, DatetimeProlepticGregorian) for value in column):
        # xarray opens a trace with these if its dates are too early or too late for nanoseconds.
        return pd.Index(np.array([value.isoformat() for value in column], "M8[us]"))
    if not all(isinstance(value, datetime.date | np.datetime64) for value in column):
        return column
    zones = [getattr(value, "tzinfo", None) for value in column]
    if any(zones) and not all(zones):
        return column
    try:
        return pd.to_datetime(column, utc=all(zones))
    except pd.errors.OutOfBoundsDatetime:  # pandas 2 tries nanoseconds only.
        dates = pd.Index(np.array([pd.Timestamp(value).asm8 for value in column], "M8[us]"))
    zone = zones[0] if all(own == zones[0] for own in zones) else "UTC"
    return dates if zone is None else dates.tz_localize("UTC").tz_convert(zone)


def time_between(start: Any, end: np.ndarray, unit: np.timedelta64) -> np.ndarray:
    """Return `(end - start) / unit` for datetimes or durations.

    Wherever NumPy does not overflow, the result is NumPy's to the last bit, since stored paths have
    jumps at exactly those times.
    """
    start, end = np.broadcast_arrays(start, end)
    first, last, tick = _nanoseconds(start), _nanoseconds(end), min(_tick(start), _tick(end))
    longest = np.maximum(np.abs(last - first), _nanoseconds(unit))
    safe = np.maximum(np.abs(first), np.abs(last)) < _MOST_TICKS * tick
    safe &= longest < _MOST_TICKS * min(tick, _tick(unit))
    lengths = np.empty(end.shape)
    if safe.any():
        lengths[safe] = (end[safe] - start[safe]) / unit
    exact = _nanoseconds(end[~safe], object) - _nanoseconds(start[~safe], object)
    lengths[~safe] = exact / _nanoseconds(unit, object)
    return lengths


def time_after(
    start: np.ndarray, lengths: np.ndarray, unit: np.timedelta64, beside: np.ndarray
) -> np.ndarray:
    """Return `start + lengths * unit`, in the finest resolution that also holds `beside`."""
    steps = lengths * _nanoseconds(unit)
    reached = np.append(_nanoseconds(start) + steps, _nanoseconds(beside))
    furthest = np.abs(reached).max()
    resolution = next((r for r, tick in _NANOSECONDS.items() if furthest < _MOST_TICKS * tick), "s")
    ticks, kind = np.round(steps / _NANOSECONDS[resolution]), f"m8[{resolution}]"
    half = ticks // 2  # Two dates may lie further apart than a duration can be long.
    return _in_resolution(start, resolution) + half.astype(kind) + (ticks - half).astype(kind)


def storable(times: np.ndarray) -> np.ndarray:
    """Return times in microseconds if nanoseconds overflow their span, as they would in netCDF."""
    if times.dtype.kind != "M" or _tick(times) > 1 or not times.size:
        return times
    return times if np.ptp(_nanoseconds(times)) < _MOST_TICKS else _in_resolution(times, "us")


def as_coordinate(labels: Sequence) -> pd.Index:
    """Return a model's labels as an index. pandas 2 would force datetimes into nanoseconds."""
    dated = len(labels) and all(isinstance(label, np.datetime64) for label in labels)
    return pd.Index(np.array(labels) if dated else labels, tupleize_cols=False)
