"""Condition a normal initial state on the values of its first coordinates, with gradients.

If (u, v) is jointly normal, then v given u is normal with

    mean = E v + Cᵥᵤ Cᵤᵤ⁻¹ (u - E u),    covariance = Cᵥᵥ - Cᵥᵤ Cᵤᵤ⁻¹ Cᵤᵥ.

The coordinates of u are eliminated one at a time, so that Cᵤᵤ may be singular and values may be
missing. Moments have the leading axes (S, K), for the series and the first mode. The values of u
have shape (S, m).
"""

import math

import numpy as np

from ..jit.compilation import inner_kernel, kernel
from ..linalg.matrix import Size

# A variance this far below its earlier value, or a deviation this far below the mean, is zero.
_ROUNDING = 1e-13


@inner_kernel
def _eliminate(mean: np.ndarray, cov: np.ndarray, values: np.ndarray) -> tuple:
    """Condition on one value after another, but for those that are missing or already certain.

    Returns the conditional mean and covariance, the matrix that turns the coordinates into their
    residuals, and the inverse covariance of the values times their distance from the mean.
    """
    n, centre, rest = len(mean), mean.copy(), cov.copy()
    residuals, scores = np.zeros((n, n)), np.zeros(n)
    for i in range(n):
        residuals[i, i] = 1.0
    for axis in range(len(values)):
        pivot, innovation = rest[axis, axis], values[axis] - centre[axis]
        least = max(_ROUNDING * cov[axis, axis], (_ROUNDING * mean[axis]) ** 2)
        if pivot <= least or math.isnan(values[axis]):
            continue
        for i in range(axis + 1):
            scores[i] += residuals[axis, i] * innovation / pivot
        for i in range(axis + 1, n):
            gain = rest[i, axis] / pivot
            centre[i] += gain * innovation
            for j in range(n):
                residuals[i, j] -= gain * residuals[axis, j]
                rest[i, j] -= gain * rest[axis, j]
    return centre, rest, residuals, scores


@kernel
def conditional_start(
    size: Size, means: np.ndarray, covs: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the means and covariances of the last coordinates, given the first as `values`."""
    means, covs, values = means.copy(), covs.copy(), values.copy()
    (n_series, n_modes, total), m = means.shape, values.shape[1]
    n = total - m
    own_means, own_covs = np.empty((n_series, n_modes, n)), np.zeros((n_series, n_modes, n, n))
    for series in range(n_series):
        for mode in range(n_modes):
            mean, cov, own = means[series, mode], covs[series, mode], own_covs[series, mode]
            centre, rest, _, _ = _eliminate(mean, cov, values[series])
            for i in range(n):
                own_means[series, mode, i] = centre[m + i]
                if rest[m + i, m + i] <= _ROUNDING * cov[m + i, m + i]:
                    continue
                for j in range(i + 1):
                    if j == i or own[j, j] != 0.0:
                        own[i, j] = own[j, i] = rest[m + i, m + j]
    return own_means, own_covs


@kernel
def pull_back_conditional_start(
    size: Size,
    means: np.ndarray,
    covs: np.ndarray,
    values: np.ndarray,
    own_means: np.ndarray,
    own_covs: np.ndarray,
    own_means_bar: np.ndarray,
    own_covs_bar: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the gradients in the arguments of `conditional_start`.

    With P the last rows of the residuals' matrix, a change dC of the joint covariance changes the
    conditional one by P dC Pᵀ, and the conditional mean by P dC times the scores.
    """
    means, covs, values = means.copy(), covs.copy(), values.copy()
    (n_series, n_modes, total), m = means.shape, values.shape[1]
    means_bar, covs_bar = np.zeros(means.shape), np.zeros(covs.shape)
    values_bar = np.zeros(values.shape)
    for series in range(n_series):
        for mode in range(n_modes):
            _, _, P, scores = _eliminate(means[series, mode], covs[series, mode], values[series])
            mean_bar, cov_bar = means_bar[series, mode], covs_bar[series, mode]
            for i in range(total):
                for k in range(m, total):
                    mean_bar[i] += P[k, i] * own_means_bar[series, mode, k - m]
                    for other in range(m, total):
                        weight = P[k, i] * own_covs_bar[series, mode, k - m, other - m]
                        for j in range(total):
                            cov_bar[i, j] += weight * P[other, j]
                for j in range(m):
                    cov_bar[i, j] += mean_bar[i] * scores[j]
            for i in range(m):
                values_bar[series, i] -= mean_bar[i]
    return means_bar, covs_bar, values_bar
