"""Models of public data sets, which are read from the folder that SSDE_DATA names.

The files belong to their authors and are not part of this project; docs/explanation/validation.md
says where each one comes from.
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_ssde as ssde

FOLDER = os.environ.get("SSDE_DATA")
WHY_MISSING = (
    "SSDE_DATA does not name a folder with the public data (see docs/explanation/validation.md)"
)


def read(name, **options):
    return pd.read_csv(Path(FOLDER) / name, **options)


def lion_model():
    """Mode 0 moves as Brownian motion and mode 1 rests."""
    fixes = read("lion_summer2012.csv")
    position = fixes[["dE_km", "dN_km"]].to_numpy()
    with pm.Model() as model:
        rates = pm.Gamma("rates", 1, 0.1, shape=2)
        speed = pm.LogNormal("speed", 0, 2)
        z = ssde.MarkovJumpProcess("z", rates, times=fixes["hr"])
        D = speed**2 * np.array([np.eye(2), np.zeros((2, 2))])
        y = ssde.SwitchingSDE("y", z, A=0, b=0, D=D, init_mean=position[0], init_cov=np.eye(2))
        pm.Normal("x", y, pm.LogNormal("error", -4, 2), observed=position)
    return model


def seal_model():
    """The mode sets the decay and spread of the velocity. The fixes have heavy tails."""
    fixes = read("seal.csv")
    quality = pd.factorize(fixes["quality"], sort=True)[0]
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", pm.Gamma("rates", 2, 20, shape=2), times=fixes["days"])
        decay = pm.LogNormal("decay", 0, 1, shape=2)
        speed = pm.LogNormal("speed", np.log(30), 1, shape=2)
        scale = pm.LogNormal("scale", np.log(2), 1, shape=len(set(quality)))
        dynamics = {
            "A": np.eye(2, k=1) - decay[:, None, None] * np.diag([0, 1]),
            "Q": (speed * pt.sqrt(2 * decay))[:, None, None] * np.array([[0], [1]]),
            "init_mean": np.zeros(2),
            "init_cov": np.diag([20.0**2, 50.0**2]),
        }
        places = [ssde.SwitchingSDE(name, z, b=0, **dynamics)[:, 0] for name in ("east", "north")]
        noise = {"nu": pm.Gamma("nu", 2, 0.1), "sigma": scale[quality][:, None]}
        seen = fixes[["east", "north"]].to_numpy()
        pm.StudentT("fix", mu=pt.stack(places, axis=1), observed=seen, **noise)
    return model


def _two_levels(times, x, rate_scale, levels, spread, noise_by_mode, **options):
    with pm.Model() as model:
        rates = pm.Exponential("rates", scale=rate_scale, shape=2)
        level = pm.Normal("level", levels, spread)
        sigma = pm.HalfNormal("sigma", 2 * spread, shape=2 if noise_by_mode else ())
        z = ssde.MarkovJumpProcess("z", rates, times=times, **options)
        pm.Normal("x", level[z], sigma[z] if noise_by_mode else sigma, observed=x)
    return model


def fret_model():
    """A hidden Markov model in continuous time: low and high efficiency."""
    rows = read("fret_75_traces.csv")
    return _two_levels(
        rows["t"], rows["efficiency"], 1.0, [0.3, 0.7], 0.1, True, series=rows["trace"]
    )


def exposed_fret_model():
    """Three levels, averaged over frames of 0.1 s."""
    rows = read("fret_three_levels.csv")
    with pm.Model() as model:
        rates = pm.LogNormal("rates", np.log(0.3), 1, shape=6)
        frames = {"times": rows["seconds"], "series": rows["trace"], "exposure": 0.1}
        shares = ssde.occupancy(ssde.MarkovJumpProcess("z", rates, **frames))
        level = pm.Normal("level", [0.1, 0.5, 0.9], 0.1)
        noise = pt.sqrt(shares @ pm.HalfNormal("sigma", 0.2, shape=3) ** 2)
        pm.Normal("x", shares @ level, noise, observed=rows["efficiency"].to_numpy())
    return model


def ion_channel():
    """The model, with the amplifier's one noise level, and the true state of each sample."""
    rows = read("ion_channel.csv", names=["seconds", "current", "state"])
    return _two_levels(rows["seconds"], rows["current"], 1000.0, [-2.7, -1.5], 0.3, False), rows[
        "state"
    ]


