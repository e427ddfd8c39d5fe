"""This module makes the draws of a process without an SDE in one kernel, with z summed out."""

import numpy as np

from pymc_ssde.chain.moves.exact_paths import ExactPaths
from pymc_ssde.chain.parameters.compiled_sampler import Batch, CompiledSampler, Request
from pymc_ssde.chain.parameters.tuning import TrajectoryTuning
from pymc_ssde.chain.routes.route import Route
from pymc_ssde.chain.state.memory import OpenPoint
from pymc_ssde.kernels.hmc.summed_turns import SummedDraw, SummedTurns, draw_summed
from pymc_ssde.kernels.jit.streams import stream_of


class SummedSampler(CompiledSampler):
    """Moves the parameters with z summed out, and then draws the path given them."""

    @staticmethod
    def serves(route: Route) -> bool:
        return isinstance(route.moves, ExactPaths)

    def is_ready(self, current: OpenPoint, tuning: TrajectoryTuning) -> bool:
        """Tell whether z is summed out, as it is from the first path that was too long to list."""
        tuning.summed |= current.memory.unlisted_jumps > 0
        return tuning.summed

    def draws(
        self,
        current: OpenPoint,
        tuning: TrajectoryTuning,
        rng: np.random.Generator,
        request: Request,
    ) -> Batch:
        layout, paths, tune = self.route.layout, self.block.exact_paths, request.tune
        assert paths is not None
        turns = SummedTurns(
            request.n_draws,
            request.n_sweeps,
            lengths=self.lengths(tuning, tune, request.searching),
            # If the path has to fit in the point, it decides whether the parameters may move.
            n_without_path=request.n_unfinished * layout.storage.may_overflow(current.memory),
            tables=layout.packed.tables,
            max_entries=paths.most_entries(current.memory),
        )
        settings, position = (
            self._settings(tuning, tune, request.depth),
            self.position(current.point),
        )
        target, basis = self._target(current, True, tuning.tilt)
        draws = draw_summed(target, basis, position, settings, turns, stream_of(rng))
        failure = self._failure_in(target, settings, any(draw.diverging for draw in draws))
        return Batch(draws, settings.step_size, failure)

    def adopt(self, draw: SummedDraw, current: OpenPoint) -> bool:
        """Move to the draw, unless its path has to fit in the point and does not."""
        paths, earlier = self.block.exact_paths, current.point
        assert paths is not None
        current.point = self.placed(draw.end[0], earlier)
        if draw.has_path and not paths.take(draw.drawn, current):
            current.point = earlier
            return False
        return True
