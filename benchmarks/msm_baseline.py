"""The patients with a covariate that changes at every visit, beside the R package msm.

msm maximises the likelihood, so its time stands beside ours to an effective sample size of 400.
It needs `Rscript` on the path, with msm installed.
"""

import subprocess
import time
from pathlib import Path

import numpy as np

import public_data
from harness import alone, bare_sample, header, row, slowest_ess
from problems import Problem

WANTED, TUNE = 400, 1000
# It prints its seconds, and then the logarithms of the rates and of the hazard ratios.
_FIT = """
visits <- transform(read.csv(commandArgs(TRUE)), grade = state + 1, x = as.vector(scale(years)))
allowed <- rbind(c(0, 1, 0, 1), c(1, 0, 1, 1), c(0, 1, 0, 1), 0)
invisible(loadNamespace("msm"))
seconds <- system.time(fit <- msm::msm(
    grade ~ years, subject = patient, data = visits, qmatrix = 0.15 * allowed, deathexact = 4,
    covariates = ~ x, center = FALSE, control = list(fnscale = 4000, maxit = 10000)
))[["elapsed"]]
cat(seconds, fit$opt$par)
"""


def _msm():
    command = ["Rscript", "-e", _FIT, str(Path(public_data.FOLDER) / "panel_cav.csv")]
    seconds, *estimates = map(float, subprocess.check_output(command).split())
    return seconds, np.array(estimates)


def _ours(seed):
    """The seconds of tuning and of as many draws as are wanted, the speed, and the log draws."""
    problem, marks = Problem(public_data.panel_model("years")), []
    bare_sample(problem, seed, draws=5, tune=5)  # so that no time below is the compiler's
    draws, seconds = bare_sample(problem, seed, callback=lambda **_: marks.append(time.time()))
    size, drawing = slowest_ess(draws), marks[-1] - marks[TUNE - 1]
    return seconds + drawing * (WANTED / size - 1), size / seconds, np.log(draws)


def patients():
    header("Seconds of msm", f"Ours to an ESS of {WANTED}", "Our ESS/s", "Median distance (sd)")
    theirs, estimates = zip(*(_msm() for _ in range(3)), strict=True)
    ours, speeds, draws = zip(*(alone(_ours, seed) for seed in (1, 2, 3)), strict=True)
    draws = np.concatenate(draws)
    distances = np.abs(estimates[0] - np.median(draws, axis=0)) / draws.std(axis=0)
    row(*(float(np.median(own)) for own in (theirs, ours, speeds, distances)))
