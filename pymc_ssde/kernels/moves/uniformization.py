"""This module redraws the whole path of z given y, by the uniformization move of Rao and Teh
(2013).

Let Λ be the generator, and Ω a rate above every exit rate. The jump process is then a discrete
Markov chain with the transition matrix

    I + Λ / Ω,

which takes a step at each time of a Poisson process of rate Ω. Those times are the *candidates*.
The move is a Gibbs sweep in that larger model, and has no error from a grid.

It first draws the candidates given the path: they are its jumps, and virtual jumps at the rate Ω
minus the exit rate. It then draws y at the rows and the candidates. Given those values, the modes
between candidates are a hidden Markov model whose emissions are exact Gaussian transition
densities. They are drawn by forward filtering and backward sampling, and the candidates at which
the mode stays are dropped.
"""

import math
from typing import NamedTuple

import numpy as np

from ..ctmc.entries import entered_at
from ..hmm.mode_filters import fill_before, fill_modes
from ..hmm.step_matrices import UniformizedSteps
from ..jit.compilation import inline, inner_kernel, kernel, loop
from ..kalman.filtering import channel_at
from ..kalman.sampling import draw_states
from ..kalman.transitions import transition
from ..linalg.arrays import (
    Path,
    Rows,
    Sites,
    SwitchingSystem,
    initial_index,
    starts_by_mode,
    triple_at,
)
from ..linalg.gaussian import LOG_2PI, misfit
from ..linalg.matrix import dot, vector_at, zero_vector

_OMEGA_FACTOR = 1.5  # Ω over the largest exit rate; at 1 the chain would be reducible


class MergedGrid(NamedTuple):
    """Holds the rows and the candidate times as one sorted list of points."""

    points: Rows
    site_first: np.ndarray  # (points + 1,)
    origin: np.ndarray  # (points,) the row that a point is, or -1 for a candidate
    omegas: np.ndarray  # (points,) Ω at each candidate; 0 for a jump that is known to be there


class _Chain(NamedTuple):
    """Holds the hidden Markov model of the modes in the intervals between candidates.

    An interval opens at the start of a series or at a candidate, and has one mode.
    """

    steps: UniformizedSteps  # into each interval
    times: np.ndarray  # (intervals,) at which each opens
    first: np.ndarray  # (S + 1,) the first interval of each series
    table: np.ndarray  # (intervals, K) the log-density of y and of the data in each
    filtered: np.ndarray  # (intervals, K) log-weights given the intervals up to each


@inner_kernel
def _candidate_rates(
    system: SwitchingSystem, per_gap: float, typical_gap: float
) -> tuple[np.ndarray, float]:
    """Return Ω in the gap after each row, and the expected number of candidates."""
    rows, exits = system.rows, system.law.exits
    omegas, expected = np.empty(len(rows.times)), 0.0
    for row in range(len(omegas) - 1):
        gap, fastest = max(rows.times[row + 1] - rows.times[row], 0.0), 0.0
        for mode in range(exits.shape[1]):
            fastest = max(fastest, exits[rows.rate_group[row], mode])
        omegas[row] = _OMEGA_FACTOR * fastest + per_gap / max(gap, typical_gap)
        expected += omegas[row] * gap + (entered_at(rows, row + 1) >= 0)
    return omegas, expected


@loop
def _lay_points(
    system: SwitchingSystem,
    path: Path,
    omegas: np.ndarray,
    merged: MergedGrid,
    rng: np.random.Generator,
) -> int:
    """Draw the virtual jumps and fill the merged grid, and return its number of points.

    Returns -1 if they do not fit, or if rounding makes two of them coincide.
    """
    rows, points, count = system.rows, merged.points, 0
    hazard = -math.log(1.0 - rng.random())
    for series in range(len(rows.first) - 1):
        points.first[series], entry, stop = count, path.first[series], path.first[series + 1]
        row, last, time, origin = rows.first[series], rows.first[series + 1] - 1, 0.0, True
        while True:
            if count == len(points.times):
                return -1
            points.times[count], merged.omegas[count] = time, omegas[row]
            if not origin and time == rows.times[row + 1] and entered_at(rows, row + 1) >= 0:
                merged.omegas[count] = 0.0
            points.rate_group[count] = rows.rate_group[row]
            points.sde_group[count] = rows.sde_group[row]
            merged.origin[count] = row if origin else -1
            merged.site_first[count] = system.sites.first[row if origin else row + 1]
            count += 1
            if row == last:
                break
            jumps = entry + 1 < stop and path.times[entry + 1] <= rows.times[row + 1]
            end = path.times[entry + 1] if jumps else rows.times[row + 1]
            rate = omegas[row] - system.law.exits[rows.rate_group[row], path.modes[entry]]
            if hazard < rate * (end - time):
                later = time + hazard / rate
                if not time < later < end:
                    return -1
                time, origin, hazard = later, False, -math.log(1.0 - rng.random())
            else:
                hazard -= rate * (end - time)
                time, origin, entry, row = end, not jumps, entry + jumps, row + (not jumps)
    points.first[len(points.first) - 1] = count
    merged.site_first[count] = system.sites.first[len(rows.times)]
    return count


