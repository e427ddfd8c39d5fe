"""Tuning NUTS without assuming any unit: starting scales, the mass matrix, sweeps per draw."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from pymc.step_methods.state import DataClassState
from pymc.step_methods.step_sizes import DualAverageAdaptation

_FIRST_REFIT, _REFIT_GROWTH = 12, 1.3
_LAST_RESTART = 100  # of the step size; by then a refit changes the mass matrix little
_MAX_DENSE = 120  # parameters; more get a diagonal mass matrix
_CONDITION = 1e-14  # a smaller ratio of eigenvalues is rounding error


class Options(NamedTuple):
    """The arguments of `pm.NUTS` that apply."""

    target_accept: float
    max_treedepth: int
    early_max_treedepth: int
    step_scale: float
    Emax: float
    adapt_step_size: bool
    gamma: float
    k: float
    t0: float


class _StepSize(DualAverageAdaptation):
    def __init__(self, options: Options, dimension: int) -> None:
        initial = options.step_scale / dimension**0.25
        super().__init__(initial, options.target_accept, options.gamma, options.k, options.t0)

    def __eq__(self, other: object) -> bool:  # so that sampling states can be compared
        return vars(self) == vars(other)


@dataclass
class TrajectoryTuning(DataClassState):
    """What a chain has learnt about one block of parameters."""

    step_size: _StepSize
    scale: np.ndarray  # as `fit_scale` returns it
    tilt: np.ndarray  # the slope of a term that moves an approximate target to where the draws are
    history: list[np.ndarray] = field(default_factory=list)
    next_refit: int = _FIRST_REFIT
    last_taken: np.ndarray | None = None  # of the ends of trajectories that need a correction

    @classmethod
    def new(cls, options: Options, dimension: int) -> "TrajectoryTuning":
        return cls(_StepSize(options, dimension), np.ones((1, dimension)), np.zeros(dimension))

    def learn(self, end: np.ndarray, options: Options, tilted: bool) -> None:
        """Tune on a position and its gradient that the chain has really taken."""
        self.history.append(np.array([end[0], end[1] - self.tilt]))
        count = len(self.history)
        if count < self.next_refit:
            return
        self.next_refit = int(count * _REFIT_GROWTH)
        positions, gradients = np.stack(self.history[count // 2 :], axis=1)
        self.scale = fit_scale(positions, gradients, self.scale)
        if count <= _LAST_RESTART and options.adapt_step_size:
            self.step_size = _StepSize(options, len(self.tilt))
        elif tilted:
            self.tilt = -gradients.mean(axis=0)

    def recent_positions(self) -> np.ndarray:
        """The tuning so far, without its first quarter."""
        return np.array([end[0] for end in self.history[len(self.history) // 4 :]])


def natural_scales(function: Callable[[np.ndarray], float], position: np.ndarray) -> np.ndarray:
    """For each coordinate, about the distance over which a log-density bends by one.

    It is a standard deviation if the density is normal, and infinite if it is flat.
    """
    level, scales = function(position), np.full(len(position), np.inf)
    for i in range(len(position)):
        low, high, step = 0.0, np.inf, np.eye(1, len(position), i)[0]
        size = 1.0
        for _ in range(40):
            bend = abs(
                2 * level - function(position + size * step) - function(position - size * step)
            )
            if 0.2 < bend < 5 or high < 2 * low:
                scales[i] = size / np.sqrt(bend) if 0.2 < bend < 5 else low
                break
            low, high = (size, high) if bend <= 0.2 else (low, size)
            size = size * 8 if high == np.inf else size / 8 if low == 0 else np.sqrt(low * high)
    return scales


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    if not values[0] > _CONDITION * values[-1]:
        raise np.linalg.LinAlgError
    return (vectors * values**exponent) @ vectors.T


def fit_scale(positions: np.ndarray, gradients: np.ndarray, old: np.ndarray) -> np.ndarray:
    """A square root of the inverse mass matrix, or one row if it is diagonal.

    A trajectory sees the posterior given the path, which can be far narrower than the marginal
    one. The moves from draw to draw show its covariance, and the gradients its precision; the
    geometric mean of the two estimates also suits a density with one long tail.
    """
    moves = np.diff(positions, axis=0) / np.sqrt(2)
    count, dimension = moves.shape
    spread, steepness = moves.std(axis=0), gradients.std(axis=0)
    usable = (spread > 0) & (steepness > 0) & np.isfinite(spread * steepness)
    if not usable.all():
        return old
    diagonal = np.sqrt(spread / steepness)
    if dimension == 1 or dimension > _MAX_DENSE or count < 2 * dimension:
        return diagonal[None]
    ridge = np.diag(spread * steepness) * dimension / count * 0.1
    cov, precision = (np.cov(x.T) + ridge for x in (moves / diagonal, gradients * diagonal))
    try:
        root, inverse_root = _power(precision, 0.5), _power(precision, -0.5)
        mean = inverse_root @ _power(root @ cov @ root, 0.5) @ inverse_root
        return np.ascontiguousarray(diagonal[:, None] * _power(mean, 0.5))
    except np.linalg.LinAlgError:  # One wild gradient, early in tuning, can swamp all others.
        return diagonal[None]


def slowest_autocorrelation_time(positions: np.ndarray) -> float:
    """Of any column, summing its autocorrelations until they first fall below zero."""
    count = len(positions)
    spectrum = np.fft.rfft(positions - positions.mean(axis=0), 2 * count, axis=0)
    covariances = np.fft.irfft(np.abs(spectrum) ** 2, axis=0)[:count]
    correlations = covariances / np.where(covariances[0] > 0, covariances[0], 1.0)
    positive = np.cumprod(correlations > 0, axis=0)
    return float((2 * (correlations * positive).sum(axis=0) - 1).max())
