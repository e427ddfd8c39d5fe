"""The reference problems in tests/reference, and the example that the README shows."""

import json
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_ssde as ssde

from monte_carlo import assert_mean, assert_moments

FOLDER = Path(__file__).parents[1] / "reference"
NONLINEAR = ["double_well", "hill_feedback", "rates_by_state", "unknown_well"]
NONLINEAR += ["dosed_cells", "growing_noise", "unknown_growth"]
NAMES = sorted({path.stem for path in FOLDER.glob("*.json")}.difference(NONLINEAR))


def load(name):
    case = json.loads((FOLDER / f"{name}.json").read_text())
    return {k: v if isinstance(v, dict) else np.array(v, float) for k, v in case.items()}


def _observe_occupancy(case, z, shift, unit):
    share, x = ssde.occupancy(z), case["x"]
    if "level" in case:
        level = unit * case["level"] + shift
        pm.Normal("x", share @ level, unit * case["sigma"], observed=unit * x + shift)
        return
    expected = case["exposure"] * (share @ case["intensity"])
    if case["exposure"].ndim == 0:
        pm.Poisson("x", expected, observed=x)
    else:
        pm.Potential("x", x * pt.log(case["intensity"])[z] - expected)


def _parameters(case, names):
    """As tensors, with the entries that have a prior declared as free0, free1 and so on."""
    p = {key: pt.constant(case[key]) for key in names if key in case}
    for i, (entry, prior) in enumerate(case.get("lognormal_priors", {}).items()):
        name, *index = entry.lstrip("-").replace("]", "").split("[")
        free = pm.LogNormal(f"free{i}", np.log(prior["median"]), prior["sigma"])
        free = -free if entry.startswith("-") else free
        p[name] = p[name][tuple(map(int, index))].set(free) if index else free
    return p


def hybrid_model(case, dt, shift=0.0, unit=1.0, clock=1.0):
    """A nonlinear case, or a linear one as a HybridSDE. The rest is as for `reference_model`."""
    with pm.Model() as model:
        p = _parameters(case, case.keys() - {"expected", "lognormal_priors"})

        def drift(t, y, k, gain=None, dose=None):
            y = (y - shift) / unit
            if "depth" in p:
                change = p["depth"] * (y - y**3) + p["b"][k]
            elif "dose" in p:
                change = k * gain / (1 + y**4) - p["decay"] * y - 0.8 * dose
            elif "growth" in p:
                change = p["production"][k] - p["decay"] * y
            elif "decay" in p:
                change = p["production"][k] / (1 + y**4) - p["decay"] * y
            else:
                A = p["A"][k] if p["A"].ndim in (1, 3) else p["A"]
                change = (y @ A.T if y.ndim == 2 else A * y) + p["b"][k]
            return change * (unit / clock)

        def rates(t, y):
            sides = (y[:, None] - shift) / unit * np.array([-1, 1])
            return p["top_rate"] * pt.sigmoid(p["steepness"] * (sides - p["threshold"])) / clock

        def noise(t, y, k):
            return (p["floor"][k] + p["growth"] * ((y - shift) / unit) ** 2) * (unit**2 / clock)

        cells = {}
        if "dose" in p:
            inputs = {"gain": p["gain"][case["series"].astype(int)], "dose": case["dose"]}
            cells = {"series": case["series"], "inputs": inputs, "observed_modes": case["known"]}
        z, y = ssde.HybridSDE(
            "z",
            "y",
            rates=p["rates"] / clock if "rates" in p else rates,
            drift=drift,
            D=p["D"] * (unit**2 / clock) if "D" in p else noise,
            init_mean=unit * case["init_mean"] + shift,
            init_cov=unit**2 * case["init_cov"],
            init_probs=case["init_probs"],
            times=case["times"] * clock,
            dt=dt * clock,
            exposure=case["exposure"] * clock if "exposure" in case else None,
            **cells,
        )
        _observe_states(case, p, z, ssde.average(y) if "exposure" in case else y, shift, unit)
    return model


