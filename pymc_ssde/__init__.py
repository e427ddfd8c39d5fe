"""Exact Bayesian inference for switching stochastic differential equations in PyMC."""

from pymc_ssde.distributions.jump_process import MarkovJumpProcess
from pymc_ssde.distributions.switching_sde import SwitchingSDE

__all__ = ["MarkovJumpProcess", "SwitchingSDE"]
