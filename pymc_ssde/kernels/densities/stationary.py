"""Compute the stationary distribution of z, with its gradient.

In the long run z spends the share πₖ of its time in mode k. With Λ the generator, which holds the
rates and has rows that sum to zero, the shares solve

    π Λ = 0,    Σ πₖ = 1.

The algorithm of Grassmann, Taksar and Heyman (1985) removes one mode at a time, and sends each jump
into it straight on to where it would lead. Back substitution then gives the shares. They are NaN if
they depend on the start. These are kernels behind PyTensor Ops, like those of `processes`.
"""

import numpy as np

from ..jit.compilation import kernel, loop
from ..linalg.matrix import Size


@loop
def _eliminate(rates: np.ndarray, order: np.ndarray, exits: np.ndarray) -> bool:
    """Remove one mode after another from `rates`, rerouting its jumps, and tell if that succeeded.

    Nothing is subtracted, so rare modes keep their precision. Modes leave from the end of `order`,
    and `exits` gets their exit rates at that moment. The elimination fails if several modes are
    left that cannot reach each other.
    """
    for mode in range(len(order)):
        order[mode] = mode
    for left in range(len(order) - 1, 0, -1):
        for rank in range(left, -1, -1):
            order[rank], order[left] = order[left], order[rank]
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
    """Return the stationary probabilities (G, K) for each group of rates (G, K, K)."""
    rates, n_modes = rates.copy(), rates.shape[1]
    shares, order, exits = np.zeros(rates.shape[:2]), np.empty(n_modes, np.int64), np.empty(n_modes)
    for group in range(len(rates)):
        own, found = rates[group], shares[group]
        total = 1.0 if _eliminate(own, order, exits) else np.nan
        found[order[0]] = 1.0
        for rank in range(1, n_modes):
            for other in range(rank):
                inflow = found[order[other]] * own[order[other], order[rank]]
                found[order[rank]] += inflow / exits[rank]
            total += found[order[rank]]
        for mode in range(n_modes):
            found[mode] /= total
    return shares


@kernel
def pull_back_stationary_shares(
    size: Size, rates: np.ndarray, shares: np.ndarray, shares_bar: np.ndarray
) -> np.ndarray:
    """Return the gradient in the rates, given the gradient `shares_bar` in the shares π.

    Let x solve Λ x = shares_bar - π · shares_bar. The gradient in the rate from i to j is then πᵢ
    (xᵢ - xⱼ).
    """
    rates, bar, n_modes = rates.copy(), np.empty(rates.shape), rates.shape[1]
    order, exits, x = np.empty(n_modes, np.int64), np.empty(n_modes), np.empty(n_modes)
    for group in range(len(rates)):
        own, mean = rates[group], 0.0
        _eliminate(own, order, exits)
        for mode in range(n_modes):
            mean += shares[group, mode] * shares_bar[group, mode]
        for mode in range(n_modes):
            x[mode] = shares_bar[group, mode] - mean
        for rank in range(n_modes - 1, 0, -1):
            for other in range(rank):
                x[order[other]] += own[order[other], order[rank]] * x[order[rank]] / exits[rank]
        x[order[0]] = 0.0
        for rank in range(1, n_modes):
            total = -x[order[rank]]
            for other in range(rank):
                total += own[order[rank], order[other]] * x[order[other]]
            x[order[rank]] = total / exits[rank]
        for i in range(n_modes):
            for j in range(n_modes):
                bar[group, i, j] = shares[group, i] * (x[i] - x[j])
    return bar
