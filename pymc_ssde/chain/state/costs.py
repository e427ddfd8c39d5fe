"""Estimate what the moves cost, in seconds on an ordinary core.

The estimates come from the size of a problem, and are good to a factor of about two. A clock would
be more exact, but then a seed would no longer decide the draws.
"""

from typing import NamedTuple

import numpy as np

from pymc_ssde.kernels.densities.tables import TableIndices
from pymc_ssde.kernels.hmm.gap_matrices import Gaps, distinct_gaps
from pymc_ssde.ops.hybrid import Hybrid
from pymc_ssde.reading.processes import Process

LEAPFROGS = 8  # A typical trajectory has so many steps.
JOINT_LEAPFROGS = 32  # One that moves the jumps too has at most so many, on average.
_NANOSECOND = 1e-9
_CALLS = 120_000  # A sweep spends so many nanoseconds between Python and the kernels.


class Costs(NamedTuple):
    """Holds the seconds that one gradient takes, and those that the moves of the path take."""

    gradient: float
    path: float  # the moves of the path, and all else that a sweep does once

    def of_sweep(self, leapfrogs: float = LEAPFROGS) -> float:
        """Return the seconds for one sweep whose trajectory has so many leapfrog steps."""
        return self.path + (1 + leapfrogs) * self.gradient


def filter_costs(process: Process, passes: int = 1) -> Costs:
    """Return the costs with y integrated out, if a sweep moves the path `passes` times."""
    gradient = 2_000 + process.timeline.n_nodes * (36 if process.n == 1 else 45 * process.n**2)
    path = _CALLS + 600 * process.timeline.n_nodes + 4 * gradient
    return Costs(gradient * _NANOSECOND, passes * path * _NANOSECOND)


def hybrid_costs(hybrid: Hybrid) -> Costs:
    """Return the costs for a nonlinear SDE, which grow with the nodes of its integration mesh."""
    n, n_modes = hybrid.field.n, hybrid.field.n_modes
    gradient = 5_000 + len(hybrid.mesh.clock) * (170 + 20 * n_modes * n + 500 * (n**2 - 1))
    path = (5 * _CALLS + 8 * gradient) if n_modes > 1 else (4 * _CALLS + 2 * gradient)
    return Costs(gradient * _NANOSECOND, path * _NANOSECOND)


def _costs_by_class(process: Process) -> Costs:
    """Return the costs under exposures, if a sweep evaluates every way to cross each gap."""
    n_nodes, n_modes = process.timeline.n_nodes, process.n_modes
    gradient = 5_000 + (50 + 10 * n_modes) * n_nodes
    path = (n_modes**2 + n_modes + 3) * (_CALLS / 2 + (80 + 10 * n_modes) * n_nodes)
    if not process.diffusions:
        return Costs(gradient * _NANOSECOND, path * _NANOSECOND)
    filtering = filter_costs(process)
    return Costs(
        gradient * _NANOSECOND + filtering.gradient, 2 * path * _NANOSECOND + filtering.path
    )


def exposure_costs(process: Process) -> Costs:
    """Return the costs where the model's graph computes the likelihood of the exposures."""
    if process.diffusions:
        return _costs_by_class(process)
    n_nodes, n_modes = process.timeline.n_nodes, process.n_modes
    gradient = 5_000 + (6 + 2 * n_modes) * n_nodes
    path = 4 * _CALLS + 200 * min(n_nodes * n_modes**2, 2_000) + (90 + 30 * n_modes) * n_nodes
    return Costs(gradient * _NANOSECOND, path * _NANOSECOND)


def overlap_costs(process: Process) -> Costs:
    """Return the costs where exposures overlap, counting a joint trajectory to the path."""
    gradient, path = _costs_by_class(process)
    return Costs(gradient, path + (0 if process.diffusions else JOINT_LEAPFROGS) * gradient)


def _forward_pass(process: Process, gaps: Gaps) -> float:
    """Return the nanoseconds for one run of the forward algorithm, with its transition matrices."""
    n_groups, n_modes, known = len(np.unique(gaps.groups)), process.n_modes, process.known
    shared = (8 + n_modes) * (len(gaps.lengths) + n_modes * n_groups)
    in_batches = 8 * len(gaps.lengths) * (known.allowed.sum(1).mean() if known else n_modes)
    return min(shared, in_batches) * n_modes**2 + len(gaps.before) * 3 * (n_modes + n_modes**2)


def exact_path_cost(process: Process) -> float:
    """Return the seconds to draw the path of a process without an SDE, and to condition on it."""
    forward = _forward_pass(process, distinct_gaps(process.rows))
    return (
        _CALLS + forward + 25 * process.timeline.n_nodes + 300 * process.timeline.n_series
    ) * _NANOSECOND


def table_gradient_cost(process: Process, tables: TableIndices, summed: bool) -> float:
    """Return the seconds for one gradient without an SDE, with z `summed` out or given."""
    (n_groups, n_modes, _), groups, known = tables.system.rates.shape, tables.groups, tables.known
    by_row, by_pair = tables.by_row, tables.by_pair
    ungrouped = len(tables.system.kinds) - len(groups.rows)
    work = 12 * (ungrouped + min(groups.means.size, len(groups.rows)))
    work += 2 * (len(by_row.rows) + len(by_pair.rows)) + 6 * tables.system.n_varying
    if summed and len(known.modes):
        work += 11 * known.gaps[:, 0].size * (len(known.jumps) + n_modes)
        return (2_000 + work) * _NANOSECOND
    if summed:
        normals = n_modes * (6 * ungrouped + len(groups.rows))
        entries = by_row.indices.size + 16 * by_pair.indices.size + normals
        work += int(1.5 * _forward_pass(process, tables.gaps) + 2 * entries)
    return (2_000 + work + 7 * n_groups * n_modes**2) * _NANOSECOND
