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

from ..ctmc.entries import entered_at
from ..ctmc.mode_transitions import fastest_exit, uniformized_step
from ..ctmc.paths import choose
from ..ctmc.segments import Segment, append, entry_at, grown
from ..jit.compilation import inline, inner_kernel, kernel, loop
from ..linalg.arrays import JumpLaw, Path, Rows
from .occupancy import add_shares

_FROM_INTERVALS = 0.8  # the share of such candidates in a gap that is short beside every visit
_DIRECT = 3.0  # of them, those with one jump over those with two
_FALL, _FINEST = 3.0, 1e-9  # an interval's fall in nats from its peak, and its least width
_ROUNDING = 1e-11  # gaps that differ by less than this share have the same probabilities
_UNDERFLOW = 500.0  # events in a gap, beyond which their chances are worked out in logarithms


class Candidates(NamedTuple):
    """Holds one candidate for each gap, indexed by the row that ends the gap.

    A jump that is known to end the gap is no part of its candidate.
    """

    logs: np.ndarray  # (N,) of the weight; minus infinity where there is none
    shares: np.ndarray  # (N, K)
    jumps: Segment
    first: np.ndarray  # (N + 1,) where those of each gap start


class _Ends(NamedTuple):
    """The two modes, and the chance that e events of the uniformized chain lead to `target`."""

    source: int
    target: int
    reach: np.ndarray  # (events, K) from each mode
    moved: np.ndarray  # (events,) from `source`, with a jump among them
    filled: np.ndarray  # the group that those are for, and how many events they hold
    simple: np.ndarray  # (K,) the weight of a simple candidate by the mode that it first enters
    weights: np.ndarray  # (K,) workspace


class _Gap(NamedTuple):
    row: int
    group: int
    start: float
    end: float
    speed: float  # Ω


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
        reach = math.hypot(peak - best, math.sqrt(2 * _FALL / bend))
        low, high = max(min(peak - reach, best - _FINEST), 0.0), max(peak + reach, best + _FINEST)
        moved += abs(low - intervals[row, 0]) + abs(min(high, 1.0) - intervals[row, 1]) > step
        intervals[row, 0], intervals[row, 1] = low, min(high, 1.0)
    return moved <= len(intervals) // 100


@loop
def _add_event(law: JumpLaw, gap: _Gap, ends: _Ends) -> None:
    events, n_modes, source = ends.filled[1], len(ends.weights), ends.source
    for i in range(n_modes):
        total = 0.0
        for j in range(n_modes):
            total += uniformized_step(law, gap.group, gap.speed, i, j) * ends.reach[events - 1, j]
        ends.reach[events, i] = total
    total = 0.0
    for j in range(n_modes):
        onward = ends.moved[events - 1] if j == source else ends.reach[events - 1, j]
        total += uniformized_step(law, gap.group, gap.speed, source, j) * onward
    ends.moved[events], ends.filled[1] = total, events + 1


@inline
def _sum_events(law: JumpLaw, gap: _Gap, ends: _Ends, level: float) -> tuple[float, int]:
    """The chance of a bridge with a jump, up to the number of events at which it passes `level`."""
    if ends.filled[0] != gap.group:
        ends.filled[0], ends.filled[1] = gap.group, 1
    mean = gap.speed * (gap.end - gap.start)
    chance, total, last = math.exp(-mean), 0.0, 0
    for events in range(1, len(ends.moved)):
        if events == ends.filled[1]:
            _add_event(law, gap, ends)
        chance *= mean / events
        if mean > _UNDERFLOW:
            chance = math.exp(events * math.log(mean) - mean - math.lgamma(events + 1.0))
        if chance * ends.moved[events] > 0.0:
            total, last = total + chance * ends.moved[events], events
        spent = events > mean and events >= len(ends.weights) and not chance > 1e-16 * total > 0.0
        if total > level or spent:
            break
    return total, last


@loop
def _bridge(
    law: JumpLaw,
    gap: _Gap,
    ends: _Ends,
    level: float,
    jumps: Segment,
    count: int,
    rng: np.random.Generator,
) -> int:
    mode, time, known = ends.source, gap.start, count
    for left in range(_sum_events(law, gap, ends, level)[1], 0, -1):
        time += (gap.end - time) * (1.0 - rng.random() ** (1.0 / left))
        for j in range(len(ends.weights)):
            stays = j == mode and count == known
            onward = ends.moved[left - 1] if stays else ends.reach[left - 1, j]
            ends.weights[j] = uniformized_step(law, gap.group, gap.speed, mode, j) * onward
        following = choose(ends.weights, rng.random())
        if following != mode:
            jumps.times[count], jumps.modes[count] = time, following
            mode, count = following, count + 1
    return count


@inline
def _weigh_simple(law: JumpLaw, gap: _Gap, ends: _Ends) -> float:
    """Weigh each kind of simple candidate by the mode that it first enters, and return the sum."""
    source, target, rates, detours = ends.source, ends.target, law.rates, 0.0
    for mode in range(len(ends.simple)):
        ends.simple[mode] = rates[gap.group, source, mode] > 0.0 < rates[gap.group, mode, target]
        detours += ends.simple[mode]
    ends.simple[target] = _DIRECT * max(detours, 1.0) * (rates[gap.group, source, target] > 0.0)
    return detours + ends.simple[target]


