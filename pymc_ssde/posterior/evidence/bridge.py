"""This module estimates the integral Z of p(θ) = L(θ) π(θ) by bridge sampling.

It pools draws of the posterior with n draws of a proposal q, whose density is known (Meng and Wong
1996). Chains need not give each peak, or each numbering of the modes, its share. So the space is
cut into *cells*, one for each component of q in each numbering, and the nₖ draws in cell k are
taken only to follow p / Zₖ there. All points together then have the intensity

    m(θ) = n q(θ) + Σₖ nₖ pₖ(θ) / Zₖ,        and        Zₖ = Σᵢ pₖ(θᵢ) / m(θᵢ),

where pₖ is p in cell k and zero elsewhere. These are the equations of biased sampling (Vardi 1985).
A point stands for all its renumberings, which share L, so every point informs every numbering. For
a cell that no chain has visited this is importance sampling.

L may be known only by unbiased estimates. A draw of the posterior then uses one estimate in both pₖ
and m, and a proposal uses independent ones. With ρ the posterior's share of m, the two kinds of
point contribute ∫ pₖ E[ρ] and ∫ pₖ (1 - E[ρ]), which add up to Zₖ whatever the noise is.

The standard error comes from linearising the equations in the weight of each point.
"""

import warnings
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import logsumexp

_MAX_STEPS, _SETTLED = 200, 1e-8
_FEWEST_PROPOSALS = 5  # in a component's cells; fewer cannot be bridged to


class Sample(NamedTuple):
    """Holds the densities at N points: first the posterior's, chain by chain, then the proposals.

    There are G numberings, and R independent estimates of each likelihood, or one if it is exact.
    """

    log_priors: np.ndarray  # (N, G) of the point in each numbering
    log_likelihoods: np.ndarray  # (N, R)
    log_proposals: np.ndarray  # (N,) summed over the numberings
    components: np.ndarray  # (N,) the component in whose cells the point lies
    numberings: np.ndarray  # (chain, draw) the numbering in which each posterior draw was


class Bridged(NamedTuple):
    """Holds the estimate of log Z with its error, and what each point gave to it."""

    estimate: float
    standard_error: float
    shares: np.ndarray  # (N,) of Z
    visited_shares: np.ndarray  # (N,) the part of `shares` in cells that the chains have visited
    overlaps: np.ndarray  # (N,) the terms whose sums over the two kinds of point are equal


def by_arviz(function: str, values: np.ndarray, **options: str) -> np.ndarray:
    """Apply the named diagnostic of ArviZ to an array of shape (chain, draw, entry)."""
    import arviz as az  # which loads pyplot, as importing this package must not

    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        draws = xr.Dataset({"values": (("chain", "draw", "entry"), values.astype(np.float64))})
        return getattr(az, function)(draws, **options)["values"].to_numpy()


