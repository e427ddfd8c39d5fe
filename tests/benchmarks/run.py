"""The benchmarks, which print the tables of docs/performance.md.

    python tests/benchmarks/run.py [--seeds 3] [part ...]

A part is a problem's name, "scale", "check", "decode" or "wait"; by default all run. Each
measurement has a process of its own on one core. The baselines need the `benchmark` extra.
"""

import argparse
import concurrent.futures
import logging
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "support"))

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr

import pymc_ssde as ssde
from pymc_ssde.chain.audit import Audit

import problems
import public_data
from baselines import BASELINES, OURS, bare_sample
from cases import example_data, example_model
from memory import peak_bytes

OTHER_PARTS = ("scale", "check", "decode", "wait")
LONG_RUN = 4000  # draws of the exact sampler, against which errors are measured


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


def slowest_ess(draws):
    return float(az.ess(xr.Dataset({"v": (("chain", "draw", "i"), draws[None])}))["v"].min())


def measure(name, method, seeds):
    problem, runs = problems.PROBLEMS[name](), []
    for seed in range(1, seeds + 1):
        began = time.perf_counter()
        draws, seconds = (bare_sample if method == OURS else BASELINES[name][method])(problem, seed)
        runs.append((draws, seconds, time.perf_counter() - began - seconds))
    return runs, peak_megabytes()


def long_run(name):
    problem = problems.PROBLEMS[name]()
    draws, _ = bare_sample(problem, 0, draws=LONG_RUN, var_names=problem.parameters)
    return draws.mean(axis=0), draws.std(axis=0)


def compare(name, seeds):
    exact = alone(long_run, name) if name in BASELINES else None
    for method in [OURS, *BASELINES.get(name, ())]:
        runs, peak = alone(measure, name, method, seeds)
        sizes = np.array([slowest_ess(draws) for draws, _, _ in runs])
        speeds = sizes / [seconds for _, seconds, _ in runs]
        if method == OURS:
            ours = np.median(speeds)
        means = np.mean([draws.mean(axis=0) for draws, _, _ in runs], axis=0)
        row(
            name,
            method,
            f"{np.median(speeds):.3g} ({speeds.min():.3g} to {speeds.max():.3g})",
            f"{ours / np.median(speeds):,.1f}",
            f"{np.median(sizes):.0f}",
            f"{np.abs((means - exact[0]) / exact[1]).max():.2f}" if exact else "",
            f"{runs[0][2]:.0f}",
            f"{peak:.0f}",
        )


def cost(n_rows, n_modes, n, tune, draws):
    """Milliseconds per sweep after tuning, working megabytes, and bytes stored per draw."""
    if n_modes is None:
        model = example_model(*example_data(n_rows))
    else:
        model = problems.spatial(n_modes, n, n_rows).model
    times = []
    options = {
        "model": model,
        "chains": 1,
        "progressbar": False,
        "compute_convergence_checks": False,
    }
    idata = pm.sample(
        draws,
        tune=tune,
        nuts={"sweeps": 1, "starts": 1},
        random_seed=1,
        var_names=["rates"],
        callback=lambda **_: times.append(time.perf_counter()),
        **options,
    )
    sizes = {name: value.nbytes for name, value in model.initial_point().items()}
    stored = sum(sizes.values()) + n_rows
    steps = float(idata.sample_stats["n_steps"].mean())
    return 1e3 * np.diff(times[tune:]).mean(), steps, peak_megabytes(), stored, stored - sizes["y"]


