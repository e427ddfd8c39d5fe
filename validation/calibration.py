"""Simulation-based calibration (Talts et al. 2018) with all parameters free.

    python validation/calibration.py [--replicates 200] [--fault jacobian] [model ...]

Each replicate draws parameters, paths and data from the prior and samples their posterior, from
the default start and with the steps that pm.sample() assigns. If the posterior is right, the rank
of each true value among the draws is uniform.
"""

import argparse
import contextlib
import functools
import logging
from unittest import mock

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from scipy import stats

import pymc_ssde as ssde
from pymc_ssde._compat import begin_chain
from pymc_ssde.chain.likelihood.fitted import Fitted
from pymc_ssde.ops.hybrid import Hybrid

TIMES = np.cumsum(np.random.default_rng(0).uniform(0.1, 0.7, 24))
TUNE, THIN, KEPT = 200, 8, 19
LEVEL = 0.01  # the chance that a correct sampler fails for a model


def _two_modes(**options):
    rates = pm.Gamma("rates", 3, 8, shape=2)
    init_probs = pm.Dirichlet("init_probs", [2, 2])
    return ssde.MarkovJumpProcess("z", rates, init_probs=init_probs, **{"times": TIMES, **options})


def _scalar_sde(z, **options):
    parameters = {
        "A": pm.Normal("A", -1.5, 0.4, shape=2),
        "D": pm.InverseGamma("D", 4, 0.9, shape=2),
        "init_mean": pm.Normal("init_mean", 0, 0.5),
        "init_cov": pm.InverseGamma("init_cov", 4, 1),
    }
    b = options.pop("b") if "b" in options else pm.Normal("b", [-1.5, 1.5], 0.5)
    return ssde.SwitchingSDE("y", z, b=b, **parameters, **options)


def _normal(mean):
    return pm.Normal, (mean, pm.LogNormal("sigma", np.log(0.3), 0.4))


def scalar():
    return _normal(_scalar_sde(_two_modes()))


def planar():
    """Three modes in two dimensions, of which one is observed."""
    z = ssde.MarkovJumpProcess("z", pm.Gamma("rates", 3, 12, shape=6), times=TIMES)
    A = pm.Normal("A", [[-1.2, 0.6], [-0.6, -1.2]], 0.25, shape=(3, 2, 2))
    b = pm.Normal("b", [[-1.5, 0], [0, 1], [1.5, 0]], 0.4)
    D = ssde.InverseWishart("D", 8, np.eye(2), shape=(3, 2, 2))
    init_mean = pm.Normal("init_mean", 0, 0.5, shape=2)
    y = ssde.SwitchingSDE("y", z, A=A, b=b, D=D, init_mean=init_mean, init_cov=0.5)
    return _normal(y[:, 0])


def grouped():
    """Three interleaved series with a drift each, and a quarter of the values missing."""
    series = np.arange(len(TIMES)) % 3
    common = pm.Normal("common", [-1.5, 1.5], 0.4)
    b = pm.Normal("b", common, 0.4, shape=(3, 2))
    return _normal(_scalar_sde(_two_modes(series=series), b=b, group=series))


def counts():
    return pm.Poisson, (3 * pt.exp(_scalar_sde(_two_modes())),)


def outliers():
    """A fifth of the values are far off, so no Gaussian stands in well for the likelihood."""
    noise = functools.partial(pm.NormalMixture, sigma=[0.2, 1.5])
    return noise, (np.array([0.8, 0.2]), _scalar_sde(_two_modes())[:, None] * np.ones(2))


def singular():
    """Position and velocity. Noise enters the velocity alone, and in one mode only."""
    drag, q = pm.LogNormal("drag", 0, 0.4, shape=2), pm.LogNormal("q", 0, 0.4)
    A = np.array([[0, 1], [0, 0]]) - drag[:, None, None] * np.diag([0, 1])
    D = q**2 * np.array([np.diag([0, 1]), np.zeros((2, 2))])
    y = ssde.SwitchingSDE("y", _two_modes(), A=A, b=0, D=D, init_mean=0, init_cov=0.5)
    return _normal(y[:, 0])


