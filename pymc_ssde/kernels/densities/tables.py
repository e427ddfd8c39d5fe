"""The density of a vector of values for a process without an SDE, with z summed out or given.

The data are then tables: the log-likelihood of each row in each mode, and of each pair of adjacent
rows in each pair of modes. Normal terms are worked out here, and the model's graph supplies the
entries of all others as values.
"""

import math
from typing import NamedTuple

import numpy as np

from ..ctmc.paths import modes_at_rows, path_log_density, path_statistics
from ..hmm.gap_matrices import Gaps, MatricesBar, blank_matrices_bar
from ..hmm.summing import ModeChain, mode_chain, sum_backward, sum_forward
from ..jit.compilation import inline, inner_kernel, kernel, loop
from ..kalman.sites import (
    Readings,
    blank_readings,
    clear_representatives,
    pull_back_channels,
    read_channels,
)
from ..linalg.arrays import VARIANCE, Path
from ..linalg.gaussian import LOG_2PI
from .assembly import (
    SystemIndices,
    blank_law,
    layers_by_turn,
    pull_back_law,
    read_law,
    site_indices,
)


class Entries(NamedTuple):
    """The entries of some terms. Each has a place for every mode, or for every pair of modes."""

    rows: np.ndarray  # (E,) of a pair, the later one
    places: np.ndarray  # (E, K or K²)


class TableIndices(NamedTuple):
    """Where the tables of a process stand in the vector of values."""

    system: SystemIndices
    gaps: Gaps
    by_row: Entries
    by_pair: Entries


class Tables(NamedTuple):
    """What `table_log_density` needs, and its room to work in."""

    indices: TableIndices
    chain: ModeChain
    bar: MatricesBar
    modes: np.ndarray  # (N,) of a given path; empty if z is summed out
    starts: np.ndarray
    statistics: np.ndarray
    readings: Readings  # a turn for each mode, or one along the path


@inner_kernel
def tables_for(path: Path, indices: TableIndices, summed: bool) -> Tables:
    system, law = indices.system, blank_law(indices.system)
    (n_groups, n_modes), rows = law.exits.shape, system.rows
    chain = mode_chain(law, indices.gaps, len(indices.by_pair.rows) > 0)
    modes, starts = np.empty(0, np.int64), np.empty(len(rows.first) - 1, np.int64)
    statistics = np.empty((0, 0, 0))
    if not summed:
        modes, statistics = (
            modes_at_rows(path, rows),
            path_statistics(path, rows, n_groups, n_modes),
        )
        for series in range(len(starts)):
            starts[series] = path.modes[path.first[series]]
    layers = layers_by_turn(system, n_modes if summed else 1, modes)
    readings = blank_readings(site_indices(system), system.alike, layers, 0)
    bar = blank_matrices_bar(chain.matrices, blank_law(system))
    return Tables(indices, chain, bar, modes, starts, statistics, readings)


@loop
def _fill_normals(values: np.ndarray, work: Tables) -> None:
    """Set a column of the table in each turn. A bad spread gives NaN, which rules its mode out."""
    system, table, readings = work.indices.system, work.chain.table, work.readings
    for cell in range(table.size):
        table.flat[cell] = 0.0
    first = system.site_first
    for turn in range(len(readings.layers) if len(system.kinds) else 0):
        variance, level, precision = 1.0, LOG_2PI, 1.0
        read_channels(len(system.size), values, site_indices(system), readings, turn)
        for row in range(len(table)):
            shift = first[readings.representatives[turn, row]] - first[row]
            for channel in range(first[row], first[row + 1]):
                if readings.channels[turn, channel + shift, VARIANCE] != variance:
                    variance = readings.channels[turn, channel + shift, VARIANCE]
                    level, precision = math.log(variance) + LOG_2PI, 1.0 / variance
                table[row, turn] -= 0.5 * (readings.values[turn, channel] ** 2 * precision + level)


