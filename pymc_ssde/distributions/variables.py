"""What the variables of this package have in common as PyMC variables."""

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
from pymc_ssde.ops.processes import Grid, driving_slots, slots_behind


class ProcessRV(SymbolicRandomVariable):
    """A process on a timeline. Its first input is its generator and its last output its value."""

    timeline: Timeline
    grid: Grid

    @classmethod
    def declare(
        cls, timeline: Timeline, grid: Grid, inputs: list, draw: Any, signature: str
    ) -> TensorVariable:
        """`draw` maps a generator and the inputs to the next generator and the value."""
        inputs = [pytensor.shared(np.random.default_rng()), *inputs]
        inner = [value.type() for value in inputs]
        op = cls(inner, list(draw(*inner)), extended_signature=signature)
        op.timeline, op.grid = timeline, grid
        return op(*inputs)

    def update(self, node: Any) -> dict:
        """PyMC asks for the generator's update whenever it compiles a draw of the process."""
        rv, parents = node.outputs[-1], node.inputs[2:]  # A missing y speaks for its later parts.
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


def driver_of(z: TensorVariable, path: TensorVariable, grid: Grid) -> TensorVariable:
    """The path for all that depends on z between the rows."""
    timeline = path.owner.op.timeline
    return driving_slots(
        grid, timeline.rank[timeline.order], path, timeline.to_sorted(_as_stored(z))
    )


def register(model: pm.Model, rv: TensorVariable, name: str, **options: Any) -> TensorVariable:
    """Add a variable to a model as `pm.Distribution` does."""
    rv = model.register_rv(rv, name, **options)
    if rv in model.basic_RVs:
        rv.str_repr = types.MethodType(str_for_dist, rv)
        rv._repr_latex_ = types.MethodType(functools.partial(str_for_dist, formatting="latex"), rv)
    return rv
