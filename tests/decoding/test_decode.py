"""Decoding new recordings, against exact posteriors at each draw of the parameters."""

import tracemalloc

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from matplotlib.figure import Figure
from scipy import linalg, stats

import pymc_ssde as ssde

from cases import assert_reference, load, reference_model
from master_equation import normal_likelihood, solve
from monte_carlo import assert_mean, assert_moments, sample
from oracles import hidden_markov_smoother
from traces import dataset_of, repeated, slots, whole_trace

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

TIMES = np.cumsum(np.random.default_rng(0).uniform(0.1, 0.6, 16))
X = np.sin(TIMES) + np.random.default_rng(1).normal(0, 0.3, 16)
RATES, GRID = np.array([[0, 0.4], [0.6, 0]]), np.linspace(-6.5, 6.5, 200)
START = {"init_mean": 0.0, "init_cov": 1.0}


def alternating(count, **pairs):
    """Each draw is as far as can be from the one before."""
    return dataset_of({k: np.array([list(v) * count] * 2, float) for k, v in pairs.items()})


def levels(x, times=None, n_modes=2, **options):
    with pm.Model() as model:
        times = np.arange(len(x)) if times is None else times
        rates = pm.Gamma("rate", 2, 8) * np.ones((n_modes, n_modes))
        z = ssde.MarkovJumpProcess("z", rates, times=times, **options)
        mean = pt.constant(np.linspace(-1, 1, n_modes))[z]
        pm.Normal("x", mean, pm.HalfNormal("sigma"), observed=pm.Data("data", x))
    return model


def pinned(case, n_rows):
    """The first rows of a reference case, with parameters that the prior leaves no room."""
    with pm.Model() as model:
        free = {
            k: case[k] * pm.Normal(k, 1, 1e-6, shape=case[k].shape)
            for k in ("rates", "A", "b", "D")
        }
        z = ssde.MarkovJumpProcess(
            "z", free.pop("rates"), times=case["times"][:n_rows], init_probs=case["init_probs"]
        )
        y = ssde.SwitchingSDE(
            "y", z, **free, init_mean=case["init_mean"], init_cov=case["init_cov"]
        )
        pm.Normal("x", y, case["sigma"], observed=case["x"][:n_rows])
    return model


@pytest.mark.long
def test_a_fit_to_the_first_rows_decodes_the_rest_from_netcdf(tmp_path):
    case = load("missing_values")
    sample(pinned(case, 20), draws=600, tune=100).to_netcdf(tmp_path / "fit.nc")
    with pinned(case, None):
        decoded = ssde.decode(az.from_netcdf(tmp_path / "fit.nc"), random_seed=1)
        assert_reference(case, decoded.posterior)
        assert ssde.diagnose(decoded).problems == []


@pytest.mark.parametrize(
    "name", ["three_mode_cycle", pytest.param("poisson_counts", marks=pytest.mark.long)]
)
def test_reference_posteriors(name):
    case = load(name)
    decoded = ssde.decode(repeated(250, other=0.0), random_seed=1, model=reference_model(case))
    assert_reference(case, decoded.posterior)


def test_without_an_sde_each_draw_is_exact(interpreted):
    pairs = {"rate": (0.1, 1.5), "sigma": (0.4, 1.5)}
    decoded = ssde.decode(alternating(200, **pairs), random_seed=1, model=levels(X, TIMES))
    assert decoded.sample_stats["sweeps"].max() == 1
    for turn, (rate, sigma) in enumerate(zip(*pairs.values(), strict=True)):
        density = stats.norm.pdf(X[:, None], [-1, 1], sigma)
        exact = hidden_markov_smoother(TIMES, rate * (1 - np.eye(2)), [0.5, 0.5], density)[0]
        assert_mean(decoded.posterior["z"].values[:, turn::2] == 1, exact[:, 1])


@pytest.mark.parametrize(
    "family", ["Normal", "StudentT", pytest.param("Logistic", marks=pytest.mark.long)]
)
def test_the_path_keeps_up_with_parameters_that_leap(family):
    """The modes change places from each draw to the next."""
    with pm.Model():
        z = ssde.MarkovJumpProcess("z", RATES, times=TIMES)
        y = ssde.SwitchingSDE("y", z, A=-1.5, b=pm.Normal("b") * np.array([-1, 1]), D=0.5, **START)
        options = {
            "Normal": {"sigma": 0.4},
            "StudentT": {"nu": 4, "sigma": 0.4},
            "Logistic": {"s": 0.3},
        }
        getattr(pm, family)("x", mu=y, observed=X, **options[family])
        posterior = ssde.decode(alternating(150, b=(1.0, -0.5)), random_seed=1).posterior
    density = normal_likelihood(X, 0.4, GRID)
    if family == "StudentT":
        density = stats.t.pdf(X[:, None, None], 4, GRID, 0.4)
    if family == "Logistic":
        density = stats.logistic.pdf(X[:, None, None], GRID, 0.3)
    for turn, b in enumerate((1.0, -0.5)):
        law = {"rates": RATES, "init_probs": [0.5, 0.5], "A": -1.5, "b": [-b, b], "D": 0.5}
        exact = solve(TIMES, density, GRID, **law, **START)
        assert_mean(posterior["z"].values[:, turn::2] == 1, exact.mode_probs[:, 1])
        assert_moments(posterior["y"].values[:, turn::2], exact.y_mean, exact.y_sd)


