"""Make several draws of a small model in one call of the kernel, and hand them out one by one.

PyMC asks for one draw at a time. For a small model, passing from Python to the kernel and back
takes longer than the draw, mostly because each evicts the other from the processor's caches. The
draws that wait are the chain's next ones, so they are valid for as long as nothing else moves it.
"""

from dataclasses import dataclass, field

import numpy as np
from pymc.step_methods.state import DataClassState

from pymc_ssde.chain.parameters.compiled_sampler import Batch, Request
from pymc_ssde.chain.parameters.parameter_updates import Outcome, ParameterUpdates
from pymc_ssde.chain.parameters.tuning import TrajectoryTuning
from pymc_ssde.chain.state.memory import OpenPoint
from pymc_ssde.kernels.linalg.arrays import Path

_MOST_DRAWS, _SECONDS = 16, 0.02  # One call makes at most so many draws, and takes about so long.


def _identity(position: np.ndarray, path: Path, *settings: int) -> tuple:
    """Return a value that is equal for two states if the same draws may follow them."""
    return position.tobytes(), path.times.tobytes(), path.modes.tobytes(), *settings


@dataclass
class Lookahead(DataClassState):
    """Holds the draws that a chain has made but not yet handed out."""

    waiting: Batch = field(default_factory=lambda: Batch([], 0.0, None))
    follow: tuple = ()  # the identity of the state that they follow

    def draw(
        self,
        updates: ParameterUpdates,
        current: OpenPoint,
        rng: np.random.Generator,
        tuning: TrajectoryTuning,
        sweeps: int,
        leapfrogs: float,
        checksum: int,
    ) -> Outcome:
        """Move `current` to the next draw of so many `sweeps`, for data with this `checksum`.

        `leapfrogs` is the usual number of gradients in a sweep. An error that the model raises is
        reported with the first draw of its call.
        """
        position, batch = updates.samplers[0].position(current.point), self.waiting
        if not batch.draws or self.follow != _identity(position, current.path, sweeps, checksum):
            seconds = sweeps * updates.route.moves.costs(tuning.summed).of_sweep(leapfrogs)
            count = max(1, min(int(_SECONDS / seconds), _MOST_DRAWS))
            batch = updates.draws_from(current, tuning, rng, Request(count, sweeps))
            self.waiting = batch._replace(failure=None)  # Both hold the same list of draws.
        outcome = updates.take(batch, current, tuning, Request(1, sweeps))
        position = updates.samplers[0].position(current.point)  # which single precision has rounded
        self.follow = _identity(position, current.path, sweeps, checksum)
        return outcome
