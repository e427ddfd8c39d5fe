"""This module has `plot_prevalence`, which checks the share of series in each mode over time."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm

from pymc_ssde.plots.comparison import Comparison, label_axes
from pymc_ssde.plots.style import show_dates, with_unit
from pymc_ssde.posterior.checks.estimators import moves_between, prevalence

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TIMES = 201
_ENDED = 0.9  # the share of the series that have ended where the plot does


def plot_prevalence(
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
    """Plot the share of the series that are in each mode over time, against the model's band.

    The curve comes from the fitted paths, as a mean over draws. It is the Aalen-Johansen
    estimate, which is the plain share if all series are equally long, and otherwise allows for
    those that have ended. The band holds 95% of the same estimates for recordings that are
    simulated from the fitted rates, with the lengths, the covariates and any known first modes of
    the data.

    Time counts from the start of each series, and is shown on the user's clock if they all start
    together. The plot ends when nine tenths of them have.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The trace that `pm.sample` or `decode` returned.
    merge : dict or sequence, optional
        Modes to count as one state: a label for each mode, or a dict such as {"closed": [0, 1]}.
    series : label or list, optional
        The series to count. By default all are.
    group, inputs : optional
        One set of rates to simulate the band from, chosen as for `kinetics`. By default each series
        has its own.
    ax : matplotlib.axes.Axes or a sequence of them, optional
        Give one for each mode, or a single one for all. By default a new figure is made.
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
    >>> figure, ax = plt.subplots()
    >>> ssde.plot_prevalence(idata, ax=ax, model=model)  # both modes in one panel
    """
    comparison = Comparison(idata, var_name, model, merge, series, group, inputs)
    process, chosen = comparison.fit.process, comparison.chosen
    timeline, lengths = process.timeline, comparison.replicates.lengths[chosen]
    if (lengths > 0).sum() < 2:
        raise ValueError(
            f"plot_prevalence shows shares of several series, but {process.name} has fewer than "
            "two here that last any time. Use plot_modes, or declare or choose more with `series`."
        )
    elapsed = np.linspace(0, np.quantile(lengths[lengths > 0], _ENDED), _TIMES)
    moves = [
        moves_between(*own, elapsed, process.n_modes, chosen)
        for pair in comparison.paths()
        for own in pair
    ]
    shares = prevalence(np.array(moves)).reshape(-1, 2, _TIMES, process.n_modes)
    on_clock = timeline.times.dtype.kind != "m" and len(set(timeline.origins[chosen])) == 1
    times = timeline.absolute(elapsed, np.flatnonzero(chosen)[:1]) if on_clock else elapsed
    curves = {
        state: (times, shares[..., comparison.state_of_mode == state].sum(axis=-1))
        for state in range(len(comparison.names))
    }
    axes = comparison.paint(ax, curves, sharey=True)
    for axis in axes:
        axis.set(xlim=times[[0, -1]], ylim=(-0.02, 1.02))
        if on_clock:
            show_dates(axis, timeline, minticks=2, maxticks=6)
    label = "time" if on_clock else with_unit("time since first row", timeline)
    return label_axes(axes, ax is None, label, "share of series")
