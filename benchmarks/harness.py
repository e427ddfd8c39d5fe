"""Running a measurement in a process of its own, and printing tables."""

import concurrent.futures
import logging
import multiprocessing
import warnings

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr

from memory import peak_bytes


def _quietly(function, *args):
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    return function(*args)


def alone(function, *args):
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        return pool.submit(_quietly, function, *args).result()


def peak_megabytes():
    return peak_bytes() / 2**20


def row(*cells):
    print(
        "| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells) + " |",
        flush=True,
    )


def header(*names):
    print()
    row(*names)
    print("|---" * len(names) + "|")


def flatten(posterior, names):
    draws = [posterior[name].values[0] for name in names]
    return np.hstack([values.reshape(len(values), -1) for values in draws])


def bare_sample(problem, seed, **options):
    options = {"chains": 1, "progressbar": False, "compute_convergence_checks": False, **options}
    idata = pm.sample(model=problem.model, random_seed=seed, **options)
    return flatten(idata.posterior, problem.parameters), idata.posterior.attrs["sampling_time"]


def slowest_ess(draws):
    return float(az.ess(xr.Dataset({"v": (("chain", "draw", "i"), draws[None])}))["v"].min())
