"""Leave-one-out densities and one-step-ahead residuals."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import linalg, stats

import pymc_ssde as ssde

from cases import reference_model
from monte_carlo import assert_mean, assert_moments, sample
from oracles import dense_prior, hidden_markov_smoother
from traces import posterior_of, repeated, slots, without

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

TIMES, JUMPS, MODES = np.array([0, 0.5, 1.5, 2.0]), [0, 0.7, 1.7], [0, 1, 0]
PLANAR = {
    "A": np.array([[[-0.7, -1.4], [1.5, -0.4]], [[-1.1, 0.7], [0.1, -0.6]]]),
    "b": np.array([[0.8, 0.0], [-0.7, 0.4]]),
    "D": np.array([[[0.2, 0.1], [0.1, 0.3]], [[0.6, -0.2], [-0.2, 0.15]]]),
    "init_mean": np.zeros(2),
    "init_cov": np.eye(2),
}
DATA = np.array([[0.3, -0.2], [np.nan, 0.4], [np.nan, np.nan], [1.0, 0.1]])


def dense_leave_out(values, mean, cov, points):
    """log p(point | the others) for each list of entries, of which NaN ones do not count."""

    def log_density(kept):
        return stats.multivariate_normal(mean[kept], cov[kept][:, kept]).logpdf(values[kept])

    seen = ~np.isnan(values)
    others = [seen & ~np.isin(np.arange(len(values)), point) for point in points]
    return [log_density(seen) - log_density(kept) for kept in others]


def dense_residuals(values, mean, cov):
    seen = ~np.isnan(values)
    residuals, root = np.full(len(values), np.nan), np.linalg.cholesky(cov[seen][:, seen])
    residuals[seen] = linalg.solve_triangular(root, (values - mean)[seen], lower=True)
    return residuals


def test_two_sensors_with_missing_values_against_a_dense_gaussian():
    noise, sigma, w = np.array([[0.3, 0.1], [0.1, 0.2]]), np.array([0.2, 0.7]), [0.5, 0, -1, 2]
    with pm.Model(coords={"time": TIMES}):
        z = ssde.MarkovJumpProcess("z", [1.0, 1.0], times=TIMES, dims="time")
        y = ssde.SwitchingSDE("y", z, **PLANAR)
        pm.MvNormal("x", y, noise, observed=DATA)
        pm.Normal(
            "w",
            y[:, 0] - 2 * y[:, 1] + pm.Normal("shift"),
            pt.constant(sigma)[z],
            observed=w,
            dims="time",
        )
        idata = repeated(2, z_path=slots(JUMPS, MODES), shift=0.4)
        assert ssde.compute_log_likelihood(idata, n_rivals=0) is idata
        residuals = ssde.one_step_residuals(idata)
    mean, cov = dense_prior(TIMES, JUMPS, MODES, **PLANAR)
    # The entries of a row are in the order in which the model lists their variables.
    design = np.kron(np.eye(4), [[1, 0], [0, 1], [1, -2]])
    errors = linalg.block_diag(*(linalg.block_diag(noise, sigma[k] ** 2) for k in (0, 0, 1, 0)))
    dense = (
        np.c_[DATA, w].ravel(),
        design @ mean + [0, 0, 0.4] * 4,
        design @ cov @ design.T + errors,
    )
    found = idata["log_likelihood"]
    np.testing.assert_allclose(found["w"][0, 0], dense_leave_out(*dense, [2, 5, 8, 11]))
    points = [[0, 1], [3, 4], [9, 10]]
    np.testing.assert_allclose(found["x_observed"][0, 0], dense_leave_out(*dense, points))
    assert found["w"].dims == ("chain", "draw", "time")
    assert list(found["x_observed_time"]) == [0, 0.5, 2]
    expected = dense_residuals(*dense).reshape(4, 3)
    np.testing.assert_allclose(residuals["w"][0, 0], expected[:, 2])
    np.testing.assert_allclose(residuals["x_observed"][0, 0], expected[:, :2][~np.isnan(DATA)])


def test_rows_of_many_channels_against_a_dense_gaussian():
    """The vector of x straddles the end of a batch of channels."""
    rng, noise = np.random.default_rng(0), np.eye(3) + 0.5
    loadings, data = rng.normal(size=(2, 20)), rng.normal(size=(4, 20))
    with pm.Model():
        z = ssde.MarkovJumpProcess("z", [1.0, 1.0], times=TIMES)
        y = ssde.SwitchingSDE("y", z, **PLANAR)
        pm.Normal("v", y @ loadings[:, :5], 2, observed=data[:, :5])
        pm.MvNormal("x", y @ loadings[:, 5:8], noise, observed=data[:, 5:8])
        pm.Normal("w", y @ loadings[:, 8:], 1, observed=data[:, 8:])
        idata = ssde.compute_log_likelihood(repeated(1, z_path=slots(JUMPS, MODES)), n_rivals=0)
    (mean, cov), design = dense_prior(TIMES, JUMPS, MODES, **PLANAR), np.kron(np.eye(4), loadings.T)
    errors = np.kron(np.eye(4), linalg.block_diag(4 * np.eye(5), noise, np.eye(12)))
    dense = data.ravel(), design @ mean, design @ cov @ design.T + errors
    entries = np.arange(80).reshape(4, 20)
    points = {"v": entries[:, :5].ravel(), "x": entries[:, 5:8], "w": entries[:, 8:].ravel()}
    for name, own in points.items():
        found = idata["log_likelihood"][name].values[0, 0].ravel()
        np.testing.assert_allclose(found, dense_leave_out(*dense, own))


@pytest.mark.parametrize("data", [DATA, np.nan_to_num(DATA)], ids=["gaps", "complete"])
def test_an_observed_state_in_interleaved_series(data):
    series, both = [1, 0] * 4, np.stack([data, -data], axis=1).reshape(8, 2)
    with pm.Model():
        z = ssde.MarkovJumpProcess("z", [1.0, 1.0], times=np.repeat(TIMES, 2), series=series)
        ssde.SwitchingSDE("y", z, **PLANAR, observed=both)
        idata = repeated(1, z_path=slots([0, *JUMPS], [1, *MODES]))
        [found] = ssde.compute_log_likelihood(idata, n_rivals=0)[
            "log_likelihood"
        ].data_vars.values()
        [residuals] = ssde.one_step_residuals(idata).data_vars.values()
    points = [[2 * row, 2 * row + 1] for row in range(4) if not np.isnan(data[row]).all()]
    laws = [
        (data.ravel(), *dense_prior(TIMES, JUMPS, MODES, **PLANAR)),
        (-data.ravel(), *dense_prior(TIMES, [0], [1], **PLANAR)),
    ]
    expected = np.transpose([dense_leave_out(*law, points) for law in laws])
    np.testing.assert_allclose(found[0, 0], expected.ravel())
    expected = np.stack([dense_residuals(*law).reshape(4, 2) for law in laws], axis=1)
    np.testing.assert_allclose(residuals.values[0, 0].ravel(), expected[~np.isnan(expected)])


@pytest.mark.parametrize("name", ["noise_by_mode", "three_mode_cycle"])
@pytest.mark.long
def test_importance_weights_average_to_exact_leave_one_out(fitted, name):
    found = fitted(name)
    x, evidence, rows = found.case["x"], found.exact([]).log_evidence, [0, 3, 7, 10, 14, 18, 23]
    without_row = [found.exact([], np.where(np.arange(len(x)) == row, np.nan, x)) for row in rows]
    exact = evidence - np.array([solution.log_evidence for solution in without_row])
    weights = {}
    for n_rivals in (0, 64):
        idata = without(found.idata, "y")
        ssde.compute_log_likelihood(idata, n_rivals=n_rivals, model=found.model)
        weights[n_rivals] = np.exp(exact - idata["log_likelihood"]["x"].values[..., rows])
    # Without rivals the tail is too heavy for a standard error; the dense tests cover that case.
    assert_mean(weights[64], 1.0)
    assert weights[64].var((0, 1)).sum() < weights[0].var((0, 1)).sum() / 2


def test_counts_that_depend_on_the_mode_alone():
    counts, means = np.array([0, 1, 7, 2, 9, 6, 0, 3, 1, 4]), np.array([1.0, 4.0])
    times, rates, starts = np.arange(10.0), [[0, 0.3], [0.5, 0]], np.array([[0.2, 0.8], [0.9, 0.1]])
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", rates, times=times, series=[0, 1] * 5, init_probs=starts)
        pm.Poisson("counts", pt.constant(means)[z], observed=counts)
        idata = ssde.compute_log_likelihood(sample(model, 5, 5))
    weights = np.exp(-idata["log_likelihood"]["counts"].values[0, 0])
    for series in (0, 1):
        likelihood = stats.poisson.pmf(counts[series::2, None], means)
        smoothed, _ = hidden_markov_smoother(times[series::2], rates, starts[series], likelihood)
        np.testing.assert_allclose(weights[series::2], (smoothed / likelihood).sum(axis=1))


def test_a_term_across_rows_is_conditioned_on_the_whole_path():
    with pm.Model():
        z = ssde.MarkovJumpProcess("z", [1.0, 1.0], times=TIMES)
        pm.Poisson("total", 1 + z.sum(), observed=3)
        pm.Normal("x", z, 1, observed=np.zeros(4))
        found = ssde.compute_log_likelihood(repeated(1, z_path=slots(JUMPS, MODES)))[
            "log_likelihood"
        ]
    np.testing.assert_allclose(found["total"], stats.poisson.logpmf(3, 2))
    np.testing.assert_allclose(found["x"][0, 0], stats.norm.logpdf([0, 0, 1, 0]))


def test_residuals_of_data_from_the_model_are_white():
    times = np.arange(4000) * 0.4
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", [0.3, 0.2], times=times)
        y = ssde.SwitchingSDE("y", z, A=-1.5, b=[-1.5, 1.5], D=[0.1, 0.6], init_mean=0, init_cov=1)
        path, states = pm.draw([model["z_path"], y], random_seed=1, mode="FAST_COMPILE")
        pm.Normal("x", y, 0.3, observed=np.random.default_rng(1).normal(states, 0.3))
        residuals = ssde.one_step_residuals(repeated(1, z_path=path))["x"].values[:1, 0]
    assert_moments(residuals, 0.0, 1.0)
    assert_mean(residuals[:, 1:] * residuals[:, :-1], 0.0)


def test_models_without_such_a_likelihood_are_refused():
    idata = repeated(1, z_path=slots(JUMPS, MODES))
    with pm.Model():
        y = ssde.SwitchingSDE("y", ssde.MarkovJumpProcess("z", [1, 1], times=TIMES), **PLANAR)
        with pytest.raises(ValueError, match="Nothing observed"):
            ssde.compute_log_likelihood(idata)
        with pytest.raises(ValueError, match="`n_rivals`"):
            ssde.compute_log_likelihood(idata, n_rivals=-1)
        with pytest.raises(ValueError, match="whole trace"):
            ssde.compute_log_likelihood(posterior_of(idata))
        pm.StudentT("x", 4, mu=y[:, 0], observed=np.zeros(4))
        with pytest.raises(ValueError, match="no draws of 'y'"):
            ssde.compute_log_likelihood(idata)
    with pm.Model():
        z = ssde.MarkovJumpProcess("z", [1, 1], times=[0, 2, 2])
        ssde.SwitchingSDE("y", z, A=0, b=0, D=1, init_mean=0, init_cov=1, observed=[0.0, 1.0, 1.0])
        with pytest.raises(ValueError, match="no density"):
            ssde.compute_log_likelihood(idata)


def test_other_data_are_noticed(fitted):
    found = fitted("noise_by_mode")
    with pytest.raises(ValueError, match="another model: the observed values of x differ"):
        ssde.one_step_residuals(found.idata, model=reference_model(found.case, shift=1.0))


@pytest.mark.slow
def test_loo_prefers_two_modes_to_one_and_finds_three_no_better():
    # One mode interpolates well between close rows, so y must settle within a gap or two.
    times = np.arange(300) * 0.4
    with pm.Model():
        z = ssde.MarkovJumpProcess("z", [0.2, 0.2], times=times)
        y = ssde.SwitchingSDE("y", z, A=-3, b=[-3, 3], D=[0.1, 0.3], init_mean=0, init_cov=1)
    x = pm.draw(pm.Normal.dist(y, 0.15), random_seed=1, mode="FAST_COMPILE")
    pointwise = {}
    for n_modes in (1, 2, 3):
        model = ssde.conjugate_model(times, x, n_modes)
        idata = ssde.compute_log_likelihood(sample(model, 1000, 1000), model=model)
        loo = az.loo(idata, pointwise=True)
        pointwise[n_modes] = np.asarray(loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i)

    def advantage(first, second):
        gain = pointwise[first] - pointwise[second]
        return gain.sum() / np.sqrt(len(gain) * gain.var())

    assert advantage(2, 1) > 2 > advantage(3, 2)
