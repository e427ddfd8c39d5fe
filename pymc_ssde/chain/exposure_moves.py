"""The moves on a path whose likelihood depends on the occupancy, at fixed parameters."""

import contextlib

import numpy as np

from pymc_ssde.chain.gap_tables import GapTables, TooFast, fit_aims, node_table, ways_across
from pymc_ssde.chain.likelihood import RowLikelihood
from pymc_ssde.chain.state import OpenPoint
from pymc_ssde.kernels.base.arrays import Path, SwitchingSystem
from pymc_ssde.kernels.jumps.occupancy import shares_in_gaps, shift_in_gaps
from pymc_ssde.kernels.jumps.paths import modes_at_rows
from pymc_ssde.kernels.jumps.windows import ACCEPTED, OUT_OF_ROOM, PROPOSED
from pymc_ssde.ops.graph import Point

_FIRST_COUNTS = (1, 4, 16)  # of candidates, for a start


class Exposures:
    """The channels of a system count only if it has no state."""

    def __init__(
        self, system: SwitchingSystem, likelihood: RowLikelihood, point: Point, diffuses: bool
    ) -> None:
        self._law, self._rows, n_modes = system.law, system.rows, system.dynamics.n_modes
        self._likelihood, self._point, sites = likelihood, point, system.sites
        self.table = node_table(
            sites._replace(first=0 * sites.first) if diffuses else sites, n_modes
        )

    def _over_gaps(self, mode: int | np.ndarray, shares: np.ndarray) -> np.ndarray:
        return self._likelihood(self._likelihood.across(self._point, mode, shares))

    def along(self, path: Path) -> np.ndarray:
        """The log-likelihood of each gap."""
        shares = shares_in_gaps(path, self._rows, self.table.shape[1])
        return self._over_gaps(modes_at_rows(path, self._rows), shares)

    def fitted_aims(self) -> np.ndarray:
        return fit_aims(self._over_gaps, *self.table.shape)

    def _weighed(
        self, aims: np.ndarray, count: int, held: Path | None, rng: np.random.Generator
    ) -> tuple[GapTables, list]:
        tables, jumps = GapTables(self._law, self._rows, rng), []
        for way in ways_across(self._law, self._rows, aims, count, held, rng):
            tables.add(way, self._over_gaps(way.source, way.candidates.shares))
            jumps.append((way.candidates.jumps, way.candidates.counts))
        return tables, jumps

    def log_evidence(
        self, aims: np.ndarray, count: int, held: Path, rng: np.random.Generator
    ) -> float:
        try:
            return self._weighed(aims, count, held, rng)[0].log_evidence(self.table)
        except TooFast:
            return np.nan

    def filter(
        self, aims: np.ndarray, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """`GapTables.by_node`, from so many candidates for each way."""
        logs, shares = self._weighed(aims, count, None, rng)[0].by_node(self.table)
        logs[0] += self._over_gaps(0, np.full(self.table.shape, 1 / self.table.shape[1]))[0]
        return logs, shares

    def redraw(self, current: OpenPoint, room: int, rng: np.random.Generator) -> None:
        """A Gibbs step on the whole path. Whether it is left out depends on the rates alone."""
        assert current.memory.aims is not None
        path = None
        with contextlib.suppress(TooFast):
            tables, jumps = self._weighed(current.memory.aims, 1, current.path, rng)
            if (path := tables.draw_path(self.table, jumps)) is None:
                return
        if path is not None and len(path.times) <= room:
            current.path = path
        else:
            current.memory.windows[OUT_OF_ROOM] += 1

    def find_path(self, current: OpenPoint, room: int, rng: np.random.Generator) -> None:
        """Any that the data allow, if one turns up."""
        aims = self.fitted_aims()
        for count in _FIRST_COUNTS:
            with contextlib.suppress(TooFast):
                tables, jumps = self._weighed(aims, count, None, rng)
                path = tables.draw_path(self.table, jumps)
                if path is not None and len(path.times) <= room:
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
