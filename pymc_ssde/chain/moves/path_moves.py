"""This module lets a route sweep its path from Python, with `kernels.moves.sweep`."""

import numpy as np

from pymc_ssde.chain.moves.route import Route
from pymc_ssde.chain.state.memory import OpenPoint
from pymc_ssde.kernels.densities.assembly import without_state
from pymc_ssde.kernels.kalman.tails import Tails
from pymc_ssde.kernels.linalg.arrays import SwitchingSystem
from pymc_ssde.kernels.moves.sweep import sweep_path

_WINDOW_PASSES = 2  # A call from Python costs enough to be worth both narrow and wide windows.


def move_path(
    route: Route,
    current: OpenPoint,
    system: SwitchingSystem,
    rng: np.random.Generator,
    uniformize: bool = True,
    tails: Tails | None = None,
) -> None:
    """Update `current.path` by one sweep that leaves its posterior under `system` invariant.

    The sweep begins with a uniformization move if `uniformize` is true. `tails` describes any
    Student's t noise, whose precisions are updated in place. A known path stays as it is.
    """
    if not route.moves_path:
        return
    if not route.indices.diffuses:
        # Without y, the observations reduce to a table by mode, which is cheaper to evaluate.
        system = system._replace(sites=without_state(system.sites, system.dynamics.n_modes))
    plan = route.sweep_plan(current, uniformize, _WINDOW_PASSES)
    current.path = sweep_path(system, current.path, plan, tails, current.memory.windows, rng)
