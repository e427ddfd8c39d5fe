"""This module advances particle filters by one row, for a likelihood of y that is not normal.

Only the model's graph can compute such a likelihood, so Python evaluates it between `propose_row`
and `weigh_row`. The particles reach the row with y still integrated out. They are then resampled,
and each draws the components of y that the row's likelihood uses.

This is the auxiliary particle filter of Pitt and Shephard (1999). Its look-ahead density g is a
Gaussian approximation of the likelihood. With p the predictive distribution of the mode and y, the
proposal is the mixture

    q = ε p + (1 - ε) p g / ∫ p g,

and a particle has the weight likelihood · p / q. The share ε that ignores g bounds p / q by 1 / ε,
whatever the tails of the likelihood.
"""

import math
from typing import NamedTuple

import numpy as np

from ..hybrid.transition import Transition
from ..jit.compilation import inline, inner_kernel, kernel, loop
from ..kalman.filtering import condition, site_layer
from ..linalg.arrays import Sites, SwitchingSystem
from ..linalg.gaussian import ROUNDING, update
from ..linalg.matrix import Size, Value, store, unit
from .particles import enter_row, entry_workspace
from .population import Particles, blank_particles, moments_of, normalise, thin

_UNGUIDED = 0.1  # the share of the particles that ignore the look-ahead density


class FilterBank(NamedTuple):
    """Holds R independent filters of M particles, and what they have found at each row."""

    modes: np.ndarray  # (R, M)
    reported: np.ndarray  # (R, M)
    moments: np.ndarray  # (R, M, n + n²)
    weights: np.ndarray  # (R, M) normalised, but logarithms between `propose_row` and `weigh_row`
    counts: np.ndarray  # (R,) the number of particles that are alive
    logs: np.ndarray  # (R, N) the log-density of each row given the earlier ones
    shares: np.ndarray  # (R, N, K) the filtered probability of each mode
    centres: np.ndarray  # (N, n) the filtered mean of y, over all filters
    variances: np.ndarray  # (N, n) the filtered variance of y, on the generous side


def blank_filter_bank(
    n_filters: int, n_particles: int, n_rows: int, n_modes: int, n: int
) -> FilterBank:
    """Allocate a bank of filters, each with space for at least one particle per mode."""
    each = n_filters, max(n_particles, n_modes)
    modes, reported = np.zeros((2, *each), np.int64)
    particles = modes, reported, np.zeros((*each, n + n * n)), np.zeros(each)
    found = np.zeros((n_filters, n_rows)), np.zeros((n_filters, n_rows, n_modes))
    return FilterBank(*particles, np.zeros(n_filters, np.int64), *found, *np.zeros((2, n_rows, n)))


@inline
def _given_lookahead(
    size: Size, lookahead: Sites, row: int, children: Particles, child: int
) -> tuple:
    """Return a child's moments given the look-ahead density g of a row, and log ∫ p g."""
    mean, cov = moments_of(size, children, child)
    layer = site_layer(lookahead, children.modes[child])
    low, high = lookahead.first[row], lookahead.first[row + 1]
    state = condition(size, lookahead.channels, layer, low, high, (mean, cov, 0.0, 1.0))
    log = lookahead.mode_terms[row, layer] - 0.5 * (state[2] + math.log(state[3]))
    return state[0], state[1], log


@inline
def _pinned(size: Size, axis: int, value: float, mean: Value, cov: Value) -> tuple[Value, Value]:
    """Return the mean and covariance of y, given the exact value of one component."""
    mean, cov, _, _ = update(size, (unit(size, axis), value, 0.0), mean, cov)
    return mean, cov


@loop
def _draw(
    size: Size,
    plain: tuple,
    guided: tuple,
    is_guided: bool,
    used: np.ndarray,
    rng: np.random.Generator,
) -> tuple[Value, Value, float]:
    """Draw the `used` components of y, from the `guided` moments or else from the `plain` ones.

    Return the plain moments given that draw, and the log of its guided over its plain density.
    """
    (mean, cov), (guided_mean, guided_cov), log = plain, guided, 0.0
    for axis in range(len(size)):
        cell = axis * (len(size) + 1)
        if used[axis] and cov[cell] > ROUNDING * plain[1][cell] and guided_cov[cell] > 0.0:
            centre, variance = (
                (guided_mean[axis], guided_cov[cell]) if is_guided else (mean[axis], cov[cell])
            )
            value = centre + math.sqrt(variance) * rng.standard_normal()
            log += 0.5 * (
                (value - mean[axis]) ** 2 / cov[cell] + math.log(cov[cell] / guided_cov[cell])
            )
            log -= 0.5 * (value - guided_mean[axis]) ** 2 / guided_cov[cell]
            mean, cov = _pinned(size, axis, value, mean, cov)
            guided_mean, guided_cov = _pinned(size, axis, value, guided_mean, guided_cov)
    return mean, cov, log


