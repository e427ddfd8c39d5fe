"""Exact Bayesian inference for switching stochastic differential equations in PyMC."""

from pymc.step_methods import STEP_METHODS as _STEP_METHODS

from pymc_ssde.distributions.jump_process import MarkovJumpProcess
from pymc_ssde.distributions.switching_sde import SwitchingSDE
from pymc_ssde.steps.bffb import BFFB
from pymc_ssde.steps.marginal_nuts import MarginalNUTS

__all__ = ["BFFB", "MarginalNUTS", "MarkovJumpProcess", "SwitchingSDE"]

# In place, since PyMC holds this list under several names.
_STEP_METHODS.extend([BFFB, MarginalNUTS])
