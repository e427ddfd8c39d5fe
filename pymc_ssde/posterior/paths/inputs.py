"""This module reads the future values of `pm.Data` and of other inputs, as the user gives them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_ssde.distributions.arguments.parameters import read_group
from pymc_ssde.distributions.arguments.timeline import first_row
from pymc_ssde.distributions.hybrid_variables import inputs_of
from pymc_ssde.frames.columns import frame_columns, read_floats
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.posterior.trace.times import Request
from pymc_ssde.reading.checksum import fitted_inputs
from pymc_ssde.symbolic.evaluation import shape_of, value_of


class Input(NamedTuple):
    """Holds the future values of one `pm.Data`, or of one input of a `HybridSDE`."""

    values: np.ndarray  # an entry for each requested time, or a single one
    throughout: bool  # whether that one holds from the last row on

    @property
    def width(self) -> int:
        """Return how many numbers the input has at one time."""
        return self.values[0].size


Inputs = dict[Variable, Input]


class Scenario(NamedTuple):
    """Holds the user's `group` and `inputs`, which say what applies after the last row."""

    group: Any
    inputs: Inputs
    named: dict[str, Input]  # the inputs of a `HybridSDE` that are given by their own names

    def group_of(self, name: str) -> Any:
        """Return the user's `group` for one variable, or None if none was given for it."""
        return self.group.get(name) if isinstance(self.group, Mapping) else self.group


def _read_input(name: str, data: Variable, values: Any, count: int) -> Input:
    """Check the values that `inputs` gives at `count` times, for what the model has as `data`."""
    each = shape_of(data)[1:]
    try:
        values = read_floats(values)
    except (TypeError, ValueError) as error:
        raise ValueError(f"`inputs` must give numbers for {name} ({error}).") from None
    if values.shape not in (each, (count, *each)):
        raise ValueError(
            f"`inputs` has shape {values.shape} for {name}. Give it shape {(count, *each)}, for "
            f"one entry at each of `times`, or {each} for one that holds throughout."
        )
    with np.errstate(invalid="ignore"):
        stored = values.astype(data.dtype)
    if (bad := ~(np.isfinite(values) & np.isclose(stored, values))).any():
        where = f" in row {first_row(bad)}" if bad.ndim else ""
        raise ValueError(
            f"`inputs` must give finite numbers of the type {data.dtype} for {name}, but has "
            f"{values[bad][0]}{where}."
        )
    return Input(stored.reshape(-1, *each), stored.shape == each)


def _appended(fit: Fit, name: str, group: Any, count: int) -> Input:
    """Return the future of an input that `pm.set_data` has made longer.

    It consists of the entries that `group` points at, or else of the new entries in order.
    """
    whole, known = fit.appended[name], len(value_of(fit.model[name]))
    if group is not None:
        throughout = np.ndim(group) == 0
        at = read_group([group] if throughout else group, 1 if throughout else count, len(whole))
        return Input(whole[at], throughout)
    if len(whole) - known == count:
        return Input(whole[known:], False)
    raise ValueError(
        f"{name} has {len(whole) - known} more entries than were fitted, but there are "
        f"{count} `times`. Say which entry holds at each time with `group`, or pass the future "
        "values as `inputs`."
    )


def _hybrid_inputs(fit: Fit) -> dict[str, Variable | None]:
    """Map the keys of a `HybridSDE`'s `inputs` to their tensors, or to None if they are unused."""
    if (hybrid := fit.process.hybrid) is None:
        return {}
    pairs = zip(hybrid.inputs, inputs_of(fit.process.diffusions[0].rv), strict=True)
    used = {own.name: tensor for own, tensor in pairs if not own.by_group}
    return dict.fromkeys(hybrid.unused_inputs) | used


def read_scenario(fit: Fit, inputs: Any, group: Any, request: Request) -> Scenario:
    """Return the future inputs, from the argument `inputs` and from `pm.set_data`.

    The result has `group` without any part of it that served to choose among those inputs.
    """
    ahead = request.ahead(fit.process.rows)
    if (columns := frame_columns(inputs)) is not None:
        inputs = dict(columns)
    if not (inputs is None or isinstance(inputs, Mapping)):
        raise ValueError('`inputs` must map names of pm.Data to values, as in {"dose": [0, 1, 1]}.')
    used = fitted_inputs(fit.model)
    data, found = {v.name: v for v in fit.model.data_vars if v.name in used}, {}
    keys, named = _hybrid_inputs(fit), {}
    for name, values in ({} if inputs is None else inputs).items():
        if name not in data and name not in keys:
            raise ValueError(
                f"`inputs` names {name!r}, which is no pm.Data that a process or a likelihood of "
                "`model` uses, other than through a prior, and no input of a HybridSDE. Those are "
                f"{sorted({*data, *keys})}."
            )
        if name in data:
            found[data[name]] = _read_input(name, data[name], values, len(ahead))
        # An input that is computed from the pm.Data of its name is computed from the new values.
        if (tensor := keys.get(name)) is not None and data.get(name) not in ancestors([tensor]):
            named[name] = _read_input(name, tensor, values, len(ahead))
    if not (longer := [name for name in fit.appended if data[name] not in found and ahead.any()]):
        return Scenario(group, found, named)
    process, changed = fit.process, {data[name] for name in longer}
    tensors = {d.name: d.parameters[:3] for d in process.diffusions}
    tensors[process.name] = process.path.owner.inputs[1:2]
    users = [n for n, own in tensors.items() if changed & set(ancestors(own, fit.model.basic_RVs))]
    groups = dict(group) if isinstance(group, Mapping) else dict.fromkeys(users, group)
    pointers = [groups.pop(name, None) for name in users] or [None]
    if not all(np.array_equal(pointers[0], other) for other in pointers):
        raise ValueError(f"`group` must be the same for {' and '.join(users)}, or left out.")
    found |= {data[name]: _appended(fit, name, pointers[0], len(ahead)) for name in longer}
    return Scenario((groups or None) if users else group, found, named)
