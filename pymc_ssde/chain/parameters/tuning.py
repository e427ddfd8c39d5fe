"""Tuning NUTS without assuming any unit: the step size, and when the mass matrix is refitted."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from pymc.step_methods.state import DataClassState
from pymc.step_methods.step_sizes import DualAverageAdaptation

from pymc_ssde.chain.parameters.adapted_rates import RateAdaptation
from pymc_ssde.chain.parameters.fixed_trajectories import FixedTrajectories
from pymc_ssde.chain.parameters.mass_matrix import fit_mass_factor, mass_factor_for
from pymc_ssde.kernels.hmc.leapfrog import Report

TARGET_ACCEPT, _SUMMED_ACCEPT = 0.9, 0.8  # given the path, one step size must suit every path
_FIRST_REFIT, _REFIT_GROWTH = 12, 1.3
_LAST_RESTART = 100  # of the step size; by then a refit changes the mass matrix little
_LAST_MEASUREMENT, _NEWS = 250, 0.3  # of the curvature, and the weight of each in its mean
_GRADIENTS = 4  # for each trajectory, that may go to measuring the curvature


class Options(NamedTuple):
    """The arguments of `pm.NUTS` that apply."""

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
    def __init__(self, options: Options, dimension: int, summed: bool) -> None:
        initial = options.step_scale / dimension**0.25
        target = options.target_accept or (_SUMMED_ACCEPT if summed else TARGET_ACCEPT)
        super().__init__(initial, target, options.gamma, options.k, options.t0)

    def __eq__(self, other: object) -> bool:  # so that sampling states can be compared
        return vars(self) == vars(other)


@dataclass
class TrajectoryTuning(DataClassState):
    """What a chain has learnt about one block of parameters."""

    step_size: _StepSize
    mass_factor: np.ndarray
    tilt: np.ndarray  # the slope of a term that moves an approximate target to where the draws are
    summed: bool = False  # whether the trajectories sum z out
    curvature: np.ndarray | None = None  # its running mean, if the scale is dense
    history: list[np.ndarray] = field(default_factory=list)
    next_refit: int = _FIRST_REFIT
    last_taken: np.ndarray | None = None  # of the ends of trajectories, some of which are refused
    fixed: FixedTrajectories = field(default_factory=FixedTrajectories)
    rate_adaptation: RateAdaptation = field(default_factory=RateAdaptation)
    measured_at: int = 0  # the length of the history when the curvature was last measured
    mass_factor_across: np.ndarray = field(
        default_factory=lambda: np.zeros(0)
    )  # as kernels take it

    def __post_init__(self) -> None:
        self._take_mass_factor(self.mass_factor)

    def _take_mass_factor(self, mass_factor: np.ndarray) -> None:
        self.mass_factor = np.ascontiguousarray(mass_factor)
        self.mass_factor_across = np.ascontiguousarray(
            mass_factor.T if len(mass_factor) > 1 else mass_factor
        )

    @classmethod
    def new(
        cls, options: Options, mass_factor: np.ndarray, summed: bool = False
    ) -> "TrajectoryTuning":
        dimension = mass_factor.shape[1]
        return cls(_StepSize(options, dimension, summed), mass_factor, np.zeros(dimension), summed)

    def learn(
        self,
        end: np.ndarray,
        report: Report,
        step_size: float,
        measure: Callable[[], np.ndarray | None],
        options: Options,
        tilted: bool,
    ) -> None:
        """Tune on a position and its gradient that the chain has really taken.

        `measure` gives the curvature there, which spares a dense scale most of the draws it needs.
        """
        if options.adapt_step_size and report.depth > 0:
            self.step_size.update(report.mean_tree_accept, True)
        self.fixed.learn(report, step_size, options.target_accept)
        self.history.append(np.array([end[0], end[1] - self.tilt]))
        count = len(self.history)
        if count < self.next_refit:
            return
        self.next_refit = int(count * _REFIT_GROWTH)
        # A measurement takes a gradient for each parameter, and should not outweigh the draws.
        due = count <= _LAST_MEASUREMENT and (count - self.measured_at) * _GRADIENTS >= len(
            self.tilt
        )
        if due and (new := measure()) is not None:
            self.measured_at = count
            old = new if self.curvature is None else self.curvature
            self.curvature = old + _NEWS * (new - old)
        guess = (
            self.mass_factor
            if self.curvature is None
            else mass_factor_for(self.curvature, self.mass_factor)
        )
        positions, gradients = np.stack(self.history[count // 2 :], axis=1)
        self._take_mass_factor(fit_mass_factor(positions, gradients, guess, self.summed))
        if count <= _LAST_RESTART and options.adapt_step_size:
            self.step_size = _StepSize(options, len(self.tilt), self.summed)
        elif tilted:
            self.tilt = -gradients.mean(axis=0)

    def recent_positions(self) -> np.ndarray:
        """The tuning so far, without its first quarter."""
        return np.array([end[0] for end in self.history[len(self.history) // 4 :]])


def slowest_autocorrelation_time(positions: np.ndarray) -> float:
    """Of any column, summing autocorrelations in pairs until one falls below zero (Geyer 1992)."""
    count = len(positions)
    spectrum = np.fft.rfft(positions - positions.mean(axis=0), 2 * count, axis=0)
    covariances = np.fft.irfft(np.abs(spectrum) ** 2, axis=0)[:count]
    correlations = covariances / np.where(covariances[0] > 0, covariances[0], 1.0)
    pairs = correlations[: count - 1 : 2] + correlations[1::2]
    return float((2 * (pairs * np.cumprod(pairs > 0, axis=0)).sum(axis=0) - 1).max())
