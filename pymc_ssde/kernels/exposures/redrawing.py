"""This module draws the whole path among candidates, for a likelihood of the occupancy.

Each gap offers the K ways to stay in one mode, and the few weighted candidates with jumps that
`allotments` picks. With those as its transitions, the modes at the rows are a hidden Markov model,
as `endpoint_classes` explains. If a path's own jumps are among the candidates, a draw from that
model is a Gibbs step on the path, as in the embedded hidden Markov models of Neal (2003).

The likelihood is evaluated in all gaps at once: once for each mode, and once for each slot. The
forward pass works in logarithms, in which a stay is a mere addition. It also draws the way into
each mode at each row, so the backward pass only follows those choices.
"""

import math
from typing import NamedTuple

import numpy as np

from ..ctmc.entries import entered_at
from ..ctmc.segments import blank_segment
from ..jit.compilation import inline, inner_kernel, kernel, loop, shared_kernel, shared_loop
from ..jit.foreign import evaluate
from ..linalg.arrays import JumpLaw, Path, Rows
from .allotments import ONE, Allotments, Picks, pick_classes
from .candidates import Candidates, Request, draw_candidates, spans_in_gaps
from .endpoint_classes import GapLikelihood

_NEGLIGIBLE = 37.0  # nats; a term so far below another is lost in rounding


class Proposals(NamedTuple):
    """Says how the candidates of each gap are drawn."""

    intervals: np.ndarray  # (pairs of modes, N, 2) as in `candidates`
    allotments: Allotments


class _Offer(NamedTuple):
    """Holds the candidates, which are sorted by class, and the picks that they answer."""

    picks: Picks
    places: np.ndarray  # of each pick among the candidates
    candidates: Candidates


@shared_loop
def _set_stays(likelihood: GapLikelihood, n_rows: int, n_modes: int, mode: int) -> None:
    """Let every gap of the likelihood's argument stay in one mode."""
    argument, cells = likelihood.function.argument, likelihood.function.cells
    for row in range(n_rows if cells[0] >= 0 else 0):
        argument[cells[0] + row] = mode
    if cells[n_rows] >= 0:
        shares = argument[cells[n_rows] :]
        for cell in range(n_rows * n_modes):
            shares[cell] = 0.0
        for row in range(n_rows):
            shares[row * n_modes + mode] = 1.0


@shared_loop
def _add_by_gap(likelihood: GapLikelihood, entries: np.ndarray, totals: np.ndarray) -> None:
    for row in range(len(totals)):
        totals[row] = 0.0 if len(entries) else -np.inf
    for entry in range(min(len(likelihood.rows), len(entries))):
        totals[max(likelihood.rows[entry], 0)] += entries[entry]


@inner_kernel
def _evaluate(likelihood: GapLikelihood, totals: np.ndarray) -> None:
    """Fill `totals` with each gap's log-likelihood, at the argument as it stands."""
    _add_by_gap(likelihood, evaluate(likelihood.function, totals[:0]), totals)


@kernel
def stay_likelihoods(likelihood: GapLikelihood, n_rows: int, n_modes: int) -> np.ndarray:
    """Return the log-likelihood (K, N) of each gap if z stays in each mode."""
    stays = np.empty((n_modes, n_rows))
    for mode in range(n_modes):
        _set_stays(likelihood, n_rows, n_modes, mode)
        _evaluate(likelihood, stays[mode])
    return stays


@shared_kernel
def _draw_picks(
    law: JumpLaw,
    rows: Rows,
    intervals: np.ndarray,
    picks: Picks,
    path: Path,
    most_events: int,
    rng: np.random.Generator,
) -> _Offer:
    """Draw a candidate for each pick, one class after another."""
    count, n_modes = len(picks.rows), law.exits.shape[1]
    ends, places = np.zeros(n_modes**2 + 1, np.int64), np.empty(count, np.int32)
    gaps, held = np.empty(count, np.int32), np.empty((count, 2), np.int32)
    for pick in range(count):
        ends[picks.classes[pick] + 1] += 1
    for jumping in range(n_modes**2):
        ends[jumping + 1] += ends[jumping]
    for pick in range(count):
        place = places[pick] = ends[picks.classes[pick]]
        gaps[place], ends[picks.classes[pick]] = picks.rows[pick], place + 1
        held[place, 0], held[place, 1] = picks.held[pick, 0], picks.held[pick, 1]
    logs, shares, first = np.empty(count), np.zeros((count, n_modes)), np.zeros(count + 1, np.int64)
    jumps, low = blank_segment(3 * count + most_events), 0
    for jumping in range(n_modes**2):
        high, (source, target) = ends[jumping], divmod(jumping, n_modes)
        request = Request(source, target, gaps[low:high], path, held[low:high], 0, 1)
        found = Candidates(logs[low:high], shares[low:high], jumps, first[low : high + 1])
        jumps, low = draw_candidates(law, rows, intervals, request, most_events, found, rng), high
    return _Offer(picks, places, Candidates(logs, shares, jumps, first))


