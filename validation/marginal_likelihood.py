"""Print the marginal likelihoods in docs/explanation/validation.md, with errors and costs.

    python validation/marginal_likelihood.py [--seeds 1] [--chains 2] [--draws 1000] [model ...]

Each model is fitted once. With several seeds, the spread of the estimates is set beside the error
that they state. "gnp" and the "fret" models need the public data in SSDE_DATA. Times are of the
processor.
"""

import argparse
import sys
import time
from functools import partial
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_ssde as ssde
from pymc_ssde import demo

from cases import example_data, hybrid_model, load, reference_model
from integrals import counts_model, two_peaks_model
from monte_carlo import sample
from public_data import read


def gnp():
    """Quarterly growth, under priors that tell the two modes apart only a little."""
    growth = 100 * np.diff(np.log(read("us_gnp.csv")["real_gnp"].to_numpy()))
    with pm.Model() as model:
        rates = pm.Gamma("rates", 2, 8, shape=2)
        z = ssde.MarkovJumpProcess("z", rates, times=np.arange(len(growth)))
        mean, variance = pm.Normal("mean", [0, 0.75], 2**0.5), pm.InverseGamma("variance", 4, 4)
        pm.Normal("x", mean[z], pt.sqrt(variance), observed=growth)
    return model


def readme(n_modes):
    """The two-mode example with any number of modes, on 1,400 rows simulated from two."""
    times, x = example_data(1400)
    with pm.Model() as model:
        pairs = n_modes * (n_modes - 1)
        rates = pm.Gamma("rates", 2, 8, shape=pairs) if pairs else np.zeros((1, 1))
        A = pm.Normal("A", -1.5, 0.75, shape=n_modes)
        b = pm.Normal("b", np.linspace(-1.5, 1.5, n_modes) if pairs else [0.0], 0.75)
        D = pm.InverseGamma("D", 2, 0.3, shape=n_modes)
        z = ssde.MarkovJumpProcess("z", rates, times=times)
        y = ssde.SwitchingSDE("y", z, A=A, b=b, D=D, init_mean=0, init_cov=1)
        pm.Normal("x", y, pm.HalfNormal("sigma", 0.5), observed=x)
    return model


def fret(scheme):
    """A chain of modes, each on the high or the low level. The truth is "HLLH"."""
    frames, n_modes = read("fret_hidden_states.csv"), len(scheme)
    links = np.arange(n_modes - 1)[:, None] + [0, 1]
    with pm.Model() as model:
        rate = pm.LogNormal("rate", np.log(0.1), 1.5, shape=links.size)
        rates = pt.zeros((n_modes, n_modes))[links.ravel(), links[:, ::-1].ravel()].set(rate)
        rows = {"times": frames["seconds"], "series": frames["trace"]}
        z = ssde.MarkovJumpProcess("z", rates, init_probs="stationary", **rows)
        visible = pt.constant(["LH".index(letter) for letter in scheme])[z]
        level, sigma = pm.Normal("level", [0.2, 0.7], 0.1), pm.HalfNormal("sigma", 0.2, shape=2)
        pm.Normal("x", level[visible], sigma[visible], observed=frames["efficiency"].to_numpy())
    return model


MODELS = {
    **{f"counts_{n}": lambda n=n: counts_model(n)[0] for n in (1, 2, 3, 4)},
    **{n: lambda n=n: two_peaks_model(n)[0] for n in ("two_peaks", "two_peaks_with_sde")},
    **{n: partial(reference_model, load(n)) for n in ("unknown_noise", "unknown_fast_rates")},
    "unknown_well": partial(hybrid_model, load("unknown_well"), 0.02),
    "gnp": gnp,
    "tbill": lambda: demo.build_model(demo.load_rate()),
    **{f"readme_{n}": partial(readme, n) for n in (1, 2, 3)},
    **{f"fret_{scheme}": partial(fret, scheme) for scheme in ("HL", "HLL", "HHL", "HLLH")},
}


def report(name, seeds, chains, draws):
    """Fit one model, and print its line."""
    model, start = MODELS[name](), time.process_time()
    idata = sample(model, draws, chains=chains)
    fitted = time.process_time()
    found = [
        ssde.log_marginal_likelihood(idata, model=model, random_seed=seed, progressbar=False)
        for seed in range(seeds)
    ]
    (estimates, errors), seconds = np.transpose(found), (time.process_time() - fitted) / seeds
    line = f"{name}: {estimates.mean():.3f} ± {np.sqrt(np.mean(errors**2)):.3f}"
    line += f", spread {estimates.std(ddof=1):.3f}" if seeds > 1 else ""
    print(f"{line}; {seconds:.1f} s after a fit of {fitted - start:.1f} s", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("models", nargs="*", default=list(MODELS), help=", ".join(MODELS))
    for option, default in (("--seeds", 1), ("--chains", 2), ("--draws", 1000)):
        parser.add_argument(option, type=int, default=default)
    arguments = parser.parse_args()
    for name in arguments.models:
        report(name, arguments.seeds, arguments.chains, arguments.draws)
