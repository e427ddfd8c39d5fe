"""Leave-one-out and residuals of a HybridSDE, against a filter on a grid and a SwitchingSDE."""

import functools

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from grid_filter import GridFilter
from scipy import special, stats

import pymc_ssde as ssde

import euler
import hybrids
from monte_carlo import STANDARD_ERRORS, assert_mean, assert_moments, effective_size, sample
from traces import posterior_of, repeated, slots, whole_trace

pytestmark = [
    pytest.mark.long,
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
]

GRID, SIGMA, SIDES = np.linspace(-2.8, 2.8, 281), 0.05, np.array([2.0, -2.0])


def drift(y, mode):
    return y - y**3 + 2 * mode - 1


def noise(y, mode):
    return 0.2 + 0.1 * mode + 0.1 * y**2


def leaving(y, mode):
    return special.expit(y * SIDES[mode])


def recording(count):
    """Times, modes and precise observations of a double well whose noise and rates follow y."""
    rng, times = np.random.default_rng(0), 0.4 * np.arange(count)
    z, y = euler.simulate(
        rng,
        times,
        rng.integers(2, size=1),
        rng.normal(0, 0.5, 1),
        lambda t, y, z: drift(y, z),
        lambda t, y, z: leaving(y, z),
        lambda t, y, z: noise(y, z) ** 0.5,
    )
    return times, z[0], rng.normal(y[0], SIGMA)


def well(times, x, known=None, dt=0.02, drift=drift, noise=noise):
    with pm.Model() as model:
        _, y = ssde.HybridSDE(
            "z",
            "y",
            rates=lambda t, y: pt.sigmoid(y[:, None] * SIDES),
            drift=lambda t, y, mode: drift(y, mode),
            D=lambda t, y, mode: noise(y, mode),
            init_mean=0,
            init_cov=0.25,
            times=times,
            dt=dt,
            observed_modes=known,
        )
        pm.Normal("x", y, SIGMA, observed=x)
    return model


@functools.cache
def on_grid():
    return GridFilter(GRID, drift, noise, leaving)


def exact_laws(times, x, known):
    """The laws before each row and without it, and the likelihoods of x and of the known modes."""
    of_x = stats.norm.pdf(x[:, None, None], GRID, SIGMA)
    of_modes = (known[:, None] != [1, 0])[..., None]
    start = np.tile(stats.norm.pdf(GRID, 0, 0.5), 2)
    return *on_grid().laws(times, start, of_x * of_modes), of_x, of_modes


def inverses(idata, name):
    """Draws whose mean is 1 / p(point | other data)."""
    return np.exp(-idata["log_likelihood"][name].values)


def left_out_of_the_well(dt, **options):
    """The model, its trace, the known modes, and the exact laws and likelihoods."""
    times, z, x = recording(16)
    known = np.where(np.arange(16) % 5 == 2, z, np.nan)
    model = well(times, x, known, dt)
    idata = ssde.compute_log_likelihood(sample(model, 250, 100), model=model, **options)
    return model, idata, known, exact_laws(times, x, known)[1:]


def test_leave_one_out_has_the_exact_densities_and_predictions():
    # Steps of 0.02, or the default number of rivals, each change some densities by over 2%.
    _, idata, known, (others, of_x, of_modes) = left_out_of_the_well(0.005, n_rivals=256)
    joint = (others * of_x * of_modes).sum((1, 2))
    without_x, without_mode = ((others * own).sum((1, 2)) for own in (of_modes, of_x))
    # Steps of `dt` change each density by up to a hundredth.
    weights, seen = inverses(idata, "x") * joint / without_x, np.isfinite(known)
    assert_mean(weights, 1.0, 0.01 / STANDARD_ERRORS, what="x")
    assert_mean(inverses(idata, "z_observed") * (joint / without_mode)[seen], 1.0, 0.002, what="z")

    law = (others * of_modes).sum(1) / without_x[:, None]
    errors = idata["posterior_predictive"]["x"].values - law @ GRID
    assert_mean(weights * errors, 0.0, what="predictive mean")
    assert_mean(weights * errors**2, law @ GRID**2 - (law @ GRID) ** 2 + SIGMA**2, what="variance")


