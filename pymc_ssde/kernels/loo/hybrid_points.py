"""This module estimates the density of each observation given the others, for a nonlinear SDE.

Each row has a window of a few gaps on either side, in which z and y are integrated out. The stored
segment of the path is pooled with others, as `pools` describes. Let Z be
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
from ..ctmc.segments import Segment
from ..hybrid.transition import LocalTransition
from ..jit.compilation import inner_kernel, kernel, loop
from ..kalman.filtering import channel_at, site_layer
from ..linalg.arrays import VARIANCE, Path, SwitchingSystem
from ..linalg.matrix import dot, vector_at
from ..moves.proposals import Window
from .conditional_segments import (
    ModeTables,
    mode_tables,
    swap_constraint,
    window_around,
)
from .guided_weights import (
    Draws,
    Workspace,
    blank_workspace,
    hold_ends,
    linear_evidences,
    log_linear_jumps,
    swap_variances,
    weigh_pool,
)
from .pools import STORED, UNBOUND, draw_pool, member, stored_between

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
        source = UNBOUND if turn else STORED
        pool = draw_pool(
            law, rows, tables, window, row, stored, per_mode, scheme.by_state, source, rng
        )
        if bound:
            swap_constraint(tables, row)
        n_sums, logs = 1 + len(bounds), np.empty(len(pool.logs))
        evidences, column = np.empty((len(logs), n_sums)), np.empty(len(logs))
        for index in range(len(logs)):
            segment = member(pool, index)
            of_jumps = log_linear_jumps(scheme, work, span, segment)
            linear_evidences(of_jumps, work, span, segment, node, bounds, evidences[index])
        # The sums are Z, then one without each point, and then one for each mode.
        for target in range(turn * n_sums, n_sums + scheme.n_modes * windows.wanted[row]):
            start, stop, only = 0, 0, target - n_sums
            if 0 < target < n_sums:
                start, stop = bounds[target - 1, 0], bounds[target - 1, 1]
            for index in range(len(logs)):
                mode, column[index] = pool.modes[index], evidences[index, target * (only < 0)]
                log = tables.table[row, mode] if only < 0 else 0.0 if mode == only else -np.inf
                logs[index] = log + pool.logs[index] + column[index]
            swap_variances(sites.channels, start, stop, spare)
            total, mode = weigh_pool(scheme, work, span, node, pool, logs, column, draws, rng)
            swap_variances(sites.channels, start, stop, spare)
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
    nodes, rows, work = transition.nodes, system.rows, blank_workspace(linear, windows.messages)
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
            hold_ends(work, span, windows.states[window.start], windows.messages)
            times = rows.times[window.start], linear.rows.times[last]
            stored, entry = stored_between(path, series, entry, times[0], times[1])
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
