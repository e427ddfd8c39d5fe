"""Discrete parameters against dense Gaussians, and the models in which y would pin a parameter."""

import itertools

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_ssde as ssde
from pymc_ssde.chain.routes import routes_of

from monte_carlo import assert_matches_weighted, assert_mean, sample
from oracles import dense_prior, simulate

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

TIMES = np.array([0, 0.4, 1, 1.5, 2.3, 3])
X = np.array([0.1, 0.3, -0.2, 0.4, 0.5, 0.1])
SDE = {"A": -1.0, "b": 0.0, "D": 0.3, "init_mean": 0.0, "init_cov": 0.01}


def declare(name="", times=TIMES, **changes):
    z = ssde.MarkovJumpProcess(f"z{name}", [0.5, 0.5], times=times, max_jumps=40)
    sde = {**SDE, **{k: v(z) if callable(v) else v for k, v in changes.items()}}
    return ssde.SwitchingSDE(f"y{name}", z, **sde)


def log_evidence(x=X, sigma=0.2, shift=0.0, **changes):
    """Of an SDE that is the same in both modes."""
    A, b, D, mean, cov = (np.reshape(v, (1, 1, 1)) for v in {**SDE, **changes}.values())
    mean, cov = dense_prior(TIMES, [0], [0], A, b[0], D, mean[0, 0], cov[0])
    seen, cov = ~np.isnan(x), cov + np.diag(np.broadcast_to(sigma, 6) ** 2)
    return stats.multivariate_normal((mean + shift)[seen], cov[seen][:, seen]).logpdf(x[seen])


@pytest.mark.parametrize("start", [0, 1])
def test_a_switch_that_turns_the_noise_off(start):
    with pm.Model() as model:
        pm.Normal("x", declare(D=0.3 * pm.Bernoulli("k", 0.3)), 0.2, observed=X)
    idata = sample(model, initvals={"k": start})
    on = special.expit(special.logit(0.3) + log_evidence() - log_evidence(D=0))
    assert 0.2 < on < 0.8
    assert_mean(idata.posterior["k"] == 1, on)
    # y is drawn afresh under the value that the switch ends on.
    y, off = idata.posterior["y"].values, idata.posterior["k"].values == 0
    np.testing.assert_allclose(y[off], y[off][:, :1] * np.exp(-TIMES), atol=1e-9)
    assert 0.2 < idata.sample_stats["discrete_accept"].mean() < 1


@pytest.mark.long
def test_a_count():
    with pm.Model() as model:
        pm.Normal("x", declare(b=0.1 * pm.Poisson("k", 3)), 0.2, observed=X)
    counts = np.arange(20)
    logs = stats.poisson.logpmf(counts, 3) + [log_evidence(b=0.1 * k) for k in counts]
    assert_mean(sample(model, 4000).posterior["k"], special.softmax(logs) @ counts)


@pytest.mark.long
def test_categories_counts_and_flags_by_row_beside_a_free_level_and_a_gap():
    x, noises = np.array([0.1, 1.3, np.nan, 0.6, 0.9, 0.8]), np.array([0.0, 0.1, 1.0])
    with pm.Model() as model:
        kind, pushes = pm.Categorical("kind", [0.5, 0.3, 0.2]), pm.Poisson("pushes", 2)
        y = declare(D=pt.constant(noises)[kind], b=0.3 * pushes)
        sigma = pt.concatenate([0.2 + pm.Bernoulli("odd", 0.3, shape=2), np.full(4, 0.2)])
        pm.Normal("x", y + pm.Normal("level", 0, 0.2), sigma, observed=x)
    posterior = sample(model, 1000, 300).posterior
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    cases = np.array(list(itertools.product(range(3), range(12), (0, 1), (0, 1), range(5))))
    logs = [
        np.log([0.5, 0.3, 0.2][kind] * weights[node])
        + stats.poisson.logpmf(pushes, 2)
        + stats.bernoulli.logpmf(odd, 0.3).sum()
        + log_evidence(
            x, 0.2 + np.r_[odd, [0] * 4], 0.2 * nodes[node], D=noises[kind], b=0.3 * pushes
        )
        for kind, pushes, *odd, node in cases
    ]
    shares = special.softmax(logs)
    assert_mean(posterior["kind"].values[..., None] == range(3), np.bincount(cases[:, 0], shares))
    assert_mean(posterior["pushes"], shares @ cases[:, 1])
    assert_mean(posterior["odd"] == 1, shares @ cases[:, 2:4])
    assert_mean(posterior["level"], 0.2 * shares @ nodes[cases[:, 4]])


