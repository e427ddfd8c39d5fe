"""This module defines `Route`, the interface between the step methods and the samplers of a
process.

A *process* is a jump process z with the SDEs for y that it drives. A *term* is one variable or
potential of the model's log-density. How z, y and the parameters can best be sampled depends on the
terms that involve the process: Gaussian observations let y be integrated out, for example, and
others do not. A *route* is one such sampling strategy. The subclasses are in `chain.routes`.

A step method uses a route in three stages:

- `open` unpacks the process from PyMC's point, into an `OpenPoint`.
- `sweep` moves the path, and trajectories move each of the `parameter_blocks`.
- `close` draws whatever was integrated out, and writes the process back into a point.

The kernels see a process as a `SwitchingSystem`: its rates and coefficients at fixed parameters,
its observation times (*rows*), and at each row some scalar Gaussian observations of y (*sites*).
Sites are either the model's own Gaussian terms, or stand in for other terms.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.exceptions import SamplingError
from pytensor.graph.basic import Variable

from pymc_ssde.callbacks.flat_function import FlatFunction
from pymc_ssde.chain.moves.exposure_moves import Exposures
from pymc_ssde.chain.state.approximation import FittedSites
from pymc_ssde.chain.state.costs import Costs, filter_costs
from pymc_ssde.chain.state.imputation import Imputation
from pymc_ssde.chain.state.likelihood import RowLikelihood
from pymc_ssde.chain.state.memory import ChainState, OpenPoint, ProcessMemory
from pymc_ssde.chain.state.storage import PathStorage
from pymc_ssde.kernels.ctmc.paths import modes_at_rows
from pymc_ssde.kernels.densities.assembly import (
    SystemIndices,
    assemble,
    assemble_collapsed,
    log_density_of,
)
from pymc_ssde.kernels.hmc.target import Basis, OnPath
from pymc_ssde.kernels.hmm.gap_matrices import distinct_gaps
from pymc_ssde.kernels.hmm.summing import ModeChain, mode_chain
from pymc_ssde.kernels.hybrid.transition import LINEAR
from pymc_ssde.kernels.kalman.sampling import draw_states
from pymc_ssde.kernels.linalg.arrays import Path, SwitchingSystem
from pymc_ssde.kernels.moves.spacing import spacing_of
from pymc_ssde.kernels.moves.sweep import SweepPlan
from pymc_ssde.kernels.smc.particles import filter_particles
from pymc_ssde.packing.packed_process import PackedProcess
from pymc_ssde.reading.singularities import Cause
from pymc_ssde.reading.terms import Kind, ProcessTerms, Term, names_of
from pymc_ssde.symbolic.graph import Point

_PARTICLES = 16


class ParameterBlock(NamedTuple):
    """Lists parameters that share a trajectory, under the kernels' density times `terms`."""

    variables: list[Variable]
    terms: list[Term]
    given_states: bool = False  # If this is false, y is integrated out.
    corrected: bool = False  # whether that target is approximate, so that its end is a proposal


