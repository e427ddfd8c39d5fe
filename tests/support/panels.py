"""Answers for known modes and stationary starts, from NumPy and SciPy alone."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, stats
from scipy.special import logsumexp


def generator_of(rates):
    return rates - np.eye(rates.shape[-1]) * rates.sum(-1, keepdims=True)


def stationary(rates):
    [shares] = linalg.null_space(generator_of(np.asarray(rates, float)).T).T
    return shares / shares.sum()


def _coupled(rates, blocks):
    """Return the matrix that has these blocks for each mode, and the flow between the modes."""
    *_, n_modes, size, _ = blocks.shape
    within = np.einsum("...kab,kj->...kajb", blocks, np.eye(n_modes))
    whole = within + np.einsum("...jk,ab->...kajb", generator_of(rates), np.eye(size))
    return whole.reshape(*whole.shape[:-4], n_modes * size, n_modes * size)


def second_moment_operator(rates, A):
    """Return the matrix that maps the raw second moments by mode to their rate of change."""
    eye = np.eye(A.shape[-1])
    return _coupled(rates, np.kron(A, eye) + np.kron(eye, A))


def conditional_moments(rates, A, b, D):
    """Return the means (K, n) and the covariances (K, n, n) of y given its mode.

    They come from the equations for the raw moments. Leading axes run over several processes.
    """
    rates, A, b, D = (np.asarray(own, float) for own in (rates, A, b, D))

    def steady(matrix, forcing):
        column = forcing.reshape(*matrix.shape[:-1], 1)
        return np.linalg.solve(matrix, -column).reshape(forcing.shape)

    shares = np.linalg.solve(generator_of(rates).mT + 1, np.ones((rates.shape[-1], 1)))
    mu = steady(_coupled(rates, A), shares * b)
    crossed = b[..., None] * mu[..., None, :]
    raw = steady(second_moment_operator(rates, A), crossed + crossed.mT + shares[..., None] * D)
    mean = mu / shares
    return mean, raw / shares[..., None] - mean[..., None] * mean[..., None, :]


def panel_scores(times, series, rates, init_probs, likelihood, entered, still=None):
    """The log-density of each row given the earlier ones, by the formulas of msm's manual.

    `rates` has a matrix for each row, and `still` marks the rows with no unseen jump before them.
    """
    scores, weights, last = np.empty(len(times)), {}, {}
    for row, label in enumerate(series):
        new = np.array(init_probs, float)
        if label in last:
            own, gap = rates[last[label]], times[row] - times[last[label]]
            step = linalg.expm(generator_of(own) * gap)
            if still is not None and still[row]:
                step = np.diag(np.exp(-own.sum(1) * gap))
            new = weights[label] @ step @ (own if entered[row] else np.eye(len(own)))
        new = new * likelihood[row]
        scores[row], weights[label], last[label] = np.log(new.sum()), new / new.sum(), row
    return scores


class Weighted(NamedTuple):
    modes: np.ndarray  # (particles, N)
    first_state: np.ndarray
    jumps: np.ndarray
    log_weights: np.ndarray

    @property
    def log_evidence(self):
        return logsumexp(self.log_weights) - np.log(len(self.log_weights))

    @property
    def error(self):
        weights = np.exp(self.log_weights - self.log_weights.max())
        return weights.std() / weights.mean() / np.sqrt(len(weights))


def weighted_paths(rng, times, rates, scale, sde, start, log_likelihood, entered, still=None):
    """Prior draws of one series with a scalar y. At a row with a mode in `entered`, each makes
    that jump, and is weighted by its rate.

    `scale` multiplies the rates, for each particle. `sde` is A, b and D, and `start` the mean and
    the variance of y, each by mode or by particle and mode. z starts stationary.
    """
    count, n_modes = len(scale), len(rates)
    (A, b, D, mean, variance), every = (
        np.broadcast_arrays(*sde, *start, scale[:, None])[:5],
        np.arange(count),
    )
    z = rng.choice(n_modes, count, p=stationary(rates))
    y = rng.normal(mean[every, z], np.sqrt(variance[every, z]))
    first, modes, jumps, logs = y.copy(), [z.copy()], np.zeros(count), log_likelihood(0, z, y)
    exits = rates.sum(1)
    for row in range(1, len(times)):
        left = np.full(count, times[row] - times[row - 1])
        while len(who := np.flatnonzero(left > 0)):
            wait = rng.exponential(1 / (exits[z[who]] * scale[who]))
            if still is not None and still[row]:
                logs, wait = logs - exits[z] * scale * left, np.inf
            h, (a, drift, noise) = np.minimum(wait, left[who]), (p[who, z[who]] for p in (A, b, D))
            spread = np.sqrt(noise * np.expm1(2 * a * h) / (2 * a))
            y[who] = rng.normal(np.exp(a * h) * y[who] + drift * np.expm1(a * h) / a, spread)
            moved = who[wait < left[who]]
            left[who] -= h
            ends = np.cumsum(rates[z[moved]], axis=1) / exits[z[moved], None]
            z[moved] = (rng.random((len(moved), 1)) > ends).sum(1)
            jumps[moved] += 1
        if entered[row] >= 0:
            with np.errstate(divide="ignore"):
                logs = logs + np.log(scale * rates[z, entered[row]])
            z[:], jumps = entered[row], jumps + 1
        logs = logs + log_likelihood(row, z, y)
        modes.append(z.copy())
    return Weighted(np.stack(modes, 1), first, jumps, logs)


def seen_through(allowed, x, family=lambda x, y: stats.norm.logpdf(x, y, 0.6)):
    """A `log_likelihood` for `weighted_paths`: known modes, and data that are NaN where missing."""
    return lambda row, z, y: np.where(
        allowed[row, z], 0 if np.isnan(x[row]) else family(x[row], y), -np.inf
    )
