"""This module computes the residuals of a `HybridSDE`, with z and y summed out by particles.

The prediction of an observation from the earlier ones is then no normal law, but has some
distribution function F. Under the model the values F(xᵢ) are independent and uniform, so the
residuals Φ⁻¹(F(xᵢ)) are independent and standard normal. Two independent filters estimate them.
Their difference gives the Monte Carlo error, and the particles are multiplied while that is large.
"""

import warnings

import numpy as np
from scipy.special import ndtri_exp

from pymc_ssde.kernels.hybrid.transition import LocalTransition
from pymc_ssde.kernels.smc.predictive_tails import predictive_tails
from pymc_ssde.posterior.loo.channels import Channels
from pymc_ssde.posterior.trace.evaluation import Expressions
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.reading.terms import Kind

_TOLERANCE = 0.1  # This error adds a hundredth to the variance of the residuals.
_FEWEST, _MOST = 64, 2**14  # particles of one filter
_MAX_WORK = 2**22  # particles times steps of one filter, which then takes seconds
_FEWER = 0.9  # the factor on the particles after a draw whose error was well within the tolerance


def _normal_scores(tails: np.ndarray) -> np.ndarray:
    """Return Φ⁻¹(F) from the log-weights below and above each value, by the smaller of the two."""
    below, above = tails.T
    return np.sign(above - below) * ndtri_exp(tails.min(axis=1) - np.logaddexp(below, above))


class HybridResiduals:
    """Estimates the residual of every channel, at one draw after another."""

    def __init__(self, fit: Fit, channels: Channels) -> None:
        assert fit.process.hybrid is not None
        self._fit, self._channels, self._hybrid = fit, channels, fit.process.hybrid
        self._by_mode = {t: Expressions(fit, t.logps) for t in channels.terms.of_kind(Kind.BY_ROW)}
        self._most = int(np.clip(_MAX_WORK // len(self._hybrid.mesh.clock), _FEWEST, _MOST))
        self._count, self._errors = float(_FEWEST), np.zeros(len(fit))
        self._rng = np.random.default_rng(0)

    def _table(self, index: int) -> np.ndarray:
        """Return the log-likelihood (N, K) of the data on the mode alone, such as known modes."""
        process, terms = self._fit.process, self._channels.terms
        table = np.zeros((process.timeline.n_nodes, process.n_modes))
        for term, logps in self._by_mode.items():
            for mode, column in enumerate(table.T):
                logs = np.concatenate([*map(np.ravel, logps.at(index, terms.in_mode(mode)))])
                np.add.at(column, np.ravel(np.asarray(term.rows)), logs)
        return table

    def at(self, index: int) -> np.ndarray:
        """Return the residuals at the draw with this index."""
        gaussian = self._channels.gaussian
        system = gaussian.at(index)
        system = system._replace(sites=system.sites._replace(mode_terms=self._table(index)))
        transition = LocalTransition(gaussian.scheme(index), self._hybrid.mesh.nodes)
        while True:
            with np.errstate(invalid="ignore"):
                one, other = (
                    _normal_scores(
                        predictive_tails(transition, system, int(self._count), self._rng)
                    )
                    for _ in range(2)
                )
                found = (one + other) / 2
                # The exact size of a gross outlier is of no interest.
                error = np.sqrt(np.mean(((one - other) / 2) ** 2 / np.maximum(found**2 / 9, 1)))
            if error <= _TOLERANCE or self._count == self._most:
                break
            self._count = min(2 * self._count, self._most)
        if not np.isfinite(error):
            row = self._channels.rows[np.isfinite(found).argmin()]
            raise ValueError(
                f"None of {self._most:,} particles of {self._hybrid.name} reaches row "
                f"{self._fit.process.timeline.order[row]}, so it has no prediction. Check the "
                "model with pm.sample_posterior_predictive."
            )
        if error < _TOLERANCE / 2:
            self._count = max(_FEWER * self._count, _FEWEST)
        self._errors[index] = error
        return found

    def error(self) -> float:
        """Return the typical Monte Carlo error of one residual, and warn if it is too large."""
        if count := int((self._errors > _TOLERANCE).sum()):
            warnings.warn(
                f"In {count} of {len(self._errors)} draws, {self._most:,} particles leave the "
                f"residuals a Monte Carlo error of up to {self._errors.max():.2g}, which widens "
                f"them. Either the model fits badly, or {self._hybrid.name} has too little noise "
                "for a filter to follow such precise data.",
                stacklevel=3,
            )
        return float(np.sqrt(np.mean(self._errors**2)))
