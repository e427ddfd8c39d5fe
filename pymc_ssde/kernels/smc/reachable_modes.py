"""Simulating jumps towards the modes that the next row allows, with weights that undo the aim.

Blind jumps would seldom reach a known mode that is two rare jumps away. Only paths that the data
rule out are left untried here, so a weighted mean is that of the prior. A set of modes is a bit
mask.
"""

import math
from typing import NamedTuple

import numpy as np

from ..ctmc.entries import entered_at
from ..jit.compilation import inline, loop
from ..linalg.arrays import SwitchingSystem


class ReachableModes(NamedTuple):
    ends: int  # the modes in which the gap can end, before any jump that ends it
    viable: int  # those from which one of them can be reached


@inline
def has_mode(modes: int, mode: int) -> bool:
    return (modes >> mode) & 1 == 1


@loop
def find_reachable(system: SwitchingSystem, row: int) -> ReachableModes:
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
    """This quantile of an exponential time, given that it is below `left`."""
    return min(-math.log1p(share * math.expm1(-rate * left)) / rate, left)


@loop
def conditioned_jump(
    rates: np.ndarray, mode: int, left: float, reachable: ReachableModes, rng: np.random.Generator
) -> tuple[float, int, float]:
    """The stay in a viable mode, the next mode or -1 if the time is up, and their weight."""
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
