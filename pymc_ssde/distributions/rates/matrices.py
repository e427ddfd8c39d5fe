"""This module checks the argument `rates`, and brings it into the shape that a process takes."""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_ssde.distributions.arguments.capacity import MAX_MODES
from pymc_ssde.distributions.arguments.labels import by_group, group_labels
from pymc_ssde.distributions.arguments.mode_order import by_mode, two_rates_by_mode
from pymc_ssde.distributions.arguments.parameters import as_parameter, known_value, read_group
from pymc_ssde.distributions.arguments.timeline import Timeline
from pymc_ssde.distributions.rates.covariates import Covariates
from pymc_ssde.distributions.rates.transition_rates import TransitionRates


class RateMatrices(NamedTuple):
    """Holds the rates of a process, and says which of them hold from each row to the next."""

    matrices: TensorVariable  # (G, K, K) with a zero diagonal
    groups: np.ndarray  # the group of each of the user's rows
    labels: list  # of the groups; empty if the rates have none
    covariates: Covariates | None = None  # what the groups of a `TransitionRates` follow from


def _from_array(rates: Any, timeline: Timeline, group: Any) -> tuple[TensorVariable, list | None]:
    """Check `rates`, and return them in the shape (G, K, K) with a zero diagonal.

    The second result has the labels of the groups, or is None if `rates` has no group axis.
    """
    given, grouped, labels = as_parameter("rates", rates), group is not None, None
    if grouped and given.ndim == 3:
        labels = group_labels(given, timeline, group)
        given = by_group("rates", rates, given, timeline, group)
    shape = given.type.shape
    n_modes = round(0.5 + np.sqrt(0.25 + shape[0])) if len(shape) == 1 else (shape or (0,))[-1]
    allowed = [(n_modes * (n_modes - 1),), (n_modes, n_modes), (*shape[:1], n_modes, n_modes)]
    if shape not in allowed[: 2 + grouped] or n_modes == 0:
        raise ValueError(
            f"`rates` has shape {shape}, but must be a K-by-K matrix or its K(K-1) off-diagonal "
            "entries in row order (2 for two modes, 6 for three), or (G, K, K) together with "
            "`group`."
        )
    if n_modes > MAX_MODES:
        raise ValueError(f"`rates` has {n_modes} modes; at most {MAX_MODES} are supported.")
    if len(shape) > 1:
        given = by_mode("rates", rates, given, [len(shape) - 2, len(shape) - 1])
    elif n_modes == 2:
        given = two_rates_by_mode(rates, given)
    size, n_groups = int(np.prod(shape)), shape[0] if len(shape) == 3 else None
    cells = np.zeros((n_groups or 1, n_modes, n_modes), np.int64)
    moves, numbers = ~np.eye(n_modes, dtype=bool), 1 + np.arange(size).reshape(shape)
    cells[:, moves] = numbers if len(shape) == 1 else numbers[..., moves]
    matrices = pt.concatenate([pt.zeros(1, given.dtype), given.reshape((size,))])[cells]
    value = known_value("rates", matrices)
    if value is not None and (value < 0).any():
        _, source, target = np.argwhere(value < 0)[0]
        raise ValueError(
            f"`rates` must not be negative, but the rate from mode {source} to mode {target} is "
            f"{value[value < 0][0]}. Use zero to forbid a transition."
        )
    return pt.specify_shape(matrices, cells.shape), labels


def read_rates(rates: Any, timeline: Timeline, group: Any) -> RateMatrices:
    """Check `rates`, and the `group` that picks among them if they are an array with groups."""
    n_rows = timeline.n_rows
    if not isinstance(rates, TransitionRates):
        matrices, labels = _from_array(rates, timeline, group)
        groups = read_group(group if labels else None, n_rows, len(labels or ()))
        return RateMatrices(matrices, groups, labels or [])
    if (covariates := rates._covariates) is None:
        return RateMatrices(rates._matrices, np.zeros(n_rows, np.int64), [])
    if len(covariates.groups) != n_rows:
        raise ValueError(
            f"`{'data' if covariates.has_formula else 'offset'}` of {covariates.name} has "
            f"{len(covariates.groups)} rows, but `times` has {n_rows}. Give it one for each row of "
            "the process, in the same order: join a table by series to the rows first."
        )
    return RateMatrices(rates._matrices, covariates.groups, covariates.labels, covariates)


def refuse_group(rates: Any, group: Any) -> None:
    """Refuse a `group` beside a `TransitionRates`. Call it unless something else has groups."""
    if group is not None and isinstance(rates, TransitionRates):
        raise ValueError(
            "`group` was given, but a TransitionRates finds the groups of its rows itself. Leave "
            'it out, and put what tells them apart in its `formula`, such as "C(arm)".'
        )
