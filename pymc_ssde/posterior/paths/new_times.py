"""Expressions of a model at other times than its rows, and under other inputs.

Each time borrows the formula of a row of its series. z, y and the inputs that the user gives are
put in their places there; all else must be the same throughout the series.
"""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_ssde.posterior.trace.evaluation import Parameters
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.symbolic.entrywise import Choice, Entrywise, Leaf, NotEntrywise
from pymc_ssde.symbolic.evaluation import value_of


def whole_slices(shape: tuple[int, ...], slices: np.ndarray) -> Choice:
    """Along the leading axis."""
    width = int(np.prod(shape[1:]))
    return Choice.of((slices[:, None] * width + np.arange(width)).reshape(-1, *shape[1:]))


def entries_given(leaf: Leaf, values: np.ndarray, cases: np.ndarray) -> np.ndarray:
    """Of a source, for which `values` has one slice along its leading axis for each of `cases`."""
    flat, at = values.reshape(len(values), -1), leaf.choice.at
    return flat[cases.reshape(-1, *[1] * (at.ndim - 1)) % len(flat), at % flat.shape[1]]


def slices_used(leaf: Leaf, width: int) -> np.ndarray:
    """Which slice of `width` entries each case needs of a source: -1 for none, -2 for several."""
    at, needed = (part.reshape(len(part), -1) for part in leaf.choice)
    high = np.where(needed, at // width, -1).max(axis=1)
    return np.where((needed & (at // width != high[:, None])).any(axis=1), -2, high)


def _varies(values: np.ndarray, needed: np.ndarray, series: np.ndarray) -> bool:
    flat, needed = values.reshape(len(series), -1), needed.reshape(len(series), -1)
    low, high = (np.full((series.max() + 1, flat.shape[1]), sign * np.inf) for sign in (1, -1))
    np.fmin.at(low, series, np.where(needed, flat, np.nan))
    np.fmax.at(high, series, np.where(needed, flat, np.nan))
    return bool((low < high).any())


def require_steady(
    fit: Fit, formula: Entrywise, widths: Mapping[Variable, int], series: np.ndarray
) -> None:
    """Of a formula's cases within each series. `widths` has the entries of a source at one time."""
    fixed = [leaf for leaf in formula.leaves if leaf.tensor not in widths]
    drawn = Parameters(fit, [leaf.tensor for leaf in fixed], [leaf.choice.at for leaf in fixed])
    pairs = [(f, f.choice.at % widths[f.tensor]) for f in formula.leaves if f.tensor in widths]
    for index in np.unique(np.linspace(0, len(fit) - 1, 8).astype(int)):
        pairs += zip(fixed, drawn.at(index), strict=True)
    for leaf, values in pairs:
        if _varies(values, leaf.choice.needed, series):
            behind = set(ancestors([leaf.tensor])).intersection(fit.model.data_vars) - widths.keys()
            if names := sorted(v.name for v in behind if v.ndim):
                raise NotEntrywise(
                    f"{', '.join(names)}, which changes over time. Pass it in `inputs`"
                )
            raise NotEntrywise(
                "something that changes over time. Declare that as pm.Data, and pass it in `inputs`"
            )


class Formula:
    """Expressions that an `Entrywise` gave, for several draws at once."""

    def __init__(self, fit: Fit, formula: Entrywise, outputs: list, sources: Collection) -> None:
        self._outputs, self._formula = outputs, formula
        self.sources = [leaf for leaf in formula.leaves if leaf.tensor in sources]
        self._fixed = fixed = [leaf for leaf in formula.leaves if leaf.tensor not in sources]
        self._drawn = Parameters(fit, [f.tensor for f in fixed], [f.choice.at for f in fixed])
        self.size = sum(leaf.choice.at.size for leaf in formula.leaves)
        """How many numbers a draw takes."""

    def at(self, indices: range, given: list[np.ndarray], rng: Any = None) -> list[np.ndarray]:
        """`given` has the entries of each of `sources`, with or without an axis for the draws."""
        formula = self._formula
        fixed = map(np.stack, zip(*map(self._drawn.at, indices), strict=True))
        values = [*given, *fixed, *(leaf.choice.at for leaf in formula.layout)]
        known: dict[Variable, Any] = {
            leaf.stand_in: np.broadcast_to(own, (len(indices), *leaf.choice.at.shape)).astype(
                leaf.stand_in.dtype
            )
            for leaf, own in zip(
                [*self.sources, *self._fixed, *formula.layout], values, strict=True
            )
        }
        known.update({generator: rng.spawn(1)[0] for generator in formula.generators})
        return [value_of(output, known) for output in self._outputs]
