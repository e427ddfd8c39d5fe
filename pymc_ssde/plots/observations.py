"""This module finds the data that measure a component of y directly, to plot them beside it."""

from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from pymc_ssde.distributions.switching_sde import whole_of
from pymc_ssde.packing.values import ValuePacker
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.reading.processes import Diffusion

# This says which parameter is the centre, by the name of the distribution's Op.
CENTRES = {"normal": 0, "multivariate_normal": 0, "studentt": 1, "t": 1, "laplace": 0, "cauchy": 0}


class Observations(NamedTuple):
    """Holds the values of an observed variable, each with its row and its component of y."""

    name: str
    rows: np.ndarray  # in the user's order
    axes: np.ndarray
    values: np.ndarray
    averaged: bool = False  # whether each value is an average over an exposure


def direct_observations(fit: Fit, diffusion: Diffusion) -> list[Observations]:
    """Return y where it is observed, and the data whose distribution is centred on y."""
    found = []
    if diffusion.observed is not None:
        rows, axes = np.nonzero(~diffusion.hidden)
        found.append(Observations("observed", rows, axes, fit.data(diffusion.observed).ravel()))
    if diffusion.free is not None:
        found += _centred_on(fit, diffusion.free, diffusion.hidden)
    if diffusion.means is not None:
        blurred = _centred_on(fit, diffusion.means, np.ones_like(diffusion.hidden))
        found += [own._replace(averaged=True) for own in blurred]
    return found


def _centred_on(fit: Fit, part: Variable, where: np.ndarray) -> list[Observations]:
    """Return the data that are centred on entries of `part`, which fills y at `where`."""
    model, packer, found = fit.model, ValuePacker(fit.graph), []
    first_index, (rows, axes) = packer.locate(model.rvs_to_values[part]).flat[0], np.nonzero(where)
    for rv in model.observed_RVs:
        whole = whole_of(rv)
        op = whole.owner.op
        if getattr(op, "name", None) not in CENTRES:
            continue
        [centre] = model.replace_rvs_by_values([op.dist_params(whole.owner)[CENTRES[op.name]]])
        entries, values = packer.locate(centre) - first_index, fit.data(rv)
        if whole is not rv:
            missing = fit.graph.value(rv.owner.inputs[1])
            entries = np.broadcast_to(entries, missing.shape)[~missing]
        entries = np.broadcast_to(entries, values.shape)
        direct = (entries >= 0) & (entries < len(rows))
        name = rv.name.removesuffix("_observed")
        found.append(
            Observations(name, rows[entries[direct]], axes[entries[direct]], values[direct])
        )
    return found
