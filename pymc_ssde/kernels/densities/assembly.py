"""Compute the log-density of a linear model's parameters given a path of z, with its gradient.

With y integrated out, the parameters θ have the likelihood

    log p(path | θ) + log p(data | path, θ).

The first term is the density of a jump process (`ctmc.paths`), and the second is the Kalman
filter's evidence (`kalman.evidence`). The caller adds the prior.

The kernels do not see θ itself, but one flat vector of *values* with every number that they need.
`SystemIndices` says where each rate, coefficient and observation stands in it. So assembling a
`SwitchingSystem` gathers from the vector, and the gradient is scattered back into one of the same
length. Broadcasting, stacking and indexing of parameters are all done ahead of time on the arrays
of indices, so the model's graph only has to produce the few numbers that really vary.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..ctmc.paths import is_jump_law, modes_at_rows, path_log_density, path_statistics, sum_exits
from ..jit.compilation import choice, inline, inner_kernel, kernel, loop, shared_kernel, shared_loop
from ..kalman.collapsing import (
    CollapsedRows,
    collapse,
    collapsed_sites,
    finish_collapsed,
    with_notes,
)
from ..kalman.components import Split
from ..kalman.evidence import Tape, are_dynamics, lay_tape, log_evidence
from ..kalman.filtering import site_layer
from ..kalman.series import DynamicsBar
from ..kalman.sites import (
    Readings,
    SiteIndices,
    blank_readings,
    clear_representatives,
    copy_to_alike_rows,
    pull_back_channels,
    read_channels,
)
from ..kalman.transitions import blank_bar, blank_dynamics, expand_series, with_split
from ..linalg.arrays import (
    VALUE,
    VARIANCE,
    Cadence,
    Dynamics,
    JumpLaw,
    Path,
    Rows,
    Sites,
    SwitchingSystem,
)
from ..linalg.matrix import Size


class SystemIndices(NamedTuple):
    """Says where each number of a `SwitchingSystem` stands in the vector of values."""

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
    # The rest only saves work.
    alike: np.ndarray = np.zeros(0, np.int64)  # (0 or N,) a row with the same loadings and spreads
    n_varying: int = 2**32  # values at later indices are constants
    cadence: Cadence = Cadence()
    collapsed_rows: CollapsedRows | None = None
    split: Split | None = None


class Conditional(NamedTuple):
    """Holds what `log_density` needs to know of a fixed path, and its workspace."""

    indices: SystemIndices
    collapsed_rows: CollapsedRows | None
    starts: np.ndarray  # (S,) the first mode of each series; empty to leave the path's prior out
    statistics: np.ndarray
    law: JumpLaw
    law_bar: JumpLaw
    dynamics: Dynamics
    dynamics_bar: DynamicsBar
    readings: Readings
    tape: Tape


@loop
def _gather(values: np.ndarray, indices: np.ndarray, array: np.ndarray) -> None:
    """Fill `array` with the values at these indices."""
    for cell in range(indices.size):
        array.flat[cell] = values[indices.flat[cell]]


@loop
def _scatter(array: np.ndarray, indices: np.ndarray, values: np.ndarray) -> None:
    """Reverse `_gather`, adding each entry of `array` to the value at its index."""
    for cell in range(indices.size):
        values[indices.flat[cell]] += array.flat[cell]


@shared_kernel
def blank_law(indices: SystemIndices) -> JumpLaw:
    """Allocate a `JumpLaw` of the right shapes, for `read_law` to fill."""
    shape = indices.rates.shape
    return JumpLaw(np.empty(shape), np.empty(shape[:2]), np.empty(indices.init_probs.shape))


@shared_kernel
def _blank_dynamics(indices: SystemIndices) -> Dynamics:
    coefficients, initial = np.empty(indices.coefficients.shape), np.empty(indices.initial.shape)
    n_modes = indices.rates.shape[1]
    whole = blank_dynamics(indices.size, n_modes, coefficients, initial, indices.cadence)
    return with_split(whole, indices.split)


@inline
def site_indices(indices: SystemIndices) -> SiteIndices:
    """Return the part of the indices that locates the Gaussian observations."""
    return SiteIndices(indices.site_first, indices.kinds, indices.sources, indices.n_varying)


@shared_kernel
def layers_by_turn(indices: SystemIndices, turns: int, modes: np.ndarray) -> np.ndarray:
    """Return the layer of sources that each turn reads at each row; see `kalman.sites`.

    If `modes` is empty, turn k reads mode k throughout. Otherwise every turn follows `modes`.
    """
    layers = np.empty((turns, len(indices.site_first) - 1), np.int64)
    for turn in range(turns):
        for row in range(layers.shape[1]):
            mode = modes[row] if len(modes) else turn
            layers[turn, row] = mode if len(indices.sources) > 1 else 0
    return layers


@loop
def read_law(values: np.ndarray, indices: SystemIndices, law: JumpLaw) -> None:
    """Fill the rates, exit rates and initial probabilities of `law` from the values."""
    _gather(values, indices.rates, law.rates)
    _gather(values, indices.init_probs, law.init_probs)
    sum_exits(law)


@loop
def pull_back_law(law_bar: JumpLaw, indices: SystemIndices, values_bar: np.ndarray) -> None:
    """Reverse `read_law`, adding the gradient in the rates and `init_probs` to `values_bar`."""
    for cell in range(indices.rates.size):
        if indices.rates.flat[cell] < indices.n_varying:  # Many point at the constant zero.
            values_bar[indices.rates.flat[cell]] += law_bar.rates.flat[cell]
    _scatter(law_bar.init_probs, indices.init_probs, values_bar)


@shared_loop
def read_prior(
    values: np.ndarray, indices: SystemIndices, law: JumpLaw, dynamics: Dynamics
) -> None:
    """Fill the parameters of the jump process and of the SDE from the values."""
    read_law(values, indices, law)
    _gather(values, indices.coefficients, dynamics.coefficients)
    _gather(values, indices.initial, dynamics.initial)
    expand_series(dynamics)


@inner_kernel
def _read_all(
    values: np.ndarray, indices: SystemIndices, spare: int
) -> tuple[JumpLaw, Dynamics, Readings, bool]:
    """Return the jump law, the dynamics, the readings of all layers, and whether all are valid."""
    law, dynamics, sources = blank_law(indices), _blank_dynamics(indices), site_indices(indices)
    read_prior(values, indices, law, dynamics)
    layers = layers_by_turn(indices, len(indices.sources), np.empty(0, np.int64))
    readings = blank_readings(sources, indices.alike, layers, spare)
    # One mode with valid noise is enough. Invalid noise is NaN, which only rules its mode out.
    readable = False
    for turn in range(len(layers)):
        readable |= read_channels(len(indices.size), values, sources, readings, turn)
    return law, dynamics, readings, readable and is_jump_law(law) and are_dynamics(dynamics)


@kernel
def assemble(
    values: np.ndarray, indices: SystemIndices, mode_terms: np.ndarray
) -> tuple[SwitchingSystem, bool]:
    """Return the system at these values, and whether its rates, covariances and noise are valid."""
    law, dynamics, readings, valid = _read_all(values, indices, 0)
    for turn in range(len(readings.layers)):
        copy_to_alike_rows(indices.site_first, readings, turn)
    sites = Sites(indices.site_first, readings.channels, mode_terms)
    return SwitchingSystem(indices.rows, law, dynamics, sites), valid


@kernel
def assemble_collapsed(
    values: np.ndarray, indices: SystemIndices, mode_terms: np.ndarray
) -> tuple[SwitchingSystem, bool]:
    """Return what `assemble` does, with the rows that have many channels collapsed.

    The system has the same evidence and fewer channels. `indices.collapsed_rows` must not be None.
    """
    size, first, collapsed = (indices.size, indices.site_first, with_notes(indices.collapsed_rows))
    law, dynamics, readings, valid = _read_all(values, indices, len(size) * len(collapsed.rows))
    terms = mode_terms.copy() if len(mode_terms) else np.zeros((len(first) - 1, dynamics.n_modes))
    sites = collapsed_sites(size, first, collapsed, readings, terms)
    return SwitchingSystem(indices.rows, law, dynamics, sites), valid


@kernel
def without_state(sites: Sites, n_modes: int) -> Sites:
    """Turn the channels of a process without an SDE into mode terms, which cost less to use.

    The constant log 2π of each channel is left out.
    """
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
def _no_collapsed_rows(collapsed_rows: None) -> tuple[None, int]:
    return None, 0


@inner_kernel
def _some_collapsed_rows(collapsed_rows: CollapsedRows) -> tuple[CollapsedRows, int]:
    return with_notes(collapsed_rows), len(collapsed_rows.rows)


@choice
def _own_collapsed_rows(collapsed_rows: Any) -> Callable:
    """Pick the kernel that gives the collapsed rows a workspace and counts them, even if None."""
    return _some_collapsed_rows if hasattr(collapsed_rows, "fields") else _no_collapsed_rows


@shared_kernel
def condition_on(path: Path, indices: SystemIndices, with_prior: bool) -> Conditional:
    """Prepare for repeated calls of `log_density` along one path.

    Unless `with_prior` is set, those calls leave out the density of the path itself.
    """
    rows, n_groups, n_modes = indices.rows, indices.rates.shape[0], indices.rates.shape[1]
    starts = np.empty(len(rows.first) - 1 if with_prior else 0, np.int64)
    for series in range(len(starts)):
        starts[series] = path.modes[path.first[series]]
    (collapsed, count), dynamics = (
        _own_collapsed_rows(indices.collapsed_rows),
        _blank_dynamics(indices),
    )
    layers = layers_by_turn(indices, 1, modes_at_rows(path, rows))
    readings = blank_readings(
        site_indices(indices), indices.alike, layers, count * len(indices.size)
    )
    return Conditional(
        indices,
        collapsed,
        starts,
        path_statistics(path, rows, n_groups, n_modes),
        blank_law(indices),
        blank_law(indices),
        dynamics,
        blank_bar(dynamics),
        readings,
        lay_tape(dynamics, rows, path, indices.site_first, readings, indices.diffuses),
    )


@inline
def _evidence(given: Conditional, collapsed_rows: CollapsedRows | None) -> float:
    """Return the Kalman filter's log evidence, and leave its gradient in `given`."""
    size, first, readings = given.indices.size, given.indices.site_first, given.readings
    clear_representatives(first, readings, 0)
    if collapsed_rows is not None:
        collapse(size, first, collapsed_rows, readings, given.tape)
    total = log_evidence(given.dynamics, readings, given.tape, given.dynamics_bar)
    if collapsed_rows is not None and total > -np.inf:
        total += finish_collapsed(size, first, collapsed_rows, readings, given.tape)
    return total


