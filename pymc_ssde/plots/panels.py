"""This module has `plot_modes` and `plot_paths`, which plot the posterior over time."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy.optimize import linear_sum_assignment

from pymc_ssde.frames.columns import frame_columns, read_column
from pymc_ssde.frames.comparing import find_labels, read_positions
from pymc_ssde.plots import style
from pymc_ssde.plots.canvas import Canvas
from pymc_ssde.plots.observations import direct_observations
from pymc_ssde.posterior.summaries.merging import read_merge
from pymc_ssde.posterior.summaries.modes import fit_of_modes
from pymc_ssde.posterior.trace.fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DENSITY_BINS = 80
_MANY_MARKERS = 2000  # More are drawn faintly, and as an image in vector formats.


def _legend(axes: Sequence["Axes"], entries: dict[str, Any] | None = None) -> None:
    """Put a legend in one row above the first axes, where it hides nothing."""
    entries = dict(entries or {})
    for ax in axes:
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    above = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
    legend = style.legend(axes[0], entries, ncols=8, columnspacing=1.2, **above)
    for line in legend.get_lines():
        line.set(alpha=1.0, markersize=3.0)  # Faint markers must still show in the legend.


def _true_modes(name: str, truth: Any, modes: list, states: list) -> np.ndarray:
    """Number each true value by its position among the modes, then the states, then any others."""
    if (columns := frame_columns(truth)) is not None and len(columns) == 1:
        truth = columns[0][1]
    column = read_column(truth if np.ndim(truth) == 1 else np.ravel(truth))
    positions, (codes, distinct) = read_positions(name, column, modes), pd.factorize(column)
    known = find_labels(distinct, states)
    others = len(modes) + np.where(known < 0, len(states) + np.arange(len(known)), known)
    return np.where(positions < 0, np.append(others, np.nan)[codes], positions)


def _renumbered(truth: np.ndarray, columns: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Renumber the true modes to agree best with the probabilities `shares` (K, columns)."""
    known = np.isfinite(truth)
    labels, which = np.unique(truth[known], return_inverse=True)
    totals = np.pad(shares.cumsum(axis=1), ((0, 0), (1, 0)))
    agreement = np.zeros((len(labels), len(shares)))
    np.add.at(agreement, which, (totals[:, columns[1]] - totals[:, columns[0]]).T[known])
    agreement += 1e-6 * (labels[:, None] == np.arange(len(shares)))  # A tie changes nothing.
    numbers, found = np.full(len(labels), np.nan), truth.copy()
    matched, modes = linear_sum_assignment(agreement, maximize=True)
    numbers[matched] = modes
    found[known] = numbers[which]
    return found


def _as_states(truth: np.ndarray, state_of_mode: np.ndarray) -> np.ndarray:
    """Turn the numbers from `_true_modes` into the numbers of the merged states."""
    states = truth - len(state_of_mode)
    for mode, state in enumerate(state_of_mode):
        states[truth == mode] = state
    return states


