"""This module sums z out for HMC: it gives the evidence, its gradient, and exact draws of paths.

Where the data see z only at the rows, the modes there are a hidden Markov model. With Pᵢ the
transition matrix into row i and Lᵢ the likelihood there, the forward algorithm is

    fᵢ(k) = Lᵢ(k) Σⱼ fᵢ₋₁(j) Pᵢ(j, k),        evidence = Σₖ f(k) at the last row.

All series make one chain, in which a series' first row is entered with `init_probs` from any mode.
The forward pass keeps the probability of each mode given the next one and the data so far. Those
alone give the posterior probabilities of the modes, which are the gradient of the log evidence in
log L. They also give a draw of the modes, which bridges then join into a path.
"""

import math
from typing import NamedTuple

import numpy as np

from ..ctmc.bridges import append_bridge, has_no_jump
from ..ctmc.entries import append_bound_gap, entered_at
from ..ctmc.paths import choose, is_jump_law
from ..ctmc.segments import blank_segment, grown
from ..jit.compilation import inline, kernel, loop
from ..linalg.arrays import JumpLaw, Path, Rows
from ..linalg.gaussian import multiply_in
from .gap_matrices import (
    Gaps,
    Matrices,
    MatricesBar,
    blank_matrices,
    fill_matrices,
    pull_back_matrices,
)

_FAINT = 1e-100  # a smaller probability is computed in logarithms, since later rows may need it
_MAX_BRIDGED = 1e7  # events beyond a hundred per row and entry; more would take seconds to draw
_SLOTS = 256  # a power of two
_WEIGHT, _FACTOR, _LOG, _NEXT_FACTOR, _NEXT_LOG = range(5)  # rows of the scratch space


class ModeChain(NamedTuple):
    """Holds the hidden Markov model. The caller fills `table` and `pairs` with log-likelihoods."""

    law: JumpLaw
    gaps: Gaps
    table: np.ndarray  # (N, K) by the mode at a row
    pairs: np.ndarray  # (0 or N, K, K) by the modes at the row before and at the row
    matrices: Matrices
    back: np.ndarray  # (N, K, K) given the mode at a row, the probability of each at the row before
    scratch: np.ndarray  # (5, K)
    known: np.ndarray  # (_SLOTS, 2) a cache of logarithms with their exponentials


@kernel
def mode_chain(law: JumpLaw, gaps: Gaps, has_pairs: bool) -> ModeChain:
    """Allocate a `ModeChain`, with a likelihood of adjacent pairs of modes if `has_pairs`."""
    n_rows, n_modes = len(gaps.before), law.exits.shape[1]
    return ModeChain(
        law,
        gaps,
        np.empty((n_rows, n_modes)),
        np.empty((n_rows if has_pairs else 0, n_modes, n_modes)),
        blank_matrices(law, gaps),
        np.empty((n_rows, n_modes, n_modes)),
        np.empty((5, n_modes)),
        np.ones((_SLOTS, 2)),
    )


@loop
def _enter_by_logs(chain: ModeChain, row: int, mode: int) -> float:
    """Fill `back[row, mode]`, and return the log-probability of that mode given earlier rows."""
    scratch, back, gap, top = chain.scratch, chain.back, chain.gaps.before[row], -np.inf
    for old in range(scratch.shape[1]):
        chance, log = chain.matrices.values[gap, old, mode], -np.inf
        if chance > 0.0 and scratch[_LOG, old] > -np.inf:
            log = math.log(chance) + math.log(scratch[_FACTOR, old]) + scratch[_LOG, old]
            log += chain.pairs[row, old, mode] if len(chain.pairs) else 0.0
        back[row, mode, old] = log if log < np.inf else -np.inf
        top = max(top, back[row, mode, old])
    total = 0.0
    for old in range(scratch.shape[1]):
        back[row, mode, old] = math.exp(back[row, mode, old] - top) if top > -np.inf else 0.0
        total += back[row, mode, old]
    if total == 0.0:
        return -np.inf
    for old in range(scratch.shape[1]):
        back[row, mode, old] /= total
    return top + math.log(total)


