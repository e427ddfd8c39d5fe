"""Building a `SwitchingSystem` from a vector of values, and that vector's density given a path.

Broadcasting, stacking and indexing of parameters are all done ahead of time on arrays of indices,
so that the compiled part of a model only has to produce the few numbers that really vary.
"""

import math
from typing import NamedTuple

import numpy as np

from ..base.arrays import VALUE, VARIANCE, Dynamics, JumpLaw, Path, Rows, Sites, SwitchingSystem
from ..base.compilation import inline, inner_kernel, kernel, loop
from ..base.matrix import Size
from ..jumps.paths import is_jump_law, modes_at_rows, path_log_density, path_statistics, sum_exits
from ..states.evidence import Tape, are_dynamics, lay_tape, log_evidence
from ..states.filtering import site_layer
from ..states.sites import pull_back_channels, read_channels
from ..states.transitions import DynamicsBar, blank_bar, expand_series, prepare_dynamics


class SystemIndices(NamedTuple):
    """Where each number of a `SwitchingSystem` stands in the vector of values."""

    size: Size
    diffuses: bool  # False for a jump process without an SDE, whose state is a constant zero
    rows: Rows
    rates: np.ndarray  # (G, K, K), with the diagonal pointing at a zero
    init_probs: np.ndarray  # (S, K)
    coefficients: np.ndarray  # (G K, triple)
    initial: np.ndarray  # (S or S K, triple)
    site_first: np.ndarray  # (N + 1,)
    kinds: np.ndarray  # (E,)
    sources: np.ndarray  # (1 or K, E, 2 + n + spread)


class Conditional(NamedTuple):
    """What `log_density` needs of a fixed path, and its room to work in."""

    indices: SystemIndices
    starts: np.ndarray  # (S,) the first mode of each series; empty to leave the path's prior out
    statistics: np.ndarray
    layers: np.ndarray
    law: JumpLaw
    law_bar: JumpLaw
    dynamics: Dynamics
    dynamics_bar: DynamicsBar
    channels: np.ndarray
    tape: Tape


@inline
def _gather(values: np.ndarray, indices: np.ndarray, array: np.ndarray) -> None:
    for cell in range(indices.size):
        array.flat[cell] = values[indices.flat[cell]]


@inline
def _scatter(array: np.ndarray, indices: np.ndarray, values: np.ndarray) -> None:
    for cell in range(indices.size):
        values[indices.flat[cell]] += array.flat[cell]


@inner_kernel
def blank_law(indices: SystemIndices) -> JumpLaw:
    shape = indices.rates.shape
    return JumpLaw(np.empty(shape), np.empty(shape[:2]), np.empty(indices.init_probs.shape))


@inner_kernel
def _blank_dynamics(indices: SystemIndices) -> Dynamics:
    coefficients, initial = np.zeros(indices.coefficients.shape), np.zeros(indices.initial.shape)
    return prepare_dynamics(indices.size, indices.rates.shape[1], coefficients, initial)


@loop
def read_law(values: np.ndarray, indices: SystemIndices, law: JumpLaw) -> None:
    _gather(values, indices.rates, law.rates)
    _gather(values, indices.init_probs, law.init_probs)
    sum_exits(law)


@loop
def pull_back_law(law_bar: JumpLaw, indices: SystemIndices, values_bar: np.ndarray) -> None:
    _scatter(law_bar.rates, indices.rates, values_bar)
    _scatter(law_bar.init_probs, indices.init_probs, values_bar)


@loop
def _read_prior(
    values: np.ndarray, indices: SystemIndices, law: JumpLaw, dynamics: Dynamics
) -> None:
    read_law(values, indices, law)
    _gather(values, indices.coefficients, dynamics.coefficients)
    _gather(values, indices.initial, dynamics.initial)
    expand_series(dynamics)


