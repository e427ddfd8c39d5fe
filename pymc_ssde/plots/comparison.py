"""This module sets a curve of the fitted paths against the band of the same curve in replicates."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm

from pymc_ssde.kernels.linalg.arrays import Path
from pymc_ssde.plots import style
from pymc_ssde.plots.arguments import chosen_rates, chosen_series
from pymc_ssde.posterior.checks.replicates import Replicates, evenly_spaced
from pymc_ssde.posterior.summaries.merging import read_merge
from pymc_ssde.posterior.summaries.modes import fit_of_modes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EXPECTED: dict[str, Any] = {"color": "0.25", "linestyle": "--", "linewidth": 0.8}
_FEWEST, _MOST = 40, 400  # replicates
_MAX_BYTES, _BYTES_PER_STAY = 2**29, 60  # for all of them, and for a stay with its replicate


class Comparison:
    """Supplies fitted and replicated paths, and paints a panel for each mode or merged state.

    `chosen` marks the series to use, and `names` has the text for each state.
    """

    def __init__(
        self,
        idata: Any,
        var_name: str | None,
        model: pm.Model | None,
        merge: Any,
        series: Any,
        group: Any,
        inputs: Any,
    ) -> None:
        fit = fit_of_modes(idata, var_name, model)
        size = fit.draws.nbytes / len(fit) + _BYTES_PER_STAY * len(fit.path(0).times)
        self.fit = fit = evenly_spaced(fit, int(np.clip(_MAX_BYTES / size, _FEWEST, _MOST)))
        self.state_of_mode, labels = read_merge(merge, fit.mode_labels)
        self.names = style.mode_names(labels)
        self.chosen = chosen_series(fit.process.timeline, series)
        rates, self._setting = chosen_rates(fit, group, inputs)
        self.replicates = Replicates(fit, rates)

    def paths(self) -> Iterator[tuple[tuple[Path, np.ndarray], tuple[Path, np.ndarray]]]:
        """Yield the fitted and the replicated path of each draw, each with its series' lengths."""
        for index in self.fit.each("Simulating"):
            path = self.fit.path(index)
            yield (path, self.replicates.lengths), self.replicates.path(index, path)

    def paint(
        self, ax: Any, curves: dict[int, tuple[np.ndarray, np.ndarray]], **sharing: Any
    ) -> list["Axes"]:
        """Paint each state's times, and its curves (draws, 2, times) of the data and the model.

        A single `ax` gets all states. Return the axes of each state.
        """
        from matplotlib.lines import Line2D
        from matplotlib.patches import Patch

        if ax is not None and np.size(ax) == len(self.names):  # Some may have no curves.
            ax = np.ravel(ax)[list(curves)]
        together = ax is not None and np.size(ax) == 1 < len(curves)
        count = 1 if together else len(curves)
        axes = style.axes_for(ax, count, (3.0, 2.1), style.columns_for(count), **sharing)
        axes, entries = axes * (len(curves) // count), {}
        for axis, (state, (times, own)) in zip(axes, curves.items(), strict=True):
            low, _, high = np.quantile(own[:, 1], style.BAND, axis=0)
            data, expected = own.mean(axis=0)
            mode = style.first_modes(self.state_of_mode)[state]
            look = style.line(mode) if together else {"color": style.colour(mode)}
            # Where bands overlap, their edges tell them apart in grey.
            tint = look | {"alpha": 0.25, "linewidth": 1.2 * together}
            axis.fill_between(times, low, high, **tint, label="model")
            [curve] = axis.plot(times, data, **look, lw=1.7, label="data")
            if together:
                entries[self.names[state]] = curve
            else:
                axis.plot(times, expected, **_EXPECTED, label="mean")
                axis.set_title(self.names[state], loc="left", fontsize="medium", parse_math=False)
        band = Patch(color="0.4", alpha=0.25, linewidth=0)
        handle = band if together else (band, Line2D([], [], **_EXPECTED))
        entries = entries or {"data": Line2D([], [], color="0.25", linewidth=1.7)}
        label = f"model at {self._setting}, 95%" if self._setting else "model, 95%"
        style.legend(axes[0], entries | {label: handle}, handlelength=2.8)
        return axes


def label_axes(axes: list["Axes"], is_own: bool, x: str, y: str) -> "Axes | np.ndarray":
    """Label the panels, and return them. In a figure of our own, only the left ones get `y`."""
    distinct = list(dict.fromkeys(axes))
    for number, axis in enumerate(distinct):
        axis.set_xlabel(x)
        if not (is_own and number % style.columns_for(len(distinct))):
            axis.set_ylabel(y)
    return style.returned(distinct)
