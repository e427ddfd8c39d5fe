"""From typed Python to as little LLVM code as will do, since all later work grows with it.

Numba keeps each variable in a slot on the stack, and counts a reference to each array whenever it
is named. Here most variables are plain values, and what a caller keeps alive is only borrowed.
"""

import collections
import operator
from typing import Any

from llvmlite import ir as llvm
from numba.core import cgutils, ir, types
from numba.core.analysis import compute_cfg_from_blocks
from numba.core.callconv import RETCODE_OK
from numba.core.lowering import Lower

from .calling import note_whether_it_raises
from .records import assembled, clear, count, field_of, is_record, load, slot_for, store
from .wrapping import Wrapper

_ZERO = cgutils.intp_t(0)
_FEW_FIELDS = 3  # a record with no more, such as a path, may be made in a tight loop
_NUMBERS = types.float64, types.int64, types.uint32
_ON_NUMBERS = {
    (operation, kind, kind): getattr(llvm.IRBuilder, prefix + operation.__name__)
    for operation in (operator.add, operator.sub, operator.mul)
    for kind, prefix in ((types.int64, ""), (types.float64, "f"))
}


def _assigned_once(blocks: dict) -> dict[str, Any]:
    """The variables whose one assignment is lowered, and runs, before any use; with its value."""
    assigned, used = collections.defaultdict(list), collections.defaultdict(set)
    for label, block in sorted(blocks.items()):
        for statement in block.body:
            if isinstance(statement, ir.Assign):
                assigned[statement.target.name].append((label, statement.value))
            for variable in statement.list_vars():
                used[variable.name].add(label)
    dominators = compute_cfg_from_blocks(blocks).dominators()
    return {
        name: value
        for name, [(label, value), *others] in assigned.items()
        if not others and all(label <= use and label in dominators[use] for use in used[name])
    }


