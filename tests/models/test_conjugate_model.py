import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_ssde as ssde
from pymc_ssde.distributions.arguments.timeline import Timeline
from pymc_ssde.models.hyperparameters import empirical_hyperparameters
from pymc_ssde.symbolic.evaluation import shape_of, value_of

PYTHON = "FAST_COMPILE"
RNG = np.random.default_rng(0)
TIMES = np.cumsum(RNG.uniform(0.1, 0.5, 90))
MODES = np.arange(90) // 15 % 2
PLANAR = np.array([[-1.0, 5.0], [1.0, 3.0]])[MODES] + RNG.normal(0, 0.3, (90, 2))
SCALAR = PLANAR[:, 0]
PRECISION = np.array([[2.0, 0.3, 1.0], [0.3, 1.0, 0.0], [1.0, 0.0, 3.0]])


def parameters_of(model):
    return [rv for rv in model.free_RVs if rv.name not in ("z_path", "y", "x_unobserved")]


def scattered_point(model):
    point, rng = model.initial_point(), np.random.default_rng(1)
    for rv in parameters_of(model):
        name = model.rvs_to_values[rv].name
        point[name] = point[name] + rng.normal(0, 0.3, point[name].shape)
    return point


def evaluate(model, outputs, point):
    function = model.compile_fn(
        outputs, inputs=model.value_vars, on_unused_input="ignore", mode=PYTHON
    )
    return function(point)


def values_at(model, point, names):
    tensors = model.replace_rvs_by_values([model[name] for name in names])
    return dict(zip(names, evaluate(model, tensors, point), strict=True))


@pytest.mark.parametrize("shared_D", [False, True])
@pytest.mark.parametrize("x", [SCALAR, PLANAR], ids=["scalar", "planar"])
def test_names_shapes_and_dims(x, shared_D):
    model = ssde.conjugate_model(TIMES, x, 3, shared_D=shared_D)
    vector, matrix = x.shape[1:], x.shape[1:] * 2
    expected = {
        "rates": (6,),
        "init_probs": (3,),
        "A": (3, *matrix),
        "b": (3, *vector),
        "D": matrix if shared_D else (3, *matrix),
        "init_mean": vector,
        "init_cov": matrix,
        "obs_cov": matrix,
        "z": (90,),
        "y": x.shape,
        "x": x.shape,
    }
    assert {name: shape_of(model[name]) for name in expected} == expected
    dims = model.named_vars_to_dims
    assert {dims[name][0] for name in ["init_probs", "A", "b"] + ["D"] * (not shared_D)} == {"mode"}
    assert {dims[name][0] for name in "zyx"} == {"time"}


def test_overridden_priors_are_the_papers():
    M, K = np.random.default_rng(2).normal(size=(2, 2, 3)), PRECISION
    scale = np.array([[1.0, 0.4], [0.4, 2.0]])
    model = ssde.conjugate_model(
        TIMES,
        PLANAR,
        2,
        init_concentration=[2, 3],
        init_location=[1, -1],
        init_weight=0.5,
        init_scale=scale,
        init_dof=5,
        rate_shape=[2, 3],
        rate_exposure=7,
        drift_mean=M,
        drift_precision=K,
        D_scale=[scale, 2 * scale],
        D_dof=[4, 6],
        obs_scale=0.3,
        obs_dof=3.5,
    )
    point = scattered_point(model)
    v = values_at(
        model, point, ["rates", "init_probs", "A", "b", "D", "init_mean", "init_cov", "obs_cov"]
    )
    expected = (
        stats.dirichlet([2, 3]).logpdf(v["init_probs"])
        + stats.gamma([2, 3], scale=1 / 7).logpdf(v["rates"]).sum()
        + stats.invwishart(5, scale).logpdf(v["init_cov"])
        + stats.multivariate_normal([1, -1], v["init_cov"] / 0.5).logpdf(v["init_mean"])
        + stats.invwishart(3.5, 0.3 * np.eye(2)).logpdf(v["obs_cov"])
    )
    for k in range(2):
        drift = np.column_stack([v["A"][k], v["b"][k]])
        expected += stats.invwishart(4 + 2 * k, (k + 1) * scale).logpdf(v["D"][k])
        expected += stats.matrix_normal(M[k], v["D"][k], np.linalg.inv(K)).logpdf(drift)
    logp = model.logp(parameters_of(model), jacobian=False)
    assert evaluate(model, logp, point) == pytest.approx(expected)


