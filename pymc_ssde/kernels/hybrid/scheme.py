"""This module takes one step of a `HybridSDE`, and differentiates that step.

The SDE is dy = f(t, y, z) dt + Q[z] dW, and the jump rates of z may depend on t and y too. It has
no exact transitions, so each gap between observation times is cut into short steps, whose ends are
called nodes. On entering a step at y₀, the drift of each mode is replaced by its tangent,

    f(y) ≈ f(y₀) + J (y - y₀),    with J the Jacobian of f at y₀,

and the rates by their value at y₀. Both are taken at the time of the step's middle. Within the
step, z and y then follow a linear switching SDE exactly. This is the local linearisation of Ozaki
(1992), with jumps.

The user's functions are compiled into one, called the field. Its outputs are the Jacobian and the
drift of each mode, followed by any rates. A function named `pull_back_*` is a step of reverse-mode
differentiation, and a name that ends in `bar` is the gradient with respect to what it names.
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
    time_cell: int  # the index of the time in the argument
    n_free: int  # how many of the parameters are free; the others are data

    @classmethod
    def of(cls, function: Foreign, parameters: np.ndarray, n_free: int) -> "PointFunction":
        """Bind a compiled function to its parameters, of which the first `n_free` are free."""
        address, program, argument, _, length, _ = function
        argument[: len(parameters)] = parameters
        whole = argument[-length:-1] if len(program) else np.empty(length - 1)
        return cls(address, program, argument, whole[:-1], whole[-1:], len(parameters), n_free)


class Scheme(NamedTuple):
    """Holds a `HybridSDE` on its M nodes, at fixed parameters."""

    size: Size
    rows: Rows  # the nodes
    clock: np.ndarray  # (M,) the user's time in the middle of the step that leaves each node
    field: PointFunction
    by_state: bool  # whether the outputs have rates
    rates: np.ndarray  # (K²,) a view of those, or else the constant ones
    diffusions: np.ndarray  # (K, n, n)
    initial: np.ndarray  # (S, triple) the initial distribution of y in each series
    scratch: Dynamics  # workspace that holds the coefficients of one mode in one step


@shared_kernel
def _call_compiled(function: PointFunction) -> None:
    """Call a field that is machine code, and copy its outputs into `function.result`."""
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
    """Raise `IndexOutOfRange`, unless a free parameter is not finite."""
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
    """Return the Jacobian and the drift of one mode, from the outputs of a field."""
    n = len(size)
    cell = mode * (n * n + n)
    return matrix_at(size, outputs, (cell,)), vector_at(size, outputs, (cell + n * n,))


@inline
def rates_cell(scheme: Scheme) -> int:
    """Return the index at which the rates start among the outputs of the field."""
    return len(scheme.diffusions) * len(scheme.size) * (len(scheme.size) + 1)


@inline
def piece(scheme: Scheme, outputs: np.ndarray, mode: int, h: float) -> tuple[Value, Value, Value]:
    """Return the transition (F, m, V) over a time h in one mode.

    It is that of y - y₀, where y₀ is the point at which the field gave these `outputs`.
    """
    size = scheme.size
    (A, b), D = tangent_of(size, outputs, mode), matrix_at(size, scheme.diffusions, (mode, 0, 0))
    store_triple(size, (A, b, D), scheme.scratch.coefficients, 0)
    if len(size) > 1:
        expand_series(scheme.scratch)
    return transition(scheme.scratch, 0, h)


@inline
def _length(scheme: Scheme, path: Segment, node: int, entry: int, first: int, last: int) -> float:
    """Return how long one entry of a path lasts within the step that leaves a node."""
    times = scheme.rows.times
    end = times[node + 1] if entry == last else path.times[entry + 1]
    return end - (times[node] if entry == first else path.times[entry])


@shared_loop
def across(
    scheme: Scheme, outputs: np.ndarray, path: Segment, node: int, entries: tuple[int, int, int]
) -> tuple[Value, Value, Value]:
    """Return the transition (F, m, V) of y - y₀ along a path, in the step that leaves a node.

    `entries` has three indices into the path: the entries in force at the two ends of the step, and
    the last entry to include.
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
    """Return the log-density of a path within one step, given the mode at its start.

    The K² rates are read from `rates[cell:]`. An invalid rate gives minus infinity.
    """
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
    """Holds the gradient with respect to a `Scheme`, and the workspace that computes it."""

    reverse: PointFunction  # after the state it takes the outputs' cotangent; it gives `parameters`
    cotangent: np.ndarray  # a view of that
    parameters: np.ndarray  # as many as are not data; the result goes on with the state's
    diffusions: np.ndarray
    scratch: DynamicsBar


@loop
def pull_back_jumps(
    scheme: Scheme, outputs: np.ndarray, path: Segment, node: int, ends: tuple, bar: SchemeBar
) -> None:
    """Add the gradient of `log_jumps` with respect to the rates to `bar.cotangent`."""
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
    """Differentiate `across` over a whole step, given the gradient in its (F, m, V).

    The results are added to `bar.cotangent`, for the field's outputs, and to `bar.diffusions`.
    """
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
    """Pass `bar.cotangent` back through the field, and return the gradient in the state.

    The gradient in the parameters is added to `bar.parameters`, and the cotangent is cleared. A
    slope that is not finite counts as 0, which leaves NUTS exact. A mode that is not in force can
    cause one at a valid point.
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
