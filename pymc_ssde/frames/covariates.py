"""This module reads the columns that a formula uses, as numbers, booleans or categories.

A column's *kind* is a small dict that a trace can hold as text. It lets new values of that column
be read as the fitted ones were: with the same type, and the same categories in the same order.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable

from pymc_ssde.frames.columns import frame_columns, read_column
from pymc_ssde.frames.comparing import few, find_labels

Kind = dict[str, Any]


def named_columns(name: str, data: Any) -> dict[Any, Any]:
    """Return the columns of a frame or a dict by name, without reading their values."""
    if (columns := frame_columns(data)) is None:
        if not isinstance(data, Mapping):
            raise ValueError(
                f"`{name}` must be a data frame, or a dict of columns, not {type(data).__name__}."
            )
        return dict(data)
    # A name that repeats gets all its columns, which is an error only if it is used.
    found: dict[Any, Any] = {}
    for label, values in columns:
        found[label] = np.column_stack([found[label], values]) if label in found else values
    return found


def read_covariate(name: str, label: str, values: Any) -> pd.Series:
    """Read one column of the argument `name`, and refuse one that lacks a value."""
    if isinstance(values, Variable) or np.ndim(values) != 1:
        raise ValueError(
            f"`{name}` must have one column {label!r}, with a plain value in each row. Pass "
            "anything that is computed from pm.Data or from parameters as `offset`."
        )
    column = read_column(values)
    is_float = column.dtype.kind == "f"
    if (lacking := ~np.isfinite(column) if is_float else column.isna()).any():
        row = int(lacking.idxmax())
        what = "missing" if pd.isna(column[row]) else "infinite"
        raise ValueError(
            f"The covariate {label!r} is {what} in row {row} of `{name}`. Fill it in. Within "
            "a series a value holds from its row to the next, so the one before it may do."
        )
    if column.dtype.kind in "Mmc":
        raise ValueError(
            f"The covariate {label!r} of `{name}` has the type {column.dtype}. Compute numbers or "
            "categories from it, such as the days since some date, or the month."
        )
    return column


def plain(value: Any) -> Any:
    """Return a category as a number or as text, which is all that a trace can hold."""
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    return value if isinstance(value, int | float) else str(value)


def kind_of(column: pd.Series) -> Kind:
    """Return the kind of a column. Text has its categories in sorted order."""
    if column.dtype.kind in "biuf":
        return {"type": {"b": "bool", "f": "float64"}.get(column.dtype.kind, "int64")}
    values = pd.Categorical(column)
    return {
        "type": "category",
        "categories": [plain(own) for own in values.categories],
        "seen": np.unique(values.codes).tolist(),
        "ordered": bool(values.ordered),
    }


def unseen_category(name: str, label: str, value: Any, seen: list) -> ValueError:
    """Return the error for a category that no fitted row had."""
    return ValueError(
        f"`{name}` has the category {value!r} for {label!r}, which the fit never saw, so its "
        f"effect is unknown. Use one of {few(seen)}, or fit again with rows that have it."
    )


def as_kind(name: str, label: str, column: pd.Series, kind: Kind) -> pd.Series:
    """Convert a column of the argument `name` to a kind, and refuse values that do not fit it."""
    which, distinct = pd.factorize(column)
    values = [plain(own) for own in distinct] if column.dtype.kind not in "biuf" else distinct
    if kind["type"] == "category":
        codes = find_labels(map(plain, values), kind["categories"])
        if not (known := np.isin(codes, kind["seen"])).all():
            seen = [kind["categories"][code] for code in kind["seen"]]
            raise unseen_category(name, label, plain(values[known.argmin()]), seen)
        return pd.Series(
            pd.Categorical.from_codes(codes[which], kind["categories"], kind["ordered"])
        )
    numbers = np.asarray(values)
    if numbers.dtype.kind not in "biuf" or (
        kind["type"] == "bool" and not np.isin(numbers, [0, 1]).all()
    ):
        wanted = "true or false" if kind["type"] == "bool" else "numbers"
        raise ValueError(
            f"`{name}` has {few(values)} for {label!r}, which was fitted as {wanted}. Give those."
        )
    converted = numbers.astype(kind["type"])
    return pd.Series((converted if (converted == numbers).all() else numbers)[which])
