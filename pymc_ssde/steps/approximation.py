"""Gaussian sites that stand in for a likelihood of another form.

Each row's log-likelihood is fitted by a quadratic on the scale of that row's posterior spread,
from its values on a Gauss-Hermite stencil. That needs no derivatives, and its fixed point is the
best Gaussian approximation in the variational sense. The fit only shapes proposals: moves are
accepted on true over approximate likelihood, and the sites stop changing when tuning ends.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_RADIUS = np.sqrt(3.0)  # of the three-point rule
_MAX_PULL = 3.0  # in standard deviations; a steeper slope is given curvature, as in a trust region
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


def _probe(function: Callable, centre: np.ndarray, scale: np.ndarray) -> Quadratic:
    """Fit in units of `scale`. `function` maps states (N, n) to log-likelihoods (layers, N)."""
    n = centre.shape[1]
    axes, level = np.eye(n), function(centre)
    radius = np.full((len(centre), 1), _RADIUS)

    def rise(direction: np.ndarray) -> np.ndarray:
        return function(centre + radius * scale * direction) - level

    for _ in range(4):
        up, down = (np.stack([rise(sign * axis) for axis in axes], -1) for sign in (1, -1))
        outside = (np.isinf(up + down).any(-1) & np.isfinite(level)).any(0)
        if not outside.any():
            break
        radius[outside] /= 4
    curvature = -(up + down)[..., None] * axes
    used = np.flatnonzero((up != 0).any((0, 1)) | (down != 0).any((0, 1)))
    for i, j in itertools.combinations(used, 2):
        both = rise(axes[i] + axes[j]) + rise(-axes[i] - axes[j])
        cross = -0.5 * (both + curvature[..., i, i] + curvature[..., j, j])
        curvature[..., i, j] = curvature[..., j, i] = cross
    slope, curvature = (up - down) / (2 * radius), curvature / radius[..., None] ** 2
    failed = ~np.isfinite(slope.sum(-1) + curvature.sum((-2, -1)))
    slope[failed], curvature[failed] = 0.0, 0.0
    level = np.maximum(level, np.nan_to_num(level.max(0), neginf=0.0) - _IMPOSSIBLE)
    return Quadratic(level, slope, curvature)


class Approximation:
    """The running average of the fits, and the channels and mode terms that express it."""

    def __init__(self, layers: int, n_rows: int, n: int) -> None:
        self.channels = np.zeros((layers, n_rows, n, 2 + n))
        """Value, standard deviation and loadings. With no loadings yet they say nothing."""
        self.channels[..., 1] = 1.0
        self.mode_terms = np.zeros((layers, n_rows))
        self._centre = np.zeros((n_rows, n))
        self._fit: Quadratic | None = None

    def refit(self, function: Callable, means: np.ndarray, covs: np.ndarray, weight: float) -> None:
        """Move the sites by `weight` towards a fit around these posterior moments."""
        scale = np.sqrt(np.maximum(np.einsum("nii->ni", covs), 0.0))
        scale = np.maximum(scale, 1e-3 * np.median(scale, axis=0))
        scale = np.where(scale > 0, scale, scale.max() or 1.0)
        squares = scale[:, :, None] * scale[:, None, :]
        with np.errstate(all="ignore"):
            level, slope, curvature = _probe(function, means, scale)
        strength, axes = np.linalg.eigh(curvature)
        pull = np.abs(np.einsum("...ij,...i->...j", axes, slope))
        strength = np.maximum(strength, np.where(pull > _MAX_PULL, (pull - _MAX_PULL) / 2, -np.inf))
        curvature = (axes * strength[..., None, :]) @ axes.mT
        fit = Quadratic(level, slope / scale, curvature / squares)
        if self._fit is not None:
            old = self._fit.shifted(means - self._centre)
            fit = Quadratic(*(a + weight * (b - a) for a, b in zip(old, fit, strict=True)))
        self._fit, self._centre = fit, means
        strength, axes = np.linalg.eigh(fit.precision * squares)
        # A flat or convex row still pulls. It gets too little precision to matter over all rows.
        strength = np.maximum(strength, 1e-2 / len(means))
        loadings = axes.mT / scale[:, None, :]
        offset = np.einsum("...ij,...i->...j", axes, fit.slope * scale) / strength
        self.channels[..., 0] = (loadings @ means[..., None])[..., 0] + offset
        self.channels[..., 1], self.channels[..., 2:] = strength**-0.5, loadings
        self.mode_terms = fit.level + 0.5 * (strength * offset**2 - np.log(strength)).sum(-1)

    def log_density(self, states: np.ndarray, modes: np.ndarray) -> np.ndarray:
        """By row, up to a constant."""
        where = (modes, np.arange(len(modes))) if len(self.channels) > 1 else 0
        channels = self.channels[where]
        residual = channels[..., 0] - np.einsum("nij,nj->ni", channels[..., 2:], states)
        deviance = ((residual / channels[..., 1]) ** 2).sum(-1)
        if len(self.channels) == 1:
            return -0.5 * deviance
        return self.mode_terms[where] - 0.5 * deviance - np.log(channels[..., 1]).sum(-1)
