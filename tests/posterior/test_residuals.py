"""One-step-ahead residuals of any family, against SciPy's distributions and independent filters."""

import exposures
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from grid_filter import GridFilter
from scipy import linalg, special, stats

import pymc_ssde as ssde

from monte_carlo import STANDARD_ERRORS, assert_mean
from traces import repeated, slots

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
    pytest.mark.filterwarnings("ignore:invalid value encountered in cast"),  # PyMC, on NaN counts
]

TIMES, RATES = np.array([0, 0.4, 1.0, 1.0, 1.7, 2.0, 3.1, 3.3]), np.array([[0, 0.7], [0.4, 0]])
START, GENERATOR = np.array([0.3, 0.7]), RATES - np.diag(RATES.sum(axis=1))
COUNTS = np.array([0, 1, 5, 3, np.nan, 0, 4, 2])
STEPS = np.array([0.3, 1.1, 4.0, np.nan, 2.5, 0.1, 6.0, 0.7])
ANGLES = np.array([3.1, -2.9, 0.2, np.nan, -0.4, 1.5, -3.0, 0.0])
LOW, SHARE = np.array([0.8, 3.5]), np.array([0.3, 0.8])


def trace(count=1, n_series=1):
    """Residuals with z summed out use neither the stored path nor y."""
    return repeated(count, z_path=slots([0.0] * n_series, [0] * n_series))


def steps_of(dist, zero=0.0):
    """Map x to (P(X < x), P(X ≤ x), density), for a SciPy distribution with an added atom at 0."""

    def at(x):
        if hasattr(dist, "pmf"):
            below, mass = ((1 - zero) * dist.cdf(x - 1) + zero * (x > 0), (1 - zero) * dist.pmf(x))
            return below, below + mass + zero * (x == 0), mass + zero * (x == 0)
        if x == 0 and np.any(zero):
            return 0 * zero, zero, zero
        return *[zero + (1 - zero) * dist.cdf(x)] * 2, (1 - zero) * dist.pdf(x)

    return at


def censored(x, dist=stats.norm(LOW, 1.5)):  # noqa: B008
    below, upto = dist.cdf(x) * (x > 0.3), np.where(x >= 4, 1, dist.cdf(x))
    return below, upto, dist.pdf(x) if 0.3 < x < 4 else upto - below


def von_mises(x, dist=stats.vonmises([2.0, 30.0], [3.0, -0.1])):  # noqa: B008
    return *[dist.cdf(x) - dist.cdf(-np.pi)] * 2, dist.pdf(x)


def hurdle_poisson(x):
    nonzero = SHARE / -np.expm1(-LOW)
    below, upto, mass = (nonzero * own for own in steps_of(stats.poisson(LOW))(x))
    shift = 1 - SHARE - nonzero * np.exp(-LOW)
    return (below + shift) * (x > 0), upto + shift, mass + shift * (x == 0)


def normal_mixture(x):
    return np.tensordot([0.2, 0.8], [steps_of(stats.norm(LOW * k, 1))(x) for k in (1, 2)], 1)


# Each family has its class, its parameters from `low` and `share`, its data and its exact steps.
FAMILIES = {
    "Poisson": (lambda low, share: {"mu": low}, COUNTS, steps_of(stats.poisson(LOW))),
    "NegativeBinomial": (
        lambda low, share: {"n": low, "p": share},
        COUNTS,
        steps_of(stats.nbinom(LOW, SHARE)),
    ),
    "Binomial": (lambda low, share: {"n": 5, "p": share}, COUNTS, steps_of(stats.binom(5, SHARE))),
    "Bernoulli": (lambda low, share: {"p": share}, COUNTS % 2, steps_of(stats.bernoulli(SHARE))),
    "Categorical": (
        lambda low, share: {
            "p": pt.stack([(1 - share) ** 2, 2 * share * (1 - share), share**2], 1)
        },
        np.nan_to_num(COUNTS) % 3,
        steps_of(stats.binom(2, SHARE)),
    ),
    "ZeroInflatedPoisson": (
        lambda low, share: {"psi": share, "mu": low},
        COUNTS,
        steps_of(stats.poisson(LOW), 1 - SHARE),
    ),
    "HurdlePoisson": (
        lambda low, share: {"psi": share, "mu": low},
        np.nan_to_num(COUNTS),
        hurdle_poisson,
    ),
    "Normal": (lambda low, share: {"mu": low, "sigma": 1}, STEPS, steps_of(stats.norm(LOW))),
    "Gamma": (lambda low, share: {"alpha": low, "beta": 1}, STEPS, steps_of(stats.gamma(LOW))),
    "Weibull": (
        lambda low, share: {"alpha": 1.5, "beta": low},
        STEPS,
        steps_of(stats.weibull_min(1.5, scale=LOW)),
    ),
    "LogNormal": (lambda low, share: {"sigma": low}, STEPS, steps_of(stats.lognorm(LOW))),
    "StudentT": (lambda low, share: {"nu": 3, "mu": low}, STEPS, steps_of(stats.t(3, LOW))),
    "HurdleGamma": (
        lambda low, share: {"psi": share, "alpha": low, "beta": 1},
        STEPS * (STEPS > 0.5),
        steps_of(stats.gamma(LOW), 1 - SHARE),
    ),
    "Censored": (
        lambda low, share: {"dist": pm.Normal.dist(low, 1.5), "lower": 0.3, "upper": 4},
        np.clip(STEPS, 0.3, 4),
        censored,
    ),
    "NormalMixture": (
        lambda low, share: {"w": [0.2, 0.8], "mu": low[:, None] * [1, 2], "sigma": 1},
        np.nan_to_num(STEPS),
        normal_mixture,
    ),
    "VonMises": (
        lambda low, share: {"mu": pt.switch(low < 1, 3.0, -0.1), "kappa": 2 + 28 * (low > 1)},
        ANGLES,
        von_mises,
    ),
}