@loop
def _set_slot(likelihood: GapLikelihood, offer: _Offer, slot: np.ndarray, n_rows: int) -> None:
    """Put the candidates of the picks that `slot` lists into the likelihood's argument."""
    argument, cells, picks = likelihood.function.argument, likelihood.function.cells, offer.picks
    shares, n_modes = offer.candidates.shares, offer.candidates.shares.shape[1]
    for pick in slot:
        if cells[0] >= 0:
            argument[cells[0] + picks.rows[pick] - 1] = picks.classes[pick] // n_modes
        start = cells[n_rows] + picks.rows[pick] * n_modes
        for mode in range(n_modes if cells[n_rows] >= 0 else 0):
            argument[start + mode] = shares[offer.places[pick], mode]


@loop
def _weigh_slot(offer: _Offer, slot: np.ndarray, totals: np.ndarray, by_class: np.ndarray) -> int:
    """Weigh a slot's candidates by the log-likelihoods of their gaps, and by their allotments.

    The picks of the next slot then overwrite the start of `slot`, and their number is returned.
    """
    picks, count, allotment, log = offer.picks, 0, ONE, 0.0
    for pick in slot:
        row = picks.rows[pick]
        if by_class[row].flat[picks.classes[pick]] != allotment:
            allotment = by_class[row].flat[picks.classes[pick]]
            log = math.log(allotment / ONE)
        offer.candidates.logs[offer.places[pick]] += totals[row] - log
        if pick + 1 < len(picks.rows) and picks.rows[pick + 1] == row:
            slot[count], count = pick + 1, count + 1
    return count


@inner_kernel
def _weigh(likelihood: GapLikelihood, offer: _Offer, allotments: Allotments) -> None:
    """Complete the log-weights of all candidates, one slot after another."""
    rows, n_rows, count = offer.picks.rows, len(allotments.totals), 0
    slot, totals = np.empty(n_rows, np.int64), np.empty(n_rows)
    for pick in range(len(rows)):
        if pick == 0 or rows[pick] != rows[pick - 1]:
            slot[count], count = pick, count + 1
    while count > 0:
        _set_slot(likelihood, offer, slot[:count], n_rows)
        _evaluate(likelihood, totals)
        count = _weigh_slot(offer, slot[:count], totals, allotments.by_class)


@inline
def _join(total: float, log: float, rng: np.random.Generator) -> tuple[float, bool]:
    """Add a log-weight to a total. Return the sum, and whether it is drawn in place of the rest."""
    if not (log > total - _NEGLIGIBLE and log < np.inf):
        return total, False
    if total < log - _NEGLIGIBLE:
        return log, True
    odds = math.exp(log - total)
    return total + math.log(1.0 + odds), rng.random() * (1.0 + odds) < odds


