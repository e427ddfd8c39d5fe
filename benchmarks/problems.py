"""The problems that are timed. Each is a model and the parameters whose mixing counts."""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_ssde as ssde
from pymc_ssde import demo

import public_data
from cases import example_data, example_model, load


class Problem(NamedTuple):
    model: pm.Model
    times: np.ndarray | None = None
    x: np.ndarray | None = None

    @property
    def parameters(self):
        processes = "z_path", "y", "east", "north"
        return [rv.name for rv in self.model.free_RVs if rv.name not in processes]


def example(n_rows):
    times, x = example_data(n_rows)
    return Problem(example_model(times, x), times, x)


def tbill():
    rate = demo.load_rate()
    years = (rate.index - rate.index[0]).days.to_numpy() / 365.25
    return Problem(demo.build_model(rate), years, rate.to_numpy())


def spatial_priors(n_modes, n):
    """Each mode pulls the state to a corner of its own."""
    corners = 1.5 * np.random.default_rng(0).normal(size=(n_modes, n))
    corners = 3 * np.eye(n) if n_modes == n else corners
    return (
        pm.Gamma("rates", 2, 10 * (n_modes - 1), shape=n_modes * (n_modes - 1)),
        pm.Normal("A", -1.5 * np.eye(n), 0.5 / np.sqrt(n), shape=(n_modes, n, n)),
        pm.Normal("b", corners, 0.5),
        ssde.InverseWishart("D", n + 6, 1.5 * np.eye(n), shape=(n_modes, n, n)),
        ssde.InverseWishart("obs_cov", n + 11, np.eye(n)),
    )


def spatial(n_modes=3, n=3, n_rows=300):
    """Full matrices A and D for each mode, with data from the prior."""
    times = np.cumsum(np.random.default_rng(1).uniform(0.05, 0.65, n_rows))
    with pm.Model() as prior:
        rates, A, b, D, obs_cov = spatial_priors(n_modes, n)
        z = ssde.MarkovJumpProcess("z", rates, times=times)
        y = ssde.SwitchingSDE("y", z, A=A, b=b, D=D, init_mean=np.zeros(n), init_cov=np.eye(n))
        pm.MvNormal("x", y, obs_cov)
    return _with_prior_data(prior, times)


def hidden_markov_priors():
    return (
        pm.Gamma("rates", 2, 8, shape=2),
        pm.Normal("level", [0.3, 0.7], 0.1),
        pm.HalfNormal("sigma", 0.2),
    )


def hidden_markov(n_rows=500):
    """No SDE, at regular times, so that a discrete chain is the same model."""
    rng, times = np.random.default_rng(1), 0.2 * np.arange(n_rows)
    x = 0.3 + 0.4 * (np.cumsum(rng.random(n_rows) < 0.04) % 2) + rng.normal(0, 0.15, n_rows)
    with pm.Model() as model:
        rates, level, sigma = hidden_markov_priors()
        pm.Normal("x", level[ssde.MarkovJumpProcess("z", rates, times=times)], sigma, observed=x)
    return Problem(model, times, x)


def one_mode_priors():
    return (
        pm.LogNormal("decay", 0, 1),
        pm.LogNormal("D", -1, 1),
        pm.InverseGamma("variance", 2, 0.1),
    )


def one_mode(n_rows=500):
    """An Ornstein-Uhlenbeck process at regular times, as a Kalman filter takes it."""
    times = 0.35 * np.arange(n_rows)
    with pm.Model() as prior:
        decay, D, variance = one_mode_priors()
        z = ssde.MarkovJumpProcess("z", [[0]], times=times)
        y = ssde.SwitchingSDE("y", z, A=-decay, b=0, D=D, init_mean=0, init_cov=1)
        x = pm.Normal("x", y, variance**0.5)
    truth = pm.do(prior, {"decay": 1.0, "D": 0.6, "variance": 0.1})
    data = pm.draw(truth[x.name], random_seed=1, mode="FAST_COMPILE")
    return Problem(pm.observe(prior, {"x": data}), times, data)


