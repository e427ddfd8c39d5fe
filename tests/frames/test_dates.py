"""Units of time are read one way or refused, and dates may span centuries."""

import datetime

import arviz as az
import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
from matplotlib import dates
from matplotlib.figure import Figure

import pymc_ssde as ssde
from pymc_ssde.distributions.arguments.timeline import Timeline

from traces import repeated, slots

DAYS = pd.date_range("2024", periods=3, freq="400D")
SECONDS = {
    "D": 86400,
    "2 weeks": 14 * 86400,
    "H": 3600,
    "1h30m": 5400,
    "ms": 0.001,
    "1 days, 00:00:01.5": 86401.5,
    "PT1M": 60,
    "P1DT1.5H": 91800,
    "365250D": 365250 * 86400,
    pd.offsets.Day(2): 2 * 86400,
    np.timedelta64(1, "m"): 60,
}


@pytest.mark.parametrize("unit", SECONDS, ids=str)
def test_units(unit):
    timeline = Timeline.read(DAYS, time_unit=unit)
    assert timeline.seconds == SECONDS[unit]
    elapsed = timeline.elapsed(timeline.times, timeline.series)
    np.testing.assert_allclose(elapsed * SECONDS[unit], [0, 400 * 86400, 800 * 86400], 1e-15)


@pytest.mark.parametrize(
    "unit",
    [
        *["MS", "3MS", "Ms", "M", "m", "5m", "ME", "Y", "P1M", "P1Y", "1,5h", "10:30", "5", "1D1m"],
        np.timedelta64(1, "M"),
    ]
    + [np.timedelta64(1), pd.offsets.MonthBegin()],
    ids=str,
)
def test_a_length_that_can_be_read_two_ways_is_refused(unit):
    with pm.Model():
        with pytest.raises(ValueError, match="`time_unit` must be a fixed duration"):
            ssde.MarkovJumpProcess("z", [[0]], times=DAYS, time_unit=unit)
        with pytest.raises(ValueError, match="`exposure` must be a fixed duration"):
            ssde.MarkovJumpProcess("z", [[0]], times=DAYS, time_unit="D", exposure=unit)
        ssde.MarkovJumpProcess("z", [[0]], times=DAYS, time_unit="D", exposure="12h")
        with pytest.raises(ValueError, match="`horizon` must be a fixed duration"):
            ssde.kinetics(repeated(1, unused=0.0), [unit])


@pytest.mark.parametrize("resolution", ["s", "ms", "us", "ns"])
@pytest.mark.parametrize("unit", ["1s", "7h", "365.25D"])
def test_elapsed_times_are_numpys_to_the_bit_where_it_does_not_overflow(resolution, unit):
    ticks = np.sort(np.random.default_rng(0).integers(-(2**62) + 10**9, 2**62, 500))
    times = ticks.astype("M8[ns]").astype(f"M8[{resolution}]")
    timeline = Timeline.read(times, time_unit=unit)
    expected = (times - times[0]) / pd.Timedelta(unit).to_timedelta64()
    np.testing.assert_array_equal(timeline.elapsed(times, timeline.series), expected)


def new_years(*years):
    return [datetime.date(year, 1, 1) for year in years]


OLD, LONG = new_years(1000, 1500, 2400), new_years(1700, 1900, 2200)
CENTURIES = {
    "dates": (OLD, OLD),
    "polars": (OLD, pl.Series(OLD)),
    "years": (OLD, np.array(OLD, "M8[Y]")),
    "scalars": (OLD, list(np.array(OLD, "M8[D]"))),
    "periods": (OLD, pd.PeriodIndex([pd.Period(year=d.year, freq="Y") for d in OLD])),
    "zone": (OLD, [datetime.datetime(d.year, 1, 1, tzinfo=datetime.UTC) for d in OLD]),
    "nanoseconds": (LONG, np.array(LONG, "M8[ns]")),
    "seconds": (LONG, np.array(LONG, "M8[s]")),
}


def in_days(times):
    return pd.DatetimeIndex(times).tz_localize(None).to_numpy().astype("M8[D]").tolist()


@pytest.mark.parametrize(("days", "times"), CENTURIES.values(), ids=CENTURIES)
def test_tables_paths_and_plots_over_centuries(days, times):
    elapsed = [(day - days[0]).days for day in days]
    switch = days[-1] - datetime.timedelta(days=10)
    with pm.Model():
        z = ssde.MarkovJumpProcess("z", [1e-5, 1e-5], times=times, time_unit="D", dims="time")
        y = ssde.SwitchingSDE("y", z, A=0, b=1, D=0, init_mean=0, init_cov=0)
        np.testing.assert_allclose(pm.draw(y), elapsed)
        idata = repeated(1, z_path=slots([0, elapsed[-1] - 10], [0, 1]), y=1.0 * np.array(elapsed))
        assert in_days(ssde.switch_times(idata)["time"]) == [switch] * 2
        assert in_days(ssde.dwell_times(idata)["end"]) == [switch, days[-1]] * 2
        paths = ssde.sample_paths(idata, times)
        assert in_days(paths.indexes["time"]) == days
        np.testing.assert_allclose(paths["y"][0, 0], elapsed)
        later = ssde.sample_paths(idata, "2500-01-01")["y"][0, 0]
        np.testing.assert_allclose(later, (datetime.date(2500, 1, 1) - days[0]).days)
        with pytest.raises(ValueError, match="holds 0?900-01-01.*before the start"):
            ssde.sample_paths(idata, "0900-01-01")
        ax = ssde.plot_modes(idata, ax=Figure().subplots())
        assert ax.get_xlim() == tuple(dates.date2num([days[0], days[-1]]))


@pytest.mark.filterwarnings("ignore:Unable to decode time axis")
@pytest.mark.parametrize("kind", ["dates", "nanoseconds"])
def test_a_fit_over_centuries_is_saved_and_opened(kind, interpreted, tmp_path):
    days, times = CENTURIES[kind]
    with pm.Model():
        z = ssde.MarkovJumpProcess("z", [1e-3, 1e-3], times=times, time_unit="365D", dims="time")
        y = ssde.SwitchingSDE("y", z, A=-1, b=[0, 9], D=0.1, init_mean=0, init_cov=1)
        pm.Normal("x", y, 0.1, observed=[0, 0, 9], dims="time")
        idata = pm.sample(5, tune=5, chains=1, cores=1, random_seed=1, progressbar=False)
        assert in_days(idata.posterior["time"].values) == days
        idata.to_netcdf(tmp_path / "fit.nc", engine="h5netcdf")
        opened = az.from_netcdf(tmp_path / "fit.nc")
        assert opened.posterior["time"].dt.year.values.tolist() == [day.year for day in days]
        pd.testing.assert_frame_equal(ssde.switch_times(opened), ssde.switch_times(idata))
        assert in_days(ssde.sample_paths(opened, opened.posterior["time"]).indexes["time"]) == days
        ssde.filter_forward(idata).to_netcdf(tmp_path / "scores.nc", engine="h5netcdf")
        ssde.plot_paths(opened, ax=Figure().subplots()).figure.draw_without_rendering()
