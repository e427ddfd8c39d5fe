"""This module picks the estimator that leaves out each point of a model.

| Points                      | Are left out by                                                    |
|-----------------------------|--------------------------------------------------------------------|
| Normal around y             | The Kalman filter, or for a nonlinear SDE `hybrid_points`          |
| Of z at one row             | `mode_points`                                                      |
| Of an occupancy             | `mode_points`; beside an SDE, their density along the stored path  |
| Of z or y at several rows   | Their density given the stored z and y                             |

`window_points` takes over all but the last if some other likelihood uses y. It also does if data
rule modes out beside an occupancy, unless z can be summed out gap by gap.
"""

import numpy as np

from pymc_ssde.kernels.linalg.arrays import Path, SwitchingSystem
from pymc_ssde.kernels.loo.leave_one_out import LeftOut, leave_one_out
from pymc_ssde.posterior.loo.channels import Channels
from pymc_ssde.posterior.loo.exposure_points import Outcome
from pymc_ssde.posterior.loo.hybrid_points import HybridPoints
from pymc_ssde.posterior.loo.mode_points import ModePoints, segments_per_mode
from pymc_ssde.posterior.loo.mode_table import ModeTable
from pymc_ssde.posterior.loo.window_points import WindowPoints
from pymc_ssde.posterior.trace.evaluation import Expressions
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.reading.terms import Kind, Term


def _needs_other_modes(name: str) -> ValueError:
    """Return the error for data that all but determine their own mode, while the path is held."""
    return ValueError(
        f"Some observations rule out modes of {name}, or nearly so, which leave-one-out would have "
        "to try. It cannot if the whole path is held fixed, since `n_rivals` is 0 or a term uses z "
        "or y at several rows. Use `n_rivals` above 0, and one row in each entry, or score "
        "held-out rows with ssde.filter_forward."
    )


class Estimators:
    """Leaves out all points of a fit. `observed` lists the observed terms that are not normal."""

    def __init__(self, fit: Fit, channels: Channels, n_rivals: int) -> None:
        terms, process, table = channels.terms, fit.process, ModeTable(fit, channels)
        self._channels, self._table = channels, table
        kinds = Kind.BY_ROW, Kind.BY_EXPOSURE, Kind.ACROSS_ROWS
        by_row, lasting, held = map(terms.of_kind, kinds)
        self.observed = [term for term in by_row + lasting + held if term.observed is not None]
        others = [term for term in by_row if term not in table.spans] + lasting + held
        is_movable = process.is_free and process.n_modes > 1
        wary = is_movable and table.rule_out(others)
        rules_out = wary or (is_movable and table.is_decisive())
        self._n_rivals = n_rivals if is_movable and not held else 0
        if rules_out and not self._n_rivals:
            raise _needs_other_modes(process.name)
        per_mode = segments_per_mode(self._n_rivals, process.n_modes)
        is_linked = bool(process.diffusions) or process.timeline.overlaps
        self._windows: WindowPoints | None = None
        self._hybrid: HybridPoints | None = None
        if terms.uses_states(*others) or (lasting and is_linked and rules_out):
            self._windows = WindowPoints(fit, channels, n_rivals, per_mode, wary)
            lasting = []
        elif process.diffusions or not self._n_rivals:
            held, lasting = held + lasting, []
            self._n_rivals, per_mode = (0, 0) if held else (self._n_rivals, per_mode)
        if self._windows is None and process.hybrid is not None:
            self._hybrid = HybridPoints(fit, channels, table.wanted, n_rivals, per_mode)
        self._by_mode = ModePoints(fit, terms, table, lasting, self._n_rivals)
        # PyMC lists the density of a variable's observed part after that of its missing part.
        self._held = {t: Expressions(fit, t.logps[-1:]) for t in held if t.observed is not None}
        self._sees_state = any(
            o.term is None or terms.uses_states(o.term) for o in channels.observed
        )

    def _in_turn(
        self, index: int, system: SwitchingSystem, path: Path, rng: np.random.Generator
    ) -> tuple[LeftOut, dict[Term, Outcome]]:
        """Leave out the normal points of y, and then those of z."""
        points, cavities = self._channels.points, None
        left_out = LeftOut(np.zeros(len(points)), np.zeros(len(points)), np.zeros_like(points))
        if self._hybrid is not None:
            left_out, cavities = self._hybrid.leave_out(index, system, path, rng)
        elif self._sees_state:
            left_out = leave_one_out(system, path, points, self._n_rivals, rng)
        return left_out, self._by_mode.leave_out(index, system, path, left_out, rng, cavities)

    def leave_out(
        self, index: int, whole: SwitchingSystem, path: Path, rng: np.random.Generator
    ) -> tuple[LeftOut, dict[Term, Outcome]]:
        """Return the results for the channels of a draw's system, and for the `observed` terms."""
        system = self._table.tabulate(index, whole)
        if self._windows is None:
            left_out, outcomes = self._in_turn(index, system, path, rng)
        else:
            left_out, outcomes = self._windows.leave_out(index, whole, system, path, rng)
        given = self._channels.terms.along(path)
        for term, logp in self._held.items():
            outcomes[term] = Outcome(logp.at(index, given)[0], None)
        return left_out, outcomes

    def error(self) -> float | None:
        """Return the error that simulation adds to the elpd, or None if it adds no bias."""
        estimator = self._windows or self._hybrid
        return None if estimator is None else estimator.error()
