"""Summing z out where the data see it only at the rows: evidence, gradient and exact paths.

The modes at the rows are a hidden Markov chain with the matrices exp(Λ gap). All series make one
chain, in which a series' first row is entered with `init_probs` from any mode. The forward pass
leaves the chance of each mode given the next one. From those alone come the posterior shares, which
are the gradient, and a draw of the modes, which bridges then join into a path.
"""

import math
from typing import NamedTuple

import numpy as np

from ..base.arrays import JumpLaw, Path, Rows
from ..base.compilation import inline, inner_kernel, kernel, loop
from ..base.gaussian import multiply_in
from .entries import append_bound_gap, entered_at
from .mode_transitions import (
    Switching,
    append_bridge,
    blank_switching,
    exponentiate,
    fill_powers,
    has_no_event,
    pull_back_exponential,
    pull_back_powers,
)
from .paths import choose, is_jump_law
from .stretches import blank_stretch

_FAINT = 1e-100  # a smaller chance is worked out in logarithms, since later rows may need it
_MAX_EVENTS, _MAX_HALVINGS = 1e15, 64  # expected in one gap, and the squarings that this takes
_MAX_BRIDGED = 1e7  # events beyond a hundred per row and entry; more would take seconds to draw
_SLOTS = 256  # a power of two
_WEIGHT, _FACTOR, _LOG, _NEXT_FACTOR, _NEXT_LOG = range(5)  # rows of the scratch space
# For a constant number of modes the compiler unrolls the loops, which halves the time. Numba would
# type a function anew for each plain integer.
_TWO, _THREE = np.int64(2), np.int64(3)


class Gaps(NamedTuple):
    """The distinct gaps between rows, each of which needs one matrix."""

    groups: np.ndarray  # (P,) of rates, ascending
    lengths: np.ndarray  # (P,)
    entries: np.ndarray  # (P,) whether a jump ends it
    before: np.ndarray  # (N,) the gap that leads into each row; P + series for a series' first


