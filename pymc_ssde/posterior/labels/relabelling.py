"""This module undoes label switching, by choosing an order of the modes for each draw.

If a model treats its modes alike, renaming them leaves the likelihood unchanged, so chains and
draws may number the same modes differently. An *order* is a permutation in which `order[k]` is the
old number of the mode that is to be called k. It comes from sorting a variable, or from matching
each draw of z with the mean over all draws.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy.optimize import linear_sum_assignment

from pymc_ssde._compat import read_trace_group, write_trace_group
from pymc_ssde.kernels.ctmc.packed_modes import lacks_jumps, pack_modes, unpack_modes
from pymc_ssde.posterior.labels.mode_axes import ModeAxes
from pymc_ssde.posterior.labels.permuting import Axes, listings_by_label, rename_modes
from pymc_ssde.posterior.summaries.modes import fit_of_modes
from pymc_ssde.posterior.trace.evaluation import Expressions
from pymc_ssde.posterior.trace.fit import SAMPLE_DIMS, Fit
from pymc_ssde.symbolic.evaluation import is_fixed, value_of

_MAX_ROUNDS = 100  # Each round raises the agreement, and two or three usually suffice.


def _keys(fit: Fit, by: str | xr.DataArray, mode_axes: ModeAxes) -> np.ndarray:
    """Return the number to sort by, for each draw and mode."""
    if not isinstance(by, xr.DataArray) and (not isinstance(by, str) or by not in fit.draws):
        given = repr(by) if isinstance(by, str) else f"of type {type(by).__name__}"
        raise ValueError(
            f"`by` is {given}. Give a DataArray or one of {list(fit.draws.data_vars)}."
        )
    keys = fit.draws[by] if isinstance(by, str) else by
    shape = (*(fit.draws.sizes[dim] for dim in SAMPLE_DIMS), fit.process.n_modes)
    if set(SAMPLE_DIMS) <= set(keys.dims):
        keys = keys.transpose(*SAMPLE_DIMS, ...)
    if keys.dims[:2] != SAMPLE_DIMS or keys.shape != shape or keys.isnull().any():
        raise ValueError(
            f"`by` has the sizes {dict(keys.sizes)}, but must hold one number for each chain, draw "
            f"and mode: {shape}. Select or compute those, as in by=idata.posterior['b'][..., 0]."
        )
    listings = mode_axes.listings[by] if isinstance(by, str) else listings_by_label(fit, keys)
    numbers = keys.to_numpy().reshape(len(fit), -1)
    return numbers[:, np.argsort(listings[0])] if listings and listings[0].ndim == 1 else numbers


def _sorting_orders(keys: np.ndarray, possible: np.ndarray | None) -> np.ndarray:
    """Return for each draw the `possible` order that puts the smallest keys first."""
    if possible is None or len(possible) == 1:  # If nothing can move, verifying will say why.
        return np.argsort(keys, axis=1, kind="stable")
    return possible[[np.lexsort(own[possible].T[::-1])[0] for own in keys]]


def _best_order(agreement: np.ndarray, possible: np.ndarray | None) -> np.ndarray:
    """Return the `possible` order with the largest sum over k of `agreement[k, order[k]]`."""
    if possible is None:
        return linear_sum_assignment(agreement, maximize=True)[1]
    return possible[agreement[np.arange(len(agreement)), possible].sum(axis=1).argmax()]


def matching_orders(
    modes: np.ndarray, n_modes: int, possible: np.ndarray | None = None
) -> np.ndarray:
    """Return for each draw the order under which its z agrees best with the other draws.

    `modes` has shape (draws, rows). Two steps alternate until nothing changes: an assignment
    problem matches each draw with the mode probabilities, and those are then computed again. If
    the `possible` orders are given, no other is chosen.
    """
    every_mode = np.arange(n_modes)
    orders = np.tile(every_mode, (len(modes), 1))
    target = (modes[0] == every_mode[:, None]).astype(np.float64)
    for turn in range(_MAX_ROUNDS):
        earlier, total = orders.copy(), np.zeros_like(target)
        for order, z in zip(orders, modes, strict=True):
            visits = z == every_mode[:, None]
            agreement = target @ visits.T
            agreement[every_mode, order] += 1e-6  # Ties, as between unvisited modes, stay put.
            order[:] = _best_order(agreement, possible)
            total += visits[order]
        if turn > 0 and np.array_equal(orders, earlier):
            break
        target = total / len(modes)
    distinct, counts = np.unique(orders, axis=0, return_counts=True)
    return orders[:, np.argsort(distinct[counts.argmax()])]  # Most draws keep their labels.


class _Relabelling:
    """Holds a copy of the posterior, `draws`, which is relabelled one variable at a time.

    `moves` pairs each order other than the identity with the draws that get it.
    """

    def __init__(self, fit: Fit, orders: np.ndarray) -> None:
        self._fit, self.draws = fit, fit.draws.copy()
        distinct, which = np.unique(orders, axis=0, return_inverse=True)
        self.moves = [
            (order, np.flatnonzero(which.ravel() == number))
            for number, order in enumerate(distinct)
            if (np.diff(order) < 0).any()
        ]

    def _copy(self, name: str) -> np.ndarray:
        """Put a copy in a variable's place, and return it with the draws along one axis."""
        values = np.array(self.draws[name], order="C")
        self.draws[name] = self.draws[name].copy(data=values)
        return values.reshape(len(self._fit), *values.shape[2:])

    def rename_process(self) -> None:
        """Rename the modes in the stored path and in z."""
        process = self._fit.process
        slots = self._copy(process.path.name)
        modes = self._copy(process.name) if process.name in self.draws else None
        for order, indices in self.moves:
            slots[indices] = rename_modes(slots[indices], order)
            for index in indices[lacks_jumps(slots[indices])]:
                renamed = np.argsort(order)[unpack_modes(slots[index])]
                slots[index] = pack_modes(renamed, len(order), slots.shape[1])
            if modes is not None:
                modes[indices] = np.argsort(order).astype(np.int8)[modes[indices].astype(np.int8)]

    def permute(self, name: str, axes: Axes, mode_axes: ModeAxes) -> None:
        """Permute the given mode axes of a variable."""
        values = self._copy(name)
        for order, indices in self.moves:
            values[indices] = mode_axes.permute(name, values[indices], axes, order)

    def recompute(self, name: str, expression: Expressions) -> None:
        """Compute a deterministic again in the draws whose labels have changed."""
        values = self._copy(name)
        for _, indices in self.moves:
            for index in indices.tolist():
                [values[index]] = expression.at(index)


