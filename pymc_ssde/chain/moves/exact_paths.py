"""This module draws the path of a process without an SDE exactly, by backward sampling."""

import numpy as np

from pymc_ssde.chain.likelihood.combined import TabulatedLikelihood
from pymc_ssde.chain.moves.long_paths import LongPath, draw_long_path
from pymc_ssde.chain.moves.path_moves import PathMoves
from pymc_ssde.chain.state.costs import Costs, exact_path_cost, table_gradient_cost
from pymc_ssde.chain.state.memory import OpenPoint
from pymc_ssde.kernels.hmm.summing import draw_path
from pymc_ssde.kernels.moves.windows import OUT_OF_ROOM


class ExactPaths(PathMoves):
    """Draws the path from its posterior, given tables of the likelihood by mode."""

    draws_exactly, evidence_noise = True, 0.0
    likelihood: TabulatedLikelihood

    def sweep(
        self, current: OpenPoint, rng: np.random.Generator, tune: bool, uniformize: bool
    ) -> None:
        self.redraw(current, rng)

    def costs(self, summed: bool = False) -> Costs:
        gradient = table_gradient_cost(self.process, self.layout.packed.tables, summed)
        return Costs(gradient, exact_path_cost(self.process))

    def log_path_chance(self, current: OpenPoint, rng: np.random.Generator) -> float:
        return self.likelihood.log_density(current) - self.likelihood.density(current, True)[0]

    def redraw(self, current: OpenPoint, rng: np.random.Generator) -> bool:
        """Draw the path at the current parameters. Return False if none could be stored."""
        chain, rows = self.likelihood.mode_chain(current), self.process.rows
        memory, storage = current.memory, self.layout.storage
        if storage.may_overflow(memory):
            found = draw_long_path(chain, rows, storage.max_entries, rng)
        else:
            drawn = draw_path(chain, rows, storage.max_entries, rng)
            found = LongPath(drawn.path, 0) if drawn.found else None
            memory.windows[OUT_OF_ROOM] += not drawn.found and drawn.impossible_row < 0
        if found is None:
            self.likelihood.system(current)  # Invalid parameters are an error.
            return False
        current.path, memory.unlisted_jumps = found
        return True

    def mode_shares(self, current: OpenPoint) -> np.ndarray | None:
        """Return each mode's posterior probability at each row, or None if no path is possible."""
        evidence, shares = self.likelihood.density(current, True)
        return shares if evidence > -np.inf else None
