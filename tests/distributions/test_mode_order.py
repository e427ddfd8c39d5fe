"""Parameters that are labelled by mode reach the modes that they are labelled with."""

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr

import pymc_ssde as ssde

NAMES, ORDER = ["well", "ill", "dead"], [2, 0, 1]
RATES, SHARES = np.array([[0, 1, 2], [3, 0, 4], [5, 6, 0.0]]), np.array([0.5, 0.3, 0.2])
SHUFFLED = RATES[np.ix_(ORDER, ORDER)]
any_names = pytest.mark.parametrize("names", [NAMES, [0, 1, 2], [1, 2, 3]], ids=str)


def model_of(names):
    other = [names[k] for k in ORDER]
    return pm.Model(coords={"mode": names, "from": other, "to": other, "some": [*other[:2], "x"]})


def law(rates=RATES, **options):
    ssde.MarkovJumpProcess("z", rates, times=[0, 1], **options)
    return pm.draw(pm.modelcontext(None)["z_path"].owner.inputs[1:], random_seed=0)


def drift(b, **options):
    z = ssde.MarkovJumpProcess("z", RATES, times=[0, 1])
    sde = {"A": -1, "D": 1, "init_mean": 0, "init_cov": 1, **options}
    return pm.draw(ssde.SwitchingSDE("y", z, b=b, **sde).owner.inputs[3], random_seed=0)


@any_names
@pytest.mark.parametrize(
    "rates",
    [
        lambda other: pd.DataFrame(SHUFFLED, other, other),
        lambda other: xr.DataArray(SHUFFLED, {"from": list(other), "to": list(map(str, other))}),
        lambda other: pm.Data("q", SHUFFLED, dims=("from", "to")),
        lambda other: pm.Data("q", RATES[:, ORDER], dims=("mode", "to")),
        lambda other: pt.exp(pm.Normal("q", np.log(SHUFFLED + 1), 1e-12, dims=("from", "to"))) - 1,
        lambda other: pm.Data("q", SHUFFLED, dims=("from", "to"))[[0], [0]].set(0),
    ],
)
def test_rates(names, rates):
    with model_of(names) as model:
        np.testing.assert_allclose(law(rates(pd.Index(model.coords["to"])))[0], [RATES])


@any_names
def test_grouped_parameters_and_first_modes(names):
    rows = {"group": [0, 1], "series": ["a", "b"]}
    first = pl.DataFrame({str(names[k]): [SHARES[k]] * 2 for k in ORDER})
    with model_of(names):
        table = pm.Data("q", np.stack([2 * SHUFFLED, SHUFFLED]), dims=(None, "from", "to"))
        rates, probs = law(table[np.array([1, 0])], init_probs=first, **rows)
    np.testing.assert_allclose(rates, [RATES, 2 * RATES])
    np.testing.assert_allclose(probs, [SHARES] * 2)
    with model_of(names):
        np.testing.assert_allclose(drift(first, group=[0, 1])[..., 0], [SHARES] * 2)


@any_names
def test_counts_in_the_order_of_their_size(names):
    shares = pd.Series(np.repeat(names, [3, 2, 5])).value_counts(normalize=True)
    with model_of(names):
        np.testing.assert_allclose(law(init_probs=shares)[1], [[0.3, 0.2, 0.5]])
    with model_of(names):
        np.testing.assert_allclose(drift(shares).ravel(), [0.3, 0.2, 0.5])


def test_only_axes_that_run_over_the_modes_are_matched():
    with model_of([1, 2, 3]):
        first = pd.DataFrame([[1, 0, 0], [0, 1, 0]], index=[5, 1])
        np.testing.assert_allclose(law(init_probs=first, series=[1, 5])[1], first[::-1])
    with model_of([1, 2, 3]):
        by_axis = pd.Series(SHARES, [3, 2, 1])
        np.testing.assert_allclose(drift(by_axis[:2], A=-np.eye(2))[0], [SHARES[:2]] * 3)


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: drift(pd.Series(SHARES, ["ill", "well", "Dead"])), "`b` has the labels"),
        (lambda: drift(pm.Normal("b", dims="some")), "`b` has the labels"),
        (lambda: drift(pm.Normal("a", dims="to") + pm.Normal("b", dims="mode")), "`b` combines"),
        (lambda: drift(pd.DataFrame(RATES, columns=NAMES), A=-np.eye(3)), "`b`.*Transpose"),
        (lambda: law(pd.DataFrame(RATES, columns=NAMES[::-1])), "`rates`.*either order"),
        (lambda: law(pl.DataFrame(RATES, NAMES[::-1])), "`rates`.*either order"),
        (lambda: law(pm.Data("q", RATES, dims=("from", None))), "`rates`.*either order"),
    ],
)
def test_labels_that_do_not_tell_the_order_are_refused(declare, message):
    with model_of(NAMES), pytest.raises(ValueError, match=message):
        declare()


def test_the_two_rates_of_two_modes():
    coords = {"mode": ["off", "on"], "jump": ["on", "off"]}
    with pm.Model(coords=coords):
        assert law(pd.Series({"on": 2.0, "off": 1.0}))[0].tolist() == [[[0, 1], [2, 0]]]
    with pm.Model(coords=coords), pytest.raises(ValueError, match="`rates`.*left or.*entered"):
        law(pm.Exponential("rate", 1, dims="jump"))
