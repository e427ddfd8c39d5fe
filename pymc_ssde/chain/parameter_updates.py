"""A sweep of the parameters of one process: a trajectory for each of their blocks."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from pymc_ssde.chain.approximation import WARY_SWEEPS
from pymc_ssde.chain.marginal import Marginal
from pymc_ssde.chain.parameter_sampler import ParameterSampler
from pymc_ssde.chain.route import Route
from pymc_ssde.chain.state import OpenPoint
from pymc_ssde.chain.tuning import Options, TrajectoryTuning


def share_out(routes: list[Route], variables: Sequence[Variable]) -> list[tuple[Route, list]]:
    """Give each process the variables that act on it, and the first those that act on none."""
    touching = [route.terms.acted_on_by() for route in routes]
    touching[0] |= frozenset(variables).difference(*touching)
    shares = [[variable for variable in variables if variable in own] for own in touching]
    return [(route, share) for route, share in zip(routes, shares, strict=True) if share]


class Outcome(NamedTuple):
    stats: dict[str, Any]  # of the last trajectory, but `diverging` tells of any
    failure: Exception | None  # that cut a trajectory short
    leapfrogs: float  # that ran the kernels; others cost little


class ParameterUpdates:
    """Each chain brings a tuning for each of the `samplers`."""

    def __init__(self, route: Route, variables: list[Variable], options: Options) -> None:
        self.route, self.variables = route, variables
        blocks = route.parameter_blocks(variables)
        self.samplers = [ParameterSampler(route, block, options) for block in blocks]
        self.sees_all = self.samplers[0].terms == route.graph_terms and not route.approximated
        """Whether the density that a trajectory reports has every term of the model."""

    @functools.cached_property
    def _marginal(self) -> Marginal:
        return Marginal([self.route])

    def log_joint(self, current: OpenPoint) -> float:
        """The log-density of the parameters, the path and the data."""
        if self.sees_all:
            return self.samplers[0].level(current)
        return self._marginal.given_paths([current]) + self._marginal.correction([current])

    def sweep(
        self,
        current: OpenPoint,
        tunings: Sequence[TrajectoryTuning],
        rng: np.random.Generator,
        tune: bool,
        depth: int | None = None,
    ) -> Outcome:
        diverging, failure, leapfrogs = False, None, 0.0
        for sampler, own in zip(self.samplers, tunings, strict=True):
            if not sampler.block.given_states:
                self.route.renew_sites(current, rng)
            end, report, step_size, error = sampler.transition(current, own, rng, tune, depth)
            diverging, failure = diverging or report.diverging, failure or error
            leapfrogs += report.tree_size * sampler.needs_kernels
            if sampler.block.corrected:
                # Early in tuning, the sites alone may lead the parameters to the posterior.
                trusting = tune and max(len(own.history), current.memory.block_sweeps) < WARY_SWEEPS
                taken = _carry_states(sampler, own.tilt, end[0], current, rng, trusting)
            else:
                taken = _take(sampler, own.summed, end[0], current, rng)
            if taken or own.last_taken is None:
                own.last_taken = end
            if tune:
                measure = functools.partial(sampler.curvature, current, own.scale, own.summed)
                own.learn(own.last_taken, measure, sampler.options, sampler.block.corrected)
        stats = {
            **report._asdict(),
            "diverging": diverging,
            "reached_max_treedepth": report.reached_max_treedepth and not tune,
            "step_size": step_size,
            "step_size_bar": own.step_size.current(False),
        }
        return Outcome(stats, failure, leapfrogs)


def _take(
    sampler: ParameterSampler,
    summed: bool,
    position: np.ndarray,
    current: OpenPoint,
    rng: np.random.Generator,
) -> bool:
    """Move to `position`, and draw what was summed out. A new path needs room."""
    route, moved = sampler.route, replace(current, point=sampler.placed(position, current.point))
    if summed and not route.redraw_path(moved, rng):
        return False
    if not sampler.block.given_states:
        moved = route.carried(moved, route.noise_behind(moved, rng))
    current.point, current.path, current.states = moved.point, moved.path, moved.states
    return True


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