@loop
def sum_forward(chain: ModeChain) -> tuple[float, int]:
    """Run the forward pass. Return the log evidence, and the row at which the pass stopped.

    If the evidence is zero, no path is left by that row. Each mode's weight is a factor times the
    exponential of a logarithm, and both parts are kept, so that a weight which underflows is not
    lost. NaN in the data rules a mode out.
    """
    if not is_jump_law(chain.law):
        return -np.inf, 0
    n_modes = chain.table.shape[1]
    if n_modes == 2:  # For a constant number the compiler unrolls, which halves the time.
        return _forward(chain, 2)
    return _forward(chain, 3) if n_modes == 3 else _forward(chain, n_modes)


@inline
def _exp(log: float, known: np.ndarray) -> float:
    """Return exp(`log`) for a `log` of at most 0, from a cache, as discrete data repeat values."""
    bits = np.float64(log).view(np.uint64)
    slot = (bits >> np.uint64(20)) & np.uint64(_SLOTS - 1)
    if known[slot, 0] != log:
        known[slot, 0], known[slot, 1] = log, math.exp(log)
    return known[slot, 1]


@inline
def _forward(chain: ModeChain, n_modes: int) -> tuple[float, int]:
    n_rows, scratch, back = len(chain.table), chain.scratch, chain.back
    if not fill_matrices(chain.law, chain.gaps, chain.table, chain.matrices, n_modes):
        return -np.inf, 0
    for mode in range(n_modes):
        scratch[_WEIGHT, mode] = scratch[_FACTOR, mode] = 1.0 / n_modes
        scratch[_LOG, mode] = 0.0
    evidence, product = 0.0, 1.0
    for row in range(n_rows):
        gap, top = chain.gaps.before[row], -np.inf
        for mode in range(n_modes):
            chance, log = 0.0, chain.table[row, mode]
            for old in range(n_modes):
                chance += scratch[_WEIGHT, old] * chain.matrices.values[gap, old, mode]
            if not abs(log) < np.inf:
                chance, log = 1.0, -np.inf
            elif chance > _FAINT and not len(chain.pairs):
                share = 1.0 / chance
                for old in range(n_modes):
                    back[row, mode, old] = (
                        scratch[_WEIGHT, old] * chain.matrices.values[gap, old, mode] * share
                    )
            else:
                chance, log = 1.0, log + _enter_by_logs(chain, row, mode)
            scratch[_NEXT_FACTOR, mode], scratch[_NEXT_LOG, mode], top = chance, log, max(top, log)
        if top == -np.inf:
            return top, row
        total = 0.0
        for mode in range(n_modes):
            log = scratch[_LOG, mode] = scratch[_NEXT_LOG, mode] - top
            scratch[_WEIGHT, mode] = scratch[_NEXT_FACTOR, mode] * _exp(log, chain.known)
            total += scratch[_WEIGHT, mode]
        share = 1.0 / total
        for mode in range(n_modes):
            scratch[_WEIGHT, mode] *= share
            scratch[_FACTOR, mode] = scratch[_NEXT_FACTOR, mode] * share
        evidence, product = multiply_in(evidence + top, product, total)
    return evidence + math.log(product), n_rows


@inline
def _backward(chain: ModeChain, bar: MatricesBar, n_modes: int) -> None:
    n_rows, shares = len(chain.table), chain.table
    for cell in range(bar.values.size):
        bar.values.flat[cell] = 0.0
    for mode in range(n_modes):
        shares[n_rows - 1, mode] = chain.scratch[_WEIGHT, mode]
    for row in range(n_rows - 1, -1, -1):
        gap = chain.gaps.before[row]
        for old in range(n_modes):
            total = 0.0
            for mode in range(n_modes):
                both = shares[row, mode] * chain.back[row, mode, old] if shares[row, mode] else 0.0
                bar.values[gap, old, mode] += both
                total += both
                if len(chain.pairs):
                    chain.pairs[row, old, mode] = both
            if row > 0:
                shares[row - 1, old] = total
    pull_back_matrices(chain.law, chain.gaps, chain.matrices, bar, n_modes)


