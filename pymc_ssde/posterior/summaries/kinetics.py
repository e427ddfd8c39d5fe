"""This module computes what the rates imply: transition probabilities, stays and shares.

Let Q be the rate matrix, with minus the rate of leaving each mode on its diagonal. Then

    P(z(t + h) = j | z(t) = i) = exp(Q h)[i, j],

the mean stay in mode i is -1 / Q[i, i], and the stationary shares π solve π Q = 0.
"""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_ssde.distributions.arguments.timeline import Timeline
from pymc_ssde.frames.columns import read_column
from pymc_ssde.frames.comparing import few, read_positions
from pymc_ssde.frames.durations import read_lengths
from pymc_ssde.kernels.ctmc.mode_transitions import log_transitions
from pymc_ssde.kernels.ctmc.paths import jump_law
from pymc_ssde.kernels.densities.stationary import stationary_shares
from pymc_ssde.kernels.linalg.arrays import Rows
from pymc_ssde.kernels.linalg.matrix import size_of
from pymc_ssde.posterior.summaries.modes import require_free_modes
from pymc_ssde.posterior.trace.evaluation import Parameters
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.posterior.trace.fitted_data import other_model

_MAX_BYTES = 2**31


def _read_horizons(horizon: Any, timeline: Timeline) -> np.ndarray:
    """Return the horizons in the model's unit."""
    lengths = read_lengths("horizon", horizon, timeline.unit)
    if not (len(lengths) and ((lengths >= 0) & (lengths < np.inf)).all()):
        unit = (
            "the unit of `times`"
            if timeline.unit is None
            else '`time_unit`, or as durations of fixed length, such as "30D"'
        )
        raise ValueError(
            f"`horizon` is {horizon!r}, but must be a length of time, or a list of them, that is "
            f"finite and not negative. Give it in {unit}."
        )
    return lengths


def _read_groups(group: Any, labels: list) -> np.ndarray:
    """Return the positions of the groups that the user chose, by default all of them."""
    if group is None:
        return np.arange(len(labels) or 1)
    if not labels:
        raise ValueError("`group` was given, but the rates have no groups. Leave it out.")
    if np.ndim(group) > 1 or not np.size(group):
        raise ValueError(
            f"`group` has shape {np.shape(group)}. Give one or a list, or leave it out for all."
        )
    given = read_column(group if np.ndim(group) else np.atleast_1d(group))
    indices = read_positions("group", given, labels, "groups")
    if (indices < 0).any():
        raise ValueError(
            f"`group` names {given[indices < 0].tolist()[0]!r}, but the groups are {few(labels)}. "
            "Give those, or positions from 0."
        )
    return indices


def _transition_probabilities(rates: np.ndarray, horizons: np.ndarray) -> np.ndarray:
    """Return exp(Q h) for each group and horizon, with shape (groups, horizons, K, K).

    The kernel works on gaps between rows, so each pair of a group and a horizon is laid out as a
    series of two rows.
    """
    n_groups, n_modes, _ = rates.shape
    times = np.tile(np.stack([0 * horizons, horizons], axis=1).ravel(), n_groups)
    groups = np.repeat(np.arange(n_groups), 2 * len(horizons))
    rows = Rows(times, np.arange(0, len(times) + 1, 2), groups, groups)
    logs = log_transitions(jump_law(rates, np.zeros((0, n_modes))), rows)[1::2]
    return np.exp(logs).reshape(n_groups, len(horizons), n_modes, n_modes)


def kinetics(
    idata: Any,
    horizon: Any = 1,
    *,
    group: Any = None,
    thin: int = 1,
    progressbar: bool = True,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> xr.Dataset:
    """Compute transition probabilities, mean stays and stationary shares for each draw.

    They follow from the rates alone, and describe a process in which one group's rates hold
    throughout. For the stays that occurred during the recording, use `dwell_times`.

    Parameters
    ----------
    idata : InferenceData, DataTree or Dataset
        Pass the trace of a fit. It need hold only the parameters.
    horizon : number or array_like
        The transition probabilities span this length of time, in the unit of the rates. With
        datetimes it may be a duration, such as "30D".
    group : int, str or array_like, optional
        Choose groups of the rates, by label or by position. By default all are used. A number that
        could be either a label or a position is refused: give that label as text.
    thin, progressbar, var_name, model
        These are as for `sample_paths`.

    Returns
    -------
    xarray.Dataset
        Each variable starts with the dimensions chain, draw and, for grouped rates, group. The
        coordinate "mode" of the model names the modes.

        - `rates` (from_mode, to_mode) has minus the rate of leaving on its diagonal.
        - `transition_probabilities` (horizon, from_mode, to_mode) is the probability of being in
          one mode a horizon after being in another. A single `horizon` or `group` is no dimension.
        - `mean_stay` (mode) is the mean length of a stay, or infinite if the mode cannot be left.
        - `stationary_share` (mode) is the share of time in the long run. It is NaN if that depends
          on where the process starts, as it does with two causes of death.
    """
    fit = require_free_modes(Fit.read(idata, var_name, model, thin))
    if fit.process.has_rate_function:
        raise ValueError(
            f"The `rates` of {fit.process.name} depend on y or t, so it has no `kinetics`. "
            "Use ssde.dwell_times for the stays in the data, or sample_paths for a forecast."
        )
    node, n_modes, names = fit.process.path.owner, fit.process.n_modes, fit.mode_labels
    horizons = _read_horizons(horizon, fit.process.timeline)
    groups = _read_groups(group, node.op.groups)
    shape = len(fit), len(groups), len(horizons), n_modes, n_modes
    if (size := 8 * np.prod(shape, dtype=float) * (1 + 1 / len(horizons))) > _MAX_BYTES:
        raise ValueError(
            f"The kinetics of {len(groups)} groups in {len(fit)} draws would take "
            f"{size / 1e9:.1f} GB. Choose some with `group`, or use fewer draws with `thin`."
        )
    rates, probabilities = np.empty(shape[:2] + shape[3:]), np.empty(shape)
    shares, parameters = np.empty(rates.shape[:3]), Parameters(fit, [node.inputs[1]])
    for index in fit.each("Kinetics" if progressbar else None):
        rates[index] = own = parameters.at(index)[0][groups]
        if not ((own >= 0).all() and own.sum() * max(horizons.max(), 1) < np.inf):
            raise other_model("its draws give rates that are negative or not finite")
        probabilities[index] = _transition_probabilities(own, horizons)
        shares[index] = stationary_shares(size_of(1), own)
    exits, pair = rates.sum(axis=-1), {"from_mode": names, "to_mode": names}
    rates[..., np.arange(n_modes), np.arange(n_modes)] -= exits
    labels = {"group": pd.Index(node.op.groups or [0], tupleize_cols=False)[groups]}

    def labelled(values: np.ndarray, **coords: Any) -> xr.DataArray:
        return fit.labelled(values, ["group", *coords], **labels, **coords)

    with np.errstate(divide="ignore"):
        found = xr.Dataset(
            {
                "rates": labelled(rates, **pair),
                "transition_probabilities": labelled(probabilities, horizon=horizons, **pair),
                "mean_stay": labelled(1 / exits, mode=names),
                "stationary_share": labelled(shares, mode=names),
            }
        )
    if not node.op.groups or (group is not None and np.ndim(group) == 0):
        found = found.isel(group=0, drop=not node.op.groups)
    return found.isel(horizon=0) if np.ndim(horizon) == 0 else found
