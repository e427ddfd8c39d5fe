"""The check against the model's own density stops each kind of misreading, and names the term."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.exceptions import SamplingError
from pymc.logprob.abstract import _logprob
from pytensor.tensor.random.basic import NormalRV

import pymc_ssde as ssde
from pymc_ssde.callbacks.flat_function import FlatFunction
from pymc_ssde.chain.draws.audit import Audit
from pymc_ssde.chain.parameters import parameter_sampler
from pymc_ssde.reading import terms
from pymc_ssde.reading.plan import plan_of
from pymc_ssde.symbolic import graph, rows

from monte_carlo import sample

pytestmark = [
    pytest.mark.usefixtures("interpreted"),
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
]

TIMES, X = np.arange(6.0), np.array([0.9, 1.1, 0.4, -0.3, -0.8, -0.6])
COUNTS = np.array([3, 2, 1, 0, 0, 1])


def declare(likelihood, b=lambda w: 0, rates=lambda w: [0.5, 0.5]):
    with pm.Model() as model:
        w = pm.Normal("w", shape=2)
        z = ssde.MarkovJumpProcess("z", rates(w), times=TIMES, max_jumps=60)
        y = ssde.SwitchingSDE("y", z, A=-1, b=b(w), D=0.5, init_mean=0, init_cov=1)
        likelihood(z, y, w)
    return model


def plain(z, y, w):
    pm.Normal("x", y, 0.5, observed=X)


def masked(w):
    return w[w > 0].sum()


@pytest.fixture
def trusting_shapes(monkeypatch):
    monkeypatch.setattr(graph, "_shaping_inputs", lambda node: [])


MISREAD = {
    "the density of x": {"likelihood": lambda z, y, w: plain(z, y + masked(w), w)},
    "the density of pairs": {
        "likelihood": lambda z, y, w: pm.MvNormal(
            "pairs", y[:, None] + masked(w) + np.zeros(2), np.eye(2), observed=np.c_[X, X * np.nan]
        )
    },
    "the density of marks": {
        "likelihood": lambda z, y, w: pm.Potential("marks", -1.0 * (1 + z) * w[w > 0].size)
    },
    "the density of total": {
        "likelihood": lambda z, y, w: pm.Potential("total", -(1.0 + z.sum()) * w[w > 0].size)
    },
    "the density of wall": {
        "likelihood": lambda z, y, w: pm.Potential(
            "wall", pt.log(1.0 + 0 * z - (w[w > 0].size < 1))
        )
    },
    "the density of penalty": {
        "likelihood": lambda z, y, w: pm.Potential("penalty", -1.0 * w[w > 0].size)
    },
    "the density of spring": {
        "likelihood": lambda z, y, w: pm.Potential("spring", -(w[0] ** 2) * w[w > 0].size)
    },
    "`b` of y": {"likelihood": plain, "b": masked},
    "`rates` of z": {"likelihood": plain, "rates": lambda w: [1 + masked(w), 1]},
}


@pytest.mark.parametrize("culprit", MISREAD)
def test_a_misread_shape_is_found_when_the_steps_are_built(culprit, trusting_shapes):
    with pytest.raises(SamplingError, match=f"value for {culprit} differs"):
        ssde.MarginalNUTS(model=declare(**MISREAD[culprit]))


def test_a_prior_that_compiles_to_another_function_is_named(monkeypatch):
    def doubled(route, block, terms):
        return FlatFunction(route.terms.graph, [2 * sum(t.logps[0].sum() for t in terms)])

    monkeypatch.setattr(parameter_sampler, "_backward_function", doubled)
    with pytest.raises(SamplingError, match="the density of w differs"):
        ssde.MarginalNUTS(model=declare(plain))


@pytest.mark.parametrize("tied", [lambda z, y: z[1:] + z[:-1], lambda z, y: y[1:] * y[:-1]])
def test_a_term_that_is_wrongly_taken_to_go_by_row_is_found(tied, monkeypatch):
    monkeypatch.setattr(rows.RowFinder, "rows", lambda self, shape, *_: np.arange(1, 6))
    model = declare(lambda z, y, w: pm.Poisson("counts", pt.exp(tied(z, y)), observed=COUNTS[1:]))
    with pytest.raises(SamplingError, match="the density of counts differs"):
        ssde.BFFB(model=model)


@pytest.mark.parametrize("lag", [0, 2])
def test_so_is_one_that_is_taken_to_go_by_exposure(lag, monkeypatch):
    monkeypatch.setattr(rows.RowFinder, "rows", lambda self, shape, *_: np.arange(1, 5) + lag)
    with pm.Model():
        share = ssde.occupancy(ssde.MarkovJumpProcess("z", [1, 1], times=np.arange(6), exposure=1))
        pm.Poisson("counts", 1 + share[2:, 0] + 3 * share[:-2, 0], observed=COUNTS[2:])
        with pytest.raises(SamplingError, match="the density of counts differs"):
            ssde.BFFB()


def test_a_misreading_far_from_the_start_is_found_in_tuning(trusting_shapes):
    def far(z, y, w):
        pm.Normal("anchor", w, 0.1, observed=[30, 30])
        plain(z, y + w[w > 20].sum(), w)

    model = declare(far)
    steps = [ssde.MarginalNUTS(model=model), ssde.BFFB(model=model)]
    with pytest.raises(SamplingError, match="the density of x differs"):
        sample(model, 1, 100, 1, step=steps)


class HeavyRV(NormalRV):
    pass


@_logprob.register(HeavyRV)
def _heavy_logp(op, values, rng, size, mean, scale, **kwargs):
    return -pt.abs(values[0] - mean) / scale


def heavy(z, y, w):
    pm.modelcontext(None).register_rv(HeavyRV()(y, 0.5), "x", observed=X)


def test_a_normal_with_a_density_of_its_own_is_not_taken_for_normal(monkeypatch):
    assert plan_of(declare(heavy)).processes[0].all[-1].kind is terms.Kind.BY_ROW
    monkeypatch.setattr(terms, "is_normal", lambda op: isinstance(op, NormalRV))
    with pytest.raises(SamplingError, match="the density of x differs"):
        ssde.BFFB(model=declare(heavy))


@pytest.mark.compiled
def test_a_density_that_only_compiling_makes_precise_is_no_mismatch(monkeypatch):
    monkeypatch.undo()
    flips = np.array([0, 1, 1, 0, 1, 1])
    model = declare(lambda z, y, w: pm.Bernoulli("x", logit_p=36.5 + z, observed=flips))
    step, second_looks, is_false = ssde.BFFB(model=model), [], Audit._is_false

    def watched(audit, claim, point):
        second_looks.append(claim.what)
        return is_false(audit, claim, point)

    monkeypatch.setattr(Audit, "_is_false", watched)
    assert step._audits()[0].at(model.initial_point(), step._chain) == 9
    assert second_looks == ["the density of x"]
