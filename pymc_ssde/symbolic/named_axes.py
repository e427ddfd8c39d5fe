"""This module converts between plain tensors and those with named axes that `pymc.dims` makes."""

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
    """Tell whether a variable is a tensor with named axes."""
    # The class is not tested, since importing it on PyTensor 2 warns that it is experimental.
    return hasattr(variable.type, "dims")


def as_plain(variables: Sequence[Variable]) -> list[Variable]:
    """Return expressions for the same values that use only ordinary tensor operations.

    The roots of the graph stay the same objects, and only they keep any named axes.
    """
    if not any(map(has_named_axes, ancestors(variables))):
        return list(variables)
    plain = [variable.values if has_named_axes(variable) else variable for variable in variables]
    # Callers know variables by identity, and PyTensor 2 would copy the roots if it did the cloning.
    graph = FunctionGraph(outputs=plain, copy_inputs=False, copy_orphans=False)
    return list(rewrite_graph(graph, include=("lower_xtensor",)).outputs)


def with_axes_of(template: Variable, tensor: Variable) -> Variable:
    """Return a plain tensor with the axis names of `template`, if that has any."""
    if not has_named_axes(template):
        return tensor
    from pytensor.xtensor.basic import xtensor_from_tensor

    return xtensor_from_tensor(tensor, template.type.dims)


def plain_gradients(cost: Variable, variables: Sequence[Variable]) -> list[Variable]:
    """Return the gradients of a scalar `cost` in some variables, as plain tensors.

    PyTensor 2 cannot differentiate by a variable with named axes, so a plain one stands in for it.
    """
    twins = {
        v: pt.tensor(dtype=v.dtype, shape=v.type.shape) for v in variables if has_named_axes(v)
    }
    swaps = {v: with_axes_of(v, twin) for v, twin in twins.items()}
    [cost] = as_plain(graph_replace([cost], swaps, strict=False))
    found = pytensor.grad(cost, [twins.get(v, v) for v in variables], disconnected_inputs="ignore")
    return graph_replace(found, {twin: v.values for v, twin in twins.items()}, strict=False)


@functools.lru_cache(maxsize=256)
def spelt_out(node: Apply) -> tuple[list[Variable], list[Variable]]:
    """Return new inputs for a node with named axes, and its outputs as plain expressions of them.

    Such a node cannot be evaluated as it is.
    """
    inputs = [item.type() for item in node.inputs]
    return inputs, as_plain(node.clone_with_new_inputs(inputs).outputs)