def test_scalar_overrides_need_no_state_axes():
    model = ssde.conjugate_model(
        TIMES, SCALAR, 2, drift_mean=[[-1, -2], [-3, 4]], D_scale=[1, 2], D_dof=6, init_location=7
    )
    start = values_at(model, model.initial_point(), ["A", "b", "D", "init_mean"])
    np.testing.assert_allclose(np.hstack(list(start.values())), [-1, -3, -2, 4, 0.25, 0.5, 7])


@pytest.mark.parametrize("x", [SCALAR, PLANAR], ids=["scalar", "planar"])
def test_free_variables_have_the_same_prior_in_any_units_and_at_any_offset(x):
    unit, offset, pace = np.array([1e-3, 40.0])[: x.ndim], np.array([5.0, -1e6])[: x.ndim], 3600.0
    results = []
    for times, data in [(TIMES, x), (1e4 + pace * TIMES, offset + unit * x)]:
        model = ssde.conjugate_model(times, data, 2)
        point = scattered_point(model)
        results.append(values_at(model, point, ["rates", "A", "b", "D", "obs_cov", "init_mean"]))
        results[-1]["logp"] = evaluate(model, model.logp(parameters_of(model)), point)
    plain, moved = results
    n, squares = len(unit), np.outer(unit, unit)
    A = plain["A"].reshape(2, n, n) * np.outer(unit, 1 / unit) / pace
    expected = {
        "logp": plain["logp"],
        "rates": plain["rates"] / pace,
        "A": A,
        "b": plain["b"].reshape(2, n) * unit / pace - A @ offset,
        "D": plain["D"].reshape(2, n, n) * squares / pace,
        "obs_cov": plain["obs_cov"] * squares,
        "init_mean": offset + unit * plain["init_mean"],
    }
    for name, value in expected.items():
        np.testing.assert_allclose(np.ravel(moved[name]), np.ravel(value), rtol=1e-6, err_msg=name)


def test_modes_ascend_and_start_at_their_clusters():
    x = np.array([3.0, -2.0, 0.5])[np.arange(90) // 10 % 3] + np.random.default_rng(2).normal(
        0, 0.1, 90
    )
    model = ssde.conjugate_model(TIMES, x, 3)
    start = values_at(model, model.initial_point(), ["A", "b"])
    np.testing.assert_allclose(-start["b"] / start["A"], [-2, 0.5, 3], atol=4.5 * 0.1 / np.sqrt(30))


def test_interleaved_series_give_the_priors_of_sorted_ones():
    times, series, order = np.tile(TIMES[:45], 2), np.repeat(["a", "b"], 45), np.arange(90)
    order = order.reshape(2, 45).T.ravel()
    one, other = (
        empirical_hyperparameters(Timeline.read(times[rows], series[rows]), PLANAR[rows], 2, False)
        for rows in (slice(None), order)
    )
    for left, right in zip(one[0], other[0], strict=True):
        np.testing.assert_allclose(left, right, atol=1e-12)


def test_data_frame_with_datetimes_and_missing_values():
    frame = pd.DataFrame(PLANAR, columns=["north", "east"]).astype("Float64")
    frame.iloc[3], frame.iloc[7, 1] = pd.NA, pd.NA
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(TIMES, "h")
    dated = ssde.conjugate_model(dates, frame, 2, time_unit="h", max_jumps=33)
    plain = ssde.conjugate_model(TIMES, frame, 2)
    assert dated.coords["state"] == ("north", "east")
    assert shape_of(dated["x_unobserved"]) == (3,)
    assert shape_of(dated["z_path"]) == (35, 2)
    np.testing.assert_allclose(*(value_of(m["rates"].owner.inputs[-1]) for m in (dated, plain)))


