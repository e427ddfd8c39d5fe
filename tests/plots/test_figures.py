"""What the plots of stays, shares, densities, tracks, rates and residuals contain."""

import io
import itertools

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from figures import curve
from matplotlib import dates, pyplot
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from scipy import stats

import pymc_ssde as ssde

from traces import dataset_of, repeated, slots

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

NAMES = ["_rest", r"$\run$", "fly"]
RATES = np.array([[0, 0.5, 0], [0.25, 0, 2], [0, 1.5, 0]])
DAYS, MODES = np.tile([0, 2, 5, 8], 2), np.array([0, 1, 2, 1, 1, 1, 0, 0])
STEPS = np.array([0.1, 1.2, 2.1, np.nan, 0.9, 1.1, -0.2, 0.0])


def ax(count=1):
    return Figure().subplots(count)


def texts(axes):
    return [text.get_text() for text in axes.texts]


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


@pytest.fixture(scope="module")
def birds():
    """Series "a" jumps on the days 1, 3, 6, 6.5 and 7.5, and series "b" on day 4."""
    times = pd.Timestamp("2024-03-01", tz="Asia/Tokyo") + pd.to_timedelta(DAYS, "D")
    with pm.Model(coords={"mode": NAMES}) as model:
        z = ssde.MarkovJumpProcess("z", RATES, times=times, time_unit="D", series=list("aaaabbbb"))
        pm.Normal("$x^", z, 0.5, observed=STEPS)
        pm.Poisson("calls", 1 + 2 * z, observed=MODES)
    path = slots([0, 1, 3, 6, 6.5, 7.5, 0, 4], [0, 1, 2, 1, 2, 1, 1, 0])
    return {"idata": repeated(2, z_path=path), "model": model}


@pytest.mark.parametrize(
    ("name", "count"),
    [("dwell_times", 3), ("prevalence", 3), ("histogram", 2), ("kinetics", 1), ("residuals", 4)],
)
def test_each_plot_makes_its_own_figure_and_keeps_labels_plain(birds, name, count):
    found = np.ravel(getattr(ssde, f"plot_{name}")(**birds))
    assert list(found) == found[0].figure.axes and len(found) == count
    found[0].figure.savefig(io.BytesIO(), format="svg")  # As mathtext, the names would raise.
    pyplot.close(found[0].figure)


def test_stays_have_the_kaplan_meier_estimate_without_the_first_of_each_series(birds):
    rest, run, fly = ssde.plot_dwell_times(**birds, ax=ax(3))
    assert run.get_title("left") == NAMES[1] and run.get_xlabel() == "length of stay (days)"
    for axes, ended, censored in (rest, [], [4]), (run, [2, 0.5], [0.5]), (fly, [3, 1], []):
        exact = stats.ecdf(stats.CensoredData(ended, right=censored)).sf
        np.testing.assert_allclose(curve(axes)[1], exact.evaluate(curve(axes)[0]))
    with pytest.raises(ValueError, match="No stay of z both begins and ends"):
        ssde.plot_dwell_times(**birds, merge=["any"] * 3)


def test_shares_go_by_the_users_dates_and_modes_differ_in_more_than_colour(birds):
    axes = ssde.plot_prevalence(**birds, ax=ax())
    assert legend(axes) == [*NAMES, "model, 95%"]
    assert [to_hex(line.get_color()) for line in axes.lines] == [to_hex(f"C{k}") for k in range(3)]
    histogram = ssde.plot_histogram(**birds, var_name="calls", ax=ax())
    assert len({line.get_marker() for line in histogram.lines[-3:]}) == 3
    assert axes.lines[0].get_linestyle() != axes.lines[1].get_linestyle()
    times, resting = curve(axes)
    days = times - dates.date2num(pd.Timestamp("2024-03-01", tz="Asia/Tokyo"))
    clear = (abs(days - 1) > 0.01) & (abs(days - 4) > 0.01)
    np.testing.assert_allclose(resting[clear], (0.5 * (days < 1) + 0.5 * (days > 4))[clear])
    _, moving = ssde.plot_prevalence(**birds, merge={"moving": [1, 2]}, ax=ax(2))
    np.testing.assert_allclose(curve(moving)[1], 1 - resting)


