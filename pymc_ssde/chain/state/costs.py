"""Estimate what the moves cost, in seconds on an ordinary core.

The estimates come from the size of a problem, and are good to a factor of about two. A clock would
be more exact, but then a seed would no longer decide the draws.
"""

from typing import NamedTuple

import numpy as np

from pymc_ssde.kernels.hmm.gap_matrices import Gaps, distinct_gaps
from pymc_ssde.ops.hybrid import Hybrid
from pymc_ssde.packing.packed_process import PackedProcess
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
    path = (5 * _CALLS + 5 * gradient) if n_modes > 1 else (4 * _CALLS + 2 * gradient)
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


def _forward_pass(gaps: Gaps, n_modes: int, n_allowed: float) -> float:
    """Return the nanoseconds for one run of the forward algorithm, with its transition matrices.

    The data allow `n_allowed` modes at an average row.
    """
    n_groups = int(np.count_nonzero(np.diff(gaps.groups))) + 1
    shared = (8 + n_modes) * (len(gaps.lengths) + n_modes * n_groups)
    matrices = min(shared, 8 * len(gaps.lengths) * n_allowed) * n_modes**2
    return matrices + 3 * len(gaps.before) * (n_modes + n_modes**2)


def _n_allowed(process: Process) -> float:
    return process.known.allowed.sum(1).mean() if process.known else process.n_modes


def exact_path_cost(process: Process) -> float:
    """Return the seconds to draw the path of a process without an SDE, and to condition on it."""
    forward = _forward_pass(distinct_gaps(process.rows), process.n_modes, _n_allowed(process))
    backward = 25 * process.timeline.n_nodes + 300 * process.timeline.n_series
    return (_CALLS + forward + backward) * _NANOSECOND


def table_gradient_cost(process: Process, packed: PackedProcess, summed: bool) -> float:
    """Return the seconds for one gradient without an SDE, with z `summed` out or given."""
    tables, n_modes, work = packed.tables, process.n_modes, 2_000.0 + 6 * packed.indices.n_varying
    if summed and (split := packed.split_tables):
        work += 11 * split.known.gaps[:, 0].size * (len(split.known.jumps) + n_modes)
        tables = split.rest
    by_row, by_pair, groups = tables.by_row, tables.by_pair, tables.groups
    ungrouped = len(tables.system.kinds) - len(groups.rows)
    work += 12 * (ungrouped + min(groups.means.size, len(groups.rows)))
    work += 2 * (len(by_row.rows) + len(by_pair.rows)) + 7 * tables.system.rates.size
    if summed:
        normals = n_modes * (6 * ungrouped + len(groups.rows))
        entries = by_row.indices.size + 16 * by_pair.indices.size + normals
        work += 1.5 * _forward_pass(tables.gaps, n_modes, _n_allowed(process)) + 2 * entries
    return work * _NANOSECOND