@loop
def sum_backward(chain: ModeChain, bar: MatricesBar) -> None:
    """Fill `bar` with the gradient of the log evidence, after `sum_forward` has run.

    `table` and `pairs` are overwritten with their own gradients.
    """
    n_modes = chain.table.shape[1]
    if n_modes == 2:
        _backward(chain, bar, 2)
    elif n_modes == 3:
        _backward(chain, bar, 3)
    else:
        _backward(chain, bar, n_modes)


@loop
def _draw_modes(chain: ModeChain, modes: np.ndarray, rng: np.random.Generator) -> None:
    modes[len(modes) - 1] = choose(chain.scratch[_WEIGHT], rng.random())
    for row in range(len(modes) - 1, 0, -1):
        modes[row - 1] = choose(chain.back[row, modes[row]], rng.random())


@loop
def _expected_events(law: JumpLaw, rows: Rows) -> float:
    """Return the expected number of uniformization events in all gaps together."""
    total = 0.0
    for row in range(len(rows.times) - 1):
        fastest = 0.0
        for mode in range(law.exits.shape[1]):
            fastest = max(fastest, law.exits[rows.rate_group[row], mode])
        total += fastest * max(rows.times[row + 1] - rows.times[row], 0.0)
    return total


class Drawn(NamedTuple):
    """Holds a path that was drawn given the data, or the reason why none was found."""

    path: Path
    modes: np.ndarray  # at the rows, which are drawn even if the whole path is too long
    found: bool
    impossible_row: int  # by which the data leave no path; -1 if the path is too long instead


@loop
def _next_bridge(
    chain: ModeChain, rows: Rows, modes: np.ndarray, row: int, stop: int, rng: np.random.Generator
) -> tuple[int, float]:
    """Go through the gaps before `row` and later rows, until one is drawn to hold a jump.

    Return the row after that gap, or else `stop`, and the `level` that picks its bridge.
    """
    while row < stop:
        old, new = modes[row - 1], modes[row]
        level = rng.random() * chain.matrices.values[chain.gaps.before[row], old, new]
        if old != new or entered_at(rows, row) >= 0:
            return row, level
        if not has_no_jump(chain.law, rows, row, old, level):
            return row, level
        row += 1
    return stop, 0.0


@kernel
def draw_path(chain: ModeChain, rows: Rows, max_entries: int, rng: np.random.Generator) -> Drawn:
    """Draw a whole path from its posterior: first the modes at the rows, then bridges between them.

    The rows must not be `complete`, since their path is known.
    """
    n_rows, first, law = len(rows.times), np.empty(len(rows.first), np.int64), chain.law
    segment, modes, count = blank_segment(len(first) + n_rows // 4), np.empty(n_rows, np.int64), 0
    nothing = Path(segment.times, segment.modes, first)
    evidence, reached = sum_forward(chain)
    if evidence == -np.inf:
        return Drawn(nothing, modes[:0], False, reached)
    _draw_modes(chain, modes, rng)
    too_long = Drawn(nothing, modes, False, -1)
    if not _expected_events(law, rows) < _MAX_BRIDGED + 100.0 * (n_rows + max_entries):
        return too_long
    for series in range(len(first) - 1):
        start, stop = rows.first[series], rows.first[series + 1]
        segment = segment if count < len(segment.times) else grown(segment, count, count + 1)
        first[series], segment.times[count], segment.modes[count] = count, 0.0, modes[start]
        count += 1
        row, level = _next_bridge(chain, rows, modes, start + 1, stop, rng)
        while row < stop and count <= max_entries:
            new, known = modes[row], count
            if entered_at(rows, row) >= 0:
                segment, count = append_bound_gap(law, rows, row, new, segment, count, rng)
            else:
                segment, count = append_bridge(law, rows, row, new, level, segment, count, rng)
            for entry in range(known, count):  # Rounding may have put two events at one time.
                earlier = max(segment.times[entry - 1], rows.times[row - 1])
                segment.times[entry] = max(segment.times[entry], np.nextafter(earlier, np.inf))
            if segment.times[count - 1] > rows.times[row]:
                return too_long
            row, level = _next_bridge(chain, rows, modes, row + 1, stop, rng)
        if count > max_entries:
            return too_long
    first[-1] = count
    return Drawn(Path(segment.times[:count], segment.modes[:count], first), modes, True, -1)
