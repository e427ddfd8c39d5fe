"""Run the Kalman filter under Student's t noise, proposing each observation's precision in turn.

Student's t noise with ν degrees of freedom and the scale σ is a mixture of normals:

    value ~ N(loading · y, σ² / λ),    λ ~ Gamma(ν / 2, ν / 2).

Given its precision λ, an observation is either an outlier or not, which can hold the path of z in
place. So a new segment of path is proposed together with new precisions. Each is drawn from a
mixture of two Gammas, suited to how well the filter then predicts its observation. The
Metropolis-Hastings weight is the evidence times the precisions' prior over their proposal density.
"""

import math
from typing import NamedTuple

import numpy as np

from ..jit.compilation import inline, loop
from ..linalg.arrays import VARIANCE, Sites, Steps, triple_at
from ..linalg.gaussian import predict
from ..linalg.matrix import Size, Value, dot
from .filtering import channel_at, condition, site_layer


class Tails(NamedTuple):
    """Describes the Student's t noise of each channel, whose variance in the sites is σ² / λ."""

    freedom: np.ndarray  # (E,) 0 if the noise is normal
    squares: np.ndarray  # (1 or K, E) the squared scales σ²
    precisions: np.ndarray  # (E,)
    trial: np.ndarray  # (E,) the proposed precisions


@inline
def _log_gamma(value: float, shape: float, rate: float) -> float:
    """Return the log-density of log(value), where the value has a Gamma distribution."""
    return shape * math.log(rate * value) - rate * value - math.lgamma(shape)


@loop
def _weighted_precision(
    precision: float, freedom: float, error: float, variance: float, rng: np.random.Generator
) -> tuple[float, float]:
    """Return a precision, which is drawn if it is NaN, and the log of its prior over its proposal.

    The squared `error` of the prediction and its `variance` are in units of σ². In one component of
    the proposal, y and the noise share the error as they would under normal noise. In the other,
    the observation is an outlier.
    """
    share = 1.0 / (1.0 + variance)
    usual = 0.5 * (freedom + share), 0.5 * (freedom + share * share * error)
    outlying = 0.5 * (freedom + 1.0), 0.5 * (freedom + error)
    odds = 0.5 * (math.log(share) - share * error) + outlying[0] * math.log1p(error / freedom)
    chance = 0.02 + 0.96 / (1.0 + math.exp(odds))
    if math.isnan(precision):
        shape, rate = outlying if rng.random() < chance else usual
        precision = rng.standard_gamma(shape) / rate
    proposal = np.logaddexp(
        math.log(chance) + _log_gamma(precision, outlying[0], outlying[1]),
        math.log1p(-chance) + _log_gamma(precision, usual[0], usual[1]),
    )
    return precision, _log_gamma(precision, 0.5 * freedom, 0.5 * freedom) - proposal


@loop
def set_precisions(sites: Sites, tails: Tails, source: np.ndarray, low: int, high: int) -> None:
    """Copy the precisions of rows `low` to `high` - 1 from `source`, and update their variances."""
    for channel in range(sites.first[low], sites.first[high]):
        tails.precisions[channel] = source[channel]
        for layer in range(len(sites.channels) if tails.freedom[channel] else 0):
            sites.channels[layer, channel, VARIANCE] = (
                tails.squares[layer, channel] / source[channel]
            )


@loop
def filter_tails(
    size: Size,
    sites: Sites,
    tails: Tails,
    steps: Steps,
    messages: np.ndarray,
    rows: tuple[int, int],
    before: tuple[Value, Value],
    fresh: bool,
    rng: np.random.Generator,
) -> tuple[Value, Value, float]:
    """Filter a range of rows as `filter_rows` does, adding the log weights of their precisions.

    Return the filtered mean and covariance, and the log weight. With `fresh`, new precisions are
    drawn into `tails.trial`; otherwise the current ones are used. The sites get the matching
    variances.
    """
    state, total = (before[0], before[1], 0.0, 1.0), 0.0
    for row in range(rows[0], rows[1]):
        mean, cov = predict(size, triple_at(size, steps.triples, row), state[0], state[1])
        layer, state = site_layer(sites, steps.modes[row]), (mean, cov, state[2], state[3])
        for channel in range(sites.first[row], sites.first[row + 1]):
            if tails.freedom[channel]:
                loading, value, _ = channel_at(size, sites.channels, layer, channel)
                square = tails.squares[layer, channel]
                error = (value - dot(loading, state[0])) ** 2 / square
                variance = max(dot(loading, state[1] @ loading), 0.0) / square
                given = np.nan if fresh else tails.precisions[channel]
                precision, weight = _weighted_precision(
                    given, tails.freedom[channel], error, variance, rng
                )
                tails.trial[channel], total = precision, total + weight
                sites.channels[layer, channel, VARIANCE] = square / precision
            state = condition(size, sites.channels, layer, channel, channel + 1, state)
        if len(sites.mode_terms):
            total += sites.mode_terms[row, steps.modes[row]]
    mean, cov, deviance, product = condition(size, messages, rows[1] - 1, 0, len(size), state)
    overflow = 0.0 * (dot(mean, mean) + cov[0])
    return state[0], state[1], total - 0.5 * (deviance + math.log(product)) + overflow
