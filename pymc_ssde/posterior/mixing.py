"""Finding the entry of a variable, or the row of z, on which the chains agree least."""

import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from pymc_ssde.posterior.fit import SAMPLE_DIMS, Fit

_MAX_CELLS, _FEWEST_DRAWS = 50_000_000, 100  # that are read of one variable, and of one chain
_EXAMINED = 24  # entries that look worst by their means, of which ArviZ then judges each
_DOUBT = 0.06  # the Monte Carlo error in a mode's probability beyond which it has not mixed
_DRAWS_PER_EFFECTIVE = 4  # with fewer, that error is only the sign of a short run


def thinning(fit: Fit, entries: int) -> slice:
    """The draws to read of a variable with so many entries."""
    n_draws = fit.draws.sizes["draw"]
    most = max(_MAX_CELLS // (fit.draws.sizes["chain"] * max(entries, 1)), _FEWEST_DRAWS)
    return slice(None, None, -(-n_draws // most))


def modes_by_draw(fit: Fit) -> np.ndarray:
    """(chain, draw, row), thinned as for any variable of that size."""
    process, kept = fit.process, thinning(fit, fit.process.timeline.n_rows)
    if process.name in fit.draws:
        if process.path.name in fit.draws:
            fit.path(0)  # It refuses a trace of other times.
        return fit.draws[process.name].isel(draw=kept).to_numpy().astype(np.int8)
    numbers = np.arange(len(fit)).reshape(fit.draws.sizes["chain"], -1)[:, kept]
    return np.array([[fit.modes(fit.path(index)) for index in chain] for chain in numbers])


def _halves(values: np.ndarray) -> list[np.ndarray]:
    return [half for chain in values for half in np.array_split(chain, 2)]


def _by_arviz(function: str, values: np.ndarray, **options: str) -> np.ndarray:
    import arviz as az  # which loads pyplot, as importing this package must not

    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        draws = xr.Dataset({"values": ((*SAMPLE_DIMS, "entry"), values.astype(np.float64))})
        return getattr(az, function)(draws, **options)["values"].to_numpy()


class Entry(NamedTuple):
    """Of a variable."""

    name: str
    r_hat: float
    ess: float
    limit: float  # on R-hat, higher where many entries give chance more scope

    @property
    def excess(self) -> float:
        return (self.r_hat - 1) / (self.limit - 1)


def judged_entries(draws: Mapping[str, np.ndarray]) -> list[Entry]:
    """The most doubtful entries of each variable, which has the shape (chain, draw, ...)."""
    names, columns, limits = [], [], []
    for name, values in draws.items():
        flat = values.reshape(*values.shape[:2], -1)
        halves = _halves(flat)
        with np.errstate(all="ignore"):
            between = np.var([half.mean(axis=0) for half in halves], axis=0)
            ratios = between / np.mean([half.var(axis=0) for half in halves], axis=0)
        varies = np.flatnonzero((flat.min(axis=(0, 1)) < flat.max(axis=(0, 1))) & ~np.isnan(ratios))
        chosen = varies[np.argsort(-ratios[varies])[:_EXAMINED]]
        places = (np.unravel_index(entry, values.shape[2:]) for entry in chosen)
        names.append([f"{name}{list(map(int, place)) if place else ''}" for place in places])
        columns.append(flat[..., chosen])
        limits.append(1 + 0.01 * max(1.0, np.log10(max(len(varies), 1))))
    found = []
    for own, values, limit in zip(names, columns, limits, strict=True):
        if own:
            length = values.shape[1] // 2
            chains = values if len(values) > 1 else values[0, : 2 * length].reshape(2, length, -1)
            r_hats = np.nan_to_num(_by_arviz("rhat", chains), nan=np.inf, posinf=np.inf)
            sizes = _by_arviz("ess", values)
            found += [Entry(*parts, limit) for parts in zip(own, r_hats, sizes, strict=True)]
    return found


class Row(NamedTuple):
    """The row and mode whose probability is least certain."""

    row: int
    mode: int
    error: float
    range: tuple[float, float]  # of that probability, over the halves of the chains
    has_mixed: bool

    def describe(self, fit: Fit) -> str:
        return (
            f"the probability of mode {fit.mode_labels[self.mode]} at row {self.row} ranges from "
            f"{self.range[0]:.2f} to {self.range[1]:.2f} between chains or their halves"
        )


def mode_shares(chains: list[np.ndarray] | np.ndarray, n_modes: int) -> np.ndarray:
    """(chain, mode, row)."""
    counts = [[(own == mode).sum(0, np.int32) for mode in range(n_modes)] for own in chains]
    return np.array(counts) / np.array([len(own) for own in chains])[:, None, None]


def worst_row(modes: np.ndarray, n_modes: int) -> Row:
    shares = mode_shares(_halves(modes), n_modes)
    spreads = shares.std(axis=0)
    kinds, rows = np.unravel_index(np.argsort(-spreads, axis=None)[:_EXAMINED], spreads.shape)
    visits = modes[..., rows] == kinds
    sizes = np.nan_to_num(_by_arviz("ess", visits, method="mean"), nan=np.inf)
    errors = visits.std(axis=(0, 1)) / np.sqrt(sizes)
    worst = errors.argmax()
    own, count = shares[:, kinds[worst], rows[worst]], visits[..., 0].size
    has_mixed = errors[worst] < _DOUBT or sizes[worst] * _DRAWS_PER_EFFECTIVE > count
    return Row(
        int(rows[worst]), int(kinds[worst]), errors[worst], (own.min(), own.max()), has_mixed
    )
