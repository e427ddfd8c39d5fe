"""This module unrolls a small graph into a program for the interpreter `kernels.jit.programs`.

The priors of most models are a few hundred operations on numbers. Numba takes seconds to compile
them, and its arrays then cost more than the arithmetic. A *program* needs no compiling. It is a
list of lines, each of which applies one scalar operation to some *registers*, the entries of one
vector, and writes a new register.

While a program is written, each array of the graph is represented by an array of register numbers.
An Op that only rearranges entries is applied once to those numbers, and adds no line.
Only if its index depends on the argument is an entry looked up while the program runs.
"""

import functools
import math
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.tensor.basic import MakeVector, ScalarFromTensor, TensorFromScalar
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.extra_ops import CumOp, SearchsortedOp
from pytensor.tensor.shape import Shape, Shape_i
from pytensor.tensor.subtensor import (
    AdvancedIncSubtensor,
    AdvancedSubtensor,
    IncSubtensor,
    Subtensor,
)

import pymc_ssde.kernels.jit.programs as codes
from pymc_ssde._compat import index_entries, rewritten
from pymc_ssde.symbolic.evaluation import run_node
from pymc_ssde.symbolic.graph import is_product, moved_inputs

LINES_PER_NODE = 30  # For longer programs, compiled loops over arrays are faster.


class Program(NamedTuple):
    """Holds the lines of a program and the initial values of its registers."""

    lines: np.ndarray
    registers: np.ndarray  # those that follow the argument


class _Unsuited(Exception):
    """Signals that a graph is too long to unroll, or has an Op that cannot be unrolled."""


class _Registers(NamedTuple):
    """Represents an array that depends on the argument, by the register of each entry."""

    numbers: np.ndarray


def _shape(value: Any) -> tuple[int, ...]:
    return np.shape(value.numbers if isinstance(value, _Registers) else value)


class _Writer:
    """Collects the lines and the constants of a program.

    Until `finish` renumbers them, the registers of the argument and of the lines count up from 0,
    and those of the constants count down from -1.
    """

    def __init__(self, n_inputs: int, most_lines: int) -> None:
        self._n_inputs, self._count, self._most = n_inputs, n_inputs, n_inputs + most_lines
        self._lines: list[np.ndarray] = []
        self._constants: list[float] = []

    def numbers(self, value: Any) -> np.ndarray:
        """Return the register of each entry of a value, adding registers if it is a constant."""
        if isinstance(value, _Registers):
            return value.numbers
        if np.iscomplexobj(value):
            raise _Unsuited
        distinct, which = np.unique(np.asarray(value, np.float64).view(np.int64), False, True)
        numbers = -1 - len(self._constants) - which.reshape(np.shape(value))
        self._constants += distinct.view(np.float64).tolist()
        return numbers

    def __call__(self, code: int, *operands: Any) -> _Registers:
        """Write one line for each entry of the broadcast operands, and return the results."""
        columns = np.broadcast_arrays(code, *map(self.numbers, operands), 0, 0)[:4]
        low, self._count = self._count, self._count + columns[0].size
        if self._count > self._most:
            raise _Unsuited
        self._lines.append(np.stack(columns, axis=-1).reshape(-1, 4))
        return _Registers(np.arange(low, self._count).reshape(columns[0].shape))

    def table(self, value: Any) -> tuple[_Registers, _Registers]:
        """Put a value's entries into consecutive registers, and return the first and the last."""
        if 0 in _shape(value) or np.iscomplexobj(getattr(value, "numbers", value)):
            raise _Unsuited
        if not isinstance(value, _Registers):
            numbers = -1 - len(self._constants) - np.arange(np.size(value))
            self._constants += np.ravel(value).astype(np.float64).tolist()
        elif not self._is_one_run((numbers := value.numbers).ravel()):
            numbers = self(codes.MULTIPLY, value, 1.0).numbers
        return _Registers(numbers.flat[0]), _Registers(numbers.flat[-1])

    def _is_one_run(self, numbers: np.ndarray) -> bool:
        """Tell whether registers follow each other, also once the constants stand among them."""
        straddles = numbers[0] < self._n_inputs <= numbers[-1]
        return bool(numbers[0] >= 0 and (np.diff(numbers) == 1).all() and not straddles)

    def finish(self, result: Any) -> Program:
        """Return the program, with `result` copied to its last registers."""
        self(codes.MULTIPLY, result, 1.0)
        lines, start = np.concatenate(self._lines).astype(np.int64), self._n_inputs
        used = lines[:, 1:]
        moved = np.where(used < start, used, used + len(self._constants))
        lines[:, 1:] = np.where(used < 0, start - 1 - used, moved)
        return Program(lines, np.r_[self._constants, np.zeros(len(lines))])


