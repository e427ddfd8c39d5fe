"""This module predicts each entry of a row by a mixture, and turns that into a residual.

Given the earlier rows, the process is in one of some cases c with the weights w(c): the modes, or
the particles of a filter. An entry x is then predicted by F(x) = Σ w(c) F(x | c), and multiplies
each weight by its density before the next entry of the row is predicted. With u uniform, the
randomised quantile residual (Dunn and Smyth 1996) is

    Φ⁻¹(P(X < x) + u P(X = x)).

Under the model these are independent and standard normal, also for counts and atoms.
"""

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from pymc_ssde.kernels.ctmc.entries import bind_transitions
from pymc_ssde.kernels.ctmc.mode_transitions import log_transitions
from pymc_ssde.kernels.hmm.mode_filters import filter_modes
from pymc_ssde.kernels.linalg.arrays import LOADING, VALUE, VARIANCE
from pymc_ssde.posterior.checks.entries import Entries, ModeTables
from pymc_ssde.posterior.trace.fit import Fit

_ROUNDED = np.log(np.finfo(float).epsneg)  # stands for a tail that has rounded to zero


@np.errstate(invalid="ignore")
def normal_scores(below: np.ndarray, above: np.ndarray) -> np.ndarray:
    """Return Φ⁻¹(F) from the log-weights below and above each value, by the smaller of the two."""
    smaller = np.minimum(below, above) - np.logaddexp(below, above)
    return np.sign(above - below) * ndtri_exp(np.where(smaller == -np.inf, _ROUNDED, smaller))


def randomised_scores(tails: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """Return the residuals for the log-weights (..., entries, 3) below, at and above each value."""
    below, at, above = np.moveaxis(tails, -1, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = at + np.log(uniforms), at + np.log1p(-uniforms)
        return normal_scores(np.logaddexp(below, shares[0]), np.logaddexp(above, shares[1]))


@np.errstate(divide="ignore", invalid="ignore")
def mixed_tails(weights: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """Mix the logs (..., cases, 4) by the log-weights (..., cases), into three tails (..., 3)."""
    terms = np.ascontiguousarray(np.moveaxis(logs[..., 1:], -1, 0)) + weights
    terms[~(terms < np.inf)] = -np.inf
    top = np.nan_to_num(terms.max(axis=-1), neginf=0.0)
    return np.moveaxis(top + np.log(np.exp(terms - top[..., None]).sum(axis=-1)), 0, -1)


@np.errstate(divide="ignore", invalid="ignore")
def normal_logs(errors: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return the four logs of normal entries. An infinite variance means no observation."""
    scores = errors / np.sqrt(variances)
    density = np.where(variances == np.inf, 0.0, -0.5 * (scores**2 + np.log(variances)))
    density[np.isnan(density)] = -np.inf
    return np.stack(
        [density, log_ndtr(scores), np.full_like(scores, -np.inf), log_ndtr(-scores)], -1
    )


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def channel_logs(channels: np.ndarray, moments: np.ndarray, n: int) -> list[np.ndarray]:
    """Return the logs of each of a row's channels given those before it, by Kalman's update.

    For each particle, `channels` has shape (..., E, 2 + n), and `moments` has the mean and the
    covariance of y.
    """
    mean, cov = moments[..., :n], moments[..., n:].reshape(*moments.shape[:-1], n, n)
    found = []
    for channel in np.moveaxis(channels, -2, 0):
        loading = channel[..., LOADING : LOADING + n]
        cross = (cov * loading[..., None, :]).sum(-1)
        error = channel[..., VALUE] - (loading * mean).sum(-1)
        variance = channel[..., VARIANCE] + (loading * cross).sum(-1)
        found.append(normal_logs(error, variance))
        gain = cross / variance[..., None]
        mean, cov = mean + gain * error[..., None], cov - gain[..., None] * cross[..., None, :]
    return found


class SummedResiduals:
    """Computes the residuals of a process without an SDE exactly, by the forward algorithm.

    The entries of a row are taken in the order in which the model declares their variables.
    """

    def __init__(self, fit: Fit, entries: Entries, rng: np.random.Generator) -> None:
        self._entries, self._rng = entries, rng
        self._tables = ModeTables(fit, entries.terms, entries.scored)
        declared = np.zeros(len(entries.rows), np.int64)
        for observed in entries.observed:
            declared[observed.channels] = fit.model.observed_RVs.index(observed.rv)
        order = np.lexsort([declared, entries.rows])
        rows = entries.rows[order]
        turns = np.arange(len(rows)) - np.searchsorted(rows, rows)
        self._turns = [order[turns == turn] for turn in range(turns.max() + 1)]

    def at(self, index: int) -> np.ndarray:
        """Return the residual of every entry at the draw with this index."""
        entries, tables = self._entries, self._tables
        (rows, law, dynamics, sites), (known, others) = entries.gaussian.at(index), tables.at(index)
        n_modes, logs = dynamics.n_modes, np.empty((len(entries.rows), tables.n_cases, 4))
        normal = normal_logs(sites.channels[..., VALUE].T, sites.channels[..., VARIANCE].T)
        logs[: entries.n_channels] = np.tile(normal, (1, tables.n_cases // normal.shape[1], 1))
        logs[tables.numbers] = others
        totals = known.copy()
        for turn in self._turns:
            totals[entries.rows[turn]] += logs[turn, :, 0]
        pairs = totals.reshape(-1, n_modes, n_modes) if tables.lag else np.zeros((0, 0, 0))
        table = np.zeros((len(totals), n_modes)) if tables.lag else totals
        shares = filter_modes(law, rows, table, pairs)[1]
        transitions = bind_transitions(law, rows, log_transitions(law, rows))
        with np.errstate(divide="ignore"):
            weights = np.log(np.roll(shares, 1, axis=0))[..., None] + transitions
            weights[rows.first[:-1]] = np.log(law.init_probs)[:, None]
        weights = weights.reshape(known.shape) if tables.lag else np.logaddexp.reduce(weights, 1)
        weights, tails = weights + known, np.empty((len(logs), 3))
        for turn in self._turns:
            tails[turn] = mixed_tails(weights[entries.rows[turn]], logs[turn])
            weights[entries.rows[turn]] += logs[turn, :, 0]
        return randomised_scores(tails, self._rng.random(len(tails)))
