"""The forward-backward algorithm for a scalar hybrid SDE with two modes, on a grid of y.

The generator of (z, y) is built from central differences, and exponentiated for each gap. It takes
any drift, noise and rates that do not depend on time, and shares no code with the package.
"""

import functools

import numpy as np
from scipy import linalg


class GridFilter:
    """Each function takes the grid and a mode. `rates` are those of leaving that mode."""

    def __init__(self, grid, drift, D, rates):
        self.grid, h, blocks = grid, grid[1] - grid[0], []
        for mode in range(2):
            flow, spread = drift(grid, mode) / (2 * h), D(grid, mode) / (2 * h * h) + 0 * grid
            moves = np.diag((spread + flow)[:-1], 1) + np.diag((spread - flow)[1:], -1)
            blocks.append([moves, np.diag(rates(grid, mode) + 0 * grid)][:: 1 - 2 * mode])
        generator = np.block(blocks)
        generator -= np.diag(generator.sum(axis=1))
        self._across = functools.cache(lambda gap: linalg.expm(generator * gap))

    def laws(self, times, start, likelihood):
        """The laws (N, 2, M) at each row given the earlier rows, and given all other rows."""
        factors = np.broadcast_to(likelihood, (len(times), 2, len(self.grid))).reshape(
            len(times), -1
        )
        steps = [self._across(gap) for gap in np.diff(times).round(9)]
        before, after = [np.ravel(start) / np.sum(start)], [np.ones(factors.shape[1])]
        for row, step in enumerate(steps):
            before.append((own := (before[-1] * factors[row]) @ step) / own.sum())
            after.append((own := steps[-1 - row] @ (after[-1] * factors[-1 - row])) / own.sum())
        both = np.array(before) * after[::-1]
        both /= both.sum(axis=1, keepdims=True)
        return np.reshape(before, (len(times), 2, -1)), both.reshape(len(times), 2, -1)
