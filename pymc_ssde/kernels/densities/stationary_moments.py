"""Compute the stationary mean mₖ and covariance Cₖ of y in each mode k, with their gradients.

Once z and y have long been running together, the drift, the noise and the arrivals from other modes
balance. Let q be the rates of z, and π its stationary distribution. With the time-reversed rates
rₖⱼ = πⱼ qⱼₖ / πₖ and d = mⱼ - mₖ, the moments solve

    Aₖ mₖ + bₖ + Σⱼ rₖⱼ d = 0,
    Aₖ Cₖ + Cₖ Aₖᵀ + Dₖ + Σⱼ rₖⱼ (Cⱼ - Cₖ + d dᵀ) = 0.

Unlike those for the raw second moments, these equations lose nothing when y is far from zero. The
unknowns of a symmetric matrix are its lower triangle, *packed* row by row.
"""

import math

import numpy as np

from ..jit.compilation import inline, inner_kernel, kernel, loop
from ..linalg.matrix import Size
from .coupled_systems import CoupledSystem, coupled_system, solve_coupled

_SLOWEST = 1e-13  # Rounding alone could cause a decay this slow beside the other rates.
_ROUNDING = 1e-14  # This share of a variance counts as rounding error.


@inline
def _packed(i: int, j: int) -> int:
    """Return the index of entry (i, j) in a packed symmetric matrix."""
    return i * (i + 1) // 2 + j if i >= j else j * (j + 1) // 2 + i


@inner_kernel
def _covariance_system(A: np.ndarray, rates: np.ndarray) -> CoupledSystem:
    """Factorise the equations for the packed covariances."""
    n_modes, n, _ = A.shape
    blocks = np.zeros((n_modes, _packed(n, 0), _packed(n, 0)))
    for mode in range(n_modes):
        for i in range(n):
            for j in range(i + 1):
                for k in range(n):
                    blocks[mode, _packed(i, j), _packed(k, j)] += A[mode, i, k]
                    blocks[mode, _packed(i, j), _packed(i, k)] += A[mode, j, k]
    return coupled_system(blocks, rates)


@inner_kernel
def _rebuild(packed: np.ndarray, cov: np.ndarray) -> int:
    """Write a packed matrix into `cov` as L Lᵀ, and return the rank of its Cholesky factor L.

    The factor is pivoted and clipped, so rounding cannot leave a singular covariance indefinite.
    """
    n, rest = len(cov), packed.copy()
    column = np.empty(n)
    for i in range(n):
        for j in range(n):
            cov[i, j] = 0.0
    for rank in range(n):
        axis, pivot = 0, 0.0
        for i in range(n):
            if rest[_packed(i, i)] > max(pivot, _ROUNDING * packed[_packed(i, i)]):
                axis, pivot = i, rest[_packed(i, i)]
        if pivot == 0.0:
            return rank
        for i in range(n):
            variance = max(rest[_packed(i, i)] + _ROUNDING * packed[_packed(i, i)], 0.0)
            most = math.sqrt(variance)
            column[i] = min(max(rest[_packed(i, axis)] / math.sqrt(pivot), -most), most)
        for i in range(n):
            for j in range(i + 1):
                rest[_packed(i, j)] -= column[i] * column[j]
                cov[i, j] = cov[j, i] = cov[i, j] + column[i] * column[j]
    return n


@inner_kernel
def _is_stable(system: CoupledSystem, A: np.ndarray) -> bool:
    """Tell whether the process is stable in mean square.

    It is if noise on every coordinate leads to a positive definite covariance in every mode. A
    first solution finds the scale of each coordinate, so that the test does not depend on units.
    """
    n_modes, n, _ = A.shape
    noise, cov = np.zeros((n_modes, _packed(n, 0))), np.empty((n, n))
    for mode in range(n_modes):
        for i in range(n):
            noise[mode, _packed(i, i)] = 1.0
    scales = solve_coupled(system, noise, np.bool_(False))
    for mode in range(n_modes):
        for i in range(n):
            noise[mode, _packed(i, i)] = scales[mode, _packed(i, i)]
    response = solve_coupled(system, noise, np.bool_(False))
    for mode in range(n_modes):
        if _rebuild(response[mode], cov) < n:
            return False
        for i in range(n):
            # The terms of the equation must not be so large that the noise is lost among them.
            terms = 0.0
            for j in range(n):
                terms += abs(A[mode, i, j]) * math.sqrt(cov[i, i]) * math.sqrt(cov[j, j])
            for other in range(n_modes):
                terms += system.rates[mode, other] * cov[i, i]
            if not _SLOWEST * terms < noise[mode, _packed(i, i)]:
                return False
    return True


