"""This module renumbers the modes in the parameters of a running chain.

A chain holds each parameter θ as an unconstrained value u, with θ = g(u). If P permutes the mode
axes of θ and makes any `reflections`, the new value is g⁻¹(P g(u)). P keeps volumes, so the
Jacobian of that map is |g'| at the old value over |g'| at the new one.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from pymc.logprob.transforms import LogOddsTransform, LogTransform
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import graph_inputs

from pymc_ssde.posterior.labels.mode_axes import ModeAxes
from pymc_ssde.posterior.labels.reflections import (
    Reflection,
    find_reflections,
    may_have_reflections,
)
from pymc_ssde.posterior.trace.fit import SAMPLE_DIMS, Fit, choose_process
from pymc_ssde.posterior.trace.models import without_transforms
from pymc_ssde.reading.terms import ProcessTerms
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
    """Permutes and negates entries of some `variables`, which are read at a typical `point`.

    This is what `chain.peaks.numberings.Renumbering` describes.
    """

    def __init__(
        self, model: pm.Model, terms: ProcessTerms, variables: Sequence[Variable], point: Point
    ) -> None:
        fit = _fit_at(model, terms.process.name, point)
        self._values, self._found = model.value_vars, ModeAxes(fit, None)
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
        generators = np.append(modes[:2][::-1], modes[2:]), np.roll(modes, 1)
        self._allows_all = self.possible_orders is None and self._found.allows(*generators)
        reflections = find_reflections(fit) if may_have_reflections(terms) else []
        self._reflections = [own for own in reflections if self._commutes(own, generators)]
        signs = [own.of_states for own in self._reflections]
        self.reflections = np.reshape(signs, (len(signs), terms.process.width))

    def _commutes(self, reflection: Reflection, orders: Sequence[np.ndarray]) -> bool:
        """Tell whether a reflection moves only the chain's own variables, and all modes alike."""
        found, signs = self._found, reflection.of_parameters
        return signs.keys() <= self._own.keys() and all(
            (found.permute(name, own[None], found.axes.get(name, ()), order) == own).all()
            for (name, own), order in itertools.product(signs.items(), orders)
        )

    def keeps_likelihood(self, order: np.ndarray, reflected: np.ndarray) -> bool:
        """Tell whether this renumbering and these reflections can change nothing but the priors."""
        if not all(own.is_exact for own in itertools.compress(self._reflections, reflected)):
            return False
        allowed = self._allows_all or self._found.allows(order)
        return allowed and self._found.axes.keys() <= self._own.keys()

    def apply(self, point: Point, order: np.ndarray, reflected: np.ndarray) -> tuple[Point, float]:
        """Return the point with its modes renamed and y reflected, and the log Jacobian of that."""
        signs: dict[str, Any] = {}
        for reflection in itertools.compress(self._reflections, reflected):
            signs |= {n: own * signs.get(n, 1) for n, own in reflection.of_parameters.items()}
        moved, log_jacobian, old = dict(point), 0.0, values_at(self._values, point)
        for name, (value, transform) in self._own.items():
            axes = self._found.axes.get(name, ())
            if not (axes or name in signs or name in self._dependent):
                continue
            own = old[value] if transform is None else value_of(transform.backward, old)
            own = np.asarray(own * signs.get(name, 1))[None]
            moved[value.name] = self._found.permute(name, own, axes, order)[0, ...]
            if transform is not None:
                known = values_at(self._values, moved) | {transform.constrained: moved[value.name]}
                moved[value.name] = np.asarray(value_of(transform.forward, known), value.dtype)
                log_jacobian += value_of(transform.log_jacobian, old)
                log_jacobian -= value_of(transform.log_jacobian, values_at(self._values, moved))
        return moved, float(log_jacobian)