def test_each_density_is_weighted_by_the_rows_that_its_mode_has(birds):
    steps, calls = ssde.plot_histogram(**birds, ax=ax(2))
    wide = ssde.plot_histogram(**birds, var_name="$x^", bins=[-1, 0.5, 1.5, 3], ax=ax())
    assert steps.get_xlabel() == "$x^" and legend(calls)[-3:] == NAMES
    for mode, name in enumerate(NAMES):
        counts, found = curve(calls, name)
        expected = np.mean(mode == MODES) * stats.poisson.pmf(counts, 1 + 2 * mode)
        np.testing.assert_allclose(found, expected, atol=0.02)  # five standard errors
        share = np.mean(MODES[~np.isnan(STEPS)] == mode)
        expected = share * np.diff(stats.norm.cdf([-1, 0.5, 1.5, 3], mode, 0.5)) / [1.5, 1, 1.5]
        np.testing.assert_allclose(curve(wide, name)[1][::8], expected, atol=0.02)


def test_each_component_of_a_composite_family_has_its_own_histogram():
    counts = np.array([[0, 1, 3], [40, np.nan, 50]])
    with pm.Model():
        z = ssde.MarkovJumpProcess("z", [1, 1], times=[0, 1, 2])
        pm.HurdlePoisson("whole", 0.5 + 0.4 * z, 2.0, observed=counts[0])
        pm.Gamma("parts", mu=np.array([[2], [45]]) + z, sigma=1, observed=counts + 0.5)
        whole, *parts = ssde.plot_histogram(repeated(1, z_path=slots([0], [0])), ax=ax(3))
    np.testing.assert_allclose(curve(whole, "mode 0")[1][0], 0.5, atol=5 * 0.5 / np.sqrt(3000))
    assert [own.get_xlabel() for own in parts] == ["parts[0]", "parts[1]"]
    for axes, mean in zip(parts, (2, 45), strict=True):
        values, density = curve(axes, "sum")
        assert abs(values[density.argmax()] - mean) < 1


def test_a_logarithmic_axis_gets_the_density_of_the_logarithms():
    data = 10 ** np.random.default_rng(0).normal(1, 0.5, 400)
    with pm.Model():
        z = ssde.MarkovJumpProcess("z", [1, 1], times=np.arange(400))
        pm.LogNormal("x", np.log(10) + z, 0.5 * np.log(10), observed=data)
        idata, axes = repeated(1, z_path=slots([0], [0])), ax()
        axes.set_xscale("log")
        values, density = curve(ssde.plot_histogram(idata, ax=axes), "sum")
        with pytest.raises(ValueError, match="logarithmic scale"):
            ssde.plot_histogram(idata, bins=[0, 1, 2], ax=axes)
    np.testing.assert_allclose(density, stats.norm.pdf(np.log10(values), 1, 0.5), atol=0.02)


def test_densities_of_exposures_see_the_occupancy_and_the_average():
    with pm.Model():
        z = ssde.MarkovJumpProcess("z", [1, 1], times=[0, 1], exposure=1)
        y = ssde.SwitchingSDE("y", z, A=0, b=[0, 8], D=0, init_mean=0, init_cov=0)
        pm.Normal("share", ssde.occupancy(z)[:, 1], 0.01, observed=[0, 1])
        pm.Normal("mean", ssde.average(y), 0.01, observed=[0, 1])
        idata, edges = repeated(1, z_path=slots([0, 0.5], [0, 1])), [0.4, 0.6, 0.9, 1.1, 7.9, 8.1]
        share, mean = ssde.plot_histogram(idata, bins=edges, ax=ax(2))
    for axes, expected in (share, [0.5, 0, 0.5, 0, 0]), (mean, [0, 0, 0.5, 0, 0.5]):
        np.testing.assert_allclose(curve(axes, "sum")[1][::8] * np.diff(edges), expected, atol=1e-9)


