"""This module draws the parameters of new individuals from the fitted population."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_ssde._compat import default_transform
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.posterior.trace.matching import Carried
from pymc_ssde.symbolic.evaluation import value_of


def from_the_population(
    fit: Fit,
    declared: pm.Model,
    names: list[str],
    mixed: Mapping[str, Carried],
    rng: np.random.Generator,
) -> dict[str, Any]:
    """Draw the parameters `names` from their priors, given each draw of the fitted ones.

    Return the draws by name. The entries of known individuals, which `mixed` has, keep their fitted
    values. `declared` is the user's model, which still has its transforms.
    """
    model = fit.model
    found: dict[str, list] = {name: [] for name in names}
    fitted, new = [model[name] for name in fit.draws], [model[name] for name in names]
    behind = set(ancestors(new, fitted)).intersection(model.free_RVs).difference(fitted)
    if lost := behind.intersection(ancestors(fitted)):
        raise ValueError(
            f"`idata` has no draws of {min(map(str, lost))}, on which fitted parameters depend. "
            "Keep it among `var_names` of pm.sample."
        )
    potentials = [
        p for p in model.potentials if set(fit.process.members).isdisjoint(ancestors([p]))
    ]
    penalised = set(ancestors(potentials))
    for rv in behind:
        own = declared.rvs_to_transforms[declared[rv.name]]
        if rv in penalised or type(own) not in (type(None), type(default_transform(rv))):
            raise ValueError(
                f"`idata` has no draws of {rv.name} for these data, and it cannot be drawn from "
                "the population, since a transform or a potential constrains it. Build the "
                "constraint from priors, as a sum of positive steps gives an order."
            )
    generators = [v for v in graph_inputs(new, fitted) if isinstance(v.type, RandomType)]
    for index in range(len(fit) if names else 0):
        known: dict = {rv: np.asarray(fit.array(rv.name)[index]) for rv in fitted}
        known.update(zip(generators, rng.spawn(len(generators)), strict=True))
        for rv in new:
            try:
                found[rv.name].append(value_of(rv, known))
            except NotImplementedError:
                raise ValueError(
                    f"`idata` has no draws of {rv.name} for these data, and its prior cannot be "
                    "drawn from. Give it a proper prior."
                ) from None
    for name in mixed.keys() & found.keys():
        values, known_entries = mixed[name]
        found[name] = list(
            np.where(known_entries, values.reshape(np.shape(found[name])), found[name])
        )
    return {n: fit.labelled(np.array(v), fit.dims(n, model[n].ndim)) for n, v in found.items()}
