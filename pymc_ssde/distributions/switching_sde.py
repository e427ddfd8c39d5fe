"""This module declares the linear SDE whose coefficients a jump process z selects.

    dY = (A[z] Y + b[z]) dt + Q[z] dW,    D = Q Qᵀ.

While z stays in one mode for a time h, the state moves from y to a normal variable with

    mean = exp(A h) y + ∫ exp(A s) b ds,    covariance = ∫ exp(A s) D exp(A s)ᵀ ds,

where s runs from 0 to h. Given the path of z, these transitions compose into one normal transition
from each observation time to the next. So the density of y at those times is exact, with no time
step. The model is that of Köhs, Alt and Koeppl (ICML 2022).
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import NormalRV

from pymc_ssde._compat import _logprob, _support_point
from pymc_ssde.distributions.arguments.capacity import MAX_DIMENSIONS
from pymc_ssde.distributions.arguments.keywords import explains_arguments
from pymc_ssde.distributions.arguments.labels import (
    Dims,
    declare_dims,
    series_first,
)
from pymc_ssde.distributions.arguments.parameters import (
    as_data,
    as_parameter,
    is_stationary,
    read_group,
)
from pymc_ssde.distributions.arguments.sde_shapes import Setting, read_noise, read_parameters
from pymc_ssde.distributions.jump_process import path_of
from pymc_ssde.distributions.sde_exposures import StatePartRV, declare_ends
from pymc_ssde.distributions.sde_starts import by_first_mode
from pymc_ssde.distributions.stationary_starts import Partner, with_stationary_start
from pymc_ssde.distributions.variables import ProcessRV, driver_of, register
from pymc_ssde.kernels.linalg.arrays import Rows
from pymc_ssde.ops.processes import (
    SDEParameters,
    simulate_states,
    states_log_density,
)
from pymc_ssde.ops.stationary import joint_start_behind
from pymc_ssde.symbolic.evaluation import shape_of, value_of

_STARTS = ("init_mean", "init_cov")


class SwitchingSDERV(ProcessRV):
    """This Op draws y at the user's rows, given the path that drives it and the `SDEParameters`."""

    name = "switching_sde"
    _print_name = ("SwitchingSDE", "\\operatorname{SwitchingSDE}")

    part_type: type[StatePartRV] = StatePartRV  # the Op that draws y during its exposures
    stationary: tuple[str, ...] = ()  # those of "init_mean" and "init_cov" that are stationary
    partners: tuple[Rows, ...] = ()  # the `rows` of the SDEs that its start is conditional on


def parameters_of(rv: TensorVariable) -> SDEParameters:
    """Return the parameters of an SDE's random variable, at their full shapes."""
    return SDEParameters(*rv.owner.inputs[2:7])


def marginal_parameters_of(rv: TensorVariable) -> SDEParameters:
    """Return an SDE's parameters, with an initial law that is not conditional on other SDEs."""
    parameters = parameters_of(rv)
    start = joint_start_behind(parameters.init_cov)
    return parameters if start is None else SDEParameters(*parameters[:3], *start.marginal())


def whole_of(rv: TensorVariable) -> TensorVariable:
    """Return the variable that PyMC split in two for its missing values, or else `rv` itself."""
    return rv.owner.inputs[0] if isinstance(rv.owner.op, PartialObservedRV) else rv


@_logprob.register(SwitchingSDERV)
def _states_logp(
    op: SwitchingSDERV, values: list, rng: Any, slots: Any, *tensors: Any, **kwargs: Any
) -> TensorVariable:
    """Return the log-density of y at the rows, given the path."""
    states = op.timeline.to_sorted(values[0])
    states = states[:, None] if states.ndim == 1 else states
    parameters = SDEParameters(*tensors)
    seen = np.repeat(~op.timeline.added[:, None], parameters.n, axis=1)
    return states_log_density(op.rows, slots, parameters, states, seen)


@_support_point.register(SwitchingSDERV)
def _prior_mean(
    op: SwitchingSDERV, rv: TensorVariable, rng: Any, slots: Any, *tensors: Any
) -> TensorVariable:
    """Return the mean of y given the path, as a value to start from."""
    parameters = SDEParameters(*tensors)
    noise = pt.zeros((op.timeline.n_nodes, parameters.n), "float64")
    mean = op.timeline.to_user(simulate_states(op.rows, slots, parameters, noise))
    # An unstable mode can overflow a mean that the data will keep finite.
    return pt.where(pt.abs(mean) < 1e30, mean, 0.0).reshape(rv.type.shape)


def _read_observed(observed: Any) -> Any:
    if isinstance(observed, Variable):
        as_data("observed", value_of(observed))
        return observed
    return as_data("observed", observed)


