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
from ..linalg.arrays import Dynamics, Rows
from ..linalg.gaussian import predict
from ..linalg.matrix import (
    Size,
    Value,
    dot,
    first_half,
    identity,
    matrix_at,
    second_half,
    store,
    vector_at,
    zero_matrix,
    zero_vector,
)
from .tangents import tangent_transition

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
    drift_address: int  # of code that may leave out the rates, and all that only they need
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
        cls,
        function: Foreign,
        drift_address: int,
        counts: tuple[int, int],
        closure: np.ndarray,
        cells: np.ndarray,
    ) -> "PointFunction":
        """Bind a compiled function to a closure. `counts` are those of all and free parameters."""
        address, program, argument, _, length, _ = function
        argument[: counts[0]] = closure[: counts[0]]
        whole = argument[-length:-1] if len(program) else np.empty(length - 1)
        arrays = argument, whole[:-1], whole[-1:]
        return cls(address, drift_address, len(program) > 0, *arrays, *counts, closure, cells)

    def take(self, closure: np.ndarray) -> None:
        """Overwrite the parameters and the inputs with those of another closure."""
        self.closure[:], self.argument[: self.time_cell] = closure, closure[: self.time_cell]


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


@inline
def unsigned(index: int) -> int:
    """Return an index that is not negative, in a form which shows that to the compiler.

    Each use of it is then spared the test of whether it counts from the end of the array.
    """
    return index & 0xFFFF_FFFF_FFFF


@inline
def without_rates(function: PointFunction) -> PointFunction:
    """Return a field whose rates are not to be read, or a gradient in which they have no part."""
    _, address, is_program, argument, result, culprit, time_cell, n_free, closure, cells = function
    return PointFunction(
        address, address, is_program, argument, result, culprit, time_cell, n_free, closure, cells
    )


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
    time_cell = unsigned(function.time_cell)
    function.argument[time_cell] = time
    store(state, function.argument, (time_cell + 1,))
    for column in range(function.input_cells.shape[1]):
        value = function.closure[function.input_cells[row, column]]
        function.argument[time_cell + 1 + len(size) + column] = value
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
    """Call the field for the step that leaves a node, as `call_field` does."""
    call_field(scheme, scheme.field, node, state)


@inline
def call_field(scheme: Scheme, function: PointFunction, node: int, state: Value) -> None:
    """Call a field for the step that leaves a node. Raise an error if an index is out of range.

    An index is not to blame once the state or a parameter has overflowed, which only rejects.
    """
    time = scheme.clock[node]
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
    return unsigned(mode) * len(size) * (2 * len(size) + 1)


@inline
def coefficients_of(size: Size, outputs: np.ndarray, mode: int) -> tuple[Value, Value, Value]:
    """Return the (J, f, D) of one mode from the outputs of a field."""
    cell, n = mode_cell(size, mode), len(size)
    J, f = matrix_at(size, outputs, (cell,)), vector_at(size, outputs, (cell + n * n,))
    return J, f, matrix_at(size, outputs, (cell + n * n + n,))


# A `Scheme` is a large record, which a call would copy at every step. So all that takes one is
# inlined, and only the steps that have jumps, which are rarer and long to compile, are shared.
@inline
def piece(scheme: Scheme, outputs: np.ndarray, mode: int, h: float) -> tuple[Value, Value, Value]:
    """Return the transition (F, m, V) over a time h in one mode.

    It is that of y - y₀, where y₀ is the point at which the field gave these `outputs`.
    """
    return tangent_transition(scheme.scratch, coefficients_of(scheme.size, outputs, mode), h)


@inline
def restarted(size: Size, vector: Value, factor: float) -> Value:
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
    return rescaled(size, (F, restarted(size, state, before) + m, V), before, after)


@inline
def span_of(scheme: Scheme, node: int) -> tuple[float, float]:
    """Return the times at which the step that leaves a node begins and ends."""
    return scheme.rows.times[node], scheme.rows.times[node + 1]


@inline
def length_within(
    path: Segment, span: tuple[float, float], entry: int, ends: tuple[int, int]
) -> float:
    """Return how long one entry of a path lasts within a step, which has these `ends` in force."""
    end = span[1] if entry == ends[1] else path.times[entry + 1]
    return end - (span[0] if entry == ends[0] else path.times[entry])


@inline
def composed(
    scratch: Dynamics, outputs: np.ndarray, path: Segment, span: tuple, ends: tuple, final: int
) -> tuple[Value, Value, Value]:
    """Compose the transitions of a step's entries, up to and including `final`."""
    size = scratch.size
    F, m, V = identity(size), zero_vector(size), zero_matrix(size)
    for entry in range(ends[0], final + 1):
        coefficients = coefficients_of(size, outputs, path.modes[entry])
        own = tangent_transition(scratch, coefficients, length_within(path, span, entry, ends))
        m, V = predict(size, own, m, V)
        F = own[0] @ F
    return F, m, V


@shared_loop
def _across_jumps(
    scratch: Dynamics, outputs: np.ndarray, path: Segment, span: tuple, ends: tuple
) -> tuple[Value, Value, Value]:
    return composed(scratch, outputs, path, span, ends, ends[1])


@inline
def across(
    scheme: Scheme, outputs: np.ndarray, path: Segment, node: int, ends: tuple[int, int]
) -> tuple[Value, Value, Value]:
    """Return the transition (F, m, V) of y - y₀ along a path, in the step that leaves a node.

    `ends` has the entries of the path that are in force at the two ends of the step.
    """
    span = span_of(scheme, node)
    if ends[0] < ends[1]:
        return _across_jumps(scheme.scratch, outputs, path, span, ends)
    return piece(scheme, outputs, path.modes[unsigned(ends[0])], span[1] - span[0])


@inline
def log_jumps(
    scheme: Scheme, rates: np.ndarray, cell: int, path: Segment, node: int, first: int, last: int
) -> float:
    """Return the log-density of a path within one step, given the mode at its start.

    The K² rates are read from `rates[cell:]`. An invalid rate gives minus infinity.
    """
    n_modes, total = scheme.n_modes, 0.0
    for entry in range(first, last + 1):
        row = unsigned(cell + path.modes[entry] * n_modes)
        h = length_within(path, span_of(scheme, node), entry, (first, last))
        for other in range(n_modes):
            if not 0.0 <= rates[row + other] < np.inf:
                return -np.inf
            total -= rates[row + other] * h
        if entry < last:
            total += math.log(rates[row + path.modes[entry + 1]])
    return total
