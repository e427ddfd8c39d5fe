"""This module leaves out the points of a `HybridSDE`, and keeps track of the error of that.

`kernels.loo.hybrid_points` integrates z and y out of a window around each row, by draws that a
linear model guides. Here that model is laid through the stored y of each draw. Each row gets as
many guided draws as it has needed in the earlier draws of the fit, so that the number never depends
on the weights that it is used for.
"""

import math
import warnings

import numpy as np
from scipy.special import softmax

from pymc_ssde.chain.moves.linearisation import GuidedSampler
from pymc_ssde.kernels.ctmc.paths import jump_law
from pymc_ssde.kernels.hybrid.transition import LocalTransition
from pymc_ssde.kernels.linalg.arrays import LOADING, VALUE, VARIANCE, Path, Sites, SwitchingSystem
from pymc_ssde.kernels.loo.guided_weights import open_ends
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
from pymc_ssde.posterior.loo.mode_points import ModePoints
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.posterior.trace.hybrid import tested_draws

_REACH = 2  # the user's rows on either side of a row
_ITERATIONS = 3  # of the search for the points at which to linearise
_NEAR = 1e-3  # Those points pass the stored y within this share of its spread.
_LEAST_EFFORT, _FEWEST_DRAWS = 16, 4
_RETRIES, _GROWTH = 3, 8  # where all guided draws of a row have failed
_LEAST_WEIGHT = 0.02  # of the newest draw of the fit, in a row's running variance
_POOR = 0.5  # a standard error of one value, beyond which its bias is no longer small


