"""This module evaluates pieces of a graph in Python, without compiling anything."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pymc import draw
from pymc.pytensorf import constant_fold
from pytensor.compile import SharedVariable
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, graph_inputs, toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.type import RandomType

from pymc_ssde.symbolic.named_axes import as_plain, has_named_axes, spelt_out


def run_node(node: Apply, inputs: Sequence) -> list:
    """Apply the Op of a node to numerical inputs, and return the values of its outputs."""
    if has_named_axes(node.outputs[-1]) and not isinstance(node.op, TypeCastingOp):
        roots, outputs = spelt_out(node)
        known = dict(zip(roots, inputs, strict=True))
        return [value_of(output, known) for output in outputs]
    storage: list[list] = [[None] for _ in node.outputs]
    node.op.prepare_node(node, None, None, "py")
    with np.errstate(all="ignore"):
        try:
            node.op.perform(node, list(inputs), storage)
        except NotImplementedError:  # `ifelse` has only a thunk.
            cells = {item: [value] for item, value in zip(node.inputs, inputs, strict=True)}
            cells.update(zip(node.outputs, storage, strict=True))
            node.op.make_thunk(node, cells, {item: [True] for item in cells}, [], "py")()
    return [cell[0] for cell in storage]


def value_of(variable: Variable, known: dict[Variable, Any] | None = None) -> Any:
    """Compute the value of a variable.

    `known` gives the values of its inputs, and every intermediate value is added to it.
    """
    known = {} if known is None else known

    def lookup(item: Variable) -> Any:
        if item in known:
            return known[item]
        return item.data if isinstance(item, Constant) else item.get_value()

    if variable not in known and variable.owner is not None:
        for node in toposort([variable], blockers=known):
            results = run_node(node, [lookup(item) for item in node.inputs])
            known.update(zip(node.outputs, results, strict=True))
    return lookup(variable)


def stabilised(variables: Sequence[Variable]) -> list[Variable]:
    """Return expressions in the forms that compiling gives them to keep extreme values precise.

    As written, log(1 - sigmoid(43)) is minus infinity. The roots stay the same objects.
    """
    nodes = toposort(variables)
    if not any(isinstance(getattr(n.op, "scalar_op", None), ps.Log | ps.Log1p) for n in nodes):
        return list(variables)
    graph = FunctionGraph(outputs=list(variables), copy_inputs=False, copy_orphans=False)
    stages = "canonicalize", "stabilize", "specialize"  # PyTensor 2 has some in the last.
    return list(rewrite_graph(graph, include=stages).outputs)


def is_fixed(variable: Variable) -> bool:
    """Tell whether a variable is computed from constants and data alone."""
    roots = [item for item in ancestors([variable]) if item.owner is None]
    return all(
        isinstance(root, Constant | SharedVariable) and not isinstance(root.type, RandomType)
        for root in roots
    )


def prior_draws(variable: Variable, count: int) -> np.ndarray | None:
    """Return `count` draws from a variable's prior, or None if it cannot be drawn from.

    The seed is fixed. If `count` exceeds 1, the draws lie along a new first axis.
    """
    try:
        with warnings.catch_warnings(action="ignore"):
            return np.asarray(draw(variable, count, random_seed=0, mode="FAST_COMPILE"))
    except Exception:  # The draws are only advice, and sampling does not need them.
        return None


def shape_of(variable: Variable) -> tuple[int, ...]:
    """Return the shape of a tensor, which may be random or take its lengths from a model's dims."""
    if None not in variable.type.shape:
        return variable.type.shape
    lengths = constant_fold(list(as_plain([variable])[0].shape), raise_not_constant=False)
    return tuple(int(value_of(n) if isinstance(n, Variable) else n) for n in lengths)


def non_finite_arrays(tensors: Sequence[Variable]) -> dict[Variable, np.ndarray]:
    """Return the constant arrays and the data behind some tensors that are not all finite."""
    found = {}
    for item in graph_inputs(tensors):
        if isinstance(item, Constant | SharedVariable) and isinstance(item, TensorVariable):
            value = np.asarray(value_of(item))
            if value.dtype.kind == "f" and value.size > 1 and not np.isfinite(value).all():
                found[item] = value
    return found
