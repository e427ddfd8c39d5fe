"""A trace together with the model that it came from, each checked against the other."""

import functools
import time
from collections.abc import Collection, Iterator, Sequence
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pymc.distributions.distribution import support_point
from pymc.model.transform.conditioning import remove_value_transforms
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from rich import get_console
from rich.progress import track

from pymc_ssde._compat import AnyModel, read_trace_group
from pymc_ssde.distributions.jump_process import JumpPathRV
from pymc_ssde.distributions.labels import mode_labels
from pymc_ssde.kernels.base.arrays import Path
from pymc_ssde.kernels.jumps.paths import decode, modes_at_rows
from pymc_ssde.ops.evaluation import shape_of, value_of
from pymc_ssde.ops.graph import Graph
from pymc_ssde.posterior.fitted_data import (
    cut_back_inputs,
    observed_values,
    other_model,
    require_fitted_data,
    require_fitted_entries,
)
from pymc_ssde.reading.processes import Process, find_processes

SAMPLE_DIMS = ("chain", "draw")
_SOME_DRAWS = 16
_QUIET_SECONDS = 2.0  # work that ends sooner shows no progress bar


def read_draws(idata: Any, thin: int = 1) -> xr.Dataset:
    """The posterior of a trace. Any single group, such as the prior, stands for itself."""
    if not isinstance(thin, int | np.integer) or thin < 1:
        raise ValueError(f"`thin` must be a positive integer, not {thin!r}. 1 uses every draw.")
    draws = idata if isinstance(idata, xr.Dataset) else read_trace_group(idata, "posterior")
    if draws is None and isinstance(idata, xr.DataTree):
        draws = idata.to_dataset()
    if draws is None or not all(draws.sizes.get(dim) for dim in SAMPLE_DIMS):
        raise ValueError(
            "`idata` holds no posterior draws along the dimensions chain and draw. Pass what "
            "pm.sample returned, or one group of a trace, such as idata.prior; select with lists, "
            "as in sel(chain=[0])."
        )
    return draws.transpose(*SAMPLE_DIMS, ...).isel(draw=slice(None, None, thin))


def read_model(model: pm.Model | None) -> pm.Model:
    model = pm.Model.get_context(error_if_none=False) if model is None else model
    if not isinstance(model, AnyModel):
        raise ValueError(
            "`model` must be the pm.Model that was sampled, or for decode and filter_forward that "
            "of the new data. Pass it, or call this function inside `with model:`."
        )
    return model.root


def without_transforms(model: pm.Model | None, names: Collection[str] | None = None) -> pm.Model:
    """A copy of the model whose value variables, or those named, are what a trace holds."""
    model = read_model(model)
    # PyMC refuses to copy a model that has `initval`s, which play no part after sampling, or `dims`
    # with a None among them.
    starts, dims = model.rvs_to_initial_values, model.named_vars_to_dims
    kept, partial = dict(starts), {name: own for name, own in dims.items() if None in own}
    starts.update(dict.fromkeys(kept))
    dims.update(dict.fromkeys(partial, ()))
    try:
        copy = remove_value_transforms(model, None if names is None else [model[n] for n in names])
    finally:
        starts.update(kept)
        dims.update(partial)
    copy.named_vars_to_dims.update(partial)
    order = {rv.name: place for place, rv in enumerate(model.observed_RVs)}
    copy.observed_RVs.sort(key=lambda rv: order[rv.name])
    return copy


def with_progress(count: int, description: str | None) -> Iterator[int]:
    """`range(count)`. With a description, long work shows its progress."""
    if get_console().is_jupyter and not find_spec("ipywidgets"):
        description = None  # rich would show a warning in place of the bar.
    deadline = time.monotonic() + _QUIET_SECONDS
    for index in range(count):
        if description and time.monotonic() > deadline:
            yield from track(range(index, count), description, transient=True)
            return
        yield index


def _is_replaced(model: pm.Model, process: Process) -> bool:
    """Whether `pm.do` has put other modes in z's place, which leaves its path without effect."""
    modes = model.named_vars.get(process.name)
    return process.is_free and modes is not None and process.path not in ancestors([modes])


def choose_process(model: pm.Model, var_name: str | None) -> Process:
    found = find_processes(model)
    processes = [process for process in found if not _is_replaced(model, process)]
    replaced = [process.name for process in found if process not in processes]
    if var_name in replaced or (replaced and not processes):
        raise ValueError(
            f"The modes of {var_name or replaced[0]} are fixed by pm.do in `model`, so `idata` has "
            "no draws of them. Give an SDE as `var_name`, or use a model in which they are free."
        )
    if not processes:
        raise ValueError("`model` has no MarkovJumpProcess. Pass the model that was sampled.")
    if var_name is None and len(processes) == 1:
        return processes[0]
    by_name = {name: p for p in processes for name in (p.name, *(d.name for d in p.diffusions))}
    if var_name not in by_name:
        cause = "the model has several processes" if var_name is None else "no process has it"
        raise ValueError(f"`var_name` is {var_name!r}, but {cause}. Give one of {sorted(by_name)}.")
    return by_name[var_name]


