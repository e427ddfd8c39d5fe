"""This module estimates the mass matrix of NUTS, from the curvature of its target and from draws.

Hamiltonian Monte Carlo works best if the inverse mass matrix Σ is the target's covariance. The code
keeps a *mass factor* S with Σ = S Sᵀ, stored as a single row if it is diagonal.

For a normal target, Σ is the inverse of minus the Hessian, which a few gradients measure before
there are any draws. Later the draws correct it. With C the covariance of the positions and G that
of the gradients, both C and G⁻¹ estimate Σ. Their geometric mean is used, which solves Σ G Σ = C:

    Σ = G^(-1/2) (G^(1/2) C G^(1/2))^(1/2) G^(-1/2)
"""

from collections.abc import Callable

import numpy as np

_CONDITION = 1e-14  # a smaller ratio of eigenvalues is rounding error
_NUDGE = 0.05  # in standard deviations; enough to stand out of rounding in single precision
_PROBES = 8
_OVERRELAXATION = 1.35  # This turns a trajectory of the usual length through 0.86 of a half circle.
_DRAWS_PER_AXIS = 10  # With fewer draws, noise hides the axes along which they spread most.
_AXES_PER_DRAW = 4  # With fewer draws still, they only add noise to a measured curvature.
_FLATTEST = 0.1  # A floor on the relative curvature limits how far one measurement can widen.


def natural_scales(function: Callable[[np.ndarray], float], position: np.ndarray) -> np.ndarray:
    """Return for each coordinate about the distance over which a log-density bends by one.

    That is a standard deviation if the density is normal, and infinite if it is flat.
    """
    logp, scales = function(position), np.full(len(position), np.inf)
    for i in range(len(position)):
        low, high, step = 0.0, np.inf, np.eye(1, len(position), i)[0]
        size = scales[i - 1] if 0 < scales[i - 1] < np.inf else 1.0  # Neighbours are often alike.
        for _ in range(40):
            bend = abs(
                2 * logp - function(position + size * step) - function(position - size * step)
            )
            if 0.2 < bend < 5 or high < 2 * low:
                scales[i] = size / np.sqrt(bend) if 0.2 < bend < 5 else low
                break
            low, high = (size, high) if bend <= 0.2 else (low, size)
            size = size * 8 if high == np.inf else size / 8 if low == 0 else np.sqrt(low * high)
    return scales


def as_matrix(mass_factor: np.ndarray) -> np.ndarray:
    """Return a mass factor as a square matrix, even if it is stored as a diagonal."""
    return np.diag(mass_factor[0]) if len(mass_factor) == 1 else mass_factor


def widths_of(mass_factor: np.ndarray) -> np.ndarray:
    """Return the standard deviation that a mass factor gives to each coordinate."""
    return mass_factor[0] if len(mass_factor) == 1 else np.linalg.norm(mass_factor, axis=1)


def curvature_at(
    gradients: Callable[[np.ndarray], np.ndarray], position: np.ndarray, mass_factor: np.ndarray
) -> np.ndarray | None:
    """Return minus the Hessian by finite differences, or None if a gradient is not finite.

    `gradients` maps rows of positions to rows of gradients. The mass factor sizes the differences.
    """
    steps = _NUDGE * as_matrix(mass_factor).T
    found = gradients(position + np.vstack([np.zeros(len(position)), steps]))
    if not np.isfinite(found).all():
        return None
    hessian = np.linalg.solve(steps, found[0] - found[1:])
    return (hessian + hessian.T) / 2


