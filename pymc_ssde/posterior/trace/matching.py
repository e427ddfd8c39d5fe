"""This module decides which draws of a trace carry over to a model of other data.

Parameters are matched by name, and their entries by label. A parameter of the population carries
over whole. One that has an entry for each individual carries over only for the individuals that the
fit has seen.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_ssde.frames.comparing import few
from pymc_ssde.posterior.trace.coordinates import Axes, labels_in_trace
from pymc_ssde.posterior.trace.fit import SAMPLE_DIMS, read_draws
from pymc_ssde.posterior.trace.fitted_data import recorded_group
from pymc_ssde.reading.checksum import data_checksum
from pymc_ssde.reading.fingerprint import series_checksum
from pymc_ssde.reading.processes import Process, find_processes
from pymc_ssde.symbolic.evaluation import shape_of

_SOME_DRAWS = 64
_CURE = (
    "Declare it as it was fitted, with the same modes. For new individuals, give it `dims` whose "
    "coords are their `series` labels, other than 0, 1, 2 and so on, which count as positions; or "
    "give it a name that the trace does not have."
)


class Carried(NamedTuple):
    """Holds a parameter's draws in the model's layout, and marks the entries that were fitted."""

    values: np.ndarray  # (chain, draw, ...)
    fitted: np.ndarray  # false for the entries of individuals that the fit has not seen


class Match(NamedTuple):
    """Divides the parameters of a model by where their values come from."""

    draws: xr.Dataset  # of the parameters that carry over, laid out as the model has them
    new: list[str]  # the other parameters, which belong to the new data
    mixed: dict[str, Carried]  # those of the latter that also have entries of known individuals


def _positions_in_trace(axes: Axes, name: str, dim: str, then: pd.Index) -> np.ndarray:
    """Return where the model's labels stand among the trace's, with -1 for a new individual."""
    now = axes.labels(dim)
    numbered = [own.equals(pd.RangeIndex(len(own))) for own in (then, now)]
    if now.equals(then) or all(numbered) or not then.is_unique:
        return np.arange(len(then))
    positions = then.get_indexer(now)
    reordered = len(now) == len(then) and (positions >= 0).all()
    if any(numbered) and len(now) == len(then) and not (reordered or axes.labels_series(dim)):
        return np.arange(len(then))
    if (reordered and not axes.may_be_modes(dim)) or axes.are_individuals(dim):
        return positions
    raise ValueError(
        f"{name} is labelled {few(then)} along {dim!r} in `idata`, but {few(now)} in `model`, "
        f"where {axes.modes}. {_CURE}"
    )


def _require_labels_for_individuals(
    axes: Axes, rv: Variable, draws: xr.DataArray, unlabelled: list[int], fitted_series: int | None
) -> None:
    """Refuse a parameter that has an entry for each fitted series, if the series are others now."""
    for axis in unlabelled:
        dim, length = str(draws.dims[2 + axis]), draws.shape[2 + axis]
        if dim in draws.indexes and axes.are_other_individuals(dim, draws.indexes[dim]):
            raise ValueError(
                f"{rv.name} is labelled {few(draws.indexes[dim])} along {dim!r} in `idata`, but "
                f"has no such `dims` in `model`, whose series are others. {_CURE}"
            )
        if length > 1 and length == fitted_series:
            entries = axes.individuals.entries(rv.name, axis)
            if entries is not None and len(set(entries)) == len(entries):
                raise ValueError(
                    f"{rv.name} has an entry for each series, but no labels that say whose, and "
                    "the series of `model` are not the fitted ones in their order. Give it `dims` "
                    "with labels, both in the fit and here; for new individuals, a name that the "
                    "trace does not have will do too."
                )


def _carried_over(
    model: pm.Model, rv: Variable, draws: xr.DataArray, axes: Axes, fitted_series: int | None
) -> Carried | None:
    """Match a parameter's draws with the model, or return None if it belongs to the new data.

    `fitted_series` is the number of series in the fit, if they are known not to be the model's.
    """
    values, shape, labelled = draws.to_numpy(), shape_of(rv), set()
    fitted, core = np.ones(shape, bool), getattr(rv.owner.op, "ndim_supp", 0) or 0
    for axis, dim in enumerate(model.named_vars_to_dims.get(rv.name, ())):
        if (
            dim in draws.dims[2 + axis : 3 + axis]
            and dim in draws.indexes
            and model.coords.get(dim)
        ):
            positions = _positions_in_trace(axes, rv.name, dim, labels_in_trace(draws, dim))
            # A prior that ties the individuals together cannot be split between two sources.
            if (positions < 0).all() or ((positions < 0).any() and axis >= len(shape) - core):
                return None
            values = values.take(positions, 2 + axis)
            if len(positions) == shape[axis]:
                np.moveaxis(fitted, axis, 0)[positions < 0] = False
            numbered = draws.indexes[dim].equals(pd.RangeIndex(draws.sizes[dim]))
            labelled |= {axis} if axes.labels_series(dim) or not numbered else set()
    if values.shape[2:] != shape:
        raise ValueError(
            f"{rv.name} has shape {values.shape[2:]} in `idata` but {shape} in `model`, where "
            f"{axes.modes}. {_CURE}"
        )
    unlabelled = [axis for axis in range(len(shape)) if axis not in labelled]
    _require_labels_for_individuals(axes, rv, draws, unlabelled, fitted_series)
    return Carried(values, fitted)


def _other_series(stats: xr.Dataset, processes: list[Process]) -> int | None:
    """Return the number of fitted series, if the trace shows that they are not the model's."""
    if not processes or "series_checksum" not in stats:
        return None
    fitted = int(stats["series_checksum"].max())
    return None if fitted == series_checksum(processes[0]) else fitted >> 32


