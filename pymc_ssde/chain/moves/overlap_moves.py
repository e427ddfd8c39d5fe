"""This module sweeps the path under a likelihood of the occupancy, where exposures overlap.

`kernels.exposures.overlaps` explains a pass. Half of the passes draw narrow windows afresh, which
adds and removes short visits, and half edit the jumps of wider ones. Beside an SDE a pass only
makes a proposal, which is accepted window by window with y integrated out.
"""

import numpy as np

from pymc_ssde.chain.likelihood.combined import ProcessLikelihood
from pymc_ssde.chain.likelihood.occupancy import Occupancy
from pymc_ssde.chain.moves.exposure_moves import accept_windows, split_system
from pymc_ssde.chain.moves.path_moves import PathMoves
from pymc_ssde.chain.state.costs import Costs, overlap_costs
from pymc_ssde.chain.state.memory import OpenPoint
from pymc_ssde.kernels.exposures.overlaps import OverlappingLikelihood, Passes, move_apart
from pymc_ssde.kernels.linalg.arrays import JumpLaw, SwitchingSystem

_PASSES, _MOST_PASSES = 12, 64  # The first is for exposures that are short beside a visit.
_SHORTEST = 2.5  # A visit is taken to last at least so many gaps.
_ANY_WIDTH = 0.1  # the share of the fresh draws whose windows may be as wide as a series
_TRIES = 4  # So many passes share their windows, and one run of the Kalman filter.
_FIRST_SWEEPS, _MOST_FIRST_SWEEPS = 8, 200


class OverlapMoves(PathMoves):
    """Moves the path in windows that are so far apart that no exposure meets two of them."""

    # The estimate of `log_path_chance` ignores the occupancy, so it is only good for a start.
    evidence_noise = 0.2

    def __init__(self, likelihood: ProcessLikelihood, occupancy: Occupancy) -> None:
        super().__init__(likelihood)
        self._occupancy, self._reach = occupancy, self.process.timeline.reach
        nodes = np.arange(len(self._reach))
        used = np.isin(nodes, occupancy.by_row.rows)
        self._furthest = np.maximum.accumulate(np.where(used, self._reach, nodes))
        self._depth = float((self._furthest - nodes).mean())

    def costs(self, summed: bool = False) -> Costs:
        return overlap_costs(self.process)

    def _plan(self, law: JumpLaw, tries: int, rng: np.random.Generator) -> Passes:
        """Choose the passes of one sweep. They depend on the rates, but not on the path."""
        spacing = self.layout.spacing
        # These are the gaps that a visit is expected to last, for each group and mode.
        visits = 1 / np.maximum(law.exits.ravel() * spacing.typical_gap, 1 / spacing.longest)
        visits = np.maximum(visits, _SHORTEST)
        # The windows of a pass lie an exposure apart, so longer exposures need more passes.
        count = int(min(_PASSES * (1 + (self._depth / visits).mean()), _MOST_PASSES) / tries)
        visits, scales = visits[rng.integers(len(visits), size=count)], rng.random(count)
        edits = np.arange(count) % 2 == 1
        widest = np.where(rng.random(count) < _ANY_WIDTH, 4 * spacing.longest, 2 * visits)
        # A window that is much wider than the space between windows only makes them fewer.
        edited = np.minimum(visits * 4 ** (scales - 0.25), np.maximum(self._depth, visits / 4) + 2)
        widths = np.where(edits, edited, 1 + widest**scales)
        return Passes(widths.astype(np.int64), edits, tries)

    def _move(
        self, current: OpenPoint, system: SwitchingSystem, rng: np.random.Generator, judged: bool
    ) -> None:
        """Make one sweep, whose windows are then `judged` on the observations of y or not."""
        by_row, capacity = self._occupancy.by_row, self.layout.storage.capacity(current)
        table, of_state = split_system(system, self.layout.indices.diffuses)
        entries = by_row.of_gaps(current.point)
        likelihood = OverlappingLikelihood(entries, table, self._reach, self._furthest)
        widths, edits, tries, _ = plan = self._plan(system.law, _TRIES if judged else 1, rng)
        one_by_one = (Passes(widths[[i]], edits[[i]], tries) for i in range(len(widths)))
        for passes in one_by_one if judged else [plan]:
            old, tally = current.path, current.memory.windows
            current.path, cuts = move_apart(
                system.law, system.rows, likelihood, old, passes, capacity, tally, rng
            )
            if failure := by_row.function.failure_of(entries.function):
                raise failure
            if judged:
                accept_windows(of_state, old, current, cuts, capacity, rng)

    def sweep(
        self, current: OpenPoint, rng: np.random.Generator, tune: bool, uniformize: bool
    ) -> SwitchingSystem:
        system = self.likelihood.system(current)
        if self.process.is_hidden:
            self._move(current, system, rng, self.layout.indices.diffuses)
        return system

    def find_path(
        self, current: OpenPoint, system: SwitchingSystem, rng: np.random.Generator
    ) -> None:
        """Fit the path to the exposures, and go on for a while if they still rule it out."""
        for sweep in range(_MOST_FIRST_SWEEPS):
            if sweep >= _FIRST_SWEEPS and np.isfinite(self._occupancy.log_ratio(current)).all():
                return
            self._move(current, system, rng, judged=False)
