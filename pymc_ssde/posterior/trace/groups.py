"""This module turns plain arrays into a group of a trace."""

import numpy as np
import pymc as pm
import xarray as xr

from pymc_ssde.frames.dates import as_coordinate


def as_group(model: pm.Model, arrays: dict[str, np.ndarray], leading: tuple = ()) -> xr.Dataset:
    """Return arrays as a Dataset with the dimensions and coordinates that PyMC would give.

    `leading` names the axes, such as chain and draw, that come before each variable's own.
    """
    found = xr.Dataset()
    for name, values in arrays.items():
        values = np.ma.filled(values, np.nan) if np.ma.is_masked(values) else np.asarray(values)
        declared = [*model.named_vars_to_dims.get(name, ()), *[None] * values.ndim]
        own = range(values.ndim - len(leading))
        found[name] = [*leading, *(declared[axis] or f"{name}_dim_{axis}" for axis in own)], values
    coords = {dim: model.coords.get(dim) for dim in found.dims if dim not in leading}
    return found.assign_coords(
        {
            dim: np.arange(found.sizes[dim]) if labels is None else as_coordinate(labels)
            for dim, labels in coords.items()
        }
    )
