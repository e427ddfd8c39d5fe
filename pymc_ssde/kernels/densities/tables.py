"""Compute the log-density of the parameters of a process without an SDE, with its gradient.

The modes at the rows are then a hidden Markov chain, and the likelihood is a set of *tables*: gᵢ(k)
for row i in mode k, and gᵢ(j, k) for two adjacent rows in the modes j and k. With Λ the generator
of z, the forward algorithm (`hmm.summing`) sums z out:

    αᵢ(k) = gᵢ(k) Σⱼ αᵢ₋₁(j) exp(Λ gapᵢ)[j, k] gᵢ(j, k),    p(data) = Σₖ α_last(k).

The gradient in an entry of a log table is the posterior probability of its mode, or pair of modes.
Given a path instead, the density is that of the path times the entries along it.

The tables of normal observations are worked out in `normal_groups` if they are independent, and
otherwise here. The model's graph supplies the entries of all others, in the vector of values that
`assembly` describes.
"""

import math
from typing import NamedTuple

import numpy as np

from ..ctmc.paths import modes_at_rows, path_log_density, path_statistics
from ..hmm.backward_sampling import Drawn, draw_path
from ..hmm.gap_matrices import Gaps, MatricesBar, blank_matrices_bar
from ..hmm.summing import ModeChain, mode_chain, sum_backward, sum_forward
from ..jit.compilation import inline, kernel, loop, shared_kernel, shared_loop
from ..jit.streams import Stream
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
from .normal_groups import NormalGroups, add_groups, groups_log_density, pull_back_groups, sum_along


class Entries(NamedTuple):
    """Locates log-likelihoods in the values, with an index for each mode or pair of modes."""

    rows: np.ndarray  # (E,) the row of each entry, or the later row of a pair
    indices: np.ndarray  # (E, K or K²) indices into the values


class TableIndices(NamedTuple):
    """Says where the tables of a process stand in the vector of values."""

    system: SystemIndices
    gaps: Gaps
    by_row: Entries
    by_pair: Entries
    groups: NormalGroups  # with all normal observations, or none


class Tables(NamedTuple):
    """Holds what `table_log_density` needs, and its workspace."""

    indices: TableIndices
    chain: ModeChain
    bar: MatricesBar
    modes: np.ndarray  # (N,) the modes of a given path; empty if z is summed out
    starts: np.ndarray
    statistics: np.ndarray
    sums: np.ndarray  # of the normal groups along the modes
    readings: Readings  # of any other normal observations: a turn for each mode, or one for a path


@shared_kernel
def tables_for(path: Path, indices: TableIndices, summed: bool) -> Tables:
    """Prepare for calls of `table_log_density`, with z `summed` out or else along `path`."""
    system, law, groups = indices.system, blank_law(indices.system), indices.groups
    (n_groups, n_modes), rows = law.exits.shape, system.rows
    chain = mode_chain(law, indices.gaps, len(indices.by_pair.rows) > 0)
    modes, starts = np.empty(0, np.int64), np.empty(len(rows.first) - 1, np.int64)
    statistics = np.empty((0, 0, 0))
    sums = np.zeros((0 if summed else len(groups.means), n_modes, 4))
    if not summed:
        modes, statistics = (
            modes_at_rows(path, rows),
            path_statistics(path, rows, n_groups, n_modes),
        )
        for series in range(len(starts)):
            starts[series] = path.modes[path.first[series]]
        sum_along(groups, modes, sums)
    turns = 0 if len(groups.rows) == len(system.kinds) else n_modes if summed else 1
    layers = layers_by_turn(system, turns, modes)
    readings = blank_readings(site_indices(system), system.alike, layers, 0)
    bar = blank_matrices_bar(chain.matrices, blank_law(system))
    return Tables(indices, chain, bar, modes, starts, statistics, sums, readings)


@loop
def _fill_normals(values: np.ndarray, work: Tables) -> None:
    """Set the table to the log-likelihood of the `readings`, one column for each turn.

    Invalid noise gives NaN, which rules its mode out.
    """
    system, table, readings = work.indices.system, work.chain.table, work.readings
    for cell in range(table.size):
        table.flat[cell] = 0.0
    first = system.site_first
    for turn in range(len(readings.layers)):
        variance, constant, precision = 1.0, LOG_2PI, 1.0
        read_channels(len(system.size), values, site_indices(system), readings, turn)
        for row in range(len(table)):
            shift = first[readings.representatives[turn, row]] - first[row]
            for channel in range(first[row], first[row + 1]):
                if readings.channels[turn, channel + shift, VARIANCE] != variance:
                    variance = readings.channels[turn, channel + shift, VARIANCE]
                    constant, precision = math.log(variance) + LOG_2PI, 1.0 / variance
                table[row, turn] -= 0.5 * (
                    readings.values[turn, channel] ** 2 * precision + constant
                )


