"""This module draws the path of a process without an SDE exactly, by backward sampling."""

from functools import cached_property

import numpy as np

from pymc_ssde.chain.likelihood.combined import TabulatedLikelihood
from pymc_ssde.chain.moves.long_paths import longest_in_chain, unlisted_path
from pymc_ssde.chain.moves.path_moves import PathMoves
from pymc_ssde.chain.state.costs import Costs, exact_path_cost, table_gradient_cost
from pymc_ssde.chain.state.memory import OpenPoint, ProcessMemory
from pymc_ssde.kernels.densities.tables import draw_path_at
from pymc_ssde.kernels.hmm.backward_sampling import Drawn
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
        return self._costs[summed]

    @cached_property
    def _costs(self) -> dict[bool, Costs]:
        path, packed = exact_path_cost(self.process), self.layout.packed
        return {
            summed: Costs(table_gradient_cost(self.process, packed, summed), path)
            for summed in (False, True)
        }

    def log_path_chance(self, current: OpenPoint, rng: np.random.Generator) -> float:
        return self.likelihood.log_density(current) - self.likelihood.density(current, True)[0]

    def most_entries(self, memory: ProcessMemory) -> int:
        """Return the most entries that a path may have and still be listed."""
        storage = self.layout.storage
        capacity = storage.max_entries
        return longest_in_chain(capacity) if storage.may_overflow(memory) else capacity

    def redraw(self, current: OpenPoint, rng: np.random.Generator) -> bool:
        """Draw the path at the current parameters. Return False if none could be stored."""
        values, tables = self.likelihood.values(current), self.layout.packed.tables
        longest = self.most_entries(current.memory)
        return self.take(
            draw_path_at(values, current.path, tables, longest, stream_of(rng)), current
        )

    def take(self, drawn: Drawn, current: OpenPoint) -> bool:
        """Give `current` a path drawn at its parameters. Return False if that cannot be stored."""
        memory, storage = current.memory, self.layout.storage
        if drawn.found:
            current.path, memory.unlisted_jumps = drawn.path, 0
            return True
        law = self.likelihood.system(current).law  # Invalid parameters are an error.
        if drawn.impossible_row >= 0:
            return False
        if may_overflow := storage.may_overflow(memory):
            found = unlisted_path(law, self.process.rows, drawn.modes, storage.max_entries)
            current.path, memory.unlisted_jumps = found
        memory.windows[OUT_OF_ROOM] += not may_overflow
        return may_overflow

    def mode_shares(self, current: OpenPoint) -> np.ndarray | None:
        """Return each mode's posterior probability at each row, or None if no path is possible."""
        evidence, shares = self.likelihood.density(current, True)
        return shares if evidence > -np.inf else None
