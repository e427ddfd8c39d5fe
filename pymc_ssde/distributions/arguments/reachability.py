"""This module checks that the rates allow the known modes, and a stationary start.

Only their zeros count here, so the answers hold for any values of the parameters.
"""

import contextlib
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_ssde.distributions.arguments.known_modes import KnownModes
from pymc_ssde.distributions.arguments.timeline import Timeline, first_row
from pymc_ssde.kernels.ctmc.paths import jump_law, path_through
from pymc_ssde.kernels.densities.stationary import stationary_shares
from pymc_ssde.kernels.hmm.backward_sampling import draw_path
from pymc_ssde.kernels.hmm.gap_matrices import distinct_gaps
from pymc_ssde.kernels.hmm.summing import mode_chain
from pymc_ssde.kernels.linalg.arrays import Path, Rows
from pymc_ssde.kernels.linalg.matrix import size_of
from pymc_ssde.symbolic.evaluation import is_fixed, prior_draws, shape_of, value_of

# All variables are set to each of these values in turn, since a prior's draws may round to zero.
_TRIED = (0.7, -0.7, 1, 0)
_SPARE_JUMPS = 0.01  # the expected number of jumps in a first path beyond those that it needs


class Possible(NamedTuple):
    """This record marks the jumps and the first modes whose probability is not always zero."""

    jumps: np.ndarray  # (G, K, K)
    starts: np.ndarray  # (S, K)


def can_be_positive(tensor: TensorVariable) -> np.ndarray:
    """Return a mask of the entries of a tensor that are not always zero.

    A random tensor is judged by draws from its prior, and by a few fixed values of its variables.
    """
    if is_fixed(tensor):
        return np.asarray(value_of(tensor)) != 0
    rvs = pm.modelcontext(None).basic_RVs
    parents = set(rvs).intersection(ancestors([tensor], rvs))
    draws = prior_draws(tensor, int(np.clip(1e6 // np.prod(shape_of(tensor)), 4, 32)))
    found = [] if draws is None else list(draws)
    for value in _TRIED if parents else ():
        with contextlib.suppress(Exception):  # The model need not hold at such values.
            known = {rv: np.full(shape_of(rv), value).astype(rv.dtype) for rv in parents}
            found.append(value_of(tensor, known))
    values = np.reshape(found, (len(found), *shape_of(tensor)))
    # NaN says nothing, since a zero that is divided by a parameter gives it too.
    return (np.abs(values) > 0).any(axis=0) | np.isnan(values).all(axis=0)


def stationary_support(jumps: np.ndarray, groups: np.ndarray, names: list) -> np.ndarray:
    """Return a mask (S, K) of the modes that each series can start in under the stationary law.

    `jumps` marks the possible jumps of each group, and `groups` has the first group of each series.
    Rates are refused if they have several stationary laws, or if every path ends in one mode.
    """
    shares = stationary_shares(size_of(1), jumps[groups].astype(np.float64))
    stuck = (shares.max(axis=1) == 1) & (len(names) > 1)
    if (wrong := stuck | np.isnan(shares).any(axis=1)).any():
        series = first_row(wrong)
        cause = "they fall into sets of modes that never reach each other"
        if stuck[series]:
            cause = f"every path ends in mode {names[shares[series].argmax()]!r}, and stays there"
        where = f" of group {groups[series]}" if len(jumps) > 1 else ""
        raise ValueError(
            f'`init_probs` is "stationary", but the `rates`{where} have no stationary law to start '
            f"from: {cause}. Give `init_probs` as numbers, or give it a prior."
        )
    return shares > 0


def _forbidden(known: KnownModes, timeline: Timeline, row: int) -> ValueError:
    """Return the error for a row whose known mode cannot be reached, with its likely cause."""
    before = int(timeline.previous[row])
    if before < 0:
        cause = "`init_probs` rules that out. Correct the row, or allow that start"
    elif timeline.times[before] == timeline.times[row]:
        cause = "an earlier row with the same time says otherwise. Correct a mode or a time"
    elif known.entered[row] >= 0 and (known.allowed[before] == known.allowed[row]).all():
        cause = (
            "`entered` is true, and `rates` forbid every way to enter it again after the row "
            "before. Let `entered` be true in the first such row alone"
        )
    elif known.complete:
        cause = (
            f"`rates` forbid a jump straight from {known.describe(before)}, and by `entered` the "
            "rows list every jump. Correct the row, or allow that jump. If there can be other "
            "jumps, give `entered` for each row, and add a row whose mode is NaN"
        )
    else:
        cause = (
            f"`rates` forbid every way {'to enter it' if known.entered[row] >= 0 else 'there'} "
            "from the rows before. Correct the row, allow more jumps, or let a likelihood say "
            "that modes are misclassified"
        )
    if not known.allowed[known.allowed.sum(axis=1) == 1, 0].any():
        cause += (
            ". No row is in the first mode: if your states are coded from 1, give the model the "
            'coordinate "mode" with those codes'
        )
    return ValueError(
        f"`{known.argument}` is {known.describe(row)} in {timeline.describe_row(row)}, but {cause}."
    )


def first_path(known: KnownModes, possible: Possible, timeline: Timeline, rows: Rows) -> Path:
    """Return a path that agrees with the known modes, and has hardly more jumps than that takes."""
    allowed, firsts = known.allowed[timeline.order], rows.first[:-1]
    if known.complete:
        modes = allowed.argmax(axis=1)
        fine = possible.jumps[np.roll(rows.rate_group, 1), np.roll(modes, 1), modes]
        fine |= rows.entered < 0
        fine[firsts] = possible.starts[np.arange(len(firsts)), modes[firsts]]
        if not fine.all():
            raise _forbidden(known, timeline, timeline.order[first_row(~fine)])
        return path_through(modes, rows)
    rate = _SPARE_JUMPS / (len(known.names) * rows.times[rows.first[1:] - 1].sum() or 1.0)
    starts = np.where(possible.starts.any(axis=1, keepdims=True), possible.starts, True)
    law = jump_law(rate * possible.jumps, starts / starts.sum(axis=1, keepdims=True))
    chain = mode_chain(law, distinct_gaps(rows), False)
    chain.table[:] = np.where(allowed | timeline.added[:, None], 0.0, -np.inf)
    drawn = draw_path(chain, rows, 2 * allowed.size, np.random.default_rng(0))
    if drawn.impossible_row >= 0:
        raise _forbidden(known, timeline, timeline.order[drawn.impossible_row])
    if not drawn.found:
        raise ValueError(
            "`times` differ by no more than rounding at some rows between which "
            f"`{known.argument}` needs several jumps. Correct those times or modes."
        )
    return drawn.path
