"""This module tells whether the chains agree, as they are or once their modes are relabelled.

Chains can disagree because they mix slowly, because they number the modes differently, or because
they are on different peaks of the posterior. Each cause has its own cure.
"""

import contextlib
import functools

import numpy as np
import xarray as xr
from scipy.sparse.csgraph import connected_components

from pymc_ssde.distributions.jump_process import JumpPathRV
from pymc_ssde.posterior.diagnostics.mixing import (
    CONTRARY,
    Entry,
    Row,
    judged_entries,
    mode_shares,
    modes_by_draw,
    thinning,
    worst_row,
)
from pymc_ssde.posterior.labels.mode_axes import ModeAxes
from pymc_ssde.posterior.labels.relabelling import matching_orders
from pymc_ssde.posterior.trace.fit import Fit

_MATCHED_ROWS = 4_000
_APART = 3.0  # standard deviations between two chains' means of a parameter


def has_undefined_entries(name: str, draws: xr.Dataset) -> bool:
    """Tell whether a variable holds missing values, of which some have no distribution."""
    return name.endswith("_unobserved") and bool(draws[name].isnull().any())


class Agreement:
    """Measures how well the chains agree on the free variables and on z.

    `draws` holds the free variables with shape (chain, draw, ...), and `modes` is z if it is free.
    `entries` lists the most doubtful entries of the variables, and `row` is the most doubtful row.
    """

    def __init__(self, fit: Fit, draws: dict[str, np.ndarray], modes: np.ndarray | None) -> None:
        self._fit, self._draws, self._modes = fit, draws, modes
        self.entries: list[Entry] = judged_entries(draws, fit.draws)
        self.row: Row | None = None if modes is None else worst_row(modes, fit.process.n_modes)

    @classmethod
    def of(cls, fit: Fit) -> "Agreement":
        """Measure the agreement of a fit, on thinned draws where a variable is large."""
        free = [rv for rv in fit.model.free_RVs if not isinstance(rv.owner.op, JumpPathRV)]
        stored = [fit.draws[rv.name] for rv in free if rv.name in fit.draws]
        draws = {
            str(own.name): own.isel(draw=thinning(fit.draws, own.size // len(fit))).to_numpy()
            for own in stored
            if not has_undefined_entries(str(own.name), fit.draws)
        }
        moves = fit.process.is_free and fit.process.n_modes > 1
        return cls(fit, draws, modes_by_draw(fit) if moves else None)

    @property
    def worst(self) -> Entry | None:
        """Return the entry whose R-hat is highest relative to its limit, or None."""
        return max(self.entries, key=lambda entry: entry.excess, default=None)

    @property
    def broken(self) -> list[str]:
        """Return the continuous variables that never move, or whose draws are not all finite."""
        with np.errstate(all="ignore"):
            ranges = {n: np.ptp(v, (0, 1)) for n, v in self._draws.items() if v.dtype.kind == "f"}
        states = {rv.name for rv in self._fit.process.members}  # Without noise, y may be constant.
        frozen = [n for n, r in ranges.items() if r.size and not r.any() and n not in states]
        return frozen + [n for n, r in ranges.items() if not np.isfinite(r).all()]

    @property
    def holds(self) -> bool:
        """Tell whether every R-hat is within its limit and z has mixed."""
        return (self.worst is None or self.worst.excess <= 1) and (
            not self.row or self.row.has_mixed
        )

    @functools.cached_property
    def shares(self) -> np.ndarray:
        """Return each chain's mode probabilities, with shape (chain, mode, row)."""
        if self._modes is None:
            return np.zeros((self._fit.draws.sizes["chain"], 0, 1))
        return mode_shares(self._modes, self._fit.process.n_modes)

    @functools.cached_property
    def peaks(self) -> np.ndarray:
        """Return a number for each chain, shared by the chains that cannot be told apart."""
        apart = np.array([np.abs(self.shares - own).max((1, 2), initial=0) for own in self.shares])
        apart = apart > CONTRARY
        for values in self._draws.values():
            flat = values.reshape(*values.shape[:2], -1)
            means, variances = flat.mean(axis=1), flat.var(axis=1)
            for chain in range(len(flat)):
                limits = _APART * np.sqrt(variances + variances[chain])
                apart[chain] |= (np.abs(means - means[chain]) > limits).any(axis=1)
        return connected_components(~apart)[1]

    @property
    def is_split(self) -> bool:
        """Tell whether the chains are on several peaks, which must differ in more than z."""
        return self.peaks.max() > 0 and self.worst is not None and self.worst.excess > 1

    def _orders(self, possible: np.ndarray | None) -> np.ndarray:
        """Return the order that `relabel` would give each draw, with shape (chain, draw, mode)."""
        assert self._modes is not None
        n_chains, n_draws, n_rows = self._modes.shape
        some = self._modes[..., :: -(-n_rows // _MATCHED_ROWS)].reshape(n_chains * n_draws, -1)
        orders = matching_orders(some, self._fit.process.n_modes, possible)
        orders = orders.reshape(n_chains, n_draws, -1)
        return np.repeat(orders, thinning(self._fit.draws, n_rows).step, axis=1)

    def renumbered(self) -> tuple["Agreement", bool] | None:
        """Return the agreement once the modes are relabelled, or None if no label would change.

        The second result says whether the parameters could be permuted too, as they can in a model
        that treats its modes alike. If not, they are left out of the agreement.
        """
        if self._modes is None:
            return None
        fit, found, possible = self._fit, None, None
        with contextlib.suppress(ValueError):
            found = ModeAxes(fit, None)
            possible = found.possible_orders()
        orders = self._orders(possible)[:, : fit.draws.sizes["draw"]]
        distinct = [
            o for o in np.unique(orders.reshape(len(fit), -1), axis=0) if (np.diff(o) < 0).any()
        ]
        if not distinct:
            return None
        follows = found is not None and found.allows(*distinct)
        axes = found.axes if found and follows else {}
        modes = self._modes.copy()
        draws = {name: own.copy() if name in axes else own for name, own in self._draws.items()}
        for order in distinct:
            chosen = (orders == order).all(axis=-1)
            own = chosen[:, thinning(fit.draws, modes.shape[2])]
            modes[own] = np.argsort(order).astype(np.int8)[modes[own]]
            for name in axes.keys() & draws.keys():
                assert found is not None
                own = chosen[:, thinning(fit.draws, draws[name][0, 0].size)]
                draws[name][own] = found.permute(name, draws[name][own], axes[name], order)
        return Agreement(fit, draws if follows else {}, modes), follows
