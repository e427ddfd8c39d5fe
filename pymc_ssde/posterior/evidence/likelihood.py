"""This module evaluates p(data | parameters) at any points, with z and y summed out.

The value is exact without an SDE or an occupancy. Otherwise particle filters estimate it without
bias, provided that their number of particles is fixed before they run.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from pymc_ssde.posterior.evidence.parameter_space import ParameterSpace
from pymc_ssde.posterior.filtering.forward import DrawFilter
from pymc_ssde.posterior.filtering.scored_terms import with_unused_values
from pymc_ssde.posterior.trace.fit import SAMPLE_DIMS, Fit, with_progress
from pymc_ssde.reading.terms import Kind, ProcessTerms

_FEWEST_POINTS, _MOST_POINTS = 200, 20_000
_PILOT_POINTS, _PILOT_ROUNDS = 12, 4
_VARIANCE = 0.4  # of the log of an estimate; less noise would cost more than it gains


class _Costs(NamedTuple):
    """Holds the costs of a kind of filter, in particles that pass through all rows."""

    fewest: int  # that one filter may have
    overhead: int  # the rest of its work
    per_draw: int  # about what the sampler has spent on a draw, and on one of tuning


_NORMAL, _OCCUPANCY = _Costs(16, 8, 32), _Costs(16, 32, 128)
_GUIDED = _Costs(256, 512, 256)  # Python evaluates a likelihood that is not normal, row by row.


class _OneProcess:
    """Filters the data of one process at one point after another.

    The filters read their parameters from a trace. This one has two draws: the first is from the
    fit and serves as their example, and each point is written over the second.
    """

    def __init__(
        self, fit: Fit, terms: ProcessTerms, space: ParameterSpace, rng: np.random.Generator
    ) -> None:
        draws = xr.Dataset(coords={"chain": [0], "draw": [0, 1]})
        for own in space.parameters:
            dims = (*SAMPLE_DIMS, *(f"{own.name} {axis}" for axis in range(len(own.shape))))
            draws[own.name] = dims, fit.array(own.name)[None, [0, 0]]
        two = with_unused_values(Fit(None, fit.model, terms.process, draws), terms)
        self._slots = {own.value: two.array(own.name) for own in space.parameters}
        self._filter = DrawFilter(two, terms, np.inf, None, rng)

    def __call__(self, values: dict, n_particles: int, afresh: bool) -> np.ndarray:
        """Return one exact log-likelihood or two estimates, at these values of the parameters."""
        for value, slots in self._slots.items():
            slots[1] = values[value]
        return self._filter.log_likelihoods(1, n_particles, afresh)


class Likelihood:
    """Evaluates the log-likelihood of the data of all processes together."""

    def __init__(
        self,
        fit: Fit,
        all_terms: list[ProcessTerms],
        space: ParameterSpace,
        rng: np.random.Generator,
    ) -> None:
        self._space = space
        self._processes = [_OneProcess(fit, terms, space, rng) for terms in all_terms]
        self.is_exact = all(terms.are_tables for terms in all_terms)
        self._costs = _NORMAL
        if any(terms.uses_states(*terms.of_kind(Kind.BY_ROW)) for terms in all_terms):
            self._costs = _GUIDED
        elif any(terms.of_kind(Kind.BY_EXPOSURE) for terms in all_terms):
            self._costs = _OCCUPANCY
        self.n_particles, self._n_draws = self._costs.fewest, len(fit)

    @property
    def n_points(self) -> int:
        """Return the number of points that can be evaluated in about the time of the fit."""
        cost = 2 * (self.n_particles + self._costs.overhead)
        count = self._n_draws if self.is_exact else self._n_draws * self._costs.per_draw // cost
        return int(np.clip(count, _FEWEST_POINTS, _MOST_POINTS))

    def __call__(
        self,
        points: np.ndarray,
        peaks: np.ndarray | None = None,
        description: str | None = None,
        strict: bool = False,
    ) -> np.ndarray:
        """Return the log-likelihood (N, 1) if it is exact, and else two estimates (N, 2).

        A filter adapts its look-ahead from point to point, and begins afresh where `peaks` changes.
        Parameters that the process cannot take have a likelihood of zero, unless `strict` is set.
        """
        stacks, found = self._space.stacks(points), np.zeros((len(points), 2 - self.is_exact))
        peaks, begun = np.zeros(len(points)) if peaks is None else peaks, None
        for index in with_progress(len(points), description):
            values = {value: own[index] for value, own in stacks.items()}
            try:
                for process in self._processes:
                    found[index] += process(values, self.n_particles, peaks[index] != begun)
                begun = peaks[index]
            except ValueError:
                if strict:
                    raise
                found[index] = -np.inf
        return np.where(np.isfinite(found), found, -np.inf)

    def choose_particles(self, draws: np.ndarray) -> None:
        """Set the number of particles by the noise at a few draws of one peak."""
        most = self._n_draws * self._costs.per_draw // (2 * _FEWEST_POINTS)
        pilot = draws[np.linspace(0, len(draws) - 1, _PILOT_POINTS).astype(int)]
        for _ in range(_PILOT_ROUNDS):
            found = self(pilot, strict=True)
            with np.errstate(invalid="ignore"):
                variance = np.nan_to_num(np.mean(np.ptp(found, axis=1) ** 2) / 2, nan=np.inf)
            if self.is_exact or variance <= _VARIANCE or self.n_particles >= most:
                return
            # The variance falls faster than in proportion while the particles are few.
            growth = np.clip((variance / _VARIANCE) ** 0.75, 1.5, 6)
            self.n_particles = min(round(growth * self.n_particles), most)
