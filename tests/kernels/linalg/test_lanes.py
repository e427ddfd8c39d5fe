"""Exponentials and logarithms in lanes, against those of the C library."""

import numpy as np
import pytensor.tensor as pt
import pytest

from pymc_ssde.callbacks.flat_function import FlatFunction
from pymc_ssde.kernels.linalg.lanes import apply_in_lanes
from pymc_ssde.symbolic.graph import Graph

EDGES = [0.0, -0.0, 1.0, -1.0, np.inf, -np.inf, np.nan, 5e-324, 1e-310, 1.7e308, 709.78, 709.79]


@pytest.mark.parametrize("is_log", [False, True])
def test_all_numbers_are_right_to_the_last_bits(is_log):
    rng = np.random.default_rng(0)
    wide, near = (
        rng.uniform(-750, 709, 50_001),
        rng.normal(size=50_000) * np.logspace(-15, 0, 50_000),
    )
    numbers = np.r_[EDGES, *((np.exp(wide), 1 + near) if is_log else (wide, near)), EDGES]
    with np.errstate(all="ignore"):
        expected = np.log(numbers) if is_log else np.exp(numbers)
    np.testing.assert_allclose(apply_in_lanes(is_log, numbers.copy()), expected, 5e-16, 5e-324)


def test_a_large_graph_keeps_its_values_and_its_stable_forms():
    x, value = pt.tensor("x", shape=(1000, 3)), np.linspace(1, 900, 3000).reshape(1000, 3)
    outputs = [pt.exp(-x.T), pt.log(x), pt.log(1 + pt.exp(x.ravel()))]
    found = FlatFunction(Graph({x: value}), outputs)({"x": value})
    expected = np.concatenate([np.exp(-value.T), np.log(value), np.logaddexp(0, value)], axis=None)
    np.testing.assert_allclose(found, expected, 1e-14, 5e-324)
