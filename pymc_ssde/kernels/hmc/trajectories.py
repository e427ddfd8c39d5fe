"""This module makes one transition of Hamiltonian Monte Carlo, by NUTS or with a fixed length.

NUTS integrates about twice as far as the point that it picks, and that point is no better than an
independent draw. A trajectory of a fixed length uses its end, which can lie on the far side of the
posterior. So once tuning has found a length, most trajectories are fixed.
"""

import math
from typing import NamedTuple

import numpy as np

from ..jit.compilation import kernel, shared_kernel
from ..jit.streams import Stream
from .leapfrog import Report, Settings, fixed_trajectory
from .nuts import blank_points, nuts_trajectory
from .target import Basis, Target, Work, workspace_of

# The length of a fixed trajectory varies by this share, or it might always return to its start.
_JITTER = 0.25


class Lengths(NamedTuple):
    """Says which of some trajectories in a row have a fixed length, and what that is."""

    n_fixed: int  # The first so many have a fixed length, and NUTS makes the others.
    length: float  # the mean integration time of a fixed trajectory
    step_size: float  # the longest step of a fixed trajectory


ALL_BY_NUTS = Lengths(0, 0.0, 0.0)


@shared_kernel
def trajectory(
    target: Target,
    work: Work,
    position: np.ndarray,
    settings: Settings,
    lengths: Lengths,
    number: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, Report]:
    """Make the trajectory with this `number`, counted from 0, of those that `lengths` describes.

    The log-density must be finite at `position`. Return the next position and its gradient as two
    rows, and a report.
    """
    points, stack = blank_points(len(position), settings)
    if number >= lengths.n_fixed:
        return points[0, :2], nuts_trajectory(target, work, position, settings, points, stack, rng)
    length = lengths.length * (1.0 + _JITTER * (2.0 * rng.random() - 1.0))
    steps = math.ceil(length / lengths.step_size)
    report = fixed_trajectory(target, work, position, settings, length, steps, points, rng)
    return points[0, :2], report


@kernel
def hmc_transition(
    target: Target,
    basis: Basis,
    position: np.ndarray,
    settings: Settings,
    lengths: Lengths,
    stream: Stream,
) -> tuple[np.ndarray, Report]:
    """Make a single `trajectory` of the parameters, given all that `basis` holds."""
    return trajectory(target, workspace_of(basis), position, settings, lengths, 0, stream.rng)
