"""This module holds the base class of the package's step methods.

A step works from the model's *plan*, which lists the processes and the terms of the log-density
that depend on each. Each process has a *route*, the set of moves that suits its terms. Plans and
routes are shared by all steps and chains. What changes along a chain is kept in a `ChainState`, or
in the step itself, and both are part of the step's `sampling_state`.
"""

import contextlib
import logging
import warnings
from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
from pymc.exceptions import SamplingError
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.util import get_random_generator
from pytensor.graph.basic import Variable

from pymc_ssde._compat import is_ideal_for, is_sampling_quietly, is_worker_for_a_chain
from pymc_ssde.chain.draws.audit import Audit
from pymc_ssde.chain.routes import routes_of
from pymc_ssde.chain.state.memory import ChainState, ProcessMemory, unmarked
from pymc_ssde.kernels.jit.interrupts import holding_interrupts
from pymc_ssde.reading.checksum import data_checksum
from pymc_ssde.reading.plan import plan_of
from pymc_ssde.symbolic.graph import Point

_AUDITED_STEPS = (8, 64, 512)  # In these steps of tuning, the densities are checked again.


def announce_compiling() -> None:
    """Tell the user that a long compilation has begun, unless `pm.sample` is to be quiet."""
    if not is_sampling_quietly():
        logging.getLogger("pymc.ssde").info(
            "pymc_ssde is compiling for this kind of model, which can take a minute. The result is "
            "kept on disk for later runs."
        )


def belongs_to_another_plugin(rv: Variable, has_grad: bool = True) -> bool:
    """Tell whether a step of some other package, such as that of pymc-bart, claims a variable.

    Of equally competent steps PyMC takes the first, which would depend on the order of imports.
    """
    others = [m for m in STEP_METHODS if m.__module__.split(".")[0] not in ("pymc", "pymc_ssde")]
    return any(is_ideal_for(method, rv, has_grad) for method in others)


@dataclass(kw_only=True)
class ProcessStepState(StepMethodState):
    """PyMC copies these attributes of a step to and from its `sampling_state`."""

    _shapes: dict[str, tuple] = field(metadata={"frozen": True})
    tune: bool
    _in_chain: bool
    _steps_done: int
    _memories: list[ProcessMemory]


