"""Bridge sampling is unbiased, and its error honest, for a density whose integral is known."""

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import norm

from pymc_ssde.posterior.evidence.bridge import Sample, bridge

from monte_carlo import STANDARD_ERRORS

SEEDS, TILT = 60, 0.7
# The likelihood is normal, and the second numbering's prior is exp(TILT θ) times the first's.
EXACT = np.log(1 + np.exp(TILT**2 / 2))


def estimate(rng, numberings, noise):
    """Chains with a correlation of 0.8 each keep to one numbering, whatever its share."""
    chains = lfilter([0.6], [1, -0.8], rng.standard_normal((len(numberings), 200)))[:, 50:]
    cells = np.repeat(numberings, chains.shape[1]).reshape(chains.shape)
    points = np.r_[(chains + TILT * cells).ravel(), rng.normal(-0.5, 1.5, 600)]
    logs = norm.logpdf(points)[:, None]
    if noise:
        logs = logs + rng.normal(-(noise**2) / 2, noise, (len(points), 2))
    priors, proposals = points[:, None] * [0, TILT], norm.logpdf(points, -0.5, 1.5)
    return bridge(Sample(priors, logs, proposals, (points > 1).astype(int), cells))[:2]


@pytest.mark.parametrize(("numberings", "noise"), [([0, 0], 0), ([0, 0, 1], 0), ([1, 0], 1.2)])
def test_the_estimates_scatter_around_the_truth_by_their_error(numberings, noise):
    rng = np.random.default_rng(1)
    estimates, errors = np.transpose([estimate(rng, numberings, noise) for _ in range(SEEDS)])
    spread = estimates.std(ddof=1)
    assert abs(estimates.mean() - EXACT) < STANDARD_ERRORS * spread / np.sqrt(SEEDS)
    ratio = spread / np.sqrt(np.mean(errors**2))
    assert abs(np.log(ratio)) < STANDARD_ERRORS / np.sqrt(2 * SEEDS)
