"""Measure what it costs that a stationary start is normal, whereas the stationary law is not.

    python validation/normal_start.py [--replicates 200] [--tracks 40] [--frames 4]

This is the calibration of the model `bursts`, but its data come from a NumPy simulation of genes
that have long been running.
"""

import argparse
import logging

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from calibration import KEPT, bursts, p_values, prepare_sampling, thinned_draws

NAMES = ["rate on", "rate off", "decay", "load", "Q", "noise"]
BURN_IN = 20  # lifetimes of the product


def long_running(rng, parameters, tracks, frames):
    """Simulate the tracks exactly, jump by jump, and return their values track by track."""
    *rates, decay, load, Q, noise = parameters
    on, y, values = rng.integers(2, size=tracks), np.zeros(tracks), []
    for gap in [BURN_IN / decay] + [0.5] * (frames - 1):
        left = np.full(tracks, gap)
        while left.any():
            wait = rng.exponential(1 / np.take(rates, on))
            step, level = np.minimum(wait, left), on * load / decay
            spread = Q * np.sqrt(-np.expm1(-2 * decay * step) / (2 * decay))
            y = rng.normal(level + (y - level) * np.exp(-decay * step), spread)
            on, left = np.where(wait < left, 1 - on, on), left - step
        values.append(rng.normal(y, noise))
    return np.ravel(values, "F")


def errors(replicates, tracks, frames):
    """Return the errors in the logarithms of the parameters, as (replicate, draw, parameter)."""
    rng, found = np.random.default_rng(0), []
    with pm.Model() as model:
        family, parameters = bursts(tracks, frames)
        family("x", *parameters, observed=pm.Data("data", rng.normal(size=tracks * frames)))
    vector = pt.concatenate([model[n].ravel() for n in ("rates", "decay", "load", "Q", "sigma")])
    sampling = prepare_sampling(model, vector)
    for truth in pm.draw(vector, replicates, random_seed=rng, mode="FAST_COMPILE"):
        pm.set_data({"data": long_running(rng, truth, tracks, frames)}, model=model)
        found.append(np.log(thinned_draws(*sampling, rng) / truth))
    return np.array(found)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for option, default in {"--replicates": 200, "--tracks": 40, "--frames": 4}.items():
        parser.add_argument(option, type=int, default=default)
    logging.getLogger("pymc").setLevel(logging.WARNING)
    found = errors(**vars(parser.parse_args()))
    ranks, means, sds = (found < 0).sum(1), found.mean(1), found.std(1, ddof=1).mean(0)
    covered, p = ((ranks > 0) & (ranks < KEPT)).mean(0), p_values(ranks)
    print("| Parameter | Bias | Posterior sd | In the 90% interval |\n|---|---|---|---|")
    for name, own, sd, share in zip(NAMES, means.T, sds, covered, strict=True):
        error = own.std(ddof=1) / np.sqrt(len(own))
        print(f"| {name} | {own.mean():+.3f} ± {error:.3f} | {sd:.2f} | {share:.0%} |")
    print(f"Adjusted p of the ranks: {min(1.0, p.min() * p.size):.2g}")
