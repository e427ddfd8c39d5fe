"""The posterior of the parameters, as NUTS sees it, without a return to Python.

The user's model enters as two functions from a vector to a vector, as programs or by address, so
that the kernels are compiled once for all models. `forward` maps the model's variables to the
values that the kernels read; `backward` takes the gradient in those values as well, and returns
the rest of the model's log-density followed by the whole gradient.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..densities.assembly import Conditional, SystemIndices, condition_on, log_density
from ..densities.hybrid_density import HybridWork, OnNoise, hybrid_log_density, hybrid_work
from ..densities.tables import TableIndices, Tables, table_log_density, tables_for
from ..jit.compilation import choice, inline, inner_kernel, kernel, shared_kernel
from ..jit.foreign import Foreign, evaluate
from ..linalg.arrays import Path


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


Basis = OnPath | OnTables | OnNoise
Work = Conditional | Tables | HybridWork


@inner_kernel
def _on_path(basis: OnPath) -> Conditional:
    return condition_on(basis.path, basis.indices, basis.with_prior)


@inner_kernel
def _on_tables(basis: OnTables) -> Tables:
    return tables_for(basis.path, basis.indices, basis.summed)


# These choose when compiling, so that a model compiles only its own.
@choice
def workspace_of(basis: Any) -> Callable:
    return {OnPath: _on_path, OnTables: _on_tables, OnNoise: hybrid_work}[basis.instance_class]


@inline
def _given_path(values: np.ndarray, work: Conditional, bar: np.ndarray, direct: tuple) -> float:
    return log_density(values, work, bar)


@inline
def _of_tables(values: np.ndarray, work: Tables, bar: np.ndarray, direct: tuple) -> float:
    return table_log_density(values, work, bar)


@choice
def _density_in(values: Any, work: Any, values_bar: Any, direct: Any) -> Callable:
    """`direct` is the position and its gradient, for what depends on it other than by values."""
    parts = {Conditional: _given_path, Tables: _of_tables, HybridWork: hybrid_log_density}
    return parts[work.instance_class]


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


@shared_kernel
def log_posterior(target: Target, work: Work, position: np.ndarray, gradient: np.ndarray) -> float:
    """The log-density at `position`, filling `gradient`. Any failure gives minus infinity."""
    total = 0.0
    for coordinate in range(len(gradient)):
        gradient[coordinate] = target.tilt[coordinate]
    if len(target.values):
        varying = evaluate(target.forward, position)
        if len(varying) == 0:
            return -np.inf
        for index in range(len(varying) - 1):
            target.values[index], target.values_bar[index] = varying[index], 0.0
        total = _density_in(target.values, work, target.values_bar, (position, gradient))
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
        gradient[coordinate] += slope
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
