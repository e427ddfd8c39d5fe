"""This module draws weighted candidates for z and y in a window around a row, for any likelihood.

The candidates must serve the posterior both with and without each of the row's points. So they come
from a mixture. A *component* j is a linear Gaussian model that lacks some of the row's channels:
none, all, or one. A segment m is chosen from a pool (`pools`) together with a component, with a
probability π(j, m), and y is then drawn along that segment under that component. By the balance
heuristic of multiple importance sampling (Veach and Guibas 1995), the candidate has the weight

    w(m) · R / Σⱼ [π(j, m) / (Zⱼ(m) · sⱼ(y))].

Here w is the segment's weight in the pool, Zⱼ is the likelihood of the data of component j, and sⱼ
is the density of the channels that it lacks. R is 1 for linear dynamics, and otherwise corrects for
them as in `guided_weights`. The density of all noisy channels and of the table of modes is then
divided out. These only shape the draws, and the caller multiplies by the true likelihood.

The pairs (j, m) are chosen by systematic sampling. The stored y can be one of the candidates. It
then takes a random place in its own stratum, which fixes those of the others, so that nothing tells
it apart from them.
"""

import math
from typing import NamedTuple

import numpy as np

from ..ctmc.entries import is_bound
from ..ctmc.segments import Segment, entry_at
from ..exposures.occupancy import add_shares
from ..hmm.mode_filters import choose_by_logs
from ..hybrid.guided_proposals import propose_through
from ..hybrid.transition import LinearTransition, LocalTransition, Transition, by_transition
from ..jit.compilation import inline, inner_kernel, kernel, loop, shared_kernel, shared_loop
from ..kalman.filtering import channel_at, site_layer
from ..kalman.sampling import sample_forward
from ..linalg.arrays import VARIANCE, JumpLaw, Path, Rows, Sites, SwitchingSystem
from ..linalg.gaussian import LOG_2PI
from ..linalg.matrix import Size, dot, vector_at
from ..moves.proposals import Window, window_of
from .conditional_segments import ModeTables, mode_tables, swap_constraint, window_around
from .guided_weights import (
    Workspace,
    blank_workspace,
    hold_ends,
    lay_steps,
    linear_evidences,
    log_linear_jumps,
    log_sum,
    swap_variances,
)
from .pools import STORED, UNBOUND, Pool, draw_pool, member, stored_between

SERIES, START, CENTRE, LAST, BOUND, END, FREE_END, CLOSING = range(8)
"""These are the columns of a table of windows.

z is drawn anew between the rows `START` and `LAST`. `BOUND` says whether the gap before the row
`CENTRE` has a known jump. y is drawn up to the node `END`, and there too if that is a `FREE_END`.
`CLOSING` is the first row after the centre that does not change.
"""

_MOST_SINGLES = 4  # With more channels in a row, y hardly follows any one of them.
_COMPLETE = 0.4  # the share of the component that has all channels
# A component goes by the weights of the segments with the row's table of modes or without it, or
# gives all modes or all segments the same chance.
_WITH_TABLE, _WITHOUT_TABLE, _BY_MODE, _BY_SEGMENT = 0.5, 0.3, 0.15, 0.05
_DEFENSIVE = 0.3  # the further share of the stored segment, if the stored y is no candidate


class Plan(NamedTuple):
    """Says what holds at the ends of the windows, and where the candidates come from."""

    nodes: np.ndarray  # (N,) the node of each row
    states: np.ndarray  # (N, n) the stored y at the rows
    messages: np.ndarray  # what lies beyond each node says of y there
    per_mode: int  # segments for each mode; with 0, the stored path is held
    source: int  # of the pools
    by_state: bool  # whether the rates are a function
    keeps_state: bool  # whether the stored y is one of the candidates


class Candidates(NamedTuple):
    """Holds C versions of the process, which differ from the stored one within W windows."""

    modes: np.ndarray  # (C, N)
    shares: np.ndarray  # (C, 0 or N, K) of the gap before each row
    states: np.ndarray  # (C, N, n)
    logs: np.ndarray  # (C, W) the log of the prior over the proposal, in each window


