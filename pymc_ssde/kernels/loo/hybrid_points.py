"""This module estimates the density of each observation given the others, for a nonlinear SDE.

Each row has a window of a few gaps on either side, in which z and y are integrated out. The stored
segment of the path is pooled with those of `conditional_segments`, as in `mode_cavities`. Let Z be
the pool's total weight under all the data, and Z₋ᵢ that without point i. Then

    1 / p(xᵢ | other data, z and y outside the window, the pool) = Z₋ᵢ / Z,

and the posterior mean of that ratio is 1 / p(xᵢ | other data). The cavity of the row, which serves
data on the mode alone, is a ratio of the same kind for each mode.

`guided_weights` estimates both sums from the same random numbers, so that most of their noise
cancels. A ratio of means of S draws is biased by a term of order 1 / S. Beale's ratio estimator
removes that term: it multiplies by (1 + c) / (1 + v), where v is the relative variance of the
denominator, and c its relative covariance with the numerator.
"""

import math
from typing import NamedTuple

import numpy as np

from ..ctmc.entries import is_bound
from ..ctmc.segments import Segment, append, blank_segment, entry_at, grown, part
from ..hybrid.guided_proposals import proposal_without_tape
from ..hybrid.transition import LocalTransition
from ..jit.compilation import inner_kernel, kernel, loop, shared_kernel
from ..kalman.filtering import blank_steps, channel_at, site_layer
from ..linalg.arrays import VARIANCE, JumpLaw, Path, Rows, SwitchingSystem
from ..linalg.matrix import dot, store, vector_at
from ..moves.proposals import Window, total_hazard
from .conditional_segments import (
    ModeTables,
    draw_segment,
    entry_near,
    mode_tables,
    sum_tables,
    swap_constraint,
    window_around,
)
from .guided_weights import Draws, Pool, Workspace, linear_evidences, member, weigh_pool

LOG_RATIO, ERROR_VARIANCE, CORRECTION = range(3)
"""These are the columns of an estimate: its log, the variance of that, and Beale's part in it."""


class Windows(NamedTuple):
    """Says how far the windows reach, what holds at their ends, and how much work each gets."""

    reach: int  # gaps on either side of a row
    states: np.ndarray  # (N, n) the stored y at the rows
    ends: np.ndarray  # (N,) the node up to which y is drawn, in a window that ends at each row
    messages: np.ndarray  # what lies beyond each such node says of y there
    per_mode: int  # segments for each mode; with 0, the stored path is held
    counts: np.ndarray  # (N,) guided draws for each sum; with 0, the row is skipped
    points: np.ndarray  # (E,) a number that the channels of one point share
    wanted: np.ndarray  # (N,) whether the row's cavity is needed


class Estimates(NamedTuple):
    """Holds the ratios to Z, and a draw of each point from its leave-one-out density."""

    by_channel: np.ndarray  # (E, 3) Z₋ᵢ / Z, at the first channel of each point
    by_mode: np.ndarray  # (2, N, K, 3) the cavity, and the unbound one
    errors: np.ndarray  # (E,) the draw, minus the channel's value
    modes: np.ndarray  # (E,) the mode in which it was drawn


@loop
def _log_prior(law: JumpLaw, rows: Rows, window: Window, segment: Segment) -> float:
    """Return the log-density of a segment's jumps under the law that proposed them."""
    total, row = -total_hazard(law, rows, window, segment), window.start
    for entry in range(1, len(segment.times)):
        while rows.times[row + 1] < segment.times[entry]:
            row += 1
        source, target = segment.modes[entry - 1], segment.modes[entry]
        total += math.log(law.rates[rows.rate_group[row], source, target])
    return total


@loop
def _is_same(one: Segment, other: Segment) -> bool:
    """Tell whether two segments of one window make the same jumps."""
    same = len(one.times) == len(other.times) and one.modes[0] == other.modes[0]
    for entry in range(1, len(one.times) if same else 0):
        same &= one.times[entry] == other.times[entry] and one.modes[entry] == other.modes[entry]
    return same