@inner_kernel
def _spreading(rates: np.ndarray, D: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Return the packed Dₖ + Σⱼ rₖⱼ d dᵀ: the variance that noise and jumps add in unit time."""
    n_modes, n = mean.shape
    forcing = np.empty((n_modes, _packed(n, 0)))
    for mode in range(n_modes):
        for i in range(n):
            for j in range(i + 1):
                total = 0.5 * (D[mode, i, j] + D[mode, j, i])
                for other in range(n_modes):
                    square = (mean[other, i] - mean[mode, i]) * (mean[other, j] - mean[mode, j])
                    total += rates[mode, other] * square
                forcing[mode, _packed(i, j)] = total
    return forcing


@kernel
def stationary_moments(
    size: Size, rates: np.ndarray, A: np.ndarray, b: np.ndarray, D: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the means (G, K, n) and covariances (G, K, n, n), given the time-reversed `rates`.

    Both are NaN for a group whose process is not stable in mean square.
    """
    rates, A, b, D = rates.copy(), A.copy(), b.copy(), D.copy()
    means, covs = np.full(b.shape, np.nan), np.full(D.shape, np.nan)
    for group in range(len(b)):
        system = _covariance_system(A[group], rates[group])
        if not _is_stable(system, A[group]):
            continue
        mean = solve_coupled(coupled_system(A[group], rates[group]), b[group], np.bool_(False))
        packed = solve_coupled(system, _spreading(rates[group], D[group], mean), np.bool_(False))
        for mode in range(len(mean)):
            for i in range(mean.shape[1]):
                means[group, mode, i] = mean[mode, i]
            if math.isfinite(packed[mode, 0]):
                _rebuild(packed[mode], covs[group, mode])
    return means, covs


@inner_kernel
def _pull_back_covariances(system: CoupledSystem, covs_bar: np.ndarray, D_bar: np.ndarray) -> None:
    """Write the gradient in D, which is the multiplier of the equations for the covariances."""
    n_modes, n, _ = covs_bar.shape
    packed = np.zeros((n_modes, _packed(n, 0)))
    for mode in range(n_modes):
        for i in range(n):
            for j in range(n):
                packed[mode, _packed(i, j)] += covs_bar[mode, i, j]
    packed = solve_coupled(system, packed, np.bool_(True))
    for mode in range(n_modes):
        for i in range(n):
            for j in range(n):
                D_bar[mode, i, j] = packed[mode, _packed(i, j)] * (1.0 if i == j else 0.5)


@loop
def _pull_back_spreading(
    rates: np.ndarray, mean: np.ndarray, D_bar: np.ndarray, mean_bar: np.ndarray
) -> None:
    """Add to `mean_bar` what the means do to the covariances through `_spreading`."""
    n_modes, n = mean.shape
    for mode in range(n_modes):
        for other in range(n_modes):
            for i in range(n):
                for j in range(n):
                    weight = 2.0 * rates[mode, other] * D_bar[mode, i, j]
                    term = weight * (mean[other, j] - mean[mode, j])
                    mean_bar[other, i] += term
                    mean_bar[mode, i] -= term


@kernel
def pull_back_stationary_moments(
    size: Size,
    rates: np.ndarray,
    A: np.ndarray,
    b: np.ndarray,
    D: np.ndarray,
    means: np.ndarray,
    covs: np.ndarray,
    means_bar: np.ndarray,
    covs_bar: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the gradients in the arguments of `stationary_moments`, by the adjoint equations."""
    rates, A, means_bar, covs_bar = rates.copy(), A.copy(), means_bar.copy(), covs_bar.copy()
    rates_bar, A_bar = np.zeros(rates.shape), np.zeros(A.shape)
    b_bar, D_bar, (n_groups, n_modes, n) = np.empty(b.shape), np.empty(D.shape), b.shape
    for group in range(n_groups):
        r, m, C, weights = rates[group], means[group], covs[group], D_bar[group]
        _pull_back_covariances(_covariance_system(A[group], r), covs_bar[group], weights)
        _pull_back_spreading(r, m, weights, means_bar[group])
        multipliers = solve_coupled(coupled_system(A[group], r), means_bar[group], np.bool_(True))
        for mode in range(n_modes):
            for i in range(n):
                b_bar[group, mode, i] = multipliers[mode, i]
                for j in range(n):
                    A_bar[group, mode, i, j] = multipliers[mode, i] * m[mode, j]
                    for k in range(n):
                        A_bar[group, mode, i, j] += 2.0 * weights[mode, i, k] * C[mode, k, j]
                for other in range(n_modes):
                    step = m[other, i] - m[mode, i]
                    rates_bar[group, mode, other] += multipliers[mode, i] * step
                    for j in range(n):
                        change = C[other, i, j] - C[mode, i, j] + step * (m[other, j] - m[mode, j])
                        rates_bar[group, mode, other] += weights[mode, i, j] * change
    return rates_bar, A_bar, b_bar, D_bar
