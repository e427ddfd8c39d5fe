"""The model that is sampled is the one that was declared, and an invalid one is refused by name."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.exceptions import SamplingError
from pymc.sampling.mcmc import assign_step_methods
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import Competence
from scipy import stats
from scipy.special import log_expit

import pymc_ssde as ssde
from pymc_ssde.reading.terms import ProcessTerms

from monte_carlo import assert_mean, assert_moments, sample
from oracles import hidden_markov_smoother
from traces import repeated, slots

pytestmark = pytest.mark.usefixtures("interpreted")

TIMES, RATES = np.arange(6.0), np.array([[0, 0.3], [0.5, 0]])
X = np.array([0.9, 1.1, 0.4, -0.3, -0.8, -0.6])
GAP = np.where(TIMES == 4, np.nan, 1.0)
START = {"init_mean": 0, "init_cov": 1}


def test_arithmetic_on_z_does_not_wrap_and_z_is_stored_in_one_byte():
    counts = np.array([55, 140, 95, 100, 160, 48])
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", RATES, times=TIMES)
        pm.Normal("x", pm.Deterministic("level", 50 + 100 * z), 40, observed=counts)
    posterior = sample(model, 500, 10).posterior
    table = stats.norm.pdf(counts[:, None], [50, 150], 40)
    exact, _ = hidden_markov_smoother(TIMES, RATES, np.full(2, 0.5), table)
    assert_mean(posterior["level"].values == 150, exact[:, 1])
    assert posterior["z"].dtype == np.int8


def test_arithmetic_that_overflows_the_stored_z_is_refused():
    with pm.Model() as model:
        ssde.MarkovJumpProcess("z", RATES, times=TIMES)
        pm.Normal("x", 50 + 100 * model["z"], 40, observed=X)
    with pytest.raises(ValueError, match=r'model\["z"\] overflows'):
        sample(model)


def test_an_intervention_on_z_reaches_its_arithmetic_and_its_sde():
    modes = np.array([0, 1, 1, 0, 0, 1])
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", RATES, times=TIMES)
        ssde.SwitchingSDE("y", z, A=-50, b=[0, 50], D=0, **START)
        pm.Deterministic("level", 50 + 100 * z)
    fixed = pm.do(model, {"z": np.int8(modes)})
    level, y = pm.draw([fixed["level"], fixed["y"]], random_seed=1)
    np.testing.assert_array_equal(level, 50 + 100 * modes)
    np.testing.assert_allclose(y[1:], modes[:-1], atol=1e-9)


def twice_penalised():
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", [[0]], times=[0, 1])
        y = ssde.SwitchingSDE("y", z, A=-1, b=0, D=2, **START)
        penalty = -0.5 * y[0] ** 2
        pm.Potential("once", penalty)
        pm.Potential("again", penalty)
    return model


def test_a_tensor_in_two_potentials_counts_twice():
    model = twice_penalised()
    idata = sample(model, 1000, 100)
    assert_moments(idata.posterior["y"][..., 0], 0.0, 3**-0.5)
    assert ssde.sample_paths(idata, [0.5], thin=100, model=model)["y"].notnull().all()


def test_the_check_against_pymc_notices_a_lost_term(monkeypatch):
    translate = ProcessTerms._translate

    def forgetful(self, model):
        terms, *rest = translate(self, model)
        return terms[:-1], *rest

    monkeypatch.setattr(ProcessTerms, "_translate", forgetful)
    with pytest.raises(SamplingError, match="the total density of the model"):
        ssde.BFFB(model=twice_penalised())


@pytest.mark.parametrize("place", [0, 99], ids=["imported first", "imported last"])
def test_a_variable_of_another_plugin_is_left_to_its_step(place):
    class Foreign(pm.Metropolis):
        @staticmethod
        def competence(var, has_grad):
            return Competence.IDEAL if var.name == "theirs" else Competence.INCOMPATIBLE

    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", RATES, times=TIMES)
        pm.Normal("x", z + pm.Normal("theirs") + pm.Normal("ours"), observed=X)
    STEP_METHODS.insert(place, Foreign)
    try:
        chosen = assign_step_methods(model)[1]
    finally:
        STEP_METHODS.remove(Foreign)
    assert [value.name for value in chosen[Foreign]] == ["theirs"]
    assert [value.name for value in chosen[ssde.MarginalNUTS]] == ["ours"]


def test_one_outlier_leaves_the_log_likelihood_finite():
    logits, hits = np.where(TIMES == 2, 43, X)[:, None] + [-1, 1], np.array([1, 1, 0, 0, 0, 1])
    with pm.Model():
        z = ssde.MarkovJumpProcess("z", RATES, times=TIMES)
        pm.Bernoulli("hit", logit_p=logits[:, 0] + 2.0 * z, observed=hits)
        idata = ssde.compute_log_likelihood(repeated(1, z_path=slots([0], [0])))
    table = np.exp(log_expit((2 * hits[:, None] - 1) * logits))

    def evidence(without=None):
        own = np.where((without == TIMES)[:, None], 1, table)
        return hidden_markov_smoother(TIMES, RATES, np.full(2, 0.5), own)[1]

    expected = [evidence() - evidence(without=row) for row in range(6)]
    np.testing.assert_allclose(idata["log_likelihood"]["hit"][0, 0], expected, atol=1e-8)


def test_a_value_that_goes_missing_through_set_data_is_no_missing_covariate(interpreted):
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", RATES, times=TIMES)
        y = ssde.SwitchingSDE("y", z, A=-1, b=0, D=1, **START)
        pm.Normal("x", y, 0.001, observed=pm.Data("data", X))
        pm.set_data({"data": np.where(TIMES == 2, np.nan, X)})
        step, point, draws = ssde.BFFB(rng=0), model.initial_point(), []
    for _ in range(20):
        point, _ = step.step(point)
        draws.append(point["y"])
    assert (np.std(draws, axis=0) > 0.1).tolist() == (TIMES == 2).tolist()


def with_covariate(place, covariate):
    with pm.Model() as model:
        effect = pt.exp(pm.Normal("w") * covariate(model))
        given = {name: effect if name == place else pt.ones(6) for name in ("rates", "b", "x")}
        rates, group = given["rates"][:, None, None] * RATES, np.arange(6)
        z = ssde.MarkovJumpProcess("z", rates, times=TIMES, group=group)
        y = ssde.SwitchingSDE("y", z, A=-1, b=given["b"][:, None], D=1, group=group, **START)
        pm.Normal("x", y + given["x"], observed=X)
    return model


@pytest.mark.parametrize(
    ("place", "named"), [("rates", "`rates` of z"), ("b", "`b` of y"), ("x", "likelihood of x")]
)
def test_a_covariate_that_is_nan_is_named_with_its_row(place, named):
    with pytest.raises(ValueError, match=f"{named} uses an array, which is nan in row 4"):
        sample(with_covariate(place, lambda model: GAP))
    with pytest.raises(ValueError, match=f"{named} uses dose, which is inf in row 4"):
        sample(with_covariate(place, lambda model: pm.Data("dose", np.nan_to_num(GAP, nan=np.inf))))


def test_dims_that_cannot_be_stored_are_refused_before_the_first_draw():
    with pm.Model(coords={"mode": ["a", "b", "c"]}) as model:
        z = ssde.MarkovJumpProcess("z", np.ones(6), times=TIMES)
        pm.Deterministic("early", z[:2], dims="mode")
    with pytest.raises(ValueError, match="`dims` of early names 'mode', which has 3 labels"):
        sample(model, callback=lambda trace, draw: pytest.fail("A draw was made."))
