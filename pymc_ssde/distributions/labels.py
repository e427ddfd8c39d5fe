"""Putting values that carry labels in the order of a process's series or groups."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.special import Softmax

from pymc_ssde.distributions.timeline import Timeline, as_column
from pymc_ssde.ops.named_axes import has_named_axes


def _index_of(value: Any) -> pd.Index | None:
    """The labels along the leading axis of a pandas or xarray object."""
    if isinstance(value, pd.Series | pd.DataFrame):
        return value.index
    if isinstance(value, xr.DataArray) and value.ndim and value.dims[0] in value.indexes:
        return value.indexes[value.dims[0]]
    return None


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
        elif isinstance(op, DimShuffle):
            pending += item.owner.inputs * (op.new_order[0] == 0)
        elif op is not None and (
            isinstance(op, Elemwise | Softmax | SpecifyShape | ViewOp)
            or any(map(has_named_axes, item.owner.inputs))
        ):
            pending += item.owner.inputs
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


def _report_strangers(name: str, index: pd.Index, labels: pd.Index) -> None:
    """Row numbers, or names beside numbered series, may be meant by position. Nothing else is."""
    absent = next(label for label in labels.tolist() if (index == label).sum() != 1)
    message = (
        f"`{name}` is labelled {index[:4].tolist()}{' and so on' * (len(index) > 4)}, and does not "
        f"have exactly one entry for series {absent!r}. Label it as `series` is, or pass a plain "
        f"array in the order {labels[:4].tolist()}{' and so on' * (len(labels) > 4)}."
    )
    numbered = any(pd.api.types.is_integer_dtype(own) for own in (index, labels))
    if not numbered or set(index) & set(labels) - {0}:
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
    return _reordered(tensor, np.array(orders.pop())) if orders else tensor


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
