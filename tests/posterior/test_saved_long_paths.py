"""A trace that was saved in format 2, which every later release must open. Never remake it.

Some of its draws hold only their modes at the rows, and it has the fingerprint of its model.
"""

from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytest

import pymc_ssde as ssde

from traces import posterior_of

FILE = Path(__file__).with_name("trace_format_2.nc")
TIMES, SERIES = np.array([0.0, 10.0, 1.0, 11.5, 2.0, 13.0, 4.0]), list("bababab")
X, DOSE = np.array([-1.1, 0.9, -0.8, 1.2, 0.7, -0.9, 1.0]), np.arange(7) / 10


def declare(dose=DOSE):
    with pm.Model() as model:
        rates = pm.Gamma("rates", 4, 3, shape=2)
        z = ssde.MarkovJumpProcess("z", rates, times=TIMES, series=SERIES, max_jumps=8)
        pm.Normal("x", pm.Normal("level", [-1, 1])[z] + dose, 0.3, observed=X)
    return model


def test_the_layout_is_as_documented():
    posterior = posterior_of(az.from_netcdf(FILE))
    slots, modes = posterior["z_path"].values, posterior["z"].values
    packed = slots[..., 0, 1] <= -2
    assert 0 < packed.mean() < 1
    n_rows, bits, cell = (-2 - slots[packed].reshape(packed.sum(), -1)[:, :3]).astype(np.int64).T
    assert set(n_rows) == {7} and set(bits) == {1}
    by_series = np.argsort(SERIES, kind="stable")
    np.testing.assert_array_equal((cell[:, None] >> np.arange(7)) & 1, modes[packed][:, by_series])


def test_it_knows_its_model():
    idata = az.from_netcdf(FILE)
    paths = ssde.sample_paths(idata, TIMES, series=SERIES, model=declare())
    np.testing.assert_array_equal(paths["z"], posterior_of(idata)["z"])
    with pytest.raises(ValueError, match="other covariates"):
        ssde.dwell_times(idata, model=declare(DOSE[::-1]))
