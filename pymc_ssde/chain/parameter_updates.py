"""One draw's worth of parameter updates for one process, alternating with moves of its path."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pymc.step_methods.state import DataClassState
from pytensor.graph.basic import Variable

from pymc_ssde.chain.approximation import WARY_SWEEPS
from pymc_ssde.chain.parameter_sampler import ParameterSampler
from pymc_ssde.chain.route import Route
from pymc_ssde.chain.starting import start
from pymc_ssde.chain.state import OpenPoint
from pymc_ssde.chain.tuning import Options, TrajectoryTuning, slowest_autocorrelation_time

_MAX_SWEEPS = 32
_WORK_PER_DRAW = 30_000  # rows times state dimensions, over all sweeps of a draw
_THINNING = 0.75  # sweeps per draw over the autocorrelation time; the gain per second peaks near it


def share_out(routes: list[Route], variables: Sequence[Variable]) -> list[tuple[Route, list]]:
    """Give each process the variables that act on it, and the first those that act on none."""
    touching = [route.terms.acted_on_by() for route in routes]
    touching[0] |= frozenset(variables).difference(*touching)
    shares = [[variable for variable in variables if variable in own] for own in touching]
    return [(route, share) for route, share in zip(routes, shares, strict=True) if share]


@dataclass
class UpdateTuning(DataClassState):
    """What a chain has learnt about the parameters of one process."""

    blocks: list[TrajectoryTuning]
    sweeps: int  # per draw
    steps: int = 0
    was_tuning: bool = False


class ParameterUpdates:
    """A trajectory for each of the route's blocks, `sweeps` times over or as tuning chooses."""

    def __init__(
        self, route: Route, variables: list[Variable], options: Options, sweeps: int | None
    ) -> None:
        self.route, self.variables, self._fixed_sweeps = route, variables, sweeps
        blocks = route.parameter_blocks(variables)
        self.samplers = [ParameterSampler(route, block, options) for block in blocks]
        whole = self.samplers[0].terms == route.terms.left_to_graph
        self.sees_all = whole and not route.approximated
        """Whether the density that a trajectory reports has every term of the model."""
        self._most_sweeps = int(np.clip(_WORK_PER_DRAW // route.packed.hidden.size, 1, _MAX_SWEEPS))

    def new_tuning(self) -> UpdateTuning:
        blocks = [TrajectoryTuning.new(own.options, own.dimension) for own in self.samplers]
        return UpdateTuning(blocks, self._fixed_sweeps or 1)

    def run(
        self, current: OpenPoint, tuning: UpdateTuning, rng: np.random.Generator, tune: bool
    ) -> tuple[dict[str, Any], Exception | None]:
        """Update `current`. Returns statistics, and any exception that cut a trajectory short."""
        blocks = list(zip(self.samplers, tuning.blocks, strict=True))
        if tuning.steps == 0:
            start(self.route, current, rng, disperse=tune)
            for sampler, own in blocks:
                sampler.start(current, own, rng, disperse=tune and not sampler.block.corrected)
        if tuning.was_tuning and not tune and self._fixed_sweeps is None:
            self._choose_sweeps(tuning)
        tuning.steps, tuning.was_tuning, diverging, failure = tuning.steps + 1, tune, False, None
        for sweep in range(tuning.sweeps):
            if sweep > 0:
                self.route.sweep(current, rng, tune, skeleton=False)
            # Early in tuning, the sites alone may lead the parameters to the posterior.
            trusting = tune and max(tuning.steps, current.memory.block_sweeps) < WARY_SWEEPS
            for sampler, own in blocks:
                end, report, step_size, error = sampler.transition(current, own, rng, tune)
                diverging, failure = diverging or report.diverging, failure or error
                if not sampler.block.corrected:
                    current.point = sampler.placed(end[0], current.point)
                elif _carry_states(sampler, own.tilt, end[0], current, rng, trusting):
                    own.last_taken = end
                elif own.last_taken is not None:
                    end = own.last_taken
                if tune:
                    own.learn(end, sampler.options, sampler.block.corrected)
        stats = {
            **report._asdict(),
            "diverging": diverging,
            "reached_max_treedepth": report.reached_max_treedepth and not tune,
            "step_size": step_size,
            "step_size_bar": own.step_size.current(False),
            "sweeps": tuning.sweeps,
        }
        return stats, failure

    def _choose_sweeps(self, tuning: UpdateTuning) -> None:
        histories = [block.recent_positions() for block in tuning.blocks]
        if min(map(len, histories)) >= 20:
            wanted = max(map(slowest_autocorrelation_time, histories)) * _THINNING
            tuning.sweeps = int(np.clip(np.ceil(wanted), 1, self._most_sweeps))


def _carry_states(
    sampler: ParameterSampler,
    tilt: np.ndarray,
    position: np.ndarray,
    current: OpenPoint,
    rng: np.random.Generator,
    trusting: bool,
) -> bool:
    """Move to `position` with the noise behind y held fixed, if the true likelihood agrees.

    NUTS is reversible under the approximate marginal, and the noise is standard normal at any
    parameters, so only the weights and the tilt remain in the acceptance ratio.
    """
    route, point = sampler.route, sampler.placed(position, current.point)
    moved = route.carried(replace(current, point=point), route.noise_behind(current, rng))
    gain = route.log_weights(moved) - route.log_weights(current)
    log_ratio = gain.sum() - tilt @ (position - sampler.position(current.point))
    if not log_ratio > (-np.inf if trusting else -rng.standard_exponential()):
        return False
    current.point, current.states = point, moved.states
    return True
