"""Leave-one-out of likelihoods that no filter sums out, against a grid and weighted prior paths."""

import functools

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from exposures import ALLOWED, EXPOSURE, OVERLAPPING, declare, log_mean, weighted
from grid_filter import GridFilter
from scipy import stats

import pymc_ssde as ssde

import oracles
from monte_carlo import STANDARD_ERRORS, assert_mean, sample
from traces import repeated, slots

pytestmark = [
    pytest.mark.long,
    pytest.mark.filterwarnings("error:.*n_rivals"),
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
]


def inverses(idata, name):
    """Draws whose mean is 1 / p(point | other data)."""
    return np.exp(-idata["log_likelihood"][name].values)


GRID, TIMES = np.linspace(-3.2, 3.2, 257), 0.4 * np.arange(12)
TRACK = np.array([-0.9, -1.1, -0.7, 0.6, -0.8, -0.2, 0.5, 0.9, 1.2, 0.8, 0.1, -0.5])  # 3 is wild.
COUNTS = np.array([1, 0, 3, 1, np.nan, 6, 11, 14, 9, 12, 4, 2])
KNOWN = np.where(np.arange(12) % 5 == 2, np.arange(12) > 4, np.nan)


def drift(y, mode, bend):
    return 3 * mode - 1.5 - 1.5 * y - bend * y**3


@functools.cache
def on_grid(bend):
    return GridFilter(GRID, lambda y, k: drift(y, k, bend), lambda y, k: 0.5, lambda y, k: 0.4)


def tracked(bend):
    """A precise track with an outlier, counts whose level goes by the mode, and known modes."""
    with pm.Model() as model:
        sde = {"D": 0.5, "init_mean": 0, "init_cov": 0.5}
        if bend:
            steps = {"drift": lambda t, y, mode: drift(y, mode, bend), "dt": 0.04, "times": TIMES}
            z, y = ssde.HybridSDE("z", "y", rates=[0.4, 0.4], observed_modes=KNOWN, **steps, **sde)
        else:
            z = ssde.MarkovJumpProcess("z", [0.4, 0.4], times=TIMES, observed=KNOWN)
            y = ssde.SwitchingSDE("y", z, A=-1.5, b=[-1.5, 1.5], **sde)
        pm.StudentT("x", 4, mu=y, sigma=0.1, observed=TRACK)
        pm.Poisson("n", pt.exp(1.2 + y + 0.4 * z), observed=COUNTS)
    return model


@pytest.mark.parametrize("bend", [0.0, 0.3], ids=["linear", "hybrid"])
def test_a_track_and_counts_against_a_filter_on_a_grid(bend):
    model = tracked(bend)
    idata = ssde.compute_log_likelihood(sample(model, 250, 100), model=model)
    means = np.exp(1.2 + GRID + [[0], [0.4]])
    factors = {
        "x": stats.t.pdf(TRACK[:, None, None], 4, GRID, 0.1),
        "n_observed": np.nan_to_num(stats.poisson.pmf(COUNTS[:, None, None], means), nan=1.0),
        "z_observed": (KNOWN[:, None] != [1, 0])[..., None],
    }
    start, whole = (
        np.tile(stats.norm.pdf(GRID, 0, 0.5**0.5), 2),
        functools.reduce(np.multiply, factors.values()),
    )
    others = on_grid(bend).laws(TIMES, start, whole)[1]
    for name, data in {"x": TRACK, "n_observed": COUNTS, "z_observed": KNOWN}.items():
        law = functools.reduce(np.multiply, [v for k, v in factors.items() if k != name], others)
        law, seen = law / law.sum((1, 2), keepdims=True), np.isfinite(data)
        weights = inverses(idata, name) * (law * factors[name]).sum((1, 2))[seen]
        # The grid, and steps of `dt`, change each density by up to a hundredth.
        assert_mean(weights, 1.0, 0.01 / STANDARD_ERRORS, what=name)
        if name == "n_observed":
            errors = idata["posterior_predictive"][name].values - (law * means).sum((1, 2))[seen]
            assert_mean(weights * errors, 0.0, what="predicted counts")
        if name == "x":
            below = (law * stats.t.cdf(TRACK[:, None, None], 4, GRID, 0.1)).sum((1, 2))
            drawn = idata["posterior_predictive"][name].values < TRACK
            assert_mean(weights * (drawn - below), 0.0, 0.002, what="predicted track")
    assert (az.loo(idata, var_name="x", pointwise=True).pareto_k > 0.7).sum() <= 1
    assert ("monte_carlo_error" in idata["log_likelihood"]["x"].attrs) == bool(bend)


def long_recording(family, x=None):
    b = [-1.5, 1.5] if x is None else pm.Normal("b", [-1.5, 1.5], 0.5)
    z = ssde.MarkovJumpProcess("z", [0.2, 0.2], times=0.5 * np.arange(100), max_jumps=200)
    y = ssde.SwitchingSDE("y", z, A=-1.5, b=b, D=0.5, init_mean=0, init_cov=1)
    if family == "counts":
        return pm.Poisson("x", pt.exp(3 + y), observed=x)
    return pm.StudentT("x", 4, mu=y, sigma=0.1, observed=x)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["outliers", "counts"])
