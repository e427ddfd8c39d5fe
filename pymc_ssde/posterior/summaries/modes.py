"""This module summarises the stored paths: mode probabilities, switches and dwell times."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_ssde.kernels.linalg.arrays import Path
from pymc_ssde.posterior.summaries.merging import read_merge
from pymc_ssde.posterior.trace.fit import SAMPLE_DIMS, Fit
from pymc_ssde.posterior.trace.fitted_data import other_model
from pymc_ssde.posterior.trace.times import in_zone, series_of


def require_free_modes(fit: Fit) -> Fit:
    """Return the fit, or raise a ValueError if its modes are fixed and so were not sampled."""
    if not fit.process.is_free:
        raise ValueError(
            f"The modes of {fit.process.name} are fixed in `model`, so `idata` has no draws of "
            "them. Use a model in which the MarkovJumpProcess is free."
        )
    return fit


def fit_of_modes(idata: Any, var_name: str | None, model: pm.Model | None) -> Fit:
    """Read a trace with its model, as `Fit.read` does, and require that z was sampled."""
    return require_free_modes(Fit.read(idata, var_name, model))


def modes_without_path(fit: Fit) -> xr.DataArray | None:
    """Return the draws of z if a trace has them but no stored path, as that of `sample_paths`."""
    process = fit.process
    if process.name not in fit.draws or process.path.name in fit.draws:
        return None
    z = fit.draws[process.name]
    if z.ndim != 3 or not 0 <= z.min() <= z.max() < process.n_modes:
        raise other_model(f"its {process.name} is not a series of {process.n_modes} modes")
    return z


def mode_probabilities(
    idata: Any, *, merge: Any = None, var_name: str | None = None, model: pm.Model | None = None
) -> xr.DataArray:
    """Return the posterior probability of each mode at each time.

    It is the share of all draws in which z is in that mode. If the chains number the modes
    differently, call `relabel` first.

    Parameters
    ----------
    idata : InferenceData, DataTree or Dataset
        Pass a trace for the model's own times, or the result of `sample_paths` for any others.
    merge : dict or sequence, optional
        This counts several modes as one state. Give a label for each mode, or a dict from labels to
        modes, such as {"closed": [0, 1]}. A mode that the dict leaves out stays as it is.
    var_name : str, optional
        The name of a z or y, to choose among several processes.
    model : pymc.Model, optional
        The model that was sampled. By default it is the one in context.

    Returns
    -------
    xarray.DataArray
        The result has shape (N, K), with the dimension of z and the dimension "mode". If the
        model has a coordinate "mode" with a label for each mode, those labels are used.

    Examples
    --------
    >>> probability = ssde.mode_probabilities(idata, model=model)
    >>> probability.dims
    ('row', 'mode')
    >>> table = pd.DataFrame({"cell": cell, "t": t, "on": probability.sel(mode="on")})
    """
    fit = fit_of_modes(idata, var_name, model)
    process, (state_of_mode, labels) = fit.process, read_merge(merge, fit.mode_labels)
    states = np.arange(len(labels))
    if (z := modes_without_path(fit)) is not None:
        within = (z.isin(np.flatnonzero(state_of_mode == state)) for state in states)
        shares = xr.concat([own.mean(SAMPLE_DIMS) for own in within], "mode").T
    else:
        counts = sum(state_of_mode[fit.modes(index)] == states[:, None] for index in fit.each())
        dims = fit.dims(process.name, 1)
        shares = xr.DataArray(np.transpose(counts) / len(fit), fit.coords(dims), [*dims, "mode"])
    return shares.assign_coords(mode=labels).rename("probability")


def _merged_path(path: Path, state_of_mode: np.ndarray) -> Path:
    """Return a path over the merged states, without the jumps that stay within one of them."""
    states = state_of_mode[path.modes]
    kept = np.flatnonzero((path.times == 0) | (states != np.roll(states, 1)))
    return Path(path.times[kept], states[kept], np.searchsorted(kept, path.first))


def _visits(fit: Fit, merge: Any) -> pd.DataFrame:
    """Return a table with a line for each stay in a mode or merged state, in every draw."""
    timeline, rows = fit.process.timeline, fit.process.rows
    names = fit.mode_labels
    if merge is None and pd.Index(names).dtype.kind not in "iuf":
        # The table numbers the modes, unless their labels are numbers that it could be taken for.
        names = list(range(len(names)))
    state_of_mode, labels = read_merge(merge, names)
    paths = [_merged_path(fit.path(index), state_of_mode) for index in fit.each()]
    series = np.concatenate([series_of(path) for path in paths])
    starts = np.concatenate([path.times for path in paths])
    first = starts == 0
    last = np.roll(first, -1)
    ends = np.where(last, rows.times[rows.first[series + 1] - 1], np.roll(starts, -1))
    samples = pd.MultiIndex.from_product(
        [fit.draws[d].values for d in SAMPLE_DIMS], names=SAMPLE_DIMS
    )
    table = samples.repeat([len(path.times) for path in paths]).to_frame(index=False)
    if timeline.labels is not None:
        table["series"] = timeline.labels[series]
    last_times = timeline.times[timeline.order[rows.first[series + 1] - 1]]
    at_row = last & (timeline.ends is None)
    return table.assign(
        mode=pd.Index(labels)[np.concatenate([path.modes for path in paths])],
        start=in_zone(timeline, timeline.absolute(starts, series)),
        end=in_zone(timeline, np.where(at_row, last_times, timeline.absolute(ends, series))),
        duration=ends - starts,
        left_censored=first,
        right_censored=last,
    )


def switch_times(
    idata: Any, *, merge: Any = None, var_name: str | None = None, model: pm.Model | None = None
) -> pd.DataFrame:
    """List every jump of every draw at its exact time, even between two observation times.

    A draw without jumps has no row in the table.
    The modes are given as positions from 0, or as their labels if those are numbers. With `merge`
    they are given as its labels, and jumps within one merged state are left out.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The trace that `pm.sample` or `decode` returned.
    merge : dict or sequence, optional
        Modes to count as one state: a label for each mode, or a dict such as {"closed": [0, 1]}.
    var_name : str, optional
        The name of a z or y, to choose among several processes.
    model : pymc.Model, optional
        The model that was sampled. By default it is the one in context.

    Returns
    -------
    pandas.DataFrame
        The table has a row for each jump. Its columns are chain, draw, series (if the process has
        any), time, from_mode and to_mode. The time is of the same kind as the model's `times`.

    Examples
    --------
    >>> jumps = ssde.switch_times(idata, merge=["off", "on"], model=model)
    >>> list(jumps.columns)
    ['chain', 'draw', 'series', 'time', 'from_mode', 'to_mode']

    When each cell first switches on, over the draws in which it does:

    >>> first = jumps[jumps.to_mode == "on"].groupby(["series", "chain", "draw"]).time.min()
    >>> table = first.groupby("series").describe()
    """
    visits = _visits(fit_of_modes(idata, var_name, model), merge)
    switches = visits.filter([*SAMPLE_DIMS, "series"]).assign(
        time=visits["start"],
        from_mode=visits["mode"].array.take(np.arange(len(visits)) - 1),
        to_mode=visits["mode"],
    )
    return switches[~visits["left_censored"]].reset_index(drop=True)


def dwell_times(
    idata: Any, *, merge: Any = None, var_name: str | None = None, model: pm.Model | None = None
) -> pd.DataFrame:
    """List every stay in a mode, in every draw, with its start, end and duration.

    The modes are given as positions from 0, or as their labels if those are numbers. With `merge`
    they are given as its labels, and a stay lasts until the merged state is left.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The trace that `pm.sample` or `decode` returned.
    merge : dict or sequence, optional
        Modes to count as one state: a label for each mode, or a dict such as {"closed": [0, 1]}.
    var_name : str, optional
        The name of a z or y, to choose among several processes.
    model : pymc.Model, optional
        The model that was sampled. By default it is the one in context.

    Returns
    -------
    pandas.DataFrame
        The columns are chain, draw, series (if the process has any), mode, start, end, duration,
        left_censored and right_censored. The duration is a number, in `time_unit` for datetimes.
        A series' first stay is censored on the left and its last on the right: they lasted at
        least that long. Leaving them out biases a mean towards short stays.

    Examples
    --------
    The mean stay is the time in a mode per departure from it, which counts censored stays rightly:

    >>> stays = ssde.dwell_times(idata, merge=["off", "on"], model=model)
    >>> stays["left"] = ~stays["right_censored"]
    >>> totals = stays.groupby("mode")[["duration", "left"]].sum()
    >>> mean_stay = totals["duration"] / totals["left"]
    >>> list(mean_stay.index)
    ['off', 'on']
    """
    return _visits(fit_of_modes(idata, var_name, model), merge)
