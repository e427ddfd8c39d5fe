"""This module splits the likelihood of a process without an SDE at the rows whose mode is known.

A gap is *settled* if the modes at both of its ends are known, and no term ties them. It is then a
factor of its own, which `kernels.densities.known_modes` computes. The rest is a smaller hidden
Markov model. It has the other gaps, and every row that they touch or that has further data. A new
series starts there after each settled gap, in the known mode.
"""

import numpy as np

from pymc_ssde.kernels.densities.known_modes import KnownFactors, SplitIndices
from pymc_ssde.kernels.densities.tables import Entries, TableIndices
from pymc_ssde.kernels.hmm.gap_matrices import distinct_gaps
from pymc_ssde.kernels.linalg.arrays import Rows
from pymc_ssde.kernels.linalg.lanes import LANES

_LEAST_SETTLED = 0.25  # the share of the gaps, for a split to pay


def _known_modes(tables: TableIndices, constants: np.ndarray) -> np.ndarray:
    """Return the one mode that the data allow at each row, or -1 if there is not just one."""
    allowed = np.ones((len(tables.gaps.before), tables.system.rates.shape[1]), bool)
    entries, modes = np.nonzero((constants == -np.inf)[tables.by_row.indices])
    allowed[tables.by_row.rows[entries], modes] = False
    return np.where(allowed.sum(axis=1) == 1, allowed.argmax(axis=1), -1)


def _in_batches(array: np.ndarray) -> np.ndarray:
    """Cut the last axis of an array into lanes, and put the axis of the batches first."""
    lanes = array.reshape(*array.shape[:-1], array.shape[-1] // LANES, LANES)
    return np.ascontiguousarray(np.moveaxis(lanes, -2, 0))


def _factors(
    tables: TableIndices, modes: np.ndarray, settled: np.ndarray, constants: np.ndarray
) -> KnownFactors:
    """Return the distinct factors of the known first modes, and of the gaps before some rows."""
    system, gaps, n_modes = tables.system, tables.gaps, tables.system.rates.shape[1]
    later, shape = np.flatnonzero(settled), (len(gaps.lengths), n_modes, n_modes)
    # Gaps of like length share a batch, since its longest series serves all of its lanes.
    parts = np.argsort(gaps.by_length)[gaps.before[later]], modes[later - 1], modes[later]
    keys, counts = np.unique(np.ravel_multi_index(parts, shape), return_counts=True)
    padding = 0, -len(keys) % LANES
    ranks, *ends = np.unravel_index(np.pad(keys, padding, "edge"), shape)
    own, jumps = gaps.by_length[ranks], np.argwhere((constants != 0)[system.rates].any(axis=0))
    starts = np.c_[system.init_probs, modes[system.rows.first[:-1]]]
    starts = np.column_stack(np.unique(starts[starts[:, -1] >= 0], axis=0, return_counts=True))
    return KnownFactors(
        np.ascontiguousarray(jumps),
        _in_batches(system.rates[gaps.groups[own], jumps[:, :1], jumps[:, 1:]]),
        _in_batches(np.array([gaps.lengths[own], np.pad(counts, padding), gaps.entries[own]])),
        _in_batches(1.0 * (np.array(ends)[:, None] == np.arange(n_modes)[:, None])),
        np.unique(system.rates),
        np.ascontiguousarray(starts),
    )


def _rest(
    tables: TableIndices, modes: np.ndarray, opens: np.ndarray, kept: np.ndarray, bits: np.ndarray
) -> TableIndices:
    """Return the tables of the `kept` rows alone, with a series from each row that `opens` one."""
    system, rows, numbers = tables.system, tables.system.rows, np.cumsum(kept) - 1
    starts = np.flatnonzero(opens & kept)
    certain = bits[1 * (modes[starts, None] == np.arange(system.rates.shape[1]))]
    given = system.init_probs[np.searchsorted(rows.first, starts, "right") - 1]
    used, groups = np.unique(np.r_[rows.rate_group[kept], 0], return_inverse=True)
    entered = rows.entered[kept] if len(rows.entered) else rows.entered
    first = np.r_[numbers[starts], kept.sum()]
    system = system._replace(
        rows=Rows(rows.times[kept], first, groups[:-1], rows.sde_group[kept], entered),
        rates=system.rates[used],
        init_probs=np.where(modes[starts, None] >= 0, certain, given),
        site_first=system.site_first[np.r_[kept, True]],
        alike=np.where(kept[system.alike], numbers[system.alike], numbers)[kept],
    )
    by_row, by_pair = (
        Entries(numbers[own.rows[kept[own.rows]]], own.indices[kept[own.rows]])
        for own in (tables.by_row, tables.by_pair)
    )
    normals = tables.groups._replace(rows=numbers[tables.groups.rows].astype(np.uint32))
    return TableIndices(system, distinct_gaps(system.rows), by_row, by_pair, normals)


def split_at_known_modes(
    tables: TableIndices, values: np.ndarray, bits: np.ndarray
) -> SplitIndices | None:
    """Split the tables into factors and a rest, or return None if few gaps are settled.

    `values` needs to hold only the constants, and `bits` are the indices of 0 and 1 in it.
    """
    system, by_row = tables.system, tables.by_row
    constants = np.where(np.arange(len(values)) < system.n_varying, np.nan, values)
    modes, has_gap = _known_modes(tables, constants), tables.gaps.before < len(tables.gaps.lengths)
    settled = has_gap & (modes >= 0) & (np.roll(modes, 1) >= 0)
    settled[tables.by_pair.rows] = False
    if not settled.sum() > _LEAST_SETTLED * has_gap.sum():
        return None
    unsettled = has_gap & ~settled
    kept = unsettled | np.roll(unsettled, -1) | (modes < 0) | (np.diff(system.site_first) > 0)
    own = constants[by_row.indices[np.arange(len(by_row.rows)), modes[by_row.rows]]]
    kept[by_row.rows[own != 0]] = True
    kept[tables.by_pair.rows] = kept[tables.by_pair.rows - 1] = True  # even from two series
    rest = _rest(tables, modes, ~unsettled, kept, bits)
    return SplitIndices(tables, _factors(tables, modes, settled, constants), rest)
