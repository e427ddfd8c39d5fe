"""Run one sweep of the Gibbs sampler of Köhs, Alt and Koeppl (ICML 2022, Algorithm 1).

The model has a jump process z in continuous time. On a grid with steps of length h, y takes
Euler-Maruyama steps under the mode k at the start of each, and is observed with normal noise:

    y' ~ N(y + (Aₖ y + bₖ) h, Dₖ h),    x ~ N(y, obs_cov).

A sweep updates three blocks in turn:

    1. y given z, the parameters and x, by a backward filter and a forward pass (`states`);
    2. z given y and the parameters, by a forward filter and a backward pass (`modes`);
    3. the parameters given z, y and x, from conjugate conditionals (`parameters`).

Every update is exact for that model. The only error is the model's own difference from the SDE,
which is of order h.
"""

import math

import numpy as np

from ..jit.compilation import inline, inner_kernel, kernel
from ..linalg.arrays import Path
from .arrays import GridProblem, GridWorkspace
from .modes import draw_grid_path
from .parameters import Moments, draw_parameters
from .states import draw_grid_states, draw_missing, euler_coefficients, mark_modes


@inner_kernel
def _blank_moments(n_blocks: int, width: int) -> Moments:
    return Moments(np.zeros((n_blocks, width, width)), np.zeros(n_blocks))


@inline
def _add_term(moments: Moments, block: int, term: np.ndarray, width: int, weight: float) -> None:
    """Add one [response, regressors] vector, with a weight, to a block's sufficient statistics."""
    moments.counts[block] += 1.0
    for i in range(width):
        weighted = weight * term[i]
        for j in range(width):
            moments.gram[block, i, j] += weighted * term[j]


@kernel
def gather_moments(
    problem: GridProblem, path: Path, work: GridWorkspace
) -> tuple[Moments, Moments, Moments]:
    """Return the sufficient statistics of the drift, the initial state and the noise."""
    rows, nodes, states, n = problem.rows, problem.nodes, work.states, len(problem.size)
    n_series, term = len(rows.first) - 1, np.ones(2 * n + 1)
    drift = _blank_moments(len(problem.priors.rates), 2 * n + 1)
    initial, noise = _blank_moments(n_series, n + 1), _blank_moments(1, n)
    mark_modes(problem, path, work.modes)
    for series in range(n_series):
        for axis in range(n):
            term[axis] = states[nodes[rows.first[series]], axis]
        term[n] = 1.0
        _add_term(initial, series, term, n + 1, 1.0)
        for row in range(rows.first[series], rows.first[series + 1] - 1):
            h = (rows.times[row + 1] - rows.times[row]) / (nodes[row + 1] - nodes[row])
            pace = 1.0 / h
            for node in range(nodes[row], nodes[row + 1]):
                for axis in range(n):
                    term[axis] = (states[node + 1, axis] - states[node, axis]) * pace
                    term[n + axis] = states[node, axis]
                _add_term(drift, work.modes[node], term, 2 * n + 1, h)
    for row in range(len(nodes)):
        seen = False
        for axis in range(n):
            term[axis] = work.completed[row, axis] - states[nodes[row], axis]
            seen |= not math.isnan(problem.x[row, axis])
        if seen:
            _add_term(noise, 0, term, n, 1.0)
    return drift, initial, noise


@kernel
def sweep_paths(
    problem: GridProblem,
    values: np.ndarray,
    path: Path,
    work: GridWorkspace,
    rng: np.random.Generator,
) -> Path:
    """Draw y and the missing x into `work`, and return a new path."""
    triples, log_scales = euler_coefficients(problem, values)
    mark_modes(problem, path, work.modes)
    draw_grid_states(problem, values, triples, work, rng)
    draw_missing(problem, values, work, rng)
    return draw_grid_path(problem, values, triples, log_scales, work, rng)


@kernel
def sweep(
    problem: GridProblem,
    values: np.ndarray,
    path: Path,
    work: GridWorkspace,
    rng: np.random.Generator,
) -> Path:
    """Run `sweep_paths`, draw new parameters into `values`, and return the new path."""
    path = sweep_paths(problem, values, path, work, rng)
    moments = gather_moments(problem, path, work)
    draw_parameters(problem.priors, problem.rows, path, moments, values, rng)
    # The noise was drawn with wholly missing rows integrated out.
    draw_missing(problem, values, work, rng)
    return path