def test_pareto_k_is_small_where_it_is_large_with_y_held(family):
    with pm.Model():
        x = pm.draw(long_recording(family), random_seed=0, mode="FAST_COMPILE")
    with pm.Model() as model:
        long_recording(family, x)
        idata = sample(model, 200, 200)
        traces = ssde.compute_log_likelihood(idata.copy()), pm.compute_log_likelihood(idata)
    ours, held = (int((az.loo(own, pointwise=True).pareto_k > 0.7).sum()) for own in traces)
    print(f"Points with a Pareto k above 0.7: {ours}, and {held} with y held")
    assert ours <= 5 and held >= 30


def assert_left_out(found, logs, own, what):
    """The inverse densities `found` agree with weighted paths from the prior.

    `own` (paths, points) has the log-likelihoods of those points, and `logs` that of all others.
    """
    whole, error = log_mean(logs + own.sum(1))
    others = np.stack([logs + np.delete(own, point, 1).sum(1) for point in range(own.shape[1])], 1)
    expected = np.exp(log_mean(others)[0] - whole)
    assert_mean(found, expected, np.hypot(error, log_mean(others)[1]) * expected, 50, what)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "exposure", "dt"),
    [
        ("driven", OVERLAPPING, None),
        ("counts", OVERLAPPING, None),
        ("mixed up", EXPOSURE, None),
        ("both", OVERLAPPING, None),
        ("noise by mode", EXPOSURE, None),
        ("reporter", EXPOSURE, None),
        ("mixed up", EXPOSURE, 0.25),
        ("driven", OVERLAPPING, 0.25),
    ],
    ids=lambda value: "" if isinstance(value, np.ndarray) else str(value),
)
def test_exposures_beside_known_modes_against_weighted_prior_paths(case, exposure, dt):
    known = {"observed_modes" if dt else "observed": ALLOWED}
    model = declare(case, exposure=exposure, dt=dt, **known)
    idata = ssde.compute_log_likelihood(sample(model, 300, 100), model=model)
    draws, logs = weighted(case, False, exposure)
    of_modes = np.where(ALLOWED[np.arange(6), draws["z"][:, :6]], 0.0, -np.inf)[:, ~ALLOWED.all(1)]
    assert_left_out(inverses(idata, "z_observed"), logs.sum((1, 2)), of_modes, "z")
    for number in range(logs.shape[1]):
        others = np.delete(logs, number, 1).sum((1, 2)) + of_modes.sum(1)
        assert_left_out(inverses(idata, f"x{number}"), others, logs[:, number], f"x{number}")


def test_brief_bursts_that_are_detected_without_false_alarms():
    """With few rivals, a window often has no candidate with a burst for each detection."""
    frames, detected = np.arange(5.0), np.array([1, 0, 1, 0, 1])
    rates, count = np.array([[0, 0.25], [3.0, 0]]), 200_000
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", rates, times=frames, exposure=1.5, max_jumps=60)
        pm.Bernoulli("x", p=0.6 * (ssde.occupancy(z)[:, 1] > 0), observed=detected)
    idata = ssde.compute_log_likelihood(sample(model, 200, 100), n_rivals=8, model=model)
    # The time spent in the second mode is a state without noise.
    clock = np.zeros((2, 1, 1)), np.c_[[0.0, 1.0]], np.zeros((2, 1, 1)), [0], [[0]]
    spent = oracles.simulate(np.random.default_rng(0), count, np.arange(12) / 2, rates, *clock).y
    chances = 0.6 * (spent[:, 3::2, 0] - spent[:, :-3:2, 0] > 1e-9)
    assert_left_out(inverses(idata, "x"), 0.0, stats.bernoulli.logpmf(detected, chances), "x")


def test_y_that_is_observed_in_part_and_a_term_that_ties_rows():
    """With the path and the other values of y held, each density has a closed form."""
    times, y = np.array([0.0, 1.0, 2.0, 3.0]), np.array([0.3, -0.4, 0.5, 0.1])
    trace = repeated(1, z_path=slots([0.0], [0]), y_unobserved=y[1:3])
    with pm.Model():
        z = ssde.MarkovJumpProcess("z", [[0]], times=times)
        sde = {"A": 0, "b": 0, "D": 1, "init_mean": 0, "init_cov": 1}
        state = ssde.SwitchingSDE("y", z, **sde, observed=np.where([1, 0, 0, 1], y, np.nan))
        pm.Poisson("n", pt.exp(state[1:3]), observed=[1, 2])
        pm.Laplace("step", state[2] - state[1], 0.5, observed=0.7)
        found = ssde.compute_log_likelihood(trace)["log_likelihood"]
    np.testing.assert_allclose(found["n"][0, 0], stats.poisson.logpmf([1, 2], np.exp(y[1:3])))
    np.testing.assert_allclose(found["step"][0, 0], stats.laplace.logpdf(0.7, 0.9, 0.5))
    expected = stats.norm.logpdf(y[[0, 3]], [y[1] / 2, y[2]], [0.5**0.5, 1])
    np.testing.assert_allclose(found["y_observed"][0, 0], expected)
