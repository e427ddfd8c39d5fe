"""This module estimates cavity distributions beside an SDE, to leave out data on the mode alone.

The cavity of row i is the weight of each mode k there, given all data but the row's own. Such data
can rule a mode out, and then no posterior draw has that mode at the row. Samples from the prior, as
in `leave_one_out`, would too often miss it. So every mode gets equally many segments of path in a
window around the row, all in that mode at the row, and

    cavity(k) ∝ αᵢ(k) βᵢ(k) Σₘ p(data on y | segment m).

α and β come from the forward-backward algorithm (`hmm.mode_filters`), given the modes at the
window's ends and the other rows' data on the mode. The segments are drawn exactly from that same
conditional prior. The stored segment stands in for one of those of its own mode, which keeps the
estimand exact.
"""

import math
from typing import NamedTuple

import numpy as np

from ..ctmc.bridges import append_bridge
from ..ctmc.entries import append_bound_gap, bind_transitions, is_bound
from ..ctmc.mode_transitions import log_transitions
from ..ctmc.segments import Segment, blank_segment, entry_at
from ..hmm.mode_filters import choose_by_logs, fill_after, fill_before
from ..jit.compilation import inline, inner_kernel, kernel, loop
from ..kalman.filtering import fill_steps, filter_rows, steps_along
from ..kalman.messages import backward_filter
from ..kalman.sampling import state_moments
from ..linalg.arrays import Path, Steps, SwitchingSystem
from ..linalg.matrix import matrix_at, vector_at
from ..moves.proposals import Window, speed_up, window_of

_MAX_REACH = 4  # gaps on either side of a row


class _Work(NamedTuple):
    """Holds the inputs and the workspace that all windows share."""

    table: np.ndarray
    transitions: np.ndarray
    before: np.ndarray
    after: np.ndarray
    modes: np.ndarray  # of the current importance sample, at the rows
    logs: np.ndarray  # (K,)
    means: np.ndarray  # filtered along the stored path
    covs: np.ndarray
    messages: np.ndarray  # backward, along the stored path
    steps: Steps


@inline
def _count_possible(table: np.ndarray, row: int) -> int:
    """Return the number of modes that the data at a row allow."""
    count = 0
    for mode in range(table.shape[1]):
        count += table[row, mode] > -np.inf
    return count


@loop
def _window_around(
    system: SwitchingSystem, table: np.ndarray, series: int, row: int, irreversible: bool
) -> Window:
    """Return a window whose ends leave the row free to be in every mode that its data allow.

    If some transitions are `irreversible`, only an end whose mode the data fix is sure to do so.
    """
    rows, first, final = system.rows, system.rows.first[series], system.rows.first[series + 1] - 1
    start = last = row
    for reach in range(_MAX_REACH, 0, -1):
        start, last = max(row - reach, first), min(row + reach, final)
        if speed_up(system.law, rows, window_of(rows, series, start, last), 1.0) >= 2.0:
            break
    wary, time = irreversible and _count_possible(table, row) < table.shape[1], rows.times[row]
    while start > first and (
        rows.times[start] == time or (wary and _count_possible(table, start) > 1)
    ):
        start -= 1
    while last < final and (
        rows.times[last] == time or (wary and _count_possible(table, last) > 1)
    ):
        last += 1
    return window_of(rows, series, start, last)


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


@loop
def _draw_modes(work: _Work, window: Window, centre: int, rng: np.random.Generator) -> None:
    """Draw the modes at the window's other rows, working outward from the mode at row `centre`."""
    modes, logs, table = work.modes, work.logs, work.table
    for row in range(centre - 1, window.start - 1, -1):
        for mode in range(len(logs)):
            onward = work.transitions[row + 1, mode, modes[row + 1]]
            logs[mode] = work.before[row, mode] + table[row, mode] + onward
        modes[row] = choose_by_logs(logs, rng)[0]
    for row in range(centre + 1, window.last + 1):
        for mode in range(len(logs)):
            arrival = work.transitions[row, modes[row - 1], mode]
            logs[mode] = arrival + table[row, mode] + work.after[row, mode]
        modes[row] = choose_by_logs(logs, rng)[0]


