"""Public data sets with known answers. Run with `pytest -m slow -s` to see the figures."""

from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytest

import pymc_ssde as ssde

import public_data
from memory import peak_bytes
from scripts import run
from traces import repeated

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not public_data.FOLDER, reason=public_data.WHY_MISSING),
]


def fit(model, **options):
    """A converged trace and the posterior means of its parameters."""
    idata = pm.sample(model=model, random_seed=1, progressbar=False, **options)
    names = [rv.name for rv in model.free_RVs if rv.name not in ("z_path", "y")]
    summary = az.summary(idata, var_names=names, round_to="none")
    print(summary[["mean", "sd", "ess_bulk", "r_hat"]].to_string())
    print("jumps", idata.sample_stats["n_jumps"].mean().item())
    assert summary["r_hat"].max() <= 1.01
    return idata, summary["mean"]


def test_lion():
    _, means = fit(public_data.lion_model(), chains=4)
    reference, sd = [1.82, 0.162, 1.11, 0.0166], [0.48, 0.014, 0.10, 0.0011]
    assert (np.abs(means - reference) < 0.5 * np.array(sd)).all()


def test_fret_in_a_process_of_its_own():
    """Memory is measured for the two chains that a machine with two cores runs by default."""
    folders = [str(Path(file).parent) for file in (__file__, public_data.__file__)]
    script = f"import sys; sys.path += {folders}; import test_public_data as t; t.check_fret()"
    result = run(script)
    assert result.returncode == 0, result.stderr


def check_fret():
    _, means = fit(public_data.fret_model(), chains=2)
    np.testing.assert_allclose(means[["rates[0]", "rates[1]"]], [0.15, 0.22], rtol=0.1)
    peak = peak_bytes()
    print(f"peak memory {peak / 1e9:.2f} GB")
    assert peak < 2e9


def test_ion_channel():
    model, truth = public_data.ion_channel()
    idata, _ = fit(model)
    accuracy = (ssde.mode_probabilities(idata, model=model).values.argmax(axis=1) == truth).mean()
    print(f"labelled correctly {accuracy:.3%}")
    assert accuracy >= 0.998


@pytest.mark.parametrize(("exact", "expected"), [(True, 4908.816768), (False, 4833.006406)])
def test_the_likelihood_of_the_panel_is_that_in_the_tests_of_msm(exact, expected):
    trace = repeated(1, rates=[0.25, 0.25, 0.166, 0.166, 0.166, 0.25, 0.25])
    scores = ssde.filter_forward(trace, model=public_data.panel_model(exact_deaths=exact))
    assert -2 * scores["log_predictive"][0, 0].sum().item() == pytest.approx(expected, abs=1e-6)


def test_so_is_that_of_the_panel_with_misclassified_grades():
    model = public_data.misclassified_panel_model()
    scores = ssde.filter_forward(repeated(1, scale=1.0), model=model)["log_predictive"]
    assert -2 * scores[0, 0].sum().item() == pytest.approx(4296.915600, abs=1e-6)


def test_panel():
    """The estimates in msm's manual lie in the middle half of each posterior."""
    model = public_data.panel_model()
    idata, _ = fit(model, chains=4)
    stays = ssde.kinetics(idata, model=model)["mean_stay"][..., :3]
    print("mean stays", stays.quantile([0.025, 0.5, 0.975], ("chain", "draw")).values.round(2))
    for draws, manual in [
        (idata.posterior["rates"], [0.128, 0.0425, 0.225, 0.343, 0.040, 0.131, 0.306]),
        (stays, [5.87, 1.64, 2.29]),
    ]:
        assert (np.abs((draws.values < manual).mean((0, 1)) - 0.5) < 0.25).all()


def test_panel_by_sex():
    idata, _ = fit(public_data.panel_model("sex"), chains=4)
    low, high = idata.posterior["ratio"].quantile([0.025, 0.975], ("chain", "draw")).values
    print("hazard ratios from", low.round(2), "to", high.round(2))
    assert low.min() > 0.05 and high.max() < 20


def test_lorenz():
    """Only 0.6% of the posterior lies below 28, and it takes many draws to tell that from 0.5%."""
    idata, _ = fit(model := public_data.lorenz_model(), chains=4, draws=10_000)
    low, high = idata.posterior["theta"].quantile([0.005, 0.995], ("chain", "draw")).values
    print("99% intervals from", low.round(2), "to", high.round(2))
    assert (low < [10, 28, 8 / 3]).all() and (high > [10, 28, 8 / 3]).all()
    assert ssde.diagnose(idata, model=model).problems == []


def test_gene_single_cell():
    idata, means = fit(public_data.gene_model())
    assert (np.abs(means[["decay", "on"]] - [0.71, 2.05]) < 0.5 * np.array([0.11, 0.25])).all()
    hours, _, pulses = public_data.gene_data()
    pulses = pulses[pulses + 1.5 < hours[-1]]  # The data end half an hour into the last one.
    on = idata.posterior["z"].mean(("chain", "draw")).values
    at_start = np.interp(pulses, hours, on)
    soon_after = np.array([on[(hours > start) & (hours < start + 1.5)].max() for start in pulses])
    print("on as a pulse starts", at_start.round(2), "and soon after", soon_after.round(2))
    assert (at_start < 0.5).all()
    assert (soon_after[1:] > 0.5).all()


def test_gene_ten_cells():
    _, means = fit(public_data.hierarchical_gene_model(), draws=2000, target_accept=0.9)
    assert (np.abs(means[["cell_decay[0]", "cell_on[0]"]] - [0.71, 2.05]) < [0.11, 0.25]).all()
