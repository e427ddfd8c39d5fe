"""Move parameters uphill by optimisation, which reaches a peak far sooner than sampling does.

L-BFGS maximises the log-density in the coordinates u of θ = θ₀ + S u. Here S is the *mass factor*:
S Sᵀ is the inverse mass matrix of HMC, which estimates the posterior covariance. In u the peak is
about round and of unit width, so one tolerance suits all models. A diagonal S is held as one row.
After a climb, S is measured again from the curvature at the new position.
"""

import numpy as np
from scipy.optimize import minimize

from pymc_ssde.chain.parameters.mass_matrix import as_matrix, widening
from pymc_ssde.chain.parameters.parameter_sampler import Density, ParameterSampler
from pymc_ssde.chain.state.memory import OpenPoint

_OPTIONS = {"maxfun": 40, "gtol": 0.05, "ftol": 0}
_MAX_WIDENING = 4.0  # A mass factor that was too narrow by more than this can hide a slope.
_WALL = 1e3  # The line search backs away from a loss of so many nats, but stops at infinity.


def _within(mass_factor: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Return the mass factor of the `chosen` coordinates given the others, which get zero rows."""
    if len(mass_factor) == 1:
        return mass_factor * chosen
    directions = np.zeros_like(mass_factor)
    root = np.linalg.qr(np.linalg.inv(as_matrix(mass_factor))[:, chosen], "r")
    directions[np.ix_(chosen, chosen)] = np.linalg.inv(root)
    return directions


def _along(mass_factor: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return the change of position S u that the standardised `steps` u stand for."""
    return mass_factor[0] * steps if len(mass_factor) == 1 else mass_factor @ steps


def _climbed(
    density: Density, position: np.ndarray, mass_factor: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Maximise the log-density from `position`.

    Return the new position and whether that is the top.
    """
    [start], _ = density(position[None])
    across = mass_factor if len(mass_factor) == 1 else mass_factor.T

    def depth(steps: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the loss of log-density after these steps, and its gradient, to be minimised."""
        [log_density], [gradient] = density((position + _along(mass_factor, steps))[None])
        return (
            (start - log_density, -_along(across, gradient))
            if log_density > -np.inf
            else (_WALL, 0 * steps)
        )

    if start == -np.inf:
        return position, False
    found = minimize(depth, np.zeros(len(position)), jac=True, method="L-BFGS-B", options=_OPTIONS)
    at_top = bool(np.abs(found.jac).max() <= _OPTIONS["gtol"] and found.fun <= 0)
    return position + _along(mass_factor, found.x) if found.fun < 0 else position, at_top


def climb(
    sampler: ParameterSampler,
    current: OpenPoint,
    mass_factor: np.ndarray,
    summed: bool = False,
    only_height: bool = False,
) -> np.ndarray:
    """Move the parameters of `current` uphill, and return the mass factor there.

    The path is held fixed, unless z is `summed` out. The parameters that act on the process go
    first, and then the parameters of their priors. Together they could end in the neck of a funnel,
    where the density is high but there is little probability. For a caller that may want
    `only_height`, the mass factor is left as it is if it is slow to measure.
    """
    acting = np.zeros(sampler.dimension, bool)
    for variable in sampler.route.terms.acted_on_by().intersection(sampler.block.variables):
        acting[sampler.span_of(variable)] = True
    density, position = sampler.density(current, summed), sampler.position(current.point)
    for passes_left in reversed(range(0 if not acting.any() else 1 if summed else 2)):
        position, at_top = _climbed(density, position, _within(mass_factor, acting))
        current.point = sampler.placed(position, current.point)
        if (passes_left or only_height) and sampler.is_slow_to_measure:
            continue
        guess, mass_factor = mass_factor, sampler.measured_mass_factor(current, mass_factor, summed)
        if at_top and widening(guess, mass_factor) < _MAX_WIDENING:
            break
    if acting.any() and not (acting.all() or summed):
        # At their peak the acting parameters are closer together than in any draw, so they are
        # shaken while the parameters of their priors are fitted.
        shake = _along(
            _within(mass_factor, acting), np.random.default_rng(0).normal(size=len(acting))
        )
        position = _climbed(density, position + shake, _within(mass_factor, ~acting))[0] - shake
        position = _climbed(density, position, _within(mass_factor, acting))[0]
        if density(position[None])[0][0] > -np.inf:
            current.point = sampler.placed(position, current.point)
    return mass_factor
