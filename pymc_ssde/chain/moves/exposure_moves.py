"""This module moves a path whose likelihood depends on the occupancy, at fixed parameters.

The occupancy is the share of an exposure that z spends in each mode. A *node* is an observation
time or the end of an exposure, so that every exposure is one gap between nodes. The method is
explained in `kernels.exposures.endpoint_classes` and `kernels.exposures.redrawing`.
"""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_ssde.chain.moves.gap_tables import GapTables
from pymc_ssde.chain.state.likelihood import RowLikelihood
from pymc_ssde.chain.state.memory import OpenPoint
from pymc_ssde.kernels.ctmc.paths import modes_at_rows
from pymc_ssde.kernels.densities.assembly import without_state
from pymc_ssde.kernels.exposures.allotments import allotments_of, rough_chances
from pymc_ssde.kernels.exposures.candidates import narrow_intervals
from pymc_ssde.kernels.exposures.endpoint_classes import weigh_endpoint_classes
from pymc_ssde.kernels.exposures.occupancy import shares_in_gaps, shift_in_gaps
from pymc_ssde.kernels.exposures.redrawing import Proposals, draw_among_candidates, stay_likelihoods
from pymc_ssde.kernels.linalg.arrays import Path, SwitchingSystem, constant_path
from pymc_ssde.kernels.linalg.gaussian import LOG_2PI
from pymc_ssde.kernels.moves.blocks import splice
from pymc_ssde.kernels.moves.judging import judge_windows
from pymc_ssde.kernels.moves.windows import ACCEPTED, OUT_OF_ROOM, PROPOSED
from pymc_ssde.symbolic.graph import Point

_FIRST_COUNTS = (0, 1, 4, 16)  # candidates by class to seek a first path with; 0 for fitted ones
_PROBES, _NARROWINGS = np.array([1, 3, 5]) / 6, 3  # where to probe an interval, and how often
_MAX_JUMPS = 1e7  # beyond a hundred per node; more would take seconds for each endpoint class
# A class of probability q gets the lesser of so many times √q and so many times q candidates.
_BY_ROOT, _BY_CHANCE = 3.0, 40.0
_FEWEST_BY_GAP, _FEWEST_IN_ALL = 0.03, 2000  # candidates that are shared out evenly in any case
_SPARE = 0.05  # of the last slot, for allotments that are raised from zero
_NO_PATH = constant_path(0, 0)


class TooFast(ValueError):
    """Signals that the rates are too high for paths to be drawn."""


def split_system(system: SwitchingSystem, diffuses: bool) -> tuple[np.ndarray, SwitchingSystem]:
    """Return a system's log-likelihoods by node and mode, and the system without them.

    If the process drives no SDE, `diffuses` is False. The system's Gaussian observations then
    depend on the mode alone, and join that table.
    """
    if not len(system.sites.mode_terms) and (diffuses or not system.sites.first[-1]):
        return np.zeros((len(system.rows.times), system.dynamics.n_modes)), system
    sites = system.sites._replace(first=system.sites.first * (not diffuses))
    table = without_state(sites, system.dynamics.n_modes).mode_terms
    table -= LOG_2PI / 2 * np.diff(sites.first)[:, None]
    of_state = system._replace(sites=system.sites._replace(mode_terms=table[:0]))
    return np.where(table < np.inf, table, -np.inf), of_state


