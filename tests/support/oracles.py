"""Answers from NumPy and SciPy alone, sharing no code with the package."""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg


def _van_loan_block(A, b, D):
    n = len(b)
    drift, noise = np.zeros((n + 1, n + 1)), np.zeros((n + 1, n + 1))
    drift[:n, :n], drift[:n, n], noise[:n, :n] = A, b, D
    return np.block([[drift, noise], [np.zeros_like(drift), -drift.T]])


def _from_van_loan(exponential, n):
    F = exponential[..., : n + 1, : n + 1]
    V = exponential[..., : n + 1, n + 1 :] @ F.mT
    return F[..., :n, :n], F[..., :n, n], V[..., :n, :n]


def transition(A, b, D, h):
    """(F, m, V), each from the exponential of a linear equation that cannot overflow early."""
    n = len(b)

    def integral(matrix, vector):
        block = np.block([[matrix, vector[:, None]], [np.zeros((1, len(vector) + 1))]])
        return linalg.expm(block * h)[:-1, -1]

    lyapunov = np.kron(A, np.eye(n)) + np.kron(np.eye(n), A)
    return linalg.expm(A * h), integral(A, b), integral(lyapunov, D.ravel()).reshape(n, n)


def dense_prior(times, jump_times, modes, A, b, D, init_mean, init_cov):
    """The joint mean and covariance of y at all times of one series, given its path."""
    n = len(init_mean)
    mean, cov = np.array(init_mean, float), np.array(init_cov, float)
    for start, end in zip(times[:-1], times[1:], strict=True):
        mean, cov = (
            np.r_[mean, mean[-n:]],
            np.block([[cov, cov[:, -n:]], [cov[-n:], cov[-n:, -n:]]]),
        )
        cuts = [start, *[t for t in jump_times if start < t < end], end]
        for low, high in zip(cuts[:-1], cuts[1:], strict=True):
            mode = modes[np.searchsorted(jump_times, low, side="right") - 1]
            F, m, V = transition(A[mode], b[mode], D[mode], high - low)
            step = linalg.block_diag(np.eye(len(mean) - n), F)
            mean, cov = step @ mean, step @ cov @ step.T
            mean[-n:] += m
            cov[-n:, -n:] += V
    return mean, cov


class Particles(NamedTuple):
    z: np.ndarray  # (particles, N)
    y: np.ndarray  # (particles, N, n)
    jumps: np.ndarray


def _noise(rng, cov):
    values, vectors = (
        (cov[..., 0], np.ones_like(cov)) if cov.shape[-1] == 1 else np.linalg.eigh(cov)
    )
    white = np.sqrt(np.maximum(values, 0)) * rng.standard_normal(values.shape)
    return (vectors @ white[..., None])[..., 0]


def simulate(
    rng,
    count,
    times,
    rates,
    A,
    b,
    D,
    init_mean,
    init_cov,
    init_probs=None,
    rate_group=None,
    sde_group=None,
    rate_scale=1.0,
    noise_scale=1.0,
):
    """Prior draws of one series, to be weighted by a likelihood. |A| h must be moderate.

    Parameters have their full shapes with or without a group axis. The two scales multiply the
    rates and Q, and may differ by particle.
    """
    n, n_modes = np.size(init_mean), np.shape(rates)[-1]
    rates = np.reshape(rates, (-1, n_modes, n_modes)) * (1 - np.eye(n_modes))
    A, b, D = (np.reshape(p, (-1, n_modes, *[n] * d)) for p, d in ((A, 2), (b, 1), (D, 2)))
    rate_scale, noise_scale = (
        np.broadcast_to(rate_scale, count),
        np.broadcast_to(noise_scale, count),
    )
    z = rng.choice(n_modes, count, p=init_probs)
    y = init_mean + _noise(rng, np.broadcast_to(np.reshape(init_cov, (n, n)), (count, n, n)))
    zs, ys, jumps = [z.copy()], [y.copy()], np.zeros(count)
    for row, gap in enumerate(np.diff(times)):
        now = rates[0 if rate_group is None else rate_group[row]]
        group, left = 0 if sde_group is None else sde_group[row], np.full(count, float(gap))
        while (left > 0).any():
            for mode in range(n_modes):
                who = np.flatnonzero((left > 0) & (z == mode))
                with np.errstate(divide="ignore"):
                    wait = rng.exponential(size=len(who)) / (now[mode].sum() * rate_scale[who])
                h = np.minimum(wait, left[who])
                block = _van_loan_block(*(p[group % len(p), mode] for p in (A, b, D)))
                series = [np.linalg.matrix_power(block, k) / math.factorial(k) for k in range(24)]
                powers = np.vander(h, 24, increasing=True)
                F, m, V = _from_van_loan(np.tensordot(powers, np.array(series, float), 1), n)
                y[who] = (F @ y[who, :, None])[..., 0] + m + noise_scale[who, None] * _noise(rng, V)
                jumped = who[wait < left[who]]
                left[who] -= h
                if len(jumped):
                    z[jumped] = rng.choice(n_modes, len(jumped), p=now[mode] / now[mode].sum())
                    jumps[jumped] += 1
        zs.append(z.copy())
        ys.append(y.copy())
    return Particles(np.stack(zs, 1), np.stack(ys, 1), jumps)


def hidden_markov_smoother(times, rates, init_probs, likelihood):
    """The mode probabilities (N, K) and the log evidence, given the likelihood by row and mode."""
    generator = np.asarray(rates) - np.diag(np.sum(rates, axis=1))
    steps = [linalg.expm(generator * gap) for gap in np.diff(times)]
    forward, backward = [init_probs * likelihood[0]], [np.ones(len(generator))]
    for step, row in zip(steps, likelihood[1:], strict=True):
        forward.append(forward[-1] @ step * row)
    for step, row in zip(steps[::-1], likelihood[:0:-1], strict=True):
        backward.insert(0, step @ (row * backward[0]))
    return np.array(forward) * backward / forward[-1].sum(), np.log(forward[-1].sum())