def _require_as_many_modes(idata: Any, draws: xr.Dataset, processes: list[Process]) -> None:
    """Refuse a model with another number of modes, even if no parameter's shape shows it."""
    free = [process for process in processes if process.is_free]
    stats, paths = recorded_group(idata, "sample_stats"), [p.path.name for p in free]
    for process in (p for p in free if p.path.name in draws):
        some = draws[process.path.name][:, :: -(-draws.sizes["draw"] // _SOME_DRAWS), :, 1]
        fitted, exact = int(some.max()) + 1, False
        alone = [name for name in map(str, draws) if name.endswith("_path")] == paths[:1] == paths
        if alone and stats is not None and "n_modes" in stats:
            fitted, exact = int(stats["n_modes"].max()), True
        if fitted > process.n_modes or (exact and fitted < process.n_modes):
            raise ValueError(
                f"{process.name} has {process.n_modes} modes in `model`, but `idata` was fitted "
                f"with {'' if exact else 'at least '}{fitted}. Declare it with as many."
            )


def _require_same_unit(stats: xr.Dataset, processes: list[Process]) -> None:
    """Refuse a model whose `time_unit` is not the one that the parameters were fitted in."""
    then, now = float(stats.get("time_unit", xr.DataArray(0)).max()), processes[0].timeline.seconds
    if len(processes) == 1 and then and now and not np.isclose(then, now):
        raise ValueError(
            f"`time_unit` is {pd.Timedelta(seconds=now)} in `model`, but the parameters of `idata` "
            f"are per {pd.Timedelta(seconds=then)}. Declare {processes[0].name} with that unit."
        )


def match(idata: Any, model: pm.Model, thin: int) -> Match:
    """Match the parameters of a trace with a model by name, and by label along their dims."""
    draws, processes = read_draws(idata, thin), find_processes(model)
    axes, members = Axes(model, processes), {rv for p in processes for rv in p.members}
    stats = recorded_group(idata, "sample_stats") or xr.Dataset()
    same_data = "data_checksum" in stats and (stats["data_checksum"] == data_checksum(model)).all()
    kept, new, absent, mixed = {}, [], [], {}
    fitted_series = None if same_data else _other_series(stats, processes)
    for rv in (rv for rv in model.free_RVs if members.isdisjoint(ancestors([rv]))):
        dims = model.named_vars_to_dims.get(rv.name, ())
        by_row = rv.name.endswith("_unobserved") or not axes.rows.isdisjoint(dims)
        carried = None
        if rv.name not in draws:
            absent += [rv.name] * (not by_row)
        elif same_data or not by_row:
            carried = _carried_over(model, rv, draws[rv.name], axes, fitted_series)
        if carried is None:
            new.append(rv.name)
        elif not np.isfinite(carried.values).all():
            raise ValueError(f"Some draws of {rv.name} in `idata` are not finite. Leave them out.")
        elif not carried.fitted.all():
            new.append(rv.name)
            mixed[rv.name] = carried
        else:
            own = [f"{rv.name} axis {axis}" for axis in range(rv.ndim)]
            kept[rv.name] = [*SAMPLE_DIMS, *own], carried.values.astype(rv.dtype)
    _require_as_many_modes(idata, draws, processes)
    if processes:
        _require_same_unit(stats, processes)
    if absent and not kept:
        raise ValueError(
            f"`idata` has no draws of {', '.join(absent)}, nor of any other parameter of `model`. "
            "Give the parameters the names that they were fitted under, and keep them among "
            "`var_names` of pm.sample."
        )
    coords = {dim: draws[dim].to_numpy() for dim in SAMPLE_DIMS}
    return Match(xr.Dataset(kept, coords), new, mixed)
