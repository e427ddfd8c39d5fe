"""Call a part of the user's model from inside a kernel.

Kernels are compiled once for all models, so they cannot contain the user's expressions. They get
them as data instead: either as a program for the interpreter in `programs`, or as the address of a
function that Numba has compiled separately.
"""

from typing import NamedTuple

import numpy as np

from .compilation import kernel
from .linking import call_by_address
from .programs import NO_PROGRAM, run_program


class Foreign(NamedTuple):
    """Holds a function from a vector to a vector, and an argument that is ready for it."""

    address: int  # where the compiled function is, unless there is a program
    program: np.ndarray
    argument: np.ndarray  # the argument, followed by the program's other registers
    cells: np.ndarray  # where each coordinate of the position goes in the argument; -1 for nowhere
    length: int  # the length of the result
    failed_at: np.ndarray  # the argument of the last call that failed, and then a 1


NO_FUNCTION = Foreign(0, NO_PROGRAM, np.zeros(0), np.zeros(0, np.int64), 0, np.zeros(1))


@kernel
def evaluate(function: Foreign, position: np.ndarray) -> np.ndarray:
    """Put the sampler's `position` into the function's argument, and return the result of a call.

    If the call fails, the result is empty, and the argument is kept in `failed_at` for Python.
    """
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