def test_a_track_marks_each_row_and_joins_only_those_of_one_series(birds):
    east, north = pd.Series(np.arange(8.0), name="$east^", dtype="Float64"), np.arange(8.0) ** 2
    axes = ssde.plot_track(birds["idata"], east, north, model=birds["model"], ax=ax())
    assert (axes.get_xlabel(), axes.get_ylabel(), legend(axes)) == ("$east^", "y", NAMES)
    for mode, name in enumerate(NAMES):
        np.testing.assert_array_equal(curve(axes, name)[0], np.flatnonzero(mode == MODES))
    assert len({line.get_marker() for line in axes.lines}) == 3
    assert [own[0, 0] for own in axes.collections[0].get_segments()] == [0, 1, 2, 4, 5, 6]
    axes.figure.savefig(io.BytesIO(), format="svg")
    one = ssde.plot_track(**birds, x=east, y=north, series="b", ax=ax())
    np.testing.assert_array_equal(curve(one, NAMES[1])[0], [4, 5])


def test_a_track_shows_the_mean_of_y_in_the_order_of_declaration():
    with pm.Model(coords={"axis": ["u", "v"], "row": [0, 1]}):
        z = ssde.MarkovJumpProcess("z", [1, 1], times=[0, 1])
        start = {"A": 0, "b": 0, "D": np.eye(2), "init_mean": np.zeros(2), "init_cov": np.eye(2)}
        ssde.SwitchingSDE("east", z, **start, dims=("row", "axis"))
        ssde.SwitchingSDE("north", z, **start)
        east = np.arange(8.0).reshape(1, 2, 2, 2)
        paths = np.broadcast_to(slots([0], [0]), (1, 2, 3, 2))
        idata = dataset_of({"z_path": paths, "east": east, "north": -east})
        both, one = (ssde.plot_track(idata, var_name=name, ax=ax()) for name in (None, "east"))
    assert (both.get_xlabel(), both.get_ylabel(), one.get_ylabel()) == (
        "east[u]",
        "north[0]",
        "east[v]",
    )
    np.testing.assert_array_equal(curve(both, "mode 0"), [[2, 4], [-2, -4]])
    np.testing.assert_array_equal(curve(one, "mode 0"), [[2, 4], [3, 5]])


def test_each_rate_stands_beside_its_own_arrow(birds):
    axes = ssde.plot_kinetics(**birds, ax=ax())
    assert axes.get_title().startswith("rates per day") and texts(axes)[:3] == NAMES
    places = np.array([text.get_position() for text in axes.texts]) @ [1, 1j]
    for (source, target), text, place in zip(
        np.argwhere(RATES), texts(axes)[3:], places[3:], strict=True
    ):
        assert float(text.split()[0]) == RATES[source, target]
        seen = (place - places[source]) / (places[target] - places[source])
        assert 0 < seen.real < 1 and 0 < seen.imag < 0.2  # on the left of the way


def test_levels_may_be_integers(birds):
    _, calls = ssde.plot_paths(**birds, series="b", ax=ax(2))
    assert set(curve(calls, "median")[1]) == {1, 3}


def test_a_merged_state_looks_like_its_first_mode(birds):
    merged = {**birds, "merge": {"down": [0, 1]}}
    areas = ssde.plot_modes(**merged, series="a", ax=ax()).collections
    assert [to_hex(own.get_facecolor()[0]) for own in areas] == [to_hex("C0"), to_hex("C2")]
    stays = ssde.plot_dwell_times(**merged, ax=ax(2))
    assert to_hex(stays[1].lines[0].get_color()) == to_hex("C2")


def test_the_labels_of_six_modes_do_not_overlap():
    draws = np.random.default_rng(0).lognormal(-2, 1, (1, 200, 30))
    with pm.Model():
        ssde.MarkovJumpProcess("z", pm.LogNormal("rates", shape=30), times=[0, 1])
        axes = ssde.plot_kinetics(dataset_of({"rates": draws}))
    low, median, high = np.quantile(draws[..., 0], [0.025, 0.5, 0.975])
    assert texts(axes)[6] == f"{median:#.3g} [{low:#.2g}, {high:#.2g}]"
    for text in axes.texts:
        text.set_bbox({"pad": 0})
    axes.figure.draw_without_rendering()
    boxes = [text.get_bbox_patch() for text in axes.texts]
    outlines = [box.get_transform().transform_path(box.get_path()) for box in boxes]
    assert not any(one.intersects_path(other) for one, other in itertools.combinations(outlines, 2))
    pyplot.close(axes.figure)


