"""Declaring exposures: the arguments, the densities, and simulation."""

import datetime

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_ssde as ssde
from pymc_ssde.chain.routes import routes_of
from pymc_ssde.reading.processes import find_processes
from pymc_ssde.symbolic.evaluation import value_of
from pymc_ssde.symbolic.graph import values_at

import oracles
from traces import slots

TIMES, EXPOSURE = np.array([0.0, 1.0, 2.5, 3.0]), np.array([1.0, 0.5, 0.0, 0.8])
JUMPS, MODES = np.array([0.0, 0.25, 1.2, 1.4, 2.0, 3.6]), np.array([0, 1, 0, 1, 0, 1])
START = {"init_mean": 0.5, "init_cov": 1.0}


def nodes(times, exposure, **options):
    with pm.Model() as model:
        ssde.MarkovJumpProcess("z", [1, 1], times=times, exposure=exposure, max_jumps=9, **options)
    return find_processes(model)[0].rows.times


def test_the_occupancy_is_the_share_of_each_exposure():
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", [1, 1], times=TIMES, exposure=EXPOSURE)
    shares = value_of(ssde.occupancy(z), {model["z_path"]: slots(JUMPS, MODES)})
    np.testing.assert_allclose(shares[:, 0], [0.25, 0.4, 1, 0.75])
    np.testing.assert_array_equal(shares.sum(axis=1), 1)


def test_the_occupancy_follows_modes_that_are_put_in_the_place_of_z():
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", [1, 1], times=TIMES, exposure=EXPOSURE)
        pm.Deterministic("share", ssde.occupancy(z))
    fixed = pm.do(model, {"z": np.array([1, 0, 0, 1], np.int8)})
    np.testing.assert_array_equal(pm.draw(fixed["share"])[:, 1], [1, 0, 0, 1])


@pytest.mark.parametrize(
    ("times", "exposure", "options"),
    [
        (0.1 * np.arange(50), 0.1, {}),
        (np.cumsum(np.full(50, 0.1)), np.full(50, 0.1), {}),
        (1.7e9 + 0.001 * np.arange(50), 0.001, {}),
        ((500 + 0.1 * np.arange(50)).astype(np.float32), np.float32(0.1), {}),
        (pd.date_range("2024", periods=50, freq="100ms"), 0.1, {"time_unit": "s"}),
        (pd.date_range("2024", periods=50, freq="h"), pd.Timedelta("1h"), {"time_unit": "D"}),
        (
            pd.date_range("2024", periods=50, freq="h"),
            datetime.timedelta(hours=1),
            {"time_unit": "D"},
        ),
        (pd.date_range("2024", periods=50, freq="h"), np.full(50, 60, "m8[m]"), {"time_unit": "D"}),
    ],
)
def test_exposures_meet_the_next_row_in_spite_of_rounding(times, exposure, options):
    assert len(nodes(times, exposure, **options)) == 51


def test_times_that_were_written_with_few_digits_do_not_overlap():
    assert nodes(np.round(np.arange(50) / 30, 6), 1 / 30)[-1] == pytest.approx(50 / 30, abs=1e-6)


@pytest.mark.parametrize(
    ("exposure", "message"),
    [
        (-0.1, r"`exposure` must be finite and not negative, but is -0.1 in row 0"),
        ([1, 1, np.inf, 1], r"`exposure` must be finite .* in row 2 \(series 'a'\)"),
        ([1, np.nan, 1, 1], r"`exposure` is missing in row 1"),
        ([1, 1, 1], r"`exposure` has shape \(3,\), but `times` has 4"),
        (pd.Timedelta("1s"), r"`exposure` is Timedelta.*Give numbers"),
        ("1s", r"`exposure` is '1s'. Give numbers"),
        (pt.scalar(), r"`exposure` must be constant"),
    ],
)
def test_a_bad_exposure_is_named_with_its_row(exposure, message):
    with pytest.raises(ValueError, match=message):
        nodes(TIMES, exposure, series=list("abab"))


def test_the_occupancy_of_exposures_that_overlap():
    """They are tied, nested and of no length, and the two series are interleaved."""
    times, exposure = np.repeat([0, 0, 1, 1.3, 2.5], 2), np.repeat([4, 1.3, 2, 0, 0.5], 2)
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", [1, 1], times=times, exposure=exposure, series=[1, 0] * 5)
    stored = slots(np.r_[JUMPS, 0], np.r_[MODES, 1])
    shares = value_of(ssde.occupancy(z), {model["z_path"]: stored})
    np.testing.assert_allclose(shares[1::2, 0], [2.05 / 4, 0.35 / 1.3, 0.6, 1, 1])
    np.testing.assert_array_equal(shares[::2], [[0, 1]] * 5)
    np.testing.assert_array_equal(shares.sum(axis=1), 1)
    one = [0, 0, 1, 1.3, 1.3, 2.5, 3, 3, 4]
    np.testing.assert_array_equal(find_processes(model)[0].rows.times, one + one)


