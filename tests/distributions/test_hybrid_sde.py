"""Declaring and simulating a HybridSDE."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from scipy import stats

import pymc_ssde as ssde

import euler
from manual import examples
from monte_carlo import STANDARD_ERRORS
from traces import prior_trace

TIMES, COPIES = np.array([0.0, 0.5, 0.5, 2.0]), 8000
USUAL = {"rates": [0.5, 0.8], "drift": lambda t, y, mode: mode - y**3, "D": 0.3}
USUAL |= {"init_mean": 0.0, "init_cov": 0.25, "times": TIMES, "dt": 0.1}
PLANE = {"D": np.eye(2)[None].repeat(2, 0), "init_mean": np.zeros(2), "init_cov": np.eye(2)}


def declare(**changes):
    return ssde.HybridSDE("z", "y", **USUAL | changes)


def copies(times=TIMES, **changes):
    """Independent draws of z and y, as the series of one."""
    rows = {"times": np.tile(times, COPIES), "series": np.repeat(np.arange(COPIES), len(times))}
    with pm.Model():
        draws = pm.draw(declare(**rows, max_jumps=10 * COPIES, **changes), random_seed=1)
    return [own.reshape(COPIES, len(times), *own.shape[1:]) for own in draws]


def assert_alike(ours, theirs):
    """Independent draws have the same mean, by column."""
    error = np.sqrt(ours.var(0) / len(ours) + theirs.var(0) / len(theirs))
    assert (np.abs(ours.mean(0) - theirs.mean(0)) <= STANDARD_ERRORS * error).all()


def assert_law(draws, law):
    assert stats.kstest(draws, law.cdf).pvalue > 1e-5


@wrap_py(itypes=[pt.dvector], otypes=[pt.dvector])
def opaque(y):
    return -y


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"drift": [0.0, 1.0]}, "`drift` must be a function"),
        ({"drift": lambda t, y, mode: 1.0}, r"`drift` .* has shape \(\)"),
        ({"drift": lambda t, y, mode: y[:, None]}, r"`drift` .* has shape \(37, 1\)"),
        ({"drift": lambda t, y, mode: y[:, 0], **PLANE}, "`drift` .* must have the shape of y"),
        ({"drift": lambda t, y, mode: y + TIMES}, "`drift` .* not at the rows"),
        ({"drift": lambda t, y, mode: pt.stack([t, t]), **PLANE}, "`drift` .* the points first"),
        ({"drift": lambda t, y: -y}, "`drift` .*TypeError"),
        ({"drift": lambda t, y, mode: y.mean() - y}, "`drift` .* mixes different points"),
        ({"drift": lambda t, y, mode: y[::-1]}, "`drift` .* mixes different points"),
        ({"drift": lambda t, y, mode: t.cumsum() - y}, "`drift` .* mixes different points"),
        ({"drift": lambda t, y, mode: y - y[0], **PLANE}, "`drift` .* mixes different points"),
        ({"drift": lambda t, y, mode: y - mode * y.max()}, r"drift\(t, y, 1\) mixes"),
        ({"drift": lambda t, y, mode: opaque(y)}, "`drift` .* has no gradient"),
        ({"drift": lambda t, y, mode: pm.Normal.dist(y)}, "`drift` .* draws random numbers"),
        ({"rates": lambda t, y: pt.exp(y)}, r"`rates` .* has shape \(37,\)"),
        ({"rates": lambda t, y: pt.stack([y, y, y], 1)}, r"`rates` .* has shape \(37, 3\)"),
        ({"rates": lambda t, y: pt.stack([y, y / y.sum()], 1)}, "`rates` .* mixes different"),
        ({"rates": lambda t, y: pt.stack([y, opaque(y)], 1)}, "`rates` .* has no gradient"),
        ({"rates": lambda t, y: pt.stack([t, t], 1), "init_probs": "stationary"}, "`init_probs`"),
        ({"rates": [-0.5, 0.8]}, "`rates`"),
        ({"D": lambda t, y: y}, "`D` takes .t, y.. It is called as D.t, y, mode."),
        ({"Q": 1.0}, "exactly one of `D` and `Q`"),
        ({"init_mean": "stationary"}, "`init_mean` .* is not known"),
        ({"init_cov": np.eye(25)}, "`init_cov` .* a state of 25 dimensions"),
        ({"dt": 1e-7}, "`dt` .* at most 2,000,000 are supported"),
        *[({"dt": dt}, "`dt` .* positive length") for dt in (0, -1, np.nan, None, [0.1])],
        ({"dt": "1h"}, "`dt` is '1h'. Give numbers"),
    ],
)
def test_bad_input_is_refused_by_name(changes, message):
    with pm.Model() as model, pytest.raises(ValueError, match=message):
        declare(**changes)
    assert not model.named_vars


@pytest.mark.parametrize("variable", [pm.Normal, pm.Deterministic])
def test_a_variable_that_is_declared_in_a_function_is_named(variable):
    with pm.Model(), pytest.raises(ValueError, match="`drift` .* declares push. Declare it in"):
        declare(drift=lambda t, y, mode: variable("push", -y))


@pytest.mark.parametrize(
    ("drift", "expected"),
    [
        (lambda t, y, a: pt.switch(y > 0, -a, a), True),
        (lambda t, y, a: (t > a) - y, True),
        (lambda t, y, a: -a * pt.sign(y), True),
        (lambda t, y, a: a * (t > 1) - y**3, False),
        (lambda t, y, a: pt.interp(t, [0, 1], a * np.ones(2)) - pt.full_like(y, a) * y, False),
    ],
)
def test_thresholds_count_if_y_or_a_parameter_can_cross_them(drift, expected):
    with pm.Model():
        a = pm.LogNormal("a")
        _, y = declare(drift=lambda t, y, mode: drift(t, y, a))
    assert y.owner.op.hybrid.field.has_thresholds == expected


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"drift": lambda t, y, mode: pt.switch(t > 11, pt.exp(9 + y**2), -y)}, "`drift` explodes"),
        ({"drift": lambda t, y, mode: pt.sqrt(11 - t) - y}, "`drift` explodes or is not defined"),
        ({"rates": lambda t, y: pt.stack([11 - t, 11 - t], 1)}, "`rates` gives a rate that is neg"),
    ],
)
def test_a_simulation_that_fails_gives_the_time(changes, message):
    with pm.Model(), pytest.raises(ValueError, match=rf"from t = 11(\.1)?, .*{message}"):
        pm.draw(declare(times=10 + TIMES, **changes), random_seed=1)


@pytest.mark.parametrize("rates", [USUAL["rates"], lambda t, y: pt.exp(pt.stack([y, -y], axis=1))])
def test_pymc_cannot_evaluate_its_density_but_can_those_of_other_variables(rates):
    with pm.Model() as model:
        decay = pm.Normal("decay", 1, 0.1)
        _, y = declare(rates=rates, drift=lambda t, y, mode: -decay * y)
        x = pm.Normal("x", y, observed=np.ones(4))
        point, trace = model.initial_point(), prior_trace(model, 2)
        refused = [
            lambda: model.compile_logp()(point),
            lambda: model.compile_dlogp()(point),
            lambda: model.compile_dlogp([decay])(point),
            lambda: pm.logp(y, np.ones(4)).eval(),
            lambda: pm.stats.compute_log_prior(trace, progressbar=False),
            model.point_logps,
        ]
        if callable(rates):
            refused.append(lambda: model.compile_logp([model["z_path"]])(point))
        for attempt in refused:
            with pytest.raises(ValueError, match="HybridSDE.*ssde.filter_forward"):
                attempt()
        assert model.compile_logp([x])(point) == pytest.approx(4 * stats.norm.logpdf(1))
        found = pm.compute_log_likelihood(trace, extend_inferencedata=False, progressbar=False)
    np.testing.assert_allclose(found["x"], stats.norm.logpdf(1, trace["posterior"]["y"]))


def test_a_linear_drift_is_exact_in_one_long_step():
    A, b = np.array([-1.5, 0.3]), np.array([-1.0, 2.0])
    ours = copies(drift=lambda t, y, k: A[k] * y + b[k], D=[0.1, 0.6], dt=10)
    rows = {"times": np.tile(TIMES, COPIES), "series": np.repeat(np.arange(COPIES), len(TIMES))}
    with pm.Model():
        z = ssde.MarkovJumpProcess("z", USUAL["rates"], **rows, max_jumps=10 * COPIES)
        y = ssde.SwitchingSDE("y", z, A=A, b=b, D=[0.1, 0.6], init_mean=0, init_cov=0.25)
        theirs = [own.reshape(COPIES, -1) for own in pm.draw([z, y], random_seed=2)]
    assert_alike(*(np.hstack([z, y, y**2, z * y]) for z, y in (ours, theirs)))


@pytest.mark.filterwarnings("ignore:`dt` is too coarse")  # for the first moments, which it skips
def test_a_stiff_drift_is_stable():
    """Euler's steps would grow a thousandfold each."""
    _, y = copies(drift=lambda t, y, mode: -1e4 * ((y - 1) + (y - 1) ** 3), D=2.0)
    assert_law(y[:, -1], stats.norm(1, 0.01))


