"""Data in priors, shapes that vary, and Ops of the user's own, through `pm.sample`."""

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor.tensor as pt
import pytest
from pymc.exceptions import SamplingError
from pytensor.graph.basic import Apply

import pymc_ssde as ssde
from pymc_ssde._compat import DifferentiableOp

from monte_carlo import assert_matches_weighted, assert_moments, sample

pytestmark = pytest.mark.filterwarnings("ignore:Numba will use object mode")

TIMES, X = np.array([0, 0.4, 1, 1.5, 2.3, 3]), np.full(6, 2.0)
COV = 0.025 * (np.exp(-abs(TIMES - TIMES[:, None])) + np.exp(-TIMES - TIMES[:, None]))
PRECISION = np.linalg.inv(COV + 0.3**2 * np.eye(6)).sum()
"""Of the data about a shift of y."""


def shifted_by(shift):
    z = ssde.MarkovJumpProcess("z", [0.5, 0.5], times=TIMES)
    y = ssde.SwitchingSDE("y", z, A=-1, b=0, D=0.05, init_mean=0, init_cov=0.05)
    pm.Normal("x", y + shift, 0.3, observed=X)


def assert_conjugate(idata, scale):
    precision = PRECISION + scale**-2
    assert_moments(idata.posterior["w"], 2 * PRECISION / precision, precision**-0.5)


@pytest.mark.long
def test_data_in_a_prior_are_followed_from_fit_to_fit():
    with pm.Model() as model:
        shifted_by(pm.Normal("w", 0, pm.Data("scale", 2.0)))
        assert_conjugate(sample(model), 2.0)
        steps = [ssde.MarginalNUTS(), ssde.BFFB()]
        pm.set_data({"scale": 0.125})
    assert_conjugate(sample(model, step=steps), 0.125)
    assert_conjugate(sample(model), 0.125)


@pytest.mark.long
def test_so_are_data_with_named_axes(interpreted):
    with pm.Model() as model:
        shifted_by(pm.Normal("w", 0, pmd.Data("scale", np.array(2.0), dims=()).values))
        sample(model, 2, 2)
        pm.set_data({"scale": 0.125})
    assert_conjugate(sample(model, 300, 100), 0.125)


@pytest.mark.long
def test_a_hyperprior_fixed_by_do():
    with pm.Model() as model:
        shifted_by(pm.Normal("w", 0, pm.HalfNormal("scale")))
    assert_conjugate(sample(pm.do(model, {"scale": 0.125})), 0.125)


@pytest.mark.long
def test_data_in_priors_of_many_families():
    with pm.Model() as model:
        two, ones = pm.Data("two", 2.0), pm.Data("ones", np.ones(2))
        pm.Gamma("gamma", two, two)
        pm.Beta("beta", two, two)
        pm.Uniform("uniform", 0, two)
        pm.Dirichlet("dirichlet", two * ones)
        pm.MvNormal("vector", ones, pt.diag(two * ones))
        ssde.InverseWishart("matrix", 10 * two, 18 * pt.diag(ones[:1]))
        shifted_by(pm.Normal("w", 0, two))
    posterior = sample(model).posterior
    moments = {
        "gamma": (1, 0.5),
        "beta": (0.5, 0.05),
        "uniform": (1, 1 / 3),
        "dirichlet": (0.5, 0.05),
        "vector": (1, 2),
        "matrix": (1, 1 / 8),
    }
    for name, (mean, variance) in moments.items():
        assert_moments(posterior[name], mean, variance**0.5, name)


@pytest.mark.long
def test_a_shift_summed_over_a_mask():
    with pm.Model() as model:
        w = pm.Normal("w", shape=2)
        shifted_by(w[w > 0].sum())
    shifts = np.maximum(np.random.default_rng(0).normal(size=(200_000, 2)), 0).sum(-1)
    found = np.maximum(sample(model, 1000).posterior["w"].values, 0).sum(-1)
    assert_matches_weighted(found, shifts, -0.5 * PRECISION * (shifts - 2) ** 2)


class Fragile(DifferentiableOp):
    """The identity, up to a limit."""

    __props__ = ("limit",)

    def __init__(self, limit):
        self.limit = limit

    def make_node(self, value):
        return Apply(self, [value], [value.type()])

    def perform(self, node, inputs, storage):
        if inputs[0] > self.limit:
            raise KeyError("no table for this value")
        storage[0][0] = inputs[0].copy()

    def pullback(self, inputs, outputs, cotangents):
        return cotangents


def test_a_model_that_keeps_raising_errors_is_stopped_in_tuning():
    with pm.Model() as model:
        shifted_by(Fragile(1.0)(pm.Normal("w")))
    with pytest.raises(SamplingError, match="KeyError.*no table for this value.*would be cut off"):
        sample(model, 100, 100, 1)


def test_an_exception_after_tuning_is_reported_and_keeps_the_draws(caplog):
    with pm.Model() as model:
        shifted_by(Fragile(2.0)(pm.Normal("w")))
    with pytest.warns(UserWarning, match="KeyError.*no table for this value.*may be cut off"):
        idata = sample(model, 100, 0, 1, nuts={"step_scale": 1.0})
    assert "no table for this value" in caplog.text
    assert idata.sample_stats["diverging"].any() and idata.posterior["w"].max() <= 2


class Positive(DifferentiableOp):
    """The positive entries of a vector, and a zero."""

    __props__ = ()

    def make_node(self, value):
        return Apply(self, [value], [pt.dvector()])

    def perform(self, node, inputs, storage):
        storage[0][0] = np.r_[inputs[0][inputs[0] > 0], 0.0]

    def pullback(self, inputs, outputs, cotangents):
        return [pt.where(inputs[0] > 0, cotangents[0][0], 0.0)]


@pytest.mark.long
def test_the_shape_of_an_unknown_op_is_not_trusted(interpreted):
    with pm.Model() as model:
        shifted_by(Positive()(pm.Normal("w", shape=1)).sum())
    idata = sample(model, 300, 100)
    assert_conjugate(idata, 1.0)


def test_a_gradient_that_fails_at_the_start_shows_its_exception(interpreted):
    with pm.Model() as model:
        pm.Potential("table", Fragile(2.0)(w := pm.Normal("w")))
        shifted_by(w)
        step = ssde.MarginalNUTS()
    with pytest.raises(SamplingError, match="not finite") as caught:
        step.step(model.initial_point() | {"w": np.array(3.0)})
    assert isinstance(caught.value.__cause__, KeyError)
