"""`max_jumps` never changes a posterior: a fit is exact, or tuning stops and names a number."""

import re

import numpy as np
import pymc as pm
import pytest
from pymc.exceptions import SamplingError
from scipy import stats
from scipy.special import softmax

import pymc_ssde as ssde
from pymc_ssde.kernels.ctmc.packed_modes import lacks_jumps, pack_modes, unpack_modes

from monte_carlo import assert_mean, assert_moments, sample
from oracles import hidden_markov_smoother

TIMES = np.arange(12.0)
X = np.array([-1.2, 0.9, 1.1, -0.8, 1.0, -1.1, -0.7, 1.3, -1.0, 0.8, 0.2, -0.9])
LIKELIHOOD = stats.norm.pdf(X[:, None], [-1, 1], 0.5)
LOG_RATES = np.linspace(-6, 8, 141)


def fast_switching(max_jumps):
    with pm.Model() as model:
        rates = pm.LogNormal("rate", 0.5, 1.2) * np.ones(2)
        z = ssde.MarkovJumpProcess("z", rates, times=TIMES, max_jumps=max_jumps)
        pm.Normal("x", 2.0 * z - 1, 0.5, observed=X)
    return model


@pytest.fixture(scope="module")
def overflowing():
    """A fit in which about half of the paths have more jumps than the trace can list."""
    model = fast_switching(max_jumps=25)
    idata = sample(model, 1500, 200)
    assert 0.2 < lacks_jumps(idata.posterior["z_path"].values).mean() < 0.8
    return model, idata


def test_the_parameters_and_the_modes_are_exact(overflowing):
    _, idata = overflowing
    exact = [
        hidden_markov_smoother(TIMES, rate * (1 - np.eye(2)), np.full(2, 0.5), LIKELIHOOD)
        for rate in np.exp(LOG_RATES)
    ]
    weights = softmax([evidence for _, evidence in exact] + stats.norm.logpdf(LOG_RATES, 0.5, 1.2))
    mean = weights @ LOG_RATES
    sd = np.sqrt(weights @ (LOG_RATES - mean) ** 2)
    assert_moments(np.log(idata.posterior["rate"].values), mean, sd)
    assert_mean(idata.posterior["z"].values == 1, weights @ [modes[:, 1] for modes, _ in exact])
    assert not idata.sample_stats["out_of_room"].any()


def test_the_jumps_that_the_trace_lacks_are_drawn_again_without_bias(overflowing):
    """Between equal modes the number of jumps is Poisson and even, and otherwise it is odd."""
    model, idata = overflowing
    rate, z = idata.posterior["rate"].values[..., None], idata.posterior["z"].values
    expected = (rate * np.tanh(rate) ** np.where(np.diff(z) == 0, 1, -1)).sum(axis=-1)
    stays = ssde.dwell_times(idata, model=model).groupby(["chain", "draw"]).size()
    for counts in (stays.to_numpy().reshape(2, -1) - 1, idata.sample_stats["n_jumps"].values):
        assert_mean((counts - expected) / np.sqrt(expected), 0.0)


def test_the_jumps_drawn_again_follow_rates_that_differ_by_direction(interpreted):
    """Without data, the stationary chain makes each jump as often as its flow says."""
    rates = np.array([[0, 3.0, 0.2], [0.1, 0, 1.0], [2.0, 0.3, 0]])
    generator = rates - np.diag(rates.sum(axis=1))
    shares = np.linalg.lstsq(np.r_[generator.T, np.ones((1, 3))], [0, 0, 0, 1])[0]
    with pm.Model() as model:
        ssde.MarkovJumpProcess("z", rates, times=TIMES, init_probs=shares, max_jumps=17)
    idata = sample(model, 500, 10)
    assert 0.2 < lacks_jumps(idata.posterior["z_path"].values).mean() < 0.8
    stays = ssde.dwell_times(idata, model=model)
    stays["next"] = stays.groupby(["chain", "draw"])["mode"].shift(-1)
    for old, new in zip(*np.nonzero(rates), strict=True):
        made = (stays["mode"] == old) & (stays["next"] == new)
        counts = made.groupby([stays["chain"], stays["draw"]]).sum().to_numpy().reshape(2, -1)
        assert_mean(counts, shares[old] * rates[old, new] * TIMES[-1])


