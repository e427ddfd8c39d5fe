"""A HybridSDE against exact posteriors, through a bare pm.sample()."""

import numpy as np
import pytest

import pymc_ssde as ssde

from cases import NONLINEAR, assert_reference, hybrid_model, load
from monte_carlo import STANDARD_ERRORS, sample

pytestmark = [
    pytest.mark.long,
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
]


def error(case, posterior):
    """In posterior standard deviations: of the mean of y, or else of the first free parameter."""
    expected = case["expected"]
    if "y_mean" not in expected:
        first = expected[next(iter(case["lognormal_priors"]))]
        return abs(posterior["free0"].mean() - first["mean"]) / first["sd"]
    misses = (posterior["y"].values.mean((0, 1)) - expected["y_mean"]) / expected["y_sd"]
    return np.sqrt(np.mean(misses**2))


@pytest.mark.parametrize("name", NONLINEAR)
def test_short_steps_give_the_exact_posterior(name):
    case = load(name)
    idata = sample(model := hybrid_model(case, 0.04), 500, 200)
    assert_reference(case, idata.posterior)
    assert not [text for text in ssde.diagnose(idata, model=model).problems if "`dt`" in text]


@pytest.mark.slow
@pytest.mark.parametrize("name", NONLINEAR)
def test_the_error_falls_with_dt(name):
    """Run it with -s to see the figures."""
    case, errors = load(name), []
    for dt in (0.65, 0.16, 0.04):
        posterior = sample(hybrid_model(case, dt), 5000).posterior
        errors.append(float(error(case, posterior)))
    print(name, np.round(errors, 3))
    assert_reference(case, posterior)
    assert errors[0] > 2 * max(errors[1:])


def test_long_steps_are_biased_and_the_user_is_told_what_to_choose(caplog):
    case = load("double_well")
    idata = sample(model := hybrid_model(case, 1.0), 400, 200, compute_convergence_checks=True)
    with pytest.raises(AssertionError, match="standard errors"):
        assert_reference(case, idata.posterior)
    [advice] = [text for text in ssde.diagnose(idata, model=model).problems if "`dt`" in text]
    assert advice in caplog.text and "misjudge `drift`" in advice
    assert 0.01 <= float(advice.partition("dt=")[2].partition(",")[0]) <= 0.05


@pytest.mark.parametrize(
    "name",
    ["three_mode_cycle", "small_diffusion", "noise_by_mode", "poisson_counts"]
    + ["missing_values", "planar_partly_observed", "unknown_noise"],
)
def test_a_linear_drift_is_exact_at_any_dt(name):
    case = load(name)
    model = hybrid_model(case, 0.3 if name == "unknown_noise" else 10.0)
    # With a small diffusion, a quarter of a variance can come from visits that few draws have.
    idata = sample(model, 4000 if name == "small_diffusion" else 600, 200)
    assert_reference(case, idata.posterior)
    assert not [text for text in ssde.diagnose(idata, model=model).problems if "`dt`" in text]


@pytest.mark.parametrize("dt", [0.03, 1.0])
def test_so_is_its_average_over_an_exposure_of_any_number_of_steps(dt):
    case = load("motion_blur")
    assert_reference(case, sample(hybrid_model(case, dt), 600, 200).posterior)


@pytest.mark.parametrize("name", ["dosed_cells", "growing_noise", "motion_blur"])
def test_the_particle_filter_finds_the_evidence(name):
    case = load(name)
    model = hybrid_model(case, 0.02)
    found = ssde.filter_forward(sample(model, 4, 0, 1), model=model, random_seed=0, tolerance=0.25)
    totals, errors = found["log_predictive"].values[0].sum(1), found["monte_carlo_error"].values
    assert (
        abs(totals.mean() - case["expected"]["log_evidence"]) < STANDARD_ERRORS * errors.mean() / 2
    )


def test_units_and_offsets_change_nothing():
    case, change = load("unknown_well"), {"shift": 1e9, "unit": 1e5}
    model = hybrid_model(case, 0.05, clock=1e-6, **change)
    assert_reference(case, sample(model, 400, 200).posterior, **change)
