"""The mean of y over the gap before each row, as the second half of the state.

That half obeys du = c y dt, with c the `coupling` of the rows, so the pair is a linear SDE again
and has exact transitions. A gap's first piece forgets u, and its last one divides u by c times the
gap. Over a gap of no length the mean is y itself.
"""

import numpy as np

from ..jit.compilation import inline
from ..linalg.matrix import (
    Size,
    first_half,
    first_half_twice,
    second_half,
    zero_matrix,
    zero_vector,
)

_REACH = 0.01  # c times the longest gap; any c is exact, and this one lengthens no series


def coupling_for(times: np.ndarray) -> float:
    return _REACH / (float(np.diff(times).max(initial=0.0)) or 1.0)


def with_means(triples: np.ndarray, n: int, zero: float, coupling: float) -> np.ndarray:
    """Triples of y as those of the pair. The entries may be numbers, or places of numbers."""
    lead = triples.shape[:-1]
    left, right = (np.full((*lead, 2 * n, 2 * n), zero, triples.dtype) for _ in range(2))
    middle = np.full((*lead, 2 * n), zero, triples.dtype)
    left[..., :n, :n] = triples[..., : n * n].reshape(*lead, n, n)
    left[..., n + np.arange(n), np.arange(n)] = coupling
    middle[..., :n] = triples[..., n * n : n * n + n]
    right[..., :n, :n] = triples[..., n * n + n :].reshape(*lead, n, n)
    return np.concatenate([left.reshape(*lead, -1), middle, right.reshape(*lead, -1)], axis=-1)


@inline
def is_averaged(size: Size, coupling: float) -> bool:
    return len(size) % 2 == 0 and coupling > 0.0


@inline
def rescaled(size: Size, triple: tuple, before: float, after: float) -> tuple:
    """With u multiplied by these numbers before and after. A cotangent goes back the same way."""
    left = first_half(size) + second_half(size) * after
    right = first_half(size) + second_half(size) * before
    return triple[0] * (left @ right.T), triple[1] * left, triple[2] * (left @ left.T)


@inline
def instant(size: Size) -> tuple:
    return first_half_twice(size), zero_vector(size), zero_matrix(size)


@inline
def across_gap(size: Size, triple: tuple, coupling: float, gap: float) -> tuple:
    """The step from row to row, given the transition of the SDE over that whole gap."""
    if not is_averaged(size, coupling):
        return triple
    return rescaled(size, triple, 0.0, 1.0 / (coupling * gap)) if gap > 0.0 else instant(size)
