"""This module has `plot_histogram`, which sets the data under the fitted density of each mode."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
from scipy.interpolate import PchipInterpolator

from pymc_ssde.plots import style
from pymc_ssde.plots.arguments import fit_of_data
from pymc_ssde.posterior.checks.replicated_data import Component, replicated_data
from pymc_ssde.posterior.checks.replicates import evenly_spaced
from pymc_ssde.posterior.summaries.merging import read_merge

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_VALUES = 2_000_000  # replicates times rows
_FEWEST_REPLICATES, _MOST_REPLICATES = 40, 1000
_FEWEST_BINS, _MOST_BINS = 10, 60


def _edges(data: np.ndarray, bins: Any, are_counts: bool) -> np.ndarray:
    """Return the edges of the bins. By default a few far outliers do not stretch them."""
    if bins is not None:
        try:
            return np.histogram_bin_edges(data, bins)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"`bins` must be a number of bins, or their edges ({error})."
            ) from None
    low, high = np.quantile(data, [0.002, 0.998])
    near = data[(2 * low - high <= data) & (data <= 2 * high - low)] if low < high else data
    count = int(np.clip(1.5 * np.sqrt(len(data)), _FEWEST_BINS, _MOST_BINS))
    if not are_counts:
        return np.histogram_bin_edges(near, count)
    width = np.ceil((np.ptp(near) + 1) / _MOST_BINS)
    return np.arange(near.min(), near.max() + width + 1, width) - 0.5


def _log_edges(data: np.ndarray, bins: Any) -> np.ndarray:
    """Return the edges of the bins on a logarithmic axis, which shows only positive values."""
    edges = _edges(data, bins, False) if np.ndim(bins) else data[data > 0]
    if not (len(edges) and (edges > 0).all()):
        raise ValueError(
            "`ax` has a logarithmic scale, which needs some positive data and positive `bins`. "
            "Use a linear scale."
        )
    return edges if np.ndim(bins) else 10 ** _edges(np.log10(edges), bins, False)


def _curve(ax: "Axes", edges: np.ndarray, heights: np.ndarray, smooth: bool, **look: Any) -> Any:
    """Paint a line through the heights at the middles of the bins, and return it."""
    middles = (edges[1:] + edges[:-1]) / 2
    if not smooth or len(middles) < 2:
        return ax.plot(middles, heights, **look, markersize=3.5)[0]
    fine = np.interp(np.arange(0, len(middles) - 0.9, 0.125), np.arange(len(middles)), middles)
    look.pop("marker", None)
    return ax.plot(fine, PchipInterpolator(middles, heights)(fine), **look)[0]


def _paint(
    ax: "Axes", panel: Component, state_of_mode: np.ndarray, names: list[str], bins: Any
) -> dict:
    """Paint one component of a variable, and return the entries of its legend."""
    are_counts = panel.replicates.dtype.kind in "iub"
    if is_log := ax.get_xscale() == "log":
        edges, are_counts = _log_edges(panel.data.astype(float), bins), False
    else:
        edges = _edges(panel.data.astype(float), bins, are_counts)
    widths = np.diff(np.log10(edges) if is_log else edges)
    scale, cells = len(panel.data) * widths, (np.arange(len(names) + 1), edges)
    pairs = zip(panel.modes, panel.replicates, strict=True)
    heights = np.array([np.histogram2d(state_of_mode[z], x, cells)[0] for z, x in pairs]) / scale
    data = np.histogram(panel.data, edges)[0] / scale
    bars = ax.stairs(data, edges, fill=True, color="0.82", linewidth=0, label="data")
    totals, smooth = heights.sum(axis=1), not are_counts
    low, _, high = np.quantile(totals, style.BAND, axis=0)
    entries = {"data": bars}
    entries["all modes"] = _curve(
        ax, edges, totals.mean(axis=0), smooth, c="k", lw=0.9, label="sum"
    )
    for label, bound in {"2.5%": low, "97.5%": high}.items():
        entries["95%"] = _curve(ax, edges, bound, smooth, c="0.25", lw=0.6, ls=":", label=label)
    for state, (name, mode) in enumerate(zip(names, style.first_modes(state_of_mode), strict=True)):
        if not heights[:, state].any():  # Nothing is measured in this mode.
            continue
        look = style.line(mode) | {"marker": style.marker(mode), "lw": 1.7, "zorder": 1.9}
        entries[name] = _curve(
            ax, edges, heights[:, state].mean(axis=0), smooth, **look, label=name
        )
    label = "probability" if are_counts else "density per decade" if is_log else "density"
    ax.set(xlim=edges[[0, -1]], ylim=(0, None), ylabel=label)
    if are_counts:
        ax.locator_params(axis="x", integer=True)
    return entries


def plot_histogram(
    idata: Any,
    *,
    merge: Any = None,
    bins: Any = None,
    ax: Any = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> "Axes | np.ndarray":
    """Plot a histogram of the data, under the fitted density of each mode and the sum of those.

    Each mode is weighted by its share of the rows. The densities are those of observations that are
    simulated at every row, so they average over covariates and over the posterior, and are as
    coarse as the bins. Dotted lines enclose 95% of the simulated heights of a bar. With an SDE,
    y is simulated anew, since the fitted y would repeat the data whatever the model. An exposure
    counts for the mode at its start.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The trace that `pm.sample` or `decode` returned.
    merge : dict or sequence, optional
        Modes to count as one state: a label for each mode, or a dict such as {"closed": [0, 1]}.
    bins : int or array_like, optional
        Give the number of bins, or their edges.
    ax : matplotlib.axes.Axes or a sequence of them, optional
        Give one for each component of each variable. By default a new figure is made. For skewed
        data, such as the lengths of steps, first call `ax.set_xscale("log")`. The bins are then
        even on that scale, and the density is per factor of ten.
    var_name : str, optional
        Name an observed variable to show. By default, or for the name of a z or y, all that depend
        on the process are shown.
    model : pymc.Model, optional
        The model that was sampled. By default it is the one in context.

    Returns
    -------
    matplotlib.axes.Axes, or an array of them for several panels
        These axes hold the plot.

    Examples
    --------
    >>> ax = ssde.plot_histogram(idata, bins=20, model=model)
    """
    fit, only = fit_of_data(idata, var_name, model)
    state_of_mode, labels = read_merge(merge, fit.mode_labels)
    count = np.clip(_VALUES // fit.process.timeline.n_rows, _FEWEST_REPLICATES, _MOST_REPLICATES)
    panels = list(replicated_data(evenly_spaced(fit, int(count)), only))
    if not panels:
        raise ValueError(
            f"plot_histogram has nothing to show, since no observation in `model` depends on "
            f"{fit.process.name}. Check known modes with plot_prevalence."
        )
    columns = min(len(panels), 2)
    axes = style.axes_for(ax, len(panels), (3.6 + 1.8 / columns, 2.4), columns)
    entries: dict = {}
    for axis, panel in zip(axes, panels, strict=True):
        entries |= _paint(axis, panel, state_of_mode, style.mode_names(labels), bins)
        axis.set_xlabel(style.component_name(fit, *panel[:3]), parse_math=False)
    beside = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if ax is None else {}
    style.legend(axes[columns - 1], entries, handlelength=2.8, **beside)
    return style.returned(axes)
