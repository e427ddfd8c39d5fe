"""This module accepts or rejects a whole proposed path window by window, with y integrated out.

Each window is accepted with probability min(1, L(new) / L(old)), where L is the likelihood of the
Gaussian observations as in `windows`. That is a Metropolis-Hastings step if the proposal in each
window is reversible under the rest of the model: the prior of the path and any other likelihood.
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
    """Decide for each window whether `new` replaces `old`, and return the decisions by row.

    Windows end at the rows where `cuts` is true, and both paths must have the same mode there. The
    result is what `splice` takes.
    """
    rows, size = system.rows, system.dynamics.size
    old_steps = steps_along(system.dynamics, rows, old)
    new_steps = steps_along(system.dynamics, rows, new)
    messages = backward_filter(size, system.sites, old_steps)
    accepted = np.empty(len(cuts), np.bool_)
    for series in range(len(rows.first) - 1):
        start, final = rows.first[series], rows.first[series + 1] - 1
        moments = zero_vector(size), zero_matrix(size)
        for last in range(min(start + 1, final), final + 1):
            if last < final and not cuts[last]:
                continue
            window = window_of(rows, series, start, last)
            kept = filter_window(system, old_steps, messages, window, moments)
            trial = filter_window(system, new_steps, messages, window, moments)
            taken = math.log(rng.random()) < trial[2] - kept[2]
            for row in range(start if window.free_start else start + 1, last + 1):
                accepted[row] = taken
            start, moments = last, (trial[0], trial[1]) if taken else (kept[0], kept[1])
    return accepted
