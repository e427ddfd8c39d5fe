"""This module has a particle filter that returns a whole path, and can be conditioned on one.

A particle is a path of z so far, with the Kalman mean and covariance of y. In each gap it has one
child that makes no jump, and some that are drawn from the prior given that it jumps. A heavy parent
has more of those, and their first jumps fall in strata of equal probability. The children are
weighted by their prior probabilities and by the next row, and are then resampled without duplicates
(Fearnhead and Clifford 2003). The product of the rows' total weights is an unbiased estimate of the
likelihood, with z and y summed out.

The conditional filter draws all else in the same way, given that one *reference* path is among the
children and survives every resampling. If that path comes from the posterior, its estimate may
stand in the denominator of a Metropolis-Hastings ratio whose numerator has that of an ordinary
filter (Andrieu, Doucet and Holenstein 2010).
"""

import math
from typing import NamedTuple

import numpy as np

from ..ctmc.paths import choose
from ..ctmc.segments import Segment, append, blank_segment, entry_at, grown
from ..jit.compilation import inline, inner_kernel, kernel, loop
from ..kalman.filtering import blank_steps, fill_steps
from ..linalg.arrays import Path, Steps, SwitchingSystem, initial_index, triple_at
from ..linalg.gaussian import predict
from .population import Particles, add_child, blank_particles, moments_of, normalise
from .reachable_modes import wait_within

_MAX_ENTRIES = 64  # in one gap; paths with more are neither proposed nor left

NO_REFERENCE = Path(np.zeros(0), np.zeros(0, np.int64), np.zeros(0, np.int64))
"""Pass this as the reference path to run an ordinary filter."""


class _Generation(NamedTuple):
    """Holds the children at one row, with the segment that each made in the gap before it."""

    particles: Particles
    times: np.ndarray  # (M, entries); the first entry has the mode in which the gap starts
    modes: np.ndarray  # (M, entries)
    lengths: np.ndarray  # (M,) the entries in use
    earlier: np.ndarray  # (M,) the last entry of the parent's path in the tree, or -1


@inline
def _segment_of(children: _Generation, child: int) -> Segment:
    return Segment(children.times[child], children.modes[child])


@loop
def _draw_jumps(
    system: SwitchingSystem, row: int, share: float, segment: Segment, rng: np.random.Generator
) -> int:
    """Continue a segment through the gap before `row`, given that it jumps.

    `share` is the quantile of the first jump's time. Return its length, or 0 if it is too long.
    """
    rows, law = system.rows, system.law
    group, time, end = rows.rate_group[row - 1], rows.times[row - 1], rows.times[row]
    mode = segment.modes[0]
    time = min(time + wait_within(law.exits[group, mode], end - time, share), end)
    for entry in range(1, _MAX_ENTRIES):
        mode = choose(law.rates[group, mode], rng.random())
        segment.times[entry], segment.modes[entry] = time, mode
        time -= math.log(1.0 - rng.random()) / law.exits[group, mode]
        if not time < end:
            return entry + 1
    return 0


@loop
def _begin_series(
    system: SwitchingSystem, series: int, children: _Generation, reference_mode: int
) -> tuple[int, int]:
    """Make a child for each first mode. Return their number, and the reference's index or -1."""
    dynamics, row, count, reference = system.dynamics, system.rows.first[series], 0, -1
    for mode in range(dynamics.n_modes):
        index = initial_index(dynamics, system.rows, series, mode)
        _, mean, cov = triple_at(dynamics.size, dynamics.initial, index)
        children.times[count, 0], children.modes[count, 0] = 0.0, mode
        children.lengths[count], children.earlier[count] = 1, -1
        weight = system.law.init_probs[series, mode]
        more = add_child(system, row, mode, mode, (mean, cov), weight, children.particles, count)
        reference, count = count if more > count and mode == reference_mode else reference, more
    return count, reference


