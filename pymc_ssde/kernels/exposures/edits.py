"""This module proposes small changes to the jumps within a window, which is a range of rows.

Overlapping exposures fix the time spent in each mode closely, and say less about how that time is
laid out. A fresh draw of the window seldom gets the time right, so these proposals start from the
present jumps. A *shift* moves one jump, or two adjacent ones together. A *split* turns one jump
from mode j to k, at the time τ, into three:

    j → k at τ - u,        k → j at τ - u + v,        j → k at τ + v.

That leaves the time in each mode as it was. u and v are uniform up to a and b, the times from τ to
the jumps before and after it, or else to the window's ends. A *merge* undoes a split. The map has
the Jacobian 1, and a split has as many jumps to choose from as its merge has triples, so the
reversible-jump ratio of a split is a b times the ratio of the priors.
"""

import math

import numpy as np

from ..ctmc.entries import entered_at
from ..ctmc.segments import Segment, append, part
from ..jit.compilation import inline, loop
from ..linalg.arrays import JumpLaw, Rows
from ..moves.proposals import Window, total_hazard

_SHIFTS = 0.2  # the share of shifts; splits and merges have half of the rest each
_FINEST = 5.0  # A shift's scale lies between the window's length and exp(-5) times that.


@loop
def _log_prior(law: JumpLaw, rows: Rows, window: Window, segment: Segment) -> float:
    """Return the log-density of a segment's jumps, or minus infinity if it lacks a known one."""
    total, entry, (times, modes) = -total_hazard(law, rows, window, segment), 0, segment
    for row in range(window.start + 1, window.last + 1):
        while entry + 1 < len(times) and times[entry + 1] <= rows.times[row]:
            entry += 1
            total += math.log(law.rates[rows.rate_group[row - 1], modes[entry - 1], modes[entry]])
        entered = entered_at(rows, row)
        if entered >= 0 and not (times[entry] == rows.times[row] and modes[entry] == entered):
            return -np.inf
    return total


@inline
def _room(segment: Segment, entry: int, span: tuple[float, float]) -> tuple[float, float]:
    """Return the times from a jump to the ones before and after it, or to the ends of `span`."""
    times = segment.times
    earlier = times[entry - 1] if entry > 1 else span[0]
    later = times[entry + 1] if entry + 1 < len(times) else span[1]
    return times[entry] - earlier, later - times[entry]


@inline
def _shift(
    current: Segment, trial: Segment, span: tuple[float, float], rng: np.random.Generator
) -> tuple[int, float]:
    """Move one jump or two by a symmetric step."""
    count = append(trial, 0, current, 0, len(current.times))
    entry, moved = 1 + int(rng.random() * (count - 1)), 1 + int(rng.random() * 2)
    step = (span[1] - span[0]) * rng.standard_normal() * math.exp(-_FINEST * rng.random())
    for jump in range(entry, min(entry + moved, count)):
        trial.times[jump] += step
    return count, 0.0


@inline
def _split(
    current: Segment, trial: Segment, span: tuple[float, float], rng: np.random.Generator
) -> tuple[int, float]:
    """Turn one jump into three."""
    length = len(current.times)
    entry = 1 + int(rng.random() * (length - 1))
    before, after = _room(current, entry, span)
    count = append(trial, append(trial, 0, current, 0, entry + 1), current, entry - 1, length)
    earlier, later = before * rng.random(), after * rng.random()
    trial.times[entry] -= earlier
    trial.times[entry + 1] = trial.times[entry] + later
    trial.times[entry + 2] += later
    return count, math.log(before * after)


@inline
def _merge(
    current: Segment, trial: Segment, span: tuple[float, float], rng: np.random.Generator
) -> tuple[int, float]:
    """Turn three jumps between the same two modes into one."""
    (times, modes), length = current, len(current.times)
    entry = 1 + int(rng.random() * (length - 3))
    if length < 4 or modes[entry - 1] != modes[entry + 1] or modes[entry] != modes[entry + 2]:
        return 0, 0.0
    count = append(trial, append(trial, 0, current, 0, entry + 1), current, entry + 3, length)
    trial.times[entry] += times[entry + 2] - times[entry + 1]
    before, after = _room(part(trial, 0, count), entry, span)
    return count, -math.log(before * after)


@loop
def propose_edit(
    law: JumpLaw,
    rows: Rows,
    window: Window,
    current: Segment,
    trial: Segment,
    rng: np.random.Generator,
) -> tuple[int, float]:
    """Write a shift, a split or a merge of `current` into `trial`, which must have space for it.

    Return the new length, which is 0 if there is nothing to try, and the log Metropolis-Hastings
    ratio without the likelihood.
    """
    if len(current.times) == 1:
        return 0, 0.0
    span, kind = (rows.times[window.start], rows.times[window.last]), rng.random()
    if kind < _SHIFTS:
        count, log_ratio = _shift(current, trial, span, rng)
    elif kind < (1.0 + _SHIFTS) / 2:
        count, log_ratio = _split(current, trial, span, rng)
    else:
        count, log_ratio = _merge(current, trial, span, rng)
    time, valid = span[0], count > 0
    for entry in range(1, count):
        valid, time = valid and time < trial.times[entry] <= span[1], trial.times[entry]
    if not valid:
        return 0, 0.0
    log_ratio += _log_prior(law, rows, window, part(trial, 0, count))
    log_ratio -= _log_prior(law, rows, window, current)
    return (count, log_ratio) if log_ratio > -np.inf else (0, 0.0)
