"""This module unrolls a small graph into a program for the interpreter `kernels.jit.programs`.

The priors of most models are a few hundred operations on numbers. Numba takes seconds to compile
them, and its arrays then cost more than the arithmetic. A *program* needs no compiling. It is a
list of lines, each of which applies one scalar operation to some *registers*, the entries of one
vector, and writes a new register.

While a program is written, each array of the graph is represented by an array of register numbers.
An Op that only rearranges entries is applied once to those numbers, and adds no line.
An index that depends on the argument is left to `lookups`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.tensor.basic import Join, MakeVector, ScalarFromTensor, TensorFromScalar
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
from pymc_ssde._compat import rewritten
from pymc_ssde.callbacks.lookups import bisected, indexed_axis, looked_up, scattered
from pymc_ssde.callbacks.program_writer import Program, Registers, Unsuited, Writer
from pymc_ssde.symbolic.evaluation import run_node
from pymc_ssde.symbolic.graph import is_product, moved_inputs

LINES_PER_NODE = 30  # For longer programs, compiled loops over arrays are faster.


def _larger(write: Writer, a: Any, b: Any) -> Registers:
    """Write the maximum of two values, which is NaN if either of them is."""
    other = write(codes.SWITCH, write(codes.LESS, a, b), b, write(codes.ADD, a, b))
    return write(codes.SWITCH, write(codes.AT_MOST, b, a), a, other)


def _smaller(write: Writer, a: Any, b: Any) -> Registers:
    """Write the minimum of two values, which is NaN if either of them is."""
    other = write(codes.SWITCH, write(codes.LESS, b, a), b, write(codes.ADD, a, b))
    return write(codes.SWITCH, write(codes.AT_MOST, a, b), a, other)


def _sigmoid(write: Writer, a: Any) -> Registers:
    odds = write(codes.EXP, write(codes.MULTIPLY, a, -1.0))
    return write(codes.DIVIDE, 1.0, write(codes.ADD, 1.0, odds))


def _softplus(write: Writer, a: Any) -> Registers:
    """Write log(1 + exp(a)) in a form that cannot overflow."""
    rest = write(codes.EXP, write(codes.MULTIPLY, write(codes.ABS, a), -1.0))
    return write(codes.ADD, _larger(write, a, 0.0), write(codes.LOG1P, rest))


def _sign(write: Writer, a: Any) -> Registers:
    other = write(codes.SWITCH, write(codes.LESS, a, 0.0), -1.0, a)
    return write(codes.SWITCH, write(codes.LESS, 0.0, a), 1.0, other)


def _ceiling(write: Writer, a: Any) -> Registers:
    return write(codes.MULTIPLY, write(codes.FLOOR, write(codes.MULTIPLY, a, -1.0)), -1.0)


def _truncated(write: Writer, a: Any) -> Registers:
    return write(codes.SWITCH, write(codes.LESS, a, 0.0), _ceiling(write, a), write(codes.FLOOR, a))


def _modulo(write: Writer, a: Any, b: Any) -> Registers:
    """Write a % b, which has the sign of b."""
    rest = write(codes.REMAINDER, a, b)
    opposed = write(codes.LESS, write(codes.MULTIPLY, rest, _sign(write, b)), 0.0)
    return write(codes.SWITCH, opposed, write(codes.ADD, rest, b), rest)


def _quotient(write: Writer, a: Any, b: Any) -> Registers:
    """Write a // b, so that it agrees with a % b where a / b rounds to a whole number."""
    whole = write(codes.DIVIDE, write(codes.SUBTRACT, a, _modulo(write, a, b)), b)
    return write(codes.FLOOR, write(codes.ADD, whole, 0.5))


def _clipped(write: Writer, a: Any, low: Any, high: Any) -> Registers:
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
        raise Unsuited
    return table.get(kind, _line(codes.SWITCH))


def _reduced(write: Writer, node: Apply, numbers: np.ndarray) -> Registers:
    """Write a reduction, such as a sum, of the array in the registers `numbers`."""
    axes = list(range(numbers.ndim) if node.op.axis is None else node.op.axis)
    numbers = np.moveaxis(numbers, axes, range(len(axes)))
    if not numbers.size or node.inputs[0].dtype != node.outputs[0].dtype:
        raise Unsuited
    return _formula(node)(write, *map(Registers, numbers.reshape(-1, *numbers.shape[len(axes) :])))


