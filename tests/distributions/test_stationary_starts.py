"""Starts that are stationary, or that depend on the first mode."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.exceptions import SamplingError
from scipy import linalg, special, stats

import pymc_ssde as ssde
from pymc_ssde.chain.routes import routes_of
from pymc_ssde.distributions.arguments.parameters import check_covariance
from pymc_ssde.distributions.switching_sde import parameters_of
from pymc_ssde.ops.stationary import stationary_law, stationary_shares
from pymc_ssde.symbolic.evaluation import value_of

from monte_carlo import assert_mean, assert_moments, sample
from oracles import simulate
from panels import conditional_moments, second_moment_operator, stationary
from traces import repeated

RNG = np.random.default_rng(0)
START = {"init_mean": "stationary", "init_cov": "stationary"}
ROWS = {"times": [0, 0, 1, 1, 2, 2], "series": list("bababa")}
CHAINS = {
    "full": RNG.gamma(2, 1, (4, 4)) * (1 - np.eye(4)),
    "a cycle": np.roll(np.diag([1.0, 2, 3]), 1, axis=1),
    "mode 0 is left for good": np.array([[0, 1, 0.5], [0, 0, 2], [0, 3, 0]]),
    "mode 2 is left for good": np.array([[0, 1, 0], [2, 0, 0], [0, 3.0, 0]]),
}


@pytest.mark.parametrize("name", CHAINS)
def test_shares_and_their_gradient(name):
    rates, first = CHAINS[name], np.zeros(1, int)

    def shares(logs):
        matrices = pt.specify_shape((rates * pt.exp(logs))[None], (1, *rates.shape))
        return stationary_shares(matrices, first)

    np.testing.assert_allclose(value_of(shares(0 * rates))[0], stationary(rates), atol=1e-14)
    pytensor.gradient.verify_grad(shares, [0 * rates], rng=RNG)


def test_a_rare_mode_keeps_its_precision():
    rates = pt.constant([[[0, 1e-30, 0], [1.0, 0, 1e-30], [0, 1.0, 0]]])
    np.testing.assert_allclose(value_of(stationary_shares(rates, [0])), [[1, 1e-30, 1e-60]], 1e-14)


DRIFTS = {
    "scalar": [[-0.3]],
    "spiral": [[-0.01, 2], [-2, -0.01]],
    "defective": [[-1, 1], [0, -1.0]],
    "an oscillator with a growing coordinate": [[0.5, 1], [-4, -1]],
    "stiff": [[-1e4, 1], [0, -1e-2]],
}


def law(*arguments):
    """Evaluate the package's moments for one group."""
    tensors = (pt.constant(np.array(own, float)[None]) for own in arguments)
    return [value_of(moment)[0] for moment in stationary_law(*tensors)]


def random_process(rng, n_modes, n):
    """Draw rates, a sparse A that need not be stable, b, and a singular D."""
    rates = rng.lognormal(0, 1, (n_modes, n_modes)) * (1 - np.eye(n_modes))
    A = rng.normal(size=(n_modes, n, n)) * (rng.random((n, n)) < 0.5)
    A -= np.eye(n) * rng.uniform(0, 2, (n_modes, 1, 1))
    Q = rng.normal(size=(n_modes, n, 1)) * (rng.random((n, 1)) < 0.7)
    return rates, A, rng.normal(size=(n_modes, n)), Q @ Q.mT


@pytest.mark.parametrize("name", DRIFTS)
def test_one_mode_has_the_moments_of_lyapunovs_equation(name):
    A = np.array(DRIFTS[name])
    b, Q = RNG.normal(size=len(A)), RNG.normal(size=(len(A), 1))
    [mean], [cov] = law([[0]], [A], [b], [Q @ Q.T])
    np.testing.assert_allclose(mean, -linalg.solve(A, b), 1e-9)
    np.testing.assert_allclose(cov, linalg.solve_continuous_lyapunov(A, -Q @ Q.T), 1e-9)