@loop
def _cross_gap(
    system: SwitchingSystem,
    place: tuple[int, int],
    parents: Particles,
    sizes: tuple[int, int],
    children: _Generation,
    given: tuple[int, Segment],
    steps: Steps,
    rng: np.random.Generator,
) -> tuple[int, int]:
    """Give each parent its children at `place`, which is a series and a row.

    `sizes` has the number of parents, and that of the children with jumps to share out. `given` has
    the reference's index among the parents or -1, and its segment in this gap. Return the number of
    children, and the reference's index among them or -1.
    """
    (series, row), (n_parents, n_jumping), (followed, known) = place, sizes, given
    rows, size = system.rows, system.dynamics.size
    exits, gap = system.law.exits[rows.rate_group[row - 1]], rows.times[row] - rows.times[row - 1]
    count, reference, jumping = 0, -1, 0.0
    for parent in range(n_parents):
        jumping -= parents.weights[parent] * math.expm1(-exits[parents.modes[parent]] * gap)
    for parent in range(n_parents):
        mode, (mean, cov) = parents.modes[parent], moments_of(size, parents, parent)
        chance = -math.expm1(-exits[mode] * gap)
        share = parents.weights[parent] * chance / jumping if jumping > 0.0 else 0.0
        n_strata, taken = 1 + int(share * n_jumping) if chance > 0.0 else 0, -1
        if parent == followed and len(known.times) > 1:
            quantile = -math.expm1(-exits[mode] * (known.times[1] - rows.times[row - 1])) / chance
            taken = min(int(quantile * n_strata), n_strata - 1) if chance > 0.0 else 0
        for stratum in range(-1, n_strata):  # The child without a jump comes first.
            segment, length = _segment_of(children, count), 1
            segment.modes[0], is_reference = mode, parent == followed and stratum == taken
            if is_reference:
                length = append(segment, 0, known, 0, len(known.times))
            elif stratum >= 0:
                quantile = (stratum + 1.0 - rng.random()) / n_strata
                length = _draw_jumps(system, row, quantile, segment, rng)
            if length == 0:
                continue
            times, modes = segment.times[:length], segment.modes[:length]
            fill_steps(system.dynamics, rows, times, modes, series, row - 1, row, steps)
            moments = predict(size, triple_at(size, steps.triples, row), mean, cov)
            children.lengths[count], children.earlier[count] = length, parents.reported[parent]
            prior = chance / n_strata if stratum >= 0 else math.exp(-exits[mode] * gap)
            weight, end = parents.weights[parent] * prior, modes[length - 1]
            more = add_child(system, row, mode, end, moments, weight, children.particles, count)
            reference, count = count if more > count and is_reference else reference, more
    return count, reference


@loop
def _survival_threshold(weights: np.ndarray, capacity: int) -> float:
    """Return the c at which the chances min(1, weight / c) add up to at most `capacity`."""
    threshold = 1.0 / capacity if len(weights) > capacity else 0.0
    while True:
        light, free = 0.0, capacity
        for weight in weights:
            light, free = (light + weight, free) if weight < threshold else (light, free - 1)
        if free <= 0 or not 0.0 < light / free < threshold:
            return threshold
        threshold = light / free


@loop
def _resample(weights: np.ndarray, capacity: int, reference: int, rng: np.random.Generator) -> None:
    """Set the weights of the children that die to 0, and raise those of the light survivors.

    The light children lie end to end, and a comb with a random offset picks among them. If the
    reference is light, the offset is drawn from those that pick it.
    """
    threshold = _survival_threshold(weights, capacity)
    tooth = threshold * rng.random()
    if reference >= 0 and weights[reference] < threshold:
        tooth = weights[reference] * rng.random()
        for child in range(reference):
            tooth += weights[child] if weights[child] < threshold else 0.0
        tooth %= threshold
    for child in range(len(weights)):
        if weights[child] < threshold:
            tooth -= weights[child]
            survives = tooth < 0.0 or child == reference
            weights[child], tooth = (threshold, tooth + threshold) if survives else (0.0, tooth)


@inner_kernel
def _record(
    children: _Generation, child: int, tree: np.ndarray, n_entries: int
) -> tuple[np.ndarray, int, int]:
    """Add a child's new entries to the tree of paths, whose rows are time, mode and predecessor.

    Return the tree, its number of entries, and the child's last entry.
    """
    if n_entries + _MAX_ENTRIES > len(tree):
        larger = np.empty((2 * len(tree), 3))
        for entry in range(n_entries):
            for column in range(3):
                larger[entry, column] = tree[entry, column]
        tree = larger
    last = children.earlier[child]
    for entry in range(int(last >= 0), children.lengths[child]):
        tree[n_entries, 0] = children.times[child, entry]
        tree[n_entries, 1], tree[n_entries, 2] = children.modes[child, entry], last
        last, n_entries = n_entries, n_entries + 1
    return tree, n_entries, last


