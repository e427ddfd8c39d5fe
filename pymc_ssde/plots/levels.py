"""This module finds the fitted level of data that depend on z alone.

The level is the centre of their distribution: its location, its mean or, for a lognormal, its
median.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_ssde.plots.observations import CENTRES, Observations
from pymc_ssde.posterior.checks.replicated_data import declared_positions
from pymc_ssde.posterior.paths.inputs import Inputs
from pymc_ssde.posterior.paths.observations import (
    Layout,
    Observables,
    observed_variables,
    uses_exposures,
)
from pymc_ssde.posterior.paths.path_draws import DrawnPaths
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.posterior.trace.times import Request
from pymc_ssde.symbolic.entrywise import NotEntrywise

# These give the level from a distribution's parameters, by the name of its Op.
_MEANS: dict[str, Callable] = {
    "bernoulli": lambda p: p,
    "beta": lambda a, b: a / (a + b),
    "binomial": lambda n, p: n * p,
    "exponential": lambda scale: scale,
    "gamma": lambda shape, scale: shape * scale,
    "lognormal": lambda mu, sigma: pt.exp(mu),
    "multinomial": lambda n, p: n[..., None] * p,
    "negative_binomial": lambda n, p: n * (1 - p) / p,
    "poisson": lambda rate: rate,
    "vonmises": lambda mu, kappa: mu,
}


def _centre(op: Any, parameters: list[Variable]) -> Variable:
    """Return the level of a distribution as an expression in its parameters."""
    if op.name in CENTRES:
        return parameters[CENTRES[op.name]]
    if op.name not in _MEANS:
        raise NotEntrywise(f"a {op.name} distribution, whose level is not known here")
    return _MEANS[op.name](*parameters)


def _data(fit: Fit, name: str, layout: Layout) -> Observations:
    """Return the values of an observed variable with their rows, without the missing ones."""
    rv = observed_variables(fit)[name]
    values = np.append(fit.data(rv), np.nan)[declared_positions(fit, name)]
    values = np.moveaxis(values, layout.axis, 0).reshape(len(layout.rows), -1)
    slices, axes = np.nonzero(np.isfinite(values) & (layout.rows >= 0)[:, None])
    return Observations(
        name, layout.rows[slices], axes, values[slices, axes], uses_exposures(fit, [rv])
    )


def fitted_levels(
    fit: Fit, request: Request, modes: np.ndarray, averages: np.ndarray | None, inputs: Inputs
) -> dict[str, tuple[np.ndarray, Observations]]:
    """Return draws of the level of each observed variable that has one, with its data.

    The draws have shape (draws, times, ...). Between rows, an input keeps its value at the row
    before. Without `averages`, which are as in `DrawnPaths`, the level is that of an instant.
    """
    found, causes, states = {}, [], np.zeros((*modes.shape, 1))
    paths = DrawnPaths(modes, states, averages)
    if fit.process.timeline.ends is not None and averages is None:
        shares = modes[..., None] == np.arange(fit.process.n_modes)
        paths = paths._replace(averages=np.concatenate([states, shares], axis=2))
    for name in observed_variables(fit):
        try:
            observables = Observables(fit, [name], {}, _centre)
            [levels] = observables.draws(request, paths, None, strictly=False)
            if inputs and (ahead := request.ahead(fit.process.rows)).any():
                [future] = Observables(fit, [name], inputs, _centre).draws(
                    request, paths, None, False
                )
                levels[:, ahead] = future[:, ahead]
            found[name] = levels, _data(fit, name, observables.layouts[name])
        except NotEntrywise as error:
            causes.append(f"{name} depends on {error}")
    if not found:
        raise ValueError(
            f"{fit.process.name} drives no SwitchingSDE in `model`, and no level can be drawn: "
            f"{'; '.join(causes) or 'no likelihood depends on it'}. Use plot_modes."
        )
    return found
