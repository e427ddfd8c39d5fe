"""Calling a compiled function whose address is known only when the kernel runs."""

from typing import Any

from numba import types
from numba.core import cgutils, event
from numba.core.registry import CPUDispatcher
from numba.extending import intrinsic

from ..waiting import announce_wait

VECTOR = types.float64[::1]
FOREIGN_RESULT = types.UniTuple(VECTOR, 1)


class _Announcer(event.Listener):
    def on_start(self, started: Any) -> None:
        announce_wait()

    def on_end(self, ended: Any) -> None:
        pass


def announcing_waits() -> Any:
    """A context in which the user hears of it if Numba finds a function in no cache."""
    return event.install_listener("numba:compile", _Announcer())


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
