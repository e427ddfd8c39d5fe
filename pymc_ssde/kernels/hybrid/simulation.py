"""This module simulates a nonlinear SDE step by step, with its own jumps or along a given path.

The steps are those of `scheme`, and run between times called *nodes*. On entering a step, the rates
and the drift's tangent are evaluated at the current y. The jumps within the step are drawn at those
constant rates, and y at the next node is then Gaussian given the jumps.
"""

import math

import numpy as np

from ..ctmc.jump_rates import FunctionRates, rates_from
from ..ctmc.segments import Segment, append, blank_segment, entry_at
from ..ctmc.simulation import FULL, Options, simulate_jumps
from ..jit.compilation import inline, kernel
from ..linalg.arrays import Path, triple_at
from ..linalg.gaussian import colour
from ..linalg.matrix import Size, Value, dot, store, unit, zero_vector
from .guided_proposals import segment_of
from .scheme import Scheme, across, arrival, call_at

DONE, OVERFLOW, BAD_RATE, NO_CAPACITY = range(4)


@inline
def standard_noise(size: Size, rng: np.random.Generator) -> Value:
    """Draw a vector of independent standard normal numbers, one for each dimension of y."""
    noise = zero_vector(size)
    for axis in range(len(size)):
        noise = noise + unit(size, axis) * rng.standard_normal()
    return noise


@inline
def add_jumps(
    scheme: Scheme, node: int, path: Segment, last: int, least: float, rng: np.random.Generator
) -> tuple[int, int, float]:
    """Draw the jumps in the step that leaves a node, and append them after the entry `last`.

    A mode that can be left is left at the rate `least` or more. Returns the outcome, the index of
    the new last entry, and the log importance weight that makes up for the raised rates.
    """
    times, n_modes = scheme.rows.times, scheme.n_modes
    true = FunctionRates(scheme.rates, n_modes, 0.0)
    raised = FunctionRates(scheme.rates, n_modes, least)
    options = Options(1.0, 1.0, True)
    outcome, count = simulate_jumps(raised, times, node, node + 1, path, last + 1, options, rng)
    if outcome == FULL:
        return NO_CAPACITY, count - 1, 0.0
    time, log_weight = times[node], 0.0
    for entry in range(last, count):
        mode, jumps = path.modes[entry], entry + 1 < count
        rate, tried = rates_from(true, node, mode)[0], rates_from(raised, node, mode)[0]
        if math.isnan(rate):  # The simulation never leaves such a mode.
            return BAD_RATE, entry, log_weight
        until = path.times[entry + 1] if jumps else times[node + 1]
        if tried > rate:
            log_weight += (tried - rate) * (until - time)
            log_weight += math.log(rate / tried) if jumps else 0.0
        time = until
    return DONE, count - 1, log_weight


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
            call_at(scheme, node, state)
            if jumping:
                outcome, last, _ = add_jumps(scheme, node, path, last, 0.0, rng)
                if outcome != DONE:
                    return given, states, outcome, node
            end = entry_at(path, entry, last + 1, rows.times[node + 1])
            change = across(scheme, scheme.field.result, path, node, (entry, end))
            _, mean, cov = arrival(scheme, node, node + 1, state, change)
            state, entry = colour(size, mean, cov, standard_noise(size, rng)), end
            store(state, states, (node + 1, 0))
            if not dot(state, state) < np.inf:
                return given, states, OVERFLOW, node
    first[-1] = last + 1
    return Path(path.times[: last + 1], path.modes[: last + 1], first), states, DONE, 0
