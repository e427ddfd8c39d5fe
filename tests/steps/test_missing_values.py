"""Missing values are summed out for every family, against quadrature over the observed rows."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import expit, softmax

import pymc_ssde as ssde

from monte_carlo import assert_mean, assert_moments, sample
from oracles import hidden_markov_smoother

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

TIMES, RATES = np.arange(9.0), np.array([[0, 0.3], [0.5, 0]])
MISSING = np.isin(np.arange(9), [1, 4, 5, 8])
GRID = np.linspace(-5, 5, 81)
ERROR_BARS = np.where(MISSING, np.nan, 0.4 + TIMES / 10)
DOSE = np.where(MISSING, np.nan, np.cos(TIMES))
AMOUNTS, COUNTS = np.array([0, 1.2, 0.3, 0, 2.0]), np.array([0, 3, 1, 0, 4])
LEVELS = np.array([0.2, 1.0, -0.7, 0.4, 1.0])


def hurdle(chance, x, density):
    return np.where(x == 0, 1 - chance, chance * density)


# For each family: the observed values, the likelihood of a level in PyMC, and the same in SciPy.
FAMILIES = {
    "hurdle": (
        AMOUNTS,
        lambda level, x: pm.HurdleGamma("x", pm.math.sigmoid(level), 2, 1.5, observed=x),
        lambda level, x, rows: hurdle(expit(level), x, stats.gamma.pdf(x, 2, scale=1 / 1.5)),
    ),
    "zero-inflated": (
        COUNTS,
        lambda level, x: pm.ZeroInflatedPoisson("x", 0.7, pt.exp(level), observed=x),
        lambda level, x, rows: 0.3 * (x == 0) + 0.7 * stats.poisson.pmf(x, np.exp(level)),
    ),
    "angles": (
        LEVELS,
        lambda level, x: pm.VonMises("x", 0.5, pt.exp(level), observed=x),
        lambda level, x, rows: stats.vonmises.pdf(x, np.exp(level), 0.5),
    ),
    "censored": (
        LEVELS,
        lambda level, x: pm.Censored("x", pm.Normal.dist(level, 0.6), None, 1, observed=x),
        lambda level, x, rows: np.where(
            x == 1, stats.norm.sf(1, level, 0.6), stats.norm.pdf(x, level, 0.6)
        ),
    ),
    "counts with a missing covariate": (
        COUNTS,
        lambda level, x: pm.Poisson("x", pt.exp(level * DOSE), observed=x),
        lambda level, x, rows: stats.poisson.pmf(x, np.exp(level * DOSE[rows, None])),
    ),
    "normal with missing error bars": (
        LEVELS,
        lambda level, x: pm.Normal("x", level, ERROR_BARS, observed=x),
        lambda level, x, rows: stats.norm.pdf(x, level, ERROR_BARS[rows, None]),
    ),
    "log-normal with missing error bars": (
        AMOUNTS + 0.1,
        lambda level, x: pm.LogNormal("x", level, ERROR_BARS, observed=x),
        lambda level, x, rows: stats.lognorm.pdf(x, ERROR_BARS[rows, None], scale=np.exp(level)),
    ),
}


def with_gaps(seen):
    x = np.full(len(TIMES), np.nan)
    x[~MISSING] = seen
    return x


@pytest.mark.parametrize(
    "family", [pytest.param(k, marks=() if k == "hurdle" else pytest.mark.long) for k in FAMILIES]
)
def test_the_posterior_is_that_of_the_observed_rows(family):
    seen, declare, density = FAMILIES[family]
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", RATES, times=TIMES)
        declare(pm.Normal("w") + z - 0.5, with_gaps(seen))
    exact = []
    for w in GRID:
        table = np.ones((len(TIMES), 2))
        table[~MISSING] = density(w + np.array([-0.5, 0.5]), seen[:, None], ~MISSING)
        exact.append(hidden_markov_smoother(TIMES, RATES, np.full(2, 0.5), table))
    weights = softmax([evidence for _, evidence in exact] + stats.norm.logpdf(GRID))
    posterior, mean = sample(model, 400, 100, nuts={"starts": 1}).posterior, weights @ GRID
    assert_moments(posterior["w"], mean, np.sqrt(weights @ (GRID - mean) ** 2))
    assert_mean(posterior["z"].values == 1, weights @ [modes[:, 1] for modes, _ in exact])


def test_the_imputed_values_of_a_hurdle_are_zero_as_often_as_they_should_be():
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", RATES, times=TIMES)
        pm.HurdleGamma("x", 0.2 + 0.6 * z, 2, 1.5, observed=with_gaps(AMOUNTS))
    posterior = sample(model, 500, 10).posterior
    positive, modes = posterior["x"].values[..., MISSING] > 0, posterior["z"].values[..., MISSING]
    assert_mean(positive - (0.2 + 0.6 * modes), 0.0)


def test_missing_error_bars_do_no_harm_beside_an_sde():
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", [[0]], times=TIMES)
        y = ssde.SwitchingSDE("y", z, A=0, b=0, D=1, init_mean=0, init_cov=1)
        pm.Normal("x", y + pm.Normal("w"), ERROR_BARS, observed=with_gaps(LEVELS))
    noise = np.diag(ERROR_BARS[~MISSING] ** 2)
    cov = 2 + np.minimum.outer(TIMES[~MISSING], TIMES[~MISSING]) + noise
    gain = np.linalg.solve(cov, np.ones(5))
    posterior = sample(model, 400, 100).posterior
    assert_moments(posterior["w"], gain @ LEVELS, np.sqrt(1 - gain.sum()))
    assert np.isnan(posterior["x"].values[..., MISSING]).all()


def living_and_dead(means):
    marker = np.array([0.1, -0.2, 2.1, 1.8, np.nan])
    rates, dead = [[0, 0.3, 0.1], [0.2, 0, 0.4], [0, 0, 0]], np.isnan(marker)
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess(
            "z", rates, times=range(5), observed=[0, 0, 1, 1, 2], entered=dead
        )
        pm.Normal("marker", means(pm.Normal("means", shape=2))[z], 1, observed=marker)
    return model


def test_a_mode_in_which_nothing_is_measured_needs_no_mean():
    model = living_and_dead(lambda means: pt.concatenate([means, [np.nan]]))
    assert_moments(sample(model, 400, 100).posterior["means"], [-0.1 / 3, 3.9 / 3], 3**-0.5)


def test_an_array_that_is_too_short_for_the_modes_is_named():
    with pytest.raises(ValueError, match="means has 2 entries.*3 modes.*NaN will do"):
        sample(living_and_dead(lambda means: means))


def test_a_count_without_a_distribution_is_marked_and_spoils_no_other_time():
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", RATES, times=TIMES)
        pm.Poisson("x", pt.exp(z * DOSE), observed=with_gaps(COUNTS))
    idata = sample(model, 200, 10)
    assert (idata.posterior["x"].values[..., MISSING] == -1).all()
    paths = ssde.sample_paths(idata, TIMES, random_seed=1, model=model)
    assert (paths["x"].values[..., MISSING] == -1).all()
    assert_mean((paths["x"].values - np.exp(paths["z"].values * DOSE))[..., ~MISSING], 0.0)
