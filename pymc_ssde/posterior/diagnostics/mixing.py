"""This module finds the entry of a variable, or the row of z, on which the chains agree least.

A trace can have millions of entries, which is too many for ArviZ. So a cheap comparison of the
halves of the chains picks the most doubtful ones, and only those get an R-hat and an effective
sample size. Among many entries some R-hat is high by chance, so its limit grows with their number.
"""

import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import chdtri

from pymc_ssde.posterior.trace.fit import SAMPLE_DIMS, Fit

_MAX_CELLS = 50_000_000  # A variable with more numbers than this is thinned,
_FEWEST_DRAWS = 100  # but only down to about this many draws in a chain.
_EXAMINED = 16  # ArviZ judges this many of the entries that look worst at a glance.
_R_HATS = (1.01, 1.05)  # The limit on R-hat stays within this range.
_FALSE_ALARMS = 0.005  # Chains in equilibrium should pass the limit this rarely.
CONTRARY = 0.9  # Chains whose probabilities of a mode differ by more contradict each other.
_DOUBT = 0.06  # the Monte Carlo error in a mode's probability beyond which it has not mixed
_DRAWS_PER_EFFECTIVE = 4  # with fewer, that error is only the sign of a short run


def thinning(draws: xr.Dataset, entries: int) -> slice:
    """Return the slice of draws to read of a variable with so many entries."""
    n_draws = draws.sizes["draw"]
    most = max(_MAX_CELLS // (draws.sizes["chain"] * max(entries, 1)), _FEWEST_DRAWS)
    return slice(None, None, -(-n_draws // most))


def modes_by_draw(fit: Fit) -> np.ndarray:
    """Return z with shape (chain, draw, row), thinned like any variable of that size."""
    process, kept = fit.process, thinning(fit.draws, fit.process.timeline.n_rows)
    if process.name in fit.draws:
        if process.path.name in fit.draws:
            fit.stored_path(0)  # It refuses a trace of other times.
        return fit.draws[process.name].isel(draw=kept).to_numpy().astype(np.int8)
    numbers = np.arange(len(fit)).reshape(fit.draws.sizes["chain"], -1)[:, kept]
    return np.array([[fit.modes(index) for index in chain] for chain in numbers])


def _halves(values: np.ndarray) -> list[np.ndarray]:
    """Return the first and the second half of each chain, as chains of their own."""
    return [half for chain in values for half in np.array_split(chain, 2)]


def _by_arviz(function: str, values: np.ndarray, **options: str) -> np.ndarray:
    """Apply the named diagnostic of ArviZ to an array of shape (chain, draw, entry)."""
    import arviz as az  # which loads pyplot, as importing this package must not

    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        draws = xr.Dataset({"values": ((*SAMPLE_DIMS, "entry"), values.astype(np.float64))})
        return getattr(az, function)(draws, **options)["values"].to_numpy()


class Entry(NamedTuple):
    """Holds the convergence diagnostics of one entry of a variable."""

    name: str
    r_hat: float
    ess: float
    limit: float  # on R-hat

    @property
    def excess(self) -> float:
        """Return R-hat's distance from 1 relative to that of its limit, so that above 1 is bad."""
        return (self.r_hat - 1) / (self.limit - 1)


def doubtful(flat: np.ndarray) -> np.ndarray:
    """Return the entries whose mean or spread differs most between the halves of the chains.

    `flat` has shape (chain, draw, entry). Entries that never vary are left out.
    """
    varies = np.flatnonzero(flat.min(axis=(0, 1)) < flat.max(axis=(0, 1)))
    with np.errstate(all="ignore"):
        moments = np.array([(half.mean(axis=0), half.var(axis=0)) for half in _halves(flat)])
        means, variances = moments[..., varies].swapaxes(0, 1)
        scores = means.var(axis=0) / variances.mean(axis=0), np.log(variances).std(axis=0)
    worst = (np.argsort(-np.nan_to_num(own, nan=np.inf))[:_EXAMINED] for own in scores)
    return varies[np.union1d(*worst)]


def _limits(sizes: np.ndarray, n_halves: int, n_entries: int) -> np.ndarray:
    """Return the R-hat that chains in equilibrium seldom pass in any of so many entries.

    `sizes` holds effective sample sizes. The variance between the halves of the chains is taken to
    be a multiple of a chi-squared variable.
    """
    spread = chdtri(n_halves - 1, _FALSE_ALARMS / (2 * n_entries)) / (n_halves - 1)
    return np.clip(1 + (spread - 1) * n_halves / (2 * sizes), *_R_HATS)


def _entry_name(variable: xr.DataArray, entry: int) -> str:
    """Return the name of a variable's flat entry, with the labels that ArviZ would print."""
    positions = zip(variable.dims[2:], np.unravel_index(entry, variable.shape[2:]), strict=True)
    labels = ", ".join(str(variable.get_index(dim)[position]) for dim, position in positions)
    return f"{variable.name}[{labels}]" if variable.ndim > 2 else str(variable.name)


def judged_entries(draws: Mapping[str, np.ndarray], labelled: xr.Dataset) -> list[Entry]:
    """Diagnose the most doubtful entries of each variable, of shape (chain, draw, ...).

    The entries get their names from the same variables in `labelled`.
    """
    found: list[Entry] = []
    n_entries = sum(values[0, 0].size for values in draws.values())
    for name, values in draws.items():
        flat = values.reshape(*values.shape[:2], -1)
        if not len(chosen := doubtful(flat)):
            continue
        names = [_entry_name(labelled[name], entry) for entry in chosen]
        own, length = flat[..., chosen], flat.shape[1] // 2
        chains = own if len(own) > 1 else own[0, : 2 * length].reshape(2, length, -1)
        r_hats = np.nan_to_num(_by_arviz("rhat", chains), nan=np.inf, posinf=np.inf)
        sizes = _by_arviz("ess", own)
        # R-hat also compares spreads, which mix more slowly where draws leap from side to side.
        of_spreads = _by_arviz("ess", np.abs(own - np.median(own, axis=(0, 1))))
        limits = _limits(np.fmin(sizes, of_spreads), 2 * len(chains), n_entries)
        found += map(Entry, names, r_hats, sizes, limits)
    return found


class Row(NamedTuple):
    """Describes the row and mode whose probability is least certain."""

    row: int
    mode: int
    error: float
    range: tuple[float, float]  # of that probability, over the halves of the chains
    has_mixed: bool

    def describe(self, fit: Fit) -> str:
        """Return a clause for a report, which says how far the chains differ here."""
        return (
            f"the probability of mode {fit.mode_labels[self.mode]} at row {self.row} ranges from "
            f"{self.range[0]:.2f} to {self.range[1]:.2f} between chains or their halves"
        )


def mode_shares(chains: list[np.ndarray] | np.ndarray, n_modes: int) -> np.ndarray:
    """Return each chain's mode probabilities, with shape (chain, mode, row)."""
    counts = [[(own == mode).sum(0, np.int32) for mode in range(n_modes)] for own in chains]
    return np.array(counts) / np.array([len(own) for own in chains])[:, None, None]


def worst_row(modes: np.ndarray, n_modes: int) -> Row:
    """Find the row and mode that have mixed worst, in z of shape (chain, draw, row)."""
    shares = mode_shares(_halves(modes), n_modes)
    spreads = shares.std(axis=0)
    kinds, rows = np.unravel_index(np.argsort(-spreads, axis=None)[:_EXAMINED], spreads.shape)
    visits = modes[..., rows] == kinds
    sizes = np.nan_to_num(_by_arviz("ess", visits, method="mean"), nan=np.inf)
    errors = visits.std(axis=(0, 1)) / np.sqrt(sizes)
    ranges = np.ptp(shares[:, kinds, rows], axis=0)
    # Among many chains, one that is stuck hardly adds to the error.
    stuck = (ranges > CONTRARY) | (errors > _DOUBT)
    stuck &= sizes * _DRAWS_PER_EFFECTIVE < visits[..., 0].size
    worst = (errors + stuck).argmax()
    own, has_mixed = shares[:, kinds[worst], rows[worst]], not stuck[worst]
    return Row(
        int(rows[worst]), int(kinds[worst]), errors[worst], (own.min(), own.max()), has_mixed
    )
