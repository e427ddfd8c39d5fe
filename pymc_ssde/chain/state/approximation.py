"""Gaussian sites that stand in for a likelihood of another form.

Each row's log-likelihood is fitted by a quadratic on the scale of that row's posterior spread,
from its values on a Gauss-Hermite stencil. That needs no derivatives, and its fixed point is the
best Gaussian approximation in the variational sense. The fit only shapes proposals: moves are
accepted on true over approximate likelihood, and the sites stop changing when tuning ends.

Far from that fixed point a quadratic can point anywhere. So the stencil shrinks until it is local,
and a site that has not settled may pull no further than the row's own likelihood keeps rising.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

WARY_SWEEPS = 40
"""For so many sweeps, no site pulls past the peak of its own row's likelihood."""

_RADIUS = np.sqrt(3.0)  # of the three-point rule
_MAX_BEND = 12.0  # nats across the stencil; in one dimension at most 3 at the fixed point
_ROUNDING = 1e-12  # a bend this small beside the log-likelihood is noise
_MAX_SHRINKINGS, _MAX_DOUBLINGS = 16, 60
_FAR = 3.0  # standard deviations, of a row's pull or of its move since the last fit
_ELSEWHERE = 30.0  # standard deviations of such a move
_FALSE_PROMISE = 3.0  # nats that a site may rise beyond twice what the likelihood does
_IMPOSSIBLE = 30.0  # how far below the others a mode is put whose likelihood is zero at the centre


class Quadratic(NamedTuple):
    """level + slope · d - d · precision · d / 2 in d = y - centre, by layer and row."""

    level: np.ndarray
    slope: np.ndarray
    precision: np.ndarray

    def shifted(self, shift: np.ndarray) -> "Quadratic":
        pull = (self.precision @ shift[..., None])[..., 0]
        level = self.level + ((self.slope - 0.5 * pull) * shift).sum(-1)
        return Quadratic(level, self.slope - pull, self.precision)

    def towards(self, other: "Quadratic", weights: np.ndarray) -> "Quadratic":
        """The average in which `other` has a weight for each row."""
        shares = weights, weights[:, None], weights[:, None, None]
        parts = zip(self, other, shares, strict=True)
        return Quadratic(*(np.where(w < 1, (1 - w) * a + w * b, b) for a, b, w in parts))


Likelihood = Callable[[np.ndarray], np.ndarray]
"""Maps states (N, n) to the log-likelihood of each row, in one layer."""


def _probe(function: Likelihood, centre: np.ndarray, scale: np.ndarray) -> Quadratic:
    """Fit one layer, in units of `scale`."""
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
    """About how many `scale`s uphill each row's likelihood peaks or levels off, and its gain."""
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
    """The local fit, given the curvature that it needs not to mislead."""
    fit = _probe(function, centre, scale)
    distance, gain = _climb(function, centre, scale, fit)
    strength, axes = np.linalg.eigh(fit.precision)
    pull = np.abs(np.einsum("nij,ni->nj", axes, fit.slope))
    # A peak far above the true one would lure the parameters to where y can reach it.
    strength = np.maximum(strength, pull**2 / (2 * (2 * gain + _FALSE_PROMISE)))
    secant, unsettled = pull / distance, moved | (pull > _FAR).any(-1)
    # On a wall, such as that of exp(y), the curvature would let a site creep by one unit per fit.
    creeping = (pull > _FAR) & (pull >= pull.max(-1, keepdims=True)) & (strength > 4 * secant)
    bounded = np.where(creeping, secant, np.maximum(strength, secant))
    strength = np.where(unsettled[:, None], bounded, strength)
    return fit._replace(precision=(axes * strength[:, None, :]) @ axes.mT)


class FittedSites(NamedTuple):
    """The running average of the fits, and the channels and mode terms that express it."""

    channels: np.ndarray  # (layers, N, n, 2 + n) value, standard deviation and loadings
    mode_terms: np.ndarray  # (layers, N)
    centre: np.ndarray  # (N, n) of the fit
    fit: Quadratic | None = None

    @classmethod
    def blank(cls, layers: int, n_rows: int, n: int) -> "FittedSites":
        """Sites without loadings, which say nothing."""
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
        """The sites moved by `weight` towards a fit around these posterior moments, and whether
        the means had stayed near those of the last fit. If `wary`, no site counts as settled.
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
        strength, axes = np.linalg.eigh(fit.precision * squares)
        pull = np.einsum("...ij,...i->...j", axes, fit.slope * scale)
        # A channel needs some precision. More would pin y where its spread is tiny.
        strength = np.maximum(strength, np.clip(1e-6 * pull**2, 1e-30, 1e-6))
        loadings, offset = axes.mT / scale[:, None, :], pull / strength
        channels = np.empty_like(self.channels)
        channels[..., 0] = (loadings @ means[..., None])[..., 0] + offset
        channels[..., 1], channels[..., 2:] = strength**-0.5, loadings
        mode_terms = fit.level + 0.5 * (strength * offset**2 - np.log(strength)).sum(-1)
        return FittedSites(channels, mode_terms, means, fit), not moved.any()

    def widened(self, factor: float) -> "FittedSites":
        channels = self.channels.copy()
        channels[..., 1] *= factor
        return self._replace(channels=channels)

    def log_density(self, states: np.ndarray, modes: np.ndarray) -> np.ndarray:
        """By row, up to a constant."""
        where = (modes, np.arange(len(modes))) if len(self.channels) > 1 else 0
        channels = self.channels[where]
        residual = channels[..., 0] - np.einsum("nij,nj->ni", channels[..., 2:], states)
        deviance = ((residual / channels[..., 1]) ** 2).sum(-1)
        if len(self.channels) == 1:
            return -0.5 * deviance
        return self.mode_terms[where] - 0.5 * deviance - np.log(channels[..., 1]).sum(-1)

    def log_constant(self, modes: np.ndarray) -> float:
        """By how much the sum of `log_density` exceeds the normalised density of the channels."""
        total = 0.5 * np.log(2 * np.pi) * self.channels[0, ..., 1].size
        if len(self.channels) == 1:
            return total + np.log(self.channels[..., 1]).sum()
        return total + self.mode_terms[modes, np.arange(len(modes))].sum()
