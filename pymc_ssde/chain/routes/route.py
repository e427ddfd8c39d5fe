"""This module defines `Route`, the interface between the step methods and the samplers of a
process.

A *process* is a jump process z with the SDEs for y that it drives. A *term* is one variable or
potential of the model's log-density. How z, y and the parameters can best be sampled depends on the
terms that involve the process: Gaussian observations let y be integrated out, for example, and
others do not. A *route* is one such sampling strategy.

A step method uses a route in three stages:

- `open` unpacks the process from PyMC's point, into an `OpenPoint`.
- `sweep` moves the path, and trajectories move each of the `parameter_blocks` under its `target`.
- `close` draws whatever was integrated out, and writes the process back into a point.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from pymc_ssde.chain.likelihood.combined import ProcessLikelihood
from pymc_ssde.chain.moves.exact_paths import ExactPaths
from pymc_ssde.chain.moves.path_moves import PathMoves
from pymc_ssde.chain.routes.starting import begin, find_start
from pymc_ssde.chain.state.layout import Layout
from pymc_ssde.chain.state.memory import ChainState, OpenPoint, ProcessMemory
from pymc_ssde.kernels.hmc.target import Basis, OnPath
from pymc_ssde.kernels.kalman.sampling import draw_states
from pymc_ssde.kernels.linalg.arrays import SwitchingSystem
from pymc_ssde.reading.terms import Kind, ProcessTerms, Term, names_of
from pymc_ssde.symbolic.graph import Point

Carrier = Callable[[OpenPoint], OpenPoint]
"""A carrier takes a process whose parameters have moved, and returns it with y moved to match."""

IN_BLOCKS = "Blocks of the process are proposed and then corrected by Metropolis-Hastings"


class ParameterBlock(NamedTuple):
    """Lists parameters that share a trajectory, under the kernels' density times `terms`."""

    variables: list[Variable]
    terms: list[Term]
    given_states: bool = False  # If this is false, y is integrated out.
    corrected: bool = False  # whether that target is approximate, so that its end is a proposal
    # If a trajectory may sum z out, this draws the path again after it.
    exact_paths: ExactPaths | None = None
    most_depth: int | None = None  # a limit on the depth of NUTS, if long trajectories cannot pay
    # If there may be several peaks along one path, this finds a y for parameters on another.
    settle: Callable[[OpenPoint, np.random.Generator], None] | None = None
    moves_jumps: bool = False  # whether a second trajectory moves the times of the jumps too


class Route:
    """Says how the path, the state y and the parameters of one process move.

    It is made of three objects: the `layout` of the process, its `likelihood`, and the `moves` of
    its path. It never changes, so any number of chains can use it. `description` is a line for the
    log, which says what route the process takes and why.
    """

    keeps_states = False  # whether the moves go on from the last y, which must follow parameters
    needs_no_sweep = False  # whether `close` alone draws all of the process exactly
    alternates = False  # whether `kernels.hmc.alternation` can make the sweeps, without Python

    def __init__(self, moves: PathMoves, description: str) -> None:
        self.moves, self.likelihood, self.layout = moves, moves.likelihood, moves.layout
        self.terms, self.process, self.description = moves.terms, moves.process, description
        self.reserved: dict[str, str] = {}
        """This maps each parameter that must not move with y held fixed to an error message."""

    def new_memory(self) -> ProcessMemory:
        """Return what a new chain knows of this process."""
        return self.layout.blank_memory()

    def open(self, point: Point, chain: ChainState) -> OpenPoint:
        """Unpack the path and y from a point, for the moves to work on."""
        return self.layout.read(point, chain, self.keeps_states or bool(self.layout.held))

    def start(self, current: OpenPoint, rng: np.random.Generator, disperse: bool) -> None:
        """Prepare `current` for a chain's first moves, unless another step already has.

        With `disperse`, the path and y are drawn at random, so that chains start apart. Raise a
        `SamplingError` if no start of positive density is found.
        """
        if begin(self.likelihood, current):
            find_start(self.likelihood, current, rng, disperse)

    def sweep(
        self, current: OpenPoint, rng: np.random.Generator, tune: bool, uniformize: bool = True
    ) -> SwitchingSystem | None:
        """Move the path, and perhaps y, at fixed parameters.

        Return the system at those parameters if one was built, so that `close` can reuse it.
        Without `uniformize`, the sweep may leave out its uniformization move.
        """
        return self.moves.sweep(current, rng, tune, uniformize)

    def parameter_blocks(self, variables: list[Variable]) -> list[ParameterBlock]:
        """Split the parameters into the blocks that get a trajectory each."""
        return [ParameterBlock(variables, self.likelihood.graph_terms, bool(self.layout.held))]

    def target(self, current: OpenPoint, block: ParameterBlock, summed: bool) -> Basis:
        """Return what the kernels' part of a trajectory's density is conditioned on."""
        return on_path(self.layout, current, block)

    def carrier(self, current: OpenPoint, rng: np.random.Generator) -> Carrier:
        """Return the function by which the current y follows the parameters, if it must."""
        return lambda moved: moved

    def follow(self, current: OpenPoint, rng: np.random.Generator, sweeps_next: bool) -> None:
        """Give `current` a y that suits the parameters, which have just moved.

        If the caller `sweeps_next`, this may be left to that sweep.
        """
        current.states = self.carrier(current, rng)(current).states

    def log_marginal(self, current: OpenPoint) -> float:
        """Return the log-density of the path and the sites, with y integrated out unless held."""
        return self.likelihood.log_density(current)

    def close(
        self, current: OpenPoint, rng: np.random.Generator, system: SwitchingSystem | None = None
    ) -> Point:
        """Return the finished point, with all that the moves integrated out drawn afresh."""
        return self.layout.written(current, rng)


def on_path(layout: Layout, current: OpenPoint, block: ParameterBlock) -> OnPath:
    """Return the target of a trajectory under a linear system, given the current path."""
    indices = layout.packed.held_indices if block.given_states else layout.indices
    return OnPath(current.path, indices, layout.process.is_free)


def tying_path(terms: ProcessTerms) -> list[Term]:
    """Return the terms that tie z at several rows together."""
    return [term for term in terms.of_kind(Kind.ACROSS_ROWS) if terms.uses_path(term)]


def described(terms: ProcessTerms, *reasons: str, how: str = IN_BLOCKS) -> str:
    """Word the description of a route, given any `reasons` why it is slower and `how` it works."""
    name = terms.process.name
    if across := names_of(terms.of_kind(Kind.ACROSS_ROWS)):
        reasons += (f"{across} could not be shown to depend on one time per entry",)
    if not reasons:
        known = ", with the whole path known" if terms.process.rows.complete else ""
        return f"{name}: fast exact route{known}"
    return f"{name}: slower exact route, since {' and '.join(reasons)}. {how}."


def with_noise(likelihood: ProcessLikelihood, noise: np.ndarray) -> Carrier:
    """Return the carrier that generates y from this standard normal noise, given the sites."""

    def carried(moved: OpenPoint) -> OpenPoint:
        rows, _, dynamics, sites = likelihood.system(moved, mode_terms=False)
        return replace(moved, states=draw_states(dynamics, rows, sites, moved.path, noise))

    return carried
