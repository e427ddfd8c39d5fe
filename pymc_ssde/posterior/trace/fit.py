"""This module pairs a trace with the model that it came from, and checks that they agree."""

import functools
import time
import zlib
from collections.abc import Iterator, Sequence
from importlib.util import find_spec
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from rich import get_console
from rich.progress import track

from pymc_ssde._compat import read_trace_group
from pymc_ssde.chain.moves.long_paths import redraw_jumps
from pymc_ssde.distributions.arguments.labels import mode_labels
from pymc_ssde.distributions.jump_process import JumpPathRV
from pymc_ssde.frames.dates import as_coordinate
from pymc_ssde.kernels.ctmc.packed_modes import lacks_jumps, stored_modes
from pymc_ssde.kernels.ctmc.paths import decode, jump_law, modes_at_rows, path_through
from pymc_ssde.kernels.linalg.arrays import Path
from pymc_ssde.posterior.trace.codings import with_fitted_coding
from pymc_ssde.posterior.trace.coordinates import in_model_order
from pymc_ssde.posterior.trace.fitted_data import (
    cut_back_inputs,
    observed_values,
    other_model,
    recorded_group,
    require_fitted_covariates,
    require_fitted_data,
    require_fitted_entries,
)
from pymc_ssde.posterior.trace.models import examples_of, keep_fitted_clock, without_transforms
from pymc_ssde.reading.processes import Process, find_processes
from pymc_ssde.symbolic.evaluation import shape_of, value_of
from pymc_ssde.symbolic.graph import Graph
from pymc_ssde.symbolic.named_axes import as_plain

SAMPLE_DIMS = ("chain", "draw")
_SOME_DRAWS = 16
_QUIET_SECONDS = 2.0  # work that ends sooner shows no progress bar


def read_draws(idata: Any, thin: int = 1) -> xr.Dataset:
    """Return every `thin`-th draw of the posterior, with chain and draw as the first axes.

    A single group of a trace, such as the prior, is taken in place of the posterior.
    """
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


def with_progress(count: int, description: str | None) -> Iterator[int]:
    """Yield the numbers below `count`. With a description, long work shows a progress bar."""
    if get_console().is_jupyter and not find_spec("ipywidgets"):
        description = None  # rich would show a warning in place of the bar.
    deadline = time.monotonic() + _QUIET_SECONDS
    for index in range(count):
        if description and time.monotonic() > deadline:
            yield from track(range(index, count), description, transient=True)
            return
        yield index


def _is_replaced(model: pm.Model, process: Process) -> bool:
    """Tell whether `pm.do` has replaced z, which leaves its path without effect."""
    modes = model.named_vars.get(process.name)
    return process.is_free and modes is not None and process.path not in ancestors([modes])


