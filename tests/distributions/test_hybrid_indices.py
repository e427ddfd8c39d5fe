"""These tests give `drift` and `rates` indices that are out of range."""

import pickle

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.builders import OpFromGraph

import pymc_ssde as ssde
from pymc_ssde.callbacks.index_guards import guarded
from pymc_ssde.symbolic.evaluation import value_of

from monte_carlo import assert_mean, sample
from traces import prior_trace, repeated

VALUES = np.array([1.0, 2.0, 4.0])
TABLE, MATRIX = pt.constant(VALUES), pt.constant(np.outer(np.arange(1, 6), VALUES))
USUAL = {"rates": [[0]], "D": 0, "init_mean": 0, "init_cov": 0, "times": [0, 1, 2, 3], "dt": 0.5}


def whole(x):
    return pt.floor(x).astype("int64")


def declare(drift, **changes):
    return ssde.HybridSDE("z", "y", drift=drift, **USUAL | changes)[1]


def wrapped(index):
    return OpFromGraph([inner := index.type()], [TABLE[inner]])(index)


LOOKUPS = {
    "advanced": lambda i: TABLE[i],
    "scalar": lambda i: TABLE[i[0]],
    "small integers": lambda i: TABLE[i.astype("int8")],
    "after a slice": lambda i: MATRIX[1:, i],
    "scalar after a slice": lambda i: MATRIX[:, i[0]],
    "after a new axis": lambda i: MATRIX[None, :, i],
    "after a mask": lambda i: MATRIX[np.arange(5) == 2, i],
    "on two axes": lambda i: MATRIX[i, i],
    "along an axis": lambda i: pt.take_along_axis(MATRIX, i[:, None], 1),
    "vectorised": pt.vectorize(lambda i: TABLE[i], "()->()"),
    "written to": lambda i: pt.inc_subtensor(TABLE[i], 1.0),
    "data": lambda i: pytensor.shared(VALUES)[i],
    "clipped too widely": lambda i: TABLE[pt.clip(i, -4, 3)],
    "in an inner graph": wrapped,
}


@pytest.mark.parametrize("case", LOOKUPS)
def test_a_guard_breaks_just_where_numpy_raises(case):
    index = pt.tensor(dtype="int64", shape=(1,))
    safe, guards = guarded(written := LOOKUPS[case](index), ())
    for number in range(-5, 5):
        known = {index: np.array([number])}
        found = value_of(safe, known)
        assert any(value_of(guard.is_broken, known) for guard in guards) != (-3 <= number < 3)
        if -3 <= number < 3:
            np.testing.assert_array_equal(found, value_of(written, {index: np.array([number])}))


def test_interpolation_between_constant_knots_needs_no_guard():
    values = pt.tensor(shape=(3,))
    assert guarded(pt.interp(pt.tensor(shape=(1,)), VALUES, values), ())[1] == []


def test_lookups_and_their_gradients_become_machine_code():
    with pm.Model():
        gain = pm.Normal("gain", shape=3)
        y = declare(lambda t, y, mode: gain[whole(t)] - y * pt.interp(t % 2, VALUES - 1, gain))
    field = (hybrid := y.owner.op.hybrid).field
    for function in (field.forward, field.reverse):
        assert function.bound(np.ones(field.n_parameters), hybrid.input_cells).is_program


@pytest.mark.parametrize("name", ["drift", "rates"])
def test_an_input_that_ends_too_soon_is_refused_at_once(name):
    functions = {
        "drift": lambda t, y, mode: pm.Model.get_context()["dose"][whole(t)],
        "rates": lambda t, y: MATRIX.T[whole(t), :2],
    }
    with pm.Model(), pytest.raises(ValueError, match=rf"`{name}` .* out of range at t = 3.25\."):
        pm.Normal("dose", shape=3)
        declare(**{"drift": lambda t, y, mode: -y, name: functions[name]}, times=[0, 5])


def test_an_index_in_a_loop_is_refused():
    def drift(t, y, mode):
        return pytensor.scan(lambda i: TABLE[i], [whole(t)], return_updates=False)

    with pm.Model(), pytest.raises(ValueError, match="`drift` .* within a loop"):
        declare(drift)


def test_an_input_may_end_with_the_rows_but_not_before_a_forecast():
    with pm.Model() as model:
        declare(lambda t, y, mode: TABLE[whole(t)] + 10 * TABLE[-1 - whole(t)])
        trace = prior_trace(model, 1)
        np.testing.assert_allclose(trace["posterior"]["y"][0, 0], [0, 41, 63, 77])
        np.testing.assert_allclose(ssde.sample_paths(trace, [2.5, 3])["y"][0, 0], [70, 77])
        with pytest.raises(ValueError, match=r"`drift` .* out of range at t = 3.25\.") as caught:
            ssde.sample_paths(trace, [4.0])
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)  # as chains send it


@pytest.mark.parametrize("name", ["drift", "rates"])
def test_an_index_that_follows_a_parameter_stops_a_simulation(name):
    with pm.Model(), pytest.raises(ValueError, match=f"`{name}` .* out of range"):
        index = whole(pm.Uniform("place", 3, 4))
        functions = {
            "drift": lambda t, y, mode: TABLE[index] - y,
            "rates": lambda t, y: pt.ones((t.shape[0], 2)) * TABLE[index],
        }
        pm.draw(declare(**{"drift": lambda t, y, mode: -y, name: functions[name]}))


@pytest.mark.long
def test_an_index_that_follows_y_stops_all_that_takes_steps():
    with pm.Model() as model:
        gain = pm.LogNormal("gain", 0, 0.1)
        y = declare(lambda t, y, mode: gain * TABLE[whole(y)], D=0.1, init_mean=1, init_cov=0.01)
        pm.Normal("x", y, 0.1, observed=[1, 3, 7, 11])
        attempts = [
            lambda: pm.draw(y, random_seed=1),
            lambda: sample(model, 5, 5),
            lambda: ssde.decode(repeated(2, gain=1.0), progressbar=False),
            lambda: ssde.filter_forward(repeated(2, gain=1.0), progressbar=False),
        ]
        for attempt in attempts:
            with pytest.raises(ValueError, match="`drift` .* out of range at t = "):
                attempt()


@pytest.mark.long
def test_a_fit_finds_the_entries_of_an_input_that_ends_with_the_rows():
    """Each entry is the change in y over one gap, with normal noise and a normal prior."""
    with pm.Model() as model:
        dose = pm.Normal("dose", shape=3)
        y = declare(lambda t, y, mode: dose[-1 - whole(t)], D=0.25)
        pm.Normal("x", y[1:], 1e-3, observed=VALUES.cumsum())
    idata = sample(model, 300, 150)
    assert_mean(idata.posterior["dose"], VALUES[::-1] / 1.25)
    assert not [text for text in ssde.diagnose(idata, model=model).problems if "`dt`" in text]
