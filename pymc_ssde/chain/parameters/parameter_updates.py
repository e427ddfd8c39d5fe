"""This module alternates sweeps of one process's path with trajectories of its parameters.

If a `CompiledSampler` serves the route, one kernel does both. Otherwise Python calls the route's
`sweep`, and then makes a trajectory for each block of parameters.
"""

import enum
import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from pymc_ssde.chain.parameters.compiled_sampler import (
    AlternatingSampler,
    Batch,
    CompiledSampler,
    Request,
)
from pymc_ssde.chain.parameters.hybrid_sampler import HybridSampler
from pymc_ssde.chain.parameters.joint_sampler import JointSampler
from pymc_ssde.chain.parameters.marginal import Marginal
from pymc_ssde.chain.parameters.parameter_sampler import ParameterSampler, Transition
from pymc_ssde.chain.parameters.summed_sampler import SummedSampler
from pymc_ssde.chain.parameters.tuning import Options, TrajectoryTuning
from pymc_ssde.chain.routes.route import Route
from pymc_ssde.chain.state.approximation import WARY_SWEEPS
from pymc_ssde.chain.state.memory import OpenPoint
from pymc_ssde.kernels.hmc.trajectories import ALL_BY_NUTS
from pymc_ssde.kernels.moves.adapted_proposals import NO_ADAPTED_RATES

_COMPILED = AlternatingSampler, SummedSampler, HybridSampler
_CHEAP_SWEEP = 5.5e-4  # seconds


def share_out(routes: list[Route], variables: Sequence[Variable]) -> list[tuple[Route, list]]:
    """Pair each route with the variables that act on its process, dropping routes with none.

    The first route also gets the variables that act on no process.
    """
    touching = [route.terms.acted_on_by() for route in routes]
    touching[0] |= frozenset(variables).difference(*touching)
    shares = [[variable for variable in variables if variable in own] for own in touching]
    return [(route, share) for route, share in zip(routes, shares, strict=True) if share]


class FirstMoves(enum.Enum):
    """Says how the path moves before the first trajectory of a run.

    A route that `alternates` makes window moves even under `NONE`.
    """

    NONE = enum.auto()
    WINDOWS = enum.auto()
    ALL = enum.auto()


class Outcome(NamedTuple):
    """Reports on one or more trajectories."""

    stats: dict[str, Any]  # These describe the last trajectory, but `diverging` tells of any.
    failure: Exception | None  # an error of the model that cut a trajectory short
    leapfrogs: float  # the steps per sweep that ran the kernels; others cost little