def test_rates_with_covariates_are_averaged_or_chosen():
    data = pd.DataFrame({"t": [0, 3, 0, 1], "id": list("aabb"), "sex": list("FFMM")})
    with pm.Model(coords={"mode": ["well", "ill"]}):
        prior = {"prior": pm.LogNormal.dist(), "formula": "sex", "data": data}
        rates = ssde.TransitionRates("rate", {"well": ["ill"]}, **prior)
        ssde.MarkovJumpProcess("z", rates, times=data["t"], series=data["id"], init_probs=[1, 0])
        path = slots([0, 2, 0], [0, 1, 0])
        idata = repeated(1, rate=[0.2], rate_effect=[[np.log(5)]], z_path=path)
        mean, men = (ssde.plot_kinetics(idata, inputs=own, ax=ax()) for own in (None, {"sex": "M"}))
        shares = ssde.plot_prevalence(idata, inputs={"sex": "M"}, ax=ax(2))[0]
        with pytest.raises(ValueError, match="one set of rates"):
            ssde.plot_dwell_times(idata, inputs={"sex": ["F", "M"]})
    assert texts(mean)[2].startswith("0.400") and mean.get_title().endswith("over the recordings")
    assert texts(men)[2].startswith("1.00") and men.get_title().endswith("at sex = M")
    assert legend(shares)[-1] == "model at sex = M, 95%"
    times, well = curve(shares, "mean")
    np.testing.assert_allclose(well[times < 1], np.exp(-times[times < 1]), atol=0.09)


def test_autocorrelation_stays_within_series_and_components():
    """Each of the four runs of values is constant, and they alternate in sign."""
    signs = np.tile([[1.0, -1.0], [-1.0, 1.0]], (6, 1))
    with pm.Model():
        z = ssde.MarkovJumpProcess(
            "z", [0, 0], times=np.arange(12), series=[0, 1] * 6, init_probs=[1, 0]
        )
        pm.Normal("x", z[:, None] * pt.ones(2), observed=signs)
        lags = ssde.plot_residuals(repeated(1, z_path=slots([0, 0], [0, 0])), ax=ax(2))[1]
    np.testing.assert_allclose(curve(lags), [np.arange(1, 6), np.ones(5)])


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("track", {}, "plot_track needs two coordinates.*`x` and `y`"),
        (
            "track",
            {"x": np.ones(8), "y": "north"},
            "`y` must have one value for each of the 8 rows",
        ),
        ("prevalence", {"series": "a"}, "plot_prevalence shows shares of several series"),
        ("dwell_times", {"series": ["a", "c"]}, "`series` 'c' is not in the model"),
        ("kinetics", {"group": 1}, "the rates have no groups"),
        ("histogram", {"bins": [2, 1]}, "`bins` must be"),
        ("histogram", {"var_name": "steps"}, "`var_name` is 'steps'"),
        ("residuals", {"ax": [None] * 3}, "`ax` holds 3 axes, but this plot needs 4"),
    ],
)
def test_bad_arguments_are_named(birds, name, options, message):
    with pytest.raises(ValueError, match=message):
        getattr(ssde, f"plot_{name}")(**birds, **options)


@pytest.mark.parametrize("plot", [ssde.plot_histogram, ssde.plot_residuals])
def test_known_modes_alone_are_sent_to_the_prevalence(plot):
    with pm.Model(), pytest.raises(ValueError, match="known modes with plot_prevalence"):
        ssde.MarkovJumpProcess("z", [1, 1], times=[0, 1], observed=[0, 0])
        plot(repeated(1, z_path=slots([0], [0])))
