"""This module integrates Hamiltonian dynamics, and makes a transition of a fixed length with them.

Hamiltonian Monte Carlo gives the position q a standard normal momentum p, and follows

    dq/dt = S p        dp/dt = Sᵀ ∇ log π(q)

which conserves the energy H = |p|² / 2 - log π(q). Here π is the target density, and the *mass
factor* S is a square root of the inverse mass matrix S Sᵀ. A diagonal S is stored as a single row.
The integrators alternate *kicks*, which advance p, with *drifts*, which advance q. They are
reversible and preserve volume, so accepting the end with probability min(1, exp(-ΔH)) leaves π
invariant. Betancourt (2017) gives an introduction.
"""

import math
from typing import NamedTuple

import numpy as np

from ..jit.compilation import inner_kernel, loop, shared_kernel, shared_loop
from .target import Target, Work, log_posterior

_POSITION, _GRADIENT, MOMENTUM, _FORCE = range(4)
"""These name the rows of a point in phase space. The force is Sᵀ times the gradient."""

# These are the integrators of Blanes, Casas and Sanz-Serna (2014), with two, three and four stages.
# A row has the share of a step that goes to each drift, or to the kick after it. The last kick is
# split between the step's end and its start.
_DRIFTS = np.array(
    [[0.5, 0.5, 0, 0], [0.296195, 0.407610, 0.296195, 0], [0.191668, 0.308332, 0.308332, 0.191668]]
)
_KICKS = np.array(
    [
        [0.576438, 0.423562, 0, 0],
        [0.381120, 0.381120, 0.237760, 0],
        [0.268549, 0.320194, 0.268549, 0.142708],
    ]
)


class Settings(NamedTuple):
    """Holds the mass factor, the step size and the limits of a trajectory."""

    mass_factor: np.ndarray
    transposed_factor: np.ndarray  # A diagonal factor stays a single row.
    step_size: float
    max_depth: int
    max_energy_error: float  # A larger error counts as a divergence.
    max_parts: int  # NUTS may cut a step into at most so many parts.


class Start(NamedTuple):
    """Holds the position at which a trajectory begins, and what is already known of it."""

    position: np.ndarray
    logp: float = np.nan  # If this is NaN, it and the gradient have to be computed.
    gradient: np.ndarray = np.zeros(0)
    momentum: np.ndarray = np.zeros(0)  # If there is none, a new one is drawn.


class Report(NamedTuple):
    """Holds the statistics of one transition, under the names that PyMC's NUTS gives them."""

    depth: int  # 0 for a trajectory of fixed length
    tree_size: float
    mean_tree_accept: float
    diverging: bool
    energy: float
    energy_error: float
    max_energy_error: float
    model_logp: float
    index_in_trajectory: int
    reached_max_treedepth: bool


@shared_loop
def copy_to(source: np.ndarray, target: np.ndarray) -> None:
    """Copy one array into another of the same size, without allocating."""
    for cell in range(source.size):
        target.flat[cell] = source.flat[cell]


@shared_loop
def _add_product(
    point: np.ndarray, target: int, source: int, matrix: np.ndarray, step: float
) -> None:
    """Add `step * point[source] @ matrix` to `point[target]`. A one-row matrix is a diagonal."""
    into, weights = point[target], point[source]
    for i in range(len(into) if len(matrix) == 1 else 0):
        into[i] += step * weights[i] * matrix[0, i]
    for i in range(len(into) if len(matrix) > 1 else 0):
        weight, row = step * weights[i], matrix[i]
        for j in range(len(into)):
            into[j] += weight * row[j]


@shared_loop
def _kick(point: np.ndarray, step: float) -> float:
    """Advance the momentum, and return the kinetic energy."""
    kinetic = 0.0
    for i in range(point.shape[1]):
        point[MOMENTUM, i] += step * point[_FORCE, i]
        kinetic += 0.5 * point[MOMENTUM, i] ** 2
    return kinetic