def _observe_states(case, p, z, y, shift, unit):
    if "poisson_scale" in case:
        pm.Poisson("x", case["poisson_scale"] * pt.exp(y), observed=case["x"])
    else:
        sigma = unit * (p["sigma"][z] if p["sigma"].ndim else p["sigma"])
        pm.Normal("x", y if y.ndim == 1 else y[:, 0], sigma, observed=unit * case["x"] + shift)


def reference_model(case, shift=0.0, unit=1.0, clock=1.0, channels=1):
    """The case with its data at `unit * x + shift` and its times at `clock * times`.

    Several `channels` are noisier by so much that their mean says what one does.
    """
    with pm.Model() as model:
        p = _parameters(case, ("rates", "A", "b", "D", "sigma"))
        z = ssde.MarkovJumpProcess(
            "z",
            p["rates"] / clock,
            times=case["times"] * clock,
            init_probs=case["init_probs"],
            exposure=case["exposure"] * clock if "exposure" in case else None,
        )
        if "A" not in case:
            _observe_occupancy(case, z, shift, unit)
            return model
        y = ssde.SwitchingSDE(
            "y",
            z,
            A=p["A"] / clock,
            b=(unit * p["b"] - p["A"] * shift if shift else unit * p["b"]) / clock,
            D=p["D"] * (unit**2 / clock),
            init_mean=unit * case["init_mean"] + shift,
            init_cov=unit**2 * case["init_cov"],
        )
        y = ssde.average(y) if "exposure" in case else y
        if channels > 1:
            scatter = np.random.default_rng(0).normal(size=(len(case["x"]), channels))
            x = case["x"][:, None] + scatter - scatter.mean(axis=1, keepdims=True)
            pm.Normal("x", y[:, None], p["sigma"] * channels**0.5, observed=x)
        else:
            _observe_states(case, p, z, y, shift, unit)
    return model


def assert_reference(case, draws, shift=0.0, unit=1.0):
    """`draws` maps names to arrays (chain, draw, ...)."""
    expected = case["expected"]
    for i, entry in enumerate(case.get("lognormal_priors", ())):
        assert_moments(draws[f"free{i}"], expected[entry]["mean"], expected[entry]["sd"], entry)
    if "mode_probs" not in expected:
        return
    modes = np.asarray(draws["z"])[..., None] == np.arange(len(case["init_probs"]))
    assert_mean(modes, expected["mode_probs"], expected.get("standard_error", 0.0), what="modes")
    if "exposure" in case:
        return
    y = (np.asarray(draws["y"]) - shift) / unit
    if "y_mean" in expected:
        assert_moments(y, expected["y_mean"], expected["y_sd"], "y")
    else:
        assert_moments(y[:, :, -1], expected["last_y_mean"], expected["last_y_sd"], "the last y")


def example_data(n_rows, seed=1):
    """Times and observations of two modes that pull y towards -1 and +1."""
    rng = np.random.default_rng(seed)
    times = np.r_[0, np.cumsum(rng.uniform(0.05, 0.65, n_rows - 1))]
    with pm.Model():
        z = ssde.MarkovJumpProcess("z", [0.2, 0.2], times=times)
        y = ssde.SwitchingSDE("y", z, A=-1.5, b=[-1.5, 1.5], D=[0.1, 0.6], init_mean=0, init_cov=1)
    y = pm.draw(y, random_seed=rng, mode="FAST_COMPILE")
    return times, y + np.sqrt(0.1) * rng.standard_normal(n_rows)


def example_model(times, x, **process_options):
    with pm.Model(coords={"time": times}) as model:
        rates = pm.Gamma("rates", 2, 8, shape=2)
        A = pm.Normal("A", -1.5, 0.75, shape=2)
        b = pm.Normal("b", [-1.5, 1.5], 0.75)
        D = pm.InverseGamma("D", 2, 0.3, shape=2)
        variance = pm.InverseGamma("variance", 2, 0.1)
        z = ssde.MarkovJumpProcess("z", rates, times=times, dims="time", **process_options)
        y = ssde.SwitchingSDE("y", z, A=A, b=b, D=D, init_mean=0, init_cov=1, dims="time")
        pm.Normal("x", y, pt.sqrt(variance), observed=pm.Data("data", x, dims="time"), dims="time")
    return model