def _accumulated(write: Writer, axis: int, numbers: np.ndarray) -> Registers:
    """Write the cumulative sum along an axis of the array in the registers `numbers`."""
    numbers = np.moveaxis(numbers, axis, -1).copy()
    for index in range(1, numbers.shape[-1]):
        pair = Registers(numbers[..., index - 1]), Registers(numbers[..., index])
        numbers[..., index] = write(codes.ADD, *pair).numbers
    return Registers(np.moveaxis(numbers, -1, axis))


def _product(write: Writer, left: np.ndarray, right: np.ndarray) -> Registers:
    """Write the product of two matrices, or of two stacks of matrices."""
    if min(left.ndim, right.ndim) < 2 or not left.shape[-1]:
        raise Unsuited
    pair = Registers(left[..., None]), Registers(right[..., None, :, :])
    terms = np.moveaxis(write(codes.MULTIPLY, *pair).numbers, -2, 0)
    return _ARITHMETIC[ps.Add](write, *map(Registers, terms))


def _increased(write: Writer, node: Apply, whole: Any, added: Any, *index: Any) -> Registers:
    """Write `whole[index] += added`, one entry at a time since an index may repeat."""
    numbers, added = np.array(write.numbers(whole)), write.numbers(added)
    for entry in np.ndindex(added.shape):
        alone = np.zeros(added.shape)
        alone[entry] = 1.0
        [counts] = run_node(node, [np.zeros(numbers.shape), alone, *index])
        for turn in range(int(counts.max(initial=0))):
            pair = Registers(numbers[counts > turn]), Registers(added[entry])
            numbers[counts > turn] = write(codes.ADD, *pair).numbers
    return Registers(numbers)


def _results(write: Writer, node: Apply, inputs: list) -> list:
    """Write the lines for one node and return its outputs, as registers or as constants."""
    op, varying = node.op, {i for i, value in enumerate(inputs) if isinstance(value, Registers)}
    moved, in_double = moved_inputs(node), node.outputs[0].dtype == "float64"
    if not varying:
        return run_node(node, inputs)
    if isinstance(op, Elemwise | ps.ScalarOp):
        return [_formula(node)(write, *inputs)]
    if isinstance(op, CAReduce):
        return [_reduced(write, node, inputs[0].numbers)]
    if isinstance(op, MakeVector):
        return [Registers(np.array([write.numbers(value) for value in inputs]))]
    if isinstance(op, ScalarFromTensor | TensorFromScalar):
        return inputs
    if isinstance(op, SearchsortedOp) and len(inputs) == 2:
        return [bisected(write, op.side, *inputs)]
    if isinstance(op, Subtensor | AdvancedSubtensor) and len(inputs) - 1 in varying - {0}:
        return [looked_up(write, indexed_axis(node, 1), inputs[0], inputs[-1])]
    if isinstance(op, Shape | Shape_i):
        return run_node(node, [inputs[0].numbers])
    joins_integers = isinstance(op, Join) and node.outputs[0].dtype == "int64"
    # Any other Op with several sources might cast the numbers.
    if varying <= set(moved) and (in_double or joins_integers or len(moved) == 1):
        kind = np.int64 if joins_integers else np.float64
        shown = [
            np.array(write.numbers(v), kind) if i in moved else v for i, v in enumerate(inputs)
        ]
        return [Registers(np.asarray(result, np.int64)) for result in run_node(node, shown)]
    if in_double and isinstance(op, IncSubtensor | AdvancedIncSubtensor):
        if varying <= {0, 1}:
            return [_increased(write, node, *inputs)]
        if not getattr(op, "ignore_duplicates", False):
            axis = indexed_axis(node, 2)
            return [scattered(write, axis, op.set_instead_of_inc, inputs[0], inputs[1], inputs[-1])]
    if in_double and is_product(node):
        return [_product(write, *map(write.numbers, inputs))]
    if in_double and isinstance(op, CumOp) and op.mode == "add" and op.axis is not None:
        return [_accumulated(write, op.axis, inputs[0].numbers)]
    raise Unsuited


def _through(write: Writer, graph: FunctionGraph, inputs: Sequence) -> Any:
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
    write = Writer(n_inputs, lines_per_node * len(graph.apply_nodes))
    try:
        return write.finish(_through(write, graph, [Registers(np.arange(n_inputs))]))
    except Unsuited:
        return None
