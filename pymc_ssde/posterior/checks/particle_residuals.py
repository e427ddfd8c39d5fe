"""This module estimates residuals with z and y summed out by particle filters.

The particles that reach a row are the cases of the mixture that `predictions` describes. Two
independent filters estimate each residual. Their difference gives the Monte Carlo error, and the
particles are multiplied while that is large.
"""

import warnings
from collections.abc import Callable

import numpy as np

from pymc_ssde.kernels.hybrid.transition import LocalTransition
from pymc_ssde.kernels.linalg.arrays import Sites, SwitchingSystem
from pymc_ssde.kernels.smc.predictive_tails import predictive_tails
from pymc_ssde.posterior.checks.entries import Entries, ModeTables
from pymc_ssde.posterior.checks.predictions import (
    channel_logs,
    mixed_tails,
    normal_scores,
    randomised_scores,
)
from pymc_ssde.posterior.filtering.forward import DrawFilter
from pymc_ssde.posterior.filtering.particle_filters import Mixture
from pymc_ssde.posterior.filtering.state_likelihood import row_entries
from pymc_ssde.posterior.loo.channels import Channels
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.reading.terms import Kind

_TOLERANCE = 0.1  # This error adds a hundredth to the variance of the residuals.
_MOST = 2**14  # particles of one filter
_MAX_WORK = 2**22  # particles times steps of one filter, which then takes seconds
_FEWER = 0.9  # the factor on the particles after a draw whose error was well within the tolerance