def distinct_gaps(rows: Rows) -> Gaps:
    later = np.ones(len(rows.times), bool)
    later[rows.first[:-1]] = False
    lengths, kinds = np.unique(np.diff(rows.times)[later[1:]], return_inverse=True)
    count = max(len(lengths), 1)
    entered = rows.entered[later] >= 0 if len(rows.entered) else False
    keys = 2 * (rows.rate_group[:-1][later[1:]] * count + kinds) + entered
    keys, which = np.unique(keys, return_inverse=True)
    before = np.empty(len(later), np.int64)
    before[later], before[~later] = which, len(keys) + np.arange(len(rows.first) - 1)
    return Gaps(keys // 2 // count, lengths[keys // 2 % count], keys % 2 == 1, before)


class ModeChain(NamedTuple):
    """The chain and its data. The caller fills `table` and `pairs` with log-likelihoods."""

    law: JumpLaw
    gaps: Gaps
    table: np.ndarray  # (N, K) by the mode at a row
    pairs: np.ndarray  # (0 or N, K, K) by the modes at the row before and at the row
    matrices: np.ndarray  # (P + S, K, K)
    back: np.ndarray  # (N, K, K) given the mode at a row, the chance of each at the row before
    scratch: np.ndarray  # (5, K)
    known: np.ndarray  # (_SLOTS, 2) logarithms with their exponentials
    room: Switching


@kernel
def mode_chain(law: JumpLaw, gaps: Gaps, has_pairs: bool) -> ModeChain:
    n_rows, (n_series, n_modes) = len(gaps.before), law.init_probs.shape
    return ModeChain(
        law,
        gaps,
        np.empty((n_rows, n_modes)),
        np.empty((n_rows if has_pairs else 0, n_modes, n_modes)),
        np.empty((len(gaps.lengths) + n_series, n_modes, n_modes)),
        np.empty((n_rows, n_modes, n_modes)),
        np.empty((5, n_modes)),
        np.ones((_SLOTS, 2)),
        blank_switching(law),
    )


@inline
def _switching(chain: ModeChain, group: int, speed: float) -> Switching:
    room = chain.room
    return Switching(chain.law.rates[group], speed, room.powers, room.transition, room.probs)


@loop
def _add_entry(matrix: np.ndarray, rates: np.ndarray, room: np.ndarray) -> None:
    """Multiply a matrix by the rates, from the right."""
    for i in range(len(room)):
        for j in range(len(room)):
            room[j] = 0.0
            for k in range(len(room)):
                room[j] += matrix[i, k] * rates[k, j]
        for j in range(len(room)):
            matrix[i, j] = room[j]


@inline
def _fill_matrices(chain: ModeChain, n_modes: int) -> bool:
    law, gaps, speed = chain.law, chain.gaps, 0.0
    for gap in range(len(gaps.lengths)):
        if gap == 0 or gaps.groups[gap] != gaps.groups[gap - 1]:
            speed = fill_powers(law, gaps.groups[gap], chain.room.powers)
        if not speed * gaps.lengths[gap] < _MAX_EVENTS:
            return False
        exponentiate(_switching(chain, gaps.groups[gap], speed), gaps.lengths[gap], n_modes)
        for i in range(n_modes):
            for j in range(n_modes):
                chain.matrices[gap, i, j] = chain.room.transition[0, i, j]
        if gaps.entries[gap]:
            _add_entry(chain.matrices[gap], law.rates[gaps.groups[gap]], chain.room.probs)
    for series in range(len(law.init_probs)):
        for i in range(n_modes):
            for j in range(n_modes):
                chain.matrices[len(gaps.lengths) + series, i, j] = law.init_probs[series, j]
    return True


@loop
def _enter_by_logs(chain: ModeChain, row: int, mode: int) -> float:
    """Fill `back[row, mode]`, and return the log-chance of that mode given the earlier rows."""
    scratch, back, gap, top = chain.scratch, chain.back, chain.gaps.before[row], -np.inf
    for old in range(scratch.shape[1]):
        chance, log = chain.matrices[gap, old, mode], -np.inf
        if chance > 0.0 and scratch[_LOG, old] > -np.inf:
            log = math.log(chance) + math.log(scratch[_FACTOR, old]) + scratch[_LOG, old]
            log += chain.pairs[row, old, mode] if len(chain.pairs) else 0.0
        back[row, mode, old] = log if log < np.inf else -np.inf
        top = max(top, back[row, mode, old])
    total = 0.0
    for old in range(scratch.shape[1]):
        back[row, mode, old] = math.exp(back[row, mode, old] - top) if top > -np.inf else 0.0
        total += back[row, mode, old]
    if total == 0.0:
        return -np.inf
    for old in range(scratch.shape[1]):
        back[row, mode, old] /= total
    return top + math.log(total)


@loop
def sum_forward(chain: ModeChain) -> tuple[float, int]:
    """The log evidence, and the row by which no path is left if that is minus infinity.

    Each mode's weight is a factor times the exponential of a logarithm, and both parts are kept, so
    that one which underflows is not lost. NaN in the data rules a mode out.
    """
    if not is_jump_law(chain.law):
        return -np.inf, 0
    n_modes = chain.table.shape[1]
    if n_modes == 2:
        return _forward(chain, _TWO)
    return _forward(chain, _THREE) if n_modes == 3 else _forward(chain, n_modes)


@inline
def _exp(log: float, known: np.ndarray) -> float:
    """Of a `log` of at most 0. Discrete data ask for the same few again and again."""
    bits = np.float64(log).view(np.uint64)
    slot = (bits >> np.uint64(20)) & np.uint64(_SLOTS - 1)
    if known[slot, 0] != log:
        known[slot, 0], known[slot, 1] = log, math.exp(log)
    return known[slot, 1]


@inline
def _forward(chain: ModeChain, n_modes: int) -> tuple[float, int]:
    n_rows, scratch, back = len(chain.table), chain.scratch, chain.back
    if not _fill_matrices(chain, n_modes):
        return -np.inf, 0
    for mode in range(n_modes):
        scratch[_WEIGHT, mode] = scratch[_FACTOR, mode] = 1.0 / n_modes
        scratch[_LOG, mode] = 0.0
    evidence, product = 0.0, 1.0
    for row in range(n_rows):
        gap, top = chain.gaps.before[row], -np.inf
        for mode in range(n_modes):
            chance, log = 0.0, chain.table[row, mode]
            for old in range(n_modes):
                chance += scratch[_WEIGHT, old] * chain.matrices[gap, old, mode]
            if not abs(log) < np.inf:
                chance, log = 1.0, -np.inf
            elif chance > _FAINT and not len(chain.pairs):
                share = 1.0 / chance
                for old in range(n_modes):
                    back[row, mode, old] = (
                        scratch[_WEIGHT, old] * chain.matrices[gap, old, mode] * share
                    )
            else:
                chance, log = 1.0, log + _enter_by_logs(chain, row, mode)
            scratch[_NEXT_FACTOR, mode], scratch[_NEXT_LOG, mode], top = chance, log, max(top, log)
        if top == -np.inf:
            return top, row
        total = 0.0
        for mode in range(n_modes):
            log = scratch[_LOG, mode] = scratch[_NEXT_LOG, mode] - top
            scratch[_WEIGHT, mode] = scratch[_NEXT_FACTOR, mode] * _exp(log, chain.known)
            total += scratch[_WEIGHT, mode]
        share = 1.0 / total
        for mode in range(n_modes):
            scratch[_WEIGHT, mode] *= share
            scratch[_FACTOR, mode] = scratch[_NEXT_FACTOR, mode] * share
        evidence, product = multiply_in(evidence + top, product, total)
    return evidence + math.log(product), n_rows


class ChainBar(NamedTuple):
    """The gradient in the law, and the room needed to compute it."""

    law: JumpLaw
    matrices: np.ndarray
    powers: np.ndarray
    ladder: np.ndarray


@inner_kernel
def blank_chain_bar(chain: ModeChain, law_bar: JumpLaw) -> ChainBar:
    n_modes = chain.table.shape[1]
    room = np.zeros(chain.room.powers.shape), np.empty((_MAX_HALVINGS, n_modes, n_modes))
    return ChainBar(law_bar, np.empty(chain.matrices.shape), *room)


@loop
def _pull_back_entry(
    switching: Switching, h: float, bar: np.ndarray, rates_bar: np.ndarray
) -> None:
    """Turn `bar` into the gradient in the matrix before `_add_entry`, and add to `rates_bar`."""
    n_modes, room = len(switching.probs), switching.probs
    exponentiate(switching, h, n_modes)
    for i in range(n_modes):
        for k in range(n_modes):
            room[k] = 0.0
            for j in range(n_modes):
                room[k] += bar[i, j] * switching.rates[k, j]
                rates_bar[k, j] += switching.transition[0, i, k] * bar[i, j] * (j != k)
        for k in range(n_modes):
            bar[i, k] = room[k]


@inline
def _pull_back_matrices(chain: ModeChain, bar: ChainBar, n_modes: int) -> None:
    """From the expected number of times that each entry of each matrix is used."""
    gaps, n_gaps, speed = chain.gaps, len(chain.gaps.lengths), 0.0
    for cell in range(bar.matrices.size):
        if bar.matrices.flat[cell] > 0.0:
            bar.matrices.flat[cell] /= chain.matrices.flat[cell]
    for cell in range(bar.law.rates.size):
        bar.law.rates.flat[cell] = 0.0
    for gap in range(n_gaps):
        group = gaps.groups[gap]
        if gap == 0 or group != gaps.groups[gap - 1]:
            speed = fill_powers(chain.law, group, chain.room.powers)
        switching = _switching(chain, group, speed)
        if gaps.entries[gap]:
            _pull_back_entry(switching, gaps.lengths[gap], bar.matrices[gap], bar.law.rates[group])
        pull_back_exponential(
            switching, gaps.lengths[gap], n_modes, bar.matrices[gap], bar.ladder, bar.powers
        )
        if gap == n_gaps - 1 or group != gaps.groups[gap + 1]:
            pull_back_powers(switching, bar.powers, bar.law.rates[group])
    for series in range(len(bar.law.init_probs)):
        for mode in range(chain.table.shape[1]):
            bar.law.init_probs[series, mode] = 0.0
            for old in range(chain.table.shape[1]):
                bar.law.init_probs[series, mode] += bar.matrices[n_gaps + series, old, mode]


@inline
def _backward(chain: ModeChain, bar: ChainBar, n_modes: int) -> None:
    n_rows, shares = len(chain.table), chain.table
    for cell in range(bar.matrices.size):
        bar.matrices.flat[cell] = 0.0
    for mode in range(n_modes):
        shares[n_rows - 1, mode] = chain.scratch[_WEIGHT, mode]
    for row in range(n_rows - 1, -1, -1):
        gap = chain.gaps.before[row]
        for old in range(n_modes):
            total = 0.0
            for mode in range(n_modes):
                both = shares[row, mode] * chain.back[row, mode, old] if shares[row, mode] else 0.0
                bar.matrices[gap, old, mode] += both
                total += both
                if len(chain.pairs):
                    chain.pairs[row, old, mode] = both
            if row > 0:
                shares[row - 1, old] = total
    _pull_back_matrices(chain, bar, n_modes)


@loop
def sum_backward(chain: ModeChain, bar: ChainBar) -> None:
    """After `sum_forward`: fill `bar`, and turn `table` and `pairs` into their own gradients."""
    n_modes = chain.table.shape[1]
    if n_modes == 2:
        _backward(chain, bar, _TWO)
    elif n_modes == 3:
        _backward(chain, bar, _THREE)
    else:
        _backward(chain, bar, n_modes)


@loop
def _draw_modes(chain: ModeChain, modes: np.ndarray, rng: np.random.Generator) -> None:
    modes[len(modes) - 1] = choose(chain.scratch[_WEIGHT], rng.random())
    for row in range(len(modes) - 1, 0, -1):
        modes[row - 1] = choose(chain.back[row, modes[row]], rng.random())


@loop
def _expected_events(law: JumpLaw, rows: Rows) -> float:
    total = 0.0
    for row in range(len(rows.times) - 1):
        fastest = 0.0
        for mode in range(law.exits.shape[1]):
            fastest = max(fastest, law.exits[rows.rate_group[row], mode])
        total += fastest * max(rows.times[row + 1] - rows.times[row], 0.0)
    return total


class Drawn(NamedTuple):
    """A path given the data, unless there is none to be had."""

    path: Path
    found: bool
    impossible_row: int  # by which the data leave no path; -1 if the trouble is the room for it


@kernel
def draw_path(chain: ModeChain, rows: Rows, max_entries: int, rng: np.random.Generator) -> Drawn:
    """Not for rows that are `complete`, whose path is known."""
    n_rows, first = len(rows.times), np.empty(len(rows.first), np.int64)
    stretch, modes, count = blank_stretch(max_entries + 1), np.empty(n_rows, np.int64), 0
    nothing = Path(stretch.times, stretch.modes, first)
    if not _expected_events(chain.law, rows) < _MAX_BRIDGED + 100.0 * (n_rows + max_entries):
        return Drawn(nothing, False, -1)
    evidence, reached = sum_forward(chain)
    if evidence == -np.inf:
        return Drawn(nothing, False, reached)
    _draw_modes(chain, modes, rng)
    for series in range(len(first) - 1):
        start = rows.first[series]
        first[series], stretch.times[count], stretch.modes[count] = count, 0.0, modes[start]
        count += 1
        for row in range(start + 1, rows.first[series + 1]):
            old, new, known = modes[row - 1], modes[row], count
            level = rng.random() * chain.matrices[chain.gaps.before[row], old, new]
            if entered_at(rows, row) >= 0:
                stretch, count = append_bound_gap(chain.law, rows, row, new, stretch, count, rng)
            elif old == new and has_no_event(chain.law, rows, row, level):
                continue
            else:
                stretch, count = append_bridge(
                    chain.law, rows, row, new, level, stretch, count, rng
                )
            if count > max_entries:
                break
            for entry in range(known, count):  # Rounding may have put two events at one time.
                earlier = max(stretch.times[entry - 1], rows.times[row - 1])
                stretch.times[entry] = max(stretch.times[entry], np.nextafter(earlier, np.inf))
            if stretch.times[count - 1] > rows.times[row]:
                return Drawn(nothing, False, -1)
        if count > max_entries:
            return Drawn(nothing, False, -1)
    first[-1] = count
    return Drawn(Path(stretch.times[:count], stretch.modes[:count], first), True, -1)
