"""This module gives the averages of z and y over each exposure, for a likelihood to use.

An exposure is the interval over which one observation was collected, such as a camera frame.
"""

from typing import Any

import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_ssde.distributions.arguments.timeline import Timeline, first_row
from pymc_ssde.distributions.jump_process import path_of
from pymc_ssde.distributions.sde_exposures import MEAN, declare_means
from pymc_ssde.distributions.switching_sde import SwitchingSDERV, check_joint_dimension, whole_of
from pymc_ssde.distributions.variables import driver_of
from pymc_ssde.ops.processes import shares_of


def _require_exposure(timeline: Timeline, call: str, instant: str) -> None:
    if timeline.ends is None:
        raise ValueError(
            f"{call} needs an `exposure`, but its process has none, so row 0 and all others are "
            f"instants. Declare the process with exposure=, or use {instant}."
        )


def _require_no_overlap(timeline: Timeline, name: str) -> None:
    if timeline.overlaps:
        row = first_row(timeline.closing != timeline.rank + 1)
        raise ValueError(
            f"average({name}) cannot be taken over exposures that overlap, and the `exposure` of "
            f"{timeline.describe_row(row)} lasts past the next row. Only occupancy(z) allows that. "
            "If they should just meet, shorten it, or give `times` with all their digits. "
            f"Otherwise use rows whose exposures do not overlap, or observe {name} itself at the "
            "middle of each."
        )


def occupancy(z: TensorVariable) -> TensorVariable:
    """Return the share of each exposure that the process spends in each mode.

    So `occupancy(z) @ level` is the mean of `level[z]` over each exposure. It may be used in any
    likelihood in which each observation depends on its own row alone. The exposures may overlap.

    Parameters
    ----------
    z : TensorVariable
        The modes that `MarkovJumpProcess` or `HybridSDE` returned, declared with an `exposure`.

    Returns
    -------
    TensorVariable
        The shares have shape (N, K), and each row sums to 1. Where an exposure is 0, the mode at
        that time has the share 1.

    Examples
    --------
    Each camera frame lasts 0.9 units of time, and shows the mean level during it:

    >>> with pm.Model():
    ...     z = ssde.MarkovJumpProcess("z", [0.2, 0.2], times=t, series=cell, exposure=0.9)
    ...     share = ssde.occupancy(z)
    ...     pm.Normal("x", share @ pm.Normal("level", [0, 1], 0.3), 0.2, observed=x)
    >>> pm.draw(share).shape
    (150, 2)
    """
    if (path := path_of(z)) is None:
        raise ValueError(
            "`z` of occupancy must be the very variable that MarkovJumpProcess returned. For some "
            "rows, index the result: occupancy(z)[rows]."
        )
    op, n_modes = path.owner.op, path.owner.inputs[1].type.shape[1]
    _require_exposure(op.timeline, f"occupancy({z.name})", f"level[{z.name}]")
    shares = shares_of(op.rows, op.timeline.reach, driver_of(z, path, op.rows), n_modes)
    shares = shares[op.timeline.rank + 1]
    return pt.specify_shape(shares.astype(pytensor.config.floatX), (op.timeline.n_rows, n_modes))


def _sde_behind(model: pm.Model, y: Any) -> TensorVariable:
    """Return the random variable of the SDE that a user's `y` stands for, or refuse that `y`."""
    name = y.name if isinstance(y, Variable) else None
    if name is not None and model.named_vars.get(name) is y and y.owner is not None:
        for rv in (y, model.named_vars.get(f"{name}_observed", y)):
            if isinstance(whole_of(rv).owner.op, SwitchingSDERV):
                return whole_of(rv)
    raise ValueError(
        "`y` of average must be the very variable that SwitchingSDE or HybridSDE returned, in this "
        "model. For the modes, use occupancy(z). Index or scale the result: average(y)[:, 0]. The "
        "mean of a nonlinear function of y is not available."
    )


def average(y: TensorVariable) -> TensorVariable:
    """Return the mean of y over each exposure, such as a position that is blurred by motion.

    It adds the free variable `<y>_exposure_mean` to the model, which is integrated out with y.

    Parameters
    ----------
    y : TensorVariable
        The state that `SwitchingSDE` or `HybridSDE` returned, for a process with an `exposure`.
        The exposures of a series must not overlap.

    Returns
    -------
    TensorVariable
        The means have the shape of y. Where an exposure is 0, the mean is y itself.

    Examples
    --------
    A particle moves while the shutter is open:

    >>> with pm.Model():
    ...     z = ssde.MarkovJumpProcess("z", [0.2, 0.2], times=t, series=cell, exposure=0.9)
    ...     y = ssde.SwitchingSDE("y", z, A=0, b=0, D=[0.01, 0.5], init_mean=0, init_cov=1)
    ...     pm.Normal("position", ssde.average(y), 0.2, observed=x)
    """
    if (model := pm.Model.get_context(error_if_none=False)) is None:
        raise ValueError(
            "average adds a variable to the model of `y`. Call it inside `with model:`."
        )
    while model.parent is not None and getattr(y, "name", None) not in model.named_vars:
        model = model.parent
    sde = _sde_behind(model, y)
    _require_exposure(sde.owner.op.timeline, f"average({y.name})", y.name)
    _require_no_overlap(sde.owner.op.timeline, y.name)
    if (known := model.root.named_vars.get(y.name + MEAN)) is not None:
        return known
    check_joint_dimension(
        model.root, sde.owner.inputs[1].owner.inputs[-2], f"average({y.name})", 0, True
    )
    return declare_means(model, sde, y)
