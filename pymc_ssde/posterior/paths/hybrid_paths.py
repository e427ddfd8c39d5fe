"""This module draws the bridges and forecasts of a `HybridSDE`.

Each gap that holds a requested time, and each forecast, is cut into steps on a mesh of its own, and
y is first drawn at the nodes between the steps. Within one step the model is linear, so a linear
bridge between two nodes then gives y at the requested times.
"""

import numpy as np

from pymc_ssde.distributions.arguments.capacity import MAX_STEPS
from pymc_ssde.kernels.linalg.arrays import Path, Rows
from pymc_ssde.ops.hybrid import Coefficients, Hybrid
from pymc_ssde.ops.mesh import Mesh, count_steps
from pymc_ssde.ops.step_length import StepTest
from pymc_ssde.posterior.paths.hybrid_bridges import Bridges, ends_of
from pymc_ssde.posterior.paths.hybrid_inputs import FutureInputs
from pymc_ssde.posterior.paths.inputs import Scenario
from pymc_ssde.posterior.paths.segments import (
    MAX_FORECAST_JUMPS,
    DrawnSegments,
    Forecasts,
    Segments,
    divide,
)
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.posterior.trace.hybrid import DrawnCoefficients, tested_draws
from pymc_ssde.posterior.trace.times import Request, series_of

# A gap is refused if over this share of the draws have fewer effective proposals than this.
_POOR_SHARE, _FEW_PROPOSALS = 0.02, 8


