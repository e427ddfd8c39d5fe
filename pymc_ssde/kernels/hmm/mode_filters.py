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
from .step_matrices import StepMatrices, log_step_weight, step_weight

_NEGLIGIBLE = 37.0  # nats; a term so far below another is lost in rounding
_FAINT = 1e-100  # a smaller sum of scaled weights may lack terms that have underflowed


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


@inline
def _scaled(log: float, top: float) -> float:
    """Return exp(log - top), without the cost of an exponential for the largest weight."""
    return 1.0 if log - top == 0.0 else math.exp(log - top)


@loop
def fill_before(
    transitions: StepMatrices, table: np.ndarray, start: int, last: int, before: np.ndarray
) -> None:
    """Run the forward recursion from `before[start]`, filling `before` up to the row `last`.

    The weights are scaled by the largest and summed as plain numbers, which needs few logarithms.
    A sum that comes out tiny or NaN is done again in logarithms, since later data may favour that
    mode by any amount.
    """
    n_modes = table.shape[1]
    for row in range(start + 1, last + 1):
        top = -np.inf
        for mode in range(n_modes):
            top, before[row, mode] = max(top, before[row - 1, mode] + table[row - 1, mode]), 0.0
        for source in range(n_modes):
            weight = _scaled(before[row - 1, source] + table[row - 1, source], top)
            for mode in range(n_modes):
                before[row, mode] += weight * step_weight(transitions, row, source, mode)
        for mode in range(n_modes):
            if before[row, mode] > _FAINT:
                before[row, mode] = top + math.log(before[row, mode])
                continue
            total = -np.inf
            for source in range(n_modes):
                log = before[row - 1, source] + table[row - 1, source]
                total = add_logs(total, log + log_step_weight(transitions, row, source, mode))
            before[row, mode] = total


@loop
def fill_modes(
    transitions: StepMatrices,
    filtered: np.ndarray,
    start: int,
    last: int,
    modes: np.ndarray,
    weights: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Draw the modes from row `last` back to row `start`, each given the one after it.

    `filtered` is the result of `fill_before` plus the table, and must allow some mode at `last`.
    `weights` (K,) is workspace. As in `fill_before`, logarithms take over where scaling fails.
    """
    n_modes = len(weights)
    for row in range(last, start - 1, -1):
        top, total = -np.inf, 0.0
        for mode in range(n_modes):
            top = max(top, filtered[row, mode])
        for mode in range(n_modes):
            onward = step_weight(transitions, row + 1, mode, modes[row + 1]) if row < last else 1.0
            weights[mode] = _scaled(filtered[row, mode], top) * onward
            total += weights[mode]
        if row < last and not total > _FAINT:
            top = -np.inf
            for mode in range(n_modes):
                onward = log_step_weight(transitions, row + 1, mode, modes[row + 1])
                weights[mode] = filtered[row, mode] + onward
                top = max(top, weights[mode])
            for mode in range(n_modes):
                weights[mode] = _scaled(weights[mode], top)
        modes[row] = choose(weights, rng.random())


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
    # Each row is a chain of one step, from the filtered weights in [0] to the next ones in [1].
    # Normalising in between keeps the precision of a row that follows a far outlier.
    step, no_data = np.empty((2, n_modes, n_modes)), np.zeros((2, n_modes))
    weights = np.full((2, n_modes), -math.log(n_modes))
    for series in range(len(rows.first) - 1):
        for cell in range(n_modes * n_modes):
            chance = law.init_probs[series, cell % n_modes]
            transitions[rows.first[series], cell // n_modes, cell % n_modes] = math.log(chance)
        for row in range(rows.first[series], rows.first[series + 1]):
            for source in range(n_modes):
                for mode in range(n_modes):
                    log = transitions[row, source, mode] + table[row, mode]
                    log += pairs[row, source, mode] if len(pairs) else 0.0
                    step[1, source, mode] = log if log < np.inf else -np.inf
            fill_before(step, no_data, 0, 1, weights)
            for mode in range(n_modes):
                logs[row] = add_logs(logs[row], weights[1, mode])
            if logs[row] == -np.inf:
                break
            for mode in range(n_modes):
                weights[0, mode] = weights[1, mode] - logs[row]
                shares[row, mode] = math.exp(weights[0, mode])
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
