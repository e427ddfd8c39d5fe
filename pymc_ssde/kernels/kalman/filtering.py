"""Build the transitions from row to row along a path of z, and run the Kalman filter over them.

Between two rows the path may jump. Each segment in one mode has an exact transition
y' ~ N(F y + m, V), and successive segments compose into one transition, called a *step*:

    F = F₂ F₁,    m = F₂ m₁ + m₂,    V = F₂ V₁ F₂ᵀ + V₂.

The filter carries the mean and covariance of y given the data so far. At each row it predicts
through the step, and then conditions on one scalar observation after another, by the formulas of
`linalg.gaussian`. An observation with the prediction error e of variance s adds e² / s + log 2πs to
minus twice the log evidence. The step into the first row of a series is its initial distribution,
with F = 0, so one pass serves all series.
"""

import math

import numpy as np

from ..jit.compilation import inline, kernel, shared_kernel, shared_loop
from ..linalg.arrays import (
    LOADING,
    VALUE,
    VARIANCE,
    Dynamics,
    Path,
    Rows,
    Sites,
    Steps,
    initial_index,
    store_triple,
    triple_at,
)
from ..linalg.gaussian import LOG_2PI, multiply_in, predict, update
from ..linalg.matrix import Size, Value, dot, vector_at, zero_matrix, zero_vector
from .averaging import across_gap
from .transitions import transition

_CACHE_SIZE = 2**16  # The cache of transitions holds at most so many numbers.


@shared_kernel
def blank_steps(n_rows: int, width: int, n_modes: int) -> Steps:
    """Allocate the steps, with a cache of transitions over whole gaps in `n_modes` modes.

    Pass 0 modes for no cache, if each gap will be crossed only once.
    """
    slots = 1
    while slots < n_rows and 0 < 2 * slots * n_modes * width <= _CACHE_SIZE:
        slots *= 2
    modes, steady, rows = (
        np.empty(n_rows, np.int64),
        np.empty(n_rows, np.int64),
        np.empty(slots * n_modes, np.int64),
    )
    for row in range(n_rows):
        steady[row] = -1
    for slot in range(len(rows)):
        rows[slot] = -1
    return Steps(np.empty((n_rows, width)), modes, steady, rows, np.empty((len(rows), width)))


@shared_loop
def fill_steps(
    dynamics: Dynamics,
    rows: Rows,
    times: np.ndarray,
    modes: np.ndarray,
    series: int,
    start: int,
    last: int,
    steps: Steps,
) -> None:
    """Write the steps along a segment of path, keeping those that are still valid.

    The segment is given by `times` and `modes`. It runs from the entry in force at row `start` up
    to row `last`.
    """
    size, entry, mask = dynamics.size, 0, len(steps.known_rows) // dynamics.n_modes - 1
    steps.modes[start] = modes[0]
    if start == rows.first[series]:
        initial = triple_at(size, dynamics.initial, initial_index(dynamics, rows, series, modes[0]))
        store_triple(size, initial, steps.triples, start)
    for row in range(start + 1, last + 1):
        time, end = rows.times[row - 1], rows.times[row]
        steady = modes[entry] if entry + 1 == len(times) or times[entry + 1] > end else -1
        if steady >= 0 and steps.steady[row] == steady:
            steps.modes[row] = steady
            continue
        slot = (row & mask) * dynamics.n_modes + steady if mask >= 0 and steady >= 0 else -1
        if slot >= 0 and steps.known_rows[slot] == row:
            F, m, V = triple_at(size, steps.known, slot)
        else:
            F, m, V = zero_matrix(size), zero_vector(size), zero_matrix(size)
            offset, entered = rows.sde_group[row - 1] * dynamics.n_modes, entry
            while True:
                jumps = entry + 1 < len(times) and times[entry + 1] <= end
                until = times[entry + 1] if jumps else end
                piece = transition(dynamics, offset + modes[entry], until - time)
                if entry == entered:
                    F, m, V = piece
                else:
                    m, V = predict(size, piece, m, V)
                    F = piece[0] @ F
                if not jumps:
                    break
                entry, time = entry + 1, until
            F, m, V = across_gap(size, (F, m, V), rows, row)
            if slot >= 0:
                steps.known_rows[slot] = row
                store_triple(size, (F, m, V), steps.known, slot)
        store_triple(size, (F, m, V), steps.triples, row)
        steps.modes[row], steps.steady[row] = modes[entry], steady


@kernel
def steps_along(dynamics: Dynamics, rows: Rows, path: Path) -> Steps:
    """Return the transition into every row, and the mode there, along a whole path."""
    steps = blank_steps(len(rows.times), dynamics.initial.shape[1], 0)
    for series in range(len(rows.first) - 1):
        start, last = rows.first[series], rows.first[series + 1] - 1
        low, high = path.first[series], path.first[series + 1]
        times, modes = path.times[low:high], path.modes[low:high]
        fill_steps(dynamics, rows, times, modes, series, start, last, steps)
    return steps


@inline
def channel_at(size: Size, channels: np.ndarray, layer: int, channel: int) -> tuple:
    """Return the loading, value and variance of one channel of a site or a message."""
    return (
        vector_at(size, channels, (layer, channel, LOADING)),
        channels[layer, channel, VALUE],
        channels[layer, channel, VARIANCE],
    )


@inline
def site_layer(sites: Sites, mode: int) -> int:
    """Return the layer of channels for a mode, which is 0 if all modes share their channels."""
    return mode if len(sites.channels) > 1 else 0


@inline
def condition(
    size: Size, channels: np.ndarray, layer: int, low: int, high: int, state: tuple
) -> tuple[Value, Value, float, float]:
    """Condition on the channels `low` to `high` - 1, and return the updated `state`.

    The state is (mean, cov, deviance, product). Minus twice the log evidence is
    deviance + log(product), which saves a logarithm for each channel.
    """
    mean, cov, deviance, product = state
    for channel in range(low, high):
        own = loading, value, variance = channel_at(size, channels, layer, channel)
        if variance == np.inf:
            continue
        residual = value - dot(loading, mean)
        mean, cov, _, total = update(size, own, mean, cov)
        deviance += residual * residual * (1.0 / total) + LOG_2PI
        deviance, product = multiply_in(deviance, product, total)
    return mean, cov, deviance, product


@shared_loop
def filter_rows(
    size: Size,
    sites: Sites,
    steps: Steps,
    messages: np.ndarray,
    low: int,
    high: int,
    mean: Value,
    cov: Value,
) -> tuple[Value, Value, float]:
    """Filter rows `low` to `high` - 1, from the moments at the row before.

    Returns the filtered moments, and the log evidence of these rows and of the backward message
    at the last of them. The evidence is NaN where it overflows or has no density.
    """
    state = (mean, cov, 0.0, 1.0)
    mode_term = 0.0
    for row in range(low, high):
        mean, cov = predict(size, triple_at(size, steps.triples, row), state[0], state[1])
        layer = site_layer(sites, steps.modes[row])
        state = (mean, cov, state[2], state[3])
        state = condition(
            size, sites.channels, layer, sites.first[row], sites.first[row + 1], state
        )
        if len(sites.mode_terms):
            mode_term += sites.mode_terms[row, steps.modes[row]]
    mean, cov, deviance, product = condition(size, messages, high - 1, 0, len(size), state)
    overflow = 0.0 * (dot(mean, mean) + cov[0])  # This is NaN even if no data show it.
    return state[0], state[1], mode_term - 0.5 * (deviance + math.log(product)) + overflow
