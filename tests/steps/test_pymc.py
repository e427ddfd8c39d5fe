"""Behaving as a part of PyMC: assignment, seeds, processes, results and other algorithms."""

import gc
import logging
import pickle
import signal
import warnings
import weakref
from importlib import metadata

import arviz as az
import cloudpickle
import matplotlib
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.model.fgraph import clone_model
from pymc.sampling.mcmc import assign_step_methods

import pymc_ssde as ssde
from pymc_ssde.chain.parameters.parameter_sampler import ParameterSampler
from pymc_ssde.chain.routes import routes_of
from pymc_ssde.reading.plan import plan_of

from cases import assert_reference, example_data, example_model, load, reference_model
from monte_carlo import assert_mean, assert_moments, sample
from scripts import run

pytestmark = pytest.mark.compiled

PARAMETERS = ["rates", "A", "b", "D", "variance"]


@pytest.fixture(scope="module")
def model():
    return example_model(*example_data(40))


@pytest.fixture(scope="module")
def short(model):
    return sample(model, draws=30, tune=30, discard_tuned_samples=False)


def assigned(model):
    chosen = assign_step_methods(model)[1]
    return {
        method.__name__: [model.values_to_rvs[v].name for v in chosen[method]] for method in chosen
    }


def test_steps_are_assigned_outside_the_context_and_in_clones(model):
    expected = {"MarginalNUTS": PARAMETERS, "BFFB": ["z_path", "y"]}
    with pm.Model(model=None):
        assert assigned(model) == expected
    assert {k: set(v) for k, v in assigned(clone_model(model)).items()} == {
        k: set(v) for k, v in expected.items()
    }


@pytest.mark.long
def test_a_healthy_run_looks_healthy(model, caplog):
    with warnings.catch_warnings(), caplog.at_level(logging.INFO):
        warnings.simplefilter("error", RuntimeWarning)
        idata = pm.sample(model=model, chains=4, cores=1, random_seed=1, target_accept=0.95)
        assert np.isfinite(az.summary(idata)["mean"].astype(float)).all()
        rhat = az.rhat(idata, var_names=["z_path", "y", *PARAMETERS])
    assert max(values.max() for values in rhat.data_vars.values()) < 1.01
    assert "z: fast exact route" in caplog.text
    assert not [record for record in caplog.records if record.levelno > logging.INFO]
    assert idata.posterior["z"].dims == idata.posterior["y"].dims == ("chain", "draw", "time")
    stats = idata.sample_stats
    np.testing.assert_array_equal(
        stats["n_jumps"], (idata.posterior["z_path"][..., 0] > 0).sum(axis=-1)
    )
    assert 0 < stats["window_accept"].mean() < 1
    assert 0.93 < stats["acceptance_rate"].mean() < 0.99
    matplotlib.use("Agg")
    assert az.plot_trace(idata, var_names=PARAMETERS) is not None
    # Without `var_names`, PyMC 5.28 lists x twice in any model, which then cannot be sampled again.
    predicted = pm.sample_posterior_predictive(
        idata, model=model, var_names=["x"], random_seed=1, progressbar=False
    )
    errors = (predicted.posterior_predictive["x"] - idata.posterior["y"]) / idata.posterior[
        "variance"
    ] ** 0.5
    assert_moments(errors, 0.0, 1.0)


@pytest.mark.parametrize(
    "options", [{}, {"cores": 2, "mp_ctx": "fork"}, {"cores": 2, "mp_ctx": "spawn"}], ids=str
)
def test_the_seed_decides_the_draws(model, short, options):
    again = sample(model, draws=30, tune=30, **options)
    for name in ["z_path", "y", *PARAMETERS]:
        np.testing.assert_array_equal(again.posterior[name], short.posterior[name])


def test_chains_start_dispersed(model):
    # With tiny steps and no search for a peak, only the dispersal can move the first draw.
    options = {"step_scale": 1e-9, "starts": 1}
    idata = sample(model, 1, 1, 8, discard_tuned_samples=False, nuts=options)
    first = idata.warmup_posterior.isel(draw=0)
    assert (first["A"].std("chain") > 0.05).all()
    assert len(np.unique(first["z"], axis=0)) > 4


