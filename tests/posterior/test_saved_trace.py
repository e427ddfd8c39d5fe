"""A trace that was saved in format 1, which every later release must open. Never remake it."""

from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
from matplotlib.figure import Figure

import pymc_ssde as ssde

from traces import posterior_of, without

FILE = Path(__file__).with_name("trace_format_1.nc")
TIMES, SERIES = np.array([0.0, 10.0, 1.0, 11.5, 2.0, 13.0, 4.0]), list("bababab")
X = np.array([-1.1, 0.9, -0.8, 1.2, 0.7, -0.9, 1.0])


def declare(max_jumps=None):
    with pm.Model() as model:
        rates, b = pm.Gamma("rates", 4, 8, shape=2), pm.Normal("b", [-2, 2], 1)
        z = ssde.MarkovJumpProcess("z", rates, times=TIMES, series=SERIES, max_jumps=max_jumps)
        y = ssde.SwitchingSDE("y", z, A=-2, b=b, D=0.2, init_mean=0, init_cov=1)
        pm.Normal("x", y, 0.2, observed=X)
    return model


def test_the_layout_is_as_documented():
    idata = az.from_netcdf(FILE)
    dwells = ssde.dwell_times(idata, model=declare()).groupby(["chain", "draw"])
    for at, table in dwells:
        ring = posterior_of(idata)["z_path"].values[at]
        used = ring[:, 1] >= 0
        [first] = np.flatnonzero(used & ~np.roll(used, 1))
        since_start, modes = np.roll(ring, -first, axis=0)[: used.sum()].T
        series = np.cumsum(since_start == 0) - 1
        np.testing.assert_array_equal(table["series"], np.array(["a", "b"])[series])
        np.testing.assert_array_equal(table["start"], np.array([10, 0])[series] + since_start)
        np.testing.assert_array_equal(table["mode"], modes)
    assert dwells.ngroups == 20


def test_everything_works_with_a_model_that_has_other_room(tmp_path):
    idata = az.from_netcdf(FILE)
    with declare(max_jumps=1):
        paths = ssde.sample_paths(idata, TIMES, series=SERIES)
        for name in ("z", "y"):
            np.testing.assert_array_equal(paths[name], posterior_of(idata)[name])
        assert ssde.sample_paths(without(idata, "y"), [20.0], series="a")["y"].notnull().all()
        assert ssde.one_step_residuals(idata)["x"].shape == (2, 10, 7)
        assert ssde.plot_paths(idata, series="a", ax=Figure().subplots()).get_title("left") == "a"
        ssde.compute_log_likelihood(ssde.compute_log_likelihood(idata, n_rivals=0))
        swapped = ssde.relabel(idata, -idata.posterior["b"])
        swapped.to_netcdf(tmp_path / "again.nc")
        again = az.from_netcdf(tmp_path / "again.nc")
        np.testing.assert_array_equal(
            ssde.mode_probabilities(again)[:, ::-1], ssde.mode_probabilities(idata)
        )
    np.testing.assert_array_equal(again.log_likelihood["x"], idata.log_likelihood["x"])
