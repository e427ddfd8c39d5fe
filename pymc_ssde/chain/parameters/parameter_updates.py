"""This module alternates sweeps of one process's path with trajectories of its parameters.

If the route `alternates`, or has a `HybridSampler`, one kernel does both. Otherwise Python calls
the route's `sweep`, and then makes a trajectory for each block of parameters.
"""

import enum
import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from pymc_ssde.chain.parameters.adapted_rates import RateAdaptation
from pymc_ssde.chain.parameters.hybrid_sampler import HybridSampler
from pymc_ssde.chain.parameters.joint_sampler import JointSampler
from pymc_ssde.chain.parameters.marginal import Marginal
from pymc_ssde.chain.parameters.parameter_sampler import ParameterSampler, Transition
from pymc_ssde.chain.parameters.tuning import Options, TrajectoryTuning
from pymc_ssde.chain.routes.route import Route
from pymc_ssde.chain.state.approximation import WARY_SWEEPS
from pymc_ssde.chain.state.memory import OpenPoint
from pymc_ssde.kernels.hmc.alternation import Draw, Turns
from pymc_ssde.kernels.hmc.trajectories import Lengths
from pymc_ssde.kernels.moves.adapted_proposals import NO_ADAPTED_RATES

# Between two compiled trajectories, one pass of middling windows mostly stands in for two.
_WINDOW_PASSES = 4 / 3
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
        kind = HybridSampler if HybridSampler.serves(route) else ParameterSampler
        self.samplers = [kind(route, block, options) for block in blocks]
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
        route, sampler, outcomes, searching = self.route, self.samplers[0], [], depth is not None
        is_compiled = route.alternates or isinstance(sampler, HybridSampler)
        at_once = sweeps if is_compiled and (not tune or (searching and self.is_cheap)) else 1
        for sweep in range(0, sweeps, at_once):
            moves, last = first if sweep == 0 else FirstMoves.WINDOWS, sweep + at_once == sweeps
            if route.alternates:
                turn = at_once, moves is FirstMoves.ALL, last
                outcomes.append(self._alternate(current, tunings[0], rng, tune, depth, *turn))
                continue
            if isinstance(sampler, HybridSampler):
                made = _transition_of(
                    *sampler.sweep(current, tunings[0], rng, tune, depth, at_once)
                )
                outcomes.append(_concluded(sampler, tunings[0], current, made, tune, searching))
                continue
            if not (moves is FirstMoves.NONE or tunings[0].summed or route.needs_no_sweep):
                self._sweep(current, tunings[0], rng, tune, searching, moves is FirstMoves.ALL)
            if self._joint is not None and not searching:
                self._joint.move(current, tunings[-1], rng, tune)
            outcomes.append(self._trajectories(current, tunings, rng, tune, depth, last))
        stats, failure, leapfrogs = merged(outcomes)
        return Outcome(stats, failure, leapfrogs / len(outcomes))

    def _rate_adaptation(self, tuning: TrajectoryTuning) -> RateAdaptation:
        """Return what a tuning has learnt of where the path jumps, unless the rows have changed."""
        if not tuning.rate_adaptation.suits(self.route.process.rows):
            tuning.rate_adaptation = RateAdaptation()
        return tuning.rate_adaptation

    def _sweep(
        self,
        current: OpenPoint,
        tuning: TrajectoryTuning,
        rng: np.random.Generator,
        tune: bool,
        searching: bool,
        uniformize: bool,
    ) -> None:
        """Make one sweep of the path from Python, with adapted rates if its moves can use them."""
        route, adaptation = self.route, self._rate_adaptation(tuning)
        adapts = route.moves.takes_adapted_rates and bool(route.process.diffusions)
        is_adapted, earlier = adapts and adaptation.count(1, rng) > 0, current.memory.windows.copy()
        current.adapted_rates = adaptation.adapted_rates if is_adapted else NO_ADAPTED_RATES
        route.sweep(current, rng, tune, uniformize)
        if adapts and tune and route.process.is_hidden and not searching:
            adaptation.learn(route, current, current.memory.windows - earlier, is_adapted)

    def _turns(
        self,
        current: OpenPoint,
        tuning: TrajectoryTuning,
        rng: np.random.Generator,
        lengths: Lengths,
        shape: tuple[int, int],
        uniformize: bool,
    ) -> Turns:
        """Plan a call of the compiled loop, whose `shape` counts draws and their sweeps."""
        route, adapted_rates = self.route, self._rate_adaptation(tuning).adapted_rates
        return Turns(
            *shape,
            lengths=lengths,
            moves_path=route.process.is_hidden,
            sweep=route.layout.sweep_plan(current, uniformize, _WINDOW_PASSES, adapted_rates),
            n_adapted=tuning.rate_adaptation.count(math.prod(shape), rng),
            draws_states=bool(route.terms.states),
        )

    def _alternate(
        self,
        current: OpenPoint,
        tuning: TrajectoryTuning,
        rng: np.random.Generator,
        tune: bool,
        depth: int | None,
        sweeps: int,
        uniformize: bool,
        last: bool,
    ) -> Outcome:
        """Make several sweeps and trajectories in one kernel, and draw y if they are the `last`.

        The search for a peak draws no y, and adapts no proposal rates.
        """
        route, [sampler], searching = self.route, self.samplers, depth is not None
        lengths = sampler.lengths(tuning, tune, searching)
        turns = self._turns(current, tuning, rng, lengths, (1, sweeps), uniformize)
        turns = turns if last and not searching else turns._replace(draws_states=False)
        [draw], step_size, failure = sampler.alternate(current, tuning, rng, tune, depth, turns)
        sampler.adopt(draw, current)
        if tune and route.process.is_hidden and not searching:
            tuning.rate_adaptation.learn(route, current, draw.tally, turns.n_adapted > 0)
        transition = _transition_of(draw, step_size, failure)
        return _concluded(sampler, tuning, current, transition, tune, searching)

    def draws_from(
        self,
        current: OpenPoint,
        tuning: TrajectoryTuning,
        rng: np.random.Generator,
        shape: tuple[int, int],
    ) -> tuple[list[Draw], Exception | None]:
        """Return the next draws after tuning, and any error that the model raised in making them.

        `shape` counts the draws and the sweeps of each. The route must be one that `alternates`.
        `current` stays as it is, until it is moved to one draw after another by `take`.
        """
        [sampler] = self.samplers
        turns = self._turns(current, tuning, rng, tuning.fixed.plan(False), shape, True)
        draws, _, failure = sampler.alternate(current, tuning, rng, False, None, turns)
        return draws, failure

    def take(
        self, draw: Draw, failure: Exception | None, current: OpenPoint, tuning: TrajectoryTuning
    ) -> Outcome:
        """Move `current` to one of the draws of `draws_from`, and return its outcome."""
        [sampler], step_size = self.samplers, float(tuning.step_size.current(False))
        sampler.adopt(draw, current)
        return _outcome(sampler, tuning, _transition_of(draw, step_size, failure), False)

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
            # No trajectory can be given a path that was too long to list.
            own.summed |= current.memory.unlisted_jumps > 0
            if not sampler.block.given_states:
                self.route.likelihood.refresh(current, rng)
            transition = sampler.transition(current, own, rng, tune, depth)
            position = transition.end[0]
            if sampler.block.corrected:
                # Early in tuning, the sites alone may lead the parameters to the posterior.
                trusting = tune and max(len(own.history), current.memory.block_sweeps) < WARY_SWEEPS
                taken = _carry_states(sampler, own.tilt, position, current, rng, trusting)
            else:
                taken = _take(sampler, own.summed, position, current, rng, last)
            if taken or own.last_taken is None:
                own.last_taken = transition.end
            if tune:
                _learn(sampler, own, current, transition, depth is not None)
            outcomes.append(_outcome(sampler, own, transition, tune))
        return merged(outcomes)


