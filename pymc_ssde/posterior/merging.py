"""Reading `merge`: several modes that stand for one visible state."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_ssde.distributions.labels import mode_numbers


class Merged(NamedTuple):
    places: np.ndarray  # (K,) of each mode among the labels
    labels: list


def _labels_by_mode(merge: Mapping, names: list) -> list:
    places = mode_numbers(names)
    found: dict[int, Any] = {}
    for label, modes in merge.items():
        modes = list(modes) if pd.api.types.is_list_like(modes) else [modes]
        strangers = [m for m in modes if pd.api.types.is_list_like(m) or m not in places]
        if strangers or not modes:
            raise ValueError(
                f"`merge` gives {strangers} for {label!r}. Give one or more of "
                f"the modes {names}, as names or as numbers from 0."
            )
        for mode in modes:
            if found.setdefault(places[mode], label) != label:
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
    """The states come in the order of their first modes."""
    if merge is None:
        return Merged(np.arange(len(names)), names)
    if isinstance(merge, pd.Series) and merge.index.is_unique and set(merge.index) == set(names):
        merge = merge.loc[names]
    labels = _labels_by_mode(merge, names) if isinstance(merge, Mapping) else merge
    listed = pd.api.types.is_list_like(labels, allow_sets=False) and len(labels) == len(names)
    if not listed or not all(pd.api.types.is_scalar(own) and pd.notna(own) for own in labels):
        raise ValueError(
            f"`merge` is {merge!r}, but must give a label for each of the {len(names)} modes, or "
            'map labels to modes, as in {"closed": [0, 1]}.'
        )
    places, distinct = pd.factorize(pd.Index(list(labels)))
    return Merged(places, distinct.tolist())
