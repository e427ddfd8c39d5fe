"""This module declares the SDE with any drift and noise, whose switching may depend on its state.

    dY = drift(t, Y, z) dt + Q(t, Y, z) dW,    and z jumps from j to k at rates(t, Y)[j, k].

The transitions have no closed form, so each gap between observation times is cut into steps of at
most `dt`. Their end points are the *mesh*. The user's functions become a `Field`, which gives the
drifts, the noise and the rates at one point. It takes all that they use of the model from one
vector, its *closure*, which also has the inputs of every row.
"""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorVariable

from pymc_ssde.callbacks.field import Field, Point, Term, Terms
from pymc_ssde.distributions.arguments.capacity import MAX_STEPS, require_few_nodes
from pymc_ssde.distributions.arguments.exposures import read_exposure
from pymc_ssde.distributions.arguments.hybrid_functions import (
    Domain,
    RateFunction,
    read_drifts,
    read_noises,
)
from pymc_ssde.distributions.arguments.hybrid_inputs import read_inputs
from pymc_ssde.distributions.arguments.keywords import explains_arguments
from pymc_ssde.distributions.arguments.known_modes import read_known_modes
from pymc_ssde.distributions.arguments.labels import (
    Dims,
    by_group,
    by_series,
    mode_labels,
    series_first,
)
from pymc_ssde.distributions.arguments.parameters import as_parameter, read_group
from pymc_ssde.distributions.arguments.sde_shapes import Setting, read_parameters, state_dimension
from pymc_ssde.distributions.arguments.timeline import Timeline
from pymc_ssde.distributions.hybrid_variables import RowRates, StateRates, declare_states, rows_of
from pymc_ssde.distributions.jump_process import PathLaw, declare_modes
from pymc_ssde.distributions.rates.matrices import read_rates, refuse_group
from pymc_ssde.frames.dates import time_between
from pymc_ssde.frames.durations import read_lengths
from pymc_ssde.ops.hybrid import Hybrid, Input, cells_of
from pymc_ssde.ops.mesh import Mesh, count_steps
from pymc_ssde.ops.processes import SDEParameters
from pymc_ssde.symbolic.evaluation import is_fixed


def _read_step(dt: Any, timeline: Timeline) -> float:
    """Check `dt`, and return it as a number in the unit of the timeline."""
    lengths = read_lengths("dt", dt, timeline.unit)
    if np.ndim(dt) or not 0 < lengths[0] < np.inf:
        unit = '`time_unit`, or as in "10min"'
        if timeline.unit is None:
            unit = "the unit of `times`, as a number, since they are no datetimes"
        raise ValueError(
            f"`dt` is {dt!r}, but must be a positive length of time. Give it in {unit}."
        )
    return float(lengths[0])


def _origins(timeline: Timeline) -> np.ndarray:
    """Return the value of t at the start of each series. Datetimes count from the earliest."""
    if timeline.unit is None:
        return timeline.origins.astype(np.float64)
    zero = timeline.times.min() if timeline.times.dtype.kind == "M" else np.timedelta64(0, "s")
    return time_between(zero, timeline.origins, timeline.unit)


def _linear_arguments(noise: dict, init_mean: Any, init_cov: Any, timeline: Timeline) -> dict:
    """Return the noise and the initial law as arguments of a linear SDE whose A and b are zero."""
    starts = {"init_mean": init_mean, "init_cov": init_cov}
    for key, value in starts.items():
        if isinstance(value, str):
            raise ValueError(
                f"`{key}` is {value!r}, but a stationary y is not known for a HybridSDE. Give it "
                "as numbers or give it a prior, or start each series early, with a row whose "
                "observations are NaN."
            )
    starts = {key: series_first(value, timeline) for key, value in starts.items()}
    noise = {key: 0.0 if callable(value) else value for key, value in noise.items()}
    return {"A": 0.0, "b": 0.0, **noise, **starts}


