"""This module computes the density of each observation of y given all the others.

Importance sampling for leave-one-out weights a draw by 1 / p(xᵢ | other data, draw). Given the
whole path, that weight is heavy-tailed near a jump, which xᵢ itself helps to locate. So the stored
segment of the path around xᵢ is pooled with importance samples from a proposal q, and which of them
was the stored one is forgotten. With wₘ = p(all data, segment m) / q(segment m) and ℓₘ = p(xᵢ |
other data, segment m), both with y integrated out,

    p(xᵢ | other data, the path elsewhere, the set of segments) = Σ wₘ / Σ (wₘ / ℓₘ).

As in a pseudo-marginal method, the posterior mean of its inverse is exactly the inverse of p(xᵢ |
other data), for any number of samples. More of them only lower the variance.

A draw of xᵢ from that same density comes from segment m with a probability in proportion to the
ratio wₘ / ℓₘ. All this needs ℓ > 0, so data that can rule a mode out are left to `mode_cavities`.

A *channel* is one scalar Gaussian observation of y. A *point* is the set of channels at one row
that are left out together.
"""

import math
from typing import NamedTuple

import numpy as np

from ..ctmc.entries import log_entry_rates
from ..ctmc.jump_rates import prior_rates
from ..ctmc.paths import choose
from ..ctmc.segments import Segment, blank_segment, entry_at, part
from ..ctmc.simulation import FINISHED, Options
from ..jit.compilation import inline, kernel, loop
from ..kalman.filtering import channel_at, condition, fill_steps, site_layer, steps_along
from ..kalman.messages import backward_filter, fill_messages
from ..kalman.sampling import state_moments
from ..linalg.arrays import Path, Steps, SwitchingSystem, triple_at
from ..linalg.gaussian import predict, update
from ..linalg.matrix import dot, matrix_at, vector_at
from ..moves.proposals import Window, simulate_window, speed_up, total_hazard, window_of

_MAX_REACH = 4  # rows that share a window, and gaps on either side of them
_LEAST_BATCH = 6  # channels
_CAPACITY = 128  # entries; a longer segment is neither drawn nor mixed with samples


class LeftOut(NamedTuple):
    """Holds the results of leaving each point out, in arrays with one entry for each channel."""

    densities: np.ndarray  # the log-density of a point, at its first channel
    errors: np.ndarray  # a draw from that density, minus the channel's value
    modes: np.ndarray  # the mode in which it was drawn


class _Work(NamedTuple):
    """Holds the running sums over segments, and the workspace for weighing one segment."""

    points: np.ndarray
    means: np.ndarray  # filtered along the stored path
    covs: np.ndarray
    steps: Steps  # of the current segment
    messages: np.ndarray
    noise: np.ndarray  # standard normal, by channel
    errors: np.ndarray  # under the current segment
    left_out: LeftOut  # with log ℓ of the current segment, until the end
    inverses: np.ndarray  # log Σ w / ℓ, at the first channel of each point
    totals: np.ndarray  # log Σ w, by row


@inline
def _log_evidence(state: tuple) -> float:
    """Return the log evidence that a state of the Kalman filter has accumulated."""
    return -0.5 * (state[2] + math.log(state[3]))


@loop
def _end_of_point(points: np.ndarray, channel: int, end: int) -> int:
    """Return the index after the last channel of the point that `channel` belongs to."""
    stop = channel + 1
    while stop < end and points[stop] == points[channel]:
        stop += 1
    return stop


