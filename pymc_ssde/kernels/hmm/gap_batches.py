"""This module computes single rows of exp(Λ h) for many gaps that each have rates of their own.

With a covariate on the rates, no two gaps share the powers of a matrix, and after a known mode only
one row of the matrix is needed. So the series of `mode_transitions` is applied to the vector e that
marks the starting mode, which takes one product for each rate that is not zero:

    eᵀ exp(Λ h) = exp(-Ω h) Σₙ fₙ,        f₀ = eᵀ,        fₙ = fₙ₋₁ B h / n,        B = Λ + Ω I.

If v is the gradient in that sum, a second recursion runs back through the terms:

    gₙ = (v + B gₙ₊₁) h / n,        the gradient in B(i, j) = Σₙ fₙ₋₁(i) gₙ(j).

Ω counts as a constant, since the result does not depend on it. A *batch* holds one gap in each of
the lanes of `linalg.lanes`, which lie along the last axis of its arrays.
"""

from typing import NamedTuple

import numpy as np

from ..jit.compilation import inline, inner_kernel, shared_loop
from ..linalg.lanes import LANES, in_all_lanes, lanes_at, larger
from ..linalg.matrix import add_to, store

_FINE, _ROUGH = 1e-14, 1e-7  # the size of the last term, for a probability and for a gradient


class Batch(NamedTuple):
    """Holds the inputs and the workspace for one row of a transition matrix in each lane.

    The caller sets `allowed`, and then for each batch `lengths`, the allowed `rates` and
    `terms[0]`.
    """

    allowed: np.ndarray  # (K, K) whether any lane may have that rate; true on the diagonal
    lengths: np.ndarray  # (lanes,) h
    rates: np.ndarray  # (K, K, lanes) B, whose diagonal is filled here
    events: np.ndarray  # (lanes,) Ω h
    terms: np.ndarray  # (terms, K, lanes) f
    sums: np.ndarray  # (K, lanes) Σ f
    sums_bar: np.ndarray  # (K, lanes) v
    terms_bar: np.ndarray  # (terms, K, lanes) g
    rates_bar: np.ndarray  # (K, K, lanes) the gradient in the allowed rates


@inline
def _count_terms(events: float, precision: float, n_modes: int) -> int:
    """Return the number of terms that the series needs after f₀.

    They are counted from the K-th, since a mode may be that many jumps away.
    """
    beyond, size = 1, events
    while size > precision:
        beyond += 1
        size *= events / beyond
    return n_modes + beyond - 2


@inner_kernel
def blank_batch(n_modes: int, most_events: float) -> Batch:
    """Allocate a batch for gaps in which Ω h is at most `most_events`."""
    square, line = (n_modes, n_modes, LANES), (n_modes, LANES)
    series = _count_terms(most_events, _FINE, n_modes) + 2, n_modes, LANES
    return Batch(
        np.empty(square[:2], np.bool_),
        np.empty(LANES),
        np.empty(square),
        np.empty(LANES),
        np.empty(series),
        np.empty(line),
        np.empty(line),
        np.empty(series),
        np.empty(square),
    )


@shared_loop
def uniformize_batch(batch: Batch) -> float:
    """Fill `events` and the diagonal of `rates`, and return the most events of any lane."""
    rates, n_modes, speeds, most = batch.rates, len(batch.rates), in_all_lanes(0.0), 0.0
    for i in range(n_modes):
        exits = in_all_lanes(0.0)
        for j in range(n_modes):
            if batch.allowed[i, j] and i != j:
                exits = exits + lanes_at(rates, (i, j, 0))
        store(exits, rates, (i, i, 0))
        speeds = larger(speeds, exits)
    for i in range(n_modes):
        store(speeds - lanes_at(rates, (i, i, 0)), rates, (i, i, 0))
    store(speeds * lanes_at(batch.lengths, (0,)), batch.events, (0,))
    for lane in range(LANES):
        most = most if batch.events[lane] <= most else batch.events[lane]
        if not most < np.inf:
            return np.inf
    return most


@shared_loop
def sum_series(batch: Batch, most: float, is_rough: bool) -> None:
    """Fill `terms` and `sums`, given the `most` events. A rough series serves only a gradient."""
    terms, n_modes = batch.terms, len(batch.rates)
    for j in range(n_modes):
        store(lanes_at(terms, (0, j, 0)), batch.sums, (j, 0))
    for term in range(_count_terms(most, _ROUGH if is_rough else _FINE, n_modes)):
        step = lanes_at(batch.lengths, (0,)) * (1.0 / (term + 1))
        for j in range(n_modes):
            total = in_all_lanes(0.0)
            for i in range(n_modes):
                if batch.allowed[i, j]:
                    total = total + lanes_at(terms, (term, i, 0)) * lanes_at(batch.rates, (i, j, 0))
            total = total * step
            store(total, terms, (term + 1, j, 0))
            add_to(total, batch.sums, (j, 0))


@shared_loop
def pull_back_series(batch: Batch, most: float) -> None:
    """Fill `rates_bar` from `sums_bar`, after `sum_series`. Its diagonal is left unset."""
    bars, n_modes = batch.terms_bar, len(batch.rates)
    n_terms = _count_terms(most, _ROUGH, n_modes)
    for i in range(n_modes):
        store(in_all_lanes(0.0), bars, (n_terms, i, 0))
    for term in range(n_terms, 0, -1):  # gₙ goes at n - 1, beside the f that it multiplies.
        step = lanes_at(batch.lengths, (0,)) * (1.0 / term)
        for i in range(n_modes):
            total = lanes_at(batch.sums_bar, (i, 0))
            for j in range(n_modes):
                if batch.allowed[i, j]:
                    total = total + lanes_at(batch.rates, (i, j, 0)) * lanes_at(bars, (term, j, 0))
            store(total * step, bars, (term - 1, i, 0))
    for i in range(n_modes):
        for j in range(n_modes):
            if batch.allowed[i, j] and i != j:
                total = in_all_lanes(0.0)
                for term in range(n_terms):  # A rate also takes from the diagonal of its row.
                    gain = lanes_at(bars, (term, j, 0)) - lanes_at(bars, (term, i, 0))
                    total = total + lanes_at(batch.terms, (term, i, 0)) * gain
                store(total, batch.rates_bar, (i, j, 0))