def test_functions_of_time_and_state_match_short_euler_steps():
    def drift(t, y, mode):
        return y - y**3 + (2 * mode - 1) * np.cos(t)

    def rates(t, y):
        return pt.stack([t * pt.sigmoid(-3 * y), 2 * pt.sigmoid(3 * y)], axis=1)

    ours = copies(1 + TIMES, drift=drift, rates=rates, D=[0.09, 0.64], init_probs=[1, 0], dt=0.01)
    theirs = euler.simulate(
        rng := np.random.default_rng(0),
        1 + TIMES,
        np.zeros(COPIES, int),
        rng.normal(0, 0.5, COPIES),
        drift,
        lambda t, y, z: np.where(z, 2 / (1 + np.exp(-3 * y)), t / (1 + np.exp(3 * y))),
        lambda t, y, z: 0.3 + 0.5 * z,
    )
    assert_alike(*(np.hstack([z, y, y**2, z * y]) for z, y in (ours, theirs)))


def test_datetimes_count_from_the_earliest_of_all_series():
    dates = pd.Timestamp("2020-03-01") + pd.to_timedelta([6, 30, 0, 12], "h")
    rows = {"times": dates, "series": list("aabb"), "time_unit": "D", "dt": "1h"}
    with pm.Model():
        _, y = declare(drift=lambda t, y, mode: 2 * t, D=0, init_cov=0, **rows)
    np.testing.assert_allclose(pm.draw(y), [0, 1.25**2 - 0.25**2, 0, 0.5**2], atol=1e-12)