@loop
def _sum_tables(
    system: SwitchingSystem, work: _Work, window: Window, row: int, stored: Segment
) -> None:
    """Run the forward and backward recursions from the window's ends to `row`."""
    for mode in range(len(work.logs)):
        opening = math.log(system.law.init_probs[window.series, mode])
        if not window.free_start:
            opening = 0.0 if mode == stored.modes[0] else -np.inf
        closes = window.free_end or mode == stored.modes[len(stored.modes) - 1]
        work.before[window.start, mode] = opening
        work.after[window.last, mode] = 0.0 if closes else -np.inf
    fill_before(work.transitions, work.table, window.start, row, work.before)
    fill_after(work.transitions, work.table, row, window.last, work.after)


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
    _sum_tables(system, work, window, row, stored)
    law, rows = system.law, system.rows
    own = -1 if unbound else stored.modes[entry_at(stored, 0, len(stored.times), rows.times[row])]
    sample, modes = blank_segment(16), work.modes
    for mode in range(len(work.logs)):
        prior = work.before[row, mode] + work.after[row, mode]
        total = _log_evidence(system, work, window, stored) if mode == own else -np.inf
        for _ in range(per_mode - (mode == own) if prior > -np.inf else 0):
            modes[row] = mode
            _draw_modes(work, window, row, rng)
            sample.times[0], sample.modes[0] = rows.times[window.start], modes[window.start]
            count = 1
            for end in range(window.start + 1, window.last + 1):
                level = rng.random() * math.exp(work.transitions[end, modes[end - 1], modes[end]])
                if is_bound(rows, end) and not (unbound and end == row):
                    sample, count = append_bound_gap(law, rows, end, modes[end], sample, count, rng)
                else:
                    sample, count = append_bridge(
                        law, rows, end, modes[end], level, sample, count, rng
                    )
            drawn = Segment(sample.times[:count], sample.modes[:count])
            total = np.logaddexp(total, _log_evidence(system, work, window, drawn))
        cavity[row, mode] = prior + total


@loop
def _swap(one: np.ndarray, other: np.ndarray, wanted: bool) -> None:
    """Exchange the contents of two arrays, if that is `wanted`."""
    for cell in range(one.size if wanted else 0):
        one.flat[cell], other.flat[cell] = other.flat[cell], one.flat[cell]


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
    steps, plain = steps_along(dynamics, rows, path), log_transitions(system.law, rows)
    transitions = bind_transitions(system.law, rows, plain)
    messages = backward_filter(dynamics.size, sites, steps)
    means, covs = state_moments(dynamics, rows, sites, path, np.bool_(True), np.bool_(False))
    before, after, cavities = (
        np.empty(table.shape),
        np.empty(table.shape),
        np.zeros((2, *table.shape)),
    )
    modes, logs = np.empty(len(table), np.int64), np.empty(table.shape[1])
    work = _Work(table, transitions, before, after, modes, logs, means, covs, messages, steps)
    irreversible, whole = False, Segment(path.times, path.modes)
    for row in range(1, len(table)):
        for value in plain[row].flat:
            irreversible |= value == -np.inf and rows.times[row] > rows.times[row - 1]
    for series in range(len(rows.first) - 1):
        entry, stop = path.first[series], path.first[series + 1]
        for row in range(rows.first[series], rows.first[series + 1]):
            if not wanted[row]:
                continue
            window = _window_around(system, table, series, row, irreversible)
            while entry > path.first[series] and path.times[entry] > rows.times[window.start]:
                entry -= 1
            entry = entry_at(whole, entry, stop, rows.times[window.start])
            end = entry_at(whole, entry, stop, rows.times[window.last]) + 1
            stored = Segment(path.times[entry:end], path.modes[entry:end])
            bound = row > rows.first[series] and is_bound(rows, row)
            for turn in range(1 + bound):
                _weigh_modes(
                    system, work, window, row, stored, per_mode, cavities[turn], turn == 1, rng
                )
                _swap(transitions[row], plain[row], bound)
            for mode in range(0 if bound else table.shape[1]):
                cavities[1, row, mode] = cavities[0, row, mode]
    return cavities[0], cavities[1]
