"""Solve a set of linear equations, one for each mode, which the jumps between modes couple.

For each mode k, the unknown vector xₖ obeys

    Bₖ xₖ + fₖ + Σⱼ rₖⱼ (xⱼ - xₖ) = 0.

Both the means and the covariances of `stationary_moments` have this form. The equations are stacked
into one matrix, factorised by LU decomposition, and solved with iterative refinement. Their size is
known only at run time. A singular system gives NaN or infinity, never an exception.
"""

from typing import NamedTuple

import numpy as np

from ..jit.compilation import inner_kernel, loop, shared_kernel

# The first pass solves. The others win back what is lost to pivots that the units have misled, and
# to adding a slow drift to fast rates.
_PASSES = 3


class CoupledSystem(NamedTuple):
    """Holds the coefficients of the equations, and the LU factors of their matrix."""

    blocks: np.ndarray  # (K, p, p)
    rates: np.ndarray  # (K, K)
    factors: np.ndarray  # (K p, K p)
    swaps: np.ndarray  # (K p,) the row that each row was swapped with, in turn


@loop
def _decompose(matrix: np.ndarray, swaps: np.ndarray) -> None:
    """Overwrite a matrix with its LU factors, by elimination with partial pivoting."""
    for j in range(len(matrix)):
        best = j
        for i in range(j + 1, len(matrix)):
            if abs(matrix[i, j]) > abs(matrix[best, j]):
                best = i
        swaps[j] = best
        for k in range(len(matrix)):
            matrix[j, k], matrix[best, k] = matrix[best, k], matrix[j, k]
        source = matrix[j, j + 1 :]
        for i in range(j + 1, len(matrix)):
            if matrix[i, j] != 0.0:
                factor = matrix[i, j] = matrix[i, j] / matrix[j, j]
                target = matrix[i, j + 1 :]
                for k in range(len(source)):
                    target[k] -= factor * source[k]


@shared_kernel
def coupled_system(blocks: np.ndarray, rates: np.ndarray) -> CoupledSystem:
    """Factorise the equations that have the matrices `blocks` and are coupled by `rates`."""
    n_modes, p, _ = blocks.shape
    matrix, swaps = np.zeros((n_modes * p, n_modes * p)), np.empty(n_modes * p, np.int64)
    for mode in range(n_modes):
        for i in range(p):
            row = mode * p + i
            for j in range(p):
                matrix[row, mode * p + j] = blocks[mode, i, j]
            for other in range(n_modes):
                if other != mode:
                    matrix[row, other * p + i] = rates[mode, other]
                    matrix[row, row] -= rates[mode, other]
    _decompose(matrix, swaps)
    return CoupledSystem(blocks, rates, matrix, swaps)


@loop
def _substitute(factors: np.ndarray, swaps: np.ndarray, x: np.ndarray) -> None:
    """Multiply x in place by the inverse of the factorised matrix."""
    for i in range(len(x)):
        x[i], x[swaps[i]] = x[swaps[i]], x[i]
        for j in range(i):
            x[i] -= factors[i, j] * x[j]
    for i in range(len(x) - 1, -1, -1):
        for j in range(i + 1, len(x)):
            x[i] -= factors[i, j] * x[j]
        x[i] /= factors[i, i]


@loop
def _substitute_transposed(factors: np.ndarray, swaps: np.ndarray, x: np.ndarray) -> None:
    """Multiply x in place by the transposed inverse of the factorised matrix."""
    for i in range(len(x)):
        x[i] /= factors[i, i]
        for j in range(i + 1, len(x)):
            x[j] -= factors[i, j] * x[i]
    for i in range(len(x) - 1, -1, -1):
        for j in range(i):
            x[j] -= factors[i, j] * x[i]
    for i in range(len(x) - 1, -1, -1):
        x[i], x[swaps[i]] = x[swaps[i]], x[i]


@inner_kernel
def _residual(
    system: CoupledSystem, forcing: np.ndarray, x: np.ndarray, transposed: bool
) -> np.ndarray:
    """Evaluate the left-hand sides of the equations at x, as one vector."""
    blocks, rates, (n_modes, p) = system.blocks, system.rates, x.shape
    residual = np.empty(n_modes * p)
    for mode in range(n_modes):
        for i in range(p):
            total = forcing[mode, i]
            for j in range(p):
                total += (blocks[mode, j, i] if transposed else blocks[mode, i, j]) * x[mode, j]
            for other in range(n_modes):
                if transposed:
                    total += rates[other, mode] * x[other, i] - rates[mode, other] * x[mode, i]
                else:
                    total += rates[mode, other] * (x[other, i] - x[mode, i])
            residual[mode * p + i] = total
    return residual


@shared_kernel
def solve_coupled(system: CoupledSystem, forcing: np.ndarray, transposed: bool) -> np.ndarray:
    """Solve the equations, or their transpose, for x of shape (K, p), given f as `forcing`."""
    x, (n_modes, p) = np.zeros(forcing.shape), forcing.shape
    for _ in range(_PASSES):
        error = _residual(system, forcing, x, transposed)
        if transposed:
            _substitute_transposed(system.factors, system.swaps, error)
        else:
            _substitute(system.factors, system.swaps, error)
        for mode in range(n_modes):
            for i in range(p):
                x[mode, i] -= error[mode * p + i]
    return x
