"""This module reads new values of `pm.Data`, covariates and other inputs, as users give them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_ssde.distributions.arguments.parameters import read_group
from pymc_ssde.distributions.arguments.timeline import first_row
from pymc_ssde.distributions.hybrid_variables import inputs_of
from pymc_ssde.frames.columns import frame_columns, read_floats
from pymc_ssde.frames.covariates import read_covariate
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.posterior.trace.times import Request
from pymc_ssde.reading.checksum import fitted_inputs
from pymc_ssde.symbolic.evaluation import shape_of, value_of


class Input(NamedTuple):
    """Holds new values of a `pm.Data`, a column of a formula, or an input of a `HybridSDE`."""

    values: np.ndarray  # an entry for each requested time, or a single one
    throughout: bool  # whether that one holds from the last row on
    by_row: bool = False  # whether the entries belong to the rows of a forecast instead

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
    columns: dict[str, Input]  # those of the formula of a `TransitionRates`

    def group_of(self, name: str) -> Any:
        """Return the user's `group` for one variable, or None if none was given for it."""
        return self.group.get(name) if isinstance(self.group, Mapping) else self.group


def _read_input(name: str, data: Variable, values: Any, count: int, cases: str) -> Input:
    """Check the values that `inputs` gives for `count` cases, of what the model has as `data`."""
    each = shape_of(data)[1:]
    try:
        values = read_floats(values)
    except (TypeError, ValueError) as error:
        raise ValueError(f"`inputs` must give numbers for {name} ({error}).") from None
    if values.shape not in (each, (count, *each)):
        raise ValueError(
            f"`inputs` has shape {values.shape} for {name}. Give it shape {(count, *each)}, for "
            f"one entry for each of {cases}, or {each} for one that holds throughout."
        )
    with np.errstate(invalid="ignore"):
        stored = values.astype(data.dtype)
    if (bad := ~(np.isfinite(values) & np.isclose(stored, values))).any():
        where = f" in row {first_row(bad)}" if bad.ndim else ""
        cure = f" For other values, declare {name} in the model as floats."
        raise ValueError(
            f"`inputs` must give finite numbers of the type {data.dtype} for {name}, but has "
            f"{values[bad][0]}{where}.{cure if np.isfinite(values[bad][0]) else ''}"
        )
    return Input(stored.reshape(-1, *each), stored.shape == each)


def _read_column(name: str, values: Any, count: int, cases: str) -> Input:
    """Check the values that `inputs` gives for `count` cases, of a column of a formula."""
    if np.shape(values) not in [(), (count,)]:
        raise ValueError(
            f"`inputs` has shape {np.shape(values)} for {name}. Give it shape {(count,)}, for one "
            f"value for each of {cases}, or a single value that holds throughout."
        )
    single = np.ndim(values) == 0
    given = [values.item() if hasattr(values, "item") else values] if single else values
    return Input(read_covariate("inputs", name, given).to_numpy(object), single)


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


def named_inputs(inputs: Any) -> dict[str, Any]:
    """Return the entries of the argument `inputs`, which may be a dict, a frame or None."""
    if (columns := frame_columns(inputs)) is not None:
        return dict(columns)
    if not (inputs is None or isinstance(inputs, Mapping)):
        raise ValueError('`inputs` must map names to values, as in {"dose": [0, 1, 1]}.')
    return dict(inputs or {})


def changeable(fit: Fit) -> dict[str, list[Variable]]:
    """Map each name that `inputs` may have to the variables of the model that it stands for."""
    used, covariates = fitted_inputs(fit.model), fit.process.covariates
    found = {v.name: [v] for v in fit.model.data_vars if v.name in used}
    for name, tensor in _hybrid_inputs(fit).items():
        found[name] = found.get(name, []) + [tensor] * (tensor is not None)
    if covariates is not None and covariates.has_formula:
        [design] = found.pop(covariates.part("design"), [None])
        found.pop(covariates.part("mask"), None)
        found |= {name: [*found.get(name, ()), design] for name in map(str, covariates.columns)}
    return found


def read_inputs(fit: Fit, inputs: Any, count: int, cases: str) -> Scenario:
    """Check the argument `inputs`, which has values for `count` of the `cases` or for them all."""
    known, keys, covariates = changeable(fit), _hybrid_inputs(fit), fit.process.covariates
    found = Scenario(None, {}, {}, {})
    for name, values in named_inputs(inputs).items():
        if name not in known:
            raise ValueError(
                f"`inputs` names {name!r}, which is no pm.Data that a process or a likelihood of "
                "`model` uses, other than through a prior, no input of a HybridSDE, and no column "
                f"that a formula uses. Those are {sorted(known)}."
            )
        data = next((own for own in known[name] if own is fit.model.named_vars.get(name)), None)
        if data is not None:
            found.inputs[data] = _read_input(name, data, values, count, cases)
        # An input that is computed from the pm.Data of its name is computed from the new values.
        if (tensor := keys.get(name)) is not None and data not in ancestors([tensor]):
            found.named[name] = _read_input(name, tensor, values, count, cases)
        if covariates is not None and name in covariates.columns:
            found.columns[name] = _read_column(name, values, count, cases)
    return found


def read_scenario(fit: Fit, inputs: Any, group: Any, request: Request) -> Scenario:
    """Return the future inputs, from the argument `inputs` and from `pm.set_data`.

    The result has `group` without any part of it that served to choose among those inputs.
    """
    ahead = request.ahead(fit.process.rows)
    scenario = read_inputs(fit, inputs, len(ahead), "`times`")._replace(group=group)
    data, found = fit.model.named_vars, scenario.inputs
    if not (longer := [name for name in fit.appended if data[name] not in found and ahead.any()]):
        return scenario
    process, changed = fit.process, {data[name] for name in longer}
    tensors = {d.name: d.parameters[:3] for d in process.diffusions}
    tensors[process.name] = process.path.owner.inputs[1:2]
    users = [n for n, own in tensors.items() if changed & set(ancestors(own, fit.model.basic_RVs))]
    groups = dict(group) if isinstance(group, Mapping) else dict.fromkeys(users, group)
    pointers = [groups.pop(name, None) for name in users] or [None]
    if not all(np.array_equal(pointers[0], other) for other in pointers):
        raise ValueError(f"`group` must be the same for {' and '.join(users)}, or left out.")
    found |= {data[name]: _appended(fit, name, pointers[0], len(ahead)) for name in longer}
    return scenario._replace(group=(groups or None) if users else group)
