"""Fit Gaussian observations, called sites, that stand in for a likelihood of another form.

The Kalman filter needs a log-likelihood that is quadratic in y. So each row's true log-likelihood f
is fitted by a quadratic around the posterior mean c of y there. Along an axis on which y has the
posterior standard deviation σ, the three-point Gauss-Hermite rule uses the step d = √3 σ:

    slope = (f(c + d) - f(c - d)) / 2d,    precision = (2 f(c) - f(c + d) - f(c - d)) / d².

These estimate the posterior means of f' and -f'', and need no derivatives. Repeating the fit under
the new posterior leads towards the best Gaussian approximation in the variational sense. Each
eigenvector of the precision matrix then becomes one scalar observation. If the likelihood depends
on z, every mode has a *layer* of its own. The fit only shapes proposals: moves are accepted on the
true over the approximate likelihood, and the sites stop changing when tuning ends.

Far from the fixed point a quadratic can point anywhere. So the step shrinks until the fit is local,
and a site that has not settled may pull y no further than the row's own likelihood keeps rising.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

WARY_SWEEPS = 40
"""For so many sweeps, no site pulls past the peak of its own row's likelihood."""

_RADIUS = np.sqrt(3.0)  # The three-point rule has its outer points at so many deviations.
_MAX_BEND = 12.0  # This caps a second difference; in one dimension the fixed point has at most 3.
_ROUNDING = 1e-12  # A second difference this small beside the log-likelihood is noise.
_MAX_SHRINKINGS, _MAX_DOUBLINGS = 16, 60
_FAR = 3.0  # A site is unsettled if it pulls y, or y has moved, by so many standard deviations.
_ELSEWHERE = 30.0  # After a move of so many standard deviations, earlier fits are dropped.
_FALSE_PROMISE = 3.0  # A site may rise by so many nats more than twice what the likelihood does.
_IMPOSSIBLE = 30.0  # At the centre, no mode is put more than so many nats below the best.


class Quadratic(NamedTuple):
    """Holds `level + slope · d - dᵀ precision d / 2` in d = y - centre, by layer and row."""

    level: np.ndarray
    slope: np.ndarray
    precision: np.ndarray

    def shifted(self, shift: np.ndarray) -> "Quadratic":
        """Return the same function, expanded around a centre that has moved by `shift`."""
        pull = (self.precision @ shift[..., None])[..., 0]
        level = self.level + ((self.slope - 0.5 * pull) * shift).sum(-1)
        return Quadratic(level, self.slope - pull, self.precision)

    def towards(self, other: "Quadratic", weights: np.ndarray) -> "Quadratic":
        """Return the weighted average with `other`, which gets one of `weights` at each row."""
        shares = weights, weights[:, None], weights[:, None, None]
        parts = zip(self, other, shares, strict=True)
        return Quadratic(*(np.where(w < 1, (1 - w) * a + w * b, b) for a, b, w in parts))


Likelihood = Callable[[np.ndarray], np.ndarray]
"""A likelihood maps states (N, n) to the log-likelihood of each row, in one layer."""


def _probe(function: Likelihood, centre: np.ndarray, scale: np.ndarray) -> Quadratic:
    """Fit a quadratic to one layer by finite differences, with y in units of `scale`."""
    n = centre.shape[1]
    axes, level = np.eye(n), function(centre)
    radius = np.full((len(centre), 1), _RADIUS)

    def rise(direction: np.ndarray) -> np.ndarray:
        return function(centre + radius * scale * direction) - level

    for shrinkings in range(_MAX_SHRINKINGS + 1):
        up, down = (np.stack([rise(sign * axis) for axis in axes], -1) for sign in (1, -1))
        too_wide = (np.abs(up + down) > _MAX_BEND).any(-1) & np.isfinite(level)
        if not too_wide.any() or shrinkings == _MAX_SHRINKINGS:
            break
        radius[too_wide] /= 4
    curvature = -(up + down)[..., None] * axes
    used = np.flatnonzero((up != 0).any(0) | (down != 0).any(0))
    for i, j in itertools.combinations(used, 2):
        both = rise(axes[i] + axes[j]) + rise(-axes[i] - axes[j])
        cross = -0.5 * (both + curvature[..., i, i] + curvature[..., j, j])
        curvature[..., i, j] = curvature[..., j, i] = cross
    curvature[np.abs(curvature) < _ROUNDING * (1 + np.abs(level))[:, None, None]] = 0.0
    slope, curvature = (up - down) / (2 * radius), curvature / radius[..., None] ** 2
    failed = ~np.isfinite(slope.sum(-1) + curvature.sum((-2, -1)))
    slope[failed], curvature[failed] = 0.0, 0.0
    return Quadratic(level, slope, curvature)


def _climb(
    function: Likelihood, centre: np.ndarray, scale: np.ndarray, fit: Quadratic
) -> tuple[np.ndarray, np.ndarray]:
    """Return about how far uphill each row's likelihood peaks or levels off, and what it gains.

    The distance is in units of `scale`, and is found by doubling.
    """
    steepness = np.linalg.norm(fit.slope, axis=-1)
    climbing, gain = steepness > 0, np.zeros(len(centre))
    uphill = scale * fit.slope / np.where(climbing, steepness, np.inf)[:, None]
    distance = np.where(climbing, 0.25 / np.maximum(steepness, 1), np.inf)
    for _ in range(_MAX_DOUBLINGS):
        if not climbing.any():
            break
        rise = function(centre + np.where(climbing, 2 * distance, 0)[:, None] * uphill) - fit.level
        climbing &= rise > 1.02 * gain
        distance, gain = np.where(climbing, 2 * distance, distance), np.where(climbing, rise, gain)
    return distance[:, None], gain[:, None]


