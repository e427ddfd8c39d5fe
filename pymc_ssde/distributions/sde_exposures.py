"""This module declares what y does during its exposures, as further variables of the model.

An exposure is the interval over which one observation was collected. `<y>_exposure_end` is y where
an exposure ends and no row begins, and `<y>_exposure_mean` is its mean over each exposure. These
two and y itself are the *parts* of the state. Given the path they are jointly normal, and each is
declared given those before it, so that y keeps its own law:

    log p(part | earlier parts) = log p(earlier parts, part) - log p(earlier parts).
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.abstract import MeasurableOp
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import NormalRV

from pymc_ssde._compat import _logprob, _support_point
from pymc_ssde.distributions.arguments.timeline import Timeline
from pymc_ssde.distributions.variables import ProcessRV, register
from pymc_ssde.kernels.kalman.averaging import coupling_for
from pymc_ssde.kernels.linalg.arrays import Rows
from pymc_ssde.ops.processes import SDEParameters, simulate_between, states_log_density

END, MEAN = "_exposure_end", "_exposure_mean"
_N_PARAMETERS = len(SDEParameters._fields)


class StatePartRV(ProcessRV):
    """This Op draws the ends of the exposures, or the means over them if it `averages`.

    It takes the inputs of its SDE, whose `rows` it shares, and then y and any earlier part.
    """

    name = "during_exposures"
    _print_name = ("DuringExposures", "\\operatorname{DuringExposures}")

    averages: bool

    @staticmethod
    def draw(sde: Any, rng: Any, slots: Any, tensors: tuple, averages: bool) -> tuple:
        """Return the next generator and a draw of a part, for the Op `sde` of y."""
        return _drawn(sde.timeline, sde.rows, slots, tensors, averages, rng)


def free_parts_of(model: pm.Model, sde: TensorVariable) -> dict[bool, TensorVariable]:
    """Return the free variables that describe an SDE during its exposures.

    The key of the ends is False, and that of the means is True.
    """
    parts = [rv for rv in model.free_RVs if isinstance(rv.owner.op, StatePartRV)]
    return {rv.owner.op.averages: rv for rv in parts if rv.owner.op.rows is sde.owner.op.rows}


def end_rows(timeline: Timeline) -> np.ndarray:
    """Return the user's rows whose exposure does not end at another row."""
    return np.flatnonzero(timeline.added[timeline.closing])


def part_nodes(timeline: Timeline) -> list[np.ndarray]:
    """Return the nodes of the timeline that the entries of y, its ends and its means belong to."""
    closing = timeline.reach[timeline.rank + 1]
    return [timeline.rank, closing[end_rows(timeline)], closing]


def _joined(timeline: Timeline, parts: list, n: int, width: int) -> tuple[Any, np.ndarray]:
    """Return the state at all nodes, with NaN for what these parts lack, and a mask of the rest."""
    indices, count = np.zeros((timeline.n_nodes, width), np.int64), 1
    for number, nodes in enumerate(part_nodes(timeline)[: len(parts)]):
        axes = slice(n, None) if number == 2 else slice(n)
        indices[nodes, axes] = count + np.arange(len(nodes) * n).reshape(-1, n)
        count += len(nodes) * n
    flat = pt.concatenate([[np.nan], *(part.astype("float64").ravel() for part in parts)])
    return pt.specify_shape(flat[indices], indices.shape), indices > 0


def _split(rows: Rows, tensors: tuple, averages: bool) -> tuple[SDEParameters, list, int, float]:
    """Return the parameters of the state that holds a part, the given parts, n and the coupling.

    For the means, that state is y beside its running integral, which grows at the rate `coupling`
    times y. `kernels.kalman.averaging` explains this.
    """
    parameters, parts = SDEParameters(*tensors[:_N_PARAMETERS]), list(tensors[_N_PARAMETERS:])
    coupling = coupling_for(rows.times) if averages else 0.0
    return (
        parameters.with_means(coupling) if averages else parameters,
        parts,
        parameters.n,
        coupling,
    )


