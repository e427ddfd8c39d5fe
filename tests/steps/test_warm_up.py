"""What tuning promises: the dominant peak, steps that suit sharp bends, and an honest pace."""

import numpy as np
import pymc as pm
import pytest

import pymc_ssde as ssde
from pymc_ssde import demo

from monte_carlo import assert_moments, sample
from peaks import WRONG_WAY, levels_by_series, ordered_drifts, ordered_levels


def test_a_chain_leaves_the_peak_that_an_ordered_prior_traps_it_on():
    model = ordered_levels()
    trapped = sample(model, 30, 30, initvals=WRONG_WAY, nuts={"starts": 1}).posterior["level"]
    assert (np.ptp(trapped.mean("draw").values, axis=1) < 0.3).all()
    found = sample(model, 30, 30, chains=4, initvals=WRONG_WAY).posterior["level"]
    np.testing.assert_allclose(found.mean("draw"), np.tile([-1, 1], (4, 1)), atol=0.3)


@pytest.mark.long
def test_it_mostly_does_so_even_from_loadings_of_the_wrong_signs():
    """About one chain in 30 stays. If exchanges climbed only from the start, over half would."""
    idata = sample(ordered_drifts(), 16, 10, chains=16, initvals={"gain": [-0.5, 1.5]})
    gains = idata.posterior["gain"].mean("draw").values
    assert (np.sign(gains) != [1, -1]).any(axis=1).sum() <= 3


@pytest.mark.long
def test_series_number_their_modes_alike():
    model, truth = levels_by_series()
    posterior = sample(model, 20, 60, chains=4).posterior
    for levels in posterior["level"].mean("draw").values:
        np.testing.assert_allclose(levels[:, np.argsort(levels[0])], truth, atol=0.1)


@pytest.mark.long
def test_a_funnel_is_sampled_to_its_neck_without_divergences():
    with pm.Model() as model:
        width = pm.Normal("width", 0, 1.5)
        pm.Normal("inside", 0, pm.math.exp(width))
        ssde.MarkovJumpProcess("z", [0.1, 0.1], times=[0, 1])
    idata = sample(model, 3000, 300, nuts={"sweeps": 4}, target_accept=0.7)
    assert_moments(idata.posterior["width"].values, 0.0, 1.5)
    assert idata.sample_stats["diverging"].mean() < 0.002


@pytest.mark.long
@pytest.mark.parametrize(("tune", "fewest"), [(60, 2), (300, 5)])
def test_draws_take_at_most_four_times_the_sweeps_that_tuning_ended_with(tune, fewest):
    """In 300 steps, a third of the chains miss the slow region that calls for more sweeps."""
    model = demo.build_model(demo.load_rate())
    idata = sample(model, 3, tune, chains=8, discard_tuned_samples=False)
    last = [own[own > 0][-1] for own in idata.warmup_sample_stats["sweeps"].values]  # but for rests
    later = idata.sample_stats["sweeps"].values.T
    assert later.max() >= fewest and (later <= 4 * np.array(last)).all()


@pytest.mark.parametrize("starts", [0, -1, 2.5, "many"])
def test_bad_starts_are_refused(starts):
    with pytest.raises(ValueError, match="`starts` must be a positive integer"):
        ssde.MarginalNUTS(model=ordered_levels(), starts=starts)
