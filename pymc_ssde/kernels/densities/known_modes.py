"""Compute the log-density of a process without an SDE whose mode is known at many rows.

Between two such rows the jumps are summed out, and no sum over the modes is left. So panel data
have a likelihood with a factor for each gap (Kalbfleisch and Lawless 1985):

    p(modes) = Π init_probs(first mode) Π exp(Λ h)(mode before, mode after).

If a known jump ends a gap, its matrix is multiplied by the rates; see `ctmc.entries`. Equal factors
are computed once, in the batches of `hmm.gap_batches`. The gradient of a factor needs no other, so
it follows at once from the same terms of the series.

Rows whose mode is not known, and any other data, make a smaller problem for `tables`.
"""

import math
from typing import NamedTuple

import numpy as np

from ..hmm.gap_batches import Batch, blank_batch, pull_back_series, sum_series, uniformize_batch
from ..jit.compilation import inline, inner_kernel, shared_loop
from ..linalg.arrays import Path
from ..linalg.gaussian import multiply_in
from ..linalg.lanes import LANES, in_all_lanes, lanes_at
from ..linalg.matrix import add_to, dot, store
from .tables import TableIndices, Tables, table_log_density, tables_for

_MOST_EVENTS = 256.0  # Ω h; beyond it, the series takes too many terms
_LENGTH, _COUNT, _ENTERED = range(3)


class KnownFactors(NamedTuple):
    """Lists the distinct factors of the likelihood, in B batches of gaps and U starts of series."""

    jumps: np.ndarray  # (J, 2) the modes between which some group has a rate
    rates: np.ndarray  # (B, J, lanes) indices into the values
    gaps: np.ndarray  # (B, 3, lanes) the length, how many gaps are alike, and whether entered
    ends: np.ndarray  # (B, 2, K, lanes) 1 for the mode before a gap, and 1 for the mode after it
    all_rates: np.ndarray  # the index of every rate, which must be valid even if no gap has it
    starts: np.ndarray  # (U, K + 2) the indices of `init_probs`, the first mode, and a count


class SplitIndices(NamedTuple):
    """Holds the tables of a process, and the same likelihood as known factors times a rest."""

    whole: TableIndices
    known: KnownFactors
    rest: TableIndices


class SplitTables(NamedTuple):
    """Holds what `split_log_density` needs, and its workspace."""

    whole: Tables
    known: KnownFactors
    rest: Tables
    batch: Batch


@inner_kernel
def split_tables_for(path: Path, indices: SplitIndices, summed: bool) -> SplitTables:
    """Prepare for calls of `split_log_density`, with z `summed` out or else along `path`."""
    # The path does not fit the rows of the rest, which is only ever summed.
    whole, rest = tables_for(path, indices.whole, summed), tables_for(path, indices.rest, np.True_)
    batch = blank_batch(indices.known.ends.shape[2], _MOST_EVENTS)
    return SplitTables(whole, indices.known, rest, batch)


@inline
def _log_starts(values: np.ndarray, starts: np.ndarray, values_bar: np.ndarray) -> float:
    """Return the log-probability of the first modes, or NaN if `init_probs` are invalid."""
    total, n_modes = 0.0, starts.shape[1] - 2
    for start in range(len(starts)):
        mass = 0.0
        for mode in range(n_modes):
            chance = values[starts[start, mode]]
            mass += chance if chance >= 0.0 else np.nan
        index, count = starts[start, starts[start, n_modes]], starts[start, n_modes + 1]
        total += count * math.log(values[index]) if abs(mass - 1.0) < 1e-4 else np.nan
        values_bar[index] += count / values[index]
    return total


