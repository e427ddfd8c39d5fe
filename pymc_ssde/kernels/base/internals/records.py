"""Named tuples of arrays as *records*, which are passed, copied and counted as a whole.

Numba treats such a tuple as its scalars, of which a system has over a hundred, and writes code for
each of them wherever the tuple is named. Here a value remembers the `address` it was loaded from,
so that the load is dead code unless a field is wanted. Other packages' tuples are not affected.
"""

from typing import Any

from llvmlite import ir as llvm
from numba.core import cgutils, types
from numba.core.datamodel import default_manager
from numba.core.datamodel.models import TupleModel

_INT32 = llvm.IntType(32)


def is_record(kind: Any) -> bool:
    if not isinstance(kind, types.NamedTuple):
        return False
    own = kind.instance_class.__module__.startswith("pymc_ssde.")
    return own and any(isinstance(part, types.Array | types.NamedTuple) for part in kind)


def load(builder: Any, address: Any) -> Any:
    """From memory that does not change while the value is in use."""
    value = builder.load(address)
    value.address = address
    return value


def slot_for(builder: Any, kind: Any) -> Any:
    """Room on the stack. Numba's own is filled with zeros, one scalar at a time."""
    with builder.goto_entry_block():
        return builder.alloca(kind)


def address_for(builder: Any, value: Any) -> Any:
    if hasattr(value, "address"):
        return value.address
    builder.store(value, slot := slot_for(builder, value.type))
    return slot


def address_of_field(builder: Any, address: Any, index: int) -> Any:
    return builder.gep(address, [_INT32(0), _INT32(index)], inbounds=True)


def field_of(builder: Any, record: Any, index: int) -> Any:
    if not hasattr(record, "address"):
        return builder.extract_value(record, index)
    return load(builder, address_of_field(builder, record.address, index))


def store(context: Any, builder: Any, value: Any, address: Any) -> None:
    if not hasattr(value, "address"):
        builder.store(value, address)
        return
    size = cgutils.intp_t(context.get_abi_sizeof(value.type))
    cgutils.raw_memcpy(builder, address, value.address, size, 1)


def assembled(context: Any, builder: Any, kind: Any, fields: list) -> Any:
    address = slot_for(builder, context.get_value_type(kind))
    for index, field in enumerate(fields):
        if is_record(kind[index]):
            store(context, builder, field, address_of_field(builder, address, index))
        else:  # It may have outlived the slot that it was loaded from.
            builder.store(field, address_of_field(builder, address, index))
    return load(builder, address)


def clear(context: Any, builder: Any, kind: Any, address: Any) -> None:
    size = context.get_abi_sizeof(context.get_value_type(kind))
    cgutils.memset(builder, address, cgutils.intp_t(size), 0)


def count(context: Any, builder: Any, operation: str, kind: Any, value: Any) -> None:
    """Apply "incref" or "decref" to all arrays of a record, by a function that is written once."""
    name = f"{operation}.{kind.instance_class.__module__}.{kind}"
    if (function := builder.module.globals.get(name)) is None:
        signature = llvm.FunctionType(llvm.VoidType(), [value.type.as_pointer()])
        function = llvm.Function(builder.module, signature, name)
        function.linkage = "linkonce_odr"
        function.attributes.add("noinline")
        body = llvm.IRBuilder(function.append_basic_block())
        record = load(body, function.args[0])
        for index, part in enumerate(kind):
            getattr(context.nrt, operation)(body, part, field_of(body, record, index))
        body.ret_void()
    builder.call(function, [address_for(builder, value)])


class _RecordModel(TupleModel):
    def get_argument_type(self) -> Any:
        return self.get_value_type().as_pointer()

    def as_argument(self, builder: Any, value: Any) -> Any:
        return address_for(builder, value)

    def from_argument(self, builder: Any, value: Any) -> Any:
        return load(builder, value)

    def get_return_type(self) -> Any:
        return self.get_value_type()

    def as_return(self, builder: Any, value: Any) -> Any:
        return value

    def from_return(self, builder: Any, value: Any) -> Any:
        return load(builder, value.operands[0])  # The slot is this call's own.


default_manager.register(
    types.NamedTuple,
    lambda manager, kind: (_RecordModel if is_record(kind) else TupleModel)(manager, kind),
)
