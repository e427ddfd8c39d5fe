"""The only place that reaches into `numba.core`, for what Numba has no public way to do."""

import contextlib
import hashlib
import sys
from types import SimpleNamespace
from typing import Any

import numba
from numba import types
from numba.core import cgutils as cgutils
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher as CPUDispatcher
from numba.core.typing.templates import AbstractTemplate as AbstractTemplate
from numba.core.typing.templates import AttributeTemplate as AttributeTemplate
from numba.core.typing.templates import infer_global as infer_global
from numba.extending import intrinsic

VECTOR = types.float64[::1]
FOREIGN_RESULT = types.UniTuple(VECTOR, 1)

is_compiling = global_compiler_lock.is_locked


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
        with contextlib.suppress(OSError):
            return self._load_data(self._name(key))


class _Cache(FunctionCache):
    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):  # A full disk only costs the next process a compilation.
            super().save_overload(sig, data)


def cache_on_disk(dispatcher: CPUDispatcher, version: str) -> None:
    with contextlib.suppress(RuntimeError):  # No folder can be written to.
        cache = dispatcher._cache = _Cache(dispatcher.py_func)
        cache._cache_file = _FilePerSignature(cache.cache_path, cache._impl.filename_base, version)


class _UnlinkedCode(JITCodeLibrary):
    """LLVM code that waits for a caller, who optimises it and makes machine code of it anyway."""

    codegen = SimpleNamespace(set_env=lambda name, environment: None)  # It has no address yet.

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class ForCallersOnly(Compiler):
    """Numba otherwise optimises a function once more for each level of calls above it."""

    def compile_extra(self, function: Any) -> Any:
        self.state.library = _UnlinkedCode(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


def address_of(function: CPUDispatcher) -> int:
    """Of a function that has been compiled for the one signature FOREIGN_RESULT(VECTOR)."""
    [compiled] = function.overloads.values()
    assert compiled.signature.return_type == FOREIGN_RESULT, compiled.signature
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


@intrinsic
def call_by_address(typing: Any, address: Any, argument: Any) -> Any:
    """Call such a function. If it raises, the result is an empty array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        convention = context.call_conv
        function_type = convention.get_function_type(FOREIGN_RESULT, [VECTOR])
        function = builder.inttoptr(args[0], function_type.as_pointer())
        # Numba's helper expects a declared function; a pointer needs only this to pass for one.
        function.args = [cgutils.get_null_value(kind) for kind in function_type.args]
        status, result = convention.call_function(
            builder, function, FOREIGN_RESULT, [VECTOR], [args[1]]
        )
        with builder.if_then(status.is_python_exc, likely=False):
            context.get_python_api(builder).err_clear()
        array = builder.extract_value(result, 0)
        return builder.select(status.is_error, cgutils.get_null_value(array.type), array)

    return VECTOR(types.intp, VECTOR), generate