class SteppedSegments:
    """Cuts the bridges, or the forecasts, of a request into steps on a mesh of their own.

    `outer` holds the gaps between the model's rows, and `inner` holds the steps within them that
    contain a requested time. The inputs of a forecast may change at each of its times, so its mesh
    passes through them all, and each has its own row of inputs.
    """

    def __init__(self, hybrid: Hybrid, outer: Segments) -> None:
        (times, first, *_), mesh, self.outer = outer.rows, hybrid.mesh, outer
        self._opened, owner = times[first[:-1]], series_of(outer.rows)[outer.wanted]
        elapsed, opening = times[outer.wanted] - self._opened[owner], mesh.nodes[outer.opening]
        rows = outer.rows._replace(sde_group=np.arange(len(times)), coupling=mesh.rows.coupling)
        if not isinstance(outer, Forecasts):
            # A gap needs no steps if only its start is wanted, and no integral from there.
            is_crossed = (np.bincount(owner, elapsed) > 0) | bool(rows.coupling)
            lengths = (times[first[1:] - 1] - self._opened) * is_crossed
            ends, inputs = (
                np.c_[0 * lengths, lengths].ravel(),
                mesh.rows.sde_group[opening].repeat(2),
            )
            rows = Rows(
                ends, np.arange(0, len(ends) + 1, 2), 0 * inputs, inputs, coupling=rows.coupling
            )
        step = mesh.longest  # `dt` may be longer, but only the fitted steps have been tested.
        if (count := count_steps(rows.times, step).sum()) > MAX_STEPS:
            raise ValueError(
                f"`times` reach {rows.times.max():.3g} units of time past the data, which takes "
                f"{count:,.0f} steps in one draw. Check their unit, or forecast less far."
            )
        own = Mesh.through(rows, mesh.origins[outer.series] + mesh.rows.times[opening], step)
        self.hybrid = hybrid._replace(mesh=own)
        [self.inner] = divide(own.rows, Request(elapsed, owner, elapsed))

    def cut(self, path: Path) -> Path:
        """Return the part of a stored path in each gap, with times counted from the gap's start."""
        times, modes, first = self.outer.cut(path)
        return Path(np.maximum(times - np.repeat(self._opened, np.diff(first)), 0.0), modes, first)

    def forecast(
        self, given: Coefficients, past: Path, rng: np.random.Generator
    ) -> tuple[Path, np.ndarray]:
        """Simulate the steps that follow `past`, and return the path of z and y at the nodes."""
        modes = past.modes[past.first[self.outer.series + 1] - 1]
        start = Path(np.zeros(len(modes)), modes, np.arange(len(modes) + 1))
        # Starting afresh when the capacity runs out would favour paths with few jumps.
        seed = rng.integers(2**63)
        for capacity in (1024, MAX_FORECAST_JUMPS):
            same = np.random.default_rng(seed)
            if found := self.hybrid.simulated(given, start, len(modes) + capacity, same):
                return found
        raise ValueError(
            "A forecast at these `times` takes more than a million jumps in one draw. Check their "
            "unit, or forecast less far."
        )

    def _integrals(self, nodes: np.ndarray) -> np.ndarray:
        """Return the running integral of y at the nodes, times the coupling, from its means."""
        rows, width = self.hybrid.mesh.rows, self.hybrid.field.width
        steps, earlier = self.hybrid.mesh.steps[:-1, None], rows.averaged_for[:-1, None]
        gains = (nodes[1:, width:] * (earlier + steps) - nodes[:-1, width:] * earlier) * (steps > 0)
        return rows.coupling * np.vstack([np.zeros(width), np.cumsum(gains, axis=0)])

    def states(
        self, given: Coefficients, path: Path, nodes: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Return y at the requested times, from the path and the state on this mesh.

        If the state has the mean of y, also return the integral of y from each requested time to
        the next one in its gap, or to the end of that gap.
        """
        hybrid, inner, rows = self.hybrid, self.inner, self.hybrid.mesh.rows
        points, width = nodes[inner.opening], hybrid.field.width
        outputs = hybrid.outputs(given.closure, inner.opening, points)
        lasts = inner.closing > inner.opening  # A series ends in a step of no length.
        A, drift, D, _ = hybrid.field.split(np.where(lasts[:, None], outputs, 0.0))
        b = drift - np.einsum("mkij,mj->mki", A, points)
        triples = np.concatenate([own.reshape(*b.shape[:2], -1) for own in (A, b, D)], axis=2)
        known = np.hstack([nodes[:, :width], self._integrals(nodes)]) if rows.coupling else nodes
        found = np.empty((len(inner.indices), known.shape[1]))
        found[inner.indices] = inner.states(
            inner.cut(path), triples, series_of(inner.rows), known, None, rng
        )[0]
        if not rows.coupling:
            return found, None
        running = np.repeat(known[rows.first[1:] - 1, width:], np.diff(self.outer.rows.first), 0)
        running[self.outer.wanted] = found[:, width:]
        return found[:, :width], np.diff(running, axis=0)[self.outer.wanted] / rows.coupling


class NonlinearDynamics:
    """Draws bridges and forecasts in steps for `PathDraws`, whose `Dynamics` describes the methods.

    It keeps count of the bridges that rest on too few proposals, and tests `dt` on the forecasts.
    """

    def __init__(
        self, fit: Fit, parts: list[Segments], scenario: Scenario, with_states: bool
    ) -> None:
        hybrid = fit.process.hybrid
        assert hybrid is not None
        self._fit, self._name, self._with_states = fit, hybrid.name, with_states
        self._stepped = {part: SteppedSegments(hybrid, part) for part in parts}
        if forecasts := isinstance(future := parts[-1], Forecasts):
            self._inputs, stepped = FutureInputs(fit, future, scenario), self._stepped[future]
            stepped.hybrid = stepped.hybrid._replace(input_cells=self._inputs.cells)
        # The rates may depend on y, so even a forecast of z alone must simulate y.
        self.needs_states = with_states or forecasts
        if self.needs_states:
            self._coefficients = DrawnCoefficients(fit)
        self._poor_draws = np.zeros(fit.process.timeline.n_nodes)
        self._test, self._tested = StepTest(*self._stepped[future].hybrid[:3]), tested_draws(fit)

    def bridge(
        self,
        index: int,
        part: Segments,
        path: Path,
        stored: np.ndarray | None,
        rng: np.random.Generator,
    ) -> DrawnSegments:
        """Cut the gaps out of the stored path, and choose y along them from weighted proposals."""
        stepped, drawn = self._stepped[part], DrawnSegments(part, part.cut(path), part.indices)
        if stored is None or not self._with_states:
            return drawn
        given, in_gaps = self._coefficients.at(index, stored[part.opening]), stepped.cut(path)
        ends = ends_of(self._fit.process, part, stored)
        nodes, effective = Bridges(stepped.hybrid, given, in_gaps, ends).draw(rng)
        self._poor_draws[part.opening] += effective < _FEW_PROPOSALS
        if self._poor_draws[part.opening].max() > _POOR_SHARE * len(self._fit):
            raise self._too_long(int(self._poor_draws.argmax()))
        return DrawnSegments(*drawn[:3], *stepped.states(given, in_gaps, nodes, rng))

    def forecast(
        self,
        index: int,
        part: Forecasts,
        path: Path,
        stored: np.ndarray | None,
        rng: np.random.Generator,
    ) -> DrawnSegments:
        """Simulate z and y together, step by step, from their values at the last row."""
        assert stored is not None
        stepped, given = self._stepped[part], self._coefficients.at(index, stored[part.opening])
        given = given._replace(closure=self._inputs.closure(index, given.closure))
        future, nodes = stepped.forecast(given, path, rng)
        if index in self._tested:
            self._test.add(stepped.hybrid.scheme(given), future, nodes, 1 / len(self._tested))
        states = stepped.states(given, future, nodes, rng) if self._with_states else (None, None)
        return DrawnSegments(part, future, part.indices, *states)

    def complaint(self) -> str | None:
        """Return a warning if `dt` has proved too long where the forecasts went, and else None."""
        return self._test.complaint("in this forecast", "sample")

    def _too_long(self, row: int) -> ValueError:
        """Return the error for a gap that the proposals cannot cross."""
        return ValueError(
            f"{self._name} cannot be drawn at the `times` in the gap after row "
            f"{self._fit.process.timeline.order[row]}, which is too long beside the bends of "
            "`drift`, `rates` or the noise. Add rows there whose observations are NaN, and sample "
            "again."
        )
