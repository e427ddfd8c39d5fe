"""What the moves cost, in seconds on an ordinary core.

These are estimates from the size of a problem, good to a factor of about two. A clock would be more
exact, but then a seed would no longer decide the draws.
"""

from typing import NamedTuple

import numpy as np

from pymc_ssde.kernels.jumps.summing import Gaps, distinct_gaps
from pymc_ssde.kernels.parameters.tables import TableIndices
from pymc_ssde.reading.processes import Process

LEAPFROGS = 8  # in a typical trajectory
_NANOSECOND = 1e-9
_CALLS = 120_000  # nanoseconds that a sweep spends between Python and the kernels


class Costs(NamedTuple):
    gradient: float
    path: float  # its moves, and all else that a sweep does once

    def of_sweep(self, leapfrogs: float = LEAPFROGS) -> float:
        return self.path + (1 + leapfrogs) * self.gradient


def filter_costs(process: Process, passes: int = 1) -> Costs:
    """With y integrated out. The path is moved so many times over."""
    gradient = 2_000 + 36 * process.timeline.n_rows * process.n**3
    path = _CALLS + 800 * process.timeline.n_rows + 6 * gradient
    return Costs(gradient * _NANOSECOND, passes * path * _NANOSECOND)


def _forward_pass(gaps: Gaps, n_modes: int) -> float:
    n_groups, cells = len(np.unique(gaps.groups)), n_modes**2
    matrices = (8 + n_modes) * cells * (len(gaps.lengths) + n_modes * n_groups)
    return matrices + len(gaps.before) * (10 * n_modes + 2 * cells)


def exact_path_cost(process: Process) -> float:
    forward = _forward_pass(distinct_gaps(process.rows), process.n_modes)
    return (_CALLS + forward + 60 * process.timeline.n_rows) * _NANOSECOND


def table_gradient_cost(tables: TableIndices, summed: bool) -> float:
    n_rows, (n_groups, n_modes, _) = len(tables.gaps.before), tables.system.rates.shape
    channels, by_row, by_pair = len(tables.channel_rows), tables.by_row, tables.by_pair
    work = 12 * channels + 3 * (len(by_row.rows) + len(by_pair.rows) + n_rows)
    work += 4 * n_groups * n_modes**2
    if summed:
        entries = by_row.places.size + 8 * by_pair.places.size + 6 * n_modes * channels
        work = int(2 * (_forward_pass(tables.gaps, n_modes) + entries))
    return (2_000 + work) * _NANOSECOND
