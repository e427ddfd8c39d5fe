"""Turning the tensors with named axes that `pymc.dims` makes into plain ones, and back."""

import functools
from collections.abc import Sequence

import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors


def has_named_axes(variable: Variable) -> bool:
    # Not by its class, since on PyTensor 2 importing that warns that it is experimental.
    return hasattr(variable.type, "dims")


def as_plain(variables: Sequence[Variable]) -> list[Variable]:
    """The same values from ordinary operations. Only the graph's roots keep any named axes."""
    if not any(map(has_named_axes, ancestors(variables))):
        return list(variables)
    plain = [variable.values if has_named_axes(variable) else variable for variable in variables]
    # Callers know variables by identity, and PyTensor 2 would copy the roots if it did the cloning.
    graph = FunctionGraph(outputs=plain, copy_inputs=False, copy_orphans=False)
    return list(rewrite_graph(graph, include=("lower_xtensor",)).outputs)


def with_axes_of(template: Variable, tensor: Variable) -> Variable:
    if not has_named_axes(template):
        return tensor
    from pytensor.xtensor.basic import xtensor_from_tensor

    return xtensor_from_tensor(tensor, template.type.dims)


def plain_gradients(cost: Variable, variables: Sequence[Variable]) -> list[Variable]:
    """Of a scalar, as plain tensors. PyTensor 2 cannot differentiate by named variables."""
    twins = {
        v: pt.tensor(dtype=v.dtype, shape=v.type.shape) for v in variables if has_named_axes(v)
    }
    swaps = {v: with_axes_of(v, twin) for v, twin in twins.items()}
    [cost] = as_plain(graph_replace([cost], swaps, strict=False))
    found = pytensor.grad(cost, [twins.get(v, v) for v in variables], disconnected_inputs="ignore")
    return graph_replace(found, {twin: v.values for v, twin in twins.items()}, strict=False)


@functools.lru_cache(maxsize=256)
def spelt_out(node: Apply) -> tuple[list[Variable], list[Variable]]:
    """New inputs for a node that cannot run as it is, and its outputs in terms of them."""
    inputs = [item.type() for item in node.inputs]
    return inputs, as_plain(node.clone_with_new_inputs(inputs).outputs)
