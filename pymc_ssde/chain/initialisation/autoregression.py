"""Guess the modes behind an SDE by fitting a simpler model, a switching autoregression.

In mode k, a row is regressed on the p rows before it,

    xᵢ ~ N(cₖ + Bₖ₁ xᵢ₋₁ + ... + Bₖₚ xᵢ₋ₚ, Σₖ),

and at each row the mode is drawn afresh, uniformly, with a small probability. With p = 1 that is an
SDE at even times without observation noise, and p = 2 allows for some. Such a model tells modes
apart by their dynamics, which clustering cannot. It has many peaks too, but the EM algorithm climbs
from dozens of starts at once in the time that the real model takes for one.
"""

import numpy as np

from pymc_ssde.chain.initialisation.matching import are_distinct

_LAGS, _STARTS, _STEPS = (1, 2), 48, 25
_PIECE, _MAX_PIECES = 64, 32  # The rows are cut into pieces, of which so many are fitted together.
_VISITS = 6, 100  # The visits of a random start last between so many rows on average.
_PRIOR_ROWS, _RIDGE = 5.0, 1e-4  # Each mode is shrunk towards the regression on all rows.
_KEPT = 3  # For each p, so many distinct fits are kept.


def _smoothed(likelihoods: np.ndarray, renewals: np.ndarray) -> tuple[np.ndarray, ...]:
    """Run the forward-backward algorithm on arrays with the axes (row, mode, piece, start).

    `renewals` has the chance of drawing the mode afresh at each row. Return the mode probabilities,
    the posterior of those chances, and the log-likelihood of each start.
    """
    shares, predicted = np.empty((2, *likelihoods.shape))
    fresh, last, totals = renewals / likelihoods.shape[1], 0.0, np.empty_like(renewals)
    for row, own in enumerate(likelihoods):
        predicted[row] = (1 - renewals[row]) * last + fresh[row]
        totals[row] = (joint := predicted[row] * own).sum(axis=0)
        shares[row] = last = joint / totals[row]
    renewed = np.ones_like(renewals)
    for row in range(len(shares) - 1, 0, -1):
        gains = shares[row] / predicted[row]
        renewed[row] = fresh[row] * gains.sum(axis=0)
        shares[row - 1] *= (1 - renewals[row]) * gains + renewed[row]
    return shares, renewed, np.log(totals).sum(axis=(0, 1, 2))


class _Pieces:
    """Holds the rows in pieces of equal length, each row as its regressors and then its values.

    A row that lacks any of these is all zeros, and counts for nothing.
    """

    def __init__(self, data: np.ndarray, series: np.ndarray, lags: int) -> None:
        (n_rows, self._width), begins = data.shape, np.diff(series, prepend=-1) != 0
        earlier = [np.roll(data, lag, axis=0) for lag in range(1, lags + 1)]
        rows = np.hstack([np.ones((n_rows, 1)), *earlier, data])
        early = np.any([np.roll(begins, lag) for lag in range(lags)], axis=0)
        rows[early | np.isnan(rows).any(axis=1)] = 0.0
        count = -(-n_rows // _PIECE)
        padding = -n_rows % count
        self.rows = np.pad(rows, ((0, padding), (0, 0))).reshape(count, -1, rows.shape[1])
        self._begins = np.pad(begins, (0, padding)).reshape(count, -1)
        self._begins[:, 0] = True
        self._pooled = rows.T @ rows / max(rows[:, 0].sum(), 1) + _RIDGE * np.eye(rows.shape[1])

    def regressions(self, chosen: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Return for each mode and start the Cholesky factor of its rows' second moments."""
        rows = self.rows[chosen]
        sums = np.tensordot(shares, rows[..., None] * rows[:, :, None], ((2, 0), (0, 1)))
        sums += _PRIOR_ROWS * self._pooled
        return np.linalg.cholesky(sums / sums[..., :1, :1])

    def smoothed(
        self, chosen: np.ndarray, factors: np.ndarray, chances: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Return the mode probabilities, and each start's chance of renewal and log-likelihood."""
        rows, own = self.rows[chosen], slice(-self._width, None)
        # The last rows of the inverse factor turn a row into its standardised residuals.
        errors = np.tensordot(np.linalg.inv(factors)[:, :, own], rows, (3, 2))
        spreads = np.log(np.einsum("ksaa->ksa", factors)[..., own]).sum(axis=2)
        logs = -np.square(errors).sum(axis=2) / 2 - spreads[..., None, None] * rows[..., 0]
        logs, begins = np.ascontiguousarray(logs.transpose(3, 0, 2, 1)), self._begins[chosen].T
        highest, renewals = logs.max(axis=1, keepdims=True), np.fmax(begins[..., None], chances)
        shares, renewed, totals = _smoothed(np.exp(logs - highest), renewals[:, None])
        chances = (renewed[:, 0][~begins].sum(axis=0) + 1) / ((~begins).sum() + 2)
        return shares, chances, totals + highest.sum(axis=(0, 1, 2))


def _best_fits(pieces: _Pieces, n_modes: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Fit from random starts, and return the modes of the best few that differ, best first."""
    (count, length, _), kept = pieces.rows.shape, dict[int, np.ndarray]()
    chosen, chances = rng.permutation(count)[:_MAX_PIECES], 1 / np.geomspace(*_VISITS, _STARTS)
    shape = length, len(chosen), _STARTS
    visits = np.cumsum(rng.random(shape) < chances, axis=0) % length
    modes = np.take_along_axis(rng.integers(n_modes, size=shape), visits, axis=0)
    shares = 1.0 * (modes[:, None] == np.arange(n_modes)[:, None, None])
    for _ in range(_STEPS):
        factors = pieces.regressions(chosen, shares)
        shares, chances, totals = pieces.smoothed(chosen, factors, chances)
    for start in np.argsort(-totals):
        modes = shares[..., start].argmax(axis=1).ravel()
        if len(kept) < _KEPT and all(are_distinct(modes, own, n_modes) for own in kept.values()):
            kept[start] = modes
    shares = pieces.smoothed(np.arange(count), factors[:, list(kept)], chances[list(kept)])[0]
    return list(shares.argmax(axis=1).T.reshape(len(kept), -1))


def autoregressive_modes(
    data: np.ndarray, series: np.ndarray, n_modes: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """Return a few guesses of the mode of each row, with the likeliest first.

    `data` (N, n) is standardised and may hold NaN. The list is empty if most rows are incomplete.
    """
    every = (_Pieces(data, series, lags) for lags in _LAGS)
    fits = [_best_fits(own, n_modes, rng) for own in every if own.rows[..., 0].mean() > 0.5]
    guesses: list[np.ndarray] = []
    for modes in (own[rank][: len(data)] for rank in range(_KEPT) for own in fits if own[rank:]):
        if all(are_distinct(modes, own, n_modes) for own in guesses):
            guesses.append(modes)
    return guesses
