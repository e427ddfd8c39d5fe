"""This module tests the `dt` of a `HybridSDE` on a trace.

The test, in `ops.step_length`, needs y at the nodes between the steps. A trace holds y only at the
rows, so it is first filled in between them.
"""

import contextlib
from collections.abc import Iterator

import numpy as np

from pymc_ssde.kernels.hybrid.scheme import IndexOutOfRange
from pymc_ssde.kernels.linalg.arrays import Path
from pymc_ssde.ops.hybrid import Hybrid
from pymc_ssde.ops.step_length import StepTest
from pymc_ssde.posterior.paths.hybrid_bridges import Bridges, ends_of
from pymc_ssde.posterior.paths.hybrid_paths import SteppedSegments
from pymc_ssde.posterior.paths.path_draws import StatesAtRows
from pymc_ssde.posterior.paths.segments import Segments
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.posterior.trace.hybrid import DrawnCoefficients, tested_draws
from pymc_ssde.posterior.trace.times import Request, series_of


class _NodeStates:
    """Fills in y between the rows of a trace."""

    def __init__(self, fit: Fit, hybrid: Hybrid) -> None:
        self._rows, self._hybrid, self._rng = fit.process.rows, hybrid, np.random.default_rng(0)
        self._process = fit.process
        self._at_rows, self.coefficients = StatesAtRows(fit), DrawnCoefficients(fit)

    def at(self, index: int, path: Path, wanted: np.ndarray) -> np.ndarray:
        """Return y at all nodes: from a guided proposal if `wanted`, and else by interpolation."""
        mesh, rows, stored = self._hybrid.mesh, self._rows, self._at_rows.at(index, path, self._rng)
        nodes = np.arange(len(mesh.clock))
        states = np.stack([np.interp(nodes, mesh.nodes, own) for own in stored.T], axis=1)
        wanted = np.setdiff1d(wanted, mesh.nodes)
        if not len(wanted):
            return states
        anchors, elapsed = np.searchsorted(mesh.nodes, wanted) - 1, mesh.rows.times[wanted]
        request = Request(elapsed, series_of(rows)[anchors], elapsed)
        gaps = Segments(rows, request, np.arange(len(wanted)), anchors)
        part = SteppedSegments(self._hybrid, gaps)
        given = self.coefficients.at(index, stored[gaps.opening])
        with contextlib.suppress(IndexOutOfRange):  # A proposal may go where y never does.
            bridges = Bridges(
                part.hybrid, given, part.cut(path), ends_of(self._process, gaps, stored)
            )
            proposal = bridges.draw_unweighted(self._rng)
            first = part.hybrid.mesh.rows.first[np.searchsorted(gaps.opening, anchors)]
            found = proposal[first + wanted - mesh.nodes[anchors]]
            states[wanted] = np.where(np.isfinite(found), found, states[wanted])
        return states


def on_step_length(fit: Fit) -> Iterator[str]:
    """Yield a complaint if `dt` is too long. A trace without y or its parameters gives none."""
    if (hybrid := fit.process.hybrid) is None or not (test := StepTest(*hybrid[:3])).span:
        return
    try:
        between, draws = _NodeStates(fit, hybrid), tested_draws(fit)
        for index in draws:
            path, nodes = fit.path(index), test.typical_nodes(1 / len(draws))
            with np.errstate(all="ignore"):
                states = between.at(index, path, nodes)
            scheme = hybrid.scheme(between.coefficients.at(index, states[:1]))
            test.add(scheme, path, states, 1 / len(draws), nodes)
    except ValueError:
        return
    if complaint := test.complaint("where the draws lie", "sample"):
        yield complaint
