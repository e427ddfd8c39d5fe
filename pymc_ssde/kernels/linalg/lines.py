"""Emit the LLVM code behind `matrix`, for small matrices that are held as their *lines*.

A line is a row of a square matrix, or the whole of a row or column vector. It is a list of
*chunks*, which are SIMD vectors of up to four numbers. The last chunk is padded with zeros, since
arbitrary bits can be very slow to multiply. No result depends on the padding.

These functions run while a kernel compiles. They append instructions to an llvmlite `builder`, and
return the LLVM values that will hold the results.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from llvmlite import ir

DOUBLE, INT32 = ir.DoubleType(), ir.IntType(32)
_MAX_UNROLLED = 4  # rows; beyond that a product compiles slowly and runs no faster than a loop

Line = list


def _chunk_type(length: int) -> ir.VectorType:
    """Return the SIMD type of the chunks of a line of this length."""
    return ir.VectorType(DOUBLE, length if length <= 2 else 4)


def _spans(length: int) -> list[range]:
    """Return the range of entries that each chunk of a line holds."""
    lanes = _chunk_type(length).count
    return [range(start, min(start + lanes, length)) for start in range(0, length, lanes)]


def type_of(n_lines: int, length: int) -> ir.Type:
    """Return the LLVM type of a matrix with `n_lines` lines of this length."""
    return ir.ArrayType(ir.ArrayType(_chunk_type(length), len(_spans(length))), n_lines)


def constant(values: Sequence[float]) -> Line:
    """Return a line that holds these constants."""
    kind, padded = _chunk_type(len(values)), [*values, 0.0, 0.0, 0.0]
    starts = (span.start for span in _spans(len(values)))
    return [ir.Constant(kind, [DOUBLE(v) for v in padded[at : at + kind.count]]) for at in starts]


def split(builder: Any, matrix: Any) -> list[Line]:
    """Return the lines of a matrix value."""
    rows, chunks = range(matrix.type.count), range(matrix.type.element.count)
    known = getattr(matrix, "lines", None)
    return known or [[builder.extract_value(matrix, [i, j]) for j in chunks] for i in rows]


def join(builder: Any, lines: list[Line]) -> Any:
    """Build a matrix value from lines, and remember them so that `split` costs nothing."""
    kind = ir.ArrayType(ir.ArrayType(lines[0][0].type, len(lines[0])), len(lines))
    matrix = ir.Constant(kind, ir.Undefined)
    for i, line in enumerate(lines):
        for j, chunk in enumerate(line):
            matrix = builder.insert_value(matrix, chunk, [i, j])
    matrix.lines = lines
    return matrix


def _pick(builder: Any, first: Any, second: Any, lanes: Sequence[int]) -> Any:
    """Return a chunk of the chosen lanes, which are numbered through `first` and then `second`."""
    mask = ir.Constant(ir.VectorType(INT32, len(lanes)), [INT32(lane) for lane in lanes])
    return builder.shuffle_vector(first, second, mask)


def _resized(builder: Any, chunk: Any, length: int, width: int) -> Any:
    """Return the first `length` entries of a chunk, padded with zeros up to `width`."""
    if length == width == chunk.type.count:
        return chunk
    lanes = [*range(length), *[chunk.type.count] * (width - length)]
    return _pick(builder, chunk, ir.Constant(chunk.type, None), lanes)


def _chunk_addresses(builder: Any, first: Any, length: int) -> list:
    """Return a pointer to each unpadded chunk of a line that begins at the address `first`."""
    starts = [(builder.gep(first, [INT32(span.start)], True), span) for span in _spans(length)]
    return [
        builder.bitcast(at, ir.VectorType(DOUBLE, len(span)).as_pointer()) for at, span in starts
    ]


def load_line(builder: Any, first: Any, length: int) -> Line:
    """Load a line from `length` consecutive numbers that begin at the address `first`."""
    chunks = [builder.load(at, align=8) for at in _chunk_addresses(builder, first, length)]
    return [_resized(builder, own, own.type.count, _chunk_type(length).count) for own in chunks]


def store_line(builder: Any, line: Line, first: Any, length: int, adding: bool) -> None:
    """Write a line at the address `first`, or add it to the numbers there if `adding` is set."""
    targets = zip(_chunk_addresses(builder, first, length), _spans(length), strict=True)
    for chunk, (address, span) in zip(line, targets, strict=True):
        chunk = _resized(builder, chunk, len(span), len(span))
        chunk = builder.fadd(builder.load(address, align=8), chunk) if adding else chunk
        builder.store(chunk, address, align=8)


def repeat_entry(builder: Any, line: Line, index: int) -> Any:
    """Return a chunk that has one entry of a line in every lane."""
    chunk, lane = divmod(index, lanes := line[0].type.count)
    return _pick(builder, line[chunk], line[chunk], [lane] * lanes)


def repeat(builder: Any, number: Any, like: Any) -> Any:
    """Return a chunk of the same type as `like` that has `number` in every lane."""
    chunk = builder.insert_element(ir.Constant(like.type, None), number, INT32(0))
    return repeat_entry(builder, [chunk], 0)


def entry_address(builder: Any, matrix: Any, line: Any, index: Any) -> Any:
    """Return the address of one entry of a matrix that is in memory."""
    start = builder.bitcast(builder.gep(matrix, [INT32(0), line]), DOUBLE.as_pointer())
    return builder.gep(start, [index])


def total(builder: Any, line: Line, length: int) -> Any:
    """Return the sum of the `length` entries of a line."""
    last = _resized(builder, line[-1], len(_spans(length)[-1]), line[-1].type.count)
    chunk = functools.reduce(builder.fadd, line[:-1], last)
    while (half := chunk.type.count // 2) > 0:
        halves = (_pick(builder, chunk, chunk, range(at, at + half)) for at in (0, half))
        chunk = builder.fadd(*halves)
    return builder.extract_element(chunk, INT32(0))


def _weighted_sum(builder: Any, weights: Sequence, lines: Sequence[Line]) -> Line:
    """Return the sum of the lines times their weights, by fused multiply-adds where available."""
    kind = lines[0][0].type
    signature, name = ir.FunctionType(kind, [kind] * 3), f"llvm.fmuladd.v{kind.count}f64"
    fused = builder.module.globals.get(name) or ir.Function(builder.module, signature, name)
    result = [builder.fmul(weights[0], chunk) for chunk in lines[0]]
    for weight, line in zip(weights[1:], lines[1:], strict=True):
        result = [builder.call(fused, [weight, *pair]) for pair in zip(line, result, strict=True)]
    return result


def combine(builder: Any, weights: Line, lines: list[Line]) -> Line:
    """Return the product of the row vector `weights` and the matrix with these lines."""
    repeated = [repeat_entry(builder, weights, index) for index in range(len(lines))]
    return _weighted_sum(builder, repeated, lines)


def _transpose_block(builder: Any, chunks: list) -> list:
    """Transpose a 2-by-2 or 4-by-4 block that is given as one chunk for each row."""
    if len(chunks) == 2:
        return [_pick(builder, chunks[0], chunks[1], lanes) for lanes in ([0, 2], [1, 3])]
    pairs = [
        [_pick(builder, chunks[at], chunks[at + 1], lanes) for at in (0, 2)]
        for lanes in ([0, 4, 2, 6], [1, 5, 3, 7])
    ]
    halves = [0, 1, 4, 5], [2, 3, 6, 7]
    return [_pick(builder, low, high, lanes) for lanes in halves for low, high in pairs]


def transpose(builder: Any, lines: list[Line]) -> list[Line]:
    """Return the lines of the transpose of a square matrix."""
    n, lanes = len(lines), lines[0][0].type.count
    result: list[Line] = []
    padded = lines + [constant([0.0] * n)] * (-n % lanes)
    for column in range(len(lines[0])):
        chunks = [line[column] for line in padded]
        blocks = (_transpose_block(builder, chunks[at : at + lanes]) for at in range(0, n, lanes))
        result += map(list, zip(*blocks, strict=True))
    return result[:n]


def _on_stack(builder: Any, kind: ir.Type) -> Any:
    """Reserve stack memory once for the whole function, even from within a loop."""
    with builder.goto_entry_block():
        return builder.alloca(kind)


@contextlib.contextmanager
def _counting(builder: Any, count: int) -> Iterator[Any]:
    """Write a loop that runs `count` times, at least once, and yield its counter."""
    before, body, after = builder.block, builder.append_basic_block(), builder.append_basic_block()
    builder.branch(body)
    builder.position_at_end(body)
    counter = builder.phi(INT32)
    counter.add_incoming(INT32(0), before)
    yield counter
    counter.add_incoming(following := builder.add(counter, INT32(1)), builder.block)
    builder.cbranch(builder.icmp_signed("<", following, INT32(count)), body, after)
    builder.position_at_end(after)


def _outlined(builder: Any, name: str, inputs: list, emit: Callable) -> Any:
    """Call a helper over stack copies of `inputs`, emitting its body once per module."""
    result = _on_stack(builder, inputs[0].type)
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
    product = builder.load(result)
    product.spilled = result
    return product


def spill(builder: Any, matrix: Any) -> Any:
    """Return the address of a copy of a matrix on the stack, valid until that code runs again."""
    if hasattr(matrix, "spilled"):
        return matrix.spilled
    builder.store(matrix, address := _on_stack(builder, matrix.type))
    return address


def multiply(builder: Any, left: Any, right: Any) -> Any:
    """Return the product of two square matrices, unrolled if they are small and else by a loop."""
    n, flipped = left.type.count, hasattr(left, "transposed")
    left = left.transposed if flipped else left
    if n <= _MAX_UNROLLED:
        own, lines = split(builder, left), split(builder, right)
        weights = [[repeat_entry(builder, line, index) for index in range(n)] for line in own]
        rows = zip(*weights, strict=True) if flipped else weights
        return join(builder, [_weighted_sum(builder, row, lines) for row in rows])

    def emit(body: Any, first: Any, second: Any, result: Any) -> None:
        chunks = [INT32(chunk) for chunk in range(len(_spans(n)))]

        def addresses(matrix: Any, line: Any) -> list:
            return [body.gep(matrix, [INT32(0), line, chunk]) for chunk in chunks]

        with _counting(body, n) as line:
            lines = [list(map(body.load, addresses(second, INT32(k)))) for k in range(n)]
            pairs = [(line, INT32(k))[:: -1 if flipped else 1] for k in range(n)]
            numbers = [body.load(entry_address(body, first, *pair)) for pair in pairs]
            row = _weighted_sum(body, [repeat(body, own, lines[0][0]) for own in numbers], lines)
            for chunk, address in zip(row, addresses(result, line), strict=True):
                body.store(chunk, address)

    return _outlined(builder, f"multiply_{n}_{flipped}", [left, right], emit)
