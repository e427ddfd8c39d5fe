"""The mass matrix that tuning fits."""

import numpy as np

from pymc_ssde.chain.tuning import fit_scale

COV = np.array([[4.0, 1.8, 0.0], [1.8, 1.0, 0.0], [0.0, 0.0, 1e-6]])


def history():
    positions = np.random.default_rng(0).multivariate_normal(np.zeros(3), COV, 4000)
    return positions, -positions @ np.linalg.inv(COV)


def test_the_scale_of_a_normal_density_is_a_root_of_its_covariance():
    scale = fit_scale(*history(), np.ones((1, 3)))
    whitened = np.linalg.solve(scale, np.linalg.solve(scale, COV).T)
    np.testing.assert_allclose(whitened, np.eye(3), atol=5 / np.sqrt(4000))


def test_one_wild_gradient_leaves_a_usable_scale():
    positions, gradients = history()
    gradients[7, :2] = 1e50, -1e48
    scale = fit_scale(positions, gradients, np.ones((1, 3)))
    assert scale.shape == (1, 3) and (np.isfinite(scale) & (scale > 0)).all()
