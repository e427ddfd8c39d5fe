"""This module has the *probes* by which the symmetries of a model are found and verified.

A probe is an expression of the model for which it is known what a symmetry must do to it. Renaming
the modes must permute its mode axes, for example, and leave it unchanged if it has none.
"""

from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.tensor.random.op import RandomVariable

from pymc_ssde.distributions.switching_sde import whole_of
from pymc_ssde.kernels.ctmc.paths import constant_slots
from pymc_ssde.posterior.labels.permuting import Axes, Listings
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.symbolic.evaluation import value_of

Point = dict[Variable, np.ndarray]


class Probe(NamedTuple):
    """Holds an expression whose mode axes are known, with a label for error messages."""

    label: str
    tensor: Variable
    axes: Axes = ()
    in_each_mode: bool = False  # stacked along a new first axis
    listings: Listings = {}

    def at(self, fit: Fit, point: Point) -> np.ndarray:
        """Return the value at a point, with z held in each mode if the probe asks for that."""
        if not self.in_each_mode:
            return np.asarray(value_of(self.tensor, {**point}))
        process, path = fit.process, fit.model.rvs_to_values[fit.process.path]
        n_series, n_slots = process.timeline.n_series, len(point[path])
        slots = [constant_slots(n_series, mode, n_slots) for mode in range(process.n_modes)]
        return np.stack([value_of(self.tensor, {**point, path: own}) for own in slots])


def tensors_of(fit: Fit, source: Variable) -> list[Variable]:
    """Return the parameters of a variable, or else the log-density of a variable or potential."""
    node = None if source in fit.model.potentials else whole_of(source).owner
    if node is not None and isinstance(node.op, RandomVariable):
        return fit.model.replace_rvs_by_values(list(node.op.dist_params(node)))
    return fit.model.logp([source], sum=False)
