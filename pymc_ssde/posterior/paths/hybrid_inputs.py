"""This module finds the inputs that the functions of a `HybridSDE` get during a forecast.

An input has the values that the user gives under its name. Otherwise it is computed again from new
values of the `pm.Data` behind it. Otherwise a series keeps its value, provided that it had only
one. Rates and noise that go by `group` are inputs too, and follow `group` as those of a linear SDE
do.
"""

from collections.abc import Callable

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_ssde.distributions.hybrid_variables import inputs_of
from pymc_ssde.ops.hybrid import Input, cells_of
from pymc_ssde.posterior.paths.futures import changes_over_time, future_parameters
from pymc_ssde.posterior.paths.inputs import Scenario
from pymc_ssde.posterior.paths.segments import Forecasts
from pymc_ssde.posterior.trace.evaluation import Parameters
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.posterior.trace.times import series_of

Values = Callable[[int], np.ndarray]
"""Such a function gives an input at each row of a forecast, for the draw with an index."""


def _require_only_through_inputs(fit: Fit, scenario: Scenario) -> None:
    """Refuse future values of a `pm.Data` that the dynamics use other than as an input."""
    [sde], hybrid = fit.process.diffusions, fit.process.hybrid
    assert hybrid is not None
    constant_rates = [] if hybrid.field.has_rates else fit.process.law[:1]
    used = ancestors([*sde.closure, *constant_rates], [*fit.model.basic_RVs, *inputs_of(sde.rv)])
    if names := sorted(data.name for data in scenario.inputs.keys() & set(used)):
        raise ValueError(
            f"`inputs` cannot change {names[0]}, which acts on the HybridSDE {hybrid.name} but is "
            "none of its `inputs`. Declare it as one, with an entry for each row, and name it "
            "among the arguments of the function that uses it."
        )


def _kept(fit: Fit, future: Forecasts, own: Input, tensor: Variable, past: np.ndarray) -> Values:
    """Return the value that each series has always had, and refuse an input that changes."""
    drawn, series = Parameters(fit, [tensor]), series_of(fit.process.rows)
    lasts = fit.process.rows.first[series + 1] - 1
    ahead = np.isin(series, future.series)

    def at(index: int) -> np.ndarray:
        [values] = drawn.at(index)
        if (values[past[ahead]] != values[past[lasts[ahead]]]).any():
            raise changes_over_time(own.name)
        return values[future.continued(past)]

    at(0)
    return at


def _values(
    fit: Fit, future: Forecasts, own: Input, tensor: Variable, scenario: Scenario
) -> Values:
    """Return the values of one input in a forecast."""
    past = own.entries[fit.process.timeline.order]
    if not own.by_group and (given := scenario.named.get(own.name)) is not None:
        drawn, entries = Parameters(fit, [tensor]), future.continued(past)
        new = given.values[future.cases % len(given.values)]
        is_new = ((future.cases >= 0) | given.throughout).reshape(-1, *[1] * (new.ndim - 1))
        return lambda index: np.where(is_new, new, drawn.at(index)[0][entries])
    if own.by_group:
        parameters, groups = future_parameters(fit, future, own.name, tensor, past, scenario)
    elif scenario.inputs.keys().isdisjoint(ancestors([tensor], fit.model.basic_RVs)):
        return _kept(fit, future, own, tensor, past)
    else:
        name, by_row = f"The input {own.name!r}", scenario._replace(group=None)
        parameters, groups = future_parameters(fit, future, name, tensor, past, by_row)
    return lambda index: parameters.at(index)[0][groups]


class FutureInputs:
    """Supplies the closure of a forecast, which has all the inputs for each of its rows.

    `cells` says where they lie in that closure.
    """

    def __init__(self, fit: Fit, future: Forecasts, scenario: Scenario) -> None:
        hybrid, count = fit.process.hybrid, len(future.rows.times)
        assert hybrid is not None
        _require_only_through_inputs(fit, scenario)
        pairs = zip(hybrid.inputs, inputs_of(fit.process.diffusions[0].rv), strict=True)
        self._values = [_values(fit, future, own, tensor, scenario) for own, tensor in pairs]
        self._n_parameters = hybrid.field.n_parameters
        by_row = [
            own._replace(shape=(count, *own.shape[1:]), entries=np.arange(count))
            for own in hybrid.inputs
        ]
        self.cells = cells_of(by_row, count, self._n_parameters)

    def closure(self, index: int, fitted: np.ndarray) -> np.ndarray:
        """Return the closure of the draw with this index, given the `fitted` one."""
        inputs = (values(index).ravel() for values in self._values)
        return np.concatenate([fitted[: self._n_parameters], *inputs])
