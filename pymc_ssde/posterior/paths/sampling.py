"""This module has `sample_paths`, which draws the process between and after the data."""

import logging
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.util import get_random_generator

from pymc_ssde.posterior.paths.inputs import Scenario, read_scenario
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
    """Refuse a `group` that is given for variables which have no groups."""
    process = fit.process
    tensors = {d.name: d.parameters.b for d in process.diffusions}
    if process.is_free:
        tensors[process.name] = process.path.owner.inputs[1]
    grouped = [name for name, tensor in tensors.items() if tensor.type.shape[0] > 1]
    if process.hybrid is not None:  # Rates that follow its inputs have a group for each row too.
        grouped = [own.name for own in process.hybrid.inputs if own.by_group]
    if process.covariates is not None:  # The future of such rates comes from `inputs`.
        grouped = [name for name in grouped if name != process.name]
    if group is not None and not grouped:
        raise ValueError("`group` was given, but the process has no groups. Leave it out.")
    if isinstance(group, Mapping) and (unknown := [name for name in group if name not in grouped]):
        raise ValueError(f"`group` names {unknown[0]!r}, which has no groups. Use {grouped}.")


def _observations(
    fit: Fit,
    request: Request,
    scenario: Scenario,
    paths: DrawnPaths,
    hindrance: str | None,
    coords: dict,
    rng: np.random.Generator,
) -> Iterator[tuple[str, xr.DataArray]]:
    """Yield the name and the draws of each observed variable, and log those left out.

    `hindrance` says why `paths` has no averages over exposures, if some variable needs them.
    """
    for names in drawn_together(fit):
        left_out = f"{' with '.join(names)} is left out of the paths, since it"
        try:
            if hindrance and uses_exposures(fit, [fit.model[name] for name in names]):
                raise NotEntrywise(hindrance)
            observables = Observables(fit, names, scenario.inputs)
            found = observables.draws(request, paths, rng, strictly=True)
        except NotEntrywise as error:
            _log.warning(f"{left_out} depends on {error}.")
        except Exception as error:  # A user's own sampler may raise anything; z and y stand.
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
    """Return the result of `sample_paths`, for a fit and times that are already read."""
    process, timeline = fit.process, fit.process.timeline
    scenario = read_scenario(fit, inputs, group, request)
    _check_group(fit, scenario.group)
    fit.stored_path(0)  # The clearest sign of a trace from another model comes first.
    drawing, exposures, hindrance = PathDraws(fit, request, scenario, with_states), None, None
    if observations and uses_exposures(fit, list(observed_variables(fit).values())):
        try:
            exposures = NewExposures(process, request)
            drawing = PathDraws(fit, exposures.request, scenario, with_states)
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
        variables.update(_observations(fit, request, scenario, drawn, hindrance, coords, rng))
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

    Use it to interpolate and to forecast. Between two observation times (rows) the result is a
    bridge that passes through the stored draw, and after the last row it is a forecast. For a
    `SwitchingSDE` both are exact. If the trace lacks y, it is drawn again from the data, which
    needs a normal likelihood.

    For a `HybridSDE` the trace must hold y. Each bridge is then chosen from many weighted
    proposals, and a gap that is too long for that method is refused.

    Parameters
    ----------
    idata : InferenceData, DataTree or Dataset
        Pass what `pm.sample` returned, or one group of a trace, such as its prior.
    times : array_like of shape (M,)
        The draws are made at these times, which may come in any order. They must be of the same
        kind as the model's times, and none may lie before the start of its series.
    random_seed : int or numpy.random.Generator, optional
        The same seed gives the same draws.
    series : label or array_like, optional
        Give one label for all of `times`, or one for each. It is needed if the process has several
        series.
    group : int, array_like of int or dict, optional
        This says which group's parameters hold after the last row. An integer holds throughout.
        An array has an entry for each of `times`, which holds from that time to the next; the last
        row's own group holds until the first time at or after that row. A dict gives an integer or
        an array for each variable, by name. By default a series whose group never changes keeps it.
    inputs : dict, optional
        This maps names of the model's `pm.Data`, columns of the formula of a `TransitionRates`, or
        keys of a `HybridSDE`'s `inputs`, to new values: one entry for each of `times`, or one for
        all. In the rates and the SDEs an entry holds until the next time, as for `group`. In a
        likelihood it applies at its own time. You may instead append future entries to a `pm.Data`
        with `pm.set_data`. They then belong to `times` in order, unless `group` gives the index of
        the entry for each time.
    observations : bool, default True
        If true, each observed variable is drawn too. A variable is left out, with a message, if it
        uses several times at once, or an input that changes and is not given. If the process has
        an `exposure`, each time starts an exposure of the same length as those of its series.
    thin : int, default 1
        Only every `thin`-th draw is used.
    progressbar : bool, default True
        Whether work that takes more than two seconds shows its progress.
    var_name : str, optional
        The name of a z or y, to choose among several processes.
    model : pymc.Model, optional
        The model that was sampled. By default it is the one in context.

    Returns
    -------
    xarray.Dataset
        The result holds z, each y that z drives and the observed variables, under their names,
        with dimensions (chain, draw, time, ...).

    Examples
    --------
    A forecast of ten steps for one cell, with a 90% interval of its observations:

    >>> ahead = ssde.sample_paths(idata, np.arange(50.0, 60), series="a", model=model)
    >>> ahead["x"].shape  # chain, draw, time
    (2, 500, 10)
    >>> low, high = ahead["x"].quantile([0.05, 0.95], ("chain", "draw"))
    >>> probability = ssde.mode_probabilities(ahead, model=model)
    """
    fit = Fit.read(idata, var_name, model, thin)
    request = Request.read(fit.process.timeline, times, series)
    # One seed used for two processes must not give them the same noise.
    seed = get_random_generator(random_seed, copy=False).integers(2**63)
    rng = np.random.default_rng([seed, *fit.process.name.encode()])
    return draw_paths(
        fit, request, group, rng, inputs=inputs, observations=observations, progressbar=progressbar
    )
