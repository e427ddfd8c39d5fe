"""This module tunes the trajectories of one block of parameters, without assuming any unit.

The step size follows PyMC's dual averaging. The mass matrix is refitted at growing intervals, from
the later half of the draws so far, as `mass_matrix` explains.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from pymc.step_methods.state import DataClassState
from pymc.step_methods.step_sizes import DualAverageAdaptation

from pymc_ssde.chain.parameters.adapted_rates import RateAdaptation
from pymc_ssde.chain.parameters.fixed_trajectories import (
    FixedTrajectories,
    ShortTrajectories,
    best_acceptance,
)
from pymc_ssde.chain.parameters.joint_tuning import DilationTuning, JumpTimeTuning
from pymc_ssde.chain.parameters.mass_matrix import (
    fit_mass_factor,
    mass_factor_for,
    overrelaxed,
    widths_of,
)
from pymc_ssde.chain.state.costs import Costs
from pymc_ssde.kernels.hmc.leapfrog import Report
from pymc_ssde.kernels.linalg.arrays import Rows

TARGET_ACCEPT, _SUMMED_ACCEPT = 0.9, 0.8  # Given the path, one step size must suit every path.
_FIRST_REFIT, _REFIT_GROWTH = 12, 1.3
_LAST_RESTART = 100  # Later refits change the mass matrix too little to restart the step size.
_UNSETTLED = 1.5  # An earlier one restarts it if it changes a parameter's width by this factor.
_LAST_MEASUREMENT = 250  # The curvature is not measured after so many trajectories.
_MEASUREMENT_WEIGHT = 0.3  # the weight of one measurement in the running mean
_GRADIENTS = 4  # Measuring the curvature may take so many gradients for each trajectory.


class Options(NamedTuple):
    """Holds those arguments of `pm.NUTS` that apply to `MarginalNUTS`."""

    target_accept: float | None
    max_treedepth: int
    early_max_treedepth: int
    step_scale: float
    Emax: float
    adapt_step_size: bool
    gamma: float
    k: float
    t0: float


class _StepSize(DualAverageAdaptation):
    """Adapts the step size by dual averaging, starting where PyMC's NUTS does."""

    def __init__(self, options: Options, dimension: int, summed: bool) -> None:
        initial = options.step_scale / dimension**0.25
        target = options.target_accept or (_SUMMED_ACCEPT if summed else TARGET_ACCEPT)
        super().__init__(initial, target, options.gamma, options.k, options.t0)

    def __eq__(self, other: object) -> bool:  # so that sampling states can be compared
        return vars(self) == vars(other)


