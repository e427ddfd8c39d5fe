"""Interpret a small graph as a list of operations on numbers, so that it needs no compiling.

A *program* is an integer array. Each line holds an operation, and the indices of three operands in
a vector of *registers*; an operation ignores the operands that it does not need. The lines write
their results, in order, to the last registers. Truth is 1 and falsehood 0.
"""

import math

import numpy as np

from .compilation import kernel, shared_loop

ADD, SUBTRACT, MULTIPLY, DIVIDE, SWITCH, LESS, AT_MOST, EQUAL = range(8)
EXP, LOG, LOG1P, EXPM1, SQRT, ABS, POWER, SIN, COS, TANH, ARCTAN, ERF = range(8, 20)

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
        else:
            a = math.erf(a)
        registers[first + line] = a


@kernel
def run_program(program: np.ndarray, registers: np.ndarray, length: int) -> np.ndarray:
    """Run a program, and return a copy of its last `length` registers."""
    run_lines(program, registers)
    result = np.empty(length)
    for cell in range(length):
        result[cell] = registers[len(registers) - length + cell]
    return result
