"""This module builds and scores the linear model that approximates a `HybridSDE`."""

import numpy as np

from ..jit.compilation import kernel, shared_loop
from ..kalman.filtering import filter_rows, steps_along
from ..kalman.messages import blank_messages, clear_message
from ..kalman.transitions import blank_dynamics, expand_series
from ..linalg.arrays import Cadence, Dynamics, Path, SwitchingSystem, store_triple
from ..linalg.gaussian import split_off
from ..linalg.matrix import Size, matrix_at, vector_at, zero_matrix, zero_vector
from .guided_proposals import Linearisation
from .scheme import Scheme, finite, mode_cell, probe_at

_SINGULAR = 1e-12  # An axis lacks noise if the earlier ones explain all but this share of it.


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


@kernel
def linear_model(scheme: Scheme, linear: Linearisation) -> tuple[Dynamics, np.ndarray]:
    """Return the dynamics of the linear model, which has a group of coefficients for each node.

    Also return its rates (M, K²) if they depend on t or y, and otherwise an array without columns.
    """
    count, n_modes, initial = len(scheme.clock), scheme.n_modes, scheme.initial
    triples = np.empty((count * n_modes, initial.shape[1]))
    rates = np.empty((count, n_modes * n_modes * scheme.by_state))
    _fill_model(scheme, linear, triples, rates)
    longest = scheme.scratch.cadence.longest
    return dynamics_within(scheme.size, n_modes, triples, initial, longest), rates


@kernel
def lacks_noise(scheme: Scheme, points: np.ndarray, nodes: np.ndarray, width: int) -> bool:
    """Tell whether the noise of the first `width` axes is singular, in any mode at these nodes."""
    size, n, outputs = scheme.size, len(scheme.size), scheme.field.result
    for node in nodes:
        point = vector_at(size, points, (node, 0))
        probe_at(size, scheme.field, scheme.rows.sde_group[node], scheme.clock[node], point)
        for mode in range(scheme.n_modes):
            D = rest = matrix_at(size, outputs, (mode_cell(size, mode) + n * n + n,))
            for axis in range(width):
                _, pivot, rest = split_off(size, rest, D, axis)
                if not _SINGULAR * D[axis * (n + 1)] < pivot < np.inf:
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
