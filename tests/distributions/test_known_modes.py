"""`observed` and `entered` of a jump process: how they are read, refused and predicted."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import linalg

import pymc_ssde as ssde

from monte_carlo import assert_mean, sample
from panels import generator_of
from traces import repeated, slots

NAMES, NAN = ["well", "ill", "dead"], np.nan
RATES = np.array([[0, 0.6, 0], [0.4, 0, 0.5], [0, 0, 0]])
TIMES, SERIES = np.array([0, 0, 1, 1.5, 2, 3.0]), list("ababab")
SEEN, DEAD = np.array([0, 0, NAN, 1, 2, 1]), np.array([0, 0, 0, 0, 1, 0], bool)
SETS = np.isnan(SEEN)[:, None] | (SEEN[:, None] == np.arange(3))


def declare(rates=RATES, coords=None, **changes):
    options = {"times": TIMES, "series": SERIES, "observed": SEEN, "init_probs": [0.7, 0.3, 0]}
    with pm.Model(coords=coords or {"mode": NAMES}) as model:
        ssde.MarkovJumpProcess("z", rates() if callable(rates) else rates, **options | changes)
    return model


def changed(values, row, value):
    values = np.array(values)
    values[row] = value
    return values


TEXT = ["well", "well", None, "ill", "dead", "ill"]


@pytest.mark.parametrize(
    "observed",
    [
        SEEN.tolist(),
        np.ma.masked_equal([0, 0, -1, 1, 2, 1], -1),
        pd.Series(SEEN, index=[5, 3, 1, 0, 2, 4]).astype("Int64"),
        xr.DataArray(SEEN),
        TEXT,
        pd.Series(TEXT),
        pd.Categorical(TEXT),
        SETS,
        SETS.astype(int).tolist(),
        pd.DataFrame(SETS, columns=NAMES)[NAMES[::-1]],
        xr.DataArray(SETS[:, ::-1], {"mode": NAMES[::-1]}, ["row", "mode"]),
    ],
    ids=lambda value: type(value).__name__,
)
def test_every_form_says_the_same_and_the_model_starts_where_it_is_possible(observed):
    model = declare(observed=observed, entered=DEAD)
    np.testing.assert_array_equal(model["z_path"].owner.op.known.allowed, SETS)
    assert model.coords["z_observed_row"] == (0, 1, 3, 4, 5)
    assert np.isfinite(list(model.point_logps().values())).all()


def test_parameters_that_are_labelled_by_mode_are_matched_by_name():
    rates = pd.DataFrame(RATES, NAMES, NAMES).sort_index().sort_index(axis=1)
    first = pd.get_dummies(pd.Series(pd.Categorical(["ill", "well"], NAMES[::-1]), ["b", "a"]))
    with declare(rates, init_probs=first, observed=None) as model:
        b = xr.DataArray([3.0, 1.0, 2.0], {"mode": ["dead", "well", "ill"]})
        y = ssde.SwitchingSDE("y", model["z"], A=-1, b=b, D=1, init_mean=0, init_cov=1)
    found = pm.draw([*model["z_path"].owner.inputs[1:], y.owner.inputs[3]])
    for own, expected in zip(found, [[RATES], np.eye(3)[:2], [[[1], [2], [3]]]], strict=True):
        np.testing.assert_array_equal(own, expected)


def test_the_density_demands_the_modes_and_the_entry():
    logp = declare(entered=DEAD, max_jumps=3).compile_logp()

    def at(death, fall):
        return logp({"z_path": slots([0, 0.5, death, 0, fall], [0, 1, 2, 0, 1], spare=1)})

    expected = np.log(0.7**2 * 0.6**2 * 0.5) - 0.6 * (0.5 + 1.0) - 0.9 * (1.5 + 2.0)
    assert at(2.0, 1.0) == pytest.approx(expected)
    assert at(1.9, 1.0) == at(2.0, 1.6) == -np.inf


def masked_prior():
    return pm.Gamma("rates", 0.001, 0.001, shape=(3, 3)) * (RATES > 0)


def by_mean_stays():
    return RATES / pm.LogNormal("stay", shape=(3, 1))


def flat_prior():
    return pt.zeros((3, 3))[np.nonzero(RATES)].set(pm.HalfFlat("rates", shape=3))


REVIVED = {"observed": changed(SEEN, 3, 2)}
BAD = {
    r"'ill' in row 5 \(series 'b'\), but `rates` forbid every way there": REVIVED,
    r"row 5 \(series 'b'\), but `rates` forbid every": REVIVED | {"rates": masked_prior},
    r"row 5 \(series 'b'\), but `rates`": REVIVED | {"rates": by_mean_stays},
    r"row 5 \(series 'b'\), but `rates` forbid": REVIVED | {"rates": flat_prior},
    r"row 4 \(series 'a'\).*first such row alone": {
        "observed": changed(SEEN, 2, 2),
        "entered": DEAD,
    },
    r"'dead' in row 1 \(series 'b'\), but `init_probs`": {"observed": changed(SEEN, 1, 2)},
    r"row 3 \(series 'b'\).*same time": {"times": changed(TIMES, 3, 0)},
    r"row 4 \(series 'a'\).*straight from mode 'well'": {
        "observed": changed(SEEN, 2, 0),
        "entered": True,
    },
    r"is 3.0 in row 4 \(series 'a'\).*from 0": {"observed": changed(SEEN, 4, 3)},
    r"is -1.0 in row 2 \(series 'a'\).*NaN": {"observed": changed(SEEN, 2, -1)},
    r"is 0.5 in row 2 \(series 'a'\)": {"observed": changed(SEEN, 2, 0.5)},
    r"is inf in row 2 \(series 'a'\)": {"observed": changed(SEEN, 2, np.inf)},
    r"'Ill' in row 3 \(series 'b'\).*called": {"observed": changed(TEXT, 3, "Ill")},
    r"no mode in row 3 \(series 'b'\)": {"observed": changed(SETS, 3, False)},
    r"true or false throughout, but row 3": {"observed": changed(1.0 * SETS, 3, 0.5)},
    r"`observed` has shape \(5,\)": {"observed": SEEN[1:]},
    r"`observed` has shape \(6, 2\)": {"observed": SETS[:, 1:]},
    r"`observed` has shape that varies": {"observed": [[0], [0, 1], 0, 1, 2, 1]},
    r"`observed` must be constant": {"observed": pt.vector()},
    r"true in row 1 \(series 'b'\), which is its first": {"entered": changed(DEAD, 1, True)},
    r"true in row 2 \(series 'a'\).*single mode": {"entered": changed(DEAD, 2, True)},
    r"true in row 4 \(series 'a'\).*single mode": {"observed": None, "entered": DEAD},
    r"true in row 4 \(series 'a'\).*same time": {"times": changed(TIMES, 2, 2), "entered": DEAD},
    r"`entered` must be true or false, but is 2 in row 4": {"entered": 2 * DEAD},
    r"`entered` has shape \(\).*comparison": {"entered": 2},
    r"but is nan in row 3.*false where": {"entered": changed(1.0 * DEAD, 3, NAN)},
    r"`observed` has the columns": {"observed": pd.DataFrame(SETS, columns=["s_0", "s_1", "s_2"])},
    r"`max_jumps` is 2, but `observed` takes 3": {"max_jumps": 2},
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        declare(**BAD[message])


def test_rates_that_only_some_values_of_the_prior_allow_are_not_refused():
    def rates():
        return RATES * pm.Bernoulli("on", 1e-6) * pt.maximum(pm.Normal("size"), 0)

    assert "z_observed" in declare(rates).named_vars


def test_the_rates_of_a_group_decide_what_can_follow_its_rows():
    rates = np.stack([RATES, 0 * RATES])
    assert declare(rates, group=[0, 0, 0, 1, 1, 1])
    with pytest.raises(ValueError, match=r"row 3 \(series 'b'\)"):
        declare(rates, group=[0, 1, 0, 0, 0, 0])


def modes_read(names, observed):
    rows = {"times": np.arange(len(observed)), "series": None, "init_probs": None}
    model = declare(np.ones((3, 3)), {"mode": names}, observed=observed, **rows)
    return model["z_path"].owner.op.known.allowed.argmax(axis=1).tolist()


@pytest.mark.parametrize(
    ("names", "observed"),
    [
        ([1, 2, 3], [1, 2, 3, NAN]),
        ([1, 2, 3], [0, 1, 2, NAN]),
        ([1, 2, 3], ["1", "2", "3", None]),
        (["1", "2", "3"], [1, 2, 3, 1]),
        ([0.5, 1.5, 2.5], [0.5, 1.5, 2.5, 0.5]),
        ([2, 1, 0], pd.Categorical([2, 1, 0, 2], [2, 1, 0])),
    ],
)
def test_numbers_are_labels_or_positions_whichever_fits(names, observed):
    assert modes_read(names, observed) == [0, 1, 2, 0]


@pytest.mark.parametrize("names", [[1, 2, 3], ["1", "2", "3"], [2, 1, 0]])
def test_numbers_that_fit_both_ways_are_refused_with_cures_that_work(names):
    for observed in ([1, 2], [1.0, 2.0, NAN], pd.Categorical([1, 2])):
        with pytest.raises(ValueError, match="`observed` holds.*as text.*Categorical"):
            modes_read(names, observed)
    labels = names[:2]
    assert modes_read(names, list(map(str, labels))) == [0, 1]
    assert modes_read(names, pd.Categorical(labels, names)) == [0, 1]


@pytest.mark.parametrize("names", [NAMES, [10, 20, 30]])
def test_numbers_for_named_modes_that_may_count_from_one_are_refused(names):
    for observed in ([1, 2, 1], [2.0, NAN, 1.0], pl.Series([1, None, 2]), pd.Categorical([1, 2])):
        with pytest.raises(ValueError, match="`observed` holds.*count from 1.*by their names"):
            modes_read(names, observed)
    assert modes_read(names, names[1:]) == [1, 2]
    assert modes_read(names, [0, 2]) == [0, 2]


@pytest.mark.parametrize("names", [NAMES, [0, 1, 2], [1, 2, 3], ["1", "2", "3"], [30, 10, 20]])
def test_the_columns_of_allowed_modes_are_matched_by_label(names):
    order = [2, 0, 1]
    labels, flags = [names[k] for k in order], np.eye(3, dtype=bool)[:, order]
    columns = dict(zip(map(str, labels), flags.T, strict=True))
    for observed in (
        pd.DataFrame(flags, columns=labels).convert_dtypes(),
        pd.DataFrame(columns),
        pl.DataFrame(columns),
        pa.table(columns),
        xr.DataArray(flags, {"mode": labels}, ["row", "mode"]).T,
        pl.Series("state", names).to_dummies(),
        pl.DataFrame(np.eye(3)),
    ):
        assert modes_read(names, observed) == [0, 1, 2]


@pytest.mark.parametrize(
    ("names", "columns"), [([2, 1, 0], None), ([1, 2, 3], [1, 2, 4]), (NAMES, [3, 1, 2])]
)
def test_columns_that_do_not_tell_the_modes_are_refused(names, columns):
    with pytest.raises(ValueError, match="`observed` has the .*columns"):
        modes_read(names, pd.DataFrame(np.eye(3), columns=columns))


def test_when_the_rows_are_a_list_of_every_jump():
    def is_complete(observed, entered, series=None):
        rows = {"times": np.arange(len(observed)), "series": series}
        return declare(observed=observed, entered=entered, **rows)["z_path"].owner.op.rows.complete

    assert is_complete([0, 1, 0], [False, True, True]) and is_complete([0, 1, 1], True)
    assert not is_complete([0, 2, 0, 2], [False, True] * 2, [0, 0, 1, 1])
    assert not is_complete([0, 1, NAN, 0], [False, True, False, True])
    with pytest.warns(UserWarning, match="pass entered=True"):
        assert not is_complete([0, 1, 0, 0], [False, True, True, False])


def test_the_default_room_holds_all_known_jumps_whatever_the_prior():
    model = declare(
        [1e-4, 1e-4],
        times=np.arange(3000),
        series=None,
        observed=np.arange(3000) % 2,
        init_probs=None,
    )
    assert (model.initial_point()["z_path"][:, 1] >= 0).sum() == 3000


def test_other_ways_to_give_the_modes_point_here():
    with declare(observed=None) as model:
        ssde.SwitchingSDE("y", model["z"], A=-1, b=0, D=1, init_mean=0, init_cov=1)
    with pytest.raises(ValueError, match="Declare it with `observed=`"):
        sample(pm.observe(model, {"z": np.zeros(6, np.int8)}), 2, 2, 1)
    with pytest.raises(ValueError, match="with `observed`, and NaN"):
        sample(pm.do(model, {"z": np.int8([0, 0, -1, 1, 2, 1])}), 2, 2, 1)


def chances_by_row():
    return np.array([[0.7, 0.3, 0] @ linalg.expm(generator_of(RATES) * t) for t in TIMES])


def test_the_prior_ignores_the_data_and_draws_them_along_with_z():
    prior = pm.sample_prior_predictive(1500, model=declare(entered=DEAD), random_seed=1)
    drawn, rows = prior.prior_predictive["z_observed"].values, [0, 1, 3, 4, 5]
    np.testing.assert_array_equal(drawn, prior.prior["z"].values[..., rows])
    np.testing.assert_array_equal(prior.observed_data["z_observed"], SEEN[rows])
    assert_mean(drawn[..., None] == np.arange(3), chances_by_row()[rows])


def test_posterior_predictive_draws_are_new_paths_and_no_copies_of_the_data():
    """They need no room for jumps. Beside a z that is drawn anew, they are that z."""
    model = declare(lambda: RATES * pm.Exponential("scale"), entered=DEAD, max_jumps=3)
    start = model.initial_point()["z_path"]
    trace = repeated(600, scale=1.0, z_path=start)
    found = pm.sample_posterior_predictive(trace, model, random_seed=1, progressbar=False)
    drawn = found.posterior_predictive["z_observed"].values
    assert_mean(drawn[..., None] == np.arange(3), chances_by_row()[[0, 1, 3, 4, 5]])
    model = declare(lambda: RATES * pm.Exponential("scale"), entered=DEAD, max_jumps=60)
    anew = ssde.parameters(repeated(20, scale=1.0))
    both = pm.sample_posterior_predictive(
        anew, model, var_names=["z", "z_observed"], progressbar=False
    ).posterior_predictive
    np.testing.assert_array_equal(both["z_observed"], both["z"].values[..., [0, 1, 3, 4, 5]])


def test_a_draw_of_a_set_is_the_rows_own_or_else_the_modes_that_look_alike():
    sets = np.array([[1, 1, 0, 0], [0, 0, 1, 0], [1, 1, 1, 0]], bool)
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", np.ones((4, 4)), times=[0, 1, 2], observed=sets)
    modes, drawn = pm.draw([z, model["z_observed"]], 60, random_seed=1)
    others = np.array([[1, 1, 0, 0], [1, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    expected = np.where(sets[np.arange(3), modes][..., None], sets, others[modes])
    np.testing.assert_array_equal(drawn, expected)
    assert len(np.unique(drawn[:, 1], axis=0)) == 3
