"""The density and gradient without an SDE, against matrix exponentials and differences."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_ssde as ssde
from pymc_ssde.chain.routes import routes_of
from pymc_ssde.kernels.ctmc.paths import modes_at_rows

from panels import panel_scores

N, W = 150, np.array([0.3, -0.5, 0.2])
BASE = np.array([[0, 0.9, 0.1, 0], [0.5, 0, 0.7, 0.2], [0.8, 0, 0, 0.4], [0, 0.3, 0, 0]])


def opened(model):
    step, [route] = ssde.MarginalNUTS(model=model), routes_of(model)
    current = route.open(model.initial_point() | {"w": W}, step._chain)
    route.start(current, np.random.default_rng(0), True)
    return route, current, step._updates[0].samplers[0]


def assert_density(density, expected):
    [level], [gradient] = density(W[None])
    assert level == pytest.approx(expected(W), rel=1e-12)
    differences = [(expected(W + h) - expected(W - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(gradient, differences, 1e-5)


@pytest.mark.parametrize(
    ("by_row", "longest", "unknown", "others"),
    [
        (True, 20, 0.0, None),
        (False, 20, 0.2, None),
        (True, 1000, 0.2, "normal"),
        (True, 20, 0.2, "normal"),
        (True, 20, 0.1, "tied"),
    ],
)
def test_modes_that_are_mostly_known(by_row, longest, unknown, others, interpreted):
    """Gaps repeat or have rates of their own, and the longest may be too long for the series."""
    rng, series = np.random.default_rng(0), np.arange(N) % 5
    times = np.cumsum(rng.integers(1, 3, N) / 16 + longest * (np.arange(N) == N - 2))
    modes, entered = rng.integers(4, size=N), (rng.random(N) < 0.3) & (np.arange(N) >= 5)
    hidden = (rng.random(N) < unknown) & ~entered & (np.arange(N) % (N - 10) > 10)
    hidden[0], seen, group = unknown > 0, np.arange(0, N, 3), np.arange(N) * by_row
    allowed = (modes[:, None] == np.arange(4)) | (hidden[:, None] & (rng.random((N, 4)) < 0.8))
    slopes, x = rng.normal(0, 0.5, (group.max() + 1, 4, 4)), rng.normal(modes)

    def parts(w, xp):
        start = xp.exp(w[1] * np.arange(4))
        return BASE * xp.exp(slopes * w[0]), start / start.sum(), w[2] * np.arange(4)

    with pm.Model() as model:
        rates, start, level = parts(pm.Flat("w", shape=3), pt)
        rows = {"times": times, "series": series, "group": group, "entered": entered}
        z = ssde.MarkovJumpProcess("z", rates, init_probs=start, observed=allowed, **rows)
        if others == "normal":
            pm.Normal("x", level[z[seen]], 1.5, observed=x[seen])
        if others == "tied":  # Known rows are tied within a series, and from one to the next.
            pm.MvNormal("x", level[z[seen], None], [[1.5**2]], observed=x[seen, None])
            pm.Potential("tie", level[z[[-1, -4]]] * (1 + z[[-6, 2]]))

    def expected(w):
        rates, start, level = parts(w, np)
        table, tie = 1.0 * allowed, level[modes[[-1, -4]]] @ (1 + modes[[-6, 2]])
        table[seen] *= stats.norm.pdf(x[seen, None], level, 1.5) if others else 1
        return panel_scores(times, series, rates[group], start, table, entered).sum() + tie * (
            others == "tied"
        )

    route, current, sampler = opened(model)
    assert (0 < len(route.layout.packed.split_tables.rest.gaps.before) < N) == (unknown > 0)
    assert_density(sampler.density(current, summed=True), expected)


def test_known_modes_refuse_a_negative_rate_that_no_gap_has(interpreted):
    with pm.Model() as model:
        rates = (1 + pm.Flat("w", shape=3))[:, None, None] * (1 - np.eye(2))
        ssde.MarkovJumpProcess("z", rates, times=[0, 1, 2], group=[0, 1, 2], observed=[0, 1, 1])
    _, current, sampler = opened(model)
    levels, _ = sampler.density(current, summed=True)(np.array([[1.0, 1, 1], [1, 1, -2]]))
    assert levels[0] > -np.inf == levels[1]


@pytest.mark.parametrize("origin", [0.0, 2.0**20])
def test_normal_observations_in_groups(origin, interpreted):
    """One variable has a level by series and mode, and another a mean of its own in each row."""
    rng, series, times = np.random.default_rng(1), np.arange(N) % 3, np.arange(N) / 10
    levels, x, u = rng.normal(size=(3, 4)), origin + rng.normal(size=N), rng.normal(size=N)

    def parts(w, xp):
        return origin + w[0] * levels, xp.exp(w[1] * np.arange(4) / 2), w[2] * times

    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", BASE, times=times, series=series)
        level, sigma, trend = parts(pm.Flat("w", shape=3), pt)
        pm.Normal("x", level[series, z], sigma[z], observed=x)
        pm.Normal("u", trend, sigma[z] * 4, observed=u)

    def logs(w):
        level, sigma, trend = parts(w, np)
        of_x = stats.norm.logpdf(x[:, None], level[series], sigma)
        return of_x + stats.norm.logpdf(u[:, None], trend[:, None], 4 * sigma)

    def summed(w):
        return panel_scores(times, series, [BASE] * N, [0.25] * 4, np.exp(logs(w)), [0] * N).sum()

    route, current, sampler = opened(model)
    assert len(route.layout.packed.tables.groups.rows) == 2 * N
    assert_density(sampler.density(current, summed=True), summed)
    modes = modes_at_rows(current.path, route.process.rows)[route.process.timeline.rank]
    density, assumed = sampler.density(current), np.zeros(3)
    of_path = density(assumed[None])[0][0] - logs(assumed)[np.arange(N), modes].sum()
    assert len(set(modes)) == 4
    assert_density(density, lambda w: of_path + logs(w)[np.arange(N), modes].sum())
