"""The grid's path updates against dense calculations, and its covariance moves against SciPy."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import linalg, stats

import pymc_ssde as ssde
from pymc_ssde.grid.model import GridModel
from pymc_ssde.kernels.ctmc.paths import encode
from pymc_ssde.kernels.grid.modes import draw_grid_path
from pymc_ssde.kernels.grid.parameters import langevin_step
from pymc_ssde.kernels.grid.states import euler_coefficients
from pymc_ssde.kernels.grid.sweep import sweep_paths
from pymc_ssde.kernels.linalg.arrays import Path
from pymc_ssde.kernels.linalg.cholesky import factorise, invert_covariances

A = np.array([[[-1.0, 2.0], [-0.5, -0.3]], [[0.2, 0.0], [1.0, -2.0]], [[-1.0, 0.0], [0.0, -1.0]]])
B = np.array([[1.0, -1.0], [-2.0, 0.5], [0.0, 3.0]])
D = np.array([[[0.5, 0.2], [0.2, 0.3]], [[1.0, -0.4], [-0.4, 0.6]], [[0.2, 0.0], [0.0, 2.0]]])
NOISE = np.array([[0.2, 0.15], [0.15, 0.3]])
INIT_PROBS, INIT_MEAN, INIT_COV = np.array([0.8, 0.2, 0]), np.array([0.5, -1]), np.ones((2, 2))
TIMES = np.array([0.0, 0.4, 0.4, 1.0])
X = np.array([[0.3, -0.8], [np.nan, 0.1], [0.9, -0.4], [np.nan, np.nan]])
STEPS = np.array([0.2, 0.2, 0.3, 0.3])
PATH = Path(np.array([0.0, 0.1, 0.5]), np.array([0, 1, 2]), np.array([0, 3]))

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")


def grid_for(rates):
    with pm.Model() as model, pytensor.config.change_flags(mode="FAST_COMPILE"):
        z = ssde.MarkovJumpProcess("z", rates, times=TIMES, init_probs=INIT_PROBS, max_jumps=200)
        y = ssde.SwitchingSDE("y", z, A=A, b=B, D=D, init_mean=INIT_MEAN, init_cov=INIT_COV)
        pm.MvNormal("x", y, NOISE, observed=X)
        grid = GridModel(model, 2, langevin=False)
    return grid, grid.read({"z_path": encode(PATH, np.zeros((4, 2)))})[0]


def test_states_and_missing_values_follow_the_dense_posterior():
    grid, values = grid_for(np.ones((3, 3)))
    means, loadings = [INIT_MEAN], [np.eye(2, 18)]
    for step, (h, mode) in enumerate(zip(STEPS, [0, 1, 1, 2], strict=True)):
        F = np.eye(2) + A[mode] * h
        means.append(F @ means[-1] + B[mode] * h)
        loadings.append(F @ loadings[-1] + np.eye(2, 18, 2 * step + 2))
    for row, node in enumerate([0, 2, 2, 4]):
        means.append(means[node])
        loadings.append(loadings[node] + np.eye(2, 18, 10 + 2 * row))
    shocks = linalg.block_diag(INIT_COV, *D[[0, 1, 1, 2]] * STEPS[:, None, None], *[NOISE] * 4)
    mean, cov = np.hstack(means), np.vstack(loadings) @ shocks @ np.vstack(loadings).T
    data = np.append(np.full(10, np.nan), X)
    seen = ~np.isnan(data)
    gain = cov[~seen][:, seen] @ np.linalg.inv(cov[seen][:, seen])
    mean = mean[~seen] + gain @ (data[seen] - mean[seen])
    cov = cov[~seen][:, ~seen] - gain @ cov[seen][:, ~seen]

    work, rng, count = grid.workspace(), np.random.default_rng(0), 10_000
    draws = np.empty((count, len(mean)))
    for draw in draws:
        sweep_paths(grid.problem, values, PATH, work, rng)
        draw[:] = np.append(work.states, work.completed)[~seen]
    sd = np.sqrt(cov.diagonal())
    assert np.abs((draws.mean(0) - mean) / sd).max() < 4.5 / np.sqrt(count)
    assert np.abs((np.cov(draws.T) - cov) / np.outer(sd, sd)).max() < 4.5 * np.sqrt(2 / count)


@pytest.mark.parametrize("speed", [0.3, 12.0])
def test_modes_follow_the_master_equation_between_and_at_the_nodes(speed):
    rates = speed * np.array([[0, 1.0, 0], [0.3, 0, 2.0], [1.5, 0, 0]])
    generator = rates - np.diag(rates.sum(1))
    grid, values = grid_for(rates)
    work = grid.workspace()
    work.states[:] = [[0.0, 0.0], [0.1, 0.1], [-0.1, 0.2], [0.0, 1.3], [0.2, 0.9]]

    # The reference chain takes each step in two halves, so that it also sees inside the steps.
    moves = []
    for h, state, after in zip(STEPS, work.states, work.states[1:], strict=False):
        means = state + (A @ state + B) * h
        fits = [stats.multivariate_normal(means[k], D[k] * h).pdf(after) for k in range(3)]
        moves += [np.diag(fits) @ linalg.expm(generator * h / 2), linalg.expm(generator * h / 2)]
    forward, backward = [INIT_PROBS], [np.ones(3)]
    for move, mirrored in zip(moves, moves[::-1], strict=True):
        forward.append(forward[-1] @ move)
        backward.insert(0, mirrored @ backward[0])
    pairs = np.einsum("ti,tij,tj->tij", forward[:-1], moves, backward[1:]) / forward[-1].sum()

    times, count = np.append(0, np.cumsum(np.repeat(STEPS / 2, 2))), 10_000
    coefficients, rng = euler_coefficients(grid.problem, values), np.random.default_rng(0)
    counts = np.zeros(pairs.shape, int)
    for _ in range(count):
        path = draw_grid_path(grid.problem, values, *coefficients, work, rng)
        assert (rates[path.modes[:-1], path.modes[1:]] > 0).all()
        modes = path.modes[np.searchsorted(path.times, times, "right") - 1]
        counts[np.arange(8), modes[:-1], modes[1:]] += 1
    law = stats.binom(count, pairs)
    assert np.minimum(law.cdf(counts), law.sf(counts - 1)).min() > 1e-5


@pytest.mark.parametrize(("n", "dof"), [(1, 3.0), (2, 4.0), (3, 200.0)])
def test_langevin_steps_move_and_keep_the_inverse_wishart(n, dof):
    law, rng = stats.invwishart(dof, dof * np.eye(n)), np.random.default_rng(0)
    before = np.linalg.cholesky(law.rvs(3000, random_state=1).reshape(-1, n, n))
    after = before
    for _ in range(10):
        after = np.array([langevin_step(root, dof, rng) for root in after])
    assert (after != before).any((1, 2)).mean() > 0.95
    covs, reference = after @ after.mT, law.rvs(30_000, random_state=2).reshape(-1, n, n)
    for i, j in zip(*np.tril_indices(n), strict=True):
        assert stats.ks_2samp(covs[:, i, j], reference[:, i, j]).pvalue > 1e-4


def test_cholesky_kernels_match_numpy():
    matrix = linalg.block_diag(D[0], stats.wishart(5, np.eye(4)).rvs(random_state=0))
    np.testing.assert_allclose(factorise(matrix), np.linalg.cholesky(matrix))
    inverses, log_dets = invert_covariances(np.stack([matrix, -matrix]))
    np.testing.assert_allclose(inverses[0], np.linalg.inv(matrix))
    np.testing.assert_allclose(log_dets, [np.linalg.slogdet(matrix)[1], np.nan])
