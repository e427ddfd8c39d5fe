"""The route on which the path and the parameters move given y, which is left to another step."""

import numpy as np

from pymc_ssde.chain.moves.block_moves import move_in_blocks
from pymc_ssde.chain.moves.path_moves import move_path
from pymc_ssde.chain.moves.route import Route
from pymc_ssde.chain.state.memory import OpenPoint
from pymc_ssde.kernels.linalg.arrays import SwitchingSystem
from pymc_ssde.reading.singularities import TIED_ROWS
from pymc_ssde.reading.terms import Kind, ProcessTerms


class Held(Route):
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
