"""A trace meets a model by label, and a model with other covariates or groups is refused."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_ssde as ssde
from pymc_ssde._compat import read_trace_group, write_trace_group

from monte_carlo import assert_moments, sample
from traces import dataset_of, repeated, slots, whole_trace

pytestmark = pytest.mark.usefixtures("interpreted")

TIMES, CELL = np.tile(np.arange(4.0), 2), np.repeat(["fast", "slow"], 4)
X, DOSE = np.sin(np.arange(8.0)), np.cos(np.arange(8.0))


def declare(cells=("fast", "slow"), dose=DOSE, group=None, spread=1.0, sigma=0.5):
    code = pd.Index(cells).get_indexer(CELL)
    with pm.Model(coords={"cell": list(cells)}) as model:
        rates = pm.Gamma("rate", 2, 3, dims="cell")[:, None, None] * np.ones((2, 2))
        group = code if group is None else group
        z = ssde.MarkovJumpProcess("z", rates, times=TIMES, series=CELL, group=group)
        level = pm.Normal("offset", 0, spread, dims="cell")[code] + pm.Normal("slope") * dose
        pm.Normal("x", level + z, sigma, observed=X)
    return model


@pytest.fixture(scope="module")
def idata():
    return sample(declare(), 5, 5, nuts={"starts": 1})


def scores(idata, model):
    return ssde.compute_log_likelihood(idata.copy(), model=model).log_likelihood["x"]


def test_coordinates_in_another_order_give_the_same_results(idata):
    other = declare(cells=("slow", "fast"))
    np.testing.assert_allclose(scores(idata, other), scores(idata, declare()))
    stays = ssde.kinetics(idata, model=other)["mean_stay"].sel(group="fast").isel(mode=0)
    np.testing.assert_allclose(stays, 1 / idata.posterior["rate"].sel(cell="fast"))


@pytest.mark.parametrize(
    "change",
    [{"dose": DOSE[::-1]}, {"dose": DOSE + 0.01 * (X == 0)}, {"group": np.arange(8) % 2}],
    ids=["reversed covariate", "one entry", "groups"],
)
@pytest.mark.parametrize("function", [ssde.compute_log_likelihood, ssde.kinetics])
def test_other_covariates_and_groups_are_refused_as_plain_arrays(change, function, idata):
    with pytest.raises(ValueError, match="other covariates, groups or constants"):
        function(idata.copy(), model=declare(**change))


def test_other_priors_and_a_copy_of_the_covariate_are_accepted(idata):
    other = declare(dose=pd.Series(DOSE).to_numpy(copy=True), spread=7.0)
    np.testing.assert_array_equal(scores(idata, other), scores(idata, declare()))


def test_a_trace_that_is_too_old_to_tell_still_opens(idata):
    old, stats = idata.copy(), read_trace_group(idata, "sample_stats")
    write_trace_group(
        old, "sample_stats", stats.drop_vars(["model_fingerprint", "series_checksum"])
    )
    assert len(ssde.dwell_times(old, model=declare(dose=DOSE[::-1])))


def animals(trips, dims="animal", x=2.0):
    """A speed for each animal, and a series for each trip, which is named by animal and number."""
    trip = np.repeat(trips, 4)
    names, animal = np.unique([name[0] for name in trip], return_inverse=True)
    with pm.Model(coords={"animal": names.tolist()}) as model:
        speed = pm.Normal("speed", pm.Normal("typical"), 1, dims=dims, shape=len(names))
        times = np.tile(np.arange(4.0), len(trips))
        z = ssde.MarkovJumpProcess("z", [[0]], times=times, series=trip)
        pm.Normal("x", speed[animal] + z, 1, observed=np.full(len(trip), x))
    return model


def fitted_animals(count):
    speeds = np.broadcast_to([5.0, 6.0, 7.0], (2, count, 3))
    draws = dataset_of({"speed": speeds, "typical": np.ones((2, count))})
    return whole_trace(draws.rename(speed_dim_0="animal").assign_coords(animal=list("abc")))


@pytest.mark.parametrize("trips", [["b3"], ["b3", "b4"], ["c1", "b3", "c2", "c3"]], ids=str)
def test_further_trips_of_known_animals_get_their_fitted_draws(trips):
    speed = ssde.decode(fitted_animals(2), model=animals(trips)).posterior["speed"]
    assert (speed.sel(animal="b") == 6).all()


def test_beside_a_new_animal_a_known_one_keeps_its_draws():
    model = animals(["b3", "n1", "n2"])
    decoded = ssde.decode(fitted_animals(300), model=model, random_seed=1)
    speed = decoded.posterior["speed"]
    assert (speed.sel(animal="b") == 6).all()
    assert_moments(speed.sel(animal="n"), (1 + 8 * 2) / 9, 1 / 3)
    assert ssde.compute_log_likelihood(decoded.isel(draw=[0]), model=model) is not None


def test_values_by_series_without_labels_are_not_given_to_other_series():
    idata = sample(animals(["a", "b", "c"], dims=None), 5, 5)
    with pytest.raises(ValueError, match="speed has an entry for each series, but no labels"):
        ssde.decode(idata, model=animals(["d", "e", "f"], dims=None, x=3.0))


def test_the_tables_report_modes_that_are_coded_from_1_by_those_codes():
    with pm.Model(coords={"mode": [1, 2]}):
        ssde.MarkovJumpProcess("z", [1, 1], times=[0, 2])
        switches = ssde.switch_times(repeated(1, z_path=slots([0, 0.5], [1, 0])))
    assert switches[["from_mode", "to_mode"]].to_numpy().tolist() == [[2, 1]] * 2
