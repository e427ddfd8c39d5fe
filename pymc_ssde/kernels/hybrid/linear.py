"""This module builds and scores the linear model that approximates a `HybridSDE`."""

import numpy as np

from ..jit.compilation import kernel
from ..kalman.filtering import filter_rows, steps_along
from ..kalman.messages import blank_messages, clear_message
from ..kalman.transitions import blank_dynamics, expand_series
from ..linalg.arrays import Cadence, Dynamics, Path, SwitchingSystem
from ..linalg.matrix import Size, zero_matrix, zero_vector


@kernel
def dynamics_within(
    size: Size, n_modes: int, coefficients: np.ndarray, initial: np.ndarray, longest: float
) -> Dynamics:
    """Return linear dynamics that are prepared only for steps of up to `longest`."""
    dynamics = blank_dynamics(size, n_modes, coefficients, initial, Cadence(longest, np.nan, 0.0))
    expand_series(dynamics)
    return dynamics


@kernel
def evidence_along(system: SwitchingSystem, path: Path) -> float:
    """Return the log-likelihood of a linear system given a path, with y integrated out."""
    size, count = system.dynamics.size, len(system.rows.times)
    steps = steps_along(system.dynamics, system.rows, path)
    messages = blank_messages(count, len(size))
    clear_message(size, messages, count - 1)
    mean, cov = zero_vector(size), zero_matrix(size)
    return filter_rows(size, system.sites, steps, messages, 0, count, mean, cov)[2]
