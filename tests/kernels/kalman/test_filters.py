"""The evidence, its gradient, the smoother and the sampler of y against one dense Gaussian."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats

from pymc_ssde.kernels.densities.assembly import SystemIndices, assemble, condition_on, log_density
from pymc_ssde.kernels.jit.compilation import kernel
from pymc_ssde.kernels.kalman.sampling import draw_states, recover_noise, state_moments
from pymc_ssde.kernels.kalman.sites import INDEPENDENT
from pymc_ssde.kernels.linalg.arrays import Path, Rows
from pymc_ssde.kernels.linalg.matrix import size_of

from oracles import dense_prior

TIMES = np.array([0.0, 0.3, 0.3, 1.4, 1.45, 3.0])
PATH = Path(np.array([0.0, 0.5, 0.9, 1.42, 2.0]), np.array([1, 0, 1, 0, 1]), np.array([0, 5]))
SENSORS = 3  # two correlated ones and an independent one


@kernel
def density_and_gradient(values, path, indices, with_prior):
    gradient = np.zeros(len(values))
    return log_density(values, condition_on(path, indices, with_prior), gradient), gradient


class Problem:
    """Random parameters, as named arrays and as the kernels' values and indices."""

    def __init__(self, n, seed, singular=False, noise=1.0, shift=0.0):
        rng, rows = np.random.default_rng(seed), len(TIMES)
        Q, L = rng.normal(size=(2, n, n)), rng.normal(size=(2, 2)) + 2 * np.eye(2)
        Q[0] *= not singular
        A, C = (
            rng.normal(size=(2, n, n)) / np.sqrt(n) - np.eye(n),
            rng.normal(size=(rows, SENSORS, n)),
        )
        self.parts = {
            "zero": np.zeros(()),
            "rates": rng.gamma(2, size=2),
            "init_probs": np.array([[0.3, 0.7]]),
            "A": A,
            "b": rng.normal(size=(2, n)) - A.sum(-1) * shift,
            "D": Q @ Q.mT,
            "init_mean": rng.normal(size=n) + shift,
            "init_cov": np.eye(n) + 0.3,
            "x": rng.normal(size=(rows, SENSORS)) + C.sum(-1) * shift,
            "offset": rng.normal(size=(rows, SENSORS)),
            "C": C,
            "cov": noise**2 * L @ L.T,
            "sd": np.array(0.5 * noise),
        }
        self.values = np.concatenate([part.ravel() for part in self.parts.values()])
        ends = np.cumsum([part.size for part in self.parts.values()])
        self.at = at = {
            name: np.arange(end - part.size, end, dtype=np.uint32).reshape(part.shape)
            for (name, part), end in zip(self.parts.items(), ends, strict=True)
        }
        spread = np.broadcast_to(np.vstack([at["cov"], [at["sd"]] * 2]), (rows, SENSORS, 2))
        sources = np.concatenate([at["x"][..., None], at["offset"][..., None], at["C"], spread], -1)
        zeros = np.zeros(rows, np.int64)
        self.indices = SystemIndices(
            size_of(n),
            True,
            Rows(TIMES, np.array([0, rows]), zeros, zeros),
            np.array([[[0, at["rates"][0]], [at["rates"][1], 0]]], np.uint32),
            at["init_probs"],
            np.hstack([at[name].reshape(2, -1) for name in ("A", "b", "D")]),
            np.r_[np.zeros(n * n, np.uint32), at["init_mean"], at["init_cov"].ravel()][None],
            np.arange(rows + 1) * SENSORS,
            np.tile([0, 1, INDEPENDENT], rows),
            sources.reshape(1, rows * SENSORS, -1),
        )

    def system(self):
        system, valid = assemble(self.values, self.indices, np.zeros((0, 2)))
        assert valid
        return system.dynamics, system.rows, system.sites, PATH

    def dense(self):
        """The log evidence, and the posterior mean and covariance of all states."""
        p = self.parts
        prior = [p[name] for name in ("A", "b", "D", "init_mean", "init_cov")]
        mean, cov = dense_prior(TIMES, PATH.times, PATH.modes, *prior)
        C, x = linalg.block_diag(*p["C"]), (p["x"] - p["offset"]).ravel()
        total = C @ cov @ C.T + linalg.block_diag(*[p["cov"], p["sd"] ** 2] * len(TIMES))
        gain = np.linalg.solve(total, C @ cov).T
        evidence = stats.multivariate_normal(C @ mean, total).logpdf(x)
        return evidence, mean + gain @ (x - C @ mean), cov - gain @ C @ cov

    def evidence(self):
        return density_and_gradient(self.values, PATH, self.indices, False)[0]

    def moments_of_draws(self):
        """Draws are affine in their noise, so unit noise vectors give the exact moments."""
        shape = (len(TIMES), len(self.indices.size))
        mean = draw_states(*self.system(), np.zeros(shape)).ravel()
        units = np.eye(mean.size).reshape(-1, *shape)
        root = np.array([draw_states(*self.system(), unit).ravel() - mean for unit in units])
        return mean, root.T @ root


