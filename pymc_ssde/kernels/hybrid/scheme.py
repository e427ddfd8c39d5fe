"""One step of a hybrid SDE, from a node to the next, and its derivatives.

Each mode's drift is replaced by its tangent at y on entering the step, and the rates by their value
there. Both are taken at the time of its middle. Within the step, z and y then follow a linear
switching SDE exactly. This is the local linearisation of Ozaki (1992), with jumps.

A *field* gives, for each mode, the Jacobian and the drift, and then any rates: its *outputs*.
"""

import math
from typing import NamedTuple

import numpy as np

from ..ctmc.segments import Segment
from ..jit.compilation import inline, kernel, loop, shared_kernel, shared_loop
from ..jit.foreign import Foreign
from ..jit.linking import call_by_address
from ..jit.programs import run_lines
from ..kalman.series import DynamicsBar
from ..kalman.transitions import (
    clear_bars,
    expand_series,
    pull_back_series,
    pull_back_transition,
    transition,
)
from ..linalg.arrays import Dynamics, Rows, store_triple, triple_at
from ..linalg.gaussian import predict
from ..linalg.matrix import Size, Value, add_to, dot, matrix_at, store, vector_at

FUNCTIONS = "drift", "rates"  # A field numbers them from 1.


class IndexOutOfRange(ValueError):
    """Reports an index out of range, given the number of the user's function and the time.

    Pickle and PyTensor rebuild an error from its message, so that alone will do too.
    """

    def __init__(self, cause: int | str, time: float = np.nan) -> None:
        if not isinstance(cause, str):
            cause = (
                f"`{FUNCTIONS[cause - 1]}` of a HybridSDE uses an index that is out of range at "
                f"t = {time:.8g}. Declare the array so that it covers every time, forecasts "
                "included, and every value of y and of the parameters. Or keep the index in range "
                "with pt.clip, also in a branch of pt.switch that is not taken."
            )
        super().__init__(cause)


class PointFunction(NamedTuple):
    """Holds a field ready to be called. The argument starts with parameters, a time and a state."""

    address: int
    program: np.ndarray
    argument: np.ndarray
    result: np.ndarray  # a view of the argument's end, if there is a program
    culprit: np.ndarray  # (1,) follows it: the function whose index was out of range, or 0
    time_cell: int
    n_free: int  # of the parameters; the others are data

    @classmethod
    def of(cls, function: Foreign, parameters: np.ndarray, n_free: int) -> "PointFunction":
        address, program, argument, _, length, _ = function
        argument[: len(parameters)] = parameters
        whole = argument[-length:-1] if len(program) else np.empty(length - 1)
        return cls(address, program, argument, whole[:-1], whole[-1:], len(parameters), n_free)


class Scheme(NamedTuple):
    """A hybrid SDE on its nodes, at fixed parameters."""

    size: Size
    rows: Rows  # the nodes
    clock: np.ndarray  # (M,) the user's time in the middle of the step that leaves each node
    field: PointFunction
    by_state: bool  # whether the outputs have rates
    rates: np.ndarray  # (K²,) a view of those, or else the constant ones
    diffusions: np.ndarray  # (K, n, n)
    initial: np.ndarray  # (S, triple)
    scratch: Dynamics  # with one set of coefficients


@shared_kernel
def _call_compiled(function: PointFunction) -> None:
    found = call_by_address(function.address, function.argument)
    for cell in range(len(function.result)):
        function.result[cell] = found[cell] if cell < len(found) else np.nan
    function.culprit[0] = found[len(function.result)] if len(found) > len(function.result) else 0.0


@inline
def probe_at(function: PointFunction, time: float, state: Value) -> None:
    """Call a field at a point that the process need not reach. A bad index makes the result NaN."""
    function.argument[function.time_cell] = time
    store(state, function.argument, (function.time_cell + 1,))
    if len(function.program):
        run_lines(function.program, function.argument)
    else:
        _call_compiled(function)
    if function.culprit[0] > 0.0:
        for cell in range(len(function.result)):
            function.result[cell] = np.nan


@shared_kernel
def _refuse_index(function: PointFunction, time: float) -> None:
    for cell in range(function.n_free):
        if not abs(function.argument[cell]) < np.inf:
            return
    raise IndexOutOfRange(int(function.culprit[0]), time)


@inline
def call_at(function: PointFunction, time: float, state: Value) -> None:
    """Call a field for a step of the process, and raise an error if an index is out of range.

    An index is not to blame once the state or a parameter has overflowed, which only rejects.
    """
    probe_at(function, time, state)
    if function.culprit[0] > 0.0 and dot(state, state) < np.inf:
        _refuse_index(function, time)


@kernel
def outputs_at(
    size: Size, field: PointFunction, times: np.ndarray, states: np.ndarray
) -> np.ndarray:
    """Evaluate a field at many points, with NaN where an index is out of range."""
    outputs = np.empty((len(times), len(field.result)))
    for point in range(len(times)):
        probe_at(field, times[point], vector_at(size, states, (point, 0)))
        for cell in range(outputs.shape[1]):
            outputs[point, cell] = field.result[cell]
    return outputs


@inline
def tangent_of(size: Size, outputs: np.ndarray, mode: int) -> tuple[Value, Value]:
    """The Jacobian and the drift."""
    n = len(size)
    cell = mode * (n * n + n)
    return matrix_at(size, outputs, (cell,)), vector_at(size, outputs, (cell + n * n,))


@inline
def rates_cell(scheme: Scheme) -> int:
    """Where the rates start among the outputs."""
    return len(scheme.diffusions) * len(scheme.size) * (len(scheme.size) + 1)


