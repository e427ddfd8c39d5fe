"""This module holds the route on which y is proposed under a Gaussian approximation, and corrected.

It serves likelihoods that are not normal, such as that of counts, and SDEs that are not linear. The
likelihood of each row is approximated by a Gaussian one, its site, which is fitted in tuning. Under
the sites and linear dynamics, y can be integrated out and drawn exactly. Such draws are proposals,
which Metropolis-Hastings accepts with the probability

    min(1, w(new) / w(old)),    where w = true density / density under the approximation.

So a poor fit costs speed and not accuracy. z and y move in blocks. When the parameters of the SDE
move, they carry y along with the standard normal noise behind it held fixed. How all that is done
depends on the dynamics: `LinearMoves` is here, and `hybrid` has the moves of a nonlinear SDE.
"""

from abc import abstractmethod

import numpy as np
from pytensor.graph.basic import Variable

from pymc_ssde.chain.likelihood.combined import ProcessLikelihood
from pymc_ssde.chain.likelihood.fitted import Fitted, site_layers
from pymc_ssde.chain.likelihood.occupancy import Occupancy
from pymc_ssde.chain.likelihood.tables import ModeTable
from pymc_ssde.chain.moves.block_moves import move_in_blocks
from pymc_ssde.chain.moves.path_moves import PathMoves
from pymc_ssde.chain.routes.route import (
    Carrier,
    ParameterBlock,
    Route,
    described,
    on_path,
    tying_path,
    with_noise,
)
from pymc_ssde.chain.routes.starting import begin, find_start
from pymc_ssde.chain.state.costs import Costs, filter_costs
from pymc_ssde.chain.state.layout import Layout
from pymc_ssde.chain.state.memory import ChainState, OpenPoint, ProcessMemory
from pymc_ssde.kernels.hmc.target import Basis
from pymc_ssde.kernels.kalman.sampling import recover_noise
from pymc_ssde.kernels.linalg.arrays import SwitchingSystem
from pymc_ssde.reading.terms import Kind, ProcessTerms, Term, names_of
from pymc_ssde.symbolic.graph import Point


class CorrectedMoves(PathMoves):
    """Proposes y for one kind of SDE, and moves it together with the path and the parameters.

    The methods that share a name with those of `Route` do their work for `Corrected`.
    """

    evidence_noise = 0.2

    @staticmethod
    def fitted_terms(terms: ProcessTerms) -> list[Term]:
        """Return the terms for which fitted sites are to stand in."""
        by_node = terms.of_kind(Kind.BY_ROW) + terms.of_kind(Kind.BY_EXPOSURE)
        return [term for term in by_node if terms.uses_states(term)]

    @abstractmethod
    def describe(self) -> str:
        """Return the route's line for the log."""

    def reserved(self) -> dict[str, str]:
        """Return an error message for each parameter that must not move with y held fixed."""
        return {}

    def new_memory(self) -> ProcessMemory:
        """Return what a new chain knows of the process."""
        return self.layout.blank_memory()

    def recall(self, current: OpenPoint) -> None:
        """Add to a point that has just been opened whatever the memory keeps of y."""

    def remember(self, current: OpenPoint) -> None:
        """Keep in the memory whatever a point that is about to be closed cannot hold of y."""

    @abstractmethod
    def start(self, current: OpenPoint, rng: np.random.Generator, disperse: bool) -> None:
        """Find the first path, sites and y of a chain."""

    @abstractmethod
    def parameter_blocks(self, variables: list[Variable]) -> list[ParameterBlock]:
        """Split the parameters into the blocks that get a trajectory each."""

    @abstractmethod
    def target(self, current: OpenPoint, block: ParameterBlock) -> Basis:
        """Return what the kernels' part of a trajectory's density is conditioned on."""

    @abstractmethod
    def carrier(self, current: OpenPoint, rng: np.random.Generator) -> Carrier:
        """Return the function that moves y with the parameters, holding its noise fixed."""

    @abstractmethod
    def log_marginal(self, current: OpenPoint) -> float:
        """Return the log-density of the path and the sites, or an unbiased estimate's log."""


