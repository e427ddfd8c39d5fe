"""NUTS on some parameters, given the path of one process or with it summed out."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.exceptions import SamplingError
from pytensor.graph.basic import Variable

from pymc_ssde.callbacks.flat_function import FlatFunction
from pymc_ssde.chain.moves.route import ParameterBlock, Route
from pymc_ssde.chain.parameters.mass_matrix import (
    balanced,
    curvature_at,
    mass_factor_for,
    natural_scales,
    widening,
)
from pymc_ssde.chain.parameters.tuning import Options, TrajectoryTuning
from pymc_ssde.chain.state.memory import OpenPoint
from pymc_ssde.kernels.hmc.alternation import Turns, alternate
from pymc_ssde.kernels.hmc.leapfrog import Report, Settings
from pymc_ssde.kernels.hmc.nuts import nuts_transition
from pymc_ssde.kernels.hmc.target import Basis, Target, log_posteriors
from pymc_ssde.kernels.jit.foreign import evaluate
from pymc_ssde.reading.gradients import density_and_gradients
from pymc_ssde.reading.terms import Term
from pymc_ssde.symbolic.graph import Point

_EARLY = 200  # transitions during which trees are kept shallow, as in PyMC, and steps are not cut
_MAX_PARTS = 64
_ALWAYS_DENSE, _MAX_DENSE = 120, 600  # parameters; between them, if it costs less than a gradient
_MANY = 60  # parameters; measuring the curvature then takes more gradients than a climb does
_DENSE_COST = 3e-9  # seconds per entry of the scale, in each leapfrog step
_MEASUREMENTS, _SETTLED = 4, 3.0  # of a scale, until it widens by less than this factor

Density = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Maps rows of positions to their log-densities and gradients."""


class Transition(NamedTuple):
    end: np.ndarray  # the next position and its gradient, as two rows
    report: Report
    step_size: float
    failure: Exception | None  # at which a trajectory was cut short


def _backward_function(route: Route, variables: list[Variable], terms: list[Term]) -> FlatFunction:
    graph, leaves = route.terms.graph, route.packed.leaves
    bars = [pt.tensor(dtype="float64", shape=graph.shape(leaf)) for leaf in leaves]
    weighted = list(zip(bars, leaves, strict=True))
    outputs = density_and_gradients(graph, terms, variables, weighted, route.sums_modes)
    return FlatFunction(graph, outputs, leading=bars)


def _prior_scales(target: Target, position: np.ndarray) -> np.ndarray:
    def prior(position: np.ndarray) -> float:
        result = evaluate(target.backward, position)
        return float(result[0]) if len(result) else -np.inf

    return natural_scales(prior, position)


