"""A step's `sampling_state` is all that changes in it, and chains share none of that."""

import copy
import functools
import pickle

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.sampling.mcmc import assign_step_methods
from pymc.step_methods.compound import CompoundStep
from pymc.step_methods.state import equal_dataclass_values

import pymc_ssde as ssde
from pymc_ssde.chain.routes import routes_of

import hybrids
from monte_carlo import sample

TIMES, X = np.array([0, 0.4, 1, 1.5, 2.3, 3]), np.array([0.9, 1.1, 0.4, -0.3, -0.8, -0.6])


def normal(z, y):
    pm.Normal("x", y, 0.5, observed=X)


def tied(z, y):
    normal(z, y)
    pm.Potential("stay", -0.3 * pt.neq(z[1:], z[:-1]).sum())


def heavy(z, y):
    pm.Laplace("x", y + 0.2 * z, pt.exp(pm.Normal("spread", -1, 0.3)), observed=X)


# The likelihood, and the route and the moves that it must lead to.
CASES = {
    "integrated": (normal, "Integrated", "WindowMoves"),
    "across rows": (tied, "Integrated", "TiedMoves"),
    "approximated": (heavy, "Corrected", "LinearMoves"),
    "mixed": (
        lambda z, y: pm.StudentT("x", 3, mu=y, sigma=0.5, observed=X),
        "Integrated",
        "OutlierMoves",
    ),
    "summed": (
        lambda z, y: pm.Normal("x", y[1:] - y[:-1], observed=np.diff(X)),
        "Summed",
        "ExactPaths",
    ),
    "held": (
        lambda z, y: pm.Normal("x", y[1:] - y[:-1], observed=np.diff(X)),
        "Held",
        "WindowMoves",
    ),
    "exposed": (normal, "Integrated", "OccupancyMoves"),
    "discrete": (normal, "Integrated", "WindowMoves"),
    "grid": (normal, "Integrated", "WindowMoves"),
    "overlapping": (normal, "Integrated", "OverlapMoves"),
    "hybrid": (normal, "Corrected", "HybridMoves"),
    "hybrid, approximated": (heavy, "Corrected", "HybridMoves"),
}
LONG = {case: pytest.param(case, marks=pytest.mark.long) for case in list(CASES)[-4:]}
ALL = [LONG.get(case, case) for case in CASES]


def linear(case):
    exposure = {"exposed": 0.4, "overlapping": 1.0}.get(case)
    z = ssde.MarkovJumpProcess("z", [0.5, 0.5], times=TIMES, max_jumps=40, exposure=exposure)
    D = 0.1 * pm.DiscreteUniform("k", 1, 30) if case == "discrete" else 0.5
    b = pm.Normal("b", [-1, 1], 0.5)
    if case == "summed" or exposure:
        return z, ssde.occupancy(z) @ b if exposure else b[z]
    return z, ssde.SwitchingSDE("y", z, A=-1, b=b, D=D, init_mean=0, init_cov=1)


@functools.cache
def declare(case):
    likelihood, *expected = CASES[case]
    with pm.Model() as model:
        hybrid = case.startswith("hybrid")
        likelihood(*(hybrids.well(times=TIMES, dt=0.2) if hybrid else linear(case)))
    [route] = routes_of(model)
    assert [type(route).__name__, type(route.moves).__name__] == expected
    return model


def build(case, seed):
    model = declare(case)
    if case == "grid":
        return CompoundStep([ssde.GridGibbs(0.1, model=model, rng=seed)])
    chosen = assign_step_methods(model)[1]
    if case == "held":  # PyMC's own NUTS would only test PyMC.
        chosen = {ssde.BFFB: [model["z"]], ssde.MarginalNUTS: [model["b"]]}
    steps = enumerate(chosen.items())
    return CompoundStep([kind(own, model=model, rng=seed + i) for i, (kind, own) in steps])


def run(step, point, tune, draws=0):
    """Each point, with its statistics."""
    results = []
    for count in range(tune + draws):
        if count == tune:
            step.stop_tuning()
        point, stats = step.step(point)
        stats = {k: v for own in stats for k, v in own.items() if not k.startswith("perf")}
        results.append((point, stats))
    return results


def warmed(case, steps=25):
    step = build(case, 1)
    return step, run(step, declare(case).initial_point(0), steps)[-1][0]


@pytest.mark.parametrize("case", ALL)
def test_restoring_the_state_repeats_the_draws_here_and_in_a_new_step(case):
    step, point = warmed(case)
    state = pickle.loads(pickle.dumps(step.sampling_state))
    assert equal_dataclass_values(state, step.sampling_state)
    expected = run(step, point, 20, 5)
    end = step.sampling_state
    assert not equal_dataclass_values(state, end)
    for restored in (step, build(case, 7)):
        restored.sampling_state = state
        np.testing.assert_equal(run(restored, copy.deepcopy(point), 20, 5), expected)
        assert equal_dataclass_values(restored.sampling_state, end)


@pytest.mark.parametrize("case", ["integrated", "approximated", "discrete"])
def test_so_it_does_for_one_step_of_several(case):
    steps, point = warmed(case)
    for step in steps.methods:
        state, expected = step.sampling_state, run(step, point, 6, 2)
        step.sampling_state = state
        np.testing.assert_equal(run(step, point, 6, 2), expected)


@pytest.mark.parametrize("case", ALL)
def test_chains_that_take_turns_do_not_notice_each_other(case):
    start = declare(case).initial_point(0)
    expected = [[point for point, _ in run(build(case, seed), start, 12)] for seed in (1, 7)]
    chains, points = [build(case, 1), build(case, 7)], [start, start]
    for alone in zip(*expected, strict=True):
        for pair in zip(*(chain.methods for chain in chains), strict=True):
            points = [step.step(point)[0] for step, point in zip(pair, points, strict=True)]
        np.testing.assert_equal(points, alone)


def test_a_point_from_another_chain_or_a_copy_brings_no_state_along():
    model = declare("approximated")
    step = ssde.BFFB(model=model, rng=1)
    point = step.step(model.initial_point(0))[0]
    state = step.sampling_state
    ssde.MarginalNUTS(model=model, initial_point=point)
    for other in (ssde.BFFB(model=model, rng=2), copy.copy(step)):
        run(other, point, 5)
        assert equal_dataclass_values(step.sampling_state, state)


@pytest.mark.parametrize("case", ["integrated", "approximated", LONG["grid"]])
def test_set_rng_changes_the_generator_alone(case):
    (steps, point), (twins, _) = warmed(case), warmed(case)
    for step, twin in zip(steps.methods, twins.methods, strict=True):
        step.set_rng(5)
        # Only a step that knows itself in a chain may make draws ahead.
        twin.rng, twin._in_chain = np.random.default_rng(5), True
    np.testing.assert_equal(run(steps, point, 5, 2), run(twins, point, 5, 2))


@pytest.mark.parametrize("cores", [1, 2])
def test_steps_that_have_run_begin_anew_in_pm_sample(cores):
    model, step = declare("integrated"), build("integrated", 1)
    first, again = (sample(model, 5, 20, step=step, cores=n, mp_ctx="fork") for n in (1, cores))
    assert first.posterior.equals(again.posterior)


def test_the_state_of_another_model_is_refused():
    step = ssde.BFFB(model=declare("integrated"))
    with pytest.raises(ValueError, match="frozen fields"):
        step.sampling_state = ssde.BFFB(model=declare("discrete")).sampling_state
