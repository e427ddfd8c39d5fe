"""This module proposes a new segment of the path within a window, which is a range of rows.

A proposal is a draw from the prior with all rates multiplied by a factor c ≥ 1, given the modes at
those ends of the window that are fixed. For a segment with n jumps and the integrated exit rate H,

    prior / proposal ∝ c⁻ⁿ exp((c - 1) H).

The probability of meeting the end modes is the same for a move and its reverse, so it cancels in
the Metropolis-Hastings ratio. Jumps whose time is known are made when they are due, so their rates
enter the ratio too. So does `init_probs` at the start of a series, where the first mode is proposed
uniformly.
"""

import math
from typing import NamedTuple

import numpy as np

from ..ctmc.entries import entered_at, has_entry, log_entry_rates
from ..ctmc.jump_rates import TableRates, prior_rates
from ..ctmc.segments import Segment, append, part
from ..ctmc.simulation import BARRED, FINISHED, FULL, Options, simulate_jumps
from ..jit.compilation import inline, loop
from ..linalg.arrays import JumpLaw, Rows

_SHIFTS = 0.25  # the share of proposals that shift a jump, if y is averaged over exposures
ATTEMPTS = 12
"""A proposal is simulated at most so many times, until it meets the mode at the window's end."""

WHOLE_SERIES = 2**40
"""Windows of this width cut no series."""

_MAX_SPED_UP = 64  # entries; scaled rates that give more were meant to give only a few jumps


class Window(NamedTuple):
    """Names the rows `start` to `last` of a series. An end's mode is free only at a series' end."""

    series: int
    start: int
    last: int
    free_start: bool
    free_end: bool


@inline
def window_of(rows: Rows, series: int, start: int, last: int) -> Window:
    """Return the window over the rows `start` to `last` of a series."""
    free_start, free_end = start == rows.first[series], last == rows.first[series + 1] - 1
    return Window(series, start, last, free_start, free_end)


@inline
def window_end(rows: Rows, series: int, start: int, width: int, rng: np.random.Generator) -> int:
    """Return the last row of the window that begins at `start` and is `width` gaps wide.

    A series' first window is cut short at random, so that the windows' ends vary between sweeps.
    """
    reach = 1 + int(rng.random() * width) if start == rows.first[series] else width
    reach = width if width >= WHOLE_SERIES else reach
    last, final = min(start + reach, rows.first[series + 1] - 1), rows.first[series + 1] - 1
    while last < final and rows.times[last] == 0.0:
        last += 1  # Rows tied with the first share its freedom.
    return final if rows.times[last] == rows.times[final] else last


@inline
def total_hazard(law: JumpLaw, rows: Rows, window: Window, segment: Segment) -> float:
    """Return the integral of the exit rate along a segment, over the time of a window."""
    total, entry = 0.0, 0
    stride = max(window.last - window.start, 1) if len(law.exits) == 1 else 1
    for row in range(window.start, window.last, stride):
        group, time, end = rows.rate_group[row], rows.times[row], rows.times[row + stride]
        while entry + 1 < len(segment.times) and segment.times[entry + 1] <= end:
            total += law.exits[group, segment.modes[entry]] * (segment.times[entry + 1] - time)
            entry += 1
            time = segment.times[entry]
        total += law.exits[group, segment.modes[entry]] * (end - time)
    return total


@inline
def speed_up(law: JumpLaw, rows: Rows, window: Window, jumps: float) -> float:
    """Return a factor on the rates, at least 1, that gives about so many `jumps` in the window."""
    group, dwell, count = rows.rate_group[window.start], 0.0, 0
    for mode in range(law.exits.shape[1]):
        if law.exits[group, mode] > 0.0:
            dwell, count = dwell + 1.0 / law.exits[group, mode], count + 1
    factor = jumps * dwell / (count * (rows.times[window.last] - rows.times[window.start]))
    return max(1.0, factor) if factor < np.inf else 1.0


