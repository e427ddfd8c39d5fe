"""This module follows an axis of an expression back to the dimensions and the data of a model.

A tensor has no labels. But `2 * level` runs along the dimension that `level` was declared with,
whose labels then say which series or mode each entry is meant for.
"""

from collections.abc import Callable, Iterator

import pandas as pd
import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor.basic import Alloc, Join
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.shape import Reshape, SpecifyShape
from pytensor.tensor.special import Softmax
from pytensor.tensor.subtensor import (
    AdvancedIncSubtensor,
    AdvancedSubtensor,
    IncSubtensor,
    Subtensor,
)

from pymc_ssde._compat import index_entries, keeps_first_axis
from pymc_ssde.symbolic.evaluation import shape_of
from pymc_ssde.symbolic.named_axes import has_named_axes


def _axes_behind(node: Apply, axis: int) -> list[tuple[Variable, int]]:
    """List the inputs, each with an axis, that an axis of a node's output runs along in order."""
    op, first, output = getattr(node.op, "core_op", node.op), node.inputs[0], node.outputs[-1]
    batched = isinstance(node.op, Blockwise | RandomVariable) and axis < node.op.batch_ndim(node)
    if batched or isinstance(op, Elemwise | Softmax | SpecifyShape | ViewOp | Join):
        inputs = op.dist_params(node) if isinstance(op, RandomVariable) else node.inputs
        return [(item, axis) for item in inputs if item.ndim > axis]
    if has_named_axes(first):
        return [(first, axis)] if first.ndim > axis else []
    kept: list = []
    if isinstance(op, DimShuffle):
        kept = list(op.new_order)
    elif isinstance(op, Subtensor):
        given = index_entries(node)
        entries = enumerate([*given, *[slice(None)] * (first.ndim - len(given))])
        kept = [i if e == slice(None) else None for i, e in entries if isinstance(e, slice)]
    elif isinstance(op, CAReduce):
        kept = [i for i in range(first.ndim) if op.axis is not None and i not in op.axis]
    elif isinstance(op, Dot):
        if axis == output.ndim - 1 and (second := node.inputs[1]).ndim > 1:
            return [(second, second.ndim - 1)]
        kept = list(range(first.ndim - 1))
    elif isinstance(op, Alloc | IncSubtensor | AdvancedIncSubtensor):
        kept = [None] * (output.ndim - first.ndim) + list(range(first.ndim))
    elif isinstance(op, Reshape) and axis == 0 and shape_of(first)[:1] == shape_of(output)[:1]:
        kept = [0]
    elif isinstance(op, AdvancedSubtensor):
        unindexed = list(range(len(index_entries(node)), first.ndim))
        kept = [None] * (output.ndim - len(unindexed)) + unindexed
        kept[0] = 0 if keeps_first_axis(node) else kept[0]
    return [(first, own) for own in kept[axis : axis + 1] if isinstance(own, int)]


def _declared_labels(model: pm.Model, item: Variable, axis: int) -> pd.Index | None:
    """Return the labels that a variable was declared with on one axis, or None if it has none."""
    if has_named_axes(item):
        dims = item.type.dims
    else:
        own = model.named_vars.get(item.name) is item
        dims = model.named_vars_to_dims.get(item.name, ()) if own else ()
    labels = model.coords.get(dims[axis]) if axis < len(dims) else None
    return pd.Index(labels, tupleize_cols=False) if labels else None


def _sources(
    tensor: Variable, axis: int, settles: Callable[[pd.Index], bool]
) -> Iterator[tuple[Variable, pd.Index | None]]:
    """Yield the variables that an axis runs along, with any labels that they have on it.

    The search does not go beyond a variable whose labels settle the matter.
    """
    model, seen, pending = pm.modelcontext(None), set(), [(tensor, axis)]
    while pending:
        item, axis = visit = pending.pop()
        if visit in seen or item.type.shape[axis] == 1:
            continue
        seen.add(visit)
        yield item, (labels := _declared_labels(model, item, axis))
        if item.owner is not None and (labels is None or not settles(labels)):
            pending += _axes_behind(item.owner, axis)


def coords_along(tensor: Variable, axis: int = 0) -> list[pd.Index]:
    """List the labels of each dimension of the model that an axis is seen to run along."""
    return [labels for _, labels in _sources(tensor, axis, lambda _: True) if labels is not None]


def unlabelled_data(tensor: Variable, fits: Callable[[pd.Index], bool]) -> Variable | None:
    """Return a `pm.Data` that the leading axis runs along without labels that fit, or None."""
    for item, labels in _sources(tensor, 0, fits):
        if isinstance(item, SharedVariable) and (labels is None or not fits(labels)):
            return item
    return None