@shared_kernel
def _draw_pool(
    law: JumpLaw,
    rows: Rows,
    tables: ModeTables,
    window: Window,
    row: int,
    stored: Segment,
    per_mode: int,
    by_state: bool,
    unbound: bool,
    rng: np.random.Generator,
) -> Pool:
    """Return a pool of `per_mode` segments for each mode at `row`, with equal ones merged.

    The `stored` segment comes first, unless the pool is `unbound`. It may run on past the window,
    and all segments then share that part. If the rates go `by_state`, `law` only proposes.
    """
    n_modes, length, count = len(tables.logs), len(stored.times), 0
    within = entry_at(stored, 0, length, rows.times[window.last]) + 1
    own = stored.modes[entry_at(stored, 0, length, rows.times[row])]
    sum_tables(law, tables, window, row, part(stored, 0, within))
    most, entries, sample = n_modes * per_mode + 1, blank_segment(64), blank_segment(16)
    first, modes, logs = np.zeros(most + 1, np.int64), np.empty(most, np.int64), np.empty(most)
    for turn in range(max(most - 1, 1)):
        mode, new = (own + turn // max(per_mode, 1)) % n_modes, part(stored, 0, within)
        log = tables.before[row, mode] + tables.after[row, mode]
        if log == -np.inf:
            continue
        if turn or unbound:
            sample, used = draw_segment(law, rows, tables, window, row, mode, unbound, sample, rng)
            new = part(sample, 0, used)
        log -= _log_prior(law, rows, window, new) if by_state else 0.0
        end, twin = first[count] + len(new.times) + length - within, 0
        if end > len(entries.times):
            entries = grown(entries, first[count], end)
        start = append(entries, first[count], new, 0, len(new.times))
        first[count + 1] = append(entries, start, stored, within, length)
        pool, modes[count], logs[count] = Pool(entries, first, modes, logs), mode, -np.inf
        while not _is_same(member(pool, twin), member(pool, count)):
            twin += 1
        logs[twin], count = np.logaddexp(logs[twin], log), max(count, twin + 1)
    return Pool(entries, first[: count + 1], modes[:count], logs[:count])


@inner_kernel
def _points_at(system: SwitchingSystem, points: np.ndarray, row: int) -> np.ndarray:
    """Return the first channel and the end of each point of a row that measures y."""
    low, high, count = system.sites.first[row], system.sites.first[row + 1], 0
    bounds = np.empty((high - low, 2), np.int64)
    for channel in range(low, high):
        if system.sites.channels[0, channel, VARIANCE] < np.inf:
            if channel == low or points[channel] != points[channel - 1]:
                bounds[count, 0], count = channel, count + 1
            bounds[count - 1, 1] = channel + 1
    return bounds[:count]


@inner_kernel
def _blank_draws(count: int, n_nodes: int, n: int, rng: np.random.Generator) -> Draws:
    """Draw the random numbers for `count` guided draws, and allocate their results."""
    noise = np.empty((count, n_nodes, n))
    for cell in range(noise.size):
        noise.flat[cell] = rng.standard_normal()
    return Draws(noise, rng.random(), np.zeros(count), np.empty(count), np.zeros(n))


@loop
def _record(log_ratio: float, own: np.ndarray, base: np.ndarray, estimate: np.ndarray) -> None:
    """Write the estimate of a ratio of two sums, given the influence of each draw on both."""
    variance, shared, spread, factor = 0.0, 0.0, 0.0, len(own) / (len(own) - 1)
    for draw in range(len(own) if log_ratio > -np.inf else 0):
        variance += factor * (own[draw] - base[draw]) ** 2
        shared += factor * own[draw] * base[draw]
        spread += factor * base[draw] ** 2
    correction = math.log(max(1.0 + shared, 0.5) / (1.0 + spread))
    estimate[LOG_RATIO], estimate[ERROR_VARIANCE] = log_ratio + correction, variance
    estimate[CORRECTION] = correction


@loop
def _swap_variances(channels: np.ndarray, start: int, stop: int, spare: np.ndarray) -> None:
    """Exchange the variances of some channels with `spare`, whose infinities leave them out."""
    for layer in range(len(channels)):
        for channel in range(start, stop):
            variance = channels[layer, channel, VARIANCE]
            channels[layer, channel, VARIANCE] = spare[layer, channel]
            spare[layer, channel] = variance


@inner_kernel
def _leave_row_out(
    transition: LocalTransition,
    system: SwitchingSystem,
    tables: ModeTables,
    work: Workspace,
    spare: np.ndarray,
    windows: Windows,
    window: Window,
    span: Window,
    row: int,
    stored: Segment,
    found: Estimates,
    rng: np.random.Generator,
) -> None:
    """Estimate the ratios of one row. `window` counts in rows, and `span` in nodes."""
    scheme, node, sites = transition.scheme, transition.nodes[row], work.linear.sites
    size, law, rows, per_mode = scheme.size, system.law, system.rows, windows.per_mode
    bounds = _points_at(system, windows.points, row)
    draws = _blank_draws(windows.counts[row], span.last + 1 - span.start, len(size), rng)
    base, base_total = draws.influences.copy(), 0.0
    bound = windows.wanted[row] and row > rows.first[window.series] and is_bound(rows, row)
    for turn in range(1 + bound):
        pool = _draw_pool(
            law, rows, tables, window, row, stored, per_mode, scheme.by_state, turn == 1, rng
        )
        if bound:
            swap_constraint(tables, row)
        n_sums, logs = 1 + len(bounds), np.empty(len(pool.logs))
        evidences, column = np.empty((len(logs), n_sums)), np.empty(len(logs))
        for index in range(len(logs)):
            own = evidences[index]
            linear_evidences(scheme, work, span, member(pool, index), node, bounds, own)
        # The sums are Z, then one without each point, and then one for each mode.
        for target in range(turn * n_sums, n_sums + scheme.n_modes * windows.wanted[row]):
            start, stop, only = 0, 0, target - n_sums
            if 0 < target < n_sums:
                start, stop = bounds[target - 1, 0], bounds[target - 1, 1]
            for index in range(len(logs)):
                mode, column[index] = pool.modes[index], evidences[index, target * (only < 0)]
                log = tables.table[row, mode] if only < 0 else 0.0 if mode == only else -np.inf
                logs[index] = log + pool.logs[index] + column[index]
            _swap_variances(sites.channels, start, stop, spare)
            total, mode = weigh_pool(scheme, work, span, node, pool, logs, column, draws, rng)
            _swap_variances(sites.channels, start, stop, spare)
            if target == 0:
                base, base_total = draws.influences.copy(), total
                continue
            estimate = found.by_channel[start] if only < 0 else found.by_mode[turn, row, only]
            _record(total - base_total, draws.influences, base, estimate)
            state, layer = vector_at(size, draws.state, (0,)), site_layer(sites, mode)
            for channel in range(start, stop):
                loading, value, variance = channel_at(size, sites.channels, layer, channel)
                error = dot(loading, state) - value + math.sqrt(variance) * rng.standard_normal()
                found.errors[channel], found.modes[channel] = error, mode
    for mode in range(0 if bound else scheme.n_modes):
        for cell in range(found.by_mode.shape[3]):
            found.by_mode[1, row, mode, cell] = found.by_mode[0, row, mode, cell]


@kernel
def leave_rows_out(
    transition: LocalTransition,
    system: SwitchingSystem,
    linear: SwitchingSystem,
    path: Path,
    windows: Windows,
    found: Estimates,
    rng: np.random.Generator,
) -> None:
    """Write the estimates for every row that has a count of draws into `found`.

    `system` has the data at the rows, with a table by mode, and the law that proposes the jumps.
    `linear` is the linear model on the nodes, without that table.
    """
    size, nodes, rows, dynamics = (
        transition.scheme.size,
        transition.nodes,
        system.rows,
        linear.dynamics,
    )
    shape, messages = (len(linear.rows.times), len(size)), windows.messages.copy()
    steps = blank_steps(shape[0], dynamics.initial.shape[1], dynamics.n_modes)
    drawn = proposal_without_tape(np.zeros(shape), np.zeros(shape))
    work = Workspace(linear, linear.law.rates.ravel(), steps, messages, drawn)
    tables = mode_tables(system.law, rows, system.sites.mode_terms)
    spare = np.full(linear.sites.channels.shape[:2], np.inf)
    for series in range(len(rows.first) - 1):
        entry = path.first[series]
        for row in range(rows.first[series], rows.first[series + 1]):
            if not windows.counts[row]:
                continue
            window = window_around(rows, tables, series, row, windows.reach)
            start, last = nodes[window.start], windows.ends[window.last]
            span = Window(series, start, last, window.free_start, window.free_end)
            store(vector_at(size, windows.states, (window.start, 0)), drawn.states, (start, 0))
            for axis in range(len(size)):
                for cell in range(messages.shape[2]):
                    messages[last, axis, cell] = windows.messages[last, axis, cell]
                if window.free_end:
                    messages[last, axis, VARIANCE] = np.inf
            entry = entry_near(path, series, entry, rows.times[window.start])
            end = entry_near(path, series, entry, linear.rows.times[last]) + 1
            stored = Segment(path.times[entry:end], path.modes[entry:end])
            _leave_row_out(
                transition,
                system,
                tables,
                work,
                spare,
                windows,
                window,
                span,
                row,
                stored,
                found,
                rng,
            )
