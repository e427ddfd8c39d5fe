"""This module holds the route for a process without an SDE, whose path is drawn exactly.

The modes at the observation times form a hidden Markov model, with the transition matrices exp(Λ ×
gap). The forward algorithm sums them out, and backward sampling draws them. The parameters move
with z summed out, unless the data fix z so well that moving them given the path is faster. Tuning
decides which.
"""

import numpy as np
from pytensor.graph.basic import Variable

from pymc_ssde.chain.likelihood.combined import TabulatedLikelihood
from pymc_ssde.chain.moves.exact_paths import ExactPaths
from pymc_ssde.chain.routes.route import ParameterBlock, Route
from pymc_ssde.chain.routes.starting import begin, possible_path
from pymc_ssde.chain.state.costs import exact_path_cost, filter_costs
from pymc_ssde.chain.state.layout import Layout
from pymc_ssde.chain.state.memory import OpenPoint
from pymc_ssde.kernels.hmc.target import Basis, OnSplitTables, OnTables
from pymc_ssde.reading.terms import Kind, ProcessTerms

_WORTH = 10  # One independent draw of the path is worth so many sweeps of window moves.


def should_sum(terms: ProcessTerms) -> bool:
    """Say whether every term is a table by mode, and an exact draw is worth its cost.

    Many modes at irregular times make the transition matrices costly. They are used even so if a
    term ties two rows together, which window moves cannot handle.
    """
    return terms.are_tables and (
        bool(terms.of_kind(Kind.ACROSS_ROWS))
        or exact_path_cost(terms.process) < _WORTH * filter_costs(terms.process).path
    )


class Summed(Route):
    """Draws the path exactly from tables of the likelihood by mode, and can sum z out."""

    moves: ExactPaths

    def __init__(self, terms: ProcessTerms, number: int) -> None:
        moves = ExactPaths(TabulatedLikelihood(Layout(terms, number, tabulating=True)))
        text = f"{terms.process.name}: fast exact route, with the modes summed out"
        super().__init__(moves, text)

    def start(self, current: OpenPoint, rng: np.random.Generator, disperse: bool) -> None:
        likelihood = self.likelihood
        if begin(likelihood, current) and (disperse or not self.log_marginal(current) > -np.inf):
            current.path = possible_path(self.layout, current, likelihood.mode_chain(current), rng)

    def parameter_blocks(self, variables: list[Variable]) -> list[ParameterBlock]:
        return [ParameterBlock(variables, self.likelihood.graph_terms, exact_paths=self.moves)]

    def target(self, current: OpenPoint, block: ParameterBlock, summed: bool) -> Basis:
        if split := self.layout.packed.split_tables:
            return OnSplitTables(current.path, split, summed)
        return OnTables(current.path, self.layout.packed.tables, summed)