@inline
def _log_emission(
    system: SwitchingSystem,
    merged: MergedGrid,
    states: np.ndarray,
    point: int,
    mode: int,
    moves: bool,
) -> float:
    """Return the log-density of y at a point and of the data there, up to what all modes share.

    `mode` holds since the point before, and y has a transition from there only if it `moves`.
    """
    dynamics, sites, points = system.dynamics, system.sites, merged.points
    size, deviance, product = dynamics.size, 0.0, 1.0
    state = vector_at(size, states, (point, 0))
    h = points.times[point] - points.times[point - 1] if moves else 0.0
    if h > 0.0:
        F, m, V = transition(dynamics, points.sde_group[point - 1] * dynamics.n_modes + mode, h)
        residual = state - F @ vector_at(size, states, (point - 1, 0)) - m
        deviance, product = misfit(size, residual, V * (1.0 / h))
        deviance = deviance / h + math.log(product)
    if len(sites.channels) > 1:
        for channel in range(merged.site_first[point], merged.site_first[point + 1]):
            loading, value, variance = channel_at(size, sites.channels, mode, channel)
            if variance != 0.0 and variance != np.inf:
                deviance += (value - dot(loading, state)) ** 2 / variance + math.log(variance)
                deviance += LOG_2PI  # The modes may differ in how many channels they have.
    if len(sites.mode_terms) and merged.origin[point] >= 0:
        deviance -= 2.0 * sites.mode_terms[merged.origin[point], mode]
    return -0.5 * deviance if abs(deviance) < np.inf else -np.inf


@inline
def _log_start(
    system: SwitchingSystem, states: np.ndarray, series: int, point: int, mode: int
) -> float:
    """Return the log-density of a series' first mode and state, up to what all modes share."""
    dynamics, log = system.dynamics, math.log(system.law.init_probs[series, mode])
    if not starts_by_mode(dynamics, system.rows):
        return log
    size, index = dynamics.size, initial_index(dynamics, system.rows, series, mode)
    _, mean, cov = triple_at(size, dynamics.initial, index)
    deviance, product = misfit(size, vector_at(size, states, (point, 0)) - mean, cov)
    log -= 0.5 * (deviance + math.log(product))
    return log if log < np.inf else -np.inf


@loop
def _fill_chain(
    system: SwitchingSystem, merged: MergedGrid, states: np.ndarray, diffuses: bool, chain: _Chain
) -> None:
    """Fill the chain from y at the points. `filtered` gets only each series' initial weights."""
    n_modes, points, table, interval = chain.table.shape[1], merged.points, chain.table, 0
    for series in range(len(points.first) - 1):
        start, stop = points.first[series], points.first[series + 1]
        chain.first[series], chain.times[interval] = interval, points.times[start]
        for mode in range(n_modes):
            chain.filtered[interval, mode] = _log_start(system, states, series, start, mode)
        for point in range(start, stop):
            top, moves = -np.inf, diffuses and point > start
            for mode in range(n_modes):
                table[interval, mode] += _log_emission(system, merged, states, point, mode, moves)
                top = max(top, table[interval, mode])
            # What all modes share would pile up along the series, and cost precision.
            for mode in range(n_modes if top > -np.inf else 0):
                table[interval, mode] -= top
            if merged.origin[point] < 0:
                interval += 1
                chain.times[interval] = points.times[point]
                chain.steps.groups[interval] = points.rate_group[point]
                chain.steps.omegas[interval] = merged.omegas[point]
        interval += 1
    chain.first[len(chain.first) - 1] = interval


