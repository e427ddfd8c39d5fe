"""This module holds the route on which y is integrated out exactly.

If every observation of y is normal with a mean affine in y, then given the path the model is linear
and Gaussian. The Kalman filter gives p(data | path, parameters), under which both the path and the
parameters move. y is drawn afresh when a step ends.

Student's t noise is normal given latent precisions, so it takes this route too. The precisions are
drawn given y, so y is then drawn after every move. Terms that depend on z alone do not hinder the
filter, but decide how the path moves.
"""

import numpy as np
from pytensor.graph.basic import Variable

from pymc_ssde.chain.likelihood.combined import ProcessLikelihood, random_states
from pymc_ssde.chain.likelihood.occupancy import Occupancy
from pymc_ssde.chain.likelihood.student_t import StudentT
from pymc_ssde.chain.likelihood.tables import ModeTable
from pymc_ssde.chain.moves.occupancy_moves import OccupancyMoves
from pymc_ssde.chain.moves.overlap_moves import OverlapMoves
from pymc_ssde.chain.moves.path_moves import OutlierMoves, PathMoves, TiedMoves, WindowMoves
from pymc_ssde.chain.routes.route import (
    Carrier,
    ParameterBlock,
    Route,
    described,
    on_path,
    tying_path,
    with_noise,
)
from pymc_ssde.chain.state.layout import Layout
from pymc_ssde.chain.state.memory import OpenPoint
from pymc_ssde.kernels.hmc.target import OnPath
from pymc_ssde.kernels.linalg.arrays import SwitchingSystem
from pymc_ssde.reading.terms import Kind, ProcessTerms, Term, names_of
from pymc_ssde.symbolic.graph import Point


def _of_states(terms: ProcessTerms) -> list[Term]:
    """Return the terms that depend on y and are not Gaussian."""
    return [term for term in terms.left_to_graph if terms.uses_states(term)]


def can_integrate(terms: ProcessTerms) -> bool:
    """Say whether all terms of y are Gaussian or Student's t, and one kind of move suits the path.

    Student's t noise must have parameters of its own. One that it shared with the rest would have
    to move given y, and so slowly.
    """
    mixtures, rest = _of_states(terms), terms.own_needs() - {terms.modes}
    needs_own_moves = mixtures, terms.of_kind(Kind.BY_EXPOSURE), terms.of_kind(Kind.ACROSS_ROWS)
    if sum(map(bool, needs_own_moves)) > 1 or not all(map(terms.is_scale_mixture, mixtures)):
        return False
    discrete = any(not variable.dtype.startswith("float") for variable in rest)
    return not (mixtures and (discrete or terms.needs(*mixtures) & rest - set(terms.states)))


class Integrated(Route):
    """Moves the path and the parameters with y integrated out by the Kalman filter."""

    def __init__(self, terms: ProcessTerms, number: int) -> None:
        layout = Layout(terms, number, mixtures=(mixtures := _of_states(terms)))
        noise, occupancy, tied = StudentT(layout, mixtures), Occupancy(layout), tying_path(terms)
        likelihood = ProcessLikelihood(layout, [noise, ModeTable(layout), occupancy], tied)
        moves: PathMoves
        if occupancy.terms and terms.process.timeline.overlaps:
            moves, detail = OverlapMoves(likelihood, occupancy), ", with exposures that overlap"
        elif occupancy.terms:
            moves = OccupancyMoves(likelihood, occupancy)
            detail = ", with the jumps within each exposure"
        elif mixtures:
            moves = OutlierMoves(likelihood, noise)
            detail = f", with {names_of(mixtures)} as a mixture of normals"
        else:
            moves, detail = TiedMoves(likelihood) if tied else WindowMoves(likelihood), ""
        super().__init__(moves, described(terms) + detail)
        self.keeps_states = bool(mixtures)
        self.needs_no_sweep = not (self.process.is_hidden or tied or mixtures)
        self.alternates = bool(self.process.diffusions) and not likelihood.needs_graph

    def sweep(
        self, current: OpenPoint, rng: np.random.Generator, tune: bool, uniformize: bool = True
    ) -> SwitchingSystem | None:
        if not current.awaits_states:
            self.likelihood.refresh(current, rng)
        system = self.moves.sweep(current, rng, tune, uniformize)
        if self.keeps_states:
            assert system is not None
            current.states = random_states(system, current, rng)
        current.awaits_states = False
        return system

    def parameter_blocks(self, variables: list[Variable]) -> list[ParameterBlock]:
        """Return a block for the parameters of Student's t noise, given y, and one for the rest."""
        terms, of_noise = self.likelihood.graph_terms, self.terms.needs(*self.likelihood.replaced)
        process, overlaps = self.process, isinstance(self.moves, OverlapMoves)
        joint = overlaps and process.is_hidden and not process.diffusions
        blocks = [
            ParameterBlock([v for v in variables if v in of_noise], terms, given_states=True),
            ParameterBlock([v for v in variables if v not in of_noise], terms, moves_jumps=joint),
        ]
        return [block for block in blocks if block.variables]

    def target(self, current: OpenPoint, block: ParameterBlock, summed: bool) -> OnPath:
        """Return the target given the path, without the rows that its density does not need."""
        basis = on_path(self.layout, current, block)
        is_bare = isinstance(self.moves, OccupancyMoves) and not self.process.diffusions
        if is_bare and not len(basis.indices.kinds):
            return basis._replace(indices=self.layout.packed.path_indices)
        return basis

    def carrier(self, current: OpenPoint, rng: np.random.Generator) -> Carrier:
        """Return a carrier with fresh noise, since y is drawn exactly given all else."""
        if not self.keeps_states:
            return super().carrier(current, rng)
        return with_noise(self.likelihood, rng.standard_normal(current.states.shape))

    def follow(self, current: OpenPoint, rng: np.random.Generator, sweeps_next: bool) -> None:
        # The sweep integrates y out as well, so it can go on from the same precisions.
        current.awaits_states = sweeps_next
        if not sweeps_next:
            super().follow(current, rng, sweeps_next)

    def close(
        self, current: OpenPoint, rng: np.random.Generator, system: SwitchingSystem | None = None
    ) -> Point:
        """Draw y given all else, unless a move just has, and return the finished point."""
        if self.terms.states and not (self.keeps_states or current.has_new_states):
            system = system or self.likelihood.system(current, mode_terms=False, collapsed=True)
            current.states = random_states(system, current, rng)
        return super().close(current, rng)