def test_a_state_without_noise_follows_the_parameters(interpreted):
    with pm.Model():
        z = ssde.MarkovJumpProcess("z", [[0]], times=TIMES)
        y = ssde.SwitchingSDE("y", z, A=0, b=pm.Normal("b"), D=0, **START)
        pm.Poisson("x", pt.exp(y), observed=np.arange(16) % 3)
        posterior = ssde.decode(alternating(10, b=(0.3, -0.2)), sweeps=1, random_seed=1).posterior
    slopes = np.diff(posterior["y"], axis=2) / np.diff(TIMES)
    np.testing.assert_allclose(slopes - posterior["b"].values[..., None], 0, atol=1e-9)


def cells(labels, name="level"):
    with pm.Model(coords={"cell": labels}) as model:
        level = pm.Normal(name, pm.Normal("typical"), 0.5, dims="cell")
        which, x = np.repeat(np.arange(len(labels)), 16), np.tile(X + 1, len(labels))
        z = ssde.MarkovJumpProcess(
            "z", RATES, times=np.tile(TIMES, len(labels)), series=np.array(labels)[which]
        )
        pm.Normal("x", level[which] + z - 0.5, 0.9, observed=x)
    return model


def population(count):
    draws = alternating(count, typical=(-1.0, 1.5), level=([5, 6, 7], [8, 9, 10]))
    return draws.rename(level_dim_0="cell").assign_coords(cell=list("abc"))


@pytest.mark.long
@pytest.mark.parametrize("name", ["level", "own"])
def test_a_new_individual_is_inferred_under_the_fitted_population(name):
    posterior = ssde.decode(population(100), random_seed=1, model=cells(["new"], name)).posterior
    grid, likelihoods = np.linspace(-2, 4, 200), []
    step = [linalg.expm((RATES - np.diag(RATES.sum(1))) * gap) for gap in np.diff(TIMES)]
    for level in grid:
        density = stats.norm.pdf(X[:, None] + 1, [level - 0.5, level + 0.5], 0.9)
        weights = density[0] / 2
        for matrix, own in zip(step, density[1:], strict=True):
            weights = weights @ matrix * own
        likelihoods.append(weights.sum())
    for turn, typical in enumerate((-1.0, 1.5)):
        weights = likelihoods * stats.norm.pdf(grid, typical, 0.5)
        mean = np.average(grid, weights=weights)
        sd = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
        assert_moments(posterior[name].values[:, turn::2, 0], mean, sd)
        assert (posterior["typical"][:, turn::2] == typical).all()


def test_known_individuals_are_matched_by_label(interpreted):
    posterior = ssde.decode(population(2), thin=2, model=cells(["c", "a"])).posterior
    assert posterior["level"].values.tolist() == [[[7, 5]] * 2] * 2
    assert posterior["draw"].values.tolist() == [0, 2]


def test_after_set_data_every_function_takes_the_result(interpreted, tmp_path):
    with levels(X, TIMES, dims="time") as model:
        idata = sample(model, draws=20, tune=20, nuts={"starts": 1})
        pm.set_data({"data": -X})
        with pytest.raises(ValueError, match=r"another model.*ssde\.decode"):
            ssde.dwell_times(idata)
        decoded = ssde.decode(idata, random_seed=1)
        assert type(decoded) is type(idata)
        assert decoded.posterior["z"].equals(ssde.decode(idata, random_seed=1).posterior["z"])
        np.testing.assert_array_equal(decoded.posterior["sigma"], idata.posterior["sigma"])
        decoded.to_netcdf(tmp_path / "decoded.nc")
        decoded = az.from_netcdf(tmp_path / "decoded.nc")
        assert np.corrcoef(ssde.mode_probabilities(decoded)[:, 0], X)[0, 1] > 0.8
        assert len(ssde.dwell_times(decoded)) == decoded.sample_stats["n_jumps"].sum() + 40
        assert ssde.sample_paths(decoded, [9.0])["x"].shape == (2, 20, 1)
        assert ssde.compute_log_likelihood(decoded).log_likelihood["x"].shape == (2, 20, 16)
        assert "out of room" in str(ssde.diagnose(decoded))
        assert ssde.plot_paths(decoded, ax=Figure().subplots()).get_ylabel() == "x"
        pm.set_data({"data": X})
        with pytest.raises(ValueError, match="another model"):
            ssde.dwell_times(decoded)
    with pytest.raises(ValueError, match="z has 3 modes in `model`, but `idata` was fitted with 2"):
        ssde.decode(idata, model=levels(X, n_modes=3))


