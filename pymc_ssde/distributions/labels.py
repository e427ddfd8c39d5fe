"""Labels: putting values in the order of a process's series or groups, and naming its axes."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Join
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.special import Softmax
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor

from pymc_ssde._compat import keeps_first_axis
from pymc_ssde.distributions.timeline import Timeline, as_column
from pymc_ssde.ops.evaluation import value_of
from pymc_ssde.ops.named_axes import has_named_axes

Dims = str | Sequence[str] | None


def _index_of(value: Any) -> pd.Index | None:
    """The labels along the leading axis of a pandas or xarray object."""
    if isinstance(value, pd.Series | pd.DataFrame):
        return value.index
    if isinstance(value, xr.DataArray) and value.ndim and value.dims[0] in value.indexes:
        return value.indexes[value.dims[0]]
    return None


def _axes_behind(node: Apply, axis: int) -> list[tuple[Variable, int]]:
    """The inputs, each with an axis, that an axis of a node's output runs along in their order."""
    op, first = getattr(node.op, "core_op", node.op), node.inputs[0]
    if isinstance(op, Elemwise | Softmax | SpecifyShape | ViewOp | Join) or has_named_axes(first):
        return [(item, axis) for item in node.inputs if item.ndim > axis]
    kept: list = []
    if isinstance(op, DimShuffle):
        kept = list(op.new_order)
    elif isinstance(op, Subtensor):
        entries = enumerate([*op.idx_list, *[slice(None)] * (first.ndim - len(op.idx_list))])
        kept = [i if e == slice(None) else None for i, e in entries if isinstance(e, slice)]
    elif isinstance(op, CAReduce):
        kept = [i for i in range(first.ndim) if i not in op.axis]
    elif isinstance(op, Dot) and first.ndim > 1:
        kept = [0]
    elif isinstance(op, AdvancedSubtensor):
        kept = [0] * keeps_first_axis(node)
    return [(first, own) for own in kept[axis : axis + 1] if isinstance(own, int)]


def _coords_of(tensor: Variable) -> list[pd.Index]:
    """Of each dimension of the model that an expression's leading axis is seen to run along."""
    model, dims, seen, pending = pm.modelcontext(None), set(), set(), [(tensor, 0)]
    while pending:
        item, axis = place = pending.pop()
        if place in seen or item.type.shape[axis] == 1:
            continue
        seen.add(place)
        if has_named_axes(item):
            dims.add(item.type.dims[axis])
        elif model.named_vars.get(item.name) is item and item.name in model.named_vars_to_dims:
            dims.update(model.named_vars_to_dims[item.name][axis : axis + 1])
        elif item.owner is not None:
            pending += _axes_behind(item.owner, axis)
    return [pd.Index(own, tupleize_cols=False) for own in map(model.coords.get, dims) if own]


def _places(index: pd.Index, labels: pd.Index) -> np.ndarray | None:
    """Where each label stands in `index`; None unless the two hold the same labels."""
    places = {label: place for place, label in enumerate(index)}
    if len(index) != len(labels) or not all(label in places for label in labels):
        return None
    return np.array([places[label] for label in labels])


def _reordered(tensor: TensorVariable, places: np.ndarray) -> TensorVariable:
    if np.array_equal(places, np.arange(len(places))):
        return tensor
    return pt.specify_shape(tensor[places], tensor.type.shape)


def series_first(value: Any, timeline: Timeline) -> Any:
    """An xarray object with the dimension that holds the series' labels in front."""
    if isinstance(value, xr.DataArray) and timeline.labels is not None:
        for dim in value.dims:
            if dim in value.indexes and _places(value.indexes[dim], timeline.labels) is not None:
                return value.transpose(dim, ...)
    return value


def _are_codes(labels: pd.Index | np.ndarray) -> bool:
    return labels.tolist() == list(range(len(labels)))


def _report_strangers(name: str, index: pd.Index, labels: pd.Index) -> None:
    """Row numbers, or any labels beside series that are numbered, may be meant by position."""
    absent = next(label for label in labels.tolist() if (index == label).sum() != 1)
    given, wanted = (
        f"{own[:4].tolist()} and so on" if len(own) > 4 else own.tolist() for own in (index, labels)
    )
    message = (
        f"`{name}` is labelled {given}, and does not have exactly one entry for series {absent!r}. "
        f"Label it as `series` is, or pass a plain array in the order {wanted}."
    )
    numbered = any(pd.api.types.is_integer_dtype(own) for own in (index, labels))
    if not _are_codes(labels) and (not numbered or set(index) & set(labels) - {0}):
        raise ValueError(message)
    warnings.warn(f"{message} It is taken in that order.", stacklevel=2)