def _transition_of(draw: Draw, step_size: float, failure: Exception | None) -> Transition:
    """Return the last transition of a draw, which counts as divergent if any did."""
    report = draw.report._replace(diverging=True) if draw.diverging or failure else draw.report
    return Transition(draw.end, report, step_size, failure)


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
        tuning.learn_step_size(transition.report, transition.step_size, sampler.options)
    assert tuning.last_taken is not None
    measure = functools.partial(sampler.curvature, current, tuning.mass_factor, tuning.summed)
    tuning.learn_mass_matrix(tuning.last_taken, measure, sampler.options, sampler.block.corrected)


def _concluded(
    sampler: ParameterSampler,
    tuning: TrajectoryTuning,
    current: OpenPoint,
    transition: Transition,
    tune: bool,
    searching: bool,
) -> Outcome:
    """Return the outcome of a transition that a kernel has already taken, and tune on it."""
    tuning.last_taken = transition.end
    if tune:
        _learn(sampler, tuning, current, transition, searching)
    return _outcome(sampler, tuning, transition, tune)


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


def _take(
    sampler: ParameterSampler,
    summed: bool,
    position: np.ndarray,
    current: OpenPoint,
    rng: np.random.Generator,
    last: bool,
) -> bool:
    """Move to `position`, and draw what was summed or integrated out, unless that can wait.

    It cannot after the `last` sweep, or if the move has to be refused when the new path does not
    fit in the point. Return False and leave `current` as it is if it was refused.
    """
    route, exact_paths, earlier = sampler.route, sampler.block.exact_paths, current.point
    current.point = sampler.placed(position, earlier)
    redraws = summed and (last or not route.layout.storage.may_overflow(current.memory))
    if redraws and exact_paths and not exact_paths.redraw(current, rng):
        current.point = earlier
        return False
    if not sampler.block.given_states:
        route.follow(current, rng, not last)
    return True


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