def check_joint_dimension(
    model: pm.Model, path: TensorVariable, name: str, n: int, averaged: bool = False
) -> None:
    """Refuse to let a path drive a further variable `name`, of n dimensions, if it cannot.

    All SDEs of one path are filtered as one state, whose dimension is limited, and doubles if any
    of them is `averaged`. The path of a HybridSDE can drive nothing else.
    """
    processes = {whole_of(rv) for rv in model.basic_RVs}
    processes = {rv for rv in processes if isinstance(rv.owner.op, SwitchingSDERV | StatePartRV)}
    siblings = [rv for rv in processes if path in ancestors(rv.owner.inputs[1:2])]
    if n and (hybrid := next((rv for rv in siblings if hasattr(rv.owner.op, "hybrid")), None)):
        raise ValueError(
            f"`z` belongs to the HybridSDE {hybrid.name}, and cannot drive {name} too. Make "
            f"{name} a further coordinate of {hybrid.name}."
        )
    averaged |= any(getattr(rv.owner.op, "averages", False) for rv in siblings)
    total = n + sum(
        parameters_of(rv).n for rv in siblings if isinstance(rv.owner.op, SwitchingSDERV)
    )
    if total > (most := MAX_DIMENSIONS // (1 + averaged)):
        raise ValueError(
            f"With {name}, `z` would drive {total} state dimensions; at most {most} are supported "
            f"for all of its SDEs together{' if one is averaged' * averaged}. Use fewer, or split "
            "them among processes."
        )


def _partners(model: pm.Model, path: TensorVariable) -> list[Partner]:
    """List the SDEs of this path whose `init_cov` is stationary, in the order of declaration."""
    found = {}
    for part in model.basic_RVs:
        op = (rv := whole_of(part)).owner.op
        if not (isinstance(op, SwitchingSDERV) and "init_cov" in op.stationary):
            continue
        if path in rv.owner.inputs[1].owner.inputs:
            # With missing values, y is a deterministic that is put together from two variables.
            y = rv if part is rv else model.named_vars[part.name.rpartition("_")[0]]
            found[rv] = Partner(y, op.rows, marginal_parameters_of(rv))
    return [found[rv] for rv in sorted(found, key=lambda rv: len(rv.owner.op.partners))]


def _with_start(
    tensors: list[TensorVariable],
    stationary: list[str],
    path: TensorVariable,
    rows: Rows,
    partners: list[Partner],
) -> SDEParameters:
    """Complete the result of `read_parameters` with a start by series and first mode."""
    start = (by_first_mode(tensor, path, rows, tensors[1].type.shape[1]) for tensor in tensors[3:])
    parameters = SDEParameters(*tensors[:3], *start)
    if stationary:
        parameters = with_stationary_start(parameters, stationary, path, rows, partners)
    if partners:
        return parameters
    layers = max(tensor.type.shape[1] for tensor in parameters[3:])
    shapes = [(len(rows.first) - 1, layers, *tensor.type.shape[2:]) for tensor in parameters[3:]]
    return SDEParameters(*tensors[:3], *map(pt.broadcast_to, parameters[3:], shapes))


class SwitchingSDE:
    """Declare the state y of the SDE dY = (A[z] Y + b[z]) dt + Q[z] dW at the times of `z`.

    The noise has the covariance D = Q Qᵀ per unit of time. The transitions are exact: there is no
    time step. A may be singular, defective or unstable, and D singular or zero.

    Do not index the coefficients by z. For a scalar state each is a number, or has shape (K,) to
    differ by mode. For a vector state of length n, a number stands for that multiple of the
    identity, or for equal entries of `b`. With `group`, any of them may have a group axis before
    its mode axis.

    Parameters
    ----------
    name : str
        The name of y in the model.
    z : TensorVariable
        The variable that `MarkovJumpProcess` returned, with K modes and N rows.
    A : tensor_like
        The slope of the drift, per unit of time. For a vector state it is (n, n) or (K, n, n). A
        stable scalar mode relaxes towards -b / A at the rate -A.
    b : tensor_like
        The drift at y = 0, in units of y per unit of time. For a vector state it is (n,) or (K, n).
    D : tensor_like, optional
        The variance that the noise adds to y per unit of time, shaped like `A`. Give either this or
        `Q`. In the physicist's convention, it is twice the diffusion coefficient.
    Q : tensor_like, optional
        The scale of the noise, in units of y per square root of time. For a vector state it is
        (n, r) or (K, n, r), with any number r of columns.
    init_mean, init_cov : tensor_like or "stationary"
        The mean and the covariance of the normal law of y at the first time of a series. They are
        numbers, or have shapes (n,) and (n, n). Either may have a leading series axis, which is
        matched with the series as `init_probs` is. Either may depend on the series' first mode, as
        `level[z[first_rows]]` does.

        "stationary" means the value that y has, given the series' first mode, when z and y have
        long been running together under the parameters of its first row. The modes must all reach
        each other, and the whole process must be stable, though a single mode need not be. SDEs of
        one z whose `init_cov` is stationary start correlated, as one vector SDE would.
    group : array_like of int, of shape (N,), optional
        For each row, the index of the coefficients that hold from it to the next row of its series.
        It is independent of the `group` of `z`.
    dims : str or pair of str, optional
        The dimensions of the rows and of the state. By default the rows share that of `z`.
    observed : array_like of shape (N,) or (N, n), optional
        The values of y itself, if it was seen without noise. NaN marks a missing value.

    Returns
    -------
    TensorVariable
        The state at each row, of shape (N,) if it is a scalar and (N, n) otherwise.

    Examples
    --------
    A signal that relaxes towards 0 in one mode and towards 1 in the other, seen in noise:

    >>> with pm.Model():
    ...     decay = pm.LogNormal("decay")
    ...     z = ssde.MarkovJumpProcess("z", [0.2, 0.2], times=t, series=cell)
    ...     y = ssde.SwitchingSDE(
    ...         "y", z, A=-decay, b=decay * np.array([0, 1]), D=0.05, init_mean=0, init_cov=1
    ...     )
    ...     pm.Normal("x", y, 0.2, observed=x)

    A particle in the plane that diffuses slowly or fast:

    >>> with pm.Model():
    ...     z = ssde.MarkovJumpProcess("z", [0.2, 0.2], times=t, series=cell)
    ...     D = np.array([0.1, 2.0])[:, None, None] * np.eye(2)
    ...     y = ssde.SwitchingSDE("y", z, A=0, b=0, D=D, init_mean=np.zeros(2), init_cov=1)
    >>> pm.draw(y).shape
    (150, 2)
    """

    @explains_arguments
    def __new__(
        cls,
        name: str,
        z: TensorVariable,
        *,
        A: Any,
        b: Any,
        D: Any = None,
        Q: Any = None,
        init_mean: Any,
        init_cov: Any,
        group: Any = None,
        dims: Dims = None,
        observed: Any = None,
    ) -> TensorVariable:
        model = pm.modelcontext(None)
        if (path := path_of(z)) is None:
            raise ValueError(
                "`z` must be the variable that MarkovJumpProcess returned. For a single mode, "
                "declare one with rates=[[0]]."
            )
        noise = read_noise(D, Q)
        timeline, n_modes = path.owner.op.timeline, path.owner.inputs[1].type.shape[1]
        state_axes = None if dims is None else 0 if isinstance(dims, str) else len(dims) - 1
        if observed is not None:
            observed = _read_observed(observed)
            state_axes = observed.ndim - 1
        given = {"A": A, "b": b, **noise, "init_mean": init_mean, "init_cov": init_cov}
        stationary = [key for key in _STARTS if is_stationary(key, given[key])]
        given |= {key: series_first(given[key], timeline) for key in _STARTS}
        given |= dict.fromkeys(stationary, 0.0)  # which fits a state of any shape
        tensors, scalar, n_groups = read_parameters(
            {key: as_parameter(key, value) for key, value in given.items()},
            Setting(n_modes, timeline, group, state_axes),
            given,
        )
        check_joint_dimension(model, path, name, tensors[1].type.shape[2])
        rows = timeline.nodes(sde_group=read_group(group, timeline.n_rows, n_groups))
        partners = _partners(model.root, path) if "init_cov" in stationary and n_modes > 1 else []
        parameters = _with_start(tensors, stationary, path, rows, partners)
        full_shape = (timeline.n_rows, parameters.n)
        shape = full_shape[:1] if scalar else full_shape
        if observed is not None and (found := shape_of(pt.as_tensor(observed))) != shape:
            raise ValueError(
                f"`observed` has shape {found}, but `times` and the parameters give {shape}. Use "
                "NaN for what was not observed."
            )
        dims = model.named_vars_to_dims.get(z.name) if dims is None else dims

        def draw(rng: Any, slots: TensorVariable, *tensors: TensorVariable) -> tuple:
            size = timeline.n_nodes, parameters.n
            rng, noise = NormalRV(dtype="float64").make_node(rng, size, 0, 1).outputs
            states = timeline.to_user(simulate_states(rows, slots, SDEParameters(*tensors), noise))
            states = (states[:, 0] if scalar else states).astype(pytensor.config.floatX)
            return rng, pt.specify_shape(states, shape)

        signature = "[rng],(slot,field),(g,k,n,n),(g,k,n),(g,k,n,n),(s,l,n),(s,l,n,n)->[rng],"
        inputs = [driver_of(z, path, rows), *parameters]
        rv = SwitchingSDERV.declare(
            timeline, rows, inputs, draw, signature + ("(t)" if scalar else "(t,n)")
        )
        rv.owner.op.stationary = tuple(stationary)
        rv.owner.op.partners = tuple(partner.rows for partner in partners)
        dims = declare_dims(model, dims, timeline, shape, name)
        y = register(model, rv, name, observed=observed, dims=dims)
        if timeline.ends is not None:
            declare_ends(model, rv, y)
        return y
