"""This module estimates cavity distributions beside an SDE, to leave out data on the mode alone.

The cavity of row i is the weight of each mode k there, given all data but the row's own. Such data
can rule a mode out, and then no posterior draw has that mode at the row. Samples from the prior, as
in `leave_one_out`, would too often miss it. So every mode gets equally many segments of path in a
window around the row, all in that mode at the row, and

    cavity(k) ∝ αᵢ(k) βᵢ(k) Σₘ p(data on y | segment m).

The factors α and β, and the segments, are those of `conditional_segments`. The stored segment
stands in for one of those of its own mode, which keeps the estimand exact.
"""

from typing import NamedTuple

import numpy as np

from ..ctmc.entries import is_bound
from ..ctmc.segments import Segment, blank_segment, entry_at, part
from ..jit.compilation import inner_kernel, kernel, loop
from ..kalman.filtering import fill_steps, filter_rows, steps_along
from ..kalman.messages import backward_filter
from ..kalman.sampling import state_moments
from ..linalg.arrays import Path, Steps, SwitchingSystem
from ..linalg.matrix import matrix_at, vector_at
from ..moves.proposals import Window, speed_up, window_of
from .conditional_segments import (
    ModeTables,
    draw_segment,
    entry_near,
    mode_tables,
    sum_tables,
    swap_constraint,
    window_around,
)

_MAX_REACH = 4  # gaps on either side of a row


class _Work(NamedTuple):
    """Holds the inputs and the workspace that all windows share."""

    tables: ModeTables
    means: np.ndarray  # filtered along the stored path
    covs: np.ndarray
    messages: np.ndarray  # backward, along the stored path
    steps: Steps


@loop
def _reach(system: SwitchingSystem, series: int, row: int) -> int:
    """Return the most gaps on either side of a row in which few jumps are expected."""
    rows, first, final = system.rows, system.rows.first[series], system.rows.first[series + 1] - 1
    for reach in range(_MAX_REACH, 1, -1):
        window = window_of(rows, series, max(row - reach, first), min(row + reach, final))
        if speed_up(system.law, rows, window, 1.0) >= 2.0:
            return reach
    return 1


@loop
def _log_evidence(system: SwitchingSystem, work: _Work, window: Window, segment: Segment) -> float:
    """Return the log-density of the data on y given a segment, up to what all segments share."""
    size, start, last = system.dynamics.size, window.start, window.last
    fill_steps(
        system.dynamics,
        system.rows,
        segment.times,
        segment.modes,
        window.series,
        start,
        last,
        work.steps,
    )
    mean, cov = vector_at(size, work.means, (start, 0)), matrix_at(size, work.covs, (start, 0, 0))
    low = start if window.free_start else start + 1
    value = filter_rows(size, system.sites, work.steps, work.messages, low, last + 1, mean, cov)[2]
    return value if abs(value) < np.inf else -np.inf


@inner_kernel
def _weigh_modes(
    system: SwitchingSystem,
    work: _Work,
    window: Window,
    row: int,
    stored: Segment,
    per_mode: int,
    cavity: np.ndarray,
    unbound: bool,
    rng: np.random.Generator,
) -> None:
    """Fill `cavity[row]` from `per_mode` segments for each mode.

    If the row is to be `unbound`, the stored segment is not used. It obeys the constraint on the
    gap before the row, and so is no draw from the same distribution as the others.
    """
    law, rows, tables, sample = system.law, system.rows, work.tables, blank_segment(16)
    sum_tables(law, tables, window, row, stored)
    own = -1 if unbound else stored.modes[entry_at(stored, 0, len(stored.times), rows.times[row])]
    for mode in range(len(tables.logs)):
        prior = tables.before[row, mode] + tables.after[row, mode]
        total = _log_evidence(system, work, window, stored) if mode == own else -np.inf
        for _ in range(per_mode - (mode == own) if prior > -np.inf else 0):
            sample, count = draw_segment(law, rows, tables, window, row, mode, unbound, sample, rng)
            total = np.logaddexp(total, _log_evidence(system, work, window, part(sample, 0, count)))
        cavity[row, mode] = prior + total


@kernel
def sampled_cavity(
    system: SwitchingSystem,
    path: Path,
    table: np.ndarray,
    wanted: np.ndarray,
    per_mode: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the log cavity (N, K) and the unbound one, which are filled at the `wanted` rows.

    Each mode gets `per_mode` segments. `table` holds the log-likelihood of the data on the mode,
    and `system` must not hold it too.
    """
    dynamics, rows, sites = system.dynamics, system.rows, system.sites
    steps, tables = steps_along(dynamics, rows, path), mode_tables(system.law, rows, table)
    messages = backward_filter(dynamics.size, sites, steps)
    means, covs = state_moments(dynamics, rows, sites, path, np.bool_(True), np.bool_(False))
    work, cavities = _Work(tables, means, covs, messages, steps), np.zeros((2, *table.shape))
    for series in range(len(rows.first) - 1):
        entry = path.first[series]
        for row in range(rows.first[series], rows.first[series + 1]):
            if not wanted[row]:
                continue
            window = window_around(rows, tables, series, row, _reach(system, series, row))
            entry = entry_near(path, series, entry, rows.times[window.start])
            end = entry_near(path, series, entry, rows.times[window.last]) + 1
            stored = Segment(path.times[entry:end], path.modes[entry:end])
            bound = row > rows.first[series] and is_bound(rows, row)
            for turn in range(1 + bound):
                _weigh_modes(
                    system, work, window, row, stored, per_mode, cavities[turn], turn == 1, rng
                )
                if bound:
                    swap_constraint(tables, row)
            for mode in range(0 if bound else table.shape[1]):
                cavities[1, row, mode] = cavities[0, row, mode]
    return cavities[0], cavities[1]