@pytest.mark.parametrize("times", [np.arange(90) / 3 - 6, np.round(np.arange(90) / 3, 6)])
def test_exposures_meet_later_rows_in_spite_of_rounding(times):
    assert len(nodes(times, 19 / 3)) == 90 + 19


def test_exposures_that_end_together_but_for_rounding_leave_no_gap():
    *_, one, other = nodes([0, 0.1], [0.3, 0.2])
    assert one == other == pytest.approx(0.3)


def test_the_average_over_exposures_that_overlap_is_refused():
    with pm.Model():
        z = ssde.MarkovJumpProcess(
            "z", [1, 1], times=TIMES, exposure=[1, 2.001, 1, 9], series=list("abab")
        )
        y = ssde.SwitchingSDE("y", z, A=0, b=0, D=1, **START)
        with pytest.raises(
            ValueError, match=r"average\(y\) .* overlap.* row 1 \(series 'b'\).*occupancy"
        ):
            ssde.average(y)


def test_what_has_no_exposure_has_no_occupancy_and_no_average():
    with pm.Model():
        z = ssde.MarkovJumpProcess("z", [1, 1], times=TIMES)
        y = ssde.SwitchingSDE("y", z, A=0, b=0, D=1, **START)
        for function, variable in ((ssde.occupancy, z), (ssde.average, y)):
            with pytest.raises(ValueError, match=rf"\({variable}\) needs an `exposure`, .* row 0"):
                function(variable)
        for function, other in (
            (ssde.occupancy, y),
            (ssde.occupancy, z[1:]),
            (ssde.average, z),
            (ssde.average, 2 * y),
        ):
            with pytest.raises(ValueError, match="must be the very variable"):
                function(other)


def test_the_average_is_one_variable_with_the_dims_of_y():
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", [1, 1], times=TIMES, exposure=0.2, dims="time")
        y = ssde.SwitchingSDE("y", z, A=0, b=0, D=np.eye(7), **START)
        assert ssde.average(y) is ssde.average(y) is model["y_exposure_mean"]
        with pytest.raises(ValueError, match="14 state dimensions; at most 12 .* averaged"):
            ssde.SwitchingSDE("w", z, A=0, b=0, D=np.eye(7), **START)
        with pytest.raises(ValueError, match="`exposure`"):
            ssde.GridGibbs(0.1)
    assert model.named_vars_to_dims["y_exposure_mean"] == ("time", "y_dim")


def test_the_density_of_y_with_its_means_is_that_of_a_dense_normal():
    A, b, D, exposure = (
        np.array([-0.7, 0.3]),
        np.array([1.0, -2]),
        np.array([0.2, 1.5]),
        [1, 0.5, 0.2, 0.8],
    )
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", [1, 1], times=TIMES, exposure=exposure, max_jumps=6)
        drift = pm.Normal("A", shape=2)
        ssde.average(ssde.SwitchingSDE("y", z, A=drift, b=b, D=D, **START))
    times = np.array([0, 1, 1.5, 2.5, 2.7, 3, 3.8])
    picks, starts = np.eye(14), np.array([0, 1, 3, 5])
    means = (picks[2 * starts + 3] - picks[2 * starts + 1]) / np.array(exposure)[:, None]
    picks = np.vstack([picks[2 * starts], picks[[4, 8, 12]], means])
    values = np.random.default_rng(0).normal(size=11)

    def expected(A, count=11):
        with_integral = [[[a, 0], [1, 0]] for a in A], np.c_[b, 0 * b], [np.diag([d, 0]) for d in D]
        mean, cov = oracles.dense_prior(
            times, JUMPS, MODES, *map(np.array, with_integral), [0.5, 0], np.diag([1, 0])
        )
        own = picks[:count]
        return stats.multivariate_normal.logpdf(values[:count], own @ mean, own @ cov @ own.T)

    names = ["y", "y_exposure_end", "y_exposure_mean"]
    point = dict(zip(names, np.split(values, [4, 7]), strict=True), A=A, z_path=slots(JUMPS, MODES))
    logps = model.logp([model[name] for name in names], sum=False)
    slope = pt.grad(sum(logps), model.rvs_to_values[drift])
    *found, gradient = model.compile_fn([*logps, slope], inputs=model.value_vars)(point)
    np.testing.assert_allclose(np.cumsum(found), [expected(A, count) for count in (4, 7, 11)], 1e-9)
    slopes = [(expected(A + step) - expected(A - step)) / 4e-3 for step in 2e-3 * np.eye(2)]
    np.testing.assert_allclose(gradient, slopes, atol=1e-4)