@loop
def _pull_back_normals(values: np.ndarray, work: Tables, values_bar: np.ndarray) -> None:
    """The table holds the weight of each row in each turn."""
    system, readings = work.indices.system, work.readings
    first, sources = system.site_first, site_indices(system)
    for turn in range(len(readings.layers) if len(system.kinds) else 0):
        clear_representatives(first, readings, turn)
        for row in range(len(first) - 1):
            weight, shift = (
                work.chain.table[row, turn],
                first[readings.representatives[turn, row]] - first[row],
            )
            for channel in range(first[row], first[row + 1]):
                variance = readings.channels[turn, channel + shift, VARIANCE]
                precision = 1.0 / variance if weight > 0.0 else 0.0
                pull = readings.values[turn, channel] * precision if weight > 0.0 else 0.0
                readings.values_bar[channel] = -weight * pull
                spread_bar = 0.5 * weight * (pull * pull - precision)
                readings.channels_bar[channel + shift, VARIANCE] += spread_bar
        pull_back_channels(len(system.size), values, sources, readings, turn, values_bar)


@inline
def _add_entries(values: np.ndarray, entries: Entries, table: np.ndarray) -> None:
    width = entries.places.shape[1]
    for entry in range(len(entries.rows)):
        for case in range(width):
            table.flat[entries.rows[entry] * width + case] += values[entries.places[entry, case]]


@inline
def _pull_back_entries(table: np.ndarray, entries: Entries, values_bar: np.ndarray) -> None:
    width = entries.places.shape[1]
    for entry in range(len(entries.rows)):
        for case in range(width):
            values_bar[entries.places[entry, case]] += table.flat[
                entries.rows[entry] * width + case
            ]


@loop
def _fill_chain(values: np.ndarray, work: Tables) -> None:
    indices, chain = work.indices, work.chain
    read_law(values, indices.system, chain.law)
    _fill_normals(values, work)
    for cell in range(chain.pairs.size):
        chain.pairs.flat[cell] = 0.0
    _add_entries(values, indices.by_row, chain.table)
    _add_entries(values, indices.by_pair, chain.pairs)


@loop
def _summed_log_density(values: np.ndarray, work: Tables, values_bar: np.ndarray) -> float:
    _fill_chain(values, work)
    total = sum_forward(work.chain)[0]
    if total > -np.inf:
        sum_backward(work.chain, work.bar)
        _pull_back_entries(work.chain.table, work.indices.by_row, values_bar)
        _pull_back_entries(work.chain.pairs, work.indices.by_pair, values_bar)
    return total


@loop
def _log_density_along(values: np.ndarray, work: Tables, values_bar: np.ndarray) -> float:
    indices, table, modes = work.indices, work.chain.table, work.modes
    read_law(values, indices.system, work.chain.law)
    _fill_normals(values, work)
    total = path_log_density(work.starts, work.statistics, work.chain.law, work.bar.law)
    for row in range(len(modes)):
        total, table[row, 0] = total + table[row, 0], 1.0
    for paired, entries in enumerate((indices.by_row, indices.by_pair)):
        for entry in range(len(entries.rows)):
            row = entries.rows[entry]
            place = entries.places[entry, paired * modes[row - 1] * table.shape[1] + modes[row]]
            total += values[place]
            values_bar[place] += 1.0
    return total


@loop
def table_log_density(values: np.ndarray, work: Tables, values_bar: np.ndarray) -> float:
    """log p(data | values), or with the path if one is given. Adds the gradient to `values_bar`."""
    if len(work.modes):
        total = _log_density_along(values, work, values_bar)
    else:
        total = _summed_log_density(values, work, values_bar)
    if not abs(total) < np.inf:
        return -np.inf
    pull_back_law(work.bar.law, work.indices.system, values_bar)
    _pull_back_normals(values, work, values_bar)
    return total


@kernel
def filled_chain(values: np.ndarray, path: Path, indices: TableIndices) -> ModeChain:
    work = tables_for(path, indices, True)
    _fill_chain(values, work)
    return work.chain


@kernel
def table_density_of(
    values: np.ndarray, path: Path, indices: TableIndices, summed: bool
) -> tuple[float, np.ndarray]:
    """`table_log_density` once; with z `summed` out, also the chance of each mode at each row."""
    work = tables_for(path, indices, summed)
    return table_log_density(values, work, np.zeros(len(values))), work.chain.table
