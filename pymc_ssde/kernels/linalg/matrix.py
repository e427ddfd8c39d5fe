"""Give Numba small matrices as values, so that kernels read as algebra and allocate nothing.

The shape of a `Matrix` is part of its type. Numba therefore compiles each kernel once per state
dimension n, and for n = 1 the algebra becomes scalar code. Kernels learn n from `size`, a tuple of
n zeros. A vector is an n-by-1 matrix.

Matrices have `+`, `-`, `@`, `.T`, `*` by a number or entry by entry, and `m[i]` for the i-th entry
in row order. `vector_at`, `matrix_at`, `store` and `add_to` move them to and from the consecutive
cells of a C-ordered array that start at `array[index]`. In `a.T @ b` the transposition is free, and
`a.T @ vector` costs less than `a @ vector`, so write that where `a` is symmetric.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

from numba import config, extending, types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import intrinsic, lower_builtin, lower_getattr, models, register_model

from .lines import (
    DOUBLE,
    INT32,
    combine,
    constant,
    entry_address,
    join,
    load_line,
    multiply,
    repeat,
    repeat_entry,
    spill,
    split,
    store_line,
    total,
    transpose,
    type_of,
)

Size = tuple[int, ...]
Value = Any
"""Kernels annotate a `Matrix` with this name, since it exists in compiled code only."""


def size_of(n: int) -> Size:
    """Return a tuple of n zeros, whose type tells Numba the state dimension at compile time."""
    return (0,) * n


class Matrix(types.Type):
    """Represents a square matrix or a vector in Numba, as `n_lines` lines of one `length`."""

    def __init__(self, rows: int, columns: int) -> None:
        self.rows, self.columns = rows, columns
        self.n_lines, self.length = min(rows, columns), max(rows, columns)
        super().__init__(f"Matrix{rows}x{columns}")


@register_model(Matrix)
class _MatrixModel(models.PrimitiveModel):
    """Tells Numba which LLVM type holds a `Matrix`."""

    def __init__(self, manager: Any, matrix: Matrix) -> None:
        super().__init__(manager, matrix, type_of(matrix.n_lines, matrix.length))


def _require_within(first: int, count: int, length: int) -> None:
    if first < 0 or first + count > length:
        raise IndexError("A matrix is read or written out of bounds.")


def _check_range(context: Any, builder: Any, first: Any, count: int, length: Any) -> None:
    """Raise an error unless `count` cells from `first` on exist, if `NUMBA_BOUNDSCHECK` is set."""
    if config.BOUNDSCHECK:
        signature = types.void(types.intp, types.intp, types.intp)
        context.compile_internal(
            builder, _require_within, signature, [first, first.type(count), length]
        )


def _binary(operation: Callable, left: Any, right: Any, result: Callable) -> Callable:
    """Register an operator whose result has the type `result(a, b)`, or none if that is None."""

    def type_operation(a: Any, b: Any) -> Any:
        return result(a, b) if isinstance(a, left) and isinstance(b, right) else None

    extending.type_callable(operation)(lambda context: type_operation)
    return lower_builtin(operation, left, right)


def _chunk_by_chunk(instruction: Callable, *matrices: list) -> list:
    """Apply an instruction to the matching chunks of matrices that are given as lines."""
    return [list(map(instruction, *lines)) for lines in zip(*matrices, strict=True)]


def _entry_by_entry(operation: Callable, instruction: str) -> None:
    """Register an operator that applies one LLVM instruction to two matrices of one shape."""

    @_binary(operation, Matrix, Matrix, lambda a, b: a if a == b else None)
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        matrices = (split(builder, matrix) for matrix in args)
        return join(builder, _chunk_by_chunk(getattr(builder, instruction), *matrices))


_entry_by_entry(operator.add, "fadd")
_entry_by_entry(operator.sub, "fsub")
_entry_by_entry(operator.mul, "fmul")


@_binary(operator.mul, Matrix, types.Float, lambda a, b: a)
def _scale(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Emit the code for `matrix * number`."""
    lines = split(builder, args[0])
    factor = repeat(builder, args[1], lines[0][0])
    return join(builder, _chunk_by_chunk(functools.partial(builder.fmul, factor), lines))