def _larger(write: _Writer, a: Any, b: Any) -> _Registers:
    """Write the maximum of two values, which is NaN if either of them is."""
    other = write(codes.SWITCH, write(codes.LESS, a, b), b, write(codes.ADD, a, b))
    return write(codes.SWITCH, write(codes.AT_MOST, b, a), a, other)


def _smaller(write: _Writer, a: Any, b: Any) -> _Registers:
    """Write the minimum of two values, which is NaN if either of them is."""
    other = write(codes.SWITCH, write(codes.LESS, b, a), b, write(codes.ADD, a, b))
    return write(codes.SWITCH, write(codes.AT_MOST, a, b), a, other)


def _sigmoid(write: _Writer, a: Any) -> _Registers:
    odds = write(codes.EXP, write(codes.MULTIPLY, a, -1.0))
    return write(codes.DIVIDE, 1.0, write(codes.ADD, 1.0, odds))


def _softplus(write: _Writer, a: Any) -> _Registers:
    """Write log(1 + exp(a)) in a form that cannot overflow."""
    rest = write(codes.EXP, write(codes.MULTIPLY, write(codes.ABS, a), -1.0))
    return write(codes.ADD, _larger(write, a, 0.0), write(codes.LOG1P, rest))


def _sign(write: _Writer, a: Any) -> _Registers:
    other = write(codes.SWITCH, write(codes.LESS, a, 0.0), -1.0, a)
    return write(codes.SWITCH, write(codes.LESS, 0.0, a), 1.0, other)


def _ceiling(write: _Writer, a: Any) -> _Registers:
    return write(codes.MULTIPLY, write(codes.FLOOR, write(codes.MULTIPLY, a, -1.0)), -1.0)


def _truncated(write: _Writer, a: Any) -> _Registers:
    return write(codes.SWITCH, write(codes.LESS, a, 0.0), _ceiling(write, a), write(codes.FLOOR, a))


def _modulo(write: _Writer, a: Any, b: Any) -> _Registers:
    """Write a % b, which has the sign of b."""
    rest = write(codes.REMAINDER, a, b)
    opposed = write(codes.LESS, write(codes.MULTIPLY, rest, _sign(write, b)), 0.0)
    return write(codes.SWITCH, opposed, write(codes.ADD, rest, b), rest)


def _quotient(write: _Writer, a: Any, b: Any) -> _Registers:
    """Write a // b, so that it agrees with a % b where a / b rounds to a whole number."""
    whole = write(codes.DIVIDE, write(codes.SUBTRACT, a, _modulo(write, a, b)), b)
    return write(codes.FLOOR, write(codes.ADD, whole, 0.5))


def _clipped(write: _Writer, a: Any, low: Any, high: Any) -> _Registers:
    capped = write(codes.SWITCH, write(codes.LESS, high, a), high, a)
    return write(codes.SWITCH, write(codes.LESS, a, low), low, capped)


def _line(code: int) -> Callable:
    """Return the rule that writes a single operation of the interpreter."""
    return lambda write, *operands: write(code, *operands)