def _require_possible_starts(fit: Fit, orders: list[np.ndarray]) -> None:
    """Refuse an order under which a series would start in a mode that `init_probs` rules out."""
    if not is_fixed(init_probs := fit.process.law[1]):
        return
    starts = value_of(init_probs) > 0
    for order in orders:
        if (starts != starts[:, order]).any():
            raise ValueError(
                f"The modes cannot be put in the order {order.tolist()}, since `init_probs` rules "
                "out a start in some of them, and so tells them apart. Use the trace as it is, or "
                "fit again with the modes listed in the order that you want."
            )


def _relabelled(fit: Fit, orders: np.ndarray, mode_axes: ModeAxes) -> xr.Dataset:
    """Return the posterior with each draw put in its order, once the model is seen to allow it."""
    model, process, result = fit.model, fit.process, _Relabelling(fit, orders)
    mode_axes.verify(np.array([order for order, _ in result.moves]))
    _require_possible_starts(fit, [order for order, _ in result.moves])
    result.rename_process()
    for name in map(str, fit.draws.data_vars):
        free = name in mode_axes.axes
        axes = mode_axes.axes[name] if free else mode_axes.declared(name)
        if axes and (free or name not in model.named_vars or name in mode_axes.given):
            result.permute(name, axes, mode_axes)
    changed = {process.path.name, *mode_axes.axes}
    renamed = fit.with_draws(result.draws)
    for variable in model.deterministics:
        if variable.name not in fit.draws or variable.name in (process.name, *mode_axes.given):
            continue
        [tensor] = model.replace_rvs_by_values([variable])
        inputs = {value.name for value in fit.graph.needs(tensor)}
        if not inputs & changed:
            continue
        if inputs <= set(fit.draws):
            result.recompute(variable.name, Expressions(renamed, [tensor]))
        elif axes := mode_axes.declared(variable.name):
            result.permute(variable.name, axes, mode_axes)
        else:
            raise ValueError(
                f"{variable.name} cannot be computed again, since `idata` lacks "
                f"{sorted(inputs - set(fit.draws))}. Give its axes in `mode_axes`: () for none."
            )
    # PyMC keeps these copies on request, and a transform can mix the modes.
    stale = [
        n for n in map(str, fit.draws) if n.endswith("__") and n[:-2].rpartition("_")[0] in changed
    ]
    return result.draws.drop_vars(stale)


