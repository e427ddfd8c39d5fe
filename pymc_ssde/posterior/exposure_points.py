"""Leaving out the points whose density depends on the occupancy, for a process without an SDE.

The stored path is forgotten among candidates for every gap, as in `chain.gap_tables`. Given those,
all of z is summed out exactly. So the posterior mean of the inverse of a point's density is
1 / p(point | other data) for any number of them, and more only lower its variance.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from pymc_ssde.chain.exposure_moves import Exposures
from pymc_ssde.chain.gap_tables import GapTables, Way, entry_rates, ways_across
from pymc_ssde.chain.likelihood import RowLikelihood
from pymc_ssde.kernels.base.arrays import Path, SwitchingSystem
from pymc_ssde.kernels.jumps.mode_filters import leave_points_out, weights_after, weights_before
from pymc_ssde.posterior.evaluation import Points
from pymc_ssde.posterior.fit import Fit
from pymc_ssde.reading.terms import ProcessTerms, Term


class Outcome(NamedTuple):
    """Of the points of one variable."""

    densities: np.ndarray
    modes: np.ndarray | None  # drawn given the other points; None if the path is given
    ways: list[Way] | None = None  # which `modes` then number


class ExposurePoints:
    """`n_rivals` is the number of candidates for a gap."""

    def __init__(self, fit: Fit, terms: ProcessTerms, chosen: list[Term], n_rivals: int) -> None:
        self._terms, self._likelihood = terms, RowLikelihood(terms, chosen)
        self._points, self._count = (
            Points(fit, terms, chosen),
            -(-n_rivals // fit.process.n_modes**2),
        )

    def leave_out(
        self, index: int, system: SwitchingSystem, path: Path, rng: np.random.Generator
    ) -> tuple[dict[Term, Outcome], np.ndarray, np.ndarray]:
        """Also returns the outlook and the unbound one, as in `kernels.jumps.mode_filters`.

        All other data are in the mode terms of the system.
        """
        law, rows, table = system.law, system.rows, system.sites.mode_terms
        likelihood, point = self._likelihood, self._points.at(index)
        aims = Exposures(system, likelihood, point, True).fitted_aims()
        ways, tables = (
            list(ways_across(law, rows, aims, self._count, path, rng)),
            GapTables(law, rows, rng),
        )
        entries = np.empty((len(likelihood.rows), len(ways)))
        for way, own in zip(ways, entries.T, strict=True):
            own[:] = likelihood.function(
                likelihood.across(point, way.source, way.candidates.shares)
            )
            own[np.isnan(own)] = -np.inf
            tables.add(way, np.bincount(likelihood.rows, own, len(table)))
        transitions = tables.transitions()
        before = weights_before(law, rows, transitions, table)
        after = weights_after(rows, transitions, table)
        earlier, onward, unbound = np.roll(before + table, 1, axis=0), table + after, before.copy()
        entered, rates = entry_rates(law, rows)
        onward[entered] = rates + onward[entered, rows.entered[entered], None]
        unbound[entered] = logsumexp(earlier[entered, :, None] + tables.plain[entered], axis=1)
        context = [earlier[:, w.source] + w.candidates.logs + onward[:, w.target] for w in ways]
        outlook = np.stack(context, axis=1)
        outlook[rows.first[:-1]] = 0.0  # An entry there depends on no exposure.
        densities, chosen = leave_points_out(outlook, likelihood.rows, entries, rng)
        return self._by_term(densities, chosen, ways), before + after, unbound + after

    def _by_term(
        self, densities: np.ndarray, chosen: np.ndarray, ways: list[Way]
    ) -> dict[Term, Outcome]:
        outcomes, end = {}, 0
        for term in self._likelihood.terms:
            shape, end = (
                self._terms.graph.shape(term.logps[-1]),
                end + np.size(np.asarray(term.rows)),
            )
            span = slice(end - int(np.prod(shape)), end)
            if term.observed is not None:
                outcomes[term] = Outcome(
                    densities[span].reshape(shape), chosen[span].reshape(shape), ways
                )
        return outcomes
