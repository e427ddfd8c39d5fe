"""This module computes the transition matrices of the modes at the rows, and their gradient.

A gap of length h has the matrix exp(Λ h), which is multiplied by the rates if a known jump ends the
gap (see `ctmc.entries`). Each of the P distinct gaps gets one matrix. So does the first row of each
of the S series, with `init_probs` in every row of the matrix.

Gaps with the same rates share the powers of one matrix if that pays (`ctmc.mode_transitions`).
Otherwise only the rows of each matrix that the data can reach are computed (`gap_batches`).
"""

import math
from typing import NamedTuple

import numpy as np

from ..ctmc.mode_transitions import (
    Switching,
    blank_switching,
    exponentiate,
    fastest_exit,
    fill_powers,
    pull_back_exponential,
    pull_back_powers,
)
from ..jit.compilation import inline, inner_kernel, loop, shared_loop
from ..linalg.arrays import JumpLaw, Rows
from ..linalg.lanes import LANES
from .gap_batches import Batch, blank_batch, pull_back_series, sum_series, uniformize_batch

_MOST_IN_BATCH = 16.0  # Ω h; beyond it, squaring a matrix takes less time
_TOO_MANY_EVENTS, _MAX_HALVINGS = 1e15, 64  # expected in one gap, and the squarings that this takes


class Gaps(NamedTuple):
    """Lists the distinct gaps between rows, each of which needs one transition matrix."""

    groups: np.ndarray  # (P,) the group of rates, in ascending order
    lengths: np.ndarray  # (P,)
    entries: np.ndarray  # (P,) whether a jump ends it
    counts: np.ndarray  # (P,) how many gaps are like it
    by_length: np.ndarray  # (P,) the indices that sort the gaps by length
    before: np.ndarray  # (N,) the gap that leads into each row; P + series for a series' first


