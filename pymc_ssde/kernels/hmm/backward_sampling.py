"""This module draws a whole path exactly, where the data see z only at the rows.

After the forward pass of `summing`, the modes at the rows are drawn from the last to the first,
each given the one after it. The jumps in each gap are then a bridge between its end modes, which
`ctmc.bridges` draws.

Most gaps have no jump. A mode with the exit rate λ lasts through a gap h with a probability of at
least 1 - λ h, so that much of the probability of keeping the mode is *quiet*: it needs no bridge.
One uniform number decides a whole run of quiet gaps, which ends where the product of their
probabilities falls below it.
"""

import math
from typing import NamedTuple

import numpy as np

from ..ctmc.bridges import BridgeEnds, Gap, bridge_ends, draw_bridge, has_no_jump, sum_events
from ..ctmc.entries import entered_at
from ..ctmc.paths import choose
from ..ctmc.segments import Segment, blank_segment, grown
from ..jit.compilation import inline, kernel, loop
from ..linalg.arrays import Path, Rows
from .summing import WEIGHT, ModeChain, sum_forward

_MAX_BRIDGED = 1e7  # events beyond a hundred per row and entry; more would take seconds to draw


class Drawn(NamedTuple):
    """Holds a path that was drawn given the data, or the reason why none was found."""

    path: Path
    modes: np.ndarray  # at the rows, which are drawn even if the whole path is too long
    found: bool
    impossible_row: int  # by which the data leave no path; -1 if the path is too long instead


class _Changes(NamedTuple):
    """Lists the rows that start a series or end a gap with a jump, from the last to the first."""

    rows: np.ndarray
    targets: np.ndarray  # the mode at which the bridge ends, which is before any known jump
    levels: np.ndarray  # that picks the bridge; negative if it has no jump


@inline
def _bridge_to(
    chain: ModeChain,
    rows: Rows,
    row: int,
    old: int,
    new: int,
    quiet: float,
    rng: np.random.Generator,
) -> tuple[int, float]:
    """Draw the target and the level of the bridge in a gap that is not quiet.

    `quiet` is the part of the gap's transition probability from `old` to `new` that is.
    """
    gap, group, weights = (
        chain.gaps.before[row],
        rows.rate_group[row - 1],
        chain.matrices.work.probs,
    )
    chance = chain.matrices.values[gap, old, new]
    if entered_at(rows, row) >= 0:
        for mode in range(len(weights)):
            rate = chain.law.rates[group, mode, new]
            weights[mode] = chain.matrices.unentered[gap, old, mode] * rate
        new = choose(weights, rng.random())
        chance = chain.matrices.unentered[gap, old, new]
    level = quiet + rng.random() * (chance - quiet)
    if old != new:
        return new, level
    if has_no_jump(chain.law, rows, row, old, level):
        return new, -1.0
    return new, level - math.exp(-chain.law.exits[group, old] * chain.gaps.lengths[gap])


@loop
def _draw_modes(
    chain: ModeChain, rows: Rows, modes: np.ndarray, changes: _Changes, rng: np.random.Generator
) -> int:
    """Fill the `modes` at the rows and the `changes`, and return the number of those."""
    gaps, weights, count = chain.gaps, chain.matrices.work.probs, 0
    new, uniform, run = choose(chain.scratch[WEIGHT], rng.random()), rng.random(), 1.0
    for later in range(len(modes)):
        row, new = max(len(modes) - 1 - later, 0), max(new, 0)  # which makes faster code
        modes[row], gap, quiet, share = new, max(gaps.before[row], 0), 0.0, 0.0
        opens = gap >= len(gaps.lengths)
        if not (opens or gaps.entries[gap]):
            chance = chain.matrices.values[gap, new, new]
            quiet = 1.0 - chain.law.exits[gaps.groups[gap], new] * gaps.lengths[gap]
            quiet = max(min(quiet, chance), 0.0)
            share = quiet / chance if quiet > 0.0 else 0.0
        run *= chain.back[row, new, new] * share
        if uniform < run:
            continue
        for mode in range(len(weights)):
            weights[mode] = chain.back[row, new, mode] * (1.0 - share if mode == new else 1.0)
        old, uniform, run = choose(weights, rng.random()), rng.random(), 1.0
        if weights[old] == 0.0:  # Only rounding has ended the run.
            continue
        target, level = new, -1.0
        if not opens:
            target, level = _bridge_to(chain, rows, row, old, new, quiet * (old == new), rng)
        changes.rows[count], changes.targets[count], changes.levels[count] = row, target, level
        count, new = count + (opens or gaps.entries[gap] or level >= 0.0), old
    return count