@pytest.mark.parametrize("decades", [0, 6])
def test_moments_exist_if_the_whole_process_is_stable_in_any_units(decades):
    rng, outcomes = np.random.default_rng(0), set()
    for _ in range(60):
        rates, A, b, D = random_process(rng, *rng.integers(1, 5, 2))
        tick, *units = 10 ** rng.uniform(-decades, decades, 1 + b.shape[1])
        squares, ratios = np.outer(units, units), np.divide.outer(units, units)
        mean, cov = law(*(tick * own for own in (rates, A * ratios, b * units, D * squares)))
        stable = np.linalg.eigvals(second_moment_operator(rates, A)).real.max() < 0
        outcomes.add((stable, np.linalg.eigvals(A).real.max() < 0))
        if stable:
            expected = conditional_moments(rates, A, b, D)
            np.testing.assert_allclose(mean / units, expected[0], 1e-8, 1e-10)
            np.testing.assert_allclose(cov / squares, expected[1], 1e-8, 1e-10)
        else:
            assert np.isnan(mean).all() and np.isnan(cov).all()
    assert {(True, True), (True, False), (False, False)} <= outcomes


NEUTRAL = {
    "no drift": lambda w: [[0.0]],
    "an undamped oscillator": lambda w: [[0, w], [-w, 0]],
    "a position with a damped velocity": lambda w: [[0, 1], [0, -w]],
    "a conserved total": lambda w: [[-w, 0.3], [w, -0.3]],
}


@pytest.mark.parametrize("name", NEUTRAL)
def test_rounding_does_not_make_a_neutral_process_stable(name):
    rng = np.random.default_rng(0)
    for n_modes in np.tile([1, 2, 3], 8):
        A = np.array([NEUTRAL[name](w) for w in rng.lognormal(0, 2, n_modes)])
        rates = rng.lognormal(0, 3, (n_modes, n_modes)) * (1 - np.eye(n_modes))
        units = 10 ** rng.uniform(-6, 6, A.shape[1])
        assert np.isnan(law(rates, A * np.divide.outer(units, units), A[..., 0], 0 * A)[0]).all()


@pytest.mark.parametrize("rate", [1e-6, 1, 1e6])
def test_a_gene_far_from_zero_has_the_moments_of_a_beta_law(rate):
    """Without noise, y is Beta(r, r + 1) while the gene is off, and its mirror image while on."""
    b = 1e8 + np.array([[0], [1]])
    mean, cov = law(rate * (1 - np.eye(2)), -np.ones((2, 1, 1)), b, np.zeros((2, 1, 1)))
    exact = stats.beta([rate, rate + 1], [rate + 1, rate])
    np.testing.assert_allclose(mean.ravel() - 1e8, exact.mean(), atol=1e-7)
    # The means differ by 1 / (2 r + 1), and are rounded to about 1e-8.
    np.testing.assert_allclose(cov.ravel(), exact.var(), 1e-7 * (2 * rate + 1))


def test_a_variance_that_cancels_leaves_a_covariance():
    """Two coordinates are proportional, and two others follow their difference, which is zero."""
    rng = np.random.default_rng(0)
    for ratio in rng.lognormal(size=20):
        A, direction = -np.diag([0.7, 1.3, 1, 1]), np.array([0, 0, 1, ratio])
        A[:2, 2:] = np.outer(rng.normal(size=2), [ratio, -1])
        D = np.outer(direction, direction)
        arguments = [[0, 1], [2, 0]], [A, 2 * A], [direction, -direction], [D, 0 * D]
        cov = law(*arguments)[1]
        check_covariance("init_cov", cov)
        np.testing.assert_allclose(cov, conditional_moments(*arguments)[1], 1e-9, 1e-12)


@pytest.mark.parametrize(("n_modes", "n"), [(1, 2), (2, 1), (3, 3)])
def test_the_gradient_of_the_moments(n_modes, n):
    rates, A, b, _ = random_process(rng := np.random.default_rng(1), n_modes, n)

    def moments(logs, drift, offset, factor):
        tensors = rates * pt.exp(logs), drift, offset, factor @ factor.mT
        shapes = rates.shape, A.shape, b.shape, A.shape
        full = (pt.specify_shape(t, s)[None] for t, s in zip(tensors, shapes, strict=True))
        return pt.concatenate([m.ravel() for m in stationary_law(*full)])

    point = [0 * rates, A - np.eye(n), b, rng.normal(size=A.shape)]
    pytensor.gradient.verify_grad(moments, point, rng=rng)


