"""This module handles jumps whose time is known exactly, as the time of a death is.

A row is *entered* if the data say that the path jumps into its mode at exactly its time. The mode
before that jump is not known, and the path's density has the rate of the jump like any other.
Summed over paths, the gap of length h before such a row therefore has the matrix

    exp(Λ h) R,

where Λ is the generator and R is Λ without its diagonal, as in the R package msm.

The rows are *complete* if the entered ones list every jump. Then exp(Λ h) gives way to the diagonal
matrix of the probabilities of not jumping. A row is *bound* if it is entered or the rows are
complete, since the data then say more of the gap before it than in which mode it ends.
"""

import math

import numpy as np

from ..jit.compilation import inline, inner_kernel, kernel, loop
from ..linalg.arrays import JumpLaw, Path, Rows
from .bridges import append_bridge
from .mode_transitions import exponentiate, uniformize
from .paths import choose
from .segments import Segment, entry_at, grown


@inline
def entered_at(rows: Rows, row: int) -> int:
    """Return the mode that the path is known to jump into at the time of `row`, or -1 if none."""
    return rows.entered[row] if len(rows.entered) else -1


@inline
def is_bound(rows: Rows, row: int) -> bool:
    """Tell whether the data say more of the gap before a row than in which mode it ends."""
    return rows.complete or entered_at(rows, row) >= 0


@inline
def has_entry(rows: Rows, start: int, last: int) -> bool:
    """Tell whether a known jump ends any of the gaps between the rows `start` and `last`."""
    for row in range(start + 1, last + 1 if len(rows.entered) else 0):
        if rows.entered[row] >= 0:
            return True
    return False


@loop
def log_entry_rates(law: JumpLaw, rows: Rows, start: int, last: int, segment: Segment) -> float:
    """Return the sum of the log-rates of a segment's known jumps between two rows.

    A simulation makes those jumps with certainty, so its density lacks these factors of the prior.
    """
    total, entry = 0.0, 0
    for row in range(start + 1, last + 1 if len(rows.entered) else 0):
        if rows.entered[row] >= 0:
            entry = entry_at(segment, entry, len(segment.times), rows.times[row])
            source, target = segment.modes[entry - 1], segment.modes[entry]
            total += math.log(law.rates[rows.rate_group[row - 1], source, target])
    return total


@inner_kernel
def append_bound_gap(
    law: JumpLaw,
    rows: Rows,
    row: int,
    target: int,
    segment: Segment,
    count: int,
    rng: np.random.Generator,
) -> tuple[Segment, int]:
    """Draw the jumps in the gap before a bound row, and append them to a segment's `count` entries.

    The mode before a known jump into `target` is drawn first, and then a bridge to that mode.
    Returns the segment, which may have been reallocated, and its new number of entries.
    """
    if entered_at(rows, row) < 0:
        return segment, count
    if not rows.complete:
        group, source = rows.rate_group[row - 1], segment.modes[count - 1]
        switching, n_modes = uniformize(law, group), law.exits.shape[1]
        exponentiate(switching, rows.times[row] - rows.times[row - 1], n_modes)
        chances = switching.transition[0, source]
        for mode in range(n_modes):
            switching.probs[mode] = chances[mode] * law.rates[group, mode, target]
        left = choose(switching.probs, rng.random())
        level = rng.random() * chances[left]
        segment, count = append_bridge(law, rows, row, left, level, segment, count, rng)
    if count == len(segment.times):
        segment = grown(segment, count, count + 1)
    segment.times[count], segment.modes[count] = rows.times[row], target
    return segment, count + 1


@inner_kernel
def bind_transitions(law: JumpLaw, rows: Rows, plain: np.ndarray) -> np.ndarray:
    """Return the log transition matrices `plain`, with those of bound rows replaced by their own.

    `plain` comes from `log_transitions`. It is returned itself if no row can be entered.
    """
    if not len(rows.entered):
        return plain
    logs, n_modes = plain.copy(), law.exits.shape[1]
    before = np.empty(n_modes)
    for row in range(1, len(rows.times)):
        group, gap = rows.rate_group[row - 1], rows.times[row] - rows.times[row - 1]
        for source in range(n_modes if gap > 0.0 and is_bound(rows, row) else 0):
            for mode in range(n_modes):
                stay = -gap * law.exits[group, mode] if mode == source else -np.inf
                before[mode] = stay if rows.complete else plain[row, source, mode]
            for target in range(n_modes):
                total = before[target] if rows.entered[row] < 0 else -np.inf
                for mode in range(n_modes if rows.entered[row] >= 0 else 0):
                    rate = law.rates[group, mode, target]
                    total = np.logaddexp(total, before[mode] + math.log(rate))
                logs[row, source, target] = total
    return logs


@kernel
def entries_of(path: Path, rows: Rows) -> np.ndarray:
    """Return for each row the mode that a path jumps into at exactly its time, or -1 if none."""
    entered, whole = np.full(len(rows.times), -1), Segment(path.times, path.modes)
    for series in range(len(rows.first) - 1):
        entry, stop = path.first[series], path.first[series + 1]
        for row in range(rows.first[series] + 1, rows.first[series + 1]):
            entry = entry_at(whole, entry, stop, rows.times[row])
            if rows.times[row - 1] < path.times[entry] == rows.times[row]:
                entered[row] = path.modes[entry]
    return entered


@kernel
def keeps_entries(path: Path, rows: Rows) -> bool:
    """Tell whether a path makes every known jump, and no other if the rows are complete."""
    found, others = entries_of(path, rows), len(path.times) - (len(path.first) - 1)
    for row in range(len(rows.entered)):
        if rows.entered[row] >= 0 and rows.entered[row] != found[row]:
            return False
        others -= rows.entered[row] >= 0
    return others == 0 or not rows.complete