class ParameterSampler:
    """The trajectories of one block of parameters. Each chain brings its own tuning."""

    def __init__(self, route: Route, block: ParameterBlock, options: Options) -> None:
        self.route, self.block, self.options = route, block, options
        self.terms = [t for t in block.terms if route.terms.needs(t).intersection(block.variables)]
        key = (tuple(block.variables), tuple(self.terms))
        if key not in route.compiled:
            route.compiled[key] = _backward_function(route, block.variables, self.terms)
        self._forward, self._backward = route.packed.forward, route.compiled[key]
        self._pieces, self.dimension = [], 0
        for variable in block.variables:
            shape = route.terms.graph.shape(variable)
            span = slice(self.dimension, self.dimension + int(np.prod(shape)))
            self._pieces.append((variable.name, span, shape, np.dtype(variable.dtype)))
            self.dimension = span.stop
        self._sizes = sizes = {name: span.stop - span.start for name, span, _, _ in self._pieces}
        self._cells = self._forward.cells(sizes), self._backward.cells(sizes)
        self.needs_kernels = not (
            block.given_states and route.terms.own_needs().isdisjoint(block.variables)
        )
        cheap = self.dimension**2 * _DENSE_COST < route.costs().gradient
        self._is_dense = self.dimension <= (_MAX_DENSE if cheap else _ALWAYS_DENSE)
        self.is_slow_to_measure = self._is_dense and self.dimension > _MANY and route.alternates

    def position(self, point: Point) -> np.ndarray:
        pieces = [point[name].ravel() for name, _, _, _ in self._pieces]
        return np.concatenate(pieces, dtype=np.float64)

    def placed(self, position: np.ndarray, point: Point) -> Point:
        point = dict(point)
        for name, span, shape, dtype in self._pieces:
            point[name] = position[span].reshape(shape).astype(dtype, copy=False)
        return point

    def _target(
        self, current: OpenPoint, summed: bool, tilt: np.ndarray | None = None
    ) -> tuple[Target, Basis]:
        route, held = self.route, self.block.given_states
        point = route.showing(current.point, current.path, current.states if held else None)
        forward = self._forward.foreign(point, self._sizes, self._cells[0])
        backward = self._backward.foreign(point, self._sizes, self._cells[1])
        values = route.constants(current, held) if self.needs_kernels else np.zeros(0)
        tilt = np.zeros(self.dimension) if tilt is None else tilt
        target = Target(forward, backward, values, np.zeros(len(values)), tilt, route.sums_modes)
        return target, route.basis(current, self.block, summed)

    def density(self, current: OpenPoint, summed: bool = False) -> Density:
        target, basis = self._target(current, summed)
        return lambda positions: log_posteriors(target, basis, np.ascontiguousarray(positions))

    def level(self, current: OpenPoint) -> float:
        """The log-density given the path, where the chain stands."""
        return float(self.density(current)(self.position(current.point)[None])[0][0])

    def span_of(self, variable: Variable) -> slice:
        return next(span for name, span, _, _ in self._pieces if name == variable.name)

    def density_of_terms(self, point: Point) -> float:
        """As a trajectory would compute it, at a point that shows the modes."""
        return float(self._backward(point)[0])

    def _failure(self, target: Target, early: bool = False) -> Exception | None:
        """Early tuning goes where PyTensor's own linear algebra may fail, which is no news."""
        calls = (self._forward, target.forward), (self._backward, target.backward)
        errors = [own.failure_of(call) for own, call in calls if own.runs_user_code or not early]
        return next(filter(None, errors), None)

    def _gradients(self, current: OpenPoint, summed: bool, positions: np.ndarray) -> np.ndarray:
        levels, gradients = self.density(current, summed)(positions)
        return np.where(np.isfinite(levels)[:, None], gradients, np.nan)

    def curvature(
        self, current: OpenPoint, mass_factor: np.ndarray, summed: bool
    ) -> np.ndarray | None:
        """Where the chain stands. None if the scale is to stay diagonal, or at an edge."""
        gradients = functools.partial(self._gradients, current, summed)
        return (
            curvature_at(gradients, self.position(current.point), mass_factor)
            if self._is_dense
            else None
        )

    def measured_mass_factor(
        self, current: OpenPoint, mass_factor: np.ndarray, summed: bool
    ) -> np.ndarray:
        """The one that the density has where the chain stands, starting from a guess."""
        for _ in range(_MEASUREMENTS):
            old, gradients = mass_factor, functools.partial(self._gradients, current, summed)
            if not self._is_dense:
                mass_factor = balanced(gradients, self.position(current.point), old)
            elif (curvature := self.curvature(current, old, summed)) is not None:
                mass_factor = mass_factor_for(curvature, old)
            if widening(old, mass_factor) < _SETTLED:
                break
        return mass_factor

    def new_tuning(
        self, current: OpenPoint, guess: np.ndarray, measured: bool = False
    ) -> TrajectoryTuning:
        """For where the chain stands, where the guess may be `measured`.

        It sums z out if that is the faster. If the path cuts a variance to 1 / r of the marginal
        one, then a draw given the path is worth 1 / (2 r - 1) independent ones.
        """
        mass_factor = guess if measured else self.measured_mass_factor(current, guess, False)
        if self.route.sums_modes:
            marginal = self.measured_mass_factor(current, mass_factor, True)
            given, summed = (self.route.costs(flag).of_sweep() for flag in (False, True))
            if summed < max(2, 2 * widening(mass_factor, marginal) ** 2 - 1) * given:
                return TrajectoryTuning.new(self.options, marginal, summed=True)
        return TrajectoryTuning.new(self.options, mass_factor)

    def start(self, current: OpenPoint, rng: np.random.Generator, disperse: bool) -> np.ndarray:
        """Returns a diagonal scale for the current point. With `disperse`, moves away from it."""
        target, basis = self._target(current, False)

        def posterior(position: np.ndarray) -> float:
            return log_posteriors(target, basis, position[None])[0][0]

        if posterior(position := self.position(current.point)) == -np.inf:
            names = ", ".join(name for name, _, _, _ in self._pieces)
            raise SamplingError(
                f"The log-density or its gradient in {names} is not finite at the starting point. "
                "Look for the cause with model.debug(), or supply `initvals`."
            ) from self._failure(target)
        scales = natural_scales(posterior, position)
        mass_factor = np.where(np.isfinite(scales), scales, 1.0)[None]
        # Wide beside the posterior, but within the prior, which may be what numbers the modes.
        reach = np.minimum(5 * mass_factor[0], 0.5 * _prior_scales(target, position))
        for attempt in range(10 if disperse else 0):
            moved = position + reach * rng.uniform(-1, 1, self.dimension) / 2**attempt
            if posterior(moved) > -np.inf:
                current.point = self.placed(moved, current.point)
                break
        return mass_factor

    def scattered(self, current: OpenPoint, rng: np.random.Generator) -> Point:
        """Some way off within the prior."""
        position = self.position(current.point)
        scales = np.nan_to_num(_prior_scales(self._target(current, False)[0], position), posinf=1)
        steps = rng.uniform(-2, 2, self.dimension) * 10 ** rng.uniform(-1, 0)
        return self.placed(position + scales * steps, current.point)

    def _settings(self, tuning: TrajectoryTuning, tune: bool, depth: int | None) -> Settings:
        options, early = self.options, tune and len(tuning.history) < _EARLY
        most = options.early_max_treedepth if early else options.max_treedepth
        return Settings(
            tuning.mass_factor,
            tuning.mass_factor_across,
            float(tuning.step_size.current(tune and options.adapt_step_size)),
            min(most, depth or most, self.route.most_depth or most),
            options.Emax,
            1 if early else _MAX_PARTS,
        )

    def transition(
        self,
        current: OpenPoint,
        tuning: TrajectoryTuning,
        rng: np.random.Generator,
        tune: bool,
        depth: int | None,
    ) -> Transition:
        settings = self._settings(tuning, tune, depth)
        target, basis = self._target(current, tuning.summed, tuning.tilt)
        end, report = nuts_transition(target, basis, self.position(current.point), settings, rng)
        failure = self._failure(target, settings.max_parts == 1) if report.diverging else None
        return Transition(end, report, settings.step_size, failure)

    def alternate(
        self,
        current: OpenPoint,
        tuning: TrajectoryTuning,
        rng: np.random.Generator,
        tune: bool,
        depth: int | None,
        turns: Turns,
    ) -> tuple[Transition, np.ndarray]:
        """For a route that `alternates`: all of `current` moves. Also the tally of the windows."""
        settings, position = self._settings(tuning, tune, depth), self.position(current.point)
        (target, basis), tally = self._target(current, False, tuning.tilt), np.zeros(3)
        current.path, states, end, report, diverging = alternate(
            target, basis, position, settings, turns, tally, rng
        )
        current.point, current.has_new_states = self.placed(end[0], current.point), len(states) > 0
        current.states = states if len(states) else current.states
        # A fixed trajectory that goes astray is only refused, unless the model raised an error.
        failure = self._failure(target, settings.max_parts == 1 or not diverging)
        report = report._replace(diverging=True) if diverging or failure else report
        return Transition(end, report, settings.step_size, failure), tally