def panel_model(effects=None, exact_deaths=True):
    """Three grades of a disease, and death. `effects` is "sex", "years", "patient" or None."""
    visits = read("panel_cav.csv")
    rows = {"times": visits["years"], "series": visits["patient"], "observed": visits["state"]}
    with pm.Model() as model:
        by_jump, group = pm.LogNormal("rates", np.log(0.15), 1.5, shape=7), None
        if effects == "patient":
            frailty = pm.HalfNormal("spread", 0.5) * pm.Normal("frailty", shape=(622, 1))
            by_jump, group = by_jump * pt.exp(frailty), visits["patient"]
        elif effects is not None:
            years = (visits["years"] - visits["years"].mean()) / visits["years"].std()
            x, group = ([0, 1], visits["sex"]) if effects == "sex" else (years, visits.index)
            slopes = pt.log(pm.LogNormal("ratio", 0, 1, shape=7))
            by_jump = by_jump * pt.exp(np.array(x)[:, None] * slopes)
        rates = pt.zeros((*by_jump.type.shape[:-1], 4, 4))
        rates = rates[..., [0, 0, 1, 1, 1, 2, 2], [1, 3, 0, 2, 3, 1, 3]].set(by_jump)
        entered = (visits["state"] == 3) & exact_deaths
        ssde.MarkovJumpProcess(
            "z", rates, init_probs=[1, 0, 0, 0], group=group, entered=entered, **rows
        )
    return model


def misclassified_panel_model():
    """At the values of msm's tests, times `scale`. A grade may be off by one."""
    visits = read("panel_cav.csv")
    dead = (visits["state"] == 3).to_numpy()
    rates = np.array([[0, 0.148, 0, 0.0171], [0, 0, 0.202, 0.081], [0, 0, 0, 0.126], [0, 0, 0, 0]])
    confusion = pt.constant([[0.9, 0.1, 0, 0], [0.1, 0.8, 0.1, 0], [0, 0.1, 0.9, 0], [0, 0, 0, 1]])
    rows = {"times": visits["years"], "series": visits["patient"], "init_probs": [1, 0, 0, 0]}
    with pm.Model() as model:
        known = {"observed": visits["state"].where(dead), "entered": dead}
        z = ssde.MarkovJumpProcess("z", pm.LogNormal("scale") * rates, **rows, **known)
        pm.Categorical("grade", confusion[z[~dead]], observed=visits["state"][~dead])
    return model


def lorenz_model():
    """One mode. The first coordinate is not observed."""
    rows = read("lorenz.csv")
    with pm.Model() as model:
        theta = pm.Normal("theta", 0, 1000**0.5, shape=3)

        def drift(t, y, mode):
            u, v, w = y[:, 0], y[:, 1], y[:, 2]
            return pt.stack([theta[0] * (v - u), u * (theta[1] - w) - v, u * v - theta[2] * w], 1)

        start = {"init_mean": [1.5, -1.5, 25], "init_cov": np.diag([400, 20, 20])}
        _, y = ssde.HybridSDE(
            "z", "y", rates=[[0]], drift=drift, Q=3.0, **start, times=rows["time"], dt=0.005
        )
        pm.Normal("x", y[:, 1:], 5**0.5, observed=rows[["second", "third"]].to_numpy())
    return model


