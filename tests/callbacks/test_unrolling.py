"""Programs, interpreted and as machine code, against PyTensor's evaluation of the same graphs."""

import ctypes

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.replace import graph_replace

from pymc_ssde.callbacks.machine_code import machine_code
from pymc_ssde.callbacks.unrolling import unroll
from pymc_ssde.kernels.jit.programs import run_program

REPEATED = np.array([0, 2, 2, 5])
KNOTS = np.array([-1.5, -1.0, 0.2, 0.5, 1.0, 1.1, 2.0])
EXPRESSIONS = {
    "arithmetic": lambda x: (x[0] - x * 3 + x[::-1] / x[1]) ** 2 - 1 / x + abs(x) ** x[2],
    "powers": lambda x: pt.sign(x) * x**3 + x**-4,
    "functions": lambda x: pt.stack([pt.exp(x), pt.log(x), pt.log1p(x), pt.expm1(x), pt.sqrt(x)]),
    "waves": lambda x: pt.stack([f(x) for f in (pt.sin, pt.cos, pt.tanh, pt.arctan, pt.erf)]),
    "extremes": lambda x: pt.minimum(x, x[::-1]) - pt.maximum(x, 0.3),
    "products": lambda x: x.reshape((2, 3)) @ x.reshape((3, 2)) @ x[:2],
    "logistic": lambda x: pt.stack([pt.sigmoid(400 * x), pt.softplus(400 * x), pt.softplus(x)]),
    "order": lambda x: pt.stack([x * f(x, x[0]) for f in (pt.lt, pt.le, pt.gt, pt.ge, pt.eq)]),
    "logic": lambda x: pt.where((x > 0) & ~(x[::-1] > 1) | pt.neq(x, x), x, -np.inf),
    "all, any": lambda x: pt.stack([(x > -1).all(), (x > 1).any(), pt.all([x[0] > 0, x[1] > 0])]),
    "sums": lambda x: x.reshape((2, 3)).sum(0) * x.reshape((3, 2)).prod(1) + x.max(),
    "running sums": lambda x: x.reshape((2, 3)).cumsum(1),
    "moves": lambda x: pt.concatenate([x.reshape((2, 3)).T[1:], pt.alloc(x[3], 1, 2), pt.eye(2)]),
    "set": lambda x: x[1:3].set(x[4:])[np.array([5, 0])].set(2) + x[REPEATED].sum(),
    "increase": lambda x: x[REPEATED].inc(x[:4] ** 2)[::2].inc(x[1]),
    "rounding": lambda x: pt.stack([f(3 * x) for f in (pt.floor, pt.ceil, pt.trunc)]),
    "division": lambda x: pt.stack([x % x[1], x // x[1], x // 0.1, pt.clip(x, -0.5, x[0])]),
    "integers": lambda x: pt.stack([whole(x) % -4, abs(whole(x)) // 2 * 3 - whole(x).max()]),
    "entries": lambda x: x[whole(x)] + pt.exp(x)[whole(x[0])] + pt.constant(KNOTS)[whole(x)],
    "rows": lambda x: x[::-1].reshape((3, 2))[whole(x).reshape((2, 3)) % 3],
    "their slopes": lambda x: pytensor.grad((x[whole(x)] ** 3).sum() * x[whole(x[1])], x),
    "slopes of rows": lambda x: pytensor.grad((x.reshape((3, 2))[whole(x) % 3] ** 3).sum(), x),
    "columns": lambda x: x.reshape((1, 3, 2))[:, whole(x[:4]) % 3],
    "a column set": lambda x: x.reshape((2, 3))[:, whole(x[0]) % 3].set(x[:2] ** 2),
    "searches": lambda x: pt.stack([pt.searchsorted(KNOTS, x, side) for side in ("left", "right")]),
    "interpolation": lambda x: pt.interp(x[:1], KNOTS, pt.concatenate([x, [2.0]])),
}
PRIORS = {
    "normal": lambda: pm.Normal("v", [1, 2], pm.HalfCauchy("s", 1)),
    "gamma": lambda: pm.InverseGamma("v", 2, pm.Gamma("s", 3, 1), shape=2),
    "bounded": lambda: pm.StudentT("v", 4, pm.Uniform("m", -1, 3), sigma=pm.Beta("s", 2, 3)),
    "ordered": lambda: pm.Normal("v", [0, 1, 2], transform=pm.distributions.transforms.ordered),
}


def whole(x):
    """Integers from -5 to 5."""
    return pt.switch(pt.isnan(x), 0, 6 * pt.tanh(x / 2)).astype("int64")


def both_results(program, point, length):
    registers = np.r_[point, program.registers]
    _, address = machine_code(program.lines, registers, len(point), length)
    ctypes.CFUNCTYPE(None, ctypes.c_void_p)(address)(registers.ctypes.data)
    return run_program(program.lines, np.r_[point, program.registers], length), registers[-length:]


def assert_same(flat, output, points, *most_lines):
    program = unroll(flat, output, flat.type.shape[0], *most_lines)
    assert program is not None
    own = pytensor.function([flat], output, mode="FAST_COMPILE")
    for point in points:
        with np.errstate(all="ignore"):
            expected = own(point)
        for found in both_results(program, point, len(expected)):
            np.testing.assert_allclose(found, expected, 1e-11, 1e-300)


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_an_expression_keeps_its_values(name):
    flat, rng = pt.tensor(dtype="float64", shape=(6,)), np.random.default_rng(0)
    points = [*rng.normal(size=(20, 6)), np.array([1, 1, 1, np.nan, 2, 0.5])]
    assert_same(flat, EXPRESSIONS[name](flat).astype("float64").ravel(), points, 80)


def test_an_argument_that_is_known_to_be_zero_takes_its_terms_away():
    """The term has an infinite factor here, so merely passing a zero would give NaN."""
    flat = pt.vector(shape=(3,))
    program = unroll(flat, pt.stack([flat[0] * pt.exp(flat[1]) + flat[2], flat[2] + 1]), 3)
    registers = np.r_[5.0, np.inf, 2.0, program.registers]
    _engine, address = machine_code(program.lines, registers, 3, 2, zeros=[0], unread=[1])
    unread = registers[-1]
    ctypes.CFUNCTYPE(None, ctypes.c_void_p)(address)(registers.ctypes.data)
    assert registers[-2:].tolist() == [2.0, unread]


def test_an_index_out_of_range_gives_nan():
    flat = pt.tensor(dtype="float64", shape=(6,))
    program = unroll(flat, pt.constant(KNOTS)[flat.astype("int64")], 6, 80)
    for found in both_results(program, [-8, -7, 6, 7, 1e300, np.nan], 6):
        np.testing.assert_equal(found, [np.nan, KNOTS[0], KNOTS[6], np.nan, np.nan, np.nan])


@pytest.mark.parametrize("name", PRIORS)
def test_so_do_a_prior_and_its_gradient(name):
    with pm.Model() as model:
        PRIORS[name]()
    logp = pm.pytensorf.rewrite_pregrad(model.logp())
    slopes = [slope.ravel() for slope in pytensor.grad(logp, model.value_vars)]
    start = model.initial_point()
    [output], joined = pm.pytensorf.join_nonshared_inputs(
        start, [pt.concatenate([logp[None], *slopes])], model.value_vars
    )
    flat = pt.tensor(dtype="float64", shape=(sum(value.size for value in start.values()),))
    points = np.random.default_rng(0).normal(size=(10, *flat.type.shape))
    assert_same(flat, graph_replace(output, {joined: flat}), points)


@pytest.mark.parametrize(
    "expression",
    [
        lambda x: pt.gammaln(x),
        lambda x: x.reshape((2, 3))[x.astype("int64"), x.astype("int64")],
        lambda x: (x.astype("float32") ** 2).astype("float64"),
        lambda x: abs(pt.where(x > 0, 3 + 4j, 1j)).astype("float64"),
        lambda x: x * (x > 0).sum(),
        lambda x: pt.exp(x[:, None] * np.arange(500.0)).ravel(),
    ],
    ids=["gamma", "two free indices", "single precision", "complex", "a count", "a long array"],
)
def test_anything_else_is_left_to_the_compiler(expression):
    flat = pt.tensor(dtype="float64", shape=(6,))
    assert unroll(flat, expression(flat), 6) is None
