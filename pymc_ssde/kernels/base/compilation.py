"""The decorators that compile kernels, and the disk cache behind them."""

import functools
import hashlib
import re
from collections.abc import Callable
from importlib.util import resolve_name
from pathlib import Path
from typing import Any

import numba

from .internals import CPUDispatcher, ForCallersOnly, cache_on_disk
from .interrupts import holding_interrupts

_OWN_IMPORT = re.compile(r"^(?:from|import) ((?:pymc_ssde\.(?:kernels|ops))?\.[\w.]+)", re.M)


@functools.cache
def source_digest(module: str) -> str:
    """Hash a module with all that it imports, since Numba alone misses a changed callee."""
    source = (Path(__file__).parents[3] / f"{module.replace('.', '/')}.py").read_text("utf-8")
    names = (resolve_name(name, module.rpartition(".")[0]) for name in _OWN_IMPORT.findall(source))
    imported = "".join(map(source_digest, names))
    return hashlib.sha256((source + imported).encode()).hexdigest()


class _Kernel(CPUDispatcher):
    __call__ = holding_interrupts(CPUDispatcher.__call__)


# Numba takes any option left unset from whichever caller compiles a function first, and then caches
# the result for all. PyTensor's callers use fastmath, which would reorder sums that must be exact.
_OPTIONS = {"error_model": "numpy", "fastmath": False, "no_cfunc_wrapper": True}
_KERNEL_OPTIONS = {**_OPTIONS, "_nrt": True, "forceinline": False}
INNER_OPTIONS = {**_KERNEL_OPTIONS, "no_cpython_wrapper": True, "pipeline_class": ForCallersOnly}
_LOOP_OPTIONS = {**INNER_OPTIONS, "_nrt": False}
INLINE_OPTIONS = {**_LOOP_OPTIONS, "forceinline": True}


def kernel(function: Callable) -> Any:
    """An entry point: callable from Python, free to allocate, cached on disk."""
    dispatcher = _Kernel(function, locals={}, targetoptions={**_KERNEL_OPTIONS, "nopython": True})
    cache_on_disk(dispatcher, source_digest(function.__module__))
    return dispatcher


inner_kernel = numba.njit(**INNER_OPTIONS)
"""A part of a kernel that may allocate. No part has machine code, so Python must never call one."""

loop = numba.njit(**_LOOP_OPTIONS)
"""A part that cannot allocate, and so pays for no reference counting."""

inline = numba.njit(**INLINE_OPTIONS)
"""Like `loop`, for the few lines that run once per row.

A `kernel` must not call a `loop` or an `inline` that returns an array: it would release a
reference that the callee never took.
"""
