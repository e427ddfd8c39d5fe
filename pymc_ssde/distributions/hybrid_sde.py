"""This module declares the SDE with any drift and noise, whose switching may depend on its state.

    dY = drift(t, Y, z) dt + Q(t, Y, z) dW,    and z jumps from j to k at rates(t, Y)[j, k].

The transitions have no closed form, so each gap between observation times is cut into steps of at
most `dt`. Their end points are the *mesh*. The user's functions become a `Field`, which gives the
drifts, the noise and the rates at one point. It takes all that they use of the model from one
vector, its *closure*, which also has the inputs of every row.
"""

import contextlib
import warnings
from collections.abc import Callable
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
    mode_labels,
    series_first,
)
from pymc_ssde.distributions.arguments.parameters import as_parameter, read_group
from pymc_ssde.distributions.arguments.sde_shapes import (
    Setting,
    read_noise,
    read_parameters,
    state_dimension,
)
from pymc_ssde.distributions.arguments.timeline import Timeline
from pymc_ssde.distributions.hybrid_variables import RowRates, StateRates, declare_states
from pymc_ssde.distributions.jump_process import PathLaw, declare_modes
from pymc_ssde.distributions.rates.matrices import read_rates, refuse_group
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
    if setting.group is not None and len(noise) > 2:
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


class _Dynamics:
    """Collects the drifts, the noise and the rates of a `HybridSDE`, and joins them in a field.

    `shape` is that of y at one time. The user's functions are called with the `domain`.
    """

    def __init__(self, timeline: Timeline, shape: tuple[int, ...], dt: float, inputs: Any) -> None:
        self.timeline, rows = timeline, timeline.nodes()
        self.n_steps = count_steps(rows.times, dt).sum()
        # More steps are refused later, once the number of modes is known.
        mesh = timeline.mesh(rows, dt * max(self.n_steps / MAX_STEPS, 1))
        self._tables = [
            _Table.of(key, tensor, np.arange(timeline.n_rows), False)
            for key, tensor in read_inputs(inputs, timeline).items()
        ]
        # A function need not be defined at the very end of a series, from which no step leaves.
        steps = mesh.steps > 0 if mesh.steps.any() else slice(None)
        time, state = (pt.tensor(dtype="float64", shape=own) for own in ((1,), shape or (1,)))
        tensors = {own.input.name: own.tensor for own in self._tables}
        entries = {own.input.name: own.entry for own in self._tables}
        times, rows_in_force = mesh.clock[steps], mesh.rows.sde_group[steps]
        self.domain = Domain(
            shape, times, rows_in_force, tensors, Point(time, state, (), 0), entries
        )
        self.mesh = mesh

    def by_group(self, name: str, tensor: TensorVariable, groups: np.ndarray) -> TensorVariable:
        """Make an input of a tensor with a leading group axis, and return its entry at a point."""
        self._tables.append(_Table.of(name, tensor, groups, True))
        return self._tables[-1].entry[0]

    def noises(
        self, name: str, noise: dict, D: TensorVariable, groups: np.ndarray | None
    ) -> list[Term]:
        """Return the noise of each mode, from the user's function or else from D (G, K, n, n)."""
        [(key, given)], n_modes = noise.items(), D.type.shape[1]
        if callable(given):
            return read_noises(key, given, n_modes, self.domain)
        covariances = D[0] if groups is None else self.by_group(name, D, groups)
        return [Term(covariances[mode].ravel()) for mode in range(n_modes)]

    def assemble(self, name: str, terms: Terms) -> tuple[Hybrid, list[TensorVariable]]:
        """Return the description of the SDE, and its closure followed by the inputs in that."""
        listed, tables = [*terms.drifts, *terms.noises, *filter(None, [terms.rates])], self._tables
        roots = set(graph_inputs([term.value for term in listed]))
        used = sorted((own for own in tables if own.entry in roots), key=lambda t: not t.is_free)
        entries, n_free = [own.entry for own in used], sum(own.is_free for own in used)
        point = self.domain.point._replace(inputs=entries, n_free_inputs=n_free)
        field, parameters = Field.of(point, terms)
        inputs, tensors = tuple(own.input for own in used), [own.tensor for own in used]
        closure = pt.concatenate([parameters, *(own.astype("float64").ravel() for own in tensors)])
        size = field.n_parameters + sum(int(np.prod(own.shape)) for own in inputs)
        unused = tuple(own.input.name for own in tables if own.entry not in roots)
        if unused:
            warnings.warn(
                f"`inputs` has {unused[0]!r}, which has no effect, since no function uses it. Name "
                "it among the arguments of `drift`, `rates` or the noise.",
                stacklevel=4,
            )
        cells = cells_of(inputs, self.timeline.n_rows, field.n_parameters)
        hybrid = Hybrid(name, field, self.mesh, inputs, cells, unused)
        return hybrid, [pt.specify_shape(closure, (size,)), *tensors]


