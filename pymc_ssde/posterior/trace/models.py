"""This module makes private copies of a model, on which a trace's draws can be evaluated."""

import copy
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.distributions.distribution import support_point
from pymc.model.transform.conditioning import remove_value_transforms
from pytensor.graph.basic import Variable

from pymc_ssde._compat import AnyModel
from pymc_ssde.reading.processes import find_processes
from pymc_ssde.symbolic.evaluation import value_of

_SAME_ORIGIN = 1e-4  # seconds, by which a recorded datetime may have been rounded


def read_model(model: pm.Model | None) -> pm.Model:
    """Return the outermost model of the one that was given, or of the one in context."""
    model = pm.Model.get_context(error_if_none=False) if model is None else model
    if not isinstance(model, AnyModel):
        raise ValueError(
            "`model` must be the pm.Model that was sampled, or for decode and filter_forward that "
            "of the new data. Pass it, or call this function inside `with model:`."
        )
    return model.root


def _told_apart(potentials: list[Variable]) -> list[Variable]:
    """Return the potentials with a variable of its own for each repeat of one tensor."""
    found: list[Variable] = []
    for position, potential in enumerate(potentials):
        found.append(
            potential.copy(f"{potential.name} {position}") if potential in found else potential
        )
    return found


def without_transforms(model: pm.Model | None, names: Collection[str] | None = None) -> pm.Model:
    """Return a copy of a model without transforms, so that it takes values as a trace has them.

    If `names` is given, only those variables lose their transforms.
    """
    model = read_model(model)
    # PyMC refuses to copy a model that has `initval`s, which play no part after sampling, `dims`
    # with a None among them, or one tensor in two potentials.
    starts, dims = model.rvs_to_initial_values, model.named_vars_to_dims
    kept, partial = dict(starts), {name: own for name, own in dims.items() if None in own}
    potentials = model.potentials
    starts.update(dict.fromkeys(kept))
    dims.update(dict.fromkeys(partial, ()))
    model.potentials = _told_apart(potentials)
    try:
        twin = remove_value_transforms(model, None if names is None else [model[n] for n in names])
    finally:
        starts.update(kept)
        dims.update(partial)
        model.potentials = potentials
    twin.named_vars_to_dims.update(partial)
    order = {rv.name: position for position, rv in enumerate(model.observed_RVs)}
    twin.observed_RVs.sort(key=lambda rv: order[rv.name])
    return twin


def examples_of(model: pm.Model, given: Mapping[str, np.ndarray]) -> dict[Variable, np.ndarray]:
    """Return a value for each value variable: the one that is given, or else a plausible one."""
    known: dict[Variable, Any] = {}
    for rv in model.observed_RVs:
        known[rv] = value_of(model.rvs_to_values[rv])
    for rv in model.free_RVs:
        example = given[rv.name] if rv.name in given else value_of(support_point(rv), {**known})
        known[rv] = np.asarray(example, rv.dtype)
    return {model.rvs_to_values[rv]: known[rv] for rv in model.free_RVs}


def keep_fitted_clock(model: pm.Model, stats: xr.Dataset | None) -> float | None:
    """Let the t of a `HybridSDE` on datetimes count from the same moment as it did in the fit.

    This changes `model`, which must be a private copy. Return that moment in seconds since 1970 if
    the clock had to be moved, and else None.
    """
    timed = [p for p in find_processes(model) if p.hybrid and p.hybrid.field.uses_time]
    if not timed or stats is None or "time_origin" not in stats:
        return None
    (process, *others), then = timed, float(stats["time_origin"].max())
    if not others and bool(stats["time_unit"].max()) != bool(process.timeline.seconds):
        raise ValueError(
            f"The functions of {process.diffusions[0].name} use t, but `times` are datetimes in "
            "just one of the fit and `model`, so their clocks cannot be matched. Give `times` of "
            "the kind that was fitted."
        )
    if process.timeline.times.dtype.kind != "M" or abs(process.time_origin - then) < _SAME_ORIGIN:
        return None
    if others:
        raise ValueError(
            "Several HybridSDEs use t, but a trace records the earliest of `times` for only one of "
            "them. To use the fit on other datetimes, give `times` as numbers on one clock."
        )
    node = process.diffusions[0].rv.owner
    mesh = node.op.hybrid.mesh
    shift = (process.time_origin - then) / process.timeline.seconds
    node.op = copy.copy(node.op)  # The user's own model shares the Op.
    moved = mesh._replace(origins=mesh.origins + shift, clock=mesh.clock + shift)
    node.op.hybrid = node.op.hybrid._replace(mesh=moved)
    return then
