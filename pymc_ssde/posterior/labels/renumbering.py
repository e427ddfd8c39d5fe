"""This module renumbers the modes in the parameters of a running chain.

A chain holds each parameter θ as an unconstrained value u, with θ = g(u). If P permutes the mode
axes of θ, the new value is g⁻¹(P g(u)). A permutation keeps volumes, so the Jacobian of that map is
|g'| at the old value over |g'| at the new one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from pymc.logprob.transforms import LogOddsTransform, LogTransform
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import graph_inputs

from pymc_ssde.posterior.labels.mode_axes import ModeAxes
from pymc_ssde.posterior.trace.fit import SAMPLE_DIMS, Fit, choose_process
from pymc_ssde.posterior.trace.models import without_transforms
from pymc_ssde.symbolic.evaluation import value_of
from pymc_ssde.symbolic.graph import Point, values_at


class _Transform(NamedTuple):
    """Holds the graphs of a transform that cannot be permuted entry by entry."""

    backward: Variable
    log_jacobian: Variable
    forward: Variable  # a function of `constrained`
    constrained: Variable


def _transform_of(model: pm.Model, rv: Variable) -> _Transform | None:
    """Return the graphs of a variable's transform, or None if it treats all entries alike."""
    transform, value = model.rvs_to_transforms[rv], model.rvs_to_values[rv]
    if transform is None or isinstance(transform, LogTransform | LogOddsTransform):
        return None
    constrained, inputs = rv.type(), rv.owner.inputs
    graphs = [
        transform.backward(value, *inputs),
        transform.log_jac_det(value, *inputs).sum(),
        transform.forward(constrained, *inputs),
    ]
    backward, log_jacobian, forward = model.replace_rvs_by_values(graphs)
    return _Transform(backward, log_jacobian, forward, constrained)


def _fit_at(model: pm.Model, name: str, point: Point) -> Fit:
    """Return a fit of the process `name` whose only draw is this point."""
    twin, known = without_transforms(model), values_at(model.value_vars, point)
    fit = Fit(None, twin, choose_process(twin, name), xr.Dataset())
    tensors = model.replace_rvs_by_values(model.free_RVs)
    for rv, tensor in zip(model.free_RVs, tensors, strict=True):
        draw = np.asarray(value_of(tensor, known))
        fit.draws[rv.name] = [*SAMPLE_DIMS, *fit.dims(rv.name, draw.ndim)], draw[None, None]
    return fit


class Renumbering:
    """Permutes the mode axes of some `variables`, as they are found at a typical `point`.

    `name` is that of the process. This is what `chain.peaks.numberings.Renumbering` describes.
    """

    def __init__(
        self, model: pm.Model, name: str, variables: Sequence[Variable], point: Point
    ) -> None:
        self._values, self._found = model.value_vars, ModeAxes(_fit_at(model, name, point), None)
        self._own = {
            rv.name: (model.rvs_to_values[rv], _transform_of(model, rv))
            for rv in model.free_RVs
            if model.rvs_to_values[rv] in variables
        }
        # A transform with bounds that are parameters must follow those, though it has no mode axis.
        self._dependent = {
            name
            for name, (value, own) in self._own.items()
            if own and set(graph_inputs([own.backward])).intersection(self._values) - {value}
        }
        self.possible_orders = self._found.possible_orders()
        modes = np.arange(self._found.n_modes)
        # These two orders generate all others. Verifying them also completes the mode axes.
        generators = np.array([1, 0, *modes[2:]]), np.roll(modes, 1)
        self._allows_all = self.possible_orders is None and self._found.allows(*generators)

    def keeps_likelihood(self, order: np.ndarray) -> bool:
        """Tell whether renumbering by `order` can change nothing but the priors."""
        allowed = self._allows_all or self._found.allows(order)
        return allowed and self._found.axes.keys() <= self._own.keys()

    def apply(self, point: Point, order: np.ndarray) -> tuple[Point, float]:
        """Return the point with mode `order[k]` called k, and the log of the map's Jacobian."""
        moved, log_jacobian, old = dict(point), 0.0, values_at(self._values, point)
        for name, (value, transform) in self._own.items():
            if not (axes := self._found.axes.get(name, ())) and name not in self._dependent:
                continue
            own = old[value] if transform is None else value_of(transform.backward, old)
            moved[value.name] = self._found.permute(name, np.asarray(own)[None], axes, order)[0]
            if transform is not None:
                known = values_at(self._values, moved) | {transform.constrained: moved[value.name]}
                moved[value.name] = np.asarray(value_of(transform.forward, known), value.dtype)
                log_jacobian += value_of(transform.log_jacobian, old)
                log_jacobian -= value_of(transform.log_jacobian, values_at(self._values, moved))
        return moved, float(log_jacobian)
