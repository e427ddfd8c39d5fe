"""This module draws y of a `HybridSDE` at the nodes of gaps, given the path and both ends."""

from collections.abc import Iterator

import numpy as np

from pymc_ssde.chain.moves.linearisation import GuidedSampler
from pymc_ssde.kernels.ctmc.paths import jump_law
from pymc_ssde.kernels.hybrid.bridges import fill_gaps
from pymc_ssde.kernels.hybrid.guided_proposals import Linearisation
from pymc_ssde.kernels.linalg.arrays import LOADING, VALUE, VARIANCE, Path, Sites
from pymc_ssde.ops.hybrid import Coefficients, Hybrid
from pymc_ssde.ops.mesh import Mesh
from pymc_ssde.posterior.trace.times import series_of

_ITERATIONS = 4  # that find the points at which to linearise
_FEWEST_PROPOSALS, _MOST_NUMBERS = 32, 2**24  # the latter are what the walks of one gap may hold


def _pins(mesh: Mesh, starts: np.ndarray, ends: np.ndarray) -> Sites:
    """Observe both ends nearly exactly, since a direction without noise meets them to rounding."""
    count, n = ends.shape
    channels = np.empty((count, n, LOADING + n))
    channels[..., VALUE], channels[..., LOADING:] = ends, np.eye(n)
    channels[..., VARIANCE] = (1e-6 * abs(ends - starts) + 1e-13 * abs(ends) + 1e-50) ** 2
    first = mesh.by_node(n * (np.arange(2 * count + 1) // 2))
    return Sites(first, channels.reshape(1, count * n, -1), np.zeros((0, 0)))


class Bridges:
    """Crosses the gaps of one draw, each of which is a series of the mesh that starts as given."""

    def __init__(self, hybrid: Hybrid, given: Coefficients, path: Path, ends: np.ndarray) -> None:
        rows, starts, gap = hybrid.mesh.rows, given.init_mean[:, 0], series_of(hybrid.mesh.rows)
        lengths = rows.times[rows.first[1:] - 1]
        ends = np.where(lengths[:, None] > 0, ends, starts)
        shares = rows.times / np.where(lengths > 0, lengths, 1.0)[gap]
        self._line, self._path = starts[gap] + shares[:, None] * (ends - starts)[gap], path
        law, pins = jump_law(given.rates, np.zeros((0, 0))), _pins(hybrid.mesh, starts, ends)
        self._guided_sampler = GuidedSampler(hybrid, hybrid.scheme(given), law, pins)
        self._linear = self._guided_sampler.settled(self._line.copy(), path, _ITERATIONS)

    def rough(self, rng: np.random.Generator) -> np.ndarray:
        """Draw one walk without regard to its weight, which shows roughly where y goes."""
        noise = rng.standard_normal(self._line.shape)
        return self._guided_sampler.states(self._linear, self._path, noise)[0]

    def _damped(self) -> Linearisation:
        """Return the guide with its unstable growth taken out.

        An unstable guide holds all walks near one course, so that their weights can look even
        although they miss the courses that matter.
        """
        points, field = self._linear.points, self._guided_sampler.hybrid.field
        A = np.nan_to_num(field.split(self._guided_sampler.outputs(points))[0], False, 0, 0, 0)
        growth = (np.linalg.eigvals(A).real if field.n > 1 else A[..., 0]).max(axis=-1, initial=0)
        damped = self._guided_sampler.around(points)
        field.split(damped.offsets)[0][...] = -growth[..., None, None] * np.eye(field.n)
        return damped

    def _tries(self) -> Iterator[tuple[Linearisation, int, int]]:
        """Yield guides, each with a number of walks and how many of them must be effective."""
        # So few walks miss the rare heavy ones, unless the guide is nearly exact.
        yield (damped := self._damped()), _FEWEST_PROPOSALS, _FEWEST_PROPOSALS - 1
        yield damped, 256, 64
        # Without drift, a guide leaves y free until it nears the end of its gap.
        loose = Linearisation(self._line, -self._guided_sampler.outputs(self._line))
        guides = [loose, damped, self._linear] if damped.offsets.any() else [loose, damped]
        for count, enough in ((1024, 48), (8192, 24)):
            yield from ((backward, count, enough) for backward in guides)

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return y at the nodes, and the effective number of walks behind it in each gap."""
        (hybrid, scheme, _, pins), states = self._guided_sampler, self._line.copy()
        sizes = np.diff(hybrid.mesh.rows.first)
        effective, pending = np.where(sizes > 2, 0.0, np.inf), sizes > 2
        most = np.maximum(_MOST_NUMBERS // (sizes * hybrid.field.n), _FEWEST_PROPOSALS)
        for linear, count, enough in self._tries():
            counts, tried = np.minimum(most, count) * pending, states.copy()
            found = fill_gaps(scheme, linear, pins, self._path, counts, tried, rng)
            better = np.repeat(found > effective, sizes)
            states[better], effective = tried[better], np.maximum(found, effective)
            pending &= found < enough
            if not pending.any():
                break
        return states, effective
