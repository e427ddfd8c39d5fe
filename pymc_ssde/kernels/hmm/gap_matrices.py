"""This module computes the transition matrices of the modes at the rows, and their gradient.

A gap of length h has the matrix exp(Λ h), which is multiplied by the rates if a known jump ends the
gap (see `ctmc.entries`). Each of the P distinct gaps gets one matrix. So does the first row of each
of the S series, with `init_probs` in every row of the matrix.

Gaps with the same rates share the powers of one matrix if that pays (`ctmc.mode_transitions`).
Otherwise only the rows of each matrix that the data can reach are computed (`gap_batches`).
"""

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
from ..jit.compilation import inline, inner_kernel, loop
from ..linalg.arrays import JumpLaw, Rows
from .gap_batches import (
    LANES,
    MAX_EVENTS,
    Batch,
    blank_batch,
    exponentiate_batch,
    load_lane,
    pull_back_batch,
)

_TOO_MANY_EVENTS, _MAX_HALVINGS = 1e15, 64  # expected in one gap, and the squarings that this takes


class Gaps(NamedTuple):
    """Lists the distinct gaps between rows, each of which needs one transition matrix."""

    groups: np.ndarray  # (P,) the group of rates, in ascending order
    lengths: np.ndarray  # (P,)
    entries: np.ndarray  # (P,) whether a jump ends it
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
    keys, which = np.unique(keys, return_inverse=True)
    before = np.empty(len(later), np.int64)
    before[later], before[~later] = which, len(keys) + np.arange(len(rows.first) - 1)
    lengths = lengths[keys // 2 % count]
    return Gaps(
        keys // 2 // count, lengths, keys % 2 == 1, np.argsort(lengths, kind="stable"), before
    )


class Matrices(NamedTuple):
    """Holds the transition matrices, and the workspace in which they are computed."""

    values: np.ndarray  # (P + S, K, K); a row that is not `needed` may be zero
    needed: np.ndarray  # (P + S, K) the modes that a gap can start from
    batched: np.ndarray  # (P,) whether `gap_batches` computes it
    speeds: np.ndarray  # (G,) Ω
    unentered: np.ndarray  # (P, K, K) before the jump that ends a gap, where one does
    work: Switching
    batch: Batch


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
        np.empty((n_gaps + n_series, n_modes, n_modes)),
        np.empty((n_gaps + n_series, n_modes), np.bool_),
        np.empty(n_gaps, np.bool_),
        np.empty(len(law.rates)),
        np.empty((n_gaps, n_modes, n_modes)),
        blank_switching(law),
        blank_batch(n_modes),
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


@loop
def _choose_methods(law: JumpLaw, gaps: Gaps, table: np.ndarray, matrices: Matrices) -> bool:
    """Decide which gaps go into batches. Return False if the rates are too high for any method."""
    needed, n_modes, start = matrices.needed, table.shape[1], 0
    for cell in range(needed.size):
        needed.flat[cell] = False
    for row in range(1, len(table)):
        for mode in range(n_modes):
            needed[gaps.before[row], mode] |= table[row - 1, mode] > -np.inf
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
            matrices.batched[gap] = pays and events <= MAX_EVENTS
        start = stop
    return True


@loop
def _load_batch(law: JumpLaw, gaps: Gaps, matrices: Matrices, position: int) -> tuple[int, int]:
    """Load the batch with the next rows of matrices that are needed, starting at `position`.

    `position` counts all rows of all matrices, in the order of the gaps' lengths. Returns the
    position after the loaded rows, and their number.
    """
    batch, n_modes, count = matrices.batch, matrices.needed.shape[1], 0
    for rank in range(position // n_modes, len(gaps.lengths)):
        gap = gaps.by_length[rank]
        for source in range(max(position - rank * n_modes, 0), n_modes * matrices.batched[gap]):
            if matrices.needed[gap, source]:
                if count == LANES:
                    return rank * n_modes + source, count
                group, batch.gaps[count], batch.sources[count] = gaps.groups[gap], gap, source
                load_lane(batch, count, law, group, gaps.lengths[gap], matrices.speeds[group])
                count += 1
    return len(gaps.lengths) * n_modes, count


@loop
def _fill_in_batches(law: JumpLaw, gaps: Gaps, matrices: Matrices) -> None:
    position, count = _load_batch(law, gaps, matrices, 0)
    while count > 0:
        exponentiate_batch(matrices.batch, count, matrices.values)
        position, count = _load_batch(law, gaps, matrices, position)


@loop
def _pull_back_batches(law: JumpLaw, gaps: Gaps, matrices: Matrices, bar: MatricesBar) -> None:
    """Add the gradient that comes from the batched gaps to that in the rates."""
    batch, n_modes = matrices.batch, matrices.needed.shape[1]
    position, count = _load_batch(law, gaps, matrices, 0)
    while count > 0:
        pull_back_batch(batch, count, bar.values)
        for lane in range(count):
            group, h = gaps.groups[batch.gaps[lane]], gaps.lengths[batch.gaps[lane]]
            for i in range(n_modes):
                staying = batch.steps_bar[i, i, lane]
                for j in range(n_modes):
                    bar.law.rates[group, i, j] += h * (batch.steps_bar[i, j, lane] - staying)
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
        group, batched = gaps.groups[gap], matrices.batched[gap]
        if not batched:
            if group != powered:
                fill_powers(law, group, work.powers)
            exponentiate(_switching(law, matrices, group), gaps.lengths[gap], n_modes)
            powered = group
        for i in range(n_modes):
            for j in range(n_modes):
                values[gap, i, j] = 0.0 if batched else work.transition[0, i, j]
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
