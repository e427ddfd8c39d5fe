"""Building a `SwitchingSystem` from a vector of values, and that vector's density given a path.

Broadcasting, stacking and indexing of parameters are all done ahead of time on arrays of indices,
so that the compiled part of a model only has to produce the few numbers that really vary.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..ctmc.paths import is_jump_law, modes_at_rows, path_log_density, path_statistics, sum_exits
from ..jit.compilation import (
    choice,
    inline,
    inner_kernel,
    kernel,
    loop,
    shared_kernel,
    shared_loop,
)
from ..kalman.collapsing import (
    CollapsedRows,
    collapse,
    collapsed_sites,
    finish_collapsed,
    with_notes,
)
from ..kalman.evidence import Tape, are_dynamics, lay_tape, log_evidence
from ..kalman.filtering import site_layer
from ..kalman.series import DynamicsBar, blank_bar
from ..kalman.sites import (
    Readings,
    SiteIndices,
    blank_readings,
    clear_representatives,
    fill_followers,
    pull_back_channels,
    read_channels,
)
from ..kalman.transitions import blank_dynamics, expand_series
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
    # The rest only saves work.
    alike: np.ndarray = np.zeros(0, np.int64)  # (0 or N,) a row with the same loadings and spreads
    n_varying: int = 2**32  # values at later places are constants
    cadence: Cadence = Cadence()
    collapsed_rows: CollapsedRows | None = None


class Conditional(NamedTuple):
    """What `log_density` needs of a fixed path, and its room to work in."""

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
    for cell in range(indices.size):
        array.flat[cell] = values[indices.flat[cell]]


@loop
def _scatter(array: np.ndarray, indices: np.ndarray, values: np.ndarray) -> None:
    for cell in range(indices.size):
        values[indices.flat[cell]] += array.flat[cell]


@shared_kernel
def blank_law(indices: SystemIndices) -> JumpLaw:
    shape = indices.rates.shape
    return JumpLaw(np.empty(shape), np.empty(shape[:2]), np.empty(indices.init_probs.shape))


@shared_kernel
def _blank_dynamics(indices: SystemIndices) -> Dynamics:
    coefficients, initial = np.empty(indices.coefficients.shape), np.empty(indices.initial.shape)
    n_modes = indices.rates.shape[1]
    return blank_dynamics(indices.size, n_modes, coefficients, initial, indices.cadence)


@inline
def site_indices(indices: SystemIndices) -> SiteIndices:
    return SiteIndices(indices.site_first, indices.kinds, indices.sources, indices.n_varying)


@shared_kernel
def layers_by_turn(indices: SystemIndices, turns: int, modes: np.ndarray) -> np.ndarray:
    """A turn for each mode, or one along these modes."""
    layers = np.empty((turns, len(indices.site_first) - 1), np.int64)
    for turn in range(turns):
        for row in range(layers.shape[1]):
            mode = modes[row] if len(modes) else turn
            layers[turn, row] = mode if len(indices.sources) > 1 else 0
    return layers


@loop
def read_law(values: np.ndarray, indices: SystemIndices, law: JumpLaw) -> None:
    _gather(values, indices.rates, law.rates)
    _gather(values, indices.init_probs, law.init_probs)
    sum_exits(law)


@loop
def pull_back_law(law_bar: JumpLaw, indices: SystemIndices, values_bar: np.ndarray) -> None:
    _scatter(law_bar.rates, indices.rates, values_bar)
    _scatter(law_bar.init_probs, indices.init_probs, values_bar)


@shared_loop
def read_prior(
    values: np.ndarray, indices: SystemIndices, law: JumpLaw, dynamics: Dynamics
) -> None:
    read_law(values, indices, law)
    _gather(values, indices.coefficients, dynamics.coefficients)
    _gather(values, indices.initial, dynamics.initial)
    expand_series(dynamics)


@inner_kernel
def _read_all(
    values: np.ndarray, indices: SystemIndices, spare: int
) -> tuple[JumpLaw, Dynamics, Readings, bool]:
    law, dynamics, sources = blank_law(indices), _blank_dynamics(indices), site_indices(indices)
    read_prior(values, indices, law, dynamics)
    layers = layers_by_turn(indices, len(indices.sources), np.empty(0, np.int64))
    readings = blank_readings(sources, indices.alike, layers, spare)
    readable = False  # in some mode; another's bad noise is NaN, which only rules that mode out
    for turn in range(len(layers)):
        readable |= read_channels(len(indices.size), values, sources, readings, turn)
    return law, dynamics, readings, readable and is_jump_law(law) and are_dynamics(dynamics)


@kernel
def assemble(
    values: np.ndarray, indices: SystemIndices, mode_terms: np.ndarray
) -> tuple[SwitchingSystem, bool]:
    """The system, and whether its rates, covariances and noise levels are what they must be."""
    law, dynamics, readings, valid = _read_all(values, indices, 0)
    for turn in range(len(readings.layers)):
        fill_followers(indices.site_first, readings, turn)
    sites = Sites(indices.site_first, readings.channels, mode_terms)
    return SwitchingSystem(indices.rows, law, dynamics, sites), valid


@kernel
def assemble_collapsed(
    values: np.ndarray, indices: SystemIndices, mode_terms: np.ndarray
) -> tuple[SwitchingSystem, bool]:
    """As `assemble`, for indices with `collapsed_rows`: it has the same evidence, and fewer channels."""
    size, first, collapsed_rows = (
        indices.size,
        indices.site_first,
        with_notes(indices.collapsed_rows),
    )
    law, dynamics, readings, valid = _read_all(
        values, indices, len(size) * len(collapsed_rows.rows)
    )
    terms = mode_terms.copy() if len(mode_terms) else np.zeros((len(first) - 1, dynamics.n_modes))
    sites = collapsed_sites(size, first, collapsed_rows, readings, terms)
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
def _no_collapsed_rows(collapsed_rows: None) -> tuple[None, int]:
    return None, 0


@inner_kernel
def _some_collapsed_rows(collapsed_rows: CollapsedRows) -> tuple[CollapsedRows, int]:
    return with_notes(collapsed_rows), len(collapsed_rows.rows)


@choice
def _own_collapsed_rows(collapsed_rows: Any) -> Callable:
    """With room to work in, and the number of their rows."""
    return _some_collapsed_rows if hasattr(collapsed_rows, "fields") else _no_collapsed_rows


@shared_kernel
def condition_on(path: Path, indices: SystemIndices, with_prior: bool) -> Conditional:
    rows, n_groups, n_modes = indices.rows, indices.rates.shape[0], indices.rates.shape[1]
    starts = np.empty(len(rows.first) - 1 if with_prior else 0, np.int64)
    for series in range(len(starts)):
        starts[series] = path.modes[path.first[series]]
    (collapsed_rows, count), dynamics = (
        _own_collapsed_rows(indices.collapsed_rows),
        _blank_dynamics(indices),
    )
    layers = layers_by_turn(indices, 1, modes_at_rows(path, rows))
    readings = blank_readings(
        site_indices(indices), indices.alike, layers, count * len(indices.size)
    )
    return Conditional(
        indices,
        collapsed_rows,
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
    """log p(path, sites | values) with y integrated out. Its gradient is added to `values_bar`."""
    indices, n, sources = given.indices, len(given.indices.size), site_indices(given.indices)
    read_prior(values, indices, given.law, given.dynamics)
    if not read_channels(n, values, sources, given.readings, 0):
        return -np.inf
    return with_path_prior(_evidence(given, given.collapsed_rows), values, given, values_bar)


@loop
def with_path_prior(
    total: float, values: np.ndarray, given: Conditional, values_bar: np.ndarray
) -> float:
    """Add the path's density to that of the sites, and pull the gradients of both back."""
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
    """`log_density` for a caller that needs it once, and without its gradient."""
    return log_density(values, condition_on(path, indices, with_prior), np.zeros(len(values)))
