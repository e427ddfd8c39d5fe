"""This module proposes the jumps of every gap between two given modes, with importance weights.

A *candidate* has at least one jump, and comes from a mixture. With probability 1 - ε it is a bridge
of the prior. With probability ε it is *simple*: it has one jump or two, however rare the rates make
those. A simple candidate that visits two modes is timed by their *proposal interval*, a range that
the data favour for the share of the lower-numbered mode.

Let p be the prior's density of the jumps, B the prior's probability of reaching the end mode with
at least one jump, and s the density of the simple candidates. The weight is

    p / ((1 - ε) p / B + ε s),

which is valid for any intervals. Poor ones only raise its variance.
"""

import math
from typing import NamedTuple

import numpy as np

from ..ctmc.bridges import BridgeEnds, Gap, bridge_ends, draw_bridge, sum_events
from ..ctmc.entries import entered_at
from ..ctmc.mode_transitions import fastest_exit
from ..ctmc.paths import choose
from ..ctmc.segments import Segment, append, grown
from ..jit.compilation import inline, kernel, loop, shared_kernel
from ..linalg.arrays import JumpLaw, Path, Rows
from .occupancy import add_shares

_FROM_INTERVALS = 0.8  # the share of such candidates in a gap that is short beside every visit
_DIRECT = 3.0  # of them, those with one jump over those with two
_FALL, _FINEST = 3.0, 1e-9  # an interval's fall in nats from its peak, and its least width
_ROUNDING = 1e-11  # gaps that differ by less than this share have the same probabilities


class Request(NamedTuple):
    """Asks for R candidates between the same two modes."""

    source: int
    target: int
    rows: np.ndarray  # (R,) that ends the gap of each
    held: Path
    spans: np.ndarray  # (R, 2) jumps of `held`, which are the candidate if they have these ends
    stratum: int  # The others are drawn within this one of `n_strata`.
    n_strata: int


class Candidates(NamedTuple):
    """Holds R candidates. A jump that is known to end a gap is no part of its candidate."""

    logs: np.ndarray  # (R,) of the weight; minus infinity where there is none
    shares: np.ndarray  # (R, K)
    jumps: Segment
    first: np.ndarray  # (R + 1,) where the jumps of each start


@shared_kernel
def spans_in_gaps(path: Path, rows: Rows) -> np.ndarray:
    """Return the entries (N, 2) from which and before which a path jumps in the gap before a row.

    Known jumps are left out. The path may be empty.
    """
    spans, times = np.zeros((len(rows.times), 2), np.int32), rows.times
    for series in range(len(path.first) - 1):
        row = rows.first[series]
        for entry in range(path.first[series] + 1, path.first[series + 1]):
            while times[row] < path.times[entry]:
                row += 1
            if entered_at(rows, row) < 0 or path.times[entry] < times[row]:
                spans[row, 0], spans[row, 1] = spans[row, 0] or entry, entry + 1
    return spans


@inline
def pair_index(one: int, other: int) -> int:
    """Return the index of an unordered pair of different modes, in the order 01, 02, 12, 03, ..."""
    high = max(one, other)
    return high * (high - 1) // 2 + min(one, other)


@inline
def _proposal_interval(
    intervals: np.ndarray, row: int, mode: int, other: int
) -> tuple[float, float]:
    """Return the interval for the share of `mode`, in a gap that it divides with `other`."""
    pair = pair_index(mode, other)
    low, high = intervals[pair, row, 0], intervals[pair, row, 1]
    return (low, high) if mode < other else (1.0 - high, 1.0 - low)