def test_each_series_starts_under_the_parameters_of_its_first_row():
    rates = np.array([[[0, 1], [3, 0]], [[0, 4], [1, 0]], [[0, 0], [0, 0]]])
    A, b = -np.array([[1, 2], [4, 0.5], [0, 0]]), np.array([[-3, 3], [5, 1], [0, 0]])
    with pm.Model():
        z = ssde.MarkovJumpProcess(
            "z", rates, init_probs="stationary", group=[0, 1, 2, 2, 2, 2], **ROWS
        )
        y = ssde.SwitchingSDE("y", z, A=A, b=b, D=2, group=[1, 0, 2, 2, 2, 2], **START)
    modes, states = (own[None, :, :2] for own in pm.draw([z, y], 2000, random_seed=1))
    assert_mean(modes == 1, [0.25, 0.8])
    for row in range(2):
        sde = A[1 - row, :, None, None], b[1 - row, :, None], np.full((2, 1, 1), 2)
        mean, cov = (own.ravel()[modes[..., row]] for own in conditional_moments(rates[row], *sde))
        errors = (states[..., row] - mean) / np.sqrt(cov)
        assert_mean(np.stack([errors, errors**2], -1), [0, 1])


def test_simulated_starts_have_the_moments_that_a_long_run_ends_with():
    """The modes form a cycle, so the process is not reversible, and one of them is unstable."""
    rates, b = 2 * CHAINS["a cycle"], np.array([[0, 1], [2, 0], [-1, -1.0]])
    A = np.array([[[-1, 1], [-1, -1]], [[-2, 0], [1, -0.5]], [[0.3, 0], [0, 0]]])
    D = np.array([np.diag([0, 0.3]), np.zeros((2, 2)), np.full((2, 2), 0.2)])
    with pm.Model():
        z = ssde.MarkovJumpProcess("z", rates, times=[0], exposure=0.5, init_probs="stationary")
        y = ssde.SwitchingSDE("y", z, A=A, b=b, D=D, **START)
        drawn = pm.draw([z, y, ssde.average(y)], 2000, random_seed=1)
    ends = simulate(
        np.random.default_rng(0), 8000, np.arange(20), rates, A, b, D, [0, 0], np.eye(2)
    )

    def products(modes, states):
        extended = np.c_[np.ones(len(modes)), states]
        return np.einsum("pk,pi,pj->pkij", np.eye(3)[modes], extended, extended)

    expected = products(ends.z[:, -1], ends.y[:, -1])
    mean, error = expected.mean(0), stats.sem(expected)
    assert_mean(products(drawn[0][:, 0], drawn[1][:, 0])[None], mean, error)
    assert_mean(drawn[2][None, :, 0], ends.y[:, -1].mean(0), stats.sem(ends.y[:, -1]))


def test_the_posterior_of_first_rows_is_that_of_a_mixture_of_normals(interpreted):
    rng, speeds = np.random.default_rng(0), np.exp(np.linspace(-2.5, 2.5, 201))
    x, unit = 5 * rng.beta(2.5, 2.5, 30), np.ones((2, 1, 1))
    with pm.Model() as model:
        rates = pm.LogNormal("speed", 0, 0.5) * np.array([0.3, 0.2])
        rows = {"times": np.zeros(30), "series": np.arange(30)}
        z = ssde.MarkovJumpProcess("z", rates, init_probs="stationary", **rows)
        pm.Normal(
            "x", ssde.SwitchingSDE("y", z, A=-0.2, b=[0, 1], D=0.01, **START), 0.2, observed=x
        )
    logs = stats.norm.logpdf(np.log(speeds), 0, 0.5)
    for i, speed in enumerate(speeds):
        rates = speed * np.array([[0, 0.3], [0.2, 0]])
        mean, cov = conditional_moments(rates, -0.2 * unit, [[0], [1]], 0.01 * unit)
        logs[i] += np.log([0.4, 0.6] @ stats.norm.pdf(x, mean, np.sqrt(cov[:, 0] + 0.04))).sum()
    weights = special.softmax(logs)
    mean = weights @ speeds
    draws = sample(model, 400, 100, 1).posterior["speed"]
    assert_moments(draws, mean, np.sqrt(weights @ (speeds - mean) ** 2))


