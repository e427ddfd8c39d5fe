"""This module tunes the trajectories that move the jumps together with the parameters.

At equilibrium the mean square of a gradient is the mean curvature, so the masses come from the
gradients that the trajectories start with. For a dilation the whole covariance of the gradient is
used. That shows a ridge however narrow it is, since across the ridge the gradient is large in every
draw, and along it small.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from pymc.step_methods.state import DataClassState

_ACCEPT = 0.62  # A slope changes abruptly as a jump enters an exposure, so small steps gain little.
_PER_DIMENSION, _SPARE = 1.5, 10  # A fit takes so many gradients per dimension, and so many more.
_REFIT_GROWTH = 1.25
_WIDEST = 0.5  # the standard deviation of the logarithm of a dilation, if nothing else limits it


@dataclass
class StepTuning(DataClassState):
    """Holds a step size, which stochastic approximation adapts to a rate of acceptance."""

    log_step_size: float = math.log(0.2)
    count: int = 0

    def steps(self, length: float, most: int, rng: np.random.Generator) -> tuple[float, int]:
        """Draw a step size and a number of steps: about as many as give `length`, or `most`."""
        step = math.exp(self.log_step_size) * rng.uniform(0.7, 1.3)
        return step, math.ceil(min(length / step, most) * rng.uniform(0.5, 1.5))

    def adapt(self, chance: float) -> None:
        """Tune on the probability with which one trajectory was accepted."""
        self.count += 1
        change = 2 / (10 + self.count) ** 0.6 * (chance - _ACCEPT)
        self.log_step_size = min(self.log_step_size + change, 0.0)


@dataclass
class JumpTimeTuning(StepTuning):
    """Holds the tuning of the trajectories of `kernels.hmc.jump_times`."""

    # By series, these are running means of the number of jumps, and of their total squared slope.
    means: np.ndarray = field(default_factory=lambda: np.zeros((2, 1)))

    def scales(self, lengths: np.ndarray) -> np.ndarray:
        """Return the mass factor for the jumps of each series, given the lengths of the series.

        A series with few jumps takes after the others, and no jump has more room than typically
        lies between it and the next.
        """
        counts, squares = self.means
        pooled = squares.sum() / counts.sum() if counts.any() else 0.0
        room = np.maximum(lengths / (1 + counts), 1e-100)
        return ((squares + pooled) / (counts + 1) + room**-2) ** -0.5

    @np.errstate(over="ignore")
    def learn(self, chance: float, slopes: np.ndarray, first: np.ndarray) -> None:
        """Tune on one trajectory. `first` says where each series starts among the `slopes`."""
        self.adapt(chance)
        found = np.array([np.diff(first) - 1, np.add.reduceat(slopes**2, first[:-1])])
        if np.isfinite(found).all():
            self.means = self.means + (found - self.means) * 4 / (3 + self.count)


@dataclass
class DilationTuning(StepTuning):
    """Holds the tuning of the trajectories of `kernels.hmc.dilation`, for one mode."""

    mass_factor: np.ndarray | None = None  # Until there is one, gradients are only collected.
    gradients: list[np.ndarray] = field(default_factory=list)
    next_refit: int = 0

    @np.errstate(over="ignore")
    def learn(self, chance: float, gradient: np.ndarray, n_batches: int) -> None:
        """Tune on one trajectory, whose first gradient ends in an entry for each batch."""
        if self.mass_factor is not None:
            self.adapt(chance)
        if np.isfinite(gradient @ gradient):
            self.gradients.append(gradient)
        count, fewest = len(self.gradients), int(_PER_DIMENSION * len(gradient)) + _SPARE
        if count < max(self.next_refit, fewest):
            return
        self.next_refit = int(count * _REFIT_GROWTH)
        recent = np.array(self.gradients[-max(count // 2, fewest) :])
        curvature = recent.T @ recent / len(recent)
        curvature[-n_batches:, -n_batches:] += np.eye(n_batches) / _WIDEST**2
        # A parameter with a flat density has no gradient, and so gets the scale 1.
        scales = np.sqrt(np.diag(curvature))
        curvature += np.diag(scales == 0)
        scales = np.where(scales > 0, scales, 1.0)
        values, vectors = np.linalg.eigh(curvature / np.outer(scales, scales))
        factor = vectors / np.sqrt(np.maximum(values, 1e-10)) / scales[:, None]
        self.mass_factor = np.ascontiguousarray(factor)