def heavy():
    """Student's t noise, whose scale depends on the mode."""
    z = _two_modes()
    y, sigma = _scalar_sde(z), pm.LogNormal("sigma", np.log([0.2, 0.4]), 0.3)
    return functools.partial(pm.StudentT, mu=y, sigma=sigma[z]), (2 + pm.Gamma("nu", 4, 2),)


def lagged():
    """No SDE. The rates differ by row, and each value depends on the mode at the row before."""
    rows = np.arange(len(TIMES))
    trend = pt.exp(pm.Normal("trend", 0, 0.4) * np.linspace(-1, 1, len(TIMES)))
    rates = trend[:, None, None] * pm.Gamma("rates", 3, 8, shape=(3, 1)) * np.ones(3)
    z = ssde.MarkovJumpProcess("z", rates, times=TIMES, group=rows)
    level = pm.Normal("level", [-0.5, 0, 0.5], 0.2)[z]
    return _normal(level + pm.Normal("echo", 0, 0.3) * level[np.maximum(rows - 1, 0)])


def frames():
    """No SDE. Frames of unequal length, with dead time, whose noise depends on the shares."""
    exposure = np.diff(TIMES, append=TIMES[-1] + 0.4) * np.resize([1, 0.7], len(TIMES))
    z = ssde.MarkovJumpProcess(
        "z", pm.Gamma("rates", 3, 4, shape=2), times=TIMES, exposure=exposure
    )
    share, sigma = ssde.occupancy(z), pm.LogNormal("sigma", np.log([0.1, 0.2]), 0.3)
    return pm.Normal, (share @ pm.Normal("level", [-1, 1], 0.2), share @ sigma)


def feedback():
    """A HybridSDE in a double well, where the state speeds up one jump and slows down the other."""
    base, slope = pm.Gamma("rates", 3, 8, shape=2), pm.Normal("slope", 1, 0.5)
    depth, b = pm.LogNormal("depth", 0, 0.4), pm.Normal("b", [-1, 1], 0.4)
    _, y = ssde.HybridSDE(
        "z",
        "y",
        rates=lambda t, y: 2 * base * pt.sigmoid(slope * y[:, None] * np.array([-2, 2])),
        drift=lambda t, y, mode: depth * (y - y**3) + b[mode],
        D=pm.InverseGamma("D", 4, 0.9, shape=2),
        init_mean=pm.Normal("init_mean", 0, 0.5),
        init_cov=0.3,
        init_probs=pm.Dirichlet("init_probs", [2, 2]),
        times=TIMES,
        dt=0.1,
    )
    return _normal(y)


def dosed():
    """Two cells of a HybridSDE, with a dose, a strength each, and noise that vanishes at zero."""
    cell, dose = np.arange(len(TIMES)) % 2, np.arange(len(TIMES)) // 2 % 2.0
    base, effect = pm.Gamma("rates", 3, 6, shape=2), pm.Normal("effect", 0.5, 0.5)
    gain, block = pm.LogNormal("gain", 0.5, 0.3, shape=2), pm.LogNormal("block", 0, 0.3)
    q = pm.LogNormal("q", -1, 0.4)
    _, y = ssde.HybridSDE(
        "z",
        "y",
        rates=lambda t, y, dose: base * pt.exp(effect * dose[:, None] * np.array([1, -1])),
        drift=lambda t, y, mode, gain, dose: (0.3 + mode) * gain - (0.5 + 2 * block * dose) * y,
        D=lambda t, y, mode: q * y,
        inputs={"dose": dose, "gain": gain[cell]},
        init_mean=1,
        init_cov=0.1,
        times=TIMES,
        series=cell,
        dt=0.1,
    )
    return _normal(y)


