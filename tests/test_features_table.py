"""The manual's table of what works with each kind of model is made here, by trying every cell.

If the table has changed, the failure prints the lines to put in the manual.
"""

import functools
import inspect
import re

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from matplotlib.figure import Figure

import pymc_ssde as ssde
from pymc_ssde.chain.routes import routes_of

from manual import ROOT
from monte_carlo import sample
from traces import posterior_of, repeated, slots, whole_trace

KINDS = MODES, LINEAR, HYBRID = "Modes alone", "A linear SDE", "A `HybridSDE`"
PROCESSES = ssde.MarkovJumpProcess, ssde.SwitchingSDE, ssde.HybridSDE
TIMES, X = 0.5 * np.arange(6), np.array([-0.9, -1.1, -0.2, 0.8, 1.2, 0.9])
BY_ROW, KNOWN = np.arange(6), [0, np.nan, np.nan, 1, np.nan, 1]
LEVELS, START = np.array([-1.0, 1.0]), {"init_mean": 0, "init_cov": 1}


def keywords(process):
    return list(inspect.signature(process).parameters)


def declare(kind, seen=lambda z, y: y, of_y=None, family=pm.Normal, **changes):
    """Declare a model in which each change goes to the process that a user would give it to."""
    rows, of_y = {"rates": [1.0, 1.0], "times": TIMES}, of_y or {}
    if kind == HYBRID:
        steps = {"drift": lambda t, y, mode: LEVELS[mode] - y**3, "D": 0.3, "dt": 0.05, **START}
        z, y = ssde.HybridSDE("z", "y", **rows | steps | changes | of_y)
    elif kind == LINEAR:
        own = {k: v for k, v in changes.items() if k in keywords(PROCESSES[0]) + ["observed_modes"]}
        z = ssde.MarkovJumpProcess("z", **rows | own)
        sde = {"A": -1, "b": LEVELS, "D": 0.3, **START} | of_y
        y = ssde.SwitchingSDE("y", z, **sde | {k: v for k, v in changes.items() if k not in own})
    else:
        z = ssde.MarkovJumpProcess("z", **rows | changes | of_y)
        y = pt.constant(LEVELS)[z]
    centre = seen(z, y)
    family("x", mu=centre, sigma=0.3, observed=X[: centre.type.shape[0]])


def having(**changes):
    """Return a trial that declares a model, and prepares to sample it."""

    def trial(kind):
        with pm.Model() as model:
            declare(kind, **changes)
        routes_of(model)

    return trial


def entered(kind):
    known = {"observed_modes" if kind == HYBRID else "observed": KNOWN}
    having(entered=BY_ROW == 3, **known)(kind)


def inputs(kind):
    drift = {"drift": lambda t, y, mode, dose: dose - y} if kind == HYBRID else {}
    having(inputs={"dose": X}, **drift)(kind)


def by_formula(kind):
    with pm.Model() as model:
        declare(kind, rates=formula_rates())
    routes_of(model)


def formula_rates():
    prior = pm.LogNormal.dist(0, [0.3, 0.3])
    return ssde.TransitionRates("rate", prior=prior, formula="scale(age)", data={"age": TIMES})


def density(kind):
    with pm.Model() as model:
        declare(kind)
    assert np.isfinite(model.compile_logp()(model.initial_point()))


def occupancy(z, y):
    return ssde.occupancy(z) @ LEVELS


def average(z, y):
    return ssde.average(y)


def rates_of_y(t, y):
    return pt.exp(y[:, None] * LEVELS)


# Each row has its trial, and the words with which an error may name what works instead.
ARGUMENTS = {
    "`rates`, `times`": (having(),),
    "Datetimes, with `time_unit`": (having(times=pd.date_range("2020", periods=6), time_unit="D"),),
    "`series`": (having(series=list("aaabbb")),),
    "`rates` from `TransitionRates`": (by_formula,),
    "`group`": (having(rates=np.ones((6, 2, 2)), group=BY_ROW),),
    "`init_probs`, `max_jumps`, `dims`": (having(init_probs=[0.2, 0.8], max_jumps=50, dims="t"),),
    '`init_probs="stationary"`': (having(init_probs="stationary"),),
    "Known modes as `observed`": (having(observed=KNOWN), "`observed_modes`"),
    "Known modes as `observed_modes`": (having(observed_modes=KNOWN), "`observed`"),
    "`entered`": (entered,),
    "`exposure`, with `occupancy`": (having(exposure=0.4, seen=occupancy),),
    "`exposure`, with `average`": (having(exposure=0.4, seen=average), "occupancy"),
    "Exposures that overlap, with `occupancy`": (having(exposure=1.2, seen=occupancy),),
    "Exposures that overlap, with `average`": (having(exposure=1.2, seen=average), "occupancy"),
    "`inputs`": (inputs, "`group`"),
    "`A`, `b`": (having(A=-2, b=0), "a SwitchingSDE", "`drift`"),
    "`D` or `Q`, `init_mean`, `init_cov`": (having(D=None, Q=0.5, **START), "a SwitchingSDE"),
    "`drift`, `dt`": (having(drift=lambda t, y, mode: -y, dt=0.1), "HybridSDE"),
    "`D` or `Q` as a function": (having(D=lambda t, y, mode: 1 + y**2), "HybridSDE"),
    "`rates` as a function of y or t": (having(rates=rates_of_y), "HybridSDE"),
    "Such `rates`, with stationary modes": (
        having(rates=rates_of_y, init_probs="stationary"),
        "HybridSDE",
        "a prior",
    ),
    "A stationary y": (
        having(init_mean="stationary", init_cov="stationary"),
        "a SwitchingSDE",
        "a prior",
    ),
    "y `observed` without noise": (
        lambda kind: kind != MODES and having(of_y={"observed": X})(kind),
        "`pm.Normal` with a small sigma",
    ),
    "A likelihood that ties rows together": (
        having(seen=lambda z, y: y[1:] - y[:-1]),
        "one time per entry",
    ),
    "`model.logp`": (density, "filter_forward"),
}