class HybridPoints:
    """Estimates the leave-one-out densities of a `HybridSDE`, at one draw after another.

    The variance of each log-density is kept near 1 / `n_rivals`, with up to twice as many draws.
    """

    def __init__(self, fit: Fit, channels: Channels, by_mode: ModePoints, n_rivals: int) -> None:
        process, timeline = fit.process, fit.process.timeline
        assert process.hybrid is not None
        self._fit, self._channels, self._hybrid = fit, channels, process.hybrid
        self._effort, self._per_mode = max(n_rivals, _LEAST_EFFORT), by_mode.per_mode
        self._wanted = by_mode.wanted & (self._per_mode > 0)
        self._has_data = self._wanted | (np.bincount(channels.rows, minlength=timeline.n_nodes) > 0)
        self._reach = round(_REACH * timeline.n_nodes / timeline.n_rows)
        spread = np.vstack([self._stored(index) for index in tested_draws(fit)]).std(axis=0)
        self._scales = np.where(spread > 0, spread, 1.0)
        # A y that lacks noise cannot be led to a given end along other jumps.
        self._is_pinned = not any(map(self._lacks_noise, fit.each()))
        self._spreads = np.full(timeline.n_nodes, 0.25)  # the variance that one guided draw has
        self._variances, self._correction = np.zeros(timeline.n_nodes), 0.0

    def _stored(self, index: int) -> np.ndarray:
        """Return a draw's state at the rows, with y in the place of any mean of y."""
        fit, process = self._fit, self._fit.process
        states = process.joint_states(lambda part: fit.array(part.name)[index])
        return np.tile(states[:, : process.width], process.n // process.width)

    def _line(self, states: np.ndarray) -> np.ndarray:
        """Interpolate states at the rows linearly to all nodes."""
        mesh = self._hybrid.mesh
        nodes = np.arange(len(mesh.clock))
        return np.stack([np.interp(nodes, mesh.nodes, own) for own in states.T], axis=1)

    def _sampler(self, index: int, system: SwitchingSystem) -> GuidedSampler:
        """Return the sampler of guided proposals at one draw, without the data on the mode."""
        sites = system.sites._replace(mode_terms=system.sites.mode_terms[:0])
        scheme, hybrid = self._channels.gaussian.scheme(index), self._hybrid
        return GuidedSampler(hybrid, scheme, system.law, hybrid.mesh.sites_of(sites))

    def _lacks_noise(self, index: int) -> bool:
        """Tell whether some direction of y has no noise somewhere along one draw."""
        sampler = self._sampler(index, self._channels.gaussian.at(index))
        return sampler.lacks_noise(sampler.around(self._line(self._stored(index))))

    def _pins(self, states: np.ndarray, variances: np.ndarray | float) -> np.ndarray:
        """Return channels (N, n, 2 + n) that observe y at these states, but not any mean of y."""
        count, n = states.shape
        pins = np.empty((count, n, LOADING + n))
        pins[..., VALUE], pins[..., VARIANCE], pins[..., LOADING:] = states, variances, np.eye(n)
        pins[:, self._fit.process.width :, VARIANCE] = np.inf
        return pins

    def _linear(self, sampler: GuidedSampler, path: Path, states: np.ndarray) -> SwitchingSystem:
        """Return the model that is linearised along the likeliest course through the stored y."""
        pins, (count, n) = self._pins(states, (_NEAR * self._scales) ** 2), states.shape
        first, terms = self._hybrid.mesh.by_node(n * np.arange(count + 1)), sampler.sites.mode_terms
        pinned = sampler._replace(sites=Sites(first, pins.reshape(1, count * n, -1), terms))
        with np.errstate(all="ignore"):
            return sampler.system(pinned.settled(self._line(states), path, _ITERATIONS))

    def _ends(
        self, linear: SwitchingSystem, path: Path, states: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the last node of a window that ends at each row, and the messages there."""
        nodes, n = self._hybrid.mesh.nodes, states.shape[1]
        if not self._is_pinned:
            return open_ends(linear, path, nodes, self._scales)
        messages = np.zeros((len(linear.rows.times) + 1, n, LOADING + n))
        messages[nodes] = self._pins(states, 0.0)
        return nodes, messages

    def _proposing(self, system: SwitchingSystem, linear: SwitchingSystem) -> SwitchingSystem:
        """Replace rates that are a function by the linear model's mean rates in each gap."""
        if not self._hybrid.field.by_state:
            return system
        nodes, rates = self._hybrid.mesh.nodes, linear.law.rates
        counts = np.maximum(np.diff(nodes, append=len(rates)), 1)
        law = jump_law(np.add.reduceat(rates, nodes) / counts[:, None, None], system.law.init_probs)
        return system._replace(rows=system.rows._replace(rate_group=np.arange(len(nodes))), law=law)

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
        sampler, states, points = (
            self._sampler(index, system),
            self._stored(index),
            self._channels.points,
        )
        linear, effort = self._linear(sampler, path, states), self._effort
        transition = LocalTransition(sampler.scheme, self._hybrid.mesh.nodes)
        system, (ends, messages) = self._proposing(system, linear), self._ends(linear, path, states)
        fewest = max(effort // _LEAST_EFFORT, _FEWEST_DRAWS)
        counts = np.clip(np.ceil(self._spreads * effort), fewest, 2 * effort).astype(np.int64)
        by_mode, modes = np.zeros((2, *system.sites.mode_terms.shape, 3)), np.zeros_like(points)
        found = Estimates(np.zeros((len(points), 3)), by_mode, np.zeros(len(points)), modes)
        pending = self._has_data
        for _ in range(1 + _RETRIES):
            windows = Windows(
                self._reach,
                states,
                ends,
                messages,
                self._per_mode,
                counts * pending,
                points,
                self._wanted,
            )
            leave_rows_out(transition, system, linear, path, windows, found, rng)
            if not (pending := self._failed(found)).any():
                break
            counts[pending] *= _GROWTH
        else:
            raise ValueError(
                f"{self._hybrid.name} cannot be integrated out around row "
                f"{self._fit.process.timeline.order[pending.argmax()]}, since none of its guided "
                "draws was possible. Raise `n_rivals`, or score held-out rows with "
                "ssde.filter_forward."
            )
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
        """Return the error that the guided draws add to the elpd, and warn if some rows are poor.

        It has their noise, and the whole of the correction for their bias, which is more than is
        left.
        """
        rows = np.unique(np.c_[self._channels.rows, self._channels.points], axis=0)[:, 0]
        n_points = np.bincount(rows, minlength=len(self._wanted)) + self._wanted
        errors = np.sqrt(self._variances / np.maximum(n_points, 1))
        if count := int((errors > _POOR).sum()):
            warnings.warn(
                f"At {count} rows the log-likelihood has a Monte Carlo error of up to "
                f"{errors.max():.2g} in each draw, at worst in row "
                f"{self._fit.process.timeline.order[errors.argmax()]}, which biases az.loo. Raise "
                "`n_rivals`, or score held-out rows with ssde.filter_forward.",
                stacklevel=3,
            )
        return math.hypot(math.sqrt(self._variances.sum() / len(self._fit)), self._correction)
