"""Each statistic that the manual names, as `pm.sample` returns it."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_ssde as ssde

from monte_carlo import assert_mean, sample
from oracles import dense_prior

TIMES, X = np.array([0, 0.4, 1, 1.5, 2.3, 3]), np.array([0.9, 1.1, 0.4, -0.3, -0.8, -0.6])
COUNTS, RATE = np.array([3, 2, 1, 0, 0, 1]), 0.8


def declare(likelihood=None):
    """The path comes first, so that PyMC's default order has BFFB first too."""
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", [RATE, RATE], times=TIMES)
        b = pm.Normal("b", [-1, 1], 0.5)
        y = ssde.SwitchingSDE("y", z, A=-1, b=b, D=0.5, init_mean=0, init_cov=1)
        (likelihood or (lambda z, y: pm.Normal("x", y, 0.5, observed=X)))(z, y)
    return model


def draws_with_their_priors(idata, model):
    """Each draw of the first chain, the log-density of b and the path, and the law of y."""
    stays = ssde.dwell_times(idata, model=model)
    for index, own in stays[stays["chain"] == 0].groupby("draw"):
        draw = idata.posterior.isel(chain=0, draw=index)
        b, ones = draw["b"].values, np.ones((2, 1, 1))
        logp = stats.norm.logpdf(b, [-1, 1], 0.5).sum()
        logp += np.log(0.5) + (len(own) - 1) * np.log(RATE) - RATE * TIMES[-1]
        path = own["start"].to_numpy(), own["mode"].to_numpy()
        yield draw, logp, *dense_prior(TIMES, *path, -ones, b[:, None], ones / 2, [0], [[1]])


def normal_and_counts_of_z(z, y):
    pm.Normal("x", y, 0.5, observed=X)
    pm.Poisson("counts", 1.0 + z, observed=COUNTS)


@pytest.mark.parametrize("likelihood", [None, normal_and_counts_of_z])
def test_lp_is_the_density_with_y_integrated_out_and_n_jumps_is_of_the_stored_path(likelihood):
    model = declare(likelihood)
    idata = sample(model, 30, 30, nuts={"sweeps": 3})
    expected = [
        logp
        + stats.multivariate_normal(mean, cov + 0.25 * np.eye(6)).logpdf(X)
        + (stats.poisson.logpmf(COUNTS, 1 + draw["z"].values).sum() if likelihood else 0)
        for draw, logp, mean, cov in draws_with_their_priors(idata, model)
    ]
    found = idata.sample_stats
    np.testing.assert_allclose(found["lp"][0], expected)
    np.testing.assert_array_equal(
        found["n_jumps"], (idata.posterior["z_path"][..., 0] > 0).sum(axis=-1)
    )
    assert (found["sweeps"] == 3).all() and (found["block_accept"] == 1).all()
    assert not found["out_of_room"].any()


@pytest.mark.parametrize("cores", [1, 2])
def test_lp_survives_a_later_step(cores):
    model = declare()
    steps = [ssde.MarginalNUTS(model=model), ssde.BFFB(model=model)]
    found = sample(model, 500, 100, step=steps, cores=cores).sample_stats
    # The rest of the energy is kinetic, and exponential for two parameters.
    assert_mean(found["energy"] + found["lp"], 1.0)


@pytest.mark.long
def test_lp_under_approximate_sites_estimates_the_same_density():
    def disguised(z, y):
        pm.Potential("x", pm.logp(pm.Normal.dist(y, 0.5), X))

    idata = sample(model := declare(disguised), 30, 100)
    expected = [
        logp + stats.multivariate_normal(mean, cov + 0.25 * np.eye(6)).logpdf(X)
        for _, logp, mean, cov in draws_with_their_priors(idata, model)
    ]
    # The sites fit a normal likelihood all but exactly, so the estimate has next to no noise.
    np.testing.assert_allclose(idata.sample_stats["lp"][0], expected, atol=0.01)
    assert idata.sample_stats["block_accept"].mean() > 0.99


@pytest.mark.long
def test_lp_is_the_joint_density_where_y_is_left_to_nuts():
    with pm.Model() as model:
        level = pm.Normal("level")
        z = ssde.MarkovJumpProcess("z", [[0]], times=TIMES)
        y = ssde.SwitchingSDE("y", z, A=0, b=0, D=1, init_mean=level, init_cov=1)
        pm.Normal("x", y[1:] - y[:-1], 0.5, observed=np.diff(X))
    idata = sample(model, 30, 30)
    level, y = idata.posterior["level"].values, idata.posterior["y"].values
    steps = stats.norm.logpdf(np.diff(y), 0, np.diff(TIMES) ** 0.5)
    steps += stats.norm.logpdf(np.diff(X), np.diff(y), 0.5)
    expected = stats.norm.logpdf(level) + stats.norm.logpdf(y[..., 0], level) + steps.sum(-1)
    np.testing.assert_allclose(idata.sample_stats["lp"], expected)


@pytest.mark.parametrize(("penalty", "share"), [(1e3, 0.0), (1e-9, 1.0)])
def test_block_accept_counts_what_a_term_across_rows_rejects(penalty, share, interpreted):
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", [RATE, RATE], times=np.arange(30))
        pm.Potential("stay", -penalty * pt.sum(z))
    found = sample(model, 50, 20).sample_stats
    assert found["block_accept"].mean() == pytest.approx(share, abs=1e-6)


def test_window_accept_falls_as_the_data_grow_sharp():
    def share(sigma):
        with pm.Model() as model:
            z = ssde.MarkovJumpProcess("z", [0.1, 0.1], times=np.arange(30))
            y = ssde.SwitchingSDE("y", z, A=-9, b=[0, 9], D=1e-4, init_mean=0, init_cov=1)
            pm.Normal("x", y, sigma, observed=np.zeros(30))
        return float(sample(model, 100, 20).sample_stats["window_accept"].mean())

    assert 1 > share(100.0) > 2 * share(0.01) > 0


def test_diverging_marks_steps_that_are_too_long_even_in_64_parts():
    options = {"step_scale": 100.0 * 64, "adapt_step_size": False}
    found = sample(declare(), 20, 0, 1, nuts=options).sample_stats
    assert found["diverging"].all()
    np.testing.assert_array_equal(found["divergences"][0], 1 + np.arange(20))


@pytest.mark.parametrize("known", [False, True])
def test_lp_includes_the_path_where_z_is_summed_out(known):
    modes = {"observed": [1, np.nan, 1, 0, 0, np.nan]} if known else {}
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", [RATE, RATE], times=TIMES, **modes)
        b = pm.Normal("b", [-1, 1], 0.5)
        pm.Normal("x", b[z], 2.0, observed=X)
        step = ssde.MarginalNUTS()
    idata = sample(model, 30, 30, chains=1, step=step)
    assert step._schedules[0].blocks[0].summed
    expected = [
        logp + stats.norm.logpdf(X, draw["b"].values[draw["z"].values], 2.0).sum()
        for draw, logp, _, _ in draws_with_their_priors(idata, model)
    ]
    np.testing.assert_allclose(idata.sample_stats["lp"][0], expected)
