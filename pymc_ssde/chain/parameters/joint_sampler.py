"""This module moves the parameters together with the times of the jumps, where exposures overlap.

Before each trajectory of NUTS come one of `kernels.hmc.dilation` for each mode, which serves visits
that are too brief to be resolved, and one of `kernels.hmc.jump_times`, which serves the others.
"""

import numpy as np
from pytensor.gradient import NullTypeGradError

from pymc_ssde.chain.parameters.joint_tuning import DilationTuning
from pymc_ssde.chain.parameters.parameter_sampler import ParameterSampler
from pymc_ssde.chain.parameters.tuning import TrajectoryTuning
from pymc_ssde.chain.state.costs import JOINT_LEAPFROGS
from pymc_ssde.chain.state.memory import OpenPoint
from pymc_ssde.kernels.hmc.dilation import Dilation, dilate
from pymc_ssde.kernels.hmc.jump_times import move_jump_times
from pymc_ssde.kernels.hmc.leapfrog import Settings
from pymc_ssde.kernels.hmc.moving_jumps import Walls
from pymc_ssde.kernels.hmc.target import Basis, Target
from pymc_ssde.reading.terms import Kind, ProcessTerms

# These are integration times. A jump's mass suits its spread given all else, which a ridge far
# exceeds, whereas the mass of a dilation takes the ridge into account.
_OF_TIMES, _OF_DILATION, _DILATION_LEAPFROGS = 10.0, 1.5, 3
_MAX_BATCHES, _MAX_DILATED = 32, 400  # of series, and of the parameters beside a dilation


def _walls(terms: ProcessTerms) -> Walls:
    """Find the nodes at which the log-density changes abruptly as a jump passes."""
    rows, timeline = terms.process.rows, terms.process.timeline
    walls = np.diff(rows.rate_group, prepend=0) != 0
    walls[rows.first[1:] - 1] = True
    walls[np.flatnonzero(rows.entered >= 0)] = True
    instants = rows.times[timeline.closing] == rows.times[timeline.rank]
    walls[timeline.rank[instants]] = True
    for term in terms.of_kind(Kind.GAUSSIAN, Kind.BY_ROW, Kind.BY_EXPOSURE):
        if terms.modes in terms.needs(term) and term.rows is not None:
            walls[np.ravel(term.rows) - (term.kind is Kind.BY_EXPOSURE)] = True
    return Walls(timeline.reach, walls)


class JointSampler(ParameterSampler):
    """Makes the joint trajectories. Its target has the occupancy as one more variable."""

    def __init__(self, plain: ParameterSampler) -> None:
        route, block, n_series = plain.route, plain.block, plain.route.process.timeline.n_series
        block = block._replace(variables=[*block.variables, route.terms.shares])
        super().__init__(route, block, plain.options)
        self._plain, self._walls = plain, _walls(route.terms)
        self._n_batches = min(n_series, _MAX_BATCHES)
        self._batches = np.arange(n_series) * self._n_batches // n_series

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
        """Update the parameters and the jump times of `current`."""
        process, position = self.route.process, self._plain.position(current.point)
        target, basis = self._target(current, False)
        # The slope in a share is often infinite where that is 0, and then no jump depends on it.
        target = target._replace(ignores_bad_slopes=True)
        if not tuning.dilations and len(position) <= _MAX_DILATED:
            tuning.dilations = [DilationTuning() for _ in range(process.n_modes)]
        for mode, own in enumerate(tuning.dilations):
            if tune or own.mass_factor is not None:
                position, basis = self._dilated(target, basis, position, mode, own, rng, tune)
        step, n_steps = tuning.jump_times.steps(_OF_TIMES, JOINT_LEAPFROGS, rng)
        settings = Settings(tuning.mass_factor, tuning.transposed_factor, step, 0, np.inf, 1)
        scales = tuning.jump_times.scales(process.rows.times[process.rows.first[1:] - 1])
        position, times, chance, slopes = move_jump_times(
            target, basis, self._walls, position, settings, scales, n_steps, rng
        )
        current.point = self._plain.placed(position, current.point)
        current.path = current.path._replace(times=times)
        if tune:
            tuning.jump_times.learn(chance, slopes, current.path.first)

    def _dilated(
        self,
        target: Target,
        basis: Basis,
        position: np.ndarray,
        mode: int,
        tuning: DilationTuning,
        rng: np.random.Generator,
        tune: bool,
    ) -> tuple[np.ndarray, Basis]:
        """Return the parameters, and the basis with its path, after a dilation of one mode."""
        factor, (step, n_steps) = (
            tuning.mass_factor,
            tuning.steps(_OF_DILATION, _DILATION_LEAPFROGS, rng),
        )
        if factor is None:
            factor, n_steps = np.eye(len(position) + self._n_batches), 0
        dilation = Dilation(mode, self._batches, factor, step, n_steps)
        position, times, chance, gradient = dilate(
            target, basis, self._walls, position, dilation, rng
        )
        if tune:
            tuning.learn(chance, gradient, self._n_batches)
        return position, basis._replace(path=basis.path._replace(times=times))
