"""The step for a path that is all there is to sample."""

from pymc_ssde.chain.moves.route import Route
from pymc_ssde.chain.state.memory import OpenPoint
from pymc_ssde.kernels.linalg.arrays import SwitchingSystem
from pymc_ssde.steps.bffb import BFFB

_UNIFORMIZATION_EVERY = 3  # sweeps; it adds half to the cost of one, and less to its worth


class LonePath(BFFB):
    """Takes so many `sweeps` in one step, and draws y only after the last."""

    sweeps, _taken = 1, 0

    def _sweep(self, route: Route, current: OpenPoint) -> SwitchingSystem | None:
        for _ in range(self.sweeps):
            system = route.sweep(
                current, self.rng, self.tune, self._taken % _UNIFORMIZATION_EVERY == 0
            )
            self._taken += 1
        return system
