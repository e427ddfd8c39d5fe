"""Simulations and errors of a HybridSDE with inputs, groups, exposures and noise that follows y."""

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_ssde as ssde
from pymc_ssde.callbacks.noise_rule import covariance_of
from pymc_ssde.symbolic.evaluation import value_of

from monte_carlo import STANDARD_ERRORS

TIMES, SERIES = np.array([0.0, 0.0, 1.0, 0.5, 1.0, 2.0, 2.5]), np.array(list("babaaba"))
DOSE = np.array([1.0, 2.0, -3.0, 4.0, 5.0, 6.0, 7.0])
SUMMED_DOSE = [0.0, 0.0, 1.0, 1.0, 3.0, -2.0, 10.5]


def declare(**arguments):
    usual = {"rates": [[0]], "drift": lambda t, y, mode: -y, "init_mean": 0, "init_cov": 0}
    usual |= {"times": TIMES, "series": SERIES, "dt": 0.3, "D": None if "Q" in arguments else 0}
    return ssde.HybridSDE("z", "y", **usual | arguments)


def many(count, end, **arguments):
    rows = {"times": np.tile([0.0, end], count), "series": np.arange(count).repeat(2)}
    with pm.Model():
        return pm.draw(declare(**rows, **arguments)[1], random_seed=0)[1::2]


def assert_average(values, expected):
    assert abs(values.mean() - expected) < STANDARD_ERRORS * values.std() / len(values) ** 0.5


@pytest.mark.parametrize(
    "inputs",
    [
        lambda: {"dose": DOSE},
        lambda: {"dose": pm.Data("given", DOSE / 2) * 2},
        lambda: {"dose": DOSE * pm.DiracDelta("gain", [1.0, 1.0])[(SERIES == "a") * 1]},
        lambda: pd.DataFrame({"dose": DOSE}, index=DOSE[::-1]).astype("Int64"),
        lambda: pl.DataFrame({"dose": DOSE}),
    ],
)
def test_an_input_holds_from_its_row_to_the_next_of_its_series(inputs):
    with pm.Model():
        y = declare(drift=lambda t, y, mode, dose: 1.0 * dose, inputs=inputs())[1]
    np.testing.assert_allclose(pm.draw(y), SUMMED_DOSE, atol=1e-12)


@pytest.mark.parametrize(
    ("drift", "inputs"),
    [
        (lambda t, y, mode, row: pt.constant(DOSE)[row], {"row": np.arange(7)}),
        (lambda t, y, mode, *, both: both[:, 0] - both[:, 1], {"both": np.c_[2 * DOSE, DOSE]}),
        (lambda t, y, mode, **all: all["dose"] * all["one"], {"dose": DOSE, "one": 1}),
        (lambda t, y, mode, dose=0, scale=1: scale * dose, {"dose": DOSE}),
    ],
)
def test_inputs_may_be_indices_and_vectors_and_be_named_in_any_way(drift, inputs):
    with pm.Model():
        y = declare(drift=drift, inputs=inputs)[1]
    np.testing.assert_allclose(pm.draw(y), SUMMED_DOSE, atol=1e-12)


def test_rates_and_noise_go_by_group():
    rates, group = np.array([np.zeros((2, 2)), [[0, 1e4], [0, 0]]]), np.array([0, 0, 1, 0, 0, 0, 0])
    with pm.Model():
        z, y = declare(rates=rates, D=[[0, 0], [1, 1]], group=group, init_probs=[1, 0])
    z, y = pm.draw([z, y], random_seed=0)
    assert z.tolist() == (y != 0).tolist() == [0, 0, 0, 0, 0, 1, 0]


