"""This module weighs the endpoint classes of each gap, for a likelihood of the occupancy.

The paths across a gap fall into K + K² *endpoint classes*: those that stay in one mode, and those
that jump on their way from one mode to another or the same. Each class that jumps gets C candidates
with importance weights w (see `candidates`). With L the likelihood of the gap,

    T(j, k) = [j = k] exp(-exit rate of j × gap) L(staying in j) + Σ w L(candidate) / C

is an unbiased estimate of the density of the data and the end mode k, given the start j. With these
matrices the modes at the rows are a hidden Markov model again, whose evidence is unbiased too.
This module weighs every class, for filtering and leave-one-out. `redrawing` moves the path.

The likelihood is evaluated for one class at a time in all gaps, so it can be any compiled graph.
"""

import math
from typing import NamedTuple

import numpy as np

from ..ctmc.segments import blank_segment
from ..hmm.mode_filters import add_logs
from ..jit.compilation import inner_kernel, kernel, loop
from ..jit.foreign import Foreign, evaluate
from ..linalg.arrays import JumpLaw, Path, Rows
from .candidates import Candidates, Request, draw_candidates, spans_in_gaps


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
    record: Record


@loop
def _stay(law: JumpLaw, rows: Rows, mode: int, found: Candidates) -> None:
    """Fill `found` with the candidate that stays in `mode` through every gap."""
    for row in range(len(found.logs)):
        gap = max(rows.times[row] - rows.times[row - 1], 0.0) if row else 0.0
        found.logs[row] = -gap * law.exits[rows.rate_group[row - 1], mode]
        found.shares[row, mode] = 1.0


@loop
def _add(logs: np.ndarray, log_likelihoods: np.ndarray, totals: np.ndarray) -> None:
    """Add the weighted likelihoods of some candidates to the `totals` (N,) of their class."""
    for row in range(len(logs)):
        if abs(logs[row] + log_likelihoods[row]) < np.inf:
            totals[row] = add_logs(totals[row], logs[row] + log_likelihoods[row])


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
    held: Path,
    count: int,
    most_events: int,
    records: bool,
    rng: np.random.Generator,
) -> EndpointClasses:
    """Weigh all endpoint classes of all gaps, with `count` candidates for each class that jumps.

    The path `held` is among the candidates. If it is empty, they are stratified instead. The record
    is empty unless `records` is set. The work stops early if the likelihood fails, which the caller
    must check.
    """
    n_rows, n_modes = len(rows.times), law.exits.shape[1]
    n_candidates = n_modes + (0 if rows.complete else count * n_modes**2)
    totals = np.full((n_rows, n_modes, n_modes), -np.inf)
    record = _blank_record(n_candidates * records, n_rows, n_modes, len(likelihood.rows))
    argument, log_likelihoods = np.empty(n_rows * (1 + n_modes)), np.empty(n_rows)
    logs, shares = np.empty(n_rows), argument[n_rows:].reshape((n_rows, n_modes))
    jumps, first = blank_segment(4 * n_rows + most_events), np.zeros(n_rows + 1, np.int64)
    gaps, spans = np.arange(n_rows).astype(np.int32), spans_in_gaps(held, rows)
    no_spans, n_strata = np.zeros_like(spans), 1 if len(held.times) else count
    for candidate in range(n_candidates):
        pair, number = divmod(candidate - n_modes, count)
        source, target = divmod(pair, n_modes) if pair >= 0 else (candidate, candidate)
        for cell in range(len(argument)):
            argument[cell] = source if cell < n_rows else 0.0
        found = Candidates(logs, shares, jumps, first)
        if pair < 0:
            _stay(law, rows, source, found)
        else:
            own = spans if number == 0 else no_spans
            request = Request(source, target, gaps, held, own, number % n_strata, n_strata)
            jumps = draw_candidates(law, rows, proposal_intervals, request, most_events, found, rng)
            if first[n_rows] == 0 and not records:
                continue
        entries, share = evaluate(likelihood.function, argument), math.log(count) * (pair >= 0)
        if len(entries) == 0:
            break
        for row in range(n_rows):
            log_likelihoods[row], logs[row] = 0.0, logs[row] - share
        for entry in range(len(likelihood.rows)):
            log_likelihoods[likelihood.rows[entry]] += entries[entry]
        _add(logs, log_likelihoods, totals[:, source, target])
        if records:
            record.endpoint_classes[candidate, 0] = source
            record.endpoint_classes[candidate, 1] = target
            _copy(logs, record.logs[candidate])
            _copy(shares, record.shares[candidate])
            _copy(entries, record.entries[candidate])
    return EndpointClasses(totals, record)