def test_by_default_its_weights_have_light_tails_and_its_stated_error_covers_the_bias():
    model, idata, _, (others, of_x, of_modes) = left_out_of_the_well(0.02)
    exact = (others * of_x * of_modes).sum((1, 2)) / (others * of_modes).sum((1, 2))
    weights = inverses(idata, "x") * exact
    loo = az.loo(idata, var_name="x", pointwise=True)
    assert loo.pareto_k.max() < 0.7
    # Over all points a bias would add up, and the stated error must cover it.
    stated = idata["log_likelihood"]["x"].attrs["monte_carlo_error"]
    assert_mean(weights.sum(axis=2), 16.0, stated / STANDARD_ERRORS, what="the sum")
    few = idata.isel(draw=slice(20))
    more = ssde.compute_log_likelihood(few, n_rivals=512, model=model)["log_likelihood"]["x"]
    assert 0 < more.attrs["monte_carlo_error"] < stated


def fixed_trace(count, n_rows):
    """The residuals of a HybridSDE use neither the stored path nor y."""
    return repeated(count, z_path=slots([0.0], [0]), y=np.zeros(n_rows))


def test_residuals_are_the_normal_quantiles_of_the_exact_predictions():
    times, z, x = recording(16)
    known = np.where(np.arange(16) % 5 == 2, z, np.nan)
    x[9] += 0.6
    found = ssde.one_step_residuals(fixed_trace(20, 16), model=well(times, x, known))["x"]
    before, _, _, of_modes = exact_laws(times, x, known)
    law = (before * of_modes).sum(1)
    below = (law * stats.norm.cdf(x[:, None], GRID, SIGMA)).sum(1) / law.sum(1)
    expected = stats.norm.ppf(below)
    assert abs(expected).max() > 2.5
    assert_mean(found.values, expected, 0.01, least_effective=20)
    error = np.sqrt(np.mean((found.values - expected) ** 2))
    assert 0.5 < error / found.attrs["monte_carlo_error"] < 2


@pytest.mark.slow
def test_residuals_are_standard_normal_only_under_the_right_model():
    times, _, x = recording(1000)

    def residuals(**changes):
        model = well(times, x, dt=0.05, **changes)
        return ssde.one_step_residuals(fixed_trace(1, 1000).isel(chain=[0]), model=model)["x"][0]

    right = residuals().values
    assert_moments(right, 0.0, 1.0)
    assert_mean(right[:, 1:] * right[:, :-1], 0.0)
    assert stats.kstest(right[0], "norm").pvalue > 0.001
    wrong = residuals(drift=lambda y, mode: drift(y, mode) - 2 * y).values
    with pytest.raises(AssertionError, match="off by"):
        assert_mean(wrong[:, 1:] * wrong[:, :-1], 0.0)
    with pytest.raises(AssertionError, match="variance.* off by"):
        assert_moments(residuals(noise=lambda y, mode: 3 * noise(y, mode)).values, 0.0, 1.0)


def test_a_log_likelihood_that_stays_poor_gets_a_warning():
    """y would have to climb walls that no linear model sees."""
    x = np.array([0, np.pi, 0])
    with pm.Model():
        fixed = {"D": 0.01, "init_mean": 0, "init_cov": 1, "times": [0, 2, 4], "dt": 0.2}
        _, y = ssde.HybridSDE("z", "y", rates=[[0]], drift=lambda t, y, k: -pt.sin(6 * y), **fixed)
        pm.Normal("x", y, 0.01, observed=x)
        trace = repeated(3, y=x, z_path=slots([0.0], [0]))
        with pytest.warns(UserWarning, match="Monte Carlo error .* Raise `n_rivals`"):
            ssde.compute_log_likelihood(trace)


def test_residuals_that_the_particles_cannot_settle_get_a_warning():
    """y has no noise, so only jumps at just the right times meet the data."""
    with pm.Model(), pytest.warns(UserWarning, match="particles leave the residuals a Monte Carlo"):
        fixed = {"D": 0, "init_mean": 0, "init_cov": 0, "times": np.arange(4), "dt": 1}
        _, y = ssde.HybridSDE("z", "y", rates=[1, 1], drift=lambda t, y, k: k + 0 * y, **fixed)
        pm.Normal("x", y, 1e-9, observed=[0, 0.3, 0.3, 0.3])
        ssde.one_step_residuals(fixed_trace(1, 4))


