"""This module runs NUTS on some parameters, given the path of one process or with it summed out.

It connects the model to `kernels.hmc`: it builds the target from the model's graph, converts
between PyMC's point and a flat position, and measures the first mass matrix.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.exceptions import SamplingError
from pytensor.graph.basic import Variable

from pymc_ssde.callbacks.flat_function import FlatFunction
from pymc_ssde.chain.parameters.mass_matrix import (
    balanced,
    curvature_at,
    mass_factor_for,
    natural_scales,
    widening,
)
from pymc_ssde.chain.parameters.tuning import Options, TrajectoryTuning
from pymc_ssde.chain.routes.route import ParameterBlock, Route
from pymc_ssde.chain.state.memory import OpenPoint
from pymc_ssde.kernels.hmc.leapfrog import Report, Settings, Start
from pymc_ssde.kernels.hmc.target import Basis, Target, log_posteriors
from pymc_ssde.kernels.hmc.trajectories import ALL_BY_NUTS, Lengths, hmc_transition
from pymc_ssde.kernels.jit.foreign import evaluate
from pymc_ssde.kernels.jit.streams import stream_of
from pymc_ssde.reading.gradients import density_and_gradients
from pymc_ssde.reading.terms import Term
from pymc_ssde.symbolic.graph import Point

_EARLY = 200  # transitions during which trees are kept shallow, as in PyMC, and steps are not cut
_MAX_PARTS = 64
# Between these numbers of parameters, the mass matrix is dense if that costs less than a gradient.
_ALWAYS_DENSE, _MAX_DENSE = 120, 600
_MANY = 60  # parameters; measuring the curvature then takes more gradients than optimising does
_DENSE_COST = 3e-9  # seconds per entry of the mass matrix, in each leapfrog step
# A mass factor is measured up to so many times, until it widens by less than this factor.
_MEASUREMENTS, _SETTLED = 4, 3.0

Density = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""A density maps rows of positions to their log-densities and gradients."""


class Transition(NamedTuple):
    """Holds the result of one trajectory, or of the last of several."""

    end: np.ndarray  # the next position and its gradient, as two rows
    report: Report
    step_size: float
    failure: Exception | None  # an error of the model that cut a trajectory short


def _backward_function(route: Route, block: ParameterBlock, terms: list[Term]) -> FlatFunction:
    """Build the `backward` function of `kernels.hmc.target`, for this block and these terms."""
    graph, leaves = route.terms.graph, route.layout.packed.leaves
    bars = [pt.tensor(dtype="float64", shape=graph.shape(leaf)) for leaf in leaves]
    weighted = list(zip(bars, leaves, strict=True))
    has_tables = block.exact_paths is not None
    outputs = density_and_gradients(graph, terms, block.variables, weighted, has_tables)
    return FlatFunction(graph, outputs, leading=bars)


def _prior_scales(target: Target, position: np.ndarray) -> np.ndarray:
    """Return each coordinate's natural scale under the terms that the kernels leave out."""

    def prior(position: np.ndarray) -> float:
        result = evaluate(target.backward, position)
        return float(result[0]) if len(result) else -np.inf

    return natural_scales(prior, position)


