"""Exact draws of z and y at any times: between the rows, and past the last of them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.util import get_random_generator

from pymc_ssde.kernels.base.arrays import Path
from pymc_ssde.kernels.states.sampling import draw_states
from pymc_ssde.posterior.evaluation import GaussianModel, Parameters
from pymc_ssde.posterior.fit import Fit
from pymc_ssde.posterior.fitted_data import other_model
from pymc_ssde.posterior.stretches import Forecasts, Stretches, divide
from pymc_ssde.posterior.times import Request, in_zone
from pymc_ssde.reading.processes import Diffusion


class _StatesAtRows:
    """The joint state at the sorted rows: as stored, or drawn again if some of it was left out."""

    def __init__(self, fit: Fit) -> None:
        self._fit, diffusions = fit, fit.process.diffusions
        self._data = {
            d.observed: fit.data(d.observed) for d in diffusions if d.observed is not None
        }
        absent = [
            d.name
            for d in diffusions
            if (d.free is not None and d.free.name not in fit.draws)
            or np.isnan(self._data.get(d.observed, 0.0)).any()
        ]
        self._gaussian = None
        if absent:
            self._gaussian = GaussianModel(
                fit,
                f"`idata` has no draws of {absent[0]}, and they cannot be made up exactly, since "
                "{terms} is not normal around an affine function of one row of it. Sample again "
                f"with {absent[0]} among `var_names`.",
            )

    def at(self, index: int, path: Path, rng: np.random.Generator) -> np.ndarray:
        fit, data = self._fit, self._data
        if self._gaussian is None:
            return fit.process.joint_states(
                lambda rv: data[rv] if rv in data else fit.array(rv.name)[index]
            )
        rows, _, dynamics, sites = self._gaussian.at(index)
        noise = rng.standard_normal((len(rows.times), fit.process.n))
        return draw_states(dynamics, rows, sites, path, noise)


class _StateDraws:
    """One SDE's draws at the requested times."""

    def __init__(self, fit: Fit, diffusion: Diffusion, parts: list[Stretches], group: Any) -> None:
        self.name, self._diffusion = diffusion.name, diffusion
        n_groups, _, n = diffusion.parameters.b.type.shape
        past = np.array(diffusion.rv.owner.op.grid.group)
        self._groups = {
            part: part.groups(self.name, past, n_groups, group)
            if isinstance(part, Forecasts)
            else part.continued(past)
            for part in parts
        }
        self._coefficients = Parameters(fit, diffusion.parameters.as_triples()[:1])
        self._values = np.empty((len(fit), sum(len(part.places) for part in parts), n))

    def draw(
        self, index: int, paths: dict[Stretches, Path], stored: np.ndarray, rng: np.random.Generator
    ) -> None:
        [coefficients], own = self._coefficients.at(index), stored[:, self._diffusion.axes]
        n = own.shape[1]
        if (coefficients[..., n * n + n :: n + 1] < 0).any():
            raise other_model(f"its draws give {self.name} a negative D")
        for part, path in paths.items():
            states = part.states(path, coefficients, self._groups[part], own, rng)
            self._values[index, part.places] = states
        if not np.isfinite(self._values[index]).all():
            raise ValueError(
                f"{self.name} overflows at these `times`, since some draws of A are unstable. "
                "Forecast less far, or give A a prior that keeps it stable."
            )

    def labelled(self, fit: Fit, coords: dict[str, Any]) -> xr.DataArray:
        if self._diffusion.rv.ndim == 1:
            return fit.labelled(self._values[..., 0], ["time"], **coords)
        return fit.labelled(self._values, ["time", fit.dims(self.name, 2)[1]], **coords)


def _check_group(fit: Fit, group: Any) -> None:
    process = fit.process
    tensors = {d.name: d.parameters.b for d in process.diffusions}
    if process.is_free:
        tensors[process.name] = process.path.owner.inputs[1]
    grouped = [name for name, tensor in tensors.items() if tensor.type.shape[0] > 1]
    if group is not None and not grouped:
        raise ValueError("`group` was given, but the process has no groups. Leave it out.")
    if isinstance(group, Mapping) and (unknown := [name for name in group if name not in grouped]):
        raise ValueError(f"`group` names {unknown[0]!r}, which has no groups. Use {grouped}.")