class _Rates:
    """Reads `rates`, which are a function or are as for a `MarkovJumpProcess`.

    `labels` has those of the groups of rates, and is empty if they have no group axis.
    """

    def __init__(self, rates: Any, group: Any, dynamics: _Dynamics) -> None:
        self._dynamics, timeline = dynamics, dynamics.timeline
        self._function = RateFunction(rates, dynamics.domain) if callable(rates) else None
        self.labels: list = []
        if self._function is not None:
            self.n_modes = self._function.n_modes
            return
        self._given = read_rates(rates, timeline, group)
        self.n_modes, self.labels = self._given.matrices.type.shape[1], self._given.labels

    def term(self, name: str) -> Term | None:
        """Return the rates at one point of the field, or None if they are the same everywhere."""
        if self.labels:
            return Term(
                self._dynamics.by_group(name, self._given.matrices, self._given.groups).ravel()
            )
        return None if self._function is None else self._function.at_point()

    def law(self, hybrid: Hybrid, given: list, init_probs: Any) -> PathLaw:
        """Return the law of the path. `given` has the initial law of y and the closure."""
        function, timeline = self._function, self._dynamics.timeline
        if function is None:
            return PathLaw.of(self._given, timeline)
        if not hybrid.field.by_state:
            rows = np.arange(timeline.n_rows) * bool(function.named)
            rates = function.by_row(timeline.n_rows)[: rows[-1] + 1]
            return RowRates(rates, timeline, rows, rows.tolist() if rows[-1] else [])
        if isinstance(init_probs, str):
            raise ValueError(
                f"`init_probs` is {init_probs!r}, but `rates` that depend on y or t have no "
                "stationary law. Give it as numbers, or give it a prior."
            )
        return StateRates(timeline, hybrid, given, function.seen_positive())


def _require_function(drift: Any) -> None:
    if not callable(drift):
        example = "lambda t, y, mode: b[mode] - y**3"
        raise ValueError(f"`drift` must be a function, such as {example}, not {drift!r:.80}.")


def _stand_ins(linear: list[TensorVariable], noise: dict, mesh: Mesh) -> SDEParameters:
    """Turn the result of `read_parameters` into the parameters of the random variable of y.

    A noise that is a function gets a constant in its place, for a chain's first guess.
    """
    A, b, D, mean, cov = linear
    if any(map(callable, noise.values())):
        D = pt.broadcast_to(cov[0] / mesh.longest, D.type.shape)
    A, b = (pt.constant(np.zeros(own.type.shape)) for own in (A, b))
    return SDEParameters(A, b, D, mean[:, None], cov[:, None])