@inline
def _load(values: np.ndarray, known: KnownFactors, number: int, batch: Batch) -> None:
    """Load the batch of this number, and put in `sums_bar` the weight of each mode in a factor.

    The weight is 1 for the mode after the gap, or if that is entered, each rate into it.
    """
    entered = lanes_at(known.gaps, (number, _ENTERED, 0))
    store(lanes_at(known.gaps, (number, _LENGTH, 0)), batch.lengths, (0,))
    for mode in range(len(batch.rates)):
        store(lanes_at(known.ends, (number, 0, mode, 0)), batch.terms, (0, mode, 0))
        after = lanes_at(known.ends, (number, 1, mode, 0))
        store(after - after * entered, batch.sums_bar, (mode, 0))
    for jump in range(len(known.jumps)):
        i, j = known.jumps[jump, 0], known.jumps[jump, 1]
        for lane in range(LANES):
            batch.rates[i, j, lane] = values[known.rates[number, jump, lane]]
    for jump in range(len(known.jumps)):
        i, j = known.jumps[jump, 0], known.jumps[jump, 1]
        into = lanes_at(known.ends, (number, 1, j, 0)) * entered
        add_to(lanes_at(batch.rates, (i, j, 0)) * into, batch.sums_bar, (i, 0))


@inline
def _pull_back(known: KnownFactors, number: int, batch: Batch, values_bar: np.ndarray) -> None:
    """Reverse `_load`, once `events` holds the gradient in each lane's sum."""
    entered, weights = lanes_at(known.gaps, (number, _ENTERED, 0)), lanes_at(batch.events, (0,))
    for jump in range(len(known.jumps)):
        i, j = known.jumps[jump, 0], known.jumps[jump, 1]
        into = lanes_at(known.ends, (number, 1, j, 0)) * entered
        bar = lanes_at(batch.rates_bar, (i, j, 0)) + lanes_at(batch.sums, (i, 0)) * into
        store(bar * weights, batch.rates_bar, (i, j, 0))
        for lane in range(LANES):
            values_bar[known.rates[number, jump, lane]] += batch.rates_bar[i, j, lane]


@inline
def _log_factors(
    values: np.ndarray, known: KnownFactors, batch: Batch, values_bar: np.ndarray
) -> float:
    """Return the log of the product of the factors, and add its gradient to `values_bar`.

    The result is infinite if some gap has too many events, and the gradient is then incomplete.
    Invalid parameters give NaN.
    """
    valid, n_modes = True, len(batch.rates)
    for rate in range(len(known.all_rates)):
        value = values[known.all_rates[rate]]
        valid &= (value >= 0.0) & (value < np.inf)
    if not valid:
        return np.nan
    for cell in range(batch.allowed.size):
        batch.allowed.flat[cell] = cell % (n_modes + 1) == 0
    for jump in range(len(known.jumps)):
        batch.allowed[known.jumps[jump, 0], known.jumps[jump, 1]] = True
    total, product = _log_starts(values, known.starts, values_bar), 1.0
    for number in range(len(known.gaps)):
        _load(values, known, number, batch)
        most = uniformize_batch(batch)
        if most > _MOST_EVENTS:
            return np.inf
        sum_series(batch, most, False)
        pull_back_series(batch, most)
        total -= dot(lanes_at(batch.events, (0,)), lanes_at(known.gaps, (number, _COUNT, 0)))
        sums = in_all_lanes(0.0)
        for mode in range(n_modes):
            sums = sums + lanes_at(batch.sums, (mode, 0)) * lanes_at(batch.sums_bar, (mode, 0))
        store(sums, batch.events, (0,))
        for lane in range(LANES):
            factor, count = batch.events[lane], known.gaps[number, _COUNT, lane]
            if count == 1.0:
                total, product = multiply_in(total, product, factor)
            else:
                total += count * math.log(factor)
            batch.events[lane] = count / factor
        _pull_back(known, number, batch, values_bar)
    return total + math.log(product)


@shared_loop
def split_log_density(values: np.ndarray, work: SplitTables, values_bar: np.ndarray) -> float:
    """Return what `table_log_density` does. `values_bar` must be zero for the values that vary."""
    if not len(work.whole.modes):
        total = _log_factors(values, work.known, work.batch, values_bar)
        if total != np.inf:
            if len(work.rest.chain.table):
                total += table_log_density(values, work.rest, values_bar)
            return total if abs(total) < np.inf else -np.inf
        for index in range(work.whole.indices.system.n_varying):
            values_bar[index] = 0.0
    return table_log_density(values, work.whole, values_bar)