@inline
def _draw_from_interval(
    gap: _Gap,
    ends: _Ends,
    intervals: np.ndarray,
    quantile: float,
    jumps: Segment,
    count: int,
    rng: np.random.Generator,
) -> int:
    """Append a simple candidate to the first `count` jumps, and return their new number.

    `quantile` is uniform, and sets the share of the gap that is spent in the end modes.
    """
    length, mode = gap.end - gap.start, choose(ends.simple, rng.random())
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
    law: JumpLaw, gap: _Gap, ends: _Ends, intervals: np.ndarray, mode: int, shares: np.ndarray
) -> float:
    """Return a simple candidate's density over the prior's, before dividing by the kinds' total.

    The candidate's first jump enters `mode`.
    """
    source, target, length = ends.source, ends.target, gap.end - gap.start
    volume = length * law.rates[gap.group, source, mode]
    if mode != target:
        volume *= length * law.rates[gap.group, mode, target]
    if mode != target != source:
        volume *= 0.5
    else:
        (low, high), share = (
            _proposal_interval(intervals, gap.row, source, mode),
            shares[gap.row, source],
        )
        if not low <= share <= high:
            return 0.0
        volume *= (high - low) * (share if source == target else 1.0)
    hazard = 0.0
    for visited in range(shares.shape[1]):
        hazard += shares[gap.row, visited] * law.exits[gap.group, visited] * length
    return ends.simple[mode] * math.exp(hazard) / volume


@inline
def _in_order(gap: _Gap, jumps: Segment, low: int, high: int) -> bool:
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
    ends: _Ends,
    held: Path,
    stratum: tuple[int, int],
    found: Candidates,
    progress: np.ndarray,
    rng: np.random.Generator,
) -> bool:
    """Draw candidates from the row that `progress` names, and tell whether all rows are done.

    If not, the jumps need a larger buffer, and `progress` says where to resume.
    """
    (logs, shares, jumps, first), whole = found, Segment(held.times, held.modes)
    series, begin, final, count = progress[0], progress[1], progress[2], first[progress[1]]
    source, target, chance, simple_total, from_interval = (ends.source, ends.target, 0.0, 0.0, 0.0)
    gap, usual = _Gap(begin, -1, 0.0, 0.0, 0.0), 0.0
    for row in range(begin, len(logs)):
        logs[row], first[row + 1] = -np.inf, count
        if row == rows.first[series + 1]:
            series, final = series + 1, held.first[series + 1]
        if row == rows.first[series] or rows.times[row - 1] == rows.times[row]:
            shares[row, source] = 1.0
            continue
        group, start, end = rows.rate_group[row - 1], rows.times[row - 1], rows.times[row]
        entry, known = final, count
        final = entry_at(whole, entry, held.first[series + 1], end)
        if count + len(ends.moved) + final - entry > len(jumps.times):
            progress[0], progress[1], progress[2] = series, row, entry
            return False
        if group == gap.group and abs(end - start - usual) <= _ROUNDING * usual:
            gap = _Gap(row, group, start, end, gap.speed)
        else:
            gap, usual = _Gap(row, group, start, end, fastest_exit(law, group)), end - start
            chance, simple_total = (
                _sum_events(law, gap, ends, np.inf)[0],
                _weigh_simple(law, gap, ends),
            )
            from_interval = _FROM_INTERVALS / (1.0 + gap.speed * usual) if simple_total else 0.0
        last = final - (entered_at(rows, row) >= 0)
        if last > entry and held.modes[entry] == source and held.modes[last] == target:
            count = append(jumps, count, whole, entry + 1, last + 1)
        elif chance > 0.0:
            uniform = (stratum[0] + rng.random()) / stratum[1]
            if uniform < from_interval:
                count = _draw_from_interval(
                    gap, ends, intervals, uniform / from_interval, jumps, count, rng
                )
            else:
                level = chance * (uniform - from_interval) / (1.0 - from_interval)
                count = _bridge(law, gap, ends, level, jumps, count, rng)
            count = count if _in_order(gap, jumps, known, count) else known
        add_shares(rows, row, source, jumps, known, count, shares)
        if count > known:
            density = (1.0 - from_interval) / chance
            if from_interval > 0.0 and count - known <= 2:
                ratio = _proposal_over_prior(law, gap, ends, intervals, jumps.modes[known], shares)
                density += from_interval * ratio / simple_total
            logs[row], first[row + 1] = -math.log(density), count
    return True


@inner_kernel
def draw_candidates(
    law: JumpLaw,
    rows: Rows,
    intervals: np.ndarray,
    endpoint_class: tuple[int, int],
    held: Path,
    stratum: tuple[int, int],
    most_events: int,
    found: Candidates,
    rng: np.random.Generator,
) -> Segment:
    """Fill `found` with a candidate of one endpoint class for every gap.

    The shares of `found` must be zero, and its jumps are written from the index `first[0]`. Where
    the path `held` is in this class, its own jumps are the candidate. The others are drawn within
    stratum number `stratum[0]` of `stratum[1]`. `most_events` is a safe bound on the number of
    uniformization events in a gap. Returns the jumps, which may have been reallocated.
    """
    (logs, shares, jumps, first), n_modes = found, law.exits.shape[1]
    reach, moved = np.zeros((most_events, n_modes)), np.zeros(most_events)
    buffers = np.empty(n_modes), np.empty(n_modes)
    ends = _Ends(endpoint_class[0], endpoint_class[1], reach, moved, np.full(2, -1), *buffers)
    progress = np.zeros(3, np.int64)  # the series, the row, and the entry of `held`
    reach[0, endpoint_class[1]] = 1.0
    while not _fill(
        law,
        rows,
        intervals,
        ends,
        held,
        stratum,
        Candidates(logs, shares, jumps, first),
        progress,
        rng,
    ):
        jumps = grown(jumps, first[progress[1]], len(jumps.times))
    return jumps
