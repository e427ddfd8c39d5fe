"""Factorise and invert matrices whose size is known only at run time.

Unlike LAPACK under Numba these kernels compile in a moment, skip the zeros of a block-diagonal
matrix, and answer a matrix that is not positive definite with NaN rather than an exception.
"""

import math

import numpy as np

from ..jit.compilation import kernel


@kernel
def factorise(matrix: np.ndarray) -> np.ndarray:
    """Return the lower triangular L with L Lᵀ = `matrix`, reading only its lower triangle."""
    n = len(matrix)
    lower = np.zeros((n, n))
    for j in range(n):
        pivot = matrix[j, j] + lower[j, j]
        lower[j, j] = math.sqrt(pivot) if pivot > 0.0 else np.nan
        for i in range(j + 1, n):
            lower[i, j] = (matrix[i, j] + lower[i, j]) / lower[j, j]
            if lower[i, j] != 0.0:
                for k in range(j + 1, i + 1):
                    lower[i, k] -= lower[i, j] * lower[k, j]
    return lower


@kernel
def invert_lower(lower: np.ndarray) -> np.ndarray:
    """Return the inverse of a lower triangular matrix."""
    n = len(lower)
    inverse = np.zeros((n, n))
    for j in range(n):
        inverse[j, j] = 1.0 / lower[j, j]
        for i in range(j + 1, n):
            for k in range(j, i):
                inverse[i, j] -= lower[i, k] * inverse[k, j] / lower[i, i]
    return inverse


@kernel
def product(left: np.ndarray, right: np.ndarray, transpose: bool) -> np.ndarray:
    """Return `left @ right` for square matrices, or `left @ right.T` if `transpose` is set."""
    n = len(left)
    result = np.zeros((n, n))
    for i in range(n):
        for j in range(n):
            for k in range(n):
                result[i, j] += left[i, k] * (right[j, k] if transpose else right[k, j])
    return result


@kernel
def invert_covariances(covariances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the inverses and log-determinants of a stack of positive definite matrices."""
    count, n, _ = covariances.shape
    inverses, log_dets = np.zeros((count, n, n)), np.zeros(count)
    for index in range(count):
        root = invert_lower(factorise(covariances[index]))
        for k in range(n):
            log_dets[index] -= 2.0 * math.log(root[k, k])
            for i in range(k + 1):
                for j in range(k + 1):
                    inverses[index, i, j] += root[k, i] * root[k, j]
    return inverses, log_dets