def _folded(pair: Callable) -> Callable:
    """Extend a rule for two operands to any number of them, from left to right."""
    return lambda write, *operands: functools.reduce(functools.partial(pair, write), operands)


# The first table is right for int64 results, the second for float64, and the third for booleans.
_WHOLE: dict[type, Callable] = {
    ps.Add: _folded(_line(codes.ADD)),
    ps.Mul: _folded(_line(codes.MULTIPLY)),
    ps.Sub: _line(codes.SUBTRACT),
    ps.Mod: _modulo,
    ps.IntDiv: _quotient,
    ps.Abs: _line(codes.ABS),
    ps.Clip: _clipped,
    ps.Neg: lambda write, a: write(codes.MULTIPLY, a, -1.0),
    ps.Cast: _truncated,
    ps.Identity: lambda write, a: a,
    ps.Second: lambda write, a, b: write(codes.SWITCH, 0.0, a, b),
    type(ps.maximum): _folded(_larger),
    type(ps.minimum): _folded(_smaller),
}
_ARITHMETIC: dict[type, Callable] = _WHOLE | {
    ps.TrueDiv: _line(codes.DIVIDE),
    ps.Pow: _line(codes.POWER),
    ps.Exp: _line(codes.EXP),
    ps.Log: _line(codes.LOG),
    ps.Log1p: _line(codes.LOG1P),
    ps.Expm1: _line(codes.EXPM1),
    ps.Sqrt: _line(codes.SQRT),
    ps.Sin: _line(codes.SIN),
    ps.Cos: _line(codes.COS),
    ps.Tanh: _line(codes.TANH),
    ps.ArcTan: _line(codes.ARCTAN),
    type(ps.erf): _line(codes.ERF),
    ps.Floor: _line(codes.FLOOR),
    ps.Ceil: _ceiling,
    ps.Trunc: _truncated,
    ps.Sign: _sign,
    ps.Sqr: lambda write, a: write(codes.MULTIPLY, a, a),
    ps.Reciprocal: lambda write, a: write(codes.DIVIDE, 1.0, a),
    ps.Cast: lambda write, a: a,
    type(ps.sigmoid): _sigmoid,
    type(ps.softplus): _softplus,
}
_LOGIC: dict[type, Callable] = {
    ps.LT: _line(codes.LESS),
    ps.LE: _line(codes.AT_MOST),
    ps.EQ: _line(codes.EQUAL),
    ps.GT: lambda write, a, b: write(codes.LESS, b, a),
    ps.GE: lambda write, a, b: write(codes.AT_MOST, b, a),
    ps.NEQ: lambda write, a, b: write(codes.EQUAL, write(codes.EQUAL, a, b), 0.0),
    ps.IsNan: lambda write, a: write(codes.EQUAL, write(codes.EQUAL, a, a), 0.0),
    ps.Invert: lambda write, a: write(codes.EQUAL, a, 0.0),
    ps.AND: _folded(lambda write, a, b: write(codes.SWITCH, a, b, 0.0)),
    ps.OR: _folded(lambda write, a, b: write(codes.SWITCH, a, 1.0, b)),
}


def _formula(node: Apply) -> Callable:
    """Return the rule that writes the scalar operation of a node."""
    kind = type(op := getattr(node.op, "scalar_op", node.op))
    if kind is ps.Composite and len(node.outputs) == 1:  # Whole powers are rewritten so.
        return lambda write, *operands: _through(write, op.fgraph, operands)
    table = {"int64": _WHOLE, "float64": _ARITHMETIC, "bool": _LOGIC}.get(node.outputs[0].dtype, {})
    if kind is not ps.Switch and kind not in table:
        raise _Unsuited
    return table.get(kind, _line(codes.SWITCH))


