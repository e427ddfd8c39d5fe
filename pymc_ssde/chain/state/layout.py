"""Say where one process lies in PyMC's point, and in the vector of values that the kernels read."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_ssde.chain.state.approximation import FittedSites
from pymc_ssde.chain.state.imputation import Imputation
from pymc_ssde.chain.state.memory import ChainState, OpenPoint, ProcessMemory
from pymc_ssde.chain.state.storage import PathStorage
from pymc_ssde.kernels.densities.assembly import SystemIndices
from pymc_ssde.kernels.linalg.arrays import JumpLaw, Path
from pymc_ssde.kernels.moves.adapted_proposals import NO_ADAPTED_RATES
from pymc_ssde.kernels.moves.spacing import spacing_of
from pymc_ssde.kernels.moves.sweep import SweepPlan
from pymc_ssde.packing.packed_process import PackedProcess
from pymc_ssde.reading.singularities import TIED_ROWS
from pymc_ssde.reading.terms import Kind, ProcessTerms, Term
from pymc_ssde.symbolic.graph import Point


class Layout:
    """Unpacks one process from a point, packs it for the kernels, and writes it back.

    `number` is the process's index in the `Plan` and in a `ChainState`. `held` lists the value
    variables of y if another step moves them. The other options reserve room in the vector of
    values, as `PackedProcess` describes. What is costly to build is built on first use.
    """

    def __init__(
        self,
        terms: ProcessTerms,
        number: int,
        *,
        held: Sequence[Variable] = (),
        site_layers: int = 0,
        mixtures: Sequence[Term] = (),
        tabulating: bool = False,
    ) -> None:
        self.terms, self.process, self.number, self.held = terms, terms.process, number, held
        self.site_layers, self._mixtures, self._tabulating = site_layers, mixtures, tabulating
        self.spacing, self.storage = spacing_of(self.process.rows), PathStorage(terms)
        self.needs_density = TIED_ROWS if held else None  # why y must have a density, if it must
        self._childless_terms = [term for term in terms.all if term.ends_in_free]
        shown = terms.of_kind(Kind.BY_ROW, Kind.BY_EXPOSURE, Kind.ACROSS_ROWS)
        draws = any(term.draw is not None for term in self._childless_terms)
        self._needs_modes = terms.uses_path(*shown, *self._childless_terms) or draws
        self.shows_path = self._needs_modes or self.storage.is_read_by_terms
        """This tells whether the model's graph must be shown each new path."""
        self.compiled: dict[tuple, Any] = {}
        """This keeps the functions built for this process, for the next step that needs them."""

    @property
    def owned(self) -> list[Variable]:
        """List the value variables that `written` sets."""
        path = [] if self.terms.path is None else [self.terms.path]
        states = (value for value in self.terms.states if value not in self.held)
        return [*path, *states, *(term.free for term in self._childless_terms)]

    @property
    def discrete_parameters(self) -> list[Variable]:
        """List the discrete value variables that are moved with y integrated out."""
        terms = self.terms
        acting = terms.dynamics_need() | terms.needs(*terms.of_kind(Kind.GAUSSIAN))
        free: list = [t.free for t in terms.all if t.free in acting and not t.ends_in_free]
        integrates = terms.states and not self.held
        return [v for v in free if integrates and v.dtype in pm.vartypes.discrete_types]

    @cached_property
    def packed(self) -> PackedProcess:
        """Lay the process out as one flat vector of values for the kernels."""
        holding = bool(self.held or self.site_layers or self._mixtures)
        return PackedProcess(
            self.terms, holding, self.site_layers, self._tabulating, self._mixtures
        )

    @cached_property
    def indices(self) -> SystemIndices:
        """Locate, in the vector of values, the system under which the path moves."""
        return self.packed.held_indices if self.held else self.packed.indices

    @property
    def channels(self) -> dict[Term, np.ndarray]:
        """Map each Gaussian term to its channels in that system."""
        return self.packed.held_channels if self.held else self.packed.channels

    def constants(self, current: OpenPoint, given_states: bool = False) -> np.ndarray:
        """Return a vector of values with the data, any fitted sites and any y that is held."""
        held = current.states if given_states or self.held else None
        return self.packed.constants(held, current.memory.sites.channels)

    def sweep_plan(
        self,
        current: OpenPoint,
        uniformize: bool,
        window_passes: float,
        adapted_rates: JumpLaw = NO_ADAPTED_RATES,
    ) -> SweepPlan:
        """Return the moves for a sweep of the current path, whether Python or a kernel runs it."""
        capacity, diffuses = self.storage.capacity(current), self.indices.diffuses
        moves = int(uniformize), float(window_passes)
        return SweepPlan(*moves, self.spacing, diffuses, capacity, adapted_rates)

    def blank_memory(self) -> ProcessMemory:
        """Return a memory that has room for this process's sites, and has learnt nothing."""
        sites = FittedSites.blank(self.site_layers, self.process.timeline.n_nodes, self.process.n)
        return ProcessMemory(sites, np.ones(len(self.packed.mixture.rows)))

    def read(self, point: Point, chain: ChainState, with_states: bool) -> OpenPoint:
        """Unpack the path from a point, and y too unless it is to be integrated out."""
        process, terms, memory = self.process, self.terms, chain.memories[self.number]
        if terms.path is None:
            slots = terms.graph.value(terms.inputs[process.path])
        else:
            slots = point[terms.path.name]

        def of_part(rv: Variable) -> np.ndarray:
            free = (value := terms.values[rv]) in terms.states
            return point[value.name] if free else terms.graph.value(value)

        shape = process.timeline.n_nodes, process.n
        states = process.joint_states(of_part) if with_states else np.zeros(shape)
        return OpenPoint(point, self.storage.read(slots, memory), states, memory)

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

    def written(self, current: OpenPoint, rng: np.random.Generator) -> Point:
        """Return the point with the path and y of `current`, and missing values drawn afresh."""
        states, memory = None if self.held else current.states, current.memory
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

    @cached_property
    def _state_indices(self) -> dict[Variable, np.ndarray]:
        """Map each value variable of y to the flat indices of its entries in the joint states."""
        n, graph, states = self.process.n, self.terms.graph, self.terms.states
        return {y: (n * at.nodes + at.axes).reshape(graph.shape(y)) for y, at in states.items()}

    @cached_property
    def _childless(self) -> Imputation | None:
        return Imputation(self.terms, self._childless_terms) if self._childless_terms else None