class ParticleResiduals:
    """Estimates residuals at one draw after another, and learns how many particles they need."""

    fewest = 64

    def __init__(self, fit: Fit, channels: Channels, rng: np.random.Generator) -> None:
        self._fit, self._rows, self._rng, hybrid = fit, channels.rows, rng, fit.process.hybrid
        n_steps = fit.process.timeline.n_rows if hybrid is None else len(hybrid.mesh.clock)
        self._name = fit.process.name if hybrid is None else hybrid.name
        self._most = int(np.clip(_MAX_WORK // n_steps, self.fewest, _MOST))
        self._count, self._errors = float(self.fewest), np.zeros(len(fit))

    def _estimator(self, index: int) -> Callable[[int], np.ndarray]:
        """Return a function that gives two estimates (2, entries) for a number of particles."""
        raise NotImplementedError

    def at(self, index: int) -> np.ndarray:
        """Return the residuals at the draw with this index."""
        estimate = self._estimator(index)
        while True:
            one, other = estimate(int(self._count))
            found = (one + other) / 2
            # The exact size of a gross outlier is of no interest.
            error = np.sqrt(np.mean(((one - other) / 2) ** 2 / np.maximum(found**2 / 9, 1)))
            if error <= _TOLERANCE or self._count == self._most:
                break
            self._count = min(2 * self._count, self._most)
        if not np.isfinite(error):
            row = self._rows[~np.isfinite(found)].min()
            raise ValueError(
                f"None of {self._most:,} particles of {self._name} reaches row "
                f"{self._fit.process.timeline.order[row]}, so it has no prediction. Check the "
                "model with pm.sample_posterior_predictive."
            )
        if error < _TOLERANCE / 2:
            self._count = max(_FEWER * self._count, self.fewest)
        self._errors[index] = error
        return found

    def error(self) -> float:
        """Return the typical Monte Carlo error of one residual, and warn if it is too large."""
        if count := int((self._errors > _TOLERANCE).sum()):
            warnings.warn(
                f"In {count} of {len(self._errors)} draws, {self._most:,} particles leave the "
                f"residuals a Monte Carlo error of up to {self._errors.max():.2g}, which widens "
                f"them. Either the model fits badly, or {self._name} has too little noise "
                "for a filter to follow such precise data.",
                stacklevel=5,
            )
        return float(np.sqrt(np.mean(self._errors**2)))


class HybridResiduals(ParticleResiduals):
    """Estimates the residuals of the channels of a `HybridSDE` whose other data do not use y.

    The whole filter is then one kernel, which also steers particles into the far tails.
    """

    def __init__(self, fit: Fit, channels: Channels, rng: np.random.Generator) -> None:
        super().__init__(fit, channels, rng)
        self._gaussian, self._tables = channels.gaussian, ModeTables(fit, channels.terms, [])

    def _estimator(self, index: int) -> Callable[[int], np.ndarray]:
        assert self._fit.process.hybrid is not None
        system, known = self._gaussian.at(index), self._tables.at(index)[0]
        system = system._replace(sites=system.sites._replace(mode_terms=known))
        transition = LocalTransition(
            self._gaussian.scheme(index), self._fit.process.hybrid.mesh.nodes
        )
        return lambda count: np.array(
            [
                normal_scores(*predictive_tails(transition, system, count, self._rng).T)
                for _ in range(2)
            ]
        )


class FilteredResiduals(ParticleResiduals):
    """Estimates the residuals of any likelihood, as a `Watcher` of the filters of `filter_forward`.

    A row's entries are taken in the order in which the filters meet them: those that depend on z
    alone, the channels, those that depend on y, and those that depend on an exposure.
    """

    fewest = 256  # The particles that draw y are mostly steered, and say little of the prediction.

    def __init__(self, fit: Fit, entries: Entries, rng: np.random.Generator) -> None:
        super().__init__(fit, entries, rng)
        terms = entries.terms
        self._filter = DrawFilter(fit, terms, _TOLERANCE, None, rng, stepwise=True)
        self._tables = ModeTables(fit, terms, entries.scored)
        rows = entries.rows[self._tables.numbers]
        order = np.argsort(rows, kind="stable")
        nodes = np.arange(1, fit.process.timeline.n_nodes)
        self._of_modes = np.split(order, np.searchsorted(rows[order], nodes))
        self._of_states = [
            (own, row_entries(fit, terms, own.term, own.logs, entries.rows[own.numbers]))
            for own in entries.scored
            if own.term.kind is Kind.BY_EXPOSURE or terms.uses_states(own.term)
        ]
        self._tails = np.empty((2, len(entries.rows), 3))

    def _estimator(self, index: int) -> Callable[[int], np.ndarray]:
        self._system = system = self._filter.system(index)
        known, self._logs = self._tables.at(index)
        sites = Sites(np.zeros_like(system.sites.first), system.sites.channels, known)
        self._before: SwitchingSystem = system._replace(sites=sites)
        for _, part in self._of_states:
            part.follow(index)
        uniforms = self._rng.random(len(self._rows))

        def estimate(count: int) -> np.ndarray:
            self._filter.watch(system, 2, count, self)
            return randomised_scores(self._tails, uniforms)

        return estimate

    @np.errstate(invalid="ignore")
    def _in_turn(self, weights: np.ndarray, numbers: list, logs: list[np.ndarray]) -> None:
        """Record the tails of some entries of one row, each given those before it."""
        for number, own in zip(numbers, logs, strict=True):
            self._tails[:, number] = mixed_tails(weights, own)
            weights = weights + own[..., 0]

    def arriving(self, node: int, predict: Callable[[SwitchingSystem], Mixture]) -> None:
        """Predict the entries that the filters' kernels will condition on at a node."""
        sites, chosen = self._system.sites, self._of_modes[node]
        low, high = sites.first[node : node + 2]
        if low == high and not len(chosen):
            return
        weights, modes, moments = predict(self._before)
        channels = sites.channels[modes % len(sites.channels), low:high]
        logs = [
            *self._logs[chosen][:, modes],
            *channel_logs(channels, moments, self._fit.process.n),
        ]
        self._in_turn(weights, [*self._tables.numbers[chosen], *range(low, high)], logs)

    def drawn(self, node: int, particles: Mixture, lasting: bool) -> None:
        """Predict the entries at a node that depend on y, or else those of an exposure."""
        weights, modes, states = particles
        numbers, logs = [], []
        for own, part in self._of_states:
            if (own.term.kind is Kind.BY_EXPOSURE) == lasting:
                chosen, found = part.entries_at(node, states.reshape(modes.size, -1), modes.ravel())
                numbers += list(own.numbers[chosen])
                logs += list(np.moveaxis(found, 1, 0).reshape(len(chosen), *modes.shape, 4))
        self._in_turn(weights, numbers, logs)
