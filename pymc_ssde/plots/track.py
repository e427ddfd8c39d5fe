"""This module has `plot_track`, which shows two coordinates against each other, by mode."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm

from pymc_ssde.distributions.arguments.parameters import as_data
from pymc_ssde.plots import style
from pymc_ssde.plots.arguments import chosen_series
from pymc_ssde.posterior.checks.replicates import evenly_spaced
from pymc_ssde.posterior.paths.path_draws import StatesAtRows
from pymc_ssde.posterior.summaries.merging import read_merge
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.posterior.trace.models import read_model

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_DRAWS = 400
_MANY_ROWS = 3000  # More are drawn smaller, and as an image in vector formats.
_ALIKE = 10  # Coordinates whose ranges differ by less than this factor get the same scale.


def _given(fit: Fit, name: str, column: Any) -> tuple[str, np.ndarray]:
    """Return the label and the values of a coordinate that the user gives."""
    count = fit.process.timeline.n_rows
    if np.shape(column) != (count,):
        raise ValueError(
            f"`{name}` must have one value for each of the {count} rows of {fit.process.name}, but "
            f"its shape is {np.shape(column)}. Pass both `x` and `y` as whole columns, and not by "
            "name; choose recordings with `series`."
        )
    return str(getattr(column, "name", None) or name), as_data(name, column)


def _fitted(fit: Fit, var_name: str | None, model: pm.Model | None) -> list[tuple[str, np.ndarray]]:
    """Return the labels and the posterior means of two components of the SDEs."""
    sdes = [d for d in fit.process.diffusions if d.name == var_name] or fit.process.diffusions
    sdes = sorted(sdes, key=lambda d: list(read_model(model).named_vars).index(d.name))
    # Several SDEs are the axes of a movement, each with its position first.
    parts = [(d, 0) for d in sdes[:2]] if len(sdes) > 1 else [(d, k) for d in sdes for k in (0, 1)]
    if not parts or parts[1][1] >= parts[1][0].hidden.shape[1]:
        raise ValueError(
            f"plot_track needs two coordinates, but {var_name or fit.process.name} has no SDE with "
            "two components. Give them as `x` and `y`, with one value for each row."
        )
    states, rng = StatesAtRows(fit), np.random.default_rng(0)
    total = sum(states.at(index, fit.path(index), rng) for index in fit.each())
    means = fit.process.timeline.to_user(total) / len(fit)
    return [
        (style.component_name(fit, d.name, k, d.hidden.shape[1]), means[:, d.axes.start + k])
        for d, k in parts
    ]


def plot_track(
    idata: Any,
    x: Any = None,
    y: Any = None,
    *,
    merge: Any = None,
    series: Any = None,
    ax: "Axes | None" = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> "Axes":
    """Plot two coordinates against each other, with each row marked by its most probable mode.

    The step that leaves a row has that mode's colour.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The trace that `pm.sample` or `decode` returned.
    x, y : array_like of shape (N,), optional
        Give the coordinates as columns with one value, or NaN, for each of the model's rows. By
        default they are the posterior means of the first two components of the SDE, or of the first
        component of each of two SDEs.
    merge : dict or sequence, optional
        Modes to count as one state: a label for each mode, or a dict such as {"closed": [0, 1]}.
    series : label or list, optional
        Show only these series. By default all are shown.
    ax : matplotlib.axes.Axes, optional
        The plot is drawn here. By default a new figure is made.
    var_name : str, optional
        Choose an SDE, or a process by the name of its z.
    model : pymc.Model, optional
        The model that was sampled. By default it is the one in context.

    Returns
    -------
    matplotlib.axes.Axes
        These axes hold the plot.

    Examples
    --------
    >>> east, north = rng.normal(size=(2, 150)).cumsum(axis=1)  # where each row was recorded
    >>> ax = ssde.plot_track(idata, east, north, series="a", model=model)
    """
    from matplotlib.collections import LineCollection

    fit = Fit.read(idata, var_name, model)
    fit, timeline = evenly_spaced(fit, min(len(fit), _MAX_DRAWS)), fit.process.timeline
    state_of_mode, labels = read_merge(merge, fit.mode_labels)
    shown = chosen_series(timeline, series)[timeline.series]
    is_given = x is not None or y is not None
    columns = (
        [_given(fit, "x", x), _given(fit, "y", y)] if is_given else _fitted(fit, var_name, model)
    )
    points = np.stack([values for _, values in columns], axis=1)
    votes = sum(np.eye(len(labels))[state_of_mode[fit.modes(index)]] for index in fit.each())
    states, before = np.argmax(votes, axis=1), timeline.previous
    [axis], dense = style.axes_for(ax, 1, (5.5, 3.9)), bool(shown.sum() > _MANY_ROWS)
    later = np.flatnonzero(shown & (before >= 0))
    steps = np.stack([points[before[later]], points[later]], axis=1)
    looks = style.first_modes(state_of_mode)
    colours = [style.colour(looks[state]) for state in states[before[later]]]
    axis.add_collection(
        LineCollection(list(steps), colors=colours, lw=0.6, alpha=0.7, rasterized=dense)
    )
    entries, lengths = {}, np.nan_to_num(np.abs(np.diff(steps, axis=1)).sum(axis=(1, 2)))
    totals, counts = (np.bincount(states[before[later]], w, len(labels)) for w in (lengths, None))
    # Short steps pile up in one spot, where the markers of a faster mode would hide them.
    slowness = np.argsort(np.argsort(-totals / np.maximum(counts, 1)))
    for state, name in enumerate(style.mode_names(labels)):
        # Every other mode is hollow, which tells two apart in grey even where markers are tiny.
        [entries[name]] = axis.plot(
            *points[shown & (states == state)].T,
            linestyle="none",
            marker=style.marker(looks[state]),
            color=style.colour(looks[state]),
            markerfacecolor="white" if state % 2 else None,
            markersize=1.5 if dense else 3.2,
            markeredgewidth=0.4 if dense else 0.7,
            rasterized=dense,
            zorder=2.1 + slowness[state] / len(labels) / 3,
            label=name,
        )
    width, height = axis.dataLim.size
    if width < _ALIKE * height and height < _ALIKE * width:
        axis.set_aspect("equal", adjustable="datalim")
    axis.set_xlabel(columns[0][0], parse_math=False)
    axis.set_ylabel(columns[1][0], parse_math=False)
    above = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0, "handletextpad": 0}
    style.legend(
        axis,
        entries,
        ncols=style.columns_for(len(entries)),
        markerscale=3.2 if dense else 1.5,
        **above,
    )
    return axis
