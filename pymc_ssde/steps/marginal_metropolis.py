"""The step method for discrete parameters of an SDE or of its normal likelihood."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import Competence
from pytensor.graph.basic import Variable

from pymc_ssde._compat import model_being_assigned
from pymc_ssde.steps.audit import Audit
from pymc_ssde.steps.discrete_updates import DiscreteUpdates
from pymc_ssde.steps.process_step import ProcessStep
from pymc_ssde.steps.reading.neighbours import Point
from pymc_ssde.steps.reading.routes import discrete_parameters, read


class MarginalMetropolis(ProcessStep):
    """Metropolis moves on discrete parameters with y integrated out. `pm.sample` assigns it.

    Given y, a parameter that scales the noise could hardly move, and one that turns it off never.
    It records `discrete_accept`, the share of its proposals that were accepted.
    """

    name = "marginal_metropolis"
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
        self._build()
        self._rehearse(initial_point)

    def _build(self) -> None:
        self._updates: list[DiscreteUpdates] = []
        super()._build()
        self._updates = [DiscreteUpdates(self._samplers, variable) for variable in self.vars]

    def _audits(self) -> list[Audit]:
        sums = [own for updates in self._updates for own in updates.marginal.other_terms if own]
        return [Audit(own.view, [own]) for own in sums]

    def _restart(self) -> None:
        super()._restart()
        for updates in self._updates:
            updates.reset()

    def _advance(self, point: Point) -> tuple[Point, dict[str, Any]]:
        outcomes: list[bool] = []
        for updates in self._updates:
            point, accepted = updates.run(point, self.rng, self.tune)
            outcomes += accepted
        return point, {"discrete_accept": np.mean(outcomes)}

    @staticmethod
    def competence(var: Variable, has_grad: bool) -> Competence:
        model = model_being_assigned()
        if var.dtype not in pm.vartypes.discrete_types or model is None:
            return Competence.INCOMPATIBLE
        claimed = {value for s in read(model).structures for value in discrete_parameters(s)}
        ideal = model.rvs_to_values.get(var) in claimed
        return Competence.IDEAL if ideal else Competence.INCOMPATIBLE
