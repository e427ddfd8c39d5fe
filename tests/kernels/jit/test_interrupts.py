"""Ctrl-C during compiled code arrives as a KeyboardInterrupt, soon, and leaves no trace."""

import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import numba
import pytest
from numba.extending import overload

from pymc_ssde.kernels.jit.interrupts import holding_interrupts

from scripts import run


@pytest.fixture(autouse=True)
def usual_handler():
    """A process started in the background ignores the signal."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler


@pytest.mark.skipif(sys.platform == "win32", reason="calls the C library")
def test_a_signal_inside_a_kernel_does_not_crash_the_process():
    script = """
import ctypes, signal
import numpy as np
from pymc_ssde.kernels.jit import compilation
from pymc_ssde.kernels.linalg.arrays import Path
signal.signal(signal.SIGINT, signal.default_int_handler)
send = getattr(ctypes.CDLL(None), "raise")
send.argtypes, send.restype = [ctypes.c_int], ctypes.c_int
@compilation.kernel
def interrupted(number):
    send(number)
    return Path(np.zeros(1), np.zeros(1), np.zeros(1))
try:
    interrupted(int(signal.SIGINT))
except KeyboardInterrupt:
    print("interrupted")
"""
    result = run(script)
    assert (result.returncode, result.stdout) == (0, "interrupted\n")


def test_an_interrupt_waits_only_for_the_next_wrapped_call():
    done = []

    @holding_interrupts
    def work():
        signal.raise_signal(signal.SIGINT)
        done.append("first")
        holding_interrupts(done.append)("second")

    with pytest.raises(KeyboardInterrupt):
        work()
    assert done == ["first"]


def test_compiling_is_interrupted_at_once():
    done = []

    def marker():
        pass

    @overload(marker)
    def while_compiling():
        signal.raise_signal(signal.SIGINT)
        done.append("compiled")

    with pytest.raises(KeyboardInterrupt):
        holding_interrupts(numba.njit(lambda: marker()))()
    assert done == []


def test_other_threads_leave_the_handler_alone():
    with ThreadPoolExecutor(1) as pool:
        handler = pool.submit(holding_interrupts(signal.getsignal), signal.SIGINT).result()
    assert handler is signal.default_int_handler