@pytest.mark.parametrize(
    ("x", "n_modes"),
    [
        (MODES, 2),
        (SCALAR[:2], 2),
        (SCALAR, 1),
        (np.append(SCALAR[1:], 1e4), 2),
        (np.column_stack([SCALAR, 2 * SCALAR]), 2),
        (np.where(np.eye(2)[np.arange(90) % 2], PLANAR, np.nan), 2),
    ],
    ids=["two values", "two rows", "one mode", "outlier", "collinear", "never seen together"],
)
def test_awkward_data_give_a_proper_prior(x, n_modes):
    model = ssde.conjugate_model(TIMES[: len(x)], x, n_modes)
    assert np.isfinite(evaluate(model, model.logp(parameters_of(model)), model.initial_point()))


def test_prior_predictive_is_mostly_on_the_scale_of_the_data():
    with ssde.conjugate_model(TIMES, SCALAR, 2):
        prior = pm.sample_prior_predictive(200, random_seed=0, compile_kwargs={"mode": PYTHON})
    x = prior.prior_predictive["x"].values[0]
    assert x.shape == (200, 90)
    assert 0.3 < np.median(x.std(1)) / SCALAR.std() < 3


def test_matrix_normal_draws_follow_its_density():
    K, D = PRECISION, [[1, 0.8], [0.8, 2]]
    model = ssde.conjugate_model(TIMES, PLANAR, 2, drift_mean=1, drift_precision=K, D_scale=D)
    drift, D = pm.draw([model["drift"], model["D"]], 300, random_seed=0, mode=PYTHON)
    white = np.linalg.solve(np.linalg.cholesky(D), drift - 1) @ np.linalg.cholesky(K)
    white = white.reshape(600, 6)
    assert np.abs(white.T @ white / 600 - np.eye(6)).max() < 4.5 * np.sqrt(2 / 600)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"n_modes": 0}, "`n_modes` must be an integer"),
        ({"n_modes": 2.5}, "`n_modes` must be an integer"),
        ({"x": MODES, "n_modes": 3}, "only 2 distinct values"),
        ({"x": np.ones(90)}, "`x` is constant"),
        ({"x": np.column_stack([SCALAR, np.full(90, np.nan)])}, "Column 1 of `x`"),
        ({"x": SCALAR[:-1]}, "`x` has shape"),
        ({"x": PLANAR.T}, "`x` has shape"),
        ({"x": np.tile(PLANAR, 15)}, "30 channels"),
        ({"x": np.append(SCALAR[1:], np.inf)}, "infinite in row 89"),
        ({"x": ["a"] * 90}, "`x` must be numbers"),
        ({"times": np.zeros(90)}, "`times` must hold two different times"),
        ({"times": TIMES[::-1]}, "`times` must be sorted"),
        ({"sigma": 1}, "`sigma` is not an argument"),
        ({"D_dof": 0}, "`D_dof` is 0"),
        ({"D_scale": -1}, "`D_scale` must be positive definite"),
        ({"rate_shape": [1, 2, 3]}, "`rate_shape` must be numbers that broadcast"),
        ({"init_weight": 0}, "`init_weight` must be positive"),
        ({"init_location": np.nan}, "`init_location` must be finite"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        ssde.conjugate_model(**{"times": TIMES, "x": SCALAR, "n_modes": 2, **change})


@pytest.mark.slow
@pytest.mark.parametrize("x", [SCALAR, PLANAR], ids=["scalar", "planar"])
def test_bare_sample_finds_the_modes_in_every_chain(x):
    x = x.copy()
    x.flat[[5, 40]] = np.nan
    with ssde.conjugate_model(TIMES, 1e4 + x, 2, series=np.arange(90) // 45):
        idata = pm.sample(300, tune=500, chains=3, cores=1, random_seed=0)
    # Only the row on either side of each of the four switches is in doubt.
    assert ((idata.posterior["z"].values == MODES).mean((1, 2)) > 1 - 8 / 90).all()