@pytest.mark.long
def test_a_multinomial_that_two_processes_share():
    with pm.Model() as model:
        shares = pm.Multinomial("shares", 3, [0.5, 0.5])
        for name, own, x in [("", shares[0], X), ("2", shares[1], X / 3)]:
            pm.Normal(f"x{name}", declare(name, D=0.1 * own), 0.2, observed=x)
    first = np.arange(4)
    logs = [log_evidence(D=0.1 * k) + log_evidence(X / 3, D=0.1 * (3 - k)) for k in first]
    expected = special.softmax(logs + stats.binom.logpmf(first, 3, 0.5))
    assert_mean(sample(model).posterior["shares"].values[..., :1] == first, expected)


@pytest.mark.long
def test_a_switch_of_the_noise_under_counts():
    counts, rng, count = np.array([1, 5, 2, 0, 6, 3]), np.random.default_rng(0), 200_000
    sde = {**SDE, "A": [-1, -1], "b": [-0.5, 0.5], "D": [1.0, 1.0], "init_cov": 0.2}
    with pm.Model() as model:
        k = pm.Bernoulli("k", 0.5)
        y = declare(**sde | {"D": 1.0 * k})
        pm.Poisson("x", (2 + 0.5 * k) * pt.exp(y), observed=counts)
    posterior, k = sample(model).posterior, rng.integers(2, size=count)
    particles = simulate(rng, count, TIMES, np.full((2, 2), 0.5), **sde, noise_scale=k)
    y = particles.y[..., 0]
    logs = stats.poisson.logpmf(counts, (2 + 0.5 * k[:, None]) * np.exp(y)).sum(1)
    assert_matches_weighted(posterior["k"] == 1, k == 1, logs, "k")
    assert_matches_weighted(posterior["y"], y, logs, "y")


TIED = np.array([0, 0.4, 1, 1, 2.3, 3])


def by_second_mode(*values):
    return lambda z: pt.constant(values)[z[1]]


@pytest.mark.parametrize(
    ("changes", "place"),
    [
        ({"times": TIED, "init_mean": by_second_mode(-1.0, 1.0)}, "mode 0 .* row 3"),
        ({"D": [0.3, 0], "init_mean": by_second_mode(-1.0, 1.0)}, "mode 1 .* row 1"),
    ],
)
def test_a_state_that_is_sampled_as_it_is_must_have_a_density(changes, place):
    with pm.Model(), pytest.raises(ValueError, match=f"y has arguments that depend on z.*{place}"):
        pm.Normal("x", declare(**changes), 0.5, observed=X)
        pm.sample()


def switch_under_increments():
    y = declare(D=0.3 * pm.Bernoulli("k", 0.9))
    pm.Normal("x", y[1:] - y[:-1], 0.5, observed=np.diff(X))


def distant_switch_under_increments():
    y = declare(D=0.3 * (pm.DiscreteUniform("k", 0, 40) < 35))
    pm.Normal("x", y[1:] - y[:-1], 0.5, observed=np.diff(X))


def distant_threshold_by_a_stock_step():
    k = pm.Normal("k", 1, 2)
    pm.Normal("x", declare(D=pt.switch(abs(k) > 2.5, 0, 0.3)), 0.5, observed=X)
    return pm.Slice([k])


def switch_by_a_stock_step():
    pm.Normal("x", declare(D=0.3 * (k := pm.Bernoulli("k", 0.9))), 0.5, observed=X)
    return pm.BinaryGibbsMetropolis([k])


def drift_by_a_stock_step():
    pm.Normal("x", declare(D=[0.3, 0], b=(k := pm.Normal("k"))), 0.5, observed=X)
    return pm.Slice([k])


def start_known_in_one_mode():
    k = ssde.MarkovJumpProcess("k", [0.5, 0.5], times=TIMES, max_jumps=40)
    pm.Normal("x", ssde.SwitchingSDE("y", k, **SDE | {"init_cov": 1.0 - k[1]}), 0.5, observed=X)


def drift_of_two_processes():
    k = pm.Normal("k")
    for name in ("", "2"):
        pm.Normal(f"x{name}", declare(name, D=0, b=k), 0.5, observed=X)


def drift_from_another_path():
    other = ssde.MarkovJumpProcess("k", [0.5, 0.5], times=TIMES, max_jumps=40)
    pm.Normal("x", declare(D=0, b=1.0 * other[0]), 0.5, observed=X)


@pytest.mark.parametrize(
    "build",
    [
        switch_under_increments,
        distant_switch_under_increments,
        distant_threshold_by_a_stock_step,
        switch_by_a_stock_step,
        drift_by_a_stock_step,
        start_known_in_one_mode,
        drift_of_two_processes,
        drift_from_another_path,
    ],
)
def test_a_parameter_that_y_would_pin_is_refused(build, interpreted):
    with pm.Model() as model:
        step = build()
    with pytest.raises(ValueError, match="k(_path)? is moved with y held fixed"):
        sample(model, 5, 5, 1, step=step)


