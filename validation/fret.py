"""FRET traces with four modes in a chain, which show only two levels."""

import os

import arviz as az
import pandas as pd
import pymc as pm

import pymc_ssde as ssde

frames = pd.read_csv(os.environ["SSDE_DATA"] + "/fret_hidden_states.csv")
jumps = {"H1": ["L1"], "L1": ["H1", "L2"], "L2": ["L1", "H2"], "H2": ["L2"]}
rows = {"times": frames.seconds, "series": frames.trace, "init_probs": "stationary"}
levels = {"high": ["H1", "H2"], "low": ["L1", "L2"]}
with pm.Model(coords={"mode": list(jumps)}):
    rates = ssde.TransitionRates("rate", jumps, prior=pm.LogNormal.dist(-2.3, 1.5))
    z = ssde.MarkovJumpProcess("z", rates, **rows)
    high, low = pm.Normal("high", 0.7, 0.1), pm.Normal("low", 0.2, 0.1)
    mean, noise = pm.math.stack([high, low, low, high]), pm.HalfNormal("noise", 0.2)
    pm.Normal("efficiency", mean[z], noise, observed=frames.efficiency)
    idata = ssde.relabel(fit := pm.sample(random_seed=1), by=ssde.kinetics(fit)["mean_stay"])
    print(az.summary(ssde.parameters(idata)))
    ssde.plot_kinetics(idata, merge=levels).figure.savefig("fret_kinetics.png")
    ssde.plot_histogram(idata, merge=levels).figure.savefig("fret_histogram.png")
    ssde.plot_dwell_times(idata, merge=levels).item(0).figure.savefig("fret_dwell_times.png")
