"""This module puts labelled values in the order of the series or groups, and names a process's
axes.

A parameter with one entry per series may carry labels, as a pandas or xarray object or through the
`dims` of a variable. The entries are then matched by label, and an order that could be read in two
ways is refused.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from pymc_ssde.distributions.arguments.axes import coords_along, unlabelled_data
from pymc_ssde.distributions.arguments.timeline import Timeline, as_column
from pymc_ssde.frames.columns import axis_labels, without_categories
from pymc_ssde.frames.comparing import are_codes, few, find_labels, permutation
from pymc_ssde.frames.dates import storable
from pymc_ssde.symbolic.evaluation import value_of

Dims = str | Sequence[str] | None


def _reordered(tensor: TensorVariable, indices: np.ndarray) -> TensorVariable:
    """Index the first axis of a tensor, unless the indices would leave it as it is."""
    if np.array_equal(indices, np.arange(len(indices))):
        return tensor
    return pt.specify_shape(tensor[indices], tensor.type.shape)


def series_first(value: Any, timeline: Timeline) -> Any:
    """Move the dimension of an xarray object that is labelled by series to the front.

    Any other value is returned as it is.
    """
    if isinstance(value, xr.DataArray) and timeline.labels is not None:
        for dim in value.dims:
            if (
                dim in value.indexes
                and permutation(value.indexes[dim], timeline.labels) is not None
            ):
                return value.transpose(dim, ...)
    return value


def _mismatch(name: str, index: pd.Index, labels: pd.Index) -> ValueError:
    """Return the error for a parameter whose labels are not those of the series."""
    indices = find_labels(index, labels)
    absent = labels.tolist()[
        np.argmax(np.bincount(indices + 1, minlength=len(labels) + 1)[1:] != 1)
    ]
    return ValueError(
        f"`{name}` is labelled {few(index)}, and does not have exactly one entry for series "
        f"{absent!r}. Label it as `series` is, or pass a plain array in the order {few(labels)}."
    )


def _names_some_series(index: pd.Index, labels: pd.Index) -> bool:
    """Tell whether text labels are meant for the series. Numbers may overlap by chance."""
    named = index.inferred_type == "string" and len(index) == len(labels)
    return named and bool((find_labels(index, labels) >= 0).any())


def _indices_in_expression(name: str, tensor: TensorVariable, timeline: Timeline) -> np.ndarray:
    """Return where each series stands along the leading axis of an expression."""
    labels, orders, appearing = timeline.labels, set(), pd.unique(timeline.series)
    assert labels is not None
    for coords in coords_along(tensor):
        if (indices := permutation(coords, labels)) is not None:
            orders.add(tuple(indices))
        elif _names_some_series(coords, labels):
            raise _mismatch(name, coords, labels)
    if len(orders) > 1:
        raise ValueError(
            f"`{name}` combines variables whose dimensions list the series in different orders. "
            "Give them one dimension."
        )
    indices = np.array(orders.pop()) if orders else np.arange(len(labels))
    data = unlabelled_data(tensor, lambda coords: permutation(coords, labels) is not None)
    if data is not None and not (are_codes(appearing) and are_codes(indices)):
        other = labels[np.argsort(indices) if are_codes(appearing) else appearing]
        raise ValueError(
            f"`{name}` takes a value for each series from the pm.Data {data.name}, which keeps no "
            f"index, so they may be in the order {few(labels)} or {few(other)}. Give {data.name} "
            "`dims` whose coordinate lists the series in the order of its values."
        )
    if not are_codes(indices) and are_codes(labels[appearing]):
        raise ValueError(
            f"`series` counts from 0 in the order of the rows, as pandas.factorize does, so it may "
            f"give positions in `{name}`, whose dimension has the same numbers as labels in "
            "another order. Sort that coordinate, or give it and `series` the same labels as text."
        )
    return indices


def by_series(name: str, value: Any, tensor: TensorVariable, timeline: Timeline) -> TensorVariable:
    """Put the leading axis of `tensor`, which was made of `value`, in the order of the series."""
    labels, index = timeline.labels, axis_labels(value).get(0)
    if labels is None:
        return tensor
    if index is None:
        return _reordered(tensor, _indices_in_expression(name, tensor, timeline))
    if (indices := permutation(index, labels)) is not None:
        return _reordered(tensor, indices)
    if not are_codes(index):
        raise _mismatch(name, index, labels)
    return tensor


def _series_of_groups(timeline: Timeline, group: Any) -> pd.Index | None:
    """Return the label of each group's series if each group is one series, or else None."""
    if timeline.labels is None:
        return None
    groups = without_categories(as_column("group", group, timeline.n_rows))
    pairs = pd.MultiIndex.from_arrays([groups, timeline.series]).unique().sort_values()
    if not are_codes(pairs.get_level_values(0)) or len(pairs) != timeline.n_series:
        return None
    return timeline.labels[pairs.get_level_values(1)]