class ParameterUpdates:
    """Updates one process and its parameters. Each chain brings a tuning for each of `samplers`."""

    def __init__(self, route: Route, variables: list[Variable], options: Options) -> None:
        self.route, self.variables = route, variables
        blocks = route.parameter_blocks(variables)
        kind = next((own for own in _COMPILED if own.serves(route)), ParameterSampler)
        self.samplers: list[ParameterSampler] = [kind(route, block, options) for block in blocks]
        self._joint = JointSampler.beside(self.samplers[-1])
        self.sees_all = (
            self.samplers[0].terms == route.likelihood.graph_terms and not route.likelihood.replaced
        )
        """This says whether the density that a trajectory reports has every term of the model."""
        self.is_cheap = route.alternates and route.moves.costs().of_sweep() < _CHEAP_SWEEP
        """This says whether a sweep takes no longer than the Python around its kernel."""

    @functools.cached_property
    def _marginal(self) -> Marginal:
        return Marginal([self.route])

    def log_joint(self, current: OpenPoint) -> float:
        """Return the log-density of the parameters, the path and the data."""
        if self.sees_all and not current.memory.unlisted_jumps:
            return self.samplers[0].level(current)
        return self._marginal.given_paths([current]) + self._marginal.correction([current])

    def _compiled(self, current: OpenPoint, tuning: TrajectoryTuning) -> CompiledSampler | None:
        """Return the sampler whose kernel can make the next sweep, if there is one."""
        sampler = self.samplers[0]
        if isinstance(sampler, CompiledSampler) and sampler.is_ready(current, tuning):
            return sampler
        return None

    def makes_several_draws(self, current: OpenPoint, tuning: TrajectoryTuning) -> bool:
        """Tell whether one call of a kernel can make several draws from `current`."""
        sampler = self._compiled(current, tuning)
        return sampler is not None and sampler.makes_several_draws

    def run(
        self,
        current: OpenPoint,
        tunings: Sequence[TrajectoryTuning],
        rng: np.random.Generator,
        tune: bool,
        sweeps: int,
        first: FirstMoves,
        depth: int | None = None,
    ) -> Outcome:
        """Move the path, unless it is summed out, and then the parameters, `sweeps` times over.

        `current` is updated in place. The search for a peak passes a `depth`, which limits any
        trees of NUTS, shortens the other trajectories and spares drawing y.
        """
        tuning, left, outcomes = tunings[0], sweeps, list[Outcome]()
        while left:
            moves = first if left == sweeps else FirstMoves.WINDOWS
            if not self._compiled(current, tuning):
                self._move_path(current, tunings, rng, tune, depth is not None, moves)
            # That move may have found a path that only the kernel can go on from.
            if sampler := self._compiled(current, tuning):
                request = self._request(sampler, tuning, left, moves, tune, depth)
                batch = sampler.draws(current, tuning, rng, request)
                while batch.draws:
                    outcomes.append(self.take(batch, current, tuning, request))
                left -= request.n_draws * request.n_sweeps
            else:
                left -= 1
                outcomes.append(self._trajectories(current, tunings, rng, tune, depth, left == 0))
        stats, failure, leapfrogs = merged(outcomes)
        return Outcome(stats, failure, leapfrogs / len(outcomes))

    def _request(
        self,
        sampler: CompiledSampler,
        tuning: TrajectoryTuning,
        left: int,
        moves: FirstMoves,
        tune: bool,
        depth: int | None,
    ) -> Request:
        """Return what the next call of a kernel is to make of the sweeps that are `left`.

        Tuning learns from each draw of a call when that is over. The step size of NUTS cannot wait
        for so long while NUTS makes all trajectories.
        """
        searching, n_draws, n_sweeps = depth is not None, 1, 1
        if not tune or (searching and self.is_cheap):
            n_sweeps = left
        elif sampler.makes_several_draws and not searching:
            n_draws = 1 if sampler.lengths(tuning, tune, False) == ALL_BY_NUTS else left
        # The search needs a new path, but no y.
        finishes = n_draws * n_sweeps == left and not (searching and self.route.alternates)
        return Request(n_draws, n_sweeps, n_draws - finishes, moves is FirstMoves.ALL, tune, depth)

    def draws_from(
        self,
        current: OpenPoint,
        tuning: TrajectoryTuning,
        rng: np.random.Generator,
        request: Request,
    ) -> Batch:
        """Return the next draws, without moving `current` until they are passed to `take`."""
        sampler = self._compiled(current, tuning)
        assert sampler is not None
        return sampler.draws(current, tuning, rng, request)

    def take(
        self, batch: Batch, current: OpenPoint, tuning: TrajectoryTuning, request: Request
    ) -> Outcome:
        """Remove the first draw from a batch, move `current` to it, and tune on it if asked to."""
        [sampler], draw = self.samplers, batch.draws.pop(0)
        assert isinstance(sampler, CompiledSampler)
        if not (taken := sampler.adopt(draw, current)):
            batch.draws.clear()
        if taken or tuning.last_taken is None:
            tuning.last_taken = draw.end
        diverging = draw.diverging or batch.failure is not None
        report = draw.report._replace(diverging=True) if diverging else draw.report
        transition = Transition(draw.end, report, batch.step_size, batch.failure)
        if request.tune:
            _learn(sampler, tuning, current, transition, request.searching)
        return _outcome(sampler, tuning, transition, request.tune)

    def _move_path(
        self,
        current: OpenPoint,
        tunings: Sequence[TrajectoryTuning],
        rng: np.random.Generator,
        tune: bool,
        searching: bool,
        moves: FirstMoves,
    ) -> None:
        """Make one sweep of the path from Python, with adapted rates if its moves can use them."""
        route, adaptation = self.route, tunings[0].rate_adaptation_for(self.route.process.rows)
        if not (moves is FirstMoves.NONE or route.needs_no_sweep):
            adapts = route.moves.takes_adapted_rates and bool(route.process.diffusions)
            is_adapted = adapts and adaptation.count(1, rng) > 0
            current.adapted_rates = adaptation.adapted_rates if is_adapted else NO_ADAPTED_RATES
            earlier = current.memory.windows.copy()
            route.sweep(current, rng, tune, moves is FirstMoves.ALL)
            if adapts and tune and route.process.is_hidden and not searching:
                tally = current.memory.windows - earlier
                adaptation.learn(route, current, current.path, tally, is_adapted)
        if self._joint is not None and not searching:
            self._joint.move(current, tunings[-1], rng, tune)

    def _trajectories(
        self,
        current: OpenPoint,
        tunings: Sequence[TrajectoryTuning],
        rng: np.random.Generator,
        tune: bool,
        depth: int | None,
        last: bool,
    ) -> Outcome:
        """Make one trajectory for each block of parameters, in a sweep that may be the `last`."""
        outcomes = []
        for sampler, own in zip(self.samplers, tunings, strict=True):
            if not sampler.block.given_states:
                self.route.likelihood.refresh(current, rng)
            transition = sampler.transition(current, own, rng, tune, depth)
            position = transition.end[0]
            if sampler.block.corrected:
                # Early in tuning, the sites alone may lead the parameters to the posterior.
                trusting = tune and max(len(own.history), current.memory.block_sweeps) < WARY_SWEEPS
                taken = _carry_states(sampler, own.tilt, position, current, rng, trusting)
            else:
                current.point, taken = sampler.placed(position, current.point), True
                if not sampler.block.given_states:
                    self.route.follow(current, rng, not last)
            if taken or own.last_taken is None:
                own.last_taken = transition.end
            if tune:
                _learn(sampler, own, current, transition, depth is not None)
            outcomes.append(_outcome(sampler, own, transition, tune))
        return merged(outcomes)


