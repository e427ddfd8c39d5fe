"""This module reads the times and series that a user asks about, and checks them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_ssde.distributions.arguments.timeline import Timeline, as_column, first_row, read_times
from pymc_ssde.frames.comparing import find_labels
from pymc_ssde.frames.dates import storable
from pymc_ssde.kernels.linalg.arrays import Path, Rows


def series_of(entries: Rows | Path) -> np.ndarray:
    """Return the number of the series of each row, or of each entry of a path."""
    return np.repeat(np.arange(len(entries.first) - 1), np.diff(entries.first))


def in_zone(timeline: Timeline, times: np.ndarray) -> pd.Index:
    """Return times as the user gave the model's, so that datetimes get their time zone back."""
    index = pd.Index(storable(times))
    return index.tz_localize("UTC").tz_convert(timeline.zone) if timeline.zone else index


def read_series(timeline: Timeline, series: Any, count: int) -> np.ndarray:
    """Return the number of the series at each of `count` times, from one label or one each."""
    if series is None and timeline.n_series == 1:
        return np.zeros(count, np.int64)
    if timeline.labels is None:
        raise ValueError("`series` was given, but the process has no series. Leave it out.")
    known = ", ".join(map(repr, timeline.labels[:6].tolist()))
    if timeline.n_series > 6:
        known += ", ..."
    if series is None:
        raise ValueError(f"`series` is needed, since the process has several. Give one of {known}.")
    labels = as_column("series", [series] * count if np.ndim(series) == 0 else series, count)
    which, distinct = pd.factorize(labels)
    codes = find_labels(distinct, timeline.labels)[which]
    if (codes < 0).any():
        unknown = labels.tolist()[first_row(codes < 0)]
        raise ValueError(f"`series` {unknown!r} is not in the model. Give one of {known}.")
    return codes


def _kind(times: np.ndarray, zone: Any) -> str:
    if times.dtype.kind == "M":
        return f"datetimes {'with' if zone else 'without'} a time zone"
    return "durations" if times.dtype.kind == "m" else "numbers"


def _read_date(text: str, zone: Any, name: str) -> pd.Timestamp:
    try:
        return pd.Timestamp(text, tz=zone)
    except ValueError as error:
        raise ValueError(f"`{name}` is no date ({error}). Write it as in 2024-04-20.") from None


def read_like(timeline: Timeline, times: Any, name: str) -> np.ndarray:
    """Return one time or several as an array, and require the same kind as the model's times."""
    if isinstance(times, str) and timeline.times.dtype.kind == "M":
        times = _read_date(times, timeline.zone, name)
    values, zone = read_times([times] if pd.api.types.is_scalar(times) else times, name)
    given, expected = _kind(values, zone), _kind(timeline.times, timeline.zone)
    if given != expected:
        cure = "Give the same kind."
        if values.dtype.kind == "M" and timeline.zone is not None:
            cure += ' Times taken from a trace need pd.DatetimeIndex(times, tz="UTC").'
        raise ValueError(f"`{name}` holds {given}, but the model's times are {expected}. {cure}")
    return values


class Request(NamedTuple):
    """Holds the times that a user asks about, in the user's order.

    `series` numbers the series of each time, and `elapsed` is the time since that series started,
    which is never negative. Both may go on beyond `times`, with auxiliary times that the
    computation needs.
    """

    times: np.ndarray  # as `read_times` returns them
    series: np.ndarray
    elapsed: np.ndarray

    @classmethod
    def read(cls, timeline: Timeline, times: Any, series: Any, name: str = "times") -> "Request":
        """Check the user's times and series. `name` is the argument that errors should blame."""
        values = read_like(timeline, times, name)
        codes = read_series(timeline, series, len(values))
        elapsed = timeline.elapsed(values, codes)
        if (elapsed < 0).any():
            row = first_row(elapsed < 0)
            [early], [start] = (
                in_zone(timeline, t[[row]]) for t in (values, timeline.origins[codes])
            )
            labels = timeline.labels
            what = "the process" if labels is None else f"series {labels.tolist()[codes[row]]!r}"
            raise ValueError(
                f"`{name}` holds {early}, which is before the start of {what} at {start}. To look "
                "further back, fit the model with an earlier row whose observation is NaN."
            )
        return cls(values, codes, elapsed)

    def ahead(self, rows: Rows) -> np.ndarray:
        """Tell for each time whether it lies past the last row of its series."""
        return self.elapsed > rows.times[rows.first[self.series + 1] - 1]
