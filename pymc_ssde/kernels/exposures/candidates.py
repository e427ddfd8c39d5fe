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
from ..ctmc.segments import Segment, append, entry_at, grown
from ..jit.compilation import inline, inner_kernel, kernel, loop
from ..linalg.arrays import JumpLaw, Path, Rows
from .occupancy import add_shares

_FROM_INTERVALS = 0.8  # the share of such candidates in a gap that is short beside every visit
_DIRECT = 3.0  # of them, those with one jump over those with two
_FALL, _FINEST = 3.0, 1e-9  # an interval's fall in nats from its peak, and its least width
_ROUNDING = 1e-11  # gaps that differ by less than this share have the same probabilities


class Candidates(NamedTuple):
    """Holds one candidate for each gap, indexed by the row that ends the gap.

    A jump that is known to end the gap is no part of its candidate.
    """

    logs: np.ndarray  # (N,) of the weight; minus infinity where there is none
    shares: np.ndarray  # (N, K)
    jumps: Segment
    first: np.ndarray  # (N + 1,) where those of each gap start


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
    ends: BridgeEnds,
    simple: np.ndarray,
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
    source, target = ends.source, ends.target
    chance, simple_total, from_interval = 0.0, 0.0, 0.0
    gap, usual = Gap(begin, -1, 0.0, 0.0, 0.0), 0.0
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
            gap = Gap(row, group, start, end, gap.speed)
        else:
            gap, usual = Gap(row, group, start, end, fastest_exit(law, group)), end - start
            chance = sum_events(law, gap, ends, np.inf)[0]
            simple_total = _weigh_simple(law, gap, ends, simple)
            from_interval = _FROM_INTERVALS / (1.0 + gap.speed * usual) if simple_total else 0.0
        last = final - (entered_at(rows, row) >= 0)
        if last > entry and held.modes[entry] == source and held.modes[last] == target:
            count = append(jumps, count, whole, entry + 1, last + 1)
        elif chance > 0.0:
            uniform = (stratum[0] + rng.random()) / stratum[1]
            if uniform < from_interval:
                count = _draw_from_interval(
                    gap, ends, simple, intervals, uniform / from_interval, jumps, count, rng
                )
            else:
                level = chance * (uniform - from_interval) / (1.0 - from_interval)
                events = sum_events(law, gap, ends, level)[1]
                count = draw_bridge(law, gap, ends, events, jumps, count, rng)
            count = count if _in_order(gap, jumps, known, count) else known
        add_shares((start, end), source, jumps, known, count, shares[row])
        if count > known:
            density = (1.0 - from_interval) / chance
            if from_interval > 0.0 and count - known <= 2:
                ratio = _proposal_over_prior(
                    law, gap, ends, simple, intervals, jumps.modes[known], shares
                )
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
    ends = bridge_ends(endpoint_class[0], endpoint_class[1], n_modes, most_events)
    simple = np.empty(n_modes)
    progress = np.zeros(3, np.int64)  # the series, the row, and the entry of `held`
    while not _fill(
        law,
        rows,
        intervals,
        ends,
        simple,
        held,
        stratum,
        Candidates(logs, shares, jumps, first),
        progress,
        rng,
    ):
        jumps = grown(jumps, first[progress[1]], len(jumps.times))
    return jumps
