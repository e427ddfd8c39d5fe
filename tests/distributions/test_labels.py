"""Values by series reach the series that they are labelled with."""

import datetime

import numpy as np
import pandas as pd
import pymc as pm
import pymc.dims as pmd
import pytensor.tensor as pt
import pytest
import xarray as xr

import pymc_ssde as ssde

IDS, VALUES = ["m10", "m2", "m1"], np.array([10.0, 2.0, 1.0])
SERIES = pd.Series(VALUES, index=IDS)


def starts(init_mean, series=IDS, **changes):
    with pm.Model(
        coords={"mouse": IDS, "number": [0, 1, 2], "shuffled": [2, 0, 1], "axis": [0, 1]}
    ):
        z = ssde.MarkovJumpProcess("z", [0.3, 0.3], times=np.zeros(3), series=series)
        sde = {"A": -1, "b": 0, "D": 1, "init_cov": 0, **changes}
        y = ssde.SwitchingSDE("y", z, init_mean=init_mean(), **sde)
    return pm.draw(y, random_seed=0, mode="FAST_COMPILE")


LABELLED = {
    "pandas": lambda: SERIES,
    "sorted": SERIES.sort_index,
    "xarray": SERIES.to_xarray,
    "data": lambda: pm.Data("start", VALUES, dims="mouse"),
    "column": lambda: pm.Data("table", np.c_[VALUES, VALUES], dims=("mouse", "axis"))[:, 0],
    "row": lambda: pm.Data("table", np.stack([VALUES] * 2), dims=("axis", "mouse"))[1],
    "product": lambda: pm.Data("table", np.c_[VALUES, VALUES], dims=("mouse", "axis")) @ [1, 0],
    "stacked": lambda: pt.stack([pm.Data("start", VALUES, dims="mouse")] * 2, -1).mean(axis=1),
    "pymc.dims": lambda: pmd.Normal("start", pmd.as_xtensor(VALUES, dims=("mouse",)), 1e-12).values,
    "hierarchical": lambda: 1 + 2 * pm.Normal("offset", (VALUES - 1) / 2, 1e-12, dims="mouse"),
}


@pytest.mark.parametrize("series", [IDS, pd.Categorical(IDS, ["m2", "m0", "m1", "m10"])], ids=type)
@pytest.mark.parametrize("kind", LABELLED)
def test_labelled_starts(kind, series):
    np.testing.assert_allclose(starts(LABELLED[kind], series), VALUES)


def test_integer_labels_and_vector_states():
    numbered = pd.Series(VALUES, index=[2, 0, 1])
    np.testing.assert_allclose(starts(lambda: numbered, [2, 0, 1]), VALUES)
    frame = pd.DataFrame({"east": SERIES, "north": -SERIES})
    for table in (frame, xr.DataArray(frame).T):
        np.testing.assert_allclose(starts(lambda t=table: t, A=-np.eye(2)), frame)
    shared = pd.Series({"east": 1.0, "north": 2.0})
    np.testing.assert_allclose(starts(lambda: shared, A=-np.eye(2)), [[1, 2]] * 3)
    variances = pd.Series([0, 1.0, 0], index=IDS)
    assert list(starts(lambda: 0, init_cov=variances) != 0) == [False, True, False]


@pytest.mark.parametrize("plain", [np.array, pd.Series])
def test_values_without_labels_follow_the_sorted_labels_or_the_categories(plain):
    np.testing.assert_allclose(starts(lambda: plain([1.0, 10.0, 2.0])), VALUES)
    series = pd.Categorical(IDS, ["m1", "m2", "m10"])
    np.testing.assert_allclose(starts(lambda: plain([1.0, 2.0, 10.0]), series), VALUES)


