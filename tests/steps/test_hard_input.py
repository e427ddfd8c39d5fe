"""Hard but legal input gives the right answer or an error that names the cause."""

import sys

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from pymc.exceptions import SamplingError
from pymc.model.transform.conditioning import change_value_transforms
from scipy import stats
from scipy.linalg import expm

import pymc_ssde as ssde

from cases import example_model
from monte_carlo import assert_mean, assert_moments, sample
from oracles import dense_prior
from scripts import run

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

TIMES, X = np.array([0.0, 0.4, 1.1, 1.3, 2.2]), np.array([-0.9, -1.1, 0.2, 0.5, 1.2])
OU = {"A": -1.0, "b": 0.3, "D": 0.5, "init_mean": 0.0, "init_cov": 1.0}


def twin_modes(times=TIMES, x=X, sigma=0.3, rate=0.5, **sde):
    """Two modes with the same dynamics: z keeps its prior and y is a Kalman smoother's."""
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", [rate, 3 * rate], times=times, init_probs=[0.75, 0.25])
        pm.Normal("x", ssde.SwitchingSDE("y", z, **{**OU, **sde}), sigma, observed=x)
    return model


def smoother(times, x, sigma, A=-1.0):
    """From the tridiagonal precision, which stays accurate for any gap and any noise."""
    F = np.exp(A * np.diff(times))
    m, V = np.r_[0, 0.3 * (F - 1) / A], np.r_[1, 0.5 * (F**2 - 1) / (2 * A)]
    steps = np.eye(len(x)) - np.diag(F, -1)
    cov = np.linalg.inv(steps.T @ (steps / V[:, None]) + np.eye(len(x)) / sigma**2)
    return x + cov @ steps.T @ ((m - steps @ x) / V), np.sqrt(np.diag(cov))


@pytest.mark.parametrize(
    "case",
    [
        pytest.param({"times": [3.0], "x": X[:1]}, id="one observation"),
        pytest.param({"x": np.full(5, 2.0)}, id="constant data"),
        pytest.param({"x": np.r_[X[:4], 1000.0]}, id="a last observation 1,000 sd out"),
        pytest.param({"sigma": 1e-8}, id="noise of 1e-8"),
        pytest.param({"times": TIMES + [0, 0, 0, 1e6, 1e6], "rate": 1e-5}, id="a huge gap"),
        pytest.param(
            {"times": TIMES + [0, 0, 0, 200, 200], "A": 1.0}, id="unstable over a long gap"
        ),
    ],
)
def test_against_the_kalman_smoother(case):
    case = {"times": TIMES, "x": X, "sigma": 0.3, "A": -1.0, **case}
    posterior = sample(twin_modes(**case), draws=1000, tune=100).posterior
    mean, sd = smoother(case["times"], case["x"], case["sigma"], case["A"])
    assert_moments((posterior["y"] - mean) / sd, 0.0, 1.0)
    assert_mean(posterior["z"] == 1, 0.25)


def test_overflow_at_the_start_names_the_drift():
    with pytest.raises(SamplingError, match="row 3.*unstable `A`"):
        sample(twin_modes(TIMES + [0, 0, 0, 2000, 2000], A=1.0, rate=0.001))


@pytest.mark.slow
def test_ten_latent_dimensions_with_two_observed():
    rng = np.random.default_rng(0)
    A, x = rng.normal(0, 0.3, (10, 10)) - np.eye(10), rng.normal(size=(5, 2))
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", [1, 1], times=TIMES)
        y = ssde.SwitchingSDE("y", z, A=A, b=0, D=1, init_mean=0, init_cov=1)
        pm.Normal("x", y[:, :2], 0.3, observed=x)
    _, cov = dense_prior(
        TIMES, [0], [0], [A], [np.zeros(10)], [np.eye(10)], np.zeros(10), np.eye(10)
    )
    seen = np.arange(50) % 10 < 2
    gain = cov[:, seen] @ np.linalg.inv(cov[np.ix_(seen, seen)] + 0.09 * np.eye(10))
    y = sample(model, draws=1000, tune=50).posterior["y"].values.reshape(2, -1, 50)
    assert_moments(y, gain @ x.ravel(), np.sqrt(np.diag(cov - gain @ cov[seen])))


