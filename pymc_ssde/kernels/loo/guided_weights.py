"""This module weighs a pool of path segments by the data of a nonlinear SDE, with y integrated out.

The likelihood of a segment has no closed form, so the sum Z over the pool is found in two stages.
A linear model that resembles the SDE gives every segment a weight, by the Kalman filter. Segments
are then resampled by those weights, and y is drawn along each by a guided proposal
(`hybrid.guided_proposals`). With R the weight of such a draw over the linear model's likelihood,

    Z = Z(linear) · mean of R.

So the effort goes to the segments that matter, and there is no error if the SDE is linear.

y is held at its stored value where a window starts. What lies beyond its end acts through one
message. That either holds y at its stored value too, or is the linear model's likelihood of the
later data, at a node so late that y has forgotten the window.
"""

import math
from typing import NamedTuple

import numpy as np

from ..ctmc.segments import Segment, entry_at
from ..hybrid.guided_proposals import GuidedProposal, proposal_without_tape, propose_through
from ..hybrid.scheme import Scheme, log_jumps
from ..jit.compilation import inline, kernel, loop, shared_kernel, shared_loop
from ..kalman.filtering import (
    blank_steps,
    condition,
    fill_steps,
    filter_rows,
    site_layer,
    steps_along,
)
from ..kalman.messages import backward_filter, fill_messages
from ..linalg.arrays import VARIANCE, Path, Steps, SwitchingSystem, triple_at
from ..linalg.gaussian import predict
from ..linalg.matrix import Value, dot, store, unit, vector_at, zero_matrix
from ..moves.proposals import Window
from .pools import Pool, member

_FORGOTTEN = 0.01  # the share of a change in y that may be left where the linear model takes over
_DEFENSIVE = 0.25  # the share of the draws that the first segment gets, whatever its linear weight


class Workspace(NamedTuple):
    """Holds the linear model on the nodes, and the buffers that all windows share."""

    linear: SwitchingSystem
    rates: np.ndarray  # its rates, flattened
    steps: Steps
    messages: np.ndarray  # The one at the end of the window must be set.
    drawn: GuidedProposal  # Its y at the start of the window must be set.


class Draws(NamedTuple):
    """Holds the random numbers of S guided draws, which several sums share, and their results."""

    noise: np.ndarray  # (S, nodes in the window, n)
    offset: float  # the uniform number of systematic resampling
    influences: np.ndarray  # (S,) each draw's share of Z, minus its share of Z(linear)
    shares: np.ndarray  # (S,) workspace
    state: np.ndarray  # (n,) y at the row that is left out, in one draw chosen by weight


@shared_kernel
def blank_workspace(linear: SwitchingSystem, messages: np.ndarray) -> Workspace:
    """Allocate the buffers for a linear model, with a copy of the messages at its nodes."""
    dynamics, shape = linear.dynamics, (len(linear.rows.times), len(linear.dynamics.size))
    steps = blank_steps(shape[0], dynamics.initial.shape[1], dynamics.n_modes)
    drawn = proposal_without_tape(np.zeros(shape), np.zeros(shape))
    return Workspace(linear, linear.law.rates.ravel(), steps, messages.copy(), drawn)


@loop
def hold_ends(work: Workspace, span: Window, state: np.ndarray, messages: np.ndarray) -> None:
    """Put y at the start of a window of nodes, and the message at its end, in the workspace."""
    for axis in range(len(state)):
        work.drawn.states[span.start, axis] = state[axis]
        for cell in range(messages.shape[2]):
            work.messages[span.last, axis, cell] = messages[span.last, axis, cell]
        if span.free_end:
            work.messages[span.last, axis, VARIANCE] = np.inf


@loop
def swap_variances(channels: np.ndarray, start: int, stop: int, spare: np.ndarray) -> None:
    """Exchange the variances of some channels with `spare`, whose infinities leave them out."""
    for layer in range(len(channels)):
        for channel in range(start, stop):
            variance = channels[layer, channel, VARIANCE]
            channels[layer, channel, VARIANCE] = spare[layer, channel]
            spare[layer, channel] = variance


@inline
def lay_steps(work: Workspace, span: Window, segment: Segment, low: int) -> None:
    """Write the linear model's steps along a segment, and its messages back to the node `low`."""
    dynamics, rows, (times, modes) = work.linear.dynamics, work.linear.rows, segment
    fill_steps(dynamics, rows, times, modes, span.series, span.start, span.last, work.steps)
    fill_messages(dynamics.size, work.linear.sites, work.steps, low, span.last + 1, work.messages)


@inline
def _log_evidence(state: tuple) -> float:
    """Return the log evidence that a state of the Kalman filter has accumulated."""
    return -0.5 * (state[2] + math.log(state[3]))


@shared_loop
def log_linear_jumps(scheme: Scheme, work: Workspace, span: Window, segment: Segment) -> float:
    """Return the linear model's log-density of the jumps if their rates are a function, else 0."""
    total, entry = 0.0, 0
    for step in range(span.start, span.last if scheme.by_state else 0):
        last = entry_at(segment, entry, len(segment.times), scheme.rows.times[step + 1])
        total += log_jumps(scheme, work.rates, step * len(scheme.rates), segment, step, entry, last)
        entry = last
    return total


