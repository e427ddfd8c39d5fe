"""The path from which the search tries a guess of the modes."""

import numpy as np
import pymc as pm
import pytest

import pymc_ssde as ssde
from pymc_ssde.chain.routes import routes_of
from pymc_ssde.chain.routes.starting import path_near
from pymc_ssde.chain.state.memory import ChainState
from pymc_ssde.kernels.ctmc.paths import modes_at_rows


@pytest.mark.parametrize("init_cov", ["stationary", 0.0])
def test_it_follows_the_guess_whatever_the_start_of_y(init_cov, interpreted):
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", [0.05, 0.05], times=np.arange(90))
        y = ssde.SwitchingSDE(
            "y", z, A=-1, b=[1e3, 2e3], D=1, init_mean="stationary", init_cov=init_cov
        )
        pm.Normal("x", y, 1, observed=np.full(90, 1e3))
    [route], guess = routes_of(model), np.repeat([1, 0, 1], 30)
    current = route.open(model.initial_point(), ChainState([route.new_memory()]))
    path = path_near(route.likelihood, current, guess, np.random.default_rng(0), route.alternates)
    found = modes_at_rows(path, route.process.rows)
    assert found[0] == 1 and (found == guess).mean() > 0.95
