"""This version against earlier ones, which are taken from the repository's history."""

import contextlib
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from harness import header, row

FIRST, SECOND, HERE = "f3c5f33", "eec1946", Path(__file__).parent
ROOT = HERE.parent
# Dimensions, rows, and the steps of tuning and of sampling. The release limits the last.
SIZES = [(5, 300, 1000), (10, 150, 500)]

_FIT = """
import sys
import problems
from harness import bare_sample, slowest_ess
n, n_rows, draws = map(int, sys.argv[1:])
found, seconds = bare_sample(problems.spatial(2, n, n_rows), 1, draws=draws, tune=draws)
print(slowest_ess(found), seconds)
"""
PROBLEMS = ["example-140", "example-1400", "no-sde", "double-well"]
# With the sweeps fixed, both versions do the same work. The first fit only compiles.
_SAMPLING = """
import sys
import problems
from harness import bare_sample
problem, options = problems.PROBLEMS[sys.argv[1]](), {"nuts": {"sweeps": 4, "starts": 1}}
bare_sample(problem, 0, draws=20, tune=200, **options)
print(sum(bare_sample(problem, seed, draws=300, tune=300, **options)[1] for seed in (1, 2, 3)))
"""
_WAIT = """
import sys, time
began = time.perf_counter()
import numpy as np, pymc as pm
times = np.linspace(0, 50, 140)
with pm.Model():
    rates, A = pm.Gamma("rates", 2, 8, shape=2), pm.Normal("A", -1.5, 0.75, shape=2)
    b, D = pm.Normal("b", [-1.5, 1.5], 0.75), pm.InverseGamma("D", 2, 0.3, shape=2)
    if sys.argv[1] != "plain":
        import pymc_ssde as ssde
    if sys.argv[1] == "without linking":
        import gc, numba.core.compiler
        from pymc_ssde.kernels.jit.compilation import Kernel
        for kernel in (own for own in gc.get_objects() if type(own) is Kernel):
            kernel._options["pipeline_class"] = numba.core.compiler.Compiler
    if sys.argv[1] != "plain":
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


@contextlib.contextmanager
def _versions(commit):
    archive = subprocess.check_output(["git", "archive", commit, "pymc_ssde"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        yield ROOT, folder


def _printed(version, script, *arguments, **variables):
    """The numbers on the last line. The version is found first, as the working directory."""
    path = os.pathsep.join(map(str, [HERE, ROOT / "tests" / "support"]))
    command = [sys.executable, "-c", script, *map(str, arguments)]
    env = {**os.environ, "PYTHONPATH": path, **variables}
    output = subprocess.run(command, env=env, cwd=version, capture_output=True, check=True).stdout
    return [float(word) for word in output.splitlines()[-1].split()]


def dimensions():
    header("Dimensions", "Rows", "ESS/s", "ESS", "The release's ESS/s", "Its ESS", "Our lead")
    with _versions(FIRST) as versions:
        for size in SIZES:
            (ess, seconds), (old, old_seconds) = (_printed(own, _FIT, *size) for own in versions)
            speed, old_speed = ess / seconds, old / old_seconds
            row(*size[:2], speed, round(ess), old_speed, round(old), speed / old_speed)


def sampling():
    header("Problem", "Seconds", f"Those of {SECOND}", "Ratio")
    with _versions(SECOND) as versions:
        for name in PROBLEMS:
            [ours], [old] = (_printed(own, _SAMPLING, name) for own in versions)
            row(name, ours, old, ours / old)


def wait():
    header("Seconds from the start of Python to the first draw", "Empty caches", "Second process")
    with _versions(SECOND) as (ours, old):
        for name, version, kind in [
            ("plain PyMC", ours, "plain"),
            ("switching", ours, "switching"),
            (f"switching, {SECOND}", old, "switching"),
            ("switching, without `linking`", ours, "without linking"),
        ]:
            with tempfile.TemporaryDirectory() as folder:
                caches = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
                row(name, *(_printed(version, _WAIT, kind, **caches)[0] for _ in range(2)))
