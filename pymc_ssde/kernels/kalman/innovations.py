"""Measure how far each observation falls from what the earlier ones predict, given a path of z.

If the Kalman filter has the mean m and covariance C just before the observation v ~ N(h · y, r),
the standardised innovation is (v - h · m) / √(hᵀ C h + r). Under the model and its true path, these
are independent and standard normal.
"""

import math

import numpy as np

from ..jit.compilation import kernel
from ..linalg.arrays import Dynamics, Path, Rows, Sites, triple_at
from ..linalg.gaussian import predict
from ..linalg.matrix import dot, zero_matrix, zero_vector
from .filtering import channel_at, condition, site_layer, steps_along


@kernel
def innovations(dynamics: Dynamics, rows: Rows, sites: Sites, path: Path) -> np.ndarray:
    """Return each channel's standardised prediction error, finite only if it has a density."""
    size, steps = dynamics.size, steps_along(dynamics, rows, path)
    errors, mean, cov = np.empty(sites.first[-1]), zero_vector(size), zero_matrix(size)
    for row in range(len(rows.times)):
        mean, cov = predict(size, triple_at(size, steps.triples, row), mean, cov)
        layer = site_layer(sites, steps.modes[row])
        for channel in range(sites.first[row], sites.first[row + 1]):
            loading, value, variance = channel_at(size, sites.channels, layer, channel)
            deviation = math.sqrt(variance + dot(loading, cov @ loading))
            errors[channel] = (value - dot(loading, mean)) / deviation
            state = (mean, cov, 0.0, 1.0)
            mean, cov, _, _ = condition(size, sites.channels, layer, channel, channel + 1, state)
    return errors
