"""This module draws y at the nodes inside a gap, given the path of z and y at both ends.

A nonlinear SDE has no exact bridge. So many guided proposals cross the gap side by side, and are
resampled whenever their weights grow uneven. That is a particle filter, twisted by the backward
messages of the linear model. One particle's history is then chosen by weight.
"""

import math

import numpy as np

from ..ctmc.segments import Segment, part
from ..jit.compilation import inner_kernel, kernel, loop
from ..kalman.messages import clear_message
from ..linalg.arrays import Path, Sites
from ..linalg.matrix import store, vector_at
from ..moves.proposals import Window
from .guided_proposals import (
    BackwardFilter,
    GuidedProposal,
    Linearisation,
    blank_backward_filter,
    fill_backward_filter,
    proposal_without_tape,
    propose_through,
    segment_of,
    whole_series,
    with_misfit,
)
from .scheme import Scheme
from .simulation import standard_noise

_UNEVEN = 0.5  # the effective sample size, as a share, below which the particles are resampled


@loop
def _normalise(logs: np.ndarray, weights: np.ndarray) -> float:
    """Write weights that sum to 1, and return their effective number, which is 0 if all are 0."""
    top, total, squares = -np.inf, 0.0, 0.0
    for one in range(len(logs)):
        top = max(top, logs[one])
    if top == -np.inf:
        return 0.0
    for one in range(len(logs)):
        weights[one] = math.exp(logs[one] - top)
        total += weights[one]
    for one in range(len(logs)):
        weights[one] /= total
        squares += weights[one] ** 2
    return 1.0 / squares


@loop
def _resample(weights: np.ndarray, uniform: float, parents: np.ndarray) -> None:
    """Fill `parents` by systematic resampling."""
    parent, total = 0, weights[0]
    for child in range(len(parents)):
        while total <= (child + uniform) / len(parents) and parent + 1 < len(weights):
            parent += 1
            total += weights[parent]
        parents[child] = parent


@inner_kernel
def _fill_gap(
    scheme: Scheme,
    ends: Sites,
    backward: BackwardFilter,
    path: Segment,
    gap: Window,
    guided: GuidedProposal,
    count: int,
    states: np.ndarray,
    rng: np.random.Generator,
) -> float:
    """Write one bridge, chosen from `count` particles, into `states`.

    Return the effective number of particles, or 0 if all of them failed.
    """
    size, n_steps = scheme.size, gap.last - gap.start
    history = np.empty((n_steps + 1, count, len(size)))
    parents = np.empty((n_steps, count), np.int64)
    logs, weights, twists = np.zeros(count), np.empty(count), np.zeros((2, count))
    for one in range(count):
        store(vector_at(size, states, (gap.start, 0)), history, (0, one, 0))
    effective = float(count)
    for step in range(n_steps):
        node, uneven = gap.start + step, effective < _UNEVEN * count
        if uneven:
            _resample(weights, rng.random(), parents[step])
        window = Window(gap.series, node, node + 1, False, True)
        rest = part(path, backward.entries[node], len(path.times))
        for one in range(count):
            if uneven:
                logs[one] = 0.0
            else:
                parents[step, one] = one
            if logs[one] == -np.inf:
                continue
            parent = parents[step, one]
            store(vector_at(size, history, (step, parent, 0)), guided.states, (node, 0))
            store(standard_noise(size, rng), guided.noise, (node + 1, 0))
            log = propose_through(scheme, ends, backward.messages, rest, window, guided, True)
            state = vector_at(size, guided.states, (node + 1, 0))
            store(state, history, (step + 1, one, 0))
            # Until its next step, a particle has the likelihood that its message predicts.
            deviance, product = with_misfit(size, backward.messages, node + 1, state, (0.0, 1.0))
            twists[1 - step % 2, one] = -0.5 * (deviance + math.log(product))
            log += twists[1 - step % 2, one] - twists[step % 2, parent]
            logs[one] = logs[one] + log if abs(log) < np.inf else -np.inf
        effective = _normalise(logs, weights)
        if effective == 0.0:
            return 0.0
    chosen, families, squares = np.empty(1, np.int64), np.zeros(count), 0.0
    _resample(weights, rng.random(), chosen)
    store(vector_at(size, history, (n_steps, chosen[0], 0)), states, (gap.last, 0))
    for one in range(count):
        ancestor = one
        for step in range(n_steps - 1, -1, -1):
            ancestor = parents[step, ancestor]
            if one == chosen[0]:
                store(vector_at(size, history, (step, ancestor, 0)), states, (gap.start + step, 0))
        families[ancestor] += weights[one]
    for one in range(count):
        squares += families[one] ** 2
    return 1.0 / squares


@kernel
def fill_gaps(
    scheme: Scheme,
    linear: Linearisation,
    ends: Sites,
    path: Path,
    counts: np.ndarray,
    states: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Write the `states` after the first node of each series, which stands for one gap.

    `counts` gives the number of particles for each gap, and 0 skips it. Return the effective number
    of particles in each gap. Those with a common ancestor count as one.
    """
    backward, effective = blank_backward_filter(scheme), np.zeros(len(counts))
    guided = proposal_without_tape(states.copy(), np.empty(states.shape))
    for gap in range(len(counts)):
        if counts[gap]:
            own, window = segment_of(path, gap), whole_series(scheme, gap)
            clear_message(scheme.size, backward.messages, window.last)
            fill_backward_filter(scheme, linear, ends, own, window, backward)
            count = counts[gap]
            effective[gap] = _fill_gap(
                scheme, ends, backward, own, window, guided, count, states, rng
            )
    return effective
