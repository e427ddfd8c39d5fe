"""This module has the step for a model in which only one process is left to sample."""

from pymc_ssde.chain.routes.route import Route
from pymc_ssde.chain.state.memory import OpenPoint
from pymc_ssde.kernels.linalg.arrays import SwitchingSystem
from pymc_ssde.steps.bffb import BFFB

_UNIFORMIZATION_EVERY = 3  # That move adds half to a sweep's cost, and less to its mixing.


class LonePath(BFFB):
    """Sweeps the path `sweeps` times in one step, and draws y only after the last sweep."""

    sweeps, _taken = 1, 0

    def _sweep(self, route: Route, current: OpenPoint) -> SwitchingSystem | None:
        for _ in range(self.sweeps):
            system = route.sweep(
                current, self.rng, self.tune, self._taken % _UNIFORMIZATION_EVERY == 0
            )
            self._taken += 1
        return system
