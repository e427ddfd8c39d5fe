"""This module takes one step of a `HybridSDE`, and differentiates that step.

The SDE is dy = f(t, y, z) dt + Q(t, y, z) dW, and the jump rates of z may depend on t and y too. It
has no exact transitions, so each gap between observation times is cut into short steps, whose ends
are called nodes. On entering a step at y₀, the drift of each mode is replaced by its tangent,

    f(y) ≈ f(y₀) + J (y - y₀),    with J the Jacobian of f at y₀,

and D = Q Qᵀ and the rates by their values at y₀. All are taken at the time of the step's middle.
Within the step, z and y then follow a linear switching SDE exactly. This is the local linearisation
of Ozaki (1992), with jumps.

The user's functions are compiled into one, called the field. Its outputs are the affine triple
(J, f, D) of each mode, followed by any rates. All that it takes from the model is in one vector,
its closure: first the parameters, and then the entries of the inputs, which vary from row to row.

A function named `pull_back_*` is a step of reverse-mode differentiation, and a name that ends in
`bar` is the gradient with respect to what it names.
"""

import math
from typing import NamedTuple

import numpy as np

from ..ctmc.segments import Segment
from ..jit.compilation import inline, kernel, shared_kernel, shared_loop
from ..jit.foreign import Foreign
from ..jit.linking import call_by_address
from ..jit.programs import run_machine_code
from ..kalman.averaging import is_averaged, mean_factors, rescaled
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
from ..linalg.matrix import (
    Size,
    Value,
    add_to,
    dot,
    first_half,
    matrix_at,
    second_half,
    store,
    vector_at,
    zero_matrix,
)

FUNCTIONS = "drift", "rates", "D", "Q"  # A field numbers them from 1.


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
    """Holds a field ready to be called.

    The argument starts with the parameters, a time, a state and the inputs of one row.
    """

    address: int
    is_program: bool  # whether the code is that of a program, or else of a Numba function
    argument: np.ndarray
    result: np.ndarray  # a view of the argument's end, if it is a program
    culprit: np.ndarray  # (1,) follows it: the function whose index was out of range, or 0
    time_cell: int  # the index of the time in the argument
    n_free: int  # how many of the parameters are free; the others are data
    closure: np.ndarray
    input_cells: np.ndarray  # (R, P) where the closure has the P inputs of each row

    @classmethod
    def of(
        cls, function: Foreign, counts: tuple[int, int], closure: np.ndarray, cells: np.ndarray
    ) -> "PointFunction":
        """Bind a compiled function to a closure. `counts` are those of all and free parameters."""
        address, program, argument, _, length, _ = function
        argument[: counts[0]] = closure[: counts[0]]
        whole = argument[-length:-1] if len(program) else np.empty(length - 1)
        arrays = argument, whole[:-1], whole[-1:]
        return cls(address, len(program) > 0, *arrays, *counts, closure, cells)


class Scheme(NamedTuple):
    """Holds a `HybridSDE` on its M nodes, at fixed parameters."""

    size: Size
    n_modes: int
    rows: Rows  # the nodes, whose `sde_group` is the row of the inputs that hold after each
    clock: np.ndarray  # (M,) the user's time in the middle of the step that leaves each node
    field: PointFunction
    by_state: bool  # whether the rates depend on t or y, so that the steps have the jumps' density
    rates: np.ndarray  # (K²,) a view of the rates among the outputs, or else the constant ones
    initial: np.ndarray  # (S, triple) the initial distribution of y in each series
    scratch: Dynamics  # workspace that holds the coefficients of one mode in one step


@shared_kernel
def _call_compiled(function: PointFunction) -> None:
    """Call a field that Numba has compiled, and copy its outputs into `function.result`."""
    found = call_by_address(function.address, function.argument)
    for cell in range(len(function.result)):
        function.result[cell] = found[cell] if cell < len(found) else np.nan
    function.culprit[0] = found[len(function.result)] if len(found) > len(function.result) else 0.0


