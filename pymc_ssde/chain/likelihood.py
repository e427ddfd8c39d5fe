"""Evaluating the terms that are not Gaussian sites, and redrawing variables without children."""

import math
import warnings
from functools import cached_property

import numpy as np

from pymc_ssde.kernels.parameters.ways import GapLikelihood
from pymc_ssde.ops.flat_function import FlatFunction
from pymc_ssde.ops.graph import Point
from pymc_ssde.reading.terms import ProcessTerms, Term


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


class Childless:
    """Draws the missing values and other unobserved leaves, which the moves integrate out."""

    def __init__(self, terms: ProcessTerms, chosen: list[Term]) -> None:
        graph = terms.graph
        parameters = [tensor for term in chosen for tensor in term.parameters]
        self.function = FlatFunction(graph, parameters)
        self._examples = [np.asarray(graph.value(tensor)) for tensor in parameters]
        self._ends = np.cumsum([example.size for example in self._examples])
        self._terms = [(term, terms.shape(term), known_entries(terms, term)) for term in chosen]

    def redraw(self, point: Point, rng: np.random.Generator) -> None:
        pieces = zip(np.split(self.function(point), self._ends), self._examples, strict=False)
        values = (piece.reshape(like.shape).astype(like.dtype) for piece, like in pieces)
        for term, shape, known in self._terms:
            parameters = [next(values) for _ in term.parameters]
            batch = shape[: len(shape) - term.op.ndim_supp]
            try:
                draw = term.op.rng_fn(rng, *parameters, batch or None)
            except ValueError:
                draw = _draw_singly(term, parameters, shape, batch, rng)
            if known is not None:
                draw = _conditioned(draw, parameters[-1], known) if term.op.ndim_supp else draw
                draw = draw[np.isnan(known)]
            assert term.free is not None
            point[term.free.name] = np.asarray(draw, term.free.dtype)


def _draw_singly(
    term: Term, parameters: list[np.ndarray], shape: tuple, batch: tuple, rng: np.random.Generator
) -> np.ndarray:
    """Draw what can be drawn and mark the rest, since an error would lose the whole run."""
    op = term.op
    floating = op.dtype.startswith("float")
    mark = np.nan if floating else np.iinfo(op.dtype).max
    draw = np.full(shape, mark, op.dtype)
    parameters = [
        np.broadcast_to(values, batch + values.shape[values.ndim - core :])
        for values, core in zip(parameters, op.ndims_params, strict=True)
    ]
    for index in np.ndindex(batch):
        try:
            draw[index] = op.rng_fn(rng, *(values[index] for values in parameters), None)
        except ValueError as error:
            warnings.warn(
                f"Some values of {term.name} cannot be drawn ({error}) and are stored as {mark}. "
                "Far from the data, y can take extreme values: drop such rows, or give the drift "
                "and diffusion tighter priors.",
                stacklevel=1,
            )
    return draw


def known_entries(terms: ProcessTerms, term: Term) -> np.ndarray | None:
    """A partly observed variable, with NaN for its missing entries."""
    if term.missing is None:
        return None
    known = np.full(terms.shape(term), np.nan)
    known[~terms.graph.value(term.missing)] = terms.graph.value(term.observed)
    return known


def _conditioned(draw: np.ndarray, cov: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Turn joint normal draws into draws given the known entries (Matheron's rule)."""
    seen = ~np.isnan(known)
    seen_cov = np.where(seen[..., :, None] & seen[..., None, :], cov, np.eye(seen.shape[-1]))
    weights = np.linalg.solve(seen_cov, np.where(seen, known - draw, 0.0)[..., None])
    return draw + (cov @ weights)[..., 0]