@loop
def _draw_modes(
    chain: _Chain, modes: np.ndarray, weights: np.ndarray, rng: np.random.Generator
) -> bool:
    """Draw the mode of every interval. Return False if some series has no possible modes."""
    for series in range(len(chain.first) - 2, -1, -1):
        start, last, possible = chain.first[series], chain.first[series + 1] - 1, False
        fill_before(chain.steps, chain.table, start, last, chain.filtered)
        for interval in range(start, last + 1):
            for mode in range(len(weights)):
                chain.filtered[interval, mode] += chain.table[interval, mode]
        for mode in range(len(weights)):
            possible |= chain.filtered[last, mode] > -np.inf
        if not possible:
            return False
        fill_modes(chain.steps, chain.filtered, start, last, modes, weights, rng)
    return True


@loop
def _drop_virtual_jumps(path: Path) -> int:
    """Remove the entries at which the mode stays, in place, and return how many are left."""
    count = 0
    for series in range(len(path.first) - 1):
        start, path.first[series] = path.first[series], count
        for entry in range(start, path.first[series + 1]):
            if entry == start or path.modes[entry] != path.modes[count - 1]:
                path.times[count], path.modes[count] = path.times[entry], path.modes[entry]
                count += 1
    path.first[len(path.first) - 1] = count
    return count


@loop
def _diffuses_everywhere(system: SwitchingSystem) -> bool:
    """Tell whether every D is non-singular, and every initial covariance if those go by mode."""
    dynamics, size = system.dynamics, system.dynamics.size
    by_mode = len(dynamics.initial) if starts_by_mode(dynamics, system.rows) else 0
    for triples in (dynamics.coefficients, dynamics.initial[:by_mode]):
        for index in range(len(triples)):
            if misfit(size, zero_vector(size), triple_at(size, triples, index)[2])[0] != 0.0:
                return False
    return True


@kernel
def uniformization_move(
    system: SwitchingSystem,
    path: Path,
    per_gap: float,
    typical_gap: float,
    diffuses: bool,
    max_entries: int,
    rng: np.random.Generator,
) -> tuple[Path, bool]:
    """Make a Gibbs step on the path. Return the path, and whether a new one had too many jumps.

    There are about `per_gap` more candidates per gap than the rates need. `diffuses` is False for a
    jump process without an SDE. The move is skipped if y would give the modes away, as it does if
    it is averaged over exposures or a covariance that goes by mode is singular. It is also skipped
    if the grid would be huge. Neither condition depends on the path.
    """
    omegas, expected = _candidate_rates(system, per_gap, typical_gap)
    if not expected < 8.0 * (len(omegas) + max_entries):
        return path, False
    if system.rows.coupling > 0.0 or (diffuses and not _diffuses_everywhere(system)):
        return path, False
    capacity = len(omegas) + int(expected + 6.0 * math.sqrt(expected)) + 16
    times, first = np.empty(capacity), np.empty(len(path.first), np.int64)
    rate_group, sde_group = np.empty(capacity, np.int64), np.empty(capacity, np.int64)
    site_first, origin = np.empty(capacity + 1, np.int64), np.empty(capacity, np.int64)
    points = Rows(times, first, rate_group, sde_group, origin[:0], False, 0.0, times[:0])
    merged = MergedGrid(points, site_first, origin, np.empty(capacity))
    count = _lay_points(system, path, omegas, merged, rng)
    if count < 0:
        return path, False
    states = np.zeros((count, len(system.dynamics.size)))
    if diffuses:
        for cell in range(states.size):
            states.flat[cell] = rng.standard_normal()
        points = Rows(
            times[:count], first, rate_group, sde_group, origin[:0], False, 0.0, times[:0]
        )
        sites = Sites(site_first, system.sites.channels, system.sites.mode_terms)
        states = draw_states(system.dynamics, points, sites, path, states)
    law, n_intervals = system.law, count - len(omegas) + len(first) - 1
    shape = n_intervals, system.dynamics.n_modes
    new = Path(np.empty(n_intervals), np.empty(n_intervals, np.int64), first.copy())
    groups = np.empty(n_intervals, np.int64)
    steps = UniformizedSteps(law.rates, law.exits, groups, np.empty(n_intervals))
    chain = _Chain(steps, new.times, new.first, np.zeros(shape), np.empty(shape))
    _fill_chain(system, merged, states, diffuses, chain)
    if not _draw_modes(chain, new.modes, np.empty(shape[1]), rng):
        return path, False
    count = _drop_virtual_jumps(new)
    if count > max_entries:
        return path, True
    return Path(new.times[:count], new.modes[:count], new.first), False