def distinct_gaps(rows: Rows) -> Gaps:
    """Find the gaps that differ in their rates, their length, or whether a known jump ends them."""
    later = np.ones(len(rows.times), bool)
    later[rows.first[:-1]] = False
    lengths, kinds = np.unique(np.diff(rows.times)[later[1:]], return_inverse=True)
    count = max(len(lengths), 1)
    entered = rows.entered[later] >= 0 if len(rows.entered) else False
    keys = 2 * (rows.rate_group[:-1][later[1:]] * count + kinds) + entered
    keys, which, counts = np.unique(keys, return_inverse=True, return_counts=True)
    before = np.empty(len(later), np.int64)
    before[later], before[~later] = which, len(keys) + np.arange(len(rows.first) - 1)
    lengths = lengths[keys // 2 % count]
    by_length = np.argsort(lengths, kind="stable")
    return Gaps(keys // 2 // count, lengths, keys % 2 == 1, counts, by_length, before)


class Matrices(NamedTuple):
    """Holds the transition matrices, and the workspace in which they are computed."""

    values: np.ndarray  # (P + S, K, K); a row that is not `needed` is merely finite
    needed: np.ndarray  # (P + S, K) the modes that a gap can start from
    batched: np.ndarray  # (P,) whether `gap_batches` computes it
    speeds: np.ndarray  # (G,) Ω
    unentered: np.ndarray  # (P, K, K) before the jump that ends a gap, where one does
    work: Switching
    batch: Batch
    loaded: np.ndarray  # (2, lanes) the gap and the starting mode in each lane of the batch


class MatricesBar(NamedTuple):
    """Holds the gradient in the law and in the matrices, and the workspace to compute it."""

    law: JumpLaw
    values: np.ndarray
    powers: np.ndarray  # the gradient in the powers of one group
    squares: np.ndarray  # workspace for a matrix before each squaring


@inner_kernel
def blank_matrices(law: JumpLaw, gaps: Gaps) -> Matrices:
    """Allocate the matrices of these gaps, for `fill_matrices` to fill."""
    n_gaps, (n_series, n_modes) = len(gaps.lengths), law.init_probs.shape
    return Matrices(
        np.zeros((n_gaps + n_series, n_modes, n_modes)),
        np.empty((n_gaps + n_series, n_modes), np.bool_),
        np.empty(n_gaps, np.bool_),
        np.empty(len(law.rates)),
        np.empty((n_gaps, n_modes, n_modes)),
        blank_switching(law),
        blank_batch(n_modes, _MOST_IN_BATCH + 1.0),  # with a margin for rounding
        np.empty((2, LANES), np.uint32),
    )


@inner_kernel
def blank_matrices_bar(matrices: Matrices, law_bar: JumpLaw) -> MatricesBar:
    """Allocate the workspace with which `pull_back_matrices` writes a gradient into `law_bar`."""
    n_modes = matrices.values.shape[1]
    buffers = np.zeros(matrices.work.powers.shape), np.empty((_MAX_HALVINGS, n_modes, n_modes))
    return MatricesBar(law_bar, np.empty(matrices.values.shape), *buffers)


@inline
def _batches_pay(n_rows: float, n_gaps: float, n_modes: int) -> bool:
    """Tell whether batches beat shared powers, for a group that needs `n_rows` rows of matrices."""
    return n_rows <= 1.5 * n_gaps + 2 * n_modes * n_modes


@shared_loop
def _choose_methods(law: JumpLaw, gaps: Gaps, table: np.ndarray, matrices: Matrices) -> bool:
    """Decide which gaps go into batches. Return False if the rates are too high for any method."""
    needed, n_modes, start = matrices.needed, table.shape[1], 0
    # A few matrices take less time than a search for the parts of them that are needed.
    are_few = 16 * needed.size < len(table)
    for cell in range(needed.size):
        needed.flat[cell] = are_few
    for row in range(0 if are_few else len(table) - 1):
        gap = max(gaps.before[row + 1], 0)  # An index that cannot be negative makes faster code.
        for mode in range(n_modes):
            if table[row, mode] > -np.inf:
                needed[gap, mode] = True
    while start < len(gaps.lengths):
        group, stop, count = gaps.groups[start], start, 0
        while stop < len(gaps.lengths) and gaps.groups[stop] == group:
            for mode in range(n_modes):
                count += needed[stop, mode]
            stop += 1
        matrices.speeds[group], pays = (
            fastest_exit(law, group),
            _batches_pay(count, stop - start, n_modes),
        )
        for gap in range(start, stop):
            events = matrices.speeds[group] * gaps.lengths[gap]
            if not events < _TOO_MANY_EVENTS:
                return False
            matrices.batched[gap] = pays and events <= _MOST_IN_BATCH
        start = stop
    return True


@loop
def _load_batch(law: JumpLaw, gaps: Gaps, matrices: Matrices, position: int) -> tuple[int, int]:
    """Load the batch with the next rows of matrices that are needed, starting at `position`.

    `position` counts all rows of all matrices, in the order of the gaps' lengths. Returns the
    position after the loaded rows, and their number.
    """
    batch, loaded, n_modes, count = matrices.batch, matrices.loaded, matrices.needed.shape[1], 0
    rank, source = divmod(position, n_modes)
    while count < LANES and rank < len(gaps.lengths):
        gap = gaps.by_length[rank]
        loaded[0, count], loaded[1, count] = gap, source
        count += matrices.batched[gap] & matrices.needed[gap, source]
        rank, source = (rank, source + 1) if source + 1 < n_modes else (rank + 1, 0)
    for lane in range(LANES if count else 0):
        own = lane if lane < count else 0  # Lanes to spare repeat the first.
        group, batch.lengths[lane] = gaps.groups[loaded[0, own]], gaps.lengths[loaded[0, own]]
        for i in range(n_modes):
            batch.terms[0, i, lane] = i == loaded[1, own]
            for j in range(n_modes):
                if batch.allowed[i, j]:
                    batch.rates[i, j, lane] = law.rates[group, i, j]
    return rank * n_modes + source, count


@shared_loop
def _fill_in_batches(law: JumpLaw, gaps: Gaps, matrices: Matrices) -> None:
    batch, loaded, n_modes = matrices.batch, matrices.loaded, matrices.needed.shape[1]
    for i in range(n_modes):
        for j in range(n_modes):
            group = 0
            while group < len(law.rates) and law.rates[group, i, j] == 0.0:
                group += 1
            batch.allowed[i, j] = i == j or group < len(law.rates)
    position, count = _load_batch(law, gaps, matrices, 0)
    while count > 0:
        sum_series(batch, uniformize_batch(batch), False)
        for lane in range(count):
            weight = math.exp(-batch.events[lane])
            for j in range(n_modes):
                matrices.values[loaded[0, lane], loaded[1, lane], j] = weight * batch.sums[j, lane]
        position, count = _load_batch(law, gaps, matrices, position)


@shared_loop
def _pull_back_batches(law: JumpLaw, gaps: Gaps, matrices: Matrices, bar: MatricesBar) -> None:
    """Add the gradient that comes from the batched gaps to that in the rates."""
    batch, loaded, n_modes = matrices.batch, matrices.loaded, matrices.needed.shape[1]
    position, count = _load_batch(law, gaps, matrices, 0)
    while count > 0:
        most = uniformize_batch(batch)
        for lane in range(LANES):
            own, weight = lane if lane < count else 0, math.exp(-batch.events[lane])
            for j in range(n_modes):
                batch.sums_bar[j, lane] = weight * bar.values[loaded[0, own], loaded[1, own], j]
        sum_series(batch, most, True)
        pull_back_series(batch, most)
        for lane in range(count):
            group = gaps.groups[loaded[0, lane]]
            for i in range(n_modes):
                for j in range(n_modes):
                    if batch.allowed[i, j] and i != j:
                        bar.law.rates[group, i, j] += batch.rates_bar[i, j, lane]
        position, count = _load_batch(law, gaps, matrices, position)


@loop
def _add_entries(law: JumpLaw, gaps: Gaps, matrices: Matrices) -> None:
    """Multiply a gap's matrix by the rates, from the right, wherever a known jump ends the gap."""
    values, unentered, n_modes = matrices.values, matrices.unentered, matrices.needed.shape[1]
    for gap in range(len(gaps.lengths)):
        for i in range(n_modes if gaps.entries[gap] else 0):
            for j in range(n_modes):
                unentered[gap, i, j], values[gap, i, j] = values[gap, i, j], 0.0
            for k in range(n_modes if matrices.needed[gap, i] else 0):
                for j in range(n_modes):
                    values[gap, i, j] += unentered[gap, i, k] * law.rates[gaps.groups[gap], k, j]


@loop
def _pull_back_entries(law: JumpLaw, gaps: Gaps, matrices: Matrices, bar: MatricesBar) -> None:
    """Carry the gradient back through `_add_entries`, to the rates and the plain matrices."""
    given, n_modes = matrices.work.probs, matrices.needed.shape[1]
    for gap in range(len(gaps.lengths)):
        group = gaps.groups[gap]
        for i in range(n_modes if gaps.entries[gap] else 0):
            for j in range(n_modes):
                given[j], bar.values[gap, i, j] = bar.values[gap, i, j], 0.0
            for k in range(n_modes if matrices.needed[gap, i] else 0):
                for j in range(n_modes):
                    bar.values[gap, i, k] += given[j] * law.rates[group, k, j]
                    bar.law.rates[group, k, j] += (
                        matrices.unentered[gap, i, k] * given[j] * (j != k)
                    )


@inline
def _switching(law: JumpLaw, matrices: Matrices, group: int) -> Switching:
    work, speed = matrices.work, matrices.speeds[group]
    return Switching(law.rates[group], speed, work.powers, work.transition, work.probs)


@inline
def fill_matrices(
    law: JumpLaw, gaps: Gaps, table: np.ndarray, matrices: Matrices, n_modes: int
) -> bool:
    """Compute the matrices for data whose log-likelihood by row and mode is `table`.

    Returns False if the rates are absurdly high.
    """
    if not _choose_methods(law, gaps, table, matrices):
        return False
    values, work, powered = matrices.values, matrices.work, -1
    for gap in range(len(gaps.lengths)):
        group = gaps.groups[gap]
        if matrices.batched[gap]:
            continue
        if group != powered:
            fill_powers(law, group, work.powers)
        exponentiate(_switching(law, matrices, group), gaps.lengths[gap], n_modes)
        powered = group
        for i in range(n_modes):
            for j in range(n_modes):
                values[gap, i, j] = work.transition[0, i, j]
    _fill_in_batches(law, gaps, matrices)
    _add_entries(law, gaps, matrices)
    for series in range(len(law.init_probs)):
        for i in range(n_modes):
            for j in range(n_modes):
                values[len(gaps.lengths) + series, i, j] = law.init_probs[series, j]
    return True


@inline
def pull_back_matrices(
    law: JumpLaw, gaps: Gaps, matrices: Matrices, bar: MatricesBar, n_modes: int
) -> None:
    """Write the gradient of the log evidence into `bar.law`.

    On entry, `bar.values` holds the expected number of times that each transition is made.
    """
    n_gaps, powered = len(gaps.lengths), -1
    for cell in range(bar.values.size):
        if bar.values.flat[cell] > 0.0:
            bar.values.flat[cell] /= matrices.values.flat[cell]
    for cell in range(bar.law.rates.size):
        bar.law.rates.flat[cell] = 0.0
    _pull_back_entries(law, gaps, matrices, bar)
    _pull_back_batches(law, gaps, matrices, bar)
    for gap in range(n_gaps):
        group = gaps.groups[gap]
        if not matrices.batched[gap]:
            if group != powered:
                fill_powers(law, group, matrices.work.powers)
            switching, h, powered = _switching(law, matrices, group), gaps.lengths[gap], group
            pull_back_exponential(switching, h, n_modes, bar.values[gap], bar.squares, bar.powers)
        if group == powered and (gap == n_gaps - 1 or group != gaps.groups[gap + 1]):
            pull_back_powers(_switching(law, matrices, group), bar.powers, bar.law.rates[group])
    for series in range(len(bar.law.init_probs)):
        for mode in range(n_modes):
            bar.law.init_probs[series, mode] = 0.0
            for old in range(n_modes):
                bar.law.init_probs[series, mode] += bar.values[n_gaps + series, old, mode]