def test_steps_survive_pickling(model):
    steps = [ssde.MarginalNUTS(model=model), ssde.BFFB(model=model)]
    copied_model, copied_steps = pickle.loads(cloudpickle.dumps((model, steps)))
    one, two = sample(model, 20, 20, step=steps), sample(copied_model, 20, 20, step=copied_steps)
    np.testing.assert_array_equal(one.posterior["y"], two.posterior["y"])


def test_set_data_reaches_steps_made_before_it():
    case = load("shared_diffusion")
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", case["rates"], times=case["times"])
        y = ssde.SwitchingSDE(
            "y", z, **{key: case[key] for key in ("A", "b", "D", "init_mean", "init_cov")}
        )
        pm.Normal("x", y, case["sigma"], observed=pm.Data("data", -case["x"]))
        step = ssde.BFFB()
        pm.set_data({"data": case["x"]})
    assert_reference(case, sample(model, step=step).posterior)


def test_set_data_of_another_length_is_explained():
    with example_model(*example_data(40)):
        pm.set_data({"data": np.zeros(30)}, coords={"time": np.arange(30)})
        with pytest.raises(ValueError, match="x cannot be evaluated on the 40 rows.*sample_paths"):
            pm.sample()


def test_a_misshapen_term_without_data_is_not_blamed_on_set_data():
    with pm.Model():
        z = ssde.MarkovJumpProcess("z", [1, 1], times=[0, 1, 2])
        pm.Potential("x", z + pm.Normal("w") * pt.arange(pt.constant(2.0) ** 2))
        with pytest.raises(ValueError, match="x cannot be evaluated on the 3 rows") as caught:
            ssde.BFFB()
    assert "set_data" not in str(caught.value)


@pytest.mark.long
def test_sampling_under_a_fixed_path_is_a_kalman_smoother():
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", [1, 1], times=[0, 1, 2])
        y = ssde.SwitchingSDE("y", z, A=0, b=0, D=[1, 4], init_mean=0, init_cov=1)
        pm.Normal("x", y, 1, observed=[1, 0, 3])
    prior = np.minimum.outer([1, 2, 6], [1, 2, 6])
    gain = prior @ np.linalg.inv(prior + np.eye(3))
    y = sample(pm.do(model, {"z": np.int8([0, 1, 1])})).posterior["y"]
    assert_moments(y, gain @ [1, 0, 3], np.sqrt(np.diag(prior - gain @ prior)))


def test_other_models_sample_as_before_the_import():
    script = """
import pymc as pm
def draws():
    with pm.Model():
        pm.Normal("x", pm.Normal("mu") + pm.Bernoulli("k", 0.5), observed=[1.0])
        options = dict(compile_kwargs={"mode": "FAST_COMPILE"}, progressbar=False, random_seed=1)
        return pm.sample(20, tune=20, chains=1, **options).posterior["mu"].values
before = draws()
import pymc_ssde
assert (draws() == before).all()
"""
    assert run(script).returncode == 0


def test_nested_models_and_one_chain():
    case = load("shared_diffusion")
    with pm.Model() as outer, pm.Model("cell"):
        z = ssde.MarkovJumpProcess("z", case["rates"], times=case["times"], dims="time")
        y = ssde.SwitchingSDE(
            "y", z, **{key: case[key] for key in ("A", "b", "D", "init_mean", "init_cov")}
        )
        pm.Normal("x", y, case["sigma"], observed=case["x"].tolist())
    posterior = sample(outer, draws=4000, chains=1).posterior
    assert_reference(case, {"z": posterior["cell::z"], "y": posterior["cell::y"]})


@pytest.mark.long
def test_float32():
    case = load("unknown_noise")
    with pytensor.config.change_flags(floatX="float32"):
        posterior = sample(reference_model(case)).posterior
    assert posterior["y"].dtype == np.float32
    assert_reference(case, posterior)


