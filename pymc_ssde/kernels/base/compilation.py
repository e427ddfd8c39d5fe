"""The decorators that compile kernels, and the disk cache behind them."""

import functools
import hashlib
import re
from collections.abc import Callable
from importlib.util import resolve_name
from pathlib import Path
from typing import Any

from .internals import Choice, Part, Whole, cache_on_disk
from .interrupts import holding_interrupts

_OWN_IMPORT = re.compile(r"^(?:from|import) ((?:pymc_ssde\.(?:kernels|ops))?\.[\w.]+)", re.M)


@functools.cache
def source_digest(module: str) -> str:
    """Hash a module with all that it imports, since Numba alone misses a changed callee."""
    path, package = Path(__file__).parents[3] / module.replace(".", "/"), module
    if not (file := path / "__init__.py").exists():
        file, package = path.with_suffix(".py"), module.rpartition(".")[0]
    source = file.read_text("utf-8")
    names = (resolve_name(name, package) for name in _OWN_IMPORT.findall(source))
    imported = "".join(map(source_digest, names))
    return hashlib.sha256((source + imported).encode()).hexdigest()


class _Kernel(Whole):
    __call__ = holding_interrupts(Whole.__call__)


# Numba takes any option left unset from whichever caller compiles a function first, and then caches
# the result for all. PyTensor's callers use fastmath, which would reorder sums that must be exact.
_OPTIONS = {"error_model": "numpy", "fastmath": False, "no_cfunc_wrapper": True}
_KERNEL_OPTIONS = {**_OPTIONS, "_nrt": True, "forceinline": False}
_INNER_OPTIONS = {**_KERNEL_OPTIONS, "no_cpython_wrapper": True}
_LOOP_OPTIONS = {**_INNER_OPTIONS, "_nrt": False}
_INLINE_OPTIONS = {**_LOOP_OPTIONS, "forceinline": True}


def _cached(dispatcher: Any) -> Any:
    cache_on_disk(dispatcher, source_digest(dispatcher.py_func.__module__))
    return dispatcher


def kernel(function: Callable) -> Any:
    """An entry point: callable from Python, free to allocate, cached on disk."""
    return _cached(_Kernel(function, _KERNEL_OPTIONS))


def shared_kernel(function: Callable) -> Any:
    """Like `kernel`, but for compiled callers only, which share its machine code."""
    return _cached(Whole(function, _INNER_OPTIONS))


def shared_loop(function: Callable) -> Any:
    """Like `loop`, for a long one that several kernels call. It is compiled once for all."""
    return _cached(Whole(function, _LOOP_OPTIONS))


inner_kernel: Any = functools.partial(Part, options=_INNER_OPTIONS)
"""A part of a kernel that may allocate. No part has machine code, so Python must never call one."""

loop: Any = functools.partial(Part, options=_LOOP_OPTIONS)
"""A part that cannot allocate, and so pays for no reference counting."""

inline: Any = functools.partial(Part, options=_INLINE_OPTIONS)
"""Like `loop`, for the few lines that run once per row."""

choice: Any = functools.partial(Choice, options=_INNER_OPTIONS)
"""For a function of the arguments' types, which picks the part to call when compiling."""
