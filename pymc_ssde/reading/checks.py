"""Making PyMC's parameter checks local.

PyMC sets the log-density of a whole variable to minus infinity if a parameter is invalid in any one
entry. The moves judge rows apart, also in states that the chain is not in, so each entry must fail
on its own. The sum over entries stays what it was.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.basic import Join, MakeVector, ScalarFromTensor
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import All

from pymc_ssde.ops.graph import Graph, is_elemwise


def _is_check(node: Apply | None) -> bool:
    op = getattr(node, "op", None)
    return isinstance(op, CheckParameterValue) and op.can_be_replaced_by_ninf


def _conditions(*flags: Variable) -> Iterator[Variable]:
    """Tensors that are true throughout exactly if the flags are."""
    for flag in flags:
        node = flag.owner
        op = getattr(node, "op", None)
        if isinstance(op, Join):
            yield from _conditions(*(item for item in node.inputs if item.ndim))
        elif (
            isinstance(op, ScalarFromTensor | MakeVector)
            or (isinstance(op, All | DimShuffle) and all(flag.type.broadcastable))
            or (node is not None and is_elemwise(node, ps.AND) and flag.dtype == "bool")
        ):
            yield from _conditions(*node.inputs)
        else:
            yield pt.as_tensor_variable(flag)


def _local(graph: Graph, condition: Variable, logp: Variable) -> Variable:
    """A condition with the axes of `logp`; for the whole variable if it has other axes."""
    if condition.ndim > logp.ndim:
        condition = condition.all(axis=tuple(range(logp.ndim, condition.ndim)))
    own, shape = graph.shape(condition), graph.shape(logp)
    fits = all(size in (1, other) for size, other in zip(own[::-1], shape[::-1], strict=False))
    fits &= 0 not in shape and not graph.shape_needs(condition, logp)
    return condition if fits else condition.all()


def localise_checks(graph: Graph, logps: Sequence[Variable], sources: frozenset) -> list[Variable]:
    """Rewrite the checks whose outcome depends on `sources`."""
    new: dict[Variable, Variable] = {}
    for node in toposort(logps):
        inputs = [new.get(item, item) for item in node.inputs]
        if _is_check(node) and graph.needs(*inputs[1:]) & sources:
            logp = inputs[0]
            for condition in _conditions(*inputs[1:]):
                logp = pt.switch(_local(graph, condition, inputs[0]), logp, -np.inf)
            new[node.outputs[0]] = logp.astype(inputs[0].dtype)
        elif any(item in new for item in node.inputs):
            new.update(zip(node.outputs, node.clone_with_new_inputs(inputs).outputs, strict=True))
    return [new.get(logp, logp) for logp in logps]


def constraints(graph: Graph, logp: Variable, value: Variable) -> list[Variable]:
    """What is left of a variable's density once `value` is integrated out: its checks."""
    checks = [item.owner for item in ancestors([logp]) if _is_check(item.owner)]
    conditions = [condition for node in checks for condition in _conditions(*node.inputs[1:])]
    return [
        pt.switch(condition, 0.0, -np.inf)
        for condition in conditions
        if graph.needs(condition) and value not in graph.needs(condition)
    ]
