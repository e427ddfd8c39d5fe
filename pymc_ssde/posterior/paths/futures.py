"""This module finds the rates and the SDE coefficients that hold during a forecast.

A parameter that varies has one value for each *group* of rows. A forecast either uses one of the
fitted groups, or computes the parameter again from future values of the `pm.Data` or the
formula behind it.
"""

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_ssde.frames.columns import read_column
from pymc_ssde.posterior.paths.inputs import Input, Inputs, Scenario
from pymc_ssde.posterior.paths.new_times import (
    Formula,
    entries_given,
    require_steady,
    slices_used,
    whole_slices,
)
from pymc_ssde.posterior.paths.segments import Forecasts
from pymc_ssde.posterior.trace.evaluation import Parameters
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.posterior.trace.fitted_data import other_model
from pymc_ssde.posterior.trace.times import series_of
from pymc_ssde.symbolic.entrywise import Entrywise, NotEntrywise
from pymc_ssde.symbolic.evaluation import value_of
from pymc_ssde.symbolic.named_axes import as_plain


class FutureParameters:
    """Computes rates or coefficients under new inputs, with one group per row of a forecast.

    For each row, `groups` names the fitted group whose formula is reused, and `cases` is the index
    of the requested time whose inputs apply, or -1 if the fitted inputs still do.
    """

    def __init__(
        self, fit: Fit, tensor: Variable, inputs: Inputs, groups: np.ndarray, cases: np.ndarray
    ) -> None:
        formula = Entrywise(fit.graph, inputs, batched=True)
        output = formula(tensor, whole_slices(fit.graph.shape(tensor), groups))
        self._formula, self._given = Formula(fit, formula, [output], inputs), []
        for leaf in self._formula.sources:
            given = inputs[leaf.tensor]
            used = slices_used(leaf, given.width)
            if ((used != groups) & (used != -1)).any() and leaf.tensor.ndim:
                raise NotEntrywise(
                    f"other entries of {leaf.tensor.name} than that of its `group`. Compute lags "
                    "and averages beforehand, and declare the result as pm.Data"
                )
            own = entries_given(
                leaf, given.values, np.arange(len(cases)) if given.by_row else cases
            )
            if not given.throughout:
                own[cases < 0] = np.ravel(value_of(leaf.tensor))[leaf.choice.at[cases < 0]]
            self._given.append(own)

    def at(self, index: int) -> list[np.ndarray]:
        """Return the parameter at one draw, in a list of one array, as `Parameters.at` does."""
        return [self._formula.at(range(index, index + 1), self._given)[0][0].astype(np.float64)]


def _future_design(fit: Fit, future: Forecasts, past: np.ndarray, scenario: Scenario) -> Inputs:
    """Return the design matrix of any formula of the rates, at the rows of a forecast.

    A column that the user does not give keeps its value, provided that the series had only one.
    """
    covariates, series = fit.process.covariates, series_of(fit.process.rows)
    if covariates is None or not covariates.has_formula:
        return {}
    ahead, lasts = np.isin(series, future.series), past[fit.process.rows.first[series + 1] - 1]
    columns = {}
    for name, column in covariates.columns.items():
        fitted = column.to_numpy(object)
        values = fitted[future.continued(past)]
        if (given := scenario.columns.get(name)) is not None:
            is_new = (future.cases >= 0) | given.throughout
            values = np.where(is_new, given.values[future.cases % len(given.values)], values)
        elif (fitted[past[ahead]] != fitted[lasts[ahead]]).any():
            raise changes_over_time(name)
        columns[name] = read_column(values)
    design = covariates.coding(fit.model).design("inputs", columns, np.maximum(future.cases, 0))
    return {fit.model[covariates.part("design")]: Input(design, True, by_row=True)}


def changes_over_time(name: str) -> ValueError:
    """Return the error for an input whose future the user has not given, and no one can guess."""
    return ValueError(
        f"`inputs` must give {name!r} for a forecast, since it changes over time. Give one value "
        f'for all of the future, as in {{"{name}": 0}}, or one for each time.'
    )


def future_parameters(
    fit: Fit, future: Forecasts, name: str, tensor: Variable, past: np.ndarray, scenario: Scenario
) -> tuple[Parameters | FutureParameters, np.ndarray]:
    """Return a variable's rates or coefficients in a forecast, and the group of each row.

    `tensor` is the parameter in the model, and `past` is its group at each of the model's rows.
    """
    [written] = as_plain(fit.model.replace_rvs_by_values([tensor]))
    group, n_groups = scenario.group_of(name), fit.graph.shape(written)[0]
    if name == fit.process.name and fit.process.covariates is not None:
        group, scenario = (
            None,
            scenario._replace(inputs=scenario.inputs | _future_design(fit, future, past, scenario)),
        )
    elif scenario.inputs.keys().isdisjoint(ancestors([written])):
        used = sorted(v.name for v in set(ancestors([written])).intersection(fit.model.data_vars))
        return Parameters(fit, [tensor]), future.groups(name, past, n_groups, group, used)
    groups = (
        future.continued(past) if group is None else future.groups(name, past, n_groups, group, [])
    )
    try:
        if group is None:
            series = series_of(fit.process.rows)
            own = np.isin(series, future.series)
            pairs = np.unique(np.stack([series[own], past[own]]), axis=1)
            formula = Entrywise(fit.graph, scenario.inputs, batched=True)
            formula(written, whole_slices(fit.graph.shape(written), pairs[1]))
            widths = {data: given.width for data, given in scenario.inputs.items()}
            require_steady(fit, formula, widths, pairs[0])
        found = FutureParameters(fit, written, scenario.inputs, groups, future.cases)
    except NotEntrywise as error:
        raise ValueError(
            f"{name} cannot be forecast under these `inputs`, since it depends on {error}."
        ) from None
    return found, np.arange(len(groups))


def invalid_draws(parameters: Parameters | FutureParameters, what: str) -> ValueError:
    """Return the error for invalid parameters, which blames `inputs` if they were used."""
    if isinstance(parameters, FutureParameters):
        return ValueError(f"These `inputs` give {what} in some draws. Use a link such as exp.")
    return other_model(f"its draws give {what}")
