"""This module draws paths that have more jumps than the trace can store.

Without an SDE or an occupancy, the data depend on z only at the observation times (rows). The
posterior of the parameters and of the modes at the rows then does not involve the jumps between
rows, so no move need be refused because its path does not fit. The trace keeps such a path's modes
at the rows, and its jumps are drawn again when they are asked for.
"""

import numpy as np
from scipy.linalg import expm

from pymc_ssde.kernels.ctmc.paths import path_through
from pymc_ssde.kernels.hmm.backward_sampling import draw_path
from pymc_ssde.kernels.hmm.gap_matrices import distinct_gaps
from pymc_ssde.kernels.hmm.summing import mode_chain
from pymc_ssde.kernels.linalg.arrays import JumpLaw, Path, Rows

_GROWTH = 16  # A chain lists a path that is up to so many times as long as the trace can store.
_LONGEST_IN_CHAIN = 200_000  # jumps; a longer path takes more time than the rest of a draw
_LONGEST_REDRAWN = 10_000_000
# A draw that overflows with probability p takes 1 / p attempts and has weight p, so over a trace
# the attempts average one for each draw. The share of draws that need more than this is below 1e-4.
_ATTEMPTS = 10_000


def expected_jumps(law: JumpLaw, rows: Rows, modes: np.ndarray) -> float:
    """Return the expected number of jumps of a path that has these modes at the rows.

    With the generator G and its off-diagonal part R, the exponential of [[G, R], [0, G]] h holds
    the transition probabilities over a gap h, and beside them those times the expected counts.
    """
    gaps, n_modes = distinct_gaps(rows), law.exits.shape[1]
    rates = law.rates[gaps.groups]
    generators = rates - law.exits[gaps.groups, :, None] * np.eye(n_modes)
    blocks = np.block([[generators, rates], [0 * rates, generators]])
    later = np.flatnonzero(gaps.before < len(gaps.lengths))
    found = expm(blocks * gaps.lengths[:, None, None])[gaps.before[later], modes[later - 1]]
    chances, weighted = (found[np.arange(len(later)), modes[later] + at] for at in (0, n_modes))
    return float((weighted[chances > 0] / chances[chances > 0]).sum())


def longest_in_chain(capacity: int) -> int:
    """Return the most entries that a chain lists, given the number that most paths fit in."""
    return max(_LONGEST_IN_CHAIN, _GROWTH * capacity)


def unlisted_path(law: JumpLaw, rows: Rows, modes: np.ndarray, capacity: int) -> tuple[Path, int]:
    """Return what stands in for a path with these modes at the rows that is too long to list.

    That is a path through those modes alone, and the expected number of jumps of the true one.
    """
    count = np.nan_to_num(expected_jumps(law, rows, modes))
    return path_through(modes, rows), int(np.clip(count, capacity, 2.0**62))


def redraw_jumps(
    law: JumpLaw, rows: Rows, modes: np.ndarray, capacity: int, rng: np.random.Generator
) -> Path | None:
    """Draw a path given its modes at the rows and that it has more than `capacity` entries.

    The draws that fit are kept as they are, so without that condition short paths would count
    twice. Returns None if the path has too many jumps to list.
    """
    chain = mode_chain(law, distinct_gaps(rows), False)
    chain.table[:] = np.where(modes[:, None] == np.arange(law.exits.shape[1]), 0.0, -np.inf)
    best = None
    for _ in range(_ATTEMPTS):
        path, _, found, _ = draw_path(chain, rows, _LONGEST_REDRAWN, rng)
        if not found:
            return None
        best = path if best is None or len(path.times) > len(best.times) else best
        if len(best.times) > capacity:
            break
    return best
