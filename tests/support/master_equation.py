"""The exact posterior of a scalar switching SDE with known parameters, from its master equation.

The joint density of (z, y) obeys

    ∂p(k, y)/∂t = -∂[(A[k] y + b[k]) p(k, y)]/∂y + ½ D[k] ∂²p(k, y)/∂y² + Σⱼ Λ[j, k] p(j, y).

On a Fourier grid in y this is a linear system. Its exponential carries the filtered density
forwards and its transpose carries the likelihood of later data backwards. The grid must reach
into the tails and resolve the narrowest density; `solve` checks both. It shares no code with
the package.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, stats

_TOLERANCE = 1e-5  # of a density's peak, at the ends of the grid and at its highest frequencies


class Solution(NamedTuple):
    """The posterior of (z, y) at each of some times, given all data."""

    grid: np.ndarray  # (M,)
    masses: np.ndarray  # (T, K, M), which add up to 1 at each time
    log_evidence: float

    @property
    def mode_probs(self) -> np.ndarray:
        return self.masses.sum(axis=2)

    @property
    def y_mean(self) -> np.ndarray:
        return self.masses.sum(axis=1) @ self.grid

    @property
    def y_sd(self) -> np.ndarray:
        return np.sqrt(self.masses.sum(axis=1) @ self.grid**2 - self.y_mean**2)


def normal_likelihood(x: ArrayLike, sigma: ArrayLike, grid: np.ndarray) -> np.ndarray:
    """The `likelihood` of x ~ Normal(y, sigma), with one sigma or one per mode. NaN is missing."""
    x = np.asarray(x, float)[:, None, None]
    return np.where(np.isnan(x), 1.0, stats.norm.pdf(x, grid, np.reshape(sigma, (-1, 1))))


def _generator(grid: np.ndarray, rates: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    count = len(grid)
    waves = 2j * np.pi * np.fft.rfftfreq(count, grid[1] - grid[0])
    first, second = (linalg.circulant(np.fft.irfft(waves**order, count)) for order in (1, 2))
    blocks = []
    for A, b, D in coefficients:
        drift = A * grid + b
        # The skew-symmetric form of the flow stays stable although the drift is not periodic.
        flow = first * drift + drift[:, None] * first + A * np.eye(count)
        blocks.append(0.5 * (D * second - flow))
    jumps = rates - np.diag(rates.sum(axis=1))
    return linalg.block_diag(*blocks) + np.kron(jumps.T, np.eye(count))


class _Propagator:
    """Applies exp(generator × time) for any time: whole steps by squaring, the rest by series."""

    def __init__(self, generator: np.ndarray, longest: float) -> None:
        self._generator, self._step = generator, 0.5 / np.linalg.norm(generator, 1)
        self._powers = [linalg.expm(generator * self._step)]
        while self._step * 2 ** len(self._powers) <= longest:
            self._powers.append(self._powers[-1] @ self._powers[-1])

    def __call__(self, vector: np.ndarray, time: float, backwards: bool = False) -> np.ndarray:
        def apply(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
            return vector @ matrix if backwards else matrix @ vector

        steps, rest = divmod(time, self._step)
        term = vector
        for order in range(1, 12):
            term = apply(self._generator, term) * (rest / order)
            vector = vector + term
        for bit, power in enumerate(self._powers):
            vector = apply(power, vector) if int(steps) >> bit & 1 else vector
        return vector


def _check_grid(densities: np.ndarray) -> None:
    if (np.abs(densities[:, [0, -1]]).max(axis=1) > _TOLERANCE * densities.max(axis=1)).any():
        raise ValueError("The density reaches the ends of `grid`. Widen it.")
    spectra = np.abs(np.fft.rfft(densities))
    if (spectra[:, -2:].max(axis=1) > _TOLERANCE * spectra[:, 0]).any():
        raise ValueError("The density is too narrow for `grid`. Give it more points.")


def solve(
    times: ArrayLike,
    likelihood: np.ndarray,
    grid: np.ndarray,
    *,
    rates: ArrayLike,
    init_probs: ArrayLike,
    A: ArrayLike,
    b: ArrayLike,
    D: ArrayLike,
    init_mean: float,
    init_cov: float,
    at: ArrayLike | None = None,
) -> Solution:
    """The posterior at the times `at`, by default `times`, which may lie past the data.

    `grid` holds M evenly spaced values of y, and `likelihood`, of shape (N, 1 or K, M), the
    density of each time's observation at them. `rates` is a K-by-K matrix with row = from.
    """
    times, rates = np.asarray(times, float), np.asarray(rates, float)
    events = np.concatenate([times, times if at is None else np.asarray(at, float)])
    order, shape = np.argsort(events, kind="stable"), (len(rates), len(grid))
    factors = np.ones((len(events), *shape))
    factors[: len(times)] = likelihood
    factors = factors[order].reshape(len(events), -1)
    gaps = np.diff(events[order], prepend=times[0])
    if gaps[0] < 0:
        raise ValueError("`at` must not be earlier than `times`.")
    coefficients = np.transpose([np.broadcast_to(part, len(rates)) for part in (A, b, D)])
    propagate = _Propagator(_generator(grid, rates, coefficients), gaps.max())

    start = stats.norm.pdf(grid, init_mean, np.sqrt(init_cov)) * (grid[1] - grid[0])
    mass, log_evidence = np.outer(init_probs, start).ravel() / np.sum(init_probs), 0.0
    masses = np.empty_like(factors)
    for event, gap in enumerate(gaps):
        mass = propagate(mass, gap) * factors[event]
        log_evidence += np.log(mass.sum())
        masses[event] = mass = mass / mass.sum()
    _check_grid(masses.reshape(-1, *shape).sum(axis=1))

    later = np.ones_like(mass)
    for event in reversed(range(len(events))):
        later = later / (masses[event] @ later)
        masses[event] *= later
        later = propagate(later * factors[event], gaps[event], backwards=True)
    wanted = np.argsort(order)[len(times) :]
    return Solution(grid, masses[wanted].reshape(-1, *shape), log_evidence)
