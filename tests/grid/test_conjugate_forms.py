"""Which ways to write a model `GridGibbs` takes, and how it refuses the others."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pymc_ssde as ssde

from grid_models import PLANAR, SCALAR, TIMES, by_hand, start

pytestmark = pytest.mark.long


@pytest.fixture(autouse=True)
def uncompiled_graphs():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def observe(mean=lambda z, y: y, scale=lambda z: 1.0, extra=lambda y: None, family=pm.Normal):
    def likelihood(z, y, sigma):
        family("x", mean(z, y), sigma * scale(z), observed=SCALAR)
        extra(y)

    return {"likelihood": likelihood}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rates": lambda: pm.LogNormal("k", shape=2)}, "`k`: rates must be constant or .* Gamma"),
        ({"rates": lambda: pm.Gamma("k", 2, pm.HalfNormal("h"), shape=2)}, "`k`.*depends on `h`"),
        ({"A": lambda: -pm.Normal("a", 1, shape=2)}, "`a`: A is a function of it"),
        ({"A": lambda: pt.minimum(pm.Normal("a", shape=2), 50)}, "`a`: A is a function of it"),
        ({"A": lambda: pt.abs(pm.Normal("a", shape=2))}, "`a`: A is a function of it"),
        (
            {"b": lambda: pm.Normal("b", [0, 1], transform=pm.distributions.transforms.ordered)},
            "`b`: its transform",
        ),
        ({"A": lambda: pt.maximum(pm.Normal("a", shape=2), -1e12)}, "`a`: A is a function of it"),
        ({"A": lambda: pt.sqrt(pm.Normal("a", shape=2) ** 2)}, "`a`: A is a function of it"),
        ({"A": lambda: abs(pm.Normal("a", shape=2) + 1e3) - 1e3}, "`a`: A is a function of it"),
        (
            {"sigma": lambda: pt.minimum(pm.InverseGamma("s", 2, 1), 1e12) ** 0.5},
            "`s`: the noise variance is a function",
        ),
        (
            {"rates": lambda: pm.Gamma("k", 2, pt.maximum(pm.Normal("h"), 99), shape=2)},
            "`k`.*depends on `h`",
        ),
        ({"b": lambda: (a := pm.Normal("a")) + 2.0 * (abs(a - 7) < 0.5)}, "`a`: b is a function"),
        (observe(mean=lambda z, y: y - pt.maximum(y - 1e12, 0)), "`y`: x is a function of it"),
        ({"b": lambda: (a := pm.Normal("a", shape=2)) * pt.sign(a * a[::-1])}, "`a`: b is a func"),
        ({"D": lambda: [0.0, 1.0]}, "`D`: it is singular"),
        ({"sigma": lambda: pm.InverseGamma("s", 2, 1)}, "`s`: the noise variance is a function"),
        ({"sigma": lambda: np.linspace(1, 2, 24)}, "`x`: its noise must be the same"),
        (observe(scale=lambda z: 1.0 + z), "`x`: it depends on the mode"),
        (observe(mean=lambda z, y: 2 * y), "`x`: its mean must be entries of `y`"),
        (observe(mean=lambda z, y: pt.maximum(y, -3)), "`x`: its mean must be entries of `y`"),
        (observe(mean=lambda z, y: pt.where(abs(y + 5) < 1, 0, y)), "`y`: x is a function of it"),
        (observe(family=pm.Laplace), "`x`: the data must be Normal"),
        (observe(extra=lambda y: pm.Potential("p", y.sum())), "`p`: a potential"),
        (observe(extra=lambda y: pm.Normal("w", y, observed=SCALAR)), "`w`: each entry"),
        (observe(extra=lambda y: pm.Normal("u")), "`u`: it is not a parameter"),
    ],
)
def test_names_the_variable_that_it_cannot_handle(changes, message):
    with by_hand(**changes), pytest.raises(ValueError, match=message):
        ssde.GridGibbs(dt=0.1)


def gamma_rates():
    return pm.Gamma("rates", 2, 8, shape=2)


def generator(rates):
    return rates - pt.diag(rates.sum(1))


@pytest.mark.parametrize(
    "changes",
    [
        {"likelihood": lambda z, y, sigma: pm.Normal("x", y, tau=1 / sigma**2, observed=SCALAR)},
        {"likelihood": lambda z, y, sigma: pm.Normal("x", 2 * y / 2, sigma, observed=SCALAR)},
        {"sigma": lambda: pm.InverseGamma("noise", 2, 0.1) ** 0.5},
        {"D": lambda: None, "Q": lambda: pt.sqrt(pm.InverseGamma("D", 2, 0.3, shape=2))},
        {
            "likelihood": lambda z, y, sigma: pm.Normal(
                "x", y - pm.Data("o", 0.0), sigma, observed=SCALAR
            )
        },
        {"A": lambda: pt.diag(pm.Normal("A", -1.5, 0.75, shape=2)).sum(0)},
        {"A": lambda: pt.where(np.ones(2, bool), pm.Normal("A", -1.5, 0.75, shape=2), 0)},
        {"A": lambda: pt.einsum("ij,j->i", np.eye(2), pm.Normal("A", -1.5, 0.75, shape=2))},
        {"rates": lambda: generator(pt.zeros((2, 2))[[0, 1], [1, 0]].inc(gamma_rates()))},
        {"rates": lambda: pt.fill_diagonal(gamma_rates()[:, None] * np.ones(2), 0)},
        {"sigma": lambda: pt.exp(0.5 * pt.log(pm.InverseGamma("noise", 2, 0.1)))},
    ],
)
def test_other_ways_to_write_a_conjugate_model(changes):
    found, expected = (start(by_hand(**own), 2)[0].problem.priors for own in (changes, {}))
    for own, other in zip(found[:2], expected[:2], strict=True):
        np.testing.assert_allclose(np.sort(own), np.sort(other))


def test_a_covariance_may_be_given_as_its_inverse():
    with pm.Model():
        z = ssde.MarkovJumpProcess("z", [1, 1], times=TIMES)
        y = ssde.SwitchingSDE("y", z, A=-np.eye(2), b=0, D=1, init_mean=0, init_cov=1)
        noise = ssde.InverseWishart("noise", 4, np.eye(2))
        pm.MvNormal("x", y, tau=pt.linalg.inv(noise), observed=PLANAR)
        assert len(start(pm.modelcontext(None), 1)[0].problem.priors.wisharts) == 1
