"""This module makes the known modes an observed variable of the model, `<name>_observed`.

It is a function of z, so its log-density is 0 or minus infinity, and each entry uses one row. The
samplers and the functions of a trace treat it as they do any other likelihood of z.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.logprob.abstract import MeasurableOp
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_ssde._compat import ValuedRV, _logprob, measurable_ir_rewrites_db, variables_being_scored
from pymc_ssde.distributions.arguments.known_modes import KnownModes
from pymc_ssde.distributions.refusals import KNOWN_MODES_SCORE_ZERO
from pymc_ssde.distributions.variables import register
from pymc_ssde.ops.processes import modes_in, slots_behind
from pymc_ssde.symbolic.graph import substitute


class ObservedModesRV(SymbolicRandomVariable):
    """This Op maps z, at the rows where something is known of it, to what would be recorded there.

    That is the mode itself, or a set of modes if the user gave sets.
    """

    name = "observed_modes"
    _print_name = ("ObservedModes", "\\operatorname{ObservedModes}")


@_logprob.register(ObservedModesRV)
def _agreement(op: ObservedModesRV, values: list, modes: Any, **kwargs: Any) -> TensorVariable:
    """Return 0 for each row whose mode agrees with the record, and otherwise minus infinity."""
    for rv in variables_being_scored():
        if is_observed_modes(rv):
            raise ValueError(KNOWN_MODES_SCORE_ZERO.format(name=rv.name))
    [value] = values
    rows = np.arange(modes.type.shape[0])
    agrees = pt.eq(value, modes) if value.ndim == 1 else pt.neq(value[rows, modes], 0)
    return pt.switch(agrees, np.float64(0), -np.inf)


def is_observed_modes(variable: Any) -> bool:
    """Tell whether a variable holds the known modes of a jump process."""
    return variable.owner is not None and isinstance(variable.owner.op, ObservedModesRV)


def _as_recorded(modes: TensorVariable, sets: np.ndarray) -> TensorVariable:
    """Return the set of modes that each row would have recorded, had z been `modes`.

    It is the row's own set if the mode is in it. Otherwise it holds that mode and all those that no
    recorded set tells apart from it.
    """
    kinds = np.unique(sets, axis=0).T
    alike = (kinds[:, None] == kinds).all(axis=2) & kinds.any(axis=1)
    alike |= np.eye(len(kinds), dtype=bool)
    inside = pt.constant(sets)[np.arange(len(sets)), modes]
    return pt.switch(inside[:, None], sets, pt.constant(alike)[modes]).astype("int8")


def observe_modes(model: pm.Model, name: str, z: TensorVariable, known: KnownModes) -> None:
    """Add the known modes of z to the model, as the observed variable `<name>_observed`."""
    rows, name = known.rows, f"{name}_observed"
    sets, whole = known.allowed[rows], len(rows) == len(known.allowed)
    modes = pt.specify_shape(z if whole else z[rows], rows.shape)
    dims = list(model.named_vars_to_dims.get(z.name, ())) if whole else []
    if not dims:
        dims = [f"{model.name_for(name)}_row"]
        model.add_coord(dims[0], rows)
    inner = modes.type()
    drawn, data, signature = inner.copy(), sets.argmax(axis=1), "(m)->(m)"
    if known.as_sets:
        drawn, data, signature = _as_recorded(inner, sets), sets, "(m)->(m,k)"
        dims.append(f"{model.name_for(name)}_mode")
        model.add_coord(dims[1], known.names)
    drawn = pt.specify_shape(drawn, data.shape)
    rv = ObservedModesRV([inner], [drawn], extended_signature=signature)(modes)
    register(model, rv, name, observed=data.astype(np.int8), dims=tuple(dims))


def on_new_paths(outputs: list, basic_rvs: list, fitted: list) -> tuple[list, dict]:
    """Return the outputs of a prediction, changed so that the known modes come from a new path.

    The fitted path would only repeat the data. The second result maps each variable that was
    changed to the fitted path that it no longer uses.
    """
    paths, new = {}, {}
    for rv in filter(is_observed_modes, set(basic_rvs).intersection(ancestors(outputs))):
        path = slots_behind(rv.owner.inputs[0])
        if path is not None and path in fitted:
            fresh = path.owner.op.new_modes(path, pytensor.shared(np.random.default_rng()))
            paths[rv] = path
            [new[rv]] = substitute([rv], dict.fromkeys(modes_in([rv], path), fresh))
    changed = [
        substitute([output], new)[0] if new.keys() & ancestors([output], basic_rvs) else output
        for output in outputs
    ]
    return changed, paths


class _ObservedAfterwards(MeasurableOp, Op):
    """This Op stands for a z that was passed to `pm.observe`, and refuses to give a density."""

    def make_node(self, modes: TensorVariable) -> Apply:
        return Apply(self, [modes], [modes.type()])

    def perform(self, node: Apply, inputs: Any, storage: Any) -> None:
        storage[0][0] = inputs[0].copy()


@_logprob.register(_ObservedAfterwards)
def _refuse(op: _ObservedAfterwards, *args: Any, **kwargs: Any) -> TensorVariable:
    raise ValueError(
        "pm.observe does not apply to the modes of a MarkovJumpProcess, which are computed from "
        "its path. Declare it with `observed=` instead, and NaN where the mode is unknown."
    )


@node_rewriter([ValuedRV])
def _find_observed_z(fgraph: Any, node: Apply) -> list[TensorVariable] | None:
    """Mark a z that was passed to `pm.observe`, so that the error can say what to do."""
    variable, value = node.inputs
    if variable.owner is None or isinstance(variable.owner.op, MeasurableOp):
        return None
    if slots_behind(variable) is None:
        return None
    return [node.op(_ObservedAfterwards()(variable), value)]


measurable_ir_rewrites_db.register("find_observed_z", _find_observed_z, "basic")
