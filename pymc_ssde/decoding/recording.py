"""This module has `decode`, which turns a fit and a model of new data into a trace."""

import logging
import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.backends.arviz import find_constants, find_observations
from pymc.util import get_random_generator
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable

from pymc_ssde._compat import new_trace
from pymc_ssde.decoding.sampler import Sampler
from pymc_ssde.posterior.trace.codings import for_new_data
from pymc_ssde.posterior.trace.fit import SAMPLE_DIMS, choose_process, with_progress
from pymc_ssde.posterior.trace.fitted_data import recorded_group
from pymc_ssde.posterior.trace.groups import as_group
from pymc_ssde.posterior.trace.matching import Carried, Match, match
from pymc_ssde.posterior.trace.models import keep_fitted_clock, read_model, without_transforms
from pymc_ssde.reading.fingerprint import model_fingerprint
from pymc_ssde.reading.processes import find_processes
from pymc_ssde.symbolic.evaluation import value_of
from pymc_ssde.symbolic.graph import values_at
from pymc_ssde.version import NAME_IN_TRACE, __version__

_log = logging.getLogger("pymc.ssde")
_FITTED = " as fitted"


def _split_off_known(held: pm.Model, name: str, carried: Carried) -> TensorVariable:
    """Let the entries of known individuals come from a new variable, which follows the trace.

    The parameter's own entries for them are then used by nothing. Return the merged tensor that the
    model now uses.
    """
    rv, users = held[name], toposort([*held.basic_RVs, *held.potentials, *held.deterministics])
    users = [node for node in users if rv in node.inputs]
    fitted = held.register_rv(pm.Flat.dist(shape=carried.fitted.shape), name + _FITTED)
    merged = rv.type.filter_variable(pt.where(carried.fitted, fitted.astype(rv.dtype), rv))
    for node in users:  # The model is a private copy, whose graph no one else holds.
        node.inputs[:] = [merged if item is rv else item for item in node.inputs]
    held.free_RVs.insert(0, held.free_RVs.pop())  # Parents come before their children.
    return merged


def _held_at_first_draw(model: pm.Model, matched: Match) -> tuple[pm.Model, xr.Dataset, dict]:
    """Return a copy of a model that starts with its fitted parameters at the trace's first draw.

    The other two results are the draws that it is to follow, and the variables to store, by name.
    """
    held, draws = without_transforms(model, list(map(str, matched.draws))), matched.draws.copy()
    stored = {variable.name: variable for variable in (*held.free_RVs, *held.deterministics)}
    for name, carried in matched.mixed.items():
        stored[name] = _split_off_known(held, name, carried)
        dims = [*SAMPLE_DIMS, *(f"{name} axis {axis}" for axis in range(carried.fitted.ndim))]
        draws[name + _FITTED] = dims, carried.values.astype(held[name + _FITTED].dtype)
    for rv, start in model.rvs_to_initial_values.items():
        if rv.name in matched.new and isinstance(start, np.ndarray | str | float | int | list):
            held.set_initval(held[rv.name], start)
    for key, own in draws.items():
        held.set_initval(held[key], own.to_numpy()[0, 0])
    return held, draws, stored


def decode(
    idata: Any,
    *,
    thin: int = 1,
    random_seed: Any = None,
    sweeps: int | None = None,
    progressbar: bool = True,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> Any:
    """Infer the modes and the state of a new recording, using the parameters of an earlier fit.

    Each draw of the parameters gets a draw of z and y given the model's data, so the result carries
    the uncertainty of the fit. The new data do not change the fitted parameters.

    Parameters
    ----------
    idata : InferenceData, DataTree or Dataset
        Pass the trace of the earlier fit. It need hold only the parameters.
    thin : int, default 1
        Only every `thin`-th draw is used.
    random_seed : int or numpy.random.Generator, optional
        The same seed gives the same result.
    sweeps : int, optional
        The sampler takes this many steps for each draw. By default a trial run measures how many it
        needs to forget the draw before. Without an SDE or new parameters, one step is exact.
    progressbar : bool, default True
        Whether work that takes more than two seconds shows its progress.
    var_name : str, optional
        This has no effect, since all processes of the model are decoded.
    model : pymc.Model, optional
        Pass a model of the new data, which may have any length, times and series. The default is
        the model in context. Parameters are matched with the trace by name, and by label along
        `dims`. One that the trace lacks, and any entry for a new individual, is inferred from the
        new data, under its prior given the fitted parameters.

    Returns
    -------
    InferenceData or DataTree
        The result is a trace of `model`, which every other function accepts.

    Examples
    --------
    Declare the same model on a new recording, and pass it with the earlier fit:

    >>> with declare(np.arange(6.0), [0.1, -0.1, 0.0, 1.1, 0.9, 1.0]):
    ...     decoded = ssde.decode(idata, thin=10)
    ...     best = ssde.most_probable_modes(decoded)
    >>> best.values.tolist()
    ['off', 'off', 'off', 'on', 'on', 'on']
    """
    if not (sweeps is None or (isinstance(sweeps, int | np.integer) and sweeps > 0)):
        raise ValueError(f"`sweeps` must be a positive integer or None, not {sweeps!r}.")
    model, rng = read_model(model), get_random_generator(random_seed, copy=False)
    if var_name is not None or not find_processes(model):
        choose_process(model, var_name)
    model = for_new_data(model, idata)
    matched = match(idata, model, thin)
    if matched.new:
        _log.info(f"Inferring {', '.join(matched.new)} from the new data, under the fit.")
    held, followed, stored = _held_at_first_draw(model, matched)
    origin = keep_fitted_clock(held, recorded_group(idata, "sample_stats"))
    sampler, shape = Sampler(held, followed), tuple(followed.sizes[d] for d in SAMPLE_DIMS)
    tensors = held.replace_rvs_by_values(list(stored.values()))
    draws: dict[str, np.ndarray] = {}
    stats: dict[str, np.ndarray] = {}
    for index in with_progress(math.prod(shape), "Decoding" if progressbar else None):
        chain, draw = divmod(index, shape[1])
        if draw == 0:
            sampler.tune(chain, rng)
            count = sweeps or sampler.steps_needed()
        recorded = sampler.advance(draw, count)
        known = values_at(held.value_vars, sampler.point)
        values = {name: value_of(t, known) for name, t in zip(stored, tensors, strict=True)}
        for table, found in ((draws, values), (stats, recorded)):
            for name, value in found.items():
                if index == 0:
                    table[name] = np.empty(shape + np.shape(value), np.asarray(value).dtype)
                table[name][chain, draw] = value
    if origin is not None:
        stats["time_origin"][:] = origin
    if matched.mixed:  # The steps saw a model in which those parameters are split in two.
        keep_fitted_clock(whole := without_transforms(model), recorded_group(idata, "sample_stats"))
        stats["model_fingerprint"][:] = model_fingerprint(whole)[0]
    coords = {dim: matched.draws[dim] for dim in SAMPLE_DIMS}
    groups = {
        "posterior": as_group(model, draws, SAMPLE_DIMS)
        .assign_coords(coords)
        .assign_attrs({"decoded": 1, NAME_IN_TRACE: __version__}),
        "sample_stats": xr.Dataset({k: (SAMPLE_DIMS, v) for k, v in stats.items()}, coords),
        "observed_data": as_group(model, find_observations(model)),
        "constant_data": as_group(model, find_constants(model)),
    }
    return new_trace({name: group for name, group in groups.items() if len(group)})
