"""This module has the random variables of a `HybridSDE`, which are simulated step by step.

The density of y at the observation times alone is not available. The step methods work with y on
the mesh, and PyMC is given a stand-in. Anyone else who asks for the density gets an error.

For the same reason no variable can be drawn given another one that comes from the same steps. So
each repeats one simulation, from a seed that they share.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import UniformRV

from pymc_ssde._compat import _logprob, _support_point, is_read_for_sampling, keep_density_uncached
from pymc_ssde.distributions.arguments.capacity import affordable_jumps
from pymc_ssde.distributions.arguments.labels import Dims, declare_dims
from pymc_ssde.distributions.arguments.timeline import Timeline
from pymc_ssde.distributions.jump_process import JumpPathRV, PathLaw, path_of
from pymc_ssde.distributions.sde_exposures import StatePartRV, declare_ends, end_rows, part_nodes
from pymc_ssde.distributions.switching_sde import SwitchingSDERV, parameters_of
from pymc_ssde.distributions.variables import ProcessRV, driver_of, register
from pymc_ssde.ops.hybrid import Coefficients, Hybrid, Simulation, StepWatch
from pymc_ssde.ops.processes import SDEParameters, modes_of
from pymc_ssde.ops.refusal import Refusal

_STARTS = "(s,l,n),(s,l,n,n),(c)"  # the signature of the initial law and the closure
_N_SHARED = len(SDEParameters._fields) + 2  # inputs of y after the path: those, closure and seed
# A rate that was zero wherever it was tried may be positive elsewhere, so it stands in as rare.
_UNSEEN = 1e-3


class _Simulated(ProcessRV):
    """This base class has its draws tested for a `dt` that is too long."""

    watch: StepWatch

    def update(self, node: Any) -> dict:
        """Start the test afresh, since PyMC calls this whenever it compiles a draw."""
        self.watch.restart()
        return super().update(node)


class HybridPathRV(_Simulated, JumpPathRV):
    """This Op draws the stored path where the rates depend on the time or the state.

    Its first parameter is a constant stand-in for those rates, so its density is right only in
    `init_probs`. It also takes the initial law of y and the closure, since it must simulate y
    too.
    """

    _print_name = ("HybridSDE", "\\operatorname{HybridSDE}")

    def new_modes(self, path: TensorVariable, rng: Any) -> TensorVariable:
        return modes_of(self.rows, self(rng, *path.owner.inputs[1:]))


class HybridPartRV(StatePartRV):
    """This Op draws y of a HybridSDE at the ends of its exposures, or its means over them."""

    @staticmethod
    def draw(sde: Any, rng: Any, slots: Any, tensors: tuple, averages: bool) -> tuple:
        timeline, n, y = sde.timeline, sde.hybrid.field.n, tensors[-1 - averages]
        rng, states = _states(sde.hybrid, timeline, sde.watch, rng, slots, tensors)
        states = CheckAndRaise(
            ValueError,
            f"What {sde.hybrid.name} does during its exposures cannot be drawn for values of it "
            "that are given. Keep all its variables in the trace, or draw them all anew: pass "
            "ssde.parameters(idata) as the trace.",
        )(states, pt.eq(_shaped(timeline.to_user(states)[:, :n], y.type.shape), y).all())
        nodes = part_nodes(timeline)[1 + averages]
        # Tied nodes share one state, so a mean over no time is read off y.
        offsets = n * averages * (np.diff(sde.rows.times)[nodes - 1] > 0)
        own = states[nodes[:, None], offsets[:, None] + np.arange(n)]
        return rng, _shaped(own, (len(nodes), *y.type.shape[1:]))


class HybridSDERV(_Simulated, SwitchingSDERV):
    """This Op draws y of a HybridSDE at the user's rows, given the path.

    Its `SDEParameters` have zeros for A and b, and a stand-in for a D that is a function. They are
    followed by the closure of its functions, a seed, and the inputs that are part of the closure.
    """

    name = "hybrid_sde"
    _print_name = ("HybridSDE", "\\operatorname{HybridSDE}")

    part_type = HybridPartRV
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
    inputs = *values, *tensors[2 : _N_SHARED - 1]
    zero = 0.0 * pt.add(*(tensor.sum() for tensor in inputs))
    return _only_for_sampling(zero, op.hybrid.name, *inputs)


@_logprob.register(HybridPartRV)
def _part_logp(op: HybridPartRV, values: list, *inputs: Any, **kwargs: Any) -> TensorVariable:
    """Return zero as a stand-in for the log-density of y during its exposures."""
    return _only_for_sampling(0.0 * values[0].sum(), values[0].name or "The state", *values)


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


@_support_point.register(HybridPartRV)
def _at_row(op: HybridPartRV, rv: TensorVariable, *inputs: Any) -> TensorVariable:
    """Return y at the start of each exposure, as a value to start from."""
    y = inputs[-1 - op.averages]
    return y.copy() if op.averages else y[end_rows(op.timeline)]


def inputs_of(rv: TensorVariable) -> list[TensorVariable]:
    """Return the tensor of each of `Hybrid.inputs`, from the random variable of y."""
    return rv.owner.inputs[2 + _N_SHARED :]


def _simulated(hybrid: Hybrid, timeline: Timeline) -> Hybrid:
    """Return the SDE that is simulated, which has the mean of y if `average` may yet ask for it."""
    if timeline.ends is None:
        return hybrid
    return hybrid.on(
        timeline.mesh(timeline.nodes(averaged=True), hybrid.mesh.dt, hybrid.mesh.origins)
    )


class RowRates(PathLaw):
    """Holds rates that a function gives for each row, from its inputs and the parameters alone."""

    def default_capacity(self, needed: int) -> int:
        return affordable_jumps(self.timeline.n_rows, needed)


class StateRates(RowRates):
    """Declares a path whose rates depend on t or y. Constant `rates` only stand in for those.

    `seen` marks the rates that are known not to be always zero.
    """

    def __init__(self, timeline: Timeline, hybrid: Hybrid, given: list, seen: np.ndarray) -> None:
        rows, n_modes = timeline.nodes(), len(seen)
        span = n_modes * (rows.times[rows.first[1:] - 1].sum() or 1.0)
        rates = np.where(seen, 1.0, _UNSEEN) * (1 - np.eye(n_modes)) / span
        super().__init__(
            pt.constant(rates[None]), timeline, np.zeros(timeline.n_rows, np.int64), []
        )
        self._hybrid, self._given, self.seen = _simulated(hybrid, timeline), given, seen

    def possible_jumps(self) -> np.ndarray:
        return self.seen[None]

    def declare(self, init_probs: TensorVariable, n_slots: int) -> TensorVariable:
        watch = StepWatch()

        def draw(rng: Any, rates: TensorVariable, probs: TensorVariable, *rest: Any) -> tuple:
            rng, uniforms = UniformRV(dtype="float64").make_node(rng, (n_slots, 2), 0, 1).outputs
            return rng, Simulation(self._hybrid, True, watch)(uniforms, probs, rates, *rest)

        inputs = [self.rates, init_probs, *self._given]
        signature = f"[rng],(g,k,k),(s,k),{_STARTS}->[rng],(slot,field)"
        path = HybridPathRV.declare(self.timeline, self.rows, inputs, draw, signature)
        path.owner.op.watch = watch
        return path


def _states(
    hybrid: Hybrid, timeline: Timeline, watch: StepWatch, rng: Any, slots: Any, tensors: tuple
) -> tuple:
    """Return the next generator and the simulated state at the nodes, from the inputs of y."""
    (*_, mean, cov, closure, seed), n_modes = tensors[:_N_SHARED], hybrid.field.n_modes
    rng, uniform = UniformRV(dtype="float64").make_node(rng, None, 0, 1).outputs
    given = Coefficients(np.zeros((1, n_modes, n_modes)), mean, cov, closure)
    simulation = Simulation(_simulated(hybrid, timeline), False, watch)
    return rng, simulation(uniform if timeline.ends is None else seed, slots, *given)


def _shaped(states: TensorVariable, shape: tuple) -> TensorVariable:
    return pt.specify_shape(states.reshape(shape).astype(pytensor.config.floatX), shape)


def declare_states(
    name: str,
    z: TensorVariable,
    hybrid: Hybrid,
    parameters: SDEParameters,
    tensors: list[TensorVariable],
    groups: np.ndarray,
    state_shape: tuple,
    dims: Dims,
) -> TensorVariable:
    """Add the state y of a HybridSDE to the model, and return it.

    `tensors` are the closure and the inputs in it, and `groups` has that of each row's noise.
    """
    path, model, n = path_of(z), pm.modelcontext(None), hybrid.field.n
    assert path is not None
    timeline = path.owner.op.timeline
    rows, shape = timeline.nodes(sde_group=groups), (timeline.n_rows, *state_shape)
    watch = path.owner.op.watch if hybrid.field.by_state else StepWatch()

    def draw(rng: Any, slots: TensorVariable, *tensors: TensorVariable) -> tuple:
        rng, states = _states(hybrid, timeline, watch, rng, slots, tensors)
        return rng, _shaped(timeline.to_user(states)[:, :n], shape)

    seed = pt.constant(np.float64(0))
    if timeline.ends is not None:
        rng = pytensor.shared(np.random.default_rng())
        seed = UniformRV(dtype="float64").make_node(rng, None, 0, 1).outputs[1]
    inputs = [driver_of(z, path, rows), *parameters, tensors[0], seed, *tensors[1:]]
    axes = [",".join(f"i{k}_{axis}" for axis in range(v.ndim)) for k, v in enumerate(tensors[1:])]
    signature = f"[rng],(slot,field),(g,k,n,n),(g,k,n),(g,k,n,n),{_STARTS},()"
    signature += "".join(f",({own})" for own in axes)
    signature += "->[rng],(t)" if len(shape) == 1 else "->[rng],(t,n)"
    rv = HybridSDERV.declare(timeline, rows, inputs, draw, signature)
    rv.owner.op.hybrid, rv.owner.op.watch = hybrid, watch
    y = register(model, rv, name, dims=declare_dims(model, dims, timeline, shape, name))
    if timeline.ends is not None:
        declare_ends(model, rv, y)
    return y
