"""A formula codes new rows as it coded the fitted ones, and never runs the data."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from formulaic import model_matrix

from pymc_ssde.frames.covariates import named_columns, read_covariate
from pymc_ssde.frames.formulas import Coding, columns_used

RNG = np.random.default_rng(0)
FITTED = pd.DataFrame(
    {
        "age": RNG.uniform(20, 80, 30),
        "sex": pd.Categorical(RNG.choice(["M", "F"], 30), ["M", "F", "X"]),
        "site": pd.Categorical(np.resize(["b", "c", "a"], 30)),
        "dose": np.resize([1, 5, 5, 10], 30),
        "smokes": RNG.random(30) < 0.5,
        "body mass": RNG.normal(70, 9, 30),
    }
)
FORMULAS = [
    "scale(age) * sex + smokes",
    "center(np.log(age)) + C(dose) + site:smokes",
    "bs(age, df=5) + poly(dose, 2)",
    "cr(age, df=3, constraints='center') + C(site, contr.sum)",
    "scale(`body mass`) + Q('body mass') + I(~smokes) + I(site == 'c')",
]


def columns_of(text, data):
    available = named_columns("data", data)
    return {k: read_covariate("data", k, available[k]) for k in columns_used(text, available)}


def learn(text, data=FITTED):
    return Coding.from_bytes(Coding.learn({"": text}, columns_of(text, data)).as_bytes())


@pytest.mark.parametrize("text", FORMULAS)
def test_new_rows_get_the_columns_of_formulaic_even_alone(text):
    expected, coding = model_matrix(text, FITTED, context={}).iloc[:, 1:], learn(text)
    assert coding.terms == list(expected.columns) and coding.complaint is None
    for rows in (slice(None), slice(3, 4), slice(20, 5, -4)):
        new = FITTED[rows].astype({"sex": str, "site": object, "dose": float})
        found = coding.design("data", columns_of(text, new))
        np.testing.assert_allclose(found, expected[rows].astype(float), atol=1e-12)
    # Such data can be declared, to be coded later as the fit was.
    assert learn(text, FITTED[3:4]).kinds.keys() == coding.kinds.keys()


@pytest.mark.parametrize(
    "convert", [pl.from_pandas, pa.table, pd.DataFrame.convert_dtypes, lambda f: f.to_dict("list")]
)
def test_any_frame_will_do(convert):
    frame = FITTED.astype({"sex": str, "site": str})
    for text in FORMULAS[:2]:
        assert learn(text, convert(frame)) == learn(text, frame)


def test_small_integers_do_not_wrap_around():
    data = {"age": np.array([20, 90], np.int8)}
    found = learn("I(age**2)", data).design("data", columns_of("age", data))
    assert found.ravel().tolist() == [400, 8100]


def test_values_and_unused_names_are_plain_text(tmp_path):
    code = f"__import__('pathlib').Path({str(tmp_path / 'ran')!r}).touch()"
    data = {"site": ["A", code, "{name} + `x`"], code: [1, 2, 3]}
    coding = learn("site", data)
    assert coding.terms == [f"site[T.{code}]", "site[T.{name} + `x`]"]
    np.testing.assert_array_equal(coding.design("data", columns_of("site", data)), np.eye(3)[:, 1:])
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("text", "new", "message"),
    [
        ("site", ["d"], "category 'd' for 'site', which the fit never saw"),
        ("sex", ["X"], "category 'X' for 'sex', which the fit never saw"),
        ("C(dose)", [5, 7], r"category 7 for 'C\(dose\)', which the fit never saw"),
        ("age", ["old"], "'age', which was fitted as numbers"),
        ("smokes", [2], "'smokes', which was fitted as true or false"),
        ("bs(age, df=4)", [100], "as fitted, cannot be computed from `inputs`"),
        ("np.log(age)", [30, 0], r"'np.log\(age\)' of `formula` is -inf in row 1 of `inputs`"),
    ],
)
def test_new_values_that_the_fit_cannot_code_are_named(text, new, message):
    coding = learn(text)
    with pytest.raises(ValueError, match=message):
        coding.design("inputs", dict.fromkeys(coding.kinds, pd.Series(new)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("scale(agee)", "uses 'agee', which is no column"),
        ("age + weight", "uses 'weight', which is no column"),
        ("dose ~ age", "only the right-hand side"),
        ("age + (1 | site)", "random effect as `offset`"),
        ("age +* 2", "cannot be read"),
        ("spline(age)", "cannot be computed.*spline"),
        ("scale(age) + np.log(dose - 1)", "is -inf in row 0"),
        ("I(age - age.mean())", "when it stands alone"),
        (3, "must be text"),
    ],
)
def test_a_bad_formula_is_named(text, message):
    with pytest.raises(ValueError, match=message):
        learn(text)
