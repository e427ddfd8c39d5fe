"""Moving parameters uphill, which reaches a peak far sooner than sampling does."""

import numpy as np
from scipy.optimize import minimize

from pymc_ssde.chain.parameters.mass_matrix import as_matrix, widening
from pymc_ssde.chain.parameters.parameter_sampler import Density, ParameterSampler
from pymc_ssde.chain.state.memory import OpenPoint

_OPTIONS = {"maxfun": 40, "gtol": 0.05, "ftol": 0}
_SAME_SCALE = 4.0  # a scale that was narrower than that can hide a slope
_WALL = 1e3  # nats; the line search backs away from a high wall, but gives up at an infinite one


def _within(mass_factor: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """The scale of some coordinates given the others, with rows of zeros for those."""
    if len(mass_factor) == 1:
        return mass_factor * chosen
    directions = np.zeros_like(mass_factor)
    root = np.linalg.qr(np.linalg.inv(as_matrix(mass_factor))[:, chosen], "r")
    directions[np.ix_(chosen, chosen)] = np.linalg.inv(root)
    return directions


def _along(mass_factor: np.ndarray, steps: np.ndarray) -> np.ndarray:
    return mass_factor[0] * steps if len(mass_factor) == 1 else mass_factor @ steps


def _climbed(
    density: Density, position: np.ndarray, mass_factor: np.ndarray
) -> tuple[np.ndarray, bool]:
    """And whether that is the top."""
    [start], _ = density(position[None])
    across = mass_factor if len(mass_factor) == 1 else mass_factor.T

    def depth(steps: np.ndarray) -> tuple[float, np.ndarray]:
        [level], [gradient] = density((position + _along(mass_factor, steps))[None])
        return (start - level, -_along(across, gradient)) if level > -np.inf else (_WALL, 0 * steps)

    if start == -np.inf:
        return position, False
    found = minimize(depth, np.zeros(len(position)), jac=True, method="L-BFGS-B", options=_OPTIONS)
    at_top = bool(np.abs(found.jac).max() <= _OPTIONS["gtol"] and found.fun <= 0)
    return position + _along(mass_factor, found.x) if found.fun < 0 else position, at_top


def climb(
    sampler: ParameterSampler, current: OpenPoint, mass_factor: np.ndarray, summed: bool = False
) -> np.ndarray:
    """Move the parameters of `current`, and return their scale there.

    Those that act on the process go first, and then the parameters of their priors. Together they
    could end in the neck of a funnel, where the density is high but the mass is not.
    """
    acting = np.zeros(sampler.dimension, bool)
    for variable in sampler.route.terms.acted_on_by().intersection(sampler.block.variables):
        acting[sampler.span_of(variable)] = True
    density, position = sampler.density(current, summed), sampler.position(current.point)
    for passes_left in reversed(range(0 if not acting.any() else 1 if summed else 2)):
        position, at_top = _climbed(density, position, _within(mass_factor, acting))
        current.point = sampler.placed(position, current.point)
        if passes_left and sampler.is_slow_to_measure:
            continue
        guess, mass_factor = mass_factor, sampler.measured_mass_factor(current, mass_factor, summed)
        if at_top and widening(guess, mass_factor) < _SAME_SCALE:
            break
    if acting.any() and not (acting.all() or summed):
        # At their peak the first are closer together than in any draw, unless they are shaken.
        shake = _along(
            _within(mass_factor, acting), np.random.default_rng(0).normal(size=len(acting))
        )
        position = _climbed(density, position + shake, _within(mass_factor, ~acting))[0] - shake
        position = _climbed(density, position, _within(mass_factor, acting))[0]
        if density(position[None])[0][0] > -np.inf:
            current.point = sampler.placed(position, current.point)
    return mass_factor