def _scaled(logs: np.ndarray, axis: int) -> np.ndarray:
    """Return the exponentials of some logarithms over the largest along an axis, all above zero."""
    logs = np.where(np.abs(logs) < 1e300, logs, -1e300)
    return np.exp(np.maximum(logs - logs.max(axis, keepdims=True), -200))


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

    def _fit_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the proposal intervals, and for each the log of the likelihood's integral."""
        n_nodes, n_modes = self._table.shape
        pairs = [(low, high) for high in range(n_modes) for low in range(high)]
        intervals = np.tile([0.0, 1.0], (len(pairs), n_nodes, 1))
        integrals = np.empty(intervals.shape[:2])
        log_likelihoods = np.empty((len(_PROBES), n_nodes))
        for own, integral, (low, high) in zip(intervals, integrals, pairs, strict=True):
            shares = np.zeros((n_nodes, n_modes))
            for _ in range(_NARROWINGS):
                widths = own[:, 1] - own[:, 0]
                for number, fraction in enumerate(_PROBES):
                    shares[:, low] = own[:, 0] + fraction * widths
                    shares[:, high] = 1 - shares[:, low]
                    log_likelihoods[number] = self._over_gaps(low, shares)
                if narrow_intervals(own, log_likelihoods):
                    break
            integral[:] = log_likelihoods.max(axis=0) + np.log(widths / 2)
        return intervals, integrals

    def fitted_intervals(self) -> np.ndarray:
        """Return the proposal intervals (pairs of modes, nodes, 2).

        Each spans the shares that are about as likely as the best, in a gap that the pair divides.
        """
        return self._fit_pairs()[0]

    def even_proposals(self, count: int = 1) -> Proposals:
        """Return proposals that give every endpoint class of every gap so many candidates."""
        shape = *self._table.shape, self._table.shape[1]
        return Proposals(self.fitted_intervals(), allotments_of(np.full(shape, count)))

    def fitted_proposals(self, count: int = 1) -> Proposals:
        """Return proposals that spend `count` times the usual candidates where jumps are likely."""
        (intervals, integrals), (n_nodes, n_modes) = self._fit_pairs(), self._table.shape
        stays = stay_likelihoods(self._likelihood.of_gaps(self._point), n_nodes, n_modes)
        scaled = _scaled(np.vstack([stays, integrals]), 0), _scaled(self._table, 1)
        chances = rough_chances(self._law, self._rows, *scaled).reshape(n_nodes, -1)
        chances[~(chances <= 1)] = 1.0  # Absurd rates make it NaN.
        fewest = min(max(_FEWEST_BY_GAP, _FEWEST_IN_ALL / n_nodes) / n_modes**2, 1.0)
        wanted = fewest + np.minimum(_BY_ROOT * np.sqrt(chances), _BY_CHANCE * chances)
        # Each slot evaluates all gaps, so there are as many as suit the typical gap with a jump.
        totals, jumping = wanted @ np.ones(n_modes**2), chances @ np.ones(n_modes**2) + 1e-300
        slots = max(round(np.average(totals, weights=jumping)), 2)
        wanted *= count * np.minimum(1, (slots - _SPARE) / totals)[:, None]
        return Proposals(intervals, allotments_of(wanted.reshape(n_nodes, n_modes, n_modes)))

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

    def _weighed(self, weigh: Callable, proposals: Any, *arguments: Any) -> Any:
        """Call a kernel that weighs candidates, and raise any error that the likelihood gave it."""
        function = self._likelihood.of_gaps(self._point)
        result = weigh(self._law, self._rows, proposals, function, *arguments)
        if failure := self._likelihood.function.failure_of(function.function):
            raise failure
        return result

    def tables(
        self,
        proposal_intervals: np.ndarray,
        count: int,
        held: Path | None,
        records: bool,
        rng: np.random.Generator,
    ) -> GapTables:
        """Draw `count` candidates for each endpoint class, and return their hidden Markov model.

        A path that is `held` is among the candidates. With `records`, all of them are recorded.
        """
        arguments = held or _NO_PATH, count, self._most_events(), records, rng
        classes = self._weighed(weigh_endpoint_classes, proposal_intervals, *arguments)
        return GapTables(self._law, self._rows, self._table, classes)

    def draw(
        self,
        proposals: Proposals,
        held: Path | None,
        rng: np.random.Generator,
        table: np.ndarray | None = None,
    ) -> tuple[Path, float]:
        """Return a path drawn among fresh candidates, and their log evidence.

        A `held` path is among them. A `table` replaces the log-likelihoods by node and mode.
        """
        arguments = self._table if table is None else table, held or _NO_PATH, self._most_events()
        return self._weighed(draw_among_candidates, proposals, *arguments, rng)

    def filter(
        self, proposal_intervals: np.ndarray, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the result of `GapTables.by_node` for fresh candidates.

        Any entries of the likelihood that depend on no exposure are added to the first node.
        """
        logs, shares = self.tables(proposal_intervals, count, None, False, rng).by_node()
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
        assert current.memory.proposals is not None
        path, table = None, self._table
        if cuts is not None:
            others = modes_at_rows(current.path, self._rows)[:, None] != np.arange(table.shape[1])
            table = np.where(cuts[:, None] & others, -np.inf, table)
        with contextlib.suppress(TooFast):
            path = self.draw(current.memory.proposals, current.path, rng, table)[0]
        if path is None or len(path.times) > capacity:
            current.memory.windows[OUT_OF_ROOM] += 1
        else:
            current.path = path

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
        for count in _FIRST_COUNTS:
            with contextlib.suppress(TooFast):
                proposals = self.even_proposals(count) if count else self.fitted_proposals()
                path, evidence = self.draw(proposals, None, rng)
                if evidence > -np.inf and len(path.times) <= capacity:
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
