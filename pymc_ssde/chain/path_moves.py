"""The moves on a path that are exact under a system's sites, and how wide they are made."""

import numpy as np

from pymc_ssde.chain.route import Route
from pymc_ssde.chain.state import OpenPoint
from pymc_ssde.kernels.base.arrays import SwitchingSystem
from pymc_ssde.kernels.jumps.skeleton import skeleton_move
from pymc_ssde.kernels.jumps.windows import OUT_OF_ROOM, window_sweeps
from pymc_ssde.kernels.parameters.assembly import without_state
from pymc_ssde.kernels.states.tails import Tails

_CANDIDATES_PER_GAP = 0.5
_ODD_WIDTHS = 0.25


def move_path(
    route: Route,
    current: OpenPoint,
    system: SwitchingSystem,
    rng: np.random.Generator,
    skeleton: bool = True,
    tails: Tails | None = None,
) -> None:
    if not route.moves_path:
        return
    if not route.indices.diffuses:
        system = system._replace(sites=without_state(system.sites, system.dynamics.n_modes))
    tally, room, gap = current.memory.windows, route.max_entries, route.spacing.typical_gap
    if skeleton:
        current.path, refused = skeleton_move(
            system, current.path, _CANDIDATES_PER_GAP, gap, route.indices.diffuses, room, rng
        )
        tally[OUT_OF_ROOM] += refused
    # Windows narrower than a typical visit shift jumps and add short visits; those about as
    # wide replace whole visits. Now and then any width comes up, up to a whole series.
    narrow, wide, odd = rng.random(3).tolist()
    shortest, some = route.spacing.visit_lengths(system.law, rng)
    widths = np.array([max(1, round(0.7 * shortest / 4**narrow)), round(0.6 * some * 3**wide)])
    if odd < _ODD_WIDTHS:
        widths[1] = (4 * route.spacing.longest) ** (odd / _ODD_WIDTHS)
    # Narrow windows seldom gain a whole visit, unless visits are that brief.
    tries = np.array([3 if shortest < 4 else 1, 4])
    current.path, tallies = window_sweeps(system, current.path, widths, tries, room, rng, None)
    tally += tallies[0] + tallies[1]
    if tails is not None:
        widths = np.array([round(0.25 * some * 6 ** rng.random()) + 1])
        current.path, tallies = window_sweeps(
            system, current.path, widths, 2 * tries[1:], room, rng, tails
        )
        tally += tallies[0]
