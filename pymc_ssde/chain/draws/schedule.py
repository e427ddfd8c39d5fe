"""Decide how much work goes into one draw of the parameters of a process.

A *sweep* moves the path of z, and then the parameters along one Hamiltonian trajectory. Each is
conditioned on the other, so successive sweeps are correlated, and a draw takes several. With τ the
autocorrelation time of the slowest parameter in sweeps, a draw takes 0.75 τ of them, or τ if they
are very cheap, or as few as 0.25 τ if they are costly. Costs are estimated and not timed, so a seed
decides the draws. The first draw of tuning also runs the search for peaks, and a later draw
begins with a jump between them if there are several.

A step of tuning takes a quarter of a draw's sweeps on average. Where earlier steps took more, a
later one *rests*, and leaves the chain where it is. Less tuning would often miss a slow region of
the posterior, and so make τ look short.
"""

import functools
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pymc.step_methods.state import DataClassState

from pymc_ssde.chain.draws.lookahead import Lookahead
from pymc_ssde.chain.initialisation.search import Findings, compile_search, find_peak
from pymc_ssde.chain.parameters.parameter_updates import (
    FirstMoves,
    Outcome,
    ParameterUpdates,
    merged,
)
from pymc_ssde.chain.parameters.tuning import TrajectoryTuning, slowest_autocorrelation_time
from pymc_ssde.chain.peaks.visiting import Context, Peaks
from pymc_ssde.chain.state.costs import LEAPFROGS
from pymc_ssde.chain.state.memory import OpenPoint
from pymc_ssde.kernels.hmc.alternation import UNIFORMIZATION_PERIOD

REHEARSAL = 0
"""Pass this as the number of starts to compile what a search needs, without searching."""

_MAX_SWEEPS = 32
_THINNING = 0.75  # These sweeps per autocorrelation time give about the most gain per second.
_LEAST_THINNING = 0.25  # This holds at any cost; 1,000 draws are then worth 250.
_CHEAP_SWEEPS = 3  # A draw takes at least so many if they are cheap beside the Python around them.
_SECONDS_PER_DRAW = 0.1  # A draw may take this long to get more than the least thinning.
_SLOWDOWN = 4  # A draw takes at most so many times the sweeps that tuning ended with.
_BATCH = 4  # A step between rests takes at least so many, if one call of a kernel can make them.
_FIRST_REST, _STEPS_PER_PARAMETER = 200, 3  # No step rests until so many have been made.
_FIRST_REVIEW, _REVIEW_EVERY = 100, 50  # These count steps of tuning.
_SUMMING_REVIEW = 30  # By this step the chain should be near its peak.