@inline
def probe_at(size: Size, function: PointFunction, row: int, time: float, state: Value) -> None:
    """Call a field with the inputs of a row, at a point that the process need not reach.

    An index out of range makes the result NaN.
    """
    function.argument[function.time_cell] = time
    store(state, function.argument, (function.time_cell + 1,))
    for column in range(function.input_cells.shape[1]):
        value = function.closure[function.input_cells[row, column]]
        function.argument[function.time_cell + 1 + len(size) + column] = value
    if function.is_program:
        run_machine_code(function.address, function.argument.ctypes.data)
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
def call_at(scheme: Scheme, node: int, state: Value) -> None:
    """Call the field for the step that leaves a node. Raise an error if an index is out of range.

    An index is not to blame once the state or a parameter has overflowed, which only rejects.
    """
    function, time = scheme.field, scheme.clock[node]
    probe_at(scheme.size, function, scheme.rows.sde_group[node], time, state)
    if function.culprit[0] > 0.0 and dot(state, state) < np.inf:
        _refuse_index(function, time)


@kernel
def outputs_at(
    size: Size, field: PointFunction, rows: np.ndarray, times: np.ndarray, states: np.ndarray
) -> np.ndarray:
    """Evaluate a field at many points, with NaN where an index is out of range.

    `rows` says whose inputs hold at each point.
    """
    outputs = np.empty((len(times), len(field.result)))
    for point in range(len(times)):
        probe_at(size, field, rows[point], times[point], vector_at(size, states, (point, 0)))
        for cell in range(outputs.shape[1]):
            outputs[point, cell] = field.result[cell]
    return outputs


@inline
def finite(value: float) -> float:
    """Return a value if it is finite, and otherwise 0."""
    return value if abs(value) < np.inf else 0.0


@inline
def mode_cell(size: Size, mode: int) -> int:
    """Return where a mode's triple starts among the outputs of a field. Mode K gives the rates."""
    return mode * len(size) * (2 * len(size) + 1)


# A `Scheme` is a large record, which a call would copy at every step. So all that takes one is
# inlined, and only the power series, which are long to compile, are shared.
@shared_loop
def _by_series(scratch: Dynamics, h: float) -> tuple[Value, Value, Value]:
    """Return the transition over a time h for the coefficients in `scratch`, by power series."""
    expand_series(scratch)
    return transition(scratch, 0, h)


@shared_loop
def _pull_back_by_series(
    scratch: Dynamics, h: float, F: Value, cotangent: tuple, bar: DynamicsBar
) -> None:
    """Write the gradient of the latest `_by_series` in its coefficients into `bar`."""
    clear_bars(scratch, bar)
    pull_back_transition(scratch, 0, h, F, cotangent, bar)
    pull_back_series(scratch, bar)


@inline
def piece(scheme: Scheme, outputs: np.ndarray, mode: int, h: float) -> tuple[Value, Value, Value]:
    """Return the transition (F, m, V) over a time h in one mode.

    It is that of y - y₀, where y₀ is the point at which the field gave these `outputs`.
    """
    size, cell, n = scheme.size, mode_cell(scheme.size, mode), len(scheme.size)
    J, f = matrix_at(size, outputs, (cell,)), vector_at(size, outputs, (cell + n * n,))
    D = matrix_at(size, outputs, (cell + n * n + n,))
    store_triple(size, (J, f, D), scheme.scratch.coefficients, 0)
    return _by_series(scheme.scratch, h) if n > 1 else transition(scheme.scratch, 0, h)


@inline
def _restarted(size: Size, vector: Value, factor: float) -> Value:
    """Multiply the second half of a vector, which belongs to the mean of y, by a factor."""
    return vector * (first_half(size) + second_half(size) * factor)


@inline
def arrival(
    scheme: Scheme, node: int, end: int, state: Value, change: tuple[Value, Value, Value]
) -> tuple[Value, Value, Value]:
    """Return the slope, mean and covariance of y at the node `end`, from `state` at `node`.

    `change` is the transition of y - y₀ between them. The slope is that of the mean in the state.
    If the state carries its own time average, that is renewed as `kalman.averaging` describes.
    """
    size, (F, m, V) = scheme.size, change
    if not is_averaged(size, scheme.rows.coupling):
        return F, state + m, V
    before, after = mean_factors(scheme.rows, node, end)
    return rescaled(size, (F, _restarted(size, state, before) + m, V), before, after)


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
    return change_bar, _restarted(size, change_bar[1], before)


