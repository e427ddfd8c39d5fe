"""This module makes whole draws of a process without an SDE, as `alternation` does with one.

The trajectories leave p(parameters | data) invariant, with z summed out. So each goes on from the
last without a sweep between them, and the path is drawn exactly, once for each draw.
"""

from typing import NamedTuple

import numpy as np

from ..densities.tables import TableIndices, filled_chain, tables_for
from ..hmm.backward_sampling import Drawn, draw_path
from ..jit.compilation import inner_kernel, kernel
from ..jit.streams import Stream
from .leapfrog import Report, Settings, Start
from .target import Basis, Target, fill_values, log_posterior, workspace_of
from .trajectories import Lengths, trajectory


class SummedTurns(NamedTuple):
    """Says what one call of `draw_summed` does. A turn is one trajectory."""

    n_draws: int
    n_turns: int  # in each draw
    lengths: Lengths
    n_without_path: int  # No path is drawn for so many of the first draws.
    tables: TableIndices
    max_entries: int  # of a path


class SummedDraw(NamedTuple):
    """Holds the parameters after some turns, and a path that was drawn given them."""

    end: np.ndarray  # the position and its gradient, as two rows
    report: Report  # of the last trajectory, but `model_logp` includes the path, or else is NaN
    diverging: bool  # whether any trajectory of NUTS diverged
    has_path: bool  # whether the path was asked for
    drawn: Drawn


@inner_kernel
def _with_logp(report: Report, logp: float) -> Report:
    """Return the report with another `model_logp`."""
    depth, size, accept, diverging, energy, error, worst, _, index, is_deepest = report
    return Report(depth, size, accept, diverging, energy, error, worst, logp, index, is_deepest)


@kernel
def draw_summed(
    target: Target,
    basis: Basis,
    position: np.ndarray,
    settings: Settings,
    turns: SummedTurns,
    stream: Stream,
) -> list[SummedDraw]:
    """Run the `turns` from the parameters at `position`, under a basis that sums z out."""
    work, tables, rng = workspace_of(basis), turns.tables, stream.rng
    draws = []
    start, end = Start(position, np.nan, position, position[:0]), np.empty((2, len(position)))
    report = Report(0, 0.0, 0.0, True, np.inf, 0.0, 0.0, -np.inf, 0, False)
    nothing, gradient = Drawn(basis.path, np.empty(0, np.int64), False, 0), np.empty(len(position))
    for draw in range(turns.n_draws):
        diverging, drawn, logp, has_path = False, nothing, np.nan, draw >= turns.n_without_path
        for _ in range(turns.n_turns):
            end, report = trajectory(target, work, start, settings, turns.lengths, rng)
            start = Start(end[0], report.model_logp, end[1], position[:0])
            diverging = diverging or report.diverging
        if has_path and fill_values(target, end[0]):
            chain = filled_chain(target.values, basis.path, tables)
            drawn = draw_path(chain, tables.system.rows, turns.max_entries, rng)
        if drawn.found:
            logp = log_posterior(target, tables_for(drawn.path, tables, False), end[0], gradient)
        draws.append(SummedDraw(end, _with_logp(report, logp), diverging, has_path, drawn))
    return draws
