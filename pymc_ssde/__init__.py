"""This package gives exact Bayesian inference for switching SDEs in PyMC.

In a `pm.Model`, declare the hidden mode with `MarkovJumpProcess` and the continuous state with
`SwitchingSDE`, or both with `HybridSDE` if the dynamics are nonlinear. Add any likelihood, and call
`pm.sample()`. Then `diagnose` checks the fit, and functions such as `mode_probabilities`,
`sample_paths` and `plot_modes` read it. `python -m pymc_ssde.demo` runs a whole example.

Importing the package registers its step methods with PyMC. It also extends the checks of
convergence in `pm.sample`, and `pm.sample_posterior_predictive`, for models with a jump process.

Examples
--------
The examples of all public names continue from these lines. Three cells switch between off and on,
and each is measured 50 times in noise.

>>> import arviz as az
>>> import matplotlib.pyplot as plt
>>> import numpy as np
>>> import pandas as pd
>>> import pymc as pm
>>> import pymc_ssde as ssde
>>> rng = np.random.default_rng(1)
>>> t, cell = np.tile(np.arange(50.0), 3), np.repeat(["a", "b", "c"], 50)
>>> x = rng.normal(np.cumsum(rng.random(150) < 0.12) % 2, 0.2)
>>> def declare(t, x, cell=None):
...     with pm.Model(coords={"mode": ["off", "on"]}) as model:
...         rates = pm.Gamma("rates", 2, 10, dims="mode")  # of leaving each mode
...         level = pm.Normal("level", [0, 1], 0.3, dims="mode")
...         z = ssde.MarkovJumpProcess("z", rates, times=t, series=cell, dims="row")
...         pm.Normal("x", level[z], pm.HalfNormal("noise", 0.5), observed=x, dims="row")
...     return model
>>> model = declare(t, x, cell)
>>> idata = pm.sample(500, chains=2, model=model, random_seed=1)
"""

from pymc.step_methods import STEP_METHODS as _STEP_METHODS

from pymc_ssde._compat import amend_predictions as _amend_predictions
from pymc_ssde._compat import check_after_sampling as _check_after_sampling
from pymc_ssde.decoding.recording import decode
from pymc_ssde.distributions.averages import average, occupancy
from pymc_ssde.distributions.hybrid_sde import HybridSDE
from pymc_ssde.distributions.inverse_wishart import InverseWishart
from pymc_ssde.distributions.jump_process import JumpPathRV as _JumpPathRV
from pymc_ssde.distributions.jump_process import MarkovJumpProcess
from pymc_ssde.distributions.observed_modes import on_new_paths as _on_new_paths
from pymc_ssde.distributions.rates.transition_rates import TransitionRates
from pymc_ssde.distributions.refusals import check_prediction as _check_prediction
from pymc_ssde.distributions.sde_exposures import without_stale_parts as _without_stale_parts
from pymc_ssde.distributions.switching_sde import SwitchingSDE
from pymc_ssde.distributions.variables import ProcessRV as _ProcessRV
from pymc_ssde.kernels.jit.waiting import before_each_wait as _before_each_wait
from pymc_ssde.models.conjugate import conjugate_model
from pymc_ssde.plots.dwell_times import plot_dwell_times
from pymc_ssde.plots.histogram import plot_histogram
from pymc_ssde.plots.kinetics import plot_kinetics
from pymc_ssde.plots.panels import plot_modes, plot_paths
from pymc_ssde.plots.prevalence import plot_prevalence
from pymc_ssde.plots.residuals import plot_residuals
from pymc_ssde.plots.track import plot_track
from pymc_ssde.posterior.checks.residuals import one_step_residuals
from pymc_ssde.posterior.diagnostics.diagnosis import diagnose
from pymc_ssde.posterior.evidence.marginal_likelihood import log_marginal_likelihood
from pymc_ssde.posterior.filtering.forward import filter_forward
from pymc_ssde.posterior.labels.relabelling import relabel
from pymc_ssde.posterior.loo.log_likelihood import compute_log_likelihood
from pymc_ssde.posterior.paths.sampling import sample_paths
from pymc_ssde.posterior.summaries.kinetics import kinetics
from pymc_ssde.posterior.summaries.modes import dwell_times, mode_probabilities, switch_times
from pymc_ssde.posterior.summaries.parameters import parameters
from pymc_ssde.posterior.summaries.viterbi import most_probable_modes
from pymc_ssde.posterior.trace.codings import data_for_prediction as _data_for_prediction
from pymc_ssde.steps.after_sampling import abridged as _abridged
from pymc_ssde.steps.after_sampling import finish_sampling as _finish_sampling
from pymc_ssde.steps.bffb import BFFB
from pymc_ssde.steps.grid_gibbs import GridGibbs
from pymc_ssde.steps.marginal_metropolis import MarginalMetropolis as _MarginalMetropolis
from pymc_ssde.steps.marginal_nuts import JointNUTS as _JointNUTS
from pymc_ssde.steps.marginal_nuts import MarginalNUTS
from pymc_ssde.steps.process_step import announce_compiling as _announce_compiling
from pymc_ssde.version import __version__ as __version__

__all__ = [
    "BFFB",
    "GridGibbs",
    "HybridSDE",
    "InverseWishart",
    "MarginalNUTS",
    "MarkovJumpProcess",
    "SwitchingSDE",
    "TransitionRates",
    "average",
    "compute_log_likelihood",
    "conjugate_model",
    "decode",
    "diagnose",
    "dwell_times",
    "filter_forward",
    "kinetics",
    "log_marginal_likelihood",
    "mode_probabilities",
    "most_probable_modes",
    "occupancy",
    "one_step_residuals",
    "parameters",
    "plot_dwell_times",
    "plot_histogram",
    "plot_kinetics",
    "plot_modes",
    "plot_paths",
    "plot_prevalence",
    "plot_residuals",
    "plot_track",
    "relabel",
    "sample_paths",
    "switch_times",
]

# In place, since PyMC holds this list under several names.
_STEP_METHODS.extend([BFFB, MarginalNUTS, _JointNUTS])
# Of equally competent steps PyMC takes the first, and its own call themselves ideal.
_STEP_METHODS.insert(0, _MarginalMetropolis)
_check_after_sampling(_finish_sampling, _JumpPathRV, _abridged)
_before_each_wait(_announce_compiling)
_amend_predictions(
    _ProcessRV, _on_new_paths, _check_prediction, _without_stale_parts, _data_for_prediction
)
