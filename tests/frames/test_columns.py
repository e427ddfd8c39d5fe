"""Columns and frames of every library give the same model as clean arrays."""

import datetime
import decimal
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pymc as pm
import pytest
import xarray as xr
from matplotlib.figure import Figure

import pymc_ssde as ssde

from traces import repeated, slots


def masked(values):
    filler = next(value for value in values if value is not None)
    return np.ma.array([filler if v is None else v for v in values], mask=pd.isna(values))


COLUMNS = {
    "list": list,
    "masked": masked,
    "xarray": lambda values: xr.DataArray(pd.Series(values)),
    "pandas": lambda values: pd.Series(values, index=range(10, 10 + len(values))),
    "objects": lambda values: pd.Series([pd.NA if v is None else v for v in values], dtype=object),
    "nullable": pd.array,
    "arrow-backed": lambda values: pd.Series(pd.arrays.ArrowExtensionArray(pa.array(values))),
    "categorical": lambda values: pd.Series(pd.array(values)).astype("category"),
    "polars": pl.Series,
    "array": pa.array,
    "chunked": lambda values: pa.chunked_array([pa.array(values)[:2], pa.array(values)[2:]]),
    "dictionary": lambda values: pa.array(values).dictionary_encode(),
}
FRAMES = {
    "pandas": pd.DataFrame,
    "nullable": lambda columns: pd.DataFrame(columns).convert_dtypes(),
    "arrow-backed": lambda columns: pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.DataFrame,
    "pyarrow": pa.table,
}
any_column = pytest.mark.parametrize("column", COLUMNS.values(), ids=COLUMNS)
any_frame = pytest.mark.parametrize("frame", FRAMES.values(), ids=FRAMES)
DAYS = [datetime.date(2024, 3, day) for day in (1, 1, 3, 4, 9)]
HOURS = [datetime.timedelta(hours=count) for count in (6, 12, 0, 24, 6)]


def process(rates=(1, 1), coords=None, **options):
    with pm.Model(coords=coords) as model:
        ssde.MarkovJumpProcess("z", rates, **options)
    return model["z_path"].owner.op


@any_column
def test_the_columns_of_a_jump_process(column):
    op = process(
        np.ones((2, 2, 2)),
        {"mode": ["well", "ill"]},
        times=column(DAYS),
        time_unit="D",
        series=column(list("babab")),
        group=column([1, 0, 0, 1, 1]),
        observed=column(["well", "well", None, "ill", "ill"]),
        entered=column([False, False, None, True, False]),
        exposure=column(HOURS),
    )
    timeline = op.timeline
    assert timeline.labels.tolist() == ["a", "b"]
    assert op.rows.times[timeline.rank].tolist() == [0, 0, 2, 3, 8]
    assert op.rows.rate_group[timeline.rank].tolist() == [1, 0, 0, 1, 1]
    assert timeline.ends.tolist() == [0.25, 0.5, 2, 4, 8.25]
    assert op.known.allowed.tolist() == [[1, 0], [1, 0], [1, 1], [0, 1], [0, 1]]
    assert op.known.entered.tolist() == [-1, -1, -1, 1, -1]


@any_column
@pytest.mark.parametrize("number", [float, decimal.Decimal])
def test_numbers_with_gaps(column, number):
    def numbers(*values):
        return column([None if value is None else number(value) for value in values])

    with pm.Model() as model:
        rows = {"times": numbers(0, 0.5, 2), "observed": numbers(1, None, 0)}
        z = ssde.MarkovJumpProcess("z", numbers(0.5, 2), **rows)
        sde = {"A": -1, "b": 0, "D": 1, "init_mean": 0, "init_cov": 1}
        with pytest.warns(pm.exceptions.ImputationWarning):
            ssde.SwitchingSDE("y", z, observed=numbers(1.5, None, 3), **sde)
        with pytest.raises(ValueError, match="`b` must be finite, but holds nan in row 1"):
            ssde.SwitchingSDE("w", z, **sde | {"b": numbers(1, None)})
        with pytest.raises(ValueError, match="`times` is missing in row 1"):
            ssde.MarkovJumpProcess("w", [1, 1], times=numbers(0, None, 2))
    node = model["z_path"].owner
    assert node.op.rows.times.tolist() == [0, 0.5, 2]
    assert node.op.known.allowed.tolist() == [[0, 1], [1, 1], [1, 0]]
    assert pm.draw(node.inputs[1]).tolist() == [[[0, 0.5], [2, 0]]]
    assert model.rvs_to_values[model["y_observed"]].eval().tolist() == [1.5, 3]