@kernel
def assemble(
    values: np.ndarray, indices: SystemIndices, mode_terms: np.ndarray
) -> tuple[SwitchingSystem, bool]:
    """The system, and whether its rates, covariances and noise levels are what they must be."""
    law, dynamics = blank_law(indices), _blank_dynamics(indices)
    _read_prior(values, indices, law, dynamics)
    readable = False  # in some mode; another's bad noise is NaN, which only rules that mode out
    channels, layers = np.empty(indices.sources.shape), np.empty(len(indices.kinds), np.int64)
    for layer in range(len(channels)):
        for channel in range(len(layers)):
            layers[channel] = layer
        readable |= read_channels(
            indices.size, values, indices.sources, indices.kinds, layers, channels[layer]
        )
    sites = Sites(indices.site_first, channels, mode_terms)
    valid = readable and is_jump_law(law) and are_dynamics(dynamics)
    return SwitchingSystem(indices.rows, law, dynamics, sites), valid


@kernel
def without_state(sites: Sites, n_modes: int) -> Sites:
    """Turn the channels of a process that has no state into mode terms, which cost less to use."""
    n_rows = len(sites.first) - 1
    terms = sites.mode_terms.copy() if len(sites.mode_terms) else np.zeros((n_rows, n_modes))
    for mode in range(n_modes):
        channels, variance, log_variance = sites.channels[site_layer(sites, mode)], 1.0, 0.0
        for row in range(n_rows):
            for channel in range(sites.first[row], sites.first[row + 1]):
                if channels[channel, VARIANCE] != variance:
                    variance = channels[channel, VARIANCE]
                    log_variance = math.log(variance)
                terms[row, mode] -= 0.5 * (channels[channel, VALUE] ** 2 / variance + log_variance)
    return Sites(np.zeros(n_rows + 1, np.int64), np.empty((1, 0, sites.channels.shape[2])), terms)


@inner_kernel
def condition_on(path: Path, indices: SystemIndices, with_prior: bool) -> Conditional:
    rows, n_groups, n_modes = indices.rows, indices.rates.shape[0], indices.rates.shape[1]
    starts = np.empty(len(rows.first) - 1 if with_prior else 0, np.int64)
    for series in range(len(starts)):
        starts[series] = path.modes[path.first[series]]
    modes, layers = modes_at_rows(path, rows), np.empty(len(indices.kinds), np.int64)
    for row in range(len(modes)):
        for channel in range(indices.site_first[row], indices.site_first[row + 1]):
            layers[channel] = modes[row] if len(indices.sources) > 1 else 0
    dynamics = _blank_dynamics(indices)
    channels = np.empty((1, len(layers), indices.sources.shape[2]))
    return Conditional(
        indices,
        starts,
        path_statistics(path, rows, n_groups, n_modes),
        layers,
        blank_law(indices),
        blank_law(indices),
        dynamics,
        blank_bar(dynamics),
        channels,
        lay_tape(dynamics, rows, path, channels, indices.diffuses),
    )


@loop
def log_density(values: np.ndarray, given: Conditional, values_bar: np.ndarray) -> float:
    """log p(path, sites | values) with y integrated out. Its gradient is added to `values_bar`."""
    indices, tape, channels = given.indices, given.tape, given.channels
    _read_prior(values, indices, given.law, given.dynamics)
    sources = (indices.size, values, indices.sources, indices.kinds, given.layers, channels[0])
    if not read_channels(*sources):
        return -np.inf
    total = log_evidence(given.dynamics, indices.site_first, channels, tape, given.dynamics_bar)
    if len(given.starts):
        total += path_log_density(given.starts, given.statistics, given.law, given.law_bar)
    if not total > -np.inf:
        return -np.inf
    if len(given.starts):
        pull_back_law(given.law_bar, indices, values_bar)
    _scatter(given.dynamics_bar.coefficients, indices.coefficients, values_bar)
    _scatter(given.dynamics_bar.initial, indices.initial, values_bar)
    pull_back_channels(*sources, tape.channels_bar[0], values_bar)
    return total


@kernel
def log_density_of(
    values: np.ndarray, path: Path, indices: SystemIndices, with_prior: bool
) -> float:
    """`log_density` for a caller that needs it once, and without its gradient."""
    return log_density(values, condition_on(path, indices, with_prior), np.zeros(len(values)))