class Fit:
    """One process of a model and its draws, which are numbered through all chains."""

    def __init__(self, idata: Any, model: pm.Model, process: Process, draws: xr.Dataset) -> None:
        self.idata, self.model, self.process, self.draws = idata, model, process, draws
        self.appended: dict[str, np.ndarray] = {}
        """The whole of each `pm.Data` that was made longer for a forecast."""
        self._arrays: dict[str, np.ndarray] = {}

    @classmethod
    def read(cls, idata: Any, var_name: str | None, model: pm.Model | None, thin: int = 1) -> "Fit":
        draws, model = read_draws(idata, thin), without_transforms(model)
        appended = cut_back_inputs(idata, model)
        fit = cls(idata, model, choose_process(model, var_name), draws)
        fit.appended = appended
        require_fitted_data(idata, model, fit.process, fit._some_points)
        if fit.process.is_free and fit.process.path.name in draws:
            require_fitted_entries(idata, fit.process, lambda: fit.path(0))
        return fit

    def with_draws(self, draws: xr.Dataset) -> "Fit":
        fit = Fit(self.idata, self.model, self.process, draws)
        fit.appended = self.appended
        return fit

    def __len__(self) -> int:
        return self.draws.sizes["chain"] * self.draws.sizes["draw"]

    def each(self, description: str | None = None) -> Iterator[int]:
        """The number of every draw."""
        return with_progress(len(self), description)

    def array(self, name: str) -> np.ndarray:
        """The draws of one of the model's variables, along one leading axis."""
        if name not in self._arrays:
            if name not in self.draws:
                raise ValueError(
                    f"`idata` has no draws of {name!r}, which are needed here. Either it comes "
                    "from another model, or `var_names` of pm.sample left that variable out, or it "
                    "is not the whole of what pm.sample or decode returned."
                )
            draws, variable = self.draws[name], self.model[name]
            shape = shape_of(variable)
            if isinstance(variable.owner.op, JumpPathRV):
                shape = (*draws.shape[2:3], 2)  # Any number of slots will do.
            if draws.shape[2:] != shape:
                raise other_model(f"{name} has shape {draws.shape[2:]} there but {shape} here")
            self._arrays[name] = draws.to_numpy().reshape(len(self), *shape)
        return self._arrays[name]

    @functools.cached_property
    def examples(self) -> dict[Variable, np.ndarray]:
        """A value for each value variable: its first draw, or else a plausible stand-in."""
        known: dict[Variable, Any] = {}
        for rv in self.model.observed_RVs:
            known[rv] = value_of(self.model.rvs_to_values[rv])
        for rv in self.model.free_RVs:
            stored = rv.name in self.draws
            example = self.array(rv.name)[0] if stored else value_of(support_point(rv), {**known})
            known[rv] = np.asarray(example, rv.dtype)
        return {self.model.rvs_to_values[rv]: known[rv] for rv in self.model.free_RVs}

    def _some_points(self) -> list[dict[str, np.ndarray]]:
        indices = np.unique(np.linspace(0, len(self) - 1, _SOME_DRAWS).astype(int))
        examples = {value.name: example for value, example in self.examples.items()}
        stored = [name for name in examples if name in self.draws]
        return [examples | {name: self.array(name)[i] for name in stored} for i in indices]

    @functools.cached_property
    def graph(self) -> Graph:
        return Graph(self.examples)

    def data(self, rv: Variable) -> np.ndarray:
        return observed_values(self.model, rv)

    @functools.cached_property
    def _stored(self) -> tuple[np.ndarray, np.ndarray | None]:
        """The slots of every draw, and z at the rows if the trace has it."""
        process = self.process
        if not process.is_free:
            slots = value_of(self.model.rvs_to_values.get(process.path, process.path))
            return np.broadcast_to(slots, (len(self), *slots.shape)), None
        slots = self.array(process.path.name)
        modes = self.array(process.name) if process.name in self.draws else None
        for dim in self.model.named_vars_to_dims.get(process.name, ()):
            if dim in self.draws.coords and self.model.coords.get(dim) is not None:
                then, now = self.draws[dim].to_numpy(), np.asarray(self.model.coords[dim])
                if {then.dtype.kind, now.dtype.kind} <= set("iuf") and not np.array_equal(
                    then, now
                ):
                    raise other_model(f"the coordinate {dim!r} differs")
        return slots, modes

    def path(self, index: int) -> Path:
        process, (slots, modes) = self.process, self._stored
        try:
            path = decode(np.array(slots[index], np.float64), process.rows, process.n_modes)
        except ValueError:
            raise other_model(
                f"{process.path.name} does not fit the times, series and modes of {process.name}"
            ) from None
        if modes is not None and not np.array_equal(self.modes(path), modes[index]):
            raise other_model(f"at these times, {process.path.name} does not give {process.name}")
        return path

    def modes(self, path: Path) -> np.ndarray:
        """z at the user's rows."""
        return self.process.timeline.to_user(modes_at_rows(path, self.process.rows)).astype(np.int8)

    @property
    def mode_labels(self) -> list:
        return mode_labels(self.model, self.process.n_modes)

    def dims(self, name: str, ndim: int) -> list[str]:
        """The names of a variable's first `ndim` axes, as PyMC gives them."""
        declared = [*self.model.named_vars_to_dims.get(name, ()), *[None] * ndim]
        return [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(declared[:ndim])]

    def coords(self, dims: Sequence[str]) -> dict[str, Any]:
        labelled = [dim for dim in dims if self.model.coords.get(dim) is not None]
        coords = {dim: pd.Index(self.model.coords[dim], tupleize_cols=False) for dim in labelled}
        return coords | {dim: self.draws[dim].variable for dim in dims if dim in self.draws.coords}

    def labelled(self, values: np.ndarray, dims: Sequence[str], **coords: Any) -> xr.DataArray:
        """An array with one entry per draw as (chain, draw, *dims). `coords` overrule the model."""
        dims, shape = [*SAMPLE_DIMS, *dims], [self.draws.sizes[dim] for dim in SAMPLE_DIMS]
        coords |= self.coords([dim for dim in dims if dim not in coords])
        return xr.DataArray(values.reshape(*shape, *values.shape[1:]), coords, dims)
