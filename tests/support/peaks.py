"""Small models whose posteriors have minor peaks that hold a chain."""

import functools

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_ssde as ssde

from cases import load

WRONG_WAY = {"level": [-0.01, 0.01], "gain": [-2.0, 2.0], "noise": 1.0}


@functools.cache
def ordered_levels():
    """A second channel tells the modes apart. Numbered wrongly, the levels meet at their limit."""
    rng, signs = np.random.default_rng(0), np.repeat([-1, 1, -1, 1], 25)
    with pm.Model() as model:
        ordered = {"transform": pm.distributions.transforms.ordered, "initval": [-0.5, 0.5]}
        level, gain = pm.Normal("level", 0, 2, shape=2, **ordered), pm.Normal("gain", 0, 2, shape=2)
        z = ssde.MarkovJumpProcess("z", [0.04, 0.04], times=np.arange(100))
        pm.Normal("x", level[z], pm.HalfNormal("noise"), observed=rng.normal(signs, 0.4))
        pm.Normal("other", gain[z], 0.3, observed=rng.normal(-2 * signs, 0.3))
    return model


def ordered_drifts():
    """Like `ordered_levels`, with an SDE that the second channel sees with either sign."""
    rng, times, start = (
        np.random.default_rng(3),
        np.arange(150) * 0.5,
        {"init_mean": 0, "init_cov": 1},
    )
    with pm.Model():
        z = ssde.MarkovJumpProcess("z", [0.15, 0.15], times=times)
        modes, state = pm.draw(
            [z, ssde.SwitchingSDE("y", z, A=-1, b=[-1, 1], D=0.3, **start)], random_seed=3
        )
    noise = np.array([[0.1, 0.3], [0.4, 0.1]])[modes] * rng.normal(size=(150, 2))
    x = np.array([[1, 0.5], [1, -1.5]])[modes] * state[:, None] + noise
    with pm.Model() as model:
        order = {"transform": pm.distributions.transforms.ordered, "initval": [-0.1, 0.1]}
        b = pm.Normal("b", 0, 2, shape=2, **order)
        z = ssde.MarkovJumpProcess("z", pm.Gamma("rates", 2, 8, shape=2), times=times)
        y = ssde.SwitchingSDE("y", z, A=-1, b=b, D=pm.LogNormal("D", -1, 1), **start)
        gain, sigma = pm.Normal("gain", 0, 2, shape=2), pm.HalfNormal("sigma", 1, shape=(2, 2))
        pm.Normal("x", pt.stack([y, gain[z] * y], 1), sigma[z], observed=x)
    return model


def a_mode_too_few():
    """Two modes for three levels: the middle one goes with the upper, or else with the lower."""
    levels = np.repeat([-3, 0, 3, 0, -3, 3, -3, 0, 3], [20] * 8 + [14])
    x = np.random.default_rng(3).normal(levels, 0.3)
    with pm.Model() as model:
        z = ssde.MarkovJumpProcess("z", [0.03, 0.03], times=np.arange(len(x)))
        level, sigma = pm.Normal("level", [-1, 1], 2), pm.LogNormal("sigma", 0, 1, shape=2)
        pm.Normal("x", level[z], sigma[z], observed=x)
    return model, x


def levels_by_series(n_series=12, n_rows=150):
    rng = np.random.default_rng(0)
    truth = rng.normal([0, 1, 2], 0.05, (n_series, 3))
    series = np.repeat(np.arange(n_series), n_rows)
    modes = np.concatenate([rng.permutation(15) % 3 for _ in truth]).repeat(n_rows // 15)
    with pm.Model() as model:
        common, spread = pm.Normal("common", 1, 1, shape=3), pm.HalfNormal("spread", 0.3)
        level = pm.Normal("level", common, spread, shape=(n_series, 3))
        times = np.tile(np.arange(n_rows), n_series)
        z = ssde.MarkovJumpProcess("z", np.full(6, 0.05), times=times, series=series)
        pm.Normal("x", level[series, z], 0.1, observed=rng.normal(truth[series, modes], 0.1))
    return model, truth


def two_peaks(name, noise=pm.Normal, **changes):
    """Return a reference model with two modes for three levels, and its exact answers."""
    case = load(f"peaks/{name}") | changes
    with pm.Model() as model:
        level = pm.Normal("level", case["level_prior"]["mean"], case["level_prior"]["sd"])
        given = {key: case[key] for key in ("times", "series", "init_probs")}
        z = ssde.MarkovJumpProcess("z", case["rates"], **given)
        mean = level[z]
        if "decay" in case:
            given = {key: case[key] for key in ("D", "init_mean", "init_cov")}
            mean = ssde.SwitchingSDE("y", z, A=-case["decay"], b=case["decay"] * level, **given)
        noise("x", mu=mean, sigma=case["sigma"], observed=case["x"])
    return model, case["expected"]
