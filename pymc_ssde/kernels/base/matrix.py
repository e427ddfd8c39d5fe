"""Small matrices as values, so that kernels read as algebra and allocate nothing.

A `Matrix` is one LLVM vector in row order, and its shape is part of its type. Numba therefore
compiles each kernel once per state dimension n, and for n = 1 the algebra becomes scalar code.
Kernels learn n from `size`, a tuple of n zeros. A vector is an n-by-1 matrix.

Matrices have `+`, `-`, `@`, `.T`, `*` by a number or entry by entry, and `m[i]` for the i-th entry
in row order. `vector_at`, `matrix_at`, `store` and `add_to` move them to and from the consecutive
cells of a C-ordered array that start at `array[index]`.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.extending import intrinsic, lower_builtin, lower_getattr, models, register_model

from .internals import AbstractTemplate, AttributeTemplate, cgutils, infer_global

Size = tuple[int, ...]
Value = Any
"""How a `Matrix` is annotated in a kernel; it exists in compiled code only."""

_DOUBLE = ir.DoubleType()
_INT32 = ir.IntType(32)
# Beyond this many entries straight-line code compiles slowly and runs no faster than a loop.
_MAX_UNROLLED = 16


def size_of(n: int) -> Size:
    """Carry a state dimension in a type."""
    return (0,) * n


class Matrix(types.Type):
    """The Numba type of a matrix of known shape."""

    def __init__(self, rows: int, columns: int) -> None:
        self.rows, self.columns, self.count = rows, columns, rows * columns
        super().__init__(f"Matrix{rows}x{columns}")


@register_model(Matrix)
class _MatrixModel(models.PrimitiveModel):
    def __init__(self, manager: Any, matrix: Matrix) -> None:
        super().__init__(manager, matrix, ir.VectorType(_DOUBLE, matrix.count))


def _constant(values: list, element: ir.Type = _DOUBLE) -> ir.Constant:
    return ir.Constant(ir.VectorType(element, len(values)), [element(v) for v in values])


def _pick(builder: Any, vector: Any, entries: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, _constant(entries, _INT32))


def _repeat(builder: Any, number: Any, count: int) -> Any:
    return _pick(builder, builder.insert_element(_constant([0.0]), number, _INT32(0)), [0] * count)


def _as_vector_pointer(builder: Any, pointer: Any, count: int) -> Any:
    return builder.bitcast(pointer, ir.VectorType(_DOUBLE, count).as_pointer())


def _spill(builder: Any, vector: Any) -> Any:
    return builder.bitcast(cgutils.alloca_once_value(builder, vector), _DOUBLE.as_pointer())


def _cell(builder: Any, cells: Any, row: Any, width: int, column: Any) -> Any:
    return builder.gep(cells, [builder.add(builder.mul(row, row.type(width)), column)])


def _binary(operation: Callable, left: Any, right: Any, result: Callable) -> Callable:
    """Register an operator whose result has the type `result(a, b)`, or none if that is None."""

    @infer_global(operation)
    class Typing(AbstractTemplate):
        def generic(self, args: tuple, kws: dict) -> Any:
            if len(args) == 2 and isinstance(args[0], left) and isinstance(args[1], right):
                output = result(*args)
                return output and output(*args)
            return None

    return lower_builtin(operation, left, right)


@_binary(operator.add, Matrix, Matrix, lambda a, b: a if a == b else None)
def _add(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.fadd(*args)


@_binary(operator.sub, Matrix, Matrix, lambda a, b: a if a == b else None)
def _subtract(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.fsub(*args)


@_binary(operator.mul, Matrix, types.Float, lambda a, b: a)
def _scale(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.fmul(args[0], _repeat(builder, args[1], signature.args[0].count))


@_binary(operator.mul, Matrix, Matrix, lambda a, b: a if a == b else None)
def _multiply_entries(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.fmul(*args)


@_binary(operator.getitem, Matrix, types.Integer, lambda a, b: types.float64)
def _entry(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.extract_element(*args)


@_binary(
    operator.matmul,
    Matrix,
    Matrix,
    lambda a, b: Matrix(a.rows, b.columns) if a.columns == b.rows else None,
)
def _multiply(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    left, right = signature.args
    rows, inner, columns = left.rows, left.columns, right.columns
    if max(left.count, right.count, rows * columns) > _MAX_UNROLLED:
        return _multiply_in_loops(builder, args[0], args[1], rows, inner, columns)
    cells = [(i, j) for i in range(rows) for j in range(columns)]
    total = None
    for k in range(inner):
        term = builder.fmul(
            _pick(builder, args[0], [i * inner + k for i, _ in cells]),
            _pick(builder, args[1], [k * columns + j for _, j in cells]),
        )
        total = term if total is None else builder.fadd(total, term)
    return total


def _outlined(builder: Any, name: str, inputs: list, count: int, emit: Callable) -> Any:
    """Call a helper over stack copies of `inputs`, emitting its body once per module."""
    function = builder.module.globals.get(name)
    if function is None:
        pointers = [_DOUBLE.as_pointer()] * (len(inputs) + 1)
        function = ir.Function(builder.module, ir.FunctionType(ir.VoidType(), pointers), name)
        function.linkage = "linkonce_odr"
        function.attributes.add("noinline")
        body = ir.IRBuilder(function.append_basic_block())
        emit(body, *function.args)
        body.ret_void()
    result = cgutils.alloca_once(builder, ir.VectorType(_DOUBLE, count))
    cells = builder.bitcast(result, _DOUBLE.as_pointer())
    builder.call(function, [*(_spill(builder, vector) for vector in inputs), cells])
    return builder.load(result)


def _multiply_in_loops(builder: Any, a: Any, b: Any, rows: int, inner: int, columns: int) -> Any:
    def emit(body: Any, left: Any, right: Any, result: Any) -> None:
        index = cgutils.intp_t
        with cgutils.for_range(body, index(rows)) as row:
            total = _constant([0.0] * columns)
            for k in range(inner):
                weight = body.load(_cell(body, left, row.index, inner, index(k)))
                line = _as_vector_pointer(body, body.gep(right, [index(k * columns)]), columns)
                term = body.fmul(_repeat(body, weight, columns), body.load(line, align=8))
                total = body.fadd(total, term)
            line = _cell(body, result, row.index, columns, index(0))
            body.store(total, _as_vector_pointer(body, line, columns), align=8)

    return _outlined(builder, f"multiply_{rows}_{inner}_{columns}", [a, b], rows * columns, emit)


@extending.infer_getattr
class _Attributes(AttributeTemplate):
    key = Matrix

    def resolve_T(self, matrix: Matrix) -> Matrix:
        return Matrix(matrix.columns, matrix.rows)


@lower_getattr(Matrix, "T")
def _transpose(context: Any, builder: Any, matrix: Matrix, value: Any) -> Any:
    rows, columns = matrix.rows, matrix.columns
    if 1 in (rows, columns):
        return value
    if matrix.count <= _MAX_UNROLLED:
        return _pick(builder, value, [i * columns + j for j in range(columns) for i in range(rows)])

    def emit(body: Any, source: Any, result: Any) -> None:
        with cgutils.loop_nest(
            body, [cgutils.intp_t(rows), cgutils.intp_t(columns)], cgutils.intp_t
        ) as (i, j):
            entry = body.load(_cell(body, source, i, columns, j))
            body.store(entry, _cell(body, result, j, rows, i))

    return _outlined(builder, f"transpose_{rows}_{columns}", [value], matrix.count, emit)


@intrinsic
def dot(typing: Any, a: Matrix, b: Matrix) -> Any:
    """Sum the products of the entries of two matrices of one shape."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        products = builder.fmul(*args)
        total = builder.extract_element(products, _INT32(0))
        for i in range(1, a.count):
            total = builder.fadd(total, builder.extract_element(products, _INT32(i)))
        return total

    return types.float64(a, b), generate


