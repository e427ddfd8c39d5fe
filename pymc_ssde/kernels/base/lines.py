"""LLVM code for small matrices that are held as their *lines*.

A line is one vector of the processor, or a few: a row of a square matrix, or the whole of a row or
column vector. It is padded with zeros, since arbitrary bits can be very slow to multiply. No result
depends on the padding.
"""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir

from .internals import cgutils

DOUBLE, INT32 = ir.DoubleType(), ir.IntType(32)
_LANES = 4
_MAX_UNROLLED = 5  # rows; beyond that a product compiles slowly and runs no faster than a loop


def width_of(length: int) -> int:
    return length if length <= 2 else -(-length // _LANES) * _LANES


def type_of(count: int, length: int) -> ir.Type:
    return ir.ArrayType(ir.VectorType(DOUBLE, width_of(length)), count)


def constant(values: Sequence[float]) -> ir.Constant:
    padded = [*values, *[0.0] * (width_of(len(values)) - len(values))]
    return ir.Constant(ir.VectorType(DOUBLE, len(padded)), [DOUBLE(value) for value in padded])


def split(builder: Any, matrix: Any) -> list:
    known = getattr(matrix, "lines", None)
    return known or [builder.extract_value(matrix, i) for i in range(matrix.type.count)]


def join(builder: Any, lines: list) -> Any:
    matrix = ir.Constant(ir.ArrayType(lines[0].type, len(lines)), ir.Undefined)
    for i, line in enumerate(lines):
        matrix = builder.insert_value(matrix, line, i)
    matrix.lines = lines
    return matrix


def _pick(builder: Any, first: Any, second: Any, lanes: Sequence[int]) -> Any:
    mask = ir.Constant(ir.VectorType(INT32, len(lanes)), [INT32(lane) for lane in lanes])
    return builder.shuffle_vector(first, second, mask)


def resized(builder: Any, line: Any, length: int, width: int) -> Any:
    """The first `length` entries, with zeros up to `width`."""
    if length == width == line.type.count:
        return line
    lanes = [*range(length), *[line.type.count] * (width - length)]
    return _pick(builder, line, ir.Constant(line.type, None), lanes)


def repeat_lane(builder: Any, line: Any, lane: int) -> Any:
    return _pick(builder, line, line, [lane] * line.type.count)


def repeat(builder: Any, number: Any, width: int) -> Any:
    line = builder.insert_element(constant([0.0] * width), number, INT32(0))
    return repeat_lane(builder, line, 0)


def spill(builder: Any, matrix: Any) -> Any:
    """The address of a copy on the stack, which an index can reach into at run time."""
    return cgutils.alloca_once_value(builder, matrix)


def total(builder: Any, line: Any, length: int) -> Any:
    line = resized(builder, line, length, line.type.count)
    if line.type.count > _LANES:
        starts = range(0, line.type.count, _LANES)
        line, *others = (_pick(builder, line, line, range(at, at + _LANES)) for at in starts)
        for other in others:
            line = builder.fadd(line, other)
    while (half := line.type.count // 2) > 0:
        line = builder.fadd(*(_pick(builder, line, line, range(at, at + half)) for at in (0, half)))
    return builder.extract_element(line, INT32(0))


def _weighted_sum(builder: Any, weights: Sequence, lines: Sequence) -> Any:
    kind = lines[0].type
    signature, name = ir.FunctionType(kind, [kind] * 3), f"llvm.fmuladd.v{kind.count}f64"
    fused = cgutils.get_or_insert_function(builder.module, signature, name)
    result = builder.fmul(weights[0], lines[0])
    for weight, line in zip(weights[1:], lines[1:], strict=True):
        result = builder.call(fused, [weight, line, result])
    return result


def combine(builder: Any, weights: Any, lines: list) -> Any:
    """A row vector times a matrix."""
    repeated = [repeat_lane(builder, weights, lane) for lane in range(len(lines))]
    return _weighted_sum(builder, repeated, lines)


def _transpose_block(builder: Any, lines: list) -> list:
    if len(lines) == 2:
        return [_pick(builder, *lines, lanes) for lanes in ([0, 2], [1, 3])]
    pairs = [
        [_pick(builder, *lines[at : at + 2], lanes) for at in (0, 2)]
        for lanes in ([0, 4, 2, 6], [1, 5, 3, 7])
    ]
    return [_pick(builder, *own, lanes) for lanes in ([0, 1, 4, 5], [2, 3, 6, 7]) for own in pairs]


def transpose(builder: Any, lines: list) -> list:
    width, side = lines[0].type.count, min(lines[0].type.count, _LANES)
    padded, result = lines + [constant([0.0] * width)] * (width - len(lines)), []
    for column in range(0, width, side):
        parts = [_pick(builder, line, line, range(column, column + side)) for line in padded]
        blocks = [_transpose_block(builder, parts[at : at + side]) for at in range(0, width, side)]
        for pieces in list(zip(*blocks, strict=True))[: len(lines) - column]:
            line = resized(builder, pieces[0], side, width)
            for count, piece in enumerate(pieces[1:], 1):
                lanes = [*range(count * side), *range(width, 2 * width - count * side)]
                line = _pick(builder, line, resized(builder, piece, side, width), lanes)
            result.append(line)
    return result


def _outlined(builder: Any, name: str, inputs: list, emit: Callable) -> Any:
    """Call a helper over stack copies of `inputs`, emitting its body once per module."""
    result = cgutils.alloca_once(builder, inputs[0].type)
    function = builder.module.globals.get(name)
    if function is None:
        signature = ir.FunctionType(ir.VoidType(), [result.type] * (len(inputs) + 1))
        function = ir.Function(builder.module, signature, name)
        function.linkage = "linkonce_odr"
        function.attributes.add("noinline")
        body = ir.IRBuilder(function.append_basic_block())
        emit(body, *function.args)
        body.ret_void()
    builder.call(function, [*(spill(builder, matrix) for matrix in inputs), result])
    return builder.load(result)


def multiply(builder: Any, left: Any, right: Any) -> Any:
    """Of square matrices."""
    n, flipped = left.type.count, hasattr(left, "transposed")
    left = left.transposed if flipped else left
    if n <= _MAX_UNROLLED:
        own, lines = split(builder, left), split(builder, right)
        weights = [[repeat_lane(builder, line, lane) for lane in range(n)] for line in own]
        rows = zip(*weights, strict=True) if flipped else weights
        return join(builder, [_weighted_sum(builder, row, lines) for row in rows])

    def emit(body: Any, first: Any, second: Any, result: Any) -> None:
        width, zero = width_of(n), INT32(0)
        cells = body.bitcast(first, DOUBLE.as_pointer())
        with cgutils.for_range(body, INT32(n)) as loop:
            start = body.gep(cells, [body.mul(loop.index, INT32(1 if flipped else width))])
            places = (body.gep(start, [INT32(k * (width if flipped else 1))]) for k in range(n))
            weights = [repeat(body, body.load(place), width) for place in places]
            lines = [body.load(body.gep(second, [zero, INT32(k)])) for k in range(n)]
            body.store(_weighted_sum(body, weights, lines), body.gep(result, [zero, loop.index]))

    return _outlined(builder, f"multiply_{n}_{flipped}", [left, right], emit)