def by_series(name: str, value: Any, tensor: TensorVariable, timeline: Timeline) -> TensorVariable:
    """`tensor`, which was made of `value`, with its leading axis in the order of the series."""
    labels, index = timeline.labels, _index_of(value)
    if labels is None:
        return tensor
    if index is not None:
        if (places := _places(index, labels)) is not None:
            return _reordered(tensor, places)
        if not index.equals(pd.RangeIndex(len(index))):
            _report_strangers(name, index, labels)
        return tensor
    found = [_places(own, labels) for own in _coords_of(tensor)]
    orders = {tuple(places) for places in found if places is not None}
    if len(orders) > 1:
        raise ValueError(
            f"`{name}` combines variables whose dimensions list the series in different orders. "
            "Give them one dimension."
        )
    places = np.array(orders.pop()) if orders else np.arange(len(labels))
    if (np.diff(places) < 0).any() and _are_codes(pd.unique(np.asarray(labels)[timeline.series])):
        warnings.warn(
            f"`series` counts from 0 in the order of the rows, as pandas.factorize does, so it is "
            f"taken to give positions in `{name}`, whose dimension has the same numbers as labels "
            "in another order. If they are meant as labels, make them text.",
            stacklevel=2,
        )
        return tensor
    return _reordered(tensor, places)


def _series_of_groups(timeline: Timeline, group: Any) -> pd.Index | None:
    """The label of each group's series, if each group is one series."""
    if timeline.labels is None:
        return None
    groups = as_column("group", group, timeline.n_rows)
    pairs = pd.MultiIndex.from_arrays([groups, timeline.series]).unique().sort_values()
    if not _are_codes(pairs.get_level_values(0)) or len(pairs) != timeline.n_series:
        return None
    return timeline.labels[pairs.get_level_values(1)]


def by_group(
    name: str, value: Any, tensor: TensorVariable, timeline: Timeline, group: Any
) -> TensorVariable:
    """The same for a pandas or xarray object that is labelled with the numbers of the groups, or
    with their series. Into a variable of the model, `group` gives positions, as an index does.
    """
    index, series = _index_of(value), _series_of_groups(timeline, group)
    if index is not None:
        candidates = [] if series is None or isinstance(index, pd.RangeIndex) else [series]
        found = [_places(index, own) for own in [*candidates, pd.RangeIndex(len(index))]]
        places = next((own for own in found if own is not None), np.arange(len(index)))
        return _reordered(tensor, places)
    if series is None or _are_codes(series):
        return tensor
    for coords in _coords_of(tensor):
        if _places(coords, series) is not None and coords.tolist() != series.tolist():
            warnings.warn(
                f"`group` takes the entries of `{name}` for the series {series[:4].tolist()} in "
                f"turn, but their dimension labels them {coords[:4].tolist()}, so the trace will "
                "name the wrong series. Let `group` be each row's position in that dimension.",
                stacklevel=2,
            )
    return tensor


def group_labels(tensor: TensorVariable, timeline: Timeline, group: Any) -> list:
    """Those of the groups' series if each is one, or of the dimension that `tensor` runs along."""
    count, series = tensor.type.shape[0], _series_of_groups(timeline, group)
    found = [own.tolist() for own in [*_coords_of(tensor), series] if own is not None]
    found = [own for own in found if len(own) == len(set(own)) == count]
    return found[0] if found and all(own == found[0] for own in found[:-1]) else list(range(count))


def mode_labels(model: pm.Model, n_modes: int) -> list:
    """The coordinate "mode" if it has a label for each, and else the numbers."""
    labels = model.coords.get("mode")
    fits = labels is not None and len(labels) == n_modes
    return pd.Index(labels, tupleize_cols=False).tolist() if fits else list(range(n_modes))


def mode_numbers(names: list) -> dict[Any, int]:
    """Of each way to refer to a mode: by its number, or by its name if that is text."""
    by_name = {name: k for k, name in enumerate(names) if isinstance(name, str)}
    return {**by_name, **{k: k for k in range(len(names))}}


def in_mode_order(value: Any) -> Any:
    """With each axis that is labelled with the names of the modes put in their order."""
    names = pd.Index(list(pm.modelcontext(None).coords.get("mode") or ()), tupleize_cols=False)
    if names.inferred_type != "string":
        return value
    if isinstance(value, xr.DataArray):
        found = {
            dim: _places(value.indexes[dim], names) for dim in value.dims if dim in value.indexes
        }
        return value.isel({dim: places for dim, places in found.items() if places is not None})
    for axis, index in enumerate(value.axes if isinstance(value, pd.Series | pd.DataFrame) else ()):
        if (places := _places(index, names)) is not None:
            value = value.take(places, axis=axis)
    return value


def declare_dims(
    model: pm.Model, dims: Dims, timeline: Timeline, shape: tuple[int, ...], name: str
) -> tuple[str, ...] | None:
    """Check `dims` against the model's coords, and add those that the model lacks."""
    if dims is None:
        return None
    names = (dims,) if isinstance(dims, str) else tuple(dims)
    if len(names) == 1 and len(shape) == 2:
        names += (f"{model.name_for(name)}_dim",)
    if len(names) != len(shape):
        raise ValueError(f"`dims` is {names}, but {name} has shape {shape}. Give one per axis.")
    for axis, (dim, length) in enumerate(zip(names, shape, strict=True)):
        if dim not in model.dim_lengths:
            distinct = axis == 0 and len(np.unique(timeline.times)) == length
            model.add_coord(dim, timeline.times if distinct else np.arange(length))
        elif (declared := int(value_of(model.dim_lengths[dim]))) != length:
            raise ValueError(
                f"`dims` names {dim!r}, which has length {declared}, for an axis of {name} of "
                f"length {length}. Give that coordinate one label for each entry."
            )
    return names
