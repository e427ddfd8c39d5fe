"""This module lays out a plot's time axis, and draws paths at the resolution of a screen."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pymc_ssde.distributions.arguments.parameters import as_data
from pymc_ssde.plots.levels import fitted_levels
from pymc_ssde.plots.observations import Observations
from pymc_ssde.plots.style import show_dates
from pymc_ssde.posterior.paths.futures import Scenario
from pymc_ssde.posterior.paths.inputs import read_scenario
from pymc_ssde.posterior.paths.new_exposures import NewExposures
from pymc_ssde.posterior.paths.path_draws import PathDraws
from pymc_ssde.posterior.paths.sampling import draw_paths
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.posterior.trace.times import Request, read_like, read_series

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = 1000  # about one per pixel
_MAX_POOLED = 16  # times per column, where there are more rows than columns
_MAX_DRAWS = 1000
_MAX_VALUES = 4_000_000  # draws by times


class Canvas:
    """Holds evenly spaced times in one series, and pools the draws at them into columns.

    A column is about one pixel wide. `times` has the middle of each column, and `visible` marks the
    model's rows that lie within the plot.
    """

    def __init__(self, fit: Fit, series: Any, start: Any, end: Any) -> None:
        self._fit, self._timeline = fit, fit.process.timeline
        timeline, rows = self._timeline, fit.process.rows
        if np.ndim(series) != 0:
            raise ValueError("`series` must be one label. Call once for each, with its own `ax`.")
        self._series, self._code = series, read_series(timeline, series, 1)
        self._in_series = timeline.series == self._code
        self._last = rows.times[rows.first[self._code[0] + 1] - 1]
        self._low = 0.0 if start is None else self._elapsed(start, "start")[0]
        self._high = self._last if end is None else self._elapsed(end, "end")[0]
        if not self._low < self._high:
            raise ValueError("`end` must be later than `start`; by default they span the series.")
        elapsed = timeline.elapsed(timeline.times, timeline.series)
        self.visible = self._in_series & (self._low <= elapsed) & (elapsed <= self._high)
        self._pooled = int(np.clip(math.ceil(self.visible.sum() / _COLUMNS), 1, _MAX_POOLED))
        self._grid = np.linspace(self._low, self._high, _COLUMNS * self._pooled)
        self.times = self._absolute(self._grid.reshape(_COLUMNS, -1).mean(axis=1))

    def _elapsed(self, times: Any, name: str) -> np.ndarray:
        """Return the time since the start of the series, for times as the user gives them."""
        return Request.read(self._timeline, times, self._series, name).elapsed

    def _absolute(self, elapsed: np.ndarray) -> np.ndarray:
        """Return times on the user's clock, for times since the start of the series."""
        return self._timeline.absolute(elapsed, self._code)

    def _paths(self, group: Any, inputs: Any, with_states: bool) -> tuple[Fit, Request, xr.Dataset]:
        """Draw paths at the plot's times, and return the thinned fit, the request and the paths."""
        fit, grid, rng = self._fit, self._grid, np.random.default_rng(0)
        thin = math.ceil(len(fit) / min(_MAX_DRAWS, _MAX_VALUES // len(grid)))
        fit = fit.with_draws(fit.draws.isel(draw=slice(None, None, thin)))
        request = Request(self._absolute(grid), np.repeat(self._code, len(grid)), grid)
        return (
            fit,
            request,
            draw_paths(fit, request, group, rng, inputs=inputs, with_states=with_states),
        )

    def _in_columns(self, values: np.ndarray, count: int) -> np.ndarray:
        """Reshape `count` draws so that the times within one column count as further draws."""
        return np.concatenate(np.unstack(values.reshape(count, _COLUMNS, self._pooled, -1), axis=2))

    def draws(self, group: Any, inputs: Any, with_states: bool) -> dict[str, np.ndarray]:
        """Return z, and y if `with_states`, by name, with shape (draws, columns, components)."""
        fit, _, paths = self._paths(group, inputs, with_states)
        return {str(name): self._in_columns(own.values, len(fit)) for name, own in paths.items()}

    def levels(self, group: Any, inputs: Any) -> dict[str, tuple[np.ndarray, Observations]]:
        """Return each observed variable's fitted level, shaped as in `draws`, with its data."""
        fit, request, paths = self._paths(group, inputs, False)
        modes = paths[fit.process.name].to_numpy().reshape(len(fit), -1)
        scenario = read_scenario(fit, inputs, group, request)
        averages, is_whole = None, np.ones(len(request.elapsed), bool)
        if self._timeline.overlaps:
            averages, is_whole = self._around(fit, request, scenario)
        found = fitted_levels(fit, request, modes, averages, scenario.inputs)
        shown = np.where(is_whole, 1.0, np.nan)[:, None]
        return {
            k: (self._in_columns(values.reshape(*modes.shape, -1) * shown, len(fit)), data)
            for k, (values, data) in found.items()
        }

    def _around(
        self, fit: Fit, request: Request, scenario: Scenario
    ) -> tuple[np.ndarray | None, np.ndarray]:
        """Draw the averages over an exposure of typical length whose middle is at each time.

        Where exposures overlap, the level at an instant would be nothing like the data. The second
        result marks the exposures that lie within the series, or within a forecast of it.
        """
        timeline, middles = self._timeline, request.elapsed
        lengths = timeline.ends - timeline.elapsed(timeline.times, timeline.series)
        half = np.median(lengths[self._in_series]) / 2
        latest = np.inf if self._high > self._last else self._last
        starts = request._replace(elapsed=np.maximum(middles - half, 0.0))
        exposures = NewExposures(fit.process, starts, np.minimum(middles + half, latest))
        drawing = PathDraws(fit, exposures.request, scenario, False)
        averages = drawing.draw(exposures, False, np.random.default_rng(0)).averages
        return averages, (half <= middles) & (middles + half <= latest)

    def times_of(self, seen: Observations) -> np.ndarray:
        """Return the times at which to plot data. An exposure is plotted at its middle."""
        timeline = self._timeline
        times, series = timeline.times[seen.rows], timeline.series[seen.rows]
        if not seen.averaged or timeline.ends is None:
            return times
        return timeline.absolute(
            (timeline.elapsed(times, series) + timeline.ends[seen.rows]) / 2, series
        )

    def columns_held(self, times: np.ndarray) -> np.ndarray:
        """Return the columns during which a value given at each time holds.

        The result has shape (2, times): the first column of each span, and the column after its
        last.
        """
        fractions = (self._timeline.elapsed(times, self._code) - self._low) / (
            self._high - self._low
        )
        first = np.clip(fractions * _COLUMNS, 0, _COLUMNS - 1).astype(int)
        return np.stack([first, np.maximum(np.append(first[1:], 0), first + 1)])

    def truth(
        self, truth: Any, n_columns: int, read: Callable[[str, Any], np.ndarray] = as_data
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the visible times and values of a true path.

        It is given at the rows or as (times, values), and `read` turns its values into numbers.
        """
        times, shown = self._timeline.times, self._in_series
        if isinstance(truth, tuple) and len(truth) == 2 and np.ndim(truth[0]) == 1:
            times = read_like(self._timeline, truth[0], "truth")
            truth, shown = truth[1], np.ones(len(times), bool)
        values = read("truth", truth)
        if values.shape[:1] != times.shape or values.size != len(times) * n_columns:
            shape = (len(times), n_columns)[: 1 + (n_columns > 1)]
            raise ValueError(
                f"`truth` has shape {values.shape}, not {shape}. Give a value for each of the "
                "model's rows, or a pair (times, values)."
            )
        elapsed = self._timeline.elapsed(times, self._code)
        # One more point on either side carries the path to the edges of the plot.
        low = max(elapsed[shown & (elapsed <= self._low)], default=self._low)
        high = min(elapsed[shown & (elapsed >= self._high)], default=self._high)
        shown = shown & (low <= elapsed) & (elapsed <= high)
        return times[shown], values.reshape(len(times), n_columns)[shown]

    def finish(self, ax: "Axes", label: str, top: bool, bottom: bool) -> None:
        """Mark where a forecast starts, and label the axes. Users' names are never mathtext."""
        timeline = self._timeline
        low, last, high = self._absolute(np.array([self._low, self._last, self._high]))
        if self._low < self._last < self._high:
            ax.axvline(last, color="0.2", linestyle=":", linewidth=1.2, label="end of data")
        ax.set_xlim(low, high)
        ax.set_ylabel(label, parse_math=False)
        show_dates(ax, timeline)
        if bottom and ax.xaxis.get_tick_params().get("labelbottom", True):
            ax.set_xlabel("time")
        if top and timeline.labels is not None:
            name = timeline.labels[self._code[0]]
            # A bare number above the axis would pass for one of its ticks.
            title = name if isinstance(name, str) else f"series {name}"
            ax.set_title(title, loc="left", parse_math=False)
