"""`diagnose` and the warning of `pm.sample`, on fits whose troubles are known."""

import functools

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import signal, stats
from scipy.special import logsumexp

import pymc_ssde as ssde
from pymc_ssde.chain.initialisation.secondary_peaks import SecondaryPeak

from monte_carlo import sample
from oracles import hidden_markov_smoother
from peaks import WRONG_WAY, ordered_levels, two_peaks
from traces import dataset_of, posterior_of, whole_trace, without

X = np.random.default_rng(0).normal(np.repeat([-1, 1, -1, 1], 10), 0.4)
STAYING = {"nuts": {"starts": 1}}


def two_levels(means):
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", [0.1, 0.1], times=np.arange(40))
        pm.Normal("x", pm.Normal("level", means, 2)[z], 0.4, observed=X)
    return model


@pytest.fixture(scope="module")
def healthy():
    model = two_levels([0, 0])
    return model, sample(model, 600, 100, initvals={"level": [-1, 1]})


def test_a_healthy_fit_passes_in_a_few_lines(healthy):
    model, idata = healthy
    for trace in (idata, without(idata, "z"), posterior_of(idata).sel(chain=[1])):
        report = ssde.diagnose(trace, model=model)
        assert report.ok and report.problems == [] and len(str(report).splitlines()) < 8
    assert ssde.diagnose(idata, model=model).chains.index.tolist() == [0, 1]
    with pytest.raises(ValueError, match="too short to compare"):
        ssde.diagnose(posterior_of(idata).isel(draw=[0, 1]), model=model)


def test_labels_are_told_from_peaks_and_pm_sample_warns(healthy, caplog):
    model, starts = healthy[0], [{"level": [-1, 1]}, {"level": [1, -1]}]
    for initvals, warns in ((starts[0], False), (starts, True)):
        idata = sample(
            model, 600, 100, initvals=initvals, compute_convergence_checks=True, **STAYING
        )
        assert ("The modes of z have not mixed" in caplog.text) == warns
    [problem] = (report := ssde.diagnose(idata, model=model)).problems
    assert "only in their labels" in problem and "relabel" in problem and not report.ok
    assert ssde.diagnose(ssde.relabel(idata, model=model), model=model).ok


def test_labels_that_relabel_cannot_mend_are_still_told_from_peaks():
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", [0.1, 0.1], times=np.arange(40))
        pm.Normal("x", pm.math.where(z, pm.Normal("one"), pm.Normal("other")), 0.4, observed=X)
    starts = [{"one": -1, "other": 1}, {"one": 1, "other": -1}]
    [problem] = ssde.diagnose(
        sample(model, 200, 50, initvals=starts, **STAYING), model=model
    ).problems
    assert "only in their labels" in problem and "relabel cannot" in problem


def test_peaks_are_ranked_by_their_evidence():
    model, right = ordered_levels(), {"level": [-1, 1], "gain": [2, -2]}
    idata = sample(model, 300, 200, chains=3, initvals=[WRONG_WAY, right, WRONG_WAY], **STAYING)
    report = ssde.diagnose(idata, model=model)
    assert report.chains["peak"].tolist() == [1, 0, 1] and len(str(report).splitlines()) <= 12
    assert "2 different peaks, by log evidence: chain 1 (" in report.problems[0]


def test_a_peak_that_the_draws_leave_out_is_reported(monkeypatch):
    model, _ = two_peaks("two_peaks")
    monkeypatch.setattr("pymc_ssde.chain.peaks.visiting.jumped", lambda *arguments: None)
    report = ssde.diagnose(sample(model, 300, 100), model=model)
    [problem] = report.problems
    assert "another peak" in problem and "No jump to it was accepted" in problem
    assert report.chains["missed_peak"].max() == pytest.approx(0.274795 / 0.725205, rel=0.1)


@pytest.mark.long
def test_a_model_that_cannot_jump_between_its_peaks_says_why():
    model, _ = two_peaks("two_peaks_with_sde", functools.partial(pm.StudentT, nu=30), sigma=0.2)
    report = ssde.diagnose(sample(model, 200, 100, chains=1), model=model)
    assert any("a likelihood of y that is not normal" in own for own in report.problems)


def test_a_numbering_that_chains_cannot_jump_to_is_reported():
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", [0.1, 0.1], times=np.arange(40))
        level = pm.math.where(z, pm.Normal("one", 0.3), pm.Normal("other", -0.3))
        pm.Normal("x", level, 0.4, observed=X)
    report = ssde.diagnose(sample(model, 200, 50), model=model)
    [problem], gap = report.problems, np.ptp([X[X > 0].mean(), X[X < 0].mean()])
    assert "a variable of their own" in problem
    np.testing.assert_allclose(report.chains["missed_peak"], np.exp(-0.6 * gap), rtol=0.1)


def test_a_second_peak_that_the_chain_visits_is_not_missed():
    own, other = (np.eye(2)[np.repeat(modes, 5)] for modes in ([0, 0, 1], [1, 0, 0]))
    found = SecondaryPeak.beside(own, other, 0.0)
    assert found.weight == 1 and found.holds(np.repeat([0, 1, 1], 5))
    assert not found.holds(own.argmax(1))


