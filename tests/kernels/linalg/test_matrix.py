"""Matrices as values against NumPy, in sizes that are padded, whole, unrolled and looped."""

import numpy as np
import pytest

from pymc_ssde.kernels.jit.compilation import kernel
from pymc_ssde.kernels.linalg.matrix import (
    add_to,
    dot,
    identity,
    matrix_at,
    ones,
    row_of,
    size_of,
    store,
    unit,
    vector_at,
)


def algebra(size, given, found, axis):
    A, B = matrix_at(size, given, (0, 0, 0)), matrix_at(size, given, (1, 0, 0))
    v = vector_at(size, given, (2, 0, 0))
    store(A @ B.T + A.T @ B @ A - A * B, found, (0, 0, 0))
    add_to((A @ v) @ (v.T @ B) * 0.5 + identity(size), found, (1, 0, 0))
    store(A.T @ v + row_of(B, axis) + unit(size, axis) + ones(size), found, (2, 0, 0))
    return dot(A, B) + dot(v, v) * A[axis * len(size) + 1] - v[axis]


@pytest.mark.parametrize("n", [3, 4, 5, 10])
def test_algebra(n):
    given, found = np.random.default_rng(n).normal(size=(3, n, n)), np.ones((3, n, n))
    (A, B, (v, *_)), axis = given, n - 1
    number = kernel(algebra)(size_of(n), given, found, axis)
    assert number == pytest.approx((A * B).sum() + v @ v * A[axis, 1] - v[axis])
    np.testing.assert_allclose(found[0], A @ B.T + A.T @ B @ A - A * B, atol=1e-12)
    np.testing.assert_allclose(found[1], 1 + np.outer(A @ v, v @ B) / 2 + np.eye(n), atol=1e-12)
    np.testing.assert_allclose(found[2, 0], A.T @ v + B[axis] + np.eye(n)[axis] + 1, atol=1e-12)
    assert (found[2, 1:] == 1).all()
