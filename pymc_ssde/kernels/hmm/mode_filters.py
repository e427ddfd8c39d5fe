"""This module sums z out of data that depend on the mode alone, by the forward-backward algorithm.

A *table* holds the log-likelihood log Lᵢ(k) of the data at row i in mode k. With Pᵢ the transition
matrix into row i, the two recursions are

    αᵢ(k) = Σⱼ αᵢ₋₁(j) Lᵢ₋₁(j) Pᵢ(j, k)        βᵢ₋₁(j) = Σₖ Pᵢ(j, k) Lᵢ(k) βᵢ(k).

The arrays `before` and `after` hold log α and log β. Neither includes the row's own data, so their
sum is the row's *cavity* distribution: the log-weight of each mode there given all other data,
which leave-one-out needs. A row's data may also constrain the gap before it, as a known time of
entry does (see `ctmc.entries`). Its *unbound* cavity leaves that out too.
"""

import math

import numpy as np

from ..ctmc.entries import bind_transitions
from ..ctmc.mode_transitions import log_transitions
from ..ctmc.paths import choose
from ..jit.compilation import inline, kernel, loop
from ..linalg.arrays import JumpLaw, Rows

_NEGLIGIBLE = 37.0  # nats; a term so far below another is lost in rounding


@inline
def add_logs(one: float, other: float) -> float:
    """Return log(exp(one) + exp(other)), quickly if one is far below the other."""
    top, lag = max(one, other), abs(one - other)
    return top + math.log1p(math.exp(-lag)) if lag < _NEGLIGIBLE else top


@inline
def choose_by_logs(logs: np.ndarray, rng: np.random.Generator) -> tuple[int, float]:
    """Draw an index from log-weights. Return it, and the log of the sum of the weights."""
    chosen, total = 0, -np.inf
    for index in range(len(logs)):
        total = np.logaddexp(total, logs[index])
        chosen = index if rng.random() < math.exp(logs[index] - total) else chosen
    return chosen, total


@loop
def fill_before(
    transitions: np.ndarray, table: np.ndarray, start: int, last: int, before: np.ndarray
) -> None:
    """Run the forward recursion from `before[start]`, filling `before` up to the row `last`."""
    for row in range(start + 1, last + 1):
        for mode in range(table.shape[1]):
            total = -np.inf
            for source in range(table.shape[1]):
                weight = before[row - 1, source] + table[row - 1, source]
                total = add_logs(total, weight + transitions[row, source, mode])
            before[row, mode] = total


@loop
def fill_after(
    transitions: np.ndarray, table: np.ndarray, start: int, last: int, after: np.ndarray
) -> None:
    """Run the backward recursion from `after[last]`, filling `after` down to the row `start`."""
    for row in range(last, start, -1):
        for mode in range(table.shape[1]):
            total = -np.inf
            for target in range(table.shape[1]):
                weight = table[row, target] + after[row, target]
                total = add_logs(total, weight + transitions[row, mode, target])
            after[row - 1, mode] = total


@kernel
def weights_before(
    law: JumpLaw, rows: Rows, transitions: np.ndarray, table: np.ndarray
) -> np.ndarray:
    """Return the joint log-density (N, K) of each mode at a row and the series' earlier data."""
    before = np.empty(table.shape)
    for series in range(len(rows.first) - 1):
        start = rows.first[series]
        for mode in range(table.shape[1]):
            before[start, mode] = math.log(law.init_probs[series, mode])
        fill_before(transitions, table, start, rows.first[series + 1] - 1, before)
    return before


