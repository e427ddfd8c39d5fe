"""The solver that the other tests trust, against answers that were computed without it."""

import numpy as np
import pytest

from cases import load
from master_equation import normal_likelihood, solve

PARAMETERS = ("rates", "init_probs", "A", "b", "D", "init_mean", "init_cov")


@pytest.mark.parametrize("name", ["noise_by_mode", "missing_values", "three_mode_cycle"])
def test_it_reproduces_the_references(name):
    case, grid = load(name), np.linspace(-5.5, 5.5, 256)
    likelihood = normal_likelihood(case["x"], case["sigma"], grid)
    solution = solve(case["times"], likelihood, grid, **{key: case[key] for key in PARAMETERS})
    for key, expected in case["expected"].items():
        np.testing.assert_allclose(getattr(solution, key), expected, atol=1e-4, err_msg=key)


def one_mode(grid, at):
    parameters = dict(zip(PARAMETERS, ([[0.0]], [1.0], -1.0, 0.5, 0.4, 1.0, 0.1), strict=True))
    return solve([0.0], np.ones((1, 1, len(grid))), grid, at=at, **parameters)


def test_one_mode_is_an_ornstein_uhlenbeck_process():
    at = np.array([2.0, 0.3, 7.0])
    solution = one_mode(np.linspace(-4, 5, 128), at)
    np.testing.assert_allclose(solution.y_mean, 0.5 + 0.5 * np.exp(-at))
    np.testing.assert_allclose(solution.y_sd**2, 0.2 - 0.1 * np.exp(-2 * at))


def test_it_refuses_a_grid_that_would_make_it_wrong():
    with pytest.raises(ValueError, match="Widen"):
        one_mode(np.linspace(0, 2, 64), [1.0])
    with pytest.raises(ValueError, match="more points"):
        one_mode(np.linspace(-4, 5, 32), [0.0])
