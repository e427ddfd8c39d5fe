"""This module holds particles that each carry a stretch of the path of z, and resamples them.

The density of a row's data given the earlier rows needs the path up to the end of that row's
exposure, which may lie past later rows. So each particle carries its jumps from the present row to
the *horizon*, the furthest that any exposure has reached so far. At each row the path is extended
to the new horizon, y follows it from node to node, and Python adds the likelihood that only the
model's graph can compute. What lies before the row is then dropped, so the cost of a row does not
grow with the length of its series.
"""

import math
from typing import NamedTuple

import numpy as np

from ..ctmc.entries import entered_at
from ..ctmc.segments import Segment, append, entry_at
from ..exposures.occupancy import add_shares
from ..jit.compilation import inline, kernel, loop
from ..kalman.filtering import condition, site_layer
from ..linalg.arrays import Rows, SwitchingSystem
from ..linalg.gaussian import ROUNDING, update
from ..linalg.matrix import Size, Value, matrix_at, store, unit, vector_at
from .population import Particles, normalise, thin


class PathParticles(NamedTuple):
    """Holds the particles of R filters, with M places for each filter."""

    counts: np.ndarray  # (R M,) the number of entries in each path; 0 for an empty place
    times: np.ndarray  # (R M, J) of those entries
    modes: np.ndarray  # (R M, J)
    moments: np.ndarray  # (R M, D, n + n²) the mean and covariance of y at each node modulo D
    entry_rates: np.ndarray  # (R M,) for a `HybridSDE`, that of a known jump at the horizon
    weights: np.ndarray  # (R M,) normalised for parents, and logarithms for children


class PathBank(NamedTuple):
    """Holds R independent filters, and what they have found at each node."""

    parents: PathParticles
    children: PathParticles  # with twice as many places
    modes: np.ndarray  # of each child at the present node
    reported: np.ndarray  # the mode of each child at the present row
    seen: np.ndarray  # (children, 2 n + K) y at the node, y at the row, and the row's occupancy
    logs: np.ndarray  # (R, N) the log-density of each row given the earlier ones
    shares: np.ndarray  # (R, N, K) the filtered probability of each mode
    overflowed: np.ndarray  # (1,) whether some path has lacked space, which spoils the results


class Step(NamedTuple):
    """Says where the filters stand in a series. All but `series` are nodes."""

    series: int
    row: int  # the present row
    closing: int  # the end of its exposure
    horizon: int  # before this row


def blank_path_bank(
    system: SwitchingSystem, n_filters: int, n_particles: int, n_entries: int, depth: int
) -> PathBank:
    """Allocate filters whose particles hold `n_entries` of a path, and y at `depth` nodes."""
    n, n_modes, n_nodes = len(system.dynamics.size), system.dynamics.n_modes, len(system.rows.times)

    def blank(count: int) -> PathParticles:
        path = np.zeros((count, n_entries)), np.zeros((count, n_entries), np.int64)
        moments = np.zeros((count, depth, n + n * n))
        return PathParticles(np.zeros(count, np.int64), *path, moments, *np.zeros((2, count)))

    count = n_filters * max(n_particles, n_modes)
    modes, reported = np.zeros((2, 2 * count), np.int64)
    found = np.zeros((n_filters, n_nodes)), np.zeros((n_filters, n_nodes, n_modes))
    seen = np.zeros((2 * count, 2 * n + n_modes))
    return PathBank(
        blank(count), blank(2 * count), modes, reported, seen, *found, np.zeros(1, bool)
    )


def begin_series(system: SwitchingSystem, bank: PathBank, series: int) -> None:
    """Give each filter one parent for each mode in which a series can start."""
    parents, probs = bank.parents, system.law.init_probs[series]
    by_filter = np.arange(len(parents.counts)).reshape(len(bank.logs), -1)
    places, parents.counts[:], parents.moments[:] = by_filter[:, : len(probs)], 0, 0.0
    parents.counts[places], parents.weights[places] = probs > 0, probs
    parents.times[places, 0], parents.modes[places, 0] = 0.0, np.arange(len(probs))


@inline
def path_of(particles: PathParticles, index: int) -> Segment:
    """Return a view of all the space that one particle has for its path."""
    return Segment(particles.times[index], particles.modes[index])


@loop
def copy_particle(
    source: PathParticles, index: int, entry: int, target: PathParticles, place: int, weight: float
) -> None:
    """Copy a particle, with its path from `entry` on, and give the copy a new weight."""
    path, count = path_of(source, index), source.counts[index]
    target.counts[place] = append(path_of(target, place), 0, path, entry, count)
    for node in range(source.moments.shape[1]):
        for cell in range(source.moments.shape[2]):
            target.moments[place, node, cell] = source.moments[index, node, cell]
    target.entry_rates[place], target.weights[place] = source.entry_rates[index], weight


@inline
def load_moments(
    size: Size, particles: PathParticles, index: int, node: int
) -> tuple[Value, Value]:
    """Return the mean and covariance of y that a particle has for a node."""
    moments, slot = particles.moments, node % particles.moments.shape[1]
    return vector_at(size, moments, (index, slot, 0)), matrix_at(
        size, moments, (index, slot, len(size))
    )