@kernel
def narrow_intervals(intervals: np.ndarray, log_likelihoods: np.ndarray) -> bool:
    """Refit the proposal intervals (N, 2) in place, and tell whether nearly all have settled.

    Each comes from a parabola through the log-likelihoods (3, N) at 1/6, 1/2 and 5/6 of the old.
    """
    moved = 0
    for row in range(len(intervals)):
        centre, step = (
            (intervals[row, 0] + intervals[row, 1]) / 2,
            (intervals[row, 1] - intervals[row, 0]) / 3,
        )
        slope = (log_likelihoods[2, row] - log_likelihoods[0, row]) / (2 * step)
        bend = (
            2 * log_likelihoods[1, row] - log_likelihoods[0, row] - log_likelihoods[2, row]
        ) / step**2
        if not abs(slope) + abs(bend) < np.inf:
            continue
        bend = max(bend, 1e-6 * (1.0 + abs(slope)))
        peak = centre + slope / bend
        best = min(max(peak, 0.0), 1.0)
        reach = math.sqrt((peak - best) ** 2 + 2 * _FALL / bend)
        low, high = max(min(peak - reach, best - _FINEST), 0.0), max(peak + reach, best + _FINEST)
        moved += abs(low - intervals[row, 0]) + abs(min(high, 1.0) - intervals[row, 1]) > step
        intervals[row, 0], intervals[row, 1] = low, min(high, 1.0)
    return moved <= len(intervals) // 100


@inline
def _weigh_simple(law: JumpLaw, gap: Gap, ends: BridgeEnds, simple: np.ndarray) -> float:
    """Fill `simple` with a weight for each mode that a first jump may enter. Return their sum."""
    source, target, rates, detours = ends.source, ends.target, law.rates, 0.0
    for mode in range(len(simple)):
        simple[mode] = rates[gap.group, source, mode] > 0.0 < rates[gap.group, mode, target]
        detours += simple[mode]
    simple[target] = _DIRECT * max(detours, 1.0) * (rates[gap.group, source, target] > 0.0)
    return detours + simple[target]


@inline
def _draw_from_interval(
    gap: Gap,
    ends: BridgeEnds,
    simple: np.ndarray,
    intervals: np.ndarray,
    quantile: float,
    jumps: Segment,
    count: int,
    rng: np.random.Generator,
) -> int:
    """Append a simple candidate to the first `count` jumps, and return their new number.

    `quantile` is uniform, and sets the share of the gap that is spent in the end modes.
    """
    length, mode = gap.end - gap.start, choose(simple, rng.random())
    if mode != ends.target != ends.source:
        outside = math.sqrt(quantile)  # which makes both times uniform
    else:
        low, high = _proposal_interval(intervals, gap.row, ends.source, mode)
        outside = low + quantile * (high - low)
    before = outside if mode == ends.target else outside * rng.random()
    jumps.times[count], jumps.modes[count] = gap.start + before * length, mode
    if mode == ends.target:
        return count + 1
    jumps.times[count + 1] = gap.end - (outside - before) * length
    jumps.modes[count + 1] = ends.target
    return count + 2


@inline
def _proposal_over_prior(
    law: JumpLaw,
    gap: Gap,
    ends: BridgeEnds,
    simple: np.ndarray,
    intervals: np.ndarray,
    mode: int,
    shares: np.ndarray,
) -> float:
    """Return a simple candidate's density over the prior's, before dividing by the kinds' total.

    The candidate's first jump enters `mode`, and `shares` (K,) are its own.
    """
    source, target, length = ends.source, ends.target, gap.end - gap.start
    volume = length * law.rates[gap.group, source, mode]
    if mode != target:
        volume *= length * law.rates[gap.group, mode, target]
    if mode != target != source:
        volume *= 0.5
    else:
        (low, high), share = _proposal_interval(intervals, gap.row, source, mode), shares[source]
        if not low <= share <= high:
            return 0.0
        volume *= (high - low) * (share if source == target else 1.0)
    hazard = 0.0
    for visited in range(len(shares)):
        hazard += shares[visited] * law.exits[gap.group, visited] * length
    return simple[mode] * math.exp(hazard) / volume


