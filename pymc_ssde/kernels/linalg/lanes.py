"""Work on sixteen independent numbers at once, one in each *lane* of the processor's registers.

Such a set of lanes is a vector of `matrix`, so it has `+`, `-` and `*`, and `store` and `add_to`
write it. This module adds what acts on each lane alone.

The exponential follows Cody and Waite (1980). With k the integer nearest to x / log 2,

    exp(x) = 2ᵏ exp(r),        r = x - k log 2,

and as |r| ≤ 0.35, fourteen terms of the series of exp(r) are exact to rounding.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from ..jit.compilation import inline, shared_loop
from .lines import join, split
from .matrix import Matrix, Value, ones, size_of, store, vector_at

LANES = 16
_SIZE = size_of(LANES)
_LOG_2 = 6.93147180369123816490e-01, 1.90821492927058770002e-10  # The first ends in 21 zero bits.
_ROUNDER = 1.5 * 2.0**52  # Adding it rounds a number to an integer, which its low bits then hold.


@inline
def lanes_at(array: np.ndarray, index: tuple) -> Value:
    """Load the lanes from the consecutive cells that start at `array[index]`."""
    return vector_at(_SIZE, array, index)


@inline
def in_all_lanes(number: float) -> Value:
    """Return the lanes that all hold one number."""
    return ones(_SIZE) * number


def _lane_by_lane(emit: Callable, *vectors: Matrix) -> tuple:
    """Return the signature and the code of an intrinsic that applies `emit` to matching chunks."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lines = (split(builder, vector)[0] for vector in args)
        return join(builder, [[emit(builder, *chunks) for chunks in zip(*lines, strict=True)]])

    return vectors[0](*vectors), generate


def _emit_larger(builder: Any, one: Any, other: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", one, other), one, other)


@intrinsic
def larger(typing: Any, one: Matrix, other: Matrix) -> Any:
    """Return the larger of two numbers in each lane."""
    return _lane_by_lane(_emit_larger, one, other)


def _emit_exp(builder: Any, x: Any, least: Any) -> Any:
    """Emit the code for the exponential of one chunk, which is zero below `least`."""
    reals, integers = x.type, ir.VectorType(ir.IntType(64), x.type.count)
    name = f"llvm.fmuladd.v{reals.count}f64"
    fused = builder.module.globals.get(name) or ir.Function(
        builder.module, ir.FunctionType(reals, [reals] * 3), name
    )

    def each(number: float, kind: Any = reals) -> Any:
        return ir.Constant(kind, [kind.element(number)] * kind.count)

    vanishes = builder.fcmp_ordered("<", x, least)
    x = builder.select(builder.fcmp_ordered(">", x, each(710.0)), each(710.0), x)
    x = builder.select(vanishes, each(0.0), x)
    rounded = builder.call(fused, [x, each(1 / math.log(2)), each(_ROUNDER)])
    k = builder.fsub(rounded, each(_ROUNDER))
    for part in _LOG_2:
        x = builder.call(fused, [k, each(-part), x])
    result = each(1 / math.factorial(13))
    for power in reversed(range(13)):
        result = builder.call(fused, [result, x, each(1 / math.factorial(power))])
    # 2ᵏ is applied in two halves, since it may lie beyond the range of a float.
    bits = builder.bitcast(rounded, integers)
    half = builder.lshr(bits, each(1, integers))
    for exponent in (half, builder.sub(bits, half)):
        biased = builder.shl(builder.add(exponent, each(1023, integers)), each(52, integers))
        result = builder.fmul(result, builder.bitcast(biased, reals))
    return builder.select(vanishes, each(0.0), result)


@intrinsic
def _exp(typing: Any, x: Matrix, least: Matrix) -> Any:
    return _lane_by_lane(_emit_exp, x, least)


@shared_loop
def exponentiate_all(numbers: np.ndarray, count: int, least: float) -> None:
    """Replace the first `count` numbers by their exponentials, and by zero if below `least`.

    The array must have room for `count` rounded up to whole lanes, all of which are changed.
    `least` must be -746 or more, below which the exponential is zero anyway.
    """
    for start in range(0, count, LANES):
        store(_exp(lanes_at(numbers, (start,)), in_all_lanes(least)), numbers, (start,))
