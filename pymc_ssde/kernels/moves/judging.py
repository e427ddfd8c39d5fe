"""Accepting another path window by window, on the evidence of the sites with y integrated out.

If each window's proposal is reversible under the rest of the model, this is Metropolis-Hastings.
"""

import math

import numpy as np

from ..jit.compilation import kernel
from ..kalman.filtering import steps_along
from ..kalman.messages import backward_filter
from ..linalg.arrays import Path, SwitchingSystem
from ..linalg.matrix import zero_matrix, zero_vector
from .proposals import window_of
from .windows import filter_window


@kernel
def judge_windows(
    system: SwitchingSystem, old: Path, new: Path, cuts: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Which rows to `splice` in. Both paths have the same modes at the rows that are `cuts`."""
    rows, size = system.rows, system.dynamics.size
    held, offered = steps_along(system.dynamics, rows, old), steps_along(system.dynamics, rows, new)
    messages, accepted = backward_filter(size, system.sites, held), np.empty(len(cuts), np.bool_)
    for series in range(len(rows.first) - 1):
        start, final = rows.first[series], rows.first[series + 1] - 1
        moments = zero_vector(size), zero_matrix(size)
        for last in range(min(start + 1, final), final + 1):
            if last < final and not cuts[last]:
                continue
            window = window_of(rows, series, start, last)
            kept = filter_window(system, held, messages, window, moments)
            trial = filter_window(system, offered, messages, window, moments)
            taken = math.log(rng.random()) < trial[2] - kept[2]
            for row in range(start if window.free_start else start + 1, last + 1):
                accepted[row] = taken
            start, moments = last, (trial[0], trial[1]) if taken else (kept[0], kept[1])
    return accepted
