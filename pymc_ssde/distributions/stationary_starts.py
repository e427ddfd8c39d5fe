"""This module gives y a stationary start, and checks that one can exist.

When z and y have long been running together, y has a mean mₖ and a covariance Cₖ given that the
mode is k. With the stationary probabilities π of z, the time-reversed rates rₖⱼ = πⱼ qⱼₖ / πₖ and d
= mⱼ - mₖ, they solve

    Aₖ mₖ + bₖ + Σⱼ rₖⱼ d = 0,
    Aₖ Cₖ + Cₖ Aₖᵀ + Dₖ + Σⱼ rₖⱼ (Cⱼ - Cₖ + d dᵀ) = 0.

A series that starts in mode k is given the normal law with those moments. They exist if the modes
all reach each other and the process is stable in mean square.

SDEs that one z has long been driving are correlated even given its mode. Those whose `init_cov` is
stationary are therefore *partners*: each starts given the first values of the earlier ones.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy.sparse.csgraph import connected_components

from pymc_ssde.distributions.arguments.labels import mode_labels
from pymc_ssde.distributions.arguments.reachability import can_be_positive
from pymc_ssde.kernels.linalg.arrays import Rows
from pymc_ssde.ops.processes import SDEParameters
from pymc_ssde.ops.stationary import JointStart, stationary_law
from pymc_ssde.symbolic.evaluation import is_fixed, prior_draws, value_of

_MAX_UNKNOWNS = 2400  # entries of the covariances of all modes, which one dense system holds
_NEUTRAL = 1e-13  # the real part of an eigenvalue, beside the largest one, that counts as zero
_UNSTABLE = (
    "its variance grows without bound. `A` must be negative, or as a matrix have eigenvalues "
    "whose real parts are, except in modes that are left soon enough"
)


class Partner(NamedTuple):
    """This record describes an earlier SDE of the same z whose `init_cov` is stationary."""

    y: TensorVariable
    rows: Rows
    parameters: SDEParameters  # with the start that it has on its own


def _take(tensor: TensorVariable, index: np.ndarray) -> TensorVariable:
    """Index the first axis of a tensor, and keep its shape known."""
    return pt.specify_shape(tensor[index], (len(index), *tensor.type.shape[1:]))


def _draws(tensor: TensorVariable) -> np.ndarray | None:
    """Return finite prior draws of a tensor along a new first axis, or None if there are none."""
    draws = value_of(tensor)[None] if is_fixed(tensor) else prior_draws(tensor, 16)
    return draws if draws is not None and np.isfinite(draws).all() else None


def _is_constant(draws: np.ndarray) -> bool:
    return bool((draws == draws[0]).all())


def _is_surely_unstable(A: np.ndarray, exits: np.ndarray | None) -> bool:
    """Tell whether no value of the parameters can make the process stable in mean square.

    The draws of `A` (draws, K, n, n) and of the rates of leaving (draws, K) only show what is
    constant, since even a prior that is mostly unstable may have a stable posterior.
    """
    count, labels = connected_components(A.any(axis=(0, 1)), connection="strong")
    # Each set of coordinates that drive each other must be stable on its own.
    for axes in labels == np.arange(count)[:, None]:
        block = A[..., axes, :][..., axes]
        traces, eigenvalues = np.einsum("...ii", block), np.linalg.eigvals(block)
        growth = eigenvalues.real.max(axis=-1)
        if _is_constant(traces) and (traces >= 0).all():  # No mode shrinks volumes.
            return True
        if (block == block[:, :1]).all():  # Switching makes no difference.
            neutral = np.abs(growth) <= _NEUTRAL * np.abs(eigenvalues).max(axis=-1)
            if neutral.all() or (_is_constant(block) and (growth > 0).all()):
                return True
        if exits is not None:  # The variance gained in one visit may have no finite mean.
            for mode in np.flatnonzero(2 * growth[0] >= exits[0]):
                if _is_constant(block[:, mode]) and _is_constant(exits[:, mode]):
                    return True
    return False


def _lacks_moments(rates: np.ndarray, A: np.ndarray) -> bool:
    """Tell whether the process with these rates (K, K) and this A (K, n, n) has no moments."""
    arguments = (pt.constant(own[None]) for own in (rates, A, 0 * A[..., 0], 0 * A))
    return bool(np.isnan(value_of(stationary_law(*arguments)[0])).any())


def _obstacle(rates: TensorVariable, A: TensorVariable) -> tuple[int, str] | None:
    """Return a group that is sure to have no stationary law and the reason, or None if none is."""
    names = mode_labels(pm.modelcontext(None), rates.type.shape[1])
    for group, jumps in enumerate(can_be_positive(rates)):
        count, labels = connected_components(jumps, connection="strong")
        if count > 1:
            leaves = (jumps & (labels[:, None] != labels)).any(axis=1)
            inside = labels == np.setdiff1d(labels, labels[leaves])[0]
            source, target = names[inside.argmax()], names[inside.argmin()]
            return group, f"the `rates` never lead from mode {source!r} to mode {target!r}"
    if (drifts := _draws(A)) is None:
        return None
    rate_draws = _draws(rates)
    for group in range(drifts.shape[1]):
        own, drift = None if rate_draws is None else rate_draws[:, group], drifts[:, group]
        if own is not None and _is_constant(own) and _is_constant(drift):
            unstable = _lacks_moments(own[0], drift[0])
        else:
            unstable = _is_surely_unstable(drift, None if own is None else own.sum(axis=-1))
        if unstable:
            return group, _UNSTABLE
    return None


def _require_small_system(name: str, n_modes: int, n: int) -> None:
    """Refuse a stationary start whose linear system would be too large to solve at every step."""
    if (unknowns := n_modes * n * (n + 1) // 2) > _MAX_UNKNOWNS:
        raise ValueError(
            f'`{name}` is "stationary", but with {n_modes} modes and {n} stationary dimensions, '
            f"that takes solving for {unknowns:,} covariances at every step; at most "
            f"{_MAX_UNKNOWNS:,} are supported. Give `init_mean` and `init_cov` as numbers, or give "
            "them priors."
        )


def _first_groups(path: TensorVariable, sdes: Sequence[Rows]) -> tuple[np.ndarray, ...]:
    """Find the distinct combinations of groups that the series start with.

    Return the combinations as an array with a row for the rates and one for each of the `sdes`,
    then one series that has each combination, and then the combination that each series has.
    """
    rows = path.owner.op.rows
    firsts = np.stack([rows.rate_group, *(own.sde_group for own in sdes)], 1)[rows.first[:-1]]
    groups, series, which = np.unique(firsts, axis=0, return_index=True, return_inverse=True)
    return groups.T, series, which.ravel()


def _require_law(name: str, path: TensorVariable, A: TensorVariable, rows: Rows) -> None:
    """Refuse a process that is sure to have no stationary law, and blame the argument `name`."""
    groups, series, _ = _first_groups(path, [rows])
    if obstacle := _obstacle(_take(path.owner.inputs[1], groups[0]), _take(A, groups[1])):
        timeline, (index, cause) = path.owner.op.timeline, obstacle
        row = timeline.describe_row(timeline.order[rows.first[series[index]]])
        where = f" with the `group` of {row}," if groups.any() else ""
        raise ValueError(
            f'`{name}` is "stationary", but{where} the process has no stationary law in which '
            f"every mode has a share: {cause}. Give `init_mean` and `init_cov` as numbers, or give "
            "them priors."
        )


def _side_by_side(tensors: Sequence[TensorVariable]) -> TensorVariable:
    """Join vectors end to end, or matrices along the diagonal, behind two axes that broadcast."""
    if len(tensors) == 1:
        return tensors[0]
    batch = np.broadcast_shapes(*(tensor.type.shape[:2] for tensor in tensors))
    ends, axes = np.cumsum([tensor.type.shape[2] for tensor in tensors]), tensors[0].ndim - 2
    whole = pt.zeros(shape := (*batch, *[int(ends[-1])] * axes), "float64")
    for tensor, end in zip(tensors, ends.tolist(), strict=True):
        own = [slice(end - tensor.type.shape[2], end)] * axes
        whole = whole[(..., *own)].set(tensor.astype("float64"))
    return pt.specify_shape(whole, shape)


def _joint_moments(
    path: TensorVariable, parameters: Sequence[SDEParameters], sdes: Sequence[Rows]
) -> list[TensorVariable]:
    """Return the stationary mean and covariance of SDEs side by side, by series and mode."""
    (of_rates, *of_sdes), _, which = _first_groups(path, sdes)
    coefficients = [
        _side_by_side([_take(own[i], at) for own, at in zip(parameters, of_sdes, strict=True)])
        for i in range(3)
    ]
    rates = _take(path.owner.inputs[1], of_rates)
    return [_take(moment, which) for moment in stationary_law(rates, *coefficients)]


def with_stationary_start(
    parameters: SDEParameters,
    names: Sequence[str],
    path: TensorVariable,
    rows: Rows,
    partners: Sequence[Partner],
) -> SDEParameters:
    """Replace the named ones of `init_mean` and `init_cov` by their stationary values.

    The result is conditional on the first values of any `partners`.
    """
    stacked = [*(partner.parameters for partner in partners), parameters]
    _require_small_system(names[0], parameters.b.type.shape[1], sum(own.n for own in stacked))
    _require_law(names[0], path, parameters.A, rows)
    mean, cov = _joint_moments(path, stacked, [*(partner.rows for partner in partners), rows])
    if not partners:
        moments = {"init_mean": mean, "init_cov": cov}
        return parameters._replace(**{name: moments[name] for name in names})
    timeline, m = path.owner.op.timeline, mean.type.shape[2] - parameters.n
    own = mean[:, :, m:] if "init_mean" in names else parameters.init_mean
    mean = _side_by_side([*(partner.parameters.init_mean for partner in partners), own])
    starts = timeline.order[rows.first[:-1]]
    values = [
        partner.y[starts].reshape((len(starts), partner.parameters.n)) for partner in partners
    ]
    start = JointStart(mean, cov, pt.specify_shape(pt.concatenate(values, 1), (len(starts), m)))
    return SDEParameters(*parameters[:3], *start.conditional())