@kernel
def find_windows(
    law: JumpLaw, rows: Rows, table: np.ndarray, spans: np.ndarray, reach: int, wary: bool
) -> tuple[ModeTables, np.ndarray]:
    """Return the tables of the modes, and windows that are filled up to the column `BOUND`.

    Each of the sorted `spans` is a centre, and the last row that its points use. A window extends
    `reach` gaps past them. If points outside the table rule out modes, as `wary` says, and some
    jumps cannot be undone, only the whole series is sure to leave the centre free.
    """
    tables, windows, series = mode_tables(law, rows, table), np.zeros((len(spans), 8), np.int64), 0
    reach = len(table) if wary and tables.irreversible else reach
    for index in range(len(spans)):
        centre, own = spans[index, 0], windows[index]
        while centre >= rows.first[series + 1]:
            series += 1
        own[SERIES], own[START], own[CENTRE] = series, centre, centre
        own[BOUND] = centre > rows.first[series] and is_bound(rows, centre)
        for row in spans[index]:
            window = window_around(rows, tables, series, row, reach)
            own[START], own[LAST] = min(own[START], window.start), max(own[LAST], window.last)
    return tables, windows


@inline
def _linear_jumps(
    transition: LinearTransition, work: Workspace, span: Window, segment: Segment
) -> float:
    """Return 0, since the pool has the true rates."""
    return 0.0


@inline
def _local_jumps(
    transition: LocalTransition, work: Workspace, span: Window, segment: Segment
) -> float:
    """Return the part of the linear model's likelihood that is due to the jumps."""
    return log_linear_jumps(transition.scheme, work, span, segment)


@inline
def _draw_linear(
    transition: LinearTransition, work: Workspace, span: Window, segment: Segment, evidence: float
) -> float:
    """Turn the noise into an exact draw of y, and return log R, which is 0."""
    size, sites, drawn = work.linear.dynamics.size, work.linear.sites, work.drawn
    low, high = span.start + (not span.free_start), span.last + span.free_end
    sample_forward(size, sites, work.steps, work.messages, low, high, drawn.noise, drawn.states)
    return 0.0


@inline
def _draw_local(
    transition: LocalTransition, work: Workspace, span: Window, segment: Segment, evidence: float
) -> float:
    """Turn the noise into a guided draw of y, and return log R."""
    scheme, sites = transition.scheme, work.linear.sites
    return propose_through(scheme, sites, work.messages, segment, span, work.drawn, True) - evidence


_log_jumps = by_transition(_linear_jumps, _local_jumps)
_draw_state = by_transition(_draw_linear, _draw_local)


@shared_kernel
def _omissions(sites: Sites, row: int) -> np.ndarray:
    """Return the first and the end of the channels that each component lacks.

    Exact channels, which come first in a row, are in every component.
    """
    bounds, count = np.zeros((2 + _MOST_SINGLES, 2), np.int64), 0
    for channel in range(sites.first[row], sites.first[row + 1]):
        noisy = False
        for layer in range(len(sites.channels)):
            noisy |= 0.0 < sites.channels[layer, channel, VARIANCE] < np.inf
        if noisy:
            bounds[1, 0], bounds[1, 1] = bounds[1, 0] if count else channel, channel + 1
            if count < _MOST_SINGLES:
                bounds[2 + count, 0], bounds[2 + count, 1] = channel, channel + 1
            count += 1
    return bounds[: 2 + count if 1 < count <= _MOST_SINGLES else 1 + min(count, 1)]


@shared_kernel
def _chances(pool: Pool, evidences: np.ndarray, table: np.ndarray, defensive: float) -> np.ndarray:
    """Return π (J, P), from the log-likelihoods (P, 1 + J) and the centre's row of the table.

    It is all zeros if no segment is possible.
    """
    count, n_modes, total = evidences.shape[1] - 1, len(table), 0.0
    chances, logs = np.zeros((count, len(pool.logs))), np.empty(len(pool.logs))
    for component in range(count):
        share = (1.0 - _COMPLETE) / (count - 1) if component else _COMPLETE
        for kind in range(n_modes + 3):
            weight = _BY_MODE / n_modes
            if kind >= n_modes:
                weight = (_WITH_TABLE, _WITHOUT_TABLE, _BY_SEGMENT)[kind - n_modes]
            for index in range(len(logs)):
                log, mode = pool.logs[index] + evidences[index, 1 + component], pool.modes[index]
                if kind < n_modes and mode != kind:
                    log = -np.inf
                logs[index] = log + table[mode] if kind == n_modes else log
                if kind == n_modes + 2 and log > -np.inf:
                    logs[index] = 0.0
            whole = log_sum(logs)
            for index in range(len(logs) if whole > -np.inf else 0):
                chances[component, index] += share * weight * math.exp(logs[index] - whole)
            total += share * weight * (whole > -np.inf)
        if evidences[0, 1 + component] > -np.inf:
            chances[component, 0] += share * defensive
            total += share * defensive
    for cell in range(chances.size if total > 0.0 else 0):
        chances.flat[cell] /= total
    return chances


