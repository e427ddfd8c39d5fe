"""Mode probabilities, switch times and dwell times."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_ssde as ssde

from monte_carlo import assert_mean
from traces import dataset_of, posterior_of, repeated, slots

DAY = pd.Timestamp("2020-01-01", tz="Asia/Tokyo")


def days(*offsets):
    return list(DAY + pd.to_timedelta(offsets, unit="D"))


@pytest.fixture(scope="module")
def two_series():
    """Series "a" runs from day 1 to 5, and "b" from day 0 to 2. Both draws stay put in "b"."""
    with pm.Model(coords={"mode": ["off", "on", "never"]}) as model:
        ssde.MarkovJumpProcess(
            "z", np.ones(6), times=days(0, 1, 2, 5), series=list("baba"), time_unit="D", dims="row"
        )
    paths = [slots([0, 0.5, 3, 0], [0, 1, 0, 1], shift=4), slots([0, 0], [1, 1], spare=4)]
    return model, dataset_of({"z_path": np.array([paths])}).assign_coords(draw=[10, 20])


def test_mode_probabilities_are_labelled(two_series):
    probabilities = ssde.mode_probabilities(two_series[1], model=two_series[0])
    assert probabilities.dims == ("row", "mode")
    np.testing.assert_array_equal(probabilities.sel(mode="on"), [1, 0.5, 1, 0.5])
    np.testing.assert_array_equal(probabilities.sel(mode="never"), 0)


def test_switch_times(two_series):
    table = ssde.switch_times(two_series[1], model=two_series[0])
    assert table.to_dict("list") == {
        "chain": [0, 0],
        "draw": [10, 10],
        "series": ["a", "a"],
        "time": days(1.5, 4),
        "from_mode": [0, 1],
        "to_mode": [1, 0],
    }


def test_dwell_times(two_series):
    table = ssde.dwell_times(two_series[1], model=two_series[0])
    assert table.to_dict("list") == {
        "chain": [0] * 6,
        "draw": [10, 10, 10, 10, 20, 20],
        "series": list("aaabab"),
        "mode": [0, 1, 0, 1, 1, 1],
        "start": days(1, 1.5, 4, 0, 1, 0),
        "end": days(1.5, 4, 5, 2, 5, 2),
        "duration": [0.5, 2.5, 1, 2, 4, 2],
        "left_censored": [True, False, False, True, True, True],
        "right_censored": [False, False, True, True, True, True],
    }


def test_no_switches_give_an_empty_table():
    with pm.Model():
        ssde.MarkovJumpProcess("z", [[0.0]], times=[3, 7])
        idata = repeated(1, z_path=slots([0], [0]))
        switches, dwells = ssde.switch_times(idata), ssde.dwell_times(idata)
    assert switches.empty and list(switches) == ["chain", "draw", "time", "from_mode", "to_mode"]
    assert dwells[["start", "end", "duration"]].values.tolist() == [[3, 7, 4]] * 2


def test_summaries_of_a_fit(fitted):
    found = fitted("three_mode_cycle")
    z, end = posterior_of(found.idata)["z"].values, found.case["times"][-1]
    with found.model:
        at_rows = ssde.mode_probabilities(found.idata)
        between = ssde.mode_probabilities(ssde.sample_paths(found.idata, found.case["times"]))
        switches, dwells = ssde.switch_times(found.idata), ssde.dwell_times(found.idata)
    np.testing.assert_allclose(at_rows, (z[..., None] == np.arange(3)).mean((0, 1)))
    np.testing.assert_allclose(between, at_rows)
    assert (switches["to_mode"] == (switches["from_mode"] + 1) % 3).all()
    occupancy = dwells.pivot_table("duration", ["chain", "draw"], "mode", "sum", fill_value=0)
    times = np.linspace(0, end, 801)
    expected = np.trapezoid(found.exact(times).mode_probs, times, axis=0)
    assert_mean(occupancy.to_numpy().reshape(2, -1, 3), expected)
