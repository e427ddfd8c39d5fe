"""PyMC's checks see few entries of a long y, and still warn of the one that has not mixed."""

import numpy as np
import pymc as pm
import pytest
from pymc.sampling import mcmc

import pymc_ssde as ssde
from pymc_ssde.steps.after_sampling import abridged

from traces import dataset_of, whole_trace


@pytest.mark.parametrize("trouble", ["none", "level", "spread"])
def test_one_entry_among_thousands_is_found(trouble):
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", [0.1, 0.1], times=np.arange(1000))
        eye = np.eye(2)
        ssde.SwitchingSDE("y", z, A=-eye, b=np.zeros(2), D=eye, init_mean=[0, 0], init_cov=eye)
        pm.Normal("effects", shape=300)
    rng = np.random.default_rng(0)
    draws = {"y": rng.normal(size=(2, 2000, 1000, 2)), "effects": rng.normal(size=(2, 2000, 300))}
    draws["y"][0, :, 777, 1] += 1.0 * (trouble == "level")
    draws["y"][0, :, 777, 1] *= 3.0 if trouble == "spread" else 1.0
    short = abridged(posterior := dataset_of(draws), model)
    assert short["y"].shape[2] < 40 and short["effects"].shape == draws["effects"].shape
    found = mcmc.run_convergence_checks(whole_trace(posterior), model)
    assert any("rhat" in warning.message for warning in found) == (trouble != "none")
