"""Calling a part of the user's model from a kernel, as a program or by its address."""

from typing import NamedTuple

import numpy as np

from .compilation import kernel
from .linking import call_by_address
from .programs import NO_PROGRAM, run_program


class Foreign(NamedTuple):
    """A function from a vector to a vector, with an argument ready for it."""

    address: int  # of a Numba function, unless there is a program
    program: np.ndarray
    argument: np.ndarray  # followed by the program's other registers
    cells: np.ndarray  # where each coordinate of the position goes in the argument; -1 for nowhere
    length: int  # of its result
    failed_at: np.ndarray  # the argument of the last call that failed, and then a 1


NO_FUNCTION = Foreign(0, NO_PROGRAM, np.zeros(0), np.zeros(0, np.int64), 0, np.zeros(1))


@kernel
def evaluate(function: Foreign, position: np.ndarray) -> np.ndarray:
    """The function's result. It is empty if the call fails, which is recorded for Python."""
    for coordinate in range(len(position)):
        if function.cells[coordinate] >= 0:
            function.argument[function.cells[coordinate]] = position[coordinate]
    if len(function.program):
        return run_program(function.program, function.argument, function.length)
    result = call_by_address(function.address, function.argument)
    if len(result) == function.length:
        return result
    for cell in range(len(function.argument)):
        function.failed_at[cell] = function.argument[cell]
    function.failed_at[-1] = 1.0
    return np.empty(0)
