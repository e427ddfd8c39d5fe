"""This module puts the axes of an argument that run over the modes in the order of the modes.

That order is the one of the model's coordinate "mode". An axis without labels is taken as it is.
"""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_ssde.distributions.arguments.axes import coords_along
from pymc_ssde.distributions.arguments.labels import mode_labels
from pymc_ssde.distributions.arguments.parameters import as_parameter
from pymc_ssde.frames.columns import axis_labels
from pymc_ssde.frames.comparing import are_codes, few, find_labels, label_key, permutation


def _without_prefix(labels: list) -> list:
    """Strip what `get_dummies` and `to_dummies` put before each label, as in "state_ill"."""
    if not all(isinstance(label, str) for label in labels):
        return labels
    start = os.path.commonprefix(labels).rfind("_") + 1
    return [label[start:] for label in labels]


def _is_default(index: pd.Index) -> bool:
    """Tell whether an index is the one that pandas gives to values without labels."""
    return isinstance(index, pd.RangeIndex) and are_codes(index)


def _are_numbers(labels: Any) -> bool:
    return not any(isinstance(label_key(label), str) for label in labels)


def _count_from_one(labels: Any, names: list) -> bool:
    """Tell whether the labels are 1, 2, 3 and so on, for modes that have no names of their own."""
    return are_codes(names) and [label_key(label) for label in labels] == [k + 1 for k in names]


def _mismatch(name: str, index: pd.Index, names: list, what: str) -> ValueError:
    return ValueError(
        f"`{name}` has the {what} {few(index)}, but the modes are {few(names)}. Give it the labels "
        'of the model\'s coordinate "mode", or pass a plain array in the order of the modes.'
    )


def mode_indices(
    name: str, index: pd.Index, names: list, what: str = "labels"
) -> np.ndarray | None:
    """Return where each mode stands along a labelled axis, or None if the labels do not tell.

    The labels may be the names of the modes or their positions. Others are refused unless they
    cannot refer to the modes in another order.
    """
    positions, given = list(range(len(names))), index.tolist()
    if _is_default(index):
        if names != positions and set(names) == set(positions):
            raise _mismatch(name, index, names, f"default {what}")
        return None
    bare = _without_prefix(given)
    for labels, wanted in [(given, names), (bare, names), (given, positions)]:
        if (indices := permutation(labels, wanted)) is not None:
            return indices
    if _count_from_one(bare, names):
        return None
    overlap = (find_labels([*given, *bare], names) >= 0).any()
    unsorted = _are_numbers(bare) and not pd.Index(bare).map(label_key).is_monotonic_increasing
    if overlap or unsorted or not (_are_numbers(given) or _are_numbers(names)):
        raise _mismatch(name, index, names, what)
    return None


def _indices_in_expression(
    name: str, tensor: TensorVariable, axis: int, names: list
) -> np.ndarray | None:
    """Return where each mode stands along an axis of an expression, or None if no labels tell.

    Unlike `mode_indices`, this lets through a dimension whose labels have nothing to do with the
    modes.
    """
    orders = set()
    for labels in coords_along(tensor, axis):
        if (indices := permutation(labels, names)) is not None:
            orders.add(tuple(indices))
            continue
        overlap = len(labels) == len(names) and (find_labels(labels, names) >= 0).any()
        if overlap and not (are_codes(labels) or _count_from_one(labels, names)):
            raise _mismatch(name, labels, names, "labels")
    if len(orders) > 1:
        raise ValueError(
            f"`{name}` combines variables whose dimensions list the modes in different orders. "
            "Give them one dimension."
        )
    return np.array(orders.pop()) if orders else None


def by_mode(name: str, value: Any, tensor: TensorVariable, axes: Sequence[int]) -> TensorVariable:
    """Put the given axes of `tensor`, which was made of `value`, in the order of the modes."""
    shape, labelled = tensor.type.shape, axis_labels(value)
    if not axes or shape[axes[0]] == 1:
        return tensor
    names = mode_labels(pm.modelcontext(None), shape[axes[0]])
    source = as_parameter(name, value)  # `tensor` may have been reordered, which hides its labels.
    orders = [
        mode_indices(name, labelled[axis], names)
        if axis in labelled
        else _indices_in_expression(name, source, axis, names)
        for axis in axes
    ]
    if all(indices is None for indices in orders):
        _require_no_modes_after(name, labelled, source, axes[-1], names)
    for axis, indices in zip(axes, orders, strict=True):
        if indices is None or are_codes(indices):
            continue
        if any(other is None for other in orders):
            raise ValueError(
                f"`{name}` lists the modes in another order than {few(names)} on one axis, and has "
                "no labels on the other, which may follow either order. Label both its rows and "
                "its columns, or put both in the order of the modes."
            )
        tensor = pt.specify_shape(tensor[(slice(None),) * axis + (indices,)], shape)
    return tensor


def _require_no_modes_after(
    name: str, labelled: dict[int, pd.Index], tensor: TensorVariable, axis: int, names: list
) -> None:
    """Refuse an argument that has the names of the modes on a later axis than they belong on."""
    for later in range(axis + 1, tensor.ndim):
        found = [labelled[later]] if later in labelled else coords_along(tensor, later)
        if not _are_numbers(names) and any(permutation(own, names) is not None for own in found):
            raise ValueError(
                f"`{name}` has the names of the modes on axis {later}, but the modes belong on "
                f"axis {axis}, before those of the state. Transpose it."
            )


def two_rates_by_mode(value: Any, tensor: TensorVariable) -> TensorVariable:
    """Order the two rates of two modes if they are labelled with the modes that they leave."""
    names = mode_labels(pm.modelcontext(None), 2)
    if (index := axis_labels(value).get(0)) is not None:
        indices = None if _is_default(index) else permutation(index, names)
        return (
            tensor if indices is None or are_codes(indices) else pt.specify_shape(tensor[::-1], 2)
        )
    for labels in coords_along(tensor):
        if (indices := permutation(labels, names)) is not None and not are_codes(indices):
            raise ValueError(
                f"`rates` is labelled {few(labels)}, but the modes are {few(names)}, and a label "
                'may name the mode that is left or the one that is entered. Use dims="mode" for '
                "the modes that are left, or give the two jumps labels of their own."
            )
    return tensor
