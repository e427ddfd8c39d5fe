"""The laws that z, and y in one mode, settle into, with their gradients. NaN where there is none.

These are kernels behind PyTensor Ops, like those of `densities`.
"""

import math

import numpy as np

from ..base.arrays import store_triple, triple_at
from ..base.compilation import inner_kernel, kernel, loop
from ..base.matrix import Size, dot, zero_matrix
from ..states.transitions import prepare_dynamics, transition

# In units of 1 / |A|. Over a longer time, rounding alone could damp an undamped oscillation.
_SHORTEST, _LONGEST = 2.0**7, 2.0**47
_FORGOTTEN = 1e-26  # the squared size of F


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


@inner_kernel
def _settle(size: Size, coefficients: np.ndarray) -> np.ndarray:
    """The transition over so long a time that the start is forgotten, which needs a stable A."""
    moments, n_modes = np.empty(coefficients.shape), len(coefficients)
    dynamics = prepare_dynamics(size, n_modes, coefficients, moments)
    for index in range(n_modes):
        A, m, V = triple_at(size, coefficients, index)
        span, norm, left = _SHORTEST, math.sqrt(dot(A, A)), 1.0
        while left > _FORGOTTEN and span <= _LONGEST and norm > 0.0:
            F, m, V = transition(dynamics, index, span / norm)
            span, left = 16.0 * span, dot(F, F)
        valid = 1.0 if left <= _FORGOTTEN else np.nan
        triple = zero_matrix(size), m * valid, (V + V.T) * (0.5 * valid)
        store_triple(size, triple, moments, index)
    return moments


@kernel
def stationary_moments(size: Size, coefficients: np.ndarray) -> np.ndarray:
    """The triples (0, mean, covariance) from triples (A, b, D)."""
    return _settle(size, coefficients.copy())


@kernel
def pull_back_stationary_moments(
    size: Size, coefficients: np.ndarray, moments: np.ndarray, moments_bar: np.ndarray
) -> np.ndarray:
    """The gradients in b and D are the stationary moments of the SDE that has Aᵀ for A, and the
    gradients in the moments for b and D.
    """
    adjoint, moments, given = coefficients.copy(), moments.copy(), moments_bar.copy()
    for index in range(len(adjoint)):
        A, (_, m_bar, V_bar) = triple_at(size, adjoint, index)[0], triple_at(size, given, index)
        store_triple(size, (A.T, m_bar, (V_bar + V_bar.T) * 0.5), adjoint, index)
    bar = _settle(size, adjoint)
    for index in range(len(bar)):
        (_, m, V), (_, b_bar, D_bar) = triple_at(size, moments, index), triple_at(size, bar, index)
        store_triple(size, (b_bar @ m.T + D_bar @ V * 2.0, b_bar, D_bar), bar, index)
    return bar