@pytest.mark.parametrize(
    ("likelihood", "route"),
    [
        (
            lambda z, s, y: pm.Normal(
                "x", (s * np.ones((4, 2))).sum(1), s[:, 0] + 1, observed=TIMES
            ),
            "OccupancyMoves",
        ),
        (
            lambda z, s, y: pm.Potential("x", pt.log(1.0 + z[1:]).sum() - (s @ [1, 2]).sum()),
            "OccupancyMoves",
        ),
        (lambda z, s, y: pm.Potential("x", -0.8 * (s @ [1, 2]).sum() / 2), "OccupancyMoves"),
        (
            lambda z, s, y: pm.Potential("x", (1.0 * z).sum() - EXPOSURE @ (s @ [1, 2])),
            "OccupancyMoves",
        ),
        (lambda z, s, y: pm.Potential("x", -(ssde.average(y()) ** 2).sum()), "LinearMoves"),
        (
            lambda z, s, y: pm.Multinomial("x", 2, s[[0, 3]], observed=[[1, 1], [0, 2]]),
            "OccupancyMoves",
        ),
        (lambda z, s, y: pm.Normal("x", s[1:, 0] - s[:-1, 0], observed=TIMES[1:]), "TiedMoves"),
        (
            lambda z, s, y: pm.Normal("x", 2 * ssde.average(y())[1:] + 1, observed=TIMES[1:]),
            "WindowMoves",
        ),
        (
            lambda z, s, y: pm.Normal("x", ssde.average(y()) + s[:, 0], observed=TIMES),
            "LinearMoves",
        ),
    ],
)
def test_each_likelihood_takes_its_route(likelihood, route):
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", [1, 1], times=TIMES, exposure=EXPOSURE)
        likelihood(z, ssde.occupancy(z), lambda: ssde.SwitchingSDE("y", z, A=0, b=0, D=1, **START))
    [found], point = routes_of(model), model.initial_point()
    assert type(found.moves).__name__ == route
    known = values_at(model.value_vars, point | {"z_path": slots(JUMPS, MODES)})
    summands = [value_of(logp, known).sum() for term in found.terms.all for logp in term.written]
    assert sum(summands) == pytest.approx(value_of(model.logp([model["x"]]), known))


def test_an_exposure_that_nothing_uses_is_pointed_out(caplog, interpreted):
    with pm.Model():
        z = ssde.MarkovJumpProcess("z", [1, 1], times=TIMES, exposure=0.2)
        pm.Normal("x", 1.0 * z, observed=TIMES)
        ssde.BFFB()
    assert "z has an `exposure`, but every likelihood takes its rows as instants" in caplog.text


def test_a_single_frame_goes_by_exposure():
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", [1, 1], times=[0], exposure=1)
        pm.Normal("x", ssde.occupancy(z) @ [0, 1], observed=[0.3])
    assert type(routes_of(model)[0].moves).__name__ == "OccupancyMoves"


def test_the_average_belongs_to_the_model_of_y():
    with pm.Model(), pm.Model("cell") as inner:
        z = ssde.MarkovJumpProcess("z", [1, 1], times=TIMES, exposure=0.2)
        y = ssde.SwitchingSDE("y", z, A=0, b=0, D=1, **START)
        with pm.Model("camera"):
            mean = ssde.average(y)
    assert mean in inner.free_RVs and mean.name == "cell::y_exposure_mean"


@pytest.mark.long
@pytensor.config.change_flags(mode="FAST_COMPILE")
def test_a_parameter_that_the_means_pin_is_not_left_to_a_step_that_holds_them(interpreted):
    """y has a density, but the decay ties its increment to its two means."""
    with pm.Model():
        decay = pm.LogNormal("decay")
        z = ssde.MarkovJumpProcess("z", [1, 1], times=TIMES, exposure=0.4)
        A = np.array([[0, 1], [0, -1]]) - decay * np.diag([1, 0])
        y = ssde.SwitchingSDE("y", z, A=pt.stack([A, A]), b=0, D=[np.diag([0, 1])] * 2, **START)
        pm.Normal("x", ssde.average(y)[:, 0], 0.3, observed=TIMES)
        with pytest.raises(ValueError, match="decay_log__ is moved with y held fixed"):
            pm.sample(5, tune=5, chains=1, step=[pm.Metropolis([decay])], progressbar=False)
