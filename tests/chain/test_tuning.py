"""The mass matrix that tuning fits."""

import numpy as np
import pytest

from pymc_ssde.chain.parameters.mass_matrix import (
    as_matrix,
    balanced,
    curvature_at,
    fit_mass_factor,
    mass_factor_for,
    overrelaxed,
)

COV = np.array([[4.0, 1.8, 0.0], [1.8, 1.0, 0.0], [0.0, 0.0, 1e-6]])


def history():
    positions = np.random.default_rng(0).multivariate_normal(np.zeros(3), COV, 4000)
    return positions, -positions @ np.linalg.inv(COV)


def test_the_scale_of_a_normal_density_is_a_root_of_its_covariance():
    mass_factor = fit_mass_factor(*history(), np.eye(3))
    whitened = np.linalg.solve(mass_factor, np.linalg.solve(mass_factor, COV).T)
    np.testing.assert_allclose(whitened, np.eye(3), atol=5 / np.sqrt(4000))


def test_too_few_draws_leave_a_dense_factor_as_it_was_measured():
    positions, guess = np.random.default_rng(0).normal(size=(10, 100)), np.eye(100)
    assert (fit_mass_factor(positions, -positions, guess) == guess).all()


@pytest.mark.parametrize("guess", [np.ones((1, 3)), np.eye(3)], ids=["diagonal", "dense"])
def test_one_wild_gradient_leaves_a_usable_mass_factor(guess):
    positions, gradients = history()
    gradients[7, :2] = 1e50, -1e48
    mass_factor = fit_mass_factor(positions, gradients, guess)
    assert mass_factor.shape == guess.shape and np.isfinite(mass_factor).all()
    assert (np.linalg.eigvals(as_matrix(mass_factor)) > 0).all()


def slopes(positions):
    return -positions @ np.linalg.inv(COV)


def test_the_curvature_gives_that_root_without_any_draws():
    mass_factor = np.sqrt(1 / np.diag(np.linalg.inv(COV)))[None]
    mass_factor = mass_factor_for(curvature_at(slopes, np.ones(3), mass_factor), mass_factor)
    np.testing.assert_allclose(mass_factor @ mass_factor.T, COV, rtol=1e-6, atol=1e-12)


def test_a_diagonal_scale_finds_an_independent_coordinate_from_far_too_wide():
    assert balanced(slopes, np.ones(3), np.ones((1, 3)))[0, 2] == pytest.approx(1e-3)


@pytest.mark.parametrize("given_path", [np.ones((1, 3)), np.eye(3)], ids=["diagonal", "dense"])
def test_only_directions_that_the_path_holds_back_are_widened_and_only_so_far(given_path):
    positions = np.random.default_rng(0).normal(size=(40_000, 3)) * [0.9, 1.44, 10]
    widened = as_matrix(overrelaxed(given_path, positions))
    np.testing.assert_allclose(widened, np.diag([1, 1.2, 1.35]), atol=5 / np.sqrt(40_000))


def test_a_slow_one_of_many_parameters_is_widened_although_the_draws_are_few():
    spreads = np.r_[2.0, np.full(99, 0.8)]
    positions = np.random.default_rng(0).normal(size=(200, 100)) * spreads
    widths = np.linalg.norm(overrelaxed(np.eye(100), positions), axis=1)
    assert widths[0] == pytest.approx(1.35) and widths[1:].max() < 1.05
