"""This module declares the SDE with any drift, whose switching may depend on its state.

    dY = drift(t, Y, z) dt + Q[z] dW,    and z jumps from mode j to mode k at rates(t, Y)[j, k].

The transitions have no closed form, so each gap between observation times is cut into steps of at
most `dt`. Their end points are the *mesh*. The user's functions become a `Field`, which gives the
drifts and rates at one point, and takes all that they use of the model as one vector, its
*closure*.

The density of y at the observation times alone is not available. The step methods work with y on
the mesh, and PyMC is given a stand-in. Anyone else who asks for the density gets an error.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import UniformRV

from pymc_ssde._compat import _logprob, _support_point, is_read_for_sampling, keep_density_uncached
from pymc_ssde.callbacks.field import Field
from pymc_ssde.distributions.arguments.capacity import (
    MAX_STEPS,
    affordable_jumps,
    count_slots,
    read_max_jumps,
    require_few_nodes,
)
from pymc_ssde.distributions.arguments.hybrid_functions import read_drifts, read_rates
from pymc_ssde.distributions.arguments.labels import (
    Dims,
    by_series,
    declare_dims,
    series_first,
)
from pymc_ssde.distributions.arguments.parameters import as_parameter
from pymc_ssde.distributions.arguments.sde_shapes import Setting, read_parameters, state_dimension
from pymc_ssde.distributions.arguments.timeline import Timeline
from pymc_ssde.distributions.jump_process import (
    JumpPathRV,
    MarkovJumpProcess,
    initial_probabilities,
    path_of,
    rate_matrices,
    register_path,
)
from pymc_ssde.distributions.switching_sde import SwitchingSDERV, parameters_of
from pymc_ssde.distributions.variables import ProcessRV, driver_of, register
from pymc_ssde.frames.dates import time_between
from pymc_ssde.frames.durations import read_lengths
from pymc_ssde.kernels.linalg.arrays import Rows
from pymc_ssde.ops.hybrid import Coefficients, Hybrid, Simulation, StepWatch
from pymc_ssde.ops.mesh import Mesh, count_steps
from pymc_ssde.ops.processes import Grid, SDEParameters
from pymc_ssde.ops.refusal import Refusal

_COEFFICIENTS = "(g,k,n,n),(s,l,n),(s,l,n,n),(c)"


class _Simulated(ProcessRV):
    """This base class has its draws tested for a `dt` that is too long."""

    watch: StepWatch

    def update(self, node: Any) -> dict:
        """Start the test afresh, since PyMC calls this whenever it compiles a draw."""
        self.watch.restart()
        return super().update(node)


class HybridPathRV(_Simulated, JumpPathRV):
    """This Op draws the stored path where the rates are a function of time and state.

    Its first parameter is a constant stand-in for those rates, so its density is right only in
    `init_probs`. It also takes D, the initial law of y and the closure, since it must simulate y
    too.
    """

    _print_name = ("HybridSDE", "\\operatorname{HybridSDE}")


class HybridSDERV(_Simulated, SwitchingSDERV):
    """This Op draws y of a HybridSDE at the user's rows, given the path.

    Its `SDEParameters` have zeros for A and b, and are followed by the closure of its functions.
    """

    name = "hybrid_sde"
    _print_name = ("HybridSDE", "\\operatorname{HybridSDE}")

    hybrid: Hybrid


def _only_for_sampling(stand_in: TensorVariable, name: str, *inputs: Any) -> TensorVariable:
    """Return a stand-in for a density to the samplers, and to others a value that raises an error.

    Only the step methods know what the stand-in leaves out.
    """
    keep_density_uncached()
    if is_read_for_sampling():
        return stand_in
    return Refusal(
        f"{name} belongs to a HybridSDE, whose log-density needs the state between the rows and so "
        "cannot be evaluated or differentiated outside pm.sample. ssde.filter_forward gives that "
        "of the data. For other variables, name them, as in model.logp(vars=[...])."
    )(*inputs)


@_logprob.register(HybridSDERV)
def _states_logp(
    op: HybridSDERV, values: list, rng: Any, slots: Any, *tensors: Any, **kwargs: Any
) -> TensorVariable:
    """Return zero as a stand-in for the log-density, with the same inputs as the true one."""
    inputs = *values, *tensors[2:]
    zero = 0.0 * pt.add(*(tensor.sum() for tensor in inputs))
    return _only_for_sampling(zero, op.hybrid.name, *inputs)


@_logprob.register(HybridPathRV)
def _path_logp(
    op: HybridPathRV, values: list, rng: Any, *tensors: Any, **kwargs: Any
) -> TensorVariable:
    """Return the log-density of the path under constant rates, as a stand-in for the true one."""
    stand_in = _logprob.dispatch(JumpPathRV)(op, values, rng, *tensors, **kwargs)
    return _only_for_sampling(stand_in, values[0].name or "The path", *values, *tensors)


@_support_point.register(HybridSDERV)
def _at_start(op: HybridSDERV, rv: TensorVariable, *inputs: Any) -> TensorVariable:
    """Return `init_mean` at every row, as a value to start from."""
    means = parameters_of(rv).init_mean[op.timeline.series, 0]
    return means.reshape(rv.type.shape).astype(rv.dtype)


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


def _path_by_state(
    name: str,
    timeline: Timeline,
    grid: Grid,
    hybrid: Hybrid,
    given: Coefficients,
    init_probs: Any,
    max_jumps: Any,
    dims: Dims,
) -> TensorVariable:
    """Add a path whose rates are a function to the model, and return its modes z at the rows."""
    if isinstance(init_probs, str):
        raise ValueError(
            f"`init_probs` is {init_probs!r}, but `rates` that are a function have no stationary "
            "law. Give it as numbers, or give it a prior."
        )
    probs = initial_probabilities(init_probs, timeline, hybrid.field.n_modes)
    capacity = affordable_jumps(timeline.n_rows) if max_jumps is None else read_max_jumps(max_jumps)
    shape, watch = (count_slots(timeline, hybrid.field.n_modes, capacity), 2), StepWatch()

    def draw(rng: Any, rates: TensorVariable, probs: TensorVariable, *rest: Any) -> tuple:
        rng, uniforms = UniformRV(dtype="float64").make_node(rng, shape, 0, 1).outputs
        return rng, Simulation(hybrid, True, watch)(uniforms, probs, rates, *rest)

    signature = f"[rng],(g,k,k),(s,k),{_COEFFICIENTS}->[rng],(slot,field)"
    path = HybridPathRV.declare(timeline, grid, [given.rates, probs, *given[1:]], draw, signature)
    op, (times, first, group) = path.owner.op, map(np.array, grid)
    op.rows, op.known, op.start, op.groups = Rows(times, first, group, group), None, None, []
    op.watch, op.has_default_capacity = watch, max_jumps is None
    return register_path(name, path, dims)


def _declare_states(
    name: str, z: TensorVariable, hybrid: Hybrid, given: Coefficients, shape: tuple, dims: Dims
) -> TensorVariable:
    """Add the state y of a HybridSDE to the model, and return it."""
    path, n_modes = path_of(z), hybrid.field.n_modes
    assert path is not None
    timeline, grid = path.owner.op.timeline, path.owner.op.grid
    watch = path.owner.op.watch if hybrid.field.has_rates else StepWatch()

    def draw(rng: Any, slots: TensorVariable, A: Any, b: Any, *rest: Any) -> tuple:
        rng, uniform = UniformRV(dtype="float64").make_node(rng, None, 0, 1).outputs
        rates = np.zeros((1, n_modes, n_modes))
        states = Simulation(hybrid, False, watch)(uniform, slots, rates, *rest)
        states = timeline.to_user(states).reshape(shape).astype(pytensor.config.floatX)
        return rng, pt.specify_shape(states, shape)

    A, b = (pt.constant(np.zeros(given.D.type.shape[:ndim])) for ndim in (4, 3))
    inputs = [driver_of(z, path, grid), *SDEParameters(A, b, *given[1:4]), given.closure]
    signature = f"[rng],(slot,field),(g,k,n,n),(g,k,n),{_COEFFICIENTS}->[rng],"
    signature += "(t)" if len(shape) == 1 else "(t,n)"
    rv = HybridSDERV.declare(timeline, grid, inputs, draw, signature)
    rv.owner.op.hybrid, rv.owner.op.watch, model = hybrid, watch, pm.modelcontext(None)
    return register(model, rv, name, dims=declare_dims(model, dims, timeline, shape, name))


def _read_noise(D: Any, Q: Any, init_mean: Any, init_cov: Any, timeline: Timeline) -> dict:
    """Return the noise and the initial law as arguments of a linear SDE whose A and b are zero."""
    if (D is None) == (Q is None):
        raise ValueError("Give exactly one of `D` and `Q`, where D = Q @ Q.T.")
    name, noise = ("D", D) if Q is None else ("Q", Q)
    if callable(noise):
        raise ValueError(
            f"`{name}` is a function, but the noise may not depend on y or on time. For a scalar "
            "y, transform that away, as the manual's page on nonlinear dynamics shows."
        )
    starts = {"init_mean": init_mean, "init_cov": init_cov}
    for key, value in starts.items():
        if isinstance(value, str):
            raise ValueError(
                f"`{key}` is {value!r}, but the stationary law of a HybridSDE is not known. Give "
                "it as numbers, or give it a prior."
            )
    starts = {key: series_first(value, timeline) for key, value in starts.items()}
    return {"A": 0.0, "b": 0.0, name: noise, **starts}


class HybridSDE:
    """Declare the SDE dY = drift(t, Y, z) dt + Q[z] dW together with its jump process z.

    Use it where the drift is not linear, or where the rates of jumping depend on y or on time.
    Jumps happen in continuous time. Each gap between rows is cut into equal steps of at most `dt`,
    in which the drift is replaced by its tangent and the rates by their value. That is stable for
    a stiff drift, and exact for one that is linear in y and constant in time, at constant rates.

    Parameters
    ----------
    z_name, y_name : str
        The names of z and y in the model.
    rates : tensor_like or callable
        The rates of jumping, as for `MarkovJumpProcess`, with [[0]] for a single mode. They may
        also be a function `rates(t, y)` that returns shape (M, K, K) or (M, K(K - 1)) for M points.
    drift : callable
        A function `drift(t, y, mode)` that returns a PyTensor expression shaped like `y`. Here `t`
        has shape (M,), `y` has (M,) or (M, n), and `mode` is an integer. It must treat each of the
        M points on its own, and may use any variable of the model.
    D, Q, init_mean, init_cov : tensor_like
        These mean the same as for `SwitchingSDE`, but cannot be "stationary". Their shapes say
        whether y is a vector.
    times, init_probs, series, time_unit, max_jumps
        These mean the same as for `MarkovJumpProcess`. With datetimes, `t` is the time since the
        earliest of them, in `time_unit`.
    dt : float or duration
        The longest step. Sampling, simulating and `diagnose` tell you if it is too long.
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
    ...     "z", "y", rates=rates, drift=lambda t, y, mode: on[mode] / (1 + y**4) - decay * y,
    ...     Q=q, init_mean=0, init_cov=1, times=t, dt=0.02,
    ... )
    """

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
    ) -> tuple[TensorVariable, TensorVariable]:
        model, timeline = pm.modelcontext(None), Timeline.read(times, series, time_unit)
        grid, dt = timeline.grid(np.zeros(timeline.n_rows, np.int64)), _read_step(dt, timeline)
        given = _read_noise(D, Q, init_mean, init_cov, timeline)
        tensors = {key: as_parameter(key, value) for key, value in given.items()}
        shapes = {key: tensor.type.shape for key, tensor in tensors.items()}
        state_axes = None if dims is None or isinstance(dims, str) else len(dims) - 1
        # The rates may need the shape of y to tell K, so K is read off the noise for now.
        setting = Setting(1, timeline.n_series, timeline.n_rows, False, state_axes, False)
        n = state_dimension(shapes, setting._replace(n_modes=(*list(shapes.values())[2], 1)[0]))
        shape = () if n is None or (n, state_axes) == (1, 0) else (n,)
        n_steps = count_steps(grid.times, dt).sum()
        step = dt * max(n_steps / MAX_STEPS, 1)  # More steps are refused below, once K is known.
        mesh = Mesh.through(grid.times, grid.first, _origins(timeline), step)
        # An input need not be defined at the very end of a series, from which no step leaves.
        clock = mesh.clock[mesh.steps > 0] if n_steps else mesh.clock
        point = [pt.tensor(dtype="float64", shape=(length,)) for length in (1, n or 1)]
        if callable(rates):
            by_state, n_modes = read_rates(rates, shape, clock, *point)
            span = n_modes * (grid.times[grid.first[1:] - 1].sum() or 1.0)
            matrices = pt.constant((1 - np.eye(n_modes)[None]) / span)
        else:
            by_state, matrices = None, rate_matrices(rates, timeline, None)[0]
            n_modes = matrices.type.shape[1]
        (_, _, D, mean, cov), _, _ = read_parameters(
            tensors,
            setting._replace(n_modes=n_modes),
            given,
            lambda key, tensor: by_series(key, given[key], tensor, timeline),
        )
        require_few_nodes(n_steps, dt, n_modes, n or 1)
        drifts = read_drifts(drift, n_modes, shape, clock, *point)
        field, closure = Field.of(point[0], point[1], drifts, by_state)
        hybrid = Hybrid(model.name_for(y_name), field, mesh)
        coefficients = Coefficients(matrices, D, mean[:, None], cov[:, None], closure)
        row_dims = dims if dims is None or isinstance(dims, str) else dims[0]
        if by_state is None:
            options = {"series": series, "time_unit": time_unit, "max_jumps": max_jumps}
            z = MarkovJumpProcess(
                z_name, rates, times=times, init_probs=init_probs, dims=row_dims, **options
            )
        else:
            z = _path_by_state(
                z_name, timeline, grid, hybrid, coefficients, init_probs, max_jumps, row_dims
            )
        return z, _declare_states(y_name, z, hybrid, coefficients, (timeline.n_rows, *shape), dims)