def test_the_evidence_of_a_peak_is_its_integral():
    """Rates that differ by mode give the two numberings different likelihoods."""
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", [0.02, 0.6], times=np.arange(30))
        pm.Normal("x", pm.Normal("level", 0, 2, shape=2)[z], 0.4, observed=X[:30])
    starts = [{"level": [-1, 1]}, {"level": [1, -1]}]
    chains = ssde.diagnose(sample(model, 1000, 200, initvals=starts, **STAYING), model=model).chains
    offsets = np.stack(np.meshgrid(*[np.linspace(-0.6, 0.6, 13)] * 2), axis=-1).reshape(-1, 2)

    def log_joint(level):
        table, rates = stats.norm.pdf(X[:30, None], level, 0.4), [[0, 0.02], [0.6, 0]]
        evidence = hidden_markov_smoother(np.arange(30), rates, [0.5, 0.5], table)[1]
        return evidence + stats.norm.logpdf(level, 0, 2).sum()

    exact = [logsumexp([log_joint(s["level"] + o) for o in offsets]) + np.log(0.01) for s in starts]
    # A log-density in two dimensions has a variance of 1, and 32 draws are averaged.
    np.testing.assert_allclose(chains["log_evidence"], exact, atol=5 / np.sqrt(32))
    assert chains["peak"].tolist() == [0, 1] and exact[0] > exact[1] + 3


def test_a_stuck_row_is_named_although_every_variable_looks_healthy(healthy):
    model, idata = healthy
    z = idata.posterior["z"].values.copy()
    z[0, :, 17] = 1 - z[0, :, 17]
    trace = whole_trace(dataset_of({"z": z, "level": idata.posterior["level"].values}))
    [problem] = ssde.diagnose(trace, model=model).problems
    assert "have not mixed" in problem and "at row 17" in problem


def synthetic(n_chains, change=lambda arrays: None, memory=0.0, seed=0):
    """A trace of draws in equilibrium, in which z stays at 0 but for the first row."""
    rng = np.random.default_rng(seed)
    with pm.Model() as model:
        ssde.MarkovJumpProcess("z", [0.1, 0.1], times=np.arange(5))
        pm.Normal("v", shape=60)
    z = np.zeros((n_chains, 1000, 5), np.int8)
    z[..., 0] = rng.random(z.shape[:2]) < 0.8
    noise = signal.lfilter([1], [1, -memory], rng.normal(size=(n_chains, 1000, 60)), axis=1)
    change(arrays := {"z": z, "v": noise})
    return ssde.diagnose(dataset_of(arrays), model=model).problems


@pytest.mark.parametrize(
    ("n_chains", "name", "where", "change", "words"),
    [
        (24, "z", np.s_[0, :, 3], lambda z: 1, "at row 3"),
        (4, "v", np.s_[0, :, 7], lambda v: 0.02 * v, "v[7], whose R-hat"),
        (4, "v", np.s_[:], lambda v: 0, "all the same"),
        (4, "v", np.s_[2, 5, 7], lambda v: np.nan, "not all finite"),
    ],
)
def test_a_trouble_that_averages_would_hide_is_found(n_chains, name, where, change, words):
    def plant(arrays):
        arrays[name][where] = change(arrays[name][where])

    [problem] = synthetic(n_chains, plant)
    assert words in problem


@pytest.mark.parametrize("memory", [0.6, -0.85])
def test_two_slow_chains_in_equilibrium_raise_no_alarm(memory):
    """With a negative memory the means mix fast, and the spreads slowly."""
    assert sum(bool(synthetic(2, memory=memory, seed=seed)) for seed in range(12)) <= 1


def test_a_drifting_variable_is_named(healthy):
    model, posterior = healthy[0], posterior_of(healthy[1]).copy(deep=True)
    posterior["level"][..., 1] += np.linspace(0, 0.15, 600)
    [problem] = ssde.diagnose(posterior, model=model).problems
    assert "level[1], whose R-hat" in problem
    named = posterior.assign_coords({posterior["level"].dims[2]: ["low", "high"]})
    assert "level[high], whose R-hat" in ssde.diagnose(named, model=model).problems[0]


@pytest.mark.parametrize(
    ("statistic", "value", "words"),
    [
        ("diverging", True, "target_accept"),
        ("out_of_room", True, "max_jumps"),
        ("block_accept", 0, "stuck"),
    ],
)
def test_what_the_sampler_recorded_is_reported(statistic, value, words, healthy):
    model, idata = healthy[0], healthy[1].copy()
    recorded = idata.sample_stats[statistic]
    idata.sample_stats[statistic] = xr.where(recorded.chain == 1, value, recorded)
    [problem] = ssde.diagnose(idata, model=model).problems
    assert words in problem


@pytest.mark.parametrize(
    ("means", "has_traded"), [([-1, 1], False), ([1, -1], True), ([1, 1.2], False), ([0, 0], False)]
)
def test_levels_that_have_traded_places_are_named(means, has_traded, healthy):
    """The draws have the levels -1 and 1. Only in one case is each where the other is expected."""
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", [0.1, 0.1], times=np.arange(40))
        pm.Normal("x", pm.Normal("level", means, 0.4)[z], 0.4, observed=X)
    problems = ssde.diagnose(posterior_of(healthy[1]), model=model).problems
    assert any("0 and 1 of level have traded places" in own for own in problems) == has_traded


def test_a_mode_that_is_never_used_is_named():
    with pm.Model(coords={"mode": ["low", "high", "absent"]}) as model:
        z = ssde.MarkovJumpProcess("z", np.full(6, 0.05), times=np.arange(40))
        pm.Normal("x", pm.math.constant([-1, 1, 9])[z], 0.4, observed=X)
    [problem] = ssde.diagnose(sample(model, 200, 0), model=model).problems
    assert "Mode absent of z is never" in problem


def test_a_final_mode_need_not_be_reached():
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", [0.05] * 4 + [0, 0], times=np.arange(40))
        pm.Normal("x", pm.math.constant([-1, 1, 9])[z], 0.4, observed=X)
    assert ssde.diagnose(sample(model, 200, 0), model=model).ok
