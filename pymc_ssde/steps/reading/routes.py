"""Choosing how each process of a model is sampled, and remembering the answer."""

import enum
import operator
import weakref
from typing import Any

import numpy as np
import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_ssde.steps.reading.neighbours import Neighbours
from pymc_ssde.steps.reading.processes import find_processes
from pymc_ssde.steps.reading.singularities import OWN_PROCESS, TIED_ROWS, Cause, find_sdes
from pymc_ssde.steps.reading.terms import Kind, Structure, Term


class Route(enum.Enum):
    """What the path moves do with y."""

    INTEGRATED = enum.auto()  # integrate it out exactly
    APPROXIMATED = enum.auto()  # propose it with z under approximate sites, and correct
    HELD = enum.auto()  # condition on it, and leave it to another step


def route_of(structure: Structure) -> Route:
    if structure.uses_states(*structure.of_kind(Kind.ACROSS_ROWS)):
        return Route.HELD
    if structure.uses_states(*structure.of_kind(Kind.BY_ROW)):
        return Route.APPROXIMATED
    return Route.INTEGRATED


def _names(terms: list[Term]) -> str:
    return ", ".join(term.name for term in terms)


def describe_route(structure: Structure) -> str:
    """One line for the log: which route, and why."""
    route, name = route_of(structure), structure.process.name
    across = structure.of_kind(Kind.ACROSS_ROWS)
    if route is Route.HELD:
        return (
            f"{name}: slower exact route, since {_names(across)} could not be shown to depend on "
            "one time per entry. The path moves given the state, and the state is left to NUTS."
        )
    reasons = []
    if route is Route.APPROXIMATED:
        terms = [term for term in structure.of_kind(Kind.BY_ROW) if structure.uses_states(term)]
        reasons.append(f"{_names(terms)} is not normal around an affine function of the state")
    if across:
        reasons.append(f"{_names(across)} could not be shown to depend on one time per entry")
    if not reasons:
        return f"{name}: fast exact route"
    return (
        f"{name}: slower exact route, since {' and '.join(reasons)}. Blocks of the process are "
        "proposed and then corrected by Metropolis-Hastings."
    )


def owned_variables(structure: Structure) -> list:
    """The value variables that BFFB samples for a process."""
    owned = [] if structure.path is None else [structure.path]
    if route_of(structure) is not Route.HELD:
        owned += structure.states
    return owned + [term.free for term in structure.terms if term.ends_in_free]


def discrete_parameters(structure: Structure) -> list:
    """The discrete value variables that are moved with the process's y integrated out."""
    if not structure.states or route_of(structure) is Route.HELD:
        return []
    acting = structure.dynamics_need() | structure.needs(*structure.of_kind(Kind.GAUSSIAN))
    free = [term.free for term in structure.terms if term.free in acting and not term.ends_in_free]
    return [
        value for value in free if value is not None and value.dtype in pm.vartypes.discrete_types
    ]


class Reading:
    """The structures of all processes in a model, valid while the model and its data stay."""

    def __init__(self, model: pm.Model, point: dict[str, np.ndarray] | None) -> None:
        self._fingerprint = _fingerprint(model)
        processes = find_processes(model)
        self.sdes = find_sdes(model)
        self.point = (point or model.initial_point(0)) if processes or self.sdes else {}
        self.structures = [Structure(model, process, self.point) for process in processes]
        self.neighbours = Neighbours(model, self.point)
        self._require_densities()
        observed = [model.rvs_to_values[rv] for rv in model.observed_RVs]
        logps = [logp for s in self.structures for term in s.terms for logp in term.logps]
        roots = graph_inputs([*model.basic_RVs, *logps, *observed]) if processes else []
        data = [
            v for v in roots if isinstance(v, SharedVariable) and not isinstance(v.type, RandomType)
        ]
        self._data = [(variable, variable.get_value(borrow=True)) for variable in data]
        self.built: dict[Any, Any] = {}
        """What steps have compiled from this reading, for other steps to share."""

    def _require_densities(self) -> None:
        """Of each y that is sampled as any other variable would be."""
        causes: dict[Any, Cause | None] = dict.fromkeys(self.sdes, OWN_PROCESS)
        for structure in self.structures:
            cause = TIED_ROWS if route_of(structure) is Route.HELD else None
            causes.update({d.rv: cause for d in structure.process.diffusions})
        for rv, cause in causes.items():
            if cause is not None:
                self.sdes[rv].require_density(cause, self.neighbours, self.point)
                self.sdes[rv].require_steady_support(self.neighbours, self.point)

    def has_current_data(self) -> bool:
        return all(variable.container.storage[0] is value for variable, value in self._data)

    def describes(self, model: pm.Model) -> bool:
        now = _fingerprint(model)
        same = len(now) == len(self._fingerprint) and all(map(operator.is_, now, self._fingerprint))
        return same and self.has_current_data()


def _fingerprint(model: pm.Model) -> list:
    return [*model.basic_RVs, *model.potentials, *model.value_vars]


_READINGS: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


def read(model: pm.Model, point: dict[str, np.ndarray] | None = None) -> Reading:
    """The reading of a model, which `pm.sample` asks for once per variable and step method."""
    reading = _READINGS.get(model)
    if reading is None or not reading.describes(model):
        reading = _READINGS[model] = Reading(model, point)
    return reading
