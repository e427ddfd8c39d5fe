"""This module fits the rates from which window moves propose jumps, to the paths of tuning.

If those paths made Nⱼₖ jumps from j to k in a gap between observation times, and spent the time Tⱼ
in mode j there, the gap's rate is a smoothed maximum-likelihood estimate:

    (Nⱼₖ + c sₖ) / (Tⱼ + c h) + f Λⱼₖ

Here h is the gap's length, sₖ the share of it spent in mode k, and Λ the model's own rates. The
pseudo-count c leads a rarely seen mode back to the usual one. The floor f keeps every jump possible
that the model allows, so the moves are exact however poor the fit is.

For a `HybridSDE`, the estimate is then multiplied by the model's rates in each step, over their
mean in tuning. So it follows the parameters, and any change of the rates within a gap.
"""

from typing import NamedTuple

import numpy as np

from pymc_ssde.kernels.ctmc.paths import jump_law, path_statistics
from pymc_ssde.kernels.linalg.arrays import JumpLaw, Path, Rows

FIRST_FIT, GROWTH = 40, 1.5  # The first fit follows so many paths, and later ones thin out.
KEPT = 0.7  # Each fit keeps this share of the statistics, since early paths are not typical.
_PSEUDO_COUNT = 1.0  # the pseudo-count c
_FLOOR = 0.15  # the floor f, for visits that tuning has not met
_MAX_CELLS = 2**24
_NOTHING = np.zeros((0, 0, 0))


def can_adapt(rows: Rows, n_modes: int) -> bool:
    """Tell whether rates are to be fitted to the gaps between these rows.

    They are not if jump times are known or y is averaged over gaps, since those cases have
    proposals of their own.
    """
    return not (len(rows.entered) or rows.coupling or len(rows.times) * n_modes**2 > _MAX_CELLS)


def fit_adapted_rates(statistics: np.ndarray, rows: Rows, law: JumpLaw) -> JumpLaw:
    """Return the proposal's rates in each gap, and its initial probabilities in each series.

    `statistics` is the sum of `path_statistics` over some paths: for each gap, a matrix with the
    counts of jumps off its diagonal, and the times in each mode on it.
    """
    n_modes, rates = law.exits.shape[1], law.rates[rows.rate_group]
    gaps, stays = np.diff(rows.times, append=0.0), np.einsum("rkk->rk", statistics)
    lasts = gaps > 0
    shares = stays / np.where(lasts, stays.sum(axis=1), 1.0)[:, None]
    jumps = (statistics + _PSEUDO_COUNT * shares[:, None]) * (rates > 0)
    times = stays + _PSEUDO_COUNT * np.where(lasts, gaps, 1.0)[:, None]
    starts = (shares[rows.first[:-1]] + _FLOOR / n_modes) * (law.init_probs > 0)
    starts /= starts.sum(axis=1, keepdims=True)
    return jump_law(jumps / times[:, :, None] + _FLOOR * rates, starts)


class JumpRecord(NamedTuple):
    """Holds sums over the paths of a `HybridSDE`, and the latest fit to them, by gap."""

    n_paths: int = 0
    next_fit: int = FIRST_FIT
    weight: float = 0.0  # the number of paths, less what has been forgotten
    statistics: np.ndarray = _NOTHING  # (N, K, K) as `fit_adapted_rates` takes them
    model_rates: np.ndarray = _NOTHING  # (N, K, K) the model's rates, summed likewise
    fitted: np.ndarray = _NOTHING  # (N, K, K) the estimate, or nothing before the first fit
    factors: np.ndarray = _NOTHING  # (N, K, K) that over the mean of the model's rates

    def added(self, path: Path, rows: Rows, rates: np.ndarray) -> "JumpRecord":
        """Return the record with one more path, under which the model had these `rates`."""
        rows, n_modes = rows._replace(rate_group=np.arange(len(rows.times))), rates.shape[1]
        statistics = path_statistics(path, rows, len(rows.times), n_modes)
        if self.n_paths:
            statistics, rates = statistics + self.statistics, rates + self.model_rates
        n_paths, weight = self.n_paths + 1, self.weight + 1
        if n_paths < self.next_fit:
            return JumpRecord(n_paths, self.next_fit, weight, statistics, rates, *self[-2:])
        mean = jump_law(rates / weight, np.ones((len(rows.first) - 1, n_modes)))
        fitted = fit_adapted_rates(statistics, rows, mean).rates
        factors = fitted / np.maximum(mean.rates, 1e-100 * fitted + 1e-300)
        kept = KEPT * weight, KEPT * statistics, KEPT * rates
        return JumpRecord(n_paths, int(GROWTH * n_paths), *kept, fitted, factors)

    def renumbered(self, order: np.ndarray) -> "JumpRecord":
        """Return the record in which mode `order[k]` is called k."""
        arrays = (own.take(order, 1).take(order, 2) if len(own) else own for own in self[3:])
        return JumpRecord(self.n_paths, self.next_fit, self.weight, *arrays)