def gene_data():
    """Hours, RFP / 1000 by cell up to the last change of medium, and when aTc pulses start."""
    table, media = read("gene_fluorescence.csv", header=None), read("gene_inducer.csv", header=None)
    table, ends = table[table[0] <= media[2].iloc[-2]], media[2].to_numpy() / 3600
    pulses = ends[:-2][media[1].to_numpy()[1:-1] > 0]
    return table[0].to_numpy() / 3600, table.iloc[:, 1::2].to_numpy() / 1000, pulses


def _expression(z, decay, on, **options):
    """dy = (on z - decay y) dt + q dW, for a number or for a column of each parameter."""
    q = pm.HalfNormal("q", 0.1)
    b = on * np.array([0.0, 1.0])
    return ssde.SwitchingSDE("y", z, A=-decay, b=b, Q=q, init_mean=0, init_cov=1, **options)


def gene_model():
    hours, rfp, _ = gene_data()
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", pm.Gamma("rates", 2, 2, shape=2), times=hours)
        y = _expression(z, pm.LogNormal("decay", 0, 0.5), pm.LogNormal("on", 0, 1))
        pm.Normal("x", y, pm.HalfNormal("noise", 0.1), observed=rfp[:, 0])
    return model


def hierarchical_gene_model():
    """Each cell has its own decay and production, around common medians."""
    hours, rfp, _ = gene_data()
    n_cells = rfp.shape[1]
    cell = np.repeat(np.arange(n_cells), len(hours))
    with pm.Model() as model:
        by_cell = {}
        for name, sd in {"decay": 0.5, "on": 1.0}.items():
            median, spread = pm.LogNormal(name, 0, sd), pm.Gamma(f"{name}_spread", 3, 10)
            by_cell[name] = pm.LogNormal(f"cell_{name}", pt.log(median), spread, shape=n_cells)
        rates = pm.Gamma("rates", 2, 2, shape=2)
        z = ssde.MarkovJumpProcess("z", rates, times=np.tile(hours, n_cells), series=cell)
        y = _expression(z, by_cell["decay"][:, None], by_cell["on"][:, None], group=cell)
        pm.Normal("x", y, pm.HalfNormal("noise", 0.1), observed=rfp.T.ravel())
    return model


def toggle_model(cells=(0, 1, 2)):
    """A gene that represses itself, under pulses of inducer, with a strength for each cell."""
    frames = read("gene_fluorescence.csv", header=None).to_numpy()[:180:2]
    _, inducer, ends = read("gene_inducer.csv", header=None).to_numpy().T
    # An input changes only at a row, so each change of the medium gets one.
    seconds = np.union1d(frames[:, 0], ends[ends < frames[-1, 0]])
    induced, seen = (
        inducer[np.searchsorted(ends, seconds, "right")] > 25,
        np.isin(seconds, frames[:, 0]),
    )
    cell = np.arange(len(cells)).repeat(len(seconds))
    with pm.Model() as model:
        on = pm.LogNormal("on", pm.Normal("typical", 0.7, 0.7), 0.3, shape=len(cells))
        decay, half = pm.LogNormal("decay", -0.4, 0.5), pm.LogNormal("half", 0.5, 0.5)
        rate, effect = pm.LogNormal("rate", [-2, 0], 1), pm.Normal("effect", [2, -1], 1)
        _, y = ssde.HybridSDE(
            "z",
            "y",
            rates=lambda t, y, induced: rate * pt.exp(effect * induced[:, None]),
            drift=lambda t, y, mode, on: mode * on / (1 + (y / half) ** 2) - decay * y,
            Q=pm.LogNormal("Q", -2.5, 0.5),
            inputs={"induced": np.tile(induced, len(cells)), "on": on[cell]},
            init_mean=0.05,
            init_cov=0.01,
            times=np.tile(seconds / 3600, len(cells)),
            series=cell,
            dt=0.085,
        )
        red = frames[:, 1 + 2 * np.array(cells)].T.ravel() / 1000
        pm.Normal("x", y[np.tile(seen, len(cells))], pm.LogNormal("sigma", -2.5, 0.5), observed=red)
    return model
