"""This module computes single rows of exp(Λ h) for many gaps that each have rates of their own.

With a covariate on the rates, no two gaps share the powers of a matrix, and after a known mode only
one row of the matrix is needed. So the series of `mode_transitions` is applied to the unit vector e
of the starting mode, which takes K² operations for a term instead of K³:

    eᵀ exp(Λ h) = exp(-Ω h) Σⱼ eᵀ ((Λ + Ω I) h)ʲ / j!.

A batch works on many such vectors, one in each *lane*. The lanes lie along the last axis of each
array, which lets the processor handle several in one instruction.
"""

import math
from typing import NamedTuple

import numpy as np

from ..jit.compilation import inline, inner_kernel, loop
from ..linalg.arrays import JumpLaw

LANES = 64
MAX_EVENTS = 8.0  # Ω h; beyond it, squaring a matrix takes fewer terms
_MAX_TERMS = 50  # beyond K, for so many events
_FINE, _ROUGH = 1e-15, 1e-8  # the size of the last term, for a probability and for a gradient


class Batch(NamedTuple):
    """Holds the inputs and the workspace for one row of a transition matrix in each lane."""

    gaps: np.ndarray  # (lanes,) the gap that each belongs to
    sources: np.ndarray  # (lanes,) the mode that each starts from
    events: np.ndarray  # (lanes,) Ω h
    steps: np.ndarray  # (K, K, lanes) (Λ + Ω) h
    steps_bar: np.ndarray  # (K, K, lanes) the gradient in `steps`
    used: np.ndarray  # (K, K) whether any lane has that step
    terms: np.ndarray  # (terms, K, lanes)
    sums: np.ndarray  # (3, K, lanes)


@inner_kernel
def blank_batch(n_modes: int) -> Batch:
    """Allocate a batch whose lanes are yet to be loaded."""
    square = n_modes, n_modes, LANES
    return Batch(
        np.empty(LANES, np.int64),
        np.empty(LANES, np.int64),
        np.empty(LANES),
        np.empty(square),
        np.empty(square),
        np.empty(square[:2], np.bool_),
        np.empty((n_modes + _MAX_TERMS, n_modes, LANES)),
        np.empty((3, n_modes, LANES)),
    )


@inline
def load_lane(batch: Batch, lane: int, law: JumpLaw, group: int, h: float, speed: float) -> None:
    """Load a lane with the rates of a group over a gap of length `h`, where Ω is `speed`."""
    batch.events[lane] = speed * h
    for i in range(len(batch.used)):
        for j in range(len(batch.used)):
            batch.steps[i, j, lane] = h * law.rates[group, i, j]
        batch.steps[i, i, lane] = h * (speed - law.exits[group, i])


@inline
def _add_products(total: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    for lane in range(LANES):
        total[lane] += left[lane] * right[lane]


@loop
def _fill_terms(batch: Batch, count: int, precision: float) -> int:
    """Compute the terms of the series in the first `count` lanes, and return how many there are.

    The terms are not yet divided by their factorials.
    """
    n_modes, most = len(batch.used), 0.0
    for lane in range(count):
        most = max(most, batch.events[lane])
    for i in range(n_modes):
        for lane in range(LANES):
            batch.terms[0, i, lane] = lane < count and batch.sources[lane] == i
        for j in range(n_modes):
            steps, used = batch.steps[i, j], False
            for lane in range(count, LANES):
                steps[lane] = 0.0
            for lane in range(LANES):
                used |= steps[lane] != 0.0
            batch.used[i, j] = used
    beyond, size = 1, most  # Counted from the K-th, since a mode may be that many jumps away.
    while size > precision and beyond < _MAX_TERMS:
        beyond += 1
        size *= most / beyond
    for term in range(1, n_modes + beyond - 1):
        for j in range(n_modes):
            new = batch.terms[term, j]
            for lane in range(LANES):
                new[lane] = 0.0
            for i in range(n_modes):
                if batch.used[i, j]:
                    _add_products(new, batch.terms[term - 1, i], batch.steps[i, j])
    return n_modes + beyond - 1


@loop
def exponentiate_batch(batch: Batch, count: int, matrices: np.ndarray) -> None:
    """Write each lane's row into the matrix of its gap."""
    n_terms, sums = _fill_terms(batch, count, _FINE), batch.sums[0]
    for j in range(len(sums)):
        total = sums[j]
        for lane in range(LANES):
            total[lane] = 0.0
        for term in range(n_terms - 1, -1, -1):
            own, share = batch.terms[term, j], 1.0 / (term + 1)
            for lane in range(LANES):
                total[lane] = total[lane] * share + own[lane]
    for lane in range(count):
        weight = math.exp(-batch.events[lane])
        for j in range(len(sums)):
            matrices[batch.gaps[lane], batch.sources[lane], j] = weight * sums[j, lane]


@loop
def pull_back_batch(batch: Batch, count: int, matrices_bar: np.ndarray) -> None:
    """Fill `steps_bar` from `matrices_bar`, the gradient in the rows that the lanes stand for."""
    n_terms, n_modes = _fill_terms(batch, count, _ROUGH), len(batch.used)
    given, later, now = batch.sums[0], batch.sums[1], batch.sums[2]
    for cell in range(batch.steps_bar.size):
        batch.steps_bar.flat[cell] = 0.0
    for cell in range(batch.sums.size):
        batch.sums.flat[cell] = 0.0
    for lane in range(count):
        weight = math.exp(-batch.events[lane])
        for j in range(n_modes):
            given[j, lane] = weight * matrices_bar[batch.gaps[lane], batch.sources[lane], j]
    for term in range(n_terms - 1, 0, -1):
        share = 1.0 / math.gamma(term + 1.0)
        for j in range(n_modes):
            own, direct, passed = now[j], given[j], later[j]
            for lane in range(LANES):
                own[lane], passed[lane] = direct[lane] * share + passed[lane], 0.0
        for i in range(n_modes):
            for j in range(n_modes):
                if batch.used[i, j]:
                    _add_products(later[i], batch.steps[i, j], now[j])
                if batch.used[i, j] or i == j:
                    _add_products(batch.steps_bar[i, j], batch.terms[term - 1, i], now[j])