@pytest.mark.parametrize("kind", ["one mode", "constant", "outlier"])
def test_free_parameters_stay_finite_on_data_that_lack_a_mode(kind):
    times, x = np.arange(40) * 0.35, np.random.default_rng(0).normal(-1, 0.3, 40)
    x = {"one mode": x, "constant": np.full(40, -1.0), "outlier": np.r_[x[:-1], 300]}[kind]
    posterior = sample(example_model(times, x), draws=300, tune=300).posterior
    assert all(np.isfinite(values).all() for values in posterior.data_vars.values())
    assert np.abs(posterior["y"].median(("chain", "draw"))[:30] + 1).max() < 0.6


def test_a_prior_that_implies_millions_of_jumps_is_refused_at_once():
    with pm.Model(), pytest.raises(ValueError, match="`rates` imply about .* jumps"):
        ssde.MarkovJumpProcess("z", pm.Gamma("rates", 2, 2, shape=2), times=[0, 1e3, 8.64e7])


def test_millions_of_jumps_with_little_room_do_not_hang():
    with pm.Model() as model:
        ssde.MarkovJumpProcess("z", [1, 1], times=[0, 1e3, 8.64e7], max_jumps=1000)
    counts = sample(model, 10, 10).sample_stats["n_jumps"]
    np.testing.assert_allclose(counts, 8.64e7, rtol=1e-3)


@pytest.mark.parametrize(
    "container",
    [list, pd.Series, xr.DataArray, np.float32, np.ma.masked_invalid],
    ids=lambda container: container.__name__,
)
def test_data_with_a_gap_in_any_container(container):
    x = np.array([-1, np.nan, 0, 1, 2])
    y = sample(twin_modes(x=container(x)), draws=500, tune=50).posterior["y"]
    assert_moments(y[..., [0, 2, 3, 4]], *smoother(np.delete(TIMES, 1), np.delete(x, 1), 0.3))


@pytest.mark.parametrize("x", [[0, 1, 2, np.inf, 4], [np.nan, 1, 2, -np.inf, 4]], ids=str)
def test_an_infinite_observation_is_named(x):
    with pytest.raises(ValueError, match="`observed` of x is -?inf in row 3"):
        sample(twin_modes(x=np.array(x)))


@pytest.mark.parametrize(
    ("times", "sde", "row"),
    [([0, 1, 1, 2, 3], {}, 2), (TIMES, {"D": [1, 0]}, 1), (TIMES, {"init_cov": 0}, 0)],
)
def test_exact_observations_without_a_density_are_refused(times, sde, row):
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", [1, 1], times=times)
        ssde.SwitchingSDE("y", z, **{**OU, **sde}, observed=X)
    with pytest.raises(ValueError, match=f"observed without noise.*no variance at row {row}"):
        sample(model)


def test_models_that_differ_only_in_their_missing_values_compile_apart():
    for missing in ([3, 7, 11], [5, 9]):
        x = np.where(np.isin(np.arange(20), missing), np.nan, 0.0)
        posterior = sample(twin_modes(np.arange(20), x), draws=2, tune=2).posterior
        assert posterior["x_unobserved"].shape[-1] == len(missing)


def test_a_first_value_that_is_known_beforehand_may_be_observed():
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", [0, 0], times=[0, 1])
        ssde.SwitchingSDE("y", z, A=0, b=0, D=[1, 4], init_mean=2, init_cov=0, observed=[2, 3])
    odds = stats.norm.pdf(1, 0, [1, 2])
    assert_mean(sample(model).posterior["z"] == 1, odds[1] / odds.sum())


def test_data_that_no_mode_can_produce_are_named():
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", [1, 0], times=TIMES, init_probs=[0, 1])
        pm.Poisson("x", pt.constant([3.0, 0.0])[z], observed=[0, 0, 2, 0, 0])
    with pytest.raises(SamplingError, match="row 2, the likelihood is zero"):
        sample(model)


