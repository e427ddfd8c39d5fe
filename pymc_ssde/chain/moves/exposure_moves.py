"""This module moves a path whose likelihood depends on the occupancy, at fixed parameters.

The occupancy is the share of an exposure that z spends in each mode. A *node* is an observation
time or the end of an exposure, so that every exposure is one gap between nodes. The method is
explained in `kernels.exposures.endpoint_classes`.
"""

import contextlib
import math

import numpy as np

from pymc_ssde.chain.moves.gap_tables import GapTables
from pymc_ssde.chain.state.likelihood import RowLikelihood
from pymc_ssde.chain.state.memory import OpenPoint
from pymc_ssde.kernels.ctmc.paths import modes_at_rows
from pymc_ssde.kernels.densities.assembly import without_state
from pymc_ssde.kernels.exposures.candidates import narrow_intervals
from pymc_ssde.kernels.exposures.endpoint_classes import HELD, KEPT, SPREAD, weigh_endpoint_classes
from pymc_ssde.kernels.exposures.occupancy import shares_in_gaps, shift_in_gaps
from pymc_ssde.kernels.linalg.arrays import Path, SwitchingSystem, constant_path
from pymc_ssde.kernels.linalg.gaussian import LOG_2PI
from pymc_ssde.kernels.moves.blocks import splice
from pymc_ssde.kernels.moves.judging import judge_windows
from pymc_ssde.kernels.moves.windows import ACCEPTED, OUT_OF_ROOM, PROPOSED
from pymc_ssde.symbolic.graph import Point

_FIRST_COUNTS = (1, 4, 16)  # the numbers of candidates with which a first path is sought
_PROBES, _NARROWINGS = np.array([1, 3, 5]) / 6, 3  # where to probe an interval, and how often
_MAX_JUMPS = 1e7  # beyond a hundred per node; more would take seconds for each endpoint class


class TooFast(ValueError):
    """Signals that the rates are too high for paths to be drawn."""


def split_system(system: SwitchingSystem, diffuses: bool) -> tuple[np.ndarray, SwitchingSystem]:
    """Return a system's log-likelihoods by node and mode, and the system without them.

    If the process drives no SDE, `diffuses` is False. The system's Gaussian observations then
    depend on the mode alone, and join that table.
    """
    sites = system.sites._replace(first=system.sites.first * (not diffuses))
    table = without_state(sites, system.dynamics.n_modes).mode_terms
    table -= LOG_2PI / 2 * np.diff(sites.first)[:, None]
    of_state = system._replace(sites=system.sites._replace(mode_terms=table[:0]))
    return np.where(table < np.inf, table, -np.inf), of_state


def accept_windows(
    of_state: SwitchingSystem,
    old: Path,
    current: OpenPoint,
    cuts: np.ndarray,
    capacity: int,
    rng: np.random.Generator,
) -> None:
    """Keep the current path in the windows that the observations of y accept, and else the `old`.

    The windows end at the nodes that are `cuts`.
    """
    accepted = judge_windows(of_state, old, current.path, cuts, rng)
    merged = splice(of_state.rows, old, current.path, accepted)
    current.memory.windows[OUT_OF_ROOM] += len(merged.times) > capacity
    current.path = merged if len(merged.times) <= capacity else old