@inner_kernel
def _traced(tree: np.ndarray, last: int, path: Segment, count: int) -> tuple[Segment, int]:
    """Append the series that ends in the entry `last` of the tree to a path of `count` entries."""
    entry, stop = last, count
    while entry >= 0:
        entry, stop = int(tree[entry, 2]), stop + 1
    path = path if stop <= len(path.times) else grown(path, count, stop)
    for index in range(stop - 1, count - 1, -1):
        path.times[index], path.modes[index] = tree[last, 0], int(tree[last, 1])
        last = int(tree[last, 2])
    return path, stop


@kernel
def filter_paths(
    system: SwitchingSystem, reference_path: Path, n_particles: int, rng: np.random.Generator
) -> tuple[float, Path]:
    """Return an estimate of the log-likelihood, and a path drawn by the final weights.

    The estimate is NaN if all particles die, or the reference does. No jump's time may be known.
    """
    rows, dynamics = system.rows, system.dynamics
    n_series, n, most = len(rows.first) - 1, len(dynamics.size), 2 * n_particles + dynamics.n_modes
    parents, shape = blank_particles(most, n), (2 * most, _MAX_ENTRIES)
    lengths, earlier = np.empty(2 * most, np.int64), np.empty(2 * most, np.int64)
    particles = blank_particles(2 * most, n)
    children = _Generation(particles, np.empty(shape), np.empty(shape, np.int64), lengths, earlier)
    steps = blank_steps(len(rows.times), dynamics.initial.shape[1], dynamics.n_modes)
    tree, path = np.empty((4 * _MAX_ENTRIES, 3)), blank_segment(n_series)
    whole = Segment(reference_path.times, reference_path.modes)
    is_conditional = len(whole.times) > 0
    first, total, n_drawn = np.empty(n_series + 1, np.int64), 0.0, 0
    for series in range(n_series):
        entry = reference_path.first[series] if is_conditional else 0
        first[series], n_entries, n_parents, followed = n_drawn, 0, 0, -1
        for row in range(rows.first[series], rows.first[series + 1]):
            if row == rows.first[series]:
                mode = whole.modes[entry] if is_conditional else -1
                count, reference = _begin_series(system, series, children, mode)
            else:
                low, stop = entry, reference_path.first[series + 1] if is_conditional else 0
                entry = entry_at(whole, entry, stop, rows.times[row])
                known = Segment(whole.times[low : entry + 1], whole.modes[low : entry + 1])
                given = followed if entry - low < _MAX_ENTRIES else -1, known
                sizes = n_parents, n_particles
                count, reference = _cross_gap(
                    system, (series, row), parents, sizes, children, given, steps, rng
                )
            if count == 0 or (is_conditional and reference < 0):
                return np.nan, reference_path
            weights = particles.weights[:count]
            total += normalise(weights)
            if row + 1 == rows.first[series + 1]:
                tree, _, last = _record(children, choose(weights, rng.random()), tree, n_entries)
                path, n_drawn = _traced(tree, last, path, n_drawn)
                break
            _resample(weights, n_particles, reference, rng)
            n_parents = 0
            for child in range(count):
                if weights[child] > 0.0 or child == reference:
                    followed = n_parents if child == reference else followed
                    # A parent keeps its last entry of the tree in the field `reported`.
                    tree, n_entries, last = _record(children, child, tree, n_entries)
                    parents.modes[n_parents] = particles.modes[child]
                    parents.weights[n_parents], parents.reported[n_parents] = weights[child], last
                    for cell in range(particles.moments.shape[1]):
                        parents.moments[n_parents, cell] = particles.moments[child, cell]
                    n_parents += 1
    first[n_series] = n_drawn
    return total, Path(path.times[:n_drawn], path.modes[:n_drawn], first)
