"""This module makes the passes of `blocks` that make up a sweep, without Python.

That is possible if the likelihood is Gaussian, for then each block's own ratio decides on it.
"""

import numpy as np

from ..jit.compilation import kernel
from ..jit.streams import Stream
from ..linalg.arrays import Path, SwitchingSystem
from ..linalg.matrix import store, vector_at
from ..moves.blocks import splice
from ..moves.windows import OUT_OF_ROOM, workspace_for
from .blocks import propose_with
from .planning import Plan, plan_passes
from .transition import LocalTransition


@kernel
def make_passes(
    transition: LocalTransition,
    points: np.ndarray,
    system: SwitchingSystem,
    plan: Plan,
    path: Path,
    states: np.ndarray,
    tally: np.ndarray,
    counts: np.ndarray,
    stream: Stream,
) -> tuple[Path, np.ndarray]:
    """Propose and judge the blocks of all passes that `plan_passes` gives. Return the path and y.

    The window moves are added to `tally`. `counts` has a row for each purpose of a pass, to which
    are added the numbers of blocks that were proposed and were taken.
    """
    size, rng, states = system.dynamics.size, stream.rng, states.copy()
    changed, max_entries = np.empty(len(states), np.bool_), plan.max_entries
    work = workspace_for(system, path, max_entries)
    for purpose, effort, rates in plan_passes(transition.scheme, points, system, plan, stream):
        proposal = propose_with(transition, system, rates, path, states, effort, work, rng)
        taken, count = np.empty(len(proposal.log_ratios), np.bool_), 0
        for block in range(len(taken)):
            taken[block] = proposal.log_ratios[block] + rng.standard_exponential() > 0.0
            count += taken[block]
        for node in range(len(states)):
            changed[node] = taken[proposal.block_of[node]]
        for column in range(len(tally)):
            tally[column] += proposal.tally[column]
        merged = splice(system.rows, path, proposal.path, changed)
        counts[purpose, 0] += len(taken)
        if len(merged.times) > max_entries:
            tally[OUT_OF_ROOM] += 1
            continue
        path, counts[purpose, 1] = merged, counts[purpose, 1] + count
        for node in range(len(states)):
            if changed[node]:
                store(vector_at(size, proposal.states, (node, 0)), states, (node, 0))
    return path, states