@inline
def _length(scheme: Scheme, path: Segment, node: int, entry: int, first: int, last: int) -> float:
    """Return how long one entry of a path lasts within the step that leaves a node."""
    times = scheme.rows.times
    end = times[node + 1] if entry == last else path.times[entry + 1]
    return end - (times[node] if entry == first else path.times[entry])


@inline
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


@inline
def log_jumps(
    scheme: Scheme, rates: np.ndarray, cell: int, path: Segment, node: int, first: int, last: int
) -> float:
    """Return the log-density of a path within one step, given the mode at its start.

    The K² rates are read from `rates[cell:]`. An invalid rate gives minus infinity.
    """
    n_modes, total = scheme.n_modes, 0.0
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

    # Its argument ends in the outputs' cotangent. It gives the gradient in the free parameters,
    # in the state, and in those inputs that depend on parameters, which are the leading ones.
    reverse: PointFunction
    cotangent: np.ndarray  # a view of that
    closure: np.ndarray
    scratch: DynamicsBar


@inline
def pull_back_jumps(
    scheme: Scheme, outputs: np.ndarray, path: Segment, node: int, ends: tuple, bar: SchemeBar
) -> None:
    """Add the gradient of `log_jumps` with respect to the rates to `bar.cotangent`."""
    (first, last), n_modes = ends, scheme.n_modes
    for entry in range(first, last + 1):
        row = mode_cell(scheme.size, n_modes) + path.modes[entry] * n_modes
        for other in range(n_modes):
            bar.cotangent[row + other] -= _length(scheme, path, node, entry, first, last)
        if entry < last:
            cell = row + path.modes[entry + 1]
            bar.cotangent[cell] += 1.0 / outputs[cell]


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
        if n > 1:
            _pull_back_by_series(scratch, h, F, (own_bar, m_bar, V_bar), bar.scratch)
        else:
            zero = zero_matrix(size)
            store_triple(size, (zero, zero, zero), bar.scratch.coefficients, 0)
            pull_back_transition(scratch, 0, h, F, (own_bar, m_bar, V_bar), bar.scratch)
        A_bar, b_bar, D_bar = triple_at(size, bar.scratch.coefficients, 0)
        cell = mode_cell(size, mode)
        add_to(A_bar, bar.cotangent, (cell,))
        add_to(b_bar, bar.cotangent, (cell + n * n,))
        add_to(D_bar, bar.cotangent, (cell + n * n + n,))
        if entry > first:
            F_bar, m_bar, V_bar = F.T @ F_bar, F.T @ m_bar, F.T @ V_bar @ F


@inline
def pull_back_field(scheme: Scheme, node: int, state: Value, bar: SchemeBar) -> Value:
    """Pass `bar.cotangent` back through the field at a node, and return the gradient in the state.

    The gradient in the parameters and inputs is added to `bar.closure`, and the cotangent is
    cleared. A slope that is not finite counts as 0, which leaves NUTS exact. A mode that is not in
    force can cause one at a valid point.
    """
    size, reverse, row = scheme.size, bar.reverse, scheme.rows.sde_group[node]
    probe_at(size, reverse, row, scheme.clock[node], state)
    slopes, first_input = reverse.result, reverse.n_free + len(size)
    for cell in range(len(bar.cotangent)):
        bar.cotangent[cell] = 0.0
    for cell in range(reverse.n_free):
        bar.closure[cell] += finite(slopes[cell])
    for axis in range(len(size)):
        slopes[reverse.n_free + axis] = finite(slopes[reverse.n_free + axis])
    for column in range(len(slopes) - first_input):
        bar.closure[reverse.input_cells[row, column]] += finite(slopes[first_input + column])
    return vector_at(size, slopes, (reverse.n_free,))
