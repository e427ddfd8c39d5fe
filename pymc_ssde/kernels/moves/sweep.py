"""This module makes one sweep of moves on the path of z, at fixed parameters.

Each move leaves p(path | parameters, observations) invariant, so any sequence of them does too, as
long as it is chosen without looking at the path. A sweep has three parts, which cover for each
other's weaknesses:

1. The move of `uniformization` redraws the whole path given y. It is slow where y pins z down.
2. The moves of `windows` change one segment of the path at a time, with y integrated out.
3. Under Student's t noise, one more pass of windows proposes the precisions of the noise together
   with the path, so that an observation can turn into an outlier.

Both Python and the compiled loop in `kernels.hmc.alternation` call `sweep_path`. A new field of
`SweepPlan` must also be copied in `alternation._sweep_plan_for`.
"""

from typing import NamedTuple

import numpy as np

from ..jit.compilation import inner_kernel, kernel
from ..kalman.tails import Tails
from ..linalg.arrays import JumpLaw, Path, SwitchingSystem
from .adapted_proposals import NO_ADAPTED_RATES
from .spacing import Spacing, plan_outlier_windows, plan_windows
from .uniformization import uniformization_move
from .windows import OUT_OF_ROOM, window_sweeps

_CANDIDATES_PER_GAP = 0.5  # Uniformization adds so many candidate jumps to those the rates need.


class SweepPlan(NamedTuple):
    """Says which moves a sweep makes, and how they are sized."""

    uniformization_moves: int
    window_passes: float  # the mean number of passes of windows over the path, from 0 to 2
    spacing: Spacing
    diffuses: bool  # False for a jump process without an SDE
    max_entries: int  # A move that would make the path's arrays longer than this is refused.
    adapted_rates: JumpLaw = NO_ADAPTED_RATES  # Windows propose from these, or else from the prior.


@inner_kernel
def _add_rows(tallies: np.ndarray, total: np.ndarray) -> None:
    for row in range(len(tallies)):
        for column in range(len(total)):
            total[column] += tallies[row, column]


@kernel
def sweep_path(
    system: SwitchingSystem,
    path: Path,
    plan: SweepPlan,
    tails: Tails | None,
    tally: np.ndarray,
    rng: np.random.Generator,
) -> Path:
    """Apply the planned moves to `path`, and return the new path.

    The moves add their counts to `tally`, in the columns that `windows` names. `tails` describes
    any Student's t noise, whose precisions are updated in place, both there and in `system`. If it
    is None, Numba leaves that part out and never compiles it.
    """
    law, spacing, capacity, adapted = system.law, plan.spacing, plan.max_entries, plan.adapted_rates
    for _ in range(plan.uniformization_moves):
        path, refused = uniformization_move(
            system, path, _CANDIDATES_PER_GAP, spacing.typical_gap, plan.diffuses, capacity, rng
        )
        tally[OUT_OF_ROOM] += refused

    passes = int(plan.window_passes + rng.random())
    if passes == 0:
        return path
    widths, tries = plan_windows(law, spacing, passes, len(adapted.exits) > 0, rng)
    path, tallies = window_sweeps(system, path, widths, tries, capacity, rng, None, adapted)
    _add_rows(tallies, tally)

    if tails is not None:
        widths, tries = plan_outlier_windows(law, spacing, rng)
        # New precisions are tried only with a new segment, which adapted rates seldom propose.
        prior = JumpLaw(adapted.rates, adapted.exits[:0], adapted.init_probs)
        path, tallies = window_sweeps(system, path, widths, tries, capacity, rng, tails, prior)
        _add_rows(tallies, tally)
    return path
