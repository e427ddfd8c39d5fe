"""`log_marginal_likelihood` agrees with quadrature, and with averages over the prior."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.interpolate import CubicSpline
from scipy.special import logsumexp
from scipy.stats import norm, poisson

import pymc_ssde as ssde

from cases import hybrid_model, load, reference_model
from integrals import (
    assert_evidence,
    counts_model,
    forward,
    log_mean,
    normal,
    resampled,
    two_peaks_model,
)
from master_equation import solve
from monte_carlo import STANDARD_ERRORS, sample
from traces import dataset_of, posterior_of, repeated, whole_trace

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

TIMES, RATES = np.arange(16.0), [0.2, 0.2]
X = np.repeat([-1.0, 1.0, -1.0, 1.0], 4) + np.random.default_rng(0).normal(0, 0.5, 16)
AXIS, STEP = np.linspace(-3, 3, 301, retstep=True)
GRID = np.stack(np.meshgrid(AXIS, AXIS), axis=-1).reshape(-1, 2)
RISING = GRID[:, 0] < GRID[:, 1]
ORDERED = pm.distributions.transforms.ordered


def levels(prior=lambda: pm.Normal("level", 0, 1, shape=2), x=X, **options):
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", RATES, times=TIMES, **options)
        pm.Normal("x", prior()[z], 0.5, observed=x)
    return model


def on_grid(means=0.0, sd=1.0, init_probs=(0.5, 0.5)):
    """The log posterior mass of each cell of the grid, not normalised."""
    logs = forward(TIMES, RATES, init_probs, (normal(x, GRID, 0.5) for x in X))
    return logs + norm.logpdf(GRID, means, sd).sum(axis=1) + 2 * np.log(STEP)


def chains_in(masses, *regions, count=300):
    rng = np.random.default_rng(1)
    points = GRID + rng.uniform(-STEP / 2, STEP / 2, GRID.shape)
    return resampled(rng, [np.where(own, masses, -np.inf) for own in regions], count, level=points)


@pytest.mark.parametrize(
    ("means", "sd", "regions"),
    [
        ([0, 0], 1, [RISING, RISING]),
        ([-0.2, 0.2], 1, [RISING, ~RISING]),
        pytest.param([-0.2, 0.2], 1, [~RISING], marks=pytest.mark.long),
        pytest.param([-0.2, 0.2], 1, [True, True], marks=pytest.mark.long),
        pytest.param([-1, 1], 0.35, [RISING, RISING], marks=pytest.mark.long),
        ([-1, 1], 0.35, [~RISING, ~RISING]),
    ],
    ids=["alike", "one chain in each", "in the minor", "moving", "told apart", "all in the wrong"],
)
def test_every_numbering_counts_wherever_the_chains_are(means, sd, regions):
    masses, model = on_grid(means, sd), levels(lambda: pm.Normal("level", means, sd))
    assert_evidence(chains_in(masses, *regions), model, logsumexp(masses), most=0.08)


def test_a_numbering_counts_that_changes_the_likelihood():
    masses = on_grid(init_probs=[0.3, 0.7])
    model = levels(init_probs=[0.3, 0.7])
    assert_evidence(chains_in(masses, RISING, RISING), model, logsumexp(masses))


def test_so_does_one_that_exchanges_variables():
    masses = on_grid()
    draws = posterior_of(chains_in(masses, RISING, RISING))["level"].to_numpy()
    idata = whole_trace(dataset_of({"one": draws[..., 0], "other": draws[..., 1]}))
    model = levels(lambda: pt.stack([pm.Normal("one"), pm.Normal("other")]))
    assert_evidence(idata, model, logsumexp(masses))


def test_an_ordered_prior_is_normalised():
    masses = on_grid()
    model = levels(lambda: pm.Normal("level", 0, 1, shape=2, transform=ORDERED, initval=[-1, 1]))
    inside = GRID[:, 0] + 2 * STEP < GRID[:, 1]
    assert_evidence(chains_in(masses, inside, inside), model, logsumexp(masses))


def test_a_model_without_parameters_has_its_likelihood():
    exact = forward(TIMES, RATES, [0.5, 0.5], (normal(x, np.array([-1, 1]), 0.5) for x in X))
    model = levels(lambda: pt.constant([-1.0, 1.0]))
    found = ssde.log_marginal_likelihood(repeated(2, unused=0.0), model=model)
    assert found == (pytest.approx(exact), 0)


def with_potential():
    level = pm.Normal("level", 0, 1, shape=2)
    pm.Potential("apart", pt.log(abs(level[0] - level[1])))
    return level


def with_latent_rows():
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", RATES, times=TIMES)
        pm.Normal("x", pm.Normal("w", pm.Normal("level", shape=2)[z]), 0.5, observed=X)
    return model


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: levels(lambda: pm.Flat("level", shape=2)), "prior of level is improper"),
        (lambda: levels(with_potential), "Potential apart depends on the parameters alone"),
        (lambda: levels(lambda: pm.Normal("level", pm.Normal("c"), shape=2)), "no draws of c"),
        (
            lambda: levels(lambda: pm.Normal("level", [-1, 1], transform=ORDERED)),
            "transform of level cuts off",
        ),
        (with_latent_rows, "z cannot be summed out.*unobserved values of w"),
        (lambda: levels(lambda: pm.Normal("level", 0, 0.3, shape=2)), "level do not follow"),
    ],
)
def test_models_are_refused_by_name(declare, message):
    with pytest.raises(ValueError, match=f"log_marginal_likelihood is refused.*{message}"):
        ssde.log_marginal_likelihood(
            chains_in(on_grid(), RISING, RISING), model=declare(), random_seed=1
        )


@pytest.mark.parametrize(
    ("regions", "count", "message"),
    [
        ([GRID.sum(axis=1) > 0, GRID.sum(axis=1) < -0.5], 300, "level has an R-hat of"),
        ([True, True], 10, "only 10 draws"),
    ],
)
def test_so_are_traces(regions, count, message):
    with pytest.raises(ValueError, match=message):
        ssde.log_marginal_likelihood(chains_in(on_grid(), *regions, count=count), model=levels())


@pytest.mark.long
def test_a_seed_fixes_the_result_and_the_error_is_the_spread_between_seeds():
    masses, model, seeds = on_grid(), levels(), 20
    idata = chains_in(masses, RISING, ~RISING, count=150)
    found = [ssde.log_marginal_likelihood(idata, model=model, random_seed=s) for s in range(seeds)]
    assert found[0] == ssde.log_marginal_likelihood(idata, model=model, random_seed=0)
    estimates, errors = np.transpose(found)
    ratio = estimates.std(ddof=1) / np.sqrt(np.mean(errors**2))
    assert abs(np.log(ratio)) < STANDARD_ERRORS / np.sqrt(2 * seeds)


@pytest.mark.slow
def test_hierarchy_discrete_parameters_missing_values_and_other_data():
    x, dose = np.where(TIMES % 5 == 2, np.nan, X), np.r_[np.nan, np.linspace(-1, 1, 15)]
    with pm.Model() as model:
        centre, width = pm.Normal("centre", 0, 0.5), pm.Categorical("width", [0.3, 0.5, 0.2])
        level = pm.Normal("level", centre, 1, shape=2)
        pm.Poisson("other", pt.exp(centre), observed=[1, 0, 2])
        covariate = pm.Normal("dose", 0, 1, observed=dose)
        start, rates = pm.Dirichlet("start", [2, 1]), pm.Gamma("rates", 2, 8, shape=2)
        z = ssde.MarkovJumpProcess("z", rates, times=TIMES, init_probs=start)
        pm.Normal("x", level[z] + 0.3 * covariate, pt.constant([0.4, 0.6, 1.0])[width], observed=x)
    rng, count = np.random.default_rng(1), 400_000
    centre, sd = (
        rng.normal(0, 0.5, (count, 1)),
        rng.choice([0.4, 0.6, 1], (count, 1), p=[0.3, 0.5, 0.2]),
    )
    level, doses = rng.normal(centre, 1, (count, 2)), [rng.normal(size=(count, 1)), *dose[1:]]
    rows = (
        np.ones(2) if np.isnan(own) else normal(own, level + 0.3 * given, sd)
        for own, given in zip(x, doses, strict=True)
    )
    logs = forward(TIMES, rng.gamma(2, 1 / 8, (count, 2)), rng.dirichlet([2, 1], count), rows)
    logs += poisson.logpmf([1, 0, 2], np.exp(centre)).sum(axis=1) + norm.logpdf(dose[1:]).sum()
    assert_evidence(sample(model, 500, 200), model, *log_mean(logs))


@pytest.mark.long
def test_known_modes_beside_a_second_process():
    """The first process is known at every other row, and the second has the same rates."""
    known = np.where(TIMES % 2, np.nan, X > 0)
    with pm.Model() as model:
        rates = pm.Gamma("rates", 2, 8, shape=2)
        ssde.MarkovJumpProcess("seen", rates, times=TIMES, observed=known)
        z = ssde.MarkovJumpProcess("z", rates, times=TIMES)
        pm.Normal("x", pm.Normal("level", 0, 1, shape=2)[z], 0.5, observed=X)
    rng, count = np.random.default_rng(1), 400_000
    rates, level = rng.gamma(2, 1 / 8, (count, 2)), rng.normal(size=(count, 2))
    logs = forward(TIMES, rates, [0.5, 0.5], (normal(x, level, 0.5) for x in X))
    logs += forward(TIMES, rates, [0.5, 0.5], (1.0 * (np.array([1, 0]) != own) for own in known))
    rising = np.where(level[:, 0] < level[:, 1], logs, -np.inf)
    idata = resampled(rng, [rising, rising], 500, rates=rates, level=level)
    assert_evidence(idata, model, *log_mean(logs))


@pytest.mark.slow
def test_counts_of_an_sde():
    case, grid = load("poisson_counts"), np.linspace(-7, 7, 256)
    times, x = case["times"][:12], case["x"][:12]
    fixed = {key: case[key] for key in ("rates", "init_probs")}
    dynamics = {key: case[key] for key in ("A", "b", "D", "init_mean", "init_cov")}
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", times=times, **fixed)
        y = ssde.SwitchingSDE("y", z, **dynamics)
        pm.Poisson("x", pt.exp(pm.Normal("shift", 1.5, 0.5) + y), observed=x)
    nodes, fine = np.linspace(-1, 4, 16), np.linspace(-1, 4, 5001)
    tables = (poisson.pmf(x[:, None, None], np.exp(shift + grid)) for shift in nodes)
    logs = [solve(times, own, grid, **fixed, **dynamics).log_evidence for own in tables]
    masses = CubicSpline(nodes, logs)(fine) + norm.logpdf(fine, 1.5, 0.5) + np.log(0.001)
    idata = resampled(np.random.default_rng(1), [masses, masses], shift=fine)
    assert_evidence(idata, model, logsumexp(masses))


@pytest.mark.parametrize(
    "n_modes",
    [pytest.param(n, marks=pytest.mark.long if n == 2 else pytest.mark.slow) for n in (1, 2, 3, 4)],
)
def test_how_many_modes(n_modes):
    model, *expected = counts_model(n_modes)
    assert_evidence(sample(model, 1000, 300), model, *expected)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("unknown_noise", marks=pytest.mark.long),
        pytest.param("unknown_fast_rates", marks=pytest.mark.slow),
        pytest.param("unknown_well", marks=pytest.mark.slow),
    ],
)
def test_reference_problems(name):
    case = load(name)
    model = hybrid_model(case, 0.02) if "depth" in case else reference_model(case)
    assert_evidence(sample(model, 1000), model, case["expected"]["log_marginal_likelihood"])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["two_peaks", "two_peaks_with_sde"])
def test_two_peaks(name):
    model, expected = two_peaks_model(name)
    assert_evidence(sample(model), model, expected)


@pytest.mark.long
def test_peaks_count_by_their_mass_and_not_by_their_draws():
    case, (model, expected) = load("peaks/two_peaks"), two_peaks_model("two_peaks")
    masses = norm.logpdf(GRID, case["level_prior"]["mean"], case["level_prior"]["sd"]).sum(axis=1)
    for own in (case["series"] == series for series in np.unique(case["series"])):
        rows = (normal(x, GRID, case["sigma"]) for x in case["x"][own])
        masses += forward(case["times"][own], [0.1, 0.1], [0.5, 0.5], rows)
    too_few = masses - 2.0 * (GRID.sum(axis=1) > 0)
    assert_evidence(chains_in(too_few, True, True, count=1000), model, expected)
