"""This module works out what the shapes of an SDE's parameters mean.

The last axes of a parameter belong to the state, and a scalar state has none. The axes before them
run over the modes, over groups and then modes, or for the initial law over the series. The
dimension of the state is the one that fits all parameters at once.
"""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_ssde.distributions.arguments.capacity import MAX_DIMENSIONS
from pymc_ssde.distributions.arguments.labels import by_group, by_series
from pymc_ssde.distributions.arguments.mode_order import by_mode
from pymc_ssde.distributions.arguments.parameters import (
    check_covariance,
    check_symmetric_prior,
    known_value,
)
from pymc_ssde.distributions.arguments.timeline import Timeline

_CORE_NDIM = {"A": 2, "b": 1, "D": 2, "Q": 2, "init_mean": 1, "init_cov": 2}


class Setting(NamedTuple):
    """This record holds what is known of an SDE before its parameters are looked at."""

    n_modes: int
    timeline: Timeline
    group: Any  # the user's argument, or None
    state_axes: int | None  # 0 or 1, if `dims` or `observed` tell
    has_matrix: bool = True  # whether there is an `A` to show that the state is a vector


def read_noise(D: Any, Q: Any) -> dict[str, Any]:
    """Return whichever of `D` and `Q` was given, under its name."""
    if (D is None) == (Q is None):
        raise ValueError("Give exactly one of `D` and `Q`, where D = Q @ Q.T.")
    return {"D": D} if Q is None else {"Q": Q}


def _batch_shape(name: str, shape: tuple, n: int | None) -> tuple | None:
    """Return the axes of a shape that come before those of the state, or None if the latter are
    wrong.

    `n` is the dimension of the state, or None for a scalar.
    """
    if n is None or shape == ():
        return shape
    batch, core = shape[: -_CORE_NDIM[name]], shape[-_CORE_NDIM[name] :]
    expected = (n, shape[-1]) if name == "Q" else (n,) * _CORE_NDIM[name]
    return batch if core == expected else None


def _fits(name: str, shape: tuple, n: int | None, setting: Setting) -> bool:
    """Tell whether a parameter may have this shape if the state has the dimension n."""
    batch = _batch_shape(name, shape, n)
    if batch is None:
        return False
    if name.startswith("init"):
        return batch in [(), (setting.timeline.n_series,)]
    if len(batch) == 2:
        return setting.group is not None and batch[1] in (1, setting.n_modes)
    return batch in [(), (setting.n_modes,)]


def _shape_error(name: str, shape: tuple, n: int | None, setting: Setting) -> ValueError:
    """Return the error for a parameter of the wrong shape, which lists the allowed shapes."""
    core = () if n is None else (n,) * _CORE_NDIM[name]
    if name.startswith("init"):
        options = f"{core}, or {(setting.timeline.n_series, *core)} for one per series"
    else:
        by_mode = (setting.n_modes, *core)
        by_group = ", ".join(map(str, by_mode))
        options = f"{core}, {by_mode} for one per mode, or (G, {by_group}) together with `group`"
    state = "a scalar state" if n is None else f"a state of {n} dimensions"
    message = (
        f"`{name}` has shape {shape}, but z has {setting.n_modes} modes and the other arguments "
        f"suggest {state}. Give it shape {options}."
    )
    if shape[:1] == (setting.timeline.n_rows,) and not name.startswith("init"):
        message += " Do not index it by z: the SDE picks each mode's entry itself."
    return ValueError(message)


def state_dimension(shapes: dict[str, tuple], setting: Setting) -> int | None:
    """Return the dimension of the state, or None for a scalar, which is preferred if both fit."""
    matrices = [shape[-2] for name, shape in shapes.items() if len(shape) >= _CORE_NDIM[name] == 2]
    vectors = [shapes[name][-1] for name in ("init_mean", "b") if shapes[name]]
    candidates = [*matrices, *vectors, 1] if setting.state_axes == 1 else [None, *matrices]
    candidates += [] if setting.has_matrix else vectors

    def misfits(n: int | None) -> list[str]:
        return [name for name, shape in shapes.items() if not _fits(name, shape, n, setting)]

    n = min(candidates, key=lambda n: len(misfits(n)))
    if wrong := misfits(n):
        raise _shape_error(wrong[0], shapes[wrong[0]], n, setting)
    if n is not None and not 1 <= n <= MAX_DIMENSIONS:
        name = next(name for name, shape in shapes.items() if n in shape)
        raise ValueError(
            f"`{name}` has shape {shapes[name]}, which gives a state of {n} dimensions; from 1 to "
            f"{MAX_DIMENSIONS} are supported."
        )
    return n


def _with_state_axes(name: str, tensor: TensorVariable, n: int | None) -> TensorVariable:
    """Give a parameter the axes of a vector state, and turn `Q` into D = Q Qᵀ."""
    if name == "Q":
        square = tensor**2 if n is None or tensor.ndim == 0 else tensor @ tensor.mT
        return _with_state_axes("D", square, n)
    if n is None:
        return pt.shape_padright(tensor, _CORE_NDIM[name])
    if tensor.ndim == 0 and _CORE_NDIM[name] == 2:
        return pt.stack([pt.zeros((), tensor.dtype), tensor])[np.eye(n, dtype=int)]
    return tensor


def read_parameters(
    given: dict[str, TensorVariable],
    setting: Setting,
    values: dict[str, Any],
) -> tuple[list[TensorVariable], bool, int | None]:
    """Broadcast and check `A`, `b`, `D` or `Q`, `init_mean` and `init_cov`, in this order.

    `values` are the arguments that the tensors were made of, which may have labels. Those put an
    axis in order that runs over series, groups or modes.

    Return the five tensors, with D in the place of Q, then whether the state is a scalar, and then
    the number of groups, or None if no parameter has a group axis.
    """
    shapes = {name: tensor.type.shape for name, tensor in given.items()}
    n = state_dimension(shapes, setting)
    batches = {name: _batch_shape(name, shape, n) or () for name, shape in shapes.items()}
    groups = {name: batch[0] for name, batch in batches.items() if len(batch) == 2}
    n_groups = max(groups.values(), default=None)
    if set(groups.values()) - {1, n_groups}:
        listing = ", ".join(f"`{name}` has {count}" for name, count in groups.items())
        raise ValueError(f"The grouped parameters must have equally many groups, but {listing}.")
    full, timeline = [], setting.timeline
    for name, tensor in given.items():
        if len(batches[name]) == 2:
            tensor = by_group(name, values[name], tensor, timeline, setting.group)
        elif batches[name] and name.startswith("init"):
            tensor = by_series(name, values[name], tensor, timeline)
        if batches[name] and not name.startswith("init"):
            tensor = by_mode(name, values[name], tensor, [len(batches[name]) - 1])
        tensor = _with_state_axes(name, tensor, n)
        value = known_value(name, tensor)
        if name in ("D", "init_cov"):
            check_covariance(name, value)
            if value is None:
                check_symmetric_prior(name, tensor)
        batch = (
            (timeline.n_series,) if name.startswith("init") else (n_groups or 1, setting.n_modes)
        )
        full.append(pt.broadcast_to(tensor, batch + (n or 1,) * _CORE_NDIM[name]))
    scalar = n is None or (n, setting.state_axes) == (1, 0)
    return full, scalar, n_groups
