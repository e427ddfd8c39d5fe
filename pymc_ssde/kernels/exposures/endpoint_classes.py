"""This module weighs the endpoint classes of each gap, for a likelihood of the occupancy.

The paths across a gap fall into K + K² *endpoint classes*: those that stay in one mode, and those
that jump on their way from one mode to another or the same. Each class that jumps gets C candidates
with importance weights w (see `candidates`). With L the likelihood of the gap,

    T(j, k) = [j = k] exp(-exit rate of j × gap) L(staying in j) + Σ w L(candidate) / C

is an unbiased estimate of the density of the data and the end mode k, given the start j. With these
matrices the modes at the rows are a hidden Markov model again, whose evidence is unbiased too. If a
path's own jumps are the candidates of their classes, a draw from that model is a Gibbs step on the
path, as in the embedded hidden Markov models of Neal (2003).

The likelihood is evaluated for one class at a time in all gaps, so it can be any compiled graph.
"""

import math
from typing import NamedTuple

import numpy as np

from ..ctmc.entries import entered_at
from ..ctmc.segments import Segment, append, blank_segment
from ..hmm.mode_filters import add_logs, choose_by_logs
from ..jit.compilation import inner_kernel, kernel, loop
from ..jit.foreign import Foreign, evaluate
from ..linalg.arrays import JumpLaw, Path, Rows
from .candidates import Candidates, draw_candidates

SPREAD, HELD, KEPT, RECORDED = 1, 2, 4, 8
"""These options can be added up. SPREAD stratifies the candidates, and HELD puts a given path among
them. KEPT keeps the jumps of one candidate for each pair of modes. RECORDED keeps all weights,
shares and likelihoods.
"""


class GapLikelihood(NamedTuple):
    """Holds the compiled log-likelihood of the exposures, and the gap of each of its entries."""

    function: Foreign  # of the modes at the rows, followed by the shares (N, K) of the gaps
    rows: np.ndarray  # that end the gap of each entry of its result


class Record(NamedTuple):
    """Holds the class, weight, shares and log-likelihoods of each of C candidates in every gap."""

    endpoint_classes: np.ndarray  # (C, 2)
    logs: np.ndarray  # (C, N) of its weight, without the likelihood
    shares: np.ndarray  # (C, N, K)
    entries: np.ndarray  # (C, E)


class EndpointClasses(NamedTuple):
    """Holds the weight of going from each mode at the row before to each mode at a row.

    If a known jump ends the gap, the second mode is the one just before that jump.
    """

    totals: np.ndarray  # (N, K, K) log-weights
    spans: np.ndarray  # (0 or N, K, K, 2) in `jumps` of one candidate, drawn by its weight
    jumps: Segment
    record: Record


@loop
def _stay(law: JumpLaw, rows: Rows, mode: int, found: Candidates) -> None:
    """Fill `found` with the candidate that stays in `mode` through every gap."""
    for row in range(len(found.logs)):
        gap = max(rows.times[row] - rows.times[row - 1], 0.0) if row else 0.0
        found.logs[row] = -gap * law.exits[rows.rate_group[row - 1], mode]
        found.shares[row, mode], found.first[row + 1] = 1.0, found.first[0]


