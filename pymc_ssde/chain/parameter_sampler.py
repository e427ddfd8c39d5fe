"""NUTS on some parameters, given the path of one process."""

import numpy as np
import pytensor.tensor as pt
from pymc.exceptions import SamplingError
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.basic import Variable

from pymc_ssde.chain.route import ParameterBlock, Route
from pymc_ssde.chain.state import OpenPoint
from pymc_ssde.chain.tuning import Options, TrajectoryTuning, natural_scales
from pymc_ssde.kernels.parameters.assembly import condition_on
from pymc_ssde.kernels.parameters.nuts import Report, Settings, nuts_transition
from pymc_ssde.kernels.parameters.target import Target, evaluate, log_posterior
from pymc_ssde.ops.named_axes import plain_gradients
from pymc_ssde.reading.flat_function import FlatFunction
from pymc_ssde.reading.graph import Point
from pymc_ssde.reading.terms import Term

_EARLY = 200  # transitions during which trees are kept shallow, as in PyMC


def _backward_function(route: Route, variables: list[Variable], terms: list[Term]) -> FlatFunction:
    graph, leaves = route.terms.graph, route.packed.leaves
    rest = pt.add(np.float64(0), *(p.sum() for t in terms for p in t.logps), np.float64(0))
    bars = [pt.tensor(dtype="float64", shape=graph.shape(leaf)) for leaf in leaves]
    products = [(bar * leaf).sum() for bar, leaf in zip(bars, leaves, strict=True)]
    cost = rewrite_pregrad(pt.add(rest, *products, np.float64(0)))
    return FlatFunction(graph, [rest, *plain_gradients(cost, variables)], leading=bars)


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

    def position(self, point: Point) -> np.ndarray:
        pieces = [point[name].ravel() for name, _, _, _ in self._pieces]
        return np.concatenate(pieces, dtype=np.float64)

    def placed(self, position: np.ndarray, point: Point) -> Point:
        point = dict(point)
        for name, span, shape, dtype in self._pieces:
            point[name] = position[span].reshape(shape).astype(dtype, copy=False)
        return point

    def _target(self, current: OpenPoint, tilt: np.ndarray) -> tuple:
        route, held = self.route, self.block.given_states
        point = route.showing(current.point, current.path, current.states if held else None)
        forward = self._forward.foreign(point, self._sizes, self._cells[0])
        backward = self._backward.foreign(point, self._sizes, self._cells[1])
        values = route.constants(current, held)
        target = Target(forward, backward, values, np.zeros(len(values)), tilt)
        indices = route.packed.held_indices if held else route.indices
        return target, current.path, indices, route.process.is_free

    def density_of_terms(self, point: Point) -> float:
        """As a trajectory would compute it, at a point that shows the modes."""
        return float(self._backward(point)[0])

    def _failure(self, target: Target, early: bool = False) -> Exception | None:
        """Early tuning goes where PyTensor's own linear algebra may fail, which is no news."""
        calls = (self._forward, target.forward), (self._backward, target.backward)
        errors = (own.failure_of(call) for own, call in calls if own.runs_user_code or not early)
        return next(filter(None, errors), None)

    def start(
        self, current: OpenPoint, tuning: TrajectoryTuning, rng: np.random.Generator, disperse: bool
    ) -> None:
        """Measure the scales at the current point. With `disperse`, also move away from it."""
        target, *fixed = self._target(current, tuning.tilt)
        given, gradient = condition_on(*fixed), np.empty(self.dimension)

        def posterior(position: np.ndarray) -> float:
            return log_posterior(target, given, position, gradient)

        def prior(position: np.ndarray) -> float:
            result = evaluate(target.backward, position)
            return float(result[0]) if len(result) else -np.inf

        if posterior(position := self.position(current.point)) == -np.inf:
            names = ", ".join(name for name, _, _, _ in self._pieces)
            raise SamplingError(
                f"The log-density or its gradient in {names} is not finite at the starting point. "
                "Look for the cause with model.debug(), or supply `initvals`."
            ) from self._failure(target)
        scales = natural_scales(posterior, position)
        tuning.scale = np.where(np.isfinite(scales), scales, 1.0)[None]
        # Wide beside the posterior, but within the prior, which may be what numbers the modes.
        reach = np.minimum(5 * tuning.scale[0], 0.5 * natural_scales(prior, position))
        for attempt in range(10 if disperse else 0):
            moved = position + reach * rng.uniform(-1, 1, self.dimension) / 2**attempt
            if posterior(moved) > -np.inf:
                current.point = self.placed(moved, current.point)
                break

    def transition(
        self, current: OpenPoint, tuning: TrajectoryTuning, rng: np.random.Generator, tune: bool
    ) -> tuple[np.ndarray, Report, float, Exception | None]:
        """The next position and its gradient as two rows, what happened on the way, the step size,
        and the exception, if any, at which the trajectory was cut short.
        """
        options, early = self.options, tune and len(tuning.history) < _EARLY
        step_size = float(tuning.step_size.current(tune and options.adapt_step_size))
        depth = options.early_max_treedepth if early else options.max_treedepth
        settings = Settings(tuning.scale, step_size, depth, options.Emax)
        target, *fixed = self._target(current, tuning.tilt)
        end, report = nuts_transition(target, *fixed, self.position(current.point), settings, rng)
        if tune and options.adapt_step_size:
            tuning.step_size.update(report.mean_tree_accept, True)
        return end, report, step_size, self._failure(target, early) if report.diverging else None