def dosed(kind, **changes):
    """A model with an input that acts on the rates, parameters by mode, and an exposure."""
    with pm.Model() as model:
        dose, level = pm.Data("dose", np.cos(TIMES)), pm.Normal("level", 0, 1, shape=2)
        rates = pt.exp(0.3 * dose)[:, None, None] * (1 - np.eye(2))
        own = {"rates": rates, "group": BY_ROW, "b": level}
        if kind == HYBRID:
            own = {
                "rates": lambda t, y, dose: pt.exp(0.3 * dose)[:, None] * np.ones(2),
                "drift": lambda t, y, mode: level[mode] - y**3,
                "D": lambda t, y, mode, dose: 0.3 + 0.1 * (dose * y) ** 2,
                "inputs": {"dose": dose},
            }
        elif kind == MODES:
            own = {"rates": rates, "group": BY_ROW, "seen": lambda z, y: level[z]}
        declare(kind, exposure=0.3, **own | changes)
    return model


@functools.cache
def fit(kind):
    return sample(model := dosed(kind), 12, 12), model


def marginal_likelihood(kind):
    """It refuses the shared fit, which is too short to have converged."""
    idata = sample(model := fit(kind)[1], 150, 100, 1)
    assert np.isfinite(ssde.log_marginal_likelihood(idata, model=model, random_seed=0).estimate)


def calling(function, *args, **options):
    """Return a trial that calls a function on the fit of a kind of model."""

    def trial(kind):
        (idata, model), own = fit(kind), dict(options)
        if function in (ssde.plot_modes, ssde.plot_paths):
            own["ax"], idata = Figure().subplots(), idata.isel(draw=[0, 1])
        elif function.__name__.startswith("plot_"):
            own["ax"], idata = Figure().subplots(), idata.isel(chain=[0], draw=[0, 1])
        assert function(idata.copy(), *args, model=model, **own) is not None

    return trial


def left_out_with_outliers(kind):
    idata = whole_trace(posterior_of(fit(kind)[0]).isel(draw=[0, 1]))
    model = dosed(kind, family=functools.partial(pm.StudentT, nu=4))
    assert np.isfinite(ssde.compute_log_likelihood(idata, model=model).log_likelihood["x"]).all()


def kinetics_of_a_function(kind, function=ssde.kinetics):
    function(repeated(1, level=LEVELS), model=dosed(kind, rates=rates_of_y))


def comparisons(kind):
    """These plots need several series, and a stay that begins and ends in one of them."""
    idata = repeated(1, level=LEVELS, z_path=slots([0, 0.2, 0.9, 0], [0, 1, 0, 1]))
    for plot in (ssde.plot_dwell_times, ssde.plot_prevalence):
        assert plot(idata, ax=Figure().subplots(), model=dosed(kind, series=list("aaabbb"))).lines


def kinetics_of_a_formula(kind):
    with pm.Model():
        declare(kind, rates=formula_rates())
        idata = repeated(1, rate=[1.0, 2.0], rate_effect=[[0.5], [0.1]])
        assert ssde.kinetics(idata, inputs={"age": [1, 2]}).sizes["input"] == 2


