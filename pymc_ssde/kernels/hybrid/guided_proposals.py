"""This module proposes y of a `HybridSDE` given the path of z, as a function of normal noise.

Steps simulated blindly would miss the data. So a linear model that resembles the SDE is filtered
backward, which gives at each node a Gaussian message hᵢ(y): the approximate likelihood of all later
data. Let sᵢ be the Gaussian likelihood of the data at the node itself (its site), and p the true
step of the scheme. Then y is drawn forward from

    q(yᵢ | yᵢ₋₁) = p(yᵢ | yᵢ₋₁) sᵢ(yᵢ) hᵢ(yᵢ) / cᵢ(yᵢ₋₁),

where cᵢ normalises. The model's density over that of the proposal is the weight

    ∏ cᵢ(yᵢ₋₁) / hᵢ(yᵢ).

That holds for any messages, and the weight is constant if they are exact. These are the guided
proposals of Mider, Schauer and van der Meulen (2021), on a grid.
"""

import math
from typing import NamedTuple

import numpy as np

from ..ctmc.segments import Segment, entry_at
from ..jit.compilation import inline, kernel, shared_kernel, shared_loop
from ..kalman.filtering import blank_steps, channel_at, condition, site_layer
from ..kalman.messages import blank_messages, clear_message, fill_messages
from ..linalg.arrays import Path, Sites, Steps, store_triple, triple_at
from ..linalg.gaussian import LOG_2PI, colour, multiply_in, whiten
from ..linalg.matrix import Size, Value, dot, store, vector_at
from ..moves.proposals import Window, window_of
from .scheme import (
    Scheme,
    across,
    arrival,
    call_at,
    call_field,
    finite,
    log_jumps,
    mode_cell,
    unsigned,
    without_rates,
)


class Linearisation(NamedTuple):
    """Defines the linear model whose backward filter steers the proposals.

    At each node that model has the field's outputs at `points`, which follow the parameters, plus
    `offsets`, which allow for the spread of y around those points.
    """

    points: np.ndarray  # (M, n)
    offsets: np.ndarray  # (M, outputs)


NO_LINEARISATION = Linearisation(np.zeros((0, 0)), np.zeros((0, 0)))


class GuidedProposal(NamedTuple):
    """Holds y at the nodes, the noise behind it, and a record for `gradient` if wanted."""

    states: np.ndarray  # (M, n)
    noise: np.ndarray  # (M, n)
    outputs: np.ndarray  # (0 or M, outputs) the field at the states
    moments: np.ndarray  # (0 or M, n + n²) the mean and covariance of each draw


class BackwardFilter(NamedTuple):
    """Holds the transitions and the backward messages of the linear model along a path."""

    steps: Steps
    messages: np.ndarray
    outputs: np.ndarray  # (M, outputs) the field of the linear model
    entries: np.ndarray  # (M,) the entry of the path segment that is in force at each node


@shared_kernel
def blank_backward_filter(scheme: Scheme) -> BackwardFilter:
    """Allocate a backward filter for all the nodes of a scheme."""
    n_nodes, width = len(scheme.clock), scheme.initial.shape[1]
    steps, messages = blank_steps(n_nodes, width, 0), blank_messages(n_nodes, len(scheme.size))
    outputs = np.empty((n_nodes, len(scheme.field.result)))
    return BackwardFilter(steps, messages, outputs, np.empty(n_nodes, np.int64))


@inline
def segment_of(path: Path, series: int) -> Segment:
    """Return a view of the part of a path that belongs to one series."""
    low, high = path.first[series], path.first[series + 1]
    return Segment(path.times[low:high], path.modes[low:high])


@inline
def whole_series(scheme: Scheme, series: int) -> Window:
    """Return the window that covers all the nodes of one series."""
    first = scheme.rows.first
    return window_of(scheme.rows, series, first[series], first[series + 1] - 1)


@inline
def _entry_at(path: Segment, entry: int, time: float) -> int:
    """Return the entry of a path that holds at `time`, searching from `entry` on."""
    return unsigned(entry_at(path, unsigned(entry), len(path.times), time))


@inline
def _offset_mode(
    scheme: Scheme, linear: Linearisation, node: int, mode: int, outputs: np.ndarray
) -> None:
    """Write one mode's outputs for the linear model, from the field's latest result."""
    low = mode_cell(scheme.size, mode)
    for cell in range(mode_cell(scheme.size, 1)):
        own = unsigned(low + cell)
        outputs[own] = finite(scheme.field.result[own] + linear.offsets[node, own])


@shared_loop
def fill_backward_filter(
    scheme: Scheme,
    linear: Linearisation,
    sites: Sites,
    path: Segment,
    window: Window,
    backward: BackwardFilter,
) -> None:
    """Filter the linear model backward through a window, from the message at its end.

    The first entry of `path` must be the one in force at the start of the window.
    """
    size, steps, entry = scheme.size, backward.steps, 0
    steps.modes[window.start], backward.entries[window.start] = path.modes[0], 0
    for number in range(window.start, window.last):
        node = unsigned(number)
        point, outputs = vector_at(size, linear.points, (node, 0)), backward.outputs[node]
        call_field(scheme, without_rates(scheme.field), node, point)
        last = _entry_at(path, entry, scheme.rows.times[node + 1])
        for mode in range(scheme.n_modes if entry < last else 0):
            _offset_mode(scheme, linear, node, mode, outputs)
        _offset_mode(scheme, linear, node, path.modes[last], outputs)
        change = across(scheme, outputs, path, node, (entry, last))
        F, mean, V = arrival(scheme, node, node + 1, point, change)
        store_triple(size, (F, mean - F @ point, V), steps.triples, node + 1)
        steps.modes[node + 1], backward.entries[node + 1], entry = path.modes[last], last, last
    fill_messages(size, sites, steps, window.start, window.last + 1, backward.messages)


