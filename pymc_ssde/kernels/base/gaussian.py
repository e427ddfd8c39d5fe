"""Gaussian algebra, one scalar observation at a time.

Nothing here inverts a matrix, so singular covariances and exact observations need no jitter.
"""

import math

import numpy as np

from .compilation import inline
from .matrix import Size, Value, dot, identity, unit, zero_vector

LOG_2PI = math.log(2.0 * math.pi)
ROUNDING = 1e-13
"""A variance that has shrunk by this factor through cancellation counts as zero."""


@inline
def predict(triple: tuple, mean: Value, cov: Value) -> tuple[Value, Value]:
    F, m, V = triple
    return F @ mean + m, F @ cov @ F.T + V


@inline
def gain(size: Size, cov: Value, loading: Value, variance: float) -> tuple[Value, Value, float]:
    """(L, K, S): observing x turns the mean into L mean + K x, and x has variance S.

    L = I - K loadingᵀ, arranged so that it stays exact when the noise is tiny beside `cov`.
    """
    cross = cov @ loading
    signal = max(dot(loading, cross), 0.0)
    total = signal + variance
    if total == 0.0:
        return identity(size), cross * 0.0, total
    precision = 1.0 / total
    kept = identity(size) * variance
    if len(size) > 1:
        kept = kept + (identity(size) * signal - cross @ loading.T)
    return kept * precision, cross * precision, total


@inline
def update(L: Value, K: Value, value: float, variance: float, mean: Value, cov: Value) -> tuple:
    """Apply a gain in Joseph's form, which keeps the covariance positive semi-definite."""
    return L @ mean + K * value, L @ cov @ L.T + K @ K.T * variance


@inline
def multiply_in(log_part: float, product: float, factor: float) -> tuple[float, float]:
    """Grow exp(log_part) * product by a factor, taking a logarithm only now and then."""
    grown = product * factor
    if 1e-200 < grown < 1e200:
        return log_part, grown
    return log_part + math.log(product) + math.log(factor), 1.0


@inline
def split_off(size: Size, cov: Value, whole: Value, axis: int) -> tuple[Value, float, Value]:
    """One step of the LDLᵀ factorisation of `whole`, of which `cov` is still to be factorised.

    Returns the column of L, the pivot (0 where there is no variance left) and what remains.
    """
    column = cov @ unit(size, axis)
    pivot = column[axis]
    if pivot <= ROUNDING * whole[axis * (len(size) + 1)]:
        return column * 0.0, 0.0, cov
    direction = column * (1.0 / pivot)
    return direction, pivot, cov - direction @ column.T


@inline
def colour(size: Size, mean: Value, cov: Value, noise: Value) -> Value:
    """Turn standard normal noise into a draw from N(mean, cov)."""
    rest = cov
    for axis in range(len(size)):
        direction, pivot, rest = split_off(size, rest, cov, axis)
        mean = mean + direction * (math.sqrt(pivot) * noise[axis])
    return mean


@inline
def whiten(size: Size, mean: Value, cov: Value, draw: Value, noise: Value) -> Value:
    """Invert `colour`. Directions without variance keep their entry of `noise`."""
    rest, residual = cov, draw - mean
    for axis in range(len(size)):
        direction, pivot, rest = split_off(size, rest, cov, axis)
        if pivot > 0.0:
            noise = noise + unit(size, axis) * (residual[axis] / math.sqrt(pivot) - noise[axis])
            residual = residual - direction * residual[axis]
    return noise


@inline
def misfit(size: Size, residual: Value, cov: Value) -> tuple[float, float]:
    """The quadratic form residualᵀ cov⁻¹ residual, and det cov; infinity and 1 if singular."""
    rest, quadratic, determinant = cov, 0.0, 1.0
    for axis in range(len(size)):
        direction, pivot, rest = split_off(size, rest, cov, axis)
        if not pivot > 0.0:
            return np.inf, 1.0
        quadratic += residual[axis] ** 2 / pivot
        determinant *= pivot
        residual = residual - direction * residual[axis]
    return quadratic, determinant


@inline
def is_covariance(size: Size, cov: Value) -> bool:
    """Whether a matrix is symmetric and positive semi-definite, to single precision."""
    n, rest = len(size), cov
    for axis in range(n):
        if not 0.0 <= cov[axis * (n + 1)] < np.inf:
            return False
        rest = split_off(size, rest, cov, axis)[2]
    for i in range(n):
        for j in range(n):
            slack = 1e-5 * math.sqrt(cov[i * (n + 1)]) * math.sqrt(cov[j * (n + 1)])
            if not (
                abs(rest[i * n + j]) <= slack and abs(cov[i * n + j] - cov[j * n + i]) <= slack
            ):
                return False
    return True


@inline
def solve(size: Size, cov: Value, residual: Value) -> Value:
    """cov⁻¹ residual, over the directions that have any variance."""
    rest, elimination, solution = cov, identity(size), zero_vector(size)
    for axis in range(len(size)):
        direction, pivot, rest = split_off(size, rest, cov, axis)
        if pivot != 0.0:
            weights = elimination.T @ unit(size, axis)
            solution = solution + weights * (dot(weights, residual) / pivot)
            elimination = elimination - direction @ weights.T
    return solution