def _drawn(
    timeline: Timeline, rows: Rows, slots: Any, tensors: tuple, averages: bool, rng: Any
) -> tuple[Any, TensorVariable]:
    """Return the next generator and a draw of a part given the earlier ones, or without `rng` its
    mean.
    """
    parameters, parts, n, coupling = _split(rows, tensors, averages)
    size = timeline.n_nodes, parameters.n
    noise = pt.zeros(size, "float64")
    if rng is not None:
        rng, noise = NormalRV(dtype="float64").make_node(rng, size, 0, 1).outputs
    known = _joined(timeline, parts, n, parameters.n)[0]
    states = simulate_between(rows, slots, parameters, known, noise, coupling)
    nodes = part_nodes(timeline)[len(parts)]
    own = states[nodes, -n:] if parts[0].ndim == 2 else states[nodes, -1]
    shape = (len(nodes), n)[: parts[0].ndim]
    return rng, pt.specify_shape(own.astype(pytensor.config.floatX), shape)


@_logprob.register(StatePartRV)
def _part_logp(
    op: StatePartRV, values: list, rng: Any, slots: Any, *tensors: Any, **kwargs: Any
) -> TensorVariable:
    """Return the log-density of a part of the state, given the path and the earlier parts."""

    def joint(given: tuple, averages: bool) -> TensorVariable:
        parameters, parts, n, coupling = _split(op.rows, given, averages)
        states, seen = _joined(op.timeline, parts, n, parameters.n)
        return states_log_density(op.rows, slots, parameters, states, seen, coupling)

    whole, earlier = joint((*tensors, values[0]), op.averages), joint(tensors, False)
    return pt.switch(pt.isinf(earlier), earlier, whole - earlier)


@_support_point.register(StatePartRV)
def _conditional_mean(
    op: StatePartRV, rv: TensorVariable, rng: Any, slots: Any, *tensors: Any
) -> TensorVariable:
    """Return the mean of a part given the earlier ones, as a value to start from."""
    mean = _drawn(op.timeline, op.rows, slots, tensors, op.averages, None)[1]
    return pt.where(pt.abs(mean) < 1e30, mean, 0.0)


def _part(sde: TensorVariable, parts: list[TensorVariable]) -> TensorVariable:
    """Return the random variable of the part that follows these earlier `parts` of an SDE."""
    op, averages = sde.owner.op, len(parts) == 2

    def draw(rng: Any, slots: TensorVariable, *tensors: TensorVariable) -> tuple:
        return op.part_type.draw(op, rng, slots, tensors, averages)

    given = op.extended_signature.partition("->")[0]
    shapes = [f"({axis})" if sde.ndim == 1 else f"({axis},n)" for axis in "tet"[: len(parts) + 1]]
    signature = f"{given},{','.join(shapes[:-1])}->[rng],{shapes[-1]}"
    rv = op.part_type.declare(
        op.timeline, op.rows, [*sde.owner.inputs[1:], *parts], draw, signature
    )
    rv.owner.op.averages = averages
    return rv


def without_stale_parts(new: list, fitted: list) -> list:
    """Return the `fitted` variables without the exposures' ends and means of any y that is `new`.

    A prediction that draws y anew must not keep what the fitted y did during its exposures.
    """

    def is_stale(rv: TensorVariable) -> bool:
        if not isinstance(getattr(rv.owner, "op", None), StatePartRV):
            return False
        name = rv.owner.inputs[-1 - rv.owner.op.averages].name
        # With missing values, y is a deterministic that is put together from two variables.
        return any(
            v.name in (name, f"{name}_observed", f"{name}_unobserved")
            and isinstance(v.owner.op, MeasurableOp)
            for v in new
        )

    return [rv for rv in fitted if not is_stale(rv)]


def declare_ends(model: pm.Model, sde: TensorVariable, y: TensorVariable) -> None:
    """Add the state at the ends of the exposures to the model.

    `y` is what the user sees of the random variable `sde`. The two differ if values are missing.
    """
    register(model, _part(sde, [y]), y.name + END)


def declare_means(model: pm.Model, sde: TensorVariable, y: TensorVariable) -> TensorVariable:
    """Add the means of y over the exposures to the model, and return them."""
    rv, dims = _part(sde, [y, model[y.name + END]]), model.named_vars_to_dims.get(y.name)
    return register(model, rv, y.name + MEAN, dims=dims)
