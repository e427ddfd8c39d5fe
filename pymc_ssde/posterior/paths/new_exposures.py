"""This module starts an exposure at each requested time, for the observations drawn there.

An exposure is an interval over which an observation averages y or the time spent in each mode. The
average is built from integrals between neighbouring times, so the ends of the exposures and the
model's nodes within them are added to the request.
"""

import numpy as np

from pymc_ssde.distributions.arguments.timeline import sort_keys
from pymc_ssde.posterior.trace.times import Request, series_of
from pymc_ssde.reading.processes import Process
from pymc_ssde.symbolic.entrywise import NotEntrywise

_ALIKE = 1e-3  # relative; lengths that differ by less were meant to be equal


def _ends(process: Process, request: Request) -> np.ndarray:
    """Return the elapsed time at which the exposure from each requested time ends.

    A time at a row gets that row's exposure. At any other time the length is known only if all
    exposures of the series are equally long.
    """
    timeline, rows = process.timeline, process.rows
    nodes = np.flatnonzero(~timeline.added)
    series, starts = series_of(rows)[nodes], rows.times[nodes]
    ends = rows.times[timeline.reach[nodes + 1]]
    wanted, lengths = sort_keys(request.series, request.elapsed), ends - starts
    before = np.searchsorted(sort_keys(series, starts), wanted, side="right") - 1
    at_row, usual = starts[before] == request.elapsed, lengths[np.searchsorted(series, series)]
    changing = series[np.abs(lengths - usual) > _ALIKE * usual]
    if np.isin(request.series[~at_row], changing).any():
        raise NotEntrywise(
            "the `exposure`, which varies and so is known only at the times of the rows. For other "
            "times, declare the model with rows there whose values are NaN, and use ssde.decode"
        )
    return np.where(at_row, ends[before], request.elapsed + lengths[before])


class NewExposures:
    """Averages draws over an exposure that starts at each of the user's times.

    `request` lists the user's times, then the ends of the exposures, then the nodes within them.
    The exposures are as long as the model's, unless their `ends` are given.
    """

    def __init__(self, process: Process, request: Request, ends: np.ndarray | None = None) -> None:
        rows, count = process.rows, len(request.times)
        ends = _ends(process, request) if ends is None else ends
        keys, nodes = sort_keys(series_of(rows), rows.times), np.zeros(len(rows.times) + 1, int)
        for times, change in ((request.elapsed, 1), (ends, -1)):
            positions = np.searchsorted(keys, sort_keys(request.series, times), side="right")
            np.add.at(nodes, positions, change)
        within = np.cumsum(nodes)[:-1] > 0
        series = np.concatenate([request.series, request.series, series_of(rows)[within]])
        elapsed = np.concatenate([request.elapsed, ends, rows.times[within]])
        self.request = Request(request.times, series, elapsed)
        self._lengths = ends - request.elapsed
        self._order = np.argsort(sort_keys(series, elapsed), kind="stable")
        self._spans = np.argsort(self._order)[: 2 * count].reshape(2, count).T.ravel()

    def means(self, integrals: np.ndarray, instants: np.ndarray) -> np.ndarray:
        """Return the average over each exposure.

        `integrals` run from each time of `request` to the next. An exposure of no length takes its
        value from `instants`.
        """
        totals, lengths = np.add.reduceat(integrals[self._order], self._spans)[::2], self._lengths
        lasts = lengths[:, None] > 0
        return np.where(lasts, totals / np.where(lasts, lengths[:, None], 1.0), instants)
