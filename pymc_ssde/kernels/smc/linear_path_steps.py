"""This module takes the particles of `path_particles` through one row, under a linear SDE or none.

Then z does not depend on y, so the path is extended first. Each parent has
a child that makes no jump, weighted by the exact probability of that, and all parents share as many
children that do jump. Along a given path y is Gaussian, and the Kalman filter integrates it out.
"""

import math

import numpy as np

from ..ctmc.entries import entered_at
from ..ctmc.jump_rates import TableRates
from ..ctmc.segments import entry_at, part
from ..ctmc.simulation import FULL, Options, simulate_jumps
from ..hybrid.transition import LinearTransition
from ..jit.compilation import inline, kernel, loop
from ..kalman.filtering import fill_steps
from ..linalg.arrays import Steps, SwitchingSystem, triple_at
from ..linalg.gaussian import predict
from .path_particles import (
    PathBank,
    Step,
    copy_particle,
    enter_known,
    load_moments,
    note_row,
    observe,
    path_of,
    spread,
)


@inline
def _next_stop(system: SwitchingSystem, low: int, high: int) -> int:
    """Return the first node after `low` that has a known jump, or else `high`."""
    stop = min(low + 1, high)
    while stop < high and entered_at(system.rows, stop) < 0:
        stop += 1
    return stop


@inline
def _hazard(system: SwitchingSystem, mode: int, low: int, high: int) -> float:
    """Return the integral of a mode's exit rate between two nodes."""
    rows, total = system.rows, 0.0
    for node in range(low, high):
        gap = rows.times[node + 1] - rows.times[node]
        total += gap * system.law.exits[rows.rate_group[node], mode]
    return total


@loop
def _extend(
    system: SwitchingSystem,
    bank: PathBank,
    child: int,
    span: tuple[int, int],
    quantile: float,
    rng: np.random.Generator,
) -> None:
    """Simulate a child's path between two nodes, and weight it by the rates of any known jumps.

    The first stay is drawn from below this `quantile`. With 0, it lasts until the first known jump.
    """
    rows, law, children, (low, high) = system.rows, system.law, bank.children, span
    rates = TableRates(law.rates, law.exits, rows.rate_group, rows.entered[:0])
    while low < high and children.counts[child] > 0:
        stop, path, count = (
            _next_stop(system, low, high),
            path_of(children, child),
            children.counts[child],
        )
        if rows.complete and low > span[0]:
            children.weights[child] -= _hazard(system, path.modes[count - 1], low, stop)
        elif quantile > 0.0:
            options = Options(1.0, quantile, True)
            outcome, count = simulate_jumps(rates, rows.times, low, stop, path, count, options, rng)
            bank.overflowed[0] |= outcome == FULL
        rate = law.rates[rows.rate_group[stop - 1], path.modes[count - 1], entered_at(rows, stop)]
        children.counts[child], low, quantile = count, stop, 1.0
        enter_known(rows, bank, child, stop, rate)


@kernel
def branch_linear(
    _: LinearTransition,
    system: SwitchingSystem,
    bank: PathBank,
    step: Step,
    copies: bool,
    rng: np.random.Generator,
) -> None:
    """Give the parents children whose paths reach the end of the row's exposure.

    With `copies`, the children that make no jump are resampled too, since each will draw its own y.
    """
    parents, children, n_modes = bank.parents, bank.children, system.dynamics.n_modes
    size, span = (
        len(parents.counts) // len(bank.logs),
        (step.horizon, max(step.horizon, step.closing)),
    )
    staying, jumping, stop = np.empty(size), np.empty(size), _next_stop(system, span[0], span[1])
    stays, leaves = np.empty(n_modes), np.empty(n_modes)
    for mode in range(n_modes):
        hazard = _hazard(system, mode, span[0], stop)
        stays[mode], leaves[mode] = (
            math.exp(-hazard),
            -math.expm1(-hazard) * (not system.rows.complete),
        )
    for r in range(len(bank.logs)):
        low, middle = 2 * size * r, 2 * size * r + size
        for index in range(size):
            parent, staying[index], jumping[index] = size * r + index, 0.0, 0.0
            children.counts[low + index] = 0
            if parents.counts[parent] > 0:
                mode, weight = (
                    parents.modes[parent, parents.counts[parent] - 1],
                    parents.weights[parent],
                )
                staying[index], jumping[index] = weight * stays[mode], weight * leaves[mode]
                if not copies:
                    copy_particle(
                        parents, parent, 0, children, low + index, math.log(staying[index])
                    )
        if copies:
            spread(parents, size * r, staying, children, (low, middle), rng)
        spread(parents, size * r, jumping, children, (middle, middle + size), rng)
        for child in range(low, middle + size):
            mode = children.modes[child, max(children.counts[child] - 1, 0)]
            _extend(system, bank, child, span, leaves[mode] if child >= middle else 0.0, rng)


@kernel
def visit_linear(
    _: LinearTransition,
    system: SwitchingSystem,
    bank: PathBank,
    step: Step,
    node: int,
    used: np.ndarray,
    steps: Steps,
    rng: np.random.Generator,
) -> None:
    """Take y along each child's path to a node, and do what `observe` and `note_row` do there.

    `steps` is workspace. If it is empty, there is no SDE.
    """
    rows, size, children = system.rows, system.dynamics.size, bank.children
    before = max(node - 1, rows.first[step.series])
    for child in range(len(children.counts)):
        path, count = path_of(children, child), children.counts[child]
        if count == 0:
            continue
        entry = entry_at(path, 0, count, rows.times[before])
        bank.modes[child] = path.modes[entry_at(path, entry, count, rows.times[node])]
        mean, cov = load_moments(size, children, child, before)
        if len(steps.modes):
            own = part(path, entry, count)
            fill_steps(
                system.dynamics, rows, own.times, own.modes, step.series, before, node, steps
            )
            mean, cov = predict(size, triple_at(size, steps.triples, node), mean, cov)
        observe(system, bank, child, node, (mean, cov), used, rng)
        if node == step.row:
            note_row(system, bank, child, step)
