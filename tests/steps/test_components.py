"""SDEs whose coordinates fall into independent components, against dense Gaussians."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_ssde as ssde
from pymc_ssde.chain.routes import routes_of
from pymc_ssde.kernels.densities.assembly import condition_on, log_density
from pymc_ssde.kernels.jit.compilation import kernel
from pymc_ssde.kernels.linalg.arrays import Path

from monte_carlo import assert_moments, sample
from oracles import dense_prior

TIMES = np.r_[0.3 * np.arange(14), 4.2, 4.2, 9.0, 9.01]  # a usual gap, a tie and a long gap
X = np.random.default_rng(0).normal(size=(len(TIMES), 2)).cumsum(axis=0)
PATH = Path(np.array([0.0, 0.55, 1.2, 6.0]), np.array([1, 0, 1, 0]), np.array([0, 4]))
SLOPE, VELOCITY = np.eye(2, k=1), np.diag([0.0, 1.0])


def track(drags, rates=(0.5, 0.5)):
    """Two axes of position and velocity, each with its drag by mode."""
    z, places = ssde.MarkovJumpProcess("z", rates, times=TIMES), []
    for name, drag in zip(("east", "north"), drags, strict=True):
        drift = {"A": SLOPE - drag[:, None, None] * VELOCITY, "b": drag[:, None] * VELOCITY[1]}
        Q = pt.sqrt(drag)[:, None, None] * VELOCITY[:, 1:]
        places.append(ssde.SwitchingSDE(name, z, **drift, Q=Q, init_mean=[0, 0], init_cov=1)[:, 0])
    pm.Normal("x", pt.stack(places, axis=1), 0.5, observed=X)


def four(A, D):
    z = ssde.MarkovJumpProcess("z", [0.5, 0.5], times=TIMES)
    y = ssde.SwitchingSDE("y", z, A=A, b=pm.Normal("b", shape=(2, 4)), D=D, init_mean=0, init_cov=1)
    pm.Normal("x", y[:, :2] + y[:, 2:], 0.5, observed=X)


def positive(name, *shape):
    return pm.LogNormal(name, shape=shape)


CASES = {
    "alike": (lambda: track([positive("drag", 2)] * 2), (2, 1)),
    "unlike": (lambda: track([positive("drag", 2), positive("other", 2)]), (2, 2)),
    "diagonal": (lambda: four(-positive("decay", 2, 1, 4) * np.eye(4), np.eye(4)), (1, 4)),
    "tied by noise": (lambda: four(-positive("decay") * np.eye(4), np.eye(4) + 0.1), None),
    "tied by drift": (lambda: four(np.eye(4, k=1) - np.eye(4), positive("D") * np.eye(4)), None),
}


@kernel
def at_second_call(earlier, values, path, indices):
    work, gradient = condition_on(path, indices, True), np.zeros(len(values))
    log_density(earlier, work, np.zeros(len(values)))
    return log_density(values, work, gradient), gradient


def packed(case):
    with pm.Model() as model:
        CASES[case][0]()
    return model, routes_of(model)[0].layout.packed


@pytest.mark.parametrize("case", CASES)
def test_components_are_found_where_nothing_ties_them(case, interpreted):
    split = packed(case)[1].indices.split
    assert (split and (len(split.size), split.n_distinct)) == CASES[case][1]


@pytest.mark.long
@pytest.mark.parametrize("case", ["alike", "unlike", "diagonal"])
def test_the_density_and_its_gradient_are_those_of_the_whole(case, interpreted):
    (model, own), rng = packed(case), np.random.default_rng(1)
    points = [{k: rng.normal(size=v.shape) for k, v in model.initial_point().items()} for _ in "ab"]
    values = [own.completed(own.constants(), point) for point in points]
    whole, split = (
        at_second_call(*values, PATH, indices)
        for indices in (own.indices._replace(split=None), own.indices)
    )
    assert split[0] == pytest.approx(whole[0], rel=1e-11)
    varying = slice(own.indices.n_varying)
    np.testing.assert_allclose(split[1][varying], whole[1][varying], 1e-8, 1e-9)


@pytest.mark.long
def test_the_posterior_is_that_of_a_dense_gaussian():
    with pm.Model() as model:
        track([pm.LogNormal("drag")[None]] * 2, [[0]])
    logs = np.linspace(-4, 5, 181)
    weights = stats.norm.logpdf(logs)
    for number, drag in enumerate(np.exp(logs)):
        coefficients = [SLOPE - drag * VELOCITY], [drag * VELOCITY[1]], [drag * VELOCITY]
        mean, cov = dense_prior(TIMES, [0.0], [0], *map(np.array, coefficients), [0, 0], np.eye(2))
        seen = np.ravel(mean)[::2], cov[::2, ::2] + 0.25 * np.eye(len(TIMES))
        weights[number] += stats.multivariate_normal(*seen).logpdf(X.T).sum()
    weights = np.exp(weights - weights.max())
    mean = np.average(logs, weights=weights)
    sd = np.average((logs - mean) ** 2, weights=weights) ** 0.5
    assert_moments(np.log(sample(model).posterior["drag"]), mean, sd)
