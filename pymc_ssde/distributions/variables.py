"""This module holds what the processes have in common as PyMC random variables."""

import functools
import types
import warnings
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.printing import str_for_dist
from pytensor.tensor import TensorVariable

from pymc_ssde._compat import missing_from_predicted_trace, predicted_trace_variables
from pymc_ssde.distributions.arguments.timeline import Timeline
from pymc_ssde.kernels.linalg.arrays import Rows
from pymc_ssde.ops.processes import driving_slots, slots_behind


class ProcessRV(SymbolicRandomVariable):
    """This is the base class of the Ops that draw a process at the times of a `Timeline`.

    The first input is the random generator, and the last output is the value. `rows` holds the
    nodes of the timeline, with this variable's groups.
    """

    timeline: Timeline
    rows: Rows

    @classmethod
    def declare(
        cls, timeline: Timeline, rows: Rows, inputs: list, draw: Any, signature: str
    ) -> TensorVariable:
        """Return a new random variable of this class, which is not yet part of a model.

        `draw` maps a generator and the inputs to the next generator and the value. `signature`
        names the axes of them all, as PyMC's `extended_signature` does.
        """
        inputs = [pytensor.shared(np.random.default_rng()), *inputs]
        inner = [value.type() for value in inputs]
        op = cls(inner, list(draw(*inner)), extended_signature=signature)
        op.timeline, op.rows = timeline, rows
        return op(*inputs)

    def update(self, node: Any) -> dict:
        """Return the update of the generator, and warn if a prediction lacks the fitted process.

        The warning is given here because PyMC calls this whenever it compiles a draw of the
        process.
        """
        rv, parents = node.outputs[-1], node.inputs[2:]
        # If y is missing too, its own warning covers the variables of its exposures.
        if missing_from_predicted_trace(rv) and not any(
            isinstance(getattr(parent.owner, "op", None), ProcessRV)
            and missing_from_predicted_trace(parent)
            for parent in parents
        ):
            self._require_no_fitted_part(rv)
            warnings.warn(
                f"The trace has no draws of {rv.name}, so pm.sample_posterior_predictive draws it "
                "from its prior given the parameters: the result is a new recording, which does "
                f"not follow the observed one. To predict that one, keep {rv.name} among "
                "`var_names` of pm.sample, or use the draws of ssde.compute_log_likelihood.",
                stacklevel=2,
            )
        return super().update(node)

    def _require_no_fitted_part(self, rv: TensorVariable) -> None:
        """Refuse to draw a variable from its prior beside fitted draws of the same process."""
        for name, variable in predicted_trace_variables().items():
            path = slots_behind(variable)
            op = getattr((variable if path is None else path).owner, "op", None)
            if isinstance(op, ProcessRV) and op.timeline is self.timeline:
                raise ValueError(
                    f"The trace has draws of {name} but none of {rv.name}, so "
                    "pm.sample_posterior_predictive would mix the fitted recording with a new one. "
                    f"To predict the fitted one, use ssde.sample_paths, or keep {rv.name} among "
                    "`var_names` of pm.sample. For a new one, pass ssde.parameters(idata)."
                )


def _as_stored(z: TensorVariable) -> TensorVariable:
    """Return the model's int8 variable, of which users get a wider copy."""
    return z if z.dtype == "int8" else z.owner.inputs[0]


def driver_of(z: TensorVariable, path: TensorVariable, rows: Rows) -> TensorVariable:
    """Return the path that any variable must use which depends on z between the rows.

    It is the stored path, unless `pm.do` has put other modes in the place of z.
    """
    timeline = path.owner.op.timeline
    return driving_slots(
        rows, timeline.rank[timeline.order], path, timeline.to_sorted(_as_stored(z))
    )


def register(model: pm.Model, rv: TensorVariable, name: str, **options: Any) -> TensorVariable:
    """Add a variable to a model as `pm.Distribution` does, and return what the model made of it."""
    rv = model.register_rv(rv, name, **options)
    if rv in model.basic_RVs:
        rv.str_repr = types.MethodType(str_for_dist, rv)
        rv._repr_latex_ = types.MethodType(functools.partial(str_for_dist, formatting="latex"), rv)
    return rv