def test_an_interrupt_within_a_step_keeps_the_draws_so_far(model, short, monkeypatch, request):
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    call, unharmed = ParameterSampler.position, []

    def call_interrupted(*arguments):
        signal.raise_signal(signal.SIGINT)
        unharmed.append(True)
        return call(*arguments)

    def arm(trace, draw):
        if draw.draw_idx == 49:
            monkeypatch.setattr(ParameterSampler, "position", call_interrupted)

    idata = sample(model, draws=30, tune=30, callback=arm)
    assert unharmed
    np.testing.assert_array_equal(idata.posterior["y"][0], short.posterior["y"][0, :20])


def test_zarr_trace(model, short, monkeypatch):
    zarr = pytest.importorskip("zarr")
    from pymc.backends.zarr import ZarrTrace, _zarr_available

    xarray_needs_3 = any(need.startswith("zarr>=3") for need in metadata.requires("xarray"))
    if not _zarr_available or (xarray_needs_3 and zarr.__version__.startswith("2.")):
        pytest.skip(f"PyMC or xarray cannot use Zarr {zarr.__version__}")
    trace = ZarrTrace(store=zarr.storage.MemoryStore())
    # PyMC 5 reads back its own pickles from this store in memory, which numcodecs must be told.
    monkeypatch.setattr("numcodecs.pickles.ALLOW_UNSAFE_PICKLE_DECODE", True, raising=False)
    idata = sample(model, draws=30, tune=30, trace=trace)
    np.testing.assert_array_equal(idata.posterior["z_path"], short.posterior["z_path"])


@pytest.mark.parametrize("sampler", ["nutpie", "numpyro", "blackjax"])
def test_external_samplers_are_refused(model, sampler):
    with pytest.raises(ValueError, match="differentiable"):
        pm.sample(model=model, nuts_sampler=sampler)


@pytest.mark.parametrize(
    "algorithm",
    [
        lambda: pm.find_MAP(progressbar=False),
        lambda: pm.fit(10, progressbar=False),
        lambda: pm.sample_smc(50, chains=1, cores=1, progressbar=False),
    ],
    ids=["find_MAP", "fit", "sample_smc"],
)
def test_algorithms_that_cannot_move_a_path_say_so(algorithm):
    with pm.Model(), pytest.raises(Exception, match="only pm.sample.. with the BFFB step"):
        z = ssde.MarkovJumpProcess("z", [1, 1], times=[0, 1, 2])
        pm.Normal("x", z, observed=[0, 1, 0])
        algorithm()


def test_find_map_may_optimise_parameters_given_a_path():
    with pm.Model():
        z = ssde.MarkovJumpProcess("z", [1, 1], times=[0, 1, 2])
        level = pm.Normal("level")
        pm.Normal("x", level + z, observed=[1, 2, 3])
        found = pm.find_MAP(vars=[level], progressbar=False)
    assert found["level"] == pytest.approx(6 / 4, abs=1e-4)


def test_quiet_sampling_logs_nothing(model, caplog):
    with caplog.at_level(logging.INFO):
        sample(model, draws=2, tune=2, quiet=True)
    assert not [record for record in caplog.records if record.name == "pymc.ssde"]


def test_a_model_that_was_sampled_can_be_freed():
    model = example_model(*example_data(40))
    sample(model, draws=2, tune=2)
    references = [weakref.ref(own) for own in (plan_of(model), routes_of(model)[0])]
    del model
    gc.collect()
    assert [reference() for reference in references] == [None, None]


def test_the_number_of_jumps_under_the_prior_is_poisson():
    with pm.Model() as model:
        ssde.MarkovJumpProcess("z", [1, 1], times=np.arange(11))
    stats = sample(model).sample_stats
    assert not stats["out_of_room"].any()
    assert_mean(stats["n_jumps"], 10.0)


def test_steps_refuse_variables_that_are_not_theirs(model):
    with pytest.raises(ValueError, match="BFFB samples only"):
        ssde.BFFB([model["A"]], model=model)
    with pytest.raises(ValueError, match="Leave z, y"):
        ssde.MarginalNUTS([model["y"]], model=model)
    with pm.Model(), pytest.raises(ValueError, match="needs a model with a MarkovJumpProcess"):
        ssde.BFFB([pm.Normal("mu")])
