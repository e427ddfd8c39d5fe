"""Drawing a `HybridSDE` at the times of a request.

The gaps that hold those times, and the forecasts, are each a series on a mesh of their own. y is
drawn at its nodes. Within a step the model is linear, so `Stretches` does the rest.
"""

import warnings

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_ssde.chain.linearisation import Walker
from pymc_ssde.distributions.capacity import MAX_STEPS
from pymc_ssde.kernels.base.arrays import LOADING, VALUE, VARIANCE, Path, Sites
from pymc_ssde.kernels.hybrid.bridges import fill_gaps
from pymc_ssde.kernels.hybrid.scheme import outputs_at
from pymc_ssde.kernels.jumps.paths import jump_law
from pymc_ssde.ops.hybrid import Coefficients, Hybrid, Mesh, count_steps
from pymc_ssde.posterior.fit import Fit
from pymc_ssde.posterior.futures import Wishes
from pymc_ssde.posterior.hybrid import DrawnCoefficients, dynamics_of
from pymc_ssde.posterior.new_exposures import NewExposures
from pymc_ssde.posterior.path_draws import DrawnPaths, StatesAtRows, require_rates
from pymc_ssde.posterior.stretches import MAX_FORECAST_JUMPS, Forecasts, Stretches, divide
from pymc_ssde.posterior.times import Request, series_of

_ITERATIONS = 4  # that find the points at which to linearise
_FEW_WALKS, _POOR_SHARE = 8, 0.02  # effective ones in a gap, and the draws that may have so few


