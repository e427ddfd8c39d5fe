"""This module makes the sweeps and trajectories of a `HybridSDE` without returning to Python."""

import numpy as np

from pymc_ssde.chain.parameters.parameter_sampler import ParameterSampler
from pymc_ssde.chain.parameters.tuning import TrajectoryTuning
from pymc_ssde.chain.routes.hybrid import HybridMoves
from pymc_ssde.chain.state.memory import OpenPoint
from pymc_ssde.kernels.hmc.alternation import Draw
from pymc_ssde.kernels.hmc.hybrid_turns import HybridTurns, alternate_on_noise
from pymc_ssde.kernels.jit.streams import stream_of

X = dict(L=0.7, kept=0.8)


class HybridSampler(ParameterSampler):
    """Serves a `HybridSDE` whose observations are all Gaussian, so that no graph judges a block."""

    @classmethod
    def beside(cls, plain: ParameterSampler) -> "HybridSampler | None":
        """Return the sampler for the block of another, or None if it cannot serve that process."""
        moves, likelihood = plain.route.moves, plain.route.likelihood
        if not isinstance(moves, HybridMoves) or likelihood.parts or likelihood.across_terms:
            return None
        return cls(plain.route, plain.block, plain.options)

    def sweep(
        self,
        current: OpenPoint,
        tuning: TrajectoryTuning,
        rng: np.random.Generator,
        tune: bool,
        depth: int | None,
        count: int,
    ) -> tuple[Draw, float, Exception | None]:
        """Make so many sweeps, each followed by a trajectory, and update `current`.

        Return the draw, the step size of NUTS, and any error that cut a trajectory short.
        """
        moves = self.route.moves
        assert isinstance(moves, HybridMoves)
        states, lengths = (
            moves.prepare(current, tune, count),
            self.lengths(tuning, tune, bool(depth)),
        )
        plan, floors = moves.passes.plan(current, tune), moves.hybrid.field.rates_use_state
        settings, position = self._settings(tuning, tune, depth), self.position(current.point)
        target, basis = self._target(current, False)
        memory = current.memory
        memory.momentum = (
            memory.momentum.copy()
            if len(memory.momentum) == len(position)
            else rng.standard_normal(len(position))
        )
        lengths = lengths if depth else lengths._replace(length=lengths.length * X["L"])
        turns = HybridTurns(
            count,
            lengths,
            memory.momentum,
            0.0 if depth else X["kept"],
            plan,
            moves.passes.transition(basis.scheme),
            floors,
        )
        draw, current.noise, counts, rates = alternate_on_noise(
            target, basis, states, position, settings, turns, stream_of(rng)
        )
        current.point, current.path = self.placed(draw.end[0], current.point), draw.path
        moves.keep(current, draw.states)
        current.memory.windows += draw.tally
        current.memory.blocks += counts.sum(axis=0)
        if tune:
            moves.passes.learn(current, counts, rates)
        return draw, settings.step_size, self._failure_in(target, settings, draw.diverging)
