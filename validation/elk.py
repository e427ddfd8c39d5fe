"""Elk: steps and turns in two modes, whose switching depends on the distance to water."""

import os

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pymc_ssde as ssde

elk, prior = pd.read_csv(os.environ["SSDE_DATA"] + "/elk.csv"), pm.LogNormal.dist(-1.5, 1.5)
move = (elk.groupby("elk")[["east", "north"]].diff(-1) @ [-1, -1j]).replace(0, np.nan)
with pm.Model(coords={"mode": ["encamped", "exploring"]}):
    rates = ssde.TransitionRates("rate", prior=prior, formula="scale(water)", data=elk)
    z = ssde.MarkovJumpProcess("z", rates, times=elk.day, series=elk.elk)
    mean, sd = (pm.LogNormal(name, np.log([0.3, 3]), 1, dims="mode") for name in ("mean", "sd"))
    pm.Gamma("step", mu=mean[z], sigma=sd[z], observed=abs(move))
    centre, kappa = pm.math.constant([np.pi, 0]), pm.HalfNormal("kappa", dims="mode")
    pm.VonMises("turn", centre[z], kappa[z], observed=np.angle(move / move.shift()))
    idata = pm.sample(random_seed=1)
    stays = ssde.kinetics(idata, inputs={"water": [0, 1, 2]})["mean_stay"]
    print(az.summary(ssde.parameters(idata)), az.summary(stays), sep="\n")
    ssde.plot_track(idata, elk.east, elk.north).figure.savefig("elk_track.png")
    ssde.plot_residuals(idata).item(0).figure.savefig("elk_residuals.png")
