"""Draws of y that start from a known value and may have to end at another, given a path.

A free draw is moved by Cov(y, y_end) Var(y_end)⁻¹ (end - y_end), which gives it the law of the
bridge (Matheron's rule). Where D is singular, the two known values agree only to rounding in the
directions that no noise reaches. The inverse leaves those out; a filter would magnify them.
"""

import numpy as np

from ..base.arrays import Dynamics, Path, Rows, triple_at
from ..base.compilation import kernel
from ..base.gaussian import colour, predict, solve
from ..base.matrix import add_to, matrix_at, store, vector_at, zero_matrix, zero_vector
from .filtering import steps_along


@kernel
def draw_bridges(
    dynamics: Dynamics, rows: Rows, path: Path, ends: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """y at the rows. `ends` holds its last value in each series; if it is empty, y is free."""
    size, steps, n = dynamics.size, steps_along(dynamics, rows, path), len(dynamics.size)
    states, covs = np.empty(noise.shape), np.empty((len(noise), n, n))
    for series in range(len(rows.first) - 1):
        low, high = rows.first[series], rows.first[series + 1]
        state, cov = zero_vector(size), zero_matrix(size)
        for row in range(low, high):
            triple = triple_at(size, steps.triples, row)
            mean, cov = predict(triple, state, cov)
            state = colour(size, mean, triple[2], vector_at(size, noise, (row, 0)))
            store(state, states, (row, 0))
            store(cov, covs, (row, 0, 0))
        if len(ends):
            pull = solve(size, cov, vector_at(size, ends, (series, 0)) - state)
            for row in range(high - 1, low, -1):
                add_to(matrix_at(size, covs, (row, 0, 0)) @ pull, states, (row, 0))
                pull = triple_at(size, steps.triples, row)[0].T @ pull
    return states
