"""The benchmarks, which print the tables of docs/explanation/performance.md.

    python benchmarks/run.py [--seeds 3] [part ...]

A part is a key of `problems.PROBLEMS` or of `OTHER_PARTS`; by default all run. Each
measurement has a process of its own on one core. The baselines need the `benchmark` extra,
and `patients` needs R with msm.
"""

import argparse
import os
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))

import first_fit
import numpy as np
from msm_baseline import patients

import costs
import problems
import public_data
from baselines import BASELINES, OURS
from harness import alone, bare_sample, header, peak_megabytes, row, slowest_ess

OTHER_PARTS = {
    part.__name__: part
    for part in (patients, costs.scale, costs.channels, costs.finer, first_fit.wait, costs.decode)
}
SLOW = "scan", "Kalman filter"  # Baselines with these in their names take minutes, so run once.
LONG_RUN = 3000  # draws of the exact sampler, against which errors are measured


def measure(name, method, seeds):
    problem, runs = problems.PROBLEMS[name](), []
    for seed in range(1, 2 if any(word in method for word in SLOW) else seeds + 1):
        runs.append((bare_sample if method == OURS else BASELINES[name][method])(problem, seed))
    return runs, peak_megabytes()


def first_run(name):
    """It compiles, so that no later peak is the compiler's. With baselines it is also the truth."""
    problem, length = problems.PROBLEMS[name](), {"draws": LONG_RUN}
    length = length if name in BASELINES else {"draws": 5, "tune": 5}
    draws, _ = bare_sample(problem, 0, var_names=problem.parameters, **length)
    return draws.mean(axis=0), draws.std(axis=0)


def compare(name, seeds):
    exact = alone(first_run, name)
    for method in [OURS, *BASELINES.get(name, ())]:
        runs, peak = alone(measure, name, method, seeds)
        sizes = np.array([slowest_ess(draws) for draws, _ in runs])
        speeds = sizes / (seconds := [own for _, own in runs])
        if method == OURS:
            ours = np.median(speeds)
        means = np.mean([draws.mean(axis=0) for draws, _ in runs], axis=0)
        row(
            name,
            method,
            f"{np.median(speeds):.3g} ({speeds.min():.3g} to {speeds.max():.3g})",
            f"{ours / np.median(speeds):,.1f}",
            f"{np.median(sizes):.0f}",
            f"{np.abs((means - exact[0]) / exact[1]).max():.2f}" if name in BASELINES else "",
            f"{np.median(seconds):.3g}",
            f"{peak:.0f}",
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=[*problems.PROBLEMS, *OTHER_PARTS])
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    parts = arguments.parts
    if not public_data.FOLDER:
        parts = [part for part in parts if part not in (*problems.OF_PUBLIC_DATA, "patients")]
        print(f"Parts with public data are skipped: {public_data.WHY_MISSING}", file=sys.stderr)
    if names := [part for part in parts if part not in OTHER_PARTS]:
        header("Problem", "Method", "ESS/s", "Our lead", "ESS", "Error (sd)", "Seconds", "Peak MB")
    for name in names:
        compare(name, arguments.seeds)
    for name, part in OTHER_PARTS.items():
        if name in parts:
            part()
