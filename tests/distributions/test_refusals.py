"""PyMC's own functions are right, or they refuse before any work is lost and name the cure."""

import numpy as np
import pymc as pm
import pytest
from pymc.model.transform import optimization

import pymc_ssde as ssde

from monte_carlo import sample
from traces import dataset_of, whole_trace

pytestmark = pytest.mark.usefixtures("interpreted")

TIMES, X = np.arange(6.0), np.array([0.9, 1.1, 0.4, -0.3, -0.8, -0.6])


def declare(known=None):
    with pm.Model() as model:
        rates = pm.Gamma("rates", 2, 8, shape=2)
        z = ssde.MarkovJumpProcess("z", rates, times=TIMES, observed=known)
        pm.Normal("x", 1.0 * z, 0.5, observed=X)
    return model


def no_draw(trace, draw):
    pytest.fail("A draw was made before the refusal.")


@pytest.mark.parametrize("kept", [["z"], ["z_path"], ["rates"]])
def test_any_choice_of_var_names_survives_the_checks_of_convergence(kept):
    idata = sample(declare(), 100, 10, var_names=kept, compute_convergence_checks=True)
    assert list(idata.posterior.data_vars) == kept


def test_a_log_likelihood_that_needs_other_variables_is_refused_before_sampling():
    with pytest.raises(ValueError, match="`var_names` leaves out rates, z_path"):
        sample(declare(), var_names=["z"], idata_kwargs={"log_likelihood": True}, callback=no_draw)


def test_known_modes_never_score_zero():
    model = declare(known=[1, 1, np.nan, 0, 0, 0])
    with pytest.raises(ValueError, match="`idata_kwargs`.*ssde.compute_log_likelihood"):
        sample(model, idata_kwargs={"log_likelihood": True}, callback=no_draw)
    idata = sample(model, 5, 5)
    with pytest.raises(ValueError, match="z_observed would score zero.*ssde.compute_log_lik"):
        pm.compute_log_likelihood(idata, model=model, progressbar=False)
    pm.compute_log_likelihood(idata, var_names=["x"], model=model, progressbar=False)
    assert list(idata.log_likelihood.data_vars) == ["x"]


def test_predictive_draws_do_not_replace_those_of_leave_one_out():
    with declare() as model:
        idata = ssde.compute_log_likelihood(sample(model, 5, 5))
        before = idata.posterior_predictive["x"].copy()
        with pytest.raises(ValueError, match="`extend_inferencedata`.*posterior_replicates"):
            pm.sample_posterior_predictive(idata, var_names=["x"], extend_inferencedata=True)
        beside = pm.sample_posterior_predictive(idata, var_names=["x"], progressbar=False)
    assert idata.posterior_predictive["x"].equals(before)
    assert not beside.posterior_predictive["x"].equals(before)


def test_a_fitted_path_is_not_mixed_with_a_y_from_the_prior():
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", [1, 1], times=TIMES)
        y = ssde.SwitchingSDE("y", z, A=-1, b=[0, 1], D=1, init_mean=0, init_cov=1)
        pm.Normal("x", y, 0.5, observed=X)
        idata = sample(model, 5, 5, var_names=["z_path"])
        with pytest.raises(ValueError, match="none of y.*ssde.sample_paths"):
            pm.sample_posterior_predictive(idata, var_names=["x"], progressbar=False)


def test_a_fitted_y_whose_start_depends_on_an_observed_sde_is_never_redrawn():
    options = {"A": -1, "b": [0, 1], "D": 1, "init_mean": "stationary", "init_cov": "stationary"}
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", [1, 1], times=TIMES)
        ssde.SwitchingSDE("u", z, **options, observed=X)
        pm.Normal("x", ssde.SwitchingSDE("v", z, **options), 0.01, observed=X)
    path, far_from_the_prior = pm.draw(model["z_path"], random_seed=1), 100 + X
    idata = whole_trace(
        dataset_of({"z_path": path[None, None], "v": far_from_the_prior[None, None]})
    )
    if pm.__version__.startswith("5."):
        with pytest.raises(ValueError, match="would drop the fitted v.*ssde.sample_paths"):
            pm.sample_posterior_predictive(idata, model, progressbar=False)
    else:
        drawn = pm.sample_posterior_predictive(idata, model, progressbar=False, random_seed=1)
        np.testing.assert_allclose(
            drawn.posterior_predictive["x"][0, 0], far_from_the_prior, atol=0.05
        )


@pytest.mark.skipif(not hasattr(optimization, "freeze_model"), reason="PyMC 5 freezes no model.")
def test_a_frozen_model_does_not_remember_the_stand_in_density_of_a_hybrid_sde():
    with pm.Model() as model:
        pull = pm.Normal("pull", 1, 0.1)
        _, y = ssde.HybridSDE(
            "z",
            "y",
            rates=[1, 1],
            drift=lambda t, y, mode: mode - pull * y,
            D=1,
            init_mean=0,
            init_cov=1,
            times=TIMES,
            dt=0.5,
        )
        pm.Normal("x", y, 0.5, observed=X)
    frozen = optimization.freeze_model(model)

    def assert_refused():
        with pytest.raises(ValueError, match="belongs to a HybridSDE"):
            frozen.compile_fn(frozen.logp(), inputs=frozen.value_vars)(frozen.initial_point())
        with pytest.raises(ValueError, match="belongs to a HybridSDE"):
            frozen.logp_dlogp_function([frozen.rvs_to_values[frozen["pull"]]], ravel_inputs=True)

    # `pm.sample` reads the density in this function, which compiles no sampler.
    pm.sampling.mcmc.assign_step_methods(frozen, methods=[pm.Slice])
    assert_refused()
    # Nor may the refusal be remembered, and stop the next run.
    pm.sampling.mcmc.assign_step_methods(frozen, methods=[pm.Slice])
