"""This module sweeps the path under a likelihood of the occupancy, with any y integrated out.

The occupancy is the share of an exposure that z spends in each mode, so such a likelihood depends
on the jumps between observation times. The path is drawn among candidates for each gap, and its
jumps may then be shifted a little. Beside an SDE, both moves only make proposals, which are
accepted window by window.
"""

import numpy as np

from pymc_ssde.chain.likelihood.combined import ProcessLikelihood
from pymc_ssde.chain.likelihood.occupancy import Occupancy
from pymc_ssde.chain.likelihood.tables import mode_terms_along
from pymc_ssde.chain.moves.exposure_moves import Exposures, TooFast
from pymc_ssde.chain.moves.path_moves import PathMoves
from pymc_ssde.chain.state.costs import Costs, exposure_costs
from pymc_ssde.chain.state.memory import OpenPoint
from pymc_ssde.kernels.ctmc.paths import log_prior
from pymc_ssde.kernels.linalg.arrays import SwitchingSystem
from pymc_ssde.kernels.moves.spacing import visit_lengths

_SHIFTS = 2  # A sweep tries so often to shift a jump in each gap.
_CANDIDATES = 4  # An estimate of the evidence draws so many times the candidates of a sweep.
_WHOLE = 0.2  # the share of sweeps whose windows may be as wide as a series
_SHIFTING = 0.1  # Without an SDE, this share of the sweeps shifts jumps. Most are redrawn anyway.


def _refits(sweep: int) -> bool:
    """Tell whether tuning refits the proposals before this sweep, which it does ever less often."""
    return sweep % (2 if sweep < 4 else 8 if sweep < 100 else 64) == 0


class OccupancyMoves(PathMoves):
    """Moves the path under a likelihood of the time that it spends in each mode."""

    def __init__(self, likelihood: ProcessLikelihood, occupancy: Occupancy) -> None:
        super().__init__(likelihood)
        self._occupancy = occupancy
        self.evidence_noise = 0.2 if self.process.diffusions else 0.005

    def costs(self, summed: bool = False) -> Costs:
        return exposure_costs(self.process)

    def _exposures(self, current: OpenPoint, system: SwitchingSystem) -> Exposures:
        diffuses = self.layout.indices.diffuses
        return Exposures(system, self._occupancy.by_row, current.point, diffuses)

    def log_path_chance(self, current: OpenPoint, rng: np.random.Generator) -> float:
        """Estimate the log posterior density of the path, given the parameters.

        Beside an SDE the estimate is rough. It conditions on either the exposures or the Gaussian
        observations, whichever give the path the higher density.
        """
        system, diffuses = self.likelihood.system(current), self.layout.indices.diffuses
        exposures = self._exposures(current, system)
        joint = (
            log_prior(system.law, system.rows, current.path)
            if diffuses
            else self.likelihood.log_density(current)
        )
        joint += mode_terms_along(system, current.path).sum()
        joint += np.delete(self._occupancy.log_ratio(current), system.rows.first[:-1]).sum()
        try:
            evidence = exposures.draw(exposures.fitted_proposals(_CANDIDATES), current.path, rng)[1]
        except TooFast:
            return np.nan
        by_sites = super().log_path_chance(current, rng) if diffuses else -np.inf
        return max(joint - evidence, by_sites)

    def sweep(
        self, current: OpenPoint, rng: np.random.Generator, tune: bool, uniformize: bool
    ) -> SwitchingSystem:
        system, memory = self.likelihood.system(current), current.memory
        if not self.process.is_hidden:
            return system
        exposures, capacity = (
            self._exposures(current, system),
            self.layout.storage.capacity(current),
        )
        diffuses = self.layout.indices.diffuses
        if memory.proposals is None or (tune and _refits(memory.block_sweeps)):
            # Beside an SDE, the occupancy alone does not say where the path jumps.
            fit = exposures.even_proposals if diffuses else exposures.fitted_proposals
            memory.proposals = fit()
        memory.block_sweeps += 1
        if not diffuses:
            exposures.redraw(current, capacity, rng)
            if rng.random() < _SHIFTING:
                exposures.shift(current, _SHIFTS, rng)
            return system
        visit = visit_lengths(system.law, self.layout.spacing, rng.random(2))[1]
        # Narrow windows move jumps, and wide ones visits. Now and then one takes in a whole series.
        reach = 4 * self.layout.spacing.longest if rng.random() < _WHOLE else 3 * visit
        for width in (2 + visit ** rng.random(), 2 + reach ** rng.uniform(0.5, 1)):
            exposures.move_windows(current, int(width), 0, capacity, rng)
        exposures.move_windows(current, 1, _SHIFTS, capacity, rng)
        return system