def _pins(mesh: Mesh, starts: np.ndarray, ends: np.ndarray) -> Sites:
    """Nearly exact, since a direction that no noise reaches meets its end only to rounding."""
    count, n = ends.shape
    channels = np.empty((count, n, LOADING + n))
    channels[..., VALUE], channels[..., LOADING:] = ends, np.eye(n)
    channels[..., VARIANCE] = (1e-6 * abs(ends - starts) + 1e-13 * abs(ends) + 1e-50) ** 2
    first = mesh.by_node(n * (np.arange(2 * count + 1) // 2))
    return Sites(first, channels.reshape(1, count * n, -1), np.zeros((0, 0)))


class _Part:
    """The bridges, or the forecasts, of a request."""

    def __init__(self, hybrid: Hybrid, outer: Stretches) -> None:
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
        self._hybrid, self._lengths = hybrid._replace(mesh=own), lengths
        [self.inner] = divide(own.rows, Request(elapsed, owner, elapsed))
        self.places = outer.places[self.inner.places]

    def cut(self, path: Path) -> Path:
        times, modes, first = self.outer.cut(path)
        return Path(np.maximum(times - np.repeat(self._opened, np.diff(first)), 0.0), modes, first)

    def bridged(
        self, given: Coefficients, path: Path, ends: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """y at the nodes, and the effective number of walks in each gap."""
        hybrid, starts, mesh = self._hybrid, given.init_mean[:, 0], self._hybrid.mesh
        ends, gap = np.where(self._lengths[:, None] > 0, ends, starts), series_of(mesh.rows)
        shares = mesh.rows.times / np.where(self._lengths > 0, self._lengths, 1.0)[gap]
        states = starts[gap] + shares[:, None] * (ends - starts)[gap]
        scheme, pins = hybrid.scheme(given), _pins(mesh, starts, ends)
        walker = Walker(hybrid, scheme, jump_law(given.rates, np.zeros((0, 0))), pins)
        linear = walker.settled(states.copy(), path, _ITERATIONS)
        return states, fill_gaps(scheme, linear, pins, path, states, rng)

    def forecast(
        self, given: Coefficients, past: Path, rng: np.random.Generator
    ) -> tuple[Path, np.ndarray]:
        modes = past.modes[past.first[self.outer.series + 1] - 1]
        start = Path(np.zeros(len(modes)), modes, np.arange(len(modes) + 1))
        # Starting afresh when the room runs out would favour paths with few jumps.
        seed = rng.integers(2**63)
        for room in (1024, MAX_FORECAST_JUMPS):
            same = np.random.default_rng(seed)
            if found := self._hybrid.simulated(given, start, len(modes) + room, same):
                return found
        raise ValueError(
            "A forecast at these `times` takes more than a million jumps in one draw. Check their "
            "unit, or forecast less far."
        )

    def states(
        self, given: Coefficients, piece: Path, nodes: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """At the requested times, from y at the nodes and the `inner` part of the path."""
        hybrid, opening = self._hybrid, self.inner.opening
        scheme, points = hybrid.scheme(given), nodes[opening]
        outputs = outputs_at(scheme.size, scheme.field, scheme.clock[opening], points)
        lasts = self.inner.closing > opening  # A series ends in a step of no length.
        A, drift, _ = hybrid.field.split(np.where(lasts[:, None], outputs, 0.0))
        b, D = drift - np.einsum("mkij,mj->mki", A, points), np.broadcast_to(given.D, A.shape)
        triples = np.concatenate([own.reshape(*b.shape[:2], -1) for own in (A, b, D)], axis=2)
        return self.inner.states(piece, triples, series_of(self.inner.rows), nodes, None, rng)[0]


class HybridDraws:
    """As `PathDraws`."""

    def __init__(self, fit: Fit, request: Request, wishes: Wishes, with_states: bool) -> None:
        self._fit, self._count, self._with_states = fit, len(request.times), with_states
        process, parts = fit.process, divide(fit.process.rows, request)
        assert process.hybrid is not None
        self._name, self._forecasts = process.hybrid.name, isinstance(parts[-1], Forecasts)
        if self._forecasts:
            require_rates(process)
            used = set(ancestors(dynamics_of(process), fit.model.basic_RVs))
            if names := sorted(data.name for data in wishes.inputs if data in used):
                raise ValueError(
                    f"`inputs` cannot change {names[0]}, which acts on the HybridSDE {self._name}. "
                    "Make it a function of t that covers the forecast too, as pt.interp(t, knots, "
                    "values) does; pm.set_data may then change the values after the last row."
                )
        self._parts = [_Part(process.hybrid, part) for part in parts]

    def draw(
        self, exposures: NewExposures | None, progressbar: bool, rng: np.random.Generator
    ) -> DrawnPaths:
        fit, shape = self._fit, (len(self._fit), self._count)
        found = DrawnPaths(np.empty(shape, np.int8), np.zeros((*shape, fit.process.width)))
        if needs_states := self._with_states or self._forecasts:
            at_rows, coefficients = StatesAtRows(fit), DrawnCoefficients(fit)
        poor = np.zeros(fit.process.timeline.n_nodes)
        for index in fit.each("Sampling paths" if progressbar else None):
            whole = fit.path(index)
            stored = at_rows.at(index, whole, rng) if needs_states else None
            for part in self._parts:
                outer, ahead = part.outer, isinstance(part.outer, Forecasts)
                if stored is not None:
                    given = coefficients.at(index, stored[outer.opening])
                if ahead:
                    path, nodes = part.forecast(given, whole, rng)
                else:
                    path = part.cut(whole)
                piece = part.inner.cut(path)
                found.modes[index, part.places] = part.inner.modes(piece)
                if stored is None or not self._with_states:
                    continue
                if not ahead:
                    nodes, walks = part.bridged(given, path, stored[outer.closing], rng)
                    poor[outer.opening] += walks < _FEW_WALKS
                found.states[index, part.places] = part.states(given, piece, nodes, rng)
        self._warn(poor / len(fit))
        return found

    def _warn(self, poor: np.ndarray) -> None:
        if poor.max() > _POOR_SHARE:
            timeline = self._fit.process.timeline
            warnings.warn(
                f"{self._name} is drawn only roughly in {np.sum(poor > _POOR_SHARE)} of the gaps "
                f"between rows, and worst after row {timeline.order[poor.argmax()]}: they are long "
                "beside the bends of `drift` or `rates`. For exact draws there, add rows whose "
                "observations are NaN, and sample again.",
                stacklevel=5,
            )
