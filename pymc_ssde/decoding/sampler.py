"""This module samples all but the fitted parameters, at one draw of those after another.

When the parameters change, z and y are still those of the draw before, and the sampler needs some
steps to forget them. A trial run at fixed parameters measures the autocorrelation time τ, and each
draw then gets a multiple of τ steps. An autocorrelation that decays exponentially is about exp(-2 n
/ τ) after n steps.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from pymc.step_methods.compound import CompoundStep, flatten_steps

from pymc_ssde._compat import begin_chain
from pymc_ssde.chain.parameters.tuning import slowest_autocorrelation_time
from pymc_ssde.chain.routes import routes_of
from pymc_ssde.chain.routes.route import Route
from pymc_ssde.decoding.lone_path import LonePath
from pymc_ssde.decoding.replay import Replay
from pymc_ssde.kernels.ctmc.packed_modes import stored_modes
from pymc_ssde.reading.plan import plan_of
from pymc_ssde.symbolic.graph import Point


class _Effort(NamedTuple):
    """Says how long to tune, and how many steps to take for each draw."""

    tuning: int  # draws that are visited first, for `_STEPS_IN_TUNING` steps each
    steps_over_tau: float  # steps per draw over the autocorrelation time


_EXACT = _Effort(0, 0.0)
_PATH_ALONE = _Effort(2, 1.5)  # This leaves a correlation of e⁻³ with the draw before.
# Moves that hold y fixed, or are often refused, recover from a leap more slowly than they mix.
_WITH_MORE = _Effort(30, 4.0)
_STEPS_IN_TUNING, _FEWEST_STEPS = 10, 3
_FIRST_TRIAL, _LONGEST_TRIAL, _TRIAL_OVER_TAU = 50, 3200, 12
_BLOCKS, _WATCHED = 16, 64  # The trial follows so many blocks of rows, and entries of a variable.
_OF_LAST_STEP: dict[str, Any] = {
    "n_jumps": sum,
    "n_modes": max,
    "time_unit": max,
    "time_origin": max,
    "data_checksum": max,
    "series_checksum": max,
    "model_fingerprint": max,
    "block_accept": min,
}
_OF_ANY_STEP = ("diverging", "out_of_room")


def _is_slow_to_follow(route: Route) -> bool:
    """Tell whether a process is moved by proposals that adapt slowly to new parameters."""
    return route.keeps_states or bool(route.likelihood.across_terms)


def _autocorrelation_time(history: np.ndarray) -> float:
    """Return the autocorrelation time of the slower columns of a history.

    It is a high quantile over the columns, since their maximum is mostly noise.
    """
    times = [slowest_autocorrelation_time(own[:, None]) for own in history.T if np.ptp(own)]
    return float(np.quantile(times, 0.9)) if times else 1.0


class Sampler:
    """Runs the steps that `pm.sample` would assign to all but the fitted parameters.

    `draws` holds the fitted parameters, and `point` is the current value of every variable.
    """

    def __init__(self, model: pm.Model, draws: xr.Dataset) -> None:
        self._routes, self._start = routes_of(model), plan_of(model).point
        self._draws = {str(name): own.to_numpy() for name, own in draws.items()}
        self._n_draws, self._chain = draws.sizes["draw"], 0
        self.point: Point = {}
        fitted = [model.rvs_to_values[model[name]] for name in self._draws]
        self._replay = Replay(fitted, model=model) if fitted else None
        owned = {value for route in self._routes for value in route.layout.owned}
        self._others = [v.name for v in model.value_vars if v not in owned and v not in fitted]
        self._effort = _PATH_ALONE
        if self._others or any(map(_is_slow_to_follow, self._routes)):
            self._effort = _WITH_MORE
        elif all(route.moves.draws_exactly or route.needs_no_sweep for route in self._routes):
            self._effort = _EXACT
        alone = self._effort is _PATH_ALONE and len(self._routes) == 1
        self._lone = LonePath(model=model, initial_point=self._start) if alone else None
        own = [step for step in (self._replay, self._lone) if step is not None]
        assigned = assign_step_methods(model, own)
        steps = instantiate_steppers(model, *assigned, initial_point=self._start)
        self._step = CompoundStep(steps if isinstance(steps, list) else [steps])

    def advance(self, draw: int | None, count: int) -> dict[str, Any]:
        """Take `count` steps at a draw of the current chain, and return their statistics.

        If `draw` is None, the fitted parameters stay as they are.
        """
        if self._replay is not None and draw is not None:
            self._replay.values = {
                k: np.array(v[self._chain, draw]) for k, v in self._draws.items()
            }
        found: dict[str, Any] = dict.fromkeys(_OF_ANY_STEP, False)
        at_once = count if self._lone is not None and not self._lone.tune else 1
        if self._lone is not None:
            self._lone.sweeps = at_once
        for _ in range(count // at_once):
            self.point, stats = self._step.step(self.point)
            for name in _OF_ANY_STEP:
                found[name] |= any(own.get(name, False) for own in stats)
        for name, summary in _OF_LAST_STEP.items():
            found[name] = summary(own[name] for own in stats if name in own)
        return found | {"sweeps": count}

    def tune(self, chain: int, rng: np.random.Generator) -> None:
        """Start a chain afresh, and tune the steps on randomly chosen draws of it."""
        self.point, self._chain = dict(self._start), chain
        for step in flatten_steps(self._step):
            begin_chain(step, rng.spawn(1)[0], self._effort.tuning * _STEPS_IN_TUNING)
        self.advance(0, 1)
        for draw in rng.integers(self._n_draws, size=self._effort.tuning).tolist():
            self.advance(draw, _STEPS_IN_TUNING)
        self._step.stop_tuning()

    def _summary(self) -> np.ndarray:
        """Return summaries of the point whose autocorrelation shows how slowly it mixes."""
        parts = [np.ravel(self.point[name]) for name in self._others]
        for route in self._routes:
            rows, n_modes = route.process.rows, route.process.n_modes
            if route.terms.path is not None:
                slots = np.array(self.point[route.terms.path.name])
                blocks = np.arange(len(rows.times)) * _BLOCKS // len(rows.times)
                cells = blocks * n_modes + stored_modes(slots, rows, n_modes)
                listed = np.count_nonzero(slots[:, 1] >= 0) or len(slots)
                parts += [np.array([listed]), np.bincount(cells, None, _BLOCKS * n_modes)]
            if route.keeps_states:
                parts += [np.ravel(self.point[value.name]) for value in route.terms.states]
        return np.concatenate([[], *(part[:: 1 + len(part) // _WATCHED] for part in parts)])

    def steps_needed(self) -> int:
        """Return how many steps it takes to forget a draw, from a trial at fixed parameters."""
        if self._effort is _EXACT:
            return 1
        history: list[np.ndarray] = []
        length = _FIRST_TRIAL
        while True:
            while len(history) < length:
                self.advance(None if history else 0, 1)
                history.append(self._summary())
            tau = _autocorrelation_time(np.array(history))
            if length >= min(_TRIAL_OVER_TAU * tau, _LONGEST_TRIAL):
                break
            length *= 2
        count = max(_FEWEST_STEPS, math.ceil(self._effort.steps_over_tau * tau))
        if length < _TRIAL_OVER_TAU * tau:
            raise ValueError(
                "The modes of these data mix too slowly for decode to measure how many `sweeps` "
                f"make a draw independent of the one before. Pass `sweeps`, at least {count}, and "
                "check the result with ssde.diagnose."
            )
        return count
