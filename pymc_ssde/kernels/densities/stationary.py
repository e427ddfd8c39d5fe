"""The share of time that z spends in each mode in the long run, with its gradient.

The shares are NaN where they depend on the start. These are kernels behind PyTensor Ops, like those
of `densities`.
"""

import numpy as np

from ..jit.compilation import kernel, loop
from ..linalg.matrix import Size


@loop
def _eliminate(rates: np.ndarray, order: np.ndarray, exits: np.ndarray) -> bool:
    """Take out one mode after another, and reroute its jumps (Grassmann, Taksar and Heyman 1985).

    Nothing is subtracted, so rare modes keep their precision. Modes leave from the end of `order`.
    Fails if several are left that cannot reach each other.
    """
    for mode in range(len(order)):
        order[mode] = mode
    for left in range(len(order) - 1, 0, -1):
        for place in range(left, -1, -1):
            order[place], order[left] = order[left], order[place]
            exits[left] = 0.0
            for other in range(left):
                exits[left] += rates[order[left], order[other]]
            if exits[left] > 0.0:
                break
        if not 0.0 < exits[left] < np.inf:
            return False
        for i in range(left):
            share = rates[order[i], order[left]] / exits[left]
            for j in range(left):
                rates[order[i], order[j]] += share * rates[order[left], order[j]]
    return True


@kernel
def stationary_shares(size: Size, rates: np.ndarray) -> np.ndarray:
    """(G, K) from rates (G, K, K)."""
    rates, n_modes = rates.copy(), rates.shape[1]
    shares, order, exits = np.zeros(rates.shape[:2]), np.empty(n_modes, np.int64), np.empty(n_modes)
    for group in range(len(rates)):
        own, found = rates[group], shares[group]
        total = 1.0 if _eliminate(own, order, exits) else np.nan
        found[order[0]] = 1.0
        for place in range(1, n_modes):
            for other in range(place):
                inflow = found[order[other]] * own[order[other], order[place]]
                found[order[place]] += inflow / exits[place]
            total += found[order[place]]
        for mode in range(n_modes):
            found[mode] /= total
    return shares


@kernel
def pull_back_stationary_shares(
    size: Size, rates: np.ndarray, shares: np.ndarray, shares_bar: np.ndarray
) -> np.ndarray:
    """If Λ x is the centred gradient in the shares π, that in the rate i → j is πᵢ (xᵢ - xⱼ)."""
    rates, bar, n_modes = rates.copy(), np.empty(rates.shape), rates.shape[1]
    order, exits, x = np.empty(n_modes, np.int64), np.empty(n_modes), np.empty(n_modes)
    for group in range(len(rates)):
        own, mean = rates[group], 0.0
        _eliminate(own, order, exits)
        for mode in range(n_modes):
            mean += shares[group, mode] * shares_bar[group, mode]
        for mode in range(n_modes):
            x[mode] = shares_bar[group, mode] - mean
        for place in range(n_modes - 1, 0, -1):
            for other in range(place):
                x[order[other]] += own[order[other], order[place]] * x[order[place]] / exits[place]
        x[order[0]] = 0.0
        for place in range(1, n_modes):
            total = -x[order[place]]
            for other in range(place):
                total += own[order[place], order[other]] * x[order[other]]
            x[order[place]] = total / exits[place]
        for i in range(n_modes):
            for j in range(n_modes):
                bar[group, i, j] = shares[group, i] * (x[i] - x[j])
    return bar
