"""Python can call every kernel, which compiles to the same code whoever calls it first."""

import gc
import importlib
import os
import pickle
import pkgutil

import cloudpickle
import numba
import numpy as np
import pytest

from pymc_ssde import kernels
from pymc_ssde.kernels.jit import compilation, waiting
from pymc_ssde.kernels.jit.compilation import Kernel, choice, kernel, loop
from pymc_ssde.kernels.linalg.cholesky import factorise
from pymc_ssde.kernels.linalg.gaussian import multiply_in

from scripts import run

DECORATORS = ["kernel", "shared_kernel", "shared_loop", "inner_kernel", "loop", "inline"]


@pytest.mark.parametrize("decorator", DECORATORS)
def test_python_calls_a_kernel_and_a_caller_with_fastmath_does_not_reorder_it(decorator):
    @getattr(compilation, decorator)
    def rounded_away(small):
        return (small + 1e16) - 1e16

    assert numba.njit(fastmath=True)(lambda small: rounded_away(small))(1.0) == 0.0
    assert rounded_away(1.0) == 0.0 and rounded_away(4.0) == 4.0


def test_the_package_compiles_nothing_but_kernels():
    names = [own.name for own in pkgutil.walk_packages(kernels.__path__, f"{kernels.__name__}.")]
    found = [value for name in names for value in vars(importlib.import_module(name)).values()]
    assert not [value for value in found if numba.extending.is_jitted(value)]
    assert multiply_in in {value for value in found if isinstance(value, Kernel)}
    assert multiply_in(0.0, 1e150, 1e150) == (pytest.approx(np.log(1e300)), 1.0)


def test_a_choice_goes_by_the_types_of_its_arguments():
    first, itself = loop(lambda values: values[0]), loop(lambda value: value)
    number = choice(lambda kind: first if isinstance(kind, numba.types.Array) else itself)
    assert kernel(lambda values: number(values) + number(2.0))(np.ones(3)) == 3
    assert number(np.full(2, 5.0)) == number(5.0) == 5


def test_plain_integers_compile_nothing_twice():
    entry = loop(lambda array, index: array[index])
    assert kernel(lambda array: entry(array, 0) + entry(array, -1))(np.arange(1.0, 4)) == 4
    assert len(entry._compiled) == 1


def test_a_kernel_draws_from_the_callers_generator():
    draw = kernel(lambda rng: (rng.random(), rng.standard_normal()))
    for kind in (np.random.PCG64, np.random.MT19937):
        rng, twin = np.random.Generator(kind(1)), np.random.Generator(kind(1))
        assert draw(rng) == (twin.random(), twin.standard_normal())
        assert rng.random() == twin.random()


def test_a_kernel_is_pickled_by_name():
    assert len(stored := cloudpickle.dumps(factorise)) < 100
    assert pickle.loads(stored) is factorise


def test_planted_overruns_fail_when_bounds_are_checked():
    script = """
import numpy as np
from pymc_ssde.kernels.jit.compilation import inline, kernel
from pymc_ssde.kernels.linalg.matrix import dot, matrix_at, ones, row_of, store, vector_at

entry = inline(lambda table, at: table[1, at])
overruns = [
    lambda n, table, at: entry(table, at + 3),
    lambda n, table, at: matrix_at(n, table, (at + 1, 0))[0],
    lambda n, table, at: vector_at(n, table, (0, at + 2))[0],
    lambda n, table, at: store(ones(n), table, (1, at + 2)),
    lambda n, table, at: ones(n)[at + 1],
    lambda n, table, at: row_of(matrix_at(n, table, (0, 0)), at + 1)[0],
]
for overrun in map(kernel, overruns):
    overrun((0, 0), np.zeros((2, 4)), 0)
    try:
        overrun((0, 0), np.zeros((2, 4)), 1)
    except IndexError:
        print("caught")
"""
    result = run(script, env=os.environ | {"NUMBA_BOUNDSCHECK": "1"})
    assert result.stdout == 6 * "caught\n", result.stderr


def test_a_wait_for_the_compiler_is_announced_once(monkeypatch, caplog):
    monkeypatch.setattr(waiting._WAITS, "latest", -np.inf)
    with caplog.at_level("INFO", "pymc"):
        assert [kernel(lambda x: x + 1)(1), kernel(lambda x: x + 2)(1)] == [2, 3]
    assert caplog.text.count("pymc_ssde is compiling") == 1 and gc.isenabled()


def test_so_is_one_for_a_models_graph_but_not_one_for_other_code(monkeypatch, caplog):
    monkeypatch.setattr(waiting._WAITS, "latest", -np.inf)
    with caplog.at_level("INFO", "pymc.ssde"):
        assert numba.njit(lambda: 1)() == 1 and not caplog.text
        with waiting.announcing_waits():
            tiny = lambda: 1  # noqa: E731
            tiny.__module__ = "pytensor.link.numba.dispatch.scalar"
            assert numba.njit(tiny)() == 1 and not caplog.text
            assert numba.njit(lambda: 1)() == 1
    assert caplog.text.count("pymc_ssde is compiling") == 1
