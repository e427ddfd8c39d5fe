"""Leaving out the points whose density depends on the occupancy, for a process without an SDE.

The stored path is forgotten among candidates for every gap, as in `kernels.exposures.endpoint_classes`. Given
those, all of z is summed out exactly. So the posterior mean of the inverse of a point's density is
1 / p(point | other data) for any number of them, and more only lower its variance.
"""

from typing import NamedTuple

import numpy as np

from pymc_ssde.chain.moves.exposure_moves import Exposures
from pymc_ssde.chain.state.likelihood import RowLikelihood
from pymc_ssde.kernels.exposures.endpoint_classes import RECORDED, Record
from pymc_ssde.kernels.hmm.mode_filters import leave_points_out
from pymc_ssde.kernels.linalg.arrays import Path, SwitchingSystem
from pymc_ssde.posterior.trace.evaluation import Points
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.reading.terms import ProcessTerms, Term


class Outcome(NamedTuple):
    """Of the points of one variable."""

    densities: np.ndarray
    modes: np.ndarray | None  # drawn given the other points; None if the path is given
    candidates: Record | None = None  # which `modes` then number


class ExposurePoints:
    """`n_rivals` is the number of candidates for a gap."""

    def __init__(self, fit: Fit, terms: ProcessTerms, chosen: list[Term], n_rivals: int) -> None:
        self._terms, self._likelihood = terms, RowLikelihood(terms, chosen)
        self._points = Points(fit, terms, chosen)
        self._count = -(-n_rivals // fit.process.n_modes**2)

    def leave_out(
        self, index: int, system: SwitchingSystem, path: Path, rng: np.random.Generator
    ) -> tuple[dict[Term, Outcome], np.ndarray, np.ndarray]:
        """Also returns the outlook and the unbound one, as in `kernels.hmm.mode_filters`.

        All other data are in the mode terms of the system.
        """
        exposures = Exposures(system, self._likelihood, self._points.at(index), True)
        tables = exposures.tables(exposures.fitted_intervals(), self._count, path, RECORDED, rng)
        (of_endpoint_classes, cavity, unbound), record = (
            tables.cavities(),
            tables.endpoint_classes.record,
        )
        entries = np.ascontiguousarray(
            np.where(np.isnan(record.entries), -np.inf, record.entries).T
        )
        densities, chosen = leave_points_out(
            of_endpoint_classes, self._likelihood.rows, entries, rng
        )
        return self._by_term(densities, chosen, record), cavity, unbound

    def _by_term(
        self, densities: np.ndarray, chosen: np.ndarray, candidates: Record
    ) -> dict[Term, Outcome]:
        outcomes, end = {}, 0
        for term in self._likelihood.terms:
            shape = self._terms.graph.shape(term.logps[-1])
            end = end + np.size(np.asarray(term.rows))
            span = slice(end - int(np.prod(shape)), end)
            if term.observed is not None:
                outcomes[term] = Outcome(
                    densities[span].reshape(shape), chosen[span].reshape(shape), candidates
                )
        return outcomes