def test_prior_predictive_draws_pair_each_path_with_its_state():
    """y rises in mode 0 and falls in mode 1, which can only be entered above 1."""
    with pm.Model():
        speed = pm.Uniform("speed", 1, 2)
        declare(
            rates=lambda t, y: pt.stack([pm.math.ge(y, 1) * 2.0, 0 * y], axis=1),
            drift=lambda t, y, mode: pt.full_like(y, speed * (1 - 2 * mode)),
            D=0,
            init_cov=0,
            init_probs=[1, 0],
        )
        prior = pm.sample_prior_predictive(30, random_seed=1).prior
        jumps = ssde.switch_times(prior)
    turns, speed = np.full(30, 2.0), prior["speed"].values[0]
    turns[jumps["draw"]] = jumps["time"]
    assert 15 < len(jumps) < 30 and (speed * turns >= 1).all()
    np.testing.assert_allclose(prior["y"].values[0, :, -1], speed * (2 * turns - 2), atol=1e-9)


@pytest.fixture
def recipes():
    [block] = [own for own in examples("docs/nonlinear.md") if "def square_root" in own]
    exec(block, namespace := {"pm": pm})
    return namespace


def test_the_recipe_for_the_square_root_diffusion_has_its_exact_law(recipes):
    speed, level, sigma, start = 1.2, 0.8, 0.7, 2.0
    drift = recipes["square_root"](speed, [level], [sigma])
    fixed = {"rates": [[0]], "D": sigma**2, "init_mean": 2 * start**0.5, "init_cov": 0}
    _, y = copies(drift=drift, dt=0.01, **fixed)
    scale = sigma**2 * (1 - np.exp(-2 * speed)) / (4 * speed)
    law = stats.ncx2(4 * speed * level / sigma**2, start * np.exp(-2 * speed) / scale, scale=scale)
    assert_law(y[:, -1] ** 2 / 4, law)


def test_so_has_that_for_the_logistic_diffusion_in_the_long_run(recipes):
    growth, capacity, sigma = 2.0, 50.0, 0.8
    drift = recipes["logistic"]([growth], capacity, [sigma])
    _, y = copies([0, 6], rates=[[0]], drift=drift, D=sigma**2, init_mean=3.5, dt=0.025)
    shape = 2 * growth / sigma**2
    assert_law(np.exp(y[:, -1]), stats.gamma(shape - 1, scale=capacity / shape))
