"""The mass matrix of NUTS, from the curvature of its target and from the draws.

A *scale* is a square root S of the inverse mass matrix, S Sᵀ, or a single row if that is diagonal.
"""

from collections.abc import Callable

import numpy as np

_CONDITION = 1e-14  # a smaller ratio of eigenvalues is rounding error
_NUDGE = 0.05  # of the scale; enough to stand out of rounding in single precision
_PROBES = 8
_FLATTEST = 0.1  # one measurement widens no direction by more than the root of this allows


def natural_scales(function: Callable[[np.ndarray], float], position: np.ndarray) -> np.ndarray:
    """For each coordinate, about the distance over which a log-density bends by one.

    It is a standard deviation if the density is normal, and infinite if it is flat.
    """
    level, scales = function(position), np.full(len(position), np.inf)
    for i in range(len(position)):
        low, high, step = 0.0, np.inf, np.eye(1, len(position), i)[0]
        size = 1.0
        for _ in range(40):
            bend = abs(
                2 * level - function(position + size * step) - function(position - size * step)
            )
            if 0.2 < bend < 5 or high < 2 * low:
                scales[i] = size / np.sqrt(bend) if 0.2 < bend < 5 else low
                break
            low, high = (size, high) if bend <= 0.2 else (low, size)
            size = size * 8 if high == np.inf else size / 8 if low == 0 else np.sqrt(low * high)
    return scales


def as_matrix(mass_factor: np.ndarray) -> np.ndarray:
    return np.diag(mass_factor[0]) if len(mass_factor) == 1 else mass_factor


def curvature_at(
    gradients: Callable[[np.ndarray], np.ndarray], position: np.ndarray, mass_factor: np.ndarray
) -> np.ndarray | None:
    """Minus the Hessian, by differences of the gradients at rows of positions; None at an edge."""
    steps = _NUDGE * as_matrix(mass_factor).T
    found = gradients(position + np.vstack([np.zeros(len(position)), steps]))
    if not np.isfinite(found).all():
        return None
    hessian = np.linalg.solve(steps, found[0] - found[1:])
    return (hessian + hessian.T) / 2


def balanced(
    gradients: Callable[[np.ndarray], np.ndarray], position: np.ndarray, mass_factor: np.ndarray
) -> np.ndarray:
    """A diagonal scale, improved by how the gradient answers a few nudges to all coordinates."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, len(position)))
    found = gradients(position + np.vstack([np.zeros(len(position)), _NUDGE * mass_factor * signs]))
    answers = np.sqrt(np.square((found[1:] - found[0]) * mass_factor / _NUDGE).mean(axis=0))
    return mass_factor / np.sqrt(np.maximum(np.nan_to_num(answers, nan=1.0, posinf=1.0), _FLATTEST))


def widening(old: np.ndarray, new: np.ndarray) -> float:
    """The largest factor by which any direction is wider in the new scale."""
    if len(old) == len(new) == 1:
        return float((new / old).max())
    return float(np.linalg.norm(np.linalg.solve(as_matrix(old), as_matrix(new)), 2))


def mass_factor_for(curvature: np.ndarray, old: np.ndarray) -> np.ndarray:
    """The scale of a normal density with this curvature, as far as there is one."""
    values, vectors = np.linalg.eigh(as_matrix(old).T @ curvature @ as_matrix(old))
    return as_matrix(old) @ (vectors * np.maximum(np.abs(values), _FLATTEST) ** -0.5 @ vectors.T)


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    if not values[0] > _CONDITION * values[-1]:
        raise np.linalg.LinAlgError
    return (vectors * values**exponent) @ vectors.T


def fit_mass_factor(
    positions: np.ndarray, gradients: np.ndarray, guess: np.ndarray, summed: bool = False
) -> np.ndarray:
    """Correct a scale by the draws. It stays diagonal if it is.

    Unless z is `summed` out, a trajectory sees the posterior given the path, which can be far
    narrower than the marginal one. The moves from draw to draw show its covariance, and the
    gradients its precision; the geometric mean of the two also suits a density with one long tail.
    """
    moves = positions if summed else np.diff(positions, axis=0) / np.sqrt(2)
    count, dimension = moves.shape
    if len(guess) > 1:
        moves, gradients = np.linalg.solve(guess, moves.T).T, gradients @ guess
    spread, steepness = moves.std(axis=0), gradients.std(axis=0)
    if not ((spread > 0) & (steepness > 0) & np.isfinite(spread * steepness)).all():
        return guess
    diagonal = np.sqrt(spread / steepness)
    if len(guess) == 1:
        return diagonal[None]
    ridge = np.diag(spread * steepness) * dimension / count
    cov, precision = (np.cov(x.T) + ridge for x in (moves / diagonal, gradients * diagonal))
    try:
        root, inverse_root = _power(precision, 0.5), _power(precision, -0.5)
        mean = inverse_root @ _power(root @ cov @ root, 0.5) @ inverse_root
        return guess @ (diagonal[:, None] * _power(mean, 0.5))
    except np.linalg.LinAlgError:  # One wild gradient, early in tuning, can swamp all others.
        return guess
