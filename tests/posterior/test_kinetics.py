"""What the rates imply, and modes that are merged into one state."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from matplotlib import pyplot
from scipy import linalg

import pymc_ssde as ssde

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