@loop
def _leave_out(system: SwitchingSystem, work: _Work, row: int, predicted: tuple) -> None:
    """Write the log-density of each point of a row, given the other points and rows.

    Points go in batches that share the work of conditioning on the channels outside them.
    """
    size, sites, points = system.dynamics.size, system.sites, work.points
    layer = site_layer(sites, work.steps.modes[row])
    start, end = sites.first[row], sites.first[row + 1]
    earlier = given = condition(size, work.messages, row, 0, len(size), predicted)
    batch, batch_end = max(_LEAST_BATCH, int(math.sqrt(end - start))), start
    while start < end:
        if start == batch_end:
            batch_end = _end_of_point(points, min(start + batch, end) - 1, end)
            given = condition(size, sites.channels, layer, batch_end, end, earlier)
            if batch_end < end:
                earlier = condition(size, sites.channels, layer, start, batch_end, earlier)
        stop = _end_of_point(points, start, end)
        mean, cov, _, _ = condition(size, sites.channels, layer, stop, batch_end, given)
        own = condition(size, sites.channels, layer, start, stop, (mean, cov, 0.0, 1.0))
        work.left_out.densities[start] = _log_evidence(own)
        for channel in range(start, stop):
            loading, value, variance = channel_at(size, sites.channels, layer, channel)
            total = max(dot(loading, cov.T @ loading), 0.0) + variance
            drawn = dot(loading, mean) + math.sqrt(total) * work.noise[channel]
            work.errors[channel] = drawn - value
            if channel + 1 < stop:
                mean, cov, _, _ = update(size, (loading, drawn, variance), mean, cov)
        given, start = condition(size, sites.channels, layer, start, stop, given), stop


@loop
def _weigh(
    system: SwitchingSystem,
    work: _Work,
    window: Window,
    served: tuple,
    segment: Segment,
    factor: float,
    rng: np.random.Generator,
) -> None:
    """Add a segment's weights to the sums of the rows in the range `served`.

    The proposal is the prior with its rates multiplied by `factor`.
    """
    size, sites, steps = system.dynamics.size, system.sites, work.steps
    start, last = window.start, window.last
    fill_steps(
        system.dynamics,
        system.rows,
        segment.times,
        segment.modes,
        window.series,
        start,
        last,
        steps,
    )
    fill_messages(size, sites, steps, served[0], last + 1, work.messages)
    weight = (factor - 1.0) * total_hazard(system.law, system.rows, window, segment)
    weight -= (len(segment.times) - 1) * math.log(factor)
    weight += log_entry_rates(system.law, system.rows, start, last, segment)
    mean, cov = vector_at(size, work.means, (start, 0)), matrix_at(size, work.covs, (start, 0, 0))
    state = (mean, cov, 0.0, 1.0)
    for row in range(start if window.free_start else start + 1, last + 1):
        mean, cov = predict(size, triple_at(size, steps.triples, row), state[0], state[1])
        state, mode = (mean, cov, state[2], state[3]), steps.modes[row]
        if served[0] <= row < served[1]:
            _leave_out(system, work, row, state)
        low, high = sites.first[row], sites.first[row + 1]
        state = condition(size, sites.channels, site_layer(sites, mode), low, high, state)
        if len(sites.mode_terms):
            weight += sites.mode_terms[row, mode]
    weight += _log_evidence(condition(size, work.messages, last, 0, len(size), state))
    if not abs(weight) < np.inf:
        return
    for row in range(served[0], served[1]):
        work.totals[row], chosen = np.logaddexp(work.totals[row], weight), False
        for channel in range(sites.first[row], sites.first[row + 1]):
            if channel == sites.first[row] or work.points[channel] != work.points[channel - 1]:
                share = weight - work.left_out.densities[channel]
                work.inverses[channel] = np.logaddexp(work.inverses[channel], share)
                chosen = rng.random() < math.exp(share - work.inverses[channel])
            if chosen:
                work.left_out.errors[channel] = work.errors[channel]
                work.left_out.modes[channel] = steps.modes[row]


@loop
def _draw_importance_sample(
    system: SwitchingSystem,
    window: Window,
    current: Segment,
    factor: float,
    sample: Segment,
    rng: np.random.Generator,
) -> int:
    """Simulate the prior at `factor` times its rates into `sample`, and return its length.

    The length is 0 if the sample is of no use, as when it misses the mode at the window's end.
    """
    law, rows, mode = system.law, system.rows, current.modes[0]
    if window.free_start:
        mode = choose(law.init_probs[window.series], rng.random())
    rates, options = prior_rates(law, rows), Options(factor, 1.0, False)
    outcome, count = simulate_window(rates, rows, window, mode, sample, options, rng)
    fits = window.free_end or sample.modes[count - 1] == current.modes[len(current.modes) - 1]
    return count if outcome == FINISHED and fits else 0


