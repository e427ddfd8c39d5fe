"""Starts that are stationary, or that depend on the first mode."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.exceptions import SamplingError
from scipy import linalg

import pymc_ssde as ssde
from pymc_ssde.chain.routes import routes_of
from pymc_ssde.distributions.switching_sde import parameters_of
from pymc_ssde.ops.evaluation import value_of
from pymc_ssde.ops.stationary import stationary_law, stationary_shares

from monte_carlo import assert_mean, sample
from panels import stationary

RNG = np.random.default_rng(0)
START = {"init_mean": "stationary", "init_cov": "stationary"}
ROWS = {"times": [0, 0, 1, 1, 2, 2], "series": list("bababa")}
CHAINS = {
    "full": RNG.gamma(2, 1, (4, 4)) * (1 - np.eye(4)),
    "a cycle": np.roll(np.diag([1.0, 2, 3]), 1, axis=1),
    "mode 0 is left for good": np.array([[0, 1, 0.5], [0, 0, 2], [0, 3, 0]]),
    "mode 2 is left for good": np.array([[0, 1, 0], [2, 0, 0], [0, 3.0, 0]]),
}


@pytest.mark.parametrize("name", CHAINS)
def test_shares_and_their_gradient(name):
    rates, first = CHAINS[name], np.zeros(1, int)

    def shares(logs):
        matrices = pt.specify_shape((rates * pt.exp(logs))[None], (1, *rates.shape))
        return stationary_shares(matrices, first)

    np.testing.assert_allclose(value_of(shares(0 * rates))[0], stationary(rates), atol=1e-14)
    pytensor.gradient.verify_grad(shares, [0 * rates], rng=RNG)


def test_a_rare_mode_keeps_its_precision():
    rates = pt.constant([[[0, 1e-30, 0], [1.0, 0, 1e-30], [0, 1.0, 0]]])
    np.testing.assert_allclose(value_of(stationary_shares(rates, [0])), [[1, 1e-30, 1e-60]], 1e-14)


DRIFTS = {
    "scalar": [[-0.3]],
    "spiral": [[-0.01, 2], [-2, -0.01]],
    "defective": [[-1, 1], [0, -1.0]],
    "an oscillator with a growing coordinate": [[0.5, 1], [-4, -1]],
    "stiff": [[-1e4, 1], [0, -1e-2]],
}


@pytest.mark.parametrize("name", DRIFTS)
def test_moments_and_their_gradient(name):
    A = np.array(DRIFTS[name])
    b, Q = RNG.normal(size=len(A)), RNG.normal(size=(len(A), 1))

    def moments(scale, drift, factor):
        tensors = A * scale, drift, factor @ factor.T
        shapes = A.shape, b.shape, A.shape
        full = (pt.specify_shape(t, s)[None, None] for t, s in zip(tensors, shapes, strict=True))
        return pt.concatenate([m.ravel() for m in stationary_law(*full)])

    expected = [-linalg.solve(A, b), linalg.solve_continuous_lyapunov(A, -Q @ Q.T).ravel()]
    found = value_of(moments(*map(pt.constant, (np.ones(A.shape), b, Q))))
    np.testing.assert_allclose(found, np.concatenate(expected), 1e-9)
    pytensor.gradient.verify_grad(moments, [np.ones(A.shape), b, Q], rng=RNG)


def test_each_series_starts_under_the_parameters_of_its_first_row():
    rates = np.array([[[0, 1], [3, 0]], [[0, 4], [1, 0]], [[0, 0], [0, 0]]])
    A, level = -np.array([[1, 2], [4, 0.5], [0, 0]]), np.array([[-3, 3], [5, 1], [0, 0]])
    group = [0, 1, 2, 2, 2, 2]
    with pm.Model():
        z = ssde.MarkovJumpProcess("z", rates, init_probs="stationary", group=group, **ROWS)
        y = ssde.SwitchingSDE("y", z, A=A, b=-A * level, D=2, group=group, **START)
    modes, states = (own[None, :, :2] for own in pm.draw([z, y], 2000, random_seed=1))
    assert_mean(modes == 1, [0.25, 0.8])
    errors = (states - level[[0, 1], modes]) * np.sqrt(-A[[0, 1], modes])
    assert_mean(np.stack([errors, errors**2], -1), [0, 1])


@pytest.mark.parametrize(
    ("rates", "cause"),
    [
        (lambda: [1, 0], "ends in mode 1"),
        (lambda: np.zeros((2, 2)), "never reach each other"),
        (lambda: pm.Exponential("r") * np.kron(np.eye(2), np.ones((2, 2))), "never reach"),
    ],
)
def test_a_chain_without_a_stationary_law_is_refused(rates, cause):
    with pm.Model(), pytest.raises(ValueError, match=f"no stationary law.*{cause}"):
        ssde.MarkovJumpProcess("z", rates(), init_probs="stationary", **ROWS)


@pytest.mark.parametrize(
    "A",
    [
        lambda: [-1, 0],
        lambda: [-1, 0.1],
        lambda: [-pm.Exponential("decay"), 0],
        lambda: [-np.eye(2), [[0, 1], [-1, 0]]],
        lambda: [-np.eye(2), pt.stacklists([[0, 1], [0, -pm.Exponential("drag")]])],
    ],
)
@pytest.mark.parametrize("name", START)
def test_a_mode_without_a_stationary_law_is_refused(A, name):
    start = {"init_mean": 0, "init_cov": 1, name: "stationary"}
    with pm.Model(), pytest.raises(ValueError, match=f"`{name}`.*mode 1 has no stationary law"):
        z = ssde.MarkovJumpProcess("z", [1, 1], **ROWS)
        ssde.SwitchingSDE("y", z, A=A(), b=0, D=1, **start)


def test_so_is_one_that_its_prior_makes_unstable(interpreted):
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", [1, 1], **ROWS)
        y = ssde.SwitchingSDE(
            "y", z, A=pm.Exponential("A"), b=0, D=1, init_mean="stationary", init_cov=1
        )
    with pytest.raises((ValueError, SamplingError), match="no stationary law"):
        sample(model, 2, 2, 1)
    with pytest.raises(ValueError, match="no stationary law"):
        pm.draw(y)


def test_a_misspelt_word_is_named():
    with pm.Model(), pytest.raises(ValueError, match="`init_probs` is 'steady'.*stationary"):
        ssde.MarkovJumpProcess("z", [1, 1], init_probs="steady", **ROWS)


def test_the_papers_sampler_refuses_such_starts_and_known_modes():
    for of_z, of_y, cause in [
        ({"init_probs": "stationary"}, {}, "init_probs"),
        ({}, START, "start depends on the first mode"),
        ({"observed": [0, 1] * 3}, {}, "known modes"),
    ]:
        with pm.Model(), pytest.raises(ValueError, match=cause):
            z = ssde.MarkovJumpProcess("z", pm.Gamma("rates", 2, 2, shape=2), **ROWS, **of_z)
            y = ssde.SwitchingSDE("y", z, A=-1, b=0, D=1, **{"init_mean": 0, "init_cov": 1} | of_y)
            pm.Normal("x", y, 1, observed=np.zeros(6))
            ssde.GridGibbs(0.1)


# Series "a" comes first, and starts in row 1.
STARTS = {
    "first rows": (True, lambda level, z: level[z[[1, 0]]]),
    "indexed afterwards": (True, lambda level, z: (2 * level[z])[1::-1] + np.array([0, 1])),
    "one series alone": (True, lambda level, z: pt.stack([level[z[1]], 0.5])),
    "each other's first rows": (False, lambda level, z: level[z[:2]]),
    "one first row for both": (False, lambda level, z: level[z[1]]),
    "later rows": (False, lambda level, z: level[z[[3, 2]]]),
    "a mean of first rows": (False, lambda level, z: level[z[:2]].mean()),
    "rows that may change": (False, lambda level, z: level[z[pm.Data("rows", np.array([1, 0]))]]),
    "named, for pm.do": (False, lambda level, z: pm.Deterministic("start", level[z[[1, 0]]])),
    "through a variable": (False, lambda level, z: pm.Normal("start", level[z[[1, 0]]])),
}


@pytest.mark.parametrize("name", STARTS)
def test_only_a_start_by_the_series_own_first_mode_is_tabulated(name):
    tabulated, start = STARTS[name]
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", [1, 1], **ROWS)
        mean = start(pm.Normal("level", shape=2), z)
        y = ssde.SwitchingSDE("y", z, A=-1, b=0, D=1, init_mean=mean, init_cov=0)
    assert (parameters_of(y).init_mean.type.shape[1] == 2) == tabulated
    wanted, found = pm.draw([mean * np.ones(2), y[[1, 0]]], 20, random_seed=1)
    np.testing.assert_allclose(found, wanted)
    if tabulated:
        assert routes_of(model)[0].process.diffusions[0].rv is y
