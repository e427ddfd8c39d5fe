"""This module reads the user's times and series labels, and builds all times that kernels use.

A *row* is one observation time of one series, and users may interleave the rows of their series.
Kernels see *nodes* instead: times that are sorted by series and counted from the start of each,
with the groups and known jumps that hold there. `Timeline` builds them in three stages:

1. `read` makes a node of each row.
2. `with_exposures` adds one wherever an exposure ends at no row. `apart` adds one for every end.
3. `mesh` adds the steps of a `HybridSDE`, of at most `dt`.

`nodes` gives kernels those of the first two stages as `Rows`, and a mesh holds its own as `Rows`.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.basic import Constant, Variable

from pymc_ssde.frames.columns import read_column, without_categories
from pymc_ssde.frames.dates import as_temporal, time_after, time_between
from pymc_ssde.frames.durations import read_duration
from pymc_ssde.kernels.kalman.averaging import coupling_for
from pymc_ssde.kernels.linalg.arrays import Rows
from pymc_ssde.ops.mesh import Mesh


def first_row(flags: np.ndarray) -> int:
    """Return the index of the first row in which any flag is set."""
    return int(np.argwhere(flags)[0][0])


def sort_keys(series: np.ndarray, elapsed: np.ndarray) -> np.ndarray:
    """Return keys that sort by series and then by time, as NumPy orders complex numbers."""
    return series + 1j * elapsed


def as_constant(name: str, values: Any) -> Any:
    """Return the values of an argument, and refuse a tensor whose values may change."""
    if isinstance(values, Variable) and not isinstance(values, Constant):
        raise ValueError(
            f"`{name}` must be constant, not pm.Data or a random variable. Pass the values "
            "themselves, and declare the model again for other ones."
        )
    return values.data if isinstance(values, Constant) else values


def as_column(name: str, values: Any, length: int | None = None) -> pd.Index:
    """Read a constant one-dimensional argument that has no missing entries."""
    values = as_constant(name, values)
    if np.ndim(values) != 1:
        raise ValueError(
            f"`{name}` must have one entry per row, but its shape is {np.shape(values)}. "
            "Pass the values of a single column, not its name. Stack several series in long "
            "format, and label them with `series`."
        )
    column = pd.Index(read_column(values))
    if length is not None and len(column) != length:
        raise ValueError(
            f"`{name}` has {len(column)} entries but `times` has {length}, so row "
            f"{min(len(column), length)} is in only one of them. Give one entry per row."
        )
    if column.isna().any():
        raise ValueError(f"`{name}` is missing in row {first_row(column.isna())}. Drop that row.")
    return column


def read_times(times: Any, name: str = "times") -> tuple[np.ndarray, Any]:
    """Read times as int64, float64, timedelta64 or UTC datetime64, with any time zone."""
    column = as_column(name, times)
    if len(column) == 0:
        raise ValueError(f"`{name}` is empty. Give at least one time.")
    column = as_temporal(without_categories(column))
    zone = getattr(column, "tz", None)
    values = (column.tz_convert(None) if zone else column).to_numpy()
    if values.dtype.kind in "Mm":
        return values, zone
    if values.dtype.kind not in "iuf":
        raise ValueError(
            f"`{name}` must be numbers or datetimes, all of one kind, but row 0 is {column[0]!r}. "
            "Convert them with pandas.to_datetime or pandas.to_numeric."
        )
    if not np.isfinite(values).all():
        row = first_row(~np.isfinite(values))
        raise ValueError(f"`{name}` must be finite, but row {row} is {values[row]}. Drop that row.")
    return values.astype(np.float64 if values.dtype.kind == "f" else np.int64), None


def _read_unit(time_unit: Any, times: np.ndarray) -> np.timedelta64 | None:
    """Check `time_unit`, and return it as a duration, or None if the times are numbers."""
    if times.dtype.kind not in "Mm":
        if time_unit is not None:
            raise ValueError(
                "`time_unit` is for datetimes, but `times` are numbers, which carry their own "
                "unit. Leave it out, or convert them with pandas.to_datetime(times, unit=...)."
            )
        return None
    if time_unit is None:
        raise ValueError(
            f"`times` are datetimes or durations (row 0 is {times[0]}), so `time_unit` must say "
            'what the rates, A, b and D are per: for example "D", "h", "min" or "s".'
        )
    if not (unit := read_duration("time_unit", time_unit)) > np.timedelta64(0, "s"):
        raise ValueError(f'`time_unit` is {time_unit!r}. Give a positive duration, such as "D".')
    return unit


@dataclass(frozen=True, eq=False)
class Timeline:
    """This record holds the rows of a process, and translates between them and the nodes.

    An exposure lasts from its row's node to its `closing` node, which is added unless it is that of
    a later row. Unless exposures overlap, that is the very next node.
    """

    times: np.ndarray  # in the user's order, as `read_times` returns them
    zone: Any  # the time zone of datetimes, or None
    unit: np.timedelta64 | None  # `time_unit`; None if the times are numbers
    labels: pd.Index | None  # the sorted labels of the series; None if the user gave none
    series: np.ndarray  # for each of the user's rows, the index of its series in `labels`
    order: np.ndarray  # the user's row at each node, or the last row before a node that was added
    first: np.ndarray  # the node at which each series starts, and then the number of nodes
    ends: np.ndarray | None = None  # when each row's exposure ends, from the start of its series
    closing: np.ndarray | None = None  # the node at which it does

    @classmethod
    def read(cls, times: Any, series: Any = None, time_unit: Any = None) -> "Timeline":
        """Check the arguments `times`, `series` and `time_unit`, and return their timeline."""
        values, zone = read_times(times)
        codes, labels = np.zeros(len(values), np.int64), None
        if series is not None:
            codes, labels = pd.factorize(as_column("series", series, len(values)), sort=True)
        order = np.argsort(codes, kind="stable")
        first = np.concatenate([[0], np.cumsum(np.bincount(codes))])
        backwards = (values[order][1:] < values[order][:-1]) & (np.diff(codes[order]) == 0)
        if backwards.any():
            row, before = min(zip(order[1:][backwards], order[:-1][backwards], strict=True))
            where = "" if labels is None else f" within series {labels.tolist()[codes[row]]!r}"
            raise ValueError(
                f"`times` must be sorted{where}, but row {row} ({values[row]}) is earlier than row "
                f"{before} ({values[before]}). Sort the rows by time, and label separate "
                "recordings with `series`."
            )
        return cls(values, zone, _read_unit(time_unit, values), labels, codes, order, first)

    @property
    def n_rows(self) -> int:
        """Return the number of the user's rows."""
        return len(self.times)

    @property
    def n_nodes(self) -> int:
        """Return the number of nodes, which are the rows and the added ends of exposures."""
        return len(self.order)

    @property
    def n_series(self) -> int:
        """Return the number of series."""
        return len(self.first) - 1

    @property
    def seconds(self) -> float:
        """Return the length of `unit` in seconds, or 0 if the times are numbers."""
        return 0.0 if self.unit is None else float(self.unit / np.timedelta64(1, "s"))

    @cached_property
    def added(self) -> np.ndarray:
        """Return a mask of the nodes that were added as the end of an exposure, and are no row."""
        return np.diff(self.order, prepend=-1) == 0

    @cached_property
    def rank(self) -> np.ndarray:
        """Return the node of each of the user's rows."""
        return np.unique(self.order, return_index=True)[1]

    @cached_property
    def reach(self) -> np.ndarray:
        """Return for each node the last node of the exposure that starts at the node before it.

        Where none starts, the result is the node itself.
        """
        reach = np.arange(self.n_nodes)
        if self.closing is not None:
            reach[self.rank + 1] = self.closing
        return reach

    @cached_property
    def overlaps(self) -> bool:
        """Tell whether some exposure lasts past the next row of its series."""
        return bool((self.reach > np.arange(self.n_nodes)).any())

    def with_exposures(self, ends: np.ndarray) -> "Timeline":
        """Return this timeline with exposures whose `ends` count from the start of each series."""
        return self._with_ends(ends, apart=False)

    def apart(self) -> "Timeline":
        """Return this timeline with two nodes per row, so that no node has the data of two rows."""
        assert self.ends is not None
        return self._with_ends(self.ends, apart=True)

    def _with_ends(self, ends: np.ndarray, apart: bool) -> "Timeline":
        """Add a node for each end. Unless they are to be `apart`, a row at that time serves."""
        rows, positions = self.order[~self.added], np.arange(self.n_rows)
        starts = sort_keys(self.series, self.elapsed(self.times, self.series))[rows]
        stops = sort_keys(self.series, ends)[rows]
        following = np.maximum(np.searchsorted(starts, stops), positions + 1)
        lone = np.flatnonzero((np.append(starts, np.nan)[following] != stops) | apart)
        # An added node goes after the last row before it, and after the ends that come earlier.
        after = np.concatenate([positions, following[lone] - 1])
        nodes = np.lexsort([np.concatenate([np.full(self.n_rows, -1.0), ends[rows[lone]]]), after])
        following[lone] = self.n_rows + np.arange(len(lone))
        order, closing = rows[after[nodes]], np.argsort(nodes)[following][np.argsort(rows)]
        first = np.concatenate([[0], np.cumsum(np.bincount(self.series[order]))])
        return replace(self, order=order, first=first, ends=ends, closing=closing)

    @property
    def origins(self) -> np.ndarray:
        """Return the first time of each series."""
        return self.times[self.order[self.first[:-1]]]

    @property
    def previous(self) -> np.ndarray:
        """Return for each of the user's rows the one before it in its series, or -1 for none."""
        before = np.roll(self.order, 1)
        before[self.first[:-1]] = -1
        return before[self.rank]

    def describe_row(self, row: int) -> str:
        """Return the number and the series of one of the user's rows, as text for a message."""
        if self.labels is None:
            return f"row {row}"
        return f"row {row} (series {self.labels.tolist()[self.series[row]]!r})"

    def elapsed(self, times: np.ndarray, series: np.ndarray) -> np.ndarray:
        """Return the time since the start of each given series, in the model's unit."""
        if self.unit is None:
            return (times - self.origins[series]).astype(np.float64)
        return time_between(self.origins[series], times, self.unit)

    def absolute(self, elapsed: np.ndarray, series: np.ndarray) -> np.ndarray:
        """Return the times at which so much has elapsed since the start of each given series."""
        if self.unit is None:
            return self.origins[series] + elapsed
        return time_after(self.origins[series], elapsed, self.unit, self.times)

    def nodes(
        self,
        rate_group: np.ndarray | None = None,
        sde_group: np.ndarray | None = None,
        entered: np.ndarray | None = None,
        complete: bool = False,
        averaged: bool = False,
    ) -> Rows:
        """Return the nodes as kernels take them. The arrays given go by the user's rows.

        A group holds from its row to the next, and is 0 by default. `entered` has the mode that a
        row is known to have just entered, or -1, and `complete` says that there is no other jump.
        If y is `averaged`, the state also carries its mean over each gap.
        """
        times, zeros = self.elapsed(self.times, self.series)[self.order], 0 * self.series
        if self.ends is not None:
            times[self.closing] = self.ends
        groups = (np.asarray(zeros if own is None else own) for own in (rate_group, sde_group))
        rates, sdes = (own[self.order].astype(np.int64) for own in groups)
        nodes = Rows(times, self.first.copy(), rates, sdes, coupling=averaged * coupling_for(times))
        if entered is None or not (complete or (entered >= 0).any()):
            return nodes
        entered = np.where(self.added, -1, entered[self.order])
        return nodes._replace(entered=entered, complete=complete)

    def mesh(self, nodes: Rows, dt: float, starts: np.ndarray | None = None) -> Mesh:
        """Cut the gaps between this timeline's `nodes` into equal steps of at most `dt`.

        `starts` has the t that the user's functions see as each series begins. By default that is
        its first time, and datetimes count from the earliest of all.
        """
        if starts is None and self.unit is not None:
            zero = self.times.min() if self.times.dtype.kind == "M" else np.timedelta64(0, "s")
            starts = time_between(zero, self.origins, self.unit)
        starts = self.origins.astype(np.float64) if starts is None else starts
        return Mesh.through(nodes._replace(sde_group=self.order), starts, dt)

    def to_sorted(self, rows: Any) -> Any:
        """Reorder the leading axis of an array or tensor from the user's rows to the nodes."""
        return rows if _ascends(self.order) else rows[self.order]

    def to_user(self, rows: Any) -> Any:
        """Reorder the leading axis of an array or tensor from the nodes to the user's rows."""
        return rows if _ascends(self.order) else rows[self.rank]


def _ascends(order: np.ndarray) -> bool:
    return bool((np.diff(order) > 0).all())