@shared_loop
def _log_noisy(size: Size, sites: Sites, low: int, high: int, mode: int, at: np.ndarray) -> float:
    """Return the log-density of the noisy channels from `low` to `high` - 1, at the state `at`."""
    total, state, layer = 0.0, vector_at(size, at, (0,)), site_layer(sites, mode)
    for channel in range(low, high):
        loading, value, variance = channel_at(size, sites.channels, layer, channel)
        if 0.0 < variance < np.inf:
            total += (value - dot(loading, state)) ** 2 / variance + math.log(variance) + LOG_2PI
    return -0.5 * total


class _Mixture(NamedTuple):
    """Holds the proposal of one window."""

    pool: Pool
    bounds: np.ndarray  # (J, 2) as `_omissions` gives them
    evidences: np.ndarray  # (P, 1 + J) log Zⱼ(m), from the second column on
    chances: np.ndarray  # (J, P)
    logs: np.ndarray  # (J,) workspace


@loop
def _by_component(
    size: Size, sites: Sites, mixture: _Mixture, index: int, state: np.ndarray
) -> None:
    """Write the log of each term of the sum over components, for a segment and y at the centre."""
    mode, logs = mixture.pool.modes[index], mixture.logs
    for component in range(len(logs)):
        low, high = mixture.bounds[component, 0], mixture.bounds[component, 1]
        log = math.log(mixture.chances[component, index]) - mixture.evidences[index, 1 + component]
        logs[component] = log - _log_noisy(size, sites, low, high, mode, state)


@shared_loop
def _record(
    system: SwitchingSystem,
    table: np.ndarray,
    window: np.ndarray,
    segment: Segment,
    found: Candidates,
    draw: int,
) -> float:
    """Write the modes and shares of a candidate whose y is in place.

    Return the log-density of the channels and the table, which have shaped it. The table counts at
    all rows but the centre, since the pool has left that out.
    """
    size, rows, sites = system.dynamics.size, system.rows, system.sites
    start, entry, total = window[START], 0, 0.0
    for row in range(start, max(window[CLOSING], window[LAST] + 1)):
        final = entry_at(segment, entry, len(segment.times), rows.times[row])
        if start < row <= window[LAST] and found.shares.shape[1]:
            shares, gap = found.shares[draw, row], (rows.times[row - 1], rows.times[row])
            for mode in range(len(shares)):
                shares[mode] = 0.0
            add_shares(gap, segment.modes[entry], segment, entry + 1, final + 1, shares)
        entry, mode = final, segment.modes[final]
        if (row > start or start == rows.first[window[SERIES]]) and row < window[CLOSING]:
            found.modes[draw, row], low, high = mode, sites.first[row], sites.first[row + 1]
            total += _log_noisy(size, sites, low, high, mode, found.states[draw, row])
            total += table[row, mode] if row != window[CENTRE] else 0.0
    return total


@loop
def _stored_place(
    size: Size, sites: Sites, mixture: _Mixture, state: np.ndarray, rng: np.random.Generator
) -> float:
    """Draw the number between 0 and 1 by which systematic sampling gave the stored candidate."""
    _by_component(size, sites, mixture, 0, state)
    component = choose_by_logs(mixture.logs, rng)[0]
    place = rng.random() * mixture.chances[component, 0]
    for cell in range(component * mixture.chances.shape[1]):
        place += mixture.chances.flat[cell]
    return place


