"""This module computes the transition matrix exp(Λ h) of the jump process, and its gradient.

Λ is the generator and h the length of a gap. Let Ω be the largest exit rate. By uniformization, the
process is a discrete chain with the matrix R = I + Λ / Ω, which takes a step at each *event* of a
Poisson process of rate Ω. Summing over the number of events gives

    exp(Λ h) = exp(-Ω h) Σⱼ (Ω h)ʲ Rʲ / j!.

No term is negative, so small probabilities keep their precision and impossible transitions get
exactly zero. A long gap is halved until a few terms suffice, and the result is squared as often. A
name that ends in `_bar` holds a gradient with respect to the quantity of that name.
"""

import math
from typing import NamedTuple

import numpy as np

from ..jit.compilation import inline, inner_kernel, kernel, loop
from ..linalg.arrays import JumpLaw, Rows

REACH = 0.25  # the longest time, in units of 1 / Ω, for one series or one thinning bound
_TERMS = 13  # beyond K; enough for double precision within that reach
_SLOPE_TERMS = 7  # for nine digits of a gradient, whose error cannot bias HMC


class Switching(NamedTuple):
    """Holds the rates of one group of gaps, and the workspace in which they are exponentiated."""

    rates: np.ndarray  # (K, K) with a zero diagonal
    speed: float  # Ω
    powers: np.ndarray  # (terms, K, K) R^j / j!
    transition: np.ndarray  # (2, K, K) exp(Λ h), and workspace to square it
    probs: np.ndarray  # (K,) workspace for a caller's probabilities


@inline
def fastest_exit(law: JumpLaw, group: int) -> float:
    """Return Ω, the largest exit rate of a group. It is kept above zero, since it is a divisor."""
    fastest = 1e-300
    for mode in range(law.exits.shape[1]):
        fastest = max(fastest, law.exits[group, mode])
    return fastest


@inline
def uniformized_step(law: JumpLaw, group: int, fastest: float, source: int, target: int) -> float:
    """Return the probability that one event leads from `source` to `target`, if Ω is `fastest`."""
    rate = fastest - law.exits[group, source] if source == target else 0.0
    return (rate + law.rates[group, source, target]) / fastest


@inner_kernel
def blank_switching(law: JumpLaw) -> Switching:
    """Allocate a `Switching` for the law's number of modes, whose powers are yet to be filled."""
    n_modes = law.exits.shape[1]
    powers = np.zeros((_TERMS + n_modes, n_modes, n_modes))
    return Switching(law.rates[0], 1.0, powers, np.empty((2, n_modes, n_modes)), np.empty(n_modes))


@loop
def fill_powers(law: JumpLaw, group: int, powers: np.ndarray) -> float:
    """Write Rʲ / j! of a group into `powers[j]` for every j, and return Ω."""
    n_modes, speed = law.exits.shape[1], fastest_exit(law, group)
    for i in range(n_modes):
        for j in range(n_modes):
            powers[0, i, j], powers[1, i, j] = i == j, uniformized_step(law, group, speed, i, j)
    for term in range(2, len(powers)):
        share = 1.0 / term
        for i in range(n_modes):
            for j in range(n_modes):
                total = 0.0
                for k in range(n_modes):
                    total += powers[term - 1, i, k] * powers[1, k, j]
                powers[term, i, j] = total * share
    return speed


@inner_kernel
def uniformize(law: JumpLaw, group: int) -> Switching:
    """Return a new `Switching` that is ready to exponentiate the rates of a group."""
    blank = blank_switching(law)
    speed = fill_powers(law, group, blank.powers)
    return Switching(law.rates[group], speed, blank.powers, blank.transition, blank.probs)


@inline
def _plan_series(switching: Switching, h: float) -> tuple[float, int, int]:
    """Return the argument of the series, its number of terms, and how often to square its sum."""
    x, halvings = switching.speed * h, 0
    while x > REACH:
        x, halvings = 0.5 * x, halvings + 1
    # Counted from the K-th, since a mode may be that many jumps away.
    return x, len(switching.probs) + (6 if x < 0.03 else _TERMS), halvings


@inline
def _sum_series(switching: Switching, x: float, terms: int, n_modes: int) -> None:
    """Sum the series at x = Ω h into `transition[0]`, by Horner's rule.

    Three cells are summed at a time, which keeps the sums in registers.
    """
    weight, result, powers = math.exp(-x), switching.transition.flat, switching.powers.flat
    cells = n_modes * n_modes
    for a in range(0, cells, 3):
        b, c = min(a + 1, cells - 1), min(a + 2, cells - 1)
        first = second = third = 0.0
        for start in range((terms - 1) * cells, -1, -cells):
            first = first * x + powers[start + a]
            second = second * x + powers[start + b]
            third = third * x + powers[start + c]
        result[a], result[b], result[c] = weight * first, weight * second, weight * third


