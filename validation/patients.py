"""Heart transplants: the hazard ratios of sex, the years in each grade, and two figures."""

import os

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pymc_ssde as ssde

visits = pd.read_csv(os.environ["SSDE_DATA"] + "/panel_cav.csv")
jumps = {"well": ["mild", "dead"], "mild": ["well", "severe", "dead"], "severe": ["mild", "dead"]}
rows = {"times": visits.years, "series": visits.patient, "init_probs": [1, 0, 0, 0]}
with pm.Model(coords={"mode": ["well", "mild", "severe", "dead"]}):
    prior = pm.LogNormal.dist(np.log(0.15), 1.5)
    rates = ssde.TransitionRates("rate", jumps, prior=prior, formula="sex", data=visits)
    ssde.MarkovJumpProcess("z", rates, observed=visits.state, entered=visits.state == 3, **rows)
    idata = pm.sample(random_seed=1)
    print(az.summary(np.exp(idata.posterior["rate_effect"]).rename("hazard_ratio")))
    found = ssde.kinetics(idata, horizon=10, inputs={"sex": [0, 1]}).sel(from_mode="well")
    print(az.summary(found["time_in_mode"]))
    ssde.plot_kinetics(idata, inputs={"sex": 0}).figure.savefig("patients_kinetics.png")
    ssde.plot_prevalence(idata).item(0).figure.savefig("patients_prevalence.png")