@inline
def _in_order(gap: Gap, jumps: Segment, low: int, high: int) -> bool:
    """Tell whether some jumps lie strictly in order within a gap, which rounding can prevent."""
    time = gap.start
    for jump in range(low, high):
        if not time < jumps.times[jump] < gap.end:
            return False
        time = jumps.times[jump]
    return True


@loop
def _fill(
    law: JumpLaw,
    rows: Rows,
    intervals: np.ndarray,
    request: Request,
    work: tuple[BridgeEnds, np.ndarray],
    found: Candidates,
    begin: int,
    rng: np.random.Generator,
) -> int:
    """Draw the candidates from number `begin` on, and return the number of the first that is not.

    If that is not the end, the jumps need a larger buffer.
    """
    (logs, shares, jumps, first), (ends, simple), held = found, work, request.held
    source, target, count = ends.source, ends.target, first[begin]
    chance, simple_total, from_interval = 0.0, 0.0, 0.0
    gap, usual = Gap(begin, -1, 0.0, 0.0, 0.0), 0.0
    for own in range(begin, len(logs)):
        row, low, high = (
            np.int64(request.rows[own]).item(),
            request.spans[own, 0],
            request.spans[own, 1],
        )
        group, start, end = rows.rate_group[row - 1], rows.times[row - 1], rows.times[row]
        logs[own], first[own + 1], known = -np.inf, count, count
        if not start < end:  # The rows are tied, or a series starts.
            shares[own, source] = 1.0
            continue
        if count + len(ends.moved) + high - low > len(jumps.times):
            return own
        if group == gap.group and abs(end - start - usual) <= _ROUNDING * usual:
            gap = Gap(row, group, start, end, gap.speed)
        else:
            gap, usual = Gap(row, group, start, end, fastest_exit(law, group)), end - start
            chance = sum_events(law, gap, ends, np.inf)[0]
            simple_total = _weigh_simple(law, gap, ends, simple)
            from_interval = _FROM_INTERVALS / (1.0 + gap.speed * usual) if simple_total else 0.0
        if high > low and held.modes[low - 1] == source and held.modes[high - 1] == target:
            count = append(jumps, count, Segment(held.times, held.modes), low, high)
        elif chance > 0.0:
            uniform = (request.stratum + rng.random()) / request.n_strata
            if uniform < from_interval:
                count = _draw_from_interval(
                    gap, ends, simple, intervals, uniform / from_interval, jumps, count, rng
                )
            else:
                level = chance * (uniform - from_interval) / (1.0 - from_interval)
                events = sum_events(law, gap, ends, level)[1]
                count = draw_bridge(law, gap, ends, events, jumps, count, rng)
            count = count if _in_order(gap, jumps, known, count) else known
        add_shares((start, end), source, jumps, known, count, shares[own])
        if count > known:
            density = (1.0 - from_interval) / chance
            if from_interval > 0.0 and count - known <= 2:
                ratio = _proposal_over_prior(
                    law, gap, ends, simple, intervals, jumps.modes[known], shares[own]
                )
                density += from_interval * ratio / simple_total
            logs[own], first[own + 1] = -math.log(density), count
    return len(logs)


@shared_kernel
def draw_candidates(
    law: JumpLaw,
    rows: Rows,
    intervals: np.ndarray,
    request: Request,
    most_events: int,
    found: Candidates,
    rng: np.random.Generator,
) -> Segment:
    """Fill `found` with the requested candidates. Return the jumps, which may be reallocated.

    The shares of `found` must be zero, and its jumps are written from the index `first[0]`.
    `most_events` is a safe bound on the number of uniformization events in a gap.
    """
    (logs, shares, jumps, first), n_modes, done = found, law.exits.shape[1], np.int64(0)
    work = bridge_ends(request.source, request.target, n_modes, most_events), np.empty(n_modes)
    while True:
        found = Candidates(logs, shares, jumps, first)
        done = _fill(law, rows, intervals, request, work, found, done, rng)
        if done == len(logs):
            return jumps
        jumps = grown(jumps, first[done], len(jumps.times))
