"""The two processes as PyMC distributions."""

import datetime

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats

import pymc_ssde as ssde

from monte_carlo import assert_matches_weighted, assert_moments
from oracles import dense_prior, simulate

TIMES = np.array([0.0, 0.4, 1.1, 1.3, 2.2])
RATES = np.array([[0, 0.8, 0.1], [0.5, 0, 0.0], [0.3, 1.5, 0]])
SCALAR = {
    "A": [-1.5, -1, 0],
    "b": [-1.5, 1.2, 0],
    "D": [0.1, 0.6, 1],
    "init_mean": 0.2,
    "init_cov": 0.5,
}
# The ring may start anywhere: modes 2, 0, 1 with jumps at 0.5 and 1.2.
SLOTS = np.array([[1.2, 1], [-0.3, -0.9], [-0.5, -0.2], [0, 2], [0.5, 0]])
QUICK = "FAST_COMPILE"


def build(**options):
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", RATES, times=TIMES, dims="time", **options)
        pm.Normal(
            "x", ssde.SwitchingSDE("y", z, **SCALAR), 0.3, observed=np.sin(TIMES), dims="time"
        )
    return model


@pytest.mark.long
def test_log_densities_and_gradients_compile_without_object_mode(recwarn):
    with pm.Model() as model:
        factor, slope = pm.Flat("factor"), pm.Flat("slope")
        z = ssde.MarkovJumpProcess(
            "z", factor * RATES, times=TIMES, init_probs=[0.2, 0.3, 0.5], max_jumps=3
        )
        y = ssde.SwitchingSDE("y", z, **{**SCALAR, "A": slope * np.array(SCALAR["A"])})
    gradient = model.dlogp([factor, slope, y])
    function = model.compile_fn(
        [*model.logp([model["z_path"], y], sum=False), gradient], mode="NUMBA"
    )

    def expected(point):
        rates, full = point[0] * RATES, [np.reshape(SCALAR[key], (3, 1, 1)) for key in "AbD"]
        path = np.log(0.5 * rates[2, 0] * rates[0, 1]) - rates.sum(1) @ [0.7, 1.0, 0.5]
        prior = dense_prior(
            TIMES,
            [0, 0.5, 1.2],
            [2, 0, 1],
            point[1] * full[0],
            full[1][:, 0],
            full[2],
            [0.2],
            [[0.5]],
        )
        return np.array([path, stats.multivariate_normal(*prior).logpdf(point[2:])])

    point = np.r_[1.3, 0.9, np.cos(TIMES)]
    *densities, found = function({"factor": 1.3, "slope": 0.9, "z_path": SLOTS, "y": point[2:]})
    np.testing.assert_allclose(densities, expected(point))
    slopes = [(expected(point + e) - expected(point - e)).sum() / 2e-6 for e in 1e-6 * np.eye(7)]
    np.testing.assert_allclose(found, slopes, rtol=1e-6)
    assert not [w for w in recwarn if "object mode" in str(w.message)]


@pytest.mark.compiled
def test_prior_draws_match_an_independent_simulator():
    model = build(init_probs=[0.2, 0.3, 0.5])
    prior = pm.sample_prior_predictive(4000, model=model, random_seed=1).prior
    particles = simulate(
        np.random.default_rng(0), 50_000, TIMES, RATES, **SCALAR, init_probs=[0.2, 0.3, 0.5]
    )
    equal, modes = np.zeros(50_000), np.arange(3)
    assert prior["y"].dims == prior["z"].dims == ("chain", "draw", "time")
    np.testing.assert_array_equal(prior["time"], TIMES)
    assert_matches_weighted(
        prior["z"].values[..., None] == modes, particles.z[..., None] == modes, equal
    )
    assert_matches_weighted(prior["y"], particles.y[..., 0], equal)
    assert_matches_weighted(
        (prior["z_path"][..., 0] > 0).sum("z_path_dim_0"), particles.jumps, equal
    )


def test_the_starting_point_has_a_finite_density():
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", [[0, 1], [0, 0]], times=[0, 1, 1, 3], init_probs=[0, 1])
        ssde.SwitchingSDE("y", z, A=-1, b=[0, 2], D=[1, 0], init_mean=0, init_cov=0)
    assert model.compile_logp(mode=QUICK)(model.initial_point()) == 0


@pytest.mark.parametrize(
    ("intervention", "jumps", "modes"),
    [
        ({"z_path": SLOTS}, [0, 0.5, 1.2], [2, 0, 1]),
        ({"z": np.int8([0, 0, 0, 0, 1])}, [0, 2.2], [0, 1]),
    ],
    ids=["path", "modes"],
)
def test_do_fixes_what_drives_the_sde(intervention, jumps, modes):
    model = pm.do(build(max_jumps=3), intervention)
    A, b, D = (np.reshape(SCALAR[key], (3, 1, 1)) for key in "AbD")
    mean, cov = dense_prior(TIMES, jumps, modes, A, b[:, 0], D, [0.2], [[0.5]])
    draws = pm.draw(model["y"], 2000, random_seed=1, mode=QUICK)
    assert_moments(draws[None], mean, np.sqrt(np.diag(cov)))


