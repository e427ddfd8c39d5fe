"""This module says what the noise of a `HybridSDE` is where the user's function gives no variance.

Noise such as σ √y vanishes at zero, but a Gaussian step can still carry y a little past it. There
the function is negative or undefined. The rule is that of *full truncation* (Lord, Koekkoek and van
Dijk 2010): such noise counts as none, and the drift alone brings y back.

- An entry of Q that is NaN counts as zero.
- A variance in D that is negative or NaN counts as zero, and so do its covariances.
- If D is then still no covariance matrix, all of its covariances count as zero.
"""

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

_ROUNDING = 1e-9  # A singular covariance may fall short of one by this share of its variances.


def _is_semi_definite(matrix: TensorVariable, n: int) -> TensorVariable:
    """Tell whether no pivot of a symmetric matrix's LDLᵀ factorisation is negative or NaN."""
    rest, passes = matrix * (1 + _ROUNDING * np.eye(n)), pt.constant(True)
    for _ in range(n):
        pivot, column = rest[0, 0], rest[1:, 0]
        passes &= pivot >= 0
        rest = rest[1:, 1:] - column[:, None] * column / pt.switch(pivot > 0, pivot, 1.0)
    return passes


def covariance_of(name: str, value: TensorVariable, n: int) -> TensorVariable:
    """Return the flat covariance matrix (n²,) for the flat value of the function `D` or `Q`."""
    if name == "Q":
        factor = pt.switch(pt.isnan(value), 0.0, value).reshape((n, value.type.shape[0] // n))
        return (factor[:, None, :] * factor).sum(axis=2).ravel()
    if n == 1:
        return pt.switch(value > 0, value, 0.0)
    noisy = value[:: n + 1] > 0
    matrix = pt.switch(noisy[:, None] & noisy, value.reshape((n, n)), 0.0)
    return pt.switch(_is_semi_definite(matrix, n) | np.eye(n, dtype=bool), matrix, 0.0).ravel()
