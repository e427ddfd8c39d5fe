"""This module simulates the recordings again, at the parameters of each draw of a fit.

A *replicate* has the series, the times and the covariates of the data, but sees none of their
values. So it shows what the model expects, whereas a path of the posterior leans towards the data.
"""

from functools import cached_property

import numpy as np
import xarray as xr

from pymc_ssde.kernels.ctmc.paths import jump_law, modes_at_rows
from pymc_ssde.kernels.ctmc.simulation import simulate_path
from pymc_ssde.kernels.kalman.sampling import draw_states
from pymc_ssde.kernels.linalg.arrays import Path
from pymc_ssde.ops.hybrid import Coefficients
from pymc_ssde.posterior.checks.estimators import survival
from pymc_ssde.posterior.trace.evaluation import GaussianModel, Parameters
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.posterior.trace.hybrid import dynamics_of

_MAX_ENTRIES = 2**24  # of one path


def evenly_spaced(fit: Fit, count: int) -> Fit:
    """Return a fit with `count` draws from all over the trace, repeating some if it has fewer."""
    if count == len(fit):
        return fit
    chains, draws = np.divmod(np.arange(count) * len(fit) // count, fit.draws.sizes["draw"])
    bare = fit.draws.drop_vars(["chain", "draw"], errors="ignore")
    chosen = bare.isel(chain=xr.Variable("draw", chains), draw=xr.Variable("draw", draws))
    return fit.with_draws(chosen.expand_dims("chain"))


class Replicates:
    """Simulates z, and y, at each draw of a fit.

    `lengths` has the duration of each series. If `rates` (draws, K, K) are given, they hold
    throughout in place of the model's.
    """

    def __init__(self, fit: Fit, rates: np.ndarray | None = None) -> None:
        self._fit, self._rates, self._rng = fit, rates, np.random.default_rng(0)
        self.lengths = fit.process.rows.times[fit.process.rows.first[1:] - 1]

    @cached_property
    def _law(self) -> Parameters:
        return Parameters(self._fit, self._fit.process.law)

    def law(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the rates, and the probabilities of the first modes given any that are known."""
        (rates, starts), process = self._law.at(index), self._fit.process
        if self._rates is not None:
            rates = np.repeat(self._rates[index : index + 1], len(rates), axis=0)
        if process.known is not None:
            starts = starts * process.known.allowed[process.timeline.order[process.rows.first[:-1]]]
        return rates, starts / starts.sum(axis=1, keepdims=True)

    def _too_many(self) -> ValueError:
        return ValueError(
            f"A simulation of {self._fit.process.name} takes more than {_MAX_ENTRIES:,} jumps. "
            "Give `rates` a prior with less weight on high values."
        )

    @cached_property
    def _coefficients(self) -> Parameters:
        (rates, closure), [sde] = dynamics_of(self._fit.process), self._fit.process.diffusions
        return Parameters(self._fit, [rates, *sde.parameters[3:], closure])

    def _hybrid(self, index: int, path: Path) -> tuple[Path, np.ndarray]:
        """Simulate a `HybridSDE` along a path, or from its first modes if y or t sets the rates."""
        hybrid, given = self._fit.process.hybrid, Coefficients(*self._coefficients.at(index))
        assert hybrid is not None
        # Starting afresh when the capacity runs out would favour paths with few jumps.
        seed, jumping = self._rng.integers(2**63), self._fit.process.has_rate_function
        for capacity in (len(path.times) + 2**14, _MAX_ENTRIES) if jumping else (None,):
            if found := hybrid.simulated(given, path, capacity, np.random.default_rng(seed)):
                return found[0], found[1][hybrid.mesh.nodes]
        raise self._too_many()

    def _follow_up(self, absorbed: np.ndarray) -> np.ndarray:
        """Draw how long each series would have been followed, had it not been `absorbed`.

        A death ends a recording, but must not end its replicate: those at high risk would drop out
        early. The lengths of the other series show how long recordings last.
        """
        lengths, distinct = self.lengths, np.unique(self.lengths)
        lasting = survival(lengths, ~absorbed, distinct)
        targets = self._rng.random(len(lengths)) * lasting[np.searchsorted(distinct, lengths)]
        drawn = distinct[np.minimum(np.searchsorted(-lasting, -targets), len(distinct) - 1)]
        return np.where(absorbed, np.maximum(drawn, lengths), lengths)

    def path(self, index: int, fitted: Path) -> tuple[Path, np.ndarray]:
        """Return a new path of z, and the length of each of its series.

        `fitted` is the draw's own path, which tells only which series were ended by a last row in a
        mode that cannot be left.
        """
        (rates, starts), rows = self.law(index), self._fit.process.rows
        if self._fit.process.has_rate_function:
            modes = (self._rng.random((len(starts), 1)) > starts.cumsum(axis=1)[:, :-1]).sum(axis=1)
            start = Path(np.zeros(len(modes)), modes, np.arange(len(modes) + 1))
            return self._hybrid(index, start)[0], self.lengths
        is_final = ~rates.any(axis=(0, 2))[modes_at_rows(fitted, rows)]
        last = rows.first[1:] - 1
        lengths = self._follow_up(is_final[last] & ~is_final[np.maximum(last - 1, rows.first[:-1])])
        ends, groups = rows.first[1:], rows.rate_group[last]
        longer = rows._replace(
            times=np.insert(rows.times, ends, lengths),
            first=rows.first + np.arange(len(rows.first)),
            rate_group=np.insert(rows.rate_group, ends, groups),
        )
        uniforms = self._rng.random((len(fitted.times), 2))
        while len(uniforms) < _MAX_ENTRIES:
            uniforms = np.vstack([uniforms, self._rng.random(uniforms.shape)])
            path, is_whole = simulate_path(jump_law(rates, starts), longer, uniforms)
            if is_whole:
                return path, lengths
        raise self._too_many()

    @cached_property
    def gaussian(self) -> GaussianModel:
        """Return the linear dynamics of y, with the terms of the model."""
        return GaussianModel(self._fit)

    def with_states(self, index: int) -> tuple[Path, np.ndarray]:
        """Return a draw's own path with a new y along it, or both anew if y or t sets the rates."""
        process, path = self._fit.process, self._fit.path_behind_data(index)
        shape = process.timeline.n_nodes, process.n
        if process.hybrid is not None:
            return self._hybrid(index, path)
        if not process.diffusions:
            return path, np.zeros(shape)
        rows, _, dynamics, sites = self.gaussian.at(index)
        unseen = sites._replace(first=np.zeros_like(sites.first))
        return path, draw_states(dynamics, rows, unseen, path, self._rng.standard_normal(shape))