@inline
def with_misfit(size: Size, messages: np.ndarray, node: int, state: Value, sums: tuple) -> tuple:
    """Add -2 log h(state), for the message h at a node, to a running sum and return that.

    The sum is a pair (deviance, product) that stands for deviance + log(product).
    """
    deviance, product = sums
    for axis in range(len(size)):
        loading, value, variance = channel_at(size, messages, node, axis)
        if variance < np.inf:
            deviance += (value - dot(loading, state)) ** 2 / variance + LOG_2PI
            deviance, product = multiply_in(deviance, product, variance)
    return deviance, product


@inline
def _record(scheme: Scheme, path: Segment, first: int, last: int, record: np.ndarray) -> None:
    """Copy those of the field's latest outputs that the gradient of one step will read."""
    size, outputs = scheme.size, scheme.field.result
    if first == last:
        low = mode_cell(size, path.modes[unsigned(first)])
        for cell in range(mode_cell(size, 1)):
            record[unsigned(low + cell)] = outputs[unsigned(low + cell)]
    for cell in range(len(outputs) if first < last else 0):
        record[cell] = outputs[cell]


@shared_loop
def propose_through(
    scheme: Scheme,
    sites: Sites,
    messages: np.ndarray,
    path: Segment,
    window: Window,
    guided: GuidedProposal,
    drawing: bool,
) -> float:
    """Turn the noise into y within a window if `drawing`, or else recover the noise from y.

    y stays as it is at a fixed end. Return the log weight: the joint density of the Gaussian data
    and y, and of the jumps if their rates are a function, over the density of the proposal. It is
    NaN if y overflows.
    """
    size, entry, total = scheme.size, 0, 0.0
    numerator, denominator = (0.0, 1.0), (0.0, 1.0)
    state = vector_at(size, guided.states, (window.start, 0))
    for number in range(window.start + (not window.free_start), window.last + 1):
        node, before = unsigned(number), unsigned(number - 1)
        if node == window.start:
            _, mean, cov = triple_at(size, scheme.initial, window.series)
        else:
            outputs = scheme.field.result
            call_at(scheme, before, state)
            last = _entry_at(path, entry, scheme.rows.times[node])
            if len(guided.outputs):
                _record(scheme, path, entry, last, guided.outputs[before])
            change = across(scheme, outputs, path, before, (entry, last))
            _, mean, cov = arrival(scheme, before, node, state, change)
            if scheme.by_state:
                total += log_jumps(scheme, scheme.rates, 0, path, before, entry, last)
            entry = last
        low, high, mode = sites.first[node], sites.first[node + 1], path.modes[entry]
        if len(sites.mode_terms):
            total += sites.mode_terms[node, mode]
        given = (mean, cov, numerator[0], numerator[1])
        given = condition(size, sites.channels, site_layer(sites, mode), low, high, given)
        mean, cov, deviance, product = condition(size, messages, node, 0, len(size), given)
        numerator = deviance, product
        if node == window.last and not window.free_end:
            break
        noise = vector_at(size, guided.noise, (node, 0))
        if drawing:
            state = colour(size, mean, cov, noise)
            store(state, guided.states, (node, 0))
        else:
            state = vector_at(size, guided.states, (node, 0))
            store(whiten(size, mean, cov, state, noise), guided.noise, (node, 0))
        if len(guided.moments):
            store(mean, guided.moments, (node, 0))
            store(cov, guided.moments, (node, len(size)))
        denominator = with_misfit(size, messages, node, state, denominator)
    deviance = numerator[0] - denominator[0] + math.log(numerator[1]) - math.log(denominator[1])
    return total - 0.5 * deviance + 0.0 * dot(state, state)


@shared_loop
def propose_all(
    scheme: Scheme,
    linear: Linearisation,
    sites: Sites,
    path: Path,
    backward: BackwardFilter,
    guided: GuidedProposal,
    drawing: bool,
) -> float:
    """Filter every series backward and `propose_through` it. Return the total log weight."""
    total = 0.0
    for series in range(len(path.first) - 1):
        own, window = segment_of(path, series), whole_series(scheme, series)
        clear_message(scheme.size, backward.messages, window.last)
        fill_backward_filter(scheme, linear, sites, own, window, backward)
        total += propose_through(scheme, sites, backward.messages, own, window, guided, drawing)
    return total


@shared_kernel
def proposal_without_tape(states: np.ndarray, noise: np.ndarray) -> GuidedProposal:
    """Wrap states and noise as a proposal that records nothing for a gradient."""
    return GuidedProposal(states, noise, np.empty((0, 0)), np.empty((0, 0)))


@kernel
def follow(
    scheme: Scheme,
    linear: Linearisation,
    sites: Sites,
    path: Path,
    states: np.ndarray,
    noise: np.ndarray,
    drawing: bool,
) -> float:
    """Write `states` from `noise` if `drawing`, or else the reverse. Return the log weight."""
    guided = proposal_without_tape(states, noise)
    return propose_all(scheme, linear, sites, path, blank_backward_filter(scheme), guided, drawing)
