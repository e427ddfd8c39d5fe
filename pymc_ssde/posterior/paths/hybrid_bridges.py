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
from pymc_ssde.posterior.paths.segments import Segments
from pymc_ssde.posterior.trace.times import series_of
from pymc_ssde.reading.processes import Process

_ITERATIONS = 4  # of the search for the points at which to linearise
_FEWEST_PROPOSALS = 32
_MISSED, _REACH = 0.1, 2.0  # in standard deviations of a typical step, and of the last one
_NOISIER = 0.1, 0.5  # the shares of the mean noise that further linear models add
_MOST_NUMBERS = 2**24  # This limits the memory for the proposals of one gap.


def ends_of(process: Process, gaps: Segments, stored: np.ndarray) -> np.ndarray:
    """Return the state at the end of each gap, with NaN for a mean over what is no exposure."""
    known = np.zeros(stored.shape, bool)
    for cells in process.cells.values():
        known[cells] = True
    return np.where(known, stored, np.nan)[gaps.closing]


def _pins(mesh: Mesh, starts: np.ndarray, ends: np.ndarray, slack: np.ndarray) -> Sites:
    """Return nearly exact Gaussian observations of the state at the end of each gap.

    They are not quite exact, since a direction without noise meets its end only to rounding.
    `slack` is a further variance. An end that is NaN is not observed.
    """
    count, n = ends.shape
    channels = np.empty((count, n, LOADING + n))
    channels[..., VALUE], channels[..., LOADING:] = np.nan_to_num(ends), np.eye(n)
    variances = slack + (1e-6 * abs(ends - starts) + 1e-13 * abs(ends) + 1e-50) ** 2
    channels[..., VARIANCE] = np.where(np.isnan(ends), np.inf, variances)
    first = mesh.by_node(n * (np.arange(2 * count + 1) // 2))
    return Sites(first, channels.reshape(1, count * n, -1), np.zeros((0, 0)))


def _variances(
    hybrid: Hybrid, given: Coefficients, nodes: np.ndarray, states: np.ndarray
) -> np.ndarray:
    """Return the variances (M, K, n) of the noise at some nodes, with 0 for any that overflow."""
    noises = hybrid.field.split(hybrid.outputs(given.closure, nodes, states)).noises
    return np.nan_to_num(np.einsum("mkii->mki", noises), True, 0, 0, 0)


def _slack(hybrid: Hybrid, given: Coefficients, path: Path, line: np.ndarray) -> np.ndarray:
    """Return by what variance a bridge may miss an end that lies where the noise vanishes.

    A last step without noise can meet no given value. So an end within one step's reach of such a
    place is met only to within a share of a typical step, which is below the error of the steps.
    """
    field, mesh = hybrid.field, hybrid.mesh
    if not field.noise_uses_state:
        return np.zeros(1)
    ends, modes = mesh.rows.first[1:] - 1, path.modes[path.first[1:] - 1]
    steps, gaps = np.maximum(ends - 1, 0), np.arange(len(ends))
    typical = _variances(hybrid, given, np.arange(len(line)), line).mean(axis=(0, 1))
    h, at_ends = mesh.steps[steps, None], _variances(hybrid, given, steps, line[ends])[gaps, modes]
    drifts = field.split(hybrid.outputs(given.closure, steps, line[ends])).drifts[gaps, modes]
    reach = abs(drifts) * h + _REACH * np.sqrt(at_ends * h)
    near = [_variances(hybrid, given, steps, line[ends] + side * reach) for side in (-1, 1)]
    return np.where(np.minimum(*near)[gaps, modes] > 0, 0.0, _MISSED**2 * typical * h)


class Bridges:
    """Draws y across the gaps of one draw of a fit.

    Each gap is a series of the mesh. It starts at `given.init_mean` and finishes at `ends`, as far
    as they are not NaN.
    """

    def __init__(self, hybrid: Hybrid, given: Coefficients, path: Path, ends: np.ndarray) -> None:
        rows, starts, gap = hybrid.mesh.rows, given.init_mean[:, 0], series_of(hybrid.mesh.rows)
        lengths = rows.times[rows.first[1:] - 1]
        self._ends = ends = np.where(lengths[:, None] > 0, ends, starts)
        fractions = rows.times / np.where(lengths > 0, lengths, 1.0)[gap]
        line = starts[gap] + fractions[:, None] * np.nan_to_num(ends - starts)[gap]
        self._line, self._path, law = line, path, jump_law(given.rates, np.zeros((0, 0)))
        pins = _pins(hybrid.mesh, starts, ends, _slack(hybrid, given, path, line))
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
        A, width = field.split(self._guided_sampler.outputs(points)).jacobians, field.width
        A = np.nan_to_num(A[..., :width, :width], False, 0, 0, 0)
        growth = (np.linalg.eigvals(A).real if width > 1 else A[..., 0]).max(axis=-1, initial=0)
        damped = self._guided_sampler.around(points)
        slopes = field.split(damped.offsets).jacobians
        slopes[..., :width, :width] = -growth[..., None, None] * np.eye(width)
        return damped

    def _without_drift(self) -> Linearisation:
        """Return a linear model that leaves y free until it nears the end of its gap."""
        sampler, field = self._guided_sampler, self._guided_sampler.hybrid.field
        loose, outputs = sampler.around(self._line), field.split(sampler.outputs(self._line))
        for offsets, own in zip(field.split(loose.offsets)[:2], outputs, strict=False):
            offsets[:, :, : field.width] = -own[:, :, : field.width]
        return loose

    def _noisier(self, linear: Linearisation) -> list[Linearisation]:
        """Return models with more noise, for gaps in which y strays to where it has much more."""
        sampler, field = self._guided_sampler, self._guided_sampler.hybrid.field
        if not field.noise_uses_state:
            return []
        added, outputs = (
            np.zeros_like(linear.offsets),
            np.nan_to_num(sampler.outputs(self._line), True, 0, 0, 0),
        )
        field.split(added).noises[...] = field.split(outputs).noises.mean(axis=(0, 1))
        return [linear._replace(offsets=linear.offsets + share * added) for share in _NOISIER]

    def _tries(self) -> Iterator[tuple[Linearisation, int, int]]:
        """Yield linearisations, each with a number of proposals and the effective size required."""
        # So few proposals miss the rare heavy ones, unless the linear model is nearly exact.
        yield (damped := self._damped()), _FEWEST_PROPOSALS, _FEWEST_PROPOSALS - 1
        yield damped, 256, 64
        linearisations = [*self._noisier(damped), self._without_drift(), damped]
        if not np.array_equal(damped.offsets, self._linear.offsets):
            linearisations.append(self._linear)
        for count, enough in ((1024, 48), (8192, 24)):
            yield from ((linear, count, enough) for linear in linearisations)

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return y at the nodes, and the effective number of proposals in each gap."""
        (hybrid, scheme, _, pins), states = self._guided_sampler, self._line.copy()
        sizes = np.diff(hybrid.mesh.rows.first)
        pending = sizes > 2 - np.isnan(self._ends).any(axis=1)
        effective, lasts = np.where(pending, 0.0, np.inf), hybrid.mesh.rows.first[1:] - 1
        most = np.maximum(_MOST_NUMBERS // (sizes * hybrid.field.n), _FEWEST_PROPOSALS)
        for linear, count, enough in self._tries():
            counts, tried = np.minimum(most, count) * pending, states.copy()
            found = fill_gaps(scheme, linear, pins, self._path, counts, tried, rng)
            better = np.repeat(found > effective, sizes)
            states[better], effective = tried[better], np.maximum(found, effective)
            pending &= found < enough
            if not pending.any():
                break
        states[lasts] = np.where(np.isnan(self._ends), states[lasts], self._ends)
        return states, effective
