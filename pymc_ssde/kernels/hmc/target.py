"""This module evaluates the log-posterior of the parameters and its gradient, without Python.

At the unconstrained position q, the log-posterior has two parts:

    log π(q) = k(v(q)) + r(q)        ∇ log π(q) = (∂v/∂q)ᵀ ∇k + ∇r(q)

The kernels compute k, the log-density of the process and its observations, from a flat vector of
values v such as rates and drifts. The user's model supplies the rest, as two functions from a
vector to a vector. `forward` maps q to v. `backward` takes ∇k as well, and returns r followed by
the whole gradient. Both are called as programs or by address, so that the kernels are compiled once
for all models.

A *basis* holds what k is conditioned on, and its type decides which k is meant. A name that ends in
`_bar` is a gradient with respect to the quantity of that name.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..densities.assembly import Conditional, SystemIndices, condition_on, log_density
from ..densities.hybrid_density import HybridWork, OnNoise, hybrid_log_density, hybrid_work
from ..densities.known_modes import SplitIndices, SplitTables, split_log_density, split_tables_for
from ..densities.tables import TableIndices, Tables, table_log_density, tables_for
from ..jit.compilation import choice, inline, inner_kernel, kernel, shared_kernel
from ..jit.foreign import Foreign, evaluate
from ..linalg.arrays import Path


class OnPath(NamedTuple):
    """Selects the density of a path and the Gaussian observations, with y integrated out."""

    path: Path
    indices: SystemIndices
    with_prior: bool  # whether the density includes the prior of the path


class OnTables(NamedTuple):
    """Selects the density of a process without an SDE: along the path, or with z `summed` out."""

    path: Path
    indices: TableIndices
    summed: bool


class OnSplitTables(NamedTuple):
    """Selects the same density as `OnTables`, for a process whose mode is known at many rows."""

    path: Path
    indices: SplitIndices
    summed: bool


Basis = OnPath | OnTables | OnSplitTables | OnNoise
Work = Conditional | Tables | SplitTables | HybridWork


@inner_kernel
def _on_path(basis: OnPath) -> Conditional:
    return condition_on(basis.path, basis.indices, basis.with_prior)


@inner_kernel
def _on_tables(basis: OnTables) -> Tables:
    return tables_for(basis.path, basis.indices, basis.summed)


@inner_kernel
def _on_split_tables(basis: OnSplitTables) -> SplitTables:
    return split_tables_for(basis.path, basis.indices, basis.summed)


@choice
def workspace_of(basis: Any) -> Callable:
    """Pick the kernel that prepares a workspace for this type of basis.

    The choice is made when compiling, so a model compiles only the density that it uses.
    """
    tables = {OnTables: _on_tables, OnSplitTables: _on_split_tables}
    return {OnPath: _on_path, OnNoise: hybrid_work, **tables}[basis.instance_class]


@inline
def _given_path(values: np.ndarray, work: Conditional, bar: np.ndarray, direct: tuple) -> float:
    return log_density(values, work, bar)


@inline
def _of_tables(values: np.ndarray, work: Tables, bar: np.ndarray, direct: tuple) -> float:
    return table_log_density(values, work, bar)


@inline
def _of_split(values: np.ndarray, work: SplitTables, bar: np.ndarray, direct: tuple) -> float:
    return split_log_density(values, work, bar)


@choice
def _density_in(values: Any, work: Any, values_bar: Any, direct: Any) -> Callable:
    """Pick the kernel that returns k and writes its gradient to `values_bar`.

    `direct` holds the position and its gradient, for a density that depends on the position other
    than through the values.
    """
    tables = {Tables: _of_tables, SplitTables: _of_split}
    parts = {Conditional: _given_path, HybridWork: hybrid_log_density, **tables}
    return parts[work.instance_class]


class Target(NamedTuple):
    """Holds the model's functions and buffers, with everything fixed but the position."""

    forward: Foreign
    backward: Foreign  # Its argument starts with the gradient in the values that vary.
    values: np.ndarray  # These start with the output of `forward`, or are empty if k is constant.
    values_bar: np.ndarray
    tilt: np.ndarray  # a constant added to the gradient, to centre an approximate target
    # If this is true, a slope that is not finite counts as 0, which leaves NUTS exact. A mode that
    # the data rule out can cause such a slope at a valid point.
    ignores_bad_slopes: bool


@inner_kernel
def fill_values(target: Target, position: np.ndarray) -> bool:
    """Set the values that vary to those at `position`. Return False if the model fails there."""
    varying = evaluate(target.forward, position)
    for index in range(len(varying) - 1):
        target.values[index] = varying[index]
    return len(varying) > 0


@shared_kernel
def log_posterior(target: Target, work: Work, position: np.ndarray, gradient: np.ndarray) -> float:
    """Return the log-density at `position`, or minus infinity on failure, and fill `gradient`."""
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
        slope = 0.0 if target.ignores_bad_slopes and not abs(slope) < np.inf else slope
        gradient[coordinate] += slope
        # The product with zero turns the total into NaN if the gradient is not finite.
        total += target.tilt[coordinate] * position[coordinate] + 0.0 * gradient[coordinate]
    return total if abs(total) < np.inf else -np.inf


@kernel
def log_posteriors(
    target: Target, basis: Basis, positions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the log-density and its gradient at each row of `positions`."""
    work = workspace_of(basis)
    logps, gradients = np.empty(len(positions)), np.zeros(positions.shape)
    for row in range(len(positions)):
        logps[row] = log_posterior(target, work, positions[row], gradients[row])
    return logps, gradients