@pytest.mark.parametrize(
    "start",
    [
        lambda: pm.Data("start", SERIES),
        lambda: pm.Data("start", SERIES, dims="number"),
        lambda: pm.Deterministic("twice", 2 * pm.Data("start", SERIES / 2), dims="number"),
        lambda: pm.Data("start", np.c_[VALUES, VALUES]) @ [1, 0],
        lambda: pm.Data("start", VALUES[:, None]).reshape((-1,)),
        lambda: pm.Normal("noisy", pm.Data("start", SERIES), 1e-12),
    ],
)
def test_data_without_the_labels_need_series_that_appear_in_sorted_order(start):
    with pytest.raises(ValueError, match="`init_mean`.*pm.Data start.*`dims`"):
        starts(start)
    np.testing.assert_allclose(starts(start, sorted(IDS)), VALUES)


def test_data_that_all_series_share_need_no_labels():
    np.testing.assert_allclose(
        starts(lambda: pm.Data("start", 2.0) * VALUES[[2, 0, 1]]), 2 * VALUES
    )
    shared = starts(lambda: pm.Data("start", [1.0, 2.0]), A=-np.eye(2))
    np.testing.assert_allclose(shared, [[1, 2]] * 3)


def test_labels_match_whatever_type_a_library_gave_them():
    days = [datetime.date(2024, 1, day) for day in (3, 1, 2)]
    np.testing.assert_allclose(
        starts(lambda: pd.Series(VALUES, days), pd.to_datetime(days)), VALUES
    )
    np.testing.assert_allclose(
        starts(lambda: pd.Series(VALUES, ["7", "5", "6"]), [7, 5, 6]), VALUES
    )


def test_other_labels_are_refused():
    for index in (["m10", "m2", "m3"], ["a", "b", "c"], ["m1", "m1", "m2"], [0, 20, 40]):
        with pytest.raises(ValueError, match="`init_mean` is labelled.*one entry for series 'm1'"):
            starts(lambda own=index: pd.Series(VALUES, index=own))
    with pytest.raises(ValueError, match="`init_mean` is labelled.*one entry for series 'm3'"):
        starts(lambda: pm.Normal("start", dims="mouse"), ["m1", "m2", "m3"])


def test_series_that_may_be_labels_or_positions_are_refused():
    def shuffled():
        return pm.Data("start", VALUES, dims="shuffled")

    np.testing.assert_allclose(starts(shuffled, [2, 0, 1]), VALUES)
    for init_mean in (shuffled, lambda: pd.Series(VALUES, [1, 2, 3])):
        with pytest.raises(ValueError, match="`init_mean`"):
            starts(init_mean, [0, 1, 2])


@pytest.mark.parametrize("by", ["series", "group"])
def test_first_modes_and_grouped_parameters(by):
    series, group = np.repeat(IDS, 2), np.repeat([1, 2, 0], 2)
    index = IDS if by == "series" else [1, 2, 0]
    rates = np.zeros((3, 2, 2))
    rates[1, 1, 0] = 1e3
    with pm.Model():
        z = ssde.MarkovJumpProcess(
            "z",
            xr.DataArray(rates, {"which": index}, ["which", "from", "to"]),
            times=[0, 1] * 3,
            series=series,
            group=group,
            init_probs=pd.DataFrame([[1, 0], [0, 1], [0, 1]], index=IDS),
        )
        b = pd.DataFrame({"any": VALUES}, index=index)
        y = ssde.SwitchingSDE("y", z, A=0, b=b, D=0, group=group, init_mean=0, init_cov=0)
    modes, states = pm.draw([z, y], random_seed=0, mode="FAST_COMPILE")
    assert list(modes) == [0, 0, 1, 0, 1, 1]
    np.testing.assert_allclose(states[1::2], VALUES)


def test_groups_that_contradict_the_labels_of_a_dimension_are_refused():
    with pm.Model(coords={"mouse": sorted(IDS)}):
        z = ssde.MarkovJumpProcess("z", [0.3, 0.3], times=np.zeros(3), series=IDS)
        b = pm.Normal("b", dims="mouse")[:, None]
        sde = {"A": -1, "b": b, "D": 1, "init_mean": 0, "init_cov": 1}
        ssde.SwitchingSDE("y", z, group=[1, 2, 0], **sde)
        with pytest.raises(ValueError, match="`group` takes the entries of `b`"):
            ssde.SwitchingSDE("w", z, group=[0, 1, 2], **sde)
