"""Fits of MS2 spots, whose exposures overlap, for the tables in docs/explanation.

    python validation/ms2.py [--seed 1] [--chains 4] [simulated] [embryo] [sweeps]

`simulated` recovers known parameters, `embryo` needs ms2_ush.csv in SSDE_DATA, and `sweeps` times a
sweep against the number of rows. Times are of the processor.
"""

import argparse
import logging
import sys
import time
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

import pymc_ssde as ssde

from public_data import read

TRUTH = {"on": 0.25, "off": 0.4, "load": 1.0, "sigma": 0.5}  # per minute
WINDOW, FRAME = 6.0, 1 / 3  # minutes
FLOOR = 0.1  # the noise of a dark spot, which the data cannot tell, since they record it as 0
PERIODS = [-6, 4, 14]  # the minutes from which each set of rates holds, in the embryo


def simulate(rng, nuclei, frames):
    """Return the times, the nuclei and the signal, from a simulation in NumPy alone."""
    on, off, load, sigma = TRUTH.values()
    times, signal = FRAME * np.arange(frames), []
    for _ in range(nuclei):
        modes = (rng.integers(2) + np.arange(frames + 100)) % 2
        stays = rng.exponential(1 / np.where(modes, off, on))
        jumps, active = np.append(0, stays.cumsum()), np.append(0, (stays * modes).cumsum())
        spent = np.interp(times + WINDOW, jumps, active) - np.interp(times, jumps, active)
        signal.append(rng.normal(load * spent, sigma))
    return np.tile(times, nuclei), np.repeat(np.arange(nuclei), frames), np.ravel(signal)


def spots(t, nucleus, signal):
    with pm.Model() as model:
        on, off = (pm.LogNormal(name, np.log(0.3), 1) for name in ("on", "off"))
        load, sigma = pm.LogNormal("load", 0, 1), pm.HalfNormal("sigma", 1)
        z = ssde.MarkovJumpProcess(
            "z", [on, off], times=t - WINDOW, series=nucleus, exposure=WINDOW
        )
        pm.Normal("x", load * WINDOW * ssde.occupancy(z)[:, 1], sigma, observed=signal)
    return model


def timed(model, **options):
    """Return the trace, and the seconds that a chain took."""
    quiet = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
    wall, processor = time.perf_counter(), time.process_time()
    idata = pm.sample(model=model, **quiet, **options)
    share = (time.process_time() - processor) / (time.perf_counter() - wall)
    return idata, share * idata.posterior.attrs["sampling_time"] / idata.posterior.sizes["chain"]


def fit(model, seed, chains):
    """Sample with the defaults, print how that went, and return the trace."""
    idata, seconds = timed(model, random_seed=seed, chains=chains)
    print(ssde.diagnose(idata, model=model), file=sys.stderr)
    names = [rv.name for rv in model.free_RVs if rv.name != "z_path"]
    table = az.summary(idata, var_names=names, kind="diagnostics", round_to="none")
    print(
        f"{seconds:.0f} s a chain, R-hat {table['r_hat'].max():.3f}, "
        f"ESS {table['ess_bulk'].min():.0f}, {int(idata.sample_stats['diverging'].sum())} divergent"
    )
    return idata


def interval(draws):
    median, low, high = np.quantile(draws, [0.5, 0.05, 0.95])
    return f"{median:.3g} ({low:.3g} to {high:.3g})"


def simulated(seed, chains):
    idata = fit(spots(*simulate(np.random.default_rng(seed), 16, 90)), seed, chains)
    print("| Parameter | Truth | Median and 90% interval |\n|---|---|---|")
    for name, truth in TRUTH.items():
        print(f"| {name} | {truth} | {interval(idata.posterior[name])} |")


def embryo_model():
    """Each region has rates of its own in each period, and all share the load.

    A spot shows the last 19 frames, and its noise grows with its brightness.
    """
    frames, window = read("ms2_ush.csv"), 19 * FRAME
    region, starts = frames["region"].to_numpy(), frames["minutes"].to_numpy() - window
    period = np.searchsorted(PERIODS[1:], starts + 1e-3)
    with pm.Model(coords={"region": [0, 1, 2], "period": PERIODS}) as model:
        on, off = (
            pm.LogNormal(n, np.log(0.3), 1, dims=("region", "period")) for n in ("on", "off")
        )
        load, shot = pm.LogNormal("load", 0, 1), pm.HalfNormal("shot", 0.1)
        rates = on.reshape((-1, 1, 1)) * np.eye(2, k=1) + off.reshape((-1, 1, 1)) * np.eye(2, k=-1)
        z = ssde.MarkovJumpProcess(
            "z",
            pt.specify_shape(rates, (3 * len(PERIODS), 2, 2)),
            times=starts,
            series=frames["nucleus"],
            group=len(PERIODS) * region + period,
            exposure=window,
        )
        mean = load * window * ssde.occupancy(z)[:, 1]
        noise = pt.sqrt(FLOOR**2 + shot * mean)
        pm.Normal("x", mean, noise, observed=frames["signal"].to_numpy())
    return model


def embryo(seed, chains):
    posterior = fit(embryo_model(), seed, chains).posterior
    on, off = posterior["on"], posterior["off"]
    bursts = xr.Dataset(
        {"a": 60 * on * off / (on + off), "b": 1 / off, "c": posterior["load"] / off}
    )
    print(
        "| Region | From minute | Bursts an hour | Duration, minutes | Size |\n" + "|---" * 5 + "|"
    )
    for region in bursts["region"].values:
        for period in PERIODS:
            cells = map(interval, bursts.sel(region=region, period=period).data_vars.values())
            print(f"| {region} | {period} | {' | '.join(cells)} |")


def sweeps(seed, chains):
    print("| Nuclei | Frames | Milliseconds a sweep | Microseconds a row |\n|---|---|---|---|")
    for nuclei, frames in [(16, 90), (64, 90), (256, 90), (1, 1440), (1, 23040)]:
        model = spots(*simulate(np.random.default_rng(seed), nuclei, frames))
        options = {"draws": 20, "tune": 100, "chains": 1, "nuts": {"sweeps": 1, "starts": 1}}
        seconds = timed(model, random_seed=seed, initvals=TRUTH, **options)[1]
        each = 1e3 * seconds / 120
        print(f"| {nuclei} | {frames:,} | {each:.1f} | {1e3 * each / nuclei / frames:.1f} |")


PARTS = {part.__name__: part for part in (simulated, embryo, sweeps)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--chains", type=int, default=4)
    arguments = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.WARNING)
    for name in arguments.parts:
        PARTS[name](arguments.seed, arguments.chains)
