"""The step method for Algorithm 1 of Köhs, Alt and Koeppl (ICML 2022)."""

from typing import Any, Literal

import numpy as np
import pymc as pm

from pymc_ssde.kernels.grid_structures import (
    GridProblem,
    GridWorkspace,
    bytes_per_node,
    grid_workspace,
    lay_nodes,
)
from pymc_ssde.kernels.grid_sweep import sweep, sweep_paths
from pymc_ssde.kernels.structures import Path, count_jumps
from pymc_ssde.steps.grid_model import GridModel, only_process
from pymc_ssde.steps.process_step import ProcessStep
from pymc_ssde.steps.reading.checksum import data_checksum
from pymc_ssde.steps.reading.neighbours import Point

MAX_GRID_BYTES = 2**30
_SETTLING_SWEEPS = 30
_SETTLING_STEPS = 2  # per gap


def _steps_per_gap(model: pm.Model, dt: float) -> np.ndarray:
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
    """Scatter the starting values by factors, which need no units, and find a path to match.

    A fine grid would hold on to the starting path, so the search is on a coarse one.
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


class GridGibbs(ProcessStep):
    """The Gibbs sampler of Köhs, Alt and Koeppl (ICML 2022, Algorithm 1), on a time grid.

    Each draw is one sweep: y given z, z given y, and every parameter given both. The posterior
    has an error of order `dt`, while D, and z too if D differs by mode, mix more slowly the
    smaller `dt` is. It is here for comparison: a bare `pm.sample()` has neither fault.

    It samples all variables of a model from `conjugate_model`, or of one written by hand with one
    `MarkovJumpProcess` and one `SwitchingSDE`, no `group`, and data that are Normal or MvNormal
    around y. Each parameter must be constant, or have this prior with constant hyperparameters:

    - rates: Gamma or Exponential
    - init_probs: Dirichlet
    - entries of A, b and init_mean: Normal
    - D, init_cov and the noise variance: InverseWishart, or InverseGamma for a scalar state

    Modes may share a variable. A constant D must be positive definite. Chains start from
    scattered values, unless `tune=0`. It records `n_jumps` and `data_checksum`.

    Parameters
    ----------
    dt : float
        The longest step, in the unit of `times`; each gap between times is cut into equal steps.
        The grid may take up to 1 GiB, which is 19 million steps for two modes in one dimension.
    diffusion : {"langevin", "conjugate"}
        Whether D moves by the paper's Metropolis-adjusted Langevin step for Q, or is drawn from
        its inverse-Wishart conditional.
    model : pm.Model, optional
    rng : seed or Generator, optional

    Examples
    --------
    >>> with ssde.conjugate_model(times, x, n_modes=2):
    ...     idata = pm.sample(step=ssde.GridGibbs(dt=0.01))
    """

    name = "grid_gibbs"
    stats_dtypes_shapes: dict[str, tuple] = dict.fromkeys(
        ["n_jumps", "data_checksum"], (np.int64, [])
    )

    def __init__(
        self,
        dt: float,
        *,
        diffusion: Literal["langevin", "conjugate"] = "langevin",
        model: pm.Model | None = None,
        rng: Any = None,
    ) -> None:
        if not (isinstance(dt, int | float | np.integer | np.floating) and 0 < dt < np.inf):
            raise ValueError(
                f"`dt` must be a positive number in the unit of `times`, or for datetimes in "
                f"`time_unit`, not {dt!r}."
            )
        if diffusion not in ("langevin", "conjugate"):
            raise ValueError(f'`diffusion` must be "langevin" or "conjugate", not {diffusion!r}.')
        self._model, self._langevin = pm.modelcontext(model), diffusion == "langevin"
        self._steps = _steps_per_gap(self._model, dt)
        self._build()
        self._attach(model, rng)
        self.vars = self._model.value_vars
        self._rehearse(None)

    def _build(self) -> None:
        self._grid = GridModel(self._model, self._steps, self._langevin)
        self._restart()

    def _restart(self) -> None:
        self._steps_done, self._checksum = 0, data_checksum(self._model)
        self._work: GridWorkspace | None = None
        self._last: tuple[Point, np.ndarray, Path] | None = None

    def _advance(self, point: Point) -> tuple[Point, dict[str, Any]]:
        grid, starting = self._grid, self._work is None
        self._work = work = self._work or grid.workspace()
        # Reading a point is slow. PyMC's worker processes hand back a copy of the last one.
        if self._last and all((point[name] == old).all() for name, old in self._last[0].items()):
            _, values, path = self._last
        else:
            values, path = grid.read(point)
        if starting and self.tune:
            path = disperse(grid.problem, values, path, len(work.jump_times), self.rng)
        path = sweep(grid.problem, values, path, work, self.rng)
        self._last = grid.write(values, path, work, self.rng), values, path
        stats = {"n_jumps": count_jumps(path), "data_checksum": self._checksum}
        return {**point, **self._last[0]}, stats
