"""This module draws the path of a process without an SDE exactly, by backward sampling."""

import numpy as np

from pymc_ssde.chain.likelihood.combined import TabulatedLikelihood
from pymc_ssde.chain.moves.long_paths import longest_in_chain, unlisted_path
from pymc_ssde.chain.moves.path_moves import PathMoves
from pymc_ssde.chain.state.costs import Costs, exact_path_cost, table_gradient_cost
from pymc_ssde.chain.state.memory import OpenPoint
from pymc_ssde.kernels.densities.tables import draw_path_at
from pymc_ssde.kernels.jit.streams import stream_of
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
        gradient = table_gradient_cost(self.process, self.layout.packed, summed)
        return Costs(gradient, exact_path_cost(self.process))

    def log_path_chance(self, current: OpenPoint, rng: np.random.Generator) -> float:
        return self.likelihood.log_density(current) - self.likelihood.density(current, True)[0]

    def redraw(self, current: OpenPoint, rng: np.random.Generator) -> bool:
        """Draw the path at the current parameters. Return False if none could be stored."""
        memory, storage, tables = current.memory, self.layout.storage, self.layout.packed.tables
        may_overflow, capacity = storage.may_overflow(memory), storage.max_entries
        longest = longest_in_chain(capacity) if may_overflow else capacity
        values = self.likelihood.values(current)
        drawn = draw_path_at(values, current.path, tables, longest, stream_of(rng))
        if drawn.found:
            current.path, memory.unlisted_jumps = drawn.path, 0
            return True
        law = self.likelihood.system(current).law  # Invalid parameters are an error.
        if drawn.impossible_row >= 0:
            return False
        if may_overflow:
            found = unlisted_path(law, self.process.rows, drawn.modes, capacity)
            current.path, memory.unlisted_jumps = found
        memory.windows[OUT_OF_ROOM] += not may_overflow
        return may_overflow

    def mode_shares(self, current: OpenPoint) -> np.ndarray | None:
        """Return each mode's posterior probability at each row, or None if no path is possible."""
        evidence, shares = self.likelihood.density(current, True)
        return shares if evidence > -np.inf else None
