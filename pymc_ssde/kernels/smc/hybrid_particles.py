"""This module takes particles from one row to the next under a `HybridSDE`.

A particle crosses the gap by the steps of `hybrid.scheme`. Each step needs a value of y to
linearise at, so y is drawn at every node but the last, where it stays integrated out. Each draw
looks ahead to the next row's observations, under the drift linearised at the particle's mean. Its
importance weight corrects for that.
"""

import math
from typing import NamedTuple

import numpy as np

from ..ctmc.entries import entered_at
from ..ctmc.segments import Segment, blank_segment
from ..hybrid.guided_proposals import with_misfit
from ..hybrid.scheme import across, arrival, call_at, log_jumps, piece
from ..hybrid.simulation import DONE, add_jumps, standard_noise
from ..hybrid.transition import LocalTransition
from ..jit.compilation import inline, inner_kernel, loop, shared_loop
from ..kalman.filtering import blank_steps, condition
from ..kalman.messages import blank_messages, clear_message, fill_messages
from ..linalg.arrays import Sites, Steps, SwitchingSystem, store_triple
from ..linalg.gaussian import colour
from ..linalg.matrix import Value
from .linear_particles import enter_exactly
from .population import Particles, add_child, moments_of

_LEAST_HAZARD = 0.3  # the least number of jumps expected in a gap, so that a rare one is tried
_MAX_JUMPS = 10_000  # in one step; a child with more is dropped


class LocalWorkspace(NamedTuple):
    """Holds the buffers with which particles cross a gap in steps."""

    jumps: Segment  # the path within one step
    ahead: Steps  # for two rows: the present node, and the row that is looked ahead to
    messages: np.ndarray  # at those two
    steady: np.ndarray  # for `enter_exactly`


@inner_kernel
def local_workspace(transition: LocalTransition, system: SwitchingSystem) -> LocalWorkspace:
    """Allocate the buffers of `enter_local_row`."""
    scheme = transition.scheme
    width, n = scheme.initial.shape[1], len(scheme.size)
    ahead, steady = blank_steps(2, width, 0), np.empty((scheme.n_modes, width))
    return LocalWorkspace(blank_segment(_MAX_JUMPS), ahead, blank_messages(2, n), steady)


@loop
def _look_ahead(
    transition: LocalTransition,
    work: LocalWorkspace,
    system: SwitchingSystem,
    row: int,
    node: int,
    mode: int,
    moments: tuple[Value, Value],
    rng: np.random.Generator,
) -> tuple[Value, float]:
    """Draw y at a node, steered towards the data of `row`. Return it and its log weight."""
    scheme, size, (mean, cov) = transition.scheme, transition.scheme.size, moments
    times, messages, sites = scheme.rows.times, work.messages, system.sites
    call_at(scheme, node, mean)
    end = transition.nodes[row]
    change = piece(scheme, scheme.field.result, mode, times[end] - times[node])
    F, expected, V = arrival(scheme, node, end, mean, change)
    store_triple(size, (F, expected - F @ mean, V), work.ahead.triples, 1)
    work.ahead.modes[1] = mode
    clear_message(size, messages, 1)
    two_rows = Sites(sites.first[row - 1 : row + 2], sites.channels, sites.mode_terms)
    fill_messages(size, two_rows, work.ahead, 0, 2, messages)
    given = condition(size, messages, 0, 0, len(size), (mean, cov, 0.0, 1.0))
    noise = standard_noise(size, rng)
    state = colour(size, given[0], given[1], noise)
    deviance, product = with_misfit(size, messages, 0, state, (0.0, 1.0))
    log = 0.5 * (deviance - given[2] + math.log(product) - math.log(given[3]))
    return (state, log) if abs(log) < np.inf else (colour(size, mean, cov, noise), 0.0)