def balanced(
    gradients: Callable[[np.ndarray], np.ndarray], position: np.ndarray, mass_factor: np.ndarray
) -> np.ndarray:
    """Return a better diagonal mass factor, from the gradient's response to a few random nudges."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, len(position)))
    found = gradients(position + np.vstack([np.zeros(len(position)), _NUDGE * mass_factor * signs]))
    responses = np.sqrt(np.square((found[1:] - found[0]) * mass_factor / _NUDGE).mean(axis=0))
    return mass_factor / np.sqrt(
        np.maximum(np.nan_to_num(responses, nan=1.0, posinf=1.0), _FLATTEST)
    )


def widening(old: np.ndarray, new: np.ndarray) -> float:
    """Return the largest factor by which any direction is wider under `new` than under `old`."""
    if len(old) == len(new) == 1:
        return float((new / old).max())
    return float(np.linalg.norm(np.linalg.solve(as_matrix(old), as_matrix(new)), 2))


def mass_factor_for(curvature: np.ndarray, old: np.ndarray) -> np.ndarray:
    """Return the mass factor of a normal density with this curvature.

    A negative curvature counts by its size, and a nearly flat direction gets only a little wider
    than it is in the `old` factor.
    """
    values, vectors = np.linalg.eigh(as_matrix(old).T @ curvature @ as_matrix(old))
    return as_matrix(old) @ (vectors * np.maximum(np.abs(values), _FLATTEST) ** -0.5 @ vectors.T)


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    """Raise a positive definite matrix to a power, or raise an error if it is nearly singular."""
    values, vectors = np.linalg.eigh(matrix)
    if not values[0] > _CONDITION * values[-1]:
        raise np.linalg.LinAlgError
    return (vectors * values**exponent) @ vectors.T


def fit_mass_factor(
    positions: np.ndarray, gradients: np.ndarray, guess: np.ndarray, summed: bool = False
) -> np.ndarray:
    """Return the mass factor `guess`, corrected by the draws. A diagonal one stays diagonal.

    Unless z is `summed` out, a trajectory sees the posterior given the path, which can be far
    narrower than the marginal one. So its covariance is taken from the differences between draws.
    The gradients show its precision, and the geometric mean of the two estimates also suits a
    density with one long tail.
    """
    moves = positions if summed else np.diff(positions, axis=0) / np.sqrt(2)
    count, dimension = moves.shape
    if len(guess) > 1:
        if count * _AXES_PER_DRAW < dimension:
            return guess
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


def overrelaxed(mass_factor: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Widen a mass factor a little in the directions in which the path holds the draws back.

    There the `positions` spread further than the density given one path. A wider factor carries a
    trajectory on to the far side of that density, so that the path has to follow, and successive
    sweeps keep going the same way (Adler 1981).
    """
    if len(mass_factor) == 1:
        ratios = positions.std(axis=0) / mass_factor
        return mass_factor * np.clip(np.sqrt(ratios), 1, _OVERRELAXATION)
    variances, axes = np.linalg.eigh(np.cov(np.linalg.solve(mass_factor, positions.T)))
    noise = 1 + np.sqrt(positions.shape[1] / len(positions))  # Few draws exaggerate some axes.
    gains = np.clip(np.abs(variances / noise) ** 0.25, 1, _OVERRELAXATION)
    widened = mass_factor @ (axes * gains) @ axes.T
    if len(positions) > _DRAWS_PER_AXIS * positions.shape[1]:
        return widened
    return _widened_by_coordinate(widened, widths_of(mass_factor), positions)


def _widened_by_coordinate(
    mass_factor: np.ndarray, widths: np.ndarray, positions: np.ndarray
) -> np.ndarray:
    """Widen a mass factor for each coordinate whose draws spread further than its first `widths`.

    Draws that are too few to show which combinations of many parameters are slow still show which
    single ones are.
    """
    noise = 1 + np.sqrt(2 / len(positions))
    gains = np.minimum(np.sqrt(positions.var(axis=0) / noise) / widths, _OVERRELAXATION)
    for coordinate in np.argsort(-gains)[: np.count_nonzero(gains > 1)]:
        width = np.linalg.norm(mass_factor[coordinate])
        lacking = max(gains[coordinate] * widths[coordinate] / width - 1, 0)
        direction = mass_factor[coordinate] / width
        mass_factor = mass_factor + lacking * np.outer(mass_factor @ direction, direction)
    return mass_factor