def observe(family, z, name="x", rows=slice(None)):
    parameters, data, _ = FAMILIES[family]
    given = parameters(pt.constant(LOW)[z], pt.constant(SHARE)[z])
    getattr(pm, family)(name, **given, observed=data[rows])


def exact_steps(*families, known=None):
    """For each family, the probabilities below and up to each value, given all earlier values."""
    weights, found = START, [[] for _ in families]
    for row, gap in enumerate(np.diff(TIMES, prepend=0)):
        weights = weights @ linalg.expm(GENERATOR * gap) * (1 if known is None else known[row])
        for family, own in zip(families, found, strict=True):
            if not np.isnan(x := FAMILIES[family][1][row]):
                below, upto, density = FAMILIES[family][2](x)
                own.append([weights @ below, weights @ upto] / weights.sum())
                weights = weights * density
    return [np.transpose(own) for own in found]


def assert_within(residuals, steps):
    """Each residual lies within its step, and is uniform there."""
    levels, (below, upto) = special.ndtr(np.asarray(residuals)), steps
    wide = upto - below > 1e-9
    np.testing.assert_allclose(levels[..., ~wide] - below[~wide], 0, atol=1e-7)
    if wide.any():
        shares = (levels[..., wide] - below[wide]) / (upto - below)[wide]
        assert shares.min() > 0 and shares.max() < 1
        assert stats.kstest(shares.ravel(), "uniform").pvalue > 1e-4


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_has_the_quantiles_of_its_exact_prediction(family):
    with pm.Model():
        observe(family, ssde.MarkovJumpProcess("z", RATES, times=TIMES, init_probs=START))
        [found] = ssde.one_step_residuals(trace(20)).data_vars.values()
    assert_within(found, *exact_steps(family))


def test_the_variables_of_a_row_are_taken_in_turn_after_its_known_mode():
    families, rows = ["Poisson", "Normal", "VonMises"], np.repeat(np.arange(8), 2)
    known = np.where(np.arange(8)[:, None] == 5, [False, True], True)
    with pm.Model():
        both = {"times": TIMES[rows], "series": ["b", "a"] * 8, "observed": known[rows]}
        z = ssde.MarkovJumpProcess("z", RATES, init_probs=START, **both)
        for family in families:
            observe(family, z, family, rows)
        found = ssde.one_step_residuals(trace(10, 2))
        again, other = (ssde.one_step_residuals(trace(10, 2), random_seed=k) for k in (0, 1))
    for family, steps in zip(families, exact_steps(*families, known=known), strict=True):
        assert_within(found[f"{family}_observed"], np.repeat(steps, 2, axis=1))
    np.testing.assert_array_equal(found["Poisson_observed_time"][::2], np.delete(TIMES, 4))
    np.testing.assert_array_equal(found["Poisson_observed_row"], np.flatnonzero(rows != 4))
    assert found.equals(again) and not found.equals(other)


def test_a_value_that_depends_on_two_adjacent_modes():
    x = np.nan_to_num(STEPS)
    with pm.Model():
        z = ssde.MarkovJumpProcess("z", RATES, times=TIMES, init_probs=START)
        pm.Normal("x", 3 * z[1:] - z[:-1], 1, observed=x[1:])
        found = ssde.one_step_residuals(trace())["x"][0, 0]
    weights, means, expected = START, np.array([[0, 3], [-1, 2]]), []
    for gap, value in zip(np.diff(TIMES), x[1:], strict=True):
        pairs = weights[:, None] * linalg.expm(GENERATOR * gap) / weights.sum()
        expected.append((pairs * stats.norm.cdf(value, means)).sum())
        weights = (pairs * stats.norm.pdf(value, means)).sum(axis=0)
    np.testing.assert_allclose(found, stats.norm.ppf(expected))


