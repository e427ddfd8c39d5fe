"""Work that a chain does ahead, puts off or remembers must leave its draws as they would be."""

import copy

import numpy as np
import pymc as pm
import pytensor
import pytest
from pymc.step_methods.compound import CompoundStep

import pymc_ssde as ssde
from pymc_ssde._compat import begin_chain
from pymc_ssde.chain.draws.schedule import Schedule
from pymc_ssde.chain.parameters.parameter_sampler import ParameterSampler
from pymc_ssde.chain.parameters.parameter_updates import ParameterUpdates

from monte_carlo import sample

TIMES, X = np.array([0, 0.4, 1, 1.5, 2.3, 3]), np.array([0.9, 1.1, 0.4, -0.3, -0.8, -0.6])


def declare(with_sde=True, other=False):
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", [0.5, 0.5], times=TIMES, max_jumps=40)
        # A wider prior would give weight to the other numbering, and jumps to it stop short cuts.
        b = pm.Normal("b", [-1, 1], 0.3)
        start = {"init_mean": 0, "init_cov": 1}
        y = ssde.SwitchingSDE("y", z, A=-1, b=b, D=0.5, **start) if with_sde else b[z]
        pm.Normal("x", y, 0.5 if with_sde else 2.0, observed=pm.Data("data", X))
        if other:
            pm.Bernoulli("coin", 0.5)
    return model


@pytest.fixture
def calls(monkeypatch):
    """The number of draws that each call of the kernel has made ahead."""
    counts, usual = [], ParameterUpdates.draws_from

    def counted(self, current, tuning, rng, request):
        counts.append(request.n_draws)
        return usual(self, current, tuning, rng, request)

    monkeypatch.setattr(ParameterUpdates, "draws_from", counted)
    return counts


def after_tuning(model):
    """A chain as `pm.sample` runs it, and its point, with some draws waiting."""
    step = CompoundStep([ssde.MarginalNUTS(model=model, starts=1), ssde.BFFB(model=model)])
    point = model.initial_point(0)
    for seed, own in enumerate(step.methods):
        begin_chain(own, np.random.default_rng(seed), 20)
    for count in range(22):
        if count == 20:
            step.stop_tuning()
        point = step.step(point)[0]
    return step, point


@pytest.mark.parametrize("with_sde", [True, False])
@pytest.mark.parametrize("cores", [1, 2])
def test_draws_are_made_ahead_and_each_is_handed_out_once(calls, cores, with_sde):
    idata = sample(declare(with_sde), 100, 20, cores=cores, mp_ctx="fork")
    # Without y, a draw may repeat the last if its trajectory was refused.
    drawn = idata.posterior["y"][..., 0] if with_sde else idata.sample_stats["lp"]
    assert len(np.unique(drawn)) >= (200 if with_sde else 170)
    assert cores > 1 or (len(calls) < 20 and 200 <= sum(calls) < 240)


def test_they_are_handed_out_in_single_precision_too(calls):
    with pytensor.config.change_flags(floatX="float32"):
        idata = sample(declare(with_sde=False), 64, 20, chains=1)
    assert idata.posterior["b"].dtype == np.float32 and sum(calls) == 64


def test_a_step_of_another_kind_stops_both_that_and_the_rests_of_tuning(calls):
    found = sample(declare(other=True), 20, 400, chains=1, discard_tuned_samples=False)
    assert not calls and found.warmup_sample_stats["sweeps"].min() > 0


def test_waiting_draws_are_part_of_the_state_but_not_for_other_data(calls):
    step, point = after_tuning(model := declare())
    state, expected = step.sampling_state, step.step(point)[0]
    step.sampling_state = state
    np.testing.assert_equal(step.step(copy.deepcopy(point))[0], expected)
    assert len(calls) == 1
    pm.set_data({"data": X + 100}, model=model)
    step.sampling_state = state
    assert step.step(point)[0]["y"][1:].min() > 20


def test_waiting_draws_are_dropped_if_the_point_has_moved(calls):
    step, point = after_tuning(declare())
    step.step(point | {"b": point["b"] + 0.1})
    assert len(calls) == 2


def test_late_steps_of_tuning_rest_unless_the_user_has_set_the_sweeps():
    idata = sample(declare(), 5, 1000, chains=1, discard_tuned_samples=False)
    sweeps, b = idata.warmup_sample_stats["sweeps"].values[0], idata.warmup_posterior["b"].values[0]
    # A draw takes three sweeps, and a step of tuning up to four at a time.
    assert (sweeps[:200] > 0).all() and 750 <= sweeps.sum() < 754
    assert not np.diff(b, axis=0)[sweeps[1:] == 0].any()
    idata = sample(declare(), 5, 400, chains=1, discard_tuned_samples=False, nuts={"sweeps": 1})
    assert (idata.warmup_sample_stats["sweeps"] == 1).all()


def test_tuning_rests_only_while_its_sweeps_are_ahead_of_their_pace():
    schedule = Schedule(pace=0.5, offered_steps=200, tuning_sweeps=200)
    assert [schedule.rest() is None for _ in range(202)] == [False] * 200 + [True] * 2


@pytest.mark.parametrize("with_sde", [True, False])
def test_a_target_that_is_remembered_changes_no_draw(monkeypatch, with_sde):
    model, usual, summed = declare(with_sde), ParameterSampler._settings, []
    expected = sample(model, 20, 40, chains=1).posterior

    def forgetting(self, tuning, *others):
        self._has_constant_target, self._constant_target = False, None
        summed.append(tuning.summed)
        return usual(self, tuning, *others)

    monkeypatch.setattr(ParameterSampler, "_settings", forgetting)
    assert sample(model, 20, 40, chains=1).posterior.equals(expected)
    assert summed[-1] != with_sde


@pytest.mark.parametrize("change", [0.0, 0.5])
def test_the_noise_behind_a_nonlinear_y_is_found_again_if_a_parameter_has_moved(change):
    with pm.Model() as model:
        b = pm.Normal("b", [-1, 1], 0.5)
        law = {"rates": [0.5, 0.5], "D": 0.5, "init_mean": 0, "init_cov": 1}
        _, y = ssde.HybridSDE(
            "z", "y", drift=lambda t, y, mode: b[mode] - y**3, times=TIMES, dt=0.1, **law
        )
        pm.Normal("x", y, 0.5, observed=X)
        step = ssde.MarginalNUTS(starts=1, rng=0)
    point, [route] = step.step(model.initial_point(0))[0], step._routes
    current = route.open(point | {"b": point["b"] + change}, step._chain)
    np.testing.assert_allclose(route.moves._guided_proposal(current)[0], current.memory.nodes)
