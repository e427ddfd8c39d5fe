"""This module simulates a nonlinear SDE step by step, with its own jumps or along a given path.

The steps are those of `scheme`, and run between times called *nodes*. On entering a step, the rates
and the drift's tangent are evaluated at the current y. The jumps within the step are drawn at those
constant rates, and y at the next node is then Gaussian given the jumps.
"""

import math

import numpy as np

from ..ctmc.paths import choose
from ..ctmc.segments import Segment, append, blank_segment, entry_at
from ..jit.compilation import inline, kernel
from ..linalg.arrays import Path, triple_at
from ..linalg.gaussian import colour
from ..linalg.matrix import Size, Value, dot, store, unit, zero_vector
from .guided_proposals import segment_of
from .scheme import Scheme, across, call_at

DONE, OVERFLOW, BAD_RATE, NO_CAPACITY = range(4)


@inline
def standard_noise(size: Size, rng: np.random.Generator) -> Value:
    """Draw a vector of independent standard normal numbers, one for each dimension of y."""
    noise = zero_vector(size)
    for axis in range(len(size)):
        noise = noise + unit(size, axis) * rng.standard_normal()
    return noise


@inline
def exit_rate(scheme: Scheme, mode: int) -> float:
    """NaN unless all rates from this mode are valid."""
    n_modes, total = len(scheme.diffusions), 0.0
    for cell in range(mode * n_modes, (mode + 1) * n_modes):
        total += scheme.rates[cell] if 0.0 <= scheme.rates[cell] < np.inf else np.nan
    return total


@inline
def add_jumps(
    scheme: Scheme, node: int, path: Segment, last: int, least: float, rng: np.random.Generator
) -> tuple[int, int, float]:
    """Draw the jumps in the step that leaves a node, and append them after the entry `last`.

    A mode that can be left is left at the rate `least` or more. Returns the outcome, the index of
    the new last entry, and the log importance weight that makes up for the raised rates.
    """
    time, end, log_weight = scheme.rows.times[node], scheme.rows.times[node + 1], 0.0
    while True:
        mode, n_modes = path.modes[last], len(scheme.diffusions)
        rate = exit_rate(scheme, mode)
        if not rate > 0.0:
            return DONE if rate == 0.0 else BAD_RATE, last, log_weight
        tried = max(rate, least)
        until = max(time + rng.standard_exponential() / tried, np.nextafter(time, np.inf))
        log_weight += (tried - rate) * (min(until, end) - time)
        if until > end:
            return DONE, last, log_weight
        if last + 1 == len(path.times):
            return NO_CAPACITY, last, log_weight
        last, time, log_weight = last + 1, until, log_weight + math.log(rate / tried)
        path.times[last] = time
        path.modes[last] = choose(scheme.rates[mode * n_modes : (mode + 1) * n_modes], rng.random())


@kernel
def simulate(
    scheme: Scheme, given: Path, jumping: bool, max_entries: int, rng: np.random.Generator
) -> tuple[Path, np.ndarray, int, int]:
    """Simulate y at the nodes along the `given` path, or only from its first modes if `jumping`.

    Returns the path, y at the nodes, the outcome, and the node at which any failure was met.
    """
    size, rows, path, last = scheme.size, scheme.rows, blank_segment(max_entries), -1
    states, first = np.empty((len(rows.times), len(size))), given.first.copy()
    for series in range(len(first) - 1):
        own, start, entry = segment_of(given, series), rows.first[series], last + 1
        if entry == max_entries:
            return given, states, NO_CAPACITY, start
        first[series] = entry
        last = append(path, entry, own, 0, 1 if jumping else len(own.times)) - 1
        _, mean, cov = triple_at(size, scheme.initial, series)
        state = colour(size, mean, cov, standard_noise(size, rng))
        store(state, states, (start, 0))
        for node in range(start, rows.first[series + 1] - 1):
            call_at(scheme.field, scheme.clock[node], state)
            if jumping:
                outcome, last, _ = add_jumps(scheme, node, path, last, 0.0, rng)
                if outcome != DONE:
                    return given, states, outcome, node
            end = entry_at(path, entry, last + 1, rows.times[node + 1])
            _, shift, cov = across(scheme, scheme.field.result, path, node, (entry, end, end))
            state, entry = colour(size, state + shift, cov, standard_noise(size, rng)), end
            store(state, states, (node + 1, 0))
            if not dot(state, state) < np.inf:
                return given, states, OVERFLOW, node
    first[-1] = last + 1
    return Path(path.times[: last + 1], path.modes[: last + 1], first), states, DONE, 0
