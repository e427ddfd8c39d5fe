"""This module reads which jumps are allowed, and which formula belongs to each."""

from collections.abc import Mapping, Set
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm

from pymc_ssde.distributions.arguments.capacity import MAX_MODES
from pymc_ssde.distributions.arguments.labels import mode_labels
from pymc_ssde.frames.columns import read_column
from pymc_ssde.frames.comparing import few, read_positions


class Transitions(NamedTuple):
    """Holds the allowed jumps in the user's order, as the positions of their two modes."""

    sources: np.ndarray
    targets: np.ndarray
    names: list  # the label of each mode

    @property
    def labels(self) -> list[str]:
        """Return the label of each jump, such as "well -> ill"."""
        pairs = zip(self.sources, self.targets, strict=True)
        return [f"{self.names[source]} -> {self.names[target]}" for source, target in pairs]


def _as_list(modes: Any) -> list:
    """Return one mode or several as a list. A set has no order of its own, so it is sorted."""
    if isinstance(modes, Set):
        return sorted(modes, key=str)
    return list(modes) if pd.api.types.is_list_like(modes) else [modes]


def _count_modes(model: pm.Model, mentioned: list, n_rates: int) -> int:
    """Return the number of modes: that of the coordinate, or else what the arguments imply."""
    if model.coords.get("mode") is not None:
        return len(model.coords["mode"])
    if mentioned:
        numbers = [own for own in mentioned if isinstance(own, int | np.integer)]
        return int(max([0, *numbers])) + 1
    if (count := round(0.5 + np.sqrt(0.25 + n_rates))) * (count - 1) != n_rates:
        raise ValueError(
            "TransitionRates cannot tell the number of modes. Name them, as in "
            'pm.Model(coords={"mode": ["off", "on"]}), or give `transitions`.'
        )
    return count


def read_transitions(model: pm.Model, transitions: Any, n_rates: int) -> Transitions:
    """Check `transitions`. The size of the prior, `n_rates`, may tell the number of modes."""
    if not (transitions is None or (isinstance(transitions, Mapping) and transitions)):
        raise ValueError(
            "`transitions` must map each mode to those that it can jump to, as in "
            f'{{"well": ["ill", "dead"], "ill": ["dead"]}}, not {transitions!r:.60}.'
        )
    targets = [_as_list(own) for own in (transitions or {}).values()]
    mentioned = [*(transitions or {}), *(mode for own in targets for mode in own)]
    if (n_modes := _count_modes(model, mentioned, n_rates)) > MAX_MODES:
        raise ValueError(f"`transitions` has {n_modes} modes; at most {MAX_MODES} are supported.")
    names = mode_labels(model, n_modes)
    if transitions is None:
        return Transitions(*np.nonzero(~np.eye(n_modes, dtype=bool)), names)
    # All are read together, since numbers are either all labels or all positions.
    given = read_column(
        pd.Series([m if np.isscalar(m) else str(m) for m in mentioned], dtype=object)
    )
    if ((positions := read_positions("transitions", given, names)) < 0).any():
        cure = f"The modes are {names}. Give those, or positions from 0."
        if model.coords.get("mode") is None:
            cure = 'Name the modes, as in pm.Model(coords={"mode": [...]}), or number them from 0.'
        raise ValueError(
            f"`transitions` names the unknown mode {mentioned[positions.argmin()]!r}. {cure}"
        )
    if model.coords.get("mode") is None and (absent := set(names).difference(positions.tolist())):
        raise ValueError(
            f"`transitions` never mentions mode {min(absent)}. Count the modes from 0, or list "
            'your codes as the model\'s coordinate "mode".'
        )
    sources = np.repeat(positions[: len(targets)], [len(own) for own in targets])
    found = Transitions(sources, positions[len(targets) :], names)
    if (wrong := (found.sources == found.targets) | pd.Index(found.labels).duplicated()).any():
        raise ValueError(
            f"`transitions` lists {found.labels[wrong.argmax()]!r}, but must list each jump once, "
            "and only between two different modes. Leave it out."
        )
    return found


def formulas_by_transition(formula: Any, transitions: Transitions) -> dict[str, Any]:
    """Return the formula of each transition by its label, with "1" for one that has none.

    A dict may name a transition by its label, or by a pair of modes.
    """
    labels = transitions.labels
    if not isinstance(formula, Mapping):
        return dict.fromkeys(labels, "1" if formula is None else formula)
    found = {}
    for key, text in formula.items():
        label = key
        if isinstance(key, str) and key not in labels:
            label = " -> ".join(part.strip() for part in key.split("->"))
        elif isinstance(key, tuple) and len(key) == 2:
            named = all(mode in transitions.names for mode in key)
            pair = read_positions(
                "formula", read_column(list(map(str, key)) if named else key), transitions.names
            )
            label = " -> ".join(str(transitions.names[k]) for k in pair if k >= 0)
        if label not in labels or label in found:
            raise ValueError(
                f"`formula` has the key {key!r}, but must name transitions, each at most once. "
                f"Those are {labels if len(labels) < 13 else few(labels)}."
            )
        found[label] = "1" if text is None else text
    return {label: found.get(label, "1") for label in labels}
