"""Draw y between the rows at which it is known, and past the last of them, given a path of z.

A Gaussian process that is tied down at both ends is a bridge. To draw one, simulate y freely from
the earlier known value, and then correct the whole draw for missing the later one (Matheron's
rule):

    y ← y + Cov(y, y_end) Var(y_end)⁻¹ (known value - y_end).

Where D is singular, the two known values agree only to rounding in the directions that no noise
reaches. The generalised inverse leaves those directions out; a filter would magnify them.
"""

import math

import numpy as np

from ..jit.compilation import inline, kernel
from ..linalg.arrays import Dynamics, Path, Rows, triple_at
from ..linalg.gaussian import colour, predict, solve
from ..linalg.matrix import (
    Size,
    Value,
    add_to,
    matrix_at,
    store,
    unit,
    vector_at,
    zero_matrix,
    zero_vector,
)
from .filtering import steps_along


@inline
def _known_at(size: Size, known: np.ndarray, row: int) -> tuple[Value, Value]:
    """Return a row of `known` with 0 in place of NaN, and a mask that is 1 where it is known."""
    values, mask = zero_vector(size), zero_vector(size)
    for axis in range(len(size)):
        if not math.isnan(known[row, axis]):
            values, mask = values + unit(size, axis) * known[row, axis], mask + unit(size, axis)
    return values, mask


@kernel
def draw_bridges(
    dynamics: Dynamics, rows: Rows, path: Path, known: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Draw the state at all rows from standard normal `noise`, given what is not NaN in `known`.

    At the first row of a series, and at any row whose first entry is known, the known entries must
    include all that later rows depend on.
    """
    size, steps, n = dynamics.size, steps_along(dynamics, rows, path), len(dynamics.size)
    states, covs = np.empty(noise.shape), np.empty((len(noise), n, n))
    for series in range(len(rows.first) - 1):
        anchor = rows.first[series]
        state, cov = _known_at(size, known, anchor)[0], zero_matrix(size)
        store(state, states, (anchor, 0))
        for row in range(rows.first[series] + 1, rows.first[series + 1]):
            triple = triple_at(size, steps.triples, row)
            mean, cov = predict(size, triple, state, cov)
            state = colour(size, mean, triple[2], vector_at(size, noise, (row, 0)))
            store(state, states, (row, 0))
            store(cov, covs, (row, 0, 0))
            if math.isnan(known[row, 0]):
                continue
            values, mask = _known_at(size, known, row)
            weights = solve(size, cov * (mask @ mask.T), values - state * mask)
            for earlier in range(row, anchor, -1):
                add_to(matrix_at(size, covs, (earlier, 0, 0)) @ weights, states, (earlier, 0))
                weights = triple_at(size, steps.triples, earlier)[0].T @ weights
            state, cov, anchor = values, zero_matrix(size), row
    return states