@pytest.mark.parametrize(
    ("kind", "zone"),
    [
        *(
            (kind, "Asia/Tokyo")
            for kind in ["list", "arrow-backed", "categorical", "polars", "array"]
        ),
        ("pandas", datetime.timezone(datetime.timedelta(hours=-3))),
        ("chunked", datetime.timezone(datetime.timedelta(hours=-3))),
    ],
)
def test_time_zones_are_kept(kind, zone):
    hours = pd.date_range("2024-06-01 08:00", periods=3, freq="h", tz=zone)
    with pm.Model():
        times = COLUMNS[kind](list(hours.to_pydatetime()))
        ssde.MarkovJumpProcess("z", [1, 1], times=times, time_unit="h")
        switches = ssde.switch_times(repeated(1, z_path=slots([0, 1], [0, 1])))
    assert str(switches["time"].iloc[0]) == str(hours[1])


def test_only_categories_that_a_user_can_order_give_the_order_of_the_series():
    def order(series):
        return process(times=[0, 0], series=series).timeline.labels.tolist()

    assert order(pl.Series(["b", "a"], dtype=pl.Categorical)) == ["a", "b"]
    assert order(pl.Series(["a", "b"], dtype=pl.Enum(["b", "c", "a"]))) == ["b", "a"]
    assert order(np.array([b"b", b"a"])) == [b"a", b"b"]
    assert order(pd.MultiIndex.from_tuples([("b", 1), ("a", 2)])) == [("a", 2), ("b", 1)]
    assert order([decimal.Decimal(2**60 + 1), decimal.Decimal(2**60)]) == [2**60, 2**60 + 1]


@any_frame
def test_the_data_of_the_conjugate_model(frame):
    x = {"east": [0.5, None, 2.0, 1.0], "north": [1, 3, 2, 5]}
    model = ssde.conjugate_model([0, 1, 2, 3], frame(x), 1)
    assert model.coords["state"] == ("east", "north")
    assert model.rvs_to_values[model["x_observed"]].eval().tolist() == [0.5, 1, 3, 2, 2, 1, 5]


@pytest.fixture(scope="module")
def driven():
    with pm.Model(coords={"mode": ["off", "on"]}) as model:
        z = ssde.MarkovJumpProcess("z", [0, 0], times=DAYS[1:3], time_unit="D", series=["a", "a"])
        pm.Normal("x", pm.Data("dose", np.zeros(2)) + z, 1e-9, observed=[1, 1])
    return {"idata": repeated(1, z_path=slots([0], [1])), "model": model}


@any_frame
def test_the_arguments_of_a_forecast(driven, frame):
    future = frame({"day": DAYS[3:], "series": ["a", "a"]})
    inputs = frame({"dose": [10, 20]})
    found = ssde.sample_paths(times=future["day"], series=future["series"], inputs=inputs, **driven)
    np.testing.assert_allclose(found["x"][0, 0], [11, 21])
    with pytest.raises(ValueError, match="`inputs`.*dose, but has nan in row 1"):
        ssde.sample_paths(times=future["day"], inputs=frame({"dose": [1, None]}), **driven)


@any_column
def test_the_arguments_of_summaries(driven, column):
    shares = ssde.mode_probabilities(merge=column(["b", "a"]), **driven)
    assert shares.sel(mode="a").values.tolist() == [1, 1]
    shares = ssde.mode_probabilities(merge={"any": column(["on", "off"])}, **driven)
    assert shares["mode"].values.tolist() == ["any"]
    horizons = ssde.kinetics(horizon=column(HOURS), **driven)["horizon"]
    assert horizons.values.tolist() == [0.25, 0.5, 0, 1, 0.25]
    ax = ssde.plot_modes(truth=column(["on", None]), ax=Figure().subplots(), **driven)
    assert ax.get_yticklabels()[-1].get_text() == "truth"


@pytest.mark.long
def test_neither_polars_nor_pyarrow_is_needed():
    script = """if True:
        import sys
        sys.modules.update(polars=None, pyarrow=None)
        import pandas as pd, pymc_ssde as ssde
        ssde.conjugate_model(pd.Series([0, 1, 2]), pd.DataFrame({"x": [1, 3, 2]}), 1)
    """
    subprocess.run([sys.executable, "-c", script], check=True)