@pytest.mark.parametrize(
    ("rates", "cause"),
    [
        (lambda: [1, 0], "ends in mode 1"),
        (lambda: np.zeros((2, 2)), "never reach each other"),
        (lambda: pm.Exponential("r") * np.kron(np.eye(2), np.ones((2, 2))), "never reach"),
    ],
)
def test_a_chain_without_a_stationary_law_is_refused(rates, cause):
    with pm.Model(), pytest.raises(ValueError, match=f"no stationary law.*{cause}"):
        ssde.MarkovJumpProcess("z", rates(), init_probs="stationary", **ROWS)


SHEAR = np.array([[-1, 10], [0, -1.0]])
LAWLESS = {
    "an absorbing mode": lambda: ([pm.Exponential("r"), 0], -1, "from mode 1 to mode 0"),
    "a transient mode": lambda: (CHAINS["mode 2 is left for good"], -1, "from mode 0 to mode 2"),
    "modes that never meet": lambda: ([0, 0], -1, "never lead"),
    "only the mean is stable": lambda: ([1, 1], [-3, 0.5], "grows"),
    "stable modes that switching upsets": lambda: ([1, 1], [SHEAR, SHEAR.T], "grows"),
    "no mode decays": lambda: (pm.Exponential("r", shape=2), [0, 0.1], "grows"),
    "a mode grows for too long": lambda: ([1, 1], [-pm.Exponential("decay"), 0.6], "grows"),
    "a saddle": lambda: (pm.Exponential("r", shape=2), [[[-1, 2], [2, -1]]] * 2, "grows"),
} | {
    name: lambda drift=drift: ([1, 1], [drift(pm.Exponential("w"))] * 2, "grows")
    for name, drift in NEUTRAL.items()
}


@pytest.mark.parametrize("case", LAWLESS)
@pytest.mark.parametrize("name", START)
def test_a_process_without_a_stationary_law_is_refused(case, name):
    start = {"init_mean": 0, "init_cov": 1, name: "stationary"}
    with pm.Model():
        rates, A, cause = LAWLESS[case]()
        z = ssde.MarkovJumpProcess("z", rates, **ROWS)
        with pytest.raises(ValueError, match=f"^`{name}`.*no stationary law.*{cause}.*`init_mean`"):
            ssde.SwitchingSDE("y", z, A=A, b=0, D=1, **start)


@pytest.mark.parametrize(
    "arguments",
    [
        lambda: ([1, 1], [-1, 0]),
        lambda: ([1, 1], [-pm.Exponential("decay"), 0.4]),
        lambda: (pm.Exponential("r", shape=2), [-1, 5]),
        lambda: (pm.Exponential("r", shape=2), [np.diag([1, -3]), np.diag([-3, 1])]),
        lambda: (pm.Exponential("r", shape=2), [SHEAR, SHEAR.T]),
    ],
)
def test_one_that_may_have_a_law_is_accepted(arguments):
    with pm.Model():
        rates, A = arguments()
        ssde.SwitchingSDE("y", ssde.MarkovJumpProcess("z", rates, **ROWS), A=A, b=0, D=1, **START)


def test_a_start_that_is_too_large_to_solve_for_is_refused():
    with pm.Model(), pytest.raises(ValueError, match="`init_mean`.*9 modes.*at most 2,400"):
        z = ssde.MarkovJumpProcess("z", np.ones((9, 9)), **ROWS)
        ssde.SwitchingSDE("y", z, A=-np.eye(24), b=0, D=1, **START)


