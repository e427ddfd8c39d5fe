"""What the rates imply, and modes that are merged into one state."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from matplotlib import pyplot
from scipy import linalg

import pymc_ssde as ssde

from monte_carlo import assert_mean
from panels import generator_of, stationary
from traces import dataset_of, repeated, slots

NAMES = ["short", "long", "open"]
DRAWS = np.random.default_rng(0).gamma(2, 1, (2, 3, 2, 3, 3)) * (1 - np.eye(3))


@pytest.fixture(scope="module")
def grouped():
    with pm.Model(coords={"mode": NAMES, "arm": ["placebo", "drug"]}) as model:
        rates = pm.Deterministic(
            "by_arm", pm.Gamma("rates", 2, 1, shape=(2, 3, 3)), dims=("arm", None, None)
        )
        days = pd.date_range("2024-01-01", periods=3)
        ssde.MarkovJumpProcess("z", rates, times=days, time_unit="7D", group=[0, 1, 1])
    return {"idata": dataset_of({"rates": DRAWS}), "model": model}


def test_each_draw_and_group_agrees_with_scipy(grouped):
    found = ssde.kinetics(horizon=[0, 0.3, 50], **grouped)
    assert found["transition_probabilities"].dims[2:] == (
        "group",
        "horizon",
        "from_mode",
        "to_mode",
    )
    assert found["group"].values.tolist() == ["placebo", "drug"]
    assert all(found[dim].values.tolist() == NAMES for dim in ("mode", "from_mode", "to_mode"))
    np.testing.assert_allclose(found["rates"], generator_of(DRAWS))
    np.testing.assert_allclose(found["mean_stay"], 1 / DRAWS.sum(-1))
    for index in np.ndindex(2, 3, 2):
        expected = [linalg.expm(generator_of(DRAWS[index]) * h) for h in (0, 0.3, 50)]
        np.testing.assert_allclose(found["transition_probabilities"][index], expected, 1e-10)
        np.testing.assert_allclose(found["stationary_share"][index], stationary(DRAWS[index]))


@pytest.mark.parametrize(
    "horizon",
    [
        2,
        "14D",
        pd.Timedelta(weeks=2),
        np.timedelta64(14, "D"),
        np.timedelta64(14, "D").astype("m8[ns]"),
    ],
)
def test_one_group_and_one_horizon_in_any_form(grouped, horizon):
    found = ssde.kinetics(horizon=horizon, group="drug", **grouped)["transition_probabilities"]
    assert (found["group"].item(), found["horizon"].item()) == ("drug", 2)
    np.testing.assert_allclose(found, linalg.expm(2 * generator_of(DRAWS[:, :, 1])), 1e-10)


@pytest.mark.parametrize(
    "wrong",
    [
        *({"horizon": h} for h in (-1, np.inf, np.nan, [], "soon", "5", None, [[1]])),
        {"group": 2},
        {"group": "pill"},
        {"group": []},
    ],
)
def test_bad_arguments_are_named(grouped, wrong):
    with pytest.raises(ValueError, match=f"`{next(iter(wrong))}`"):
        ssde.kinetics(**wrong, **grouped)


def test_death_is_never_left_and_two_causes_of_it_have_no_shares():
    with pm.Model():
        rates = pm.Flat("rate", shape=2) * np.array([[1], [0], [0]])
        ssde.MarkovJumpProcess("z", rates[:, [0, 0, 1]], times=[0, 1])
        found = ssde.kinetics(repeated(1, rate=[1.0, 3.0])).isel(chain=0, draw=0)
    assert "group" not in found.coords and found["stationary_share"].isnull().all()
    np.testing.assert_array_equal(found["mean_stay"], [0.25, np.inf, np.inf])
    dead = 1 - np.exp(-4)
    np.testing.assert_allclose(
        found["transition_probabilities"][0], [1 - dead, dead / 4, dead * 3 / 4]
    )


def kinetics_of(rates, horizon, **options):
    with pm.Model():
        ssde.MarkovJumpProcess("z", rates, times=[0, 1e-9], max_jumps=5)
        return ssde.kinetics(repeated(1, unused=0.0), horizon, **options).isel(chain=0, draw=0)


def test_the_heart_transplant_figures_of_msm():
    rates = np.zeros((4, 4))
    estimates = [0.1278703, 0.0425004, 0.2251191, 0.3426113, 0.0402102, 0.1306223, 0.3064751]
    rates[[0, 0, 1, 1, 1, 2, 2], [1, 3, 0, 2, 3, 1, 3]] = estimates
    found = kinetics_of(rates, 10).sel(from_mode=0)
    np.testing.assert_allclose(found["time_in_mode"], [5.6024, 1.1722, 0.7178, 2.5076], atol=5e-5)
    np.testing.assert_allclose(found["mean_first_passage"], [0, np.inf, np.inf, 12.7935], atol=5e-5)


@pytest.mark.parametrize("states", [[0, 1, 2, 3], [0, 1, 1, 0]])
def test_times_entries_and_passages_are_those_of_simulated_paths(states):
    rng, horizon, shape = np.random.default_rng(1), 1.5, (2, 1000, 4)
    rates = np.array([[0, 1, 0, 0.4], [0.5, 0, 2, 0], [0, 0.7, 0, 0.9], [1.2, 0, 0.3, 0]])
    found, member = kinetics_of(rates, horizon, merge=states), np.eye(max(states) + 1)[states] > 0
    mode, now, exits = np.broadcast_to(np.arange(4), shape), np.zeros((*shape, 1)), rates.sum(1)
    first, times, entries, last = np.where(member[mode], 0, np.inf), 0, 0, 0
    while np.isinf(first).any() or now.min() < horizon:
        then = now + rng.exponential(1 / exits[mode])[..., None]
        new = (rng.random((*shape, 1)) > (rates.cumsum(1) / exits[:, None])[mode]).sum(-1)
        times += member[mode] * (then.clip(max=horizon) - now.clip(max=horizon))
        last += member[mode] * ((now <= horizon) & (then > horizon))
        entries += member[new] * ~member[mode] * (then < horizon)
        first, mode, now = np.minimum(first, np.where(member[new], then, np.inf)), new, then
    assert_mean(times, found["time_in_mode"])
    assert_mean(entries, found["expected_entries"])
    assert_mean(first, found["mean_first_passage"])
    assert_mean(first < horizon, found["first_passage_probability"])
    assert_mean(last > 0, found["transition_probabilities"])
    assert found["mean_stay"].shape == (4,) and abs(found["rates"].sum("to_mode")).max() < 1e-15


def test_absorbing_and_unreachable_modes_have_their_limits():
    """Mode 0 leads to the ends 1 and 2. Mode 3 is never entered, and leads by 4 to 0."""
    rates, inf = np.zeros((5, 5)), np.inf
    rates[[0, 0, 3, 4], [1, 2, 4, 0]] = 1, 3, 2, 0.5
    found = kinetics_of(rates, [0, 1e12])
    start, end = found.isel(horizon=0), found.isel(horizon=1)
    passages = [[0, inf, inf, inf, inf], [inf, 0, inf, inf, inf], [2.5, inf, inf, 0, 0.5]]
    np.testing.assert_allclose(found["mean_first_passage"][[0, 1, 3]], passages)
    np.testing.assert_allclose(end["time_in_mode"][0], [0.25, 0.25e12, 0.75e12, 0, 0])
    np.testing.assert_allclose(end["expected_entries"][3], [1, 0.25, 0.75, 0, 1])
    np.testing.assert_allclose(end["first_passage_probability"][4], [1, 0.25, 0.75, 0, 1])
    np.testing.assert_array_equal(start["first_passage_probability"], np.eye(5))
    assert not (start["time_in_mode"].any() or start["expected_entries"].any())
    ends = kinetics_of(rates, 1, merge={"end": [1, 2]})["mean_first_passage"].sel(to_mode="end")
    np.testing.assert_allclose(ends, [0.25, 0, 0, 2.75, 2.25])
    assert kinetics_of([[0]], 3)["time_in_mode"].item() == pytest.approx(3)


def test_a_slow_escape_beside_fast_jumps_keeps_its_precision():
    found = kinetics_of([[0, 1e9, 0], [1e9, 0, 1e-9], [0, 0, 0]], 2e9).sel(from_mode=0, to_mode=2)
    np.testing.assert_allclose(found["mean_first_passage"], 2e9, 1e-12)
    np.testing.assert_allclose(found["time_in_mode"], 2e9 / np.e, 1e-9)


@pytest.fixture(scope="module")
def phases():
    with pm.Model(coords={"mode": NAMES}) as model:
        ssde.MarkovJumpProcess("z", np.ones((3, 3)), times=[0, 2, 4, 0, 3], series=list("aaabb"))
    path = slots([0, 1, 1.5, 2.5, 3, 0, 1], [0, 1, 2, 1, 0, 1, 0])
    return {"idata": repeated(1, z_path=path), "model": model}


@pytest.mark.parametrize(
    "merge",
    [
        ["closed", "closed", "open"],
        {"closed": [0, 1]},
        pd.Series(["open", "closed", "closed"], NAMES[::-1]),
        {"open": 2, "closed": ("long", "short")},
    ],
)
def test_merged_modes_are_one_state(phases, merge):
    stays = ssde.dwell_times(merge=merge, **phases).query("chain == 1")
    assert stays["mode"].tolist() == ["closed", "open", "closed", "closed"]
    assert stays["duration"].tolist() == [1.5, 1.0, 1.5, 3.0]
    assert stays["right_censored"].tolist() == [False, False, True, True]
    switches = ssde.switch_times(merge=merge, **phases).query("chain == 1")
    expected = [[1.5, "closed", "open"], [2.5, "open", "closed"]]
    assert switches[["time", "from_mode", "to_mode"]].values.tolist() == expected
    at_rows = ssde.mode_probabilities(merge=merge, **phases)
    assert at_rows.sel(mode="closed").values.tolist() == [1, 0, 1, 1, 1]
    paths = ssde.sample_paths(times=[1.2, 2.2], series="a", **phases)
    between = ssde.mode_probabilities(paths, merge=merge, model=phases["model"])
    assert between.sel(mode="closed").values.tolist() == [1, 0]


@pytest.mark.parametrize("truth", [[1, 2, 0, 0, 0], ["long", "open", "$closed$", "short", "short"]])
def test_a_plot_of_merged_modes(phases, truth):
    ax = ssde.plot_modes(series="a", merge={"$closed$": [0, 1]}, truth=truth, **phases)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["$closed$", "open"]
    assert ax.get_yticklabels()[-1].get_text() == "truth"
    pyplot.close(ax.figure)


def test_the_tables_keep_their_numbers_without_it(phases):
    assert ssde.dwell_times(**phases)["mode"].tolist()[:3] == [0, 1, 2]


@pytest.mark.parametrize(
    "merge",
    [
        [0, 1],
        "abc",
        [[0, 1], [2], []],
        {"a": [3]},
        {"a": ["shut"]},
        {"a": []},
        {"a": [0], "b": [0]},
        {"open": [0]},
    ],
)
def test_a_bad_merge_is_named(phases, merge):
    with pytest.raises(ValueError, match="`merge`"):
        ssde.dwell_times(merge=merge, **phases)


def test_modes_and_groups_that_are_labelled_from_one():
    with pm.Model(coords={"mode": [1, 2, 3]}):
        rows = {"times": [0, 1, 0, 1], "series": [1, 1, 2, 2], "group": [0, 0, 1, 1]}
        ssde.MarkovJumpProcess("z", np.ones((2, 3, 3)) * [[[1]], [[2]]], **rows)
        idata = repeated(1, z_path=slots([0, 0.5, 0], [0, 2, 1]))
        by_label = pd.Series(["ill", "well", "ill"], [3, 1, 2])
        for merge in ({"ill": [2, 3]}, {"ill": ["2", "3"]}, {"w": 0, "ill": [1, 2]}, by_label):
            ill = ssde.mode_probabilities(idata, merge=merge).sel(mode="ill")
            assert ill.values.tolist() == [0, 1, 1, 1]
        ax = ssde.plot_modes(idata, series=1, truth=[1, 3, 2, 2])
        assert ax.get_yticklabels()[-1].get_text() == "truth"
        pyplot.close(ax.figure)
        for group in (2, "2"):
            assert ssde.kinetics(idata, group=group)["mean_stay"].max() == 0.25
        with pytest.raises(ValueError, match="`merge` holds 1, which may be"):
            ssde.mode_probabilities(idata, merge={"alive": [1, 2]})
        with pytest.raises(ValueError, match="`truth` holds 1, which may be"):
            ssde.plot_modes(idata, series=1, truth=[1, 1, 2, 2])
        with pytest.raises(ValueError, match="`group` holds 1, which may be"):
            ssde.kinetics(idata, group=1)
