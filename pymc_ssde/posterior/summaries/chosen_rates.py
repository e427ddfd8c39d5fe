"""This module finds the rates that a user asks about: those of fitted groups, or at new inputs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_ssde.frames.columns import read_column
from pymc_ssde.frames.comparing import few, read_positions
from pymc_ssde.posterior.paths.inputs import (
    Input,
    Inputs,
    Scenario,
    changeable,
    named_inputs,
    read_inputs,
)
from pymc_ssde.posterior.paths.new_times import (
    Formula,
    entries_given,
    require_steady,
    slices_used,
    whole_slices,
)
from pymc_ssde.posterior.trace.evaluation import Parameters
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.posterior.trace.fitted_data import other_model
from pymc_ssde.symbolic.entrywise import Entrywise, NotEntrywise
from pymc_ssde.symbolic.evaluation import shape_of
from pymc_ssde.symbolic.graph import substitute
from pymc_ssde.symbolic.named_axes import as_plain


class ChosenRates(NamedTuple):
    """Supplies some rate matrices for each draw, and says how results are labelled along them."""

    at: Callable[[range], np.ndarray]  # For some draws, it gives (draws, matrices, K, K).
    dim: str
    labels: pd.Index
    finish: Callable[[xr.Dataset], xr.Dataset]  # It drops the dimension if no list was asked for.
    invalid: ValueError  # for rates that are negative or not finite


def _read_groups(group: Any, labels: list) -> np.ndarray:
    """Return the positions of the groups that the user chose, by default all of them."""
    if group is None:
        return np.arange(len(labels) or 1)
    if not labels:
        raise ValueError("`group` was given, but the rates have no groups. Leave it out.")
    if np.ndim(group) > 1 or not np.size(group):
        raise ValueError(
            f"`group` has shape {np.shape(group)}. Give one or a list, or leave it out for all."
        )
    given = read_column(group if np.ndim(group) else np.atleast_1d(group))
    indices = read_positions("group", given, labels, "groups")
    if (indices < 0).any():
        raise ValueError(
            f"`group` names {given[indices < 0].tolist()[0]!r}, but the groups are {few(labels)}. "
            "Give those, or positions from 0."
        )
    return indices


def rates_of_groups(fit: Fit, group: Any) -> ChosenRates:
    """Return the rates of the fitted groups that `group` names, by default all of them."""
    labels = fit.process.path.owner.op.groups
    groups, parameters = _read_groups(group, labels), Parameters(fit, fit.process.law[:1])
    is_single = not labels or (group is not None and np.ndim(group) == 0)
    return ChosenRates(
        lambda some: np.stack([parameters.at(index)[0][groups] for index in some]),
        "group",
        pd.Index(labels or [0], tupleize_cols=False)[groups],
        lambda found: found.isel(group=0, drop=not labels) if is_single else found,
        other_model("its draws give rates that are negative or not finite"),
    )


def _lengths(fit: Fit, given: dict[str, Any]) -> dict[str, int]:
    """Return the length of each input that has several values, and refuse one without effect."""
    known, behind = changeable(fit), set(ancestors(fit.process.law[:1], fit.model.basic_RVs))
    acting = {name: own for name, own in known.items() if behind.intersection(own)}
    covariates, lengths = fit.process.covariates, {}
    for name, values in given.items():
        if name not in acting:
            raise ValueError(
                f"`inputs` names {name!r}, which is no column of a formula, pm.Data or input that "
                f"the rates of {fit.process.name} use. Those are {sorted(acting)}."
            )
        is_column = covariates is not None and name in covariates.columns
        if np.ndim(values) > (0 if is_column else len(shape_of(acting[name][0])[1:])):
            lengths[name] = len(values)
    if len(set(lengths.values())) > 1 or 0 in lengths.values():
        raise ValueError(
            f"`inputs` has arrays of the lengths {lengths}. Give each a single value, or one for "
            "each of the cases that you want."
        )
    return lengths


def _design(fit: Fit, given: dict[str, Input], count: int) -> Inputs:
    """Return the design matrix of any formula. A column that never varied need not be given."""
    if (covariates := fit.process.covariates) is None or not covariates.has_formula:
        return {}
    columns = {}
    for name, fitted in covariates.columns.items():
        if name not in given and fitted.nunique() > 1:
            raise ValueError(
                f"`inputs` must give {name!r}, since the rates depend on it. The formula uses "
                f"{list(covariates.columns)}."
            )
        values = given[name].values if name in given else fitted.to_numpy(object)[:1]
        columns[name] = read_column(np.resize(values, count))
    design = covariates.coding(fit.model).design("inputs", columns)
    return {fit.model[covariates.part("design")]: Input(design, False)}


def _without_offset(fit: Fit, rates: Variable, inputs: Inputs) -> Variable:
    """Return the rates with zero for an offset by row, unless that is computed from the inputs."""
    if (covariates := fit.process.covariates) is None:
        return rates
    offsets = [item for item in ancestors([rates]) if item.name == covariates.part("offset")]
    others = [
        own for own in offsets if inputs.keys().isdisjoint(ancestors([own], fit.model.basic_RVs))
    ]
    return substitute([rates], {own: pt.zeros(shape_of(own), own.dtype) for own in others})[0]


def _with_sources(fit: Fit, scenario: Scenario, count: int) -> tuple[Variable, Inputs]:
    """Return the rates as an expression whose roots include the inputs, and the values of those."""
    inputs, roots = scenario.inputs | _design(fit, scenario.columns, count), {}
    for name, given in scenario.named.items():
        tensor = changeable(fit)[name][-1]
        roots[tensor] = pytensor.shared(
            np.ones(shape_of(tensor), tensor.dtype), name, shape=tensor.type.shape
        )
        inputs[roots[tensor]] = given
    return _without_offset(fit, substitute(fit.process.law[:1], roots)[0], inputs), inputs


def _formula(fit: Fit, rates: Variable, inputs: Inputs, count: int) -> Formula:
    """Return the formula of the rates in `count` cases, if only the inputs make them vary."""
    [written] = as_plain(fit.model.replace_rvs_by_values([rates]))
    shape, used = fit.graph.shape(written), np.unique(fit.process.rows.rate_group)
    every, one = (Entrywise(fit.graph, inputs, batched=True) for _ in range(2))
    every(written, whole_slices(shape, used))
    require_steady(fit, every, {data: own.width for data, own in inputs.items()}, 0 * used)
    for data, own in inputs.items():
        slices = np.array(
            [slices_used(leaf, own.width) for leaf in every.leaves if leaf.tensor is data]
        )
        if slices.size and ((slices == -2) | ((slices >= 0) & (slices != slices.max(0)))).any():
            raise NotEntrywise(
                f"several entries of {data.name} at once. Compute lags and averages beforehand, "
                "and declare the result as pm.Data"
            )
    return Formula(fit, one, [one(written, whole_slices(shape, used[:1].repeat(count)))], inputs)


def rates_at_inputs(fit: Fit, inputs: Any) -> ChosenRates:
    """Return the rates under the values that the argument `inputs` gives."""
    given = named_inputs(inputs)
    lengths = _lengths(fit, given)
    cases = np.arange(max(lengths.values(), default=1))
    rates, sources = _with_sources(
        fit, read_inputs(fit, given, len(cases), "the cases"), len(cases)
    )
    try:
        formula = _formula(fit, rates, sources, len(cases))
    except NotEntrywise as error:
        cause = str(error).replace("over time", "from row to row")
        raise ValueError(
            f"`inputs` does not settle the rates of {fit.process.name}, which depend on {cause}."
        ) from None
    entries = [entries_given(leaf, sources[leaf.tensor].values, cases) for leaf in formula.sources]
    labels = {
        name: np.array(read_column(given[name]).tolist())
        for name in lengths
        if np.ndim(given[name]) == 1
    }

    def finish(found: xr.Dataset) -> xr.Dataset:
        if not lengths:
            return found.isel(input=0, drop=True)
        return found.assign_coords(
            {k: ("input", v) for k, v in labels.items() if k not in found.variables}
        )

    return ChosenRates(
        lambda some: formula.at(some, entries)[0],
        "input",
        pd.Index(cases),
        finish,
        ValueError("These `inputs` give rates that are negative or not finite in some draws."),
    )
