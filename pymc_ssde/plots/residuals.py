"""This module has `plot_residuals`, which checks that the residuals are normal and independent."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
from scipy import special

from pymc_ssde.distributions.arguments.timeline import Timeline
from pymc_ssde.plots import style
from pymc_ssde.plots.arguments import declared_name, fit_of_data
from pymc_ssde.posterior.checks.replicates import evenly_spaced
from pymc_ssde.posterior.checks.residuals import residuals_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_DRAWS, _MAX_FILTERED, _MAX_LAG = 21, 5, 20
_MAX_POINTS, _SIMULATIONS = 300, 2000
_MISSES = 0.05  # the chance that a right model leaves a band anywhere


def _quantile_band(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return some ranks among `count` normal numbers, and their lowest, median and highest values.

    The k-th smallest of n uniform numbers is Beta(k, n + 1 - k). Each rank gets the same share of
    that as its interval, and simulation finds the share at which all intervals hold together.
    """
    scores = np.linspace(-1, 1, _MAX_POINTS) * special.ndtri(count / (count + 1))
    ranks = np.unique(np.round(special.ndtr(scores) * (count + 1)))
    ranks = np.arange(1.0, count + 1) if count <= _MAX_POINTS else ranks
    spacings = np.diff(ranks, prepend=0, append=count + 1)
    uniforms = np.random.default_rng(0).dirichlet(spacings, _SIMULATIONS).cumsum(axis=1)[:, :-1]
    levels = special.betainc(ranks, count + 1 - ranks, uniforms)
    level = np.quantile(np.minimum(levels, 1 - levels).min(axis=1), _MISSES)
    bounds = special.betaincinv(ranks, count + 1 - ranks, [[level], [0.5], [1 - level]])
    return ranks.astype(int) - 1, special.ndtri(bounds)


def _paint_quantiles(ax: "Axes", values: np.ndarray, name: str) -> None:
    """Paint the sorted residuals (draws, values) against those that a right model gives."""
    ranks, (low, middle, high) = _quantile_band(values.shape[1])
    band = ax.fill_between(middle, low, high, color="0.82", linewidth=0, label="95%")
    ax.plot(middle, middle, color="0.35", linewidth=0.7)
    found = np.median(np.sort(values, axis=1)[:, ranks], axis=0)
    [points] = ax.plot(middle, found, "o", color="k", markersize=2.2, mew=0, label="residuals")
    ax.set_xlabel("normal quantile")
    ax.set_ylabel(f"residual of {name}", parse_math=False)
    style.legend(
        ax, {"residuals": points, "right model, 95%": band}, loc="upper left", markerscale=1.5
    )


def _paint_correlations(
    ax: "Axes", values: np.ndarray, rows: np.ndarray, timeline: Timeline
) -> None:
    """Paint the autocorrelation within the series. Values that share a row are taken separately."""
    order = np.argsort(timeline.rank[rows], kind="stable")
    nodes = timeline.rank[rows[order]]
    turns = np.arange(len(nodes)) - np.searchsorted(nodes, nodes)
    runs = turns * timeline.n_series + timeline.series[rows[order]]
    order, runs = order[np.argsort(runs, kind="stable")], np.sort(runs)
    scores = values[:, order] - values.mean(axis=1, keepdims=True)
    pairs = {lag: np.flatnonzero(runs[lag:] == runs[:-lag]) for lag in range(1, _MAX_LAG + 1)}
    # With few pairs, a correlation is mostly noise, and far from normal.
    pairs = {lag: own for lag, own in pairs.items() if len(own) >= max(len(pairs[1]) / 10, 1)}
    ax.set(xlabel="lag (observations)", ylabel="autocorrelation")
    if not pairs:
        return
    products = [(scores[:, own] * scores[:, own + lag]).mean(axis=1) for lag, own in pairs.items()]
    found, lags = np.median(products / scores.var(axis=1), axis=1), np.array(list(pairs))
    bounds = -special.ndtri(_MISSES / 2 / len(lags)) / np.sqrt(list(map(len, pairs.values())))
    edges = np.append(lags - 0.5, lags[-1] + 0.5)
    ax.stairs(bounds, edges, baseline=-bounds, fill=True, color="0.82", linewidth=0, label="95%")
    ax.axhline(0, color="0.35", linewidth=0.7)
    ax.vlines(lags, 0, found, color="k", linewidth=0.9)
    ax.plot(lags, found, "o", color="k", markersize=3, label="autocorrelation")
    reach = 1.15 * max(bounds.max(), np.abs(found).max())
    ax.set(xlim=edges[[0, -1]], ylim=(-reach, reach))
    ax.locator_params(axis="x", integer=True, steps=[1, 2, 5, 10])


def plot_residuals(
    idata: Any, *, ax: Any = None, var_name: str | None = None, model: pm.Model | None = None
) -> "Axes | np.ndarray":
    """Plot the quantiles and the autocorrelation of `one_step_residuals`, with their bands.

    Each observed variable gets both panels. Each point is a median over 21 draws, or over 5 with an
    SDE or an exposure. Under a right model, all points of a panel lie within its band about 95
    times in 100. Quantiles that leave it show a wrong family or spread. Correlations that leave it
    show memory that the model lacks, such as a missing mode, or levels that differ from series to
    series. Those pair observations of one series, whatever the time between them.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The trace that `pm.sample` or `decode` returned.
    ax : matplotlib.axes.Axes or a sequence of them, optional
        Give two for each variable, or one for its quantiles alone. By default a new figure is made.
    var_name : str, optional
        The observed variable to show. By default, or for the name of a z or y, all that depend on
        the process are shown.
    model : pymc.Model, optional
        The model that was sampled. By default it is the one in context.

    Returns
    -------
    matplotlib.axes.Axes, or an array of them for several panels
        These axes hold the plot: the quantiles and then the autocorrelation of each variable.

    Examples
    --------
    >>> quantiles, autocorrelation = ssde.plot_residuals(idata, model=model)
    """
    fit, only = fit_of_data(idata, var_name, model)
    fit = evenly_spaced(fit, min(len(fit), _MAX_FILTERED if fit.data_see_jumps else _MAX_DRAWS))
    found = residuals_of(fit, 0, progressbar=True)
    shown = {k: own for k, own in found.items() if only in (None, declared_name(fit.model, k))}
    if not shown:
        raise ValueError(f"`var_name` is {var_name!r}, which has no residuals. Use {list(found)}.")
    each = 1 if ax is not None and np.size(ax) == len(shown) else 2
    axes = style.axes_for(ax, each * len(shown), (3.6, 2.5), 2)
    for number, (name, (values, rows)) in enumerate(shown.items()):
        flat = values.to_numpy().reshape(len(fit), -1)
        _paint_quantiles(axes[each * number], flat, declared_name(fit.model, name))
        if each == 2:
            _paint_correlations(axes[each * number + 1], flat, rows, fit.process.timeline)
    return style.returned(axes)
