"""How far each observation falls from what the earlier ones predict, given a path."""

import math

import numpy as np

from ..jit.compilation import kernel
from ..linalg.arrays import Dynamics, Path, Rows, Sites, triple_at
from ..linalg.gaussian import predict
from ..linalg.matrix import dot, zero_matrix, zero_vector
from .filtering import channel_at, condition, site_layer, steps_along


@kernel
def innovations(dynamics: Dynamics, rows: Rows, sites: Sites, path: Path) -> np.ndarray:
    """The standardised prediction error of each channel; not finite where it has no density."""
    size, steps = dynamics.size, steps_along(dynamics, rows, path)
    errors, mean, cov = np.empty(sites.first[-1]), zero_vector(size), zero_matrix(size)
    for row in range(len(rows.times)):
        mean, cov = predict(size, triple_at(size, steps.triples, row), mean, cov)
        layer = site_layer(sites, steps.modes[row])
        for channel in range(sites.first[row], sites.first[row + 1]):
            loading, value, variance = channel_at(size, sites.channels, layer, channel)
            spread = math.sqrt(variance + dot(loading, cov @ loading))
            errors[channel] = (value - dot(loading, mean)) / spread
            state = (mean, cov, 0.0, 1.0)
            mean, cov, _, _ = condition(size, sites.channels, layer, channel, channel + 1, state)
    return errors
