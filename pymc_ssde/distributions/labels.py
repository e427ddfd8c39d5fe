"""Putting values that carry labels in the order of a process's series or groups."""

import warnings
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

from pymc_ssde.distributions.timeline import Timeline, as_column
from pymc_ssde.ops.named_axes import has_named_axes


def _index_of(value: Any) -> pd.Index | None:
    """The labels along the leading axis of a pandas or xarray object."""
    if isinstance(value, pd.Series | pd.DataFrame):
        return value.index
    if isinstance(value, xr.DataArray) and value.ndim and value.dims[0] in value.indexes:
        return value.indexes[value.dims[0]]
    return None


def _keeping_rows(node: Apply) -> list[Variable]:
    """The inputs of a node whose leading axis, if it is as long, is that of its output."""
    op = getattr(node.op, "core_op", node.op)
    if isinstance(op, Elemwise | Softmax | SpecifyShape | ViewOp | Join):
        return node.inputs
    keeps = (
        has_named_axes(node.inputs[0])
        or (isinstance(op, DimShuffle) and op.new_order[0] == 0)
        or (isinstance(op, Subtensor | AdvancedSubtensor) and op.idx_list[0] == slice(None))
        or (isinstance(op, CAReduce) and 0 not in op.axis)
        or (isinstance(op, Dot) and node.inputs[0].ndim > 1)
    )
    return node.inputs[:1] if keeps else []


def _leading_dims(model: pm.Model, tensor: Variable) -> set[str]:
    """The dimensions of the model that an expression's leading axis is seen to run along."""
    found, seen, pending = set(), set(), [tensor]
    while pending:
        if (item := pending.pop()) in seen or item.ndim == 0 or item.type.shape[0] == 1:
            continue
        seen.add(item)
        op = getattr(item.owner, "op", None)
        if has_named_axes(item):
            found.add(item.type.dims[0])
        elif model.named_vars.get(item.name) is item and item.name in model.named_vars_to_dims:
            found.add(model.named_vars_to_dims[item.name][0])
        elif op is not None:
            pending += _keeping_rows(item.owner)
    return found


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
    message = (
        f"`{name}` is labelled {index[:4].tolist()}{' and so on' * (len(index) > 4)}, and does not "
        f"have exactly one entry for series {absent!r}. Label it as `series` is, or pass a plain "
        f"array in the order {labels[:4].tolist()}{' and so on' * (len(labels) > 4)}."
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
    model = pm.modelcontext(None)
    coords = [model.coords.get(dim) for dim in _leading_dims(model, tensor)]
    found = [_places(pd.Index(own, tupleize_cols=False), labels) for own in coords if own]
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


def by_group(value: Any, tensor: TensorVariable, timeline: Timeline, group: Any) -> TensorVariable:
    """The same for a pandas or xarray object that is labelled with the numbers of the groups, or
    with the series if each group is one series.
    """
    if (index := _index_of(value)) is None:
        return tensor
    candidates: list[pd.Index] = [pd.RangeIndex(len(index))]
    if timeline.labels is not None and not isinstance(index, pd.RangeIndex):
        groups = as_column("group", group, timeline.n_rows)
        pairs = sorted(set(zip(groups, timeline.series, strict=True)))
        if [number for number, _ in pairs] == list(range(timeline.n_series)):
            candidates.insert(0, timeline.labels[[series for _, series in pairs]])
    found = (places for own in candidates if (places := _places(index, own)) is not None)
    return _reordered(tensor, next(found, np.arange(len(index))))