@loop
def _pull_back_normals(values: np.ndarray, work: Tables, values_bar: np.ndarray) -> None:
    """Reverse `_fill_normals`, adding to `values_bar`.

    By now the table must hold the weight of each row in each turn, which is the gradient in it.
    """
    system, readings = work.indices.system, work.readings
    first, sources = system.site_first, site_indices(system)
    for turn in range(len(readings.layers)):
        clear_representatives(first, readings, turn)
        for row in range(len(first) - 1):
            weight, shift = (
                work.chain.table[row, turn],
                first[readings.representatives[turn, row]] - first[row],
            )
            for channel in range(first[row], first[row + 1]):
                variance = readings.channels[turn, channel + shift, VARIANCE]
                precision = 1.0 / variance if weight > 0.0 else 0.0
                weighted = readings.values[turn, channel] * precision if weight > 0.0 else 0.0
                readings.values_bar[channel] = -weight * weighted
                variance_bar = 0.5 * weight * (weighted * weighted - precision)
                readings.channels_bar[channel + shift, VARIANCE] += variance_bar
        pull_back_channels(len(system.size), values, sources, readings, turn, values_bar)


@inline
def _add_entries(values: np.ndarray, entries: Entries, table: np.ndarray) -> None:
    """Add the log-likelihoods that the model's graph supplies to a table."""
    width = entries.indices.shape[1]
    for entry in range(len(entries.rows)):
        for case in range(width):
            table.flat[entries.rows[entry] * width + case] += values[entries.indices[entry, case]]


@inline
def _pull_back_entries(table: np.ndarray, entries: Entries, values_bar: np.ndarray) -> None:
    """Reverse `_add_entries`, given a table that holds the gradient in itself."""
    width = entries.indices.shape[1]
    for entry in range(len(entries.rows)):
        for case in range(width):
            values_bar[entries.indices[entry, case]] += table.flat[
                entries.rows[entry] * width + case
            ]


@shared_loop
def _fill_chain(values: np.ndarray, work: Tables) -> None:
    """Fill the rates and both tables of the hidden Markov chain from the values."""
    indices, chain = work.indices, work.chain
    read_law(values, indices.system, chain.law)
    _fill_normals(values, work)
    add_groups(values, indices.groups, chain.table)
    for cell in range(chain.pairs.size):
        chain.pairs.flat[cell] = 0.0
    _add_entries(values, indices.by_row, chain.table)
    _add_entries(values, indices.by_pair, chain.pairs)


@loop
def _summed_log_density(values: np.ndarray, work: Tables, values_bar: np.ndarray) -> float:
    """Return the log-density with z summed out, and leave posterior probabilities in the tables."""
    _fill_chain(values, work)
    total = sum_forward(work.chain)[0]
    if total > -np.inf:
        sum_backward(work.chain, work.bar)
        _pull_back_entries(work.chain.table, work.indices.by_row, values_bar)
        _pull_back_entries(work.chain.pairs, work.indices.by_pair, values_bar)
        pull_back_law(work.bar.law, work.indices.system, values_bar)
        pull_back_groups(values, work.indices.groups, work.chain.table, values_bar)
        _pull_back_normals(values, work, values_bar)
    return total


@loop
def _log_density_along(values: np.ndarray, work: Tables, values_bar: np.ndarray) -> float:
    """Return the log-density of the given path and the data."""
    indices, table, modes = work.indices, work.chain.table, work.modes
    read_law(values, indices.system, work.chain.law)
    total = path_log_density(work.starts, work.statistics, work.chain.law, work.bar.law)
    pull_back_law(work.bar.law, indices.system, values_bar)
    total += groups_log_density(values, indices.groups, work.sums, values_bar)
    if len(work.readings.layers):
        _fill_normals(values, work)
        for row in range(len(modes)):
            total, table[row, 0] = total + table[row, 0], 1.0
        _pull_back_normals(values, work, values_bar)
    for paired, entries in enumerate((indices.by_row, indices.by_pair)):
        for entry in range(len(entries.rows)):
            row = entries.rows[entry]
            index = entries.indices[entry, paired * modes[row - 1] * table.shape[1] + modes[row]]
            total += values[index]
            if index < indices.system.n_varying:
                values_bar[index] += 1.0
    return total


@shared_loop
def table_log_density(values: np.ndarray, work: Tables, values_bar: np.ndarray) -> float:
    """Return log p(data | values), or log p(path, data | values) if `work` has a path.

    The gradient is added to `values_bar`.
    """
    if len(work.modes):
        total = _log_density_along(values, work, values_bar)
    else:
        total = _summed_log_density(values, work, values_bar)
    return total if abs(total) < np.inf else -np.inf


@kernel
def filled_chain(values: np.ndarray, path: Path, indices: TableIndices) -> ModeChain:
    """Return the hidden Markov chain of the modes at these values, ready for a forward pass."""
    work = tables_for(path, indices, True)
    _fill_chain(values, work)
    return work.chain


@kernel
def draw_path_at(
    values: np.ndarray,
    path: Path,
    indices: TableIndices,
    max_entries: int,
    stream: Stream,
) -> Drawn:
    """Draw a path of at most so many entries from its posterior at these values."""
    chain = filled_chain(values, path, indices)
    return draw_path(chain, indices.system.rows, max_entries, stream.rng)


@kernel
def table_density_of(
    values: np.ndarray, path: Path, indices: TableIndices, summed: bool
) -> tuple[float, np.ndarray]:
    """Return `table_log_density` for a caller that needs it once, and the table that it leaves.

    With z `summed` out, that table holds the posterior probability of each mode at each row.
    """
    work = tables_for(path, indices, summed)
    return table_log_density(values, work, np.zeros(len(values))), work.chain.table