def relabel(
    idata: Any,
    by: str | xr.DataArray | None = None,
    *,
    mode_axes: Mapping[str, Any] | None = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> Any:
    """Give the modes the same labels in all chains and draws.

    Use it before any summary if the chains number the modes differently (label switching). The
    rates, the parameters, z and the stored path are permuted together, and deterministics are
    computed again.

    The axes of a variable that run over the modes are found from how it enters the rates, A, b, D,
    the likelihood or the prior of another such variable. A dimension called "mode" counts too. If
    the renamed draws would describe another process or likelihood, a ValueError is raised. Priors
    may differ by mode. If some jumps are impossible or some modes are known, only the orders that
    keep them are used: a chain of modes, for example, can only be read backwards.

    Parameters
    ----------
    idata : InferenceData, DataTree or Dataset
        Pass what `pm.sample` returned, or its posterior. It is not changed.
    by : str or xarray.DataArray, optional
        Give a variable with one number per chain, draw and mode, or its name. The modes are put in
        its ascending order, as far as the possible jumps and the known modes allow, so choose one
        that separates them well. By default each draw gets the labels under which its z agrees
        best with that of the other draws.
    mode_axes : dict, optional
        This overrules the search for mode axes. It maps the name of a variable to its mode axis or
        axes, counted after chain and draw, or to () for none. With K modes, an axis of length
        K(K - 1) is taken to list the off-diagonal entries in row order, and one of length K - 1
        beside a mode axis to list the other modes.
    var_name : str, optional
        The name of a z or y, to choose among several processes.
    model : pymc.Model, optional
        The model that was sampled. By default it is the one in context.

    Returns
    -------
    InferenceData, DataTree or Dataset
        The result is a copy of `idata` with a relabelled posterior. Other groups are unchanged.

    Examples
    --------
    Number the modes in ascending order of their level, in every draw:

    >>> ordered = ssde.relabel(idata, by="level", model=model)
    >>> bool((ordered.posterior["level"].diff("mode") > 0).all())
    True
    """
    fit = fit_of_modes(idata, var_name, model)
    modes = np.stack([fit.modes(index) for index in fit.each()])
    axes = ModeAxes(fit, mode_axes)
    possible = axes.possible_orders()
    if by is None:
        orders = matching_orders(modes, fit.process.n_modes, possible)
    else:
        orders = _sorting_orders(_keys(fit, by, axes), possible)
    draws = _relabelled(fit, orders, axes)
    if (
        isinstance(by, str)
        and (np.diff(_sorting_orders(_keys(fit.with_draws(draws), by, axes), possible)) < 0).any()
    ):
        raise ValueError(
            f"`by` is {by!r}, which does not follow the modes when they are renamed. Choose a "
            "variable with one value per mode, or give its axis in `mode_axes`."
        )
    if read_trace_group(idata, "posterior") is None:
        return draws
    relabelled = idata.copy()
    write_trace_group(relabelled, "posterior", draws)
    return relabelled