def draw_paths(
    fit: Fit,
    request: Request,
    group: Any,
    rng: np.random.Generator,
    with_states: bool = True,
    progressbar: bool = True,
) -> xr.Dataset:
    """`sample_paths` for arguments that have been read."""
    process, timeline = fit.process, fit.process.timeline
    _check_group(fit, group)
    fit.path(0)  # The clearest sign of a trace from another model comes first.
    parts = divide(process.rows, request)
    if isinstance(future := parts[-1], Forecasts):
        if not process.is_free:
            raise ValueError(
                f"`times` reach past the data, but the modes of {process.name} are fixed and have "
                "no rates to go on with. Forecast from a model in which they are free."
            )
        tensor = process.path.owner.inputs[1]
        rates, past = Parameters(fit, [tensor]), process.rows.rate_group
        rate_group = future.groups(process.name, past, tensor.type.shape[0], group)
    states = [_StateDraws(fit, d, parts, group) for d in process.diffusions if with_states]
    at_rows = _StatesAtRows(fit) if states else None
    modes = np.empty((len(fit), len(request.times)), np.int8)
    for index in fit.each("Sampling paths" if progressbar else None):
        path = fit.path(index)
        paths = {
            part: part.simulate(path, rates.at(index)[0], rate_group, rng)
            if isinstance(part, Forecasts)
            else part.cut(path)
            for part in parts
        }
        for part, piece in paths.items():
            modes[index, part.places] = part.modes(piece)
        if at_rows is not None:
            stored = at_rows.at(index, path, rng)
            for draws in states:
                draws.draw(index, paths, stored, rng)
    coords: dict[str, Any] = {"time": in_zone(timeline, request.times)}
    if timeline.labels is not None:
        coords["series"] = ("time", np.asarray(timeline.labels)[request.series])
    variables = {process.name: fit.labelled(modes, ["time"], **coords)} if process.is_free else {}
    return xr.Dataset(variables | {draws.name: draws.labelled(fit, coords) for draws in states})


def sample_paths(
    idata: Any,
    times: Any,
    random_seed: Any = None,
    *,
    series: Any = None,
    group: Any = None,
    thin: int = 1,
    progressbar: bool = True,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> xr.Dataset:
    """Draw z and y jointly at any times, once for each draw of a trace.

    Between rows the result is a bridge that passes through the stored draw, and after the last
    row it is a forecast. Both are exact. If the trace lacks y, it is drawn again from the data,
    which takes a normal likelihood.

    Parameters
    ----------
    idata : InferenceData, DataTree or Dataset
        What `pm.sample` returned, or one group of a trace.
    times : array_like
        Of the same kind as the model's times, in any order, and none before its series starts.
    random_seed : int or numpy.random.Generator, optional
    series : label or array_like, optional
        One label for all of `times`, or one for each. Needed if the process has several series.
    group : int, array_like of int or dict, optional
        Which parameters hold after the last row. An integer holds throughout. An array has an
        entry for each of `times`, which holds from that time to the next; up to the first of
        them that is not before the last row, that row's group holds. A dict gives either for each
        variable by name. By default a series whose group never changes keeps it.
    thin : int
        Use every `thin`-th draw.
    progressbar : bool
        Whether work that takes more than two seconds shows its progress.
    var_name : str, optional
        The z or y of the process to use, if the model has several.
    model : pymc.Model, optional
        By default the model in context.

    Returns
    -------
    xarray.Dataset
        z and each y that it drives, under their names, with dimensions (chain, draw, time, ...).
    """
    fit = Fit.read(idata, var_name, model, thin)
    request = Request.read(fit.process.timeline, times, series)
    # One seed used for two processes must not give them the same noise.
    seed = get_random_generator(random_seed, copy=False).integers(2**63)
    rng = np.random.default_rng([seed, *fit.process.name.encode()])
    return draw_paths(fit, request, group, rng, progressbar=progressbar)