@loop
def _draw_from(
    transition: Transition,
    system: SwitchingSystem,
    table: np.ndarray,
    work: Workspace,
    spare: np.ndarray,
    plan: Plan,
    window: np.ndarray,
    span: Window,
    mixture: _Mixture,
    found: Candidates,
    column: int,
    rng: np.random.Generator,
) -> None:
    """Draw the candidates of one window, which counts in rows. `span` counts in nodes."""
    size, sites, drawn, centre = system.dynamics.size, work.linear.sites, work.drawn, window[CENTRE]
    (pool, bounds, evidences, chances, _), count = mixture, len(found.logs)
    kept, offset = -1, rng.random()
    if plan.keeps_state:
        place = count * _stored_place(size, sites, mixture, plan.states[centre], rng)
        kept = min(int(place), count - 1)
        offset = place - kept
    cell, laid, reached = 0, -1, chances[0, 0]
    for draw in range(count):
        while reached <= (draw + offset) / count and cell + 1 < chances.size:
            cell += 1
            reached += chances.flat[cell]
        component, index = divmod(cell, len(pool.logs))
        index, log = index * (draw != kept), 0.0
        segment = member(pool, index)
        if draw != kept:
            if not chances[component, index] > 0.0:
                continue
            swap_variances(sites.channels, bounds[component, 0], bounds[component, 1], spare)
            if cell != laid:
                lay_steps(work, span, segment, span.start)
                laid = cell
            for node in range(span.start, span.last + 1):
                for axis in range(len(size)):
                    drawn.noise[node, axis] = rng.standard_normal()
            log = _draw_state(transition, work, span, segment, evidences[index, 1 + component])
            swap_variances(sites.channels, bounds[component, 0], bounds[component, 1], spare)
            if not abs(log) < np.inf:
                continue
            for row in range(window[START], window[CLOSING]):
                node = plan.nodes[row]
                if span.start - span.free_start < node < span.last + span.free_end:
                    for axis in range(len(size)):
                        found.states[draw, row, axis] = drawn.states[node, axis]
        _by_component(size, sites, mixture, index, found.states[draw, centre])
        log += pool.logs[index] - log_sum(mixture.logs)
        log -= _record(system, table, window, segment, found, draw)
        found.logs[draw, column] = log if abs(log) < np.inf else -np.inf


@inner_kernel
def _mixture(
    transition: Transition,
    system: SwitchingSystem,
    tables: ModeTables,
    work: Workspace,
    plan: Plan,
    window: np.ndarray,
    span: Window,
    stored: Segment,
    rng: np.random.Generator,
) -> _Mixture:
    """Draw the pool of one window, and weigh its segments under each component."""
    law, rows, centre, source = system.law, system.rows, window[CENTRE], plan.source
    own = window_of(rows, window[SERIES], window[START], window[LAST])
    if source == UNBOUND:
        swap_constraint(tables, centre)
    pool = draw_pool(
        law, rows, tables, own, centre, stored, plan.per_mode, plan.by_state, source, rng
    )
    if source == UNBOUND:
        swap_constraint(tables, centre)
    bounds, node = _omissions(system.sites, centre), plan.nodes[centre]
    evidences = np.empty((len(pool.logs), 1 + len(bounds)))
    for index in range(len(pool.logs)):
        segment = member(pool, index)
        of_jumps = _log_jumps(transition, work, span, segment)
        linear_evidences(of_jumps, work, span, segment, node, bounds, evidences[index])
    defensive = _DEFENSIVE * (source == STORED and not plan.keeps_state)
    chances = _chances(pool, evidences, tables.table[centre], defensive)
    return _Mixture(pool, bounds, evidences, chances, np.empty(len(bounds)))


@kernel
def draw_candidates(
    transition: Transition,
    system: SwitchingSystem,
    linear: SwitchingSystem,
    tables: ModeTables,
    path: Path,
    plan: Plan,
    windows: np.ndarray,
    found: Candidates,
    rng: np.random.Generator,
) -> None:
    """Draw candidates within some sorted `windows`, which must not change the same rows.

    `found` must hold copies of the stored process, with weights of zero. `system` has the channels
    at the rows and the law that proposes the jumps. `linear` is the linear model on the nodes.
    """
    work, entry = blank_workspace(linear, plan.messages), 0
    spare = np.full(linear.sites.channels.shape[:2], np.inf)
    for column in range(len(windows)):
        window = windows[column]
        series, start = window[SERIES], window[START]
        free_start, free_end = start == system.rows.first[series], window[FREE_END] > 0
        span = Window(series, plan.nodes[start], window[END], free_start, free_end)
        hold_ends(work, span, plan.states[start], plan.messages)
        times, entry = linear.rows.times, max(entry, path.first[series])
        stored, entry = stored_between(path, series, entry, times[span.start], times[span.last])
        mixture = _mixture(transition, system, tables, work, plan, window, span, stored, rng)
        table = tables.table
        _draw_from(
            transition, system, table, work, spare, plan, window, span, mixture, found, column, rng
        )
