"""The decorators that turn a function into a kernel, which Python and other kernels can call.

They differ only in how a function is compiled for other kernels:

| Decorator       | May allocate arrays | Machine code                               |
|-----------------|---------------------|--------------------------------------------|
| `kernel`        | yes                 | its own, which Python's calls use too      |
| `shared_kernel` | yes                 | its own                                    |
| `shared_loop`   | no                  | its own                                    |
| `inner_kernel`  | yes                 | within each caller                         |
| `loop`          | no                  | within each caller                         |
| `inline`        | no                  | within each caller, with no call left over |

Use `kernel` if the package calls the function from Python. Otherwise use `inline` for a small
helper, `loop` if it allocates nothing, and else `inner_kernel`; or their `shared_` form if it is
large and has several callers. A `choice` stands for one of several kernels, by the types of the
arguments.

A function that does not allocate counts no references to its arrays, which in a loop over rows
would take longer than the arithmetic. Converting arguments from Python takes much code, so only a
`kernel` has that from the start. The others are compiled once more if Python calls them, as a test
may. Python cannot pass or receive a `Matrix`.
"""

import contextlib
import functools
import importlib
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numba
from numba.extending import lower_builtin, type_callable

from .caching import cached_dispatcher
from .interrupts import holding_interrupts
from .linking import InlinedPipeline, SeparatePipeline, Stub, write_call
from .waiting import announce_compiling_of

# Numba takes any option left unset from whichever caller compiles a function first. A caller with
# fastmath would so reorder sums that must be exact.
_FOR_PYTHON = {
    "error_model": "numpy",
    "fastmath": False,
    "forceinline": False,
    "_nrt": True,
    "no_cfunc_wrapper": True,
    "pipeline_class": SeparatePipeline,
}
_SHARED = {**_FOR_PYTHON, "no_cpython_wrapper": True}
_INNER = {**_SHARED, "pipeline_class": InlinedPipeline}

# Kernels pass arguments by position. Under `*arguments`, Numba would pack them into a tuple.
_POSITIONAL = inspect.Signature(
    [inspect.Parameter(f"_{k}", inspect.Parameter.POSITIONAL_ONLY, default=0) for k in range(32)]
)


@dataclass(frozen=True)
class _Loader:
    """Loads one signature of a kernel, in a process that is loading one of its callers."""

    module: str
    name: str
    argument_types: tuple

    def __call__(self) -> None:
        getattr(importlib.import_module(self.module), self.name).compiled(self.argument_types)


class Kernel:
    """A function that Numba compiles for each set of argument types that it is called with."""

    __name__: str

    def __init__(self, function: Callable, options: dict[str, Any]) -> None:
        functools.update_wrapper(self, function)
        self._function, self._options = function, options
        self._compiled: dict[tuple, tuple[Any, Stub | None]] = {}

        def type_call(*kinds: Any) -> Any:
            return self._chosen(kinds).compiled(kinds)[0].signature

        def lower_call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            callee = self._chosen(signature.args)
            compiled, stub = callee.compiled(signature.args)
            return write_call(context, builder, compiled, stub, values, not callee._options["_nrt"])

        vars(type_call)["pysig"] = _POSITIONAL
        type_callable(self)(lambda context: type_call)
        lower_builtin(self, numba.types.VarArg(numba.types.Any))(lower_call)

    def __reduce__(self) -> str:
        return self.__name__  # Pickle then refers to it by name, as it does to a function.

    @functools.cached_property
    def for_python(self) -> Any:
        """This is the Numba dispatcher that serves calls from Python."""
        return announce_compiling_of(cached_dispatcher(self._function, _FOR_PYTHON))

    @functools.cached_property
    def _for_kernels(self) -> Any:
        if self._options is _FOR_PYTHON:
            return self.for_python
        if self._options["pipeline_class"] is InlinedPipeline:
            return numba.njit(self._function, **self._options)
        return cached_dispatcher(self._function, self._options)

    def _chosen(self, kinds: tuple) -> "Kernel":
        """Return the kernel that serves a call with arguments of these types."""
        return self

    def compiled(self, kinds: tuple) -> tuple[Any, Stub | None]:
        """Compile the function for a calling kernel. Return Numba's result, and any stub for it."""
        if kinds not in self._compiled:
            with contextlib.suppress(OSError):  # It was compiled, but the disk is full.
                self._for_kernels.compile(kinds)
            result, stub = self._for_kernels.overloads[kinds], None
            if self._options["pipeline_class"] is SeparatePipeline:
                stub = Stub(result, _Loader(self.__module__, self.__name__, kinds))
            self._compiled[kinds] = result, stub
        return self._compiled[kinds]

    @holding_interrupts
    def __call__(self, *arguments: Any) -> Any:
        try:
            return self.for_python(*arguments)
        except OSError:  # It was compiled, but the disk is full.
            return self.for_python(*arguments)


class Choice(Kernel):
    """Stands for one of several kernels, which its function picks by the types of the arguments."""

    def _chosen(self, kinds: tuple) -> Kernel:
        return self._function(*kinds)._chosen(kinds)

    def __call__(self, *arguments: Any) -> Any:
        return self._function(*map(numba.typeof, arguments))(*arguments)


kernel: Any = functools.partial(Kernel, options=_FOR_PYTHON)
shared_kernel: Any = functools.partial(Kernel, options=_SHARED)
shared_loop: Any = functools.partial(Kernel, options={**_SHARED, "_nrt": False})
inner_kernel: Any = functools.partial(Kernel, options=_INNER)
loop: Any = functools.partial(Kernel, options={**_INNER, "_nrt": False})
inline: Any = functools.partial(Kernel, options={**_INNER, "_nrt": False, "forceinline": True})
choice: Any = functools.partial(Choice, options=_INNER)