# Five dimensions take the looped matrix products.
DIMENSIONS = [1, 2, pytest.param(5, marks=pytest.mark.slow)]


@pytest.mark.parametrize("singular", [False, True])
@pytest.mark.parametrize("n", DIMENSIONS)
def test_evidence_smoother_and_draws_match_a_dense_gaussian(n, singular):
    problem = Problem(n, 0, singular)
    evidence, mean, cov = problem.dense()
    assert problem.evidence() == pytest.approx(evidence, abs=1e-9)
    for found, expected in zip(problem.moments_of_draws(), (mean, cov), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-9)
    means, covs = state_moments(*problem.system(), True, True)
    np.testing.assert_allclose(means.ravel(), mean, atol=1e-9)
    np.testing.assert_allclose(covs, np.einsum("iaib->iab", cov.reshape(6, n, 6, n)), atol=1e-9)


@pytest.mark.parametrize("n", DIMENSIONS)
def test_gradient_matches_finite_differences(n):
    problem, rng = Problem(n, 1), np.random.default_rng(1)

    def density(values):
        return density_and_gradient(values, PATH, problem.indices, True)

    gradient = density(problem.values)[1]
    for name, cells in problem.at.items():
        direction, change = np.zeros_like(gradient), rng.normal(size=cells.shape) * (name != "zero")
        direction[cells] = change + change.mT if name in ("D", "init_cov", "cov") else change
        up, down = (density(problem.values + step * direction)[0] for step in (1e-6, -1e-6))
        assert gradient @ direction == pytest.approx((up - down) / 2e-6, rel=1e-6, abs=1e-6), name


@pytest.mark.parametrize("n", [1, 2])
def test_data_far_from_zero_lose_nothing_that_matters(n):
    near, far = Problem(n, 2), Problem(n, 2, shift=1e6)
    assert far.evidence() == pytest.approx(near.evidence(), abs=1e-6)
    np.testing.assert_allclose(far.moments_of_draws()[0] - 1e6, near.dense()[1], atol=1e-7)


@pytest.mark.parametrize("n", [1, 2])
def test_noise_is_recovered_from_a_draw(n):
    problem, rng = Problem(n, 3, singular=True), np.random.default_rng(3)
    states, noise = draw_states(*problem.system(), rng.normal(size=(6, n))), rng.normal(size=(6, n))
    recover_noise(*problem.system(), states, noise)
    np.testing.assert_allclose(draw_states(*problem.system(), noise), states, atol=1e-10)


@pytest.mark.parametrize(
    ("name", "bad"), [("D", -1), ("sd", -1), ("cov", 0), ("rates", -1), ("A", 1e4), ("b", np.nan)]
)
def test_invalid_or_overflowing_parameters_have_zero_density(name, bad):
    problem = Problem(1, 4)
    problem.values[problem.at[name]] = bad
    assert density_and_gradient(problem.values, PATH, problem.indices, True)[0] == -np.inf


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 2**32), st.sampled_from([1, 2]), st.booleans(), st.integers(-8, 2))
def test_smoothed_covariances_stay_positive_semidefinite(seed, n, singular, exponent):
    covs = state_moments(*Problem(n, seed, singular, 10.0**exponent).system(), True, True)[1]
    assert (np.linalg.eigvalsh(covs)[:, 0] >= -1e-9 * np.einsum("nii->n", covs)).all()
