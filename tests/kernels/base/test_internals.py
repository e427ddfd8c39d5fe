"""Each use of `numba.core`. When one of these fails, Numba has changed: mend `internals/`.

The cache is tested in `test_compilation.py`, and `is_compiling` below and in `test_interrupts.py`.
"""

import sys

import numba
import numpy as np
import pytest
from numba.core.runtime import _nrt_python, rtsys
from numba.extending import overload

from pymc_ssde.kernels.base.arrays import Rows, Sites
from pymc_ssde.kernels.base.internals import (
    FOREIGN_RESULT,
    VECTOR,
    ForCallersOnly,
    Part,
    Whole,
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


def _part(function, **options):
    return Part(function, {"error_model": "numpy", "no_cpython_wrapper": True, **options})


def test_records_keep_their_arrays_alive_and_no_longer():
    """Through aliases, loops, returns, and a callee that counts no references."""
    make = _part(
        lambda times: Rows(
            times, np.arange(2), np.arange(3), np.arange(4), np.arange(5), False, 0.5
        ),
        _nrt=True,
    )
    borrow = _part(lambda rows: Sites(rows.first, rows.times, rows.times), _nrt=False)

    def juggle(given, turns):
        latest, total = given, 0.0
        for turn in range(turns):
            made = make(latest.times + turn)
            alias = made
            total += borrow(latest).channels[-1] + alias.coupling
            latest = alias
        return latest, borrow(given), total

    juggle, times = Whole(juggle, {"_nrt": True}), np.array([1.0, 2.0])
    rows, before = Rows(times, *[np.arange(2)] * 4), sys.getrefcount(times)
    juggle(rows, 0)
    _nrt_python.memsys_enable_stats()
    start = rtsys.get_allocation_stats()
    latest, sites, total = juggle(rows, 4)
    assert list(latest.times) == [7, 8] and sites.channels is times and total == 14
    del latest, sites
    end = rtsys.get_allocation_stats()
    _nrt_python.memsys_disable_stats()
    assert end.mi_alloc - start.mi_alloc == end.mi_free - start.mi_free > 0
    assert sys.getrefcount(times) == before


def test_indices_count_from_the_end_and_plain_integers_compile_nothing_twice():
    def put(array, row, column):
        array[row, column] = 3
        return array[row, column - 1]

    put, cells = _part(put, _nrt=False), np.arange(6.0).reshape(2, 3)
    assert Whole(lambda array: put(array, -1, -1) + put(array, 0, 1), {})(cells) == 4
    np.testing.assert_array_equal(cells, [[0, 3, 2], [3, 4, 3]])
    assert len(put.overloads) == 1


def test_a_kernel_draws_from_the_callers_generator_and_raises_through_its_parts():
    def check(value):
        if value > 1:
            raise ValueError("too large")
        return value

    check = _part(check, _nrt=False)
    draw = Whole(lambda rng, scale: (check(scale * rng.random()), rng.standard_normal()), {})
    for kind in (np.random.PCG64, np.random.MT19937):
        rng, twin = np.random.Generator(kind(1)), np.random.Generator(kind(1))
        assert draw(rng, 1.0) == (twin.random(), twin.standard_normal())
        assert rng.random() == twin.random()
    with pytest.raises(ValueError, match="too large"):
        draw(rng, 1e9)


def test_numbas_helpers_still_serve_others_after_a_kernel_has_used_them():
    assert Whole(lambda n: np.full(n, 2, np.int16).cumsum()[-1], {"_nrt": True})(3) == 6
    assert numba.njit(lambda n: np.full(n, 2, np.int16).cumsum()[-1])(4) == 8
