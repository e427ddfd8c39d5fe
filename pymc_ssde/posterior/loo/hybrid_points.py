"""This module leaves out the points of a `HybridSDE`, and keeps track of the error of that.

`kernels.loo.hybrid_points` integrates z and y out of a window around each row, by draws that a
linear model guides. `guides` supplies that model. Each row gets as many guided draws as it has
needed in the earlier draws of the fit, so that the number never depends on the weights that it is
used for.
"""

import math
import warnings

import numpy as np
from scipy.special import softmax

from pymc_ssde.kernels.linalg.arrays import Path, SwitchingSystem
from pymc_ssde.kernels.loo.hybrid_points import (
    CORRECTION,
    ERROR_VARIANCE,
    LOG_RATIO,
    Estimates,
    Windows,
    leave_rows_out,
)
from pymc_ssde.kernels.loo.leave_one_out import LeftOut
from pymc_ssde.posterior.loo.channels import Channels
from pymc_ssde.posterior.loo.guides import HybridGuides
from pymc_ssde.posterior.trace.fit import Fit

LEAST_EFFORT, _FEWEST_DRAWS = 16, 4
_RETRIES, _GROWTH = 3, 8  # where all guided draws of a row have failed
_LEAST_WEIGHT = 0.02  # of the newest draw of the fit, in a row's running variance
_POOR = 0.5  # a standard error of one value, beyond which its bias is no longer small


def no_possible_draw(fit: Fit, node: int) -> ValueError:
    """Return the error for a node around which all guided draws have failed."""
    return ValueError(
        f"{fit.process.diffusions[0].name} cannot be integrated out around row "
        f"{fit.process.timeline.order[node]}, since none of its guided draws was possible. Raise "
        "`n_rivals`, or score held-out rows with ssde.filter_forward."
    )


def stated_error(fit: Fit, variances: np.ndarray, n_points: np.ndarray, correction: float) -> float:
    """Return the error that guided draws add to the elpd, and warn if some rows are poor.

    `variances` has that of one draw's log-densities, summed over the `n_points` of each node. The
    error has this noise, and the whole `correction` for the bias, which is more than is left.
    """
    errors = np.sqrt(variances / np.maximum(n_points, 1))
    if count := int((errors > _POOR).sum()):
        warnings.warn(
            f"At {count} rows the log-likelihood has a Monte Carlo error of up to "
            f"{errors.max():.2g} in each draw, at worst in row "
            f"{fit.process.timeline.order[errors.argmax()]}, which biases az.loo. Raise "
            "`n_rivals`, or score held-out rows with ssde.filter_forward.",
            stacklevel=5,
        )
    return math.hypot(math.sqrt(variances.sum() / len(fit)), correction)


class HybridPoints:
    """Estimates the leave-one-out densities of a `HybridSDE`, at one draw after another.

    The variance of each log-density is kept near 1 / `n_rivals`, with up to twice as many draws.
    The rows that are `wanted` also get their cavities, from `per_mode` segments for each mode.
    """

    def __init__(
        self, fit: Fit, channels: Channels, wanted: np.ndarray, n_rivals: int, per_mode: int
    ) -> None:
        self._fit, self._channels, timeline = fit, channels, fit.process.timeline
        self._guides = HybridGuides(fit, channels.gaussian, holds_means=False)
        self._effort, self._per_mode = max(n_rivals, LEAST_EFFORT), per_mode
        self._wanted = wanted & (per_mode > 0)
        self._has_data = self._wanted | (np.bincount(channels.rows, minlength=timeline.n_nodes) > 0)
        self._spreads = np.full(timeline.n_nodes, 0.25)  # the variance that one guided draw has
        self._variances, self._correction = np.zeros(timeline.n_nodes), 0.0

    def _by_row(self, found: Estimates, column: int, power: int) -> np.ndarray:
        """Sum a column of the estimates over each row. A mode counts by a power of its share."""
        cavities = found.by_mode[1]
        with np.errstate(invalid="ignore"):
            shares = softmax(cavities[..., LOG_RATIO], axis=1)
        of_points = np.bincount(self._channels.rows, found.by_channel[:, column], len(cavities))
        return of_points + (shares**power * cavities[..., column]).sum(axis=1)

    def leave_out(
        self, index: int, system: SwitchingSystem, path: Path, rng: np.random.Generator
    ) -> tuple[LeftOut, np.ndarray | None]:
        """Return the results for the points of y at one draw, and any cavities of the modes.

        `system` must have its data on the mode as a table.
        """
        guide, points, effort = (
            self._guides.at(index, system, path),
            self._channels.points,
            self._effort,
        )
        fewest = max(effort // LEAST_EFFORT, _FEWEST_DRAWS)
        counts = np.clip(np.ceil(self._spreads * effort), fewest, 2 * effort).astype(np.int64)
        by_mode, modes = np.zeros((2, *system.sites.mode_terms.shape, 3)), np.zeros_like(points)
        found = Estimates(np.zeros((len(points), 3)), by_mode, np.zeros(len(points)), modes)
        pending = self._has_data
        for _ in range(1 + _RETRIES):
            windows = Windows(
                self._guides.reach,
                guide.states,
                guide.ends,
                guide.messages,
                self._per_mode,
                counts * pending,
                points,
                self._wanted,
            )
            leave_rows_out(guide.transition, guide.system, guide.linear, path, windows, found, rng)
            if not (pending := self._failed(found)).any():
                break
            counts[pending] *= _GROWTH
        else:
            raise no_possible_draw(self._fit, int(pending.argmax()))
        variances = self._by_row(found, ERROR_VARIANCE, 2)
        self._spreads += max(1 / (index + 2), _LEAST_WEIGHT) * (variances * counts - self._spreads)
        self._variances += variances / len(self._fit)
        self._correction += self._by_row(found, CORRECTION, 1).sum() / len(self._fit)
        left_out = LeftOut(-found.by_channel[:, LOG_RATIO], found.errors, found.modes)
        return left_out, by_mode[..., LOG_RATIO].copy() if self._wanted.any() else None

    def _failed(self, found: Estimates) -> np.ndarray:
        """Tell for each row whether one of its sums got no weight from any draw."""
        lost = ~np.isfinite(found.by_channel[:, LOG_RATIO])
        best = found.by_mode[..., LOG_RATIO].max(axis=2)
        return (np.bincount(self._channels.rows, lost, best.shape[1]) > 0) | ~np.isfinite(best).all(
            0
        )

    def error(self) -> float:
        """Return the error that the guided draws add to the elpd."""
        rows = np.unique(np.c_[self._channels.rows, self._channels.points], axis=0)[:, 0]
        n_points = np.bincount(rows, minlength=len(self._wanted)) + self._wanted
        return stated_error(self._fit, self._variances, n_points, self._correction)
