"""This module holds the step method for discrete parameters of an SDE or its normal likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import Competence
from pytensor.graph.basic import Variable

from pymc_ssde._compat import model_being_assigned
from pymc_ssde.chain.draws.audit import Audit
from pymc_ssde.chain.draws.discrete_updates import DiscreteUpdates
from pymc_ssde.chain.routes import routes_of
from pymc_ssde.steps.process_step import ProcessStep, ProcessStepState, belongs_to_another_plugin
from pymc_ssde.symbolic.graph import Point


@dataclass(kw_only=True)
class MarginalMetropolisState(ProcessStepState):
    """This class lists what `MarginalMetropolis` adds to the `sampling_state` of a step."""

    _log_longest_steps: list[np.ndarray]


class MarginalMetropolis(ProcessStep):
    """Update discrete parameters by Metropolis moves, with the state y integrated out.

    `pm.sample` assigns this step by itself. With y held fixed, a parameter that multiplies the
    noise could hardly move, and one that turns the noise off never could. The step records
    `discrete_accept`, the share of its proposals that were accepted.
    """

    name = "marginal_metropolis"
    _state_class = MarginalMetropolisState
    stats_dtypes_shapes: dict[str, tuple] = {"discrete_accept": (np.float64, [])}

    def __init__(
        self,
        vars: Sequence[Variable],
        *,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: dict | None = None,
        blocked: bool = True,
    ) -> None:
        self._attach(model, rng)
        self.vars = list(vars)
        self._rehearse(initial_point)

    def _build(self) -> None:
        super()._build()
        self._updates = [DiscreteUpdates(self._routes, variable) for variable in self.vars]

    def _audits(self) -> list[Audit]:
        sums = [own for updates in self._updates for own in updates.marginal.other_terms if own]
        return [Audit(own.route, [own]) for own in sums]

    def _restart(self) -> None:
        super()._restart()
        self._log_longest_steps = [updates.new_reaches() for updates in self._updates]

    def _advance(self, point: Point) -> tuple[Point, dict[str, Any]]:
        outcomes: list[bool] = []
        tuning_step = self._steps_done + 1 if self.tune else 0
        for updates, longest in zip(self._updates, self._log_longest_steps, strict=True):
            point, accepted = updates.run(point, self._chain, longest, self.rng, tuning_step)
            outcomes += accepted
        return point, {"discrete_accept": np.mean(outcomes)}

    @staticmethod
    def competence(var: Variable, has_grad: bool = False) -> Competence:
        """Claim the discrete parameters that must move with y integrated out."""
        model = model_being_assigned()
        if var.dtype not in pm.vartypes.discrete_types or model is None:
            return Competence.INCOMPATIBLE
        claimed = {
            value for route in routes_of(model) for value in route.layout.discrete_parameters
        }
        ideal = model.rvs_to_values.get(var) in claimed and not belongs_to_another_plugin(
            var, False
        )
        return Competence.IDEAL if ideal else Competence.INCOMPATIBLE