def _learn(
    sampler: ParameterSampler,
    tuning: TrajectoryTuning,
    current: OpenPoint,
    transition: Transition,
    searching: bool,
) -> None:
    """Tune the trajectories of one block on a transition that has led to `current`."""
    if searching:
        tuning.short.learn(transition.report)
    if transition.report.depth > 0 or not searching:
        costs = sampler.route.moves.costs(tuning.summed)
        tuning.learn_step_size(transition.report, transition.step_size, sampler.options, costs)
    assert tuning.last_taken is not None
    measure = functools.partial(sampler.curvature, current, tuning.mass_factor, tuning.summed)
    tuning.learn_mass_matrix(tuning.last_taken, measure, sampler.options, sampler.block.corrected)


def _outcome(
    sampler: ParameterSampler, tuning: TrajectoryTuning, transition: Transition, tune: bool
) -> Outcome:
    """Return the statistics of a transition, with its failure and its work."""
    _, report, step_size, failure = transition
    stats = report._asdict()
    stats["reached_max_treedepth"] &= not tune and sampler.block.most_depth is None
    stats["step_size"], stats["step_size_bar"] = step_size, tuning.step_size.current(False)
    return Outcome(stats, failure, report.tree_size * sampler.needs_kernels)


def merged(outcomes: list[Outcome]) -> Outcome:
    """Combine outcomes into the last statistics, any divergence or failure, and the total work."""
    if len(outcomes) == 1:
        return outcomes[0]
    stats, failures, leapfrogs = zip(*outcomes, strict=True)
    last = stats[-1] | {"diverging": any(own["diverging"] for own in stats)}
    return Outcome(last, next(filter(None, failures), None), sum(leapfrogs))


def _carry_states(
    sampler: ParameterSampler,
    tilt: np.ndarray,
    position: np.ndarray,
    current: OpenPoint,
    rng: np.random.Generator,
    trusting: bool,
) -> bool:
    """Propose `position` with the noise behind y held fixed, and return whether it was accepted.

    NUTS is reversible under the approximate marginal, and the noise is standard normal at any
    parameters, so only the importance weights and the tilt remain in the acceptance ratio. With
    `trusting`, any proposal of positive density is accepted.
    """
    route, point = sampler.route, sampler.placed(position, current.point)
    moved = route.carrier(current, rng)(replace(current, point=point))
    gain = route.likelihood.log_ratio(moved) - route.likelihood.log_ratio(current)
    log_ratio = gain.sum() - tilt @ (position - sampler.position(current.point))
    if not log_ratio > (-np.inf if trusting else -rng.standard_exponential()):
        return False
    current.point, current.states = point, moved.states
    return True
