"""This module reduces a trace to its parameters, by dropping what it holds for every row."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_ssde._compat import new_trace, read_trace_group
from pymc_ssde.distributions.sde_exposures import END
from pymc_ssde.posterior.trace.codings import with_fitted_coding
from pymc_ssde.posterior.trace.fit import SAMPLE_DIMS, Fit, read_draws
from pymc_ssde.posterior.trace.groups import as_group
from pymc_ssde.posterior.trace.matching import match
from pymc_ssde.posterior.trace.models import read_model, without_transforms
from pymc_ssde.posterior.trace.population import from_the_population
from pymc_ssde.reading.processes import find_processes

_OF_DRAWS, _KEPT_WHOLE = ("posterior", "prior"), ("sample_stats", "observed_data", "constant_data")


def _without_rows(draws: xr.Dataset, model: pm.Model | None) -> xr.Dataset:
    """Return the draws without stored paths and variables that have an entry for each row."""
    paths = [
        name
        for name, values in draws.data_vars.items()
        if str(name).endswith("_path") and values.ndim == 4 and values.shape[-1] == 2
    ]
    modes = [draws[name] for path in paths if (name := str(path).removesuffix("_path")) in draws]
    rows, lengths = {z.dims[-1] for z in modes}, {z.shape[-1] for z in modes}
    processes = [] if model is None else find_processes(model)
    members = {rv for process in processes for rv in process.members}
    lengths |= {process.timeline.n_rows for process in processes}

    def is_parameter(name: str) -> bool:
        values, variable = draws[name], None if model is None else model.named_vars.get(name)
        if name in paths or name.endswith("_unobserved") or not rows.isdisjoint(values.dims):
            return False
        if model is not None and variable in model.free_RVs:
            return members.isdisjoint(ancestors([variable]))
        unnamed = [dim for dim in values.dims if str(dim).startswith(f"{name}_dim_")]
        if name.endswith(END) and unnamed and modes:
            return False
        return lengths.isdisjoint(values.sizes[dim] for dim in unnamed)

    kept = draws[[name for name in map(str, draws.data_vars) if is_parameter(name)]]
    return kept.assign_coords({dim: draws[dim] for dim in SAMPLE_DIMS})


def _for_individuals(idata: Any, draws: xr.Dataset, model: pm.Model) -> xr.Dataset:
    """Return the draws for the individuals that `model` lists, in its order.

    This is needed since PyMC matches a trace with a model by position, and not by label.
    """
    labels = {dim: model.coords.get(dim) for dim in draws.indexes if dim not in SAMPLE_DIMS}
    if all(own is None or draws.indexes[dim].equals(pd.Index(own)) for dim, own in labels.items()):
        return draws
    matched = match(idata, model, 1)
    kept = {str(name): own.to_numpy() for name, own in matched.draws.items()}
    if names := list(matched.mixed):  # PyMC takes a variable from the trace whole or not at all.
        twin, rng = without_transforms(model), np.random.default_rng(0)
        fit = Fit(None, twin, find_processes(twin)[0], matched.draws)
        drawn = from_the_population(fit, model, names, matched.mixed, rng)
        kept |= {name: own.to_numpy() for name, own in drawn.items()}
    return as_group(model, kept, SAMPLE_DIMS).assign_coords({d: draws[d] for d in SAMPLE_DIMS})


def parameters(idata: Any, *, model: pm.Model | None = None) -> Any:
    """Return a trace with its parameters alone, as in `az.summary(ssde.parameters(idata))`.

    The result leaves out z, y, the stored path, missing values, and deterministics that have an
    entry for each observation time (row).

    Parameters
    ----------
    idata : InferenceData, DataTree or Dataset
        Pass what `pm.sample` returned, or one group of a trace. It is not changed.
    model : pymc.Model, optional
        The default is the model in context, if there is one. Without a model, a variable that has
        no `dims` is left out if it has an axis as long as z. A model that is passed may
        have other individuals, as for `decode`: the draws are then put in its order. A parameter
        of new individuals alone is left out, and where they stand beside known ones, their
        entries are drawn from the fitted population.

    Returns
    -------
    InferenceData or DataTree
        The groups `posterior` and `prior` are reduced. The statistics and the data are unchanged.

    Examples
    --------
    >>> sorted(ssde.parameters(idata).posterior.data_vars)
    ['level', 'noise', 'rates']
    >>> table = az.summary(ssde.parameters(idata))
    """
    given = model is not None
    if given or pm.Model.get_context(error_if_none=False) is not None:
        model = read_model(model)
    found = {name: read_trace_group(idata, name) for name in (*_OF_DRAWS, *_KEPT_WHOLE)}
    groups = {name: group for name, group in found.items() if group is not None}
    if groups.keys().isdisjoint(_OF_DRAWS):
        groups["posterior"] = read_draws(idata)
    for name in groups.keys() & _OF_DRAWS:
        groups[name] = _without_rows(groups[name], model)
    if given and "posterior" in groups:
        model = with_fitted_coding(model, idata)
        groups["posterior"] = _for_individuals(idata, groups["posterior"], model)
    return new_trace(groups)