@loop
def _add(
    found: Candidates,
    log_likelihoods: np.ndarray,
    endpoint_class: tuple[int, int],
    totals: np.ndarray,
    spans: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Add candidates to their class's `totals`, and keep one in `spans` by reservoir sampling."""
    source, target = endpoint_class
    for row in range(len(log_likelihoods)):
        log, earlier = found.logs[row] + log_likelihoods[row], totals[row, source, target]
        if not abs(log) < np.inf:
            continue
        total = totals[row, source, target] = add_logs(earlier, log)
        if (
            len(spans)
            and total > earlier
            and (total == log or rng.random() < math.exp(log - total))
        ):
            for end in range(2):
                spans[row, source, target, end] = found.first[row + end]


@loop
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for cell in range(target.size):
        target.flat[cell] = source.flat[cell]


@inner_kernel
def _blank_record(count: int, n_rows: int, n_modes: int, n_entries: int) -> Record:
    endpoint_classes, logs = np.empty((count, 2), np.int64), np.empty((count, n_rows))
    return Record(
        endpoint_classes, logs, np.empty((count, n_rows, n_modes)), np.empty((count, n_entries))
    )


@kernel
def weigh_endpoint_classes(
    law: JumpLaw,
    rows: Rows,
    proposal_intervals: np.ndarray,
    likelihood: GapLikelihood,
    path: Path,
    count: int,
    most_events: int,
    options: int,
    rng: np.random.Generator,
) -> EndpointClasses:
    """Weigh all endpoint classes of all gaps, with `count` candidates for each class that jumps.

    The work stops early if the likelihood fails, which the caller must check.
    """
    n_rows, n_modes, n_series = len(rows.times), law.exits.shape[1], len(rows.first) - 1
    n_candidates = n_modes + (0 if rows.complete else count * n_modes**2)
    totals = np.full((n_rows, n_modes, n_modes), -np.inf)
    spans = np.zeros((n_rows if options & KEPT else 0, n_modes, n_modes, 2), np.int64)
    record = _blank_record(
        n_candidates if options & RECORDED else 0, n_rows, n_modes, len(likelihood.rows)
    )
    argument, log_likelihoods = np.empty(n_rows * (1 + n_modes)), np.empty(n_rows)
    logs, shares = np.empty(n_rows), argument[n_rows:].reshape((n_rows, n_modes))
    jumps, first = blank_segment(4 * n_rows + most_events), np.zeros(n_rows + 1, np.int64)
    still = Path(np.zeros(n_series), np.zeros(n_series, np.int64), np.arange(n_series + 1))
    for candidate in range(n_candidates):
        pair, number = divmod(candidate - n_modes, count)
        endpoint_class = divmod(pair, n_modes) if pair >= 0 else (candidate, candidate)
        for cell in range(len(argument)):
            argument[cell] = endpoint_class[0] if cell < n_rows else 0.0
        first[0] = first[n_rows] if options & KEPT else 0
        found = Candidates(logs, shares, jumps, first)
        if pair < 0:
            _stay(law, rows, endpoint_class[0], found)
        else:
            held = path if options & HELD and number == 0 else still
            stratum = (number, count) if options & SPREAD else (0, 1)
            jumps = draw_candidates(
                law,
                rows,
                proposal_intervals,
                endpoint_class,
                held,
                stratum,
                most_events,
                found,
                rng,
            )
            if first[n_rows] == first[0] and not options & RECORDED:
                continue
        entries, share = evaluate(likelihood.function, argument), math.log(count) * (pair >= 0)
        if len(entries) == 0:
            break
        for row in range(n_rows):
            log_likelihoods[row], logs[row] = 0.0, logs[row] - share
        for entry in range(len(likelihood.rows)):
            log_likelihoods[likelihood.rows[entry]] += entries[entry]
        _add(found, log_likelihoods, endpoint_class, totals, spans, rng)
        if options & RECORDED:
            record.endpoint_classes[candidate, 0], record.endpoint_classes[candidate, 1] = (
                endpoint_class
            )
            _copy(logs, record.logs[candidate])
            _copy(shares, record.shares[candidate])
            _copy(entries, record.entries[candidate])
    return EndpointClasses(totals, spans, jumps, record)


@kernel
def path_along(
    law: JumpLaw,
    rows: Rows,
    endpoint_classes: EndpointClasses,
    modes: np.ndarray,
    capacity: int,
    rng: np.random.Generator,
) -> tuple[Path, bool]:
    """Join the candidates that were `KEPT` into a path through these modes at the rows.

    Returns the path, and whether it fits in `capacity` entries. If not, it is incomplete.
    """
    segment, first, count = blank_segment(capacity), np.empty(len(rows.first), np.int64), 0
    logs = np.empty(law.exits.shape[1])
    for series in range(len(first) - 1):
        first[series] = count
        for row in range(rows.first[series], rows.first[series + 1]):
            source, target, entered = modes[row - 1], modes[row], entered_at(rows, row)
            if entered >= 0:
                for mode in range(len(logs)):
                    rate = law.rates[rows.rate_group[row - 1], mode, entered]
                    logs[mode] = endpoint_classes.totals[row, source, mode] + math.log(rate)
                target = choose_by_logs(logs, rng)[0]
            opens = row == rows.first[series]
            low = 0 if opens else endpoint_classes.spans[row, source, target, 0]
            high = 0 if opens else endpoint_classes.spans[row, source, target, 1]
            if count + high - low + (opens or entered >= 0) > capacity:
                return Path(segment.times, segment.modes, first), False
            count = append(segment, count, endpoint_classes.jumps, low, high)
            if opens or entered >= 0:
                segment.times[count], segment.modes[count] = rows.times[row], modes[row]
                count += 1
    first[-1] = count
    return Path(segment.times[:count], segment.modes[:count], first), True