@shared_loop
def log_density(values: np.ndarray, given: Conditional, values_bar: np.ndarray) -> float:
    """Return log p(path, data | values), with y integrated out.

    The gradient is added to `values_bar`, which the caller must have initialised.
    """
    indices, n, sources = given.indices, len(given.indices.size), site_indices(given.indices)
    read_prior(values, indices, given.law, given.dynamics)
    if not read_channels(n, values, sources, given.readings, 0):
        return -np.inf
    return with_path_prior(_evidence(given, given.collapsed_rows), values, given, values_bar)


@loop
def with_path_prior(
    total: float, values: np.ndarray, given: Conditional, values_bar: np.ndarray
) -> float:
    """Return the data's log-density `total` plus that of the path.

    The gradient of the first must already be in `given`. Both gradients are added to `values_bar`.
    """
    indices, n, sources = given.indices, len(given.indices.size), site_indices(given.indices)
    if len(given.starts):
        total += path_log_density(given.starts, given.statistics, given.law, given.law_bar)
    if not total > -np.inf:
        return -np.inf
    if len(given.starts):
        pull_back_law(given.law_bar, indices, values_bar)
    _scatter(given.dynamics_bar.coefficients, indices.coefficients, values_bar)
    _scatter(given.dynamics_bar.initial, indices.initial, values_bar)
    pull_back_channels(n, values, sources, given.readings, 0, values_bar)
    return total


@kernel
def log_density_of(
    values: np.ndarray, path: Path, indices: SystemIndices, with_prior: bool
) -> float:
    """Return `log_density` for a caller that needs it once, and without its gradient."""
    return log_density(values, condition_on(path, indices, with_prior), np.zeros(len(values)))