@loop
def _cross(
    transition: LocalTransition,
    work: LocalWorkspace,
    system: SwitchingSystem,
    row: int,
    mode: int,
    moments: tuple[Value, Value],
    rng: np.random.Generator,
) -> tuple[int, tuple[Value, Value], float]:
    """Simulate one particle through the gap before `row`.

    Return its mode just before that row, the moments of y there, and its log importance weight.
    """
    scheme, jumps, total = transition.scheme, work.jumps, 0.0
    least = _LEAST_HAZARD / (system.rows.times[row] - system.rows.times[row - 1])
    for node in range(transition.nodes[row - 1], transition.nodes[row]):
        state, log = _look_ahead(transition, work, system, row, node, mode, moments, rng)
        call_at(scheme, node, state)
        jumps.modes[0] = mode
        if system.rows.complete:
            outcome, last, boost = DONE, 0, log_jumps(scheme, scheme.rates, 0, jumps, node, 0, 0)
        else:
            outcome, last, boost = add_jumps(scheme, node, jumps, 0, least, rng)
        if outcome != DONE:
            return mode, moments, -np.inf
        change = across(scheme, scheme.field.result, jumps, node, (0, last))
        _, mean, cov = arrival(scheme, node, node + 1, state, change)
        mode, moments, total = jumps.modes[last], (mean, cov), total + log + boost
    entered = entered_at(system.rows, row)
    if entered >= 0 and scheme.by_state:  # `add_child` will apply the rate of the system.
        applied = system.law.rates[system.rows.rate_group[row - 1], mode, entered]
        total += math.log(scheme.rates[mode * scheme.n_modes + entered] / applied)
    return mode, moments, total


@loop
def _weigh_tied_jump(
    transition: LocalTransition, system: SwitchingSystem, row: int, parents: Particles, parent: int
) -> None:
    """Correct a particle for a known jump at a row that is tied with the end of an exposure.

    `add_child` will apply the rate of the system. The particle no longer knows y where its last
    step began, so the true rate is taken at its mean, which differs by the order of one step.
    """
    scheme, entered, mode = transition.scheme, entered_at(system.rows, row), parents.modes[parent]
    if entered >= 0 and entered != mode and scheme.by_state:
        call_at(scheme, transition.nodes[row] - 1, moments_of(scheme.size, parents, parent)[0])
        applied = system.law.rates[system.rows.rate_group[row - 1], mode, entered]
        parents.weights[parent] *= scheme.rates[mode * scheme.n_modes + entered] / applied


@shared_loop
def enter_towards(
    transition: LocalTransition,
    system: SwitchingSystem,
    ahead: Sites,
    series: int,
    row: int,
    parents: Particles,
    n_parents: int,
    children: Particles,
    work: LocalWorkspace,
    rng: np.random.Generator,
) -> int:
    """Do `particles.enter_row` for a nonlinear SDE, after resampling the parents systematically.

    `system` has the data at the rows and the initial distribution. Its drift and its noise play no
    part, since it is used only where no time passes. The steps are steered towards the data in
    `ahead`, and the children are conditioned on those in `system`.
    """
    if row == system.rows.first[series] or transition.nodes[row] == transition.nodes[row - 1]:
        for parent in range(n_parents if row > system.rows.first[series] else 0):
            _weigh_tied_jump(transition, system, row, parents, parent)
        return enter_exactly(system, series, row, parents, n_parents, children, work.steady, rng)
    size, spacing, position, count = transition.scheme.size, 0.0, rng.random(), 0
    guide = SwitchingSystem(system.rows, system.law, system.dynamics, ahead)
    for parent in range(n_parents):
        spacing += parents.weights[parent] / len(children.modes)
    for parent in range(n_parents):
        position -= parents.weights[parent] / spacing
        while position < 0.0 and count < len(children.modes):
            position, start = position + 1.0, moments_of(size, parents, parent)
            source = parents.modes[parent]
            mode, moments, log = _cross(transition, work, guide, row, source, start, rng)
            if (
                log > -np.inf
                and add_child(system, row, source, mode, moments, spacing, children, count) > count
            ):
                children.weights[count] += log
                count += 1
    return count


@inline
def enter_local_row(
    transition: LocalTransition,
    system: SwitchingSystem,
    series: int,
    row: int,
    parents: Particles,
    n_parents: int,
    children: Particles,
    work: LocalWorkspace,
    rng: np.random.Generator,
) -> int:
    """Do `particles.enter_row` for a nonlinear SDE, looking ahead to all the data of the row."""
    ahead = system.sites
    return enter_towards(
        transition, system, ahead, series, row, parents, n_parents, children, work, rng
    )