@_binary(operator.getitem, Matrix, types.Integer, lambda a, b: types.float64)
def _entry(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Emit the code for `matrix[index]`, which counts the entries in row order."""
    (matrix, index), kind = args, signature.args[0]
    length, zero = index.type(kind.length), index.type(0)
    _check_range(context, builder, index, 1, index.type(kind.rows * kind.columns))
    if kind.length == 1:
        return builder.extract_element(split(builder, matrix)[0][0], zero)
    at = builder.udiv(index, length), builder.urem(index, length)
    at = at if kind.n_lines > 1 else (zero, index)
    return builder.load(entry_address(builder, spill(builder, matrix), *at))


@intrinsic
def row_of(typing: Any, matrix: Matrix, index: Any) -> Any:
    """Return one row of a square matrix, as a column vector."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        _check_range(context, builder, args[1], 1, args[1].type(matrix.length))
        if matrix.length == 1:
            return args[0]
        line = builder.gep(spill(builder, args[0]), [INT32(0), args[1]])
        return builder.load(builder.bitcast(line, type_of(1, matrix.length).as_pointer()))

    return Matrix(matrix.length, 1)(matrix, types.intp), generate


def _transposed(builder: Any, matrix: Any) -> Any:
    """Return the transpose of a square matrix, and remember the original for products to use."""
    if hasattr(matrix, "transposed"):
        return matrix.transposed
    result = join(builder, transpose(builder, split(builder, matrix)))
    result.transposed = matrix  # What uses only this leaves the transposition as dead code.
    return result


def _product_type(a: Matrix, b: Matrix) -> Matrix | None:
    return Matrix(a.rows, b.columns) if a.columns == b.rows else None


@_binary(operator.matmul, Matrix, Matrix, _product_type)
def _multiply(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Emit the code for an outer product, a product of matrices, or a matrix-vector product."""
    (left, right), (a, b) = signature.args, args
    if left.columns == 1:
        [column], [row] = split(builder, a), split(builder, b)
        weights = [repeat_entry(builder, column, index) for index in range(left.rows)]
        return join(builder, [[builder.fmul(own, chunk) for chunk in row] for own in weights])
    if left.n_lines > 1 and right.n_lines > 1:
        return multiply(builder, a, b)
    vector, matrix = (a, b) if left.rows == 1 else (b, _transposed(builder, a))
    return join(builder, [combine(builder, split(builder, vector)[0], split(builder, matrix))])


@extending.infer_getattr
class _Attributes(AttributeTemplate):
    """Gives `matrix.T` its type. `overload_attribute` would make it a call, and so not free."""

    key = Matrix

    def resolve_T(self, matrix: Matrix) -> Matrix:
        return Matrix(matrix.columns, matrix.rows)


@lower_getattr(Matrix, "T")
def _transpose(context: Any, builder: Any, matrix: Matrix, value: Any) -> Any:
    return value if matrix.n_lines == 1 else _transposed(builder, value)


@intrinsic
def dot(typing: Any, a: Matrix, b: Matrix) -> Any:
    """Sum the products of the entries of two matrices of one shape."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        products = _chunk_by_chunk(builder.fmul, *(split(builder, matrix) for matrix in args))
        line = [functools.reduce(builder.fadd, chunks) for chunks in zip(*products, strict=True)]
        return total(builder, line, a.length)

    return types.float64(a, b), generate


def _constant(entry: Callable[[int, int, int], float], square: bool) -> Any:
    """Make an intrinsic that returns a constant matrix or vector for a given `size`.

    The function `entry` takes n, the index of a line, and the index of an entry in that line.
    """

    @intrinsic
    def make(typing: Any, size: Any) -> Any:
        n = size.count
        matrix = Matrix(n, n if square else 1)
        own = [[float(entry(n, i, j)) for j in range(n)] for i in range(matrix.n_lines)]
        return matrix(size), lambda context, builder, *_: join(builder, list(map(constant, own)))

    return make


identity = _constant(lambda n, i, j: i == j, square=True)
zero_matrix = _constant(lambda n, i, j: 0, square=True)
zero_vector = _constant(lambda n, i, j: 0, square=False)
ones = _constant(lambda n, i, j: 1, square=False)

first_half = _constant(lambda n, i, j: j < n // 2, square=False)
"""Return the vector that is 1 along the first half of the axes, and 0 along the others."""

second_half = _constant(lambda n, i, j: j >= n // 2, square=False)

first_half_twice = _constant(lambda n, i, j: j == i % max(n // 2, 1), square=True)
"""Return the matrix that turns a vector (u, v) into (u, u)."""


@intrinsic
def unit(typing: Any, size: Any, axis: Any) -> Any:
    """Return the unit vector along `axis`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        _check_range(context, builder, args[1], 1, args[1].type(size.count))
        axes = constant([i + 1.0 for i in range(size.count)])  # The padding matches none.
        own = repeat(builder, builder.fadd(builder.sitofp(args[1], DOUBLE), DOUBLE(1)), axes[0])
        hits = (builder.fcmp_ordered("==", chunk, own) for chunk in axes)
        return join(builder, [[builder.uitofp(hit, own.type) for hit in hits]])

    return Matrix(size.count, 1)(size, types.intp), generate


def _locate(context: Any, builder: Any, signature: Any, args: Any, matrix: Matrix) -> list:
    """Return the address of each line of a matrix that starts at `array[index]`."""
    array_type, index_type = signature.args[1:]
    assert (array_type.layout, array_type.dtype) == ("C", types.float64)
    field = context.data_model_manager[array_type].get_field_position
    offset, *others = (builder.extract_value(args[2], axis) for axis in range(index_type.count))
    for axis, index in enumerate(others, 1):
        length = builder.extract_value(args[1], [field("shape"), axis])
        _check_range(context, builder, index, 1, length)
        offset = builder.add(builder.mul(offset, length), index)
    n_cells = builder.extract_value(args[1], field("nitems"))
    if len(others) == 1:  # A matrix lies within one row of a table.
        _check_range(context, builder, others[0], matrix.rows * matrix.columns, length)
    _check_range(context, builder, offset, matrix.rows * matrix.columns, n_cells)
    first = builder.gep(builder.extract_value(args[1], field("data")), [offset], True)
    return [builder.gep(first, [INT32(i * matrix.length)], True) for i in range(matrix.n_lines)]


def _loader(square: bool) -> Any:
    """Make an intrinsic that loads a square matrix or a vector from an array."""

    @intrinsic
    def load(typing: Any, size: Any, array: Any, index: Any) -> Any:
        n = size.count
        matrix = Matrix(n, n if square else 1)

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            addresses = _locate(context, builder, signature, args, matrix)
            return join(builder, [load_line(builder, address, n) for address in addresses])

        return matrix(size, array, types.UniTuple(types.intp, array.ndim)), generate

    return load


def _writer(accumulate: bool) -> Any:
    """Make an intrinsic that writes a matrix into an array, or adds it if `accumulate` is set."""

    @intrinsic
    def write(typing: Any, matrix: Matrix, array: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
            addresses = _locate(context, builder, signature, args, matrix)
            for address, line in zip(addresses, split(builder, args[0]), strict=True):
                store_line(builder, line, address, matrix.length, accumulate)

        return types.void(matrix, array, types.UniTuple(types.intp, array.ndim)), generate

    return write


vector_at = _loader(square=False)
matrix_at = _loader(square=True)
store = _writer(accumulate=False)
add_to = _writer(accumulate=True)