@loop
def _shifted(
    law: JumpLaw,
    rows: Rows,
    window: Window,
    current: Segment,
    trial: Segment,
    rng: np.random.Generator,
) -> tuple[int, float]:
    """Propose to move one jump a little, and return what `propose` does.

    An observed mean of y over a gap can fix the time of a jump too closely for fresh draws to hit.
    """
    count, start, end = len(current.times), rows.times[window.start], rows.times[window.last]
    if count == 1:
        return 0, 0.0
    entry, gap = 1 + int(rng.random() * (count - 1)), (end - start) / (window.last - window.start)
    old, new = current.times[entry], current.times[entry] + gap * small_step(rng)
    earliest = current.times[entry - 1] if entry > 1 else start
    if not earliest < new < (current.times[entry + 1] if entry + 1 < count else end):
        return 0, 0.0
    source, target, ratio = current.modes[entry - 1], current.modes[entry], 0.0
    for row in range(window.start, window.last):
        low, high, group = rows.times[row], rows.times[row + 1], rows.rate_group[row]
        if old == high and entered_at(rows, row + 1) >= 0:
            return 0, 0.0
        if (low < new <= high) != (low < old <= high):
            log_rate = math.log(law.rates[group, source, target])
            ratio += log_rate if low < new <= high else -log_rate
        longer = min(max(new, low), high) - min(max(old, low), high)
        ratio -= longer * (law.exits[group, source] - law.exits[group, target])
    append(trial, 0, current, 0, count)
    trial.times[entry] = new
    return count, ratio


@inline
def small_step(rng: np.random.Generator) -> float:
    """Draw a symmetric step, in units of a gap, whose scale lies between a thousandth and one."""
    return rng.standard_normal() * math.exp(-7.0 * rng.random())


@inline
def simulate_window(
    rates: TableRates,
    rows: Rows,
    window: Window,
    mode: int,
    segment: Segment,
    options: Options,
    rng: np.random.Generator,
) -> tuple[int, int]:
    """Simulate a whole window from `mode` into `segment`. Return the outcome and the length."""
    segment.times[0], segment.modes[0] = rows.times[window.start], mode
    return simulate_jumps(rates, rows.times, window.start, window.last, segment, 1, options, rng)


@inline
def propose(
    law: JumpLaw,
    rows: Rows,
    window: Window,
    current: Segment,
    trial: Segment,
    rng: np.random.Generator,
) -> tuple[int, float]:
    """Write a proposal to replace `current` into `trial`. Return its length and a log ratio.

    The ratio is that of prior over proposal for the new segment, divided by that for the current
    one. The length is 0 if there is nothing new to try, and -1 if the segment does not fit in
    `trial`.
    """
    if rows.coupling > 0.0 and rng.random() < _SHIFTS:
        return _shifted(law, rows, window, current, trial, rng)
    start_mode, end_mode = current.modes[0], current.modes[len(current.modes) - 1]
    crossing = start_mode != end_mode and not (window.free_start or window.free_end)
    factor = speed_up(law, rows, window, (0.0 if crossing else 0.7) + 1.6 * rng.random())
    if factor > 1.0 and len(current.times) > _MAX_SPED_UP:
        return 0, 0.0
    quantile = 1.0
    if crossing and not has_entry(rows, window.start, window.last):
        # Some jump must happen, so the first waiting time can be truncated to the window.
        quantile = -math.expm1(-factor * total_hazard(law, rows, window, part(current, 0, 1)))
    rates, options = prior_rates(law, rows), Options(factor, quantile, False)
    capacity = min(_MAX_SPED_UP, len(trial.times)) if factor > 1.0 else len(trial.times)
    for _ in range(ATTEMPTS):
        mode = int(rng.random() * law.exits.shape[1]) if window.free_start else start_mode
        outcome, count = simulate_window(
            rates, rows, window, mode, part(trial, 0, capacity), options, rng
        )
        if outcome == BARRED:
            continue
        if outcome != FINISHED:
            return -1 if outcome == FULL and factor == 1.0 else 0, 0.0
        if window.free_end or trial.modes[count - 1] == end_mode:
            if count == 1 and len(current.times) == 1 and mode == start_mode:
                return 0, 0.0
            hazard = total_hazard(law, rows, window, part(trial, 0, count))
            hazard -= total_hazard(law, rows, window, current)
            ratio = (factor - 1.0) * hazard - (count - len(current.times)) * math.log(factor)
            ratio += log_entry_rates(law, rows, window.start, window.last, part(trial, 0, count))
            ratio -= log_entry_rates(law, rows, window.start, window.last, current)
            if window.free_start:
                init_probs = law.init_probs[window.series]
                ratio += math.log(init_probs[trial.modes[0]]) - math.log(init_probs[start_mode])
            return count, ratio
    return 0, 0.0