@shared_loop
def linear_evidences(
    of_jumps: float,
    work: Workspace,
    span: Window,
    segment: Segment,
    node: int,
    bounds: np.ndarray,
    logs: np.ndarray,
) -> None:
    """Write the linear model's log-likelihood of a segment, which spans a window of nodes.

    `logs[0]` is that of all data. `logs[j]` lacks the channels from `bounds[j - 1, 0]` up to
    `bounds[j - 1, 1]`, which lie at `node`. Like the weight of a guided draw, each includes
    `of_jumps`, the log-density of the jumps if their rates are a function.
    """
    size, sites = work.linear.dynamics.size, work.linear.sites
    steps, messages = work.steps, work.messages
    lay_steps(work, span, segment, node)
    low = span.start + (not span.free_start)
    mean, cov = vector_at(size, work.drawn.states, (span.start, 0)), zero_matrix(size)
    total = of_jumps + filter_rows(size, sites, steps, messages, low, span.last + 1, mean, cov)[2]
    if low < node:
        mean, cov, _ = filter_rows(size, sites, steps, messages, low, node, mean, cov)
    mean, cov = predict(size, triple_at(size, steps.triples, node), mean, cov)
    given = condition(size, messages, node, 0, len(size), (mean, cov, 0.0, 1.0))
    layer, logs[0] = site_layer(sites, steps.modes[node]), total
    for point in range(len(bounds)):
        start, stop = bounds[point, 0], bounds[point, 1]
        rest = condition(size, sites.channels, layer, sites.first[node], start, given)
        rest = condition(size, sites.channels, layer, stop, sites.first[node + 1], rest)
        own = condition(size, sites.channels, layer, start, stop, (rest[0], rest[1], 0.0, 1.0))
        logs[point + 1] = total - _log_evidence(own)
    for target in range(len(logs)):
        logs[target] = logs[target] if abs(logs[target]) < np.inf else -np.inf


@loop
def log_sum(logs: np.ndarray) -> float:
    """Return the logarithm of the sum of some exponentials."""
    total = -np.inf
    for log in logs:
        total = np.logaddexp(total, log)
    return total


@inline
def _chance(logs: np.ndarray, total: float, index: int) -> float:
    """Return the probability with which a segment is resampled."""
    defensive = _DEFENSIVE if logs[0] > -np.inf else 0.0
    return (1.0 - defensive) * math.exp(logs[index] - total) + defensive * (index == 0)


@shared_loop
def weigh_pool(
    scheme: Scheme,
    work: Workspace,
    span: Window,
    node: int,
    pool: Pool,
    logs: np.ndarray,
    evidences: np.ndarray,
    draws: Draws,
    rng: np.random.Generator,
) -> tuple[float, int]:
    """Estimate log Z, and choose a draw by weight. Return log Z and that draw's mode at `node`.

    `logs` has each segment's log-weight under the linear model, and `evidences` the part of it that
    `linear_evidences` gave. The other results go into `draws`.
    """
    size, drawn, count, linear_total = scheme.size, work.drawn, len(draws.shares), log_sum(logs)
    if linear_total == -np.inf:
        return -np.inf, 0
    index, laid, reached = 0, -1, _chance(logs, linear_total, 0)
    total, shares, mode = -np.inf, 0.0, 0
    for draw in range(count):
        while reached <= (draw + draws.offset) / count and index + 1 < len(logs):
            index += 1
            reached += _chance(logs, linear_total, index)
        segment = member(pool, index)
        if index != laid:
            lay_steps(work, span, segment, span.start)
            laid = index
        for step in range(draws.noise.shape[1]):
            noise = vector_at(size, draws.noise, (draw, step, 0))
            store(noise, drawn.noise, (span.start + step, 0))
        share = logs[index] - linear_total - math.log(_chance(logs, linear_total, index))
        log = propose_through(scheme, work.linear.sites, work.messages, segment, span, drawn, True)
        log += share - evidences[index]
        draws.influences[draw] = log = log if abs(log) < np.inf else -np.inf
        draws.shares[draw] = math.exp(share) if share < np.inf else 0.0
        total, shares = np.logaddexp(total, log), shares + draws.shares[draw]
        if rng.random() < math.exp(log - total):
            store(vector_at(size, drawn.states, (node, 0)), draws.state, (0,))
            mode = pool.modes[index]
    for draw in range(count):
        share = math.exp(draws.influences[draw] - total) - draws.shares[draw] / shares
        draws.influences[draw] = share
    return linear_total + total - math.log(shares), mode


@loop
def _steered(
    linear: SwitchingSystem, steps: Steps, messages: np.ndarray, node: int, state: Value
) -> Value:
    """Return the linear model's mean of y at a node, given all data and y at the node before."""
    size, sites = linear.dynamics.size, linear.sites
    (F, m, V), layer = triple_at(size, steps.triples, node), site_layer(sites, steps.modes[node])
    low, high = sites.first[node], sites.first[node + 1]
    given = condition(size, sites.channels, layer, low, high, (F @ state + m, V, 0.0, 1.0))
    return condition(size, messages, node, 0, len(size), given)[0]


@kernel
def open_ends(
    linear: SwitchingSystem, path: Path, nodes: np.ndarray, scales: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the node by which y has forgotten each of `nodes`, and the messages at all nodes.

    Both are those of the linear model along `path`. `scales` has a typical size for each component.
    """
    size, rows, steps = (
        linear.dynamics.size,
        linear.rows,
        steps_along(linear.dynamics, linear.rows, path),
    )
    messages, ends, series = backward_filter(size, linear.sites, steps), nodes.copy(), 0
    inverse = vector_at(size, 1.0 / scales, (0,))
    for row in range(len(nodes)):
        series += nodes[row] >= rows.first[series + 1]
        for axis in range(len(size)):
            shift, node = unit(size, axis) * scales[axis], nodes[row]
            while node + 1 < rows.first[series + 1] and not (
                dot(shift * inverse, shift * inverse) < _FORGOTTEN**2
            ):
                node += 1
                plain = _steered(linear, steps, messages, node, shift * 0.0)
                shift = _steered(linear, steps, messages, node, shift) - plain
            ends[row] = max(ends[row], node)
    return ends, messages
