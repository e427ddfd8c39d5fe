"""This module takes the particles of `path_particles` through one row, under a `HybridSDE`.

The rates may depend on y, so z and y are simulated together up to the horizon, by the steps of
`hybrid.scheme`. Each particle keeps y at the rows ahead until their data are due. At the horizon
itself y stays integrated out, so that data there can still steer it.
"""

import numpy as np

from ..ctmc.entries import entered_at
from ..ctmc.segments import entry_at
from ..hybrid.scheme import Scheme, across, arrival, call_at, log_jumps
from ..hybrid.simulation import DONE, NO_CAPACITY, add_jumps, standard_noise
from ..hybrid.transition import LocalTransition
from ..jit.compilation import inline, kernel, loop
from ..linalg.arrays import Steps, SwitchingSystem, initial_index, triple_at
from ..linalg.gaussian import colour
from ..linalg.matrix import Value, zero_matrix
from .path_particles import (
    PathBank,
    Step,
    enter_known,
    load_moments,
    note_row,
    observe,
    path_of,
    spread,
    store_moments,
)

_LEAST_HAZARD = (
    0.3  # the least number of jumps expected in an exposure, so that a rare one is tried
)


@kernel
def branch_local(
    _: LocalTransition,
    system: SwitchingSystem,
    bank: PathBank,
    step: Step,
    copies: bool,
    rng: np.random.Generator,
) -> None:
    """Fill all places for children with copies of the parents."""
    parents, size = bank.parents, len(bank.parents.counts) // len(bank.logs)
    weights = np.empty(size)
    for low in range(0, len(parents.counts), size):
        for index in range(size):
            weights[index] = parents.weights[low + index] if parents.counts[low + index] else 0.0
        spread(parents, low, weights, bank.children, (2 * low, 2 * (low + size)), rng)


@inline
def _step(
    scheme: Scheme,
    bank: PathBank,
    child: int,
    node: int,
    state: Value,
    least: float,
    rng: np.random.Generator,
) -> tuple[Value, Value]:
    """Simulate a child's jumps in the step that leaves a node, and return y's moments after it.

    A child that fails is removed.
    """
    children, path = bank.children, path_of(bank.children, child)
    first = children.counts[child] - 1
    call_at(scheme, node, state)
    if scheme.rows.complete:
        outcome, last, log = (
            DONE,
            first,
            log_jumps(scheme, scheme.rates, 0, path, node, first, first),
        )
    else:
        outcome, last, log = add_jumps(scheme, node, path, first, least, rng)
    bank.overflowed[0] |= outcome == NO_CAPACITY
    children.counts[child] = last + 1 if outcome == DONE else 0
    children.weights[child] += log
    change = across(scheme, scheme.field.result, path, node, (first, last))
    _, mean, cov = arrival(scheme, node, node + 1, state, change)
    return mean, cov


@loop
def _extend(
    transition: LocalTransition,
    system: SwitchingSystem,
    bank: PathBank,
    child: int,
    step: Step,
    span: tuple[int, int],
    rng: np.random.Generator,
) -> None:
    """Simulate a child between two rows of the system, and keep y at each."""
    (scheme, nodes), children, times = transition, bank.children, system.rows.times
    size, length = scheme.size, times[step.closing] - times[step.row]
    least = _LEAST_HAZARD / length if length > 0.0 else 0.0
    for row in range(span[0], span[1]):
        mean, cov = load_moments(size, children, child, row)
        if row > step.row or nodes[row + 1] > nodes[row]:
            mean, cov = colour(size, mean, cov, standard_noise(size, rng)), zero_matrix(size)
            store_moments(size, (mean, cov), children, child, row)
        for node in range(nodes[row], nodes[row + 1]):
            state = (
                colour(size, mean, cov, standard_noise(size, rng)) if node > nodes[row] else mean
            )
            mean, cov = _step(scheme, bank, child, node, state, least, rng)
            if children.counts[child] == 0:
                return
        store_moments(size, (mean, cov), children, child, row + 1)
        # The rate of a known jump is that of the last step, which may end at an earlier, tied row.
        entered = entered_at(scheme.rows, nodes[row + 1])
        if entered >= 0 and nodes[row + 1] > nodes[row]:
            mode = children.modes[child, children.counts[child] - 1]
            children.entry_rates[child] = scheme.rates[mode * scheme.n_modes + entered]
        enter_known(system.rows, bank, child, row + 1, children.entry_rates[child])
        if children.counts[child] == 0:
            return


@kernel
def visit_local(
    transition: LocalTransition,
    system: SwitchingSystem,
    bank: PathBank,
    step: Step,
    node: int,
    used: np.ndarray,
    steps: Steps,
    rng: np.random.Generator,
) -> None:
    """Do what `observe` does at a node. At the row, also simulate its exposure, and `note_row`."""
    rows, dynamics, children = system.rows, system.dynamics, bank.children
    size, at_row = dynamics.size, node == step.row
    for child in range(len(children.counts)):
        if children.counts[child] > 0 and node == rows.first[step.series]:
            index = initial_index(dynamics, rows, step.series, children.modes[child, 0])
            _, mean, cov = triple_at(size, dynamics.initial, index)
            store_moments(size, (mean, cov), children, child, node)
        if children.counts[child] > 0 and at_row:
            _extend(transition, system, bank, child, step, (step.horizon, node), rng)
        if children.counts[child] == 0:
            continue
        entry = entry_at(path_of(children, child), 0, children.counts[child], rows.times[node])
        bank.modes[child] = children.modes[child, entry]
        observe(system, bank, child, node, load_moments(size, children, child, node), used, rng)
        if at_row:
            span = max(step.horizon, node), step.closing
            _extend(transition, system, bank, child, step, span, rng)
            note_row(system, bank, child, step)