@loop
def _expected_events(chain: ModeChain) -> tuple[float, float]:
    """Return the expected number of uniformization events in all gaps, and the most in one."""
    gaps, total, most = chain.gaps, 0.0, 0.0
    for gap in range(len(gaps.lengths)):
        events = chain.matrices.speeds[gaps.groups[gap]] * gaps.lengths[gap]
        total, most = total + gaps.counts[gap] * events, max(most, events)
    return total, most


@inline
def _aimed(work: BridgeEnds, source: int, target: int) -> BridgeEnds:
    """Return a workspace of bridges, made ready for other end modes."""
    for mode in range(len(work.weights)):
        work.reach[0, mode] = mode == target
    work.filled[0] = -1
    return BridgeEnds(source, target, work.reach, work.moved, work.filled, work.weights)


@loop
def _join(
    chain: ModeChain,
    rows: Rows,
    modes: np.ndarray,
    changes: _Changes,
    work: BridgeEnds,
    path: Path,
    progress: tuple[int, int],
    rng: np.random.Generator,
) -> tuple[int, int]:
    """Append the changes to a path while it has room for any bridge.

    `progress` and the result hold the number of changes that are left, and that of the entries. The
    second is -1 if the jumps of some gap are too close together for their times to differ.
    """
    (left, count), segment = progress, Segment(path.times, path.modes)
    while left > 0 and count + len(work.moved) < len(path.times):
        left -= 1
        row, level, known = changes.rows[left], changes.levels[left], count
        series = chain.gaps.before[row] - len(chain.gaps.lengths)
        if series >= 0:
            path.first[series], path.times[count], path.modes[count] = count, 0.0, modes[row]
            count += 1
            continue
        group, start, end = rows.rate_group[row - 1], rows.times[row - 1], rows.times[row]
        if level >= 0.0:
            gap = Gap(row, group, start, end, chain.matrices.speeds[group])
            ends = _aimed(work, modes[row - 1], changes.targets[left])
            events = sum_events(chain.law, gap, ends, level)[1]
            count = draw_bridge(chain.law, gap, ends, events, segment, count, rng)
        if entered_at(rows, row) >= 0:
            path.times[count], path.modes[count] = end, modes[row]
            count += 1
        for entry in range(known, count):  # Rounding may have put two events at one time.
            earlier = max(path.times[entry - 1], start)
            if not path.times[entry] > earlier:
                path.times[entry] = np.nextafter(earlier, np.inf)
        if path.times[count - 1] > end:
            return left, -1
    return left, count


@kernel
def draw_path(chain: ModeChain, rows: Rows, max_entries: int, rng: np.random.Generator) -> Drawn:
    """Draw a whole path from its posterior: first the modes at the rows, then bridges between them.

    The rows must not be `complete`, since their path is known.
    """
    n_rows, n_modes, first = len(rows.times), chain.table.shape[1], np.empty_like(rows.first)
    segment, modes, count = blank_segment(0), np.empty(n_rows, np.int64), 0
    nothing = Path(segment.times, segment.modes, first)
    evidence, reached = sum_forward(chain)
    if evidence == -np.inf:
        return Drawn(nothing, modes[:0], False, reached)
    changes = _Changes(np.empty(n_rows, np.int64), np.empty(n_rows, np.int64), np.empty(n_rows))
    left, (total, most) = _draw_modes(chain, rows, modes, changes, rng), _expected_events(chain)
    if not total < _MAX_BRIDGED + 100.0 * (n_rows + max_entries):
        return Drawn(nothing, modes, False, -1)
    # A Poisson number exceeds this bound with a probability below 1e-20.
    work = bridge_ends(0, 0, n_modes, int(most + 10 * math.sqrt(most)) + n_modes + 16)
    while left > 0 and 0 <= count <= max_entries:
        segment = grown(segment, count, count + left + len(work.moved))
        path = Path(segment.times, segment.modes, first)
        left, count = _join(chain, rows, modes, changes, work, path, (left, count), rng)
    if not 0 <= count <= max_entries:
        return Drawn(nothing, modes, False, -1)
    first[-1] = count
    return Drawn(Path(segment.times[:count], segment.modes[:count], first), modes, True, -1)
