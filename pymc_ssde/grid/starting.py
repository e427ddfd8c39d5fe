"""Choose the steps of the grid, and find where a chain starts on it."""

import numpy as np
import pymc as pm

from pymc_ssde.grid.model import only_process
from pymc_ssde.kernels.grid.arrays import GridProblem, bytes_per_node, grid_workspace, lay_nodes
from pymc_ssde.kernels.grid.sweep import sweep_paths
from pymc_ssde.kernels.linalg.arrays import Path

MAX_GRID_BYTES = 2**30
_SETTLING_SWEEPS = 30
_SETTLING_STEPS = 2  # The coarse grid has at most so many steps in a gap.


def steps_per_gap(model: pm.Model, dt: float) -> np.ndarray:
    """Return how many steps of at most `dt` each gap needs, and refuse a grid that is too large."""
    process = only_process(model)
    gaps = np.maximum(np.diff(process.rows.times), 0.0)
    # A gap that rounding has left a hair above a multiple of dt gets no extra step.
    steps = np.ceil(gaps / dt * (1 - 1e-9))
    most = MAX_GRID_BYTES // bytes_per_node(process.n, process.n_modes)
    if steps.sum() > most:
        raise ValueError(
            f"`dt` is {dt:g}, which cuts the {gaps.sum():g} units that `times` span into "
            f"{steps.sum():.3g} steps. GridGibbs allows a grid of 1 GiB, which for this model is "
            f"{most:,} steps. Use a larger `dt`, or leave `step` out to sample without a grid."
        )
    return steps


def disperse(
    problem: GridProblem, values: np.ndarray, path: Path, max_entries: int, rng: np.random.Generator
) -> Path:
    """Scatter the starting `values` in place, and return a path that suits them.

    The values are multiplied by random factors, which need no units. A fine grid would hold on to
    the starting path, so the path is found by sweeps on a coarse one.
    """
    priors, n = problem.priors, len(problem.size)
    blocks = [*priors.gammas, *(slice(start, start + n * n) for start in priors.wisharts)]
    for cells in [*blocks, priors.drift.free]:
        values[cells] *= np.exp(rng.uniform(-1, 1))
    steps = np.minimum(np.diff(problem.nodes), _SETTLING_STEPS)
    coarse = problem._replace(nodes=lay_nodes(problem.rows, steps))
    work = grid_workspace(coarse, max_entries)
    for _ in range(_SETTLING_SWEEPS):
        path = sweep_paths(coarse, values, path, work, rng)
    return path
