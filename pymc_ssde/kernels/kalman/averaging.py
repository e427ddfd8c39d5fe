"""Carry the time average of y over the gap before each row as the second half of the state.

A camera records the mean of y over an exposure, not its value at an instant. To keep the model
Markov, the state is extended to (y, u) with

    dy = (A y + b) dt + Q dW,    du = c y dt,

where the constant c is `Rows.coupling`. The pair is a linear SDE again, and so has exact
transitions. Each gap starts by setting u to zero, and ends by dividing u by c times the length of
the gap, which leaves the mean of y. Over a gap of no length the mean is y itself.

The steps of a nonlinear SDE cut an exposure into several gaps. `Rows.averaged_for` then says for
how long the mean has been running at each row. A gap starts by turning that mean back into u, and
ends with the mean over the longer time.
"""

import numpy as np

from ..jit.compilation import inline
from ..linalg.arrays import Rows
from ..linalg.matrix import (
    Size,
    first_half,
    first_half_twice,
    second_half,
    zero_matrix,
    zero_vector,
)

_COUPLING_PER_GAP = 0.01  # This is c times the longest gap.


def coupling_for(times: np.ndarray) -> float:
    """Return the constant c for these observation times.

    Any positive c is exact, and a small one adds no terms to the power series of a transition.
    """
    return _COUPLING_PER_GAP / (float(np.diff(times).max(initial=0.0)) or 1.0)


def with_means(triples: np.ndarray, n: int, zero: float, coupling: float) -> np.ndarray:
    """Extend affine triples of y to those of the pair (y, u).

    The entries may be numbers, or indices into a vector of numbers. In the second case, `zero` and
    `coupling` are indices too.
    """
    batch = triples.shape[:-1]
    left, right = (np.full((*batch, 2 * n, 2 * n), zero, triples.dtype) for _ in range(2))
    middle = np.full((*batch, 2 * n), zero, triples.dtype)
    left[..., :n, :n] = triples[..., : n * n].reshape(*batch, n, n)
    left[..., n + np.arange(n), np.arange(n)] = coupling
    middle[..., :n] = triples[..., n * n : n * n + n]
    right[..., :n, :n] = triples[..., n * n + n :].reshape(*batch, n, n)
    return np.concatenate([left.reshape(*batch, -1), middle, right.reshape(*batch, -1)], axis=-1)


@inline
def is_averaged(size: Size, coupling: float) -> bool:
    """Tell whether the state carries its own time average as its second half."""
    return len(size) % 2 == 0 and coupling > 0.0


@inline
def rescaled(size: Size, triple: tuple, before: float, after: float) -> tuple:
    """Return a transition in which u is multiplied by `before` at the start and `after` at the end.

    The map is its own adjoint, so it also pulls a gradient back.
    """
    left = first_half(size) + second_half(size) * after
    right = first_half(size) + second_half(size) * before
    return triple[0] * (left @ right.T), triple[1] * left, triple[2] * (left @ left.T)


@inline
def instant(size: Size) -> tuple:
    """Return the transition over a gap of no length, which copies y into its average."""
    return first_half_twice(size), zero_vector(size), zero_matrix(size)


@inline
def mean_factors(rows: Rows, start: int, end: int) -> tuple[float, float]:
    """Return the factors that turn the mean at row `start` into u, and u into the mean at `end`."""
    earlier = rows.averaged_for[start] if len(rows.averaged_for) else 0.0
    whole = earlier + (rows.times[end] - rows.times[start])
    return rows.coupling * earlier, 1.0 / (rows.coupling * whole)


@inline
def across_gap(size: Size, triple: tuple, rows: Rows, row: int) -> tuple:
    """Turn the SDE's transition over the gap before `row` into the transition from row to row.

    The two differ only if the state carries its own time average.
    """
    if not is_averaged(size, rows.coupling):
        return triple
    before, after = mean_factors(rows, row - 1, row)
    return rescaled(size, triple, before, after) if after < np.inf else instant(size)
