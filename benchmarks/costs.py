"""What sweeps, gradients and decoding cost."""

import time

import numpy as np
import pymc as pm

import pymc_ssde as ssde
from pymc_ssde.chain.state.memory import ChainState

import problems
from cases import example_data, example_model
from harness import alone, flatten, header, peak_megabytes, row, slowest_ess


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
    return (
        1e3 * np.diff(times[tune - 1 :]).mean(),
        steps,
        peak_megabytes(),
        stored,
        stored - sizes["y"],
    )


def scale():
    header(
        "Rows", "ms per sweep", "Growth", "Leapfrog steps", "Peak MB", "Bytes per draw", "Without y"
    )
    alone(cost, 100, None, 1, 5, 5)  # so that no peak below is the compiler's
    before = None
    for n_rows in (1_000, 10_000, 100_000, 1_000_000):
        milliseconds, steps, peak, *stored = alone(
            cost, n_rows, None, 1, 30, max(10, 10**6 // n_rows)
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
        milliseconds, steps, *_ = alone(cost, 1000, n_modes, n, 30, 32)
        row(
            n_modes,
            n,
            n_modes * (n_modes - 1 + n * n + n + n * (n + 1) // 2) + n * (n + 1) // 2,
            milliseconds,
            steps,
        )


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
    for n_rows in (1_000, 10_000):
        row(f"{n_rows:,}", *alone(fit_and_decode, n_rows, 200))


def gradient_times(cases):
    """The least of many timings of each, taken by turns so that all meet the same machine."""
    calls = []
    for case in cases:
        model = problems.many_channels(*case).model
        step = ssde.MarginalNUTS(model=model, starts=1)
        [updates], point = step._updates, model.initial_point()
        [sampler], chain = updates.samplers, ChainState([updates.route.new_memory()])
        positions = np.tile(sampler.position(point), (20, 1))
        calls.append((sampler.density(updates.route.open(point, chain)), positions))
    seconds = np.empty((50, len(calls)))
    for turn, case in np.ndindex(seconds.shape):
        (density, positions), began = calls[case], time.perf_counter()
        assert np.isfinite(density(positions)[0]).all()
        seconds[turn, case] = (time.perf_counter() - began) / len(positions)
    return seconds.min(axis=0)


def channels():
    header("Times", "ms per gradient with 4 channels", "With 100", "Ratio")
    cases = [(count, regular) for regular in (False, True) for count in (4, 100)]
    found = 1e3 * alone(gradient_times, cases).reshape(2, 2)
    for name, (few, many) in zip(("irregular", "regular"), found, strict=True):
        row(name, few, many, many / few)


def mixing_at(dt, seed):
    """Steps of the mesh, sweeps per effective draw of the slowest parameter, and ms per sweep."""
    problem, times = problems.double_well(dt=dt), []
    idata = pm.sample(
        3000,
        tune=500,
        chains=1,
        model=problem.model,
        nuts={"sweeps": 1},
        random_seed=seed,
        quiet=True,
        compute_convergence_checks=False,
        callback=lambda **_: times.append(time.process_time()),
    )
    steps = len(problem.model["y"].owner.op.hybrid.mesh.clock) - 1
    size = slowest_ess(flatten(idata.posterior, problem.parameters))
    return steps, 3000 / size, 1e3 * np.diff(times[500:]).mean()


def finer():
    header("dt", "Steps", "Sweeps per effective draw", "ms per sweep")
    for dt in (0.2, 0.05, 0.0125):
        steps, sweeps, cost = np.array([alone(mixing_at, dt, seed) for seed in (1, 2, 3)]).T
        spread = f"{np.median(sweeps):.1f} ({sweeps.min():.1f} to {sweeps.max():.1f})"
        row(dt, int(steps[0]), spread, np.median(cost))
