"""Ways to a posterior. Each returns draws (draw, parameter) and the seconds spent sampling."""

import time

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from pymc_ssde.grid.model import GridModel
from pymc_ssde.grid.starting import disperse
from pymc_ssde.kernels.grid.sweep import sweep

import problems
from harness import flatten
from jax_baselines import dynamax_forward, dynamax_kalman


@numba.njit
def _grid_loop(problem, values, path, work, rng, trace, thin):
    for draw in range(len(trace)):
        for _ in range(thin):
            path = sweep(problem, values, path, work, rng)
        for cell in range(trace.shape[1]):
            trace[draw, cell] = values[cell]


def grid(problem, seed, steps, sweeps, thin=5):
    """The paper's algorithm in one compiled loop. Only a tenth of the sweeps count as warm-up."""
    model, rng = GridModel(problem.model, steps, langevin=False), np.random.default_rng(seed)
    start = problem.model.initial_point()
    (values, path), work = model.read(start), model.workspace()
    path = disperse(model.problem, values, path, len(work.jump_times), rng)
    shapes = problem.model.eval_rv_shapes()
    size = sum(np.prod(shapes[name], dtype=int) for name in problem.parameters)
    trace = np.empty((sweeps // thin, size))
    _grid_loop(model.problem, values, path, work, rng, trace[:0], thin)
    began = time.perf_counter()
    _grid_loop(model.problem, values, path, work, rng, trace, thin)
    return trace[len(trace) // 10 :], time.perf_counter() - began


def _nutpie(model, names, seed):
    import nutpie

    compiled = nutpie.compile_pymc_model(model)
    began = time.perf_counter()
    idata = nutpie.sample(compiled, chains=1, cores=1, seed=seed, progress_bar=False)
    return flatten(idata.posterior, names), time.perf_counter() - began


def _two_mode_transitions(rates, gaps):
    stationary = pt.stack([rates[::-1], rates[::-1]]) / rates.sum()
    return stationary + pt.exp(-rates.sum() * gaps)[..., None, None] * (pt.eye(2) - stationary)


def _summed_over_modes(rates, gaps, emissions):
    def forward(log_transition, emission, log_probs):
        return pt.logsumexp((log_probs + emission)[:, None] + log_transition, axis=0)

    sequences = [pt.log(_two_mode_transitions(rates, gaps)), emissions]
    logs = pytensor.scan(forward, sequences, pt.log(np.full(2, 0.5)), return_updates=False)
    return pt.logsumexp(logs[-1])


def _scan_model(problem, priors):
    """y at the times of the data, and one mode for each gap, summed out by a forward pass."""
    gaps = np.diff(problem.times)
    with pm.Model() as model:
        rates, A, b, D, sigma, init_mean, init_sd = priors()
        y = pm.Flat("y", shape=len(problem.x), initval=problem.x)
        F = pt.exp(A * gaps[:, None])
        steps = pm.Normal.dist(
            F * y[:-1, None] + b * (F - 1) / A, (D * (F**2 - 1) / (2 * A)) ** 0.5
        )
        start = pm.logp(pm.Normal.dist(init_mean, init_sd), y[0])
        pm.Potential(
            "dynamics", start + _summed_over_modes(rates, gaps, pm.logp(steps, y[1:, None]))
        )
        pm.Normal("x", y, sigma, observed=problem.x)
    return model


def _example_priors():
    rates, A = pm.Gamma("rates", 2, 8, shape=2), pm.Normal("A", -1.5, 0.75, shape=2)
    b, D = pm.Normal("b", [-1.5, 1.5], 0.75), pm.InverseGamma("D", 2, 0.3, shape=2)
    return rates, A, b, D, pm.InverseGamma("variance", 2, 0.1) ** 0.5, 0, 1


def _tbill_priors():
    leave = pm.Gamma("leave", 2, 8, shape=2)
    D = pm.LogNormal("volatility", np.log([0.7, 3.0]), 0.5) ** 2
    reversion, level = pm.LogNormal("reversion", np.log(0.1), 1), pm.Normal("level", 5, 2)
    return leave, -reversion, reversion * level, D, pm.LogNormal("noise", np.log(0.05), 0.7), 3, 2


def scan(problem, seed):
    priors = _tbill_priors if "leave" in problem.parameters else _example_priors
    return _nutpie(_scan_model(problem, priors), problem.parameters, seed)


def scan_on_nodes(problem, seed):
    """The double well by Euler's steps on our own nodes, with one mode for each step."""
    mesh = problem.model["y"].owner.op.hybrid.mesh
    times = mesh.rows.times
    gaps = np.diff(times)[:, None]
    with pm.Model() as model:
        rates, depth, b, D, sigma = problems.well_priors()
        y = pm.Flat("y", shape=len(times), initval=np.interp(times, times[mesh.nodes], problem.x))
        before = y[:-1, None]
        steps = pm.Normal.dist(
            before + (depth * (before - before**3) + b) * gaps, (D * gaps) ** 0.5
        )
        summed = _summed_over_modes(rates, gaps[:, 0], pm.logp(steps, y[1:, None]))
        pm.Potential("dynamics", pm.logp(pm.Normal.dist(0, 0.5), y[0]) + summed)
        pm.Normal("x", y[mesh.nodes], sigma, observed=problem.x)
    return _nutpie(model, problem.parameters, seed)


def extras_kalman(problem, seed):
    from pymc_extras.statespace.filters import StandardFilter

    with pm.Model() as model:
        decay, D, variance = problems.one_mode_priors()
        F, one, zero = pt.exp(-decay * np.diff(problem.times)[0]), pt.ones((1, 1)), pt.zeros(1)
        # The filter's scan refuses to be given one variable twice.
        matrices = [m.copy() for m in (zero, one, zero, zero, F * one, one, one, variance * one)]
        *_, log_likelihood = StandardFilter().build_graph(
            pt.as_tensor(problem.x[:, None]), *matrices, D * (1 - F**2) / (2 * decay) * one
        )
        pm.Potential("x", log_likelihood.sum())
    return _nutpie(model, problem.parameters, seed)


def extras_chain(problem, seed):
    from pymc_extras import marginalize
    from pymc_extras.distributions import DiscreteMarkovChain

    with pm.Model() as model:
        rates, level, sigma = problems.hidden_markov_priors()
        P = _two_mode_transitions(rates, pt.constant(np.diff(problem.times)[0]))
        start = pm.Categorical.dist([0.5, 0.5])
        z = DiscreteMarkovChain("z", P=P, init_dist=start, shape=len(problem.x))
        pm.Normal("x", level[z], sigma, observed=problem.x)
    return _nutpie(marginalize(model, ["z"]), problem.parameters, seed)


def _grid(steps, sweeps):
    return {f"grid, {steps} steps": lambda problem, seed: grid(problem, seed, steps, sweeps)}


OURS = "pymc_ssde"
# The T-bill priors are not conjugate, and no baseline can express the lion's D = 0.
BASELINES = {
    "example-140": {**_grid(7, 60_000), **_grid(35, 30_000), "scan and nutpie": scan},
    "example-1400": {**_grid(7, 20_000), "scan and nutpie": scan},
    "tbill": {"scan and nutpie": scan},
    "three-by-three": _grid(7, 15_000),
    "one-mode": {"pymc-extras Kalman filter": extras_kalman},
    "one-mode-in-four": {"dynamax Kalman filter": dynamax_kalman},
    "no-sde": {"pymc-extras Markov chain": extras_chain, "dynamax forward": dynamax_forward},
    "no-sde-50000": {"dynamax forward": dynamax_forward},
    "double-well": {"scan and nutpie": scan_on_nodes},
}
