"""Every function of a trace refuses data that the trace was not fitted to."""

import warnings

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from matplotlib.figure import Figure
from pymc.model.transform import optimization

import pymc_ssde as ssde
from pymc_ssde._compat import write_trace_group

from monte_carlo import sample
from traces import repeated, slots, without

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

TIMES, X = np.arange(6.0), 1e7 + np.array([0.9, 1.1, 0.4, -0.3, -0.8, -0.6])
DATA = {"recording": X, "dose": np.arange(8.0), "marks": np.ones(6), "scale": 8.0}

FUNCTIONS = {
    "mode_probabilities": ssde.mode_probabilities,
    "most_probable_modes": ssde.most_probable_modes,
    "switch_times": ssde.switch_times,
    "dwell_times": ssde.dwell_times,
    "kinetics": ssde.kinetics,
    "relabel": ssde.relabel,
    "one_step_residuals": ssde.one_step_residuals,
    "compute_log_likelihood": lambda idata: ssde.compute_log_likelihood(idata.copy()),
    "sample_paths": lambda idata: ssde.sample_paths(idata, [2.5]),
    "plot_modes": lambda idata: ssde.plot_modes(idata, ax=Figure().subplots()),
    "plot_histogram": lambda idata: ssde.plot_histogram(idata, ax=Figure().subplots()),
    "plot_kinetics": lambda idata: ssde.plot_kinetics(idata, ax=Figure().subplots()),
    "plot_paths": lambda idata: ssde.plot_paths(idata, ax=Figure().subplots()),
}
SLOW_TO_COMPILE = {"compute_log_likelihood": pytest.mark.long}
NAMES = [pytest.param(name, marks=SLOW_TO_COMPILE.get(name, ())) for name in FUNCTIONS]


def declare(observe=lambda data: data, **changes):
    with pm.Model() as model:
        data = {name: pm.Data(name, value) for name, value in (DATA | changes).items()}
        z = ssde.MarkovJumpProcess("z", pm.Gamma("rates", 2, data["scale"], shape=2), times=TIMES)
        b = 0.1 * data["dose"][:, None]
        y = ssde.SwitchingSDE("y", z, A=-1, b=b, D=1, group=range(6), init_mean=0, init_cov=1)
        pm.Normal("x", 1e7 + y, 0.3, observed=observe(data["recording"]))
        pm.Potential("marked", 0.1 * (data["marks"] - 1) * z)
    return model


@pytest.fixture(scope="module")
def idata():
    return sample(declare(), 4, 4)


@pytest.mark.parametrize("name", NAMES)
def test_new_observations_are_refused_until_they_are_undone(name, idata):
    with declare():
        pm.set_data({"recording": X[::-1]})
        with pytest.raises(ValueError, match="observed values of x differ.*take ssde.decode"):
            FUNCTIONS[name](idata)
        pm.set_data({"recording": X})
        assert FUNCTIONS[name](idata) is not None


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dose": np.ones(8)}, "the values of dose differ"),
        ({"marks": np.zeros(6) + np.arange(6)}, "the values of marks differ"),
        ({"observe": lambda _: np.r_[X[:5], np.nan]}, "not fitted to x_observed"),
    ],
)
def test_so_are_other_inputs_and_other_gaps(changes, message, idata):
    with pytest.raises(ValueError, match=message):
        ssde.mode_probabilities(idata, model=declare(**changes))


def test_so_is_an_input_with_which_the_model_cannot_be_evaluated(idata):
    with declare(), pytest.raises(ValueError, match="the values of dose differ"):
        pm.set_data({"dose": np.ones(12)})
        ssde.mode_probabilities(idata)


@pytest.mark.parametrize(
    "changes", [{"scale": 1.0}, {"dose": np.r_[0:6, 9.0, 9.0]}, {"dose": np.arange(12.0)}]
)
def test_priors_and_inputs_for_forecasts_may_change(changes, idata):
    found = ssde.mode_probabilities(idata, model=declare(**changes))
    xr.testing.assert_identical(found, ssde.mode_probabilities(idata, model=declare()))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("changes", [{"recording": X[::-1]}, {"dose": np.ones(8)}])
