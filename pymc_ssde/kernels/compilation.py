"""The decorators that compile kernels, and the disk cache behind them."""

import contextlib
import functools
import hashlib
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.registry import CPUDispatcher

from pymc_ssde.kernels.interrupts import holding_interrupts

_OWN_IMPORT = re.compile(r"^from (pymc_ssde\.(?:kernels|ops)\.\w+) import", re.MULTILINE)


@functools.cache
def source_digest(*modules: str) -> str:
    """Hash modules with all that they import, since Numba alone misses a changed callee."""
    files = [Path(__file__).parents[2] / f"{name.replace('.', '/')}.py" for name in modules]
    source = "".join(file.read_text("utf-8") for file in files)
    imported = "".join(source_digest(name) for name in _OWN_IMPORT.findall(source))
    return hashlib.sha256((source + imported).encode()).hexdigest()


class _FilePerSignature(IndexDataCacheFile):
    """Do without Numba's shared index, which processes that compile at once can corrupt."""

    def _name(self, key: tuple) -> str:
        signature, processor = key[:2]
        identity = repr((signature, processor, self._source_stamp, numba.__version__, sys.version))
        return self._data_name_pattern.replace(
            "{number:d}", hashlib.sha256(identity.encode()).hexdigest()[:20]
        )

    def save(self, key: tuple, data: Any) -> None:
        self._save_data(self._name(key), data)

    def load(self, key: tuple) -> Any:
        try:
            return self._load_data(self._name(key))
        except OSError:
            return None


class _KernelCache(FunctionCache):
    def __init__(self, function: Callable) -> None:
        super().__init__(function)
        self._cache_file = _FilePerSignature(
            self._cache_path, self._impl.filename_base, source_digest(function.__module__)
        )

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except OSError:
            return  # A full or read-only disk only costs the next process a compilation.


class _Kernel(CPUDispatcher):
    __call__ = holding_interrupts(CPUDispatcher.__call__)


# Numba takes any option left unset from whichever caller compiles a function first, and then caches
# the result for all. PyTensor's callers use fastmath, which would reorder sums that must be exact.
_OPTIONS = {"error_model": "numpy", "fastmath": False, "no_cfunc_wrapper": True}
_LOOP_OPTIONS = {**_OPTIONS, "_nrt": False, "no_cpython_wrapper": True}
INLINE_OPTIONS = {**_LOOP_OPTIONS, "forceinline": True}


def kernel(function: Callable) -> Any:
    """An entry point: callable from Python, free to allocate, cached on disk."""
    options = {**_OPTIONS, "nopython": True, "_nrt": True, "forceinline": False}
    dispatcher = _Kernel(function, locals={}, targetoptions=options)
    with contextlib.suppress(RuntimeError):  # No folder can be written to.
        dispatcher._cache = _KernelCache(function)
    return dispatcher


loop = numba.njit(forceinline=False, **_LOOP_OPTIONS)
"""A part of a kernel. It cannot allocate, and so pays for no reference counting."""

inline = numba.njit(**INLINE_OPTIONS)
"""Like `loop`, for the few lines that run once per row.

A `kernel` must not call a `loop` or an `inline` that returns an array: it would release a
reference that the callee never took.
"""