@pytest.mark.compiled
def test_observe_and_graphviz():
    model = pm.observe(build(), {"y": np.cos(TIMES)})
    assert [rv.name for rv in model.free_RVs] == ["z_path"]
    source = pm.model_to_graphviz(model).source
    assert all(edge in source for edge in ["z_path -> z", "z -> y", "y -> x"])


DAYS = pd.Timestamp("2024-03-30") + pd.to_timedelta([0, 12, 36, 72], "h")
ZONED = DAYS.tz_localize("UTC").tz_convert("Europe/Berlin")  # across a change of the clocks


@pytest.mark.parametrize(
    ("times", "unit"),
    [
        ([0, 12, 36, 72], None),
        (np.float32([0, 12, 36, 72]), None),
        (np.uint8([10, 22, 46, 82]), None),
        (1_700_000_000_000_000_000 + np.array([0, 12, 36, 72]), None),
        (pd.Series([0, 12, 36, 72], index=list("dcba"), dtype="Int64"), None),
        (xr.DataArray([0, 12, 36, 72]), None),
        (DAYS, "h"),
        (DAYS.to_numpy("datetime64[s]"), "60min"),
        (xr.DataArray(DAYS), "h"),
        (DAYS - DAYS[0], datetime.timedelta(hours=1)),
        (DAYS.to_period("h"), "h"),
        (pd.Series(ZONED), "h"),
        (list(ZONED.to_pydatetime()), "h"),
    ],
)
def test_times_in_any_container(times, unit):
    with pm.Model():
        z = ssde.MarkovJumpProcess("z", [[0]], times=times, time_unit=unit, dims="time")
        clock = ssde.SwitchingSDE("y", z, A=0, b=1, D=0, init_mean=0, init_cov=0)
    np.testing.assert_array_equal(pm.draw(clock, mode=QUICK), [0, 12, 36, 72])


def test_parameters_with_dims_in_lists_and_as_factors():
    with pm.Model(coords={"mode": "ab", "axis": "uv"}) as model:
        b, Q = pm.Normal("b", dims=("mode", "axis")), np.array([[1.0], [2.0]])
        z = ssde.MarkovJumpProcess(
            "z", [[0, pm.Exponential("up", 1)], [2, -2]], times=TIMES, dims="time"
        )
        y = ssde.SwitchingSDE("y", z, A=-1, b=b, Q=Q, init_mean=0, init_cov=np.eye(2))
    assert y.type.shape == (5, 2)
    assert model.named_vars_to_dims["y"] == ("time", "y_dim")
    np.testing.assert_array_equal(pm.draw(y.owner.inputs[4], mode=QUICK)[0, 1], Q @ Q.T)


def test_a_simulation_of_an_sde_that_outgrows_max_jumps_says_so():
    with pm.Model(), pytest.raises(ValueError, match="larger `max_jumps`"):
        z = ssde.MarkovJumpProcess("z", [50, 50], times=TIMES, max_jumps=3)
        pm.draw(ssde.SwitchingSDE("y", z, A=-1, b=0, D=1, init_mean=0, init_cov=1), mode=QUICK)


VECTOR = {
    "A": -np.eye(2),
    "b": np.zeros(2),
    "D": np.eye(2),
    "init_mean": np.zeros(2),
    "init_cov": np.eye(2),
}
GROUPED = np.array([RATES, RATES])