def by_group(
    name: str, value: Any, tensor: TensorVariable, timeline: Timeline, group: Any
) -> TensorVariable:
    """Put the leading axis of `tensor`, which was made of `value`, in the order of the groups.

    A pandas or xarray object may be labelled with the numbers of the groups, or with their series.
    Into a variable of the model, `group` gives positions, as an index does.
    """
    index, series = axis_labels(value).get(0), _series_of_groups(timeline, group)
    if index is not None:
        return _reordered(tensor, _indices_of_groups(name, index, series))
    if series is None or are_codes(series):
        return tensor
    for coords in coords_along(tensor):
        if (indices := permutation(coords, series)) is not None and not are_codes(indices):
            raise ValueError(
                f"`group` takes the entries of `{name}` for the series {few(series)} in turn, but "
                f"their dimension labels them {few(coords)}. Let `group` be the position of each "
                "row's series in that dimension, as pandas.Index(labels).get_indexer(series) is."
            )
    return tensor


def _indices_of_groups(name: str, index: pd.Index, series: pd.Index | None) -> np.ndarray:
    """Return where each group stands in an index of the groups' numbers or of their series."""
    by_number = permutation(index, range(len(index)))
    if series is not None and not (isinstance(index, pd.RangeIndex) and are_codes(index)):
        by_label = permutation(index, series)
        if by_label is None and _names_some_series(index, series):
            raise _mismatch(name, index, series)
        if by_label is not None and by_number is not None and (by_label != by_number).any():
            raise ValueError(
                f"`{name}` is labelled {few(index)}, which may be the numbers in `group` or those "
                "in `series`, and the two differ. Pass a plain array in the order of the groups."
            )
        if by_label is not None:
            return by_label
    return np.arange(len(index)) if by_number is None else by_number


def group_labels(tensor: TensorVariable, timeline: Timeline, group: Any) -> list:
    """Return a label for each group along the leading axis of `tensor`.

    The labels are those of the model's dimension that the axis runs along, or else those of the
    series if each group is one. Without either, or if dimensions disagree, the groups are numbered.
    """
    count, series = tensor.type.shape[0], _series_of_groups(timeline, group)
    found = [own.tolist() for own in [*coords_along(tensor), series] if own is not None]
    found = [own for own in found if len(own) == len(set(own)) == count]
    return found[0] if found and all(own == found[0] for own in found[:-1]) else list(range(count))


def mode_labels(model: pm.Model, n_modes: int) -> list:
    """Return the labels of the modes.

    They are the model's coordinate "mode" if that has one for each mode, and otherwise 0, 1 and so
    on.
    """
    labels = model.coords.get("mode")
    fits = labels is not None and len(labels) == n_modes
    return pd.Index(labels, tupleize_cols=False).tolist() if fits else list(range(n_modes))


def declare_dims(
    model: pm.Model, dims: Dims, timeline: Timeline, shape: tuple[int, ...], name: str
) -> tuple[str, ...] | None:
    """Check `dims` against the model's coords, add those that it lacks, and return one per axis."""
    if dims is None:
        return None
    names = (dims,) if isinstance(dims, str) else tuple(dims)
    if len(names) == 1 and len(shape) == 2:
        names += (f"{model.name_for(name)}_dim",)
    if len(names) != len(shape):
        raise ValueError(f"`dims` is {names}, but {name} has shape {shape}. Give one per axis.")
    for axis, (dim, length) in enumerate(zip(names, shape, strict=True)):
        if dim not in model.dim_lengths:
            times = storable(timeline.times)
            distinct = axis == 0 and len(np.unique(times)) == length
            model.add_coord(dim, times if distinct else np.arange(length))
        elif (declared := int(value_of(model.dim_lengths[dim]))) != length:
            raise ValueError(
                f"`dims` names {dim!r}, which has length {declared}, for an axis of {name} of "
                f"length {length}. Give that coordinate one label for each entry."
            )
    return names
