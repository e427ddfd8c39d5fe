"""Learning in tuning where the path jumps, for the proposals of `kernels.moves.adapted_proposals`."""

from dataclasses import dataclass, field

import numpy as np
from pymc.step_methods.state import DataClassState

from pymc_ssde.chain.moves.route import Route
from pymc_ssde.chain.state.memory import OpenPoint
from pymc_ssde.kernels.ctmc.paths import jump_law, path_statistics
from pymc_ssde.kernels.linalg.arrays import JumpLaw, Rows
from pymc_ssde.kernels.moves.adapted_proposals import NO_ADAPTED_RATES
from pymc_ssde.kernels.moves.windows import ACCEPTED, PROPOSED

_FIRST_FIT, _GROWTH = 40, 1.5  # paths
_EVERY_PATH = 300  # and then every other one, since neighbours are much alike
_KEPT = 0.7  # of the statistics at each fit, since early paths are the least typical
_RETURN = 1.0  # paths that are taken to pass from any mode to the usual one within a gap
_FLOOR = 0.15  # of the prior's rates, for the visits that tuning has not met
_SHARE = 0.85  # of the sweeps for whichever proposals are taken more often, guided or plain
_MAX_CELLS = 2**24


def fit_adapted_rates(statistics: np.ndarray, rows: Rows, law: JumpLaw) -> JumpLaw:
    """From the `path_statistics` of some paths in each gap: jumps over time, as for any rate."""
    n_modes, rates = law.exits.shape[1], law.rates[rows.rate_group]
    gaps, stays = np.diff(rows.times, append=0.0), np.einsum("rkk->rk", statistics)
    lasts = gaps > 0
    shares = stays / np.where(lasts, stays.sum(axis=1), 1.0)[:, None]
    jumps = (statistics + _RETURN * shares[:, None]) * (rates > 0)
    times = stays + _RETURN * np.where(lasts, gaps, 1.0)[:, None]
    starts = (shares[rows.first[:-1]] + _FLOOR / n_modes) * (law.init_probs > 0)
    starts /= starts.sum(axis=1, keepdims=True)
    return jump_law(jumps / times[:, :, None] + _FLOOR * rates, starts)


@dataclass
class RateAdaptation(DataClassState):
    """What a chain has seen of its paths, and the guide that it has made of them."""

    statistics: np.ndarray = field(default_factory=lambda: np.zeros((1, 1, 1)))
    tallies: np.ndarray = field(default_factory=lambda: np.ones((2, 3)))  # plain, and guided
    n_paths: int = 0
    next_fit: int = _FIRST_FIT
    adapted_rates: JumpLaw = NO_ADAPTED_RATES
    share: float = 0.0

    def suits(self, rows: Rows) -> bool:
        """Not if a state was saved before `pm.set_data`, and restored after it."""
        sizes = len(self.statistics), len(self.adapted_rates.init_probs)
        return sizes[0] in (1, len(rows.times)) and sizes[1] in (0, len(rows.first) - 1)

    def count(self, sweeps: int, rng: np.random.Generator) -> int:
        """How many of so many sweeps are to be guided."""
        return int(self.share * sweeps + rng.random())

    def learn(self, route: Route, current: OpenPoint, tally: np.ndarray, adapted: bool) -> None:
        """From one sweep. Known jumps, and means over gaps, have proposals of their own."""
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
                self.statistics, rows, route.system(current, collapsed=True).law
            )
            plain, own = self.tallies[:, ACCEPTED] / self.tallies[:, PROPOSED]
            self.share = _SHARE if own >= plain else 1 - _SHARE
            self.statistics *= _KEPT
            self.tallies *= _KEPT
            self.next_fit = int(_GROWTH * self.n_paths)
