"""This demo finds calm and volatile regimes in the US Treasury bill rate, 1959 to 2009.

Run it with `python -m pymc_ssde.demo`. It writes tbill.nc and tbill.png to the current folder. The
data are from FRED, by way of statsmodels' public-domain `macrodata`.
"""

from importlib.resources import files

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm

import pymc_ssde as ssde


def load_rate() -> pd.Series:
    """Return the three-month Treasury bill rate in percent, indexed by quarter."""
    with (files("pymc_ssde") / "data" / "tbill.csv").open() as file:
        return pd.read_csv(file, index_col="quarter", parse_dates=True)["rate"]


def build_model(rate: pd.Series) -> pm.Model:
    """Return a model in which the rate reverts to a level, with a volatility for each regime."""
    with pm.Model(coords={"quarter": rate.index, "mode": ["calm", "volatile"]}) as model:
        # How often each regime ends, per year: a regime lasts some years.
        leave = pm.Gamma("leave", 2, 8, dims="mode")
        # In points per square root of a year. Priors that differ tell the regimes apart.
        volatility = pm.LogNormal("volatility", np.log([0.7, 3.0]), 0.5, dims="mode")
        reversion = pm.LogNormal("reversion", np.log(0.1), 1)
        level = pm.Normal("level", 5, 2)
        noise = pm.LogNormal("noise", np.log(0.05), 0.7)

        # The regime can change at any moment, not just from one quarter to the next.
        z = ssde.MarkovJumpProcess(
            "z", leave, times=rate.index, time_unit="365.25D", dims="quarter"
        )
        # dy = reversion (level - y) dt + volatility[z] dW
        y = ssde.SwitchingSDE(
            "y", z, A=-reversion, b=reversion * level, Q=volatility, init_mean=3, init_cov=4
        )
        pm.Normal("rate", y, noise, observed=rate, dims="quarter")
    return model


def main() -> None:
    """Fit the model, print a summary and a diagnosis, and save the trace and a figure."""
    with build_model(load_rate()):
        idata = pm.sample(chains=4, random_seed=1959)
        print(az.summary(ssde.parameters(idata)))
        print(ssde.diagnose(idata))
        idata.to_netcdf("tbill.nc")

        figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(9, 5), layout="constrained")
        ssde.plot_paths(idata, ax=top)
        ssde.plot_modes(idata, ax=bottom)
    top.set_title("Three-month US Treasury bill rate", loc="left")
    top.set(xlabel="", ylabel="percent")
    bottom.set(xlabel="", ylabel="probability")
    figure.savefig("tbill.png", dpi=150)
    print("Wrote tbill.nc and tbill.png.")


if __name__ == "__main__":
    main()
