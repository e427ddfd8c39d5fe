"""Draws of y between the rows at which it is known, and past the last of them, given a path.

A free draw is moved by Cov(y, y_end) Var(y_end)⁻¹ (end - y_end), which gives it the law of the
bridge (Matheron's rule). Where D is singular, the two known values agree only to rounding in the
directions that no noise reaches. The inverse leaves those out; a filter would magnify them.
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
    """The entries that are not NaN, and a 1 for each of them."""
    values, mask = zero_vector(size), zero_vector(size)
    for axis in range(len(size)):
        if not math.isnan(known[row, axis]):
            values, mask = values + unit(size, axis) * known[row, axis], mask + unit(size, axis)
    return values, mask


@kernel
def draw_bridges(
    dynamics: Dynamics, rows: Rows, path: Path, known: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """The state at the rows, given the entries of `known` that are not NaN.

    At a series' first row, and wherever any entry is known, so is all that later rows depend on.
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
            pull = solve(size, cov * (mask @ mask.T), values - state * mask)
            for earlier in range(row, anchor, -1):
                add_to(matrix_at(size, covs, (earlier, 0, 0)) @ pull, states, (earlier, 0))
                pull = triple_at(size, steps.triples, earlier)[0].T @ pull
            state, cov, anchor = values, zero_matrix(size), row
    return states
