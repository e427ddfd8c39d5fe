"""This module differentiates one step of the integration scheme, in reverse mode.

Each `pull_back_*` function undoes a function of `scheme`. It turns the gradient in that function's
result, called a cotangent, into the gradient in its arguments.
"""

from typing import NamedTuple

import numpy as np

from ..ctmc.segments import Segment
from ..jit.compilation import inline, shared_loop
from ..kalman.averaging import is_averaged, mean_factors, rescaled
from ..kalman.series import DynamicsBar
from ..linalg.arrays import Dynamics
from ..linalg.matrix import Size, Value, add_to, vector_at
from .scheme import (
    PointFunction,
    Scheme,
    coefficients_of,
    composed,
    finite,
    length_within,
    mode_cell,
    probe_at,
    restarted,
    span_of,
    unsigned,
)
from .tangents import pull_back_tangent, tangent_transition


class SchemeBar(NamedTuple):
    """Holds the gradient with respect to a `Scheme`, and the workspace that computes it."""

    # Its argument ends in the outputs' cotangent. It gives the gradient in the free parameters,
    # in the state, and in those inputs that depend on parameters, which are the leading ones.
    reverse: PointFunction
    cotangent: np.ndarray  # a view of that
    closure: np.ndarray
    scratch: DynamicsBar


@inline
def pull_back_arrival(
    scheme: Scheme, node: int, cotangent: tuple[Value, Value, Value]
) -> tuple[tuple[Value, Value, Value], Value]:
    """Differentiate `arrival` over one step. Return the gradients in the change and the state."""
    size = scheme.size
    if not is_averaged(size, scheme.rows.coupling):
        return cotangent, cotangent[1]
    before, after = mean_factors(scheme.rows, node, node + 1)
    change_bar = rescaled(size, cotangent, before, after)
    return change_bar, restarted(size, change_bar[1], before)


@inline
def pull_back_jumps(
    scheme: Scheme, outputs: np.ndarray, path: Segment, node: int, ends: tuple, bar: SchemeBar
) -> None:
    """Add the gradient of `log_jumps` with respect to the rates to `bar.cotangent`."""
    (first, last), n_modes = ends, scheme.n_modes
    for entry in range(first, last + 1):
        row = unsigned(mode_cell(scheme.size, n_modes) + path.modes[entry] * n_modes)
        h = length_within(path, span_of(scheme, node), entry, ends)
        for other in range(n_modes):
            bar.cotangent[row + other] -= h
        if entry < last:
            cell = row + path.modes[entry + 1]
            bar.cotangent[cell] += 1.0 / outputs[cell]


@inline
def _add_to_mode(size: Size, triple: tuple, cotangent: np.ndarray, mode: int) -> None:
    """Add a gradient in the (J, f, D) of one mode to that in all the outputs of a field."""
    cell, n = mode_cell(size, mode), len(size)
    add_to(triple[0], cotangent, (cell,))
    add_to(triple[1], cotangent, (cell + n * n,))
    add_to(triple[2], cotangent, (cell + n * n + n,))


@shared_loop
def _pull_back_across_jumps(
    scratch: Dynamics,
    outputs: np.ndarray,
    path: Segment,
    span: tuple,
    ends: tuple,
    cotangent: tuple[Value, Value, Value],
    bar: DynamicsBar,
    outputs_bar: np.ndarray,
) -> None:
    """Differentiate `_across_jumps` over a whole step, from its last entry to its first."""
    size, (F_bar, m_bar, V_bar) = scratch.size, cotangent
    for entry in range(ends[1], ends[0] - 1, -1):
        earlier = composed(scratch, outputs, path, span, ends, entry - 1)
        own, h = (
            coefficients_of(size, outputs, path.modes[entry]),
            length_within(path, span, entry, ends),
        )
        F = tangent_transition(scratch, own, h)[0]
        own_bar = F_bar @ earlier[0].T + m_bar @ earlier[1].T + V_bar @ F @ earlier[2] * 2.0
        triple = pull_back_tangent(scratch, own, h, F, (own_bar, m_bar, V_bar), bar)
        _add_to_mode(size, triple, outputs_bar, path.modes[entry])
        F_bar, m_bar, V_bar = F.T @ F_bar, F.T @ m_bar, F.T @ V_bar @ F


@inline
def pull_back_across(
    scheme: Scheme,
    outputs: np.ndarray,
    path: Segment,
    node: int,
    ends: tuple[int, int],
    cotangent: tuple[Value, Value, Value],
    bar: SchemeBar,
) -> None:
    """Differentiate `across` over a whole step, given the gradient in its (F, m, V).

    The result, which is the gradient in the field's outputs, is added to `bar.cotangent`.
    """
    size, scratch, span = scheme.size, scheme.scratch, span_of(scheme, node)
    if ends[0] < ends[1]:
        _pull_back_across_jumps(
            scratch, outputs, path, span, ends, cotangent, bar.scratch, bar.cotangent
        )
        return
    mode, h = path.modes[unsigned(ends[0])], span[1] - span[0]
    own = coefficients_of(size, outputs, mode)
    F = tangent_transition(scratch, own, h)[0]
    triple = pull_back_tangent(scratch, own, h, F, cotangent, bar.scratch)
    _add_to_mode(size, triple, bar.cotangent, mode)


@inline
def pull_back_field(
    scheme: Scheme, reverse: PointFunction, node: int, state: Value, bar: SchemeBar
) -> Value:
    """Pass `bar.cotangent` back through the field at a node, and return the gradient in the state.

    The gradient in the parameters and inputs is added to `bar.closure`, and the cotangent is
    cleared. A slope that is not finite counts as 0, which leaves NUTS exact. A mode that is not in
    force can cause one at a valid point.
    """
    size, row, n_free = scheme.size, scheme.rows.sde_group[node], unsigned(reverse.n_free)
    probe_at(size, reverse, row, scheme.clock[node], state)
    slopes, first_input = reverse.result, n_free + len(size)
    for cell in range(len(bar.cotangent)):
        bar.cotangent[cell] = 0.0
    for cell in range(n_free):
        bar.closure[cell] += finite(slopes[cell])
    for axis in range(len(size)):
        slopes[n_free + axis] = finite(slopes[n_free + axis])
    for column in range(len(slopes) - first_input):
        bar.closure[reverse.input_cells[row, column]] += finite(slopes[first_input + column])
    return vector_at(size, slopes, (n_free,))