def test_counts_from_the_model_have_white_residuals_and_those_with_a_third_mode_do_not():
    rng, times = np.random.default_rng(0), np.arange(100_000)

    def alternating():
        return np.searchsorted(rng.exponential(10, 20_000).cumsum(), times) % 2

    def residuals(means):
        with pm.Model():
            z = ssde.MarkovJumpProcess("z", [0.1, 0.1], times=times, init_probs=[1, 0])
            pm.Poisson("x", pt.constant(LOW)[z], observed=rng.poisson(means))
            return ssde.one_step_residuals(trace())["x"].values[0, 0]

    def errors(own):
        products = [own, (own**2 - 1) / 2**0.5, *(own[k:] * own[:-k] for k in range(1, 21))]
        return np.abs([product.sum() / len(product) ** 0.5 for product in products])

    right = residuals(LOW[alternating()])
    assert errors(right).max() < STANDARD_ERRORS and stats.kstest(right, "norm").pvalue > 1e-4
    wrong = residuals(np.where(alternating(), 2 + 3 * alternating(), LOW[0]))
    assert errors(wrong)[2:4].min() > STANDARD_ERRORS


def test_far_tails_stay_precise_and_an_exact_reversal_is_no_outlier():
    with pm.Model():
        z = ssde.MarkovJumpProcess("z", [0, 0], times=[0, 1], init_probs=[1, 0])
        pm.Normal("x", z, 1, observed=[30, -30])
        pm.VonMises("narrow", z, np.float64(500), observed=[0.4, -0.4])
        pm.VonMises("wide", z, 0.1, observed=[np.pi, -np.pi])
        pm.Gamma("step", 1 + z, 1, observed=[1e3, 1e-30])
        found = ssde.one_step_residuals(trace()).isel(chain=0, draw=0)
    np.testing.assert_allclose(found["x"], [30, -30])
    np.testing.assert_allclose(found["narrow"], 2 * np.sin([0.2, -0.2]) * 500**0.5, 1e-3)
    assert (abs(found["wide"]) < 4).all() and 8 < found["step"][0] < 50
    np.testing.assert_allclose(found["step"][1], stats.norm.ppf(1e-30))


def test_a_family_without_a_distribution_function_is_named(caplog):
    with pm.Model():
        z = ssde.MarkovJumpProcess("z", RATES, times=TIMES)
        pm.SkewNormal("skewed", mu=z, observed=TIMES)
        with pytest.raises(
            ValueError, match="skewed has no residuals.*SkewNormal.*no distribution"
        ):
            ssde.one_step_residuals(trace())
        pm.Multinomial("tally", 2, pt.eye(2)[z] / 2 + 0.25, observed=np.ones((8, 2), int))
        pm.Normal("x", z, observed=TIMES)
        assert list(ssde.one_step_residuals(trace())) == ["x"]
        assert "tally has no residuals" in caplog.text


def test_modes_that_cannot_be_summed_out_are_taken_from_the_path(caplog):
    with pm.Model():
        z = ssde.MarkovJumpProcess("z", RATES, times=TIMES)
        pm.Poisson("total", 1 + z.sum(), observed=3)
        with pytest.raises(ValueError, match="total has no residuals.*ties several rows"):
            ssde.one_step_residuals(trace())
        pm.Normal("x", z, 2, observed=TIMES)
        np.testing.assert_allclose(ssde.one_step_residuals(trace())["x"][0, 0], TIMES / 2)


GRID, DRIVE, NOISE = np.linspace(-4, 4, 201), np.array([-1.0, 1.5]), np.array([0.3, 0.6])
SIGNAL = np.array([0.2, -0.6, 0.1, 0.3, 1.4, 0.9, -0.8, -0.2])


def assert_levels(residuals, below, upto):
    """The mean of Φ(residual) is the middle of the step, up to the error of the reference."""
    assert residuals.attrs["monte_carlo_error"] < 0.1
    assert_mean(special.ndtr(residuals.values), (below + upto) / 2, 0.003, least_effective=10)