def test_all_functions_describe_the_same_path(overflowing):
    model, idata = overflowing
    some = idata.isel(draw=slice(20))
    paths = ssde.sample_paths(some, [*TIMES, 2.5], model=model, observations=False)["z"].values
    np.testing.assert_array_equal(paths[..., :-1], some.posterior["z"])
    stays = ssde.dwell_times(some, model=model).query("start <= 2.5 < end")
    np.testing.assert_array_equal(paths[..., -1].ravel(), stays["mode"])


def test_worker_processes_draw_the_same_long_paths(overflowing):
    model, idata = overflowing
    again = sample(model, 50, 200, cores=2, mp_ctx="fork")
    np.testing.assert_array_equal(again.posterior["z_path"], idata.posterior["z_path"][:, :50])


def test_draws_without_their_jumps_are_relabelled(interpreted):
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", [3, 3], times=TIMES, max_jumps=5)
        pm.Normal("x", pm.Normal("level", [-1, 1], 0.1)[z], 0.5, observed=X)
        idata = sample(model, 10, 10, nuts={"starts": 1})
        assert lacks_jumps(idata.posterior["z_path"].values).all()
        swapped = ssde.relabel(idata, -idata.posterior["level"])
        at_rows = ssde.sample_paths(swapped, TIMES, observations=False)["z"]
    np.testing.assert_array_equal(at_rows, 1 - idata.posterior["z"])


def test_a_simulation_with_too_many_jumps_still_has_the_right_modes():
    with pm.Model():
        z = ssde.MarkovJumpProcess("z", [0.5, 1.5], times=TIMES, init_probs=[1, 0], max_jumps=3)
    draws = pm.draw(z, 2000, random_seed=1, mode="FAST_COMPILE")
    assert_mean(draws[None, :, 1:] == 1, 0.25 * (1 - np.exp(-2 * TIMES[1:])))


@pytest.mark.parametrize("n_modes", [2, 3, 5, 64])
def test_packed_modes_come_back(n_modes):
    modes = np.random.default_rng(n_modes).integers(n_modes, size=301)
    np.testing.assert_array_equal(unpack_modes(pack_modes(modes, n_modes, 30)), modes)


def with_sde(max_jumps):
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", [1, 1], times=np.arange(11), max_jumps=max_jumps)
        ssde.SwitchingSDE("y", z, A=-1, b=[0, 1], D=1, init_mean=0, init_cov=1)
    return model


@pytest.mark.parametrize("max_jumps", [5, 14])
def test_with_an_sde_tuning_stops_and_names_a_number_that_suffices(max_jumps):
    kept = []
    with pytest.raises(SamplingError, match=r"max_jumps=\d+") as caught:
        sample(with_sde(max_jumps), callback=lambda trace, draw: kept.append(not draw.tuning))
    assert not any(kept)
    advised = int(re.search(r"max_jumps=(\d+)", str(caught.value))[1])
    assert_moments(sample(with_sde(advised)).sample_stats["n_jumps"], 10.0, np.sqrt(10))


def test_with_an_sde_a_path_that_outgrows_the_trace_after_tuning_is_not_refused():
    model = with_sde(12)
    idata = sample(model, tune=0)
    assert_moments(idata.sample_stats["n_jumps"], 10.0, np.sqrt(10))
    assert "only their modes" in str(ssde.diagnose(idata, model=model))
    with pytest.raises(ValueError, match="needs the jumps.*max_jumps="):
        ssde.dwell_times(idata, model=model)


def read_by_metropolis(max_jumps):
    """A potential drives the rate far above all that its prior made room for."""
    times = np.arange(400.0)
    with pm.Model() as model:
        rate = pm.Gamma("rate", 2, 2000)
        ssde.MarkovJumpProcess("z", rate * np.ones(2), times=times, max_jumps=max_jumps)
        pm.Potential("push", 10_000 * pm.math.log(rate))
        return model, pm.Metropolis([rate])


@pytest.mark.parametrize("tune", [0, 100])
def test_the_default_never_cuts_off_a_path_that_another_step_reads(tune, interpreted):
    model, step = read_by_metropolis(None)
    with pytest.raises(SamplingError, match=r"max_jumps=\d+"):
        sample(model, 100, tune, step=step)
