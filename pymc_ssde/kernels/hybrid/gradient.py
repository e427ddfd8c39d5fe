"""This module differentiates the log weight of a guided proposal, with its noise held fixed.

The parameters act on that weight through the true steps and through the backward messages. At a
node, write g = s h for the product of the site and the message, as in `guided_proposals`. Let H be
the precision of g, and r the gradient of log g.

A pass backward in time reverses the true steps. It leaves at each node a vector `slope` and a
matrix `bend`, such that a small quadratic change φ in log g changes the log weight by

    slope · ∇φ(y) - bend · ∇²φ,

apart from terms in the value of φ. A pass forward in time then carries these through the backward
filter, to the sites and to the linear model. Rounding errors here can only slow NUTS down.
"""

import math
from typing import NamedTuple

import numpy as np

from ..ctmc.segments import Segment
from ..jit.compilation import inline, loop, shared_loop
from ..kalman.filtering import channel_at, condition
from ..linalg.arrays import LOADING, VARIANCE, Path, Sites, store_triple, triple_at
from ..linalg.gaussian import split_off
from ..linalg.matrix import (
    Size,
    Value,
    add_to,
    dot,
    identity,
    matrix_at,
    row_of,
    store,
    unit,
    vector_at,
    zero_matrix,
    zero_vector,
)
from ..moves.proposals import Window
from .guided_proposals import (
    BackwardFilter,
    GuidedProposal,
    Linearisation,
    segment_of,
    whole_series,
)
from .scheme import Scheme, unsigned, without_rates
from .scheme_gradient import (
    SchemeBar,
    pull_back_across,
    pull_back_arrival,
    pull_back_field,
    pull_back_jumps,
)


class GuidedProposalBar(NamedTuple):
    """Holds the gradients of the log weight of a guided proposal.

    `states` is an input: the gradient of the model's other terms in y. The other fields are
    outputs.
    """

    scheme: SchemeBar
    states: np.ndarray  # (M, n)
    initial: np.ndarray  # (S, triple)
    values: np.ndarray  # (E,)
    channels: np.ndarray  # (E, ≥ 2 + n)


@inline
def _symmetrised(matrix: Value) -> Value:
    return (matrix + matrix.T) * 0.5


@inline
def information(
    size: Size, channels: np.ndarray, layer: int, low: int, high: int, state: Value
) -> tuple[Value, Value]:
    """Return the precision H of some scalar observations, and their score r at `state`."""
    H, r = zero_matrix(size), zero_vector(size)
    for channel in range(low, high):
        loading, value, variance = channel_at(size, channels, layer, channel)
        if variance < np.inf:
            weighted = loading * (1.0 / variance)
            H, r = H + weighted @ loading.T, r + weighted * (value - dot(loading, state))
    return H, r


@inline
def _pull_back_colour(size: Size, cov: Value, noise: Value, state_bar: Value) -> Value:
    """Return the gradient in the covariance, given that in a draw made by `colour`."""
    rest, elimination = cov, identity(size)
    earlier, total = zero_vector(size), zero_matrix(size)
    for axis in range(len(size)):
        direction, pivot, rest = split_off(size, rest, cov, axis)
        weights = row_of(elimination, axis)
        own = weights * (noise[axis] / math.sqrt(pivot) if pivot > 0.0 else 0.0)
        along = dot(direction if pivot > 0.0 else unit(size, axis), state_bar)
        total = total + weights @ (earlier + own * 0.5).T * along
        earlier, elimination = earlier + own, elimination - direction @ weights.T
    return _symmetrised(total)


@loop
def _reverse_steps(
    scheme: Scheme,
    sites: Sites,
    path: Segment,
    window: Window,
    backward: BackwardFilter,
    guided: GuidedProposal,
    bars: GuidedProposalBar,
) -> None:
    """Differentiate the true steps of one series, from its last node to its first.

    The slope and the bend of each node overwrite `guided.moments`.
    """
    size, n, state_bar = scheme.size, len(scheme.size), zero_vector(scheme.size)
    for number in range(window.last, window.start - 1, -1):
        node, earlier = unsigned(number), unsigned(number - 1)
        state, C = (
            vector_at(size, guided.states, (node, 0)),
            matrix_at(size, guided.moments, (node, n)),
        )
        mean = vector_at(size, guided.moments, (node, 0))
        low, high = sites.first[node], sites.first[node + 1]
        H, r = information(size, backward.messages, node, 0, n, state)
        state_bar = state_bar + vector_at(size, bars.states, (node, 0)) - r
        own_H, own_r = information(size, sites.channels, 0, low, high, state)
        H, away, moved = H + own_H, mean - state, C @ state_bar
        C_bar = _pull_back_colour(size, C, vector_at(size, guided.noise, (node, 0)), state_bar)
        bend = (C + away @ away.T) * -0.5 - _symmetrised(moved @ away.T) - C @ C_bar @ C
        store(away + moved, guided.moments, (node, 0))
        store(bend, guided.moments, (node, n))
        pull, kept = r + own_r - H @ away, identity(size) - C @ H
        passed = kept.T @ state_bar
        V_bar = (
            _symmetrised((pull * 0.5 + passed) @ pull.T - H @ kept * 0.5) + kept.T @ C_bar @ kept
        )
        cotangent = zero_matrix(size), pull + passed, V_bar
        if node == window.start:
            store_triple(size, cotangent, bars.initial, window.series)
            break
        outputs, ends = (
            guided.outputs[earlier],
            (backward.entries[earlier], backward.entries[node]),
        )
        change_bar, carried = pull_back_arrival(scheme, earlier, cotangent)
        pull_back_across(scheme, outputs, path, earlier, ends, change_bar, bars.scheme)
        if scheme.by_state:
            pull_back_jumps(scheme, outputs, path, earlier, ends, bars.scheme)
        before = vector_at(size, guided.states, (earlier, 0))
        state_bar = (
            pull_back_field(scheme, bars.scheme.reverse, earlier, before, bars.scheme) + carried
        )


