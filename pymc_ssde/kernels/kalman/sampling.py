"""The diffusion given a path: forward sampling under the backward messages, and its moments.

Draws are functions of standard normal noise of shape (N, n), so that a caller can hold the noise
fixed while the parameters move. With no sites they are draws from the prior.
"""

import numpy as np

from ..jit.compilation import inline, kernel, shared_loop
from ..linalg.arrays import Dynamics, Path, Rows, Sites, Steps, triple_at
from ..linalg.gaussian import colour, predict, whiten
from ..linalg.matrix import Size, Value, store, vector_at, zero_matrix, zero_vector
from .filtering import condition, site_layer, steps_along
from .messages import backward_filter


@inline
def _given_previous(
    size: Size, sites: Sites, steps: Steps, messages: np.ndarray, row: int, previous: Value
) -> tuple[Value, Value]:
    F, m, V = triple_at(size, steps.triples, row)
    layer, low, high = site_layer(sites, steps.modes[row]), sites.first[row], sites.first[row + 1]
    state = condition(size, sites.channels, layer, low, high, (F @ previous + m, V, 0.0, 1.0))
    state = condition(size, messages, row, 0, len(size), state)
    return state[0], state[1]


@shared_loop
def sample_forward(
    size: Size,
    sites: Sites,
    steps: Steps,
    messages: np.ndarray,
    low: int,
    high: int,
    noise: np.ndarray,
    states: np.ndarray,
) -> None:
    """Draw rows `low` to `high` - 1 of `states`, given the row before."""
    state = vector_at(size, states, (low - 1, 0)) if low > 0 else zero_vector(size)
    for row in range(low, high):
        mean, cov = _given_previous(size, sites, steps, messages, row, state)
        state = colour(size, mean, cov, vector_at(size, noise, (row, 0)))
        store(state, states, (row, 0))


@kernel
def draw_states(
    dynamics: Dynamics, rows: Rows, sites: Sites, path: Path, noise: np.ndarray
) -> np.ndarray:
    """y at the rows, given the path and the sites."""
    size, steps = dynamics.size, steps_along(dynamics, rows, path)
    messages, states = backward_filter(size, sites, steps), np.empty(noise.shape)
    sample_forward(size, sites, steps, messages, 0, len(states), noise, states)
    return states


@kernel
def recover_noise(
    dynamics: Dynamics, rows: Rows, sites: Sites, path: Path, states: np.ndarray, noise: np.ndarray
) -> None:
    """Overwrite `noise` with what `draw_states` turns into `states`, wherever that matters."""
    size, steps = dynamics.size, steps_along(dynamics, rows, path)
    messages, state = backward_filter(size, sites, steps), zero_vector(size)
    for row in range(len(states)):
        mean, cov = _given_previous(size, sites, steps, messages, row, state)
        state = vector_at(size, states, (row, 0))
        store(whiten(size, mean, cov, state, vector_at(size, noise, (row, 0))), noise, (row, 0))


@kernel
def state_moments(
    dynamics: Dynamics, rows: Rows, sites: Sites, path: Path, own: bool, later: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Means (N, n) and covariances (N, n, n) of y given the path and the sites of earlier rows.

    The flags add each row's own site and those of later rows: both give the smoother, `later`
    alone leaves one row out, and neither predicts one step ahead.
    """
    size, steps = dynamics.size, steps_along(dynamics, rows, path)
    n_rows, n = len(rows.times), len(size)
    means, covs = np.empty((n_rows, n)), np.empty((n_rows, n, n))
    messages = backward_filter(size, sites, steps)
    filtered = (zero_vector(size), zero_matrix(size), 0.0, 1.0)
    for row in range(n_rows):
        mean, cov = predict(size, triple_at(size, steps.triples, row), filtered[0], filtered[1])
        state, layer = (mean, cov, 0.0, 1.0), site_layer(sites, steps.modes[row])
        low, high = sites.first[row], sites.first[row + 1]
        filtered = condition(size, sites.channels, layer, low, high, state)
        state = condition(size, messages, row, 0, n if later else 0, filtered if own else state)
        store(state[0], means, (row, 0))
        store(state[1], covs, (row, 0, 0))
    return means, covs
