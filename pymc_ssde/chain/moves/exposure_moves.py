"""The moves on a path whose likelihood depends on the occupancy, at fixed parameters."""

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

_FIRST_COUNTS = (1, 4, 16)  # of candidates, for a start
_PROBES, _NARROWINGS = np.array([1, 3, 5]) / 6, 3  # within a range of shares, and how often
_MAX_JUMPS = 1e7  # beyond a hundred per node; more would take seconds for each way


class TooFast(ValueError):
    """The rates are too high for paths to be drawn."""


class Exposures:
    """The channels of the system count only if it has no state, and so never `diffuses`."""

    def __init__(
        self, system: SwitchingSystem, likelihood: RowLikelihood, point: Point, diffuses: bool
    ) -> None:
        self._law = system.law
        self._rows = system.rows
        self._likelihood = likelihood
        self._point = point
        sites = system.sites._replace(first=system.sites.first * (not diffuses))
        table = without_state(sites, system.dynamics.n_modes).mode_terms
        table -= LOG_2PI / 2 * np.diff(sites.first)[:, None]
        self._table = np.where(table < np.inf, table, -np.inf)
        self._of_state = system._replace(sites=system.sites._replace(mode_terms=table[:0]))

    def _over_gaps(self, modes: int | np.ndarray, shares: np.ndarray) -> np.ndarray:
        return self._likelihood(self._likelihood.across(self._point, modes, shares))

    def along(self, path: Path) -> np.ndarray:
        """The log-likelihood of each gap."""
        shares = shares_in_gaps(path, self._rows, self._table.shape[1])
        return self._over_gaps(modes_at_rows(path, self._rows), shares)

    def fitted_intervals(self) -> np.ndarray:
        """For each pair of modes and each gap, the shares that are about as likely as the best."""
        n_nodes, n_modes = self._table.shape
        pairs = [(low, high) for high in range(n_modes) for low in range(high)]
        proposal_intervals = np.tile([0.0, 1.0], (len(pairs), n_nodes, 1))
        for own, (low, high) in zip(proposal_intervals, pairs, strict=True):
            shares, levels = np.zeros((n_nodes, n_modes)), np.empty((len(_PROBES), n_nodes))
            for _ in range(_NARROWINGS):
                for number, place in enumerate(_PROBES):
                    shares[:, low] = own[:, 0] + place * (own[:, 1] - own[:, 0])
                    shares[:, high] = 1 - shares[:, low]
                    levels[number] = self._over_gaps(low, shares)
                if narrow_intervals(own, levels):
                    break
        return proposal_intervals

    def _most_events(self) -> int:
        """That a gap has a fair chance of, under uniformization."""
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
        """With so many candidates for each way, and the options of `weigh_endpoint_classes`."""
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
        """`GapTables.by_node`, with any entries that depend on no row."""
        logs, shares = self.tables(proposal_intervals, count, None, 0, rng).by_node()
        logs[0] += self._over_gaps(0, np.full(self._table.shape, 1 / self._table.shape[1]))[0]
        return logs, shares

    def redraw(
        self,
        current: OpenPoint,
        room: int,
        rng: np.random.Generator,
        cuts: np.ndarray | None = None,
    ) -> None:
        """A Gibbs step on the whole path, but for its modes at the nodes that are `cuts`.

        Whether it is left out depends on the rates alone.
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
            path = tables.draw_path(room, rng) if tables.is_possible else current.path
        current.memory.windows[OUT_OF_ROOM] += path is None
        current.path = path or current.path

    def move_windows(
        self, current: OpenPoint, width: int, shifts: int, room: int, rng: np.random.Generator
    ) -> None:
        """Beside an SDE: propose by `redraw` or by so many shifts, and let the sites judge."""
        old, cuts = current.path, (np.arange(len(self._table)) + rng.integers(width)) % width == 0
        cuts[self._rows.first[:-1]] = cuts[self._rows.first[1:] - 1] = False
        if shifts:
            self.shift(current, shifts, rng)
        else:
            self.redraw(current, room, rng, cuts)
        accepted = judge_windows(self._of_state, old, current.path, cuts, rng)
        merged = splice(self._rows, old, current.path, accepted)
        current.memory.windows[OUT_OF_ROOM] += len(merged.times) > room
        current.path = merged if len(merged.times) <= room else old

    def find_path(self, current: OpenPoint, room: int, rng: np.random.Generator) -> None:
        """Any that the data allow, if one turns up."""
        proposal_intervals = self.fitted_intervals()
        for count in _FIRST_COUNTS:
            with contextlib.suppress(TooFast):
                tables = self.tables(proposal_intervals, count, None, KEPT, rng)
                if tables.is_possible and (path := tables.draw_path(room, rng)):
                    current.path = path
                    return

    def shift(self, current: OpenPoint, passes: int, rng: np.random.Generator) -> None:
        """Metropolis steps on the times of the jumps, in all gaps at once."""
        levels = self.along(current.path)
        for _ in range(passes):
            times, owners, ratios = shift_in_gaps(self._law, self._rows, current.path, rng)
            proposed, nodes = self.along(current.path._replace(times=times)), owners[owners > 0]
            with np.errstate(invalid="ignore"):
                gain = proposed[nodes] - levels[nodes] + ratios[nodes]
            taken = gain + rng.standard_exponential(len(nodes)) > 0
            moved = np.flatnonzero(owners)[taken]
            kept = current.path.times.copy()
            kept[moved], levels[nodes[taken]] = times[moved], proposed[nodes[taken]]
            current.path = current.path._replace(times=kept)
            current.memory.windows[[PROPOSED, ACCEPTED]] += len(nodes), len(moved)
