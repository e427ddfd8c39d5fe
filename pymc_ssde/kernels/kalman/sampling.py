"""Draw y given a path of z and the data, and compute its posterior moments.

Given the data, y is still a Markov chain. With βᵢ the backward message of `messages`,

    p(yᵢ | yᵢ₋₁, all data) ∝ N(yᵢ; F yᵢ₋₁ + m, V) p(dataᵢ | yᵢ) βᵢ(yᵢ),

which is normal. So one backward filter and one forward pass give an exact joint draw. This is the
backward filtering and forward sampling of Köhs, Alt and Koeppl (ICML 2022, section 3.1).

Draws are functions of standard normal noise of shape (N, n), so that a caller can hold the noise
fixed while the parameters move. Without observations they are draws from the prior.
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
    """Return the mean and covariance of y at a row, given y at the row before and all data."""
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
    """Turn standard normal `noise` into a draw of y at the rows, given the path and the data."""
    size, steps = dynamics.size, steps_along(dynamics, rows, path)
    messages, states = backward_filter(size, sites, steps), np.empty(noise.shape)
    sample_forward(size, sites, steps, messages, 0, len(states), noise, states)
    return states


@kernel
def recover_noise(
    dynamics: Dynamics, rows: Rows, sites: Sites, path: Path, states: np.ndarray, noise: np.ndarray
) -> None:
    """Overwrite `noise` with the values that `draw_states` would turn into `states`.

    Entries for directions without variance have no effect on a draw, and stay as they are.
    """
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
    """Return the means (N, n) and covariances (N, n, n) of y given the path and earlier data.

    The flag `own` adds each row's own data, and `later` those of later rows. Both give the
    smoother, `own` alone the filter, `later` alone leaves one row out, and neither predicts one
    step ahead.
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