def test_series_of_very_unequal_length():
    rng = np.random.default_rng(0)
    series = rng.permutation(np.repeat([7, 3, 5], [1, 5, 5000]))
    times, x = np.arange(len(series)) * 0.01, rng.normal(size=len(series))
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", [0.5, 0.5], times=times, series=series)
        pm.Normal("x", ssde.SwitchingSDE("y", z, **OU), 0.3, observed=x)
    y = sample(model, draws=300, tune=20).posterior["y"].values
    for label in (7, 3):
        rows = series == label
        assert_moments(y[..., rows], *smoother(times[rows], x[rows], 0.3))


def test_sdes_on_one_process_share_the_limit_on_dimensions():
    sde = {**OU, "A": -np.eye(10)}
    with pm.Model():
        z, other = (ssde.MarkovJumpProcess(name, [1, 1], times=TIMES) for name in ("z", "other"))
        ssde.SwitchingSDE("first", z, **sde, observed=np.where(np.eye(5, 10), np.nan, 0))
        ssde.SwitchingSDE("second", z, **sde)
        ssde.SwitchingSDE("apart", other, **sde)
        with pytest.raises(ValueError, match="`z` would drive 30 state dimensions"):
            ssde.SwitchingSDE("third", z, **sde)


@pytest.mark.long
def test_invalid_noise_in_one_mode_only_rules_that_mode_out():
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", [1, 1], times=TIMES)
        noise = pm.Normal("noise", 0.5, 0.5)
        pm.Normal("x", pt.stack([0, 1])[z], pt.stack([1.0, noise])[z], observed=X)
    grid = np.linspace(-2.5, 3.5, 6000)
    forward = np.full((len(grid), 2), 0.5)
    for gap, value in zip(np.diff(TIMES, prepend=0), X, strict=True):
        forward = forward @ expm(gap * np.array([[-1, 1], [1, -1]]))
        forward[:, 0] *= stats.norm.pdf(value)
        forward[:, 1] *= np.where(grid > 0, stats.norm.pdf(value, 1, np.abs(grid)), 0)
    weights = forward.sum(1) * stats.norm.pdf(grid, 0.5, 0.5)
    draws = sample(model, draws=4000).posterior["noise"]
    assert_mean(draws < 0, weights[grid < 0].sum() / weights.sum())
    assert_mean(draws, grid @ weights / weights.sum())


def test_a_transform_of_the_process_is_refused():
    model = change_value_transforms(twin_modes(), {"y": pm.distributions.transforms.ordered})
    with pytest.raises(ValueError, match="y has a transform"):
        sample(model)


def test_minibatches_are_refused():
    with pm.Model() as model:
        y = ssde.SwitchingSDE("y", ssde.MarkovJumpProcess("z", [1, 1], times=TIMES), **OU)
        rows, x = pm.Minibatch(np.arange(5), X, batch_size=2)
        pm.Normal("x", y[rows], 0.3, observed=x, total_size=5)
    with pytest.raises(ValueError, match="density of x is random"):
        sample(model)


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's resource limits")
def test_sizes_past_the_limits_are_refused_under_a_cap_on_memory_and_time():
    script = """
import resource
import numpy as np, pymc as pm, pymc_ssde as ssde
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**30,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (120, 120))
def declare(rates=(1, 1), A=-1, max_jumps=None, dt=1):
    z = ssde.MarkovJumpProcess("z", rates, times=[0, 1], max_jumps=max_jumps)
    y = ssde.SwitchingSDE("y", z, A=A, b=0, D=1, init_mean=0, init_cov=1)
    pm.Normal("x", y, observed=[0, 1])
    ssde.GridGibbs(dt)
huge = {"rates": np.ones((1000, 1000)), "A": np.eye(1000), "max_jumps": 10**12, "dt": 1e-12}
for name in huge:
    try:
        with pm.Model():
            declare(**{name: huge[name]})
    except ValueError as error:
        print(str(error).split("`")[1])
"""
    assert run(script).stdout.split() == ["rates", "A", "max_jumps", "dt"]
