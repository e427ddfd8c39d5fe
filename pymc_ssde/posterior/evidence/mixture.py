"""This module fits a mixture to draws whose modes may be numbered in any way.

The proposal of bridge sampling is the mean of this mixture over all numberings of the modes, so the
mixture itself need cover each peak in one numbering only. Fitting alternates between giving each
draw the numbering in which the mixture suits it best, and the EM algorithm. Components are added as
long as they pay for their parameters, so a skewed peak, as that of an unused mode, gets several.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import gammaln

_MAX_COMPONENTS, _MAX_FAILURES = 8, 3
_EM_STEPS, _ALIGNMENTS = 10, 6
_PENALTY = 1.5  # nats for each parameter of a component
_DRAWS_PER_DIMENSION = 3  # the fewest that a component may have, unless it is the only one
_LEAST_WEIGHT = 0.03


class Mixture(NamedTuple):
    """Holds a mixture of J multivariate Student's t densities in d dimensions."""

    weights: np.ndarray  # (J,)
    means: np.ndarray  # (J, d)
    factors: np.ndarray  # (J, d, d) the Cholesky factors of the scale matrices

    @property
    def _freedom(self) -> int:
        """Return the degrees of freedom. In many dimensions, few would waste most proposals."""
        return 10 + self.means.shape[1]

    def log_parts(self, points: np.ndarray) -> np.ndarray:
        """Return the weighted log-density (N, J) of each component, or minus infinity for NaN."""
        freedom, dimension, found = self._freedom, self.means.shape[1], []
        power = (freedom + dimension) / 2
        constant = gammaln(power) - gammaln(freedom / 2) - dimension / 2 * np.log(freedom * np.pi)
        for weight, mean, factor in zip(*self, strict=True):
            white = solve_triangular(factor, (points - mean).T, lower=True, check_finite=False)
            distances = np.einsum("dn,dn->n", white, white)
            scale = np.log(weight) + constant - np.log(np.diag(factor)).sum()
            found.append(scale - power * np.log1p(distances / freedom))
        return np.fmax(np.transpose(found), -np.inf)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return `count` independent points."""
        chosen = rng.choice(len(self.weights), count, p=self.weights)
        points = rng.standard_normal((count, self.means.shape[1]))
        points *= np.sqrt(self._freedom / rng.chisquare(self._freedom, (count, 1)))
        for component, (mean, factor) in enumerate(zip(self.means, self.factors, strict=True)):
            points[chosen == component] = mean + points[chosen == component] @ factor.T
        return points


def joined(mixtures: list[Mixture], weights: list[float]) -> Mixture:
    """Return the mixture of some mixtures, in which no component is too light to be drawn from."""
    shares = np.concatenate([own.weights * w for own, w in zip(mixtures, weights, strict=True)])
    shares = np.maximum(shares / shares.sum(), min(_LEAST_WEIGHT, 0.5 / len(shares)))
    means, factors = (np.concatenate([own[part] for own in mixtures]) for part in (1, 2))
    return Mixture(shares / shares.sum(), means, factors)


def _moments(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the weighted mean, and a Cholesky factor of the covariance.

    The correlations are shrunk by the ratio of their sampling variance to their squares, so that
    there may be more dimensions than points.
    """
    count, identity = weights.sum(), np.eye(points.shape[1])
    mean = weights @ points / count
    cov = (points - mean).T @ ((points - mean) * weights[:, None]) / count
    spreads = np.maximum(np.sqrt(np.diag(cov)), 1e-6 * points.std(axis=0))
    correlations = cov / np.outer(spreads, spreads) * (1 - identity)
    noise = ((1 - correlations**2) ** 2 * (1 - identity)).sum() / count
    shrinkage = np.clip(noise / max((correlations**2).sum(), 1e-300), 1e-10, 1)
    return mean, spreads[:, None] * np.linalg.cholesky(identity + (1 - shrinkage) * correlations)


