"""This module decides which endpoint classes of which gaps get a candidate in a sweep.

In most gaps, the data all but rule out most ways to jump. So each class that jumps has an
*allotment* m, the number of candidates that it gets on average, which may be far below 1. Their
weights are divided by m, which keeps the estimates of `endpoint_classes` unbiased.

The classes of a gap are picked by systematic sampling (Madow 1949). Their allotments are laid end
to end on a line, and a class gets a candidate for each of the points u, u + 1, u + 2, ... that
falls into it, where u is uniform between 0 and 1. The number of a point is its *slot*. If a path
jumps in the gap, one point is placed uniformly within its class, stands for its own jumps, and
fixes u. That is the conditional distribution which a Gibbs step needs.

Any positive allotments are valid, if they do not depend on the path. They are fitted to a rough
posterior probability of each class, and are held as whole multiples of 1 / `ONE`.
"""

from typing import NamedTuple

import numpy as np

from ..ctmc.entries import entered_at
from ..jit.compilation import inline, kernel, shared_kernel, shared_loop
from ..linalg.arrays import JumpLaw, Path, Rows
from .candidates import pair_index

ONE = 1024
_FLOOR = 1e-12  # of a rough likelihood, beside the best of its gap


class Allotments(NamedTuple):
    """Holds the allotment of each class that jumps, in each gap."""

    by_class: np.ndarray  # (N, K, K) by the modes at the start and at the end
    totals: np.ndarray  # (N,) their sums


def allotments_of(by_class: np.ndarray) -> Allotments:
    """Round some numbers of candidates (N, K, K) down to allotments, none of which is zero."""
    whole = np.maximum(by_class * ONE, 1).astype(np.uint16)
    return Allotments(whole, np.einsum("nij->n", whole, dtype=np.int64))


class Picks(NamedTuple):
    """Lists the candidates that are to be drawn, in the order of their gaps and slots."""

    rows: np.ndarray  # that ends the gap
    classes: np.ndarray  # K times the mode at the start, plus the mode at the end
    held: np.ndarray  # (picks, 2) the entries of the path that it stands for; mostly none


@inline
def _rough_weights(
    law: JumpLaw,
    rows: Rows,
    likelihoods: np.ndarray,
    row: int,
    weights: np.ndarray,
    stays: np.ndarray,
) -> None:
    """Fill the `weights` (K, K) of the classes that jump in one gap, and those (K,) of `stays`.

    They count the paths of one or two jumps, and take a mode to be left at most once in the gap.
    """
    n_modes, group = len(weights), rows.rate_group[row - 1]
    rates, length = law.rates[group], rows.times[row] - rows.times[row - 1]
    for i in range(n_modes):
        share = 1.0 / (1.0 + law.exits[group, i] * length)
        stays[i] = share * (likelihoods[i, row] + _FLOOR)
        for j in range(n_modes):
            weights[i, j] = _FLOOR * share * length * law.exits[group, i]
        for via in range(n_modes):
            if rates[i, via] > 0.0:
                mixed = likelihoods[n_modes + pair_index(i, via), row]
                chance = share * rates[i, via] * length / (1.0 + law.exits[group, via] * length / 2)
                weights[i, via] += chance * mixed
                for j in range(n_modes):
                    if rates[via, j] > 0.0:
                        later = likelihoods[n_modes + pair_index(via, j), row]
                        weights[i, j] += chance * rates[via, j] * length / 2 * max(mixed, later)


@inline
def _normalise(weights: np.ndarray) -> None:
    """Scale some weights to add up to 1, and keep each above zero."""
    total = 1e-300
    for index in range(len(weights)):
        total += weights[index]
    for index in range(len(weights)):
        weights[index] = weights[index] / total + 1e-100


@inline
def _is_plain_gap(rows: Rows, row: int) -> bool:
    return rows.times[row] > rows.times[row - 1] and entered_at(rows, row) < 0


