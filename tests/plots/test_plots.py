"""What the plots contain."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from matplotlib import dates
from matplotlib.figure import Figure

import pymc_ssde as ssde

from scripts import run
from traces import prior_trace, repeated, slots

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")


def lines(ax):
    return {line.get_label(): line for line in ax.lines}


def markers(ax):
    return [line.get_xydata() for line in ax.lines if line.get_linestyle() == "None"]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.fixture(scope="module")
def ramp():
    """y climbs at slope 1 until time 1, and then falls."""
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", [0.0, 0.0], times=[0, 2])
        y = ssde.SwitchingSDE("y", z, A=0, b=[1, -1], D=0, init_mean=0, init_cov=1)
        pm.Normal("x", y, 1, observed=[0.3, np.nan])
        pm.Normal("doubled", 2 * y, 1, observed=[5.0, 5.0])
    return {"idata": repeated(2, z_path=slots([0, 1], [0, 1]), y=[0.0, 0.0]), "model": model}


def test_paths_show_the_median_the_data_and_a_forecast(ramp):
    ax = Figure().subplots()
    truth = np.array([[-2, 5], [-1, 1], [1, 2], [4, 3], [5, 7]])
    assert ssde.plot_paths(**ramp, end=3, truth=tuple(truth.T), ax=ax) is ax
    times, median = lines(ax)["median"].get_data()
    np.testing.assert_allclose(median, 1 - np.abs(times - 1), atol=1e-12)
    np.testing.assert_array_equal(markers(ax), [[[0, 0.3]]])
    np.testing.assert_array_equal(lines(ax)["truth"].get_xydata(), truth[1:4])
    assert lines(ax)["end of data"].get_xdata()[0] == 2 and ax.get_xlim() == (0, 3)


def test_density_lies_along_the_path(ramp):
    ax = ssde.plot_paths(**ramp, kind="density", ax=Figure().subplots())
    [mesh] = ax.collections
    level, column = np.nonzero(~mesh.get_array().mask)
    times, values = mesh.get_coordinates()[level, column].T
    np.testing.assert_allclose(values, 1 - np.abs(times - 1), atol=1 / 80 + 2 / 1000)


def test_modes_are_stacked_with_the_truth_above(ramp):
    ax = ssde.plot_modes(**ramp, truth=([0, 0.5, 2], [0, 1, 1]), ax=Figure().subplots())
    points = [(0.9, 0.5), (1.1, 0.5), (0.3, 1.1), (0.7, 1.1)]
    inside = [area.get_paths()[0].contains_points(points) for area in ax.collections]
    np.testing.assert_array_equal(inside, np.eye(4))
    assert legend(ax) == ["mode 0", "mode 1"]


def test_vector_states_series_datetimes_and_awkward_labels():
    times, series = pd.date_range("2020-01-01", periods=6, tz="America/Lima"), [r"$\a$", "b"] * 3
    x = np.arange(12.0).reshape(6, 2)
    x[2, 0] = np.nan
    with pm.Model(coords={"mode": [r"$\b$", "_c"], "axis": [r"$\d$", "e"]}) as model:
        z = ssde.MarkovJumpProcess("z", [1, 1], times=times, series=series, time_unit="D")
        y = ssde.SwitchingSDE(
            "y", z, A=-1, b=np.eye(2), D=1, init_mean=0, init_cov=1, dims=("row", "axis")
        )
        pm.MvNormal(r"$\f$", y, np.eye(2), observed=x)
        idata, figure = prior_trace(model, 5), Figure()
        top, *axes = figure.subplots(3, sharex=True)
        ssde.plot_modes(idata, series=series[0], truth=np.zeros(6), ax=top)
        found = ssde.plot_paths(idata, series=series[0], end=times[-1], truth=x, ax=axes)
        with pytest.raises(ValueError, match="needs 2"):
            ssde.plot_paths(idata, series="b", ax=top)
        with pytest.raises(ValueError, match="one label"):
            ssde.plot_modes(idata, series=series)
    figure.draw_without_rendering()  # Any of these labels would fail as mathtext.
    assert list(found) == axes and legend(top) == [r"$\b$", "_c"]
    assert [ax.get_ylabel() for ax in axes] == [r"y[$\d$]", "y[e]"]
    np.testing.assert_allclose(markers(axes[0]), [np.c_[dates.date2num(times[[0, 4]]), [0, 8]]])
    np.testing.assert_array_equal(markers(axes[1])[0][:, 1], [1, 5, 9])


def test_a_long_series_is_drawn_at_the_resolution_of_a_screen():
    times = np.arange(100_000.0)
    with pm.Model():
        z = ssde.MarkovJumpProcess("z", [1e-4, 1e-4], times=times)
        ssde.SwitchingSDE("y", z, A=-1, b=0, D=1, init_mean=0, init_cov=1, observed=np.sin(times))
        idata = repeated(2, z_path=slots([0], [0]))
        whole, part = (
            ssde.plot_paths(idata, end=end, ax=Figure().subplots()) for end in (None, 50)
        )
    assert len(lines(whole)["median"].get_xdata()) == 1000
    assert [line.get_rasterized() for line in whole.lines if len(line.get_xdata()) > 1000] == [True]
    assert len(markers(part)[0]) == 51


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kind": "violin"}, "`kind`"),
        ({"start": -1}, "`start` holds -1"),
        ({"start": 2}, "`end` must be later"),
        ({"truth": [1.0, 2.0, 3.0]}, r"`truth` has shape \(3,\)"),
    ],
)
def test_bad_arguments(ramp, arguments, message):
    with pytest.raises(ValueError, match=message):
        ssde.plot_paths(**ramp, **arguments)


def test_importing_the_package_adds_no_pyplot():
    script = (
        "import sys, matplotlib, pymc; sys.modules.pop('matplotlib.pyplot', None); "
        # While the package has this attribute, `from matplotlib import pyplot` imports nothing.
        "vars(matplotlib).pop('pyplot', None); import pymc_ssde; "
        "sys.exit('matplotlib.pyplot' in sys.modules)"
    )
    assert run(script).returncode == 0


@pytest.mark.parametrize("true", [[1, 0, 0], [7, 9, 9], ["on", "off", "off"], [0, 1, 1]])
def test_the_truth_takes_the_numbering_of_the_fit(true):
    with pm.Model():
        ssde.MarkovJumpProcess("z", [1, 1], times=[0, 1, 4])
        idata = repeated(2, z_path=slots([0, 1.2], [0, 1]))
        ax = ssde.plot_modes(idata, truth=true, ax=Figure().subplots())
    for strip, start in zip(ax.collections[2:], (0, 1), strict=True):
        corners = strip.get_paths()[0].vertices
        assert corners[corners[:, 1] > 1.1, 0].min() == start
    assert ax.get_yticklabels()[-1].get_text() == ("truth, matched" if true[0] else "truth")


def test_a_level_is_shown_while_some_draws_are_in_a_mode_that_has_none():
    with pm.Model():
        z = ssde.MarkovJumpProcess("z", [0.3, 0], times=[0, 1], init_probs=[1, 0])
        level = pm.math.stack([pm.Normal("level"), np.nan])
        pm.Normal("x", level[z], observed=[1, 2])
        idata = repeated(50, z_path=slots([0], [0]), level=1.5)
        ax = np.ravel(ssde.plot_paths(idata, end=3, ax=Figure().subplots()))[0]
    np.testing.assert_array_equal(lines(ax)["median"].get_ydata(), 1.5)


def test_without_an_sde_the_data_are_shown_with_their_level():
    with pm.Model(coords={"dye": ["$a", "b"]}):
        z = ssde.MarkovJumpProcess("z", [0, 0], times=[0, 1, 2], dims="time")
        level = pm.Normal("level", shape=2)[z]
        pm.Normal("x", level + pm.Data("u", [0.0, 10, 20]), observed=[1, np.nan, 2])
        counts = [[1, 2], [3, np.nan], [5, 6]]
        pm.Poisson("n", level[:, None] * np.array([1, 2]), observed=counts, dims=("time", "dye"))
        idata = repeated(2, z_path=slots([0, 0.5], [0, 1]), level=[0.25, 1.5])
        axes = ssde.plot_paths(idata, end=3, inputs={"u": -5}, ax=Figure().subplots(3))
    assert [ax.get_ylabel() for ax in axes] == ["x", "n[$a]", "n[b]"]
    times = lines(axes[0])["median"].get_xdata()
    level = np.where(times < 0.5, 0.25, 1.5)
    inputs = np.select([times < 1, times < 2, times == 2], [0, 10, 20], -5)
    for ax, expected in zip(axes, [level + inputs, level, 2 * level], strict=True):
        np.testing.assert_allclose(lines(ax)["median"].get_ydata(), expected)
    assert [markers(ax)[0].tolist() for ax in axes] == [
        [[0, 1], [2, 2]],
        [[0, 1], [1, 3], [2, 5]],
        [[0, 2], [2, 6]],
    ]
