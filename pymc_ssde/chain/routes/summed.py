"""This module holds the route for a process without an SDE, whose path is drawn exactly.

The modes at the observation times form a hidden Markov model, with the transition matrices exp(Λ ×
gap). The forward algorithm sums them out, and backward sampling draws them. The parameters move
with z summed out, unless the data fix z so well that moving them given the path is faster. Tuning
decides which.
"""

import numpy as np

from pymc_ssde.chain.moves.long_paths import LongPath, draw_long_path
from pymc_ssde.chain.moves.route import ParameterBlock, Route
from pymc_ssde.chain.state.costs import Costs, exact_path_cost, filter_costs, table_gradient_cost
from pymc_ssde.chain.state.memory import OpenPoint
from pymc_ssde.kernels.densities.tables import filled_chain, table_density_of
from pymc_ssde.kernels.hmc.target import OnTables
from pymc_ssde.kernels.hmm.summing import ModeChain, draw_path
from pymc_ssde.kernels.moves.windows import OUT_OF_ROOM
from pymc_ssde.reading.terms import Kind, ProcessTerms
from pymc_ssde.symbolic.graph import Point

_WORTH = 10  # One independent draw of the path is worth so many sweeps of window moves.


class Summed(Route):
    """Draws the path exactly from tables of the likelihood by mode, and can sum z out."""

    sums_modes, evidence_noise = True, 0.0
    tabulated = None  # The values hold those terms.

    def __init__(self, terms: ProcessTerms, number: int) -> None:
        super().__init__(terms, number)
        self.across_terms, self.graph_terms = [], terms.of_kind(Kind.UNRELATED)

    @staticmethod
    def suits(terms: ProcessTerms) -> bool:
        """Say whether every term is a table by mode, and an exact draw is worth its cost.

        Many modes at irregular times make the transition matrices costly. They are used even so if
        a term ties two rows together, which window moves cannot handle.
        """
        return terms.are_tables and (
            bool(terms.of_kind(Kind.ACROSS_ROWS))
            or exact_path_cost(terms.process) < _WORTH * filter_costs(terms.process).path
        )

    def describe(self, *reasons: str) -> str:
        return f"{self.process.name}: fast exact route, with the modes summed out"

    def _states_at(self, point: Point) -> np.ndarray:
        return np.zeros(self.packed.hidden.shape)

    def costs(self, summed: bool = False) -> Costs:
        gradient = table_gradient_cost(self.process, self.packed.tables, summed)
        return Costs(gradient, exact_path_cost(self.process))

    def basis(self, current: OpenPoint, block: ParameterBlock, summed: bool) -> OnTables:
        return OnTables(current.path, self.packed.tables, summed)

    def mode_chain(self, current: OpenPoint) -> ModeChain:
        return filled_chain(self.values(current), current.path, self.packed.tables)

    def _density(self, current: OpenPoint, summed: bool) -> tuple[float, np.ndarray]:
        """Return the log-density along the path, or with z `summed` out.

        If it is summed out, the second result holds each mode's probability at each row.
        """
        return table_density_of(self.values(current), current.path, self.packed.tables, summed)

    def kernel_density(self, current: OpenPoint) -> float:
        return self._density(current, current.memory.unlisted_jumps > 0)[0]

    def log_path_chance(self, current: OpenPoint, rng: np.random.Generator) -> float:
        return self.kernel_density(current) - self._density(current, True)[0]

    def mode_shares(self, current: OpenPoint) -> np.ndarray | None:
        evidence, shares = self._density(current, True)
        return shares if evidence > -np.inf else None

    def sweep(
        self, current: OpenPoint, rng: np.random.Generator, tune: bool, uniformize: bool = True
    ) -> None:
        self.redraw_path(current, rng)

    def redraw_path(self, current: OpenPoint, rng: np.random.Generator) -> bool:
        chain, rows, memory = self.mode_chain(current), self.process.rows, current.memory
        if self.storage.may_overflow(memory):
            found = draw_long_path(chain, rows, self.storage.max_entries, rng)
        else:
            drawn = draw_path(chain, rows, self.storage.max_entries, rng)
            found = LongPath(drawn.path, 0) if drawn.found else None
            memory.windows[OUT_OF_ROOM] += not drawn.found and drawn.impossible_row < 0
        if found is None:
            self.system(current)  # Invalid parameters are an error.
            return False
        current.path, memory.unlisted_jumps = found
        return True