@shared_loop
def _smooth(
    law: JumpLaw,
    rows: Rows,
    likelihoods: np.ndarray,
    table: np.ndarray,
    work: tuple[np.ndarray, ...],
) -> None:
    """Run the forward-backward algorithm of `rough_chances`, and leave those in the weights."""
    (weights, stays, filtered, onward), n_modes = work, table.shape[1]
    for row in range(len(table)):
        is_plain = _is_plain_gap(rows, row)
        if is_plain:
            _rough_weights(law, rows, likelihoods, row, weights[row], stays[row])
        for j in range(n_modes):
            total = filtered[row - 1, j] * stays[row, j] if is_plain else 1.0
            for i in range(n_modes if is_plain else 0):
                total += filtered[row - 1, i] * weights[row, i, j]
            filtered[row, j] = total * table[row, j]
        _normalise(filtered[row])
    for row in range(len(table) - 1, -1, -1):
        is_plain, total = _is_plain_gap(rows, row), 1e-300
        for j in range(n_modes):
            onward[1, j] = onward[0, j] * table[row, j]
        for i in range(n_modes):
            own = stays[row, i] * onward[1, i] if is_plain else 1.0
            for j in range(n_modes if is_plain else 0):
                own += weights[row, i, j] * onward[1, j]
            onward[0, i], total = own, total + own * filtered[row - 1, i]
        for i in range(n_modes):
            for j in range(n_modes):
                chance = weights[row, i, j] * filtered[row - 1, i] * onward[1, j] / total
                weights[row, i, j] = chance if is_plain else (entered_at(rows, row) >= 0) / n_modes
        _normalise(onward[0])


@kernel
def rough_chances(
    law: JumpLaw, rows: Rows, likelihoods: np.ndarray, table: np.ndarray
) -> np.ndarray:
    """Approximate the posterior probability (N, K, K) of each class that jumps, in each gap.

    `likelihoods` has a line with the likelihood of each gap in each mode, and then one for each
    pair of modes, with its mean over their shares. `table` (N, K) is that of the mode at a row.
    Both are scaled to at most 1.
    """
    n_rows, n_modes = table.shape
    work = (
        np.zeros((n_rows, n_modes, n_modes)),
        np.empty(table.shape),
        np.ones(table.shape),
        np.ones((2, n_modes)),
    )
    _smooth(law, rows, likelihoods, table, work)
    return work[0]


@shared_loop
def _pick(
    rows: Rows,
    allotments: Allotments,
    path: Path,
    spans: np.ndarray,
    picks: Picks,
    rng: np.random.Generator,
) -> int:
    """Fill `picks` and return their number."""
    n_modes, count = allotments.by_class.shape[1], 0
    for row in range(1, len(allotments.totals)):
        uniform, low, high, held = rng.random(), spans[row, 0], spans[row, 1], -1
        own, point = allotments.by_class[row].flat, int(uniform * ONE)
        if high > low:
            jumping = path.modes[low - 1] * n_modes + path.modes[high - 1]
            held = int(uniform * own[jumping])
            for earlier in range(jumping):
                held += own[earlier]
            point = held % ONE
        jumping, reached = -1, 0
        while point < allotments.totals[row] and rows.times[row] > rows.times[row - 1]:
            while reached <= point:
                jumping, reached = jumping + 1, reached + own[jumping + 1]
            picks.rows[count], picks.classes[count] = row, jumping
            picks.held[count, 0], picks.held[count, 1] = low, high if point == held else low
            count, point = count + 1, point + ONE
    return count


@shared_kernel
def pick_classes(
    rows: Rows, allotments: Allotments, path: Path, spans: np.ndarray, rng: np.random.Generator
) -> Picks:
    """Pick the candidates of all gaps, given the `spans` of a path's jumps in them."""
    most = len(allotments.totals)
    for row in range(len(allotments.totals)):
        most += allotments.totals[row] // ONE
    lists = np.empty((2, most), np.int32)
    picks = Picks(lists[0], lists[1], np.empty((most, 2), np.int32))
    count = _pick(rows, allotments, path, spans, picks, rng)
    return Picks(picks.rows[:count], picks.classes[:count], picks.held[:count])
