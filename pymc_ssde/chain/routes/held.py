"""This module holds the route of last resort, on which y is left to another step method.

A term that ties y at several times together rules out the Kalman filter. The path then moves given
y, which acts as an exact observation.
"""

import numpy as np

from pymc_ssde.chain.moves.block_moves import move_in_blocks
from pymc_ssde.chain.moves.path_moves import move_path
from pymc_ssde.chain.moves.route import Route
from pymc_ssde.chain.state.memory import OpenPoint
from pymc_ssde.kernels.linalg.arrays import SwitchingSystem
from pymc_ssde.reading.singularities import TIED_ROWS
from pymc_ssde.reading.terms import Kind, ProcessTerms


class Held(Route):
    """Moves the path with y held fixed."""

    moves_states, needs_density = False, TIED_ROWS

    def __init__(self, terms: ProcessTerms, number: int) -> None:
        super().__init__(terms, number)
        self.across_terms += [t for t in terms.of_kind(Kind.BY_EXPOSURE) if terms.uses_path(t)]

    @staticmethod
    def suits(terms: ProcessTerms) -> bool:
        return True

    def sweep(
        self, current: OpenPoint, rng: np.random.Generator, tune: bool, uniformize: bool = True
    ) -> SwitchingSystem:
        system = self.system(current)
        if self.across_terms:
            move_in_blocks(self, current, system, rng, tune)
        else:
            move_path(self, current, system, rng, uniformize)
        return system