@pytest.mark.parametrize("is_hybrid", [False, pytest.param(True, marks=pytest.mark.long)])
def test_likelihoods_of_an_sde_against_a_filter_on_a_grid(is_hybrid):
    """A row has a likelihood of z, a normal one, and two others of y, which are taken in turn."""
    rows, counts = {"times": TIMES, "init_probs": START}, np.nan_to_num(COUNTS)
    start = {"D": NOISE, "init_mean": 0, "init_cov": 0.5}

    def drift(y, mode):
        return DRIVE[0] + 2.5 * mode - y - 0.2 * is_hybrid * y**3

    with pm.Model():
        if is_hybrid:
            dynamics = {"drift": lambda t, y, mode: drift(y, mode), "dt": 0.05}
            z, y = ssde.HybridSDE("z", "y", rates=RATES, **rows, **start, **dynamics)
        else:
            z = ssde.MarkovJumpProcess("z", RATES, **rows)
            y = ssde.SwitchingSDE("y", z, A=-1, b=DRIVE, **start)
        pm.Exponential("wait", 1 + z, observed=1 + SIGNAL)
        pm.Normal("x", y, 0.7, observed=SIGNAL)
        pm.Poisson("count", pt.exp(y) + z, observed=counts)
        pm.StudentT("heavy", 3, mu=y, sigma=0.5, observed=SIGNAL[::-1])
        found = ssde.one_step_residuals(trace(15))
    modes, column = np.arange(2)[:, None] + 0 * GRID, (slice(None), None, None)
    dists = {
        "wait": (stats.expon(scale=1 / (1 + modes)), 1 + SIGNAL),
        "x": (stats.norm(GRID + 0 * modes, 0.7), SIGNAL),
        "count": (stats.poisson(np.exp(GRID) + modes), counts),
        "heavy": (stats.t(3, GRID + 0 * modes, 0.5), SIGNAL[::-1]),
    }
    steps = {k: np.moveaxis([steps_of(d)(v) for v in x], 1, 0) for k, (d, x) in dists.items()}
    grid = GridFilter(GRID, drift, lambda y, mode: NOISE[mode], lambda y, mode: RATES[mode].sum())
    first = START[:, None] * stats.norm.pdf(GRID, 0, 0.5**0.5)
    law = grid.laws(TIMES, first, np.prod([own[2] for own in steps.values()], axis=0))[0]
    for name, (below, upto, density) in steps.items():
        law = law / law.sum((1, 2))[column]
        assert_levels(found[name], (law * below).sum((1, 2)), (law * upto).sum((1, 2)))
        law = law * density


def test_counts_of_the_mode_leave_the_innovations_of_a_linear_sde_as_they_are():
    with pm.Model():
        z = ssde.MarkovJumpProcess("z", RATES, times=TIMES, init_probs=START)
        y = ssde.SwitchingSDE("y", z, A=-1, b=0, D=1, init_mean=0, init_cov=1)
        pm.Normal("x", y, 0.5, observed=SIGNAL)
        alone = ssde.one_step_residuals(trace(15))["x"]
        observe("Poisson", z, "count")
        found = ssde.one_step_residuals(trace(15))
    assert found["x"].identical(alone)
    assert_levels(found["count_observed"], *exact_steps("Poisson")[0])  # x says nothing of z.


EXPOSED = {
    "counts": ("counts", exposures.EXPOSURE, None, [1, 0]),
    "overlapping": ("levels", exposures.OVERLAPPING, None, [0]),
    "of an average": ("reporter", exposures.EXPOSURE, None, [0]),
    "beside an SDE": ("driven", exposures.OVERLAPPING, None, [0]),
    "beside channels": ("channels", exposures.EXPOSURE, None, [0, 1]),
    "hybrid": ("channels", exposures.EXPOSURE, 0.05, [0, 1]),
}
IN_CI = "counts", "beside channels"


@pytest.mark.long
@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=() if k in IN_CI else pytest.mark.slow) for k in EXPOSED]
)
def test_exposures_against_weighted_draws_of_the_prior(name):
    case, exposure, dt, order = EXPOSED[name]
    model = exposures.declare(case, copies=2, exposure=exposure, dt=dt)
    found = ssde.one_step_residuals(trace(10, 2), model=model)
    logs, steps = exposures.weighted(case, False, exposure)[1], exposures.steps(case, exposure)
    earlier = np.pad(logs.sum(1).cumsum(1), [(0, 0), (1, 0)])[:, :-1]
    for number in order:
        [residuals] = [own for k, own in found.items() if k.startswith(f"x{number}")]
        below, upto = (special.softmax(earlier, axis=0) * steps[number]).sum(axis=1)
        assert_levels(residuals, *(np.repeat(own[~np.isnan(own)], 2) for own in (below, upto)))
        earlier = earlier + logs[:, number]
