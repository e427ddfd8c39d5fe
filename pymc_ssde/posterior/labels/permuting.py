"""This module renumbers the modes in an array, along axes that run over modes or pairs of them.

An axis whose labels list the modes in another order is matched by label when the process is
declared. Its *listing* then says which mode each of its entries belongs to. Where a rate matrix is
built by indexing, an axis runs over some of the pairs, and its listing has their modes in two rows.
"""

import itertools
from collections.abc import Mapping

import numpy as np
import xarray as xr

from pymc_ssde.frames.comparing import are_codes, permutation
from pymc_ssde.posterior.trace.fit import Fit

Axes = tuple[int, ...]
Listings = Mapping[int, np.ndarray]  # by axis, the mode of each entry; by default entry k is mode k


def modes_along(length: int, n_modes: int, listing: np.ndarray | None = None) -> np.ndarray:
    """Return the mode of each entry of a mode axis in one row, or its pair of modes in two."""
    if listing is not None and listing.ndim == 2:
        return listing
    if length == n_modes:
        return (np.arange(n_modes) if listing is None else listing)[None]
    return np.array(list(itertools.permutations(range(n_modes), 2))).T


def listings_by_label(fit: Fit, values: xr.DataArray) -> dict[int, np.ndarray]:
    """Return the mode of each entry, for each axis of some draws that has the modes' labels.

    The axes are counted after chain and draw. Labels 0, 1, 2 and so on count as no labels.
    """
    found, names = {}, fit.mode_labels
    for axis, dim in enumerate(values.dims[2:]):
        labels = values.indexes.get(dim, fit.model.coords.get(dim))
        if labels is None or len(labels) != len(names) or are_codes(labels):
            continue
        if (positions := permutation(labels, names)) is not None:
            found[axis] = np.argsort(positions)
    return found


def permute_axes(
    array: np.ndarray, axes: Axes, order: np.ndarray, listings: Listings
) -> np.ndarray:
    """Move what belongs to mode `order[k]` to mode k, wherever `listings` puts those modes."""
    listed = {axis: modes for axis, modes in listings.items() if axis in axes}
    for axis in [axis for axis, modes in listed.items() if modes.ndim == 2]:
        pairs, entries = listed.pop(axis), np.full((len(order), len(order)), -1)
        entries[*pairs] = np.arange(pairs.shape[1])
        # An axis that lacks a pair stays as it is, and verifying then refuses the order.
        if (index := entries[*order[pairs]]).min() >= 0:
            array = np.take(array, index, axis)
        axes = tuple(other for other in axes if other != axis)
    for axis, modes in listed.items():
        array = np.take(array, np.argsort(modes), axis)
    array = _permute_in_order(array, axes, order)
    for axis, modes in listed.items():
        array = np.take(array, modes, axis)
    return array


def _permute_in_order(array: np.ndarray, axes: Axes, order: np.ndarray) -> np.ndarray:
    """Move what belongs to mode `order[k]` to mode k, along axes in the order of the modes."""
    n_modes, others = len(order), [a for a in axes if array.shape[a] == len(order) - 1]
    axes = tuple(axis for axis in axes if axis not in others)
    for axis in others:
        own = next(a for a in axes if array.shape[a] == n_modes)
        # Entry j of mode k is that of mode j, or of j + 1 from k on.
        source, target = order[modes_along(n_modes * (n_modes - 1), n_modes)]
        index = np.empty((n_modes, n_modes - 1), int)
        index[order] = (target - (target > source)).reshape(index.shape)
        pairs = np.moveaxis(array, (own, axis), (0, 1))[np.arange(n_modes)[:, None], index]
        array = np.moveaxis(pairs, (0, 1), (own, axis))
    for axis in axes:
        index = order
        if array.shape[axis] != len(order):
            source, target = order[modes_along(array.shape[axis], len(order))]
            index = source * (len(order) - 1) + target - (target > source)
        array = np.take(array, index, axis)
    return array


def rename_modes(slots: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Return a copy of stored paths in which mode `order[k]` is called k."""
    renamed, used = slots.copy(), slots[..., 1] >= 0
    renamed[..., 1][used] = np.argsort(order)[slots[..., 1][used].astype(np.int64)]
    return renamed
