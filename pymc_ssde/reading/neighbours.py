"""This module makes points near a given one, at which to test what was read from a model."""

from collections.abc import Iterator

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_ssde.distributions.jump_process import JumpPathRV
from pymc_ssde.kernels.ctmc.paths import constant_slots
from pymc_ssde.symbolic.evaluation import prior_draws, value_of
from pymc_ssde.symbolic.graph import Point, values_at
from pymc_ssde.symbolic.named_axes import as_plain

_SPREADS = (0.5, 2.0)  # standard deviations of the moves, in the unconstrained space
_PRIOR_DRAWS = 128
_NEAR = 8  # So many integers are tried on either side of the current one.


class Neighbours:
    """Makes variations of a point of one model.

    Discrete variables stay within the support of their priors, since the model may index with them.
    """

    def __init__(self, model: pm.Model, point: Point) -> None:
        self.variables = [value for value in model.value_vars if value.name in point]
        rvs = {value: model.values_to_rvs[value] for value in self.variables}
        self._paths = {
            value: (rv.owner.op.timeline.n_series, rv.owner.inputs[1].type.shape[1])
            for value, rv in rvs.items()
            if isinstance(rv.owner.op, JumpPathRV)
        }
        self._priors = {
            value: model.logp([rv], sum=False)[0]
            for value, rv in rvs.items()
            if value.dtype in pm.vartypes.discrete_types
        }
        self.discrete = [*self._paths, *self._priors]
        self._rvs = {value: (rv, model.rvs_to_transforms[rv]) for value, rv in rvs.items()}
        self._drawn: dict[Variable, np.ndarray] = {}

    def _moved(self, point: Point, variable: Variable, target: np.ndarray) -> Point:
        """Return a point with one variable set to `target`, wherever a discrete prior allows it."""
        old = point[variable.name]
        moved = {**point, variable.name: np.asarray(target, variable.dtype)}
        if variable not in self._priors:
            return moved
        try:
            logp = value_of(self._priors[variable], values_at(self.variables, moved))
        except (ValueError, IndexError, AssertionError):
            return point
        allowed = np.isfinite(logp) if np.shape(logp) == old.shape else np.isfinite(logp).all()
        return {**point, variable.name: np.where(allowed, moved[variable.name], old)}

    def scattered(self, point: Point, rng: np.random.Generator) -> Iterator[Point]:
        """Yield points in which all variables but the paths have moved at random.

        They come in opposite pairs, so that both sides of a threshold at `point` are tried.
        """
        variables = [value for value in self.variables if value not in self._paths]
        for spread in _SPREADS:
            steps = [spread * rng.standard_normal(np.shape(point[v.name])) for v in variables]
            for sign in (1, -1):
                moved = point
                for variable, step in zip(variables, steps, strict=True):
                    if variable in self._priors:
                        step = np.sign(step) * np.ceil(np.abs(step))
                    moved = self._moved(moved, variable, point[variable.name] + sign * step)
                yield moved

    def alternatives(self, point: Point, variable: Variable) -> Iterator[Point]:
        """Yield points in which one variable has another value.

        A path stays in each mode in turn. An integer becomes 0 and each value near its own. A
        continuous variable takes one random step.
        """
        old = np.asarray(point[variable.name])
        if variable in self._paths:
            n_series, n_modes = self._paths[variable]
            targets = [constant_slots(n_series, mode, len(old)) for mode in range(n_modes)]
        elif variable in self._priors:
            targets = [0 * old, *(old + step for step in range(-_NEAR, _NEAR + 1))]
        else:
            targets = [old + _SPREADS[0] * np.random.default_rng(0).normal(size=old.shape)]
        return self._moved_to(point, variable, targets)

    def distant(self, point: Point, variable: Variable) -> Iterator[Point]:
        """Yield points in which one variable is negated, or drawn from its prior."""
        if variable in self._paths:
            return iter(())
        old = np.asarray(point[variable.name])
        if variable not in self._drawn:
            rv, transform = self._rvs[variable]
            [value] = as_plain(
                [rv if transform is None else transform.forward(rv, *rv.owner.inputs)]
            )
            draws = prior_draws(value, int(np.clip(1e6 // max(old.size, 1), 2, _PRIOR_DRAWS)))
            self._drawn[variable] = old[None] if draws is None else np.unique(draws, axis=0)
        finite = [draw for draw in self._drawn[variable] if np.isfinite(draw).all()]
        return self._moved_to(point, variable, [-old, *finite])

    def _moved_to(self, point: Point, variable: Variable, targets: list) -> Iterator[Point]:
        """Yield the point with one variable at each target, unless that changes nothing."""
        for target in targets:
            moved = self._moved(point, variable, target)
            if not np.array_equal(moved[variable.name], point[variable.name]):
                yield moved
