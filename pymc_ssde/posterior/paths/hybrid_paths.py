"""This module draws the bridges and forecasts of a `HybridSDE`.

Each gap that holds a requested time, and each forecast, is cut into steps on a mesh of its own, and
y is first drawn at the nodes between the steps. Within one step the model is linear, so a linear
bridge between two nodes then gives y at the requested times.
"""

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_ssde.distributions.arguments.capacity import MAX_STEPS
from pymc_ssde.kernels.hybrid.scheme import outputs_at
from pymc_ssde.kernels.linalg.arrays import Path
from pymc_ssde.ops.hybrid import Coefficients, Hybrid
from pymc_ssde.ops.mesh import Mesh, count_steps
from pymc_ssde.ops.step_length import StepTest
from pymc_ssde.posterior.paths.futures import Scenario
from pymc_ssde.posterior.paths.hybrid_bridges import Bridges
from pymc_ssde.posterior.paths.segments import (
    MAX_FORECAST_JUMPS,
    DrawnSegments,
    Forecasts,
    Segments,
    divide,
)
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.posterior.trace.hybrid import DrawnCoefficients, dynamics_of, tested_draws
from pymc_ssde.posterior.trace.times import Request, series_of

# A gap is refused if over this share of the draws have fewer effective proposals than this.
_POOR_SHARE, _FEW_PROPOSALS = 0.02, 8


class SteppedSegments:
    """Cuts the bridges, or the forecasts, of a request into steps on a mesh of their own.

    `outer` holds the gaps between the model's rows, and `inner` holds the steps within them that
    contain a requested time. `indices` has the position in the request of each time of `inner`.
    """

    def __init__(self, hybrid: Hybrid, outer: Segments) -> None:
        (times, first, *_), mesh, self.outer = outer.rows, hybrid.mesh, outer
        self._opened, owner = times[first[:-1]], series_of(outer.rows)[outer.wanted]
        elapsed = times[outer.wanted] - self._opened[owner]
        lengths = (times[first[1:] - 1] - self._opened) * (np.bincount(owner, elapsed) > 0)
        ends = np.stack([0 * lengths, lengths], axis=1).ravel()
        step = mesh.longest  # `dt` may be longer, but only the fitted steps have been tested.
        if (count := count_steps(ends, step).sum()) > MAX_STEPS:
            raise ValueError(
                f"`times` reach {lengths.max():.3g} units of time past the data, which takes "
                f"{count:,.0f} steps in one draw. Check their unit, or forecast less far."
            )
        origins = mesh.origins[outer.series] + mesh.rows.times[mesh.nodes[outer.opening]]
        own = Mesh.through(ends, np.arange(0, len(ends) + 1, 2), origins, step)
        self.hybrid = hybrid._replace(mesh=own)
        [self.inner] = divide(own.rows, Request(elapsed, owner, elapsed))
        self.indices = outer.indices[self.inner.indices]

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

    def within_steps(self, path: Path) -> DrawnSegments:
        """Cut out of a path on this mesh the steps that hold the requested times."""
        return DrawnSegments(self.inner, self.inner.cut(path), self.indices)

    def states(
        self, given: Coefficients, piece: Path, nodes: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Return y at the requested times, from y at the nodes and the path within `inner`."""
        hybrid, opening = self.hybrid, self.inner.opening
        scheme, points = hybrid.scheme(given), nodes[opening]
        outputs = outputs_at(scheme.size, scheme.field, scheme.clock[opening], points)
        lasts = self.inner.closing > opening  # A series ends in a step of no length.
        A, drift, _ = hybrid.field.split(np.where(lasts[:, None], outputs, 0.0))
        b, D = drift - np.einsum("mkij,mj->mki", A, points), np.broadcast_to(given.D, A.shape)
        triples = np.concatenate([own.reshape(*b.shape[:2], -1) for own in (A, b, D)], axis=2)
        return self.inner.states(piece, triples, series_of(self.inner.rows), nodes, None, rng)[0]


def _require_unchanged_inputs(fit: Fit, scenario: Scenario, name: str) -> None:
    """Refuse future values of a `pm.Data` that acts on the dynamics of the `HybridSDE`."""
    used = set(ancestors(dynamics_of(fit.process), fit.model.basic_RVs))
    if names := sorted(data.name for data in scenario.inputs if data in used):
        raise ValueError(
            f"`inputs` cannot change {names[0]}, which acts on the HybridSDE {name}. "
            "Make it a function of t that covers the forecast too, as pt.interp(t, knots, "
            "values) does; pm.set_data may then change the values after the last row."
        )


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
        if forecasts := isinstance(parts[-1], Forecasts):
            _require_unchanged_inputs(fit, scenario, hybrid.name)
        self._stepped = {part: SteppedSegments(hybrid, part) for part in parts}
        # The rates may depend on y, so even a forecast of z alone must simulate y.
        self.needs_states = with_states or forecasts
        if self.needs_states:
            self._coefficients = DrawnCoefficients(fit)
        self._poor_draws = np.zeros(fit.process.timeline.n_nodes)
        self._test, self._tested = StepTest(*self._stepped[parts[-1]].hybrid), tested_draws(fit)

    def bridge(
        self,
        index: int,
        part: Segments,
        path: Path,
        stored: np.ndarray | None,
        rng: np.random.Generator,
    ) -> DrawnSegments:
        """Cut the gaps out of the stored path, and choose y along them from weighted proposals."""
        stepped = self._stepped[part]
        in_gaps = stepped.cut(path)
        drawn = stepped.within_steps(in_gaps)
        if stored is None or not self._with_states:
            return drawn
        given = self._coefficients.at(index, stored[part.opening])
        nodes, effective = Bridges(stepped.hybrid, given, in_gaps, stored[part.closing]).draw(rng)
        self._poor_draws[part.opening] += effective < _FEW_PROPOSALS
        if self._poor_draws[part.opening].max() > _POOR_SHARE * len(self._fit):
            raise self._too_long(int(self._poor_draws.argmax()))
        return drawn._replace(states=stepped.states(given, drawn.path, nodes, rng))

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
        future, nodes = stepped.forecast(given, path, rng)
        if index in self._tested:
            self._test.add(stepped.hybrid.scheme(given), future, nodes, 1 / len(self._tested))
        drawn = stepped.within_steps(future)
        if not self._with_states:
            return drawn
        return drawn._replace(states=stepped.states(given, drawn.path, nodes, rng))

    def complaint(self) -> str | None:
        """Return a warning if `dt` has proved too long where the forecasts went, and else None."""
        return self._test.complaint("in this forecast", "sample")

    def _too_long(self, row: int) -> ValueError:
        """Return the error for a gap that the proposals cannot cross."""
        return ValueError(
            f"{self._name} cannot be drawn at the `times` in the gap after row "
            f"{self._fit.process.timeline.order[row]}, which is too long beside the bends of "
            "`drift` or `rates`. Add rows there whose observations are NaN, and sample again."
        )
