"""Each use of something that PyMC or PyTensor does not promise, on a model without a process.

When one of these fails, upstream has changed: mend the function of `_compat` that it names.
"""

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.sampling import forward, mcmc
from pymc.sampling.mcmc import assign_step_methods
from pymc.stats.convergence import SamplerWarning, WarningType
from pymc.step_methods.compound import Competence, CompoundStep
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, equal_computations
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.basic import NormalRV
from rich.progress import TextColumn

from pymc_ssde import _compat

from monte_carlo import sample
from traces import dataset_of, whole_trace


def declare():
    with pm.Model() as model:
        pm.Normal("x", pm.Normal("mu") + pm.Normal("nu"), observed=[1.0])
    return model


def test_check_after_sampling(monkeypatch, caplog):
    monkeypatch.setattr(mcmc, "run_convergence_checks", mcmc.run_convergence_checks)
    model = declare()

    def check(idata, given):
        message = f"{idata.posterior.sizes['draw']} draws of this model: {given is model}"
        return [SamplerWarning(WarningType.CONVERGENCE, message, "error")]

    _compat.check_after_sampling(check, pm.Cauchy.rv_type)
    sample(model, 7, 0, step=pm.Slice(model=model), compute_convergence_checks=True)
    assert "draws of this model" not in caplog.text
    model.register_rv(pm.Cauchy.dist(0, 1), "taken over")
    sample(model, 7, 0, step=pm.Slice(model=model), compute_convergence_checks=True)
    assert "7 draws of this model: True" in caplog.text

    stuck = np.random.default_rng(0).normal([[0], [5]], size=(2, 1000))
    with pm.Model() as model:
        pm.Normal("kept"), pm.Cauchy("taken over", 0, 1)
    for name, mixed in [("kept", "taken over"), ("taken over", "kept")]:
        draws = {name: stuck, mixed: stuck - [[0], [5]]}
        idata = whole_trace(dataset_of(draws))
        messages = [found.message for found in mcmc.run_convergence_checks(idata, model)]
        assert any("rhat" in message for message in messages) == (name == "kept")


def test_model_being_assigned():
    model, seen = declare(), []

    class Asking(pm.Slice):
        @staticmethod
        def competence(var, has_grad):
            seen.append(_compat.model_being_assigned())
            return Competence.IDEAL

    assign_step_methods(model, methods=[Asking])
    assert seen == [model, model]
    assert _compat.model_being_assigned() is None


@pytest.mark.parametrize("quiet", [False, True])
def test_is_sampling_quietly(quiet):
    model, seen = declare(), []

    def note(**_):
        seen.append(_compat.is_sampling_quietly())

    sample(model, 1, 0, 1, step=pm.Slice(model=model), quiet=quiet, callback=note)
    assert seen == [quiet]


def test_is_being_optimised():
    seen = set()

    def logp(value):
        seen.update(name for name in ("moved", "kept") if _compat.is_being_optimised(name))
        return -(value**2)

    with pm.Model():
        pm.Normal("kept")
        pm.find_MAP(vars=[pm.CustomDist("moved", logp=logp)], progressbar=False)
    # Before 6.5, find_MAP lets through the error that a moved path raises.
    swallows_errors = tuple(map(int, pm.__version__.split(".")[:2])) >= (6, 5)
    assert seen == {"moved"} if swallows_errors else seen <= {"moved"}


def test_missing_from_predicted_trace(monkeypatch):
    model, seen = declare(), {}
    idata = sample(model, 2, 0, 1, step=pm.Slice(model=model), var_names=["nu"])
    collect = pm.pytensorf.collect_default_updates

    def asking(*args, **kwargs):
        seen.update({rv.name: _compat.missing_from_predicted_trace(rv) for rv in model.basic_RVs})
        return collect(*args, **kwargs)

    monkeypatch.setattr(pm.pytensorf, "collect_default_updates", asking)
    pm.sample_posterior_predictive(idata, model, var_names=["x"], progressbar=False)
    assert seen == {"mu": True, "nu": False, "x": False}


class Telling(_compat.WithProgressColumn, pm.Slice):
    stats_dtypes_shapes = {"in_worker": (bool, [])}
    _progress_statistic, _progress_heading = "in_worker", "Worker"

    def step(self, point):
        return point, [{"in_worker": _compat.is_worker_for_a_chain()}]


@pytest.mark.parametrize("cores", [1, 2])
def test_is_worker_for_a_chain(cores):
    model = declare()
    idata = sample(model, 1, 0, step=Telling(model=model), cores=cores, mp_ctx="fork")
    assert (idata.sample_stats["in_worker"] == (cores > 1)).all()


@pytest.mark.parametrize(("kind", "kept"), [(dict, False), (_compat.KeptStats, True)])
def test_kept_stats(kind, kept):
    class Reporting:
        stats_dtypes, stats_dtypes_shapes = [], {}

        def step(self, point):
            return point, [kind(model_logp=1.0)]

    first, _ = CompoundStep([Reporting(), Reporting()]).step({})[1]
    assert ("model_logp" in first) == kept


