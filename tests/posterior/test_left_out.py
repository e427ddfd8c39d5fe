"""Points that rule modes out, and the predictive draws that go with the log-likelihood."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import linalg, stats

import pymc_ssde as ssde

from monte_carlo import assert_mean, assert_moments, sample
from oracles import dense_prior, hidden_markov_smoother, simulate
from traces import repeated, slots

pytestmark = [
    pytest.mark.long,
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
]

TIMES = np.array([0, 0.7, 1.0, 2.2, 2.2, 3.0, 4.5, 5.0])
SEEN = np.array([0, 0, 1, 0, 0, 1, 2, 2])
ILLNESS = np.array([[0, 0.6, 0.1], [0.4, 0, 0.5], [0, 0, 0]])
PATH = slots([0, 0.9, 1.5, 2.5, 4.0], [0, 1, 0, 1, 2])


def modes_given_the_others(likelihood):
    """(N, K): the probabilities at each row without that row's likelihood."""
    start, every = np.full(3, 1 / 3), np.arange(len(TIMES))[:, None]
    tables = [np.where(every == row, 1.0, likelihood) for row in range(len(TIMES))]
    smoothed = [hidden_markov_smoother(TIMES, ILLNESS, start, table)[0] for table in tables]
    return np.array([probabilities[row] for row, probabilities in enumerate(smoothed)])


CONFUSION = np.array([[0.9, 0.1, 0], [0.2, 0.8, 0], [0, 0, 1]])
LABELS = {
    "exact": (lambda z: pm.Categorical("x", p=pt.eye(3)[z], observed=SEEN), np.eye(3), 1.0),
    "confused": (
        lambda z: pm.Categorical("x", p=pt.constant(CONFUSION)[z], observed=SEEN),
        CONFUSION,
        1.0,
    ),
    "sharp": (
        lambda z: pm.Normal("x", z, 1e-9, observed=SEEN),
        np.eye(3),
        stats.norm.pdf(0, 0, 1e-9),
    ),
}


@pytest.mark.parametrize("name", LABELS)
def test_labels_without_an_sde_are_left_out_exactly(name):
    observe, confusion, peak = LABELS[name]
    with pm.Model():
        observe(ssde.MarkovJumpProcess("z", ILLNESS, times=TIMES))
        idata = ssde.compute_log_likelihood(repeated(500, z_path=PATH))
        with pytest.raises(ValueError, match="rule out"):
            ssde.compute_log_likelihood(repeated(1, z_path=PATH), n_rivals=0)
    predicted = modes_given_the_others(confusion.T[SEEN]) @ confusion
    expected = np.log(peak * predicted[np.arange(8), SEEN])
    np.testing.assert_allclose(idata["log_likelihood"]["x"][1, 7], expected, atol=1e-9)
    draws = idata["posterior_predictive"]["x"].values.round()
    assert_mean(draws[..., None] == np.arange(3), predicted)


def test_arviz_adds_exact_labels_up_to_the_closed_form():
    with pm.Model() as model:
        LABELS["exact"][0](ssde.MarkovJumpProcess("z", ILLNESS, times=TIMES))
        loo = az.loo(ssde.compute_log_likelihood(sample(model, 200, 50)))
    expected = np.log(modes_given_the_others(np.eye(3)[SEEN])[np.arange(8), SEEN]).sum()
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(expected)


def test_labels_beside_a_term_across_rows_are_refused():
    with pm.Model(), pytest.raises(ValueError, match="rule out modes of z"):
        z = ssde.MarkovJumpProcess("z", ILLNESS, times=TIMES)
        LABELS["exact"][0](z)
        pm.Poisson("total", 1 + z.sum(), observed=3)
        ssde.compute_log_likelihood(repeated(1, z_path=PATH))


@pytest.mark.parametrize(("back", "first"), [(0.5, 0), (0.0, 1)], ids=["reversible", "one way"])
def test_known_modes_beside_an_sde_against_weighted_prior_draws(back, first):
    times, rows, labels = np.arange(14) * 0.2, np.array([2, 11]), np.array([first, 1])
    rates, x = np.array([[0, 0.5], [back, 0]]), np.linspace(-0.5, 0.5, 14)
    sde = {"A": [-1.5, -1], "b": [-1, 1], "D": [0.3, 0.6], "init_mean": 0.0, "init_cov": 1.0}
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", rates, times=times)
        pm.Normal("x", ssde.SwitchingSDE("y", z, **sde), 1.0, observed=x)
        pm.Bernoulli("label", p=z[rows], observed=labels)
        idata = ssde.compute_log_likelihood(sample(model, 1500))
    particles = simulate(np.random.default_rng(0), 400_000, times, rates, **sde)
    weights = np.exp(stats.norm.logpdf(x, particles.y[..., 0]).sum(1))
    agrees = particles.z[:, rows] == labels
    inverses = np.exp(-idata["log_likelihood"]["label"].values)
    drawn = idata["posterior_predictive"]["label"].values == labels
    for point in (0, 1):
        shares = weights * agrees[:, 1 - point] / (weights @ agrees[:, 1 - point])
        chance = shares @ agrees[:, point]
        error = np.sqrt(shares**2 @ (agrees[:, point] - chance) ** 2)
        assert_mean(inverses[..., point], 1 / chance, error / chance**2)
        assert_mean((inverses * drawn)[..., point], 1.0)