@kernel
def weights_after(rows: Rows, transitions: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Return the log-density (N, K) of a series' later data, given each mode at a row."""
    after = np.zeros(table.shape)
    for series in range(len(rows.first) - 1):
        fill_after(transitions, table, rows.first[series], rows.first[series + 1] - 1, after)
    return after


@kernel
def draw_backwards(
    rows: Rows, transitions: np.ndarray, filtered: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw the modes at the rows, where `filtered` is `weights_before` plus the table.

    The data must be possible.
    """
    n_modes = filtered.shape[1]
    modes, weights = np.empty(len(filtered), np.int64), np.empty(n_modes)
    for series in range(len(rows.first) - 1):
        last = rows.first[series + 1] - 1
        for row in range(last, rows.first[series] - 1, -1):
            top = -np.inf
            for mode in range(n_modes):
                onward = transitions[row + 1, mode, modes[row + 1]] if row < last else 0.0
                weights[mode] = filtered[row, mode] + onward
                top = max(top, weights[mode])
            for mode in range(n_modes):
                weights[mode] = math.exp(weights[mode] - top)
            modes[row] = choose(weights, rng.random())
    return modes


@kernel
def exact_cavity(law: JumpLaw, rows: Rows, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the cavity (N, K) of each row and its unbound cavity, for a process without an SDE."""
    plain = log_transitions(law, rows)
    transitions = bind_transitions(law, rows, plain)
    before = weights_before(law, rows, transitions, table)
    after, unbound = weights_after(rows, transitions, table), before.copy()
    for series in range(len(rows.first) - 1):
        start, last = rows.first[series], rows.first[series + 1] - 1
        for row in range(last, start if len(rows.entered) else last, -1):
            fill_before(plain, table, row - 1, row, unbound)
    for cell in range(table.size):
        before.flat[cell] += after.flat[cell]
        unbound.flat[cell] += after.flat[cell]
    return before, unbound


@kernel
def filter_modes(
    law: JumpLaw, rows: Rows, table: np.ndarray, pairs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Filter a process without an SDE exactly.

    Returns the log-density (N,) of each row's data given the earlier rows, and the probability (N,
    K) of each mode given the data so far. `pairs` is as in `summing.ModeChain`. NaN in the data
    rules a mode out.
    """
    transitions, n_modes = bind_transitions(law, rows, log_transitions(law, rows)), table.shape[1]
    logs, shares = np.full(len(table), -np.inf), np.zeros(table.shape)
    old, new = np.full(n_modes, -math.log(n_modes)), np.empty(n_modes)
    for series in range(len(rows.first) - 1):
        for cell in range(n_modes * n_modes):
            chance = law.init_probs[series, cell % n_modes]
            transitions[rows.first[series], cell // n_modes, cell % n_modes] = math.log(chance)
        for row in range(rows.first[series], rows.first[series + 1]):
            for mode in range(n_modes):
                new[mode] = -np.inf
                for source in range(n_modes):
                    log = old[source] + transitions[row, source, mode] + table[row, mode]
                    log += pairs[row, source, mode] if len(pairs) else 0.0
                    new[mode] = np.logaddexp(new[mode], log if log < np.inf else -np.inf)
                logs[row] = np.logaddexp(logs[row], new[mode])
            if logs[row] == -np.inf:
                break
            for mode in range(n_modes):
                old[mode] = new[mode] - logs[row]
                shares[row, mode] = math.exp(old[mode])
    return logs, shares


@kernel
def leave_points_out(
    cavity: np.ndarray, rows: np.ndarray, table: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return each data point's log-density given all others, and a draw of its mode given those.

    `table` holds the log-likelihood of each point by mode, and `rows` the row of each point.
    """
    count, n_modes = table.shape
    # Subtracting a point from its row's total would fail where it rules a mode out.
    others, earlier, later = np.empty(table.shape), cavity.copy(), np.zeros(cavity.shape)
    for point in range(count):
        for mode in range(n_modes):
            others[point, mode] = earlier[rows[point], mode]
            earlier[rows[point], mode] += table[point, mode]
    densities, modes = np.empty(count), np.empty(count, np.int64)
    for point in range(count - 1, -1, -1):
        joint = -np.inf
        for mode in range(n_modes):
            others[point, mode] += later[rows[point], mode]
            later[rows[point], mode] += table[point, mode]
            joint = np.logaddexp(joint, others[point, mode] + table[point, mode])
        modes[point], total = choose_by_logs(others[point], rng)
        densities[point] = joint - total
    return densities, modes