def test_compile_to_numba_and_compiles_op():
    class Doubling(_compat.DifferentiableOp):
        __props__ = ()

        def make_node(self, value):
            return Apply(self, [value], [value.type()])

        def perform(self, node, inputs, storage):
            raise NotImplementedError

    def double(value):
        return 2 * value

    _compat.compiles_op(Doubling)(lambda op, node, **_: (numba.njit(double), 1))

    @node_rewriter([Elemwise])
    def double_for_exp(fgraph, node):
        return [Doubling()(*node.inputs)] if node.op == pt.exp(x).owner.op else None

    # The rewriter comes after log(exp(x)) is simplified, and before exp is fused with the sum.
    x = pt.dvector()
    function = _compat.compile_to_numba(
        [x], [pt.exp(x) + pt.log(pt.exp(x))], in2out(double_for_exp)
    )
    np.testing.assert_array_equal(function(np.ones(2)), [[3, 3]])
    assert len(function.nopython_signatures) == 1


def test_inlined_outputs():
    inner, outer = pt.dvector(), pt.dvector()
    node = OpFromGraph([inner], [pt.exp(inner)])(outer).owner
    assert equal_computations(_compat.inlined_outputs(node), [pt.exp(outer)])


def test_index_entries():
    rows = pt.lvector()
    first, second = _compat.index_entries(pt.dtensor3()[:, rows].owner)[:2]
    assert not isinstance(first, pt.TensorVariable) and second is rows


def test_is_read_for_sampling():
    answers = []

    def logp(value):
        answers.append(_compat.is_read_for_sampling())
        return -(value**2)

    with pm.Model() as model:
        pm.CustomDist("w", logp=logp)
    model.logp()
    assert answers == [False]
    sample(model, 2, 0)
    assert len(answers) > 1 and all(answers[1:])


@pytest.mark.filterwarnings("error:Numba will use object mode")
def test_runs_in_python():
    @_compat.runs_in_python
    class Doubling(Op):
        itypes = otypes = [pt.dvector]

        def perform(self, node, inputs, storage):
            storage[0][0] = 2 * inputs[0]

    vector = pt.dvector()
    assert pytensor.function([vector], Doubling()(vector), mode="NUMBA")([1.5]) == 3.0


def test_with_progress_column(monkeypatch):
    model, shown, render = declare(), set(), TextColumn.render

    def noting(column, task):
        shown.add((column.get_table_column().header, str(text := render(column, task))))
        return text

    monkeypatch.setattr(TextColumn, "render", noting)
    sample(model, 1, 0, 1, step=Telling(model=model), progressbar=True)
    assert ("Worker", "False") in shown


def test_is_ideal_for():
    class Brief(pm.Slice):
        competence = staticmethod(lambda var: Competence.IDEAL)

    mu = declare()["mu"]
    assert _compat.is_ideal_for(Brief, mu, True) and not _compat.is_ideal_for(pm.Slice, mu, True)


def test_logprob_support_point_and_default_transform():
    class OwnRV(NormalRV):
        pass

    inherited = _compat._logprob.dispatch(OwnRV)
    _compat._logprob.register(OwnRV)(lambda op, values, *inputs, **_: -values[0])
    _compat._support_point.register(OwnRV)(lambda op, rv, *inputs: pt.full_like(rv, 3.0))
    _compat._default_transform.register(OwnRV)(lambda op, rv: pm.distributions.transforms.log)
    with pm.Model() as model:
        rv = model.register_rv(OwnRV()(0.0, 1.0), "w")
    assert inherited is _compat._logprob.dispatch(NormalRV) is not _compat._logprob.dispatch(OwnRV)
    assert _compat.default_transform(rv) is model.rvs_to_transforms[rv]
    assert (point := model.initial_point()) == {"w_log__": pytest.approx(np.log(3))}
    assert model.compile_logp(jacobian=False)(point) == pytest.approx(-3)


def test_rewrites_of_the_density_and_of_the_initial_point():
    seen = set()

    @node_rewriter([_compat.ValuedRV, _compat.InitialPoint])
    def note(fgraph, node):
        seen.add(type(node.op))

    # A rewrite cannot be taken back, but this one changes nothing.
    _compat.measurable_ir_rewrites_db.register("note_variables", note, "basic")
    _compat.initial_point_rewrites_db.register("note_variables", in2out(note), "basic")
    model = declare()
    model.logp()
    assert seen == {_compat.ValuedRV}
    model.initial_point()
    assert seen == {_compat.ValuedRV, _compat.InitialPoint}


def test_the_wrappers_pass_a_model_without_a_process_straight_to_pymc(monkeypatch):
    model, calls, result = declare(), [], object()

    def original(*args, **kwargs):
        calls.append((args, kwargs))
        return result

    def unwanted(*args):
        pytest.fail("A model without a process was looked into.")

    monkeypatch.setattr(mcmc, "run_convergence_checks", original)
    monkeypatch.setattr(forward, "compile_forward_sampling_function", original)
    _compat.check_after_sampling(unwanted, pm.Cauchy.rv_type, unwanted)
    _compat.amend_predictions(pm.Cauchy.rv_type, unwanted, unwanted, unwanted, unwanted)
    request = {"outputs": [model["x"]], "basic_rvs": model.basic_RVs, "vars_in_trace": []}
    assert mcmc.run_convergence_checks("trace", model) is result
    assert forward.compile_forward_sampling_function(**request) is result
    assert calls == [(("trace", model), {}), ((), request)]