HOURS = np.array([0.0, 0.0, 0.5, 0.6, 1.0, 1.0, 1.4, 1.5, 2.0, 2.6, 3.0, 3.5])
CELL, DOSE = np.array([0, 1, 0, 1, 0, 0, 1, 0, 0, 0, 0, 0]), np.cos(np.arange(12))
X = np.array([0.1, -0.2, 0.4, 0.3, 0.7, 0.9, np.nan, 0.8, 0.5, 0.4, 0.1, 0.5])
KNOWN = np.where(np.isin(np.arange(12), [4, 9]), np.arange(12) < 6, np.nan)
SMALL = [0.1, 0.3]
FEATURES = {
    "no noise": ({}, [0.0, 0.0], KNOWN),
    "an entry": ({"entered": np.arange(12) == 9}, SMALL, KNOWN),
    "every jump": ({"entered": True}, SMALL, np.isin(np.arange(12), [4, 5, 7, 8])),
    "averages": ({"exposure": np.where(np.arange(12) == 4, 0, 0.4)}, SMALL, KNOWN),
    "an occupancy": ({"exposure": 0.7}, SMALL, None),
}


def dosed(hybrid, rows, D, known, normal=pm.Normal):
    """One linear model with two sensors, as a HybridSDE or as a SwitchingSDE."""
    rows, start = rows | {"times": HOURS, "series": CELL}, {"init_mean": 0, "init_cov": 0.2}
    rates = np.exp(0.5 * DOSE[:, None] * [1, -1]) / 2
    with pm.Model() as model:
        gain = pm.Normal("gain", 0.3, 0.05)
        if hybrid:
            z, y = ssde.HybridSDE(
                "z",
                "y",
                rates=lambda t, y, rates: rates,
                drift=lambda t, y, mode, dose: 2 * mode + gain * dose - 2 * y,
                D=D,
                inputs={"dose": DOSE, "rates": rates},
                dt=0.2,
                observed_modes=known,
                **start,
                **rows,
            )
        else:
            by_row, matrices = np.arange(12), rates[..., None] * (1 - np.eye(2))
            z = ssde.MarkovJumpProcess("z", matrices, group=by_row, observed=known, **rows)
            b = (gain * DOSE)[:, None] + [0, 2]
            y = ssde.SwitchingSDE("y", z, A=-2, b=b, D=D, group=by_row, **start)
        if known is None:
            pm.Poisson("counts", 1 + ssde.occupancy(z)[:, 1], observed=np.arange(12) % 3)
        seen = ssde.average(y) if "exposure" in rows and known is not None else y
        normal("x", mu=seen, sigma=pt.constant([0.2, 0.3])[z] if seen is y else 0.2, observed=X)
        pm.Normal("w", 2 * y, 0.8, observed=np.nan_to_num(2 * X))
    return model


@functools.cache
def left_out_by_filters(name):
    linear = dosed(False, *FEATURES[name])
    return ssde.compute_log_likelihood(sample(linear, 400, 100), model=linear)


def assert_left_out_alike(name, model):
    """The model has the same posterior as the linear one. Return its log-likelihood."""
    exact = left_out_by_filters(name)
    found = ssde.compute_log_likelihood(whole_trace(posterior_of(exact)), model=model)
    assert len(exact["log_likelihood"].data_vars) == 3
    for variable in exact["log_likelihood"].data_vars:
        expected = inverses(exact, variable)
        error = expected.std((0, 1)) / effective_size(expected) ** 0.5
        assert_mean(inverses(found, variable), expected.mean((0, 1)), error, what=variable)
    return found["log_likelihood"]


@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=[pytest.mark.slow] * (k != "no noise")) for k in FEATURES]
)
def test_a_linear_drift_is_left_out_as_in_a_switching_sde(name):
    found = assert_left_out_alike(name, dosed(True, *FEATURES[name]))
    assert found["w"].attrs["monte_carlo_error"] < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("hybrid", [False, True])
@pytest.mark.parametrize("name", FEATURES)
def test_a_t_that_is_all_but_normal_is_left_out_as_a_normal_is(name, hybrid):
    assert_left_out_alike(
        name, dosed(hybrid, *FEATURES[name], functools.partial(pm.StudentT, nu=1e6))
    )


