"""Draw the missing values, and other unobserved variables on which nothing depends.

Such a variable integrates to 1, so the moves leave it out. It is drawn from its own distribution
when a step ends. An entry whose parameters are NaN has no distribution, and is stored as NaN.
"""

from typing import Any

import numpy as np
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from pymc_ssde.callbacks.flat_function import FlatFunction
from pymc_ssde.reading.terms import ProcessTerms, Term
from pymc_ssde.symbolic.drawing import draw_where_defined
from pymc_ssde.symbolic.evaluation import run_node, value_of
from pymc_ssde.symbolic.graph import Point, fully_inlined


def known_entries(terms: ProcessTerms, term: Term) -> np.ndarray | None:
    """Return a partly observed variable with NaN for its missing entries, or None for any other."""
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


def _draw_normal_given(
    op: RandomVariable, mean: np.ndarray, cov: np.ndarray, known: np.ndarray, rng: Any
) -> np.ndarray:
    """Draw normal vectors given their known entries."""
    undefined = np.isnan(known) & (np.isnan(mean) | ~(np.einsum("...ii->...i", cov) > 0))
    if undefined.any():
        cov = np.where(undefined[..., None] | undefined[..., None, :], np.eye(cov.shape[-1]), cov)
        mean = np.where(undefined, 0.0, mean)
    draw = op.rng_fn(rng, mean, cov, known.shape[:-1] or None)
    return np.where(undefined, np.nan, _conditioned(draw, cov, known))


class Recipe:
    """Draws a variable that PyMC builds from others, such as a hurdle or a censored one."""

    def __init__(self, terms: ProcessTerms, term: Term) -> None:
        self._name, self._draw = term.name, fully_inlined(term.draw)
        self._nodes = list(toposort([self._draw]))
        self._inputs = terms.graph.needs(self._draw)
        self._examples = {item: terms.graph.value(item) for item in terms.graph.inputs}
        self._shapes = {
            node: terms.graph.shape(node.outputs[1])
            for node in self._nodes
            if isinstance(node.op, RandomVariable)
        }

    def __call__(self, point: Point, rng: np.random.Generator) -> np.ndarray:
        """Run the variable's graph at `point`, drawing each random variable in it in turn."""
        known = self._examples | {v: np.asarray(point[v.name], v.dtype) for v in self._inputs}

        def lookup(item: Variable) -> Any:
            if isinstance(item.type, RandomType):  # A loop, as of a truncation, takes a generator.
                return np.random.default_rng(rng.integers(2**63))
            if item in known:
                return known[item]
            return item.data if isinstance(item, Constant) else item.get_value()

        for node in self._nodes:
            if node in self._shapes:
                parameters = list(map(lookup, node.op.dist_params(node)))
                draw = draw_where_defined(node.op, parameters, self._shapes[node], self._name, rng)
                known[node.outputs[1]] = np.asarray(draw, node.outputs[1].dtype)
            else:
                results = run_node(node, list(map(lookup, node.inputs)))
                known.update(zip(node.outputs, results, strict=True))
        return known[self._draw]


class Imputation:
    """Draws the free entries of some terms given the rest of a point."""

    def __init__(self, terms: ProcessTerms, chosen: list[Term]) -> None:
        graph = terms.graph
        parameters = [tensor for term in chosen for tensor in term.parameters]
        self._function = FlatFunction(graph, parameters) if parameters else None
        self._examples = [np.asarray(graph.value(tensor)) for tensor in parameters]
        self._ends = np.cumsum([example.size for example in self._examples], dtype=int)
        self._terms = [(term, terms.shape(term), known_entries(terms, term)) for term in chosen]
        self._recipes = {term: Recipe(terms, term) for term in chosen if term.draw is not None}
        self._graph = graph

    def redraw(self, point: Point, rng: np.random.Generator, must_be_finite: bool) -> None:
        """Write new draws into the point.

        The Jacobian of a transform is NaN at NaN. So where other steps evaluate the whole model,
        transformed entries `must_be_finite`, and those without a distribution keep their value.
        """
        flat = np.zeros(0) if self._function is None else self._function(point)
        pieces = zip(np.split(flat, self._ends), self._examples, strict=False)
        values = (piece.reshape(like.shape).astype(like.dtype) for piece, like in pieces)
        for term, shape, known in self._terms:
            assert term.free is not None
            parameters = [next(values) for _ in term.parameters]
            if term in self._recipes:
                draw = self._recipes[term](point, rng)
            elif known is not None and term.op.ndim_supp:
                draw = _draw_normal_given(term.op, parameters[0], parameters[1], known, rng)
            else:
                draw = draw_where_defined(term.op, parameters, shape, term.name, rng)
            draw = np.asarray(draw if known is None else draw[np.isnan(known)], term.free.dtype)
            if term.transform is not None:
                draw = self._transformed(term, draw, point)
                if must_be_finite:
                    draw = np.where(np.isfinite(draw), draw, point[term.free.name])
            point[term.free.name] = np.asarray(draw, term.free.dtype)

    def _transformed(self, term: Term, draw: np.ndarray, point: Point) -> np.ndarray:
        """Return a draw on the unconstrained scale on which the point holds it."""
        assert term.transform is not None
        plain, transformed = term.transform
        needed = self._graph.needs(transformed) - {plain}
        known = {item: self._graph.value(item) for item in self._graph.inputs}
        known |= {item: np.asarray(point[item.name], item.dtype) for item in needed}
        return value_of(transformed, known | {plain: draw})
