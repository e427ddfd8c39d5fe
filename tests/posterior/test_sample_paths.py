"""Bridges and forecasts."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import linalg

import pymc_ssde as ssde
from pymc_ssde.posterior.trace import fit

from monte_carlo import assert_mean, assert_moments
from oracles import dense_prior
from traces import posterior_of, prior_trace, repeated, slots, without

TIMES = np.array([0.0, 1.0, 1.0, 2.5, 4.0])
SCALAR = {"A": -1.0, "b": [-1.0, 1.0], "D": [0.2, 0.5], "init_mean": 0.0, "init_cov": 1.0}


def scalar_model(times=TIMES, rates=(0.5, 0.8), sde=SCALAR, **options):
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess(
            "z", pm.LogNormal("speed", 0, 0.1) * rates, times=times, **options
        )
        ssde.SwitchingSDE("y", z, **sde)
    return model


@pytest.fixture(scope="module")
def simple():
    model = scalar_model()
    return model, prior_trace(model, 10)


@pytest.mark.parametrize("name", ["noise_by_mode", "three_mode_cycle"])
@pytest.mark.parametrize("dropped", [(), ("y", "z")])
def test_bridges_and_forecasts_follow_the_master_equation(fitted, name, dropped):
    found = fitted(name)
    rows = found.case["times"]
    times = np.r_[rows[-1] + [6.0, 0.1, 1.5], 0.3 * rows[:-1] + 0.7 * rows[1:], rows[3] + 1e-3]
    paths = ssde.sample_paths(without(found.idata, *dropped), times, 1, model=found.model)
    exact = found.exact(times)
    in_mode = paths["z"].values[..., None] == np.arange(len(found.case["rates"]))
    assert_mean(in_mode, exact.mode_probs, what="modes")
    assert_moments(paths["y"].values, exact.y_mean, exact.y_sd, "y")
    above = np.searchsorted(exact.grid, 0.0)
    jointly = in_mode[..., 0] & (paths["y"].values > exact.grid[above - 1 : above + 1].mean())
    assert_mean(jointly, exact.masses[:, 0, above:].sum(axis=1), what="z and y together")


@pytest.mark.parametrize(
    "D",
    [
        [[[0.2, 0.1], [0.1, 0.3]], [[0.6, -0.2], [-0.2, 0.15]]],
        [[[0.0, 0.0], [0.0, 0.3]], [[0.1, 0.2], [0.2, 0.4]]],
    ],
    ids=["regular", "singular"],
)
def test_a_planar_bridge_has_the_joint_law_of_a_dense_gaussian(D):
    A, b = (
        np.array([[[0, 1], [0, -0.4]], [[-1.1, 0.7], [0.1, -0.6]]]),
        np.array([[0.8, 0], [-1, 1]]),
    )
    jumps, modes, y = [0, 0.4, 0.9, 1.6], [0, 1, 0, 1], np.array([[0.1, -0.3], [1, 0], [0.5, 0.7]])
    with pm.Model():
        z = ssde.MarkovJumpProcess("z", [1.0, 1.0], times=[0, 1, 2])
        ssde.SwitchingSDE("y", z, A=A, b=b, D=D, init_mean=0, init_cov=1)
        idata = repeated(1500, z_path=slots(jumps, modes), y=y)
        paths = ssde.sample_paths(idata, [0.3, 0.7, 1.8], 1)
    assert paths["y"].dims == ("chain", "draw", "time", "y_dim_1")
    assert (paths["z"] == [0, 1, 1]).all()
    mean, cov = dense_prior(
        [0, 0.3, 0.7, 1, 1.8, 2], jumps, modes, A, b, np.array(D), [0, 0], np.eye(2)
    )
    known = np.repeat([True, False, False, True, False, True], 2)
    gain = linalg.solve(cov[known][:, known], cov[known][:, ~known]).T
    errors = paths["y"].values.reshape(2, -1, 6) - mean[~known] - gain @ (y.ravel() - mean[known])
    assert_mean(errors, 0.0)
    expected = cov[~known][:, ~known] - gain @ cov[known][:, ~known]
    assert_mean(errors[..., None] * errors[..., None, :], expected)


def test_a_direction_without_noise_is_followed_exactly():
    along, across = np.array([0.6, 0.8]), np.array([-0.8, 0.6])
    model = scalar_model(sde={**SCALAR, "A": -np.eye(2), "b": 0.0, "D": np.outer(along, along)})
    idata, times = prior_trace(model, 500), np.array([1e-9, 0.4, 1.7, 2.5 - 1e-9, 3.0, 6.0])
    y = ssde.sample_paths(idata, times, 1, model=model)["y"].values
    start = posterior_of(idata)["y"].values[:, :, :1] @ across
    np.testing.assert_allclose(y @ across, start * np.exp(-times), atol=1e-6)
    assert_moments(y @ along, 0.0, np.sqrt(0.5 + 0.5 * np.exp(-2 * times)))


def test_the_models_own_times_give_back_the_trace():
    hours = pd.to_timedelta([5, 0, 6, 3, 6, 9, 20], unit="h")
    times, series = (
        pd.Timestamp("2021-03-28", tz="Europe/Berlin") + hours,
        list("babab") + ["c", "a"],
    )
    model = scalar_model(times, series=series, time_unit="h")
    idata = prior_trace(model, 10)
    paths = ssde.sample_paths(idata, times, series=series, model=model)
    for name in ("z", "y"):
        np.testing.assert_array_equal(paths[name], posterior_of(idata)[name])
    assert paths.indexes["time"].equals(times) and list(paths["series"]) == series
    later = ssde.sample_paths(idata, times[5] + pd.Timedelta(1, "us"), series="c", model=model)
    np.testing.assert_allclose(later["y"], posterior_of(idata)["y"][..., 5:6], atol=1e-3)
    text = ssde.sample_paths(idata, "2021-04-01 12:00", series="a", model=model)
    assert text.indexes["time"][0] == pd.Timestamp("2021-04-01 10:00", tz="UTC")
    for bad, label, message in [
        ("soon", "a", "`times` is no date"),
        (times[1], "b", "before the start of series 'b'"),
        (times, "d", "'d' is not in the model"),
        (times, None, "`series` is needed"),
        (times, ["a", "b"], "2 entries"),
        (times.tz_localize(None), "a", "without a time zone"),
        ([1.0], "a", "holds numbers"),
    ]:
        with pytest.raises(ValueError, match=message):
            ssde.sample_paths(idata, bad, series=label, model=model)


def test_a_forecast_may_have_more_jumps_than_the_trace_has_room_for():
    with pm.Model():
        z = ssde.MarkovJumpProcess("z", [30.0, 10.0], times=[0.0], max_jumps=0)
        ssde.SwitchingSDE("clock", z, A=0, b=[0, 1], D=0, init_mean=0, init_cov=0)
        paths = ssde.sample_paths(repeated(1000, z_path=slots([0], [0]), clock=[0.0]), 8.5, 1)
    assert_mean(paths["clock"].values, 0.75 * (8.5 - 1 / 40))


def test_each_series_goes_on_from_its_own_end_in_its_own_group():
    rows = {"times": [5, 0, 6, 3], "series": list("baba"), "group": [1, 0, 1, 0]}
    with pm.Model():
        z = ssde.MarkovJumpProcess("z", np.zeros((2, 2, 2)), **rows)
        slopes = [[1, 2], [10, 20]]
        ssde.SwitchingSDE("y", z, A=0, b=slopes, D=0, init_mean=0, init_cov=0, group=rows["group"])
        idata = repeated(1, z_path=slots([0, 1, 0, 0.5], [0, 1, 1, 0]), y=[0.0, 0.0, 15.0, 5.0])
        paths = ssde.sample_paths(idata, [7, 7, 2, 5.25, 5.75], series=list("baabb"))
    np.testing.assert_array_equal(paths["z"][0, 0], [0, 1, 1, 1, 0])
    np.testing.assert_allclose(paths["y"][0, 0], [25, 13, 3, 5, 12.5])


def test_future_groups():
    rates = np.array([[[0, 0], [0, 0]], [[0, 2.0], [0, 0]]])
    with pm.Model():
        z = ssde.MarkovJumpProcess("z", rates, times=[0, 1, 2], group=[0, 0, 0])
        slopes = np.array([[1.0], [10.0], [100.0]])
        ssde.SwitchingSDE("y", z, A=0, b=slopes, D=0, init_mean=0, init_cov=0, group=[0, 1, 0])
        idata = repeated(500, z_path=slots([0], [0]), y=[0.0, 1.0, 11.0])

        def forecast(times, group):
            return ssde.sample_paths(idata, times, 1, group=group)

        paths = forecast([1.5, 4, 3], {"y": [0, 1, 2]})
        np.testing.assert_allclose(paths["y"][0, 0], [6, 112, 12])
        assert (paths["z"] == 0).all()
        np.testing.assert_allclose(forecast([2, 3], {"y": [2, 0]})["y"][0, 0], [11, 111])
        paths = forecast([2.5], 1)
        np.testing.assert_allclose(paths["y"], 16)
        assert_mean(paths["z"].values == 1, 1 - np.exp(-1))
        np.testing.assert_allclose(forecast([0.5, 2], None)["y"][0, 0], [0.5, 11])
        for group, message in [(None, "`group` is needed"), (2, "from 0 to 1"), ({"w": 1}, "'w'")]:
            with pytest.raises(ValueError, match=message):
                forecast([3], group)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize("stored", [True, False])
def test_several_sdes_of_which_one_is_partly_observed(stored):
    brownian = {"A": 0, "b": 0, "D": 1, "init_mean": 0, "init_cov": 1}
    with pm.Model():
        z = ssde.MarkovJumpProcess("z", [[0.0]], times=[0, 1, 2])
        ssde.SwitchingSDE("u", z, **brownian, observed=[1.0, np.nan, 3.0])
        ssde.SwitchingSDE("v", z, **brownian, observed=[0.0, -4.0, 0.0])
        idata = repeated(500, z_path=slots([0], [0]), **({"u_unobserved": [5.0]} if stored else {}))
        paths = ssde.sample_paths(idata, [0.5, 3.0], 1)
    assert_moments(paths["u"].values, [3 if stored else 1.5, 3], [0.5 if stored else 0.375**0.5, 1])
    assert_moments(paths["v"].values, [-2, 0], [0.5, 1])


def test_two_processes_are_named_and_drawn_independently():
    with pm.Model():
        for name in "ab":
            ssde.MarkovJumpProcess(name, [1.0, 1.0], times=[0, 1])
        idata = repeated(500, a_path=slots([0], [0]), b_path=slots([0], [0]))
        with pytest.raises(ValueError, match=r"several processes.*\['a', 'b'\]"):
            ssde.sample_paths(idata, [2.0])
        a, b = (ssde.sample_paths(idata, [20.0], 1, var_name=name)[name].values for name in "ab")
    assert_mean(a == b, 0.5)


def test_fixed_modes_have_bridges_but_no_forecast():
    with scalar_model() as free:
        pm.Normal("x", free["y"], 1, observed=np.zeros(5))
    model = pm.do(free, {"z": np.array([0, 1, 1, 1, 0], np.int8)})
    idata = repeated(2, y=np.zeros(5))
    assert list(ssde.sample_paths(idata, [0.5], model=model)) == ["y", "x"]
    with pytest.raises(ValueError, match="fixed by pm.do"):
        ssde.mode_probabilities(idata, var_name="z", model=model)
    with pytest.raises(ValueError, match="fixed"):
        ssde.sample_paths(idata, [5.0], var_name="y", model=model)


def test_a_poisson_likelihood_needs_y_in_the_trace():
    with scalar_model() as model:
        pm.Poisson("counts", pm.math.exp(model["y"]), observed=[1, 0, 2, 3, 1])
        idata = prior_trace(model, 2)
        assert ssde.sample_paths(idata, [0.5, 5.0])["y"].notnull().all()
        with pytest.raises(ValueError, match="no draws of y.*counts is not normal"):
            ssde.sample_paths(without(idata, "y"), [0.5])


def test_only_the_variables_in_use_are_needed(simple):
    model, idata = simple
    bridges = ssde.sample_paths(without(idata, "speed", "z"), [0.5], 1, model=model)
    xr.testing.assert_identical(bridges, ssde.sample_paths(idata, [0.5], 1, model=model))
    with pytest.raises(ValueError, match="no draws of 'speed'"):
        ssde.sample_paths(without(idata, "speed"), [5.0], model=model)


def test_a_model_with_an_initval_is_left_as_it_is(simple):
    model = scalar_model()
    model.set_initval(model["speed"], 1.1)
    assert ssde.sample_paths(simple[1], [5.0], model=model).sizes["time"] == 1
    assert model.rvs_to_initial_values[model["speed"]] == 1.1


def test_thinning_seeds_and_progress(simple, monkeypatch):
    model, idata = simple
    shown = []
    monkeypatch.setattr(fit, "_QUIET_SECONDS", -1.0)
    monkeypatch.setattr(fit, "track", lambda items, label, **_: shown.append(label) or items)
    first = ssde.sample_paths(idata, [0.5], 1, thin=4, model=model)
    other = ssde.sample_paths(idata, [0.5], 2, thin=4, model=model, progressbar=False)
    assert list(first["draw"]) == [0, 4, 8] and (first["y"] != other["y"]).all()
    assert shown == ["Sampling paths"]

    monkeypatch.setattr(fit.get_console(), "is_jupyter", True)
    monkeypatch.setattr(fit, "find_spec", lambda name: None)
    ssde.sample_paths(idata, [0.5], thin=4, model=model)
    assert len(shown) == 1, "a notebook without ipywidgets cannot show a bar"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": [1.0, -0.5]}, "-0.5, which is before the start"),
        ({"times": [1e12]}, "million jumps"),
        ({"times": [np.nan]}, "missing in row 0"),
        ({"times": []}, "empty"),
        ({"series": "a"}, "no series"),
        ({"group": 1}, "no groups"),
        ({"thin": 0}, "`thin`"),
        ({"var_name": "w"}, r"'w'.*\['y', 'z'\]"),
        ({"model": None}, "with model:"),
        ({"model": pm.Model()}, "no MarkovJumpProcess"),
        ({"idata": "trace.nc"}, "no posterior"),
    ],
)
def test_bad_arguments(simple, arguments, message):
    with pytest.raises(ValueError, match=message):
        ssde.sample_paths(**{"idata": simple[1], "times": [1.0], "model": simple[0], **arguments})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": TIMES[:4]}, r"another model: z has shape \(5,\)"),
        ({"times": TIMES / 10}, "another model: z_path does not fit"),
        ({"times": TIMES * 10}, "another model: at these times"),
        ({"series": [0, 0, 0, 1, 1]}, "another model: z_path does not fit"),
        ({"sde": {**SCALAR, "A": 5.0}}, "overflows"),
    ],
)
def test_a_model_that_does_not_suit_the_trace(simple, options, message):
    with pytest.raises(ValueError, match=message):
        ssde.sample_paths(
            simple[1],
            [500.0],
            model=scalar_model(**options),
            series=0 if "series" in options else None,
        )