def _reduced(write: _Writer, node: Apply, numbers: np.ndarray) -> _Registers:
    """Write a reduction, such as a sum, of the array in the registers `numbers`."""
    axes = list(range(numbers.ndim) if node.op.axis is None else node.op.axis)
    numbers = np.moveaxis(numbers, axes, range(len(axes)))
    if not numbers.size or node.inputs[0].dtype != node.outputs[0].dtype:
        raise _Unsuited
    return _formula(node)(write, *map(_Registers, numbers.reshape(-1, *numbers.shape[len(axes) :])))


def _accumulated(write: _Writer, axis: int, numbers: np.ndarray) -> _Registers:
    """Write the cumulative sum along an axis of the array in the registers `numbers`."""
    numbers = np.moveaxis(numbers, axis, -1).copy()
    for index in range(1, numbers.shape[-1]):
        pair = _Registers(numbers[..., index - 1]), _Registers(numbers[..., index])
        numbers[..., index] = write(codes.ADD, *pair).numbers
    return _Registers(np.moveaxis(numbers, -1, axis))


def _product(write: _Writer, left: np.ndarray, right: np.ndarray) -> _Registers:
    """Write the product of two matrices, or of two stacks of matrices."""
    if min(left.ndim, right.ndim) < 2 or not left.shape[-1]:
        raise _Unsuited
    pair = _Registers(left[..., None]), _Registers(right[..., None, :, :])
    terms = np.moveaxis(write(codes.MULTIPLY, *pair).numbers, -2, 0)
    return _ARITHMETIC[ps.Add](write, *map(_Registers, terms))


def _increased(write: _Writer, node: Apply, whole: Any, added: Any, *index: Any) -> _Registers:
    """Write `whole[index] += added`, one entry at a time since an index may repeat."""
    numbers, added = np.array(write.numbers(whole)), write.numbers(added)
    for entry in np.ndindex(added.shape):
        alone = np.zeros(added.shape)
        alone[entry] = 1.0
        [counts] = run_node(node, [np.zeros(numbers.shape), alone, *index])
        for turn in range(int(counts.max(initial=0))):
            pair = _Registers(numbers[counts > turn]), _Registers(added[entry])
            numbers[counts > turn] = write(codes.ADD, *pair).numbers
    return _Registers(numbers)


def _position(write: _Writer, index: Any, length: int) -> _Registers:
    """Write an index as counted from the start of an axis, though it may count from the end."""
    return write(
        codes.SWITCH, write(codes.LESS, index, 0.0), write(codes.ADD, index, length), index
    )


def _looked_up(write: _Writer, array: Any, index: _Registers) -> _Registers:
    """Write `array[index]`, where the index depends on the argument."""
    length, *others = _shape(array)
    starts = write(codes.MULTIPLY, _position(write, index, length), math.prod(others)).numbers
    starts = _Registers(starts.reshape(starts.shape + (1,) * len(others)))
    cells = write(codes.ADD, starts, np.arange(math.prod(others)).reshape(others))
    return write(codes.TAKE, cells, *write.table(array))


def _scattered(write: _Writer, whole: Any, added: Any, index: _Registers) -> _Registers:
    """Write `whole[index] += added`, where the index depends on the argument."""
    length, *others = (total := write.numbers(whole)).shape
    parts = np.broadcast_to(write.numbers(added), (*index.numbers.shape, *others))
    rows, positions = (
        np.arange(length).reshape(-1, *[1] * len(others)),
        _position(write, index, length),
    )
    for entry in np.ndindex(index.numbers.shape):
        hits = write(codes.EQUAL, _Registers(positions.numbers[entry]), rows)
        part = write(codes.SWITCH, hits, _Registers(parts[entry]), 0.0)
        total = write(codes.ADD, _Registers(total), part).numbers
    return _Registers(total)


