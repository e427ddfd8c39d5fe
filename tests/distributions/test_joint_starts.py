"""Several stationary SDEs of one z, which must start as the same model written as one SDE does."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import linalg, stats

import pymc_ssde as ssde
from pymc_ssde.chain.routes import routes_of
from pymc_ssde.ops.stationary import JointStart
from pymc_ssde.reading.processes import find_processes
from pymc_ssde.symbolic.evaluation import value_of

from monte_carlo import assert_mean, sample
from oracles import dense_prior
from panels import conditional_moments
from traces import repeated

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

START = {"init_mean": "stationary", "init_cov": "stationary"}
RATES, TIMES, MODES = np.array([[0, 0.7], [0.4, 0]]), np.array([0, 0.5, 1.2]), np.array([0, 1, 1])
# The SDEs u, v and w side by side, of which v is planar.
AXES = {"u": 0, "v": slice(1, 3), "w": 3}
A = np.array([linalg.block_diag(-a, [[-1, a], [0, -0.5]], -2 * a) for a in (0.4, 0.9)])
B = np.array([[0, 1, -1, 2], [2, 0, 1, -1.0]])
D = np.array([np.diag([0.1, 0.2, 0.05, 0.1])] * 2)
SEEN = np.random.default_rng(0).normal([2, 1, 0, 0.5], 0.5, (3, 4))


def declare(name, z, speed=1.0, **options):
    at = AXES[name]
    sde = {"A": speed * A[:, at, at], "b": B[:, at], "D": D[:, at, at]}
    return ssde.SwitchingSDE(name, z, **sde, **START | options)


@pytest.mark.parametrize("missing", [False, True])
def test_the_conditional_start_and_its_gradient(missing):
    rng = np.random.default_rng(0)
    point = [rng.normal(size=shape) for shape in [(2, 3, 4), (2, 3, 4, 6), (2, 2)]]
    holes, given = np.array([np.nan if missing else 0, 0]), slice(int(missing), 2)

    def moments(*tensors):
        mean, factor, values = map(pt.specify_shape, tensors, [own.shape for own in point])
        found = JointStart(mean, factor @ factor.mT, values + holes).conditional()
        return pt.concatenate([own.ravel() for own in found])

    mean, cov = point[0][..., None], point[1] @ point[1].mT
    gain = cov[..., 2:, given] @ np.linalg.inv(cov[..., given, given])
    shift = gain @ (point[2][:, None, given, None] - mean[..., given, :])
    expected = mean[..., 2:, :] + shift, cov[..., 2:, 2:] - gain @ cov[..., given, 2:]
    found = value_of(moments(*map(pt.constant, point)))
    np.testing.assert_allclose(found, np.concatenate([own.ravel() for own in expected]))
    pytensor.gradient.verify_grad(moments, point, rng=rng)


def test_simulated_starts_are_correlated_given_the_mode():
    """The second series has other coefficients for w, and v has a mean of its own."""
    rows, factors = {"times": [0, 0], "series": ["b", "a"]}, np.array([[1], [3]])
    with pm.Model():
        z = ssde.MarkovJumpProcess("z", RATES, **rows)
        u, v = declare("u", z), declare("v", z, init_mean=[5, 6])
        sde = {"A": factors * A[:, 3, 3], "b": B[:, 3], "D": D[:, 3, 3]}
        w = ssde.SwitchingSDE("w", z, **sde, group=[0, 1], **START)
    modes, *states = pm.draw([z, u[:, None], v, w[:, None]], 1000, random_seed=1)
    for row, factor in enumerate(factors.ravel()):
        mean, cov = conditional_moments(RATES, A * [1, 1, 1, factor], B, D)
        mean[:, 1:3], own = [5, 6], modes[:, row]
        errors = np.concatenate(states, -1)[:, row] - mean[own]
        white = np.linalg.solve(np.linalg.cholesky(cov)[own], errors[..., None])
        assert_mean(white[None], 0)
        assert_mean((white @ white.mT)[None], np.eye(4))


@pytest.mark.parametrize("u_is", ["observed", "partly observed", "hidden"])
def test_the_density_is_that_of_one_dense_normal(u_is, interpreted):
    seen, noise = SEEN.copy(), np.array([0.3 * (u_is == "hidden"), 0.3, 0.3, 0])
    seen[0, 0] = np.nan if u_is == "partly observed" else seen[0, 0]
    with pm.Model() as model:
        logs = pm.Flat("logs", shape=2)
        known = {"times": TIMES, "observed": MODES, "entered": True}
        z = ssde.MarkovJumpProcess("z", RATES * pt.exp(logs[0]), **known)
        u = declare("u", z, pt.exp(logs[1]), observed=None if u_is == "hidden" else seen[:, 0])
        pm.Normal("x", declare("v", z, pt.exp(logs[1])), 0.3, observed=seen[:, 1:3])
        declare("w", z, pt.exp(logs[1]), observed=seen[:, 3])
        if u_is == "hidden":
            pm.Normal("x_u", u, 0.3, observed=seen[:, 0])
        step = ssde.MarginalNUTS()
    [route], present = routes_of(model), ~np.isnan(seen.ravel())
    assert len(route.process.diffusions) == 3 and type(route).__name__ == "Integrated"

    def prior(logs):
        rates, drift = RATES * np.exp(logs[0]), A * np.exp(logs[1])
        means, covs = conditional_moments(rates, drift, B, D)
        of_path = np.log(0.5 * rates[0, 1]) - 0.5 * rates[0, 1] - 0.7 * rates[1, 0]
        return of_path, *dense_prior(TIMES, TIMES, MODES, drift, B, D, means[0], covs[0])

    def expected(logs):
        of_path, mean, cov = prior(logs)
        cov = (cov + np.diag(np.tile(noise**2, 3)))[np.ix_(present, present)]
        return of_path + stats.multivariate_normal(mean[present], cov).logpdf(seen.ravel()[present])

    current, at = route.open(model.initial_point(), step._chain), np.array([0.3, -0.2])
    levels, gradients = step._updates[0].samplers[0].density(current)(np.array([at, 0 * at]))
    assert levels[0] - levels[1] == pytest.approx(expected(at) - expected(0 * at), rel=1e-8)
    differences = [(expected(at + h) - expected(at - h)) / 2e-5 for h in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(gradients[0], differences, 1e-6)

    states = {"u": SEEN[:, 0], "u_unobserved": SEEN[:1, 0], "v": SEEN[:, 1:3], "logs": at}
    point = {name: states.get(name, value) for name, value in model.initial_point().items()}
    logp = model.compile_logp(list(route.process.cells))(point)
    assert logp == pytest.approx(stats.multivariate_normal(*prior(at)[1:]).logpdf(SEEN.ravel()))


def test_one_sde_tells_of_the_start_of_another(interpreted):
    """Only u is measured, at one time, so all that v and w learn comes from their joint start."""
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", RATES, times=[0], init_probs="stationary")
        u, _, _ = (declare(name, z) for name in AXES)
        pm.Normal("x", u, 0.2, observed=[1.0])
        score = ssde.filter_forward(idata := sample(model, 600, 20, 1), thin=30, random_seed=1)
    mean, cov = conditional_moments(RATES, A, B, D)
    variance = cov[:, 0, 0] + 0.04
    weights = np.array([4, 7]) / 11 * stats.norm.pdf(1, mean[:, 0], np.sqrt(variance))
    expected = weights @ (mean + cov[:, 0] * ((1 - mean[:, 0]) / variance)[:, None]) / weights.sum()
    for name, at in AXES.items():
        assert_mean(idata.posterior[name][:, :, 0], expected[at])
    assert_mean(np.exp(score["log_predictive"]), weights.sum(), least_effective=5)


def test_sdes_without_noise_may_determine_each_other(interpreted):
    with pm.Model() as model:
        z, decay = ssde.MarkovJumpProcess("z", RATES, times=TIMES), pm.LogNormal("decay")
        u, v = (
            ssde.SwitchingSDE(name, z, A=-decay, b=[0, load], D=0, **START)
            for name, load in [("u", 1), ("v", 3)]
        )
        pm.Normal("x", u + v, 0.5, observed=SEEN[:, 0])
    prior = pm.draw([u, v], 10, random_seed=1)
    np.testing.assert_allclose(prior[1], 3 * prior[0], atol=1e-6)
    posterior = sample(model, 10, 10, 1).posterior
    np.testing.assert_allclose(posterior["v"], 3 * posterior["u"], atol=1e-6)


def test_a_partner_that_is_replaced_counts_as_given():
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", RATES, times=TIMES)
        for name in AXES:
            declare(name, z)

    def partners(model):
        return {d.name: len(d.partners) for p in find_processes(model) for d in p.diffusions}

    assert partners(pm.observe(model, {"u": SEEN[:, 0]})) == {"u": 0, "v": 1, "w": 2}
    assert partners(pm.do(model, {"z": np.int8(MODES)})) == {"u": 0, "v": 1, "w": 2}
    assert partners(pm.do(model, {"w": SEEN[:, 3]})) == {"u": 0, "v": 1}
    assert partners(pm.do(model, {"u": SEEN[:, 0]})) == {"v": 0}


def test_partners_can_be_averaged_decoded_and_relabelled(interpreted):
    draw = {"rates": [0.5, 2.0], "b": [1.0, -1.0], "load": [0.0, 3.0]}
    with pm.Model():
        rates, b, load = (pm.Normal(name, 1, shape=2) for name in draw)
        z = ssde.MarkovJumpProcess("z", rates**2, times=TIMES, exposure=0.3)
        u = ssde.SwitchingSDE("u", z, A=-1, b=b, D=0.1, **START)
        v = ssde.SwitchingSDE("v", z, A=-2, b=load, D=0.1, **START)
        pm.Normal("x", u + ssde.average(v), 0.5, observed=SEEN[:, 0])
        renamed = ssde.relabel(ssde.decode(repeated(2, **draw), sweeps=1), "b").posterior
    for name, values in draw.items():
        np.testing.assert_array_equal(renamed[name][0, 0], values[::-1])
