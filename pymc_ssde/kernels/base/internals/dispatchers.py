"""The objects that stand for a kernel or a part of one, and compile it for each signature."""

import hashlib
import importlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import typeof
from numba.core import types
from numba.core.registry import CPUDispatcher

from .calling import offer_to_callers
from .linking import ForCallersOnly, ForMachine, Stub

_GENERATOR = typeof(np.random.default_rng(0))


class Part(CPUDispatcher):
    """It has no machine code of its own."""

    pipeline = ForCallersOnly

    def __init__(self, function: Callable, options: dict[str, Any]) -> None:
        super().__init__(function, {}, {**options, "nopython": True}, self.pipeline)

    def __reduce__(self) -> Any:
        return self.py_func.__qualname__  # by name, as functions are

    def add_overload(self, compiled: Any) -> None:
        super().add_overload(compiled)
        offer_to_callers(compiled, self._library_for_callers(compiled))

    def _library_for_callers(self, compiled: Any) -> Any:
        return compiled.library

    def get_call_template(self, args: tuple, kws: dict) -> Any:
        """Numba would compile a function anew for each plain integer that it is called with."""
        return super().get_call_template(tuple(map(types.unliteral, args)), kws)


class Choice(Part):
    """Its function takes the types of the arguments, and returns the part that it stands for."""

    def get_call_template(self, args: tuple, kws: dict) -> Any:
        return self.py_func(*args).get_call_template(args, kws)

    def get_overload(self, arguments: tuple) -> Any:
        return self.py_func(*arguments).get_overload(arguments)


@dataclass(frozen=True)
class _Loader:
    module: str
    name: str
    arguments: tuple

    def __call__(self) -> None:
        getattr(importlib.import_module(self.module), self.name).compile(self.arguments)


class Whole(Part):
    """Its machine code serves all callers."""

    pipeline = ForMachine

    def typeof_pyval(self, value: Any) -> Any:
        """Numba asks this at each call that has a generator, and would make its type anew."""
        return _GENERATOR if type(value) is np.random.Generator else super().typeof_pyval(value)

    def _library_for_callers(self, compiled: Any) -> Any:
        load = _Loader(self.py_func.__module__, self.py_func.__qualname__, compiled.signature.args)
        symbol = f"pymc_ssde_{load.name}_{hashlib.sha256(repr(load).encode()).hexdigest()[:20]}"
        return Stub(compiled, symbol, load)