@inline
def _reverse_sites(
    size: Size,
    sites: Sites,
    node: int,
    state: Value,
    slope: Value,
    bend: Value,
    bars: GuidedProposalBar,
) -> None:
    """Write the gradients in the values, variances and loadings of the site at one node."""
    for channel in range(sites.first[node], sites.first[node + 1]):
        loading, value, variance = channel_at(size, sites.channels, 0, channel)
        error, along, bent = value - dot(loading, state), dot(slope, loading), bend @ loading
        precision, square = 1.0 / variance, (0.5 * error - along) * error - dot(loading, bent)
        bars.values[channel] = (along - error) * precision
        bars.channels[channel, VARIANCE] += (square * precision - 0.5) * precision
        loading_bar = state * (error - along) + slope * error + bent * 2.0
        add_to(loading_bar * precision, bars.channels, (channel, LOADING))


@loop
def _reverse_messages(
    scheme: Scheme,
    linear: Linearisation,
    sites: Sites,
    path: Segment,
    window: Window,
    backward: BackwardFilter,
    guided: GuidedProposal,
    bars: GuidedProposalBar,
) -> None:
    """Differentiate the backward filter of one series, from its first node to its last."""
    size, n = scheme.size, len(scheme.size)
    slope, bend = zero_vector(size), zero_matrix(size)
    for number in range(window.start, window.last + 1):
        node = unsigned(number)
        state = vector_at(size, guided.states, (node, 0))
        slope = slope + vector_at(size, guided.moments, (node, 0))
        bend = bend + matrix_at(size, guided.moments, (node, n))
        _reverse_sites(size, sites, node, state, slope, bend, bars)
        if node == window.last:
            break
        (F, m, V), low = triple_at(size, backward.steps.triples, node + 1), sites.first[node + 1]
        high = sites.first[node + 2]
        given = condition(size, sites.channels, 0, low, high, (F @ state + m, V, 0.0, 1.0))
        mean, C, _, _ = condition(size, backward.messages, node + 1, 0, n, given)
        H, pull = information(size, backward.messages, node + 1, 0, n, mean)
        own_H, own_pull = information(size, sites.channels, 0, low, high, mean)
        H, pull, point = H + own_H, pull + own_pull, vector_at(size, linear.points, (node, 0))
        P = F - C @ H @ F
        W = H @ P
        m_bar, bent = W @ slope * -1.0, W @ bend
        F_bar = m_bar @ (state - point).T + pull @ slope.T + bent * 2.0
        cotangent = F_bar, m_bar, _symmetrised(m_bar @ pull.T - bent @ W.T)
        ends = backward.entries[node], backward.entries[node + 1]
        change_bar = pull_back_arrival(scheme, node, cotangent)[0]
        pull_back_across(scheme, backward.outputs[node], path, node, ends, change_bar, bars.scheme)
        pull_back_field(scheme, without_rates(bars.scheme.reverse), node, point, bars.scheme)
        slope, miss = P @ slope, mean - vector_at(size, guided.states, (node + 1, 0))
        bend = _symmetrised(P @ bend @ P.T - slope @ miss.T)


@shared_loop
def pull_back_guided_proposal(
    scheme: Scheme,
    linear: Linearisation,
    sites: Sites,
    path: Path,
    backward: BackwardFilter,
    guided: GuidedProposal,
    bars: GuidedProposalBar,
) -> None:
    """Differentiate `propose_all` into `bars`. The sites must not depend on the mode."""
    for series in range(len(path.first) - 1):
        own, window = segment_of(path, series), whole_series(scheme, series)
        _reverse_steps(scheme, sites, own, window, backward, guided, bars)
        _reverse_messages(scheme, linear, sites, own, window, backward, guided, bars)
