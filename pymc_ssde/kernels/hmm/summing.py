"""This module sums z out for HMC: it gives the evidence and its gradient.

Where the data see z only at the rows, the modes there are a hidden Markov model. With Pᵢ the
transition matrix into row i and Lᵢ the likelihood there, the forward algorithm is

    fᵢ(k) = Lᵢ(k) Σⱼ fᵢ₋₁(j) Pᵢ(j, k),        evidence = Σₖ f(k) at the last row.

All series make one chain, in which a series' first row is entered with `init_probs` from any mode.
The forward pass keeps the probability of each mode given the next one and the data so far. Those
alone give the posterior probabilities of the modes, which are the gradient of the log evidence in
log L. `backward_sampling` draws a path from them.
"""

import math
from typing import NamedTuple

import numpy as np

from ..ctmc.paths import is_jump_law
from ..jit.compilation import inline, kernel, loop, shared_loop
from ..linalg.arrays import JumpLaw
from ..linalg.gaussian import multiply_in
from ..linalg.lanes import LANES, exponentiate_all
from .gap_matrices import (
    Gaps,
    Matrices,
    MatricesBar,
    blank_matrices,
    fill_matrices,
    pull_back_matrices,
)

_FAINT = 1e-100  # a smaller probability is computed in logarithms, since later rows may need it
_VANISHING = -600.0  # a log-likelihood so far below a row's best cannot lift a sum above `_FAINT`
_DRIFT = 1e20  # The weights are scaled back once their sum is so many times above or below 1.
_STRETCH = 8 * LANES  # rows whose likelihoods are exponentiated together
# These are the rows of the scratch space. Adjacent rows of data take turns at two for `_CHANCES`.
WEIGHT, _FACTOR, _LOG, _NEXT_FACTOR, _NEXT_LOG, _CHANCES = range(6)


class ModeChain(NamedTuple):
    """Holds the hidden Markov model. The caller fills `table` and `pairs` with log-likelihoods."""

    law: JumpLaw
    gaps: Gaps
    table: np.ndarray  # (N, K) by the mode at a row
    pairs: np.ndarray  # (0 or N, K, K) by the modes at the row before and at the row
    matrices: Matrices
    back: np.ndarray  # (N, K, K) given the mode at a row, the probability of each at the row before
    scratch: np.ndarray  # (7, K)
    tops: np.ndarray  # (stretch,) the largest entry of the table in each row of a stretch
    # After K cells for the row before it, a stretch has the exponential of the table less `tops`.
    # Each row's are then replaced by its weights.
    stretch: np.ndarray  # ((1 + stretch) K,)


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
        np.empty((7, n_modes)),
        np.empty(_STRETCH),
        np.zeros((1 + _STRETCH) * n_modes),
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
def _careful_row(chain: ModeChain, row: int) -> float:
    """Advance the weights by a row that needs logarithms, and return its log-density.

    Each mode's weight is a factor times the exponential of a logarithm, and both parts are kept, so
    that a weight which underflows is not lost. The new weights add up to 1.
    """
    scratch, matrix, top = chain.scratch, chain.matrices.values[chain.gaps.before[row]], -np.inf
    n_modes, total = len(matrix), 0.0
    for mode in range(n_modes):
        chance, log = 0.0, chain.table[row, mode]
        for old in range(n_modes):
            chance += scratch[WEIGHT, old] * matrix[old, mode]
        share = 1.0 / max(chance, _FAINT)
        for old in range(n_modes):
            chain.back[row, mode, old] = scratch[WEIGHT, old] * matrix[old, mode] * share
        if not abs(log) < np.inf:
            chance, log = 1.0, -np.inf
        elif len(chain.pairs) or not chance > _FAINT:
            chance, log = 1.0, log + _enter_by_logs(chain, row, mode)
        scratch[_NEXT_FACTOR, mode], scratch[_NEXT_LOG, mode], top = chance, log, max(top, log)
    if top == -np.inf:
        return top
    for mode in range(n_modes):
        log = scratch[_LOG, mode] = scratch[_NEXT_LOG, mode] - top
        scratch[WEIGHT, mode] = scratch[_NEXT_FACTOR, mode] * (math.exp(log) if log else 1.0)
        total += scratch[WEIGHT, mode]
    for mode in range(n_modes):
        scratch[WEIGHT, mode] /= total
        scratch[_FACTOR, mode] = scratch[_NEXT_FACTOR, mode] / total
    return top + math.log(total)


@inline
def _exponentiate_stretch(chain: ModeChain, start: int, stop: int, n_modes: int) -> None:
    """Fill `tops` and `stretch` for the rows from `start` to before `stop`."""
    for own in range(stop - start):
        top = -np.inf
        for mode in range(n_modes):
            log = chain.table[start + own, mode]
            top = max(top, log if log < np.inf else -np.inf)
        chain.tops[own] = top
        for mode in range(n_modes):
            log = chain.table[start + own, mode] - top
            chain.stretch[(own + 1) * n_modes + mode] = log if log <= 0.0 else -np.inf
    exponentiate_all(chain.stretch[n_modes:], (stop - start) * n_modes, _VANISHING)