def _fit_layer(
    function: Likelihood, centre: np.ndarray, scale: np.ndarray, moved: np.ndarray
) -> Quadratic:
    """Fit a quadratic to one layer, and adjust its curvature so that its peak does not mislead."""
    fit = _probe(function, centre, scale)
    distance, gain = _climb(function, centre, scale, fit)
    eigenvalues, axes = np.linalg.eigh(fit.precision)
    pull = np.abs(np.einsum("nij,ni->nj", axes, fit.slope))
    # A peak far above the true one would lure the parameters to where y can reach it.
    eigenvalues = np.maximum(eigenvalues, pull**2 / (2 * (2 * gain + _FALSE_PROMISE)))
    secant, unsettled = pull / distance, moved | (pull > _FAR).any(-1)
    # On a wall, such as that of exp(y), the curvature would let a site creep by one unit per fit.
    creeping = (pull > _FAR) & (pull >= pull.max(-1, keepdims=True)) & (eigenvalues > 4 * secant)
    bounded = np.where(creeping, secant, np.maximum(eigenvalues, secant))
    eigenvalues = np.where(unsettled[:, None], bounded, eigenvalues)
    return fit._replace(precision=(axes * eigenvalues[:, None, :]) @ axes.mT)


class FittedSites(NamedTuple):
    """Holds the running average of the fits, and the channels and mode terms that express it."""

    channels: np.ndarray  # (layers, N, n, 2 + n) value, standard deviation and loadings
    mode_terms: np.ndarray  # (layers, N)
    centre: np.ndarray  # (N, n) the point around which `fit` is expanded
    fit: Quadratic | None = None

    @classmethod
    def blank(cls, layers: int, n_rows: int, n: int) -> "FittedSites":
        """Return sites with zero loadings, which say nothing about y."""
        channels = np.zeros((layers, n_rows, n, 2 + n))
        channels[..., 1] = 1.0
        return cls(channels, np.zeros((layers, n_rows)), np.zeros((n_rows, n)))

    def refitted(
        self,
        functions: Sequence[Likelihood],
        means: np.ndarray,
        covs: np.ndarray,
        weight: float,
        wary: bool,
    ) -> tuple["FittedSites", bool]:
        """Move the sites by `weight` towards a fit around these posterior moments of y.

        Return the new sites, and whether the means had stayed near those of the last fit. If
        `wary`, no site counts as settled.
        """
        move = np.abs(means - self.centre)
        scale = np.sqrt(np.maximum(np.einsum("nii->ni", covs), 0.0))
        scale = np.maximum(scale, 1e-3 * np.median(scale, axis=0))
        scale = np.where(scale > 0, scale, scale.max() or 1.0)
        # A fit from afar is no use in an average, and its precision may dwarf that of any other.
        weights = np.where((move > _ELSEWHERE * scale).any(-1), 1.0, weight)
        # The moments are given the parameters, which can move y where no noise does.
        scale = np.maximum(scale, 0.0 if self.fit is None else 0.1 * move)
        squares = scale[:, :, None] * scale[:, None, :]
        moved = (move > _FAR * scale).any(-1) | (self.fit is None)
        with np.errstate(all="ignore"):
            layers = [_fit_layer(function, means, scale, moved | wary) for function in functions]
        level, slope, curvature = map(np.stack, zip(*layers, strict=True))
        level = np.maximum(level, np.nan_to_num(level.max(0), neginf=0.0) - _IMPOSSIBLE)
        fit = Quadratic(level, slope / scale, curvature / squares)
        if self.fit is not None:
            fit = self.fit.shifted(means - self.centre).towards(fit, weights)
        eigenvalues, axes = np.linalg.eigh(fit.precision * squares)
        pull = np.einsum("...ij,...i->...j", axes, fit.slope * scale)
        # A channel needs some precision. More would pin y where its spread is tiny.
        eigenvalues = np.maximum(eigenvalues, np.clip(1e-6 * pull**2, 1e-30, 1e-6))
        loadings, offset = axes.mT / scale[:, None, :], pull / eigenvalues
        channels = np.empty_like(self.channels)
        channels[..., 0] = (loadings @ means[..., None])[..., 0] + offset
        channels[..., 1], channels[..., 2:] = eigenvalues**-0.5, loadings
        mode_terms = fit.level + 0.5 * (eigenvalues * offset**2 - np.log(eigenvalues)).sum(-1)
        return FittedSites(channels, mode_terms, means, fit), not moved.any()

    def widened(self, factor: float) -> "FittedSites":
        """Return the same sites with their standard deviations multiplied by `factor`."""
        channels = self.channels.copy()
        channels[..., 1] *= factor
        return self._replace(channels=channels)

    def log_density(self, states: np.ndarray, modes: np.ndarray) -> np.ndarray:
        """Return the approximate log-likelihood of each row, up to a constant."""
        where = (modes, np.arange(len(modes))) if len(self.channels) > 1 else 0
        channels = self.channels[where]
        residual = channels[..., 0] - np.einsum("nij,nj->ni", channels[..., 2:], states)
        deviance = ((residual / channels[..., 1]) ** 2).sum(-1)
        if len(self.channels) == 1:
            return -0.5 * deviance
        return self.mode_terms[where] - 0.5 * deviance - np.log(channels[..., 1]).sum(-1)

    def log_constant(self, modes: np.ndarray) -> float:
        """Return by how much the sum of `log_density` exceeds the channels' normal log-density."""
        total = 0.5 * np.log(2 * np.pi) * self.channels[0, ..., 1].size
        if len(self.channels) == 1:
            return total + np.log(self.channels[..., 1]).sum()
        return total + self.mode_terms[modes, np.arange(len(modes))].sum()