class Corrected(Route):
    """Proposes z and y under a Gaussian approximation, and corrects by the true density."""

    keeps_states = True
    moves: CorrectedMoves

    def __init__(self, terms: ProcessTerms, number: int, dynamics: type[CorrectedMoves]) -> None:
        fitted = dynamics.fitted_terms(terms)
        layout = Layout(terms, number, site_layers=site_layers(terms, fitted))
        parts = [Fitted(layout, fitted), ModeTable(layout), Occupancy(layout, without=fitted)]
        moves = dynamics(ProcessLikelihood(layout, parts, tying_path(terms)))
        super().__init__(moves, moves.describe())
        self.reserved = moves.reserved()

    def new_memory(self) -> ProcessMemory:
        return self.moves.new_memory()

    def open(self, point: Point, chain: ChainState) -> OpenPoint:
        self.moves.recall(current := super().open(point, chain))
        return current

    def start(self, current: OpenPoint, rng: np.random.Generator, disperse: bool) -> None:
        if begin(self.likelihood, current):
            self.moves.start(current, rng, disperse)

    def parameter_blocks(self, variables: list[Variable]) -> list[ParameterBlock]:
        return self.moves.parameter_blocks(variables)

    def target(self, current: OpenPoint, block: ParameterBlock, summed: bool) -> Basis:
        return self.moves.target(current, block)

    def carrier(self, current: OpenPoint, rng: np.random.Generator) -> Carrier:
        return self.moves.carrier(current, rng)

    def log_marginal(self, current: OpenPoint) -> float:
        return self.moves.log_marginal(current)

    def close(
        self, current: OpenPoint, rng: np.random.Generator, system: SwitchingSystem | None = None
    ) -> Point:
        self.moves.remember(current)
        return super().close(current, rng)


class LinearMoves(CorrectedMoves):
    """Proposes the y of a linear SDE from its exact posterior under the sites.

    The parameters of the SDE move with y integrated out under the sites, and are then accepted on
    the true likelihood. The parameters of the likelihood move given y.
    """

    @staticmethod
    def fitted_terms(terms: ProcessTerms) -> list[Term]:
        """Return the terms of y and all terms of exposures, whose parameters move given y."""
        by_row = [term for term in terms.of_kind(Kind.BY_ROW) if terms.uses_states(term)]
        return by_row + terms.of_kind(Kind.BY_EXPOSURE)

    def describe(self) -> str:
        causes = {
            Kind.BY_ROW: "is not normal around an affine function of the state",
            Kind.BY_EXPOSURE: "depends on more of an exposure than the mean of y",
        }
        reasons = [
            f"{names} {cause}"
            for kind, cause in causes.items()
            if (names := names_of([t for t in self.likelihood.replaced if t.kind is kind]))
        ]
        return described(self.terms, *reasons)

    def costs(self, summed: bool = False) -> Costs:
        return filter_costs(self.process, 3)

    def start(self, current: OpenPoint, rng: np.random.Generator, disperse: bool) -> None:
        find_start(self.likelihood, current, rng, disperse)

    def sweep(
        self, current: OpenPoint, rng: np.random.Generator, tune: bool, uniformize: bool
    ) -> SwitchingSystem:
        likelihood = self.likelihood
        if tune:
            likelihood.adapt(current, likelihood.moments, current.memory.block_sweeps + 1)
        move_in_blocks(likelihood, current, system := likelihood.system(current), rng, tune)
        return system

    def parameter_blocks(self, variables: list[Variable]) -> list[ParameterBlock]:
        in_likelihood = self.terms.needs(*self.likelihood.replaced)
        in_sites = self.terms.graph.needs(*self.layout.packed.leaves)
        given_states = [v for v in variables if v in in_likelihood]
        marginal = [v for v in variables if v in in_sites or v not in in_likelihood]
        blocks = [
            ParameterBlock(given_states, self.likelihood.graph_terms, given_states=True),
            ParameterBlock(marginal, self.likelihood.other_terms, corrected=True),
        ]
        return [block for block in blocks if block.variables]

    def target(self, current: OpenPoint, block: ParameterBlock) -> Basis:
        return on_path(self.layout, current, block)

    def carrier(self, current: OpenPoint, rng: np.random.Generator) -> Carrier:
        noise = rng.standard_normal(current.states.shape)
        rows, _, dynamics, sites = self.likelihood.system(current, mode_terms=False)
        recover_noise(dynamics, rows, sites, current.path, current.states, noise)
        return with_noise(self.likelihood, noise)

    def log_marginal(self, current: OpenPoint) -> float:
        return self.likelihood.log_density(current)