def test_relabelling_finds_the_mode_axes_behind_a_stationary_start(interpreted):
    draw = {"rates": [0.5, 2.0], "decay": [1.0, 3.0], "b": [1.0, -1.0], "D": [0.2, 0.7]}
    with pm.Model():
        rates, decay, b, D = (pm.Normal(name, 1, shape=2, initval=draw[name]) for name in draw)
        z = ssde.MarkovJumpProcess("z", rates**2, init_probs="stationary", **ROWS)
        ssde.SwitchingSDE("y", z, A=-decay, b=b, Q=D, **START)
        renamed = ssde.relabel(ssde.decode(repeated(2, **draw), sweeps=1), "b").posterior
    for name, values in draw.items():
        np.testing.assert_array_equal(renamed[name][0, 0], values[::-1])


def test_a_prior_that_makes_the_process_unstable_is_refused_later(interpreted):
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", [1, 1], **ROWS)
        y = ssde.SwitchingSDE(
            "y", z, A=pm.Exponential("A"), b=0, D=1, init_mean="stationary", init_cov=1
        )
    with pytest.raises((ValueError, SamplingError), match="no stationary law"):
        sample(model, 2, 2, 1)
    with pytest.raises(ValueError, match="no stationary law"):
        pm.draw(y)


def test_a_misspelt_word_is_named():
    with pm.Model(), pytest.raises(ValueError, match="`init_probs` is 'steady'.*stationary"):
        ssde.MarkovJumpProcess("z", [1, 1], init_probs="steady", **ROWS)


def test_the_papers_sampler_refuses_such_starts_and_known_modes():
    for of_z, of_y, cause in [
        ({"init_probs": "stationary"}, {}, "init_probs"),
        ({}, START, "start depends on the first mode"),
        ({"observed": [0, 1] * 3}, {}, "known modes"),
    ]:
        with pm.Model(), pytest.raises(ValueError, match=cause):
            z = ssde.MarkovJumpProcess("z", pm.Gamma("rates", 2, 2, shape=2), **ROWS, **of_z)
            y = ssde.SwitchingSDE("y", z, A=-1, b=0, D=1, **{"init_mean": 0, "init_cov": 1} | of_y)
            pm.Normal("x", y, 1, observed=np.zeros(6))
            ssde.GridGibbs(0.1)


# Series "a" comes first, and starts in row 1.
STARTS = {
    "first rows": (True, lambda level, z: level[z[[1, 0]]]),
    "indexed afterwards": (True, lambda level, z: (2 * level[z])[1::-1] + np.array([0, 1])),
    "one series alone": (True, lambda level, z: pt.stack([level[z[1]], 0.5])),
    "each other's first rows": (False, lambda level, z: level[z[:2]]),
    "one first row for both": (False, lambda level, z: level[z[1]]),
    "later rows": (False, lambda level, z: level[z[[3, 2]]]),
    "a mean of first rows": (False, lambda level, z: level[z[:2]].mean()),
    "rows that may change": (False, lambda level, z: level[z[pm.Data("rows", np.array([1, 0]))]]),
    "named, for pm.do": (False, lambda level, z: pm.Deterministic("start", level[z[[1, 0]]])),
    "through a variable": (False, lambda level, z: pm.Normal("start", level[z[[1, 0]]])),
}


@pytest.mark.parametrize("name", STARTS)
def test_only_a_start_by_the_series_own_first_mode_is_tabulated(name):
    tabulated, start = STARTS[name]
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", [1, 1], **ROWS)
        mean = start(pm.Normal("level", shape=2), z)
        y = ssde.SwitchingSDE("y", z, A=-1, b=0, D=1, init_mean=mean, init_cov=0)
    assert (parameters_of(y).init_mean.type.shape[1] == 2) == tabulated
    wanted, found = pm.draw([mean * np.ones(2), y[[1, 0]]], 20, random_seed=1)
    np.testing.assert_allclose(found, wanted)
    if tabulated:
        assert routes_of(model)[0].process.diffusions[0].rv is y
