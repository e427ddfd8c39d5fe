"""This module defines `LikelihoodTerm`, through which the moves use terms that are not Gaussian."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from pymc_ssde.chain.state.layout import Layout
from pymc_ssde.chain.state.likelihood import RowLikelihood
from pymc_ssde.chain.state.memory import OpenPoint
from pymc_ssde.reading.terms import Kind, Term
from pymc_ssde.symbolic.graph import Point

Moments = Callable[[OpenPoint], tuple[np.ndarray, np.ndarray]]
"""This gives the means and covariances of y at the rows, given the path and the sites."""


class LikelihoodTerm:
    """Stands for those `terms` of the model that reach the kernels in one way.

    It may add sites and a table by mode to the system. What those leave out is its `log_ratio`, on
    which proposals must be accepted. Every method covers all nodes at once, and by default adds
    nothing. A term never changes: what it learns or draws is kept in the chain's memory.
    """

    is_exact = True  # whether `log_ratio` is always zero
    has_sites = False  # whether its sites take the place of `terms` in the kernels' density

    def __init__(self, layout: Layout, terms: list[Term]) -> None:
        self.layout, self.terms = layout, terms

    @cached_property
    def by_row(self) -> RowLikelihood:
        """Compile the true log-likelihood of each node from the model's graph."""
        compiled, key = self.layout.compiled, ("by row", *self.terms)
        if key not in compiled:
            compiled[key] = RowLikelihood(self.layout.terms, self.terms)
        return compiled[key]

    def write_sites(self, values: np.ndarray, current: OpenPoint) -> None:
        """Enter whatever the layout's constants lack of its sites in the vector of values."""

    def mode_table(self, current: OpenPoint) -> np.ndarray | None:
        """Return its log-likelihood by node and mode, if the system is to have one."""
        return None

    def log_ratio(self, current: OpenPoint) -> np.ndarray:
        """Return the true log-likelihood less that of its sites and table, by node."""
        return np.zeros(len(current.states))

    def correction(self, current: OpenPoint) -> float:
        """Return the log weight that turns the normal density of its sites into the true one."""
        return 0.0

    def refresh(self, current: OpenPoint, rng: np.random.Generator) -> None:
        """Redraw any random sites given y, before a move that integrates y out."""

    def fit(self, current: OpenPoint, moments: Moments, weight: float) -> bool:
        """Refit any approximate sites, giving the new fit this `weight` against the old one.

        Return whether they have converged or can get no further.
        """
        return True

    def entries(self, point: Point, current: OpenPoint, rng: np.random.Generator) -> np.ndarray:
        """Return the log-density of each entry of `terms` as the moves take it, for the audit.

        The moves take an entry to depend on its own row alone. To test that, each is evaluated with
        half or more of the other rows changed. `point` shows the path and y of `current`.
        """
        layout, by_row = self.layout, self.by_row
        name, shares = layout.terms.modes.name, layout.terms.shares.name
        found, half = np.empty(len(by_row.rows)), rng.random(len(current.states)) < 0.5
        has_exposures = any(term.kind is Kind.BY_EXPOSURE for term in self.terms)
        turns = half + 2 * rng.integers(2, size=len(half)) if has_exposures else ~half
        for judged in turns == np.arange(4 if has_exposures else 2)[:, None]:
            kept = judged | np.roll(judged, -has_exposures)  # An exposure also has the node before.
            states = np.where(kept[:, None], current.states, np.roll(current.states, 1, axis=0))
            modes = np.where(kept, point[name], (point[name] + 1) % layout.process.n_modes)
            other = layout.showing({**point, name: modes}, states=states)
            if has_exposures:
                other[shares] = np.where(kept[:, None], point[shares], np.roll(point[shares], 1, 1))
            intact = judged[by_row.rows]
            found[intact] = by_row.function(other)[intact]
        return found
