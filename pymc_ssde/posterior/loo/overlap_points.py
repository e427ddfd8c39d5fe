"""This module leaves out the points of exposures that overlap, for a process without an SDE.

Each row gets C candidates for the path in a region around its exposure. They are successive states
of a reversible Markov chain that keeps the posterior *without* that row's data. The stored path has
a uniformly random place among them, from which the chain is run both ways. Then

    Σ L(candidate) / C,    with L the likelihood of the row,

has an inverse whose posterior mean is 1 / p(row | other data), for any C and however slowly the
chain mixes. More candidates only lower its variance. Regions that share no exposure run together,
so the more the exposures overlap, the fewer candidates each gets for the same work. But the less
does the path then follow any one point.
"""

import numpy as np

from pymc_ssde.kernels.exposures.overlaps import OverlappingLikelihood, Passes, move_apart
from pymc_ssde.kernels.exposures.separate_windows import group_regions
from pymc_ssde.kernels.hmm.mode_filters import leave_points_out
from pymc_ssde.kernels.linalg.arrays import Path, SwitchingSystem
from pymc_ssde.posterior.loo.exposure_points import ExposurePoints, Outcome
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.reading.terms import ProcessTerms, Term

_PASSES = 5  # from one candidate to the next
_EDITS = 0.3  # the share of them that edit the jumps, and do not draw them afresh


class OverlapPoints(ExposurePoints):
    """Leaves out the points of the `chosen` terms. Rows near each other share the `n_rivals`."""

    def __init__(self, fit: Fit, terms: ProcessTerms, chosen: list[Term], n_rivals: int) -> None:
        super().__init__(fit, terms, chosen, n_rivals)
        timeline, self._rows = fit.process.timeline, fit.process.rows
        self._reach, exposures = timeline.reach, np.sort(timeline.rank) + 1
        self._furthest, most = np.maximum.accumulate(self._reach), n_rivals // 2
        regions, groups = group_regions(self._rows, self._reach, self._furthest, exposures, most)
        self._count = n_rivals // (groups.max() + 1)
        numbers = range(groups.max() + 1) if self._count > 1 else ()
        self._groups = [(exposures[groups == k], regions[groups == k]) for k in numbers]

    def _candidates(
        self, system: SwitchingSystem, path: Path, point: dict, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the modes (C, N) and the shares (C, N, K) that each row has in its candidates."""
        terms, count, entries = self._terms, self._count, self._likelihood.of_gaps(point)
        stored, capacity = terms.along(path), 4 * len(path.times) + 64 * len(self._reach)
        modes, shares = (np.repeat([stored[key]], count, 0) for key in (terms.modes, terms.shares))
        for exposures, regions in self._groups:
            table, others = system.sites.mode_terms.copy(), ~np.isin(entries.rows, exposures)
            table[exposures - 1] = 0.0
            without = entries._replace(rows=np.where(others, entries.rows, -1))
            likelihood = OverlappingLikelihood(without, table, self._reach, self._furthest)
            moved, turn = path, rng.integers(count)
            for number in range(1, count):
                passes = Passes(
                    np.zeros(_PASSES, np.int64), rng.random(_PASSES) < _EDITS, 1, regions
                )
                start = path if number == turn + 1 else moved
                moved, _ = move_apart(
                    system.law, self._rows, likelihood, start, passes, capacity, np.zeros(3), rng
                )
                found = terms.along(moved)
                modes[number, exposures - 1] = found[terms.modes][exposures - 1]
                shares[number, exposures] = found[terms.shares][exposures]
        if failure := self._likelihood.function.failure_of(entries.function):
            raise failure
        return modes, shares

    def leave_out(
        self, index: int, system: SwitchingSystem, path: Path, rng: np.random.Generator
    ) -> tuple[dict[Term, Outcome], np.ndarray, np.ndarray]:
        point, likelihood, table = self._points.at(index), self._likelihood, system.sites.mode_terms
        modes, shares = self._candidates(system, path, point, rng)
        candidates = list(zip(modes, shares, strict=True))
        entries = np.stack(
            [likelihood.function(likelihood.across(point, *c)) for c in candidates], 1
        )
        entries[np.isnan(entries)] = -np.inf
        # A row has points at its own node and points of its exposure, each weighted by the others.
        weights = np.roll(np.take_along_axis(table, modes.T, axis=1), 1, axis=0)
        densities, chosen = leave_points_out(
            np.ascontiguousarray(weights), likelihood.rows, entries, rng
        )
        totals, cavity = np.zeros(weights.shape), np.full(table.shape, -np.inf)
        np.add.at(totals, likelihood.rows, entries)
        np.logaddexp.at(
            cavity, (np.arange(len(table))[:, None], modes.T), np.roll(totals, -1, axis=0)
        )
        return self._by_term(densities, chosen, candidates), cavity, cavity
