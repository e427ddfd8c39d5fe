"""This module leaves out the points whose density depends on z but not on y.

The *cavity distribution* of a row is the distribution of its mode given the data of all other rows.
Multiplied by the likelihood of the row's other points, and normalised, it gives weights wₖ for the
modes, and then

    p(point | other data) = Σₖ wₖ p(point | z = k).

Without an SDE, the forward-backward algorithm gives the cavity distribution exactly. With one, it
comes from importance samples of z near the row. A known time of entry into a mode also constrains
the gap before its row. The *unbound* cavity distribution leaves that constraint out too.
"""

import numpy as np

from pymc_ssde.distributions.observed_modes import ObservedModesRV
from pymc_ssde.kernels.ctmc.paths import modes_at_rows
from pymc_ssde.kernels.hmm.mode_filters import exact_cavity, leave_points_out
from pymc_ssde.kernels.linalg.arrays import Path, SwitchingSystem
from pymc_ssde.kernels.loo.leave_one_out import LeftOut
from pymc_ssde.kernels.loo.mode_cavities import sampled_cavity
from pymc_ssde.posterior.loo.exposure_points import ExposurePoints, Outcome, observed_part
from pymc_ssde.posterior.loo.mode_table import ModeTable
from pymc_ssde.posterior.loo.overlap_points import OverlapPoints
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.reading.terms import ProcessTerms, Term

_UNTIE = 1e-11  # az.loo fails on equal values, which exact sums give if no parameter matters
_ROWS_PER_WINDOW = 4  # So many rows share the importance samples of a point of y.


def segments_per_mode(n_rivals: int, n_modes: int) -> int:
    """Return how many importance samples of z each mode gets at a row."""
    return -(-n_rivals // (_ROWS_PER_WINDOW * n_modes))


class ModePoints:
    """Leaves out the points of a `ModeTable`, and those of the `lasting` terms of an occupancy.

    The latter need a process without an SDE. With no `n_rivals`, the path is held.
    """

    def __init__(
        self, fit: Fit, terms: ProcessTerms, table: ModeTable, lasting: list[Term], n_rivals: int
    ) -> None:
        self._fit, self._terms, self._table, self._n_rivals = fit, terms, table, n_rivals
        self._exposed: ExposurePoints | None = None
        if lasting and fit.process.timeline.overlaps:
            self._exposed = OverlapPoints(fit, terms, lasting, n_rivals)
        elif lasting:
            self._exposed = ExposurePoints(fit, terms, lasting, -(-n_rivals // _ROWS_PER_WINDOW))

    def _cavity(
        self, system: SwitchingSystem, path: Path, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each mode's log-weight at each row, given the data of all other rows.

        The first result includes any known time of entry at the row, and the second does not.
        """
        process, totals = self._fit.process, system.sites.mode_terms
        if self._n_rivals == 0 or not len(self._table.rows):
            stored = modes_at_rows(path, process.rows)[:, None] == np.arange(process.n_modes)
            return (np.where(stored, 0.0, -np.inf),) * 2
        if not process.diffusions:
            return exact_cavity(system.law, system.rows, totals)
        plain = system._replace(sites=system.sites._replace(mode_terms=totals[:0]))
        per_mode = segments_per_mode(self._n_rivals, process.n_modes)
        return sampled_cavity(plain, path, totals, self._table.wanted, per_mode, rng)

    def _bound(self, cavity: np.ndarray, unbound: np.ndarray) -> np.ndarray:
        """Return the table, with a known mode's constraint on its gap counted in that point."""
        table = self._table.logs.copy()
        for term, span in self._table.spans.items():
            if isinstance(term.op, ObservedModesRV):
                whole, part = (own[self._table.rows[span]] for own in (cavity, unbound))
                table[span] += whole - np.where(part > -np.inf, part, 0.0)
        return table

    def leave_out(
        self,
        index: int,
        system: SwitchingSystem,
        path: Path,
        left_out: LeftOut,
        rng: np.random.Generator,
        cavities: np.ndarray | None = None,
    ) -> dict[Term, Outcome]:
        """Return the outcome of each term that is not normal, for the draw last tabulated.

        The results for the normal points are written into `left_out`. The two `cavities` are
        computed here unless they are given.
        """
        outcomes: dict[Term, Outcome] = {}
        if self._exposed is None:
            cavity, unbound = self._cavity(system, path, rng) if cavities is None else cavities
        else:
            outcomes, cavity, unbound = self._exposed.leave_out(index, system, path, rng)
        table, logs = self._table, self._bound(cavity, unbound)
        densities, modes = leave_points_out(unbound, table.rows, logs, rng)
        if self._n_rivals and not self._fit.process.diffusions:
            densities -= _UNTIE * (1 + np.abs(densities)) * rng.random(len(densities))
        own = modes[table.point_of]
        values, variances = (a[np.arange(len(a)), own % a.shape[1]] for a in table.normal)
        left_out.densities[table.channels[table.starts]] = densities[: len(table.starts)]
        left_out.errors[table.channels] = variances**0.5 * rng.standard_normal(len(own)) - values
        left_out.modes[table.channels] = own
        for term, span in table.spans.items():
            if term.observed is not None:
                logs, drawn = (
                    observed_part(self._terms, term, a[span]) for a in (densities, modes)
                )
                outcomes[term] = Outcome(logs, drawn)
        return outcomes