class Exposures:
    """Moves and filters the path of one process under a likelihood of its occupancy.

    The exposures must not overlap. `diffuses` is as for `split_system`.
    """

    def __init__(
        self, system: SwitchingSystem, likelihood: RowLikelihood, point: Point, diffuses: bool
    ) -> None:
        self._law = system.law
        self._rows = system.rows
        self._likelihood = likelihood
        self._point = point
        self._table, self._of_state = split_system(system, diffuses)

    def _over_gaps(self, modes: int | np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Return the log-likelihood of each gap, for these modes at the nodes and these shares."""
        return self._likelihood(self._likelihood.across(self._point, modes, shares))

    def along(self, path: Path) -> np.ndarray:
        """Return the log-likelihood of each gap along a path."""
        shares = shares_in_gaps(path, self._rows, self._table.shape[1])
        return self._over_gaps(modes_at_rows(path, self._rows), shares)

    def fitted_intervals(self) -> np.ndarray:
        """Return the proposal intervals (pairs of modes, nodes, 2).

        Each spans the shares that are about as likely as the best, in a gap that the pair divides.
        """
        n_nodes, n_modes = self._table.shape
        pairs = [(low, high) for high in range(n_modes) for low in range(high)]
        proposal_intervals = np.tile([0.0, 1.0], (len(pairs), n_nodes, 1))
        for own, (low, high) in zip(proposal_intervals, pairs, strict=True):
            shares, log_likelihoods = (
                np.zeros((n_nodes, n_modes)),
                np.empty((len(_PROBES), n_nodes)),
            )
            for _ in range(_NARROWINGS):
                for number, fraction in enumerate(_PROBES):
                    shares[:, low] = own[:, 0] + fraction * (own[:, 1] - own[:, 0])
                    shares[:, high] = 1 - shares[:, low]
                    log_likelihoods[number] = self._over_gaps(low, shares)
                if narrow_intervals(own, log_likelihoods):
                    break
        return proposal_intervals

    def _most_events(self) -> int:
        """Return a safe upper bound on the number of uniformization events in one gap."""
        rows, (n_nodes, n_modes) = self._rows, self._table.shape
        events = self._law.exits.max(axis=1)[rows.rate_group[:-1]] * np.maximum(
            np.diff(rows.times), 0
        )
        if not events.sum() < _MAX_JUMPS + 100 * n_nodes:
            raise TooFast(
                f"The `rates` of some draw imply up to {events.sum():.2g} jumps, too many to sum "
                "over. Rates are per unit of `times`: check that of these data."
            )
        return int(events.max() + 10 * math.sqrt(events.max())) + n_modes + 16

    def tables(
        self,
        proposal_intervals: np.ndarray,
        count: int,
        held: Path | None,
        options: int,
        rng: np.random.Generator,
        table: np.ndarray | None = None,
    ) -> GapTables:
        """Draw `count` candidates for each endpoint class, and return their hidden Markov model.

        `options` are those of `weigh_endpoint_classes`. A path that is `held` is among the
        candidates. A `table` replaces the log-likelihoods by node and mode.
        """
        law, rows, function = self._law, self._rows, self._likelihood.of_gaps(self._point)
        options, path = options + (HELD if held else SPREAD), held or constant_path(0, 0)
        endpoint_classes = weigh_endpoint_classes(
            law, rows, proposal_intervals, function, path, count, self._most_events(), options, rng
        )
        if failure := self._likelihood.function.failure_of(function.function):
            raise failure
        return GapTables(law, rows, self._table if table is None else table, endpoint_classes)

    def filter(
        self, proposal_intervals: np.ndarray, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the result of `GapTables.by_node` for fresh candidates.

        Any entries of the likelihood that depend on no exposure are added to the first node.
        """
        logs, shares = self.tables(proposal_intervals, count, None, 0, rng).by_node()
        logs[0] += self._over_gaps(0, np.full(self._table.shape, 1 / self._table.shape[1]))[0]
        return logs, shares

    def redraw(
        self,
        current: OpenPoint,
        capacity: int,
        rng: np.random.Generator,
        cuts: np.ndarray | None = None,
    ) -> None:
        """Make a Gibbs step on the whole path, holding its modes at the nodes that are `cuts`.

        The step is skipped if the rates are too high, which does not depend on the path.
        """
        assert current.memory.proposal_intervals is not None
        path, table = None, self._table
        if cuts is not None:
            others = modes_at_rows(current.path, self._rows)[:, None] != np.arange(table.shape[1])
            table = np.where(cuts[:, None] & others, -np.inf, table)
        with contextlib.suppress(TooFast):
            tables = self.tables(
                current.memory.proposal_intervals, 1, current.path, KEPT, rng, table
            )
            path = tables.draw_path(capacity, rng) if tables.is_possible else current.path
        current.memory.windows[OUT_OF_ROOM] += path is None
        current.path = path or current.path

    def move_windows(
        self, current: OpenPoint, width: int, shifts: int, capacity: int, rng: np.random.Generator
    ) -> None:
        """Move a path that also drives an SDE, in windows of `width` nodes.

        The proposal comes from so many passes of `shift`, or from `redraw` if `shifts` is 0. Each
        window is then accepted or rejected on the evidence of the observations of y.
        """
        old, cuts = current.path, (np.arange(len(self._table)) + rng.integers(width)) % width == 0
        cuts[self._rows.first[:-1]] = cuts[self._rows.first[1:] - 1] = False
        if shifts:
            self.shift(current, shifts, rng)
        else:
            self.redraw(current, capacity, rng, cuts)
        accept_windows(self._of_state, old, current, cuts, capacity, rng)

    def find_path(self, current: OpenPoint, capacity: int, rng: np.random.Generator) -> None:
        """Replace the current path by any that the data allow, if a few tries find one."""
        proposal_intervals = self.fitted_intervals()
        for count in _FIRST_COUNTS:
            with contextlib.suppress(TooFast):
                tables = self.tables(proposal_intervals, count, None, KEPT, rng)
                if tables.is_possible and (path := tables.draw_path(capacity, rng)):
                    current.path = path
                    return

    def shift(self, current: OpenPoint, passes: int, rng: np.random.Generator) -> None:
        """Make Metropolis steps on the times of the jumps, in all gaps at once."""
        log_likelihoods = self.along(current.path)
        for _ in range(passes):
            times, owners, ratios = shift_in_gaps(self._law, self._rows, current.path, rng)
            proposed, nodes = self.along(current.path._replace(times=times)), owners[owners > 0]
            with np.errstate(invalid="ignore"):
                gain = proposed[nodes] - log_likelihoods[nodes] + ratios[nodes]
            taken = gain + rng.standard_exponential(len(nodes)) > 0
            moved = np.flatnonzero(owners)[taken]
            kept = current.path.times.copy()
            kept[moved], log_likelihoods[nodes[taken]] = times[moved], proposed[nodes[taken]]
            current.path = current.path._replace(times=kept)
            current.memory.windows[[PROPOSED, ACCEPTED]] += len(nodes), len(moved)