def variance_of_sums(terms: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return the variance of the sum of each column of `terms`, which has a row for each point.

    The first rows are chains of this `shape`, and the others are independent.
    """
    n_draws = int(np.prod(shape))
    drawn, proposed = terms[:n_draws], terms[n_draws:]
    scaled = drawn / np.maximum(np.abs(drawn).max(axis=0), 1e-300)
    sizes = by_arviz("ess", scaled.reshape(*shape, -1), method="mean")
    sizes = np.fmin(sizes, n_draws)
    return n_draws**2 * drawn.var(axis=0) / sizes + len(proposed) * proposed.var(axis=0)


class _Component:
    """Solves the equations of the cells of one component, which involve no other cells.

    `log_masses` (G,) holds log Zₖ. The other public attributes have an entry for each of `rows`.
    """

    def __init__(self, sample: Sample, rows: np.ndarray) -> None:
        n_draws = sample.numberings.size
        self._log_priors, self._logs = sample.log_priors[rows], sample.log_likelihoods[rows]
        self._is_draw = is_draw = rows < n_draws
        self._numerators = np.where(is_draw[:, None], self._logs, self._logs[:, ::-1])
        self._proposed = sample.log_proposals[rows] + np.log(len(sample.components) - n_draws)
        cells = sample.numberings.ravel()[rows[is_draw]]
        self._visited, self._cells, self._counts = np.unique(
            cells, return_inverse=True, return_counts=True
        )
        # A first guess is that q and the posterior are alike.
        ratios = self._logs.max(axis=1) + logsumexp(self._log_priors, axis=1) - self._proposed
        guess = np.median(ratios[is_draw]) + np.log((~is_draw).sum()) if len(cells) else 0.0
        spread = logsumexp(self._log_priors - logsumexp(self._log_priors, 1, keepdims=True), 0)
        masses = (guess + spread - logsumexp(spread))[self._visited]
        for _ in range(_MAX_STEPS):
            self._weigh(masses)
            if (
                not np.abs(miss := self.log_masses[self._visited] - masses).max(initial=0)
                > _SETTLED
            ):
                break
            step = np.linalg.lstsq(np.eye(len(miss)) - self._slopes[self._visited], miss)[0]
            masses = masses + step / max(np.abs(step).max(), 1.0)

    def _weigh(self, masses: np.ndarray) -> None:
        """Evaluate the right-hand sides, and their slopes, at these log Zₖ of the visited cells."""
        parts = self._log_priors[:, self._visited] + np.log(self._counts) - masses
        drawn = np.logaddexp.reduce(parts, axis=1, keepdims=True, initial=-np.inf)
        intensities = np.logaddexp(self._proposed[:, None], self._logs + drawn)
        terms = self._numerators - intensities
        totals = np.logaddexp.reduce(terms, axis=1, keepdims=True)
        weights = self._log_priors + totals - np.log(terms.shape[1])
        self.log_masses = logsumexp(weights, axis=0)
        self._weights = np.nan_to_num(np.exp(weights - self.log_masses))
        own = np.nan_to_num(np.exp(terms - totals) * np.exp(self._logs + drawn - intensities))
        self._slopes = self._weights.T @ (
            np.nan_to_num(np.exp(parts - drawn)) * own.sum(1)[:, None]
        )
        theirs = np.exp(terms + drawn).mean(axis=1)
        self.overlaps = np.where(self._is_draw, 1 - theirs, theirs)

    def contributions(self, total: float) -> np.ndarray:
        """Return each point's share of Z, its visited share and its effect on log Z, as rows."""
        shares, visited = np.exp(self.log_masses - total), self._visited
        system = np.eye(len(visited)) - self._slopes[visited]
        through_masses = np.linalg.lstsq(system.T, shares @ self._slopes)[0]
        effects = self._weights @ shares + self._weights[:, visited] @ through_masses
        effects[self._is_draw] -= (through_masses / self._counts)[self._cells]
        seen = self._weights[:, visited] @ shares[visited]
        return np.array([self._weights @ shares, seen, effects])


@np.errstate(invalid="ignore", divide="ignore", over="ignore", under="ignore")
def bridge(sample: Sample) -> Bridged:
    """Solve the equations of all cells. The estimate is minus infinity if no point has weight."""
    is_draw = np.arange(len(sample.components)) < sample.numberings.size
    possible = np.isfinite(sample.log_likelihoods.max(1) + sample.log_priors.max(1))
    solved = []
    for component in np.unique(sample.components):
        own = possible & (sample.components == component)
        if (own & ~is_draw).sum() < _FEWEST_PROPOSALS:
            own &= ~is_draw
        if own.any():
            solved.append((own, _Component(sample, np.flatnonzero(own))))
    total = np.logaddexp.reduce([logsumexp(cells.log_masses) for _, cells in solved])
    found = np.zeros((4, len(is_draw)))
    for own, cells in solved:
        found[:3, own], found[3, own] = cells.contributions(total), cells.overlaps
    [variance] = variance_of_sums(found[2][:, None], sample.numberings.shape)
    return Bridged(float(total), float(np.sqrt(variance)), found[0], found[1], found[3])
