"""This module learns in tuning where the path jumps, so that window moves can propose jumps there.

The result is a jump process with its own rates in each gap between observation times, from which
`kernels.moves.adapted_proposals` draws. If the paths so far made Nⱼₖ jumps from j to k in a gap,
and spent the time Tⱼ in mode j there, its rate is a smoothed maximum-likelihood estimate:

    (Nⱼₖ + c sₖ) / (Tⱼ + c h) + f Λⱼₖ

Here h is the gap's length, sₖ the share of it spent in mode k, and Λ the model's own rates. The
pseudo-count c leads a rarely seen mode back to the usual one. The floor f keeps every jump possible
that the model allows, so the moves are exact however poor the fit is.
"""

from dataclasses import dataclass, field

import numpy as np
from pymc.step_methods.state import DataClassState

from pymc_ssde.chain.routes.route import Route
from pymc_ssde.chain.state.memory import OpenPoint
from pymc_ssde.kernels.ctmc.paths import jump_law, path_statistics
from pymc_ssde.kernels.linalg.arrays import JumpLaw, Rows
from pymc_ssde.kernels.moves.adapted_proposals import NO_ADAPTED_RATES
from pymc_ssde.kernels.moves.windows import ACCEPTED, PROPOSED

_FIRST_FIT, _GROWTH = 40, 1.5  # The first fit follows so many paths, and later ones thin out.
_EVERY_PATH = 300  # After so many paths only every other counts, since neighbours are alike.
_KEPT = 0.7  # Each fit keeps this share of the statistics, since early paths are not typical.
_PSEUDO_COUNT = 1.0  # the pseudo-count c
_FLOOR = 0.15  # the floor f, for visits that tuning has not met
_SHARE = 0.85  # The kind of proposal that is accepted more often gets this share of the sweeps.
_MAX_CELLS = 2**24


def fit_adapted_rates(statistics: np.ndarray, rows: Rows, law: JumpLaw) -> JumpLaw:
    """Return the proposal's rates in each gap, and its initial probabilities in each series.

    `statistics` is the sum of `path_statistics` over some paths: for each gap, a matrix with the
    counts of jumps off its diagonal, and the times in each mode on it.
    """
    n_modes, rates = law.exits.shape[1], law.rates[rows.rate_group]
    gaps, stays = np.diff(rows.times, append=0.0), np.einsum("rkk->rk", statistics)
    lasts = gaps > 0
    shares = stays / np.where(lasts, stays.sum(axis=1), 1.0)[:, None]
    jumps = (statistics + _PSEUDO_COUNT * shares[:, None]) * (rates > 0)
    times = stays + _PSEUDO_COUNT * np.where(lasts, gaps, 1.0)[:, None]
    starts = (shares[rows.first[:-1]] + _FLOOR / n_modes) * (law.init_probs > 0)
    starts /= starts.sum(axis=1, keepdims=True)
    return jump_law(jumps / times[:, :, None] + _FLOOR * rates, starts)


@dataclass
class RateAdaptation(DataClassState):
    """Holds the statistics of a chain's paths, and the proposal rates fitted to them."""

    statistics: np.ndarray = field(default_factory=lambda: np.zeros((1, 1, 1)))
    tallies: np.ndarray = field(default_factory=lambda: np.ones((2, 3)))  # prior, then adapted
    n_paths: int = 0
    next_fit: int = _FIRST_FIT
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

    def learn(self, route: Route, current: OpenPoint, tally: np.ndarray, adapted: bool) -> None:
        """Record the path and the tally of one sweep, and refit the rates when that is due.

        Nothing is learnt if jump times are known or y is averaged over gaps, since those cases have
        proposals of their own.
        """
        rows, n_modes = route.process.rows, route.process.n_modes
        n_rows = len(rows.times)
        if len(rows.entered) or rows.coupling or n_rows * n_modes**2 > _MAX_CELLS:
            return
        self.tallies[int(adapted)] += tally
        self.n_paths += 1
        if self.n_paths < _EVERY_PATH or self.n_paths % 2:
            by_gap = rows._replace(rate_group=np.arange(n_rows))
            found = path_statistics(current.path, by_gap, n_rows, n_modes)
            self.statistics = self.statistics + found
        if self.n_paths == self.next_fit:
            self.adapted_rates = fit_adapted_rates(
                self.statistics, rows, route.likelihood.system(current, collapsed=True).law
            )
            of_prior, of_adapted = self.tallies[:, ACCEPTED] / self.tallies[:, PROPOSED]
            self.share = _SHARE if of_adapted >= of_prior else 1 - _SHARE
            self.statistics *= _KEPT
            self.tallies *= _KEPT
            self.next_fit = int(_GROWTH * self.n_paths)
