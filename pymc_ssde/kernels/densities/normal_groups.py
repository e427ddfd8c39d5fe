"""Compute the log-likelihood of independent normal observations of the mode, with its gradient.

Observations form a *group* if they have the same mean μₖ and standard deviation σₖ in each mode k.
Those are read once for the group. With weights w, which are the probabilities of the mode, the
log-likelihood and its gradient need only three sums over the residuals r = x - μₖ:

    Σ w log N(x; μₖ, σₖ) = -(Σ w r² / σₖ² + Σ w log 2π σₖ²) / 2.

Along a given path the weights are 0 or 1 whatever the parameters. So the sums are taken once, about
one of the observations, and a gradient costs nothing for each row.
"""

import math
from typing import NamedTuple

import numpy as np

from ..jit.compilation import inline, shared_loop
from ..kalman.sites import INDEPENDENT, OBSERVATION, OFFSET
from ..linalg.gaussian import LOG_2PI
from .assembly import SystemIndices

_CENTRE, _COUNT, _SUM, _SQUARES = range(4)  # the last axis of the sums along a path


class NormalGroups(NamedTuple):
    """Holds E observations, sorted into G groups."""

    first: np.ndarray  # (G + 1,) where each group starts
    means: np.ndarray  # (G, K) indices into the values
    deviations: np.ndarray  # (G, K) indices into the values
    rows: np.ndarray  # (E,)
    data: np.ndarray  # (E,)


def normal_groups(system: SystemIndices, constants: np.ndarray) -> NormalGroups:
    """Group the normal observations of a process without an SDE, given the constant values.

    There are no groups if any observation is correlated with another, or is itself a variable.
    """
    sources, n_modes = system.sources, system.rates.shape[1]
    plain = (system.kinds == INDEPENDENT) & (sources[0, :, OBSERVATION] >= system.n_varying)
    sources = sources if plain.all() else sources[:, :0]
    keys = np.broadcast_to(sources[..., [OFFSET, -1]].T, (2, sources.shape[1], n_modes))
    order = np.lexsort(np.hstack(list(keys)).T)
    keys, opens = keys[:, order], np.ones(len(order) + 1, bool)
    opens[1:-1] = (keys[:, 1:] != keys[:, :-1]).any(axis=(0, 2))
    rows = np.repeat(np.arange(len(system.site_first) - 1), np.diff(system.site_first))
    return NormalGroups(
        np.flatnonzero(opens).astype(np.uint32),
        np.ascontiguousarray(keys[0, opens[:-1]]),
        np.ascontiguousarray(keys[1, opens[:-1]]),
        rows[order].astype(np.uint32),
        constants[sources[0, order, OBSERVATION]],
    )


@inline
def _log_variance(deviation: float) -> float:
    """Return log 2π σ², or NaN for invalid noise, which rules its mode out."""
    variance = deviation * abs(deviation)
    return math.log(variance) + LOG_2PI if 0.0 < variance < np.inf else np.nan


@shared_loop
def add_groups(values: np.ndarray, groups: NormalGroups, table: np.ndarray) -> None:
    """Add the log-likelihood of the observations to a table by row and mode."""
    for mode in range(table.shape[1]):
        deviation, constant, factor = 1.0, LOG_2PI / 2, 0.5
        for group in range(len(groups.means)):
            if values[groups.deviations[group, mode]] != deviation:
                deviation = values[groups.deviations[group, mode]]
                constant, factor = _log_variance(deviation) / 2, 0.5 / deviation**2
            mean = values[groups.means[group, mode]]
            for entry in range(groups.first[group], groups.first[group + 1]):
                residual = groups.data[entry] - mean
                table[groups.rows[entry], mode] -= residual * residual * factor + constant


@inline
def _pull_back_sums(
    values: np.ndarray, groups: NormalGroups, at: tuple, sums: tuple, values_bar: np.ndarray
) -> None:
    """Add the gradient of the group and mode `at`, given its weighted `sums` of 1, r and r²."""
    share = 1.0 / values[groups.deviations[at]]
    values_bar[groups.means[at]] += sums[1] * share * share
    values_bar[groups.deviations[at]] += (sums[2] * share * share - sums[0]) * share


@shared_loop
def pull_back_groups(
    values: np.ndarray, groups: NormalGroups, weights: np.ndarray, values_bar: np.ndarray
) -> None:
    """Reverse `add_groups`, given the `weights` that are the gradient in the table."""
    for group in range(len(groups.means)):
        for mode in range(weights.shape[1]):
            mean, count, total, squares = values[groups.means[group, mode]], 0.0, 0.0, 0.0
            for entry in range(groups.first[group], groups.first[group + 1]):
                weight, residual = weights[groups.rows[entry], mode], groups.data[entry] - mean
                count, total = count + weight, total + weight * residual
                squares += weight * residual * residual
            if count > 0.0:
                _pull_back_sums(values, groups, (group, mode), (count, total, squares), values_bar)


@shared_loop
def sum_along(groups: NormalGroups, modes: np.ndarray, sums: np.ndarray) -> None:
    """Fill the `sums` (G, K, 4), which start at zero, for these modes at the rows."""
    for group in range(len(groups.means)):
        start, stop = np.int64(groups.first[group]).item(), groups.first[group + 1]
        while start < stop:  # A run of one mode is summed in registers.
            mode, count, total, squares = modes[groups.rows[start]], 0, 0.0, 0.0
            own = sums[group, mode]
            centre = own[_CENTRE] if own[_COUNT] else groups.data[start]
            for entry in range(max(start, 0), stop):
                if modes[groups.rows[entry]] != mode:
                    break
                residual = groups.data[entry] - centre
                count, total, squares = count + 1, total + residual, squares + residual * residual
            own[_CENTRE], own[_COUNT], start = centre, own[_COUNT] + count, start + count
            own[_SUM], own[_SQUARES] = own[_SUM] + total, own[_SQUARES] + squares


@shared_loop
def groups_log_density(
    values: np.ndarray, groups: NormalGroups, sums: np.ndarray, values_bar: np.ndarray
) -> float:
    """Return the log-likelihood from the result of `sum_along`, and add its gradient."""
    result = 0.0
    for mode in range(sums.shape[1]):
        deviation, constant = 1.0, LOG_2PI
        for group in range(len(sums)):
            own = sums[group, mode]
            if own[_COUNT] == 0.0:
                continue
            if values[groups.deviations[group, mode]] != deviation:
                deviation = values[groups.deviations[group, mode]]
                constant = _log_variance(deviation)
            count, shift = own[_COUNT], own[_CENTRE] - values[groups.means[group, mode]]
            total = own[_SUM] + count * shift
            squares = own[_SQUARES] + shift * (own[_SUM] + total)
            result -= 0.5 * (squares / deviation**2 + count * constant)
            _pull_back_sums(values, groups, (group, mode), (count, total, squares), values_bar)
    return result