class Route(ABC):
    """Says how the path, the state y and the parameters of one process move.

    A subclass must define `suits` and `sweep`. The other methods have defaults for the case that y
    is integrated out exactly. A route never changes, so any number of chains can use it. What is
    costly to build is built on first use. `number` is the process's index in the `Plan` and in a
    `ChainState`.
    """

    moves_states = True  # If this is false, y is left to another step.
    sums_modes = False  # whether the path is drawn exactly, so that z can be summed out
    has_nodes = False  # whether the memory keeps y between the rows, as for a `HybridSDE`
    most_depth: int | None = (
        None  # a limit on the depth of NUTS, where long trajectories cannot pay
    )
    needs_density: Cause | None = None  # why y must have a density, if it must
    likelihood: RowLikelihood | None = None  # the true likelihood of the `approximated` terms
    evidence_noise = 0.002  # the variance of `log_path_chance`, per row

    def __init__(self, terms: ProcessTerms, number: int) -> None:
        self.terms, self.process, self.number = terms, terms.process, number
        self.moves_path = self.process.is_hidden
        self.spacing = spacing_of(self.process.rows)
        self.storage = PathStorage(terms)
        self.approximated: list[Term] = []  # the terms that sites stand in for
        self.mixtures: list[Term] = []  # those of them that are mixtures of normals
        self.graph_terms = terms.left_to_graph
        """These terms make up the model's density, together with `kernel_density`."""
        self.across_terms = [t for t in terms.of_kind(Kind.ACROSS_ROWS) if terms.uses_path(t)]
        self._childless_terms = [term for term in terms.all if term.ends_in_free]
        by_row = terms.of_kind(Kind.BY_ROW)
        shown = (
            *by_row,
            *terms.of_kind(Kind.BY_EXPOSURE),
            *self.across_terms,
            *self._childless_terms,
        )
        draws = [term.draw for term in self._childless_terms if term.draw is not None]
        self._needs_modes = terms.uses_path(*shown) or bool(draws)
        self._no_mode_terms, self._site_layers = np.zeros((0, self.process.n_modes)), 0
        self.compiled: dict[tuple, Any] = {}
        """This keeps the functions built for this route, for the next step that needs them."""

    @staticmethod
    @abstractmethod
    def suits(terms: ProcessTerms) -> bool:
        """Say whether this route can sample a process that the routes listed before it cannot."""

    @abstractmethod
    def sweep(
        self, current: OpenPoint, rng: np.random.Generator, tune: bool, uniformize: bool = True
    ) -> SwitchingSystem | None:
        """Move the path, and perhaps y, at fixed parameters.

        Return the system at those parameters if one was built, so that `close` can reuse it.
        Without `uniformize`, the sweep may leave out its uniformization move.
        """

    def sweep_plan(self, current: OpenPoint, uniformize: bool, window_passes: float) -> SweepPlan:
        """Return the moves for a sweep of the current path, whether Python or a kernel runs it."""
        capacity, diffuses = self.storage.capacity(current), self.indices.diffuses
        return SweepPlan(int(uniformize), float(window_passes), self.spacing, diffuses, capacity)

    def parameter_blocks(self, variables: list[Variable]) -> list[ParameterBlock]:
        """Split the parameters into the blocks that get a trajectory each."""
        return [ParameterBlock(variables, self.graph_terms, not self.moves_states)]

    def basis(self, current: OpenPoint, block: ParameterBlock, summed: bool) -> Basis:
        """Return what the kernels' part of a trajectory's density is conditioned on."""
        indices = self.packed.held_indices if block.given_states else self.indices
        return OnPath(current.path, indices, self.process.is_free)

    def redraw_path(self, current: OpenPoint, rng: np.random.Generator) -> bool:
        """Draw the path after a trajectory that summed z out. Return False on failure."""
        return True

    def costs(self, summed: bool = False) -> Costs:
        """Estimate the seconds that a gradient and a sweep take, with z `summed` out or not."""
        return filter_costs(self.process, 3 if self.likelihood or self.across_terms else 1)

    def kernel_density(self, current: OpenPoint) -> float:
        """Return the log-density of the path and the sites, with y integrated out."""
        return log_density_of(
            self.values(current), current.path, self.indices, self.process.is_free
        )

    def log_path_chance(self, current: OpenPoint, rng: np.random.Generator) -> float:
        """Estimate log p(path | parameters, sites), ignoring any terms that tie rows together."""
        system = self.system(current)
        joint = self.kernel_density(current) + mode_terms_along(system, current.path).sum()
        system = self.system(current, collapsed=True) if self.indices.collapsed_rows else system
        return joint - filter_particles(LINEAR, system, _PARTICLES, rng)[0].sum()

    @property
    def needs_no_sweep(self) -> bool:
        """Say whether `close` alone draws all of the process exactly."""
        return False

    @property
    def alternates(self) -> bool:
        """Say whether `kernels.hmc.alternation` can make the sweeps, with no return to Python."""
        return False

    def mode_shares(self, current: OpenPoint) -> np.ndarray | None:
        """Return each mode's exact posterior probability at each row, or None if it is unknown."""
        return None

    def mode_chain(self, current: OpenPoint) -> ModeChain:
        """Return z as a hidden Markov model, with the data that speak of z without involving y."""
        system = self.system(current)
        chain = mode_chain(system.law, distinct_gaps(system.rows), False)
        chain.table[:] = system.sites.mode_terms if self.tabulated else 0.0
        return chain

    def fit_sites(self, current: OpenPoint, weight: float) -> bool:
        """Refit any approximate sites, giving the new fit this `weight` against the old one.

        Return whether they have converged or can get no further.
        """
        return True

    def settle(self, current: OpenPoint, rng: np.random.Generator) -> None:  # noqa: B027
        """Find starting values for any y that is kept between the rows, as a chain starts."""

    def require_collapsed(self, collapsed: Collection[str]) -> None:  # noqa: B027
        """Raise an error if a variable that must move together with y is not in `collapsed`."""

    def exposures(self, current: OpenPoint, system: SwitchingSystem) -> Exposures:
        """Return the moves of the path under the terms that depend on the occupancy."""
        assert self.exposed is not None
        return Exposures(system, self.exposed, current.point, self.indices.diffuses)

    def renew_sites(self, current: OpenPoint, rng: np.random.Generator) -> None:  # noqa: B027
        """Redraw any random sites given y, before a move that integrates y out."""

    def mixture_densities(self, current: OpenPoint) -> np.ndarray:
        """Return the log-density of each observation in `mixtures`, as the moves compute it."""
        return np.zeros(0)

    def log_weights(self, current: OpenPoint) -> np.ndarray:
        """Return the log of the true likelihood over that of the sites, for each row."""
        return np.zeros(len(current.states))

    def correction(self, current: OpenPoint) -> float:
        """Return the log weight that makes `kernel_density` an unbiased estimate of the model's."""
        return 0.0

    def noise_behind(self, current: OpenPoint, rng: np.random.Generator) -> np.ndarray | None:
        """Return the standard normal noise that generates y while the parameters move.

        The result is None if y need not follow the parameters.
        """
        return None

    def carried(self, current: OpenPoint, noise: np.ndarray | None) -> OpenPoint:
        """Return `current` with the y that `noise` generates at its new parameters."""
        return current

    def describe(self, *reasons: str) -> str:
        """Return one line for the log, which says what route the process takes and why."""
        if across := names_of(self.terms.of_kind(Kind.ACROSS_ROWS)):
            reasons += (f"{across} could not be shown to depend on one time per entry",)
        if not reasons:
            known = ", with the whole path known" if self.process.rows.complete else ""
            return f"{self.process.name}: fast exact route{known}"
        how = "Blocks of the process are proposed and then corrected by Metropolis-Hastings"
        if not self.moves_states:
            how = "The path moves given the state, and the state is left to NUTS"
        return f"{self.process.name}: slower exact route, since {' and '.join(reasons)}. {how}."

    @property
    def owned(self) -> list[Variable]:
        """List the value variables that `close` writes."""
        path = [] if self.terms.path is None else [self.terms.path]
        states = self.terms.states if self.moves_states else ()
        return [*path, *states, *(term.free for term in self._childless_terms)]

    @property
    def discrete_parameters(self) -> list[Variable]:
        """List the discrete value variables that are moved with y integrated out."""
        terms = self.terms
        acting = terms.dynamics_need() | terms.needs(*terms.of_kind(Kind.GAUSSIAN))
        free: list = [t.free for t in terms.all if t.free in acting and not t.ends_in_free]
        integrates = terms.states and self.moves_states
        return [v for v in free if integrates and v.dtype in pm.vartypes.discrete_types]

    @cached_property
    def packed(self) -> PackedProcess:
        """Lay the process out as one flat vector of values for the kernels."""
        holding = bool(self.approximated) or not self.moves_states
        return PackedProcess(self.terms, holding, self._site_layers, self.sums_modes, self.mixtures)

    @cached_property
    def indices(self) -> SystemIndices:
        """Locate, in the vector of values, the system under which the path moves."""
        return self.packed.indices if self.moves_states else self.packed.held_indices

    @cached_property
    def tabulated(self) -> RowLikelihood | None:
        """Return the likelihood that enters the system as a table by row and mode, if any does."""
        by_row = [t for t in self.terms.of_kind(Kind.BY_ROW) if t not in self.approximated]
        own = [term for term in by_row if self.terms.uses_path(term)]
        return RowLikelihood(self.terms, own) if own else None

    @cached_property
    def exposed(self) -> RowLikelihood | None:
        """Return the likelihood of the terms that depend on the occupancy but not on y, if any."""
        own = [t for t in self.terms.of_kind(Kind.BY_EXPOSURE) if not self.terms.uses_states(t)]
        return RowLikelihood(self.terms, own) if own else None

    @cached_property
    def across_rows(self) -> FlatFunction | None:
        """Compile the log-densities of the terms that tie z at several rows, if there are any."""
        logps = [pt.add(*(logp.sum() for logp in term.logps), 0.0) for term in self.across_terms]
        return FlatFunction(self.terms.graph, logps) if logps else None

    @cached_property
    def _childless(self) -> Imputation | None:
        return Imputation(self.terms, self._childless_terms) if self._childless_terms else None

    def new_memory(self) -> ProcessMemory:
        """Return what a new chain knows of this process."""
        shape = self._site_layers, self.process.timeline.n_nodes, self.process.n
        return ProcessMemory(FittedSites.blank(*shape))

    def open(self, point: Point, chain: ChainState) -> OpenPoint:
        """Unpack the path and y from a point, for the moves to work on."""
        process, terms, memory = self.process, self.terms, chain.memories[self.number]
        if terms.path is None:
            slots = terms.graph.value(terms.inputs[process.path])
        else:
            slots = point[terms.path.name]
        path = self.storage.read(slots, memory)
        return OpenPoint(point, path, self._states_at(point), memory)

    def _states_at(self, point: Point) -> np.ndarray:
        def of_part(rv: Variable) -> np.ndarray:
            free = (value := self.terms.values[rv]) in self.terms.states
            return point[value.name] if free else self.terms.graph.value(value)

        return self.process.joint_states(of_part)

    def showing(
        self, point: Point, path: Path | None = None, states: np.ndarray | None = None
    ) -> Point:
        """Return a copy of `point` in which the model's terms see this path or these states."""
        point, terms = dict(point), self.terms
        if path is not None and self._needs_modes:
            point |= {item.name: value for item, value in terms.along(path).items()}
        if path is not None and self.storage.is_read_by_terms and terms.path is not None:
            point[terms.path.name] = self.storage.written(path)
        if states is not None:
            for value, indices in self._state_indices.items():
                point[value.name] = states.take(indices).astype(value.dtype, copy=False)
        return point

    @cached_property
    def _state_indices(self) -> dict[Variable, np.ndarray]:
        """Map each value variable of y to the flat indices of its entries in the joint states."""
        n, graph, states = self.process.n, self.terms.graph, self.terms.states
        return {y: (n * at.nodes + at.axes).reshape(graph.shape(y)) for y, at in states.items()}

    def constants(self, current: OpenPoint, given_states: bool = False) -> np.ndarray:
        """Return the vector of values for the kernels, lacking only what the parameters give."""
        held = current.states if given_states or not self.moves_states else None
        return self.packed.constants(held, current.memory.sites.channels)

    def values(self, current: OpenPoint) -> np.ndarray:
        """Return the whole vector of values for the kernels, at the current parameters."""
        return self.packed.completed(self.constants(current), current.point)

    def system(
        self, current: OpenPoint, mode_terms: bool = True, collapsed: bool = False
    ) -> SwitchingSystem:
        """Build the process and its sites at the current parameters, or raise if those are invalid.

        With `collapsed`, the many observations of a row may be replaced by fewer that say the same
        of z and y. Without `mode_terms`, the likelihood that depends on z alone is left out.
        """
        parts = self._mode_terms(current) if mode_terms else []
        table = np.ascontiguousarray(sum(parts)) if parts else self._no_mode_terms
        build = assemble_collapsed if collapsed and self.indices.collapsed_rows else assemble
        system, valid = build(self.values(current), self.indices, table)
        if not valid:
            raise SamplingError(
                f"The parameters of {self.process.name} are invalid where sampling stands: rates "
                "must be non-negative, `init_probs` must sum to 1, `D` and `init_cov` must be "
                "covariances, and observation noise must be positive. Give them priors that "
                "ensure it, or valid `initvals`. For no noise, pass `observed` to SwitchingSDE. A "
                "stationary `init_probs` or `init_mean` needs a stationary law: modes that reach "
                "each other, and an `A` under which y does not grow without bound."
            )
        return system

    def _mode_terms(self, current: OpenPoint) -> list[np.ndarray]:
        """Return the tables of log-likelihood by row and mode that the system adds up."""
        if self.tabulated is None:
            return []
        modes = range(self.process.n_modes)
        return [np.stack([self.tabulated.in_mode(current.point, k) for k in modes], axis=1)]

    def close(
        self, current: OpenPoint, rng: np.random.Generator, system: SwitchingSystem | None = None
    ) -> Point:
        """Return the finished point, with all that the moves integrated out drawn afresh."""
        states, memory = current.states if self.moves_states else None, current.memory
        point = self.showing(current.point, current.path if self._childless else None, states)
        memory.path = current.path
        if self.terms.path is not None:
            memory.slots = self.storage.written(current.path, rng, bool(memory.unlisted_jumps))
            point[self.terms.path.name] = memory.slots
        if self._childless is not None:
            self._childless.redraw(point, rng, memory.has_other_steps)
        point.pop(self.terms.modes.name, None)
        point.pop(self.terms.shares.name, None)
        return point


def mode_terms_along(system: SwitchingSystem, path: Path) -> np.ndarray:
    """Return each row's tabulated log-likelihood in the path's mode, or nothing without a table."""
    table = system.sites.mode_terms
    return table[np.arange(len(table)), modes_at_rows(path, system.rows)[: len(table)]]


def random_states(
    system: SwitchingSystem, current: OpenPoint, rng: np.random.Generator
) -> np.ndarray:
    """Draw y at the rows, given the current path and the system's sites."""
    noise = rng.standard_normal(current.states.shape)
    return draw_states(system.dynamics, system.rows, system.sites, current.path, noise)