def test_the_mean_over_an_exposure_belongs_to_the_same_simulation():
    exposure = np.array([1.0, 0.2, 0.7, 0.0, 1.5, 0.4, 0.9])
    with pm.Model() as model:
        _, y = declare(drift=lambda t, y, mode: 2 + 0 * y, init_cov=1, exposure=exposure)
        variables = [y, ssde.average(y), model["y_exposure_end"]]
    y, means, ends = pm.draw(variables, 2, random_seed=0)
    assert (y[0] != y[1]).all()
    np.testing.assert_allclose(means, y + exposure)
    np.testing.assert_allclose(ends, (y + 2 * exposure)[:, [1, 2, 3, 5, 6]])
    with pytest.raises(ValueError, match="cannot be drawn for values of it that are given"):
        pm.draw(pm.do(model, {"y": np.zeros(7)})["y_exposure_mean"])


def test_the_mean_of_a_brownian_motion_has_a_third_of_its_variance():
    with pm.Model():
        rows = {"times": np.zeros(4000), "series": np.arange(4000), "exposure": 1.0}
        means = ssde.average(declare(drift=lambda t, y, mode: 0 * y, D=1, **rows)[1])
    assert_average(pm.draw(means, random_seed=0) ** 2, 1 / 3)


@pytest.mark.parametrize(
    "noise", [{"D": lambda t, y, mode: y}, {"Q": lambda t, y, mode: pt.sqrt(y)}], ids="DQ"
)
def test_a_square_root_process_that_meets_zero_has_its_moments(noise):
    y = many(4000, 1.0, drift=lambda t, y, mode: 0.2 - y, init_mean=0.3, dt=0.005, **noise)
    assert np.isfinite(y).all() and (y < 0).any()
    decay = np.exp(-1)
    assert_average(y, mean := 0.2 + 0.1 * decay)
    assert_average((y - mean) ** 2, 0.3 * (decay - decay**2) + 0.1 * (1 - decay) ** 2)


def test_noise_is_in_the_sense_of_ito():
    y = many(
        4000, 1.0, drift=lambda t, y, mode: 0 * y, Q=lambda t, y, mode: y / 2, init_mean=1, dt=0.01
    )
    assert_average(np.log(y), -1 / 8)


@pytest.mark.parametrize(
    ("name", "value", "expected"),
    [
        ("D", [[2, -2], [-2, 2]], [[2, -2], [-2, 2]]),
        ("D", [[-1, 0.5], [0.5, 3]], [[0, 0], [0, 3]]),
        ("D", [[np.nan, np.nan], [np.nan, 3]], [[0, 0], [0, 3]]),
        ("D", [[1, 2], [2, 1]], [[1, 0], [0, 1]]),
        ("Q", [[1, np.nan, 2], [-1, np.nan, 0]], [[5, -1], [-1, 1]]),
    ],
)
def test_the_rule_for_noise_that_is_no_covariance(name, value, expected):
    found = covariance_of(name, pt.constant(np.ravel(value).astype(float)), 2)
    np.testing.assert_allclose(value_of(found), np.ravel(expected))


@pytest.mark.parametrize(
    ("noise", "dt", "words"),
    [
        ({"Q": lambda t, y, mode: y}, 0.5, "misjudge `Q` by"),
        ({"D": lambda t, y, mode: 1 + 900 * pt.exp(-(((t - 0.437) / 0.003) ** 2))}, 0.1, "`D`"),
    ],
)
def test_a_dt_that_is_too_long_for_the_noise_is_reported(noise, dt, words):
    with pytest.warns(UserWarning, match=words):
        many(100, 1.0, drift=lambda t, y, mode: 0 * y, init_mean=1, dt=dt, **noise)


def test_rates_that_follow_inputs_alone_have_a_stationary_start():
    def rates(t, y, dose):
        return pt.stack([dose, pt.full_like(t, 1.0)], axis=1)

    with pm.Model():
        rows = {"times": np.zeros(4000), "series": np.arange(4000), "inputs": {"dose": 3.0}}
        z, _ = declare(rates=rates, init_probs="stationary", **rows)
    assert_average(pm.draw(z, random_seed=0), 0.75)


