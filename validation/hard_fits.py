"""Fits that are hard to converge, which print the table in docs/explanation/validation.md.

    python validation/hard_fits.py [--seeds 1] [--chains 4] [fit ...]

Most need the public data in SSDE_DATA, and two need statsmodels. To compare with an earlier
version, run this beside it, with that version's folder in PYTHONPATH. Times are of the processor.
"""

import argparse
import itertools
import logging
import sys
import time
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy.linalg import expm

import pymc_ssde as ssde

from peaks import ordered_drifts
from public_data import panel_model, read, seal_model, toggle_model


def panel(effects=None):
    """Three grades of a disease and death, seen without error. The time of death is exact."""
    return panel_model(effects), lambda posterior: f"rates {means(posterior, 'rates')}"


def per_trace_levels(**exposure):
    """Three modes that are treated alike, with a level of its own for each in every trace."""
    frames = read("fret_three_levels.csv")
    trace = pd.factorize(frames["trace"])[0]
    with pm.Model() as model:
        rates = pm.LogNormal("rates", np.log(0.3), 1, shape=6)
        common, tau = pm.Beta("common", 1.5, 1.5, shape=3), pm.HalfNormal("tau", 0.05)
        level = pm.Normal("level", common, tau, shape=(trace.max() + 1, 3))
        sigma = pm.HalfNormal("sigma", 0.2, shape=3)
        z = ssde.MarkovJumpProcess("z", rates, times=frames["seconds"], series=trace, **exposure)
        mean, noise = level[trace, z], sigma[z]
        if exposure:
            share = ssde.occupancy(z)
            mean, noise = (share * level[trace]).sum(axis=1), share @ sigma
        pm.Normal("x", mean, noise, observed=frames["efficiency"].to_numpy())

    def finding(posterior):
        order, found = means(posterior, "common").argsort(), np.zeros((3, 3))
        moves = ~np.eye(3, dtype=bool)
        found[moves] = means(posterior, "rates")
        found = found[np.ix_(order, order)][moves]
        error = np.abs(found / [0.30, 0.38, 0.05, 0.37, 0.45, 0.10] - 1).mean()
        tau = posterior["tau"].values.mean(1).round(3)
        return f"rates {found}, {error:.1%} off; tau by chain {tau}"

    return model, finding


def photons():
    """One photon says little about the mode."""
    clicks = read("photons.csv")
    with pm.Model() as model:
        rates = pm.LogNormal("rates", np.log(1e-5), 2, shape=6)
        rows = {"times": clicks["tick"], "series": clicks["burst"]}
        z = ssde.MarkovJumpProcess("z", rates, init_probs=pm.Dirichlet("start", np.ones(3)), **rows)
        share = pm.Beta("share", [7, 2.5, 1], [3, 7.5, 9])
        pm.Bernoulli("colour", share[z], observed=clicks["colour"].to_numpy())
    return model, lambda posterior: f"shares {means(posterior, 'share')}"


def lagged(free=False):
    """A switching autoregression, which statsmodels smooths exactly at fixed parameters."""
    from statsmodels.tsa.regime_switching.markov_autoregression import MarkovAutoregression

    rng, levels, step = np.random.default_rng(0), [-0.5, 1.2], expm([[-0.1, 0.1], [0.2, -0.2]])
    modes, noise = [0], [0.0]
    for _ in range(119):
        modes.append(rng.choice(2, p=step[modes[-1]]))
        noise.append(0.6 * noise[-1] + rng.normal(0, 0.6))
    x = np.take(levels, modes) + noise
    with pm.Model() as model:
        rates = pm.Gamma("rates", 2, 10, shape=2) if free else [0.1, 0.2]
        z = ssde.MarkovJumpProcess("z", rates, times=np.arange(120), init_probs=[2 / 3, 1 / 3])
        level = (pm.Normal("level", [-0.5, 1], 0.5) if free else pt.constant(levels))[z]
        echo, sigma = (pm.Uniform("echo", -1, 1), pm.HalfNormal("sigma")) if free else (0.6, 0.6)
        pm.Normal("x", level[1:] + echo * (x[:-1] - level[:-1]), sigma, observed=x[1:])
    peer = MarkovAutoregression(x, 2, order=1, switching_ar=False)
    exact = peer.smooth([*step[:, 0], *levels, 0.36, 0.6]).smoothed_marginal_probabilities[:, 1]

    def finding(posterior):
        error = np.abs(posterior["z"].values.mean((0, 1))[1:] - exact).max()
        return "" if free else f"P(z) within {error:.3f} of statsmodels"

    return model, finding