@inline
def _plain_rows(
    chain: ModeChain, start: int, low: int, stop: int, n_modes: int
) -> tuple[int, float]:
    """Advance the weights from row `low` of the stretch at `start`, while plain numbers suffice.

    Returns the first row that was not done, and the log of what the weights were divided by.
    """
    scratch, weights, matrices = chain.scratch, chain.stretch, chain.matrices.values
    done, evidence, product = max(low - start, 0), 0.0, 1.0
    for mode in range(n_modes):
        weights[done * n_modes + mode] = scratch[WEIGHT, mode]
    for own in range(done, stop - start):
        row, total, is_plain = start + own, 0.0, chain.tops[own] > -np.inf
        gap, before, after = max(chain.gaps.before[row], 0), own * n_modes, (own + 1) * n_modes
        for mode in range(n_modes):
            chance = weights[before] * matrices[gap, 0, mode]
            for old in range(1, n_modes):
                chance += weights[before + old] * matrices[gap, old, mode]
            weight, share = chance * weights[after + mode], 1.0 / max(chance, _FAINT)
            for old in range(n_modes):
                chain.back[row, mode, old] = (
                    weights[before + old] * matrices[gap, old, mode] * share
                )
            weights[after + mode], scratch[_CHANCES + (own & 1), mode] = weight, chance
            is_plain &= chance > _FAINT or not chain.table[row, mode] > -np.inf
            total += weight
        if not is_plain:
            break
        evidence, done = evidence + chain.tops[own], own + 1
        if not 1.0 / _DRIFT < total < _DRIFT or row + 1 == len(chain.table):
            evidence, product = multiply_in(evidence, product, total)
            for mode in range(n_modes):
                weights[after + mode] /= total
                scratch[_CHANCES + (own & 1), mode] /= total
    for mode in range(n_modes if start + done > low else 0):
        log = chain.table[start + done - 1, mode] - chain.tops[done - 1]
        scratch[WEIGHT, mode] = weights[done * n_modes + mode]
        scratch[_FACTOR, mode] = scratch[_CHANCES + (done - 1 & 1), mode]
        scratch[_LOG, mode] = log if log <= 0.0 else -np.inf
    return start + done, evidence + math.log(product)


@inline
def _forward(chain: ModeChain, n_modes: int) -> tuple[float, int]:
    n_rows, scratch, evidence = len(chain.table), chain.scratch, 0.0
    if not fill_matrices(chain.law, chain.gaps, chain.table, chain.matrices, n_modes):
        return -np.inf, 0
    for mode in range(n_modes):
        scratch[WEIGHT, mode] = scratch[_FACTOR, mode] = 1.0 / n_modes
        scratch[_LOG, mode] = 0.0
    for stretch in range(-(-n_rows // _STRETCH)):
        row = start = stretch * _STRETCH
        stop = min(start + _STRETCH, n_rows)
        if not len(chain.pairs):
            _exponentiate_stretch(chain, start, stop, n_modes)
        while row < stop:
            if not len(chain.pairs):
                row, log = _plain_rows(chain, start, row, stop, n_modes)
                evidence += log
            if row < stop:
                evidence += _careful_row(chain, row)
                if evidence == -np.inf:
                    return evidence, row
                row += 1
    return evidence, n_rows


@shared_loop
def sum_forward(chain: ModeChain) -> tuple[float, int]:
    """Run the forward pass. Return the log evidence, and the row at which the pass stopped.

    If the evidence is zero, no path is left by that row. NaN in the data rules a mode out.
    """
    if not is_jump_law(chain.law):
        return -np.inf, 0
    n_modes = chain.table.shape[1]
    if n_modes == 2:  # For a constant number the compiler unrolls, which halves the time.
        return _forward(chain, 2)
    return _forward(chain, 3) if n_modes == 3 else _forward(chain, n_modes)


@inline
def _backward(chain: ModeChain, bar: MatricesBar, n_modes: int) -> None:
    n_rows, shares = len(chain.table), chain.table
    for cell in range(bar.values.size):
        bar.values.flat[cell] = 0.0
    for mode in range(n_modes):
        shares[n_rows - 1, mode] = chain.scratch[WEIGHT, mode]
    for later in range(n_rows):
        row = max(n_rows - 1 - later, 0)  # An index that cannot be negative makes faster code.
        gap = max(chain.gaps.before[row], 0)
        for old in range(n_modes):
            total = 0.0
            for mode in range(n_modes):
                both = shares[row, mode] * chain.back[row, mode, old]
                bar.values[gap, old, mode] += both
                total = total + both if mode else both
                if len(chain.pairs):
                    chain.pairs[row, old, mode] = both
            if row > 0:
                shares[row - 1, old] = total
    pull_back_matrices(chain.law, chain.gaps, chain.matrices, bar, n_modes)


@shared_loop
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