@inline
def _window_from(system: SwitchingSystem, series: int, low: int) -> tuple[Window, tuple, float]:
    """Return a window, the range of rows from `low` that it serves, and the factor on its rates.

    The window is the widest in which one jump at most is expected, since samples from the prior
    seldom time more of them well. The choice must not depend on the path.
    """
    rows = system.rows
    first, end = rows.first[series], rows.first[series + 1]
    for reach in range(_MAX_REACH, 0, -1):
        high = min(low + reach, end)
        window = window_of(rows, series, max(low - reach, first), min(high + reach, end) - 1)
        factor = speed_up(system.law, rows, window, 1.0)
        if factor >= 2.0:
            break
    return window, (low, high), factor


@loop
def _sweep(
    system: SwitchingSystem,
    path: Path,
    work: _Work,
    stored_messages: np.ndarray,
    sample: Segment,
    n_samples: int,
    rng: np.random.Generator,
) -> None:
    """Weigh the stored segment and the importance samples in every window."""
    rows, messages, stored = system.rows, work.messages, Segment(path.times, path.modes)
    for series in range(len(rows.first) - 1):
        low, entry, stop = rows.first[series], path.first[series], path.first[series + 1]
        while low < rows.first[series + 1]:
            window, served, factor = _window_from(system, series, low)
            earliest, low, last = max(low - _MAX_REACH, rows.first[series]), served[1], window.last
            entry = entry_at(stored, entry, stop, rows.times[earliest])
            opening = entry_at(stored, entry, stop, rows.times[window.start])
            current = part(stored, opening, entry_at(stored, opening, stop, rows.times[last]) + 1)
            for axis in range(messages.shape[1]):
                for column in range(messages.shape[2]):
                    messages[last, axis, column] = stored_messages[last, axis, column]
            _weigh(system, work, window, served, current, factor, rng)
            for _ in range(
                n_samples if len(current.times) <= _CAPACITY and not rows.complete else 0
            ):
                count = _draw_importance_sample(system, window, current, factor, sample, rng)
                if count > 0:
                    _weigh(system, work, window, served, part(sample, 0, count), factor, rng)


@kernel
def leave_one_out(
    system: SwitchingSystem,
    path: Path,
    points: np.ndarray,
    n_samples: int,
    rng: np.random.Generator,
) -> LeftOut:
    """Return each point's log-density given the others, and a draw from that density.

    `points` has a number for each channel, and a point is a run of equal numbers within a row. Its
    log-density stands at its first channel, and is not finite if it has none. Each window gets
    `n_samples` importance samples.
    """
    dynamics, rows, sites = system.dynamics, system.rows, system.sites
    steps = steps_along(dynamics, rows, path)
    stored_messages = backward_filter(dynamics.size, sites, steps)
    means, covs = state_moments(dynamics, rows, sites, path, np.bool_(True), np.bool_(False))
    count, messages = len(points), stored_messages.copy()
    noise, errors = np.empty(count), np.empty(count)
    for channel in range(count):
        noise[channel] = rng.standard_normal()
    left_out = LeftOut(np.zeros(count), np.zeros(count), np.zeros(count, np.int64))
    inverses, totals = np.full(count, -np.inf), np.full(len(rows.times), -np.inf)
    work = _Work(points, means, covs, steps, messages, noise, errors, left_out, inverses, totals)
    _sweep(system, path, work, stored_messages, blank_segment(_CAPACITY), n_samples, rng)
    for row in range(len(totals)):
        for channel in range(sites.first[row], sites.first[row + 1]):
            left_out.densities[channel] = totals[row] - inverses[channel]
    return left_out