def _on_one_mode(times, n):
    A = pm.Normal("A", -1.5 * np.eye(n), 0.25)
    b, Q = pm.Normal("b", 0, 0.5, shape=n), pt.diag(pm.LogNormal("q", 0, 0.5, shape=n))
    z = ssde.MarkovJumpProcess("z", [[0]], times=times)
    return ssde.SwitchingSDE("y", z, A=A, b=b, Q=Q, init_mean=np.zeros(n), init_cov=np.eye(n))


def _with_prior_data(prior, times):
    data = pm.draw(prior["x"], random_seed=1, mode="FAST_COMPILE")
    return Problem(pm.observe(prior, {"x": data}), times, data)


def one_mode_in(n, n_rows=300):
    """A full matrix A, at regular times."""
    times = 0.35 * np.arange(n_rows)
    with pm.Model() as prior:
        pm.Normal("x", _on_one_mode(times, n), pm.LogNormal("sigma", -1.5, 0.5, shape=n))
    return _with_prior_data(prior, times)


def many_channels(n_channels, regular, n=4, n_rows=1000):
    """Each channel has free loadings, a free offset and a free level of noise."""
    rng = np.random.default_rng(1)
    times = 0.35 * np.arange(n_rows) if regular else np.cumsum(rng.uniform(0.05, 0.65, n_rows))
    with pm.Model() as prior:
        rates, A, b, D, _ = spatial_priors(2, n)
        z = ssde.MarkovJumpProcess("z", rates, times=times)
        y = ssde.SwitchingSDE("y", z, A=A, b=b, D=D, init_mean=np.zeros(n), init_cov=np.eye(n))
        loadings = pm.Normal("loadings", rng.normal(size=(n, n_channels)), 0.3)
        mean = y @ loadings + pm.Normal("offset", shape=n_channels)
        pm.Normal("x", mean, pm.LogNormal("sigma", 0, 0.3, shape=n_channels))
    return _with_prior_data(prior, times)


WELL_DT = 0.05


def well_priors():
    return (
        pm.Gamma("rates", 2, 8, shape=2),
        pm.LogNormal("depth", np.log(1.5), 0.5),
        pm.Normal("b", [-0.8, 0.8], 0.4),
        pm.LogNormal("D", np.log(0.3), 0.7, shape=2),
        pm.LogNormal("sigma", np.log(0.25), 0.5),
    )


def double_well(every=1, dt=WELL_DT):
    """The reference case with all its parameters free, from all of its rows or from some."""
    case = load("double_well")
    times, x = case["times"][::every], case["x"][::every]
    with pm.Model() as model:
        rates, depth, b, D, sigma = well_priors()
        _, y = ssde.HybridSDE(
            "z",
            "y",
            rates=rates,
            drift=lambda t, y, mode: depth * (y - y**3) + b[mode],
            D=D,
            init_mean=0,
            init_cov=0.25,
            times=times,
            dt=dt,
        )
        pm.Normal("x", y, sigma, observed=x)
    return Problem(model, times, x)


OF_PUBLIC_DATA = {
    "lion": lambda: Problem(public_data.lion_model()),
    "seal": lambda: Problem(public_data.seal_model()),
    "fret": lambda: Problem(public_data.fret_model()),
    "fret-exposures": lambda: Problem(public_data.exposed_fret_model()),
    "toggle": lambda: Problem(public_data.toggle_model()),
}
PROBLEMS = {
    "example-140": lambda: example(140),
    "example-1400": lambda: example(1400),
    "tbill": tbill,
    "three-by-three": spatial,
    "five-dimensions": lambda: spatial(2, 5),
    "one-mode": one_mode,
    "one-mode-in-four": lambda: one_mode_in(4),
    "no-sde": hidden_markov,
    "no-sde-50000": lambda: hidden_markov(50_000),
    "double-well": double_well,
    "double-well-sparse": lambda: double_well(5),
    **OF_PUBLIC_DATA,
}
