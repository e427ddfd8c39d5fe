"""This module draws segments of the path around a row, given the mode at that row.

A segment spans a window of rows. It comes from the prior of z, conditioned on the modes at the
window's ends, on the other rows' data about the mode, and on the mode k at the row itself. The
probability of that mode under the other conditions is in proportion to α(k) β(k), the two factors
of the forward-backward algorithm (`hmm.mode_filters`). The modes at the other rows are drawn
outward from the row, and then the jumps in each gap.

A known time of entry constrains the gap before its row. An *unbound* segment ignores the
constraint of the row that it is drawn around.
"""

import math
from typing import NamedTuple

import numpy as np

from ..ctmc.bridges import append_bridge
from ..ctmc.entries import append_bound_gap, bind_transitions, is_bound
from ..ctmc.mode_transitions import log_transitions
from ..ctmc.segments import Segment, entry_at
from ..hmm.mode_filters import choose_by_logs, fill_after, fill_before
from ..jit.compilation import inline, loop, shared_kernel, shared_loop
from ..linalg.arrays import JumpLaw, Path, Rows
from ..moves.proposals import Window, window_of


class ModeTables(NamedTuple):
    """Holds the hidden Markov chain of the modes at the rows, and workspace to draw from it."""

    table: np.ndarray  # (N, K) the log-likelihood of the data on the mode
    transitions: np.ndarray  # (N, K, K) logarithms, for the gap before each row
    plain: np.ndarray  # the same, without the constraints of known jumps
    irreversible: bool  # whether some mode cannot be reached from some other
    before: np.ndarray  # (N, K) log α
    after: np.ndarray  # (N, K) log β
    modes: np.ndarray  # (N,) those of the segment that is being drawn
    logs: np.ndarray  # (K,)


@shared_kernel
def mode_tables(law: JumpLaw, rows: Rows, table: np.ndarray) -> ModeTables:
    """Compute the transition matrices of all gaps, and allocate the workspace."""
    plain, irreversible = log_transitions(law, rows), False
    for row in range(1, len(table)):
        for value in plain[row].flat:
            irreversible |= value == -np.inf and rows.times[row] > rows.times[row - 1]
    bound, before, after = (
        bind_transitions(law, rows, plain),
        np.empty(table.shape),
        np.empty(table.shape),
    )
    modes, logs = np.empty(len(table), np.int64), np.empty(table.shape[1])
    return ModeTables(table, bound, plain, irreversible, before, after, modes, logs)


@loop
def swap_constraint(tables: ModeTables, row: int) -> None:
    """Take a known jump's constraint out of the gap before a row, or else put it back."""
    one, other = tables.transitions[row], tables.plain[row]
    for cell in range(one.size):
        one.flat[cell], other.flat[cell] = other.flat[cell], one.flat[cell]


@inline
def _count_possible(table: np.ndarray, row: int) -> int:
    """Return the number of modes that the data at a row allow."""
    count = 0
    for mode in range(table.shape[1]):
        count += table[row, mode] > -np.inf
    return count


@loop
def window_around(rows: Rows, tables: ModeTables, series: int, row: int, reach: int) -> Window:
    """Return a window of `reach` gaps on either side of a row, or more if the row needs them.

    Its ends must leave the row free to be in every mode. If some transitions are irreversible, only
    an end whose mode the data fix is sure to do so.
    """
    table, first, final = tables.table, rows.first[series], rows.first[series + 1] - 1
    start, last, time = max(row - reach, first), min(row + reach, final), rows.times[row]
    wary = tables.irreversible and _count_possible(table, row) < table.shape[1]
    while start > first and (
        rows.times[start] == time or (wary and _count_possible(table, start) > 1)
    ):
        start -= 1
    while last < final and (
        rows.times[last] == time or (wary and _count_possible(table, last) > 1)
    ):
        last += 1
    return window_of(rows, series, start, last)


@inline
def entry_near(path: Path, series: int, entry: int, time: float) -> int:
    """Return the entry of a series that holds at `time`, searching either way from `entry`."""
    while entry > path.first[series] and path.times[entry] > time:
        entry -= 1
    return entry_at(Segment(path.times, path.modes), entry, path.first[series + 1], time)


@shared_loop
def sum_tables(law: JumpLaw, tables: ModeTables, window: Window, row: int, stored: Segment) -> None:
    """Run the forward and backward recursions to `row`, from the ends of the `stored` segment."""
    for mode in range(len(tables.logs)):
        opening = math.log(law.init_probs[window.series, mode])
        if not window.free_start:
            opening = 0.0 if mode == stored.modes[0] else -np.inf
        closes = window.free_end or mode == stored.modes[len(stored.modes) - 1]
        tables.before[window.start, mode] = opening
        tables.after[window.last, mode] = 0.0 if closes else -np.inf
    fill_before(tables.transitions, tables.table, window.start, row, tables.before)
    fill_after(tables.transitions, tables.table, row, window.last, tables.after)


@loop
def _draw_modes(tables: ModeTables, window: Window, centre: int, rng: np.random.Generator) -> None:
    """Draw the modes at the window's other rows, working outward from the mode at row `centre`."""
    modes, logs, table = tables.modes, tables.logs, tables.table
    for row in range(centre - 1, window.start - 1, -1):
        for mode in range(len(logs)):
            onward = tables.transitions[row + 1, mode, modes[row + 1]]
            logs[mode] = tables.before[row, mode] + table[row, mode] + onward
        modes[row] = choose_by_logs(logs, rng)[0]
    for row in range(centre + 1, window.last + 1):
        for mode in range(len(logs)):
            arrival = tables.transitions[row, modes[row - 1], mode]
            logs[mode] = arrival + table[row, mode] + tables.after[row, mode]
        modes[row] = choose_by_logs(logs, rng)[0]


@shared_kernel
def draw_segment(
    law: JumpLaw,
    rows: Rows,
    tables: ModeTables,
    window: Window,
    row: int,
    mode: int,
    unbound: bool,
    sample: Segment,
    rng: np.random.Generator,
) -> tuple[Segment, int]:
    """Draw a segment that is in `mode` at `row` into `sample`, once `sum_tables` has run.

    Return the segment, which may have been reallocated, and its number of entries.
    """
    modes, count = tables.modes, 1
    modes[row] = mode
    _draw_modes(tables, window, row, rng)
    sample.times[0], sample.modes[0] = rows.times[window.start], modes[window.start]
    for end in range(window.start + 1, window.last + 1):
        level = rng.random() * math.exp(tables.transitions[end, modes[end - 1], modes[end]])
        if is_bound(rows, end) and not (unbound and end == row):
            sample, count = append_bound_gap(law, rows, end, modes[end], sample, count, rng)
        else:
            sample, count = append_bridge(law, rows, end, modes[end], level, sample, count, rng)
    return sample, count
