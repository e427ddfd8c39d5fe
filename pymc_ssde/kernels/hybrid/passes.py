"""This module makes several passes of `blocks` in a row, without returning to Python.

That is possible if the likelihood is Gaussian, for then each block's own ratio decides on it.
"""

import numpy as np

from ..jit.compilation import kernel
from ..jit.streams import Stream
from ..linalg.arrays import JumpLaw, Path, SwitchingSystem
from ..linalg.matrix import store, vector_at
from ..moves.blocks import splice
from ..moves.windows import OUT_OF_ROOM
from .blocks import Effort, propose_blocks
from .transition import Transition


@kernel
def make_passes(
    transition: Transition,
    system: SwitchingSystem,
    adapted_rates: JumpLaw | None,
    path: Path,
    states: np.ndarray,
    efforts: np.ndarray,
    max_entries: int,
    stream: Stream,
) -> tuple[Path, np.ndarray, np.ndarray, tuple[int, int]]:
    """Propose and judge the blocks of a pass for each row of `efforts`, which holds an `Effort`.

    Return the new path and y, the tally of the window moves, and how many blocks were proposed and
    were taken.
    """
    size, rng, states = system.dynamics.size, stream.rng, states.copy()
    changed, tally, n_proposed, n_taken = np.empty(len(states), np.bool_), np.zeros(3), 0, 0
    for own in efforts:
        effort = Effort(int(own[0]), int(own[1]), int(own[2]), own[3])
        proposal = propose_blocks(
            transition, system, adapted_rates, path, states, effort, max_entries, stream
        )
        taken, count = np.empty(len(proposal.log_ratios), np.bool_), 0
        for block in range(len(taken)):
            taken[block] = proposal.log_ratios[block] + rng.standard_exponential() > 0.0
            count += taken[block]
        for node in range(len(states)):
            changed[node] = taken[proposal.block_of[node]]
        for column in range(len(tally)):
            tally[column] += proposal.tally[column]
        merged = splice(system.rows, path, proposal.path, changed)
        n_proposed += len(taken)
        if len(merged.times) > max_entries:
            tally[OUT_OF_ROOM] += 1
            continue
        path, n_taken = merged, n_taken + count
        for node in range(len(states)):
            if changed[node]:
                store(vector_at(size, proposal.states, (node, 0)), states, (node, 0))
    return path, states, tally, (n_proposed, n_taken)
