"""The code that lets Python call a kernel. As Numba writes it, it is often the longer of the two.

Arrays pass straight to and from the memory of their records, and a generator is read from
NumPy's C interface.
"""

from typing import Any

import numpy as np
from llvmlite import ir as llvm
from numba.core import cgutils, types
from numba.core.callwrapper import PyCallWrapper
from numba.np.numpy_support import as_dtype

from .calling import call
from .records import address_for, address_of_field, count, field_of, is_record, load, slot_for

_INT32 = llvm.IntType(32)
_BIT_GENERATOR = "state", "fnptr_next_uint64", "fnptr_next_uint32", "fnptr_next_double"


def _read_generator(api: Any, kind: Any, source: Any) -> Any:
    context, builder = api.context, api.builder
    owner = api.object_getattr_string(source, "bit_generator")
    capsule = api.object_getattr_string(owner, "capsule")
    signature = llvm.FunctionType(cgutils.intp_t.as_pointer(), [api.pyobj, api.cstring])
    opened = cgutils.get_or_insert_function(builder.module, signature, "PyCapsule_GetPointer")
    fields = builder.call(
        opened, [capsule, context.insert_const_string(builder.module, "BitGenerator")]
    )
    bits = context.make_helper(builder, types.NumPyRandomBitGeneratorType("bit_generator"))
    for index, name in enumerate(_BIT_GENERATOR):
        setattr(bits, name, builder.load(cgutils.gep(builder, fields, index)))
    bits.parent, bits.state_address = owner, bits.state
    api.decref(capsule)
    api.decref(owner)
    # It needs no `meminfo`, since the caller holds it for as long as the kernel runs.
    generator = context.make_helper(builder, kind)
    generator.bit_generator, generator.parent = bits._getvalue(), source
    return generator._getvalue()


def _read(api: Any, kind: Any, source: Any, address: Any) -> None:
    """The dispatcher has checked every type, so only a number can fail to fit."""
    builder = api.builder
    if isinstance(kind, types.BaseTuple):
        for index, part in enumerate(kind):
            place = address_of_field(builder, address, index)
            _read(api, part, api.tuple_getitem(source, index), place)
    elif isinstance(kind, types.Array):
        api.nrt_adapt_ndarray_from_python(source, builder.bitcast(address, api.voidptr))
    elif isinstance(kind, types.NumPyRandomGeneratorType):
        builder.store(_read_generator(api, kind, source), address)
    else:
        builder.store(api.to_native_value(kind, source).value, address)


def _boxed(api: Any, kind: Any, value: Any, constants: Any) -> Any:
    """A new Python object, which holds its own references to the arrays."""

    def constant(item: Any) -> Any:
        return api.list_getitem(constants.env_body.consts, constants.add_const(item))

    builder = api.builder
    if isinstance(kind, types.Array):
        kinds = [api.voidptr, api.pyobj, _INT32, _INT32, api.pyobj]
        adapt = api._get_function(
            llvm.FunctionType(api.pyobj, kinds), "NRT_adapt_ndarray_to_python_acqref"
        )
        address = builder.bitcast(address_for(builder, value), api.voidptr)
        layout = _INT32(kind.ndim), _INT32(int(kind.mutable)), constant(as_dtype(kind.dtype))
        return builder.call(adapt, [address, constant(np.ndarray), *layout])
    if not isinstance(kind, types.BaseTuple):
        return api.from_native_value(kind, value, constants)
    items = api.tuple_new(len(kind))
    for index, part in enumerate(kind):
        api.tuple_setitem(
            items, index, _boxed(api, part, field_of(builder, value, index), constants)
        )
    if not isinstance(kind, types.BaseNamedTuple):
        return items
    named = api.call(constant(kind.instance_class), items)
    api.decref(items)
    return named


class Wrapper(PyCallWrapper):
    def _release(self, builder: Any, kind: Any, value: Any) -> None:
        if is_record(kind):
            count(self.context, builder, "decref", kind, value)
        elif isinstance(kind, types.BaseTuple):
            for index, part in enumerate(kind):
                self._release(builder, part, field_of(builder, value, index))
        elif isinstance(kind, types.Array):
            self.context.nrt.decref(builder, kind, value)

    def build_wrapper(self, api: Any, builder: Any, closure: Any, given: Any, named: Any) -> None:
        context, kinds, returned = self.context, self.fndesc.argtypes, self.fndesc.restype
        constants, arguments = self.get_env(api, builder), []
        result = cgutils.alloca_once_value(builder, api.get_null_object())
        builder.function.attributes.add("noinline")
        builder.function.attributes.add("optnone")  # Its time goes to what it calls.
        for index, kind in enumerate(kinds):
            address = slot_for(builder, context.get_value_type(kind))
            _read(api, kind, api.tuple_getitem(given, index), address)
            arguments.append(load(builder, address))
        with builder.if_then(builder.not_(api.c_api_error())):
            status, value = call(context, builder, self.func, self.fndesc, arguments, ("noinline",))
            with builder.if_else(status.is_ok) as (returning, raising):
                with returning:
                    builder.store(_boxed(api, returned, value, constants), result)
                    self._release(builder, returned, value)
                with raising:
                    context.call_conv.raise_error(builder, api, status)
        for kind, argument in zip(kinds, arguments, strict=True):
            self._release(builder, kind, argument)
        builder.ret(builder.load(result))