def scale():
    header(
        "Rows", "ms per sweep", "Growth", "Leapfrog steps", "Peak MB", "Bytes per draw", "Without y"
    )
    alone(cost, 100, None, 1, 5, 5)  # so that no peak below is the compiler's
    before = None
    for n_rows in (1_000, 10_000, 100_000, 1_000_000):
        milliseconds, steps, peak, *stored = alone(
            cost, n_rows, None, 1, 60, max(30, 10**6 // n_rows)
        )
        growth = f"{milliseconds / before:.1f}" if before else ""
        row(
            f"{n_rows:,}",
            f"{milliseconds:,.1f}",
            growth,
            steps,
            f"{peak:.0f}",
            *(f"{size:,}" for size in stored),
        )
        before = milliseconds
    header("Modes", "Dimensions", "Parameters", "ms per sweep", "Leapfrog steps")
    for n_modes, n in [(2, 1), (5, 1), (10, 1), (2, 2), (2, 3), (2, 5), (2, 10)]:
        milliseconds, steps, *_ = alone(cost, 1000, n_modes, n, 60, 30)
        row(
            n_modes,
            n,
            n_modes * (n_modes - 1 + n * n + n + n * (n + 1) // 2) + n * (n + 1) // 2,
            milliseconds,
            steps,
        )


_WAIT = """
import sys, time
began = time.perf_counter()
import numpy as np, pymc as pm
times = np.linspace(0, 50, 140)
with pm.Model():
    rates, A = pm.Gamma("rates", 2, 8, shape=2), pm.Normal("A", -1.5, 0.75, shape=2)
    b, D = pm.Normal("b", [-1.5, 1.5], 0.75), pm.InverseGamma("D", 2, 0.3, shape=2)
    if sys.argv[1] == "switching":
        import pymc_ssde as ssde
        z = ssde.MarkovJumpProcess("z", rates, times=times)
        y = ssde.SwitchingSDE("y", z, A=A, b=b, D=D, init_mean=0, init_cov=1)
    else:
        y = A[0] * np.exp(-rates[0] * times) + b[0] * D[0]
    pm.Normal("x", y, pm.HalfNormal("sigma", 0.5), observed=np.sin(times))
    first = []
    note = lambda **_: first.append(time.perf_counter())
    pm.sample(1, tune=1, chains=1, progressbar=False, callback=note)
print(first[0] - began)
"""


def share_of_the_check(name):
    """Of the processor time of a two-chain fit, once all is compiled."""
    spent, at = [], Audit.at

    def timed(*args):
        began, result = time.process_time(), at(*args)
        spent.append(time.process_time() - began)
        return result

    Audit.at = timed
    for _ in range(2):
        model, began = problems.PROBLEMS[name]().model, time.process_time()
        spent.clear()
        pm.sample(model=model, chains=2, cores=1, quiet=True, compute_convergence_checks=False)
    return 100 * sum(spent) / (time.process_time() - began)


def check():
    header("Problem", "Per cent of a fit spent on the check against the model")
    for name in ("example-140", "example-1400"):
        row(name, alone(share_of_the_check, name))


def fit_and_decode(n_rows, draws):
    """The processor's seconds for each, and the steps that decoding takes for a draw."""
    model, began = example_model(*example_data(n_rows)), time.process_time()
    quietly = {"model": model, "random_seed": 1, "progressbar": False}
    idata = pm.sample(draws, tune=draws, chains=1, compute_convergence_checks=False, **quietly)
    fitted = time.process_time()
    steps = int(ssde.decode(idata, **quietly).sample_stats["sweeps"].max())
    return fitted - began, time.process_time() - fitted, steps


def decode():
    header("Rows", "Seconds to tune and fit, 200 draws each", "To decode those", "Steps per draw")
    alone(fit_and_decode, 100, 5)  # so that no time below is the compiler's
    for n_rows in (1_000, 100_000):
        row(f"{n_rows:,}", *alone(fit_and_decode, n_rows, 200))


def wait():
    header("Seconds from the start of Python to the first draw", "Empty caches", "Second process")
    for kind in ("plain", "switching"):
        with tempfile.TemporaryDirectory() as folder:
            env = {
                **os.environ,
                "NUMBA_CACHE_DIR": folder,
                "PYTENSOR_FLAGS": f"base_compiledir={folder}",
            }
            command = [sys.executable, "-c", _WAIT, kind]
            runs = [
                subprocess.run(command, env=env, capture_output=True, check=True) for _ in range(2)
            ]
        row(kind, *(float(run.stdout.split()[-1]) for run in runs))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=[*problems.PROBLEMS, *OTHER_PARTS])
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    if names := [part for part in arguments.parts if part not in OTHER_PARTS]:
        header(
            "Problem", "Method", "ESS/s", "Our lead", "ESS", "Error (sd)", "Set-up (s)", "Peak MB"
        )
    for name in names:
        if name in problems.NEED_PUBLIC_DATA and not public_data.FOLDER:
            print(f"Skipping {name}: {public_data.WHY_MISSING}", file=sys.stderr)
        else:
            compare(name, arguments.seeds)
    for part in (scale, check, decode, wait):
        if part.__name__ in arguments.parts:
            part()