def bursts(tracks=6, frames=4):
    """Declare short tracks of a gene that switches faster than its product decays.

    Both z and y start stationary.
    """
    rates = pm.LogNormal("rates", np.log(0.5), 0.5, shape=2)
    decay, load = pm.LogNormal("decay", np.log(0.2), 0.5), pm.LogNormal("load", 0, 0.5)
    track, frame = np.divmod(np.arange(tracks * frames), frames)
    z = ssde.MarkovJumpProcess("z", rates, times=frame / 2, series=track, init_probs="stationary")
    start = {"init_mean": "stationary", "init_cov": "stationary"}
    Q = pm.LogNormal("Q", np.log(0.05), 0.5)
    return _normal(ssde.SwitchingSDE("y", z, A=-decay, b=load * np.array([0, 1]), Q=Q, **start))


VISITS, PATIENTS = np.tile([0, 0.8, 2, 3, 4.5], 12), np.repeat(np.arange(12), 5)


def panel(times=VISITS, **known):
    """Illness and death, with a hazard ratio for half of the patients and a frailty for each."""
    effects = pm.HalfNormal("spread", 0.5) * pm.Normal("frailty", shape=12)
    effects += pm.Normal("effect", 0, 0.5) * (np.arange(12) % 2)
    by_jump = pm.Gamma("rates", 3, [6, 30, 8, 8]) * pt.exp(effects)[:, None]
    rates = pt.zeros((12, 3, 3))[:, [0, 0, 1, 1], [1, 2, 0, 2]].set(by_jump)
    rows = {"times": times, "series": PATIENTS, "group": PATIENTS, "max_jumps": 600}
    ssde.MarkovJumpProcess("z", rates, init_probs=[0.7, 0.3, 0], **rows, **known)


def _records(slots, modes, rng):
    """A death takes the place of the next visit. Some other visits say only "alive"."""
    ring = np.roll(slots, -np.argmax((slots[:, 1] >= 0) & (np.roll(slots[:, 1], 1) < 0)), axis=0)
    entered, times = (modes == 2) & (np.roll(modes, 1) != 2), VISITS.copy()
    times[entered] = ring[ring[:, 1] == 2, 0]
    allowed = modes[:, None] == np.arange(3)
    allowed[(rng.random(len(modes)) < 0.3) & (modes < 2), :2] = True
    return {"times": times, "observed": allowed, "entered": entered}


MODELS = {
    make.__name__: make
    for make in (scalar, planar, grouped, counts, outliers, singular, heavy, lagged, frames, panel)
    + (feedback, dosed, bursts)
}
_logp, _on = pm.Model.logp, Hybrid.on


def _with_late_inputs(hybrid, mesh):
    """The sampler lets an input hold up to its row, and the simulation from it."""
    groups = mesh.rows.sde_group
    following = np.searchsorted(mesh.nodes, np.arange(len(groups)), "right") % len(mesh.nodes)
    rows = mesh.rows._replace(sde_group=groups[mesh.nodes[following]])
    return _on(hybrid, mesh._replace(rows=rows))


FAULTS = {
    None: contextlib.nullcontext,
    "jacobian": lambda: mock.patch.object(
        pm.Model, "logp", lambda model, *args, **options: _logp(model, jacobian=False, **options)
    ),
    "inputs": lambda: mock.patch.object(Hybrid, "on", _with_late_inputs),
    "correction": lambda: mock.patch.object(
        Fitted, "log_ratio", lambda term, current: np.zeros(len(current.states))
    ),
}