def ordered():
    """With the modes the wrong way round, the two b meet at their constraint."""
    return (
        ordered_drifts(),
        lambda posterior: f"b[1] by chain {posterior['b'].values[..., 1].mean(1).round(2)}",
    )


def returns():
    from statsmodels.tsa.regime_switching.tests.test_markov_regression import areturns

    model = ssde.conjugate_model(np.arange(len(areturns)), np.array(areturns), 2)
    return (
        model,
        lambda posterior: f"P(obs_cov < 0.3) {(posterior['obs_cov'].values < 0.3).mean():.3f}",
    )


def bee(dance=6):
    frames = read(f"bee_dance_{dance}.csv")
    labels = pd.factorize(frames["label"])[0]

    def agreement(z):
        likeliest = (z[..., None] == np.arange(3)).sum(0).argmax(1)
        return max(
            np.mean(np.take(p, likeliest) == labels) for p in itertools.permutations(range(3))
        )

    def finding(posterior):
        shares = np.round([agreement(z) for z in posterior["z"].values], 2)
        return f"frames as the authors labelled them, by chain {shares}"

    x = frames[["x", "y", "turn"]].to_numpy()
    return ssde.conjugate_model(np.arange(len(x)) / 30, x, 3), finding


def seal():
    return seal_model(), lambda posterior: f"speeds {means(posterior, 'speed')}"


def toggle():
    return toggle_model(), lambda posterior: f"effect of the inducer {means(posterior, 'effect')}"


def means(posterior, name):
    return posterior[name].values.mean((0, 1)).round(3)


FITS = {
    make.__name__: make
    for make in (panel, per_trace_levels, photons, lagged, ordered, returns, bee, seal, toggle)
}
FITS["bee_4"] = lambda: bee(4)
FITS["lagged_free"] = lambda: lagged(free=True)
FITS["exposed_levels"] = lambda: per_trace_levels(exposure=0.1)
FITS["panel_by_row"] = lambda: panel("years")
FITS["panel_by_patient"] = lambda: panel("patient")
OPTIONS = {"ordered": {"draws": 300, "tune": 300}}
TREATED_ALIKE = ("per_trace_levels", "exposed_levels", "seal")


def measure(name, seed, chains):
    model, finding = FITS[name]()
    options = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
    wall, processor = time.perf_counter(), time.process_time()
    idata = pm.sample(
        model=model, chains=chains, random_seed=seed, **options, **OPTIONS.get(name, {})
    )
    share = (time.process_time() - processor) / (time.perf_counter() - wall)
    seconds, stats = share * idata.posterior.attrs["sampling_time"], idata.sample_stats
    idata = ssde.relabel(idata, model=model) if name in TREATED_ALIKE else idata
    if hasattr(ssde, "diagnose"):
        print(ssde.diagnose(idata, model=model), file=sys.stderr)
    cells = [""] * 5
    if names := [
        rv.name for rv in model.free_RVs if rv.name not in ("z_path", "y", "east", "north")
    ]:
        table = az.summary(idata, var_names=names, kind="diagnostics", round_to="none")
        size, steps = table["ess_bulk"].min(), float(stats["n_steps"].mean())
        cells = [f"{table['r_hat'].max():.3f}", f"{size:.0f}", f"{size / seconds:.3g}"]
        cells += [int(stats["diverging"].sum()), f"{steps:.0f}"]
    return [name, seed, f"{seconds:.0f}", *cells, finding(idata.posterior)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("fits", nargs="*", default=list(FITS))
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--chains", type=int, default=4)
    arguments = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.WARNING)
    print("| Fit | Seed | Seconds | R-hat | ESS | ESS/s | Divergent | Leapfrog steps | Finding |")
    print("|---" * 9 + "|")
    for fit, seed in itertools.product(arguments.fits, range(1, arguments.seeds + 1)):
        print("|", " | ".join(map(str, measure(fit, seed, arguments.chains))), "|", flush=True)
