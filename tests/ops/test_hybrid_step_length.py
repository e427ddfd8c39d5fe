"""These tests cover the test of `dt`, on traces, simulations and forecasts."""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_ssde as ssde

from traces import prior_trace

USUAL = {"rates": [[0]], "Q": 0.1, "init_mean": 0, "init_cov": 0.01, "times": np.arange(30.0)}
LONG = {"times": np.arange(3000.0)}


def bump(x, width):
    """Return a smooth pulse at 0 whose area is 1."""
    return pt.exp(-0.5 * (x / width) ** 2) / (width * (2 * np.pi) ** 0.5)


def box(x, width):
    """Return a pulse from 0 on whose area is 1, and which has no tails to give it away."""
    return pt.switch((x > 0) & (x < width), 1 / width, 0.0)


def model_with(dt, **changes):
    with pm.Model() as model:
        ssde.HybridSDE("z", "y", **USUAL | changes, dt=dt)
    return model


def advice_on(model):
    """Return what diagnose says of `dt` in draws from the prior, and what their simulation said."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        problems = ssde.diagnose(prior_trace(model, 8)["posterior"], model=model).problems
    told = [str(warning.message) for warning in caught]
    return [[text for text in own if "`dt`" in text] for own in (problems, told)]


def advised(text):
    return float(text.partition("dt=")[2].partition(",")[0])


COARSE = {
    "a pulse in every gap": {"drift": lambda t, y, k: bump(t % 1 - 0.37, 0.01) - y},
    "a pulse at the middle of a step": {"drift": lambda t, y, k: box(t - 7.62, 0.01) - y},
    "a pulse just after a row": {"drift": lambda t, y, k: box(t - 7, 0.004) - y},
    "one pulse in a long record": {
        "drift": lambda t, y, k: pt.sin(t) + bump(t - 2222.8, 0.015) - y,
        **LONG,
    },
    "one pulse in the rates": {
        "drift": lambda t, y, k: k - y,
        "rates": lambda t, y: pt.stack([0.1 + 2 * bump(t - 20.55, 0.01)] * 2, axis=1),
    },
    "a bend between the rows": {
        "drift": lambda t, y, k: 1 - 0.2 * bump(y - 0.55, 0.1),
        "times": [0, 2.0],
        "init_mean": -0.5,
    },
    "a bend that a step jumps over": {
        "drift": lambda t, y, k: 1 - 0.1 * bump(y - 0.56, 0.01),
        "times": [0, 1.0],
        "Q": 0,
        "init_cov": 0,
    },
}


@pytest.mark.parametrize("case", COARSE)
def test_long_steps_are_reported_once_and_the_advised_ones_pass(case):
    [of_trace], [of_simulation] = advice_on(model_with(0.25, **COARSE[case]))
    for text in (of_trace, of_simulation):
        assert ("`rates`" if "rates" in case else "`drift`") in text
    dt = max(advised(of_trace), advised(of_simulation))
    assert advice_on(model_with(dt, **COARSE[case])) == [[], []]


def test_the_advised_steps_give_a_pulse_its_area():
    fixed = {"drift": lambda t, y, k: bump(t - 0.8, 0.003), "Q": 0, "init_cov": 0, "times": [0, 1]}
    with pytest.warns(UserWarning, match="`dt` is too coarse") as caught:
        assert pm.draw(model_with(0.25, **fixed)["y"])[1] < 1e-6
    found = pm.draw(model_with(advised(str(caught[0].message)), **fixed)["y"])[1]
    assert found == pytest.approx(1 - stats.norm.sf(0.2, 0, 0.003), 0.01)


DOSES = pt.constant(np.random.default_rng(0).normal(0, 5, 5))
FINE = {
    "an input that steps at the rows and ends with them": {
        "drift": lambda t, y, k: DOSES[pt.floor(t).astype("int64")] - y,
        "times": np.arange(6.0),
    },
    "the same by comparisons, without noise": {
        "drift": lambda t, y, k: 9.0 * (t >= 1e6 + 3) - 9.0 * (t > 1e6 + 4) - y,
        "times": 1e6 + np.arange(30.0),
        "Q": 0,
    },
    "a slow rhythm and a trend": {"drift": lambda t, y, k: pt.sin(t) + t / 50 - y, **LONG},
    "a pulse that is resolved": {"drift": lambda t, y, k: bump(t - 9.3, 0.5) - y},
    "a single row": {"drift": lambda t, y, k: t - y**3, "times": [1.0]},
}


@pytest.mark.parametrize("case", FINE)
def test_there_is_no_false_alarm(case):
    assert advice_on(model_with(0.25, **FINE[case])) == [[], []]


def test_each_simulation_warns_once():
    with model_with(0.25, **COARSE["a pulse in every gap"]) as model:
        for simulate in (lambda: pm.draw(model["y"], 40), lambda: pm.sample_prior_predictive(40)):
            with pytest.warns(UserWarning, match="`dt` is too coarse") as caught:
                simulate()
            assert sum("`dt`" in str(warning.message) for warning in caught) == 1


def test_a_forecast_warns_once_of_a_pulse_after_the_data():
    changes = {"drift": lambda t, y, k: bump(t - 31.3, 0.01) - y}
    model = model_with(0.25, **changes)
    trace = prior_trace(model, 5)
    with pytest.warns(UserWarning, match="in this forecast.* near t = 31.[23]") as caught:
        ssde.sample_paths(trace, [32.0], model=model)
    [text] = [str(warning.message) for warning in caught]
    model = model_with(advised(text), **changes)
    with warnings.catch_warnings(action="error"):
        ssde.sample_paths(prior_trace(model, 5), [32.0], model=model)
