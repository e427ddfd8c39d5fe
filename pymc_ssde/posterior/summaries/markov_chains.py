"""This module computes what a Markov chain with constant rates is expected to do.

Let Q be the rate matrix, with minus the rate of leaving each mode on its diagonal. Then

    P(h) = exp(Q h)    and    T(h) = ∫₀ʰ P(s) ds

hold the probability of each mode after the time h, and the expected time in it until then, with a
row for each start. If Ω is at least the largest rate of leaving, the chain takes a step of the
matrix R = I + Q / Ω at each event of a Poisson process of rate Ω. With N events by the time h,

    P(h) = Σⱼ Pr(N = j) Rʲ    and    T(h) = Σⱼ Pr(N > j) Rʲ / Ω.

A long h is halved until a few terms suffice, and then doubled by P(2h) = P(h)² and T(2h) = T(h) +
P(h) T(h). No term is negative, so what cannot happen gets exactly zero, and small numbers keep
their precision however much the rates differ.

Each function takes a stack (B, K, K) of rates with a zero diagonal.
"""

import numpy as np

_REACH, _TERMS = 0.25, 13  # Within that Ω h, so many terms beyond the K-th give double precision.


def evolve(rates: np.ndarray, horizons: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return P and T at each horizon, both with shape (B, horizons, K, K)."""
    identity, exits = np.eye(rates.shape[-1]), rates.sum(axis=-1, keepdims=True)[:, None]
    speed = exits.max(axis=-2, keepdims=True)
    speed = np.where(speed > 0, speed, 1.0)
    step = (rates[:, None] + (speed - exits) * identity) / speed
    events = speed * horizons[:, None, None]
    halvings = np.ceil(np.log2(np.maximum(events / _REACH, 1))).astype(np.int64)
    events = np.ldexp(events, -halvings)
    chances = [np.exp(-events)]
    for count in range(1, len(identity) + _TERMS):
        chances.append(chances[-1] * events / count)
    tails = np.cumsum(chances[:0:-1], axis=0)[::-1]
    power, probabilities, times = identity, chances[0] * identity, 0.0 * identity
    for chance, tail in zip(chances[1:], tails, strict=True):
        times = times + tail / speed * power
        power = power @ step
        probabilities += chance * power
    for done in range(halvings.max()):
        squared = probabilities @ probabilities
        squared /= squared.sum(axis=-1, keepdims=True)  # Squaring would blow up the sum's rounding.
        times = times + (halvings > done) * (probabilities @ times)
        probabilities = np.where(halvings > done, squared, probabilities)
    return probabilities, times


def mean_first_passage(rates: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return the expected time (B, K) from each mode until one that `targets` marks is reached.

    The times m solve (Σⱼ qᵢⱼ) mᵢ = cᵢ + Σⱼ qᵢⱼ mⱼ with c = 1, and are zero in the targets. One mode
    after another is eliminated, by sending the jumps into it on to where it leads. That needs no
    subtraction. A mode that then leads nowhere is a trap, and any chance of it makes m infinite.
    """
    rates, costs = rates * ~targets[:, None], np.ones(rates.shape[:2])
    modes = np.arange(len(targets))
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        for mode in modes[~targets]:
            into, leaving = rates[:, :, mode].copy(), rates[:, mode].sum(axis=-1, keepdims=True)
            costs += np.where(into > 0, into * (costs[:, [mode]] / leaving), 0)
            rates += into[..., None] * np.where(leaving > 0, rates[:, mode] / leaving, 0)[:, None]
            rates[:, :, mode] = rates[:, modes, modes] = 0
        return np.where(targets, 0, costs / rates.sum(axis=-1))
