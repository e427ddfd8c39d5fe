"""This module proves that an expression is affine in some variables, and finds its linear part.

A Kalman filter needs the mean of an observation in the form f(y) = c + H y. For such an f, the
difference f(y + v) - f(y) equals H v whatever y is. `linear_part` builds the graph of H v by
following the direction v through the graph of f, as forward-mode differentiation does, but it
accepts only operations that are linear in their varying inputs. Success is therefore a proof that f
is affine, and a unit vector for v gives one column of H.
"""

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort

from pymc_ssde.symbolic.graph import Graph, is_elemwise, is_product, is_sum, moved_inputs


def _summands(node: Apply, varying: list[int]) -> list[int] | None:
    """Return the inputs in which a node is jointly linear. None or an empty list means none.

    A product is linear in any one factor, so the first of the `varying` inputs is chosen.
    """
    if is_elemwise(node, ps.Add, ps.Sub, ps.Neg) or is_sum(node):
        return list(range(len(node.inputs)))
    if is_elemwise(node, ps.Mul) or is_product(node):
        return varying[:1]
    if is_elemwise(node, ps.TrueDiv):
        return [0]
    if is_elemwise(node, ps.Cast):
        return [0] if node.outputs[0].dtype.startswith("float") else None
    if is_elemwise(node, ps.Switch):
        return [1, 2]
    return list(moved_inputs(node))


def linear_part(
    graph: Graph, tensor: Variable, directions: dict[Variable, np.ndarray]
) -> Variable | None:
    """Return the change in `tensor` when each variable in `directions` moves by its array.

    The result is None unless `tensor` can be shown to be affine in those variables.
    """

    def constant(variable: Variable, value: np.ndarray | float) -> Variable:
        if graph.shape_needs(variable):
            return pt.zeros_like(variable)  # Only the directions are not zero, and they are fixed.
        filled = np.broadcast_to(value, graph.shape(variable)).astype(variable.dtype)
        return variable.type.filter_variable(pt.constant(filled))

    changes = {variable: constant(variable, value) for variable, value in directions.items()}
    for node in toposort([tensor]):
        if not graph.needs(*node.outputs) & directions.keys():
            continue
        if isinstance(node.op, OpFromGraph):
            for output in node.outputs:
                changes[output] = linear_part(graph, graph.inlined(output), directions)
                if changes[output] is None:
                    return None
            continue
        varying = [i for i, item in enumerate(node.inputs) if item in changes]
        summands = _summands(node, varying)
        shape_only = {0} if is_elemwise(node, ps.Second) else set()
        if not summands or set(varying) - set(summands) - shape_only:
            return None
        inputs = list(node.inputs)
        for i in summands:
            inputs[i] = changes[inputs[i]] if i in varying else constant(inputs[i], 0.0)
        changes.update(zip(node.outputs, node.op.make_node(*inputs).outputs, strict=True))
    return changes[tensor] if tensor in changes else constant(tensor, 0.0)