class LeanLower(Lower):
    """Keeps a variable off the stack if it is assigned once and holds no reference of its own."""

    def init(self) -> None:
        super().init()
        self._once, self._values = _assigned_once(self.blocks), dict[str, Any]()
        self._borrowed: set[str] = set()
        for name, value in self._once.items():
            if self._is_borrowed(name, value):
                self._borrowed.add(name)
        self._direct = {n for n in self._once if n in self._borrowed or not self._counts(n)}
        # An address must not outlive its slot, so each record that is owned gets a slot of its own.
        self._slotted = {n for n in self._once.keys() - self._direct if is_record(self.typeof(n))}
        self._singly_assigned_vars -= self._slotted

    def _counts(self, name: str) -> bool:
        model = self.context.data_model_manager[self.typeof(name)]
        return self.context.enable_nrt and model.contains_nrt_meminfo()

    def _is_field(self, value: Any) -> bool:
        is_attribute = isinstance(value, ir.Expr) and value.op == "getattr"
        return is_attribute and value.attr in getattr(self.typeof(value.value.name), "fields", ())

    def _is_borrowed(self, name: str, value: Any) -> bool:
        if isinstance(value, ir.Arg):
            return self.typeof(f"arg.{value.name}") == self.typeof(name)
        if isinstance(value, ir.Var):
            return value.name in self._borrowed and self.typeof(value.name) == self.typeof(name)
        return self._is_field(value) and value.value.name in self._borrowed

    def extract_function_arguments(self) -> Any:
        arguments = super().extract_function_arguments()
        for value in (own for own in arguments if hasattr(own, "address")):
            value.address.add_attribute("noalias")
            value.address.attributes.dereferenceable = self.context.get_abi_sizeof(value.type)
            value.address.attributes.align = 8
        return arguments

    def _field(self, expression: Any) -> Any:
        whole = self.loadvar(expression.value.name)
        index = self.typeof(expression.value.name).fields.index(expression.attr)
        if is_record(self.typeof(expression.value.name)):
            return field_of(self.builder, whole, index)
        return self.builder.extract_value(whole, index)

    def _cell(self, array: Any, index: Any) -> Any:
        """The address of one entry of a C-ordered array of numbers; None for any other indexing."""
        kind, index_kind, builder = self.typeof(array.name), self.typeof(index.name), self.builder
        kinds = list(index_kind) if isinstance(index_kind, types.BaseTuple) else [index_kind]
        plain = isinstance(kind, types.Array) and kind.layout == "C" and kind.dtype in _NUMBERS
        if not plain or [types.unliteral(own) for own in kinds] != [types.intp] * kind.ndim:
            return None
        if self.context.enable_boundscheck:
            return None
        value, indices, offset = self.loadvar(array.name), self.loadvar(index.name), None
        field = self.context.data_model_manager[kind].get_field_position
        for axis in range(kind.ndim):
            own = indices if kinds[0] is index_kind else builder.extract_value(indices, axis)
            length = builder.extract_value(value, [field("shape"), axis])
            own = builder.select(
                builder.icmp_signed("<", own, _ZERO), builder.add(own, length), own
            )
            offset = own if axis == 0 else builder.add(builder.mul(offset, length), own)
        return builder.gep(builder.extract_value(value, field("data")), [offset], True)

    def lower_getitem(self, kind: Any, item: Any, array: Any, index: Any, signature: Any) -> Any:
        if (cell := self._cell(array, index)) is None or kind != self.typeof(array.name).dtype:
            return super().lower_getitem(kind, item, array, index, signature)
        return self.builder.load(cell)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> Any:
        if (cell := self._cell(array, index)) is None:
            return super().lower_setitem(array, index, value, signature)
        kinds = self.typeof(value.name), self.typeof(array.name).dtype
        return self.builder.store(
            self.context.cast(self.builder, self.loadvar(value.name), *kinds), cell
        )

    def lower_assign(self, kind: Any, statement: Any) -> Any:
        name, value = statement.target.name, statement.value
        if name in self._direct and self._is_field(value):
            return self._field(value)
        if name in self._borrowed:
            is_argument = isinstance(value, ir.Arg)
            return self.fnargs[value.index] if is_argument else self.loadvar(value.name)
        return super().lower_assign(kind, statement)

    def lower_call(self, kind: Any, call: Any) -> Any:
        callee, signature = self.typeof(call.func.name), self.fndesc.calltypes[call]
        builds = isinstance(callee, types.NamedTupleClass) and kind == signature.return_type
        if builds and self._is_counted_record(kind):
            given = self.fold_call_args(callee, signature, call.args, call.vararg, call.kws)
            pairs = zip(given, signature.args, kind, strict=True)
            fields = [self.context.cast(self.builder, *own) for own in pairs]
            self.incref(kind, result := assembled(self.context, self.builder, kind, fields))
            return result
        result = super().lower_call(kind, call)
        if isinstance(callee, types.Dispatcher) and not callee.dispatcher.targetoptions.get(
            "_nrt", True
        ):
            self.incref(kind, result)  # It counts no references, so it gave us none.
        return result

    def lower_inst(self, statement: Any) -> None:
        if not (isinstance(statement, ir.Return) and is_record(self.fndesc.restype)):
            return super().lower_inst(statement)
        result = self.call_conv._get_return_argument(self.function)
        store(self.context, self.builder, self.loadvar(statement.value.name), result)
        return self.builder.ret(RETCODE_OK)

    def lower_binop(self, kind: Any, expression: Any, operation: Any) -> Any:
        signature = self.fndesc.calltypes[expression]
        if (write := _ON_NUMBERS.get((operation, *signature.args))) is None:
            return super().lower_binop(kind, expression, operation)
        context, builder = self.context, self.builder
        operands = [
            context.cast(builder, self.loadvar(own.name), self.typeof(own.name), wanted)
            for own, wanted in zip((expression.lhs, expression.rhs), signature.args, strict=True)
        ]
        return context.cast(builder, write(builder, *operands), signature.return_type, kind)

    def lower_normal_function(self, described: Any) -> None:
        super().lower_normal_function(described)
        note_whether_it_raises(self.function)

    def create_cpython_wrapper(self, release_gil: bool = False) -> None:
        context, described = self.context, self.fndesc
        module = context.create_module("wrapper")
        kind = context.call_conv.get_function_type(described.restype, described.argtypes)
        callee = llvm.Function(module, kind, described.llvm_func_name)
        Wrapper(context, module, callee, described, self.env, None, False).build()
        self.library.add_ir_module(module)

    def _is_counted_record(self, kind: Any) -> bool:
        return self.context.enable_nrt and is_record(kind) and len(kind) > _FEW_FIELDS

    def incref(self, kind: Any, value: Any) -> None:
        if self._is_counted_record(kind):
            count(self.context, self.builder, "incref", kind, value)
        else:
            super().incref(kind, value)

    def decref(self, kind: Any, value: Any) -> None:
        if self._is_counted_record(kind):
            count(self.context, self.builder, "decref", kind, value)
        else:
            super().decref(kind, value)

    def storevar(self, value: Any, name: str, argidx: int | None = None) -> None:
        if name in self._direct:
            self._values[name] = value
        elif name in self._slotted:
            self.decref(self.typeof(name), self.loadvar(name))
            store(self.context, self.builder, value, self.getvar(name))
        else:
            super().storevar(value, name, argidx)

    def loadvar(self, name: str) -> Any:
        if name in self._direct:
            return self._values[name]
        if name in self._slotted:
            return load(self.builder, self.getvar(name))
        return super().loadvar(name)

    def delvar(self, name: str) -> None:
        if name in self._direct or not self._counts(name):
            return
        if name in self._slotted:
            self.decref(self.typeof(name), self.loadvar(name))
            clear(self.context, self.builder, self.typeof(name), self.getvar(name))
        else:
            super().delvar(name)

    def _alloca_var(self, name: str, kind: Any) -> None:
        if name in self._slotted and name not in self.varmap:
            self.varmap[name] = slot_for(self.builder, self.context.get_value_type(kind))
            with self.builder.goto_entry_block():
                clear(self.context, self.builder, kind, self.varmap[name])
        elif name not in self._direct:
            super()._alloca_var(name, kind)
