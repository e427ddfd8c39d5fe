"""The functions for after sampling, on the variables of `conjugate_model`."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import pymc_ssde as ssde

from cases import example_data
from traces import posterior_of, prior_trace

pytestmark = pytest.mark.long


@pytest.mark.parametrize(("n_modes", "n_channels"), [(3, None), (2, 2), (1, None)])
def test_every_function_takes_it(n_modes, n_channels):
    times, x = example_data(60)
    x = x if n_channels is None else np.c_[x, x[::-1]]
    x.flat[5] = np.nan
    with ssde.conjugate_model(times, x, n_modes) as model:
        idata = prior_trace(model, 3)
        before = ssde.compute_log_likelihood(idata, n_rivals=0).log_likelihood["x_observed"]
        key = -posterior_of(idata)["b"]
        relabelled = ssde.relabel(idata, key if n_channels is None else key[..., 0])
        after = ssde.compute_log_likelihood(relabelled, n_rivals=0).log_likelihood["x_observed"]
        np.testing.assert_allclose(after, before)
        b = posterior_of(relabelled)["b"].values.reshape(6, n_modes, -1)
        assert (np.diff(b[..., 0]) < 0).all()
        assert ssde.mode_probabilities(relabelled).shape == (60, n_modes)
        assert ssde.one_step_residuals(relabelled)["x_observed"].shape == (2, 3, x.size - 1)
        paths = ssde.sample_paths(relabelled, [times[-1] + 0.1])
        assert paths["y"].dims == ("chain", "draw", "time", "state")[: 2 + x.ndim]
        axes = np.ravel(ssde.plot_paths(relabelled, ax=Figure().subplots(n_channels or 1)))
        assert len(axes[0].lines[-1].get_xdata()) == np.isfinite(x.reshape(60, -1)[:, 0]).sum()
