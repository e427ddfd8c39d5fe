"""This module makes the sweeps and trajectories of a `HybridSDE` without returning to Python.

A gradient runs through every step of the SDE, so a trajectory costs more than a sweep of the path,
and the path is what holds the parameters back. Trajectories are therefore short, and each keeps
most of the momentum of the last (Horowitz 1991), so that several of them add up to a long one.
"""

import numpy as np

from pymc_ssde.chain.parameters.compiled_sampler import Batch, CompiledSampler, Request
from pymc_ssde.chain.parameters.tuning import TrajectoryTuning
from pymc_ssde.chain.routes.hybrid import HybridMoves
from pymc_ssde.chain.routes.route import Route
from pymc_ssde.chain.state.memory import OpenPoint
from pymc_ssde.kernels.densities.hybrid_density import OnNoise
from pymc_ssde.kernels.hmc.hybrid_turns import HybridDraw, HybridTurns, alternate_on_noise
from pymc_ssde.kernels.jit.streams import stream_of

_LENGTH_SHARE = 0.7  # of a trajectory that begins with a new momentum
_KEPT_MOMENTUM = 0.8  # the correlation of a trajectory's first momentum with the last one


class HybridSampler(CompiledSampler):
    """Makes the trajectories of a `HybridSDE` together with its sweeps, in one kernel."""

    makes_several_draws = False  # Tuning refits the linear model between them.

    @staticmethod
    def serves(route: Route) -> bool:
        """Tell whether a route is that of a `HybridSDE` whose path moves without the graph."""
        return isinstance(route.moves, HybridMoves) and not route.likelihood.needs_graph

    def draws(
        self,
        current: OpenPoint,
        tuning: TrajectoryTuning,
        rng: np.random.Generator,
        request: Request,
    ) -> Batch:
        moves, memory, searching = self.route.moves, current.memory, request.searching
        tune, depth, count = request.tune, request.depth, request.n_sweeps
        assert isinstance(moves, HybridMoves)
        states, position = moves.prepare(current, tune, count), self.position(current.point)
        lengths, kept = self.lengths(tuning, tune, searching), 0.0
        if not searching:
            lengths, kept = lengths._replace(length=_LENGTH_SHARE * lengths.length), _KEPT_MOMENTUM
        # The kernel overwrites the momentum, which copies of the memory may share.
        goes_on = len(memory.momentum) == len(position)
        memory.momentum = memory.momentum.copy() if goes_on else rng.standard_normal(len(position))
        settings, (target, basis) = (
            self._settings(tuning, tune, depth),
            self._target(current, False),
        )
        assert isinstance(basis, OnNoise)
        turns = HybridTurns(
            n_turns=count,
            lengths=lengths,
            momentum=memory.momentum,
            kept=kept,
            plan=moves.passes.plan(current, tune),
            transition=moves.passes.transition(basis.scheme),
            floors=moves.hybrid.field.rates_use_state,
        )
        draw, counts, rates = alternate_on_noise(
            target, basis, states, position, settings, turns, stream_of(rng)
        )
        memory.blocks += counts.sum(axis=0)
        if tune:
            moves.passes.learn(memory, draw.path, counts, rates)
        return Batch([draw], settings.step_size, self._failure_in(target, settings, draw.diverging))

    def adopt(self, draw: HybridDraw, current: OpenPoint) -> bool:
        assert isinstance(self.route.moves, HybridMoves)
        current.point, current.path = self.placed(draw.end[0], current.point), draw.path
        current.noise = draw.noise
        self.route.moves.keep(current, draw.states)
        current.memory.windows += draw.tally
        return True