@inline
def _enter(rates: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> tuple[float, int]:
    """Return the log-weight of a known jump at these `rates`, and draw the mode that it leaves."""
    total, left = -np.inf, 0
    for mode in range(len(weights)):
        total, is_drawn = _join(total, weights[mode] + math.log(rates[mode]), rng)
        left = mode if is_drawn else left
    return total, left


@shared_loop
def _filter(
    law: JumpLaw,
    rows: Rows,
    likelihoods: tuple[np.ndarray, np.ndarray],
    offer: _Offer,
    work: tuple[np.ndarray, np.ndarray, np.ndarray],
    rng: np.random.Generator,
) -> float:
    """Run the forward pass, and return the log evidence.

    The way into a mode at a row is a pick, or -1 - k for a stay in the mode k. `lasts` gets the
    last mode of each series.
    """
    (stays, table), (ways, lasts, weights), picks = likelihoods, work, offer.picks
    n_modes, evidence, pick = len(stays), 0.0, 0
    for series in range(len(lasts)):
        start, stop = max(rows.first[series], 0), rows.first[series + 1]
        for mode in range(n_modes):
            weights[start & 1, mode] = math.log(law.init_probs[series, mode]) + table[start, mode]
        for row in range(start + 1, stop):
            old, new, group = weights[row - 1 & 1], weights[row & 1], rows.rate_group[row - 1]
            length, entered = rows.times[row] - rows.times[row - 1], entered_at(rows, row)
            for mode in range(n_modes):
                log = stays[mode, row] - length * law.exits[group, mode]
                new[mode] = old[mode] + (log if log < np.inf else -np.inf)
                ways[row, mode] = -1 - mode
            while pick < len(picks.rows) and picks.rows[pick] == row:
                source, target = divmod(picks.classes[pick], n_modes)
                log = old[source] + offer.candidates.logs[offer.places[pick]]
                new[target], is_drawn = _join(new[target], log, rng)
                ways[row, target], pick = pick if is_drawn else ways[row, target], pick + 1
            if entered >= 0:
                log, left = _enter(law.rates[group, :, entered], new, rng)
                ways[row, entered] = ways[row, left]
                for mode in range(n_modes):
                    new[mode] = log if mode == entered else -np.inf
            for mode in range(n_modes):
                new[mode] += table[row, mode]
        total, lasts[series] = -np.inf, 0
        for mode in range(n_modes):
            total, is_drawn = _join(total, weights[stop - 1 & 1, mode], rng)
            lasts[series] = mode if is_drawn else lasts[series]
        evidence += total
    return evidence


@loop
def _follow(rows: Rows, offer: _Offer, ways: np.ndarray, lasts: np.ndarray, path: Path) -> None:
    """Write the path that the ways lead along, from its end, into the last entries of `path`."""
    found, entry, n_modes = offer.candidates, len(path.times), ways.shape[1]
    path.first[-1] = entry
    for series in range(len(lasts) - 1, -1, -1):
        mode = lasts[series]
        for row in range(rows.first[series + 1] - 1, rows.first[series], -1):
            way = ways[row, mode]
            if entered_at(rows, row) >= 0:
                entry -= 1
                path.times[entry], path.modes[entry] = rows.times[row], mode
            if way >= 0:
                place, mode = offer.places[way], offer.picks.classes[way] // n_modes
                for jump in range(found.first[place + 1] - 1, found.first[place] - 1, -1):
                    entry -= 1
                    path.times[entry] = found.jumps.times[jump]
                    path.modes[entry] = found.jumps.modes[jump]
            elif way != -1 - mode:
                mode = -1 - way
        entry -= 1
        path.times[entry], path.modes[entry], path.first[series] = 0.0, mode, entry


@kernel
def draw_among_candidates(
    law: JumpLaw,
    rows: Rows,
    proposals: Proposals,
    likelihood: GapLikelihood,
    table: np.ndarray,
    held: Path,
    most_events: int,
    rng: np.random.Generator,
) -> tuple[Path, float]:
    """Draw candidates, and a path among them. Return it with the log of their evidence.

    `table` (N, K) is the log-likelihood of the mode at each row. The path `held` is among the
    candidates unless it is empty, and is returned if the evidence is zero.
    """
    (n_rows, n_modes), n_series, allotments = table.shape, len(rows.first) - 1, proposals.allotments
    stays = stay_likelihoods(likelihood, n_rows, n_modes)
    picks = pick_classes(rows, allotments, held, spans_in_gaps(held, rows), rng)
    offer = _draw_picks(law, rows, proposals.intervals, picks, held, most_events, rng)
    _weigh(likelihood, offer, allotments)
    ways, lasts = np.empty(table.shape, np.int32), np.empty(n_series, np.int64)
    work = ways, lasts, np.empty((2, n_modes))
    evidence = _filter(law, rows, (stays, table), offer, work, rng)
    if not evidence > -np.inf:
        return held, -np.inf
    room = blank_segment(offer.candidates.first[-1] + n_series + len(rows.entered))
    first = np.empty(n_series + 1, np.int64)
    _follow(rows, offer, ways, lasts, Path(room.times, room.modes, first))
    start = first[0]
    for series in range(len(first)):
        first[series] -= start
    return Path(room.times[start:].copy(), room.modes[start:].copy(), first), evidence