FORECAST = {"end": 3.5, "inputs": {"dose": 2.0}}
FUNCTIONS = {
    "`sample_paths`": (calling(ssde.sample_paths, [0.2, 1.4]),),
    "Forecasts under new `inputs`": (calling(ssde.sample_paths, [3.5], inputs={"dose": 2.0}),),
    "`decode`": (calling(ssde.decode, sweeps=2, thin=4),),
    "`filter_forward`": (calling(ssde.filter_forward, thin=4),),
    "`compute_log_likelihood`": (calling(ssde.compute_log_likelihood),),
    "`compute_log_likelihood`, if the likelihood is not normal": (left_out_with_outliers,),
    "`one_step_residuals`": (calling(ssde.one_step_residuals, thin=4),),
    "`mode_probabilities`": (calling(ssde.mode_probabilities),),
    "`most_probable_modes`": (calling(ssde.most_probable_modes),),
    "`switch_times`": (calling(ssde.switch_times),),
    "`dwell_times`": (calling(ssde.dwell_times),),
    "`kinetics`": (calling(ssde.kinetics),),
    "`kinetics`, at new `inputs`": (calling(ssde.kinetics, inputs={"dose": [0, 2]}),),
    "`kinetics`, at the covariates of a formula": (kinetics_of_a_formula,),
    "`kinetics`, if `rates` depend on y or t": (kinetics_of_a_function, "HybridSDE", "dwell_times"),
    "`parameters`": (calling(ssde.parameters),),
    "`relabel`": (calling(ssde.relabel, "level"),),
    "`diagnose`": (calling(ssde.diagnose),),
    "`log_marginal_likelihood`": (marginal_likelihood,),
    "`plot_modes`, with a forecast": (calling(ssde.plot_modes, **FORECAST),),
    "`plot_paths`, with a forecast": (calling(ssde.plot_paths, **FORECAST),),
    "`plot_dwell_times`, `plot_prevalence`": (comparisons,),
    "`plot_histogram`": (calling(ssde.plot_histogram),),
    "`plot_residuals`": (calling(ssde.plot_residuals),),
    "`plot_track`": (calling(ssde.plot_track, TIMES, X),),
    "`plot_kinetics`, at new `inputs`": (calling(ssde.plot_kinetics, inputs={"dose": 2.0}),),
    "`plot_kinetics`, if `rates` depend on y or t": (
        functools.partial(kinetics_of_a_function, function=ssde.plot_kinetics),
        "HybridSDE",
        "plot_dwell_times",
    ),
}

# Only these may be refused. The error must have the words that name the pair.
REFUSED = {
    ("Exposures that overlap, with `average`", LINEAR): "average.* exposures that overlap",
    ("Exposures that overlap, with `average`", HYBRID): "average.* exposures that overlap",
    ("Such `rates`, with stationary modes", HYBRID): "`init_probs`.*`rates` that depend on y or t",
    ("A stationary y", HYBRID): "stationary y .* HybridSDE",
    ("y `observed` without noise", HYBRID): "HybridSDE.* observed without noise",
    ("A likelihood that ties rows together", HYBRID): "one time per entry.* HybridSDE",
    ("`model.logp`", HYBRID): "HybridSDE, whose log-density",
    ("`kinetics`, if `rates` depend on y or t", HYBRID): "depend on y or t.* `kinetics`",
    ("`plot_kinetics`, if `rates` depend on y or t", HYBRID): "depend on y or t.* plot_kinetics",
}
ELSEWHERE = r"which is an argument of|is a function, which|the very variable that SwitchingSDE"


def cell(label, kind, trial, *cures):
    try:
        return "–" if trial(kind) is False else "yes"
    except ValueError as error:
        text = str(error)
    assert re.search(REFUSED.get((label, kind), ELSEWHERE), text), f"{label}, {kind}: {text}"
    named = [cure for cure in cures if cure in text]
    assert named, f"{label}, {kind}: {text}"
    cure = re.sub(r"(\w+SDE|\w+_\w+|occupancy)(?![\w`])", r"`\1`", named[-1])
    return f"**no**; use {cure}" if (label, kind) in REFUSED else f"use {cure}"


@pytest.mark.parametrize(
    ("heading", "rows"),
    [("Arguments", ARGUMENTS), pytest.param("After a fit", FUNCTIONS, marks=pytest.mark.long)],
    ids=["arguments", "functions"],
)
def test_the_manual_says_what_works(heading, rows, interpreted):
    lines = [f"| **{heading}** | | | |"]
    for label, row in rows.items():
        lines.append(f"| {label} | {' | '.join(cell(label, kind, *row) for kind in KINDS)} |")
    manual = (ROOT / "docs" / "explanation" / "limits.md").read_text("utf-8")
    assert f"| | {' | '.join(KINDS)} |\n" in manual
    found = "\n".join(lines)
    assert re.search(re.escape(found) + r"\n(\n|\| \*\*)", manual), f"It should have\n{found}"


def test_the_table_has_every_argument_and_function():
    listed = set(re.findall(r"`(\w+)", " ".join([*ARGUMENTS, *FUNCTIONS])))
    public = {name: getattr(ssde, name) for name in ssde.__all__}
    functions = {k for k, f in public.items() if inspect.isfunction(f) and "idata" in keywords(f)}
    arguments = {name for process in PROCESSES for name in keywords(process)}
    assert (functions | arguments) - listed == {"name", "z", "z_name", "y_name"}
