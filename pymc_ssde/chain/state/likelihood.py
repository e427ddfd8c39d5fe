"""Evaluating the terms of a likelihood that are not Gaussian sites."""

import math
from functools import cached_property

import numpy as np

from pymc_ssde.callbacks.flat_function import FlatFunction
from pymc_ssde.kernels.exposures.endpoint_classes import GapLikelihood
from pymc_ssde.reading.terms import ProcessTerms, Term
from pymc_ssde.symbolic.graph import Point


class RowLikelihood:
    """The log-density of some terms whose entries each depend on one row, added up by row."""

    def __init__(self, terms: ProcessTerms, chosen: list[Term]) -> None:
        self.terms = chosen
        self.function = FlatFunction(terms.graph, [p for term in chosen for p in term.logps])
        self._modes_name, self._shares_name = terms.modes.name, terms.shares.name
        self._n_rows = terms.process.timeline.n_nodes
        self._sizes = {
            item.name: math.prod(item.type.shape) for item in (terms.modes, terms.shares)
        }
        self.rows = np.concatenate([term.rows for term in chosen if term.rows is not None])
        """The node of each entry of the function's result."""

    def __call__(self, point: Point) -> np.ndarray:
        totals = np.bincount(self.rows, self.function(point), minlength=self._n_rows)
        totals[np.isnan(totals)] = -np.inf
        return totals

    def in_mode(self, point: Point, mode: int) -> np.ndarray:
        return self({**point, self._modes_name: np.full(self._n_rows, mode)})

    def of_gaps(self, point: Point) -> GapLikelihood:
        """For a kernel to call, with modes and shares of its own."""
        return GapLikelihood(self.function.foreign(point, self._sizes, self._cells), self.rows)

    @cached_property
    def _cells(self) -> np.ndarray:
        return self.function.cells(self._sizes)

    def across(self, point: Point, mode: int | np.ndarray, shares: np.ndarray) -> Point:
        """The point at which the exposures start in this mode, and have these shares."""
        return {**point, self._modes_name: np.full(self._n_rows, mode), self._shares_name: shares}