def _state_shape(tensors: dict[str, TensorVariable], setting: Setting) -> tuple[int, ...]:
    """Return the shape of y at one time.

    The rates may need that shape to tell the number of modes, so that is read off the noise here.
    """
    shapes = {key: tensor.type.shape for key, tensor in tensors.items()}
    noise = (*list(shapes.values())[2], 1)
    if setting.grouped and len(noise) > 2:
        with contextlib.suppress(ValueError):  # The noise need not be what has the groups.
            state_dimension(shapes, setting._replace(n_modes=noise[1]))
            noise = noise[1:]
    n = state_dimension(shapes, setting._replace(n_modes=noise[0]))
    return () if n is None or (n, setting.state_axes) == (1, 0) else (n,)


class _Table(NamedTuple):
    """Holds an input of the field: its description, its values, and its entry at one point."""

    input: Input
    tensor: TensorVariable
    entry: TensorVariable

    @classmethod
    def of(cls, name: str, tensor: TensorVariable, entries: np.ndarray, by_group: bool) -> "_Table":
        """Describe a tensor of which each of the user's rows gets one of the `entries`."""
        shape = tensor.type.shape
        entry = pt.tensor(name, dtype="float64", shape=(1, *shape[1:]))
        # A variable of its own tells this use of the tensor from any other.
        return cls(Input(name, shape, entries, by_group), tensor.copy(), entry)

    @property
    def is_free(self) -> bool:
        """Tell whether the input can have a gradient."""
        return "float" in self.tensor.dtype and not is_fixed(self.tensor)


def _domain(shape: tuple[int, ...], mesh: Mesh, tables: list[_Table]) -> Domain:
    """Return what the user's functions are called with, for a state of this shape."""
    # A function need not be defined at the very end of a series, from which no step leaves.
    steps = mesh.steps > 0 if mesh.steps.any() else slice(None)
    time, state = (pt.tensor(dtype="float64", shape=own) for own in ((1,), shape or (1,)))
    inputs = {own.input.name: own.tensor for own in tables}
    entries = {own.input.name: own.entry for own in tables}
    point = Point(time, state, (), 0)
    return Domain(shape, mesh.clock[steps], mesh.rows.sde_group[steps], inputs, point, entries)


def _assemble(
    name: str, mesh: Mesh, point: Point, terms: Terms, tables: list[_Table], n_rows: int
) -> tuple[Hybrid, list[TensorVariable]]:
    """Return the description of an SDE, and its closure followed by the inputs that it uses."""
    listed = [*terms.drifts, *terms.noises, *filter(None, [terms.rates])]
    roots = set(graph_inputs([term.value for term in listed]))
    used = sorted((own for own in tables if own.entry in roots), key=lambda own: not own.is_free)
    entries, n_free = [own.entry for own in used], sum(own.is_free for own in used)
    field, parameters = Field.of(point._replace(inputs=entries, n_free_inputs=n_free), terms)
    inputs, tensors = tuple(own.input for own in used), [own.tensor for own in used]
    closure = pt.concatenate([parameters, *(own.astype("float64").ravel() for own in tensors)])
    size = field.n_parameters + sum(int(np.prod(own.shape)) for own in inputs)
    unused = tuple(own.input.name for own in tables if own.entry not in roots)
    if unused:
        warnings.warn(
            f"`inputs` has {unused[0]!r}, which has no effect, since no function uses it. Name it "
            "among the arguments of `drift`, `rates` or the noise.",
            stacklevel=4,
        )
    hybrid = Hybrid(name, field, mesh, inputs, cells_of(inputs, n_rows, field.n_parameters), unused)
    return hybrid, [pt.specify_shape(closure, (size,)), *tensors]


def _function_law(
    function: RateFunction, timeline: Timeline, hybrid: Hybrid, given: list, init_probs: Any
) -> PathLaw:
    """Return the law of a path whose rates are a function.

    `given` has the initial law of y and the closure.
    """
    if not hybrid.field.by_state:
        rows = np.arange(timeline.n_rows) * bool(function.named)
        rates = function.by_row(timeline.n_rows)[: rows[-1] + 1]
        return RowRates(rates, timeline, timeline.grid(rows), rows.tolist() if rows[-1] else [])
    if isinstance(init_probs, str):
        raise ValueError(
            f"`init_probs` is {init_probs!r}, but `rates` that depend on y or t have no stationary "
            "law. Give it as numbers, or give it a prior."
        )
    return StateRates(timeline, hybrid, given, function.seen_positive())


