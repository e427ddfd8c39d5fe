"""Small conjugate models that are written by hand."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_ssde as ssde
from pymc_ssde.grid.model import GridModel

RNG = np.random.default_rng(0)
SERIES = np.arange(24) % 2
TIMES = np.cumsum(RNG.uniform(0.1, 0.3, 24))
PLANAR = np.array([[2.0, 5.0], [4.0, 3.0]])[np.arange(24) // 6 % 2] + RNG.normal(0, 0.4, (24, 2))
SCALAR = PLANAR[:, 0] - 3


def by_hand(x=SCALAR, likelihood=None, **changes):
    """Two modes and a scalar state. Each change is a function that declares a parameter."""
    declare = {
        "rates": lambda: pm.Gamma("rates", 2, 8, shape=2),
        "A": lambda: pm.Normal("A", -1.5, 0.75, shape=2),
        "b": lambda: pm.Normal("b", [-1.5, 1.5], 0.75),
        "D": lambda: pm.InverseGamma("D", 2, 0.3, shape=2),
        "init_mean": lambda: 0,
        "init_cov": lambda: 1,
        "sigma": lambda: pt.sqrt(pm.InverseGamma("noise", 2, 0.1)),
        **changes,
    }
    with pm.Model() as model:
        parameters = {name: function() for name, function in declare.items()}
        rates, sigma = parameters.pop("rates"), parameters.pop("sigma")
        z = ssde.MarkovJumpProcess("z", rates, times=TIMES, series=SERIES, max_jumps=200)
        y = ssde.SwitchingSDE("y", z, **parameters)
        if likelihood is None:
            pm.Normal("x", y, sigma, observed=x)
        else:
            likelihood(z, y, sigma)
    return model


def start(model, steps, langevin=False):
    grid = GridModel(model, steps, langevin)
    return grid, *grid.read(model.initial_point()), grid.workspace(), np.random.default_rng(1)
