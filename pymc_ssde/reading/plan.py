"""This module reads a whole model once, and knows when that reading is out of date.

The result is the *plan*: each process of the model, with the terms of the log-density sorted by how
they depend on it. All step methods of a model share one plan.
"""

import operator
import weakref
from typing import Any

import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_ssde.reading.invalid_values import (
    require_complete_covariates,
    require_entry_for_each_mode,
    require_no_wrapping,
    require_storable_dims,
    require_varied_covariates,
)
from pymc_ssde.reading.neighbours import Neighbours
from pymc_ssde.reading.processes import find_processes, require_free_hybrids
from pymc_ssde.reading.singularities import OWN_PROCESS, Cause, find_sdes
from pymc_ssde.reading.terms import ProcessTerms
from pymc_ssde.symbolic.graph import Point


class Plan:
    """Holds the terms of each process of a model, and refuses a model that cannot be sampled.

    A plan never changes. It is valid as long as the model keeps its variables and its data.
    """

    def __init__(self, model: pm.Model, point: Point | None) -> None:
        self._fingerprint = _fingerprint(model)
        processes = find_processes(model)
        require_free_hybrids(model, processes)
        for process in processes:
            require_varied_covariates(model, process)
            require_entry_for_each_mode(model, process)
            require_no_wrapping(model, process)
            require_complete_covariates(model, process)
        self.sdes = find_sdes(model)
        self.point = (point or model.initial_point(0)) if processes or self.sdes else {}
        self.processes = [ProcessTerms(model, process, self.point) for process in processes]
        if processes:
            require_storable_dims(model, self.point)
        self.neighbours = Neighbours(model, self.point)
        observed = [model.rvs_to_values[rv] for rv in model.observed_RVs]
        logps = [logp for terms in self.processes for term in terms.all for logp in term.logps]
        roots = graph_inputs([*model.basic_RVs, *logps, *observed]) if processes else []
        data = [
            v for v in roots if isinstance(v, SharedVariable) and not isinstance(v.type, RandomType)
        ]
        self._data = [(variable, variable.get_value(borrow=True)) for variable in data]

    def require_densities(self, needs: list[Cause | None]) -> None:
        """Refuse an SDE whose y has no density, where the sampler would need one.

        `needs` gives for each process the reason why its y needs a density, or None if it needs
        none. An SDE that belongs to no process always needs one.
        """
        causes: dict[Any, Cause | None] = dict.fromkeys(self.sdes, OWN_PROCESS)
        for terms, need in zip(self.processes, needs, strict=True):
            causes.update({diffusion.rv: need for diffusion in terms.process.diffusions})
        for rv, cause in causes.items():
            if cause is not None:
                self.sdes[rv].require_density(cause, self.neighbours, self.point)
                self.sdes[rv].require_steady_support(self.neighbours, self.point)

    def has_current_data(self) -> bool:
        """Tell whether the model's data are still the arrays that this plan was read with."""
        return all(variable.get_value(borrow=True) is value for variable, value in self._data)

    def describes(self, model: pm.Model) -> bool:
        """Tell whether a model still has the variables, potentials and data of this plan."""
        now = _fingerprint(model)
        same = len(now) == len(self._fingerprint) and all(map(operator.is_, now, self._fingerprint))
        return same and self.has_current_data()


def _fingerprint(model: pm.Model) -> list:
    """Return the objects whose identity shows that a model has not been changed."""
    return [*model.basic_RVs, *model.potentials, *model.value_vars]


_PLANS: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


def plan_of(model: pm.Model, point: Point | None = None) -> Plan:
    """Return the plan of a model, and read the model only if no valid plan is kept.

    `pm.sample` asks once per variable and step method, so a plan is kept while its model lives.
    """
    plan = _PLANS.get(model)
    if plan is None or not plan.describes(model):
        plan = _PLANS[model] = Plan(model, point)
    return plan