VECTOR = {"init_mean": [0, 0], "init_cov": np.eye(2)}
ONE_WAY = {"rates": lambda t, y: pt.stack([pt.exp(y), pt.zeros_like(y)], axis=1)}
BAD = [
    ({"inputs": {"dose": DOSE[1:]}}, r'inputs\["dose"\]` has shape \(6,\), but `times` has 7'),
    ({"inputs": {"dose": np.where(DOSE < 0, np.nan, DOSE)}}, r"dose.*NaN.*row 2 \(series 'b'\)"),
    ({"inputs": {"dose": list("abcdefg")}}, r'inputs\["dose"\]` must be numbers'),
    ({"inputs": {"the dose": DOSE}}, "the key 'the dose'"),
    ({"inputs": DOSE}, "`inputs` must map names"),
    ({"drift": lambda t, y, mode, doze: y, "inputs": {"dose": DOSE}}, "`drift`.*'doze'.*'dose'"),
    ({"drift": lambda t, y, dose: dose, "inputs": {"dose": DOSE}}, r"`drift` takes \(t, y, dose\)"),
    ({"drift": lambda t, y, mode, on: ~on, "inputs": {"on": DOSE > 0}}, "`drift` is refused"),
    ({"rates": lambda t, y, mode: y}, "`rates` has the argument 'mode'"),
    ({"D": lambda t, y, mode: y[:, None]}, "`D` is refused.*must have the shape of y"),
    ({"D": lambda t, y, mode: y, **VECTOR}, r"`D` is refused.*must have \(37, 2, 2\)"),
    ({"Q": lambda t, y, mode: y, **VECTOR}, r"`Q` is refused.*\(37, 2, any number\)"),
    ({"D": lambda t, y, mode: y[:, None] * np.tri(2), **VECTOR}, "not symmetric"),
    ({"D": lambda t, y, mode: pt.full_like(y, -1)}, "`D`.*constant negative variance"),
    ({"D": -1}, "`D`.*negative variance"),
    ({"observed_modes": np.arange(7)}, "`observed_modes` is 1"),
    ({"observed_modes": [1, 0, 0, 0, 0, 0, 0], **ONE_WAY}, "`observed_modes`.*`rates` forbid"),
    ({"init_probs": "stationary", **ONE_WAY}, "depend on y or t have no stationary law"),
    (
        {
            "drift": lambda t, y, mode, row: pt.constant(DOSE)[row],
            "inputs": {"row": DOSE.astype(int) + 2},
        },
        "`drift`.*out of range",
    ),
]


@pytest.mark.parametrize(("arguments", "message"), BAD)
def test_bad_input_is_refused_when_it_is_declared(arguments, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        declare(**arguments)


def test_an_input_that_no_function_uses_is_pointed_out():
    with pm.Model(), pytest.warns(UserWarning, match="'Dose', which has no effect"):
        declare(drift=lambda t, y, mode, dose=0: dose - y, inputs={"Dose": DOSE})


def test_a_missing_covariate_within_an_expression_is_refused():
    with pm.Model(), pytest.raises(ValueError, match=r'inputs\["push"\]` is NaN.*row 2'):
        declare(inputs={"push": pm.Normal("effect") * np.where(DOSE < 0, np.nan, DOSE)})


@pytest.mark.filterwarnings("ignore:`dt` is too coarse")
def test_paths_between_rows_have_the_law_of_the_steps_also_where_the_noise_vanishes():
    root = {"drift": lambda t, y, mode: 0.2 - y, "D": lambda t, y, mode: y, "init_mean": 0.3}
    root |= {"dt": 0.05, "series": None}
    with pm.Model():
        fine = pm.draw(declare(times=np.arange(21) / 4, **root)[1], 2000, random_seed=0)[:, 1::2]
    with pm.Model():
        declare(times=np.arange(11) / 2, **root)
        prior = pm.sample_prior_predictive(150, random_seed=0).prior
        between = ssde.sample_paths(prior, np.arange(10) / 2 + 0.25, 0)["y"].values[0]
    for level in (0.0, 0.02, 0.2):
        assert_average((between > level).mean(axis=1), (fine > level).mean())