@loop
def _resample(
    size: Size,
    lookahead: Sites,
    row: int,
    used: np.ndarray,
    children: Particles,
    first_stage: np.ndarray,
    drawn: Particles,
    variances: np.ndarray,
    rng: np.random.Generator,
) -> int:
    """Fill `drawn` from the mixture proposal, by systematic resampling, and return its count.

    The log-weights lack only the likelihood. `first_stage` is workspace for a weight per child. The
    mean variance of y under the look-ahead is added to `variances`.
    """
    for child in range(len(first_stage)):
        log_evidence = _given_lookahead(size, lookahead, row, children, child)[2]
        log = math.log(children.weights[child]) + log_evidence
        first_stage[child] = log if log < np.inf else -np.inf
    log_total, capacity, count, position = normalise(first_stage), len(drawn.modes), 0, rng.random()
    unguided = _UNGUIDED if log_total > -np.inf else 1.0
    for is_guided in range(2 if log_total > -np.inf else 1):
        for child in range(len(first_stage)):
            share = (
                (1.0 - unguided) * first_stage[child]
                if is_guided
                else unguided * children.weights[child]
            )
            position -= capacity * share
            if position >= 0.0:
                continue
            plain = moments_of(size, children, child)
            guided_mean, guided_cov, log_evidence = _given_lookahead(
                size, lookahead, row, children, child
            )
            while position < 0.0 and count < capacity:
                mean, cov, log = _draw(
                    size, plain, (guided_mean, guided_cov), is_guided == 1, used, rng
                )
                ratio = math.exp(log + log_evidence - log_total) if log_total > -np.inf else 0.0
                drawn.weights[count] = -math.log(capacity * (unguided + (1.0 - unguided) * ratio))
                drawn.modes[count] = children.modes[child]
                drawn.reported[count] = children.reported[child]
                store(mean, drawn.moments, (count, 0))
                store(cov, drawn.moments, (count, len(size)))
                for axis in range(len(size)):
                    variances[axis] += guided_cov[axis * (len(size) + 1)] / capacity
                position, count = position + 1.0, count + 1
    return count


@inline
def _particles_of(bank: FilterBank, r: int) -> Particles:
    """Return a view of the particles of filter r."""
    return Particles(bank.modes[r], bank.reported[r], bank.moments[r], bank.weights[r])


@inner_kernel
def _draw_from(
    size: Size,
    lookahead: Sites,
    row: int,
    used: np.ndarray,
    children: Particles,
    count: int,
    bank: FilterBank,
    r: int,
    rng: np.random.Generator,
) -> None:
    """Replace the particles of filter r by draws from their `count` children at a row."""
    own, variances, draws = _particles_of(bank, r), np.zeros(len(used)), False
    bank.logs[r, row] = normalise(children.weights[:count])
    for axis in range(len(used)):
        draws |= used[axis]
    if draws:
        count = _resample(
            size, lookahead, row, used, children, np.empty(count), own, variances, rng
        )
    else:
        count = thin(children, count, own, rng)
        for particle in range(count):
            own.weights[particle] = math.log(own.weights[particle])
    bank.counts[r] = count
    for axis in range(len(used)):
        bank.variances[row, axis] += variances[axis] / len(bank.counts)


@kernel
def propose_row(
    transition: Transition,
    system: SwitchingSystem,
    lookahead: Sites,
    series: int,
    row: int,
    used: np.ndarray,
    bank: FilterBank,
    rng: np.random.Generator,
) -> None:
    """Take every filter to a row, and leave log-weights that lack only its likelihood.

    `used` (n,) says which components of y that likelihood needs.
    """
    dynamics = system.dynamics
    children = blank_particles(2 * bank.modes.shape[1], len(dynamics.size))
    work = entry_workspace(transition, system)
    for r in range(len(bank.counts)):
        own = _particles_of(bank, r)
        count = enter_row(transition, system, series, row, own, bank.counts[r], children, work, rng)
        _draw_from(dynamics.size, lookahead, row, used, children, count, bank, r, rng)


@kernel
def weigh_row(row: int, likelihoods: np.ndarray, bank: FilterBank) -> None:
    """Weight the particles by their log-likelihoods (R, M), and record the results of the row."""
    n, alive = bank.centres.shape[1], 0
    centre, squares = np.zeros(n), np.zeros(n)
    for r in range(len(bank.counts)):
        weights = bank.weights[r, : bank.counts[r]]
        for particle in range(len(weights)):
            log = weights[particle] + likelihoods[r, particle]
            weights[particle] = log if log < np.inf else -np.inf
        log_total = normalise(weights)
        if not log_total > -np.inf:
            bank.logs[r, row], bank.counts[r] = -np.inf, 0
            continue
        bank.logs[r, row], alive = bank.logs[r, row] + log_total, alive + 1
        for particle in range(len(weights)):
            bank.shares[r, row, bank.reported[r, particle]] += weights[particle]
            for axis in range(n):
                offset = bank.moments[r, particle, axis] - bank.moments[0, 0, axis]
                centre[axis] += weights[particle] * offset
                squares[axis] += weights[particle] * offset**2
    for axis in range(n):
        offset = centre[axis] / alive
        bank.centres[row, axis] = bank.moments[0, 0, axis] + offset
        spread = squares[axis] / alive - offset**2
        bank.variances[row, axis] = max(bank.variances[row, axis], spread)
