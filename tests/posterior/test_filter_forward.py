"""Filtered probabilities and predictive densities, against statsmodels and exact solutions."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import linalg, stats
from scipy.special import expit, logsumexp
from statsmodels.tsa.regime_switching.markov_autoregression import MarkovAutoregression
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

import pymc_ssde as ssde

from cases import NAMES, load, reference_model
from master_equation import solve
from monte_carlo import STANDARD_ERRORS, assert_mean
from traces import dataset_of, repeated

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

RATES = np.array([[0, 0.2, 0.1], [0.3, 0, 0.05], [0.1, 0.4, 0]])
STEP = linalg.expm(RATES - np.diag(RATES.sum(1)))
STATIONARY = np.linalg.matrix_power(STEP, 500)[0]
TIMES = np.cumsum(np.random.default_rng(0).uniform(0.1, 0.6, 14))
SDE = {"A": -1.5, "b": [-1.5, 1.5], "D": [0.3, 0.8], "init_mean": 0.0, "init_cov": 1.0}
GRID = np.linspace(-6.5, 6.5, 200)


def totals(filtered):
    return filtered["log_predictive"].values.sum(axis=2).ravel()


def assert_evidence(filtered, expected, error=0.0):
    """The estimate is unbiased, and is as far off as it says."""
    found, said = totals(filtered), filtered["monte_carlo_error"].values
    ratios = np.exp(found - expected)
    spread = np.hypot(ratios.std() / np.sqrt(len(ratios)), error)
    assert abs(ratios.mean() - 1) < STANDARD_ERRORS * spread < 0.2
    assert said.max() < 0.3 and found.std() < 0.3
    factor = found.std() / np.sqrt(np.mean(said**2))
    assert abs(np.log(factor)) < STANDARD_ERRORS / np.sqrt(2 * len(found))


def test_a_switching_regression_matches_statsmodels():
    rng = np.random.default_rng(0)
    u, x = rng.normal(size=(2, 300))
    draws = {"level": rng.normal(size=(1, 3, 3)), "slope": rng.normal(size=(1, 3, 3))}
    draws["sigma"] = rng.uniform(0.5, 1.5, (1, 3, 3))
    with pm.Model(coords={"mode": list("abc")}):
        z = ssde.MarkovJumpProcess(
            "z", RATES, times=np.arange(300), init_probs=STATIONARY, dims="t"
        )
        level, slope, sigma = (pm.Flat(name, shape=3) for name in draws)
        pm.Normal("x", level[z] + slope[z] * u, sigma[z], observed=x)
        found = ssde.filter_forward(dataset_of(draws))
    assert found["mode_probabilities"].dims == ("chain", "draw", "t", "mode")
    assert found["mode"].values.tolist() == list("abc") and not found["monte_carlo_error"].any()
    theirs = MarkovRegression(x, 3, exog=u, switching_variance=True)
    for draw, (level, slope, sigma) in enumerate(zip(*(v[0] for v in draws.values()), strict=True)):
        right = theirs.filter(np.r_[STEP.T[:2].ravel(), level, slope, sigma**2])
        own = found.isel(chain=0, draw=draw)
        np.testing.assert_allclose(own["log_predictive"], right.llf_obs, atol=1e-9)
        shares = right.filtered_marginal_probabilities
        np.testing.assert_allclose(own["mode_probabilities"], shares, atol=1e-9)


def test_so_does_a_switching_autoregression():
    x, level = np.random.default_rng(1).normal(size=80), np.array([-1.0, 0.2, 1.0])
    with pm.Model():
        z = ssde.MarkovJumpProcess("z", RATES, times=np.arange(80), init_probs=STATIONARY)
        mean = pm.Flat("level", shape=3)[z]
        pm.Normal("x", mean[1:] + 0.4 * (x[:-1] - mean[:-1]), 0.7, observed=x[1:])
        own = ssde.filter_forward(repeated(1, level=level)).isel(chain=0, draw=0)
    theirs = MarkovAutoregression(x, 3, 1, switching_ar=False)
    right = theirs.filter(np.r_[STEP.T[:2].ravel(), level, 0.49, 0.4])
    np.testing.assert_allclose(own["log_predictive"], np.r_[0, right.llf_obs], atol=1e-9)
    shares = right.filtered_marginal_probabilities
    np.testing.assert_allclose(own["mode_probabilities"][1:], shares, atol=1e-9)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.long] * ("exposure" in load(name)))
        for name in NAMES
        if "log_evidence" in load(name)["expected"]
    ],
)
def test_the_rows_add_up_to_the_evidence_of_the_reference_cases(name):
    case = load(name)
    found = ssde.filter_forward(repeated(25, other=0.0), random_seed=1, model=reference_model(case))
    expected, error = case["expected"], case["expected"].get("standard_error", 0.0)
    assert_evidence(found, expected["log_evidence"], error)
    last = found["mode_probabilities"].values[:, :, -1]
    assert_mean(last, expected["mode_probs"][-1], max(error, 1e-4), least_effective=10)


def counts(y, z, x):
    pm.Poisson("x", 300 * pt.exp(y), observed=x)


def by_mode(y, z, x):
    pm.StudentT(
        "x", nu=3, mu=y + pt.constant([0.0, 0.5])[z], sigma=pt.constant([0.2, 0.5])[z], observed=x
    )


def censored(y, z, x):
    pm.Censored("x", pm.Normal.dist(y, 0.4), None, 0.5, observed=x)


def two_sensors(y, z, x):
    pm.Bernoulli("x", logit_p=3 * y[:, None] * np.ones(2), observed=x[:, :2])
    pm.Normal("level", y[::2], 0.7, observed=x[::2, 2])
    pm.Poisson("of_z", pt.constant([1.0, 2.0])[z], observed=x[:, 0])


def categories(y, z, x):
    pm.Multinomial("x", 5, pt.special.softmax(y[:, None] @ [[-1.0, 0, 1]], axis=1), observed=x)


def likelihoods():
    """With data, and their density (row, mode, y) by SciPy."""
    rng, y = np.random.default_rng(2), np.sin(TIMES)
    lost = np.where(np.arange(len(y)) % 5 == 3, np.nan, 1.0)
    x = rng.poisson(300 * np.exp(y)) * lost
    yield counts, x, stats.poisson.pmf(x[:, None, None], 300 * np.exp(GRID))
    x = y + 0.3 * rng.standard_t(2, len(y)) + 4 * (np.arange(len(y)) == 6)
    yield by_mode, x, stats.t.pdf(x[:, None, None], 3, GRID + [[0], [0.5]], [[0.2], [0.5]])
    x = np.minimum(y + rng.normal(0, 0.4, len(y)), 0.5) * lost
    own = x[:, None, None]
    yield (
        censored,
        x,
        np.where(own == 0.5, stats.norm.sf(own, GRID, 0.4), stats.norm.pdf(own, GRID, 0.4)),
    )
    x = np.c_[rng.random((len(y), 2)) < expit(3 * y)[:, None], y]
    density = stats.bernoulli.pmf(x[:, :2, None], expit(3 * GRID)).prod(axis=1, keepdims=True)
    density[::2] *= stats.norm.pdf(x[::2, 2, None, None], GRID, 0.7)
    yield two_sensors, x, density * stats.poisson.pmf(x[:, :1, None], [[1], [2]])
    logits = GRID[:, None] * [-1, 0, 1]
    chances = np.exp(logits - logsumexp(logits, axis=1, keepdims=True))
    x = rng.multinomial(5, chances[np.searchsorted(GRID, y)])
    yield categories, x, stats.multinomial.pmf(x[:, None, None], 5, chances)


@pytest.mark.parametrize("case", list(likelihoods()), ids=lambda case: case[0].__name__)
def test_other_likelihoods_match_the_master_equation(case):
    observe, x, density = case
    with pm.Model():
        z = ssde.MarkovJumpProcess("z", [0.4, 0.6], times=TIMES)
        observe(ssde.SwitchingSDE("y", z, **SDE), z, x)
        found = ssde.filter_forward(repeated(30, other=0.0), random_seed=1)
    law = {"rates": [[0, 0.4], [0.6, 0]], "init_probs": [0.5, 0.5], **SDE}
    density, grid = np.nan_to_num(density, nan=1.0), GRID
    if observe is counts:
        grid = np.linspace(-4.5, 4.5, 560)
        density = np.nan_to_num(stats.poisson.pmf(x[:, None, None], 300 * np.exp(grid)), nan=1.0)
    for count in (len(x), 7):
        exact, own = (
            solve(TIMES[:count], density[:count], grid, **law),
            found.isel(z_dim_0=slice(count)),
        )
        ratios = np.exp(own["log_predictive"].values.sum(axis=2) - exact.log_evidence)
        assert_mean(ratios, 1.0, least_effective=10)
        shares = own["mode_probabilities"].values[:, :, -1]
        assert_mean(ratios[..., None] * shares, exact.mode_probs[-1], least_effective=10)
        if count == len(x):
            assert_evidence(found, exact.log_evidence)


def test_a_component_that_the_likelihood_does_not_use_stays_integrated_out():
    """Noise reaches the position through the velocity alone. This t is as good as normal."""
    x, found = np.sin(TIMES), []
    nu = np.array(1e7)  # PyMC 5 would make a plain number single precision, and its density wrong.
    for family, options in ((pm.Normal, {}), (pm.StudentT, {"nu": nu})):
        with pm.Model():
            z = ssde.MarkovJumpProcess("z", [0.4, 0.6], times=TIMES)
            A, Q = [[0, 1], [0, -1]], [[[0], [0.3]], [[0], [1.5]]]
            y = ssde.SwitchingSDE("y", z, A=A, b=0, Q=Q, init_mean=np.zeros(2), init_cov=np.eye(2))
            family("x", mu=y[:, 0], sigma=0.1, observed=x, **options)
            tolerance = 0.3 if options else 0.03
            found.append(
                ssde.filter_forward(repeated(25, v=0.0), random_seed=1, tolerance=tolerance)
            )
    assert_evidence(found[1], totals(found[0]).mean(), totals(found[0]).std() / 7)


@pytest.mark.parametrize("with_sde", [False, True])
def test_series_are_filtered_apart_and_an_impossible_one_spoils_no_other(with_sde):
    seen = np.array([0, 1, 1, 0, 1, 1])
    with pm.Model():
        z = ssde.MarkovJumpProcess(
            "z", [0.5, 0], times=np.repeat([0, 1, 2], 2), series=list("baba" + "ba")
        )
        pm.Bernoulli("seen", z, observed=seen)
        if with_sde:
            ssde.SwitchingSDE("y", z, **SDE)
        with pytest.warns(UserWarning, match="Monte Carlo") if with_sde else np.errstate():
            own = ssde.filter_forward(repeated(1, v=0.0), max_particles=64).isel(chain=0, draw=0)
    expected = [np.log(0.5), np.log(0.5), np.log(-np.expm1(-0.5)), -np.inf, 0, -np.inf]
    np.testing.assert_allclose(own["log_predictive"], expected, atol=1e-12)
    np.testing.assert_allclose(own["mode_probabilities"][:, 1], [0, 1, 1, np.nan, 1, np.nan])


@pytest.mark.filterwarnings("ignore:The trace has no draws of level")
def test_a_new_individual_is_scored_under_the_population():
    x = np.array([0.8, 1.4, 1.1])
    with pm.Model(coords={"cell": ["new"]}):
        level = pm.Normal("level", pm.Flat("typical"), 0.5, dims="cell")
        z = ssde.MarkovJumpProcess("z", [1, 1], times=[0, 1, 2], series=["new"] * 3)
        pm.Normal("x", level[np.zeros((3, 2), int)][np.arange(3), z], 0.6, observed=x)
        draws = dataset_of({"typical": np.ones((2, 300)), "level": np.zeros((2, 300, 2))})
        found = ssde.filter_forward(
            draws.rename(level_dim_0="cell").assign_coords(cell=["a", "b"]), random_seed=1
        )
    right = stats.multivariate_normal.pdf(x, np.ones(3), 0.25 + 0.36 * np.eye(3))
    assert_mean(np.exp(totals(found)).reshape(2, -1), right)
    assert found["level"].dims == ("chain", "draw", "cell")


def test_one_mode_scores_as_independent_values():
    x = np.array([0.3, np.nan, -1.0, 2.0])
    with pm.Model():
        z = ssde.MarkovJumpProcess("z", [[0]], times=np.arange(4))
        level = pm.Normal("level", shape=1)[z]
        pm.Normal("x", level, 0.7, observed=x)
        pm.Gamma("w", 2, pt.exp(level), observed=np.abs(x))
        pm.Poisson("lost", pt.exp(level), observed=np.full(4, np.nan))
        pm.Normal("lagged", level[1:] - level[:-1], 1, observed=np.ones(3))
        pm.Potential("penalty", (-level).sum())
        found = ssde.filter_forward(repeated(1, level=[0.5]))["log_predictive"][0, 0]
    right = stats.norm.logpdf(x, 0.5, 0.7) + stats.gamma.logpdf(np.abs(x), 2, scale=np.exp(-0.5))
    np.testing.assert_allclose(
        found, np.nan_to_num(right) + stats.norm.logpdf(1) * np.array([0, 1, 1, 1]) - 0.5, atol=1e-7
    )


def test_a_constrained_parameter_is_not_drawn_as_if_it_were_free():
    with pm.Model():
        ordered = {"transform": pm.distributions.transforms.ordered, "initval": [0, 1]}
        level = pm.Normal("level", pm.Normal("typical"), shape=2, **ordered)
        pm.Normal("x", level[ssde.MarkovJumpProcess("z", [1, 1], times=TIMES)], observed=TIMES)
        with (
            pytest.warns(UserWarning, match="Weight each draw"),
            pytest.raises(ValueError, match="level .* a transform or a potential"),
        ):
            ssde.filter_forward(repeated(1, typical=0.0))


def test_too_few_particles_are_reported():
    model = reference_model(load("fast_switching"))
    with pytest.warns(UserWarning, match="above `tolerance`.*`max_particles` from 16"):
        found = ssde.filter_forward(
            repeated(20, v=0.0), max_particles=16, random_seed=1, model=model
        )
    errors = found["monte_carlo_error"].values.ravel()
    misses = totals(found) - load("fast_switching")["expected"]["log_evidence"]
    assert errors.min() > 0.3 and np.mean(misses**2) < 4 * np.mean(errors**2)


@pytest.mark.parametrize(
    ("observe", "message"),
    [
        (lambda y: pm.Normal("x", y[1:] - y[:-1], 1, observed=TIMES[1:]), "x ties several rows"),
        (
            lambda y: pm.Normal("x", pm.Laplace("w", y, 1), 1, observed=TIMES),
            "unobserved values of w",
        ),
        (
            lambda y: pm.Normal(
                "x", y + ssde.MarkovJumpProcess("u", [1, 1], times=TIMES), 1, observed=TIMES
            ),
            "also use u_path",
        ),
    ],
)
def test_what_cannot_be_summed_out_is_refused(observe, message):
    with pm.Model():
        observe(ssde.SwitchingSDE("y", ssde.MarkovJumpProcess("z", [1, 1], times=TIMES), **SDE))
        with pytest.raises(ValueError, match=message):
            ssde.filter_forward(repeated(1, v=0.0), var_name="z")


@pytest.mark.parametrize("bad", [{"tolerance": 0}, {"max_particles": 0.5}, {"thin": 0}])
def test_bad_arguments(bad):
    with pytest.raises(ValueError, match=f"`{next(iter(bad))}` must be"):
        ssde.filter_forward(
            repeated(1, v=0.0), model=reference_model(load("small_diffusion")), **bad
        )