def test_memory_grows_by_the_result_alone(interpreted):
    model, peaks, sizes = levels(np.sin(np.arange(5000) / 50)), [], []
    for count in (1, 2, 30):
        tracemalloc.start()
        decoded = ssde.decode(repeated(count, rate=0.01, sigma=0.5), model=model)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        sizes.append(decoded.posterior["z"].nbytes + decoded.posterior["z_path"].nbytes)
    assert peaks[2] - peaks[1] < 1.2 * (sizes[2] - sizes[1])


@pytest.mark.parametrize("function", [ssde.decode, ssde.filter_forward])
@pytest.mark.parametrize(
    ("draws", "model", "message"),
    [
        (
            repeated(1, rate=[1, 2], sigma=1),
            lambda: levels(X),
            r"rate has shape \(2,\) in `idata` but \(\)",
        ),
        (
            repeated(1, rate=1, sigma=1, z_path=slots([0], [2])),
            lambda: levels(X),
            "2 modes in `model`.* least 3",
        ),
        (repeated(1, rate=1, sigma=np.nan), lambda: levels(X), "sigma in `idata` are not finite"),
        (repeated(1, other=1), lambda: levels(X), "no draws of rate, sigma, nor of any other"),
        (
            whole_trace(population(1).assign_coords(cell=[0, 1, 2])),
            lambda: cells([0]),
            "level has shape.*new individuals",
        ),
    ],
)
def test_what_does_not_match_is_named(function, draws, model, message):
    with pytest.raises(ValueError, match=message):
        function(draws, model=model())


def test_other_labels_of_the_modes_are_no_new_individuals():
    with pm.Model(coords={"regime": ["slow", "steady", "fast"]}):
        z = ssde.MarkovJumpProcess("z", np.ones(6), times=TIMES)
        pm.Normal("x", pm.Normal("level", dims="regime")[z], observed=X)
        draws = alternating(1, level=([0, 1], [0, 1])).rename(level_dim_0="regime")
        with pytest.raises(ValueError, match="level is labelled.*z has 3 modes"):
            ssde.decode(draws.assign_coords(regime=["low", "high"]))


@pytest.mark.parametrize("columns", ["pq", "pqr"])
def test_nor_are_other_channels(columns):
    with pm.Model(coords={"channel": list(columns)}):
        z = ssde.MarkovJumpProcess("z", np.ones(6), times=TIMES)
        pm.Normal("x", pm.Normal("gain", dims="channel")[0] * z, observed=X)
        draws = alternating(1, gain=([0, 1], [0, 1])).rename(gain_dim_0="channel")
        with pytest.raises(ValueError, match="gain is labelled"):
            ssde.decode(draws.assign_coords(channel=["u", "v"]))


def test_individuals_without_their_dims_and_another_unit_of_time_are_refused(interpreted):
    with pm.Model():
        z = ssde.MarkovJumpProcess("z", RATES, times=[0, 0, 0], series=list("xyz"))
        pm.Normal("x", pm.Normal("level", pm.Normal("typical"), shape=3) + z, observed=X[:3])
        with pytest.raises(ValueError, match="level is labelled.*no such `dims`"):
            ssde.decode(population(1))
    days = np.datetime64("2024-01-01") + np.arange(16)
    decoded = ssde.decode(repeated(1, rate=1, sigma=1), model=levels(X, days, time_unit="D"))
    with pytest.raises(ValueError, match="`time_unit` is 0 days 01:00:00.*per 1 days"):
        ssde.decode(decoded, model=levels(X, days, time_unit="h"))


@pytest.mark.parametrize(("labels", "expected"), [(["c", "a"], [7, 5]), (["new"], [-1])])
def test_simulated_individuals_are_matched_as_decoded_ones_are(labels, expected):
    model, idata = cells(labels), whole_trace(population(100).isel(draw=slice(0, None, 2)))
    new = pm.sample_posterior_predictive(
        ssde.parameters(idata, model=model), model, var_names=["z", "x"], random_seed=1
    ).posterior_predictive
    assert_mean(new["x"].values.reshape(2, 100, -1, 16).mean(axis=3), expected, least_effective=20)
