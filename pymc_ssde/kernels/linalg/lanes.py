"""Work on sixteen independent numbers at once, one in each *lane* of the processor's registers.

Such a set of lanes is a vector of `matrix`, so it has `+`, `-` and `*`, and `store` and `add_to`
write it. This module adds what acts on each lane alone.

The exponential follows Cody and Waite (1980). With k the integer nearest to x / log 2,

    exp(x) = 2ᵏ exp(r),        r = x - k log 2,

and as |r| ≤ 0.35, fourteen terms of the series of exp(r) are exact to rounding. For the logarithm,
x is written as 2ᵏ m with m within a factor √2 of 1, and then

    log x = k log 2 + 2 (s + s³ / 3 + s⁵ / 5 + ...),        s = (m - 1) / (m + 1).
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from ..jit.compilation import inline, kernel, shared_loop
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


def _each(like: Any, number: float) -> Any:
    """Return a constant chunk of the same type as `like`."""
    return ir.Constant(like.type, [like.type.element(number)] * like.type.count)


def _bits(builder: Any, x: Any) -> Any:
    return builder.bitcast(x, ir.VectorType(ir.IntType(64), x.type.count))


def _multiply_add(builder: Any, one: Any, other: Any, addend: Any) -> Any:
    signature, name = (
        ir.FunctionType(one.type, [one.type] * 3),
        f"llvm.fmuladd.v{one.type.count}f64",
    )
    fused = builder.module.globals.get(name) or ir.Function(builder.module, signature, name)
    return builder.call(fused, [one, other, addend])


def _polynomial(builder: Any, x: Any, coefficients: Sequence[float]) -> Any:
    result = _each(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        result = _multiply_add(builder, result, x, _each(x, coefficient))
    return result


def _emit_exp(builder: Any, x: Any, least: Any) -> Any:
    """Emit the code for the exponential of one chunk, which is zero below `least`."""
    vanishes = builder.fcmp_ordered("<", x, least)
    x = builder.select(builder.fcmp_ordered(">", x, _each(x, 710.0)), _each(x, 710.0), x)
    x = builder.select(vanishes, _each(x, 0.0), x)
    rounded = _multiply_add(builder, x, _each(x, 1 / math.log(2)), _each(x, _ROUNDER))
    k = builder.fsub(rounded, _each(x, _ROUNDER))
    for part in _LOG_2:
        x = _multiply_add(builder, k, _each(x, -part), x)
    result = _polynomial(builder, x, [1 / math.factorial(power) for power in range(14)])
    # 2ᵏ is applied in two halves, since it may lie beyond the range of a float.
    bits = _bits(builder, rounded)
    half = builder.lshr(bits, _each(bits, 1))
    for exponent in (half, builder.sub(bits, half)):
        biased = builder.shl(builder.add(exponent, _each(bits, 1023)), _each(bits, 52))
        result = builder.fmul(result, builder.bitcast(biased, x.type))
    return builder.select(vanishes, _each(x, 0.0), result)


@intrinsic
def _exp(typing: Any, x: Matrix, least: Matrix) -> Any:
    return _lane_by_lane(_emit_exp, x, least)


def _emit_log(builder: Any, x: Any) -> Any:
    """Emit the code for the logarithm of one chunk."""
    is_tiny = builder.fcmp_ordered("<", x, _each(x, 2.0**-1022))  # Its exponent is then not k.
    bits = _bits(builder, builder.select(is_tiny, builder.fmul(x, _each(x, 2.0**54)), x))
    one, lowest = (_bits(builder, _each(x, number)) for number in (1.0, math.sqrt(0.5)))
    biased = builder.lshr(builder.add(bits, builder.sub(one, lowest)), _each(bits, 52))
    m = builder.add(builder.sub(bits, builder.shl(biased, _each(bits, 52))), one)
    k = builder.bitcast(builder.add(biased, _bits(builder, _each(x, _ROUNDER))), x.type)
    k = builder.fsub(k, builder.select(is_tiny, *(_each(x, _ROUNDER + b) for b in (1077, 1023))))
    excess = builder.fsub(builder.bitcast(m, x.type), _each(x, 1.0))
    s = builder.fdiv(excess, builder.fadd(excess, _each(x, 2.0)))
    square = builder.fmul(s, s)
    series = _polynomial(builder, square, [2 / power for power in range(3, 23, 2)])
    # The first term 2 s is written as (m - 1) - s (m - 1), whose larger part is exact.
    result = _multiply_add(builder, s, builder.fsub(builder.fmul(series, square), excess), excess)
    for part in reversed(_LOG_2):
        result = _multiply_add(builder, k, _each(x, part), result)
    for at, value in ((np.inf, np.inf), (0.0, -np.inf)):
        result = builder.select(
            builder.fcmp_ordered("==", x, _each(x, at)), _each(x, value), result
        )
    return builder.select(builder.fcmp_ordered(">=", x, _each(x, 0.0)), result, _each(x, np.nan))


@intrinsic
def _log(typing: Any, x: Matrix) -> Any:
    return _lane_by_lane(_emit_log, x)


@shared_loop
def exponentiate_all(numbers: np.ndarray, count: int, least: float) -> None:
    """Replace the first `count` numbers by their exponentials, and by zero if below `least`.

    The array must have room for `count` rounded up to whole lanes, all of which are changed.
    `least` must be -746 or more, below which the exponential is zero anyway.
    """
    for start in range(0, count, LANES):
        store(_exp(lanes_at(numbers, (start,)), in_all_lanes(least)), numbers, (start,))


@kernel
def apply_in_lanes(is_log: bool, numbers: np.ndarray) -> np.ndarray:
    """Overwrite a vector with its logarithms if `is_log`, or else its exponentials. Return it."""
    rest, whole = np.empty(LANES), len(numbers) - len(numbers) % LANES
    for lane in range(LANES):
        rest[lane] = numbers[whole + lane] if whole + lane < len(numbers) else 1.0
    for array, count in ((numbers, whole), (rest, len(rest))):
        for start in range(0, count if is_log else 0, LANES):
            store(_log(lanes_at(array, (start,))), array, (start,))
        exponentiate_all(array, 0 if is_log else count, -746.0)
    for lane in range(len(numbers) - whole):
        numbers[whole + lane] = rest[lane]
    return numbers
