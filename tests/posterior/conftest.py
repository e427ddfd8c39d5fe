import functools
from types import SimpleNamespace

import numpy as np
import pytest

from cases import load, reference_model
from master_equation import normal_likelihood, solve
from monte_carlo import sample

PARAMETERS = ("rates", "init_probs", "A", "b", "D", "init_mean", "init_cov")


@pytest.fixture(scope="session")
def fitted():
    """Fits the first rows of a reference case once, and gives its exact solver with it."""

    @functools.cache
    def fit(name, n_rows=24):
        case, grid = load(name), np.linspace(-5.5, 5.5, 256)
        case.update(times=case["times"][:n_rows], x=case["x"][:n_rows])
        model = reference_model(case)

        def exact(at=None, x=case["x"]):
            likelihood = normal_likelihood(x, case["sigma"], grid)
            return solve(case["times"], likelihood, grid, at=at, **{k: case[k] for k in PARAMETERS})

        return SimpleNamespace(case=case, model=model, idata=sample(model), exact=exact)

    return fit
