"""This module builds and scores the linear model that approximates a `HybridSDE`."""

import numpy as np

from ..ctmc.paths import jump_law
from ..jit.compilation import kernel, loop, shared_loop
from ..kalman.filtering import filter_rows, steps_along
from ..kalman.messages import blank_messages, clear_message
from ..kalman.transitions import blank_dynamics, expand_series
from ..linalg.arrays import (
    Cadence,
    Dynamics,
    JumpLaw,
    Path,
    Rows,
    Sites,
    SwitchingSystem,
    store_triple,
)
from ..linalg.matrix import Size, matrix_at, vector_at, zero_matrix, zero_vector
from ..moves.blocks import is_singular
from .guided_proposals import Linearisation
from .scheme import Scheme, finite, mode_cell, probe_at

_FLOOR, _LEAST = 0.1, 0.01


@kernel
def dynamics_within(
    size: Size, n_modes: int, coefficients: np.ndarray, initial: np.ndarray, longest: float
) -> Dynamics:
    """Return linear dynamics that are prepared only for steps of up to `longest`."""
    dynamics = blank_dynamics(size, n_modes, coefficients, initial, Cadence(longest, np.nan, 0.0))
    expand_series(dynamics)
    return dynamics


@shared_loop
def _fill_model(
    scheme: Scheme, linear: Linearisation, triples: np.ndarray, rates: np.ndarray
) -> None:
    """Write the (A, b, D) of each mode and any rates of the linear model, node by node."""
    size, n, outputs = scheme.size, len(scheme.size), scheme.field.result
    for node in range(len(scheme.clock)):
        point = vector_at(size, linear.points, (node, 0))
        probe_at(size, scheme.field, scheme.rows.sde_group[node], scheme.clock[node], point)
        for cell in range(len(outputs)):
            outputs[cell] = finite(outputs[cell] + linear.offsets[node, cell])
        for mode in range(scheme.n_modes):
            cell = mode_cell(size, mode)
            A, D = matrix_at(size, outputs, (cell,)), matrix_at(size, outputs, (cell + n * n + n,))
            b = vector_at(size, outputs, (cell + n * n,)) - A @ point
            store_triple(size, (A, b, D), triples, node * scheme.n_modes + mode)
        for cell in range(rates.shape[1]):
            rates[node, cell] = max(outputs[mode_cell(size, scheme.n_modes) + cell], 0.0)


@loop
def _add_floors(rates: np.ndarray, constant: np.ndarray) -> None:
    """Raise the rates (M, K²) by shares of their means and of their `constant` stand-ins."""
    for cell in range(rates.shape[1]):
        total = 0.0
        for node in range(len(rates)):
            total += rates[node, cell]
        for node in range(len(rates)):
            rates[node, cell] += _FLOOR * total / len(rates) + _LEAST * constant.flat[cell]


@kernel
def linear_system(
    scheme: Scheme, linear: Linearisation, law: JumpLaw, sites: Sites, floors: bool
) -> SwitchingSystem:
    """Return the linear model as a switching SDE, with a group of coefficients for each node.

    It has the model's `law`, unless the rates depend on t or y. Those that depend on y need
    `floors`, so that it can propose jumps that tuning never met.
    """
    count, n_modes, initial = len(scheme.clock), scheme.n_modes, scheme.initial
    triples = np.empty((count * n_modes, initial.shape[1]))
    rates = np.empty((count, n_modes * n_modes * scheme.by_state))
    _fill_model(scheme, linear, triples, rates)
    longest, nodes = scheme.scratch.cadence.longest, np.empty(count, np.int64)
    for node in range(count):
        nodes[node] = node
    times, first, groups, _, entered, complete, coupling, averaged_for = scheme.rows
    if floors:
        _add_floors(rates, law.rates)
    if scheme.by_state:
        law, groups = jump_law(rates.reshape((count, n_modes, n_modes)), law.init_probs), nodes
    rows = Rows(times, first, groups, nodes, entered, complete, coupling, averaged_for)
    dynamics = dynamics_within(scheme.size, n_modes, triples, initial, longest)
    return SwitchingSystem(rows, law, dynamics, sites)


@kernel
def lacks_noise(scheme: Scheme, points: np.ndarray, nodes: np.ndarray, width: int) -> bool:
    """Tell whether the noise of the first `width` axes is singular, in any mode at these nodes."""
    size, n, outputs = scheme.size, len(scheme.size), scheme.field.result
    for node in nodes:
        point = vector_at(size, points, (node, 0))
        probe_at(size, scheme.field, scheme.rows.sde_group[node], scheme.clock[node], point)
        for mode in range(scheme.n_modes):
            D = matrix_at(size, outputs, (mode_cell(size, mode) + n * n + n,))
            if is_singular(size, D, width):
                return True
    return False


@kernel
def evidence_along(system: SwitchingSystem, path: Path) -> float:
    """Return the log-likelihood of a linear system given a path, with y integrated out."""
    size, count = system.dynamics.size, len(system.rows.times)
    steps = steps_along(system.dynamics, system.rows, path)
    messages = blank_messages(count, len(size))
    clear_message(size, messages, count - 1)
    mean, cov = zero_vector(size), zero_matrix(size)
    return filter_rows(size, system.sites, steps, messages, 0, count, mean, cov)[2]