@dataclass
class TrajectoryTuning(DataClassState):
    """Holds what a chain has learnt about one block of parameters."""

    step_size: _StepSize
    mass_factor: np.ndarray
    tilt: np.ndarray  # the slope of a term that moves an approximate target to where the draws are
    summed: bool = False  # whether the trajectories sum z out
    curvature: np.ndarray | None = None  # a running mean, kept if the mass matrix is dense
    history: list[np.ndarray] = field(default_factory=list)
    next_refit: int = _FIRST_REFIT
    last_taken: np.ndarray | None = None  # the last end of a trajectory that was not rejected
    fixed: FixedTrajectories = field(default_factory=FixedTrajectories)
    short: ShortTrajectories = field(default_factory=ShortTrajectories)
    rate_adaptation: RateAdaptation = field(default_factory=RateAdaptation)
    jump_times: JumpTimeTuning = field(default_factory=JumpTimeTuning)
    dilations: list[DilationTuning] = field(default_factory=list)  # by mode
    measured_at: int = 0  # the length of the history when the curvature was last measured
    transposed_factor: np.ndarray = field(default_factory=lambda: np.zeros(0))  # for the kernels

    def __post_init__(self) -> None:
        self._take_mass_factor(self.mass_factor)

    def _take_mass_factor(self, mass_factor: np.ndarray) -> None:
        self.mass_factor = np.ascontiguousarray(mass_factor)
        self.transposed_factor = np.ascontiguousarray(
            mass_factor.T if len(mass_factor) > 1 else mass_factor
        )

    @classmethod
    def new(
        cls, options: Options, mass_factor: np.ndarray, summed: bool = False
    ) -> "TrajectoryTuning":
        """Start tuning from this mass factor, for trajectories with z `summed` out or not."""
        dimension = mass_factor.shape[1]
        return cls(_StepSize(options, dimension, summed), mass_factor, np.zeros(dimension), summed)

    def rate_adaptation_for(self, rows: Rows) -> RateAdaptation:
        """Return what has been learnt of where the path jumps, unless the rows have changed."""
        if not self.rate_adaptation.suits(rows):
            self.rate_adaptation = RateAdaptation()
        return self.rate_adaptation

    def learn_step_size(
        self, report: Report, step_size: float, options: Options, costs: Costs
    ) -> None:
        """Tune the step size of NUTS, or that of fixed trajectories, on one transition."""
        if options.adapt_step_size and report.depth > 0:
            self.step_size.update(report.mean_tree_accept, True)
        self.fixed.learn(report, step_size, options.target_accept or best_acceptance(costs))

    def learn_mass_matrix(
        self,
        end: np.ndarray,
        measure: Callable[[], np.ndarray | None],
        options: Options,
        tilted: bool,
    ) -> None:
        """Tune the mass matrix on `end`, the position that the chain took and its gradient.

        `measure` returns the curvature there, which spares a dense mass matrix most of the draws
        that it would need. If the target is approximate, `tilted` lets a linear term centre it on
        the draws.
        """
        self.history.append(np.array([end[0], end[1] - self.tilt]))
        count = len(self.history)
        if count < self.next_refit:
            return
        self.next_refit = int(count * _REFIT_GROWTH)
        # A measurement takes a gradient for each parameter, and should not outweigh the draws.
        affordable = (count - self.measured_at) * _GRADIENTS >= len(self.tilt)
        if count <= _LAST_MEASUREMENT and affordable and (new := measure()) is not None:
            self.measured_at = count
            old = new if self.curvature is None else self.curvature
            self.curvature = old + _MEASUREMENT_WEIGHT * (new - old)
        guess = (
            self.mass_factor
            if self.curvature is None
            else mass_factor_for(self.curvature, self.mass_factor)
        )
        positions, gradients = np.stack(self.history[count // 2 :], axis=1)
        fitted = fit_mass_factor(positions, gradients, guess, self.summed)
        is_final = count > _LAST_RESTART and not self.summed
        changes = widths_of(fitted) / widths_of(self.mass_factor)
        self._take_mass_factor(overrelaxed(fitted, positions) if is_final else fitted)
        if count <= _LAST_RESTART and options.adapt_step_size:
            if np.maximum(changes, 1 / changes).max() > _UNSETTLED:
                self.step_size = _StepSize(options, len(self.tilt), self.summed)
                self.fixed = FixedTrajectories()
        elif tilted:
            self.tilt = -gradients.mean(axis=0)

    def recent_positions(self) -> np.ndarray:
        """Return the positions of the tuning so far, without its first quarter."""
        return np.array([end[0] for end in self.history[len(self.history) // 4 :]])


def slowest_autocorrelation_time(positions: np.ndarray) -> float:
    """Return the longest integrated autocorrelation time of any column.

    Autocorrelations are summed in pairs until a pair falls below zero, and no pair counts for more
    than an earlier one. This is the initial monotone sequence estimator of Geyer (1992).
    """
    count = len(positions)
    spectrum = np.fft.rfft(positions - positions.mean(axis=0), 2 * count, axis=0)
    covariances = np.fft.irfft(np.abs(spectrum) ** 2, axis=0)[:count]
    correlations = covariances / np.where(covariances[0] > 0, covariances[0], 1.0)
    pairs = correlations[: count - 1 : 2] + correlations[1::2]
    return float((2 * np.maximum(np.minimum.accumulate(pairs), 0).sum(axis=0) - 1).max())