def test_predictive_draws_of_correlated_sensors_follow_the_dense_conditional():
    times, noise = (
        np.array([0, 0.5, 1.5]),
        0.3 * np.array([[1, 0.8, 0], [0.8, 1, 0.3], [0, 0.3, 1]]),
    )
    data = np.array([[0.3, -0.2, 1.0], [0.5, np.nan, 0.1], [1.0, 0.1, -0.4]])
    gains, levels, path = np.array([1.0, -1.0, 0.5]), np.array([0.0, 2.0]), ([0, 0.7], [0, 1])
    with pm.Model():
        z = ssde.MarkovJumpProcess("z", [1.0, 1.0], times=times)
        y = ssde.SwitchingSDE("y", z, A=-1, b=[-1, 1], D=1, init_mean=0, init_cov=1)
        pm.MvNormal("x", y[:, None] * gains + pt.constant(levels)[z, None], noise, observed=data)
        idata = ssde.compute_log_likelihood(repeated(1500, z_path=slots(*path)), n_rivals=0)
    ones, design = np.ones((2, 1, 1)), np.kron(np.eye(3), gains[:, None])
    mean, cov = dense_prior(times, *path, -ones, np.c_[[-1.0, 1.0]], ones, [0], [[1]])
    seen = ~np.isnan(data.ravel())
    mean = (design @ mean + np.repeat(levels[[0, 0, 1]], 3))[seen]
    cov = (design @ cov @ design.T + linalg.block_diag(*[noise] * 3))[seen][:, seen]
    precision, values = np.linalg.inv(cov), data.ravel()[seen]
    draws = idata["posterior_predictive"]["x_observed"].values
    for point in ([0, 1, 2], [3, 4], [5, 6, 7]):
        spread = np.linalg.inv(precision[np.ix_(point, point)])
        errors = draws[..., point] - values[point] + spread @ (precision @ (values - mean))[point]
        assert_mean(errors, 0.0)
        assert_mean(errors[..., :, None] * errors[..., None, :], spread)


def test_weighted_predictive_draws_have_the_exact_leave_one_out_moments(fitted):
    found, rows = fitted("noise_by_mode"), [0, 7, 14, 23]
    idata = ssde.compute_log_likelihood(found.idata.copy(), model=found.model)
    x, evidence = found.case["x"], found.exact([]).log_evidence
    for row in rows:
        # p(x = value | the others) for each value is a ratio of two exact evidences.
        grid = np.linspace(-3.2, 3.2, 41)
        changed = [np.where(np.arange(len(x)) == row, value, x) for value in [np.nan, *grid]]
        rest, *each = (found.exact([], own).log_evidence for own in changed)
        density = np.exp(np.array(each) - rest) * (grid[1] - grid[0])
        assert density.sum() == pytest.approx(1, abs=5e-3)
        weights = np.exp(evidence - rest - idata["log_likelihood"]["x"].values[..., row])
        draws = idata["posterior_predictive"]["x"].values[..., row]
        for shape in (np.sin, np.cos):
            assert_mean(weights * (shape(2 * draws) - density @ shape(2 * grid)), 0.0)


def test_loo_pit_is_uniform_for_the_true_model_and_earlier_draws_are_kept():
    def declare(b, x=None):
        z = ssde.MarkovJumpProcess("z", [0.2, 0.2], times=np.arange(300) * 0.5)
        y = ssde.SwitchingSDE("y", z, A=-1.5, b=b, D=0.5, init_mean=0, init_cov=1)
        return pm.Normal("x", y, 0.15, observed=x)

    with pm.Model():
        x = pm.draw(declare([-1.5, 1.5]), random_seed=0, mode="FAST_COMPILE")
    with pm.Model() as model:
        declare(pm.Normal("b", [-1.5, 1.5], 0.5), x)
        idata = sample(model, 300, 200)
        options = {"extend_inferencedata": True, "progressbar": False, "random_seed": 1}
        pm.sample_posterior_predictive(idata, var_names=["x"], **options)
        replicates = idata["posterior_predictive"]["x"].values
        ssde.compute_log_likelihood(idata, predictive=False, n_rivals=0)
        np.testing.assert_array_equal(idata["posterior_predictive"]["x"], replicates)
        ssde.compute_log_likelihood(ssde.compute_log_likelihood(idata, n_rivals=0))
    np.testing.assert_array_equal(idata["posterior_replicates"]["x"], replicates)
    pit = az.loo_pit(idata, y="x") if az.__version__ < "1" else az.loo_pit(idata)["x"].values
    assert_moments(np.reshape(pit, (1, -1)), 0.5, 12**-0.5)


def test_a_variable_that_cannot_be_drawn_keeps_its_log_likelihood():
    with pm.Model(), pytest.warns(UserWarning, match="x cannot be drawn"):
        z = ssde.MarkovJumpProcess("z", ILLNESS, times=TIMES)
        pm.CustomDist("x", z, logp=lambda x, z: -abs(x - z), observed=SEEN)
        idata = ssde.compute_log_likelihood(repeated(1, z_path=PATH))
    assert "x" in idata["log_likelihood"] and "x" not in idata["posterior_predictive"]