def quantities(model):
    """What is ranked, as one vector, and the name of each entry."""
    named = {rv.name: rv for rv in model.free_RVs if rv.name not in ("z_path", "y", "x")}
    if "init_probs" in named:
        named["init_probs"] = named["init_probs"][0]
    named["jumps"] = (model["z_path"][:, 0] > 0).sum()
    named["occupancy"] = pt.eq(model["z"], 0).mean()
    if "y" in model.named_vars:
        named["y"] = model["y"][len(TIMES) // 2]
    flat = [tensor.ravel().astype("float64") for tensor in named.values()]
    sizes = [len(draw) for draw in pm.draw(flat, mode="FAST_COMPILE")]
    return pt.concatenate(flat), np.repeat(list(named), sizes)


def assigned_step(model):
    step = instantiate_steppers(model, *assign_step_methods(model))
    return pm.step_methods.CompoundStep(step)


def prepare_sampling(model, vector):
    """Return the step, its start, and the function that gives the quantities at a point."""
    of_point = model.compile_fn(
        model.replace_rvs_by_values([vector])[0], inputs=model.value_vars, on_unused_input="ignore"
    )
    return assigned_step(model), model.initial_point(), of_point


def _panels(replicates, rng):
    """Known modes are constants, so each replicate has a model of its own."""
    with pm.Model() as prior:
        panel()
    vector, names = quantities(prior)
    tensors = [vector, prior["z_path"], prior["z"]]
    for truth, slots, modes in zip(*pm.draw(tensors, replicates, random_seed=rng), strict=True):
        with pm.Model() as model, pytensor.config.change_flags(mode="FAST_COMPILE"):
            panel(**_records(slots, modes, rng))
            sampling = prepare_sampling(model, quantities(model)[0])
        yield truth, names, sampling


def _recordings(name, replicates, rng):
    with pm.Model() as model:
        family, parameters = MODELS[name]()
        data = pm.Data(
            "data", rng.poisson(3, len(TIMES)).astype(int if name == "counts" else float)
        )
        x = family("x", *parameters, observed=data)
    vector, names = quantities(model)
    sampling = prepare_sampling(model, vector)
    draws = pm.draw([vector, x], replicates, random_seed=rng, mode="FAST_COMPILE")
    for truth, values in zip(*draws, strict=True):
        missing = rng.random(len(values)) < 0.25
        values = np.where(missing, np.nan, values) if name == "grouped" else values
        pm.set_data({"data": values}, model=model)
        yield truth, names, sampling


def thinned_draws(step, start, of_point, rng):
    """Run one chain from its tuning on, and return an array (KEPT, quantity)."""
    for method in step.methods:
        begin_chain(method, rng.spawn(1)[0], TUNE)
    point, kept = start, []
    for i in range(-TUNE, THIN * KEPT):
        if i == 0:
            step.stop_tuning()
        point, _ = step.step(point)
        if i >= 0 and i % THIN == THIN - 1:
            kept.append(of_point(point))
    return np.array(kept)


def ranks(name, replicates, seed=0):
    """An array (replicate, quantity) of ranks from 0 to KEPT, and the quantities' names."""
    rng, found = np.random.default_rng(seed), []
    cases = _panels(replicates, rng) if name == "panel" else _recordings(name, replicates, rng)
    for case in cases:
        truth, names, sampling = case
        kept = thinned_draws(*sampling, rng)
        below, ties = (kept < truth).sum(0), (kept == truth).sum(0)
        found.append(below + rng.integers(ties + 1))
    return np.array(found), names


def p_values(found):
    """For each quantity, of the mean rank, the spread of the ranks, and their histogram."""
    levels = np.arange(KEPT + 1) - KEPT / 2
    tests = []
    for power in (1, 2):
        values, uniform = (found - KEPT / 2) ** power, levels**power
        scores = (values.mean(0) - uniform.mean()) / uniform.std() * np.sqrt(len(found))
        tests.append(2 * stats.norm.sf(np.abs(scores)))
    histograms = (found[..., None] // 2 == np.arange((KEPT + 1) // 2)).sum(0)
    return np.array([*tests, stats.chisquare(histograms, axis=1).pvalue])


def calibrate(name, replicates, fault=None):
    """The smallest p-value times the number of tests, and the quantity that has it."""
    with FAULTS[fault]():
        found, names = ranks(name, replicates)
    p = p_values(found)
    return min(1.0, p.min() * p.size), names[p.min(axis=0).argmin()], len(names)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("models", nargs="*", default=list(MODELS))
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--fault", choices=[fault for fault in FAULTS if fault])
    arguments = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.WARNING)
    print("| Model | Quantities | Adjusted p | Worst quantity | Verdict |\n|---|---|---|---|---|")
    failures = 0
    for model_name in arguments.models:
        p, worst, count = calibrate(model_name, arguments.replicates, arguments.fault)
        failures += p < LEVEL
        verdict = "fails" if p < LEVEL else "passes"
        print(f"| {model_name} | {count} | {p:.2g} | {worst} | {verdict} |", flush=True)
    raise SystemExit(int(failures))
