"""What is proved about a likelihood, and the sites that are read off it."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions.dist_math import check_parameters

import pymc_ssde as ssde
from pymc_ssde.packing.packed_process import PackedProcess
from pymc_ssde.reading.plan import plan_of
from pymc_ssde.reading.terms import Kind

N = 6
C, W = np.array([[1.0, 2.0], [0.0, -1.0], [0.5, 0.5]]), np.array([0.3, -0.7])
ROWS = np.array([4, 0, 0, 2])

AFFINE = {
    "state": lambda z, y, a: y,
    "coordinate": lambda z, y, a: y[:, 1],
    "scaled": lambda z, y, a: (a * y[:, 0] - 3) / 2 - y[:, 1],
    "matrix": lambda z, y, a: y @ (a * C.T) + np.arange(3),
    "from the left": lambda z, y, a: (C @ y.T).T,
    "einsum": lambda z, y, a: pt.einsum("ij,tj->ti", a * C, y),
    "dot": lambda z, y, a: pt.dot(y, W),
    "sum": lambda z, y, a: (y * W * a).sum(axis=1),
    "some rows": lambda z, y, a: y[ROWS, 0],
    "masked rows": lambda z, y, a: y[np.arange(N) % 2 == 0],
    "reversed": lambda z, y, a: -y[::-1].ravel(),
    "stacked": lambda z, y, a: pt.stack([y[:, 0], a + y[:, 1], pt.ones(N)], axis=1),
    "level by mode": lambda z, y, a: y[:, 0] + pt.stack([a, 2 * a])[z],
    "matrix by mode": lambda z, y, a: (pt.constant(np.stack([C, -2 * C]))[z] @ y[..., None])[
        ..., 0
    ],
    "coordinate by mode": lambda z, y, a: y[np.arange(N), z],
    "switch on the mode": lambda z, y, a: pt.switch(pt.eq(z, 1), y[:, 0], a),
    "table by mode": lambda z, y, a: pt.constant(C)[:, z].T + y[:, :1],
}
BY_ROW = {
    "exponential": lambda z, y, a: pt.exp(y),
    "product": lambda z, y, a: y[:, 0] * y[:, 1],
    "clipped far away": lambda z, y, a: pt.clip(y, -1e9, 1e9),
    "switch on the state": lambda z, y, a: pt.switch(y > 1e9, 0, y),
    "reciprocal": lambda z, y, a: a / (1 + y),
    "rounded": lambda z, y, a: y.astype("int64"),
    "logsumexp": lambda z, y, a: pt.logsumexp(y, axis=-1),
    "softmax": lambda z, y, a: pt.special.softmax(y, axis=-1),
}
ACROSS_ROWS = {
    "differences": lambda z, y, a: y[1:] - y[:-1],
    "cumulative": lambda z, y, a: y.cumsum(axis=0),
    "centred": lambda z, y, a: y - y.mean(axis=0),
    "previous mode": lambda z, y, a: y[1:, 0] + pt.constant(W)[z[:-1]],
    "row by mode": lambda z, y, a: y[z],
    "sum of a selection": lambda z, y, a: y[y > 0.5].sum() + np.zeros(2),
    "count of changes": lambda z, y, a: pt.nonzero(z[1:] - z[:-1])[0].shape[0] + y[0],
    "occupancy": lambda z, y, a: y[:, 0] * y[pt.eq(z, 0)].shape[0],
}


def terms_of(mean):
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", [1, 1], times=np.arange(N) // 2, series=np.arange(N) % 2)
        y = ssde.SwitchingSDE("y", z, A=-np.eye(2), b=0, D=1, init_mean=0, init_cov=1)
        a = pm.Normal("a", 1.7)
        example = mean(*map(pt.constant, (np.zeros(N, "int8"), np.zeros((N, 2)), 1.7))).eval(
            mode="FAST_COMPILE"
        )
        pm.Normal("x", mean(z, y, a), 1.0, observed=np.arange(example.size).reshape(example.shape))
    return plan_of(model).processes[0]


@pytest.mark.parametrize(
    ("mean", "kind"),
    [
        pytest.param(mean, kind, id=name)
        for kind, means in {Kind.BY_ROW: BY_ROW, Kind.ACROSS_ROWS: ACROSS_ROWS}.items()
        for name, mean in means.items()
    ],
)
def test_what_is_not_affine_by_row_is_not_taken_for_it(mean, kind):
    assert terms_of(mean).all[-1].kind is kind


@pytest.mark.parametrize("name", AFFINE)
def test_sites_reproduce_an_affine_likelihood(name):
    terms, rng = terms_of(AFFINE[name]), np.random.default_rng(0)
    assert terms.all[-1].kind is Kind.GAUSSIAN
    packed, order = PackedProcess(terms), terms.process.timeline.order
    leaves = np.concatenate([[], *(np.ravel(terms.graph.value(leaf)) for leaf in packed.leaves)])
    sources = np.r_[leaves, packed.constants()[len(leaves) :]][packed.indices.sources]
    z, y = np.int8([0, 1, 1, 0, 0, 1]), rng.normal(size=(N, 2))
    rows = order[np.repeat(np.arange(N), np.diff(packed.indices.site_first))]
    sources = sources[z[rows] % len(sources), np.arange(len(rows))]
    means = sources[:, 1] + (sources[:, 2:4] * y[rows]).sum(1)
    expected = AFFINE[name](*map(pt.constant, (z, y, 1.7))).eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(means[np.argsort(sources[:, 0])], expected.ravel())


def small_model(likelihood, **sde):
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", [1, 1], times=np.arange(N), max_jumps=30)
        sde = {"A": -1, "b": 0, "D": 1, "init_mean": 0, "init_cov": 1, **sde}
        likelihood(z, ssde.SwitchingSDE("y", z, **sde))
    return model


def test_zero_inflated_counts_are_proposed_with_the_path():
    model = small_model(lambda z, y: pm.ZeroInflatedPoisson("x", 0.7, pt.exp(y), observed=[1] * N))
    assert plan_of(model).processes[0].all[-1].kind is Kind.BY_ROW


def test_a_check_that_ties_rows_together_is_seen():
    def never_back(z, y):
        pm.Potential("order", check_parameters(pt.zeros(N - 1), z[1:] >= z[:-1]))

    assert plan_of(small_model(never_back)).processes[0].all[-1].kind is Kind.ACROSS_ROWS


def test_a_missing_count_does_not_constrain_its_mean():
    with pytest.warns(pm.exceptions.ImputationWarning):
        counts = np.ma.masked_equal([1, 1, -1, 1, 1, 1], -1)
        terms = plan_of(small_model(lambda z, y: pm.Poisson("x", y, observed=counts))).processes[0]
    at = terms.graph.with_examples({next(iter(terms.states)): np.array([1, 1, -1, 1, 1, 1.0])})
    by_row = terms.of_kind(Kind.BY_ROW)
    assert sum(at.value(logp).sum() for term in by_row for logp in term.logps) == 5 * -1.0


def test_a_variable_that_cannot_be_drawn_is_not_integrated_out():
    model = small_model(lambda z, y: pm.CustomDist("w", y, logp=lambda w, y: -abs(w - y)))
    assert plan_of(model).processes[0].all[-1].kind is Kind.BY_ROW


def test_data_that_only_a_density_holds_are_watched():
    def by_level(z, y):
        level = pm.Data("level", [0.0, 5.0])
        pm.CustomDist("x", z, logp=lambda x, z: -((x - level[z]) ** 2), observed=np.zeros(N))

    model = small_model(by_level)
    before = plan_of(model)
    assert plan_of(model) is before
    pm.set_data({"level": [5.0, 0.0]}, model=model)
    assert plan_of(model) is not before


@pytest.mark.parametrize("fix", [lambda model, path: model, pm.do, pm.observe])
def test_an_sde_that_another_feeds_is_not_stacked_with_it(fix):
    def fed(z, y):
        ssde.SwitchingSDE("w", z, A=-1, b=y[3], D=1, init_mean=0, init_cov=1, observed=np.ones(N))

    model = small_model(fed)
    terms = plan_of(fix(model, {"z_path": model.initial_point()["z_path"]})).processes[0]
    assert [diffusion.rv.name for diffusion in terms.process.diffusions] == ["y"]
    assert terms.uses_states(*terms.of_kind(Kind.BY_ROW, Kind.ACROSS_ROWS))
