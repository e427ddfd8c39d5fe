"""Each use of Numba's private parts. If one of these fails, Numba has changed: mend `linking`."""

import sys

import numba
import numpy as np
import pytest
from numba.core.runtime import _nrt_python, rtsys

from pymc_ssde.kernels.jit.compilation import inner_kernel, kernel, loop, shared_kernel
from pymc_ssde.kernels.jit.linking import VECTOR, VECTOR_RESULT, address_of, call_by_address
from pymc_ssde.kernels.linalg.arrays import Rows, Sites

from scripts import run


def test_a_function_is_called_by_its_address():
    @numba.njit(VECTOR_RESULT(VECTOR))
    def doubled(values):
        if values[0] < 0:
            raise ValueError("negative")
        return (2 * values,)

    call = numba.njit(lambda address, values: call_by_address(address, values))
    np.testing.assert_array_equal(call(address_of(doubled), np.ones(2)), [2, 2])
    assert len(call(address_of(doubled), -np.ones(2))) == 0


def ramp(length):
    if length < 0:
        raise ValueError("negative")
    return np.arange(length)


@pytest.mark.parametrize("caller", [kernel, numba.njit], ids=["kernel", "njit"])
@pytest.mark.parametrize(("callee", "has_code"), [(inner_kernel, False), (shared_kernel, True)])
def test_only_a_separate_function_gets_machine_code(caller, callee, has_code):
    inner = callee(ramp)
    total = caller(lambda length: inner(length).sum())
    assert total(4) == 6
    with pytest.raises(ValueError, match="negative"):
        total(-1)
    compiled, _ = inner.compiled((numba.int64,))
    address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    assert bool(address) == has_code


def test_arrays_live_as_long_as_they_are_used_and_no_longer():
    """They pass through aliases, loops, returns, and a callee that counts no references."""
    make = inner_kernel(
        lambda times: Rows(
            times, np.arange(2), np.arange(3), np.arange(4), np.arange(5), False, 0.5, times[:0]
        )
    )
    borrow = loop(lambda rows: Sites(rows.first, rows.times, rows.times))

    @kernel
    def juggle(given, turns):
        latest, total = given, 0.0
        for turn in range(turns):
            made = make(latest.times + turn)
            alias = made
            total += borrow(latest).channels[-1] + alias.coupling
            latest = alias
        return latest, borrow(given), total

    times = np.array([1.0, 2.0])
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


@pytest.mark.long
def test_a_fit_replaces_nothing_of_numba():
    script = """
import sys, types
import numba, numpy as np, pymc as pm
from numba.core.datamodel import default_manager

with pm.Model():  # PyTensor changes some things itself.
    pm.Normal("plain")
    pm.sample(1, tune=1, chains=1, nuts_sampler="pymc", compile_kwargs={"mode": "NUMBA"})

def snapshot():
    found = {("model", kind): model for kind, model in default_manager._handlers.items()}
    for name, module in list(sys.modules.items()):
        for key, value in list(vars(module).items()) if name.split(".")[0] == "numba" else ():
            if isinstance(value, (type, types.FunctionType)):
                found[name, key] = value
            for own, method in vars(value).items() if isinstance(value, type) else ():
                if isinstance(method, (types.FunctionType, classmethod, staticmethod, property)):
                    found[name, key, own] = method
    return found

before = snapshot()
import pymc_ssde as ssde
with pm.Model():
    z = ssde.MarkovJumpProcess("z", pm.Gamma("rates", 2, 8, shape=2), times=range(9))
    pm.Normal("x", z, observed=np.arange(9) % 2)
    pm.sample(2, tune=2, chains=1)
after = snapshot()
print(len(before) > 1000, [key for key in before if after[key] is not before[key]])
"""
    result = run(script)
    assert result.stdout.splitlines()[-1:] == ["True []"], result.stderr
