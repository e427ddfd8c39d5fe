"""This module estimates the likelihood with z and y both summed out, by a particle filter.

The likelihood is the product over the rows (the observation times) of p(xᵢ | x₁, ..., xᵢ₋₁). Each
factor is estimated by the total weight of the particles at that row, and the product of these
estimates is unbiased. Given a path of z, y is Gaussian, so a particle is a mode together with the
Kalman mean and covariance of y.
"""

import numpy as np

from ..hybrid.transition import Transition, by_transition
from ..jit.compilation import kernel, loop
from ..linalg.arrays import SwitchingSystem
from .hybrid_particles import enter_local_row, local_workspace
from .linear_particles import enter_linear_row, linear_workspace
from .population import Particles, blank_particles, normalise, thin

entry_workspace = by_transition(linear_workspace, local_workspace)
"""`entry_workspace(transition, system)` allocates the `work` of `enter_row`."""

enter_row = by_transition(enter_linear_row, enter_local_row)
"""`enter_row(transition, system, series, row, parents, n_parents, children, work, rng)` fills
`children` with the particles at a row, log-weighted by its Gaussian data, and returns their number.
"""


@loop
def _tally_row(
    children: Particles, count: int, shares: np.ndarray, kept: Particles, rng: np.random.Generator
) -> tuple[float, int]:
    """Add the children's weights to the `shares` of their modes, and resample them into `kept`.

    Return the log-density of the row given the earlier ones, and the number of particles kept.
    """
    log = normalise(children.weights[:count])
    for child in range(count):
        shares[children.reported[child]] += children.weights[child]
    return log, thin(children, count, kept, rng)


@kernel
def filter_particles(
    transition: Transition, system: SwitchingSystem, n_particles: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Run one particle filter through all the series, for Gaussian observations.

    Return the log-density (N,) of each row given the earlier ones, which is minus infinity once all
    particles have died, and the probability (N, K) of each reported mode given the rows so far.
    """
    rows, dynamics, n = system.rows, system.dynamics, len(system.dynamics.size)
    capacity, count = max(n_particles, dynamics.n_modes), 0
    parents, children = blank_particles(capacity, n), blank_particles(2 * capacity, n)
    work = entry_workspace(transition, system)
    logs, shares = np.empty(len(rows.times)), np.zeros((len(rows.times), dynamics.n_modes))
    for series in range(len(rows.first) - 1):
        for row in range(rows.first[series], rows.first[series + 1]):
            count = enter_row(transition, system, series, row, parents, count, children, work, rng)
            logs[row], count = _tally_row(children, count, shares[row], parents, rng)
    return logs, shares
