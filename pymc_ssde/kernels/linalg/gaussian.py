"""Predict, condition and draw from normal distributions, one scalar observation at a time.

Let y ~ N(mean, C), and observe v ~ N(h · y, r). The Kalman update is

    s = hᵀ C h + r,    K = C h / s,    mean ← mean + K (v - h · mean),    C ← C - K hᵀ C.

The observation leaves the *share* r / s of the variance along h. If that share is tiny, the
subtraction cancels, so the update takes Joseph's form instead:

    C ← L C Lᵀ + r K Kᵀ,    where L = I - K hᵀ.

The `kept_*` functions multiply by L. Draws, densities and solutions use the factorisation of
`split_off`, which skips directions without variance. Nothing here inverts a matrix, so singular
covariances and exact observations need no jitter.
"""

import math

import numpy as np

from ..jit.compilation import inline, loop
from .matrix import Size, Value, dot, identity, ones, row_of, unit, zero_vector

LOG_2PI = math.log(2.0 * math.pi)
ROUNDING = 1e-13
"""A variance that has shrunk by this factor through cancellation counts as zero."""
_PLAIN = 1e-3  # the share of a variance that an observation must leave for subtraction to be safe
_FAINT = 1e-9  # Below this share, even Joseph's form needs a factorised covariance.


@inline
def symmetric(size: Size, matrix: Value) -> Value:
    """Remove the asymmetry of rounding, which unstable dynamics would grow from row to row."""
    return matrix if len(size) == 1 else (matrix + matrix.T) * 0.5


@inline
def predict(size: Size, triple: tuple, mean: Value, cov: Value) -> tuple[Value, Value]:
    """Return the mean and covariance of y after the transition (F, m, V) in `triple`."""
    F, m, V = triple
    return F @ mean + m, symmetric(size, F @ cov @ F.T + V)


@inline
def is_plain(size: Size, share: float) -> bool:
    """Tell whether an update that leaves this share of the variance can safely subtract."""
    return len(size) > 1 and share > _PLAIN


@inline
def _kept_diagonal(size: Size, left: Value, right: Value, share: float) -> Value:
    """Return the diagonal of I - left rightᵀ, given `share` = 1 - left · right."""
    return ones(size) * share + (ones(size) * dot(left, right) - left * right)


@inline
def kept_vector(size: Size, left: Value, right: Value, share: float, vector: Value) -> Value:
    """Return (I - left rightᵀ) vector, given `share` = 1 - left · right without cancellation.

    The diagonal is applied apart, so that the result stays accurate however tiny the share is.
    """
    if len(size) == 1:
        return vector * share
    others = ones(size) * dot(right, vector) - right * vector
    return _kept_diagonal(size, left, right, share) * vector - left * others


@loop
def kept_matrix(size: Size, left: Value, right: Value, share: float, matrix: Value) -> Value:
    """Return (I - left rightᵀ) matrix, by the method of `kept_vector` for each column."""
    if len(size) == 1:
        return matrix * share
    across = ones(size).T
    others = ones(size) @ (right.T @ matrix) - (right @ across) * matrix
    return (_kept_diagonal(size, left, right, share) @ across) * matrix - (left @ across) * others


@inline
def update(
    size: Size, channel: tuple, mean: Value, cov: Value
) -> tuple[Value, Value, Value, float]:
    """Condition on one observation, which `channel` gives as (loading, value, variance).

    Return the new mean and covariance, the gain K, and the predictive variance s. The cost is of
    order n², unless the share that is left is near rounding error.
    """
    loading, value, variance = channel
    cross = cov.T @ loading
    total = max(dot(loading, cross), 0.0) + variance
    if total == 0.0:
        return mean, cov, cross * 0.0, total
    precision = 1.0 / total
    K, share = cross * precision, variance * precision
    if len(size) == 1:
        return mean * share + K * value, cov * share, K, total
    if is_plain(size, share):
        return mean + K * (value - dot(loading, mean)), cov - K @ cross.T, K, total
    mean = kept_vector(size, K, loading, share, mean) + K * value
    return mean, _kept_covariance(size, K, loading, share, cov) + K @ K.T * variance, K, total


@loop
def _kept_covariance(size: Size, K: Value, loading: Value, share: float, cov: Value) -> Value:
    """Return L cov Lᵀ, for L = I - K loadingᵀ."""
    if not 0.0 < share < _FAINT:
        half = kept_matrix(size, K, loading, share, cov)
        return symmetric(size, kept_matrix(size, K, loading, share, half.T))
    # What is left is then as small as the rounding in `cov`. As a sum of squares it stays positive.
    rest, kept = cov, cov * 0.0
    for axis in range(len(size)):
        direction, pivot, rest = split_off(size, rest, cov, axis)
        direction = kept_vector(size, K, loading, share, direction)
        kept = kept + direction @ direction.T * pivot
    return kept


@inline
def multiply_in(log_part: float, product: float, factor: float) -> tuple[float, float]:
    """Multiply exp(log_part) * product by a factor, and return the new log_part and product.

    A logarithm is taken only when the product nears overflow or underflow.
    """
    grown = product * factor
    if 1e-200 < grown < 1e200:
        return log_part, grown
    return log_part + math.log(product) + math.log(factor), 1.0


@inline
def split_off(size: Size, cov: Value, whole: Value, axis: int) -> tuple[Value, float, Value]:
    """Take one step of the LDLᵀ factorisation of `whole`, of which `cov` is the part that remains.

    Return the column of L, the pivot (0 where no variance is left) and the new remainder.
    """
    column = row_of(cov, axis)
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
    """Return residualᵀ cov⁻¹ residual and det cov, or infinity and 1 if `cov` is singular."""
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
    """Tell whether a matrix is symmetric and positive semi-definite, to single precision."""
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
    """Return cov⁻¹ residual, leaving out the directions that have no variance."""
    rest, elimination, solution = cov, identity(size), zero_vector(size)
    for axis in range(len(size)):
        direction, pivot, rest = split_off(size, rest, cov, axis)
        if pivot != 0.0:
            weights = row_of(elimination, axis)
            solution = solution + weights * (dot(weights, residual) / pivot)
            elimination = elimination - direction @ weights.T
    return solution
