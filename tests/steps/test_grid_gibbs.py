import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_ssde as ssde
from pymc_ssde.kernels.grid.parameters import (
    coefficient_conditional,
    draw_coefficients,
    parameter_conditionals,
)
from pymc_ssde.kernels.grid.sweep import gather_moments, sweep

from cases import assert_reference, load, reference_model
from grid_models import PLANAR, SCALAR, SERIES, TIMES, by_hand, start
from monte_carlo import assert_mean, effective_size, sample

pytestmark = [
    pytest.mark.long,
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
]


@pytest.fixture(autouse=True)
def uncompiled_graphs(request):
    """The kernels do the work here, so compiling PyTensor's graphs would only take time."""
    slow = request.node.get_closest_marker("slow")
    with pytensor.config.change_flags(**({} if slow else {"mode": "FAST_COMPILE"})):
        yield


def with_ties():
    return by_hand(
        rates=lambda: pt.stack([pm.Exponential("rate", 0.5)] * 2),
        A=lambda: pm.Normal("A", -1, 2),
        b=lambda: [pm.Normal("b", 1, 2), 0.7],
        D=lambda: pm.InverseGamma("D", 3, 1),
        init_mean=lambda: pm.Normal("init_mean", [0, 1], 2),
        init_cov=lambda: pm.InverseGamma("init_cov", 3, 2),
    )


def conjugate(x=PLANAR, n_modes=3, **options):
    return ssde.conjugate_model(TIMES, x, n_modes, series=SERIES, **options)


def euler_log_density(y, z, A, b, D, init_mean, init_cov):
    total = stats.multivariate_normal(cov=init_cov[0]).logpdf(y[:2] - init_mean).sum()
    for row, h in enumerate(TIMES[2:] - TIMES[:-2]):
        mean = y[row] + (A[0, z[row]] @ y[row] + b[0, z[row]]) * h
        total += stats.multivariate_normal(mean, D[0, z[row]] * h).logpdf(y[row + 2])
    return total


@pytest.mark.parametrize(
    "build",
    [by_hand, with_ties, conjugate, lambda: conjugate(SCALAR + 9, 2, shared_D=True).copy()],
    ids=["by hand", "tied and partly fixed", "planar", "shared D, cloned"],
)
def test_each_conditional_is_that_of_the_model(build):
    """A change of one block must alter its conditional and the joint density by the same amount.

    The joint density is the model's own, with Euler steps in place of y's exact transitions.
    """
    model = build()
    grid, values, path, work, rng = start(model, steps=1)
    problem, priors, n = grid.problem, grid.problem.priors, len(grid.problem.size)
    for _ in range(20):
        other = values.copy()
        path = sweep(problem, values, path, work, rng)
    assert len(path.times) > 2
    moments = gather_moments(problem, path, work)
    logp = model.logp([rv for rv in model.basic_RVs if rv.name != "y"], jacobian=False)
    A, b, D, init_mean, init_cov = model["y"].owner.inputs[2:]
    tensors = [model["y"], model["z"], A, b, D, init_mean[:, 0], init_cov[:, 0]]
    tensors = model.replace_rvs_by_values(tensors)
    function = model.compile_fn([logp, *tensors], inputs=model.value_vars, on_unused_input="ignore")

    def check(cells, conditional):
        densities, changed = [], values.copy()
        changed[cells] = other[cells]
        for at in (values, changed):
            rest, y, *parameters = function(grid.write(at, path, work, rng))
            joint = rest + euler_log_density(y.reshape(24, n), *parameters)
            densities.append(joint - conditional(at))
        assert densities[0] == pytest.approx(densities[1], abs=1e-6)

    def normal(regression, own_moments):
        def log_density(at):
            precision, linear = coefficient_conditional(priors, regression, own_moments, at)
            cov = np.linalg.inv(precision)
            return stats.multivariate_normal(cov @ linear, cov).logpdf(at[regression.free])

        return log_density

    def inverse_wishart(cells):
        law = stats.invwishart(weights[cells[0]], totals[cells].reshape(n, n))
        return lambda at: law.logpdf(at[cells].reshape(n, n))

    totals, weights = parameter_conditionals(
        priors, problem.rows, path, moments, values.copy(), rng
    )
    rates = stats.gamma(totals[priors.gammas], scale=1 / weights[priors.gammas])
    check(priors.gammas, lambda at: rates.logpdf(at[priors.gammas]).sum())
    if len(priors.dirichlets):
        probs = priors.dirichlets[0] + np.arange(len(priors.rates))
        check(probs, lambda at: stats.dirichlet(totals[probs]).logpdf(at[probs]))
    check(priors.drift.free, normal(priors.drift, moments[0]))
    init_mean = normal(priors.initial, moments[1])
    if len(priors.initial.free):
        check(priors.initial.free, init_mean)
    for first in priors.wisharts:
        cells = first + np.arange(n * n)
        cov = inverse_wishart(cells)
        if first == priors.initial.covariance[0] and priors.initial.prior_precision.any():
            check([*cells, *priors.initial.free], lambda at, cov=cov: cov(at) + init_mean(at))
        else:
            check(cells, cov)


