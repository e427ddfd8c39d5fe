"""Each use of `numba.core`. When one of these fails, Numba has changed: mend `internals.py`.

The cache is tested in `test_compilation.py`, and `is_compiling` below and in `test_interrupts.py`.
"""

import numba
import numpy as np
import pytest
from numba.extending import overload

from pymc_ssde.kernels.base.internals import (
    FOREIGN_RESULT,
    VECTOR,
    ForCallersOnly,
    address_of,
    call_by_address,
    is_compiling,
)
from pymc_ssde.kernels.base.matrix import dot, matrix_at, size_of, vector_at


def test_address_of_and_call_by_address():
    @numba.njit(FOREIGN_RESULT(VECTOR))
    def doubled(values):
        if values[0] < 0:
            raise ValueError("negative")
        return (2 * values,)

    call = numba.njit(lambda address, values: call_by_address(address, values))
    np.testing.assert_array_equal(call(address_of(doubled), np.ones(2)), [2, 2])
    assert len(call(address_of(doubled), -np.ones(2))) == 0


def test_a_function_for_callers_only_gets_its_machine_code_from_them():
    @numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, pipeline_class=ForCallersOnly)
    def ramp(length):
        if length < 0:
            raise ValueError("negative")
        return np.arange(length)

    total = numba.njit(lambda length: ramp(length).sum())
    assert total(4) == 6
    with pytest.raises(ValueError, match="negative"):
        total(-1)
    [inner] = ramp.overloads.values()
    assert inner.library.get_pointer_to_function(inner.fndesc.llvm_func_name) == 0


def test_is_compiling():
    def marker():
        pass

    seen = []
    overload(marker)(lambda: seen.append(is_compiling()) or (lambda: None))
    numba.njit(lambda: marker())()
    assert seen and all(seen) and not is_compiling()


def test_templates_give_matrices_their_operators_and_attributes():
    @numba.njit
    def form(size, cells):
        matrix, vector = matrix_at(size, cells, (0,)), vector_at(size, cells, (4,))
        return dot(vector, (matrix.T @ matrix - matrix * 2.0) @ vector)

    cells = np.array([1.0, 2, 3, 5, 7, 11])
    matrix, vector = cells[:4].reshape(2, 2), cells[4:]
    assert form(size_of(2), cells) == vector @ (matrix.T @ matrix - 2 * matrix) @ vector
