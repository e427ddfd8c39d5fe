"""This module moves the parameters together with the times of the jumps, where exposures overlap.

`kernels.hmc.jump_times` explains the trajectory. One goes before each trajectory of NUTS, and takes
the mass matrix of the parameters from that.
"""

import math

import numpy as np
from pytensor.gradient import NullTypeGradError

from pymc_ssde.chain.parameters.parameter_sampler import ParameterSampler
from pymc_ssde.chain.parameters.tuning import TrajectoryTuning
from pymc_ssde.chain.state.costs import JOINT_LEAPFROGS
from pymc_ssde.chain.state.memory import OpenPoint
from pymc_ssde.kernels.hmc.jump_times import JumpSettings, joint_trajectory
from pymc_ssde.kernels.hmc.leapfrog import Settings
from pymc_ssde.reading.terms import Kind, ProcessTerms

_LONGEST = 10.0  # the mean integration time, in standard deviations given all else, at most


def _walls(terms: ProcessTerms) -> np.ndarray:
    """Return a mask of the nodes at which the log-density changes abruptly as a jump passes."""
    rows, timeline = terms.process.rows, terms.process.timeline
    walls = np.diff(rows.rate_group, prepend=0) != 0
    walls[rows.first[1:] - 1] = True
    walls[np.flatnonzero(rows.entered >= 0)] = True
    instants = rows.times[timeline.closing] == rows.times[timeline.rank]
    walls[timeline.rank[instants]] = True
    for term in terms.of_kind(Kind.GAUSSIAN, Kind.BY_ROW, Kind.BY_EXPOSURE):
        if terms.modes in terms.needs(term) and term.rows is not None:
            walls[np.ravel(term.rows) - (term.kind is Kind.BY_EXPOSURE)] = True
    return walls


class JointSampler(ParameterSampler):
    """Makes the joint trajectories. Its target has the occupancy as one more variable."""

    def __init__(self, plain: ParameterSampler) -> None:
        route, block = plain.route, plain.block
        block = block._replace(variables=[*block.variables, route.terms.shares])
        super().__init__(route, block, plain.options)
        self._plain, self._walls = plain, _walls(route.terms)

    @classmethod
    def beside(cls, plain: ParameterSampler) -> "JointSampler | None":
        """Return the sampler for the block of another, or None if that is not to move the jumps.

        They cannot move so if the likelihood has no gradient in the occupancy.
        """
        try:
            return cls(plain) if plain.block.moves_jumps else None
        except (NullTypeGradError, NotImplementedError):
            return None

    def move(
        self, current: OpenPoint, tuning: TrajectoryTuning, rng: np.random.Generator, tune: bool
    ) -> None:
        """Make one transition of the parameters and the jump times of `current`."""
        own, process, path = tuning.joint, self.route.process, current.path
        step = math.exp(own.log_step_size) * rng.uniform(0.7, 1.3)
        n_steps = math.ceil(min(_LONGEST / step, JOINT_LEAPFROGS) * rng.uniform(0.5, 1.5))
        lengths = process.rows.times[process.rows.first[1:] - 1]
        of_jumps = JumpSettings(process.timeline.reach, self._walls, own.scales(lengths), n_steps)
        settings = Settings(tuning.mass_factor, tuning.transposed_factor, step, 0, np.inf, 1)
        target, basis = self._target(current, False)
        # The slope in a share is often infinite where that is 0, and then no jump depends on it.
        target = target._replace(ignores_bad_slopes=True)
        position, times, chance, slopes = joint_trajectory(
            target, basis, self._plain.position(current.point), settings, of_jumps, rng
        )
        current.point = self._plain.placed(position, current.point)
        current.path = path._replace(times=times)
        if tune:
            own.learn(chance, slopes, path.first)
