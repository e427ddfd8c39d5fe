"""This module finds entries of a parameter that each lie where the prior expects the other.

With enough data, the likelihood outweighs any prior that does not rule a value out. So if the data
prefer a scheme in which two levels have each other's roles, the exact posterior has that scheme,
and the user would read its results under the wrong names.
"""

import itertools
from collections.abc import Iterator

import numpy as np
import pymc as pm
import pytensor
from pymc.pytensorf import rvs_in_graph
from pytensor.tensor import TensorVariable

from pymc_ssde.posterior.trace.fit import Fit

_DRAWS, _MOST_ENTRIES = 8, 10  # So many draws are examined, along axes that are at most so long.
_GAIN = 3.0  # nats; the priors of both entries must gain so much from an exchange, in every draw


def _has_a_prior_by_entry(rv: TensorVariable, fit: Fit) -> bool:
    """Tell whether a variable is an array of parameters whose entries each have a fixed prior."""
    is_latent = rv in fit.process.members or rv.name.endswith("_unobserved")
    is_entrywise = rv.ndim > 0 and getattr(rv.owner.op, "ndim_supp", 1) == 0
    return is_entrywise and not is_latent and not rvs_in_graph(rv.owner.inputs)


def _traded(rv: TensorVariable, draws: np.ndarray) -> Iterator[tuple[int, int, int]]:
    """Yield the axis and the positions of each pair of entries that have traded places."""
    value = rv.type()
    logp = pytensor.function([value], pm.logp(rv, value), mode="FAST_COMPILE")
    as_drawn = np.array([logp(draw) for draw in draws])
    for axis, length in enumerate(draws.shape[1:]):
        for pair in itertools.combinations(range(length if length <= _MOST_ENTRIES else 0), 2):
            order = np.arange(length)
            order[list(pair)] = pair[::-1]
            gains = np.array([logp(draw.take(order, axis)) for draw in draws]) - as_drawn
            by_entry = np.moveaxis(gains, axis + 1, 0)[list(pair)].reshape(2, len(draws), -1)
            if (by_entry.sum(axis=2) > _GAIN).all():
                yield axis, *pair


def on_traded_places(fit: Fit) -> Iterator[str]:
    """Yield a problem for each parameter in which two entries have each other's prior."""
    chosen = np.linspace(0, len(fit) - 1, _DRAWS).astype(int)
    for rv in fit.model.free_RVs:
        if rv.name not in fit.draws or not _has_a_prior_by_entry(rv, fit):
            continue
        with np.errstate(all="ignore"):
            found = next(_traded(rv, fit.array(rv.name)[chosen].astype(rv.dtype)), None)
        if found is not None:
            labels = fit.draws[rv.name].get_index(fit.draws[rv.name].dims[2 + found[0]])
            yield (
                f"The entries {labels[found[1]]} and {labels[found[2]]} of {rv.name} have traded "
                "places: each lies far from its own prior, where that of the other is. The data "
                "prefer the model in which their roles are exchanged. To keep each to its role, "
                "give them priors that do not overlap, as with pm.TruncatedNormal."
            )
