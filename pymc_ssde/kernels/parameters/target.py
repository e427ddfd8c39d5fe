"""The posterior of the parameters given a path, as NUTS sees it, without a return to Python.

The user's model enters as two compiled functions from a vector to a vector, called by address, so
that the kernels are compiled once for all models. `forward` maps the model's variables to the
values that the kernels read; `backward` takes the gradient in those values as well, and returns
the rest of the model's log-density followed by the whole gradient.
"""

from typing import NamedTuple

import numpy as np

from ..base.compilation import kernel
from ..base.internals import call_by_address
from .assembly import Conditional, log_density


class Foreign(NamedTuple):
    """A Numba function from a vector to a vector, with an argument ready for it."""

    address: int
    argument: np.ndarray
    cells: np.ndarray  # where each coordinate of the position goes in the argument; -1 for nowhere
    length: int  # of its result
    failed_at: np.ndarray  # the argument of the last call that failed, and then a 1


class Target(NamedTuple):
    """A model with everything held fixed but the position."""

    forward: Foreign
    backward: Foreign  # its argument starts with the gradient in the values that vary
    values: np.ndarray  # starts with those that `forward` returns, before its closing zero
    values_bar: np.ndarray
    tilt: np.ndarray  # a constant added to the gradient, to centre an approximate target


@kernel
def evaluate(function: Foreign, position: np.ndarray) -> np.ndarray:
    """The function's result. It is empty if the call fails, which is recorded for Python."""
    for coordinate in range(len(position)):
        if function.cells[coordinate] >= 0:
            function.argument[function.cells[coordinate]] = position[coordinate]
    result = call_by_address(function.address, function.argument)
    if len(result) == function.length:
        return result
    for cell in range(len(function.argument)):
        function.failed_at[cell] = function.argument[cell]
    function.failed_at[-1] = 1.0
    return np.empty(0)


@kernel
def log_posterior(
    target: Target, given: Conditional, position: np.ndarray, gradient: np.ndarray
) -> float:
    """The log-density at `position`, filling `gradient`. Any failure gives minus infinity."""
    varying = evaluate(target.forward, position)
    if len(varying) == 0:
        return -np.inf
    for index in range(len(varying) - 1):
        target.values[index], target.values_bar[index] = varying[index], 0.0
    total = log_density(target.values, given, target.values_bar)
    if total == -np.inf:
        return total
    for index in range(len(varying) - 1):
        target.backward.argument[index] = target.values_bar[index]
    result = evaluate(target.backward, position)
    if len(result) == 0:
        return -np.inf
    total += result[0]
    for coordinate in range(len(gradient)):
        gradient[coordinate] = result[1 + coordinate] + target.tilt[coordinate]
        total += target.tilt[coordinate] * position[coordinate] + 0.0 * gradient[coordinate]
    return total if abs(total) < np.inf else -np.inf
