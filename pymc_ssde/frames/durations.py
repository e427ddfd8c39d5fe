"""This module reads lengths of time: `time_unit`, and the arguments that are measured in it."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from pymc_ssde.frames.columns import read_column, without_categories
from pymc_ssde.frames.dates import as_temporal, time_between

_SPELLINGS = {
    "W": "w week weeks",
    "D": "d day days",
    "h": "h hr hour hours",
    "min": "min minute minutes",
    "s": "s sec second seconds",
    "ms": "ms milli millis millisecond milliseconds",
    "us": "us µs μs micro micros microsecond microseconds",
    "ns": "ns nano nanos nanosecond nanoseconds",
}
_UNITS = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}
_AMBIGUOUS = {"m": "minutes or months", "ms": "milliseconds or months"}
_NUMBER = r"(\d+\.?\d*|\.\d+)"
_TERM = re.compile(rf"{_NUMBER}\s*([^\W\d_]+)(?:,\s)?\s*")
_CLOCK = re.compile(r"(?<![\d.])(\d+):(\d\d):(\d\d(?:\.\d+)?)$")
_ISO_8601 = re.compile(r"P((?:[\d.]+[A-Z])*?)(?:T((?:[\d.]+[HMS])+))?")


def _terms(text: str) -> list[tuple[str, str]]:
    """Split text into numbers and units. pandas alone would read "1,5h" as fifteen hours."""
    if iso := _ISO_8601.fullmatch(text):
        text = iso[1] + (iso[2] or "").replace("M", "min")
    text = _CLOCK.sub(r"\1h\2min\3s", f"1{text}" if text.isalpha() else text)
    if not text or _TERM.sub("", text):
        raise ValueError("which is not a number with a unit")
    terms, words = [], {_UNITS.get(word.lower()) for _, word in _TERM.findall(text)}
    for number, word in _TERM.findall(text):
        if word == "m" and words & {"h", "s"}:  # as in "1h30m"
            word = "min"
        if word != "ms" and word.lower() in _AMBIGUOUS:
            raise ValueError(f"since {word!r} may mean {_AMBIGUOUS[word.lower()]}")
        if word.lower() not in _UNITS:
            raise ValueError(f"since {word!r} is none of the units {', '.join(_SPELLINGS)}")
        terms.append((number, _UNITS[word.lower()]))
    return terms


def _as_duration(value: Any) -> np.timedelta64:
    """Convert a value to a duration, or raise a ValueError whose text says why it is none."""
    if isinstance(value, str):
        terms = _terms(value.strip())
        try:
            value = pd.Timedelta(" ".join(number + unit for number, unit in terms))
        except (ValueError, OverflowError):  # pandas parses no more than 292 years.
            value = sum(float(n) * pd.Timedelta(1, unit).total_seconds() for n, unit in terms)
            value = datetime.timedelta(seconds=value)
    elif isinstance(value, pd.offsets.Tick | pd.offsets.Day):
        value = np.timedelta64(value.nanos, "ns")
    elif isinstance(value, np.timedelta64) and np.datetime_data(value.dtype)[0] == "generic":
        raise ValueError("which has no unit")
    if not isinstance(value, datetime.timedelta | np.timedelta64):
        raise ValueError("which is no length of time")
    return pd.Timedelta(value).to_timedelta64()


def read_duration(name: str, value: Any) -> np.timedelta64:
    """Read a fixed length of time from text or a timedelta, and refuse one with two meanings."""
    try:
        return _as_duration(value)
    except (ValueError, OverflowError) as error:
        raise ValueError(
            f'`{name}` must be a fixed duration such as "D", "h", "15min" or "100ms", not '
            f"{value!r}, {str(error).rstrip('.')}. Months and years vary in length: give them in "
            'days, as in "30.4375D" and "365.25D".'
        ) from None


def read_lengths(name: str, values: Any, unit: np.timedelta64 | None) -> np.ndarray:
    """Read one length of time or a column of them as a vector of floats, with NaN where missing.

    Numbers are taken as they are. Durations are measured in `unit`, which is that of a `Timeline`.
    """
    if np.ndim(values) > 1:
        raise ValueError(f"`{name}` has shape {np.shape(values)}. Give one length, or a column.")
    column = read_column(np.atleast_1d(values) if np.ndim(values) == 0 else values)
    lengths, rows = np.full(len(column), np.nan), np.flatnonzero(column.notna())
    given = as_temporal(without_categories(pd.Index(column.iloc[rows])))
    if given.dtype.kind in "iuf" or not len(rows):
        lengths[rows] = given.to_numpy(float)
        return lengths
    if unit is None:
        raise ValueError(
            f"`{name}` is {given[0]!r}{f' in row {rows[0]}' * (len(column) > 1)}. Give numbers in "
            "the unit of `times`, since those are no datetimes."
        )
    zero = np.timedelta64(0, "s")
    if given.dtype.kind == "m":
        lengths[rows] = time_between(zero, given.to_numpy(), unit)
    else:  # One by one, since their common resolution may not hold the longest.
        codes, distinct = pd.factorize(given)
        each = [time_between(zero, np.array([read_duration(name, v)]), unit) for v in distinct]
        lengths[rows] = np.concatenate(each)[codes]
    return lengths
