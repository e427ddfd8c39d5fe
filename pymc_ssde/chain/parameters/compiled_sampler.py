"""This module defines the samplers whose sweeps run in one kernel, without returning to Python.

For a small model, passing from Python to a kernel and back takes longer than a sweep. So one call
makes all the sweeps of a draw, and may make several draws. The caller then moves the chain to one
after another. `AlternatingSampler` is the case of a linear SDE.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from pymc_ssde.chain.parameters.parameter_sampler import ParameterSampler
from pymc_ssde.chain.parameters.tuning import TrajectoryTuning
from pymc_ssde.chain.routes.route import Route
from pymc_ssde.chain.state.memory import OpenPoint
from pymc_ssde.kernels.hmc.alternation import Draw, Turns, alternate
from pymc_ssde.kernels.jit.streams import stream_of

# Between two compiled trajectories, one pass of middling windows mostly stands in for two.
_WINDOW_PASSES = 4 / 3
# A trajectory ends on the far side of the posterior, from where a second one of the same length
# would lead back. So if a draw has two, they take these shares of the usual length.
_IN_PAIRS = 1.2, 0.7


class Request(NamedTuple):
    """Says what one call of a kernel is to make."""

    n_draws: int
    n_sweeps: int  # in each draw
    n_unfinished: int = 0  # So many of the first draws need not draw what was integrated out.
    uniformizes: bool = True  # whether the first sweep makes a uniformization move, if it has one
    tune: bool = False
    depth: int | None = None  # The search for a peak passes this limit on the trees of NUTS.

    @property
    def searching(self) -> bool:
        """Tell whether the draws are for the search for a peak."""
        return self.depth is not None


class Batch(NamedTuple):
    """Holds the successive draws of one call. Each has an `end`, a `report` and `diverging`."""

    draws: list[Any]
    step_size: float  # of NUTS
    failure: Exception | None  # an error of the model that cut a trajectory short


class CompiledSampler(ParameterSampler, ABC):
    """Makes the trajectories of all parameters of a process together with the moves of its path."""

    makes_several_draws = True  # whether a request may ask for more than one

    @staticmethod
    @abstractmethod
    def serves(route: Route) -> bool:
        """Tell whether this kind of sampler can run a route."""

    def is_ready(self, current: OpenPoint, tuning: TrajectoryTuning) -> bool:
        """Tell whether the kernel can make the next sweep. If not, Python makes it in parts."""
        return True

    @abstractmethod
    def draws(
        self,
        current: OpenPoint,
        tuning: TrajectoryTuning,
        rng: np.random.Generator,
        request: Request,
    ) -> Batch:
        """Make the draws that follow `current`, which stays where it is."""

    @abstractmethod
    def adopt(self, draw: Any, current: OpenPoint) -> bool:
        """Move `current` to the next draw. Return False if that is refused, as all later are."""


class AlternatingSampler(CompiledSampler):
    """Alternates sweeps of the path with trajectories, both with a linear y integrated out."""

    @staticmethod
    def serves(route: Route) -> bool:
        return route.alternates

    def draws(
        self,
        current: OpenPoint,
        tuning: TrajectoryTuning,
        rng: np.random.Generator,
        request: Request,
    ) -> Batch:
        route, (n_draws, n_sweeps, n_unfinished, uniformizes, tune, depth) = self.route, request
        adaptation, total = tuning.rate_adaptation_for(route.process.rows), n_draws * n_sweeps
        learns = tune and route.process.is_hidden and not request.searching
        turns = Turns(
            n_draws,
            n_sweeps,
            lengths=self.lengths(tuning, tune, request.searching),
            length_shares=_IN_PAIRS if n_sweeps == 2 and not tune else (1.0, 1.0),
            moves_path=route.process.is_hidden,
            sweep=route.layout.sweep_plan(
                current, uniformizes, _WINDOW_PASSES, adaptation.adapted_rates
            ),
            # Tuning compares the two kinds of proposal, so one call must not mix them.
            n_adapted=total * adaptation.count(1, rng) if learns else adaptation.count(total, rng),
            n_without_states=n_unfinished if route.terms.states else n_draws,
        )
        settings, position = self._settings(tuning, tune, depth), self.position(current.point)
        target, basis = self._target(current, False, tuning.tilt)
        draws = alternate(target, basis, position, settings, turns, stream_of(rng))
        failure = self._failure_in(target, settings, any(draw.diverging for draw in draws))
        for draw in draws if learns else ():
            adaptation.learn(route, current, draw.path, draw.tally, turns.n_adapted > 0)
        return Batch(draws, settings.step_size, failure)

    def adopt(self, draw: Draw, current: OpenPoint) -> bool:
        current.point, current.path = self.placed(draw.end[0], current.point), draw.path
        current.has_new_states = len(draw.states) > 0
        current.states = draw.states if current.has_new_states else current.states
        current.memory.windows += draw.tally
        return True
