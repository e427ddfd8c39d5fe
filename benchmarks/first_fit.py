"""The wait before the first draw, with empty caches and in a second process."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from harness import header, row

ROOT = Path(__file__).parents[1]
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


def _seconds(kind, folder):
    caches = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
    command = [sys.executable, "-c", _WAIT, kind]
    return float(subprocess.check_output(command, env=os.environ | caches, cwd=ROOT).split()[-1])


def wait():
    header("Seconds from the start of Python to the first draw", "Empty caches", "Second process")
    for kind in ("plain", "switching", "without linking"):
        with tempfile.TemporaryDirectory() as folder:
            row(kind, _seconds(kind, folder), _seconds(kind, folder))
