"""Exact draws of z and y at any times: between the rows, and past the last of them."""

import logging
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.util import get_random_generator

from pymc_ssde.posterior.paths.futures import Wishes
from pymc_ssde.posterior.paths.inputs import read_inputs
from pymc_ssde.posterior.paths.new_exposures import NewExposures
from pymc_ssde.posterior.paths.observations import (
    Observables,
    drawn_together,
    observed_variables,
    uses_exposures,
)
from pymc_ssde.posterior.paths.path_draws import DrawnPaths, PathDraws
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.posterior.trace.times import Request, in_zone
from pymc_ssde.symbolic.entrywise import NotEntrywise

_log = logging.getLogger("pymc.ssde")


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
    fit: Fit,
    request: Request,
    wishes: Wishes,
    paths: DrawnPaths,
    hindrance: str | None,
    coords: dict,
    rng: np.random.Generator,
) -> Iterator[tuple[str, xr.DataArray]]:
    """`hindrance` says why `paths` has nothing on exposures, if some variable needs them."""
    for names in drawn_together(fit):
        left_out = f"{' with '.join(names)} is left out of the paths, since it"
        try:
            if hindrance and uses_exposures(fit, [fit.model[name] for name in names]):
                raise NotEntrywise(hindrance)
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
    fit.stored_path(0)  # The clearest sign of a trace from another model comes first.
    drawing, exposures, hindrance = PathDraws(fit, request, wishes, with_states), None, None
    if observations and uses_exposures(fit, list(observed_variables(fit).values())):
        try:
            exposures = NewExposures(process, request)
            drawing = PathDraws(fit, exposures.request, wishes, with_states)
        except NotEntrywise as error:
            hindrance = str(error)
        except ValueError as error:
            exposures, hindrance = None, f"an exposure that ends after the data ({error})"
    drawn = drawing.draw(exposures, progressbar, rng)
    coords: dict[str, Any] = {"time": in_zone(timeline, request.times)}
    if timeline.labels is not None:
        coords["series"] = ("time", np.asarray(timeline.labels)[request.series])
    variables = (
        {process.name: fit.labelled(drawn.modes, ["time"], **coords)} if process.is_free else {}
    )
    for d in process.diffusions if with_states else ():
        dims, own = fit.dims(d.name, d.rv.ndim), d.axes if d.rv.ndim == 2 else d.axes.start
        variables[d.name] = fit.labelled(drawn.states[..., own], ["time", *dims[1:]], **coords)
    if observations:
        variables.update(_observations(fit, request, wishes, drawn, hindrance, coords, rng))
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
    which takes a normal likelihood. For a `HybridSDE` the trace must hold y, and each bridge is
    one of many that are weighted; a gap that is too long for that is refused.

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
        input that changes and is not given, is left out, with a message. With an `exposure`, each
        time starts one, as long as those of its series.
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
