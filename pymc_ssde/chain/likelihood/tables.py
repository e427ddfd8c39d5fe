"""This module holds the terms that enter the kernels as tables of log-likelihoods by mode."""

import numpy as np

from pymc_ssde.chain.likelihood.term import LikelihoodTerm
from pymc_ssde.chain.state.layout import Layout
from pymc_ssde.chain.state.memory import OpenPoint
from pymc_ssde.kernels.ctmc.paths import modes_at_rows
from pymc_ssde.kernels.linalg.arrays import Path, SwitchingSystem
from pymc_ssde.reading.terms import Kind
from pymc_ssde.symbolic.graph import Point


class ModeTable(LikelihoodTerm):
    """Tabulates the terms that depend on the mode at one row, and on no y unless that is held."""

    def __init__(self, layout: Layout) -> None:
        terms = layout.terms
        own = [term for term in terms.of_kind(Kind.BY_ROW) if terms.uses_path(term)]
        super().__init__(layout, [t for t in own if layout.held or not terms.uses_states(t)])

    def mode_table(self, current: OpenPoint) -> np.ndarray:
        modes = range(self.layout.process.n_modes)
        return np.stack([self.by_row.in_mode(current.point, mode) for mode in modes], axis=1)


class PackedTable(LikelihoodTerm):
    """Stands for terms whose tables are in the vector of values, so that they have gradients.

    With a `lag` of 0 the table is by the mode at a row, and with 1 by the modes at two adjacent
    rows. The layout must be `tabulating`.
    """

    def __init__(self, layout: Layout, lag: int) -> None:
        super().__init__(layout, layout.terms.of_kind(Kind.ACROSS_ROWS if lag else Kind.BY_ROW))
        self._lag = lag

    def entries(self, point: Point, current: OpenPoint, rng: np.random.Generator) -> np.ndarray:
        layout, tables = self.layout, self.layout.packed.tables
        values = layout.packed.completed(layout.constants(current), current.point)
        modes = point[layout.terms.modes.name].astype(np.int64)
        cases = modes + self._lag * np.roll(modes, 1) * layout.process.n_modes
        rows, indices = tables.by_pair if self._lag else tables.by_row
        return values[indices[np.arange(len(rows)), cases[rows]]]


def mode_terms_along(system: SwitchingSystem, path: Path) -> np.ndarray:
    """Return each row's tabulated log-likelihood in the path's mode, or nothing without a table."""
    table = system.sites.mode_terms
    return table[np.arange(len(table)), modes_at_rows(path, system.rows)[: len(table)]]
