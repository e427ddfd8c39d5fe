"""This module compares labels, such as those of modes or series, whatever type they were given."""

import datetime
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

_NUMERAL = re.compile(r"-?(0|[1-9]\d*)(\.\d+)?")


def label_key(label: Any) -> Any:
    """Return the same value for all spellings of a label, such as 1 and "1".

    That is needed because most libraries, unlike pandas, allow only text as the name of a column.
    """
    if isinstance(label, str) and _NUMERAL.fullmatch(label):
        return float(label) if "." in label else int(label)
    return pd.Timestamp(label) if isinstance(label, datetime.date | np.datetime64) else label


def find_labels(wanted: Iterable, among: Iterable) -> np.ndarray:
    """Return the index of each wanted label among some others, or -1 if it is not there."""
    exact = {label: position for position, label in enumerate(among)}
    alike = {label_key(label): position for label, position in exact.items()}
    return np.array([exact.get(own, alike.get(label_key(own), -1)) for own in wanted], np.int64)


def permutation(index: Any, labels: Any) -> np.ndarray | None:
    """Return where each label stands in `index`, or None unless the two hold the same labels."""
    positions = find_labels(labels, index)
    return positions if np.array_equal(np.sort(positions), np.arange(len(index))) else None


def are_codes(labels: Any) -> bool:
    """Tell whether some labels are 0, 1, 2 and so on, in that order."""
    return list(labels) == list(range(len(labels)))


def few(labels: Any) -> str:
    """Return the first four labels as text for an error message."""
    return f"{pd.Index(labels, tupleize_cols=False)[:4].tolist()}{' and so on' * (len(labels) > 4)}"


def read_positions(name: str, column: pd.Series, labels: list, what: str = "modes") -> np.ndarray:
    """Return the position among `labels` that each value refers to, or -1 if it refers to none.

    Text is a label. Numbers are all labels or all positions, whichever fits; if both fit and
    differ, they are refused. The unused categories of a categorical column count too.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, values = column.cat.codes.to_numpy(), column.cat.categories.tolist()
    else:
        codes, distinct = pd.factorize(column)
        values = distinct.tolist()
    as_labels, numbers = find_labels(values, labels), {k: k for k in range(len(labels))}
    as_positions = np.array(
        [
            position if isinstance(value, str) else numbers.get(value, -1)
            for value, position in zip(values, as_labels, strict=True)
        ],
        np.int64,
    )
    used = np.unique(codes[codes >= 0])
    # The reading with fewer misfits is the one whose misfits an error should name.
    misfits = [((own[used] < 0).sum(), (own < 0).sum()) for own in (as_labels, as_positions)]
    declared = isinstance(column.dtype, pd.CategoricalDtype) and values == labels
    if declared or misfits[0] < misfits[1]:
        return np.append(as_labels, -1)[codes]
    differ = used[as_labels[used] != as_positions[used]]
    if misfits[0] == misfits[1] and not misfits[0][0] and len(differ):
        value, other = values[differ[0]], labels[as_positions[differ[0]]]
        raise ValueError(
            f"`{name}` holds {value!r}, which may be the label {labels[as_labels[differ[0]]]!r} "
            f"or, as a position from 0, the label {other!r}, since the {what} are {few(labels)}. "
            f"Give the labels as text, such as {str(labels[as_labels[differ[0]]])!r}, or as a "
            "pandas.Categorical whose categories are all the labels in their order."
        )
    return np.append(as_positions, -1)[codes]
