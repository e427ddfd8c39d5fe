"""Traces that are made without running a sampler."""

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr


def slots(times, modes, spare=2, shift=1):
    """A stored path in format 1."""
    return np.roll(np.vstack([np.c_[times, modes], np.full((spare, 2), -0.5)]), shift, axis=0)


def whole_trace(posterior):
    """What this version of pm.sample would return around a posterior."""
    if az.__version__.startswith("0."):
        return az.InferenceData(posterior=posterior)
    return xr.DataTree.from_dict({"posterior": posterior})


def posterior_of(idata):
    posterior = idata["posterior"]
    return posterior.to_dataset() if isinstance(posterior, xr.DataTree) else posterior


def dataset_of(arrays, model=None):
    """Arrays (chain, draw, ...) with the dimensions that PyMC would give them."""
    declared = model.named_vars_to_dims if model else {}
    variables = {}
    for name, array in arrays.items():
        dims = declared.get(name) or [f"{name}_dim_{axis}" for axis in range(array.ndim - 2)]
        variables[name] = (("chain", "draw", *dims), array)
    dataset = xr.Dataset(variables)
    return dataset.assign_coords({dim: np.arange(dataset.sizes[dim]) for dim in ("chain", "draw")})


def repeated(count, **values):
    """A trace of two chains that hold the same values `count` times each."""
    arrays = {name: np.broadcast_to(v, (2, count, *np.shape(v))) for name, v in values.items()}
    return whole_trace(dataset_of(arrays))


def prior_trace(model, count):
    """A trace of two chains of `count` prior draws."""
    variables = model.free_RVs + model.deterministics
    draws = pm.draw(variables, 2 * count, random_seed=1, mode="FAST_COMPILE")
    arrays = {
        variable.name: array.reshape(2, count, *array.shape[1:])
        for variable, array in zip(variables, draws, strict=True)
    }
    return whole_trace(dataset_of(arrays, model))


def without(idata, *names):
    return whole_trace(posterior_of(idata).drop_vars(names))
