import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.logprob.utils import ParameterValueError
from pymc.pytensorf import compile as compile_graph
from scipy import stats
from scipy.optimize import approx_fprime

import pymc_ssde as ssde
from pymc_ssde.ops.covariance import invert
from pymc_ssde.symbolic.evaluation import value_of

SCALE = np.array([[2.0, 0.6, -0.3], [0.6, 1.0, 0.2], [-0.3, 0.2, 0.5]])
PYTHON = "FAST_COMPILE"


def log_density(dist, value):
    return pm.logp(dist, value).eval(mode=PYTHON)


@pytest.mark.parametrize("n", [1, 2, 3])
def test_log_density_matches_scipy_over_a_batch(n):
    nu, scales = np.array([[n - 0.5], [7.0]]), np.stack([SCALE[:n, :n], 1e-6 * SCALE[-n:, -n:]])
    values = stats.invwishart(n + 2, SCALE[:n, :n]).rvs(4, random_state=0).reshape(2, 2, n, n)
    expected = [
        [stats.invwishart(nu[i, 0], scales[j]).logpdf(values[i, j]) for j in range(2)]
        for i in range(2)
    ]
    np.testing.assert_allclose(log_density(ssde.InverseWishart.dist(nu, scales), values), expected)


def test_no_density_outside_the_support():
    dist = ssde.InverseWishart.dist(4, np.eye(2))
    assert log_density(dist, np.array([[1.0, 2.0], [2.0, 1.0]])) == -np.inf
    assert log_density(dist, -np.eye(2)) == -np.inf
    assert log_density(dist, np.array([[1.0, 0.5], [0.0, 1.0]])) == -np.inf
    nu = pt.scalar()
    with pytest.raises(ParameterValueError):
        pm.logp(ssde.InverseWishart.dist(nu, np.eye(2)), np.eye(2)).eval({nu: 0.9}, mode=PYTHON)


def test_draws_match_scipy():
    nu = np.array([2.5, 9.0])
    dist = ssde.InverseWishart.dist(nu, SCALE, shape=(2000, 2, 3, 3))
    draws = pm.draw(dist, random_seed=0, mode=PYTHON)
    for index in range(2):
        reference = stats.invwishart(nu[index], SCALE).rvs(20_000, random_state=1)
        for i, j in zip(*np.tril_indices(3), strict=True):
            assert stats.ks_2samp(draws[:, index, i, j], reference[:, i, j]).pvalue > 1e-4


def test_shape_and_support_point():
    with pm.Model(coords={"mode": range(4), "a": range(3), "b": range(3)}) as model:
        ssde.InverseWishart("by_dims", 2.5, SCALE, dims=("mode", "a", "b"), default_transform=None)
        ssde.InverseWishart("by_nu", [4.0, 5.0], SCALE)
    point = model.initial_point()
    np.testing.assert_allclose(point["by_dims"], np.broadcast_to(SCALE / 2.5, (4, 3, 3)))
    assert point["by_nu_cholesky__"].shape == (2, 6)


@pytest.mark.parametrize("n", [1, 3])
def test_transform_inverts_and_has_the_right_jacobian(n):
    with pm.Model() as model:
        rv = ssde.InverseWishart("cov", 5, SCALE[:n, :n])
    transform, inputs = model.rvs_to_transforms[rv], rv.owner.inputs
    free = np.random.default_rng(0).normal(size=n * (n + 1) // 2)

    def backward(value):
        return value_of(transform.backward(pt.constant(value), *inputs))

    np.testing.assert_allclose(value_of(transform.forward(backward(free), *inputs)), free)
    jacobian = approx_fprime(free, lambda value: backward(value)[np.tril_indices(n)])
    log_det = np.linalg.slogdet(np.atleast_2d(jacobian))[1]
    assert value_of(transform.log_jac_det(pt.constant(free), *inputs)) == pytest.approx(
        log_det, abs=1e-5
    )


def test_gradient_in_the_value_and_in_both_parameters():
    with pm.Model() as model:
        scale = ssde.InverseWishart("scale", 6, SCALE[:2, :2])
        ssde.InverseWishart("cov", 2 + pm.Exponential("extra", 1), scale, shape=(2, 2, 2))
    function = model.logp_dlogp_function(ravel_inputs=True, mode=PYTHON)._pytensor_function
    position = np.random.default_rng(0).normal(size=10) / 2
    numerical = approx_fprime(position, lambda at: function(at)[0])
    np.testing.assert_allclose(function(position)[1], numerical, rtol=1e-4, atol=1e-4)


def test_numba_needs_no_object_mode():
    with pm.Model() as model:
        cov = ssde.InverseWishart("cov", 5, SCALE, shape=(2, 3, 3))
    stack = pt.tensor(shape=(2, 3, 3))
    with warnings.catch_warnings():
        # PyTensor warns as it builds a function, whereas Numba compiles it on the first call.
        warnings.filterwarnings("error", ".*object mode")
        compile_graph(model.value_vars, [model.logp(), model.dlogp(), cov], mode="NUMBA")
        function = compile_graph([stack], invert(stack), mode="NUMBA")
    inverse, log_det = function(np.stack([SCALE, -SCALE]))
    np.testing.assert_allclose(inverse[0], np.linalg.inv(SCALE))
    np.testing.assert_allclose(log_det, [np.linalg.slogdet(SCALE)[1], np.nan])


@pytest.mark.slow
def test_numba_draws_and_nuts_agree_with_the_mean():
    with pm.Model(), warnings.catch_warnings():
        warnings.filterwarnings("error", ".*object mode")
        cov = ssde.InverseWishart("cov", 12, SCALE)
        direct = pm.draw(cov, 2000, random_seed=0, mode="NUMBA")
        idata = pm.sample(2000, chains=1, random_seed=0, compile_kwargs={"mode": "NUMBA"})
    error = direct.std(0) / np.sqrt(2000)
    assert (np.abs(direct.mean(0) - SCALE / 8) < 4.5 * error).all()
    error = pm.stats.mcse(idata)["cov"].values
    assert (np.abs(idata.posterior["cov"].values[0].mean(0) - SCALE / 8) < 4.5 * error).all()


@pytest.mark.parametrize(
    ("nu", "scale", "message"),
    [
        (1.0, np.eye(2), "`nu` is 1.0"),
        (4, 1.0, "`scale` has shape"),
        (4, np.ones((2, 3)), "`scale` has shape"),
        (4, np.ones((2, 2)), "`scale` must be positive definite"),
        (4, [[1, 0], [0.5, 1]], "`scale`.*not symmetric"),
        (np.nan, np.eye(2), "`nu` must be finite"),
    ],
)
def test_bad_parameters(nu, scale, message):
    with pytest.raises(ValueError, match=message):
        ssde.InverseWishart.dist(nu, scale)