class HybridSDE:
    """Declare the SDE dY = drift(t, Y, z) dt + Q(t, Y, z) dW together with its jump process z.

    Use it where the drift is not linear, where the noise depends on y, or where the rates of
    jumping depend on y or on time. Jumps happen in continuous time. Each gap between rows is cut
    into equal steps of at most `dt`, in which the drift is replaced by its tangent, and the noise
    and the rates by their values. That is stable for a stiff drift. It is exact if the drift is
    linear in y, and nothing else depends on y or t.

    It adds the same variables to the model as a `MarkovJumpProcess` and a `SwitchingSDE` do, and
    the arguments that it shares with them are described more fully there.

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
    times : array_like of shape (N,)
        The observation times, as numbers or datetimes that never decrease within a series. With
        datetimes, `t` is the time since the earliest of them, in `time_unit`.
    dt : float or duration
        The longest step, in the unit of the rates. With datetimes it may be a duration, such as
        "10min". Sampling, simulating and `diagnose` tell you if it is too long.
    init_probs : tensor_like or "stationary", optional
        The probabilities of the first mode, of shape (K,) or (S, K). They are equal by default.
    series : array_like of shape (N,), optional
        The label of each row's series. Series are independent.
    time_unit : str, optional
        The duration that the rates, the drift and `D` are per, such as "h". Datetimes require it.
    max_jumps : int, optional
        How many jumps `<z_name>_path` can list, as for `MarkovJumpProcess`.
    dims : str or pair of str, optional
        The dimensions of the rows and of the state.
    inputs : dict, optional
        This maps names to values with one entry for each row: numbers, `pm.Data`, or expressions of
        the parameters such as `gain[cell]`. An entry holds from its row to the next of its series.
        A function gets the inputs that it names as further arguments, with a leading axis of M.
    group : array_like of int, of shape (N,), optional
        For each row, the index along a leading axis of `rates`, `D` or `Q`, if they are no
        function.
    observed_modes : array_like, optional
        The modes that are known, as `observed` gives them to a `MarkovJumpProcess`.
    entered : array_like of bool, or True, optional
        For each row, whether its known mode was entered at exactly that time.
    exposure : float, duration or array_like of shape (N,), optional
        How long each row was observed for, for `occupancy` and `average`.

    Returns
    -------
    z, y : TensorVariable
        The mode and the state at `times`, for a likelihood to use as it would those of
        `MarkovJumpProcess` and `SwitchingSDE`.

    Examples
    --------
    A gene whose product represses it: the more there is, the sooner it switches off.

    >>> def rates(t, y):
    ...     return pm.math.stack([0.2 * pm.math.ones_like(y), 0.1 + feedback * y**2], axis=-1)
    >>> with pm.Model():
    ...     feedback, gain = pm.HalfNormal("feedback", 0.3), pm.LogNormal("gain", 0, 0.3)
    ...     z, y = ssde.HybridSDE(
    ...         "z", "y", rates=rates, drift=lambda t, y, mode: mode * gain - y, D=0.05,
    ...         init_mean=0, init_cov=0.25, times=t, series=cell, dt=0.1,
    ...     )
    ...     pm.Normal("x", y, 0.2, observed=x)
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
        noise = read_noise(D, Q)
        _require_function(drift)
        given = _linear_arguments(noise, init_mean, init_cov, timeline)
        tensors = {key: as_parameter(key, value) for key, value in given.items()}
        state_axes = None if dims is None or isinstance(dims, str) else len(dims) - 1
        setting, dt = Setting(1, timeline, group, state_axes, False), _read_step(dt, timeline)
        shape = _state_shape(tensors, setting)

        dynamics = _Dynamics(timeline, shape, dt, inputs)
        jumps = _Rates(rates, group, dynamics)
        n_modes, n = jumps.n_modes, (*shape, 1)[0]
        linear, _, n_groups = read_parameters(tensors, setting._replace(n_modes=n_modes), given)
        require_few_nodes(dynamics.n_steps, dt, n_modes, n * (1 + (exposure is not None)))
        refuse_group(rates, None if n_groups else group)
        of_noise = group if n_groups or not jumps.labels else None  # It may serve the rates alone.
        groups = read_group(of_noise, timeline.n_rows, n_groups)
        rate_term, name = jumps.term(model.name_for(z_name)), model.name_for(y_name)
        noises = dynamics.noises(name, noise, linear[2], groups if n_groups else None)
        drifts = read_drifts(drift, n_modes, dynamics.domain)
        hybrid, used = dynamics.assemble(name, Terms(drifts, noises, rate_term))

        parameters, names = _stand_ins(linear, noise, hybrid.mesh), mode_labels(model, n_modes)
        law = jumps.law(hybrid, [*parameters[3:], used[0]], init_probs)
        known = read_known_modes("observed_modes", observed_modes, entered, instants, names)
        row_dims = dims if dims is None or isinstance(dims, str) else dims[0]
        z = declare_modes(z_name, law, init_probs, known, max_jumps, row_dims)
        return z, declare_states(y_name, z, hybrid, parameters, used, groups, shape, dims)
