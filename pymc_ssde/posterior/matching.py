"""Which draws of a trace carry over to a model that is declared on other data."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_ssde.ops.evaluation import shape_of
from pymc_ssde.posterior.fit import SAMPLE_DIMS, read_draws
from pymc_ssde.posterior.fitted_data import recorded_group
from pymc_ssde.reading.checksum import data_checksum
from pymc_ssde.reading.processes import Process, find_processes, time_origin

_SOME_DRAWS = 64
_CURE = (
    "Declare it as it was fitted, with the same modes. For new individuals, give it `dims` whose "
    "coords are their `series` labels, other than 0, 1, 2 and so on, which count as positions; or "
    "give it a name that the trace does not have."
)


class Match(NamedTuple):
    draws: xr.Dataset  # of the parameters that carry over, laid out as the model has them
    new: list[str]  # the other parameters, which belong to the new data


def _few(labels: pd.Index) -> str:
    return f"{labels[:4].tolist()}{' and so on' if len(labels) > 4 else ''}"


class _Axes:
    """What the dimensions of a model run over."""

    def __init__(self, model: pm.Model, processes: list[Process]) -> None:
        self._model, declared = model, model.named_vars_to_dims
        self.rows = {dim for p in processes for dim in declared.get(p.name, ())[:1] if p.is_free}
        self._series = [p.timeline.labels for p in processes if p.timeline.labels is not None]
        sizes = [p.n_modes for p in processes if p.n_modes > 1]
        self._mode_lengths = {*sizes, *(size * (size - 1) for size in sizes)}
        self._counts = {p.timeline.n_series for p in processes}
        self.modes = ", ".join(f"{p.name} has {p.n_modes} modes" for p in processes)

    def are_other_individuals(self, dim: str, then: pd.Index) -> bool:
        """Whether labels are one for each series, and the series have names of their own."""
        if dim == "mode" or pd.api.types.is_integer_dtype(then):
            return False
        named = [own for own in self._series if not pd.api.types.is_integer_dtype(own)]
        return any(len(own) == len(then) and not own.isin(then).all() for own in named)

    def places(self, name: str, dim: str, then: pd.Index) -> np.ndarray | None:
        """Where the model's labels stand among the trace's; None if some individuals are new."""
        now = pd.Index(self._model.coords[dim], tupleize_cols=False)
        numbered = [own.equals(pd.RangeIndex(len(own))) for own in (then, now)]
        if now.equals(then) or all(numbered) or not then.is_unique:
            return np.arange(len(then))
        places, named = then.get_indexer(now), any(own.isin(now).all() for own in self._series)
        # Modes or channels that have been renamed or reordered keep their number.
        renamed = len(now) == len(then) and (len(now) == 1 or len(now) in self._mode_lengths)
        counted = len(now) in self._counts and dim != "mode" and not renamed
        if (named or counted) and (places >= 0).all():
            return places
        if named or (counted and (places < 0).all()):
            return None
        if any(numbered) and len(now) == len(then):
            return np.arange(len(then))
        raise ValueError(
            f"{name} is labelled {_few(then)} along {dim!r} in `idata`, but {_few(now)} in "
            f"`model`, where {self.modes}. {_CURE}"
        )


def _carried_over(
    model: pm.Model, rv: Variable, draws: xr.DataArray, axes: _Axes
) -> np.ndarray | None:
    values, shape = draws.to_numpy(), shape_of(rv)
    for axis, dim in enumerate(model.named_vars_to_dims.get(rv.name, ()), len(SAMPLE_DIMS)):
        if dim in draws.dims[axis : axis + 1] and dim in draws.indexes and model.coords.get(dim):
            if (places := axes.places(rv.name, dim, draws.indexes[dim])) is None:
                return None
            values = values.take(places, axis)
    for dim in draws.indexes.keys() - {*SAMPLE_DIMS, *model.named_vars_to_dims.get(rv.name, ())}:
        if values.shape[2:] == shape and axes.are_other_individuals(str(dim), draws.indexes[dim]):
            raise ValueError(
                f"{rv.name} is labelled {_few(draws.indexes[dim])} along {dim!r} in `idata`, but "
                f"has no such `dims` in `model`, whose series are others. {_CURE}"
            )
    if values.shape[2:] != shape:
        raise ValueError(
            f"{rv.name} has shape {values.shape[2:]} in `idata` but {shape} in `model`, where "
            f"{axes.modes}. {_CURE}"
        )
    return values


def _require_as_many_modes(idata: Any, draws: xr.Dataset, processes: list[Process]) -> None:
    """Where no parameter's shape has shown a difference."""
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
    then, now = float(stats.get("time_unit", xr.DataArray(0)).max()), processes[0].timeline.seconds
    if len(processes) == 1 and then and now and not np.isclose(then, now):
        raise ValueError(
            f"`time_unit` is {pd.Timedelta(seconds=now)} in `model`, but the parameters of `idata` "
            f"are per {pd.Timedelta(seconds=then)}. Declare {processes[0].name} with that unit."
        )


def _warn_of_other_origin(stats: xr.Dataset, processes: list[Process]) -> None:
    """No error, since a new run of the same protocol rightly starts its own clock."""
    then, now = float(stats.get("time_origin", xr.DataArray(0)).max()), time_origin(processes)
    if then and now and then != now:
        fitted, here = (pd.Timestamp(own, unit="s").round("ms") for own in (then, now))
        warnings.warn(
            f"`drift` or `rates` use t, which counts from the earliest of `times`: {fitted} in the "
            f"fit, but {here} in `model`. If both are to share one clock, as for a daily rhythm, "
            "the result is wrong. Then give `times` as numbers on that clock.",
            stacklevel=4,
        )


def match(idata: Any, model: pm.Model, thin: int) -> Match:
    """By name, and by label along dimensions that have coords."""
    draws, processes = read_draws(idata, thin), find_processes(model)
    axes, members = _Axes(model, processes), {rv for p in processes for rv in p.members}
    stats = recorded_group(idata, "sample_stats") or xr.Dataset()
    same_data = "data_checksum" in stats and (stats["data_checksum"] == data_checksum(model)).all()
    kept, new, absent = {}, [], []
    for rv in (rv for rv in model.free_RVs if members.isdisjoint(ancestors([rv]))):
        dims = model.named_vars_to_dims.get(rv.name, ())
        by_row = rv.name.endswith("_unobserved") or not axes.rows.isdisjoint(dims)
        values = None
        if rv.name not in draws:
            absent += [rv.name] * (not by_row)
        elif same_data or not by_row:
            values = _carried_over(model, rv, draws[rv.name], axes)
        if values is None:
            new.append(rv.name)
        elif not np.isfinite(values).all():
            raise ValueError(f"Some draws of {rv.name} in `idata` are not finite. Leave them out.")
        else:
            own = [f"{rv.name} axis {axis}" for axis in range(rv.ndim)]
            kept[rv.name] = [*SAMPLE_DIMS, *own], values.astype(rv.dtype)
    _require_as_many_modes(idata, draws, processes)
    if processes:
        _require_same_unit(stats, processes)
        _warn_of_other_origin(stats, processes)
    if absent and not kept:
        raise ValueError(
            f"`idata` has no draws of {', '.join(absent)}, nor of any other parameter of `model`. "
            "Give the parameters the names that they were fitted under, and keep them among "
            "`var_names` of pm.sample."
        )
    return Match(xr.Dataset(kept, {dim: draws[dim].to_numpy() for dim in SAMPLE_DIMS}), new)
