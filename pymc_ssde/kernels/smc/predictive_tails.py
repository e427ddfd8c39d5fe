"""This module finds how far out each observation of a nonlinear SDE lies in its prediction.

A particle has a Gaussian y, so it predicts a channel (one scalar observation) by a normal law. The
prediction from all earlier data is the mixture of those over the particles, and the probability of
its tail beyond the observed value is a weighted mean of normal tails.

Particles that ignore the channel seldom reach a far tail, and those that are steered towards it
miss the bulk. So both kinds are simulated. With g a particle's density of the observed value, and ḡ
the mean of that, a steered one counts with the share g / (g + ḡ) of its weight, and a plain one
with the rest. That is multiple importance sampling. The particles that were steered to one channel
are the plain ones for the next channel of the row, and those of the last channel continue the
filter.
"""

import math

import numpy as np

from ..hybrid.transition import LocalTransition
from ..jit.compilation import inline, kernel, loop
from ..kalman.filtering import channel_at, site_layer
from ..linalg.arrays import Sites, SwitchingSystem
from ..linalg.gaussian import LOG_2PI, update
from ..linalg.matrix import dot, store
from .hybrid_particles import enter_towards, local_workspace
from .population import Particles, blank_particles, moments_of, normalise, thin

_WEIGHT, _DENSITY, _SCORE = range(3)  # a particle's log-weight, log g and standardised error
_FAR = 30.0  # standard deviations, beyond which the normal tail nears underflow


@inline
def _log_tail(score: float) -> float:
    """Return the log-probability that a standard normal number exceeds `score`."""
    if score < _FAR:
        return math.log(0.5 * math.erfc(score / math.sqrt(2.0)))
    return -0.5 * (score * score + LOG_2PI) - math.log(score)


@loop
def _score(
    system: SwitchingSystem,
    channel: int,
    particles: Particles,
    scores: np.ndarray,
    conditioning: bool,
) -> float:
    """Write how each particle predicts a channel, and if `conditioning`, let it see the value.

    Return the logarithm of the total weight that the particles then have.
    """
    size, sites, total = system.dynamics.size, system.sites, -np.inf
    for one in range(len(scores)):
        own = channel_at(size, sites.channels, site_layer(sites, particles.modes[one]), channel)
        mean, cov = moments_of(size, particles, one)
        error = own[1] - dot(own[0], mean)
        mean, cov, _, variance = update(size, own, mean, cov)
        density = -0.5 * (error * error / variance + math.log(variance) + LOG_2PI)
        weight = particles.weights[one]
        if not abs(density + weight) < np.inf:  # y has overflowed.
            weight, density, error, variance = -np.inf, 0.0, 0.0, 1.0
        scores[one, _WEIGHT], scores[one, _DENSITY] = weight, density
        scores[one, _SCORE] = error / math.sqrt(variance)
        if conditioning:
            particles.weights[one] = weight = weight + density
            store(mean, particles.moments, (one, 0))
            store(cov, particles.moments, (one, len(size)))
        total = np.logaddexp(total, weight)
    return total


@loop
def _add_tails(scores: np.ndarray, typical: float, steered: bool, tails: np.ndarray) -> None:
    """Add the particles' weight below and above the value to `tails`. `typical` is log ḡ."""
    for one in range(len(scores)):
        density, score = scores[one, _DENSITY], scores[one, _SCORE]
        log = scores[one, _WEIGHT] + (density if steered else typical)
        log -= np.logaddexp(density, typical)
        tails[0] = np.logaddexp(tails[0], log + _log_tail(-score))
        tails[1] = np.logaddexp(tails[1], log + _log_tail(score))


@kernel
def predictive_tails(
    transition: LocalTransition, system: SwitchingSystem, n_particles: int, rng: np.random.Generator
) -> np.ndarray:
    """Run one particle filter, and return the log-weights (E, 2) below and above each channel.

    They are in proportion to the probabilities given the earlier channels, and given the data on
    the mode up to and including the channel's row. They are not finite once all particles have
    died.
    """
    rows, law, dynamics, sites = system
    capacity, n, n_parents = max(n_particles, dynamics.n_modes), len(dynamics.size), 0
    parents, children = blank_particles(capacity, n), blank_particles(2 * capacity, n)
    work, weights = local_workspace(transition, system), np.empty(capacity)
    plain, steered = np.empty((2 * capacity, 3)), np.empty((2 * capacity, 3))
    ahead = Sites(sites.first.copy(), sites.channels, sites.mode_terms)
    seen = Sites(sites.first.copy(), sites.channels, sites.mode_terms)
    partial, tails = (
        SwitchingSystem(rows, law, dynamics, seen),
        np.full((sites.first[-1], 2), -np.inf),
    )
    for series in range(len(rows.first) - 1):
        for row in range(rows.first[series], rows.first[series + 1]):
            low, high, count, n_plain, before = sites.first[row], sites.first[row + 1], 0, 0, 0.0
            for stop in range(low, high + 1):
                ahead.first[row + 1], seen.first[row + 1] = stop, max(stop - 1, low)
                for one in range(n_parents):  # Entering a row may overwrite these.
                    weights[one] = parents.weights[one]
                own = Particles(parents.modes, parents.reported, parents.moments, weights)
                count = enter_towards(
                    transition, partial, ahead, series, row, own, n_parents, children, work, rng
                )
                if stop > low:
                    typical = _score(system, stop - 1, children, steered[:count], True) - before
                    _add_tails(plain[:n_plain], typical, False, tails[stop - 1])
                    _add_tails(steered[:count], typical, True, tails[stop - 1])
                if stop < high:
                    n_plain, before = count, _score(system, stop, children, plain[:count], False)
            seen.first[row + 1] = high
            normalise(children.weights[:count])
            n_parents = thin(children, count, parents, rng)
    return tails
