"""This module simulates jumps towards the modes that the next row allows.

Jumps drawn from the prior would seldom reach a known mode that is two rare jumps away. So a
particle jumps only to modes from which an allowed one can be reached, and is forced to jump while
its own mode is not allowed. Its importance weight is the prior density of its path over that of
this proposal. Only paths that the data rule out are never proposed, so weighted means are unbiased.

A set of modes is held as a bit mask.
"""

import math
from typing import NamedTuple

import numpy as np

from ..ctmc.entries import entered_at
from ..jit.compilation import inline, loop
from ..linalg.arrays import SwitchingSystem


class ReachableModes(NamedTuple):
    """Holds the sets of modes that a path may visit within one gap."""

    ends: int  # the modes in which the gap can end, before any jump that ends it
    viable: int  # those from which one of them can be reached


@inline
def has_mode(modes: int, mode: int) -> bool:
    """Return whether the bit mask `modes` contains `mode`."""
    return (modes >> mode) & 1 == 1


@loop
def find_reachable(system: SwitchingSystem, row: int) -> ReachableModes:
    """Return the modes in which the gap before `row` can end, and those that lead to them."""
    rates, table = system.law.rates[system.rows.rate_group[row - 1]], system.sites.mode_terms
    ends, entered = 0, entered_at(system.rows, row)
    for mode in range(len(rates)):
        if entered >= 0:
            ends |= (rates[mode, entered] > 0.0) << mode
        else:
            ends |= (len(table) == 0 or table[row, mode] > -np.inf) << mode
    viable, earlier = ends, 0
    while viable != earlier:
        earlier = viable
        for source in range(len(rates)):
            for target in range(0 if has_mode(viable, source) else len(rates)):
                viable |= (rates[source, target] > 0.0 and has_mode(viable, target)) << source
    return ReachableModes(ends, viable)


@inline
def wait_within(rate: float, left: float, share: float) -> float:
    """Return the quantile `share` of an exponential time, given that it is below `left`."""
    return min(-math.log1p(share * math.expm1(-rate * left)) / rate, left)


@loop
def conditioned_jump(
    rates: np.ndarray, mode: int, left: float, reachable: ReachableModes, rng: np.random.Generator
) -> tuple[float, int, float]:
    """Draw the next jump from a viable mode, with the time `left` until the gap ends.

    `rates` are those out of `mode`. Return the holding time, the next mode or -1 if the gap ends
    first, and the importance weight of the two.
    """
    total, onward, count = 0.0, 0.0, 0
    for target in range(len(rates)):
        rate = rates[target] * has_mode(reachable.viable, target)
        total, onward, count = total + rates[target], onward + rate, count + (rate > 0.0)
    forced = not has_mode(reachable.ends, mode)
    if forced:
        stay = wait_within(total, left, rng.random())
        weight = -math.expm1(-total * left)
    else:
        stay = min(-math.log(1.0 - rng.random()) / onward, left)
        weight = math.exp((onward - total) * stay)
        if stay == left:
            return stay, -1, weight
    # A jump that is forced tries every target as often, since the data may demand the rarest.
    remaining, chosen = rng.random() * (count if forced else onward), 0
    for target in range(len(rates)):
        if rates[target] > 0.0 and has_mode(reachable.viable, target) and remaining >= 0.0:
            remaining, chosen = remaining - (1.0 if forced else rates[target]), target
    return stay, chosen, weight * count * rates[chosen] / total if forced else weight
