"""Interpret a small graph as a list of operations on numbers, so that it needs no compiling.

A *program* is an integer array. Each line holds an operation, and the indices of three operands in
a vector of *registers*; an operation ignores the operands that it does not need. The lines write
their results, in order, to the last registers. Truth is 1 and falsehood 0, and integers are
held as floats. `TAKE` reads an array that fills the registers from its second operand to its third,
at the index in its first. An index out of range gives NaN.

`callbacks.machine_code` can also compile a program, for `run_machine_code` to run.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .compilation import kernel, shared_loop

ADD, SUBTRACT, MULTIPLY, DIVIDE, SWITCH, LESS, AT_MOST, EQUAL = range(8)
EXP, LOG, LOG1P, EXPM1, SQRT, ABS, POWER, SIN, COS, TANH, ARCTAN, ERF = range(8, 20)
FLOOR, REMAINDER, TAKE = range(20, 23)

NO_PROGRAM = np.zeros((0, 4), np.int64)


@shared_loop
def run_lines(program: np.ndarray, registers: np.ndarray) -> None:
    """Run every line of a program, writing the results into the last registers."""
    first = len(registers) - len(program)
    for line in range(len(program)):
        code, a, b = program[line, 0], registers[program[line, 1]], registers[program[line, 2]]
        if code == ADD:
            a += b
        elif code == MULTIPLY:
            a *= b
        elif code == SWITCH:
            a = b if a != 0.0 else registers[program[line, 3]]
        elif code == SUBTRACT:
            a -= b
        elif code == DIVIDE:
            a /= b
        elif code == LESS:
            a = 1.0 if a < b else 0.0
        elif code == AT_MOST:
            a = 1.0 if a <= b else 0.0
        elif code == EQUAL:
            a = 1.0 if a == b else 0.0
        elif code == EXP:
            a = math.exp(a)
        elif code == LOG:
            a = math.log(a)
        elif code == LOG1P:
            a = math.log1p(a)
        elif code == EXPM1:
            a = math.expm1(a)
        elif code == SQRT:
            a = math.sqrt(a)
        elif code == ABS:
            a = abs(a)
        elif code == POWER:
            a = a**b
        elif code == SIN:
            a = math.sin(a)
        elif code == COS:
            a = math.cos(a)
        elif code == TANH:
            a = math.tanh(a)
        elif code == ARCTAN:
            a = math.atan(a)
        elif code == ERF:
            a = math.erf(a)
        elif code == FLOOR:
            a = np.floor(a)
        elif code == REMAINDER:
            a = np.fmod(a, b)
        elif 0.0 <= a <= program[line, 3] - program[line, 2]:
            a = registers[program[line, 2] + int(a)]
        else:
            a = np.nan
        registers[first + line] = a


@kernel
def run_program(program: np.ndarray, registers: np.ndarray, length: int) -> np.ndarray:
    """Run a program, and return a copy of its last `length` registers."""
    run_lines(program, registers)
    result = np.empty(length)
    for cell in range(length):
        result[cell] = registers[len(registers) - length + cell]
    return result


@intrinsic
def run_machine_code(typing: Any, address: Any, registers: Any) -> Any:
    """Run the compiled program at an address, given the address of its registers."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer = ir.DoubleType().as_pointer()
        function = builder.inttoptr(args[0], ir.FunctionType(ir.VoidType(), [pointer]).as_pointer())
        builder.call(function, [builder.inttoptr(args[1], pointer)])

    return types.void(types.intp, types.uintp), generate