@contextlib.contextmanager
def _naming_observed_modes() -> Iterator[None]:
    """Let errors name `observed_modes`, which is what a `MarkovJumpProcess` calls `observed`."""
    try:
        yield
    except ValueError as error:
        error.args = tuple(str(own).replace("`observed`", "`observed_modes`") for own in error.args)
        raise


class HybridSDE:
    """Declare the SDE dY = drift(t, Y, z) dt + Q(t, Y, z) dW together with its jump process z.

    Use it where the drift is not linear, where the noise depends on y, or where the rates of
    jumping depend on y or on time. Jumps happen in continuous time. Each gap between rows is cut
    into equal steps of at most `dt`, in which the drift is replaced by its tangent, and the noise
    and the rates by their values. That is stable for a stiff drift. It is exact if the drift is
    linear in y, and nothing else depends on y or t.

    Parameters
    ----------
    z_name, y_name : str
        The names of z and y in the model.
    rates : tensor_like, TransitionRates or callable
        The rates of jumping, as for `MarkovJumpProcess`, with [[0]] for a single mode. They may
        also be a function `rates(t, y)` that returns shape (M, K, K) or (M, K(K - 1)) for M points.
    drift : callable
        A function `drift(t, y, mode)` that returns a PyTensor expression shaped like `y`. Here `t`
        has shape (M,), `y` has (M,) or (M, n), and `mode` is an integer. It must treat each of the
        M points on its own, and may use any variable of the model.
    D, Q : tensor_like or callable
        The noise, as for `SwitchingSDE`; give one of the two. It may also be a function
        `(t, y, mode)`, in Itô's sense, that returns shape (M,) for a scalar state, and otherwise
        (M, n, n), or (M, n, r) for `Q`. Where it gives a negative variance or NaN, as σ √y does
        below zero, that noise counts as zero.
    init_mean, init_cov : tensor_like
        These mean the same as for `SwitchingSDE`, but cannot be "stationary". Their shapes say
        whether y is a vector.
    inputs : dict, optional
        This maps names to values with one entry for each row: numbers, `pm.Data`, or expressions of
        the parameters such as `gain[cell]`. An entry holds from its row to the next of its series.
        A function gets the inputs that it names as further arguments, with a leading axis of M.
    dt : float or duration
        The longest step. Sampling, simulating and `diagnose` tell you if it is too long.
    times, init_probs, series, time_unit, max_jumps, entered, exposure
        These mean the same as for `MarkovJumpProcess`. With datetimes, `t` is the time since the
        earliest of them, in `time_unit`.
    observed_modes : array_like, optional
        The modes that are known, as `observed` gives them to a `MarkovJumpProcess`.
    group : array_like of int, optional
        For each row, the index along a leading axis of `rates`, `D` or `Q`, if they are no
        function.
    dims : str or pair of str, optional
        The dimensions of the rows and of the state.

    Returns
    -------
    z, y : TensorVariable
        The mode and the state at `times`, for a likelihood to use as it would those of
        `MarkovJumpProcess` and `SwitchingSDE`.

    Examples
    --------
    >>> z, y = ssde.HybridSDE(
    ...     "z", "y", rates=lambda t, y, dose: base * pt.exp(effect * dose[:, None]),
    ...     drift=lambda t, y, mode, gain: mode * gain / (1 + y**4) - decay * y,
    ...     D=lambda t, y, mode: floor + growth * y**2, inputs={"dose": dose, "gain": gain[cell]},
    ...     init_mean=0, init_cov=1, times=hours, series=cell, dt=0.05,
    ... )
    """

    @explains_arguments
    def __new__(  # type: ignore[misc]
        cls,
        z_name: str,
        y_name: str,
        *,
        rates: Any,
        drift: Callable,
        D: Any = None,
        Q: Any = None,
        init_mean: Any,
        init_cov: Any,
        times: Any,
        dt: Any,
        init_probs: Any = None,
        series: Any = None,
        time_unit: Any = None,
        max_jumps: int | None = None,
        dims: Dims = None,
        inputs: Any = None,
        group: Any = None,
        observed_modes: Any = None,
        entered: Any = None,
        exposure: Any = None,
    ) -> tuple[TensorVariable, TensorVariable]:
        model, instants = pm.modelcontext(None), Timeline.read(times, series, time_unit)
        timeline = instants if exposure is None else read_exposure(exposure, times, instants)
        if (D is None) == (Q is None):
            raise ValueError("Give exactly one of `D` and `Q`, where D = Q @ Q.T.")
        if not callable(drift):
            example = "lambda t, y, mode: b[mode] - y**3"
            raise ValueError(f"`drift` must be a function, such as {example}, not {drift!r:.80}.")
        noise_name, noise = ("D", D) if Q is None else ("Q", Q)
        given = _linear_arguments({noise_name: noise}, init_mean, init_cov, timeline)
        tensors = {key: as_parameter(key, value) for key, value in given.items()}
        state_axes = None if dims is None or isinstance(dims, str) else len(dims) - 1
        n_rows, rows, dt = timeline.n_rows, rows_of(timeline), _read_step(dt, timeline)
        setting = Setting(1, timeline.n_series, n_rows, group is not None, state_axes, False)
        shape = _state_shape(tensors, setting)
        n, n_steps = (*shape, 1)[0], count_steps(rows.times, dt).sum()
        # More steps are refused below, once the number of modes is known.
        mesh = Mesh.through(rows, _origins(timeline), dt * max(n_steps / MAX_STEPS, 1))
        tables = [
            _Table.of(key, tensor, np.arange(n_rows), False)
            for key, tensor in read_inputs(inputs, timeline).items()
        ]
        domain = _domain(shape, mesh, tables)

        def aligned(key: str, tensor: TensorVariable) -> TensorVariable:
            if key.startswith("init"):
                return by_series(key, given[key], tensor, timeline)
            return by_group(key, given[key], tensor, timeline, group)

        function, labels = RateFunction(rates, domain) if callable(rates) else None, None
        if function is None:
            matrices, rate_groups, labels, _ = given_rates = read_rates(rates, timeline, group)
        n_modes = matrices.type.shape[1] if function is None else function.n_modes
        (A, b, D, mean, cov), _, n_groups = read_parameters(
            tensors, setting._replace(n_modes=n_modes), given, aligned
        )
        require_few_nodes(n_steps, dt, n_modes, n * (1 + (exposure is not None)))
        refuse_group(rates, None if n_groups else group)
        if not (labels or n_groups):
            read_group(group, n_rows, None)
        noise_groups = read_group(group if n_groups else None, n_rows, n_groups)

        rate_term, covariances = function.at_point() if function else None, D[0]
        if labels:
            tables.append(_Table.of(model.name_for(z_name), matrices, rate_groups, True))
            rate_term = Term(tables[-1].entry.ravel())
        if n_groups:
            tables.append(_Table.of(model.name_for(y_name), D, noise_groups, True))
            covariances = tables[-1].entry[0]
        noises = [Term(covariances[mode].ravel()) for mode in range(n_modes)]
        if callable(noise):
            noises = read_noises(noise_name, noise, n_modes, domain)
            D = pt.broadcast_to(cov[0] / mesh.longest, D.type.shape)  # for a chain's first guess
        terms = Terms(read_drifts(drift, n_modes, domain), noises, rate_term)
        hybrid, used = _assemble(model.name_for(y_name), mesh, domain.point, terms, tables, n_rows)

        A, b = (pt.constant(np.zeros(own.type.shape)) for own in (A, b))
        parameters = SDEParameters(A, b, D, mean[:, None], cov[:, None])
        if function:
            law = _function_law(function, timeline, hybrid, [*parameters[3:], used[0]], init_probs)
        else:
            law = PathLaw.of(given_rates, timeline)
        row_dims = dims if dims is None or isinstance(dims, str) else dims[0]
        with _naming_observed_modes():
            known = read_known_modes(observed_modes, entered, instants, mode_labels(model, n_modes))
            z = declare_modes(z_name, law, init_probs, known, max_jumps, row_dims)
        grid = timeline.grid(noise_groups)
        return z, declare_states(y_name, z, hybrid, parameters, used, grid, (n_rows, *shape), dims)
