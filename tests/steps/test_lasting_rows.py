"""Exposures through pm.sample and the functions of a trace, against weighted prior paths."""

import functools

import numpy as np
import pytest
from exposures import (
    ALLOWED,
    CASES,
    EXPOSURE,
    LATER,
    TIMES,
    assert_filtered,
    assert_posterior,
    declare,
    log_mean,
    weighted,
)
from matplotlib.figure import Figure
from scipy import special

import pymc_ssde as ssde
from pymc_ssde.chain.routes import routes_of

from monte_carlo import STANDARD_ERRORS, assert_matches_weighted, assert_mean, sample
from traces import posterior_of, repeated, whole_trace, without

pytestmark = [
    pytest.mark.long,
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
]


@functools.cache
def fit(case):
    """At known parameters, with two interleaved copies of the recording."""
    model = declare(case, copies=1 if case == "lagged" else 2)
    assert type(routes_of(model)[0].moves).__name__ == CASES[case][1]
    return model, sample(model, draws=1500, tune=200)


@pytest.mark.parametrize("case", CASES)
def test_the_path_and_the_state(case):
    posterior = fit(case)[1].posterior
    copies = posterior["z"].shape[-1] // 6
    for copy in range(copies):
        assert_posterior(case, posterior, rows=slice(copy, None, copies))


@pytest.mark.parametrize("case", ["blur", "reporter", "both"])
def test_unknown_parameters(case):
    idata = sample(model := declare(case, free=True), draws=1000, tune=300)
    assert_posterior(case, idata.posterior, free=True)
    assert ssde.diagnose(idata, model=model).problems == []
    assert set(ssde.parameters(idata).posterior.data_vars) == {"gain", "speed"}


@pytest.mark.parametrize("case", ["counts", "blur"])
def test_beside_known_modes(case):
    known = np.where(ALLOWED[np.arange(6), weighted(case)[0]["z"][:, :6]].all(1), 0.0, -np.inf)
    idata = sample(declare(case, observed=ALLOWED), draws=1500, tune=100)
    assert_posterior(case, idata.posterior, log_weights=known)


@pytest.mark.parametrize(
    "case",
    [
        "levels",
        "counts",
        "instants",
        "blur",
        "reporter",
        "both",
        pytest.param("noise by mode", marks=pytest.mark.slow),
    ],
)
def test_filter_forward(case):
    assert_filtered(case, declare(case, copies=2))


@pytest.mark.parametrize("case", ["levels", "counts", "blur", "both"])
def test_leave_one_out(case):
    (model, idata), (draws, logs) = fit(case), weighted(case)
    idata = whole_trace(posterior_of(idata).isel(draw=slice(None, None, 4)))
    ssde.compute_log_likelihood(idata, model=model)
    whole, error = log_mean(logs.sum((1, 2)))
    for number, (_, _, data) in enumerate(CASES[case][2](_Anything())):
        rows = np.flatnonzero(~np.isnan(data))
        name = f"x{number}" + "_observed" * (len(rows) < 6)
        others = [np.delete(logs.reshape(len(logs), -1), 6 * number + r, 1).sum(1) for r in rows]
        expected = np.exp(log_mean(np.stack(others, 1))[0] - whole)
        inverses = np.exp(-idata.log_likelihood[name].values[..., ::2])
        assert_mean(inverses, expected, 2 * error * expected, 50, name)
        if case == "levels":  # Weighted so, the predictive draws are those given the other points.
            means = draws["share"][:, rows] @ np.array([-1.0, 0.2, 1.0])
            centres = (special.softmax(np.stack(others, 1), axis=0) * means).sum(0)
            errors = idata.posterior_predictive[name].values[..., ::2] - centres
            assert_mean(inverses * errors, np.zeros(len(rows)), 0.01 * expected, 50, "predictions")


class _Anything:
    """Stands for every quantity, where only the data of a likelihood are wanted."""

    gain, share, y, mean = 1.0, np.ones((6, 3)), np.ones(6), np.ones(6)
    of_z = staticmethod(lambda own: own[0])


@pytest.mark.parametrize(("case", "dropped"), [("blur", ()), ("planar", ("y_exposure_mean",))])
def test_sample_paths_knows_the_means(case, dropped):
    (model, idata), (draws, logs) = fit(case), weighted(case)
    paths = ssde.sample_paths(without(idata, *dropped), LATER, 1, series=0, model=model)
    assert_matches_weighted(paths["y"].values, draws["y"][:, 6:], logs.sum((1, 2)), "y")
    modes = (own[..., None] == np.arange(3) for own in (paths["z"].values, draws["z"][:, 6:]))
    assert_matches_weighted(*modes, logs.sum((1, 2)), "z")
    assert "x0" not in paths  # Its exposure changes from row to row.


@pytest.mark.parametrize("case", ["levels", "blur"])
def test_decode(case):
    model = declare(case, copies=2)
    decoded = ssde.decode(repeated(400, unused=0.0), model=model, random_seed=1)
    assert_posterior(case, decoded.posterior, rows=slice(1, None, 2))


@pytest.mark.parametrize("case", ["levels", "blur"])
def test_summaries_and_plots_reach_the_end_of_the_last_exposure(case):
    model, idata = fit(case)
    few = whole_trace(posterior_of(idata).isel(draw=slice(20)))
    with model:
        dwells = ssde.dwell_times(few).query("series == 0")
        ax = ssde.plot_paths(few, series=0, ax=Figure().subplots())
        ssde.plot_modes(few, series=0, ax=Figure().subplots())
        assert ssde.mode_probabilities(few).shape == (12, 3)
    assert dwells["end"].max() == TIMES[-1] + EXPOSURE[-1] == pytest.approx(ax.get_xlim()[1])
    drawn = [line.get_xdata() for line in ax.lines] + [
        c.get_offsets()[:, 0] for c in ax.collections
    ]
    middles = np.delete(TIMES + EXPOSURE / 2, 1)
    assert any(len(own) == 5 and np.allclose(own, middles) for own in drawn)


def test_residuals_are_labelled_by_the_row_that_starts_the_exposure():
    model, idata = fit("blur")
    residuals = ssde.one_step_residuals(idata, thin=100, model=model)
    np.testing.assert_array_equal(residuals["x0_observed_time"][::2], np.delete(TIMES, 1))
    assert np.abs(residuals["x0_observed"]).max() < STANDARD_ERRORS
