"""This module makes the indexing in a graph safe, since compiled code does not check its bounds."""

from collections.abc import Collection, Iterator
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor import TensorVariable, subtensor
from pytensor.tensor.basic import Choose
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.type_other import NoneTypeT

from pymc_ssde._compat import index_entries, inlined_outputs
from pymc_ssde.symbolic.evaluation import is_fixed, value_of
from pymc_ssde.symbolic.graph import is_elemwise, rebuild, rewrite, unchanged


class Guard(NamedTuple):
    """Pairs an index with a scalar that is 1 if any of its entries is out of range, and else 0."""

    of: TensorVariable
    is_broken: TensorVariable


class HiddenIndex(Exception):
    """Signals an index within a loop, which no guard can reach."""


def _is_constant(item: Variable) -> bool:
    """Tell whether a variable is computed from constants alone, and from no `pm.Data`."""
    return all(isinstance(root, Constant) for root in graph_inputs([item]))


def _indices(node: Apply) -> Iterator[tuple[int, int, int]]:
    """Yield each integer index of a node, as (input that indexes, input that is indexed, axis).

    Both inputs are given by their positions among the inputs of the node.
    """
    op = getattr(node.op, "core_op", node.op)
    batch = 0 if op is node.op else node.op.batch_ndim(node)
    if isinstance(op, Choose) and op.mode == "raise":
        yield 0, 1, batch
    if type(op).__module__ != subtensor.__name__:
        return
    first, axis = 1 + hasattr(op, "set_instead_of_inc"), batch
    numbered = SimpleNamespace(op=op, inputs=list(range(first - 1, len(node.inputs))))
    for position in index_entries(numbered):
        kind: Any = None if isinstance(position, slice) else node.inputs[position].type
        dtype = getattr(kind, "dtype", "")
        if "int" in dtype:
            yield position, 0, axis
        axis += kind.ndim - batch if dtype == "bool" else not isinstance(kind, NoneTypeT)


def _hides_index(node: Apply) -> bool:
    """Say whether the inner graph of a node has an index that is not constant."""
    inner = getattr(getattr(node.op, "core_op", node.op), "inner_outputs", ())
    return any(
        _hides_index(own) or not all(_is_constant(own.inputs[at]) for at, _, _ in _indices(own))
        for own in toposort(inner)
    )


def _bounds(index: Variable) -> tuple[float, float]:
    """Return the least and the greatest value that a clipped index, as of pt.interp, can take."""
    if _is_constant(index):
        values = np.asarray(value_of(index), float)
        return values.min(initial=np.inf), values.max(initial=-np.inf)
    if (node := index.owner) is not None and index.dtype == "int64":
        if isinstance(node.op, DimShuffle):
            return _bounds(node.inputs[0])
        if is_elemwise(node, ps.Clip):
            lows, highs = zip(*map(_bounds, node.inputs[1:]), strict=True)
            return min(lows), max(highs)
        if is_elemwise(node, ps.Sub):
            (low, high), (least, most) = map(_bounds, node.inputs)
            return low - most, high - least
    return -np.inf, np.inf


def _guard(index: Variable, array: TensorVariable, axis: int, wraps: bool) -> tuple | None:
    """Return a safe index and its guard, or None if the index needs none."""
    own, length = pt.as_tensor(index), array.type.shape[axis]
    if length is not None:
        low, high = _bounds(own)
        if _is_constant(own) or -length * wraps <= low <= high < length:
            return None
    elif _is_constant(own) and not is_fixed(array):  # Only data can change their length later.
        return None
    length = array.shape[axis] if length is None else np.int64(length)
    inside = (own >= (-length if wraps else 0)) & (own < length)
    safe = pt.switch(inside, own, 0).astype(own.dtype)
    safe = safe if isinstance(index, TensorVariable) else pt.scalar_from_tensor(safe)
    return safe, Guard(own, pt.switch(inside.all(), np.float64(0), np.float64(1)))


def guarded(output: Variable, outside: Collection[Variable]) -> tuple[Any, list[Guard]]:
    """Rebuild an expression so that an index out of range reads entry 0, and return its guards.

    The variables in `outside` stay as they are. A constant index that is out of range is left to
    fail when the expression is first tried.
    """
    guards: list[Guard] = []

    def guard_indices(node: Apply, inputs: list[Variable]) -> list[Variable]:
        wraps = not isinstance(getattr(node.op, "core_op", node.op), Choose)
        for position, array, axis in _indices(node):
            if found := _guard(inputs[position], inputs[array], axis, wraps):
                inputs[position] = found[0]
                guards.append(found[1])
        outputs = rebuild(node, inputs)
        if not _hides_index(node):
            return outputs
        if not isinstance(node.op, OpFromGraph):
            raise HiddenIndex
        return rewrite(inlined_outputs(outputs[0].owner), guard_indices, unchanged(inputs))

    return rewrite([output], guard_indices, unchanged(outside))[0], guards
