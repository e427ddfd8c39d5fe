"""These tests compare a bare pm.sample(), and each move of the path alone, with exact answers."""

import numpy as np
import pymc as pm
import pytest

import pymc_ssde as ssde
from pymc_ssde.chain.state.layout import Layout

from cases import NAMES, assert_reference, load, reference_model
from monte_carlo import sample

pytestmark = [
    pytest.mark.compiled,
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
]


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name == "unknown_noise" else pytest.mark.long)
        for name in NAMES
    ],
)
def test_reference_posterior(name):
    case = load(name)
    draws = 5000 if "A" in case else 1500  # Without an SDE they are nearly independent.
    idata = sample(model := reference_model(case), draws=draws)
    assert_reference(case, idata.posterior)
    assert ssde.diagnose(idata, model=model).problems == []


@pytest.mark.long
def test_few_candidates_within_exposures_have_the_exact_posterior(monkeypatch):
    """A short recording gets a candidate of every class, unless it is treated as a long one."""
    monkeypatch.setattr("pymc_ssde.chain.moves.exposure_moves._FEWEST_IN_ALL", 0)
    monkeypatch.setattr("pymc_ssde.chain.moves.occupancy_moves._SHIFTING", 0)
    case = load("frame_averages")
    assert_reference(case, sample(reference_model(case), draws=1500).posterior)


def plan_only(monkeypatch, uniformization_moves, window_passes):
    """Make every sweep take just these moves, whether Python or the compiled loop runs it."""
    usual = Layout.sweep_plan
    moves = {"uniformization_moves": uniformization_moves, "window_passes": float(window_passes)}
    monkeypatch.setattr(Layout, "sweep_plan", lambda *given: usual(*given)._replace(**moves))
    # A jump to another peak would move the path too.
    monkeypatch.setattr("pymc_ssde.chain.initialisation.search._other_peaks", lambda _: ((), None))


@pytest.mark.parametrize(
    ("name", "uniformization_moves", "window_passes"),
    [
        ("diffusion_by_mode", 1, 0),
        # Adding or removing a whole cycle takes about 360 uniformization moves.
        ("three_mode_cycle", 40, 0),
        ("planar_partly_observed", 1, 0),
        ("small_diffusion", 0, 2),
        ("three_mode_cycle", 0, 2),
        ("fast_switching", 0, 2),
        # Free parameters take the sweeps into the compiled loop.
        ("unknown_rate_and_drift", 0, 1),
    ],
)
@pytest.mark.long
def test_each_move_alone_has_the_exact_posterior(
    name, uniformization_moves, window_passes, monkeypatch
):
    plan_only(monkeypatch, uniformization_moves, window_passes)
    case, draws = load(name), 6000 if uniformization_moves <= 1 else 3000
    assert_reference(case, sample(reference_model(case), draws=draws).posterior)


@pytest.mark.parametrize("name", ["planar_partly_observed", "unknown_rate_and_drift"])
@pytest.mark.long
def test_with_no_move_the_path_is_frozen_and_the_comparison_fails(name, monkeypatch):
    plan_only(monkeypatch, 0, 0)
    case = load(name)
    posterior = sample(reference_model(case), draws=500, tune=100).posterior
    assert not np.diff(posterior["z"].values, axis=1).any()
    with pytest.raises(AssertionError, match="effective draws|standard errors"):
        assert_reference(case, posterior)


@pytest.mark.parametrize(
    "change", [{"shift": 1e6}, {"unit": 1e6, "clock": 1e-6}, {"unit": 1e-6, "clock": 1e6}], ids=str
)
@pytest.mark.parametrize("name", ["diffusion_by_mode", "unknown_rate_and_drift"])
@pytest.mark.long
def test_units_and_offsets_change_nothing(name, change):
    case = load(name)
    posterior = sample(reference_model(case, **change), draws=2500).posterior
    assert_reference(case, posterior, change.get("shift", 0.0), change.get("unit", 1.0))


@pytest.mark.parametrize("method", ["NUTS", "Metropolis", "Slice"])
@pytest.mark.long
def test_beside_stock_steps(method):
    case = load("unknown_noise")
    with reference_model(case) as model:
        stock = getattr(pm, method)([model["free0"]])
        steps = [ssde.BFFB([model["z"], model["y"]]), stock, ssde.MarginalNUTS([model["free1"]])]
    assert_reference(case, sample(model, draws=2500, step=steps).posterior)


def test_a_wrong_posterior_is_noticed():
    case = load("three_mode_cycle")
    reversed_cycle = {**case, "rates": np.transpose(case["rates"])}
    with pytest.raises(AssertionError, match="standard errors"):
        assert_reference(case, sample(reference_model(reversed_cycle), draws=1000).posterior)


@pytest.mark.long
def test_many_channels_that_average_to_the_data_have_its_posterior():
    case = load("unknown_rate_and_drift")
    idata = sample(reference_model(case, channels=6), draws=2500)
    assert_reference(case, idata.posterior)
    assert (idata.sample_stats["tree_depth"] == 0).any(), "some trajectories must be fixed ones"
