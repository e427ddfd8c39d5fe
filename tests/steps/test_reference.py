"""Exact posteriors through a bare pm.sample(), and through each path move on its own."""

import numpy as np
import pymc as pm
import pytest

import pymc_ssde as ssde
from pymc_ssde.chain.moves import path_moves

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


@pytest.mark.parametrize(
    ("name", "move", "repeats"),
    [
        ("diffusion_by_mode", "uniformization_move", 1),
        # Adding or removing a whole cycle takes this move about 360 sweeps.
        ("three_mode_cycle", "uniformization_move", 40),
        ("planar_partly_observed", "uniformization_move", 1),
        ("small_diffusion", "window_sweeps", 1),
        ("three_mode_cycle", "window_sweeps", 1),
        ("fast_switching", "window_sweeps", 1),
    ],
)
@pytest.mark.long
def test_each_move_alone_has_the_exact_posterior(name, move, repeats, monkeypatch):
    chosen = getattr(path_moves, move)

    def repeated(system, path, *arguments):
        for _ in range(repeats):
            path, tally = chosen(system, path, *arguments)
        return path, tally

    monkeypatch.setattr(path_moves, "uniformization_move", lambda _, path, *__: (path, False))
    monkeypatch.setattr(path_moves, "window_sweeps", lambda _, path, *__: (path, np.zeros((2, 3))))
    monkeypatch.setattr(path_moves, move, repeated)
    case = load(name)
    draws = 6000 if repeats == 1 else 3000
    assert_reference(case, sample(reference_model(case), draws=draws).posterior)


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