def test_predictions_that_overwrite_the_recorded_data_change_nothing(changes, idata):
    extended, quickly = idata.copy(), {"compile_kwargs": {"mode": "FAST_COMPILE"}}
    with declare():
        pm.set_data(changes)
        pm.sample_posterior_predictive(
            extended, var_names=["x"], extend_inferencedata=True, **quickly
        )
        with pytest.raises(ValueError, match="take ssde.decode"):
            ssde.dwell_times(extended)
    assert len(ssde.dwell_times(extended, model=declare())) >= 8


@pytest.mark.filterwarnings("ignore")
def test_data_that_are_added_for_a_prediction_are_no_other_data(idata):
    extended, quickly = idata.copy(), {"compile_kwargs": {"mode": "FAST_COMPILE"}}
    with declare() as model:
        pm.Deterministic("scaled", pm.Data("unit", 2.0) * model["y"])
        pm.sample_posterior_predictive(
            extended, var_names=["scaled"], extend_inferencedata=True, **quickly
        )
        assert len(ssde.dwell_times(extended)) >= 8


def test_an_input_counts_even_if_no_draw_lets_it_act():
    with pm.Model():
        z = ssde.MarkovJumpProcess("z", [1, 1], times=TIMES)
        pm.Normal("x", z * pm.Bernoulli("k", 0.5) * pm.Data("dose", TIMES), observed=TIMES)
        for values in ({"z_path": slots([0], [1]), "k": 0}, {"z_path": slots([0], [0]), "k": 1}):
            idata = repeated(2, **values)
            write_trace_group(idata, "constant_data", xr.Dataset({"dose": ("row", -TIMES)}))
            with pytest.raises(ValueError, match="the values of dose differ"):
                ssde.dwell_times(idata)


@pytest.mark.filterwarnings("ignore:The effect of Potentials")
def test_prior_draws_do_not_depend_on_the_observations():
    with declare():
        prior = pm.sample_prior_predictive(2, compile_kwargs={"mode": "FAST_COMPILE"})
        pm.set_data({"recording": prior.prior_predictive["x"].values[0, 0]})
        assert len(ssde.dwell_times(prior.prior)) >= 2


def test_y_is_not_drawn_again_without_the_data(idata):
    trimmed = idata.copy()
    del trimmed.posterior["y"]
    with pytest.raises(ValueError, match="fitted to x, which is not observed here"):
        ssde.sample_paths(trimmed, [2.5], model=declare(lambda _: None))


def test_the_posterior_group_alone_is_checked_where_it_knows_its_trace(idata):
    group = idata.posterior if isinstance(idata, xr.DataTree) else idata
    with pytest.raises(ValueError, match="observed values of x differ"):
        ssde.dwell_times(group, model=declare(recording=X[::-1]))


@pytest.mark.parametrize("name", NAMES)
def test_a_frozen_model_is_the_same_model(name, idata):
    with getattr(optimization, "freeze_model", optimization.freeze_dims_and_data)(declare()):
        assert FUNCTIONS[name](idata) is not None


@pytest.mark.filterwarnings("ignore:The effect of Potentials")
@pytest.mark.parametrize("lacking", [None, "y", "z_path"])
def test_predicting_from_a_trace_with_a_part_of_the_process_is_refused(lacking, idata):
    refusal = pytest.raises(ValueError, match=f"but none of {lacking}.*ssde.sample_paths")
    with declare(), refusal if lacking else warnings.catch_warnings():
        warnings.filterwarnings("error", ".*from its prior")
        pm.Deterministic("level", pm.modelcontext(None)["y"] + pm.modelcontext(None)["z"])
        found = pm.sample_posterior_predictive(
            # PyMC 5 takes a pm.Data for changed unless the trace has its `constant_data`.
            without(idata, lacking) if lacking else idata,
            var_names=["x", "level"],
            progressbar=False,
            compile_kwargs={"mode": "FAST_COMPILE"},
        )
        level = idata.posterior["y"].values + idata.posterior["z"].values
        np.testing.assert_allclose(found.posterior_predictive["level"], level)