@dataclass
class Schedule(DataClassState):
    """Holds what a chain has learnt about sampling the parameters of one process."""

    peaks: Peaks = field(default_factory=Peaks)
    sweeps: int = 1  # per draw
    steps: int = 0
    leapfrogs: float = LEAPFROGS  # the running mean of the leapfrog steps in a sweep
    was_tuning: bool = False
    pace: float = math.inf  # the sweeps that are due for each step of tuning, if any may rest
    offered_steps: int = 0  # the steps of tuning so far, with those that rested
    tuning_sweeps: int = 0  # the sweeps that they have made
    last_stats: dict[str, Any] = field(default_factory=dict)  # of the last step of tuning
    lookahead: Lookahead = field(default_factory=Lookahead)

    @property
    def blocks(self) -> list[TrajectoryTuning]:
        """Return the tuning in use, for each block of parameters."""
        return self.peaks.tunings

    def rest(self) -> dict[str, Any] | None:
        """Return the statistics of a step of tuning that is to rest, or None if it is to move."""
        self.offered_steps += 1
        if self.tuning_sweeps < self.pace * self.offered_steps:
            return None
        return self.last_stats | {"sweeps": 0, "tree_size": 0.0, "diverging": False}

    def draw(
        self,
        context: Context,
        current: OpenPoint,
        rng: np.random.Generator,
        tune: bool,
        sweeps: int | None,
        starts: int | None,
        checksum: int | None,
    ) -> tuple[dict[str, Any], Exception | None]:
        """Update `current`, and return statistics and any exception that cut a trajectory short.

        `sweeps` and `starts` are the user's numbers of sweeps per draw and of starts in the search.
        None leaves either to be chosen here. If nothing else moves the chain, pass the `checksum`
        of the data, which allows draws to be made ahead.
        """
        updates, step = context.updates, self.steps if tune else None
        if self.steps == 0:
            self._begin(context, current, rng, tune, starts)
        self.sweeps = sweeps or self._choose_sweeps(updates, current, tune, checksum is not None)
        self.peaks.before_sweeps(context, current, rng, step)
        if tune and updates.samplers[0].block.exact_paths and self.steps == _SUMMING_REVIEW:
            self._review_summing(updates, current)
        self.steps, self.was_tuning, route = self.steps + 1, tune, updates.route
        # Doing the work of BFFB too spares a second draw of y, and a second visit to the kernels.
        sweeps_first = route.alternates or route.moves.draws_exactly or route.moves.spares_bffb
        current.memory.redrawn = sweeps_first or route.needs_no_sweep
        is_settled = not tune and len(self.peaks.peaks) == 1
        looks_ahead = is_settled and updates.makes_several_draws(current, self.blocks[0])
        if checksum is not None and looks_ahead:
            request = self.blocks[0], self.sweeps, self.leapfrogs, checksum
            stats, failure, _ = self.lookahead.draw(updates, current, rng, *request)
        else:
            first = self._first_moves() if sweeps_first else FirstMoves.NONE
            stats, failure, leapfrogs = self._sweep(context, current, rng, tune, first)
            self.leapfrogs += (1 - 0.98**self.sweeps) * (leapfrogs - self.leapfrogs)
        self.peaks.after_draw(updates, current, step)
        if math.isnan(stats["model_logp"]) and updates.sees_all:  # The kernel listed no path.
            stats["model_logp"] = updates.log_joint(current)
        if tune:
            self.last_stats, self.tuning_sweeps = stats, self.tuning_sweeps + self.sweeps
        return stats | {"sweeps": self.sweeps}, failure

    def _first_moves(self) -> FirstMoves:
        """Return the moves of the path with which this draw begins."""
        is_due = self.steps * self.sweeps % UNIFORMIZATION_PERIOD < self.sweeps
        return FirstMoves.ALL if is_due or self.steps <= _FIRST_REVIEW else FirstMoves.WINDOWS

    def _sweep(
        self,
        context: Context,
        current: OpenPoint,
        rng: np.random.Generator,
        tune: bool,
        first: FirstMoves,
    ) -> Outcome:
        """Make the sweeps of one draw, with any further jumps between peaks among them."""
        parts, outcomes = 1 if tune else self.peaks.jumps_in(self.sweeps), []
        for part in range(parts):
            if part:
                self.peaks.before_sweeps(context, current, rng, None)
            sweeps, moves = (self.sweeps + part) // parts, FirstMoves.WINDOWS if part else first
            outcomes.append(context.updates.run(current, self.blocks, rng, tune, sweeps, moves))
        outcome = merged(outcomes)
        return outcome._replace(leapfrogs=outcome.leapfrogs / parts)

    def _begin(
        self,
        context: Context,
        current: OpenPoint,
        rng: np.random.Generator,
        tune: bool,
        starts: int | None,
    ) -> None:
        """Start the chain and its tuning, after a search for the dominant peak if one is due."""
        updates, route = context.updates, context.updates.route
        route.start(current, rng, disperse=tune)
        mass_factors = [
            own.start(current, rng, tune and not own.block.corrected) for own in updates.samplers
        ]
        has_peaks = route.process.is_hidden or updates.samplers[-1].block.settle
        searches = tune and has_peaks and not route.likelihood.across_terms and starts != 1
        if searches and starts == REHEARSAL:
            compile_search(updates, current, rng)
        elif searches:
            find_renamer = functools.partial(context.renamer, rng=rng)
            findings = find_peak(updates, current, mass_factors, rng, starts, find_renamer)
            self.peaks = Peaks.found(context, current, findings, rng)
            return
        options, summed = updates.samplers[0].options, bool(updates.samplers[0].block.exact_paths)
        tunings = [TrajectoryTuning.new(options, own, summed) for own in mass_factors]
        may_move = tune and starts not in (1, REHEARSAL)
        findings = Findings(tunings, may_move and route.process.is_hidden, may_reflect=may_move)
        self.peaks = Peaks.found(context, current, findings, rng)

    def _review_summing(self, updates: ParameterUpdates, current: OpenPoint) -> None:
        """Decide again whether to sum z out, and restart the tuning if the answer has changed."""
        [sampler], [old] = updates.samplers, self.blocks
        if (new := sampler.new_tuning(current, old.mass_factor)).summed != old.summed:
            self.blocks[:] = [new]

    def _choose_sweeps(
        self, updates: ParameterUpdates, current: OpenPoint, tune: bool, moves_all: bool
    ) -> int:
        """Return the number of sweeps for the next draw, which is reviewed now and then in tuning.

        A review also sets the `pace` of tuning, whose steps may rest if this one `moves_all`.
        """
        period = _REVIEW_EVERY // self.sweeps if self.pace < self.sweeps else _REVIEW_EVERY
        due = self.steps >= _FIRST_REVIEW and self.steps % period == 0
        if not (due if tune else self.was_tuning):
            return self.sweeps
        histories = [block.recent_positions() for block in self.peaks.main_tunings]
        if min(map(len, histories)) < 20:
            return self.sweeps
        tau = max(map(slowest_autocorrelation_time, histories))
        cost = updates.route.moves.costs(self.peaks.main_tunings[0].summed).of_sweep(self.leapfrogs)
        most = 1.0 if updates.is_cheap else _THINNING
        wanted = np.clip(_SECONDS_PER_DRAW / cost, _LEAST_THINNING * tau, most * tau)
        wanted = math.ceil(np.clip(wanted - 0.25, 1, _MAX_SWEEPS))
        # A trajectory ends on the far side of the posterior, and a second one takes it back.
        wanted = wanted if tau > 2 else 1
        wanted = max(wanted, _CHEAP_SWEEPS) if updates.is_cheap else wanted
        if not tune:
            return min(wanted, _SLOWDOWN * math.ceil(min(self.sweeps, self.pace)))
        first_rest = max(_FIRST_REST, _STEPS_PER_PARAMETER * max(own.shape[1] for own in histories))
        may_rest = moves_all and self.steps >= first_rest and len(self.peaks.peaks) == 1
        # `Peaks` counts the steps that move, if it is recording them.
        batches = not self.peaks.records and updates.makes_several_draws(current, self.blocks[0])
        self.pace = wanted / _SLOWDOWN if may_rest else math.inf
        return max(_BATCH if may_rest and batches else 1, int(wanted / _SLOWDOWN + 0.5))