def test_residuals_of_one_linear_mode_are_those_of_the_kalman_filter():
    x, cov = np.c_[X, X[::-1]], 0.01 * np.array([[1, 0.6], [0.6, 2]])
    rows, sde = {"times": HOURS, "series": CELL}, {"D": 0.3, "init_mean": 0, "init_cov": 0.2}
    trace, found = repeated(20, z_path=slots([0.0, 0.0], [0, 0]), y=np.zeros(12)), []
    for hybrid in (True, False):
        with pm.Model():
            if hybrid:
                steps = {"rates": [[0]], "drift": lambda t, y, mode: 0.5 - y, "dt": 0.1}
                _, y = ssde.HybridSDE("z", "y", **steps, **rows, **sde)
            else:
                y = ssde.SwitchingSDE(
                    "y", ssde.MarkovJumpProcess("z", [[0]], **rows), A=-1, b=0.5, **sde
                )
            pm.MvNormal("x", y[:, None] * np.array([1, 0.5]), cov, observed=np.nan_to_num(x))
            found.append(ssde.one_step_residuals(trace)["x"].values)
    assert_mean(found[0], found[1][0, 0], 0.005, least_effective=20)


def assert_left_out(found, logs, without, what):
    """`logs` are the log-weights of prior paths under all data, and `without` lacks each point."""
    whole, parts = np.exp(logs)[:, None], np.exp(without)
    expected = parts.mean(0) / whole.mean()
    error = (parts - expected * whole).std(0) / whole.mean() / len(whole) ** 0.5
    assert_mean(found, expected, error, what=what)


@pytest.mark.slow
def test_a_known_jump_at_a_rate_that_follows_y_beside_noise_that_vanishes():
    times, x, count = 0.4 * np.arange(7), np.array([0.4, 0.1, 0.5, 0.8, 0.4, 0.1, 0.3]), 200_000
    with pm.Model() as model:
        _, y = ssde.HybridSDE(
            "z",
            "y",
            rates=lambda t, y: pt.stack([0.6 + 0 * y, 0.5 + 2 * y**2], axis=1),
            drift=lambda t, y, mode: 2 * mode / (1 + y**2) - 2 * y,
            D=lambda t, y, mode: 0.2 * mode * (1 + y**2),
            init_mean=0.4,
            init_cov=0.04,
            times=times,
            dt=0.01,
            observed_modes=np.where(np.arange(7) == 3, 0, np.nan),
            entered=np.arange(7) == 3,
        )
        pm.Normal("x", y, 0.2, observed=x)
    idata = ssde.compute_log_likelihood(sample(model, 600, 150), model=model)

    def leaving(t, y, z):
        return np.where(z, 0.5 + 2 * y**2, 0.6)

    rng = np.random.default_rng(0)
    functions = (
        lambda t, y, z: 2 * z / (1 + y**2) - 2 * y,
        leaving,
        lambda t, y, z: np.sqrt(0.2 * z * (1 + y**2)),
    )
    start = rng.integers(2, size=count), rng.normal(0.4, 0.2, count)
    z, y = euler.simulate(rng, times[:4], *start, *functions)
    jumped, free = (
        stats.norm.logpdf(x, np.c_[y, later[:, 1:]], 0.2)
        for mode in (0 * z[:, 3], z[:, 3])
        for later in euler.simulate(rng, times[3:], mode, y[:, 3], *functions)[1:]
    )
    logs = jumped.sum(1) + np.where(z[:, 3], np.log(leaving(0, y[:, 3], 1)), -np.inf)
    assert_left_out(inverses(idata, "x"), logs, logs[:, None] - jumped, "x")
    assert_left_out(inverses(idata, "z_observed"), logs, free.sum(1, keepdims=True), "z")


@pytest.mark.slow
def test_both_coordinates_of_a_pendulum_are_left_out():
    times, count = 0.5 * np.arange(6), 300_000
    x = np.array([[1.0, 0.1], [0.8, -0.6], [0.3, -0.9], [0.0, -0.3], [-0.1, 0.0], [0.0, 0.1]])
    with pm.Model() as model:
        pm.Normal("x", hybrids.pendulum(times=times, dt=0.02)[1], 0.4, observed=x)
    idata = ssde.compute_log_likelihood(sample(model, 500, 200), model=model)
    rng = np.random.default_rng(0)
    _, y = hybrids.pendulum_paths(rng, times, *rng.lognormal(0, 0.3, (3, count)))
    logs = stats.norm.logpdf(x, y, 0.4).reshape(count, -1)
    found = inverses(idata, "x").reshape(2, 500, -1)
    assert_left_out(found, logs.sum(1), logs.sum(1, keepdims=True) - logs, "x")
