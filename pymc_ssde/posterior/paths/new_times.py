"""This module evaluates a model's expressions at new times, and under new inputs.

A model defines its expressions only at its rows. So each new time reuses the formula of one row of
its series, with new values for the *sources*: z, y and the inputs that the user gives. That is
right only if everything else in the formula is constant throughout the series.

`symbolic.entrywise` extracts the formulas. It calls their arguments *leaves*, and each use of a
formula, here one new time, a *case*.
"""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.op import RandomVariable

from pymc_ssde.posterior.trace.evaluation import Parameters
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.symbolic.drawing import draw_where_defined
from pymc_ssde.symbolic.entrywise import Choice, Entrywise, Leaf, NotEntrywise
from pymc_ssde.symbolic.evaluation import value_of


def whole_slices(shape: tuple[int, ...], slices: np.ndarray) -> Choice:
    """Return the choice of all entries in the given slices along an array's leading axis."""
    width = int(np.prod(shape[1:]))
    return Choice.of((slices[:, None] * width + np.arange(width)).reshape(-1, *shape[1:]))


def entries_given(leaf: Leaf, values: np.ndarray, cases: np.ndarray) -> np.ndarray:
    """Return the entries of a source that a leaf needs.

    `cases` says which slice of `values`, along its leading axis, each case reads. If there is only
    one slice, all cases read it.
    """
    flat, at = values.reshape(len(values), -1), leaf.choice.at
    return flat[cases.reshape(-1, *[1] * (at.ndim - 1)) % len(flat), at % flat.shape[1]]


def slices_used(leaf: Leaf, width: int) -> np.ndarray:
    """Return which slice of a source each case needs, or -1 for none and -2 for several.

    A slice is a run of `width` entries.
    """
    at, needed = (part.reshape(len(part), -1) for part in leaf.choice)
    high = np.where(needed, at // width, -1).max(axis=1)
    return np.where((needed & (at // width != high[:, None])).any(axis=1), -2, high)


def _varies(values: np.ndarray, needed: np.ndarray, series: np.ndarray) -> bool:
    """Tell whether any needed entry differs between the cases of one series."""
    flat, needed = values.reshape(len(series), -1), needed.reshape(len(series), -1)
    low, high = (np.full((series.max() + 1, flat.shape[1]), sign * np.inf) for sign in (1, -1))
    np.fmin.at(low, series, np.where(needed, flat, np.nan))
    np.fmax.at(high, series, np.where(needed, flat, np.nan))
    return bool((low < high).any())


def require_steady(
    fit: Fit, formula: Entrywise, widths: Mapping[Variable, int], series: np.ndarray
) -> None:
    """Raise `NotEntrywise` if a formula changes within a series, other than by its sources.

    `series` has the series of each case, and `widths` has the number of entries of each source at
    one time. A few draws of the fit are tested.
    """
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
    """Evaluates the expressions that an `Entrywise` gave, for several draws at once."""

    def __init__(self, fit: Fit, formula: Entrywise, outputs: list, sources: Collection) -> None:
        self._outputs, self._formula = outputs, formula
        self.sources = [leaf for leaf in formula.leaves if leaf.tensor in sources]
        self._fixed = fixed = [leaf for leaf in formula.leaves if leaf.tensor not in sources]
        self._drawn = Parameters(fit, [f.tensor for f in fixed], [f.choice.at for f in fixed])
        self.size = sum(leaf.choice.at.size for leaf in formula.leaves)
        """This is how many numbers the leaves hold for one draw."""

    def at(self, indices: range, given: list[np.ndarray], rng: Any = None) -> list[np.ndarray]:
        """Return each expression at the draws `indices`, which run along its first axis.

        `given` has the entries of each of `sources`, with or without an axis for the draws.
        """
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
        for node in (own for own in toposort(self._outputs) if isinstance(own.op, RandomVariable)):
            # A covariate or an error bar may be NaN at a row whose observation is missing.
            parameters = [value_of(own, known) for own in node.op.dist_params(node)]
            if not node.op.ndim_supp and any(np.isnan(own).any() for own in parameters):
                batches = (
                    own.shape[: own.ndim - core]
                    for own, core in zip(parameters, node.op.ndims_params, strict=True)
                )
                size = value_of(node.op.size_param(node), known)
                shape = np.broadcast_shapes(*batches) if size is None else size
                known[node.outputs[1]] = draw_where_defined(
                    node.op, parameters, tuple(shape), "an observation", rng
                )
        return [value_of(output, known) for output in self._outputs]