@pytest.mark.parametrize(
    ("process", "sde", "message"),
    [
        ({"times": [0, 2, 1]}, {}, "`times` must be sorted, but row 2"),
        ({"times": [0, 5, 2, 1], "series": list("abab")}, {}, "`times`.*series 'b', but row 3"),
        ({"times": [0, np.nan]}, {}, "`times` is missing in row 1"),
        ({"times": [0, np.inf]}, {}, "`times` must be finite, but row 1"),
        ({"times": []}, {}, "`times` is empty"),
        ({"times": [[0, 1]]}, {}, "`times` must have one entry per row"),
        ({"times": ["2020-01-01"]}, {}, "`times` must be numbers or datetimes"),
        ({"times": pytensor.shared(TIMES)}, {}, "`times` must be constant"),
        ({"times": DAYS}, {}, "row 0.*`time_unit`"),
        ({"times": DAYS, "time_unit": "M"}, {}, "`time_unit` must be a fixed duration"),
        ({"time_unit": "h"}, {}, "`time_unit` is for datetimes"),
        ({}, {"b": np.zeros(len(TIMES))}, "`b` has shape.*Do not index it by z"),
        ({"series": [0, 1]}, {}, "`series` has 2 entries.*row 2"),
        ({"series": [0, 0, None, 1, 1]}, {}, "`series` is missing in row 2"),
        ({"rates": [1, -2]}, {}, "`rates` must not be negative.*mode 1 to mode 0"),
        ({"rates": [1, np.nan]}, {}, "`rates` must be finite"),
        ({"rates": [1, 2, 3]}, {}, "`rates` has shape"),
        ({"rates": 1.0}, {}, "`rates` has shape"),
        ({"rates": GROUPED}, {}, "`rates` has shape.*`group`"),
        ({"rates": np.ones((65, 65))}, {}, "at most 64"),
        ({"rates": GROUPED, "group": [0, 1, 2, 0, 0]}, {}, "`group` is 2 in row 2"),
        ({"rates": GROUPED, "group": [0, 0.5, 1, 0, 0]}, {}, "`group` is 0.5 in row 1"),
        ({"rates": GROUPED, "group": [0, 1]}, {}, "`group` has 2 entries"),
        ({"rates": [1, 1], "times": [0, 8.64e7]}, {}, "`rates` imply about 8.6e.07 jumps"),
        ({"init_probs": [0.5, 0.5]}, {}, "`init_probs` has shape"),
        ({"init_probs": [0.5, 0.5, 0.5]}, {}, "`init_probs` must be non-negative and sum to 1"),
        ({"max_jumps": -1}, {}, "`max_jumps`"),
        ({"max_jumps": 10**9}, {}, "`max_jumps`"),
        ({"dims": "short"}, {}, "`dims` names 'short'"),
        ({}, {"A": [1, 2]}, "`A` has shape"),
        ({}, {"b": [[1, 2], [3]]}, "`b` must be numbers"),
        ({}, {"b": np.zeros((2, 3)), "group": [0, 0, 0, -1, 0]}, "`group` is -1 in row 3"),
        (
            {},
            {"b": np.zeros((2, 3)), "D": np.ones((3, 3)), "group": [0] * 5},
            "equally many groups",
        ),
        ({}, {"D": [1, -1, 1]}, "`D`.*negative variance"),
        ({}, {"Q": 1}, "exactly one of `D` and `Q`"),
        ({}, {"init_cov": -1}, "`init_cov`.*negative variance"),
        ({}, {**VECTOR, "b": np.zeros(3)}, "`b` has shape"),
        ({}, {**VECTOR, "D": [[1, 0.5], [0, 1]]}, "`D`.*not symmetric"),
        ({}, {**VECTOR, "init_cov": [[1, 2], [2, 1]]}, "`init_cov`.*not positive semi-definite"),
        ({}, {"A": np.eye(25), "b": 0, "D": 1}, "25 dimensions"),
        ({}, {"observed": [1, 2]}, "`observed` has shape"),
        ({}, {"observed": [1, 2, np.inf, 4, 5]}, "`observed` is infinite in row 2"),
        ({}, {"z": pt.zeros(5, "int8")}, "`z` must be the variable"),
    ],
)
def test_bad_input_is_named(process, sde, message):
    with pm.Model(coords={"short": [0, 1]}), pytest.raises(ValueError, match=message):
        z = ssde.MarkovJumpProcess("z", **{"rates": RATES, "times": TIMES, **process})
        ssde.SwitchingSDE("y", **{"z": z, **SCALAR, **sde})


@pytest.mark.long
def test_a_random_factor_is_not_taken_for_a_covariance():
    with pm.Model():
        z = ssde.MarkovJumpProcess("z", RATES, times=TIMES)
        lkj = pm.LKJCholeskyCov("lkj", n=2, eta=2, sd_dist=pm.HalfNormal.dist())
        for name, cure in {"D": "pass it as `Q`", "init_cov": "pass L @ L.T"}.items():
            with pytest.raises(ValueError, match=f"`{name}`.*not symmetric.*{cure}"):
                ssde.SwitchingSDE("y", z, **{**VECTOR, name: lkj[0]})
        with pytest.raises(ValueError, match="pass the first item as `Q`"):
            ssde.SwitchingSDE("y", z, **{**VECTOR, "D": lkj})
        assert ssde.SwitchingSDE("y", z, **{**VECTOR, "D": lkj[0] @ lkj[0].T}).ndim == 2


def test_reordered_modes_are_not_taken_for_z():
    with pm.Model(), pytest.raises(ValueError, match="`z` must be the variable"):
        z = ssde.MarkovJumpProcess("z", RATES, times=TIMES)
        ssde.SwitchingSDE("y", pm.Deterministic("w", z[[4, 3, 2, 1, 0]]), **SCALAR)


def test_a_group_that_nothing_uses_is_pointed_out():
    with pm.Model(), pytest.warns(UserWarning, match="`group` has no effect"):
        ssde.MarkovJumpProcess("z", np.ones((2, 2)), times=TIMES, group=[0, 0, 1, 1, 1])
