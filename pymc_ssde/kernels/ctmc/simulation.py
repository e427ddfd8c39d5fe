"""This module simulates the jump process forward in time, by the Doob-Gillespie algorithm.

In mode j, with the exit rate λⱼ(t), the next jump comes at the time T at which

    ∫ λⱼ(t) dt, from now to T,

reaches a standard exponential number, the *hazard*. The rates are constant between rows, so the
integral is a sum over gaps. The jump leads to each other mode in proportion to its rate. A jump
whose time is known (see `entries`) cuts the wait short, and is made when it is due.

`simulate_jumps` is that loop, for any `JumpRates`. Draws from the prior, the proposals of the
window moves, importance samples and nonlinear SDEs all use it.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np

from ..jit.compilation import choice, inline, kernel
from ..linalg.arrays import JumpLaw, Path, Rows
from .jump_rates import JumpRates, TableRates, is_homogeneous, known_jump, rates_from
from .paths import choose, require_jump_law
from .segments import Segment

FINISHED, FULL, BARRED, TIED = range(4)
"""A simulation ends in one of these ways: it reaches the last row, its segment has no space for the
next jump, the rates forbid a known jump that is due, or rounding puts two jumps at one time.
"""

_NO_JUMP, _ANY_MODE = -1, -2  # in place of the mode that the next jump enters
_FOR_MODE, _FOR_STAY = 0, 1  # the two uniform numbers of an entry


class Options(NamedTuple):
    """Says how a simulation departs from the plain algorithm."""

    factor: float  # multiplies all rates
    first_quantile: float  # the first stay is drawn from below this quantile of its distribution
    separates_ties: bool  # whether a tied jump moves on to the next float, instead of giving TIED


@inline
def _fresh_uniform(rng: np.random.Generator, entry: int, purpose: int) -> float:
    return rng.random()


@inline
def _stored_uniform(uniforms: np.ndarray, entry: int, purpose: int) -> float:
    return uniforms[entry, purpose]


@choice
def _uniform(randomness: Any, entry: Any, purpose: Any) -> Callable:
    """Return a uniform number for an entry of the path, from a generator or from an array."""
    return _stored_uniform if isinstance(randomness, numba.types.Array) else _fresh_uniform


@inline
def _next_jump(
    rates: JumpRates, times: np.ndarray, row: int, last: int, time: float, mode: int, hazard: float
) -> tuple[int, float, int]:
    """Wait in `mode`, from `time` in the gap after `row`, until the exit rate adds up to `hazard`.

    Returns the row before the gap in which the wait ends, the time, and the mode that a known jump
    enters then. That is `_ANY_MODE` for an ordinary jump, and `_NO_JUMP` on reaching row `last`.
    """
    if is_homogeneous(rates):
        row = max(row, last - 1)  # All gaps are alike, so the last can stand for the rest.
    while row < last:
        rate, end = rates_from(rates, row, mode)[0], times[row + 1]
        if hazard < rate * (end - time):
            return row, min(time + hazard / rate, end), _ANY_MODE
        target = known_jump(rates, row + 1)
        if target >= 0:
            return row, end, target
        hazard -= rate * (end - time)
        row, time = row + 1, end
    return row, time, _NO_JUMP


@inline
def simulate_jumps(
    rates: JumpRates,
    times: np.ndarray,
    start: int,
    last: int,
    segment: Segment,
    count: int,
    options: Options,
    randomness: np.random.Generator | np.ndarray,
) -> tuple[int, int]:
    """Append the jumps from row `start` to row `last` to the first `count` entries of a segment.

    The last of those entries has the mode at `start`, and `times` has the time of each row.
    `randomness` is a generator, or two uniform numbers for each entry that the segment can hold.
    Returns how the simulation ended, and the new number of entries.
    """
    row, time, mode = start, times[start], segment.modes[count - 1]
    factor, quantile = options.factor, options.first_quantile
    while True:
        chance = quantile * _uniform(randomness, count - 1, _FOR_STAY)
        # The plain logarithm is quicker, and as precise for a uniform number that is not scaled.
        hazard = -(math.log(1.0 - chance) if quantile == 1.0 else math.log1p(-chance))
        row, later, target = _next_jump(rates, times, row, last, time, mode, hazard / factor)
        if target == _NO_JUMP:
            return FINISHED, count
        weights = rates_from(rates, row, mode)[1]
        if target >= 0 and not weights[target] > 0.0:
            return BARRED, count
        if count == len(segment.times):
            return FULL, count
        if not later > time:
            if not options.separates_ties:
                return TIED, count
            later = np.nextafter(time, np.inf)
        if target == _ANY_MODE:
            mode = choose(weights, _uniform(randomness, count, _FOR_MODE))
        else:
            mode, row = target, row + 1
        segment.times[count], segment.modes[count] = later, mode
        time, count, quantile = later, count + 1, 1.0


@kernel
def simulate_path(law: JumpLaw, rows: Rows, uniforms: np.ndarray) -> tuple[Path, bool]:
    """Draw a path from the prior, which ignores known jumps, with two `uniforms` for each entry.

    Returns the path, and whether the numbers sufficed. If not, it has the entries that they gave.
    """
    require_jump_law(law)
    times, modes = np.empty(len(uniforms)), np.empty(len(uniforms), np.int64)
    rates = TableRates(law.rates, law.exits, rows.rate_group, rows.entered[:0])
    segment, options = Segment(times, modes), Options(1.0, 1.0, True)
    first, count = np.empty(len(rows.first), np.int64), 0
    for series in range(len(first) - 1):
        first[series], start, last = count, rows.first[series], rows.first[series + 1] - 1
        if count == len(uniforms):
            return Path(times, modes, first), False
        times[count] = 0.0
        modes[count] = choose(law.init_probs[series], uniforms[count, _FOR_MODE])
        outcome, count = simulate_jumps(
            rates, rows.times, start, last, segment, count + 1, options, uniforms
        )
        if outcome == FULL:
            return Path(times, modes, first), False
    first[-1] = count
    return Path(times[:count], modes[:count], first), True
