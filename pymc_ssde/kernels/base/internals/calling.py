"""Calls between compiled functions, without the checks that a callee has no use for."""

from typing import Any

from llvmlite import ir as llvm
from numba.core import cgutils, types
from numba.core.callconv import RETCODE_NONE, RETCODE_OK

from .records import slot_for

_NEVER_RAISING: set[str] = set()


def note_whether_it_raises(function: Any) -> None:
    """Of one that has just been written."""
    ends = (block.terminator for block in function.blocks)
    codes = [end.return_value for end in ends if isinstance(end, llvm.Ret)]
    if all(code is RETCODE_OK or code is RETCODE_NONE for code in codes):
        _NEVER_RAISING.add(function.name)


def call(
    context: Any, builder: Any, callee: Any, described: Any, values: list, attributes: tuple = ()
) -> tuple[Any, Any]:
    """The status, which is None if a call with no `attributes` cannot raise, and the result."""
    convention = context.call_conv
    result, error = (slot_for(builder, own.pointee) for own in callee.function_type.args[:2])
    packed = context.get_arg_packer(described.argtypes).as_arguments(builder, values)
    code, status = builder.call(callee, [result, error, *packed], attrs=attributes), None
    if attributes or callee.name not in _NEVER_RAISING:
        status = convention._get_return_status(builder, code, builder.load(error))
    return status, context.get_returned_value(builder, described.restype, builder.load(result))


def offer_to_callers(compiled: Any, library: Any) -> None:
    """In place of Numba's way to call it. They link the `library`."""
    described, definitions = compiled.fndesc, compiled.target_context._defns

    def write_call(context: Any, builder: Any, signature: Any, values: list) -> Any:
        callee = context.declare_function(builder.module, described)
        status, result = call(context, builder, callee, described, values)
        if status is not None:
            with cgutils.if_unlikely(builder, status.is_error):
                context.call_conv.return_status_propagate(builder, status)
        return result

    assert not isinstance(described.restype, types.Optional), "a kernel returns one kind of thing"
    vars(write_call).update(signature=described.argtypes, libs=(library,))
    del definitions[compiled.entry_point]
    definitions[compiled.entry_point].append(write_call, described.argtypes)
