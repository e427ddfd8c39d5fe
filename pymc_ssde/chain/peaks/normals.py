"""Describe each peak by a normal density in the unconstrained parameters.

A *position* lists the parameters of all blocks in one vector. A normal has a mean m and a factor L,
with the covariance L Lᵀ. As for a mass factor, a diagonal L is held as one row.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from pymc_ssde.chain.parameters.mass_matrix import as_matrix
from pymc_ssde.chain.parameters.parameter_updates import ParameterUpdates
from pymc_ssde.symbolic.graph import Point

_APART = 4.0  # A chain crosses by itself between normals that are fewer standard deviations apart.
_NUDGE = 1e-2  # in standard deviations
_PROBES = 8


def position_of(updates: ParameterUpdates, point: Point) -> np.ndarray:
    """Return the parameters of all blocks at a point, as one vector."""
    return np.concatenate([sampler.position(point) for sampler in updates.samplers])


def placed(updates: ParameterUpdates, position: np.ndarray, point: Point) -> Point:
    """Return a copy of `point` with the parameters of all blocks set to `position`."""
    for sampler in updates.samplers:
        point = sampler.placed(position[: sampler.dimension].copy(), point)
        position = position[sampler.dimension :]
    return point


def _triangular(columns: np.ndarray) -> np.ndarray:
    """Return the Cholesky factor of `columns` times its transpose, without forming that product."""
    root = np.linalg.qr(columns.T, "r").T
    return root * np.where(np.diag(root) < 0, -1, 1)


def pushed(
    function: Callable[[np.ndarray], np.ndarray], position: np.ndarray, factor: np.ndarray
) -> np.ndarray:
    """Return a factor of the covariance that results from applying a function near `position`."""
    steps, image = factor.T, function(position)
    if len(factor) == 1:
        steps = factor * np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, len(position)))
    found = np.array([function(position + _NUDGE * step) - image for step in steps]) / _NUDGE
    return np.sqrt(np.square(found).mean(axis=0))[None] if len(factor) == 1 else found.T


class Normal(NamedTuple):
    """Holds a normal density, whose factor is lower triangular or else a single row."""

    mean: np.ndarray
    factor: np.ndarray

    @classmethod
    def fitted(cls, positions: np.ndarray, mass_factors: Sequence[np.ndarray]) -> "Normal":
        """Fit a normal to draws. The blocks' mass factors count as one draw for each dimension."""
        (count, dimension), mean = positions.shape, positions.mean(axis=0)
        if any(len(own) < own.shape[1] for own in mass_factors):
            guess = np.concatenate(
                [np.square(own.T).sum(int(len(own) == 1)) for own in mass_factors]
            )
            return cls(mean, np.sqrt((count * positions.var(axis=0) + guess) / (count + 1))[None])
        guess = block_diag(*map(as_matrix, mass_factors)) * np.sqrt(dimension)
        root = _triangular(np.hstack([(positions - mean).T, guess]))
        return cls(mean, root / np.sqrt(count - 1 + dimension))

    @property
    def log_volume(self) -> float:
        """Return the logarithm of the factor's determinant."""
        return float(np.log(self.factor if len(self.factor) == 1 else np.diag(self.factor)).sum())

    def standardised(self, position: np.ndarray) -> np.ndarray:
        """Return L⁻¹ (position - m)."""
        if len(self.factor) == 1:
            return (position - self.mean) / self.factor[0]
        return solve_triangular(self.factor, position - self.mean, lower=True, check_finite=False)

    def at(self, steps: np.ndarray) -> np.ndarray:
        """Return the position m + L `steps`."""
        return self.mean + (
            self.factor[0] * steps if len(self.factor) == 1 else self.factor @ steps
        )

    def log_density(self, position: np.ndarray) -> float:
        """Return the log-density at a position, up to a constant that all normals share."""
        return -float(np.square(self.standardised(position)).sum()) / 2 - self.log_volume

    def mapped(self, function: Callable[[np.ndarray], np.ndarray]) -> "Normal":
        """Return the distribution of a nearly affine function of this normal."""
        factor = pushed(function, self.mean, self.factor)
        return Normal(function(self.mean), factor if len(factor) == 1 else _triangular(factor))

    def overlaps(self, other: "Normal") -> bool:
        """Tell whether either normal has its mean within easy reach of the other."""
        pairs = (self, other), (other, self)
        return any(np.linalg.norm(one.standardised(two.mean)) < _APART for one, two in pairs)