def _bisected(write: _Writer, side: str, knots: Any, values: Any) -> _Registers:
    """Write `searchsorted` as a binary search, which counts the knots that precede each value."""
    table, (length,) = write.table(knots), _shape(knots)
    count: Any = 0.0
    for power in reversed(range(length.bit_length())):
        # Beyond the last knot this is NaN, which precedes nothing.
        knot = write(codes.TAKE, write(codes.ADD, count, 2**power - 1), *table)
        precedes = write(codes.LESS if side == "left" else codes.AT_MOST, knot, values)
        count = write(codes.SWITCH, precedes, write(codes.ADD, count, 2**power), count)
    return write(codes.SWITCH, write(codes.EQUAL, values, values), count, length)


def _indexes_rows(node: Apply, n_arrays: int) -> bool:
    """Tell whether a node's only index is one of integers, into the first axis of its array."""
    indices = node.inputs[n_arrays:]
    entries = index_entries(SimpleNamespace(op=node.op, inputs=[None, *indices]))
    return len(entries) == 1 and entries[0] is indices[0] and "int" in indices[0].type.dtype


def _results(write: _Writer, node: Apply, inputs: list) -> list:
    """Write the lines for one node and return its outputs, as registers or as constants."""
    op, varying = node.op, {i for i, value in enumerate(inputs) if isinstance(value, _Registers)}
    moved, in_double = moved_inputs(node), node.outputs[0].dtype == "float64"
    if not varying:
        return run_node(node, inputs)
    if isinstance(op, Elemwise | ps.ScalarOp):
        return [_formula(node)(write, *inputs)]
    if isinstance(op, CAReduce):
        return [_reduced(write, node, inputs[0].numbers)]
    if isinstance(op, MakeVector):
        return [_Registers(np.array([write.numbers(value) for value in inputs]))]
    if isinstance(op, ScalarFromTensor | TensorFromScalar):
        return inputs
    if isinstance(op, SearchsortedOp) and len(inputs) == 2:
        return [_bisected(write, op.side, *inputs)]
    if isinstance(op, Subtensor | AdvancedSubtensor) and 1 in varying and _indexes_rows(node, 1):
        return [_looked_up(write, *inputs)]
    if isinstance(op, Shape | Shape_i):
        return run_node(node, [inputs[0].numbers])
    if varying <= set(moved) and (in_double or len(moved) == 1):  # Else it would cast the numbers.
        shown = [
            np.array(write.numbers(v), float) if i in moved else v for i, v in enumerate(inputs)
        ]
        return [_Registers(np.asarray(result, np.int64)) for result in run_node(node, shown)]
    if in_double and isinstance(op, IncSubtensor | AdvancedIncSubtensor):
        if varying <= {0, 1}:
            return [_increased(write, node, *inputs)]
        adds = not (op.set_instead_of_inc or getattr(op, "ignore_duplicates", False))
        if adds and _indexes_rows(node, 2):
            return [_scattered(write, *inputs)]
    if in_double and is_product(node):
        return [_product(write, *map(write.numbers, inputs))]
    if in_double and isinstance(op, CumOp) and op.mode == "add" and op.axis is not None:
        return [_accumulated(write, op.axis, inputs[0].numbers)]
    raise _Unsuited


def _through(write: _Writer, graph: FunctionGraph, inputs: Sequence) -> Any:
    """Write the lines for all nodes of a graph, and return its first output."""
    known = {item: item.data for item in graph.variables if isinstance(item, Constant)}
    known.update(zip(graph.inputs, inputs, strict=True))
    for node in graph.toposort():
        results = _results(write, node, [known[item] for item in node.inputs])
        known.update(zip(node.outputs, results, strict=True))
    return known[graph.outputs[0]]


def unroll(
    flat: Variable, output: Variable, n_inputs: int, lines_per_node: int = LINES_PER_NODE
) -> Program | None:
    """Return the program for a graph from the vector `flat` to the vector `output`.

    The result is None if the program would be too long, or if some Op cannot be unrolled.
    """
    graph = rewritten([flat], [output])
    write = _Writer(n_inputs, lines_per_node * len(graph.apply_nodes))
    try:
        return write.finish(_through(write, graph, [_Registers(np.arange(n_inputs))]))
    except _Unsuited:
        return None
