"""This module learns in tuning where the path jumps, so that window moves can propose jumps there.

The result is a jump process with its own rates in each gap between observation times, from which
`kernels.moves.adapted_proposals` draws. `chain.state.jump_record` has the estimate.
"""

from dataclasses import dataclass, field

import numpy as np
from pymc.step_methods.state import DataClassState

from pymc_ssde.chain.routes.route import Route
from pymc_ssde.chain.state.jump_record import FIRST_FIT, GROWTH, KEPT, can_adapt, fit_adapted_rates
from pymc_ssde.chain.state.memory import OpenPoint
from pymc_ssde.kernels.ctmc.paths import path_statistics
from pymc_ssde.kernels.linalg.arrays import JumpLaw, Path, Rows
from pymc_ssde.kernels.moves.adapted_proposals import NO_ADAPTED_RATES
from pymc_ssde.kernels.moves.windows import ACCEPTED, PROPOSED

_EVERY_PATH = 300  # After so many paths only every other counts, since neighbours are alike.
_SHARE = 0.85  # The kind of proposal that is accepted more often gets this share of the sweeps.


@dataclass
class RateAdaptation(DataClassState):
    """Holds the statistics of a chain's paths, and the proposal rates fitted to them."""

    statistics: np.ndarray = field(default_factory=lambda: np.zeros((1, 1, 1)))
    tallies: np.ndarray = field(default_factory=lambda: np.ones((2, 3)))  # prior, then adapted
    n_paths: int = 0
    next_fit: int = FIRST_FIT
    adapted_rates: JumpLaw = NO_ADAPTED_RATES
    share: float = 0.0  # the share of sweeps that propose from the adapted rates

    def suits(self, rows: Rows) -> bool:
        """Say whether the statistics have the shape of these rows.

        They may not if a sampling state was saved before `pm.set_data`, and restored after it.
        """
        sizes = len(self.statistics), len(self.adapted_rates.init_probs)
        return sizes[0] in (1, len(rows.times)) and sizes[1] in (0, len(rows.first) - 1)

    def count(self, sweeps: int, rng: np.random.Generator) -> int:
        """Draw how many of so many sweeps are to propose from the adapted rates."""
        return int(self.share * sweeps + rng.random())

    def learn(
        self, route: Route, current: OpenPoint, path: Path, tally: np.ndarray, adapted: bool
    ) -> None:
        """Record the path and the tally of one sweep.

        When a refit of the rates is due, it is made at the parameters of `current`.
        """
        rows, n_modes = route.process.rows, route.process.n_modes
        n_rows = len(rows.times)
        if not can_adapt(rows, n_modes):
            return
        self.tallies[int(adapted)] += tally
        self.n_paths += 1
        if self.n_paths < _EVERY_PATH or self.n_paths % 2:
            by_gap = rows._replace(rate_group=np.arange(n_rows))
            found = path_statistics(path, by_gap, n_rows, n_modes)
            self.statistics = self.statistics + found
        if self.n_paths == self.next_fit:
            self.adapted_rates = fit_adapted_rates(
                self.statistics, rows, route.likelihood.system(current, collapsed=True).law
            )
            of_prior, of_adapted = self.tallies[:, ACCEPTED] / self.tallies[:, PROPOSED]
            self.share = _SHARE if of_adapted >= of_prior else 1 - _SHARE
            self.statistics *= KEPT
            self.tallies *= KEPT
            self.next_fit = int(GROWTH * self.n_paths)