@loop
def _fill_force(point: np.ndarray, settings: Settings) -> None:
    for i in range(point.shape[1]):
        point[_FORCE, i] = 0.0
    _add_product(point, _FORCE, _GRADIENT, settings.mass_factor, 1.0)


@inner_kernel
def _evaluate(target: Target, work: Work, point: np.ndarray, settings: Settings) -> float:
    """Return the log-density at `point`, and fill in its gradient and force."""
    logp = log_posterior(target, work, point[_POSITION], point[_GRADIENT])
    _fill_force(point, settings)
    return logp


@shared_kernel
def leapfrog_step(
    target: Target,
    work: Work,
    source: np.ndarray,
    point: np.ndarray,
    settings: Settings,
    step: float,
    parts: int,
) -> tuple[float, float]:
    """Set `point` to one step on from `source`, taken in `parts` equal leapfrog steps.

    Return its energy and log-density. The energy is infinite if the step failed.
    """
    copy_to(source, point)
    kinetic = logp = 0.0
    for _ in range(parts):
        _kick(point, 0.5 * step / parts)
        _add_product(point, _POSITION, MOMENTUM, settings.transposed_factor, step / parts)
        logp = _evaluate(target, work, point, settings)
        if logp == -np.inf:
            return np.inf, logp
        kinetic = _kick(point, 0.5 * step / parts)
    return (kinetic - logp if kinetic < np.inf else np.inf), logp


@shared_kernel
def start_trajectory(
    target: Target,
    work: Work,
    start: Start,
    point: np.ndarray,
    settings: Settings,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Set `point` to the start, with its momentum. Return its energy and its log-density."""
    logp, is_known = start.logp, not math.isnan(start.logp)
    for i in range(point.shape[1]):
        point[_POSITION, i] = start.position[i]
        point[MOMENTUM, i] = start.momentum[i] if len(start.momentum) else rng.standard_normal()
        point[_GRADIENT, i] = start.gradient[i] if is_known else 0.0
    if is_known:
        _fill_force(point, settings)
    else:
        logp = _evaluate(target, work, point, settings)
    return _kick(point, 0.0) - logp, logp


@loop
def fixed_trajectory(
    target: Target,
    work: Work,
    start: Start,
    settings: Settings,
    length: float,
    stages: int,
    points: np.ndarray,
    rng: np.random.Generator,
) -> Report:
    """Make one transition that integrates for the time `length`, and return its report.

    The result goes into `points[0]`. Each of the `stages` takes a gradient, and their number must
    be a multiple of four, three or two. So many stages make one step, which conserves the energy
    far better than as many leapfrog steps do.
    """
    first_energy, logp = start_trajectory(target, work, start, points[0], settings, rng)
    period = 4 if stages % 4 == 0 else 3 if stages % 3 == 0 else 2
    drifts, kicks = _DRIFTS[period - 2], _KICKS[period - 2]
    point, step, reached = points[1], length * period / stages, logp
    copy_to(points[0], point)
    kinetic = _kick(point, 0.5 * kicks[period - 1] * step)
    for stage in range(stages):
        drift, kick = drifts[stage % period] * step, kicks[stage % period] * step
        _add_product(point, _POSITION, MOMENTUM, settings.transposed_factor, drift)
        reached = _evaluate(target, work, point, settings)
        if reached == -np.inf:
            break
        kinetic = _kick(point, kick if stage < stages - 1 else 0.5 * kick)
    energy, size = kinetic - reached, float(stages)
    error = energy - first_energy
    accept = math.exp(-max(error, 0.0)) if abs(error) < np.inf else 0.0
    if rng.random() < accept:
        copy_to(points[1], points[0])
        return Report(0, size, accept, False, energy, error, error, reached, stages, False)
    return Report(0, size, accept, False, first_energy, 0.0, error, logp, 0, False)