def choose_process(model: pm.Model, var_name: str | None) -> Process:
    """Return the process whose z or y is called `var_name`, or else the model's only one."""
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
    """Holds one process of a model and its draws, which are numbered through all chains."""

    def __init__(self, idata: Any, model: pm.Model, process: Process, draws: xr.Dataset) -> None:
        self.idata, self.model, self.process, self.draws = idata, model, process, draws
        self.appended: dict[str, np.ndarray] = {}
        """This holds the whole of each `pm.Data` that was made longer for a forecast."""
        self._arrays: dict[str, np.ndarray] = {}

    @classmethod
    def read(cls, idata: Any, var_name: str | None, model: pm.Model | None, thin: int = 1) -> "Fit":
        """Return the fit for a user's arguments, and refuse a model that does not match it.

        The fit's `model` is a private copy without transforms.
        """
        draws, model = read_draws(idata, thin), without_transforms(model)
        model = with_fitted_coding(model, idata)
        appended = cut_back_inputs(idata, model)
        keep_fitted_clock(model, recorded_group(idata, "sample_stats"))
        draws, reordered = in_model_order(draws, model)
        fit = cls(idata, model, choose_process(model, var_name), draws)
        fit.appended = appended
        try:
            require_fitted_data(idata, model, fit.process, fit._some_points)
            require_fitted_covariates(idata, model, draws)
        except ValueError as error:
            if not reordered:
                raise
            order = f"`model` lists the coordinate {reordered[0]!r} in another order than the fit"
            raise ValueError(f"{error} Also, {order}, which may be the cause.") from None
        if fit.process.is_free and fit.process.path.name in draws:
            require_fitted_entries(idata, fit.process, fit._listed_path)
        return fit

    def with_draws(self, draws: xr.Dataset) -> "Fit":
        """Return a fit of the same model with other draws, which are not checked."""
        fit = Fit(self.idata, self.model, self.process, draws)
        fit.appended = self.appended
        return fit

    def __len__(self) -> int:
        return self.draws.sizes["chain"] * self.draws.sizes["draw"]

    def each(self, description: str | None = None) -> Iterator[int]:
        """Yield the number of every draw. With a description, long work shows a progress bar."""
        return with_progress(len(self), description)

    def array(self, name: str) -> np.ndarray:
        """Return the draws of one of the model's variables, along one leading axis."""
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
        """Return a value for each value variable: its first draw, or else a plausible one."""
        stored = [rv for rv in self.model.free_RVs if rv.name in self.draws]
        first = {rv: self.array(rv.name)[0] for rv in stored}
        # An example of a path needs its jumps.
        unlisted = [
            rv for rv in stored if isinstance(rv.owner.op, JumpPathRV) and lacks_jumps(first[rv])
        ]
        return examples_of(self.model, {rv.name: first[rv] for rv in stored if rv not in unlisted})

    def _some_points(self) -> list[dict[str, np.ndarray]]:
        """Return a few evenly spaced draws, each with a value for every variable."""
        indices = np.unique(np.linspace(0, len(self) - 1, _SOME_DRAWS).astype(int))
        examples = {value.name: example for value, example in self.examples.items()}
        stored = [name for name in examples if name in self.draws]
        return [examples | {name: self.array(name)[i] for name in stored} for i in indices]

    @functools.cached_property
    def graph(self) -> Graph:
        """Return the `Graph` that finds shapes, values and dependencies from `examples`."""
        return Graph(self.examples)

    def data(self, rv: Variable) -> np.ndarray:
        """Return the values of an observed variable, with NaN where they are masked."""
        return observed_values(self.model, rv)

    @functools.cached_property
    def _stored(self) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the stored path of every draw, and z at the rows if the trace has it."""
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

    def stored_path(self, index: int) -> Path:
        """Return the path of a draw as far as the trace holds it.

        If the draw had too many jumps to store, the result is right at the rows but not between.
        """
        process, (slots, modes) = self.process, self._stored
        own, rows = np.array(slots[index], np.float64), process.rows
        try:
            if lacks_jumps(own):
                path = path_through(stored_modes(own, rows, process.n_modes), rows)
            else:
                path = decode(own, rows, process.n_modes)
        except ValueError:
            raise other_model(
                f"{process.path.name} does not fit the times, series and modes of {process.name}"
            ) from None
        if modes is not None and not np.array_equal(self._modes_along(path), modes[index]):
            raise other_model(f"at these times, {process.path.name} does not give {process.name}")
        return path

    @functools.cached_property
    def without_jumps(self) -> np.ndarray:
        """Tell for each draw whether the trace holds only its modes at the rows."""
        return lacks_jumps(self._stored[0])

    @functools.cached_property
    def data_see_jumps(self) -> bool:
        """Tell whether the data can depend on more of the path than its modes at the rows."""
        return bool(self.process.diffusions) or self.process.timeline.ends is not None

    @functools.cached_property
    def _rates(self) -> Variable:
        """Return the tensor of the rates, written in the model's value variables."""
        return as_plain(self.model.replace_rvs_by_values(self.process.law[:1]))[0]

    def path(self, index: int) -> Path:
        """Return the whole path of a draw. Jumps that the trace lacks are drawn again."""
        process, path, slots = self.process, self.stored_path(index), self._stored[0][index]
        if not self.without_jumps[index]:
            return path
        lacking = (
            f"{self.without_jumps.sum()} draws of {process.name} have more jumps than `max_jumps`, "
            "so `idata` holds only their modes at the rows"
        )
        if self.data_see_jumps:
            raise ValueError(
                f"{lacking}. The parameters are right, but this function needs the jumps. Declare "
                f"the process with max_jumps={4 * len(slots)}, and sample again."
            )
        drawn = {value: self.array(value.name)[index] for value in self.graph.needs(self._rates)}
        rates = np.array(value_of(self._rates, self.examples | drawn), np.float64, order="C")
        law = jump_law(rates, np.full((len(path.first) - 1, process.n_modes), 1 / process.n_modes))
        # The seed follows from the draw, so that all functions describe the same path.
        rng = np.random.default_rng(
            [zlib.crc32(own.tobytes()) for own in (slots, np.float32(rates))]
        )
        modes = modes_at_rows(path, process.rows)
        if (whole := redraw_jumps(law, process.rows, modes, len(slots) - 1, rng)) is None:
            raise ValueError(
                f"{lacking}, and one has too many jumps to list, at rates of up to "
                f"{rates.max():.3g}. Give `rates` a prior with less weight on such values."
            )
        return whole

    def _listed_path(self) -> Path | None:
        """Return the first path whose jumps are stored, or None if there is none."""
        listed = np.flatnonzero(~self.without_jumps)
        return self.stored_path(listed[0]) if len(listed) else None

    def path_behind_data(self, index: int) -> Path:
        """Return a path that gives the data the same density as the whole path of a draw does."""
        return self.path(index) if self.data_see_jumps else self.stored_path(index)

    def _modes_along(self, path: Path) -> np.ndarray:
        return self.process.timeline.to_user(modes_at_rows(path, self.process.rows)).astype(np.int8)

    def modes(self, index: int) -> np.ndarray:
        """Return z of a draw at the user's rows."""
        return self._modes_along(self.stored_path(index))

    @property
    def mode_labels(self) -> list:
        """Return the names of the modes, or their numbers if the model does not name them."""
        return mode_labels(self.model, self.process.n_modes)

    def dims(self, name: str, ndim: int) -> list[str]:
        """Return the names of a variable's first `ndim` axes, as PyMC gives them."""
        declared = [*self.model.named_vars_to_dims.get(name, ()), *[None] * ndim]
        return [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(declared[:ndim])]

    def coords(self, dims: Sequence[str]) -> dict[str, Any]:
        """Return the labels along some dimensions, from the trace or else from the model."""
        labelled = [dim for dim in dims if self.model.coords.get(dim) is not None]
        coords = {dim: as_coordinate(self.model.coords[dim]) for dim in labelled}
        return coords | {dim: self.draws[dim].variable for dim in dims if dim in self.draws.coords}

    def labelled(self, values: np.ndarray, dims: Sequence[str], **coords: Any) -> xr.DataArray:
        """Turn an array with one entry per draw into a DataArray over (chain, draw, *dims).

        Any `coords` overrule the labels of the trace and the model.
        """
        dims, shape = [*SAMPLE_DIMS, *dims], [self.draws.sizes[dim] for dim in SAMPLE_DIMS]
        coords |= self.coords([dim for dim in dims if dim not in coords])
        return xr.DataArray(values.reshape(*shape, *values.shape[1:]), coords, dims)