def test_coefficients_are_drawn_from_their_conditional():
    grid, values, path, work, rng = start(conjugate(n_modes=2), steps=1)
    path, priors = sweep(grid.problem, values, path, work, rng), grid.problem.priors
    arguments = priors, priors.drift, gather_moments(grid.problem, path, work)[0], values
    precision, linear = coefficient_conditional(*arguments)
    draws = np.empty((4000, len(linear)))
    for draw in draws:
        draw_coefficients(*arguments, 1.0, rng)
        draw[:] = values[priors.drift.free]
    white = (draws - np.linalg.solve(precision, linear)) @ np.linalg.cholesky(precision)
    assert np.abs(white.T @ white / 4000 - np.eye(len(linear))).max() < 4.5 * np.sqrt(2 / 4000)


@pytest.mark.parametrize("langevin", [False, True])
def test_without_data_the_sweeps_keep_the_prior(langevin):
    scale = np.array([[1.0, 0.6], [0.6, 2.0]])
    chosen = {"D_dof": 7, "init_dof": 5, "obs_dof": 6, "init_concentration": [1, 3]}
    chosen |= dict.fromkeys(["D_scale", "init_scale", "obs_scale"], scale)
    # Under a vague drift y would explode now and then, and pin the parameters for ages.
    chosen |= {"drift_mean": 0, "drift_precision": 3, "init_location": 0.5}
    model = ssde.conjugate_model(
        TIMES[:3], PLANAR[:3], 2, rate_shape=2, rate_exposure=1, max_jumps=99, **chosen
    )
    grid, values, path, work, rng = start(model, steps=2, langevin=langevin)
    problem, priors = grid.problem._replace(x=np.full((3, 2), np.nan)), grid.problem.priors
    assert priors.langevin.tolist() == [langevin, langevin, False, False]
    draws = np.empty((20_000, len(values)))
    for draw in draws:
        path = sweep(problem, values, path, work, rng)
        draw[:] = values
    levels = [
        stats.gamma(2).cdf(draws[:, priors.gammas]),
        stats.beta(1, 3).cdf(draws[:, priors.dirichlets]),
    ]
    for first, dof in zip(priors.wisharts, [7, 7, 5, 6], strict=True):
        covs = draws[:, first : first + 4].reshape(-1, 2, 2)
        for direction in np.array([[1, 0], [0, 1], [1, -1]]):
            law = stats.invgamma((dof - 1) / 2, scale=direction @ scale @ direction / 2)
            levels.append(law.cdf(direction @ covs @ direction)[:, None])
    assert_mean(np.hstack(levels)[None, ..., None] < [0.1, 0.5, 0.9], [0.1, 0.5, 0.9])


def test_converges_to_the_exact_posterior_as_the_step_shrinks():
    case, errors = load("shared_diffusion"), []
    with reference_model(case) as model:
        for dt, draws in [(0.7, 1000), (0.2, 1000), (0.005, 4000)]:
            fit = sample(model, draws, tune=100, chains=1, step=ssde.GridGibbs(dt)).posterior
            errors.append(np.abs(fit["y"].values[0].mean(0) - case["expected"]["y_mean"]).mean())
    assert errors[0] > errors[1] > errors[2]
    assert_reference(case, fit)


