"""The moves on a path that are exact under a system's sites."""

import numpy as np

from pymc_ssde.chain.moves.route import Route
from pymc_ssde.chain.state.memory import OpenPoint
from pymc_ssde.kernels.densities.assembly import without_state
from pymc_ssde.kernels.kalman.tails import Tails
from pymc_ssde.kernels.linalg.arrays import SwitchingSystem
from pymc_ssde.kernels.moves.adapted_proposals import NO_ADAPTED_RATES
from pymc_ssde.kernels.moves.spacing import (
    CANDIDATES_PER_GAP,
    N_UNIFORMS,
    plan_windows,
    visit_lengths,
)
from pymc_ssde.kernels.moves.uniformization import uniformization_move
from pymc_ssde.kernels.moves.windows import OUT_OF_ROOM, window_sweeps


def move_path(
    route: Route,
    current: OpenPoint,
    system: SwitchingSystem,
    rng: np.random.Generator,
    uniformize: bool = True,
    tails: Tails | None = None,
) -> None:
    if not route.moves_path:
        return
    if not route.indices.diffuses:
        system = system._replace(sites=without_state(system.sites, system.dynamics.n_modes))
    tally, gap = current.memory.windows, route.spacing.typical_gap
    room = route.storage.capacity(current)
    if uniformize:
        current.path, refused = uniformization_move(
            system, current.path, CANDIDATES_PER_GAP, gap, route.indices.diffuses, room, rng
        )
        tally[OUT_OF_ROOM] += refused
    widths, tries = plan_windows(system.law, route.spacing, rng.random(N_UNIFORMS))
    current.path, tallies = window_sweeps(
        system, current.path, widths, tries, room, rng, None, NO_ADAPTED_RATES
    )
    tally += tallies[0] + tallies[1]
    if tails is not None:
        some = visit_lengths(system.law, route.spacing, rng.random(2))[1]
        widths = np.array([round(0.25 * some * 6 ** rng.random()) + 1])
        current.path, tallies = window_sweeps(
            system, current.path, widths, 2 * tries[1:], room, rng, tails, NO_ADAPTED_RATES
        )
        tally += tallies[0]
