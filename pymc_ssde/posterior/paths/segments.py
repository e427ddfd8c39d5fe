"""This module lays out bridges and forecasts as short series that start from a stored draw.

Given the path of z and y at the rows, the gaps between rows are independent. So only the gaps that
hold a requested time are drawn. Each becomes a *segment*: a series of its own, in which y is known
at the first and the last time. A forecast is a segment whose end is not known, along a path of z
that is simulated first.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_ssde.distributions.arguments.parameters import read_group
from pymc_ssde.distributions.arguments.timeline import sort_keys
from pymc_ssde.kernels.ctmc.paths import jump_law, modes_at_rows
from pymc_ssde.kernels.ctmc.simulation import simulate_path
from pymc_ssde.kernels.exposures.occupancy import shares_in_gaps
from pymc_ssde.kernels.kalman.averaging import with_means
from pymc_ssde.kernels.kalman.bridges import draw_bridges
from pymc_ssde.kernels.kalman.transitions import prepare_dynamics
from pymc_ssde.kernels.linalg.arrays import Path, Rows
from pymc_ssde.kernels.linalg.matrix import size_of
from pymc_ssde.posterior.trace.times import Request, series_of

MAX_FORECAST_JUMPS = 2**20  # in one draw; more is nearly always a mistake in the units


class Segments:
    """Holds the gaps that contain some requested times, each as a series of its own.

    `indices` says which times of the request they are, sorted by series and time, and `anchors` is
    the model's row before each. In `rows`, a segment has an opening row, a row for each requested
    time, and a closing row; `wanted` indexes the requested ones. `opening` and `closing` are the
    model's rows at the two ends of each segment, and `series` is the model's series that it lies
    in.
    """

    def __init__(
        self, rows: Rows, request: Request, indices: np.ndarray, anchors: np.ndarray
    ) -> None:
        self.indices = indices
        self.opening, owner, counts = np.unique(anchors, return_inverse=True, return_counts=True)
        self.series = series_of(rows)[self.opening]
        self.closing = np.minimum(self.opening + 1, rows.first[self.series + 1] - 1)
        self.wanted = np.arange(len(indices)) + 2 * owner + 1
        first = np.concatenate([[0], np.cumsum(counts + 2)])
        times = np.repeat(rows.times[self.opening], counts + 2)
        times[self.wanted] = request.elapsed[indices]
        times[first[1:] - 1] = np.maximum(rows.times[self.closing], times[first[1:] - 2])
        zeros = np.zeros(len(times), np.int64)
        self.rows = Rows(times, first, zeros, zeros)
        self._coupling = rows.coupling
        self._gaps = rows.times[self.closing] - rows.times[self.opening]

    def continued(self, group: np.ndarray) -> np.ndarray:
        """Return for each row here the entry of `group` at the model's row that opens its gap."""
        return np.repeat(group[self.opening], np.diff(self.rows.first))

    def cut(self, path: Path) -> Path:
        """Return the part of a stored path that is in force during each segment."""
        keys, first = sort_keys(series_of(path), path.times), self.rows.first
        low, high = (
            np.searchsorted(keys, sort_keys(self.series, self.rows.times[ends]), side="right")
            for ends in (first[:-1], first[1:] - 1)
        )
        counts = high - low + 1
        starts = np.concatenate([[0], np.cumsum(counts)])
        entries = np.arange(starts[-1]) + np.repeat(low - 1 - starts[:-1], counts)
        return Path(path.times[entries], path.modes[entries], starts)

    def modes(self, path: Path) -> np.ndarray:
        """Return z at the requested times, from a path with a series for each segment."""
        return modes_at_rows(path, self.rows)[self.wanted]

    def time_in_modes(self, path: Path, n_modes: int) -> np.ndarray:
        """Return the time spent in each mode from each requested time to the next row here."""
        lengths = np.diff(self.rows.times)[self.wanted, None]
        return shares_in_gaps(path, self.rows, n_modes)[self.wanted + 1] * lengths

    def states(
        self,
        path: Path,
        coefficients: np.ndarray,
        group: np.ndarray,
        stored: np.ndarray,
        means: np.ndarray | None,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw y at the requested times, given the path of z and y at the model's nodes.

        `coefficients` holds A, b and D, flattened side by side, for each group and mode. `group` is
        the group of each row here, and `stored` is y at the nodes. `means`, if given, is the
        average of y over the gap before each node, or NaN. The second result is then the integral
        of y from each requested time to the next row here.
        """
        n, first, closed = stored.shape[1], self.rows.first, len(self.closing)
        known = np.full((len(group), n if means is None else 2 * n), np.nan)
        last = first[1 : closed + 1] - 1
        known[first[:-1], :n], known[last, :n] = stored[self.opening], stored[self.closing]
        if means is not None:
            coefficients = with_means(coefficients, n, 0.0, self._coupling)
            known[last, n:] = self._coupling * self._gaps[:closed, None] * means[self.closing]
        (_, n_modes, width), size = coefficients.shape, size_of(known.shape[1])
        initial = np.zeros((len(self.opening), width))
        dynamics = prepare_dynamics(size, n_modes, coefficients.reshape(-1, width), initial)
        rows, noise = self.rows._replace(sde_group=group), rng.standard_normal(known.shape)
        drawn = draw_bridges(dynamics, rows, path, known, noise)
        return drawn[self.wanted, :n], np.diff(drawn[:, n:], axis=0)[self.wanted] / self._coupling


class Forecasts(Segments):
    """Holds the segments after the last row of a series, with times counted from that row."""

    def __init__(
        self, rows: Rows, request: Request, indices: np.ndarray, anchors: np.ndarray
    ) -> None:
        super().__init__(rows, request, indices, anchors)
        self.rows.times[:] -= self.continued(rows.times)
        self.closing = self.closing[:0]
        self._model_rows, self._n_requested = rows, len(request.times)
        self.cases = np.full(len(self.rows.times), -1)
        """This is the index of the latest of the user's times up to each row here, or -1."""
        self.cases[self.wanted] = np.where(indices < len(request.times), indices, -1)
        sets = self.cases >= 0
        sets[self.rows.first[:-1]] = True
        self.cases = self.cases[np.flatnonzero(sets)[np.cumsum(sets) - 1]]

    def groups(
        self, name: str, past: np.ndarray, n_groups: int, given: Any, data: list[str]
    ) -> np.ndarray:
        """Return the group of the variable `name` at each row here.

        `past` is its group at the model's rows, and `given` is its `group` in `sample_paths`.
        `data` names the `pm.Data` that it uses, for the message if `given` is missing.
        """
        future = self.continued(past)
        if n_groups == 1:
            return future
        if given is None:
            series = series_of(self._model_rows)
            changing = series[past != past[self._model_rows.first[series]]]
            if np.isin(self.series, changing).any():
                raise ValueError(
                    f"`group` is needed for a forecast, since the group of {name} changes over "
                    "time. Give one integer for all of the future, or one for each time; or give "
                    f"the future values of {', '.join(data) or 'a pm.Data'} as `inputs`."
                )
        elif np.asarray(given).dtype.kind in "iu" and np.max(given, initial=0) >= n_groups:
            raise ValueError(
                f"`group` holds {np.max(given)}, but must be an integer from 0 to {n_groups - 1}, "
                f"the groups of {name}. For new values of a pm.Data, pass `inputs` in its place."
            )
        elif np.ndim(given) == 0:
            future[:] = read_group([given], 1, n_groups)
        else:
            asked = read_group(given, self._n_requested, n_groups)[self.cases]
            future = np.where(self.cases >= 0, asked, future)
        return future

    def simulate(
        self, path: Path, rates: np.ndarray, group: np.ndarray, rng: np.random.Generator
    ) -> Path:
        """Return a simulated path of z that goes on from the mode in which each series ends."""
        last_modes = path.modes[path.first[self.series + 1] - 1]
        law = jump_law(rates, np.eye(rates.shape[1])[last_modes])
        rows, uniforms = self.rows._replace(rate_group=group), np.empty((0, 2))
        while len(uniforms) < len(self.series) + MAX_FORECAST_JUMPS:
            # Starting afresh when the numbers run out would favour paths with few jumps.
            more = rng.random((len(uniforms) or 64 + len(self.series), 2))
            uniforms = np.concatenate([uniforms, more])
            future, finished = simulate_path(law, rows, uniforms)
            if finished:
                return future
        raise ValueError(
            f"`times` reach {rows.times.max():.3g} units of time past the data, which takes more "
            "than a million jumps in one draw. Check their unit, or forecast less far."
        )


class DrawnSegments(NamedTuple):
    """Holds one draw of the bridges, or of the forecasts, of a request."""

    segments: Segments
    path: Path  # of z, with a series for each segment
    indices: np.ndarray  # the index in the request of each time that the segments hold
    states: np.ndarray | None = None  # y at those times, if it was asked for
    integrals: np.ndarray | None = None  # of y, from each of those times to the next


def divide(rows: Rows, request: Request) -> list[Segments]:
    """Return the bridges and then the forecasts that a request needs. Either may be absent."""
    keys = sort_keys(request.series, request.elapsed)
    anchors = np.searchsorted(sort_keys(series_of(rows), rows.times), keys, side="right") - 1
    ends = rows.times[rows.first[request.series + 1] - 1]
    # A time at the very end belongs to its series' forecast, whose first group it can set.
    ahead = (request.elapsed >= ends) & np.isin(
        request.series, request.series[request.elapsed > ends]
    )
    order = np.argsort(keys, kind="stable")
    parts = {Segments: order[~ahead[order]], Forecasts: order[ahead[order]]}
    return [kind(rows, request, at, anchors[at]) for kind, at in parts.items() if len(at)]
