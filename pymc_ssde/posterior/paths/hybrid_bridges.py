"""This module draws y of a `HybridSDE` within gaps, given the path of z and y at both ends.

A nonlinear bridge has no closed form, so it is drawn by importance sampling. The drift is
linearised, and the backward filter of that linear model steers the true steps towards the end of
the gap, as in the guided proposals of Mider, Schauer and van der Meulen (2021). One proposal is
then chosen by its weight. While the effective sample size in a gap is too small, the gap is tried
again with more proposals and with other linearisations.
"""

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

_ITERATIONS = 4  # of the search for the points at which to linearise
_FEWEST_PROPOSALS = 32
_MOST_NUMBERS = 2**24  # This limits the memory for the proposals of one gap.


def _pins(mesh: Mesh, starts: np.ndarray, ends: np.ndarray) -> Sites:
    """Return nearly exact Gaussian observations of y at the end of each gap.

    They are not quite exact, since a direction without noise meets its end only to rounding.
    """
    count, n = ends.shape
    channels = np.empty((count, n, LOADING + n))
    channels[..., VALUE], channels[..., LOADING:] = ends, np.eye(n)
    channels[..., VARIANCE] = (1e-6 * abs(ends - starts) + 1e-13 * abs(ends) + 1e-50) ** 2
    first = mesh.by_node(n * (np.arange(2 * count + 1) // 2))
    return Sites(first, channels.reshape(1, count * n, -1), np.zeros((0, 0)))


class Bridges:
    """Draws y across the gaps of one draw of a fit.

    Each gap is a series of the mesh. It starts at `given.init_mean` and finishes at `ends`.
    """

    def __init__(self, hybrid: Hybrid, given: Coefficients, path: Path, ends: np.ndarray) -> None:
        rows, starts, gap = hybrid.mesh.rows, given.init_mean[:, 0], series_of(hybrid.mesh.rows)
        lengths = rows.times[rows.first[1:] - 1]
        ends = np.where(lengths[:, None] > 0, ends, starts)
        fractions = rows.times / np.where(lengths > 0, lengths, 1.0)[gap]
        self._line, self._path = starts[gap] + fractions[:, None] * (ends - starts)[gap], path
        law, pins = jump_law(given.rates, np.zeros((0, 0))), _pins(hybrid.mesh, starts, ends)
        self._guided_sampler = GuidedSampler(hybrid, hybrid.scheme(given), law, pins)
        self._linear = self._guided_sampler.settled(self._line.copy(), path, _ITERATIONS)

    def draw_unweighted(self, rng: np.random.Generator) -> np.ndarray:
        """Return y at the nodes from one guided proposal, whose weight is ignored."""
        noise = rng.standard_normal(self._line.shape)
        return self._guided_sampler.states(self._linear, self._path, noise)[0]

    def _damped(self) -> Linearisation:
        """Return the linearisation with its unstable growth taken out.

        An unstable linear model holds all proposals near one course, so that their weights can look
        even although they miss the courses that matter.
        """
        points, field = self._linear.points, self._guided_sampler.hybrid.field
        A = np.nan_to_num(field.split(self._guided_sampler.outputs(points))[0], False, 0, 0, 0)
        growth = (np.linalg.eigvals(A).real if field.n > 1 else A[..., 0]).max(axis=-1, initial=0)
        damped = self._guided_sampler.around(points)
        field.split(damped.offsets)[0][...] = -growth[..., None, None] * np.eye(field.n)
        return damped

    def _tries(self) -> Iterator[tuple[Linearisation, int, int]]:
        """Yield linearisations, each with a number of proposals and the effective size required."""
        # So few proposals miss the rare heavy ones, unless the linear model is nearly exact.
        yield (damped := self._damped()), _FEWEST_PROPOSALS, _FEWEST_PROPOSALS - 1
        yield damped, 256, 64
        # Without drift, a linear model leaves y free until it nears the end of its gap.
        loose = Linearisation(self._line, -self._guided_sampler.outputs(self._line))
        linearisations = [loose, damped, self._linear] if damped.offsets.any() else [loose, damped]
        for count, enough in ((1024, 48), (8192, 24)):
            yield from ((linear, count, enough) for linear in linearisations)

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return y at the nodes, and the effective number of proposals in each gap."""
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