@inline
def piece(scheme: Scheme, outputs: np.ndarray, mode: int, h: float) -> tuple[Value, Value, Value]:
    """The transition in one mode, of y minus the point that the outputs are from."""
    size = scheme.size
    (A, b), D = tangent_of(size, outputs, mode), matrix_at(size, scheme.diffusions, (mode, 0, 0))
    store_triple(size, (A, b, D), scheme.scratch.coefficients, 0)
    if len(size) > 1:
        expand_series(scheme.scratch)
    return transition(scheme.scratch, 0, h)


@inline
def _length(scheme: Scheme, path: Segment, node: int, entry: int, first: int, last: int) -> float:
    times = scheme.rows.times
    end = times[node + 1] if entry == last else path.times[entry + 1]
    return end - (times[node] if entry == first else path.times[entry])


@shared_loop
def across(
    scheme: Scheme, outputs: np.ndarray, path: Segment, node: int, entries: tuple[int, int, int]
) -> tuple[Value, Value, Value]:
    """As `piece`, along a path, in the step that leaves a node.

    `entries` are those in force at its two ends, and the last one to go through.
    """
    first, last, final = entries
    F, m, V = piece(
        scheme, outputs, path.modes[first], _length(scheme, path, node, first, first, last)
    )
    for entry in range(first + 1, final + 1):
        h = _length(scheme, path, node, entry, first, last)
        own = piece(scheme, outputs, path.modes[entry], h)
        m, V = predict(scheme.size, own, m, V)
        F = own[0] @ F
    return F, m, V


@loop
def log_jumps(
    scheme: Scheme, rates: np.ndarray, cell: int, path: Segment, node: int, first: int, last: int
) -> float:
    """The log-density of the path in a step, under the K² rates from a cell on."""
    n_modes, total = len(scheme.diffusions), 0.0
    for entry in range(first, last + 1):
        row, h = cell + path.modes[entry] * n_modes, _length(scheme, path, node, entry, first, last)
        for other in range(n_modes):
            if not 0.0 <= rates[row + other] < np.inf:
                return -np.inf
            total -= rates[row + other] * h
        if entry < last:
            total += math.log(rates[row + path.modes[entry + 1]])
    return total


class SchemeBar(NamedTuple):
    """The gradient in a scheme, and the room needed to compute it."""

    reverse: PointFunction  # after the state it takes the outputs' cotangent; it gives `parameters`
    cotangent: np.ndarray  # a view of that
    parameters: np.ndarray  # as many as are not data; the result goes on with the state's
    diffusions: np.ndarray
    scratch: DynamicsBar


@loop
def pull_back_jumps(
    scheme: Scheme, outputs: np.ndarray, path: Segment, node: int, ends: tuple, bar: SchemeBar
) -> None:
    (first, last), n_modes = ends, len(scheme.diffusions)
    for entry in range(first, last + 1):
        row = rates_cell(scheme) + path.modes[entry] * n_modes
        for other in range(n_modes):
            bar.cotangent[row + other] -= _length(scheme, path, node, entry, first, last)
        if entry < last:
            cell = row + path.modes[entry + 1]
            bar.cotangent[cell] += 1.0 / outputs[cell]


@shared_loop
def pull_back_across(
    scheme: Scheme,
    outputs: np.ndarray,
    path: Segment,
    node: int,
    ends: tuple[int, int],
    cotangent: tuple[Value, Value, Value],
    bar: SchemeBar,
) -> None:
    """Reverse `across` over a whole step, into `bar.cotangent` and `bar.diffusions`."""
    size, scratch, (first, last), n = scheme.size, scheme.scratch, ends, len(scheme.size)
    F_bar, m_bar, V_bar = cotangent
    for entry in range(last, first - 1, -1):
        mode, h = path.modes[entry], _length(scheme, path, node, entry, first, last)
        earlier = cotangent
        if entry > first:
            earlier = across(scheme, outputs, path, node, (first, last, entry - 1))
        F, own_bar = piece(scheme, outputs, mode, h)[0], F_bar
        if entry > first:
            own_bar = F_bar @ earlier[0].T + m_bar @ earlier[1].T + V_bar @ F @ earlier[2] * 2.0
        clear_bars(scratch, bar.scratch)
        pull_back_transition(scratch, 0, h, F, (own_bar, m_bar, V_bar), bar.scratch)
        pull_back_series(scratch, bar.scratch)
        A_bar, b_bar, D_bar = triple_at(size, bar.scratch.coefficients, 0)
        add_to(A_bar, bar.cotangent, (mode * (n * n + n),))
        add_to(b_bar, bar.cotangent, (mode * (n * n + n) + n * n,))
        add_to(D_bar, bar.diffusions, (mode, 0, 0))
        if entry > first:
            F_bar, m_bar, V_bar = F.T @ F_bar, F.T @ m_bar, F.T @ V_bar @ F


@loop
def pull_back_field(size: Size, time: float, state: Value, bar: SchemeBar) -> Value:
    """Use up `bar.cotangent`, and return the gradient in the state.

    A slope that is not finite counts as 0, which leaves NUTS exact. A mode that is not in force
    can cause one at a valid point.
    """
    probe_at(bar.reverse, time, state)
    slopes = bar.reverse.result
    for cell in range(len(bar.cotangent)):
        bar.cotangent[cell] = 0.0
    for cell in range(len(slopes)):
        if not abs(slopes[cell]) < np.inf:
            slopes[cell] = 0.0
    for cell in range(len(bar.parameters)):
        bar.parameters[cell] += slopes[cell]
    return vector_at(size, slopes, (len(bar.parameters),))