class ProcessStep(BlockedStep):
    """This base class runs a step on the processes of a model, and follows `pm.set_data`.

    A subclass makes all that never changes in `_build`, all that changes along a chain in
    `_restart`, and one draw in `_advance`. Each chain that PyMC starts begins with nothing learnt,
    so that a seed decides the draws.
    """

    _in_chain = False  # whether PyMC runs this step, with others for all other variables

    def _attach(self, model: pm.Model | None, rng: Any) -> None:
        """Read the model and take a random generator, as every constructor must."""
        self._model, self.rng, self.tune = pm.modelcontext(model), get_random_generator(rng), True
        self._read_model(None)
        if not self._routes:
            raise ValueError(
                f"{type(self).__name__} needs a model with a MarkovJumpProcess. Leave `step` out, "
                "and PyMC will choose."
            )

    def _read_model(self, point: Point | None) -> None:
        """Fetch the plan of the model and the route of each of its processes."""
        self._plan = plan_of(self._model, point)
        self._routes = routes_of(self._plan)
        self._shapes = {name: np.shape(value) for name, value in self._plan.point.items()}

    def _build(self) -> None:
        """Make all that depends on the model and its data, but not on the chain."""
        self._checksum = data_checksum(self._model)
        for terms in self._plan.processes:
            terms.require_valid_observations()

    def _restart(self) -> None:
        """Forget all that the current chain has learnt and counted."""
        self._steps_done, self._chain = 0, ChainState([r.new_memory() for r in self._routes])
        self._reported_earlier: set[int] | None = None
        """An earlier step of each draw reports on these processes. It is None until known."""

    def _prepare(self, point: Point | None) -> None:
        """Build the step, and check its densities against the model's own near a point."""
        self._build()
        self._restart()
        for audit in self._audits():
            audit.around(point or self._plan.point, self._chain, self._plan.neighbours)
        self._is_prepared = True

    def _rehearse(self, point: Point | None) -> None:
        """Take one step and discard it, so that all is compiled once and not in every chain."""
        self._prepare(point)
        rng, self.rng = self.rng, np.random.default_rng(0)
        # A step made by hand does not know `initvals` yet, which may mend a bad default start.
        with contextlib.suppress(*([SamplingError] if point is None else [])):
            self.step(unmarked(point or self._plan.point))
        self.rng = rng
        self._restart()

    def _audits(self) -> list[Audit]:
        """Return the comparisons with the model's own density that this step's moves rest on."""
        return []

    def _follow_data(self, point: Point | None = None) -> None:
        """Read the model and build the step again if the data have changed."""
        if not (self._is_prepared and self._plan.has_current_data()):
            self._is_prepared = False  # It stays so if the new data are refused.
            self._read_model(point)
            self._prepare(point)

    @property
    def _memories(self) -> list[ProcessMemory]:
        return self._chain.memories

    @_memories.setter
    def _memories(self, memories: list[ProcessMemory]) -> None:
        self._chain.memories = memories

    @property
    def sampling_state(self) -> ProcessStepState:
        """Return all that is needed to continue the chain exactly where it stands."""
        self._follow_data()
        return super().sampling_state

    @sampling_state.setter
    def sampling_state(self, state: ProcessStepState) -> None:
        self._follow_data()
        BlockedStep.sampling_state.fset(self, state)

    def __copy__(self) -> "ProcessStep":
        """Return a step with its own copy of the chain's state, as population samplers need."""
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        twin._restart()
        twin.sampling_state = self.sampling_state
        return twin

    def set_rng(self, rng: Any) -> None:
        """Take the generator of a chain, and in a worker process also begin that chain."""
        self.rng, self._in_chain = get_random_generator(rng, copy=False), True
        if is_worker_for_a_chain():
            self.reset_tuning()

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Begin a new chain. PyMC 6 calls this before each one."""
        self.set_rng(rng)
        self.reset_tuning()

    def reset_tuning(self, start: Any = None) -> None:
        """Begin tuning afresh, with nothing kept from an earlier chain."""
        self.tune = True
        self._restart()

    def _note_other_steps(self) -> None:
        """Record what the steps of PyMC or of other plugins need of the point."""
        ours = {value.name for route in self._routes for value in route.layout.owned}
        ours = ours.union(*(memory.collapsed for memory in self._memories))
        others = {value for value in self._model.value_vars if value.name not in ours}
        for route, memory in zip(self._routes, self._memories, strict=True):
            memory.has_other_steps = bool(others) or len(self._routes) > 1
            route.layout.storage.allow_for(others, memory)

    @holding_interrupts
    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Make one draw from a point, and return the new point and this step's statistics."""
        self._follow_data(point)
        names = [variable.name for variable in self.vars]
        if first := self._reported_earlier is None:
            # Steps that are run by hand belong to two chains if they move one variable.
            self._chain = self._chain.joined(point, () if self._in_chain else names)
            self._reported_earlier = set(self._chain.reports)
        self._chain.in_first_draw &= first
        if self._steps_done == 1:  # Every step has shown by now what it moves.
            self._note_other_steps()
        point, stats = self._advance(point)
        self._steps_done += 1
        audits = self._audits() if self.tune and self._steps_done in _AUDITED_STEPS else []
        for audit in audits:
            self._memories[audit.process].audited_at = self._steps_done
        if 0 in [audit.at(point, self._chain) for audit in audits]:
            warnings.warn(
                "The sampler's density could not be checked against the model's own, since the "
                "model cannot be evaluated near the chain. Try model.debug().",
                stacklevel=2,
            )
        return self._chain.marking(point, names) if first else point, [stats]

    @abstractmethod
    def _advance(self, point: Point) -> tuple[Point, dict[str, Any]]:
        """Make this step's moves, and return the new point and its statistics."""