class ParameterSampler:
    """Makes the trajectories of one block of parameters. Each chain brings its own tuning."""

    def __init__(self, route: Route, block: ParameterBlock, options: Options) -> None:
        self.route, self.block, self.options = route, block, options
        self.terms = [t for t in block.terms if route.terms.needs(t).intersection(block.variables)]
        key = (tuple(block.variables), tuple(self.terms))
        if key not in route.layout.compiled:
            route.layout.compiled[key] = _backward_function(route, block, self.terms)
        self._forward, self._backward = route.layout.packed.forward, route.layout.compiled[key]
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
        reads_only_block = {*self._forward.inputs, *self._backward.inputs} <= set(sizes)
        has_sites = route.likelihood.replaced or route.layout.held or block.given_states
        self._has_constant_target = reads_only_block and not has_sites
        self._constant_target: Target | None = None
        cheap = self.dimension**2 * _DENSE_COST < route.moves.costs().gradient
        self._is_dense = self.dimension <= (_MAX_DENSE if cheap else _ALWAYS_DENSE)
        self.is_slow_to_measure = self._is_dense and self.dimension > _MANY and route.alternates

    def position(self, point: Point) -> np.ndarray:
        """Return the block's unconstrained values at `point`, as one vector."""
        return np.concatenate([point[name] for name in self._sizes], axis=None, dtype=np.float64)

    def placed(self, position: np.ndarray, point: Point) -> Point:
        """Return a copy of `point` with the block's variables set to `position`."""
        point = dict(point)
        for name, span, shape, dtype in self._pieces:
            value = position[span] if len(shape) == 1 else position[span].reshape(shape)
            point[name] = value if value.dtype is dtype else value.astype(dtype)
        return point

    def _target(
        self, current: OpenPoint, summed: bool, tilt: np.ndarray | None = None
    ) -> tuple[Target, Basis]:
        """Return the kernels' target and its basis, with all outside the block as in `current`."""
        target = self._constant_target or self._new_target(current)
        target.forward.failed_at[-1] = target.backward.failed_at[-1] = 0.0
        if tilt is not None and self.block.corrected:
            target = target._replace(tilt=tilt)
        return target, self.route.target(current, self.block, summed)

    def _new_target(self, current: OpenPoint) -> Target:
        """Build the target, and keep it if it depends on nothing that can change along a chain."""
        route, held = self.route, self.block.given_states
        point = route.layout.showing(current.point, current.path, current.states if held else None)
        forward = self._forward.foreign(point, self._sizes, self._cells[0])
        backward = self._backward.foreign(point, self._sizes, self._cells[1])
        values = route.likelihood.constants(current, held) if self.needs_kernels else np.zeros(0)
        tilt, has_tables = np.zeros(self.dimension), self.block.exact_paths is not None
        target = Target(forward, backward, values, np.zeros(len(values)), tilt, has_tables)
        self._constant_target = target if self._has_constant_target else None
        return target

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_constant_target": None}  # It holds addresses in this process.

    def density(self, current: OpenPoint, summed: bool = False) -> Density:
        """Return the block's log-density as a function, given the path or with z `summed` out."""
        target, basis = self._target(current, summed)
        return lambda positions: log_posteriors(target, basis, np.ascontiguousarray(positions))

    def level(self, current: OpenPoint) -> float:
        """Return the log-density at the current parameters, given the path."""
        return float(self.density(current)(self.position(current.point)[None])[0][0])

    def span_of(self, variable: Variable) -> slice:
        """Return the slice of a position that holds this variable."""
        return next(span for name, span, _, _ in self._pieces if name == variable.name)

    def density_of_terms(self, point: Point) -> float:
        """Return the terms' log-density as a trajectory computes it, at a point that shows the
        modes.
        """
        return float(self._backward(point)[0])

    def _failure(self, target: Target, early: bool = False) -> Exception | None:
        """Return an error that the model's functions raised under this target, if there was one.

        `early` tuning visits points at which PyTensor's own linear algebra may fail, so then only
        functions that run the user's code count.
        """
        calls = (self._forward, target.forward), (self._backward, target.backward)
        errors = [own.failure_of(call) for own, call in calls if own.runs_user_code or not early]
        return next(filter(None, errors), None)

    def _gradients(self, current: OpenPoint, summed: bool, positions: np.ndarray) -> np.ndarray:
        """Return the gradient at each row of `positions`, or NaN where the density is zero."""
        logps, gradients = self.density(current, summed)(positions)
        return np.where(np.isfinite(logps)[:, None], gradients, np.nan)

    def curvature(
        self, current: OpenPoint, mass_factor: np.ndarray, summed: bool
    ) -> np.ndarray | None:
        """Return minus the Hessian at the current parameters.

        The result is None if the mass matrix is to stay diagonal, or at the edge of the support.
        """
        gradients = functools.partial(self._gradients, current, summed)
        return (
            curvature_at(gradients, self.position(current.point), mass_factor)
            if self._is_dense
            else None
        )

    def measured_mass_factor(
        self, current: OpenPoint, mass_factor: np.ndarray, summed: bool
    ) -> np.ndarray:
        """Return the mass factor that suits the current parameters, by refining a guess."""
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
        """Return a fresh tuning for the current parameters, from a `guess` of the mass factor.

        The guess is refined unless it is already `measured`. The tuning sums z out if that is
        faster. If the path cuts a variance to 1 / r of the marginal one, then a draw given the path
        is worth 1 / (2 r - 1) independent ones.
        """
        mass_factor = guess if measured else self.measured_mass_factor(current, guess, False)
        if self.block.exact_paths:
            marginal = self.measured_mass_factor(current, mass_factor, True)
            given, summed = (self.route.moves.costs(flag).of_sweep() for flag in (False, True))
            if summed < max(2, 2 * widening(mass_factor, marginal) ** 2 - 1) * given:
                return TrajectoryTuning.new(self.options, marginal, summed=True)
        return TrajectoryTuning.new(self.options, mass_factor)

    def start(self, current: OpenPoint, rng: np.random.Generator, disperse: bool) -> np.ndarray:
        """Check the starting point, and return a diagonal mass factor for it.

        With `disperse`, the parameters in `current` are also moved to a random point nearby.
        """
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
        """Return a point whose parameters are moved at random, on the scale of their prior."""
        position = self.position(current.point)
        scales = np.nan_to_num(_prior_scales(self._target(current, False)[0], position), posinf=1)
        steps = rng.uniform(-2, 2, self.dimension) * 10 ** rng.uniform(-1, 0)
        return self.placed(position + scales * steps, current.point)

    def _settings(self, tuning: TrajectoryTuning, tune: bool, depth: int | None) -> Settings:
        options, early = self.options, tune and len(tuning.history) < _EARLY
        most = options.early_max_treedepth if early else options.max_treedepth
        return Settings(
            tuning.mass_factor,
            tuning.transposed_factor,
            float(tuning.step_size.current(tune and options.adapt_step_size)),
            min(most, depth or most, self.block.most_depth or most),
            options.Emax,
            1 if early else _MAX_PARTS,
        )

    def lengths(self, tuning: TrajectoryTuning, tune: bool, searching: bool) -> Lengths:
        """Return the lengths of the next trajectories, which are short in the search for a peak.

        NUTS makes all if the target has steps or is approximate, since short trajectories must then
        have their chance too.
        """
        if self.block.most_depth or self.block.corrected:
            return ALL_BY_NUTS
        return tuning.short.plan() if searching else tuning.fixed.plan(tune)

    def transition(
        self,
        current: OpenPoint,
        tuning: TrajectoryTuning,
        rng: np.random.Generator,
        tune: bool,
        depth: int | None,
    ) -> Transition:
        """Make one trajectory given the path of `current`, which the caller is left to update.

        The search for a peak passes a `depth`, which limits any trees of NUTS.
        """
        settings, start = self._settings(tuning, tune, depth), Start(self.position(current.point))
        lengths = self.lengths(tuning, tune, depth is not None)
        target, basis = self._target(current, False, tuning.tilt)
        end, report = hmc_transition(target, basis, start, settings, lengths, stream_of(rng))
        failure = self._failure_in(target, settings, report.diverging)
        report = report._replace(diverging=True) if failure else report
        return Transition(end, report, settings.step_size, failure)

    def _failure_in(self, target: Target, settings: Settings, diverging: bool) -> Exception | None:
        """Return an error of the model to report, given whether any tree of NUTS diverged."""
        # A fixed trajectory that diverges is only rejected, unless the user's code raised an error.
        return self._failure(target, settings.max_parts == 1 or not diverging)
