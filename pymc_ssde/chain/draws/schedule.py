"""What a draw of the parameters of one process consists of, and how tuning decides that."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pymc.step_methods.state import DataClassState

from pymc_ssde.chain.initialisation.search import compile_search, find_peak
from pymc_ssde.chain.initialisation.secondary_peaks import SecondaryPeak
from pymc_ssde.chain.parameters.parameter_updates import FirstMoves, ParameterUpdates
from pymc_ssde.chain.parameters.tuning import TrajectoryTuning, slowest_autocorrelation_time
from pymc_ssde.chain.routes.starting import start
from pymc_ssde.chain.state.costs import LEAPFROGS
from pymc_ssde.chain.state.memory import OpenPoint
from pymc_ssde.kernels.ctmc.paths import modes_at_rows

REHEARSAL = 0
"""In place of a number of starts: only compile what a search needs."""

_MAX_SWEEPS = 32
_THINNING = 0.75  # sweeps per draw over the autocorrelation time; the gain per second peaks near it
_LEAST_THINNING = 0.25  # whatever it costs; 1,000 draws are then worth 250
_SLIGHT = 5e-4  # seconds per sweep; what Python adds to a draw then makes a few more worth it
_SECONDS_PER_DRAW = 0.1  # that may be spent on more than that
_SLOWDOWN = 4  # sweeps per draw after tuning, over those in it, at the most
_UNIFORMIZATION = 8  # sweeps for each skeleton move, where a draw has fewer
_FIRST_REVIEW, _REVIEW_EVERY = 100, 50  # steps of tuning
_SUMMING_REVIEW = 30  # the step at which the chain is surely near its peak


@dataclass
class Schedule(DataClassState):
    """What a chain has learnt about the parameters of one process."""

    blocks: list[TrajectoryTuning] = field(default_factory=list)
    sweeps: int = 1  # per draw
    steps: int = 0
    leapfrogs: float = LEAPFROGS  # their running mean in a sweep
    was_tuning: bool = False
    secondary_peak: SecondaryPeak | None = None  # until the chain has been there

    def draw(
        self,
        updates: ParameterUpdates,
        current: OpenPoint,
        rng: np.random.Generator,
        tune: bool,
        sweeps: int | None,
        starts: int | None,
    ) -> tuple[dict[str, Any], Exception | None]:
        """Update `current`. Returns statistics, and any exception that cut a trajectory short.

        `sweeps` and `starts` are the user's wishes.
        """
        if self.steps == 0:
            self._begin(updates, current, rng, tune, starts)
        if tune and updates.route.sums_modes and self.steps == _SUMMING_REVIEW:
            self._review_summing(updates, current)
        self.sweeps = sweeps or self._choose_sweeps(updates, tune)
        self.steps, self.was_tuning, route = self.steps + 1, tune, updates.route
        # Doing the work of BFFB too spares a second draw of y, and a second visit to the kernels.
        spare = (
            self.steps > _FIRST_REVIEW and self.steps * self.sweeps % _UNIFORMIZATION >= self.sweeps
        )
        first = FirstMoves.WINDOWS if spare else FirstMoves.ALL
        first = first if route.alternates else FirstMoves.NONE
        current.memory.redrawn = self.blocks[0].summed or route.needs_no_sweep or route.alternates
        stats, failure, leapfrogs = updates.run(current, self.blocks, rng, tune, self.sweeps, first)
        self.leapfrogs += (1 - 0.98**self.sweeps) * (leapfrogs - self.leapfrogs)
        if self.secondary_peak and self.secondary_peak.holds(
            modes_at_rows(current.path, updates.route.process.rows)
        ):
            self.secondary_peak = None
        if self.blocks[0].summed and updates.sees_all:
            stats["model_logp"] = updates.log_joint(current)
        return stats | {"sweeps": self.sweeps}, failure

    def _begin(
        self,
        updates: ParameterUpdates,
        current: OpenPoint,
        rng: np.random.Generator,
        tune: bool,
        starts: int | None,
    ) -> None:
        route = updates.route
        start(route, current, rng, disperse=tune)
        scales = [
            own.start(current, rng, tune and not own.block.corrected) for own in updates.samplers
        ]
        has_peaks = route.moves_path or route.has_nodes
        searches = tune and has_peaks and not route.across_terms and starts != 1
        if searches and starts == REHEARSAL:
            compile_search(updates, current, rng)
        elif searches:
            self.blocks, self.secondary_peak = find_peak(updates, current, scales, rng, starts)
            return
        options = updates.samplers[0].options
        self.blocks = [
            TrajectoryTuning.new(options, mass_factor, route.sums_modes) for mass_factor in scales
        ]

    def _review_summing(self, updates: ParameterUpdates, current: OpenPoint) -> None:
        [sampler], [old] = updates.samplers, self.blocks
        if (new := sampler.new_tuning(current, old.mass_factor)).summed != old.summed:
            self.blocks = [new]

    def _choose_sweeps(self, updates: ParameterUpdates, tune: bool) -> int:
        """Tuning takes on its share of them, so that its pace foretells that of the draws."""
        due = self.steps >= _FIRST_REVIEW and self.steps % _REVIEW_EVERY == 0
        if not (due if tune else self.was_tuning):
            return self.sweeps
        histories = [block.recent_positions() for block in self.blocks]
        if min(map(len, histories)) < 20:
            return self.sweeps
        memory = max(map(slowest_autocorrelation_time, histories))
        cost = updates.route.costs(self.blocks[0].summed).of_sweep(self.leapfrogs)
        most = 1.0 if updates.route.alternates and cost < _SLIGHT else _THINNING
        wanted = np.clip(_SECONDS_PER_DRAW / cost, _LEAST_THINNING * memory, most * memory)
        wanted = math.ceil(np.clip(wanted - 0.25, 1, _MAX_SWEEPS))
        if tune:
            return max(1, int(wanted / _SLOWDOWN + 0.5))
        return min(wanted, _SLOWDOWN * self.sweeps)
