"""This module holds the route of last resort, on which y is left to another step method.

A term that ties y at several times together rules out the Kalman filter. The path then moves given
y, which acts as an exact observation.
"""

from pymc_ssde.chain.likelihood.combined import ProcessLikelihood
from pymc_ssde.chain.likelihood.tables import ModeTable
from pymc_ssde.chain.moves.path_moves import TiedMoves, WindowMoves
from pymc_ssde.chain.routes.route import Route, described, tying_path
from pymc_ssde.chain.state.layout import Layout
from pymc_ssde.reading.terms import Kind, ProcessTerms


class Held(Route):
    """Moves the path with y held fixed."""

    def __init__(self, terms: ProcessTerms, number: int) -> None:
        layout = Layout(terms, number, held=list(terms.states))
        lasting = [term for term in terms.of_kind(Kind.BY_EXPOSURE) if terms.uses_path(term)]
        likelihood = ProcessLikelihood(layout, [ModeTable(layout)], tying_path(terms) + lasting)
        moves = TiedMoves(likelihood) if likelihood.across_terms else WindowMoves(likelihood)
        how = "The path moves given the state, and the state is left to NUTS"
        super().__init__(moves, described(terms, how=how))
