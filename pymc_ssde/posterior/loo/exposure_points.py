"""This module leaves out points that depend on the occupancy, for a process without an SDE.

The occupancy is the share of an exposure that z spends in each mode. It has too many values to sum
over. So each gap gets a random set of candidate paths, of which the stored path is one, as in
`kernels.exposures.endpoint_classes`. Given the candidates, all of z is summed out exactly. The
posterior mean of the inverse of a point's density is then 1 / p(point | other data) for any number
of candidates, and more of them only lower its variance.
"""

from typing import NamedTuple

import numpy as np

from pymc_ssde.chain.moves.exposure_moves import Exposures
from pymc_ssde.chain.state.likelihood import RowLikelihood
from pymc_ssde.kernels.hmm.mode_filters import leave_points_out
from pymc_ssde.kernels.linalg.arrays import Path, SwitchingSystem
from pymc_ssde.posterior.trace.evaluation import Points
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.reading.terms import ProcessTerms, Term


class Outcome(NamedTuple):
    """Holds the leave-one-out log-densities of one variable's points, at one draw."""

    densities: np.ndarray
    modes: np.ndarray | None  # drawn given the other points; None if the path is given
    # Each has the modes and the shares by node, and perhaps y. If given, `modes` indexes them.
    candidates: list[tuple[np.ndarray, ...]] | None = None


def observed_part(terms: ProcessTerms, term: Term, values: np.ndarray) -> np.ndarray:
    """Take the observed points, in their shape, out of values that go by the entries of a term.

    PyMC lists the density of a variable's observed part after that of its missing part.
    """
    shape = terms.graph.shape(term.logps[-1])
    return values[len(values) - int(np.prod(shape)) :].reshape(shape)


class ExposurePoints:
    """Leaves out the points of the `chosen` terms, with about `n_rivals` candidates per gap."""

    def __init__(self, fit: Fit, terms: ProcessTerms, chosen: list[Term], n_rivals: int) -> None:
        self._terms, self._likelihood = terms, RowLikelihood(terms, chosen)
        self._points = Points(fit, terms, chosen)
        self._count = -(-n_rivals // fit.process.n_modes**2)

    def leave_out(
        self, index: int, system: SwitchingSystem, path: Path, rng: np.random.Generator
    ) -> tuple[dict[Term, Outcome], np.ndarray, np.ndarray]:
        """Return the outcome of each term at one draw, and the two cavity distributions.

        Those are described in `mode_points`. All other data must be in the mode terms of `system`.
        """
        exposures = Exposures(system, self._likelihood, self._points.at(index), True)
        tables = exposures.tables(exposures.fitted_intervals(), self._count, path, True, rng)
        class_cavity, cavity, unbound = tables.cavities()
        record = tables.endpoint_classes.record
        entries = np.ascontiguousarray(
            np.where(np.isnan(record.entries), -np.inf, record.entries).T
        )
        densities, chosen = leave_points_out(class_cavity, self._likelihood.rows, entries, rng)
        sources = np.repeat(record.endpoint_classes[:, :1], record.shares.shape[1], axis=1)
        candidates: list = list(zip(sources.astype(np.int8), record.shares, strict=True))
        return self._by_term(densities, chosen, candidates), cavity, unbound

    def _by_term(
        self,
        densities: np.ndarray,
        chosen: np.ndarray,
        candidates: list,
    ) -> dict[Term, Outcome]:
        """Split the results for all points into an `Outcome` for each observed term."""
        outcomes, end = {}, 0
        for term in self._likelihood.terms:
            span = slice(end, end := end + np.size(np.asarray(term.rows)))
            if term.observed is not None:
                logs, own = (observed_part(self._terms, term, a[span]) for a in (densities, chosen))
                outcomes[term] = Outcome(logs, own, candidates)
        return outcomes
