"""This module has `plot_dwell_times`, which checks how long the stays in each mode last."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm

from pymc_ssde.plots.comparison import Comparison, label_axes
from pymc_ssde.plots.style import with_unit
from pymc_ssde.posterior.checks.estimators import Stays, stays_of, survival

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# These shares of the longest stay are fine enough for a linear axis and for a logarithmic one.
_FRACTIONS = np.union1d(np.linspace(0, 1, 301), np.geomspace(1e-4, 0.1, 60))


def _begins_with_series(comparison: Comparison, pairs: list[list[Stays]]) -> np.ndarray:
    """Tell for each state whether a stay in it is taken to begin with its series, and no earlier.

    That is so if every series must start there, or if nothing ever leads there.
    """
    starts = comparison.replicates.law(0)[1][comparison.chosen]
    possible, states = (
        np.unique(comparison.state_of_mode[starts.any(axis=0)]),
        len(comparison.names),
    )
    entered = np.concatenate([own.states[~own.is_first] for pair in pairs for own in pair])
    return (np.bincount(entered, minlength=states) == 0) | (
        np.isin(np.arange(states), possible) & (len(possible) == 1)
    )


def plot_dwell_times(
    idata: Any,
    *,
    merge: Any = None,
    series: Any = None,
    group: Any = None,
    inputs: Any = None,
    ax: Any = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> "Axes | np.ndarray":
    """Plot for each mode the share of its stays that outlast each time, against the model's band.

    The curve is the Kaplan-Meier estimate from the fitted paths, as a mean over draws. The band
    holds 95% of the same estimates for recordings that are simulated from the fitted rates, with
    the lengths and the covariates of the data. On the logarithmic axis, exponential stays give a
    straight line. A mode that is never visited or never left has no panel.

    The last stay of a series counts as censored. The first is left out, since it began at an
    unknown time, unless every series starts in that mode or no jump leads to it. Where the data say
    little of the jumps, the fitted paths follow the model, and so the curve leans towards the band.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The trace that `pm.sample` or `decode` returned.
    merge : dict or sequence, optional
        Modes to count as one state: a label for each mode, or a dict such as {"closed": [0, 1]}.
    series : label or list, optional
        Use only these series. By default all are used.
    group, inputs : optional
        One set of rates to simulate the band from, chosen as for `kinetics`. By default each series
        has its own.
    ax : matplotlib.axes.Axes or a sequence of them, optional
        Give one for each panel or each mode, or a single one for all. By default a new figure is
        made.
    var_name : str, optional
        The name of a z or y, to choose among several processes.
    model : pymc.Model, optional
        The model that was sampled. By default it is the one in context.

    Returns
    -------
    matplotlib.axes.Axes, or an array of them for several panels
        These axes hold the plot.

    Examples
    --------
    >>> axes = ssde.plot_dwell_times(idata, model=model)
    >>> len(axes)  # a panel for each mode
    2
    """
    comparison = Comparison(idata, var_name, model, merge, series, group, inputs)
    pairs = [[stays_of(*own, comparison.state_of_mode) for own in p] for p in comparison.paths()]
    curves, counts = {}, []
    for state, with_first in enumerate(_begins_with_series(comparison, pairs)):
        samples = []
        for stays in (stays for pair in pairs for stays in pair):
            kept = (stays.states == state) & comparison.chosen[stays.series]
            kept &= with_first | ~stays.is_first
            samples.append((stays.durations[kept], stays.has_ended[kept]))
        longest = np.median([durations.max(initial=0.0) for durations, _ in samples[::2]])
        if longest > 0 and any(has_ended.any() for _, has_ended in samples):
            times = longest * _FRACTIONS
            shares = np.array([survival(*sample, times) for sample in samples])
            curves[state] = times, shares.reshape(len(pairs), 2, -1)
            counts.append(np.median([len(durations) for durations, _ in samples[::2]]))
    if not curves:
        raise ValueError(
            f"No stay of {comparison.fit.process.name} both begins and ends within the recordings, "
            "so there are no dwell times to plot. Use plot_modes."
        )
    axes = comparison.paint(ax, curves)
    for axis in dict.fromkeys(axes):
        own = [(c, n) for a, c, n in zip(axes, curves.values(), counts, strict=True) if a is axis]
        lowest = min(max(c[1][..., -1].mean(axis=0).min() / 2, 0.7 / n) for c, n in own)
        axis.set(yscale="log", ylim=(min(lowest, 0.09), 1.1))
        axis.yaxis.set_major_formatter("{x:g}")
        axis.set_xlim(0, max(c[0][-1] for c, _ in own))
    label = with_unit("length of stay", comparison.fit.process.timeline)
    return label_axes(axes, ax is None, label, "share of stays longer")
