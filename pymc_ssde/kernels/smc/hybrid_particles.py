"""This module takes particles from one row to the next under a `HybridSDE`.

A particle crosses the gap by the steps of `hybrid.scheme`. Each step needs a value of y to
linearise at, so y is drawn at every node but the last, where it stays integrated out. Each draw
looks ahead to the next row's observations, under the drift linearised at the particle's mean. Its
importance weight corrects for that.
"""

import math
from typing import NamedTuple

import numpy as np

from ..ctmc.segments import Segment, blank_segment
from ..hybrid.guided_proposals import with_misfit
from ..hybrid.scheme import Scheme, across, call_at, piece
from ..hybrid.simulation import DONE, add_jumps, standard_noise
from ..jit.compilation import kernel, loop, shared_loop
from ..kalman.filtering import blank_steps, condition
from ..kalman.messages import blank_messages, clear_message, fill_messages
from ..linalg.arrays import Sites, Steps, SwitchingSystem, store_triple
from ..linalg.gaussian import colour
from ..linalg.matrix import Value
from .guided_particles import FilterBank, draw_from, particles_of
from .particles import (
    Particles,
    add_child,
    blank_particles,
    enter_row,
    moments_of,
    tally_row,
)

_LEAST_HAZARD = 0.3  # in a gap, so that a rare jump is tried
_MAX_JUMPS = 10_000  # in one step; a child with more is dropped


class Crossing(NamedTuple):
    """A hybrid SDE, with room to take particles from row to row."""

    scheme: Scheme
    nodes: np.ndarray  # (N,) of the rows
    jumps: Segment
    ahead: Steps
    messages: np.ndarray
    steady: np.ndarray


@kernel
def crossing_for(scheme: Scheme, nodes: np.ndarray) -> Crossing:
    width, n = scheme.initial.shape[1], len(scheme.size)
    room = blank_steps(len(nodes), width, 0), blank_messages(len(nodes), n)
    steady = np.empty((len(scheme.diffusions), width))
    return Crossing(scheme, nodes, blank_segment(_MAX_JUMPS), room[0], room[1], steady)


@loop
def _look_ahead(
    crossing: Crossing,
    system: SwitchingSystem,
    row: int,
    node: int,
    mode: int,
    moments: tuple[Value, Value],
    rng: np.random.Generator,
) -> tuple[Value, float]:
    """Draw y at a node, steered towards the data of `row`. Return it and its log weight."""
    scheme, size, (mean, cov) = crossing.scheme, crossing.scheme.size, moments
    times, messages = scheme.rows.times, crossing.messages
    call_at(scheme.field, scheme.clock[node], mean)
    F, m, V = piece(scheme, scheme.field.result, mode, times[crossing.nodes[row]] - times[node])
    store_triple(size, (F, m + mean - F @ mean, V), crossing.ahead.triples, row)
    crossing.ahead.modes[row] = mode
    clear_message(size, messages, row)
    fill_messages(size, system.sites, crossing.ahead, row - 1, row + 1, messages)
    given = condition(size, messages, row - 1, 0, len(size), (mean, cov, 0.0, 1.0))
    noise = standard_noise(size, rng)
    state = colour(size, given[0], given[1], noise)
    deviance, product = with_misfit(size, messages, row - 1, state, (0.0, 1.0))
    log = 0.5 * (deviance - given[2] + math.log(product) - math.log(given[3]))
    return (state, log) if abs(log) < np.inf else (colour(size, mean, cov, noise), 0.0)


@loop
def _cross(
    crossing: Crossing,
    system: SwitchingSystem,
    row: int,
    mode: int,
    moments: tuple[Value, Value],
    rng: np.random.Generator,
) -> tuple[int, tuple[Value, Value], float]:
    """Simulate one particle through the gap before `row`.

    Return its mode and the moments of y at that row, and its log importance weight.
    """
    scheme, jumps, total = crossing.scheme, crossing.jumps, 0.0
    least = _LEAST_HAZARD / (system.rows.times[row] - system.rows.times[row - 1])
    for node in range(crossing.nodes[row - 1], crossing.nodes[row]):
        state, log = _look_ahead(crossing, system, row, node, mode, moments, rng)
        call_at(scheme.field, scheme.clock[node], state)
        jumps.modes[0] = mode
        outcome, last, boost = add_jumps(scheme, node, jumps, 0, least, rng)
        if outcome != DONE:
            return mode, moments, -np.inf
        _, shift, cov = across(scheme, scheme.field.result, jumps, node, (0, last, last))
        mode, moments, total = jumps.modes[last], (state + shift, cov), total + log + boost
    return mode, moments, total


@shared_loop
def _enter_row(
    crossing: Crossing,
    system: SwitchingSystem,
    series: int,
    row: int,
    parents: Particles,
    children: Particles,
    count: int,
    rng: np.random.Generator,
) -> int:
    """As `enter_row`, for `count` parents."""
    if row == system.rows.first[series] or crossing.nodes[row] == crossing.nodes[row - 1]:
        return enter_row(system, series, row, parents, count, children, crossing.steady, rng)
    spacing, position, found = 0.0, rng.random(), 0
    for parent in range(count):
        spacing += parents.weights[parent] / len(children.modes)
    for parent in range(count):
        position -= parents.weights[parent] / spacing
        while position < 0.0 and found < len(children.modes):
            position, start = position + 1.0, moments_of(crossing.scheme.size, parents, parent)
            mode, moments, log = _cross(crossing, system, row, parents.modes[parent], start, rng)
            if (
                log > -np.inf
                and add_child(system, row, mode, mode, moments, spacing, children, found) > found
            ):
                children.weights[found] += log
                found += 1
    return found


@kernel
def filter_hybrid(
    crossing: Crossing, system: SwitchingSystem, n_particles: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """As `filter_particles`. Of the `system` at the rows, the drift and the rates play no part."""
    rows, n_modes, n = system.rows, system.dynamics.n_modes, len(system.dynamics.size)
    room, count = max(n_particles, n_modes), 0
    parents, children = blank_particles(room, n), blank_particles(2 * room, n)
    logs, shares = np.empty(len(rows.times)), np.zeros((len(rows.times), n_modes))
    for series in range(len(rows.first) - 1):
        for row in range(rows.first[series], rows.first[series + 1]):
            count = _enter_row(crossing, system, series, row, parents, children, count, rng)
            logs[row], count = tally_row(children, count, shares[row], parents, rng)
    return logs, shares


@kernel
def propose_hybrid_row(
    crossing: Crossing,
    system: SwitchingSystem,
    lookahead: Sites,
    series: int,
    row: int,
    used: np.ndarray,
    bank: FilterBank,
    rng: np.random.Generator,
) -> None:
    """As `propose_row`."""
    size = system.dynamics.size
    children = blank_particles(2 * bank.modes.shape[1], len(size))
    for r in range(len(bank.counts)):
        own = particles_of(bank, r)
        count = _enter_row(crossing, system, series, row, own, children, bank.counts[r], rng)
        draw_from(size, lookahead, row, used, children, count, bank, r, rng)
