"""Evaluate the terms of a likelihood that are not Gaussian in y, row by row."""

import math
from functools import cached_property

import numpy as np

from pymc_ssde.callbacks.flat_function import FlatFunction
from pymc_ssde.kernels.exposures.endpoint_classes import GapLikelihood
from pymc_ssde.reading.terms import ProcessTerms, Term
from pymc_ssde.symbolic.graph import Point


class RowLikelihood:
    """Evaluates terms whose entries each depend on one row, and adds them up by row."""

    def __init__(self, terms: ProcessTerms, chosen: list[Term]) -> None:
        self.terms = chosen
        self.function = FlatFunction(terms.graph, [p for term in chosen for p in term.logps])
        self._modes_name, self._shares_name = terms.modes.name, terms.shares.name
        self._n_rows = terms.process.timeline.n_nodes
        self._sizes = {
            item.name: math.prod(item.type.shape) for item in (terms.modes, terms.shares)
        }
        self.rows = np.concatenate([term.rows for term in chosen if term.rows is not None])
        """This array gives the node of each entry of the function's result."""

    def __call__(self, point: Point, rows: np.ndarray | None = None) -> np.ndarray:
        """Return the log-likelihood at each node, with minus infinity in place of NaN.

        `rows` gives each entry another node than its own.
        """
        rows = self.rows if rows is None else rows
        totals = np.bincount(rows, self.function(point), minlength=self._n_rows)
        totals[np.isnan(totals)] = -np.inf
        return totals

    def in_mode(self, point: Point, mode: int) -> np.ndarray:
        """Return the log-likelihood at each node if z were in this mode throughout."""
        return self({**point, self._modes_name: np.full(self._n_rows, mode)})

    def of_gaps(self, point: Point) -> GapLikelihood:
        """Return the likelihood in a form that a kernel can call with its own modes and shares."""
        return GapLikelihood(self.function.foreign(point, self._sizes, self._cells), self.rows)

    @cached_property
    def _cells(self) -> np.ndarray:
        """Return the indices of the modes and shares in the function's argument."""
        return self.function.cells(self._sizes)

    def across(self, point: Point, mode: int | np.ndarray, shares: np.ndarray) -> Point:
        """Return the point at which the exposures start in `mode`, and have these mode `shares`."""
        return {**point, self._modes_name: np.full(self._n_rows, mode), self._shares_name: shares}