def test_a_stock_step_may_move_what_leaves_the_possible_states_alone(interpreted):
    with pm.Model() as model:
        noise = pm.LogNormal("noise")
        pm.Normal("x", declare(times=TIED, D=[noise, 0], init_cov=0), 0.5, observed=X)
        idata = sample(model, 5, 5, 1, step=pm.Slice([noise]))
    assert len(np.unique(idata.posterior["noise"])) == 5


@pytest.mark.parametrize("order", [1, -1])
def test_steps_made_before_set_data_still_know_of_each_other(order, interpreted):
    with pm.Model() as model:
        pm.Normal("x", declare(D=0, b=pm.Normal("b")), 0.5, observed=pm.Data("data", X))
        steps = [ssde.MarginalNUTS(sweeps=3), ssde.BFFB()][::order]
        pm.set_data({"data": -X})
    idata = sample(model, 10, 0, 1, step=steps)
    jumps = (idata.posterior["z_path"][..., 0] > 0).sum(axis=-1)
    np.testing.assert_array_equal(idata.sample_stats["n_jumps"], jumps)


@pytest.mark.parametrize(
    "make",
    [
        lambda z, y: [ssde.BFFB(), ssde.MarginalNUTS(), ssde.BFFB()],
        lambda z, y: [ssde.BFFB([z, y], blocked=False), ssde.MarginalNUTS()],
    ],
)
def test_so_do_steps_that_share_a_variable(make, interpreted):
    with pm.Model() as model:
        pm.Normal("x", y := declare(D=0, b=pm.Normal("b")), 0.5, observed=X)
        steps = make(model["z"], y)
    assert len(np.unique(sample(model, 5, 5, 1, step=steps).posterior["b"])) > 1


def test_new_data_that_are_refused_stay_refused(interpreted):
    with pm.Model() as model:
        y = declare(D=pm.Data("D", 0.3))
        pm.Normal("x", y[1:] - y[:-1], 0.5, observed=np.diff(X))
        step = ssde.BFFB()
        pm.set_data({"D": 0.0})
    for _ in range(2):
        with pytest.raises(ValueError, match="ties several times together"):
            step.step(model.initial_point())


@pytest.mark.filterwarnings("error::RuntimeWarning:pymc_ssde.chain.routes.starting")
def test_bffb_may_have_nothing_to_move(interpreted):
    with pm.Model() as model:
        declare(b=pm.Normal("b"), observed=X)
    with pm.do(model, {"z_path": model.initial_point()["z_path"]}) as fixed:
        steps = [ssde.BFFB(), ssde.MarginalNUTS()]
    assert len(np.unique(sample(fixed, 5, 5, 1, step=steps).posterior["b"])) > 1


def test_a_variance_that_a_vague_prior_lets_underflow_is_no_switch():
    with pm.Model() as model:
        roots = pt.exp(pm.Normal("logs", 0, 1000, shape=2))
        lean = pm.Normal("lean", 0, 1e8)
        y = declare(A=-np.eye(2), D=None, Q=[[roots[0], 0], [lean, roots[1]]])
        pm.Normal("x", y[1:, 0] - y[:-1, 0], 0.5, observed=np.diff(X))
    assert routes_of(model)[0].layout.held


@pytest.mark.long
@pytest.mark.parametrize("named", [False, True], ids=["of varying number", "from pymc.dims"])
def test_categories(named):
    with pm.Model(coords={"kind": range(3)}) as model:
        if named:
            k = pmd.Categorical(
                "k", p=pmd.as_xtensor(np.ones(3) / 3, dims=("kind",)), core_dims="kind"
            )
            k, prior = k.values, np.ones(3)
        else:
            weights = pt.ones(3)[: pm.DiscreteUniform("n", 1, 3)]
            k, prior = pm.Categorical("k", weights / weights.sum()), np.array([11, 5, 2])
        pm.Normal("x", declare(b=0.2 * k), 0.2, observed=X)
    expected = special.softmax(np.log(prior) + [log_evidence(b=0.2 * k) for k in range(3)])
    assert_mean(sample(model).posterior["k"].values[..., None] == range(3), expected)


def test_an_observed_state_must_have_a_density_under_every_value(interpreted):
    with pm.Model() as model:
        declare(A=0, D=0.3 * pm.Bernoulli("k", 0.9), observed=np.r_[np.zeros(5), np.nan])
    with pytest.raises(ValueError, match="observed without noise"):
        sample(model, 20, 20, 1)
