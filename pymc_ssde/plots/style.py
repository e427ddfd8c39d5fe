"""This module gives all plots their axes and legends, and each mode the same look in all of them.

A mode has a line style and a marker as well as a colour, so that a figure can be read in grey. Text
that holds a user's label is never read as mathtext.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_ssde.distributions.arguments.timeline import Timeline
from pymc_ssde.posterior.trace.fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LINES = ["-", "--", ":", "-.", (0, (6, 1.5, 1, 1.5, 1, 1.5)), (0, (10, 2)), (0, (1, 3))]
_MARKERS = "os^DXvP*<"
_UNITS = {"year": 31_557_600, "week": 604_800, "day": 86_400, "h": 3600, "min": 60, "s": 1}
_UNITS |= {"ms": 1e-3, "µs": 1e-6, "ns": 1e-9}  # type: ignore[dict-item]
BAND = 0.025, 0.5, 0.975
"""A band runs between the outer two of these quantiles."""


def first_modes(state_of_mode: np.ndarray) -> list[int]:
    """Return the first mode of each merged state, whose look the state takes."""
    return np.unique(state_of_mode, return_index=True)[1].tolist()


def colour(mode: int) -> str:
    """Return the colour of a mode, from Matplotlib's present cycle."""
    return f"C{mode}"


def line(mode: int) -> dict[str, Any]:
    """Return the colour and the style of a mode's lines."""
    return {"color": colour(mode), "linestyle": _LINES[mode % len(_LINES)]}


def marker(mode: int) -> str:
    """Return the marker of a mode."""
    return _MARKERS[mode % len(_MARKERS)]


def mode_names(labels: list) -> list[str]:
    """Return the text that stands for each mode."""
    return [label if isinstance(label, str) else f"mode {label}" for label in labels]


def component_name(fit: Fit, name: str, component: int, count: int) -> str:
    """Return the text that stands for one of the `count` components of a variable."""
    if fit.model[name].ndim < 2:
        return name
    names = fit.model.coords.get(fit.dims(name, 2)[1]) or ()
    return f"{name}[{names[component] if len(names) == count else component}]"


def unit_name(timeline: Timeline) -> str | None:
    """Return `time_unit` as text, such as "day" or "30 min", or None if the times are numbers."""
    if timeline.unit is None:
        return None
    counts = {name: timeline.seconds / seconds for name, seconds in _UNITS.items()}
    name = next((k for k, n in counts.items() if np.isclose(n, round(n), 1e-9, 0)), "ns")
    count = round(counts[name])
    return name if count == 1 else f"{count} {name}{'s' * (name in ('year', 'week', 'day'))}"


def with_unit(label: str, timeline: Timeline) -> str:
    """Return the label of an axis of durations, with their unit if the model has one."""
    if (unit := unit_name(timeline)) is None:
        return label
    if unit[0].isdigit():
        return f"{label} (units of {unit})"
    return f"{label} ({unit}{'s' * (unit in ('year', 'week', 'day'))})"


def show_dates(ax: "Axes", timeline: Timeline, **options: Any) -> None:
    """Label the horizontal axis with dates in the user's time zone, if the times are datetimes."""
    from matplotlib import dates

    if timeline.times.dtype.kind == "M":
        locator = dates.AutoDateLocator(tz=timeline.zone, **options)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=timeline.zone))


def axes_for(
    ax: Any, count: int, size: tuple[float, float], columns: int = 1, **options: Any
) -> list["Axes"]:
    """Return the user's axes as a list, or else `count` new ones, each of `size` inches."""
    if ax is None:
        from matplotlib import pyplot  # It picks a backend, which an import should not.

        rows = -(-count // columns)
        inches = size[0] * columns, 0.8 + size[1] * rows
        grid = pyplot.subplots(rows, columns, figsize=inches, layout="constrained", **options)[1]
        for spare in np.ravel(grid)[count:]:
            spare.remove()
        ax = np.ravel(grid)[:count]
    axes = list(np.ravel(ax))
    if len(axes) != count:
        raise ValueError(f"`ax` holds {len(axes)} axes, but this plot needs {count}. Give {count}.")
    return axes


def columns_for(count: int) -> int:
    """Return the number of columns of a grid of panels that is about as wide as a page."""
    return 2 if count == 4 else min(count, 3)


def returned(axes: Sequence["Axes"]) -> "Axes | np.ndarray":
    """Return a single axes as it is, and several as an array."""
    return axes[0] if len(axes) == 1 else np.array(axes)


def legend(ax: "Axes", entries: dict[str, Any], **options: Any) -> Any:
    """Give some axes a legend of these labels and handles, and return it."""
    found = ax.legend(entries.values(), entries.keys(), frameon=False, fontsize="small", **options)
    for text in found.get_texts():
        text.set_parse_math(False)
    return found
