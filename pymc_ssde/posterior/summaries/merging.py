"""This module reads the argument `merge`, by which several modes count as one state."""

from collections.abc import Iterator, Mapping, Set, ValuesView
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_ssde.distributions.arguments.mode_order import mode_indices
from pymc_ssde.frames.columns import axis_labels, read_column
from pymc_ssde.frames.comparing import read_positions


class Merged(NamedTuple):
    """Holds the labels of the merged states, and the state that each mode belongs to."""

    state_of_mode: np.ndarray  # an index into `labels` for each mode
    labels: list


def _is_column(values: Any) -> bool:
    try:
        return np.ndim(values) == 1
    except ValueError:  # Its entries are lists of several lengths.
        return False


def _members(label: Any, modes: Any, names: list) -> pd.Series:
    """Read the modes that a dict gives for one state."""
    modes = modes if pd.api.types.is_list_like(modes) else [modes]
    modes = list(modes) if isinstance(modes, Set | Iterator | ValuesView) else modes
    if not len(modes) or not _is_column(modes):
        raise _no_modes(list(modes), label, names)
    return read_column(modes)


def _no_modes(given: list, label: Any, names: list) -> ValueError:
    return ValueError(
        f"`merge` gives {given} for {label!r}. Give one or more of the modes {names}, as names or "
        "as numbers from 0."
    )


def _labels_by_mode(merge: Mapping, names: list) -> list:
    """Turn a dict from states to modes into the label of each mode's state."""
    members = [_members(label, modes, names) for label, modes in merge.items()]
    states = [label for label, own in zip(merge, members, strict=True) for _ in own]
    # All are read together, since numbers are either all labels or all positions.
    modes = pd.concat(members) if members else pd.Series()
    found: dict[int, Any] = {}
    for label, mode, position in zip(
        states, modes, read_positions("merge", modes, names), strict=True
    ):
        if position < 0:
            raise _no_modes([mode], label, names)
        if found.setdefault(position, label) != label:
            raise ValueError(f"`merge` has mode {mode!r} in two states. Put it in one.")
    others = {k: name for k, name in enumerate(names) if k not in found}
    if any(isinstance(label, str) for label in merge):
        others = {k: str(name) for k, name in others.items()}
    if taken := [name for name in others.values() if name in merge]:
        raise ValueError(
            f"`merge` calls a state {taken[0]!r}, which is also a mode that it leaves out. Choose "
            "another label, or list every mode."
        )
    return [(found | others)[k] for k in range(len(names))]


def read_merge(merge: Any, names: list) -> Merged:
    """Check `merge` against the modes' names. The states come in the order of their first modes."""
    if merge is None:
        return Merged(np.arange(len(names)), names)
    labels = _labels_by_mode(merge, names) if isinstance(merge, Mapping) else merge
    listed = pd.api.types.is_list_like(labels, allow_sets=False) and len(labels) == len(names)
    if not listed or not _is_column(labels) or (column := read_column(labels)).isna().any():
        raise ValueError(
            f"`merge` is {merge!r}, but must give a label for each of the {len(names)} modes, or "
            'map labels to modes, as in {"closed": [0, 1]}.'
        )
    index = axis_labels(merge).get(0)
    order = None if index is None else mode_indices("merge", index, names)
    state_of_mode, distinct = pd.factorize(column if order is None else column.iloc[order])
    return Merged(state_of_mode, distinct.tolist())
