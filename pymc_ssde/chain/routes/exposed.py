"""The route for a process without an SDE whose likelihood depends on the occupancy.

The whole path is drawn among candidates for each gap, and its jumps are then shifted a little. The
parameters move given the path.
"""

import numpy as np

from pymc_ssde.chain.costs import Costs, exposure_costs
from pymc_ssde.chain.exposure_moves import Exposures, TooFast
from pymc_ssde.chain.route import Route, mode_terms_along
from pymc_ssde.chain.state import OpenPoint
from pymc_ssde.kernels.base.arrays import SwitchingSystem
from pymc_ssde.ops.graph import Point
from pymc_ssde.reading.terms import Kind, ProcessTerms

_SHIFTS, _CANDIDATES = 2, 4  # in a sweep, and for each way in an estimate of the evidence
_EARLY, _REFIT_EVERY = 24, 8  # sweeps of tuning


class Exposed(Route):
    evidence_noise = 0.005

    @staticmethod
    def suits(terms: ProcessTerms) -> bool:
        tied = terms.process.diffusions or terms.of_kind(Kind.ACROSS_ROWS)
        return bool(terms.of_kind(Kind.BY_EXPOSURE)) and not tied

    def describe(self, *reasons: str) -> str:
        return f"{super().describe()}, with the jumps within each exposure"

    def costs(self, summed: bool = False) -> Costs:
        return exposure_costs(self.process)

    def _exposures(self, current: OpenPoint, system: SwitchingSystem) -> Exposures:
        assert self.exposed is not None
        return Exposures(system, self.exposed, current.point, False)

    def _states_at(self, point: Point) -> np.ndarray:
        return np.zeros(self.packed.hidden.shape)

    def log_weights(self, current: OpenPoint) -> np.ndarray:
        assert self.exposed is not None
        return self.exposed(self.showing(current.point, current.path))

    def log_path_chance(self, current: OpenPoint, rng: np.random.Generator) -> float:
        exposures = self._exposures(current, system := self.system(current))
        joint = self.kernel_density(current) + mode_terms_along(system, current.path).sum()
        joint += np.delete(self.log_weights(current), system.rows.first[:-1]).sum()
        try:
            tables = exposures.tables(exposures.fitted_aims(), _CANDIDATES, current.path, 0, rng)
        except TooFast:
            return np.nan
        return joint - tables.log_evidence()

    def sweep(
        self, current: OpenPoint, rng: np.random.Generator, tune: bool, skeleton: bool = True
    ) -> SwitchingSystem:
        system, memory = self.system(current), current.memory
        if not self.moves_path:
            return system
        exposures = self._exposures(current, system)
        every = 2 if memory.block_sweeps < _EARLY else _REFIT_EVERY
        if memory.aims is None or (tune and memory.block_sweeps % every == 0):
            memory.aims = exposures.fitted_aims()
        memory.block_sweeps += 1
        exposures.redraw(current, self.max_entries, rng)
        exposures.shift(current, _SHIFTS, rng)
        return system
