"""This module reads the arguments that several plots share."""

from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_ssde.distributions.arguments.timeline import Timeline
from pymc_ssde.posterior.paths.inputs import named_inputs
from pymc_ssde.posterior.summaries.chosen_rates import rates_at_inputs, rates_of_groups
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.posterior.trace.models import read_model
from pymc_ssde.posterior.trace.times import read_series
from pymc_ssde.reading.processes import find_processes


def fit_of_data(idata: Any, var_name: str | None, model: pm.Model | None) -> tuple[Fit, str | None]:
    """Read a trace as `Fit.read` does, but let `var_name` name an observed variable too.

    Return the fit, and `var_name` if it is such a name.
    """
    declared = read_model(model)
    observed = {
        name: rv
        for rv in declared.observed_RVs
        for name in (rv.name, declared_name(declared, rv.name))
    }
    if var_name in observed:
        behind = set(ancestors([observed[var_name]]))
        for process in find_processes(declared):
            if behind.intersection(process.members):
                return Fit.read(idata, process.name, model), declared_name(declared, str(var_name))
    if var_name is not None and var_name not in declared.named_vars:
        names = sorted({declared_name(declared, name) for name in observed})
        raise ValueError(
            f"`var_name` is {var_name!r}, which is not in `model`. Give the name of a z or a y, or "
            f"one of the observed variables {names}."
        )
    return Fit.read(idata, var_name, model), None


def declared_name(model: pm.Model, name: str) -> str:
    """Return the name that the user gave a variable, which PyMC changes if values are missing."""
    stem = name.removesuffix("_observed")
    return stem if f"{stem}_unobserved" in model.named_vars else name


def chosen_series(timeline: Timeline, series: Any) -> np.ndarray:
    """Return a mask of the series that the user chose by one label or a list, by default all."""
    if series is None:
        return np.ones(timeline.n_series, bool)
    count = len(series) if np.ndim(series) else 1
    if not count:
        raise ValueError("`series` is empty. Give one or more labels, or leave it out for all.")
    return np.isin(np.arange(timeline.n_series), read_series(timeline, series, count))


def chosen_rates(fit: Fit, group: Any, inputs: Any) -> tuple[np.ndarray | None, str]:
    """Return the rates (draws, K, K) of one `group` or at some `inputs`, and text that names those.

    The rates are None if neither is given.
    """
    if group is None and inputs is None:
        return None, ""
    if fit.process.has_rate_function:
        raise ValueError(
            f"The `rates` of {fit.process.name} depend on y or t, so neither `group` nor `inputs` "
            "can settle them. Leave those out, and choose recordings with `series`."
        )
    if group is not None and inputs is not None:
        raise ValueError("Both `group` and `inputs` choose the rates to plot. Give only one.")
    chosen = rates_of_groups(fit, group) if inputs is None else rates_at_inputs(fit, inputs)
    if len(chosen.labels) != 1:
        raise ValueError(
            "A plot shows one set of rates, so `group` must be one label, and `inputs` must have "
            "one value for each name. Call once for each, with its own `ax`."
        )
    rates = np.array(chosen.at(range(len(fit)))[:, 0], np.float64)
    if not ((rates >= 0) & (rates < np.inf)).all():
        raise chosen.invalid
    if inputs is None:
        return rates, f"group {chosen.labels[0]}"
    return rates, ", ".join(f"{k} = {np.squeeze(own)}" for k, own in named_inputs(inputs).items())
