"""This module draws bridges: the jumps of z in one gap, given the modes at both of its ends.

It uses uniformization (Hobolth and Stone 2009). As in `mode_transitions`, the process is a chain
with the matrix R = I + Λ / Ω, which takes a step at each *event* of a Poisson process of rate Ω.
Here Λ is the generator, and Ω the fastest rate of leaving any mode. Over a gap of length h, the
probability of going from mode a to b is

    exp(Λ h)(a, b) = [a = b] exp(-exit rate of a × h) + Σₑ Poisson(e; Ω h) Mₑ,

where Mₑ is the probability that e steps lead from a to b with at least one true jump among them. A
bridge picks one term of this sum. If that is the first, it has no jump. Otherwise its e events get
uniform times, and the mode after each is drawn given that the remaining steps lead to b.

The term is picked by a *level*, a uniform number below the sum, so that a caller who knows the sum
need not compute it again.
"""

import math
from typing import NamedTuple

import numpy as np

from ..jit.compilation import inline, inner_kernel, kernel, loop
from ..linalg.arrays import JumpLaw, Rows
from .mode_transitions import fastest_exit, uniformized_step
from .paths import choose
from .segments import Segment, grown

_UNDERFLOW = 500.0  # expected events, beyond which Poisson probabilities come from logarithms


class Gap(NamedTuple):
    """Describes the time between two adjacent rows."""

    row: int  # that ends it
    group: int  # of its rates
    start: float
    end: float
    speed: float  # Ω


class BridgeEnds(NamedTuple):
    """Holds the end modes of bridges, and the probabilities that e steps lead to the second.

    Those are computed as they are needed, and serve all later gaps with the same rates.
    """

    source: int
    target: int
    reach: np.ndarray  # (events, K) from each mode
    moved: np.ndarray  # (events,) Mₑ: from `source`, with a jump among the steps
    filled: np.ndarray  # (2,) the group that those are for, and how many of them are known
    weights: np.ndarray  # (K,) workspace


@inner_kernel
def bridge_ends(source: int, target: int, n_modes: int, most_events: int) -> BridgeEnds:
    """Allocate the workspace for bridges between two modes, of fewer than `most_events` events."""
    reach, moved = np.empty((most_events, n_modes)), np.empty(most_events)
    for mode in range(n_modes):
        reach[0, mode] = mode == target
    filled = np.empty(2, np.int64)
    moved[0], filled[0], filled[1] = 0.0, -1, 1
    return BridgeEnds(source, target, reach, moved, filled, np.empty(n_modes))


@inline
def _add_event(law: JumpLaw, gap: Gap, ends: BridgeEnds) -> None:
    """Extend `reach` and `moved` to one more step."""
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


@loop
def sum_events(law: JumpLaw, gap: Gap, ends: BridgeEnds, level: float) -> tuple[float, int]:
    """Add up Poisson(e; Ω h) Mₑ until the sum passes `level`. Return the sum and the last e.

    With an infinite level, the sum is the probability of reaching the target with a jump. The
    returned e has a positive term, or is 0 if no term is positive.
    """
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
        # A target that can be reached at all can be reached in K steps.
        adds_more = total > 0.0 and chance > 1e-16 * total
        if total > level or (events > mean and events >= len(ends.weights) and not adds_more):
            break
    return total, last


@loop
def draw_bridge(
    law: JumpLaw,
    gap: Gap,
    ends: BridgeEnds,
    events: int,
    jumps: Segment,
    count: int,
    rng: np.random.Generator,
) -> int:
    """Append a bridge with a jump to the first `count` entries, and return their new number.

    `events` comes from `sum_events`, and `jumps` must have space for so many more entries.
    """
    mode, time, count_before = ends.source, gap.start, count
    for left in range(events, 0, -1):
        # This is the earliest of `left` uniform times in the rest of the gap.
        time = min(time + (gap.end - time) * (1.0 - rng.random() ** (1.0 / left)), gap.end)
        for j in range(len(ends.weights)):
            stays = j == mode and count == count_before
            onward = ends.moved[left - 1] if stays else ends.reach[left - 1, j]
            ends.weights[j] = uniformized_step(law, gap.group, gap.speed, mode, j) * onward
        following = choose(ends.weights, rng.random())
        if following != mode:
            jumps.times[count], jumps.modes[count] = time, following
            mode, count = following, count + 1
    return count


@inline
def has_no_jump(law: JumpLaw, rows: Rows, row: int, mode: int, level: float) -> bool:
    """Tell whether `level` picks the bridge that stays in `mode` all through the gap before `row`.

    This spares a caller most calls of `append_bridge`, and mostly the exponential too.
    """
    hazard = law.exits[rows.rate_group[row - 1], mode] * (rows.times[row] - rows.times[row - 1])
    return level < 1.0 - hazard or level < math.exp(-hazard)


@kernel
def append_bridge(
    law: JumpLaw,
    rows: Rows,
    row: int,
    target: int,
    level: float,
    segment: Segment,
    count: int,
    rng: np.random.Generator,
) -> tuple[Segment, int]:
    """Draw the jumps in the gap before `row`, and append them to a segment's `count` entries.

    They lead from its last mode to `target`, and `level` is uniform below the probability of that,
    which must be positive.
    Returns the segment, which may have been reallocated, and its new number of entries.
    """
    group, source, n_modes = rows.rate_group[row - 1], segment.modes[count - 1], law.exits.shape[1]
    gap = Gap(row, group, rows.times[row - 1], rows.times[row], fastest_exit(law, group))
    if source == target:
        level -= math.exp(-law.exits[group, source] * (gap.end - gap.start))
    if level < 0.0:
        return segment, count
    mean = gap.speed * (gap.end - gap.start)
    # A Poisson number exceeds this bound with a probability below 1e-20.
    ends = bridge_ends(source, target, n_modes, int(mean + 10 * math.sqrt(mean)) + n_modes + 16)
    events = sum_events(law, gap, ends, level)[1]
    if count + events > len(segment.times):
        segment = grown(segment, count, count + events)
    return segment, draw_bridge(law, gap, ends, events, segment, count, rng)
