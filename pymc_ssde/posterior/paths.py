"""Exact draws of z and y at any times: between the rows, and past the last of them."""

import logging
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.util import get_random_generator

from pymc_ssde.kernels.base.arrays import Path
from pymc_ssde.kernels.states.sampling import draw_states
from pymc_ssde.posterior.evaluation import GaussianModel, Parameters
from pymc_ssde.posterior.fit import Fit
from pymc_ssde.posterior.futures import Wishes, future_parameters, invalid_draws
from pymc_ssde.posterior.inputs import read_inputs
from pymc_ssde.posterior.observations import Observables, drawn_together
from pymc_ssde.posterior.stretches import Forecasts, Stretches, divide
from pymc_ssde.posterior.times import Request, in_zone
from pymc_ssde.reading.entrywise import NotEntrywise
from pymc_ssde.reading.processes import Diffusion

_log = logging.getLogger("pymc.ssde")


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

    def __init__(
        self, fit: Fit, diffusion: Diffusion, parts: list[Stretches], wishes: Wishes
    ) -> None:
        self.name, self._diffusion, n = diffusion.name, diffusion, diffusion.parameters.n
        past, tensor = (
            np.array(diffusion.rv.owner.op.grid.group),
            diffusion.parameters.as_triples()[0],
        )
        self._dynamics = {
            part: future_parameters(fit, part, self.name, tensor, past, wishes)
            if isinstance(part, Forecasts)
            else (Parameters(fit, [tensor]), part.continued(past))
            for part in parts
        }
        self.values = np.empty((len(fit), sum(len(part.places) for part in parts), n))

    def draw(
        self, index: int, paths: dict[Stretches, Path], stored: np.ndarray, rng: np.random.Generator
    ) -> None:
        own, n = stored[:, self._diffusion.axes], self.values.shape[2]
        for part, path in paths.items():
            parameters, groups = self._dynamics[part]
            [coefficients] = parameters.at(index)
            if (coefficients[..., n * n + n :: n + 1] < 0).any():
                raise invalid_draws(parameters, f"{self.name} a negative D")
            self.values[index, part.places] = part.states(path, coefficients, groups, own, rng)
        if not np.isfinite(self.values[index]).all():
            raise ValueError(
                f"{self.name} overflows at these `times`, since some draws of A are unstable. "
                "Forecast less far, or give A a prior that keeps it stable."
            )

    def labelled(self, fit: Fit, coords: dict[str, Any]) -> xr.DataArray:
        if self._diffusion.rv.ndim == 1:
            return fit.labelled(self.values[..., 0], ["time"], **coords)
        return fit.labelled(self.values, ["time", fit.dims(self.name, 2)[1]], **coords)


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


def _observations(
    fit: Fit, request: Request, wishes: Wishes, paths: tuple, coords: dict, rng: np.random.Generator
) -> Iterator[tuple[str, xr.DataArray]]:
    """Of z and the joint state in `paths`."""
    for names in drawn_together(fit):
        left_out = f"{' with '.join(names)} is left out of the paths, since it"
        try:
            observables = Observables(fit, names, wishes.inputs)
            found = observables.draws(request, paths, rng, strictly=True)
        except NotEntrywise as error:
            _log.warning(f"{left_out} depends on {error}.")
        except Exception as error:  # of any kind from a user's own sampler; z and y stand
            _log.warning(f"{left_out} cannot be drawn ({error!r:.300}).")
        else:
            for (name, layout), values in zip(observables.layouts.items(), found, strict=True):
                dims = fit.dims(name, values.ndim - 1)
                del dims[layout.axis]
                yield name, fit.labelled(values, ["time", *dims], **coords)


def draw_paths(
    fit: Fit,
    request: Request,
    group: Any,
    rng: np.random.Generator,
    *,
    inputs: Any = None,
    with_states: bool = True,
    observations: bool = False,
    progressbar: bool = True,
) -> xr.Dataset:
    """`sample_paths` for a fit and times that have been read."""
    process, timeline = fit.process, fit.process.timeline
    inputs, group = read_inputs(fit, inputs, group, request)
    _check_group(fit, group)
    wishes = Wishes(group, inputs)
    fit.path(0)  # The clearest sign of a trace from another model comes first.
    parts = divide(process.rows, request)
    if isinstance(future := parts[-1], Forecasts):
        if not process.is_free:
            raise ValueError(
                f"`times` reach past the data, but the modes of {process.name} are fixed and have "
                "no rates to go on with. Forecast from a model in which they are free."
            )
        tensor, past = process.path.owner.inputs[1], process.rows.rate_group
        rates, rate_group = future_parameters(fit, future, process.name, tensor, past, wishes)
    states = [_StateDraws(fit, d, parts, wishes) for d in process.diffusions if with_states]
    at_rows = _StatesAtRows(fit) if states else None
    modes = np.empty((len(fit), len(request.times)), np.int8)
    for index in fit.each("Sampling paths" if progressbar else None):
        path = fit.path(index)
        paths = {part: part.cut(path) for part in parts if not isinstance(part, Forecasts)}
        if isinstance(future, Forecasts):
            [matrices] = rates.at(index)
            if not ((matrices >= 0) & (matrices < np.inf)).all():
                raise invalid_draws(rates, f"{process.name} a rate that is negative or not finite")
            paths[future] = future.simulate(path, matrices, rate_group, rng)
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
    variables |= {draws.name: draws.labelled(fit, coords) for draws in states}
    if observations:
        joint = np.concatenate([d.values for d in states] or [np.zeros((*modes.shape, 1))], axis=2)
        variables.update(_observations(fit, request, wishes, (modes, joint), coords, rng))
    return xr.Dataset(variables)


def sample_paths(
    idata: Any,
    times: Any,
    random_seed: Any = None,
    *,
    series: Any = None,
    group: Any = None,
    inputs: Any = None,
    observations: bool = True,
    thin: int = 1,
    progressbar: bool = True,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> xr.Dataset:
    """Draw z, y and observations jointly at any times, once for each draw of a trace.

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
    inputs : dict, optional
        Values of the model's `pm.Data`, by name: an entry for each of `times`, or one for all. In
        the rates and the SDEs they hold as `group` does, and in a likelihood at their own times.
        Entries that `pm.set_data` has added to the fitted ones do as well: `group` then points at
        them, and by default they belong to `times` in order.
    observations : bool
        Whether to draw each observed variable too. One that uses several times at once, or an
        input that changes and is not given, is left out, with a message.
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
        z, each y that it drives and the observed variables, under their names, with dimensions
        (chain, draw, time, ...).
    """
    fit = Fit.read(idata, var_name, model, thin)
    request = Request.read(fit.process.timeline, times, series)
    # One seed used for two processes must not give them the same noise.
    seed = get_random_generator(random_seed, copy=False).integers(2**63)
    rng = np.random.default_rng([seed, *fit.process.name.encode()])
    return draw_paths(
        fit, request, group, rng, inputs=inputs, observations=observations, progressbar=progressbar
    )
