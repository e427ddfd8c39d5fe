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
from .leapfrog import MOMENTUM, Report, Settings, Start, fixed_trajectory
from .nuts import blank_points, nuts_trajectory
from .target import Basis, Target, Work, workspace_of

# The length of a fixed trajectory varies by this share, or it might always return to its start.
_JITTER = 0.25


class Lengths(NamedTuple):
    """Says how often a trajectory has a fixed length, and what that is."""

    nuts_chance: float  # the probability that NUTS makes a trajectory instead
    length: float  # the mean integration time of a fixed trajectory
    stage: float  # the longest time that it may integrate for with one gradient


ALL_BY_NUTS = Lengths(1.0, 0.0, 0.0)


@shared_kernel
def trajectory(
    target: Target,
    work: Work,
    start: Start,
    settings: Settings,
    lengths: Lengths,
    rng: np.random.Generator,
) -> tuple[np.ndarray, Report]:
    """Make one trajectory from a start at which the log-density is finite.

    Return the next position and its gradient as two rows, and a report. A fixed trajectory also
    overwrites any momentum of the start with the one to go on with, which a rejection reverses.
    """
    points, stack = blank_points(len(start.position), settings)
    if rng.random() < lengths.nuts_chance:
        start = Start(start.position, start.logp, start.gradient, start.momentum[:0])
        return points[0, :2], nuts_trajectory(target, work, start, settings, points, stack, rng)
    length = lengths.length * (1.0 + _JITTER * (2.0 * rng.random() - 1.0))
    stages = math.ceil(length / lengths.stage)
    stages += stages % 2 != 0 and stages % 3 != 0
    report = fixed_trajectory(target, work, start, settings, length, stages, points, rng)
    for axis in range(len(start.momentum)):
        start.momentum[axis] = points[0, MOMENTUM, axis] * (1 if report.index_in_trajectory else -1)
    return points[0, :2], report


@kernel
def hmc_transition(
    target: Target,
    basis: Basis,
    start: Start,
    settings: Settings,
    lengths: Lengths,
    stream: Stream,
) -> tuple[np.ndarray, Report]:
    """Make a single `trajectory` of the parameters, given all that `basis` holds."""
    return trajectory(target, workspace_of(basis), start, settings, lengths, stream.rng)
