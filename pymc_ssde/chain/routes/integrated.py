"""This module holds the route on which y is integrated out exactly.

If every observation of y is normal with a mean affine in y, then given the path the model is linear
and Gaussian. The Kalman filter gives p(data | path, parameters), under which both the path and the
parameters move. y is drawn afresh when a step ends.
"""

from functools import cached_property

import numpy as np

from pymc_ssde.chain.moves.block_moves import move_in_blocks
from pymc_ssde.chain.moves.path_moves import move_path
from pymc_ssde.chain.moves.route import Route, random_states
from pymc_ssde.chain.state.memory import OpenPoint
from pymc_ssde.kernels.linalg.arrays import SwitchingSystem
from pymc_ssde.reading.terms import Kind, ProcessTerms
from pymc_ssde.symbolic.graph import Point


class Integrated(Route):
    """Moves the path and the parameters with y integrated out by the Kalman filter."""

    @staticmethod
    def suits(terms: ProcessTerms) -> bool:
        """Say whether all terms of y are Gaussian, and no other term depends on an exposure."""
        of_states = terms.uses_states(*terms.of_kind(Kind.BY_ROW, Kind.ACROSS_ROWS))
        return not (of_states or terms.of_kind(Kind.BY_EXPOSURE))

    @property
    def needs_no_sweep(self) -> bool:
        return not (self.moves_path or self.across_terms)

    @cached_property
    def alternates(self) -> bool:
        """Say whether a kernel can make the sweeps, which needs an SDE and no term that reads z."""
        shows_path = self._needs_modes or self.storage.is_read_by_terms
        return self.indices.diffuses and not (shows_path or self.tabulated or self.across_terms)

    def _states_at(self, point: Point) -> np.ndarray:
        return np.zeros(self.packed.hidden.shape)

    def sweep(
        self, current: OpenPoint, rng: np.random.Generator, tune: bool, uniformize: bool = True
    ) -> SwitchingSystem:
        system = self.system(current, collapsed=not self.across_terms)
        if self.across_terms:
            current.states = random_states(system, current, rng)
            move_in_blocks(self, current, system, rng, tune)
        else:
            move_path(self, current, system, rng, uniformize)
        return system

    def close(
        self, current: OpenPoint, rng: np.random.Generator, system: SwitchingSystem | None = None
    ) -> Point:
        """Draw y given all else, unless a kernel just has, and return the finished point."""
        if self.terms.states and not current.has_new_states:
            system = system or self.system(current, mode_terms=False, collapsed=True)
            current.states = random_states(system, current, rng)
        return super().close(current, rng)
