"""This module reads the columns and frames of any library into plain pandas and NumPy objects.

The package narwhals gives pandas, polars and pyarrow one interface.
"""

import decimal
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import xarray as xr
from narwhals.dependencies import get_pyarrow


def _wrapped(values: Any) -> Any:
    """Return a column or a frame as a narwhals object, and anything else as it is."""
    if (arrow := get_pyarrow()) is not None:  # narwhals takes only the chunked kinds.
        if isinstance(values, arrow.Array):
            values = arrow.chunked_array([values])
        elif isinstance(values, arrow.RecordBatch):
            values = arrow.table(values)
    return nw.from_native(values, pass_through=True, eager_only=True, allow_series=True)


def frame_columns(values: Any) -> list[tuple[Any, Any]] | None:
    """Return the label and the values of each column of a frame, or None if it is no frame."""
    if isinstance(values, pd.DataFrame):  # Its labels may repeat, which narwhals does not allow.
        return list(values.items())
    if isinstance(frame := _wrapped(values), nw.DataFrame):
        return [(column.name, column.to_native()) for column in frame.iter_columns()]
    return None


def _with_plain_type(present: pd.Series) -> pd.Series:
    """Give Python objects, of which none is missing, the NumPy type that they have in common."""
    if present.dtype != object:
        return present
    if any(isinstance(value, decimal.Decimal) for value in present):
        present = present.map(_as_number)
    return present.infer_objects()


def _as_number(value: Any) -> Any:
    """Convert a `Decimal` to an integer or a float, and return anything else as it is."""
    if not isinstance(value, decimal.Decimal):
        return value
    # A long identifier would lose digits as a float.
    return int(value) if value.is_finite() and value == int(value) else float(value)


def _present_values(column: nw.Series) -> pd.Series:
    """Convert a column that has no nulls, which each library would convert in its own way."""
    native, dtype = column.to_native(), column.dtype
    if isinstance(dtype, nw.Enum):
        return pd.Series(pd.Categorical(column.to_list(), dtype.categories))
    if isinstance(dtype, nw.Datetime) and dtype.time_zone is not None:
        # The name of a zone that pandas holds, such as a fixed offset, may not find it again.
        zone = getattr(getattr(native, "dtype", None), "tz", dtype.time_zone)
        return pd.Series(column.to_numpy()).dt.tz_localize("UTC").dt.tz_convert(zone)
    return pd.Series(column.to_numpy())


def read_column(values: Any) -> pd.Series:
    """Read one-dimensional values as a pandas Series that is indexed by position.

    Its type is one of NumPy's, text, datetimes with a zone, or categories whose order the user may
    have chosen. Whatever was null, masked or NaN is missing in it.
    """
    if isinstance(values, xr.DataArray):
        values = values.to_index()  # which keeps a time zone
    if isinstance(values, pd.MultiIndex):
        values = values.to_flat_index()
    if isinstance(values, list | tuple) and all(isinstance(v, np.timedelta64) for v in values):
        values = np.array(values)
    if isinstance(values, list | tuple | range | pd.Index | pd.api.extensions.ExtensionArray):
        values = pd.Series(values)
    if isinstance(values, pd.Series) and isinstance(values.dtype, pd.CategoricalDtype):
        categories, codes = read_column(values.cat.categories), values.cat.codes
        return pd.Series(pd.Categorical.from_codes(codes, categories, values.cat.ordered))
    if isinstance(column := _wrapped(values), nw.Series):
        missing = column.is_null()
        present, rows = _present_values(column.filter(~missing)), ~missing.to_numpy()
    else:
        array = np.ma.asarray(values)
        rows = ~np.ma.getmaskarray(array) & pd.notna(array.data)
        if array.dtype.kind == "m" and np.datetime_data(array.dtype)[0] in ("Y", "M", "generic"):
            # These have no fixed length, but pandas would give them one. As text they are refused.
            array = np.ma.asarray(array.data.astype(str))
        present = pd.Series(array.data[rows], dtype=object if array.dtype.kind == "S" else None)
    return _with_plain_type(present).set_axis(np.flatnonzero(rows)).reindex(range(len(rows)))


def without_categories(column: pd.Index) -> pd.Index:
    """Return the values of an index in their own type, also if it is categorical."""
    return column.categories[column.codes] if isinstance(column, pd.CategoricalIndex) else column


def read_floats(values: Any) -> np.ndarray:
    """Read numbers of any shape as an array of floats, with NaN for those that are missing.

    Anything but numbers raises a TypeError or a ValueError.
    """
    if columns := frame_columns(values):
        return np.column_stack([read_floats(column) for _, column in columns])
    if isinstance(column := _wrapped(values), nw.Series):
        values = column.to_list() if column.dtype.is_nested() else read_column(values).to_numpy()
    masked = np.ma.asarray(values)
    array = np.asarray(masked.data)
    if array.dtype.kind in "Mmc":
        raise TypeError(f"it holds values of the type {array.dtype}")
    floats, present = np.full(array.shape, np.nan), pd.notna(array) & ~np.ma.getmask(masked)
    floats[present] = array[present]
    return floats


def axis_labels(values: Any) -> dict[int, pd.Index]:
    """Return the labels along each axis of a column, a frame or an xarray object that has any."""
    if isinstance(values, xr.DataArray):
        dims = enumerate(values.dims)
        return {axis: values.indexes[dim] for axis, dim in dims if dim in values.indexes}
    if isinstance(values, pd.Series | pd.DataFrame):
        return dict(enumerate(values.axes))
    if not (labels := [label for label, _ in frame_columns(values) or ()]):
        return {}
    unnamed = labels == [f"column_{number}" for number in range(len(labels))]  # polars' default
    return {1: pd.RangeIndex(len(labels)) if unnamed else pd.Index(labels)}
