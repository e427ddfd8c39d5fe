"""This module holds the step method for Algorithm 1 of Köhs, Alt and Koeppl (ICML 2022)."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pymc as pm

from pymc_ssde.grid.model import GridModel
from pymc_ssde.grid.starting import disperse, steps_per_gap
from pymc_ssde.kernels.grid.arrays import GridWorkspace
from pymc_ssde.kernels.grid.sweep import sweep
from pymc_ssde.kernels.linalg.arrays import Path, count_jumps
from pymc_ssde.steps.process_step import ProcessStep, ProcessStepState
from pymc_ssde.symbolic.graph import Point
from pymc_ssde.version import NAME_IN_TRACE, VERSION_NUMBER


@dataclass(kw_only=True)
class GridGibbsState(ProcessStepState):
    """This class lists what `GridGibbs` adds to the `sampling_state` of a step."""

    _last: tuple[int, Point, np.ndarray, Path] | None


class GridGibbs(ProcessStep):
    """Run the Gibbs sampler of Köhs, Alt and Koeppl (ICML 2022, Algorithm 1) on a time grid.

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
    scattered values, unless `tune=0`. It records the statistics `n_jumps`, `data_checksum` and
    `pymc_ssde_version`.

    Parameters
    ----------
    dt : float
        The longest step, in the unit of `times`; each gap between times is cut into equal steps.
        The grid may take up to 1 GiB, which is 19 million steps for two modes in one dimension.
    diffusion : {"langevin", "conjugate"}
        Whether D moves by the paper's Metropolis-adjusted Langevin step for Q, or is drawn from
        its inverse-Wishart conditional.
    model : pm.Model, optional
        The model to sample. By default it is the one in context.
    rng : seed or Generator, optional
        The source of random numbers. `pm.sample` replaces it with one for each chain.

    Examples
    --------
    >>> with ssde.conjugate_model(t, x, n_modes=2, series=cell):
    ...     fit = pm.sample(step=ssde.GridGibbs(dt=0.1))
    """

    name = "grid_gibbs"
    _state_class = GridGibbsState
    stats_dtypes_shapes: dict[str, tuple] = dict.fromkeys(
        ["n_jumps", "data_checksum", NAME_IN_TRACE], (np.int64, [])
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
        self._steps = steps_per_gap(self._model, dt)
        self._attach(model, rng)
        self.vars = self._model.value_vars
        self._rehearse(None)

    def _build(self) -> None:
        self._grid = GridModel(self._model, self._steps, self._langevin)
        super()._build()

    def _restart(self) -> None:
        super()._restart()
        self._work: GridWorkspace | None = None
        self._last: tuple[int, Point, np.ndarray, Path] | None = None

    def _advance(self, point: Point) -> tuple[Point, dict[str, Any]]:
        grid = self._grid
        self._work = work = self._work or grid.workspace()
        # Reading a point is slow. PyMC's worker processes hand back a copy of the last one.
        last = self._last if self._last and self._last[0] == grid.version else None
        if last and all((point[name] == old).all() for name, old in last[1].items()):
            values, path = last[2:]
        else:
            values, path = grid.read(point)
        if self._steps_done == 0 and self.tune:
            path = disperse(grid.problem, values, path, len(work.jump_times), self.rng)
        path = sweep(grid.problem, values, path, work, self.rng)
        self._last = grid.version, grid.write(values, path, work, self.rng), values, path
        stats = {"n_jumps": count_jumps(path), "data_checksum": self._checksum}
        return {**point, **self._last[1]}, stats | {NAME_IN_TRACE: VERSION_NUMBER}