def plot_modes(
    idata: Any,
    *,
    series: Any = None,
    start: Any = None,
    end: Any = None,
    group: Any = None,
    inputs: Any = None,
    truth: Any = None,
    merge: Any = None,
    ax: "Axes | None" = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> "Axes":
    """Plot the probabilities of the modes over time, as stacked areas.

    They are shown between the observation times (rows) too, and after them if `end` is later.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The trace that `pm.sample` or `decode` returned.
    series : label, optional
        Choose the series to show. It is needed if the process has several.
    start, end : number or datetime, optional
        The plot spans these times, by default the whole series. A later `end` adds a forecast.
    group : int or dict, optional
        This group's parameters hold during a forecast. A dict gives a group for each variable.
    inputs : dict, optional
        This maps names of `pm.Data` to one value each, which holds during a forecast.
    truth : array_like or tuple, optional
        Give the true mode at each of the model's rows, or a pair (times, modes). It is drawn as a
        strip, in which each true mode has the colour of the fitted mode that it matches best.
    merge : dict or sequence, optional
        This is as for `mode_probabilities`. `truth` may then hold the model's modes or the names
        of the merged states.
    ax : matplotlib.axes.Axes, optional
        The plot is drawn here. By default a new figure is made.
    var_name : str, optional
        The name of a z or y, to choose among several processes.
    model : pymc.Model, optional
        The model that was sampled. By default it is the one in context.

    Returns
    -------
    matplotlib.axes.Axes
        These axes hold the plot.

    Examples
    --------
    >>> ax = ssde.plot_modes(idata, series="a", end=60, model=model)  # a forecast after time 49
    """
    fit = fit_of_modes(idata, var_name, model)
    canvas = Canvas(fit, series, start, end)
    state_of_mode, labels = read_merge(merge, fit.mode_labels)
    read = functools.partial(_true_modes, modes=fit.mode_labels, states=labels)
    true = None if truth is None else canvas.truth(truth, 1, read)
    modes = state_of_mode[canvas.draws(group, inputs, with_states=False)[fit.process.name][..., 0]]
    [axis] = style.axes_for(ax, 1, (9, 1.4))
    shares = [(modes == mode).mean(axis=0) for mode in range(len(labels))]
    colours = [style.colour(mode) for mode in style.first_modes(state_of_mode)]
    names = style.mode_names(labels)
    areas = axis.stackplot(canvas.times, shares, colors=colours, labels=names, alpha=0.8, lw=0)
    axis.set_yticks([0, 0.5, 1], ["0", "0.5", "1"])
    if true is not None:
        times, given = true[0], true[1] if merge is None else _as_states(true[1], state_of_mode)
        values = _renumbered(given[:, 0], canvas.columns_held(times), np.array(shares))
        changes = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
        kept = np.append(changes, np.arange(len(times))[-1:])
        for mode, colour in enumerate(colours):
            tops = np.where(values[kept] == mode, 1.17, 1.05)
            axis.fill_between(times[kept], 1.05, tops, step="post", color=colour, linewidth=0)
        same = np.array_equal(values, given[:, 0], equal_nan=True)
        axis.set_yticks([0, 0.5, 1.11], ["0", "0.5", "truth" if same else "truth, matched"])
    axis.set_ylim(0, 1 if true is None else 1.17)
    canvas.finish(axis, f"probability of {fit.process.name}", top=True, bottom=True)
    _legend([axis], dict(zip(names, areas, strict=True)))
    return axis


def _draw_bands(ax: "Axes", times: np.ndarray, draws: np.ndarray) -> None:
    """Paint the median of the draws, with their central 50% and 95% intervals.

    Draws that are NaN, as the level of a mode in which nothing is measured is, do not count.
    """
    quantiles = pd.DataFrame(draws).quantile([0.025, 0.25, 0.5, 0.75, 0.975])
    lowest, low, median, high, highest = quantiles.to_numpy()
    ax.fill_between(times, lowest, highest, color="C0", alpha=0.25, linewidth=0, label="95%")
    ax.fill_between(times, low, high, color="C0", alpha=0.45, linewidth=0, label="50%")
    ax.plot(times, median, color="C0", linewidth=1.0, label="median")


def _draw_density(ax: "Axes", times: np.ndarray, draws: np.ndarray) -> None:
    """Paint a histogram of the draws in each column, as shades."""
    edges = np.histogram_bin_edges([], _DENSITY_BINS, tuple(np.nanquantile(draws, [1e-4, 0.9999])))
    columns = np.broadcast_to(np.arange(len(times)), draws.shape).ravel()
    counts = np.histogram2d(draws.ravel(), columns, (edges, np.arange(len(times) + 1)))[0]
    # The root keeps a wide forecast visible beside a narrow band through the data.
    shade = np.sqrt(np.where(counts > 0, counts, np.nan))
    levels, darkest = (edges[1:] + edges[:-1]) / 2, np.nanquantile(shade, 0.99)
    mesh = ax.pcolormesh(times, levels, shade, cmap="Blues", vmin=0, vmax=darkest, rasterized=True)
    mesh.sticky_edges.y.clear()


def _draw_observations(ax: "Axes", times: np.ndarray, values: np.ndarray, number: int) -> Any:
    """Paint data in the style of the variable with this `number`, and return the markers."""
    dense = len(times) > _MANY_MARKERS
    [markers] = ax.plot(
        times,
        values,
        linestyle="none",
        marker="os^v"[number % 4],
        color=["0.1", "C1", "C2", "C4"][number % 4],
        markersize=1.0 if dense else 3.0,
        markeredgewidth=0,
        alpha=max(0.1, min(0.8, 5 * _MANY_MARKERS / len(times))),
        rasterized=dense,
        zorder=0.9 if dense else 3,  # Dense markers would hide the posterior.
    )
    return markers


def plot_paths(
    idata: Any,
    *,
    kind: str = "bands",
    series: Any = None,
    start: Any = None,
    end: Any = None,
    group: Any = None,
    inputs: Any = None,
    truth: Any = None,
    ax: "Axes | Sequence[Axes] | None" = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> "Axes | np.ndarray":
    """Plot the posterior of y over time, with the data that measure it.

    y is shown between the observation times (rows) too. Data are shown if they are normal, Student,
    Laplace or Cauchy around a component of y. Without an SDE, each observed variable is shown with
    its fitted level, which is the centre of its distribution.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The trace that `pm.sample` or `decode` returned.
    kind : {"bands", "density"}
        "bands" shows the median with central 50% and 95% intervals. "density" shades the posterior
        density, and so can show several peaks.
    series : label, optional
        The series to show, which is needed if the process has several.
    start, end : number or datetime, optional
        The plot spans these times, by default the whole series. A later `end` adds a forecast.
    group, inputs : optional
        The parameters and the values of `pm.Data` that hold during a forecast, as for `plot_modes`.
    truth : array_like or tuple, optional
        Give the true y or level at each of the model's rows, or a pair (times, values).
    ax : matplotlib.axes.Axes or a sequence of them, optional
        Give one for each component of y. By default a new figure is made.
    var_name : str, optional
        Name the y to show. By default, or for the name of z, every y that z drives is shown.
    model : pymc.Model, optional
        The model that was sampled. By default it is the one in context.

    Returns
    -------
    matplotlib.axes.Axes, or an array of them for several components
        These axes hold the plot.

    Examples
    --------
    The data with their fitted level, above the probabilities of the modes:

    >>> figure, (top, bottom) = plt.subplots(2, sharex=True)
    >>> with model:
    ...     ssde.plot_paths(idata, series="a", ax=top)
    ...     ssde.plot_modes(idata, series="a", ax=bottom)
    """
    painters = {"bands": _draw_bands, "density": _draw_density}
    if kind not in painters:
        raise ValueError(f"`kind` is {kind!r}. Give one of {list(painters)}.")
    fit = Fit.read(idata, var_name, model)
    canvas = Canvas(fit, series, start, end)
    if fit.process.diffusions:
        named = [d for d in fit.process.diffusions if d.name == var_name]
        states = canvas.draws(group, inputs, with_states=True)
        shown = {
            d.name: (states[d.name], direct_observations(fit, d))
            for d in named or fit.process.diffusions
        }
    else:
        shown = {name: (own, [data]) for name, (own, data) in canvas.levels(group, inputs).items()}
    panels = [(name, part) for name, (draws, _) in shown.items() for part in range(draws.shape[2])]
    true = None if truth is None else canvas.truth(truth, len(panels))
    axes, markers = style.axes_for(ax, len(panels), (9, 2.2), sharex=True), {}
    sensors = list(dict.fromkeys(seen.name for _, data in shown.values() for seen in data))
    for number, (axis, (label, component)) in enumerate(zip(axes, panels, strict=True)):
        draws, data = shown[label]
        painters[kind](axis, canvas.times, draws[..., component])
        for seen in data:
            if (visible := canvas.visible[seen.rows] & (seen.axes == component)).any():
                points = canvas.times_of(seen)[visible], seen.values[visible]
                markers[seen.name] = _draw_observations(axis, *points, sensors.index(seen.name))
                markers[seen.name].set_label(seen.name)  # for a legend of the user's own
        if true is not None:
            axis.plot(true[0], true[1][:, number], color="C3", linewidth=0.9, label="truth")
        label = style.component_name(fit, label, component, draws.shape[2])
        canvas.finish(axis, label, top=axis is axes[0], bottom=axis is axes[-1])
    _legend(axes, markers)
    return style.returned(axes)