@pytest.mark.slow
@pytest.mark.parametrize("diffusion", ["langevin", "conjugate"])
def test_agrees_with_the_exact_sampler_on_all_parameters(diffusion):
    x = SCALAR.copy()
    x[7] = np.nan
    with conjugate(x, 2, shared_D=True, drift_precision=3, rate_shape=4, max_jumps=80) as model:
        exact = sample(model, 4000, chains=1).posterior
        step = ssde.GridGibbs(0.01, diffusion=diffusion)
        # On this grid D needs about 3,000 sweeps per effective draw.
        grid = sample(model, 600_000, tune=5000, chains=1, step=step).posterior
    for name in [
        "rates",
        "init_probs",
        "A",
        "b",
        "D",
        "init_mean",
        "init_cov",
        "obs_cov",
        "y",
        "x_unobserved",
    ]:
        reference = exact[name].values
        for level in (0.2, 0.8):
            cut = np.quantile(reference, level, axis=(0, 1))
            error = np.sqrt(level * (1 - level) / effective_size(reference < cut))
            assert_mean(grid[name].values < cut, level, error, what=name)


def incomplete(offset=0.0):
    x = PLANAR + offset
    x[3], x[8, 1] = np.nan, np.nan
    return conjugate(x, 2)


def short_run(step, model=None, **options):
    return sample(model, 5, tune=3, step=step, **options)


def test_a_seed_decides_the_draws_also_for_a_reused_or_pickled_step():
    with incomplete() as model:
        step = ssde.GridGibbs(dt=0.05)
        first = short_run(step)
        assert first.posterior.equals(short_run(step).posterior)
    model, step = cloudpickle.loads(cloudpickle.dumps((model, step)))
    assert first.posterior.equals(short_run(step, model=model).posterior)


def test_the_draws_follow_an_offset_of_the_data():
    fits = []
    for offset in (0.0, 1e7):
        with incomplete(offset):
            fits.append(short_run(ssde.GridGibbs(dt=0.05)).posterior)
    for name, offset in {"y": 1e7, "x": 1e7, "init_mean": 1e7, "A": 0, "D": 0, "z": 0}.items():
        np.testing.assert_allclose(fits[1][name] - offset, fits[0][name], atol=1e-4, err_msg=name)


def test_missing_values_are_written_to_their_own_entries():
    grid, values, path, work, rng = start(incomplete(), steps=1)
    path = sweep(grid.problem, values, path, work, rng)
    work.completed[:] = work.states[grid.problem.nodes]
    point = grid.write(values, path, work, rng)
    np.testing.assert_array_equal(point["x_unobserved"], point["y"][[3, 3, 8], [0, 1, 1]])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_processes_give_the_draws_of_one(method):
    with incomplete():
        step = ssde.GridGibbs(dt=0.05)
        assert short_run(step, cores=2, mp_ctx=method).posterior.equals(short_run(step).posterior)


def test_chains_start_dispersed():
    with by_hand() as model:
        step, point, starts = ssde.GridGibbs(dt=0.001), model.initial_point(), []
    for seed in range(20):
        step.setup_chain(seed, tune=1, draws=0)
        starts.append(step.step(point)[0]["D_log__"])
    # On so fine a grid a sweep moves log D by a few hundredths.
    assert np.median(np.abs(np.diff(starts, axis=0))) > 0.3


def test_one_mode():
    with conjugate(SCALAR, 1):
        idata = short_run(ssde.GridGibbs(dt=0.05))
    assert not idata.sample_stats["n_jumps"].any()
    assert len(np.unique(idata.posterior["A"])) == 10


def test_running_out_of_room_is_reported():
    with conjugate(SCALAR, 2, max_jumps=0), pytest.raises(ValueError, match="larger `max_jumps`"):
        short_run(ssde.GridGibbs(dt=0.05))


def test_a_restored_state_brings_no_old_data_back():
    with by_hand(sigma=lambda: pm.Data("sd", 2.0)) as model:
        step = ssde.GridGibbs(dt=0.1, rng=1)
        point = step.step(model.initial_point())[0]
        state = step.sampling_state
        pm.set_data({"sd": 1e-3})
    step.sampling_state = state
    np.testing.assert_allclose(step.step(point)[0]["y"], SCALAR, atol=1e-2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dt": 0}, "`dt` must be a positive number"),
        ({"dt": np.nan}, "`dt` must be a positive number"),
        ({"dt": "1s"}, "`dt` must be a positive number"),
        ({"dt": 1e-12}, "`dt` is 1e-12.*1 GiB"),
        ({"dt": 0.1, "diffusion": "mala"}, "`diffusion` must be"),
    ],
)
def test_bad_arguments(options, message):
    with by_hand(), pytest.raises(ValueError, match=message):
        ssde.GridGibbs(**options)


def test_needs_a_switching_sde():
    with pm.Model(), pytest.raises(ValueError, match="needs a model with a MarkovJumpProcess"):
        pm.Normal("x")
        ssde.GridGibbs(dt=0.1)