@inline
def store_moments(
    size: Size, moments: tuple[Value, Value], particles: PathParticles, index: int, node: int
) -> None:
    """Give a particle this mean and covariance of y for a node."""
    slot = node % particles.moments.shape[1]
    store(moments[0], particles.moments, (index, slot, 0))
    store(moments[1], particles.moments, (index, slot, len(size)))


@inline
def enter_known(rows: Rows, bank: PathBank, child: int, node: int, rate: float) -> None:
    """Append any known jump at a node to a child's path, and weight the child by its `rate`."""
    children, count, entered = bank.children, bank.children.counts[child], entered_at(rows, node)
    if entered >= 0 and count == children.times.shape[1]:
        bank.overflowed[0], children.counts[child] = True, 0
    elif entered >= 0:
        children.times[child, count], children.modes[child, count] = rows.times[node], entered
        children.counts[child] += 1
        children.weights[child] += math.log(rate)


@loop
def spread(
    parents: PathParticles,
    low: int,
    weights: np.ndarray,
    children: PathParticles,
    places: tuple[int, int],
    rng: np.random.Generator,
) -> None:
    """Fill a range of `places` with copies of the parents from `low` on, by systematic resampling.

    `weights` has an entry for each of those parents, and the copies share their total equally.
    """
    (place, stop), total, position = places, 0.0, rng.random()
    for parent in range(len(weights)):
        total += weights[parent]
    spacing = total / (stop - place)
    for parent in range(len(weights) if spacing > 0.0 else 0):
        position -= weights[parent] / spacing
        while position < 0.0 and place < stop:
            copy_particle(parents, low + parent, 0, children, place, math.log(spacing))
            position, place = position + 1.0, place + 1
    for empty in range(place, stop):
        children.counts[empty] = 0


@loop
def observe(
    system: SwitchingSystem,
    bank: PathBank,
    child: int,
    node: int,
    moments: tuple[Value, Value],
    used: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Weight a child by the system's data at a node, and draw the `used` components of y there.

    `moments` are those of y before these data. The child's mode at the node must be in the bank.
    """
    size, sites, mode, children = (
        system.dynamics.size,
        system.sites,
        bank.modes[child],
        bank.children,
    )
    low, high, state = sites.first[node], sites.first[node + 1], (moments[0], moments[1], 0.0, 1.0)
    mean, cov, deviance, product = condition(
        size, sites.channels, site_layer(sites, mode), low, high, state
    )
    children.weights[child] += sites.mode_terms[node, mode]
    if high > low:
        children.weights[child] -= 0.5 * (deviance + math.log(product))
    for axis in range(len(size)):
        cell = axis * (len(size) + 1)
        if used[axis] and cov[cell] > ROUNDING * moments[1][cell]:
            value = mean[axis] + math.sqrt(cov[cell]) * rng.standard_normal()
            mean, cov, _, _ = update(size, (unit(size, axis), value, 0.0), mean, cov)
    store(mean, bank.seen, (child, 0))
    store_moments(size, (mean, cov), children, child, node)


@loop
def note_row(system: SwitchingSystem, bank: PathBank, child: int, step: Step) -> None:
    """Record a child's mode and y at the present row, and its occupancy over the row's exposure."""
    n, seen, path = len(system.dynamics.size), bank.seen[child], path_of(bank.children, child)
    span, count = (
        (system.rows.times[step.row], system.rows.times[step.closing]),
        bank.children.counts[child],
    )
    for cell in range(n, len(seen)):
        seen[cell] = seen[cell - n] if cell < 2 * n else 0.0
    entry, bank.reported[child] = entry_at(path, 0, count, span[0]), bank.modes[child]
    final = entry_at(path, entry, count, span[1])
    add_shares(span, bank.modes[child], path, entry + 1, final + 1, seen[2 * n :])


@kernel
def finish_row(bank: PathBank, node: int, time: float, rng: np.random.Generator) -> None:
    """Record the results of a row at `node`, and resample the children into the parents.

    The jumps up to `time` are dropped.
    """
    parents, children, size = (
        bank.parents,
        bank.children,
        len(bank.parents.counts) // len(bank.logs),
    )
    alive, weights = np.empty(2 * size, np.int64), np.empty(2 * size)
    # `thin` carries a mode along, so the index of the child goes in its place.
    offered = Particles(alive, alive, np.empty((2 * size, 0)), weights)
    chosen = np.empty(size, np.int64)
    kept = Particles(chosen, chosen, np.empty((size, 0)), np.empty(size))
    for r in range(len(bank.logs)):
        count = 0
        for child in range(2 * size * r, 2 * size * (r + 1)):
            if children.counts[child] > 0 and abs(children.weights[child]) < np.inf:
                alive[count], weights[count], count = child, children.weights[child], count + 1
        bank.logs[r, node] = normalise(weights[:count])
        for index in range(count):
            bank.shares[r, node, bank.reported[alive[index]]] += weights[index]
        count = thin(offered, count, kept, rng)
        for index in range(count):
            child = chosen[index]
            entry = entry_at(path_of(children, child), 0, children.counts[child], time)
            copy_particle(children, child, entry, parents, size * r + index, kept.weights[index])
        for index in range(count, size):
            parents.counts[size * r + index] = 0
