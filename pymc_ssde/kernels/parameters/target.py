"""The posterior of the parameters, as NUTS sees it, without a return to Python.

The user's model enters as two functions from a vector to a vector, as programs or by address, so
that the kernels are compiled once for all models. `forward` maps the model's variables to the
values that the kernels read; `backward` takes the gradient in those values as well, and returns
the rest of the model's log-density followed by the whole gradient.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Path
from ..base.compilation import choice, inner_kernel, kernel, shared_kernel
from ..base.internals import call_by_address
from .assembly import Conditional, SystemIndices, condition_on, log_density
from .programs import run_program
from .tables import TableIndices, Tables, table_log_density, tables_for


class OnPath(NamedTuple):
    """The kernels' density is that of a path and the sites, with y integrated out."""

    path: Path
    indices: SystemIndices
    with_prior: bool


class OnTables(NamedTuple):
    """The kernels' density is that of tables by mode: along the path, or with z `summed` out."""

    path: Path
    indices: TableIndices
    summed: bool


Basis = OnPath | OnTables


@inner_kernel
def _on_path(basis: OnPath) -> Conditional:
    return condition_on(basis.path, basis.indices, basis.with_prior)


@inner_kernel
def _on_tables(basis: OnTables) -> Tables:
    return tables_for(basis.path, basis.indices, basis.summed)


# These choose when compiling, so that a model compiles only its own.
@choice
def workspace_of(basis: Any) -> Callable:
    return _on_tables if basis.instance_class is OnTables else _on_path


@choice
def _density_in(values: Any, work: Any, values_bar: Any) -> Callable:
    return table_log_density if work.instance_class is Tables else log_density


class Foreign(NamedTuple):
    """A function from a vector to a vector, with an argument ready for it."""

    address: int  # of a Numba function, unless there is a program
    program: np.ndarray
    argument: np.ndarray  # followed by the program's other registers
    cells: np.ndarray  # where each coordinate of the position goes in the argument; -1 for nowhere
    length: int  # of its result
    failed_at: np.ndarray  # the argument of the last call that failed, and then a 1


class Target(NamedTuple):
    """A model with everything held fixed but the position."""

    forward: Foreign
    backward: Foreign  # its argument starts with the gradient in the values that vary
    values: np.ndarray  # starts with those of `forward`; empty if the kernels' part is constant
    values_bar: np.ndarray
    tilt: np.ndarray  # a constant added to the gradient, to centre an approximate target
    # Whether a slope that is not finite counts as 0, which leaves NUTS exact. A mode that the data
    # rule out can cause one at a valid point.
    forgiving: bool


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


@shared_kernel
def log_posterior(
    target: Target, work: Conditional | Tables, position: np.ndarray, gradient: np.ndarray
) -> float:
    """The log-density at `position`, filling `gradient`. Any failure gives minus infinity."""
    total = 0.0
    if len(target.values):
        varying = evaluate(target.forward, position)
        if len(varying) == 0:
            return -np.inf
        for index in range(len(varying) - 1):
            target.values[index], target.values_bar[index] = varying[index], 0.0
        total = _density_in(target.values, work, target.values_bar)
        if total == -np.inf:
            return total
        for index in range(len(varying) - 1):
            target.backward.argument[index] = target.values_bar[index]
    result = evaluate(target.backward, position)
    if len(result) == 0:
        return -np.inf
    total += result[0]
    for coordinate in range(len(gradient)):
        slope = result[1 + coordinate]
        slope = 0.0 if target.forgiving and not abs(slope) < np.inf else slope
        gradient[coordinate] = slope + target.tilt[coordinate]
        total += target.tilt[coordinate] * position[coordinate] + 0.0 * gradient[coordinate]
    return total if abs(total) < np.inf else -np.inf


@kernel
def log_posteriors(
    target: Target, basis: Basis, positions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The log-density and its gradient at each row of `positions`."""
    work, levels, gradients = (
        workspace_of(basis),
        np.empty(len(positions)),
        np.zeros(positions.shape),
    )
    for row in range(len(positions)):
        levels[row] = log_posterior(target, work, positions[row], gradients[row])
    return levels, gradients