@inline
def _square(result: np.ndarray, n_modes: int) -> None:
    """Square `result[0]`, and leave what it was in `result[1]`."""
    for i in range(n_modes):  # Squaring would blow up the rounding in each row's sum.
        row_sum = 0.0
        for j in range(n_modes):
            row_sum += result[0, i, j]
        share = 1.0 / row_sum
        for j in range(n_modes):
            result[1, i, j] = result[0, i, j] * share
    for i in range(n_modes):
        for j in range(n_modes):
            total = 0.0
            for k in range(n_modes):
                total += result[1, i, k] * result[1, k, j]
            result[0, i, j] = total


@inline
def exponentiate(switching: Switching, h: float, n_modes: int) -> None:
    """Set `transition[0]` to exp(Λ h). A constant `n_modes` lets the compiler unroll the loops."""
    x, terms, halvings = _plan_series(switching, h)
    _sum_series(switching, x, terms, n_modes)
    for _ in range(halvings):
        _square(switching.transition, n_modes)


@inline
def pull_back_exponential(
    switching: Switching,
    h: float,
    n_modes: int,
    bar: np.ndarray,
    squares: np.ndarray,
    powers_bar: np.ndarray,
) -> None:
    """Add to `powers_bar` the gradient that follows from `bar`, the gradient in exp(Λ h).

    `bar` is overwritten. `squares` is workspace for the matrix before each squaring. Ω counts as a
    constant, since the result does not depend on it.
    """
    cells, work = n_modes * n_modes, switching.transition
    x, terms, halvings = _plan_series(switching, h)
    if halvings > 0:
        _sum_series(switching, x, terms, n_modes)
    for level in range(halvings):
        _square(work, n_modes)
        for cell in range(cells):
            squares.flat[level * cells + cell] = work.flat[cells + cell]
    for level in range(halvings - 1, -1, -1):
        for i in range(n_modes):
            for j in range(n_modes):
                total = 0.0
                for k in range(n_modes):
                    total += bar[i, k] * squares[level, j, k] + squares[level, k, i] * bar[k, j]
                work[0, i, j] = total
        for cell in range(cells):
            bar.flat[cell] = work.flat[cell]
    weight = math.exp(-x)
    for term in range(1, min(terms, n_modes + _SLOPE_TERMS)):
        weight *= x
        for cell in range(cells):
            powers_bar.flat[term * cells + cell] += weight * bar.flat[cell]


@loop
def pull_back_powers(switching: Switching, powers_bar: np.ndarray, rates_bar: np.ndarray) -> None:
    """Add to `rates_bar` the gradient that follows from `powers_bar`, and clear `powers_bar`."""
    n_modes, powers = len(switching.probs), switching.powers
    for term in range(len(powers) - 1, 1, -1):
        share = 1.0 / term
        for i in range(n_modes):
            for j in range(n_modes):
                bar, powers_bar[term, i, j] = powers_bar[term, i, j] * share, 0.0
                for k in range(n_modes):
                    powers_bar[term - 1, i, k] += bar * powers[1, k, j]
                    powers_bar[1, k, j] += bar * powers[term - 1, i, k]
    for i in range(n_modes):
        staying = powers_bar[1, i, i]
        for j in range(n_modes):
            rates_bar[i, j] += (powers_bar[1, i, j] - staying) / switching.speed
            powers_bar[1, i, j] = 0.0


@kernel
def log_transitions(law: JumpLaw, rows: Rows) -> np.ndarray:
    """Return the log-probability (N, K, K) of each mode at a row, given each at the row before.

    The axes are the row, the earlier mode and the later one. A series' first row has zeros.
    """
    n_modes, known = law.exits.shape[1], (0, -1.0)
    logs, switching = np.zeros((len(rows.times), n_modes, n_modes)), uniformize(law, known[0])
    for series in range(len(rows.first) - 1):
        for row in range(rows.first[series] + 1, rows.first[series + 1]):
            group, gap = rows.rate_group[row - 1], rows.times[row] - rows.times[row - 1]
            if group != known[0]:
                switching = uniformize(law, group)
            if group != known[0] or gap != known[1]:
                exponentiate(switching, gap, n_modes)
            known = group, gap
            for i in range(n_modes):
                for j in range(n_modes):
                    logs[row, i, j] = math.log(switching.transition[0, i, j])
    return logs