def fitted_to(points: np.ndarray, memberships: np.ndarray) -> Mixture:
    """Return the mixture for points that belong to its components by these shares (N, J)."""
    counts = memberships.sum(axis=0)
    kept = counts >= min(_DRAWS_PER_DIMENSION * points.shape[1] + 5, counts.max())
    moments = [_moments(points, own) for own in memberships.T[kept]]
    return Mixture(counts[kept] / counts[kept].sum(), *map(np.array, zip(*moments, strict=True)))


def _improved(points: np.ndarray, memberships: np.ndarray) -> tuple[np.ndarray, float]:
    """Run the EM algorithm. Return the new memberships, and the penalised log-likelihood."""
    for _ in range(_EM_STEPS if memberships.shape[1] > 1 else 1):
        parts = fitted_to(points, memberships).log_parts(points)
        totals = np.logaddexp.reduce(parts, axis=1, keepdims=True)
        memberships = np.exp(parts - totals)
    n_parameters = memberships.shape[1] * (points.shape[1] + 1) * (points.shape[1] + 2) / 2
    return memberships, totals.sum() - _PENALTY * n_parameters


def _split(points: np.ndarray, memberships: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return memberships with one more component, by k-means within a random one of the others."""
    parent = rng.choice(memberships.shape[1], p=memberships.mean(axis=0))
    weights = memberships[:, parent]
    centred = points - weights @ points / weights.sum()
    white = centred / np.sqrt(weights @ centred**2 / weights.sum() + 1e-300)
    chances = weights * (white**2).sum(axis=1) ** 2  # A small peak lies far from the centre.
    centres = np.array([0 * white[0], white[rng.choice(len(white), p=chances / chances.sum())]])
    for _ in range(_EM_STEPS):
        is_new = (white - centres.mean(axis=0)) @ (centres[1] - centres[0]) > 0
        halves = weights * np.array([~is_new, is_new])
        centres = halves @ white / (halves.sum(axis=1, keepdims=True) + 1e-300)
    return np.hstack([np.delete(memberships, parent, axis=1), halves.T])


def _clustered(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the memberships (N, J) of the points in as many components as they support."""
    memberships, score = _improved(points, np.ones((len(points), 1)))
    most = min(_MAX_COMPONENTS, len(points) // (2 * _DRAWS_PER_DIMENSION * points.shape[1]))
    failures = 0
    while memberships.shape[1] < most and failures < _MAX_FAILURES:
        tried, gained = _improved(points, _split(points, memberships, rng))
        if gained > score and tried.shape[1] > memberships.shape[1]:
            memberships, score, failures = tried, gained, 0
        else:
            failures += 1
    return memberships


def aligned_clusters(
    points: np.ndarray, log_jacobians: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Choose a numbering for each of N draws, and return those with the memberships (N, J).

    `points` (G, N, d) has the draws in every numbering, and `log_jacobians` (G, N) those of their
    transforms. Both are NaN where a numbering leaves the support, which the first never does.
    """
    every = np.arange(points.shape[1])
    spreads = np.nanstd(points, axis=(0, 1))
    mixture = Mixture(np.ones(1), points[0, :1], np.diag(spreads)[None])

    def best_numberings() -> np.ndarray:
        totals = [np.logaddexp.reduce(mixture.log_parts(own), axis=1) for own in points]
        return np.fmax(totals - log_jacobians, -np.inf).argmax(axis=0)

    for _ in range(_ALIGNMENTS if len(points) > 1 else 1):
        chosen = best_numberings()
        mixture = fitted_to(points[chosen, every], np.ones((len(every), 1)))
    memberships = _clustered(points[chosen, every], rng)
    for _ in range(2 * (len(points) > 1)):
        mixture = fitted_to(points[chosen, every], memberships)
        chosen = best_numberings()
        parts = mixture.log_parts(points[chosen, every])
        shares = np.exp(parts - np.logaddexp.reduce(parts, axis=1, keepdims=True))
        memberships = _improved(points[chosen, every], shares)[0]
    return chosen, memberships
