"""Define the arrays of the grid sampler, Algorithm 1 of Köhs, Alt and Koeppl (ICML 2022).

The grid cuts each gap between observation times (rows) into equal steps, which meet at *nodes*. All
parameters, free or constant, stand in one vector of *values*, and a *cell* is an index into it. A
vector or matrix is known by its first cell. Modes that share a parameter share its cells. Axes are
named as in `linalg.arrays`; L counts the nodes of the grid.
"""

from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Rows
from ..linalg.matrix import Size


class Regression(NamedTuple):
    """Describes B regressions `response ~ N(coefficients · regressors, covariance)`."""

    coefficients: np.ndarray  # (B, n, m) cells
    covariance: np.ndarray  # (B,) first cells
    prior_mean: np.ndarray  # (B, n, m) the mean of a matrix-normal prior given that covariance
    prior_precision: np.ndarray  # (B, m, m) its precision; zero for a block without such a prior
    free: np.ndarray  # the cells of the coefficients that are drawn


class Priors(NamedTuple):
    """Says which cells hold which parameter, and their conjugate priors.

    A cell's (total, weight) is (shape, rate) for a Gamma, (precision · mean, precision) for a
    normal, (concentration, 0) for a Dirichlet, and (scale, degrees of freedom) for an
    inverse-Wishart. Conditioning adds to both.
    """

    totals: np.ndarray  # one for each cell
    weights: np.ndarray  # one for each cell
    init_probs: np.ndarray  # (S,) first cells
    rates: np.ndarray  # (K, K) cells; those on the diagonal hold zero
    drift: Regression  # a block per mode: Δy / h on [y, 1]
    initial: Regression  # a block per series: its first y on 1
    noise: Regression  # one block: x - y on nothing
    dirichlets: np.ndarray  # first cells of the free probability vectors
    gammas: np.ndarray  # cells of the free rates
    wisharts: np.ndarray  # first cells of the free covariances
    langevin: np.ndarray  # for each of those, whether it takes a Langevin step instead of a draw


class GridProblem(NamedTuple):
    """Holds a model, its data and its grid."""

    size: Size
    rows: Rows
    nodes: np.ndarray  # (N,) the node of each row. Nodes divide a gap evenly; tied rows share one.
    x: np.ndarray  # (N, n) with NaN where missing
    priors: Priors


class GridWorkspace(NamedTuple):
    """Holds the arrays that a sweep writes. Afterwards y at the rows is `states[nodes]`."""

    states: np.ndarray  # (L, n)
    completed: np.ndarray  # (N, n) x with draws of its missing values
    modes: np.ndarray  # (L,) the mode at each node, which drives the step that leaves it
    steps: np.ndarray  # (L, triple) the posterior step that leaves each node, with a root of V
    filtered: np.ndarray  # (L, K) mode probabilities given y up to the next node
    jump_times: np.ndarray  # the entries of a new path, filled from the end
    jump_modes: np.ndarray


def lay_nodes(rows: Rows, steps: np.ndarray | int) -> np.ndarray:
    """Return the node of each row, given a number of steps for each gap or one for all gaps."""
    advance = np.where(np.diff(rows.times) > 0, steps, 0).astype(np.int64)
    advance[rows.first[1:-1] - 1] = 1
    return np.concatenate([[0], np.cumsum(advance)])


def bytes_per_node(n: int, n_modes: int) -> int:
    """Return the memory that a `GridWorkspace` takes for each node of the grid."""
    return 8 * (2 * n * n + 2 * n + 1 + n_modes)


def grid_workspace(problem: GridProblem, max_entries: int) -> GridWorkspace:
    """Allocate the workspace for sweeps whose paths have up to `max_entries` entries."""
    n_nodes, n = problem.nodes[-1] + 1, len(problem.size)
    return GridWorkspace(
        np.empty((n_nodes, n)),
        problem.x.copy(),
        np.zeros(n_nodes, np.int64),
        np.empty((n_nodes, 2 * n * n + n)),
        np.empty((n_nodes, len(problem.priors.rates))),
        np.empty(max_entries),
        np.empty(max_entries, np.int64),
    )