def _constant_matrix(columns: Callable[[int], int], diagonal: float) -> Any:
    @intrinsic
    def make(typing: Any, size: Any) -> Any:
        matrix = Matrix(size.count, columns(size.count))
        entries = [diagonal * (i % (matrix.columns + 1) == 0) for i in range(matrix.count)]
        return matrix(size), lambda *_: _constant(entries)

    return make


identity = _constant_matrix(lambda n: n, 1.0)
zero_matrix = _constant_matrix(lambda n: n, 0.0)
zero_vector = _constant_matrix(lambda n: 1, 0.0)


@intrinsic
def first_half(typing: Any, size: Any) -> Any:
    """The vector that is 1 along the first half of the axes, and 0 along the others."""
    entries = [float(axis < size.count // 2) for axis in range(size.count)]
    return Matrix(size.count, 1)(size), lambda *_: _constant(entries)


@intrinsic
def second_half(typing: Any, size: Any) -> Any:
    entries = [float(axis >= size.count // 2) for axis in range(size.count)]
    return Matrix(size.count, 1)(size), lambda *_: _constant(entries)


@intrinsic
def first_half_twice(typing: Any, size: Any) -> Any:
    """The matrix that turns a vector (u, v) into (u, u)."""
    n, half = size.count, max(size.count // 2, 1)
    entries = [float(j == i % half) for i in range(n) for j in range(n)]
    return Matrix(n, n)(size), lambda *_: _constant(entries)


@intrinsic
def unit(typing: Any, size: Any, axis: Any) -> Any:
    """The unit vector along `axis`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.insert_element(_constant([0.0] * size.count), _DOUBLE(1.0), args[1])

    return Matrix(size.count, 1)(size, types.intp), generate


def _locate(context: Any, builder: Any, signature: Any, args: Any, count: int) -> Any:
    array_type, index_type = signature.args[1:]
    assert (array_type.layout, array_type.dtype) == ("C", types.float64)
    array = context.make_array(array_type)(context, builder, args[1])
    index = cgutils.unpack_tuple(builder, args[2], index_type.count)
    pointer = cgutils.get_item_pointer(context, builder, array_type, array, index)
    return _as_vector_pointer(builder, pointer, count)


def _loader(columns: Callable[[int], int]) -> Any:
    @intrinsic
    def load(typing: Any, size: Any, array: Any, index: Any) -> Any:
        matrix = Matrix(size.count, columns(size.count))

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.load(_locate(context, builder, signature, args, matrix.count), align=8)

        return matrix(size, array, types.UniTuple(types.intp, array.ndim)), generate

    return load


def _writer(accumulate: bool) -> Any:
    @intrinsic
    def write(typing: Any, matrix: Matrix, array: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
            pointer = _locate(context, builder, signature, args, matrix.count)
            value = builder.fadd(builder.load(pointer, align=8), args[0]) if accumulate else args[0]
            builder.store(value, pointer, align=8)

        return types.void(matrix, array, types.UniTuple(types.intp, array.ndim)), generate

    return write


vector_at = _loader(lambda n: 1)
matrix_at = _loader(lambda n: n)
store = _writer(accumulate=False)
add_to = _writer(accumulate=True)
