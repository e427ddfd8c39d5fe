"""This module pools independent particle filters into one estimate with a known error.

Each filter gives an unbiased estimate of the likelihood of a series, and so does their mean. If the
logarithms of R such estimates are normal with the variance v, their mean has the relative variance
(exp(v) - 1) / R. The sum of that over the series is the squared error that is reported, and the
number of particles is adapted to keep it within a tolerance.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from pymc_ssde.chain.state.approximation import FittedSites
from pymc_ssde.kernels.hybrid.transition import LINEAR, Transition
from pymc_ssde.kernels.linalg.arrays import VARIANCE, Rows, Sites, SwitchingSystem
from pymc_ssde.kernels.smc.guided_particles import (
    FilterBank,
    blank_filter_bank,
    propose_row,
    weigh_row,
)
from pymc_ssde.kernels.smc.particles import filter_particles
from pymc_ssde.posterior.filtering.state_likelihood import StateLikelihood
from pymc_ssde.posterior.trace.times import series_of

_FILTERS = 8
_FEWEST, _MOST = 8, 2**14  # particles of one filter
_MAX_WORK = 2**20  # particles times steps of one filter, by default; a draw then takes seconds
_TARGET = 0.6  # of the tolerance, which an estimate from eight filters then seldom exceeds
_FIRST_GUIDED = 1024  # particles of one filter at first, if the likelihood is not normal
_FAR_APART = 1.5  # the variance between the filters' totals
_MAX_FIRST_FITS, _FIRST_PARTICLES = 20, 32


class Filtered(NamedTuple):
    """Holds the results of filtering, with the rows sorted by series and time."""

    logs: np.ndarray  # (N,) the log-density of each row given the earlier ones
    shares: np.ndarray  # (N, K) the probability of each mode given the rows so far
    error: float  # the Monte Carlo error of the sum of `logs`


class Mixture(NamedTuple):
    """Holds the particles of R filters at a node, in M places each."""

    weights: np.ndarray  # (R, M) logarithms; minus infinity for an empty place
    modes: np.ndarray  # (R, M)
    states: np.ndarray  # (R, M, ·) the mean and covariance of y, or what a `StateLikelihood` takes


class Watcher(Protocol):
    """Describes what looks at the particles of some filters before they see the data of a node."""

    def arriving(self, node: int, predict: Callable[[SwitchingSystem], Mixture]) -> None:
        """Be offered a function that takes copies of the particles to a node, under any system."""

    def drawn(self, node: int, particles: Mixture, lasting: bool) -> None:
        """See the particles before the likelihood of y, or if `lasting`, that of an exposure."""


def _mixture(bank: FilterBank) -> Mixture:
    """Return the particles of a bank between `propose_row` and `weigh_row`."""
    alive = np.arange(bank.modes.shape[1]) < bank.counts[:, None]
    return Mixture(np.where(alive, bank.weights, -np.inf), bank.modes, bank.moments)


OneFilter = Callable[
    [Transition, SwitchingSystem, int, np.random.Generator], tuple[np.ndarray, np.ndarray]
]


Filters = Callable[
    [Transition, SwitchingSystem, int, int, np.random.Generator], tuple[np.ndarray, np.ndarray]
]
"""Given numbers of filters and of particles, this stacks the results of independent filters."""


def one_by_one(one_filter: OneFilter) -> Filters:
    """Return the function that runs several filters, each by a call of `one_filter`."""

    def filters(
        transition: Transition,
        system: SwitchingSystem,
        n_filters: int,
        n_particles: int,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        runs = [one_filter(transition, system, n_particles, rng) for _ in range(n_filters)]
        logs, shares = map(np.stack, zip(*runs, strict=True))
        return logs, shares

    return filters


def _running_totals(logs: np.ndarray, rows: Rows) -> np.ndarray:
    """Return cumulative sums within each series, of logs (R, N) that may be minus infinity."""
    starts = rows.first[series_of(rows)]

    def running(values: np.ndarray) -> np.ndarray:
        totals = np.cumsum(values, axis=1)
        return totals - (totals - values)[:, starts]

    dead = ~np.isfinite(logs)
    return np.where(running(dead.astype(int)) > 0, -np.inf, running(np.where(dead, 0.0, logs)))


def _pooled(logs: np.ndarray, shares: np.ndarray, rows: Rows) -> tuple[Filtered, np.ndarray]:
    """Pool several filters, each weighted by its likelihood so far.

    That keeps the likelihood of a series unbiased. Return the pooled result, and for each series
    the variance between the log-likelihoods of the filters.
    """
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        best = np.nan_to_num(logs.max(axis=0), neginf=0.0)
        totals = _running_totals(logs - best, rows)
        top = np.nan_to_num(totals.max(axis=0), neginf=0.0)
        weights = np.exp(totals - top)
        pooled = top + np.log(weights.mean(axis=0))
        before = np.nan_to_num(np.roll(pooled, 1), neginf=0.0)
        before[rows.first[:-1]] = 0.0
        ends = totals[:, rows.first[1:] - 1]
        variances = ((ends - ends.mean(axis=0)) ** 2).sum(axis=0) / (len(ends) - 1)
        variances[np.isnan(variances)] = np.inf
        error = math.sqrt(np.expm1(variances).sum() / len(ends))
    weights /= np.maximum(weights.sum(axis=0), 1e-300)
    shares = np.einsum("rn,rnk->nk", weights, shares)
    return Filtered(best + pooled - before, shares, error), variances


class ParticleFilters:
    """Filters draw after draw, and learns how many particles keep the error in `tolerance`."""

    def __init__(
        self,
        n_steps: int,
        likelihood: StateLikelihood | None,
        tolerance: float,
        max_particles: int | None,
        rng: np.random.Generator,
    ) -> None:
        self._likelihood, self._tolerance, self.rng = likelihood, tolerance, rng
        affordable = np.clip(_MAX_WORK // n_steps, _FEWEST, _MOST)
        self._most = int(affordable if max_particles is None else -(-max_particles // _FILTERS))
        # Too few would all miss a narrow peak that the look-ahead misses, and so show no error.
        self._wanted = float(_FIRST_PARTICLES if likelihood is None else _FIRST_GUIDED)
        self._sites: FittedSites | None = None
        self._last: FilterBank | None = None
        self.filters = one_by_one(filter_particles)
        """This runs whole filters, and is used if there is no `likelihood` of y."""
        self.transition: Transition = LINEAR
        """This says how y crosses the gaps, at the draw that is being filtered."""

    @property
    def max_particles(self) -> int:
        """Return the largest number of particles that all filters together may use."""
        return self._most * _FILTERS

    def _guided(
        self,
        system: SwitchingSystem,
        n_filters: int,
        n_particles: int,
        watcher: Watcher | None = None,
    ) -> FilterBank:
        """Run auxiliary particle filters through all rows, evaluating the likelihood at each."""
        assert self._likelihood is not None and self._sites is not None
        (n_rows, n), sites = self._likelihood.used.shape, self._sites
        channels = sites.channels.reshape(len(sites.channels), n_rows * n, -1).copy()
        channels[..., VARIANCE] **= 2
        lookahead = Sites(
            n * np.arange(n_rows + 1), channels, np.ascontiguousarray(sites.mode_terms.T)
        )
        bank = blank_filter_bank(n_filters, n_particles, n_rows, system.dynamics.n_modes, n)
        states, modes = bank.moments.reshape(-1, n + n * n)[:, :n], bank.modes.ravel()
        spare, unused = FilterBank(*map(np.copy, bank)) if watcher else bank, np.zeros(n, bool)

        def predict(series: int, row: int, other: SwitchingSystem) -> Mixture:
            for name in ("modes", "reported", "moments", "weights", "counts"):
                getattr(spare, name)[:] = getattr(bank, name)
            propose_row(self.transition, other, lookahead, series, row, unused, spare, self.rng)
            return _mixture(spare)

        for row, series in enumerate(series_of(system.rows).tolist()):
            used = self._likelihood.used[row]
            if watcher:
                watcher.arriving(row, functools.partial(predict, series, row))
            propose_row(self.transition, system, lookahead, series, row, used, bank, self.rng)
            if watcher:
                watcher.drawn(row, _mixture(bank), False)
            weigh_row(row, self._likelihood.at_row(row, states, modes).reshape(n_filters, -1), bank)
        self._last = bank
        return bank

    def _refit(self, wary: bool) -> bool:
        """Fit the look-ahead densities where the last run found y. Return whether they settled."""
        assert self._likelihood is not None and self._sites is not None and self._last is not None
        known = np.isfinite(self._last.centres + self._last.variances)
        centres = np.where(known, self._last.centres, self._sites.centre)
        covs = np.where(known, self._last.variances, 0.0)[..., None] * np.eye(centres.shape[1])
        in_mode = self._likelihood.in_mode
        layers = [functools.partial(in_mode, mode) for mode in range(self._likelihood.n_layers)]
        self._sites, settled = self._sites.refitted(layers, centres, covs, 1.0, wary)
        return settled

    def begin_chain(self, system: SwitchingSystem) -> None:
        """Fit the look-ahead densities afresh, for the first draw of a chain.

        Another chain may be on another peak of the posterior, where y has another meaning.
        """
        if self._likelihood is None:
            return
        self._sites = FittedSites.blank(self._likelihood.n_layers, *self._likelihood.used.shape)
        for _ in range(_MAX_FIRST_FITS):
            self._guided(system, _FILTERS, _FIRST_PARTICLES)
            if self._refit(wary=True):
                break

    def _run(
        self, system: SwitchingSystem, n_filters: int, n_particles: int
    ) -> tuple[Filtered, np.ndarray]:
        """Run so many filters, and return what `_pooled` makes of them."""
        if self._likelihood is not None:
            self._refit(wary=False)
            bank = self._guided(system, n_filters, n_particles)
            return _pooled(bank.logs, bank.shares, system.rows)
        logs, shares = self.filters(self.transition, system, n_filters, n_particles, self.rng)
        return _pooled(logs, shares, system.rows)

    def __call__(self, system: SwitchingSystem) -> Filtered:
        """Filter one draw, again with more particles for as long as the error is too large."""
        count = min(max(round(self._wanted), _FEWEST), self._most)
        found, variances = self._run(system, _FILTERS, count)
        while found.error > self._tolerance and count < self._most:
            self._wanted = count = min(3 * count, self._most)
            found, variances = self._run(system, _FILTERS, count)
        needed = count * min(found.error / (_TARGET * self._tolerance), 2.0) ** 2
        self._wanted += 0.2 * (needed - self._wanted)
        if found.error > self._tolerance and variances.max() > _FAR_APART:
            # Pooled, they are no better than the best of them. One with all their particles is.
            variance = variances.sum() / _FILTERS
            error = math.hypot(variance**0.5, variance / 2)  # with the bias of a logarithm
            return self._run(system, 1, _FILTERS * count)[0]._replace(error=error)
        return found

    def watch(
        self, system: SwitchingSystem, n_filters: int, n_particles: int, watcher: Watcher
    ) -> None:
        """Run some filters for a watcher to see. That needs a `likelihood`, even if empty."""
        self._refit(wary=False)
        self._guided(system, n_filters, n_particles, watcher)

    def independent_totals(
        self, system: SwitchingSystem, n_filters: int, n_particles: int
    ) -> np.ndarray:
        """Return the log-likelihood of all rows by each of some independent filters.

        The number of particles does not depend on what they find, so each estimate is unbiased.
        """
        if self._likelihood is None:
            runs = [self._run(system, 1, n_particles)[0] for _ in range(n_filters)]
            return np.array([run.logs.sum() for run in runs])
        self._refit(wary=False)
        return self._guided(system, n_filters, n_particles).logs.sum(axis=1)
