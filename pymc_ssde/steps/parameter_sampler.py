"""NUTS on some parameters, given the path of one process."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.exceptions import SamplingError
from pymc.pytensorf import rewrite_pregrad
from pymc.step_methods.step_sizes import DualAverageAdaptation
from pytensor.graph.basic import Variable

from pymc_ssde.kernels.assembly import Layout, condition_on
from pymc_ssde.kernels.nuts import Report, Settings, nuts_transition
from pymc_ssde.kernels.target import Target, evaluate, log_posterior
from pymc_ssde.ops.named_axes import plain_gradients
from pymc_ssde.steps.process_view import Draft, ProcessView
from pymc_ssde.steps.reading.flat_function import FlatFunction
from pymc_ssde.steps.reading.graph import Graph
from pymc_ssde.steps.reading.neighbours import Point
from pymc_ssde.steps.reading.terms import Term
from pymc_ssde.steps.tuning import fit_scale, natural_scales

_EARLY = 200  # transitions during which trees are kept shallow, as in PyMC
_FIRST_REFIT, _REFIT_GROWTH = 12, 1.3
_LAST_RESTART = 100  # of the step size; by then a refit changes the mass matrix little


class Options(NamedTuple):
    """The arguments of `pm.NUTS` that apply."""

    target_accept: float
    max_treedepth: int
    early_max_treedepth: int
    step_scale: float
    Emax: float
    adapt_step_size: bool
    gamma: float
    k: float
    t0: float


def _backward_function(
    view: ProcessView, variables: Sequence[Variable], terms: list[Term]
) -> FlatFunction:
    graph: Graph = view.structure.graph
    rest = pt.add(np.float64(0), *(p.sum() for t in terms for p in t.logps), np.float64(0))
    bars = [pt.tensor(dtype="float64", shape=graph.shape(leaf)) for leaf in view.wired.leaves]
    products = [(bar * leaf).sum() for bar, leaf in zip(bars, view.wired.leaves, strict=True)]
    cost = rewrite_pregrad(pt.add(rest, *products, np.float64(0)))
    return FlatFunction(graph, [rest, *plain_gradients(cost, variables)], leading=bars)


class ParameterSampler:
    """Targets the kernels' density under `layout` times the density of `terms`.

    If `centred`, a linear term learnt in tuning is added, which moves an approximate target to
    where the chain's draws are. `tilt` is its slope.
    """

    def __init__(
        self,
        view: ProcessView,
        layout: Layout,
        variables: Sequence[Variable],
        terms: list[Term],
        options: Options,
        centred: bool = False,
    ) -> None:
        self.view, self._layout, self._options, self._centred = view, layout, options, centred
        graph, built = view.structure.graph, view.compiled
        self.terms = [t for t in terms if not view.structure.needs(t).isdisjoint(variables)]
        key = (tuple(variables), tuple(self.terms))
        if key not in built:
            built[key] = _backward_function(view, variables, self.terms)
        self._backward = built[key]
        self._pieces, count = [], 0
        for variable in variables:
            shape = graph.shape(variable)
            span = slice(count, count + int(np.prod(shape)))
            self._pieces.append((variable.name, span, shape, variable.dtype))
            count = span.stop
        sizes = {name: span.stop - span.start for name, span, _, _ in self._pieces}
        self._cells = view.wired.forward.cells(sizes), self._backward.cells(sizes)
        self._values_bar = np.zeros_like(view.wired.values)
        self.dimension = count
        self.reset()

    def reset(self) -> None:
        self.tilt, self._scale = np.zeros(self.dimension), np.ones((1, self.dimension))
        self._history: list[np.ndarray] = []
        self._next_refit = _FIRST_REFIT
        self._restart_step_size(self._options.step_scale / self.dimension**0.25)

    def _restart_step_size(self, initial: float) -> None:
        options = self._options
        self.step_adapt = DualAverageAdaptation(
            initial, options.target_accept, options.gamma, options.k, options.t0
        )

    def position(self, point: Point) -> np.ndarray:
        pieces = [np.ravel(point[name]) for name, _, _, _ in self._pieces]
        return np.concatenate(pieces, dtype=np.float64)

    def place(self, position: np.ndarray, point: Point) -> None:
        for name, span, shape, dtype in self._pieces:
            point[name] = position[span].reshape(shape).astype(dtype)

    def _target(self, draft: Draft) -> tuple:
        view, forward = self.view, self.view.wired.forward
        point = view.showing(draft.point, draft.path)
        if self._layout is not view.wired.layout:
            view.hold_states(draft)
            point = view.showing(point, states=draft.states)
        forward.load(point)
        self._backward.load(point)
        functions = forward.foreign(self._cells[0]), self._backward.foreign(self._cells[1])
        target = Target(*functions, view.wired.values, self._values_bar, self.tilt)
        return target, draft.path, self._layout, view.process.is_free

    def density_of_terms(self, point: Point) -> float:
        """As a trajectory would compute it, at a point that shows the modes."""
        return float(self._backward(point)[0])

    def _take_failure(self, early: bool = False) -> Exception | None:
        """Early tuning goes where PyTensor's own linear algebra may fail, which is no news."""
        functions = self.view.wired.forward, self._backward
        failures = [(function.take_failure(), function.runs_user_code) for function in functions]
        return next((error for error, own in failures if error and (own or not early)), None)

    def start(self, draft: Draft, rng: np.random.Generator, disperse: bool) -> None:
        """Measure the scales at the draft's point. With `disperse`, also move away from it."""
        (target, *fixed), position = self._target(draft), self.position(draft.point)
        given, gradient = condition_on(*fixed), np.empty(self.dimension)

        def posterior(position: np.ndarray) -> float:
            return log_posterior(target, given, position, gradient)

        def prior(position: np.ndarray) -> float:
            result = evaluate(target.backward, position)
            return float(result[0]) if len(result) else -np.inf

        if posterior(position) == -np.inf:
            names = ", ".join(name for name, _, _, _ in self._pieces)
            raise SamplingError(
                f"The log-density or its gradient in {names} is not finite at the starting point. "
                "Look for the cause with model.debug(), or supply `initvals`."
            ) from self._take_failure()
        scales = natural_scales(posterior, position)
        self._scale = np.where(np.isfinite(scales), scales, 1.0)[None]
        # Wide beside the posterior, but within the prior, which may be what numbers the modes.
        reach = np.minimum(5 * self._scale[0], 0.5 * natural_scales(prior, position))
        for attempt in range(10 if disperse else 0):
            moved = position + reach * rng.uniform(-1, 1, self.dimension) / 2**attempt
            if posterior(moved) > -np.inf:
                self.place(moved, draft.point)
                break
        self._take_failure()  # These probes go far on purpose.

    def transition(
        self, draft: Draft, rng: np.random.Generator, tune: bool
    ) -> tuple[np.ndarray, Report]:
        """The next position and its gradient, as two rows, and what happened on the way.

        `failure` is then the exception, if any, at which the trajectory was cut short.
        """
        options, early = self._options, tune and len(self._history) < _EARLY
        self.step_size = float(self.step_adapt.current(tune and options.adapt_step_size))
        depth = (
            min(options.max_treedepth, options.early_max_treedepth)
            if early
            else options.max_treedepth
        )
        settings = Settings(self._scale, self.step_size, depth, options.Emax)
        end, report = nuts_transition(
            *self._target(draft), self.position(draft.point), settings, rng
        )
        self.failure = self._take_failure(early) if report.diverging else None
        if tune and options.adapt_step_size:
            self.step_adapt.update(report.mean_tree_accept, True)
        return end, report

    def learn(self, end: np.ndarray) -> None:
        """Tune on a position and its gradient that the chain has really taken."""
        self._history.append(np.array([end[0], end[1] - self.tilt]))
        count = len(self._history)
        if count < self._next_refit:
            return
        self._next_refit = int(count * _REFIT_GROWTH)
        positions, gradients = np.stack(self._history[count // 2 :], axis=1)
        self._scale = fit_scale(positions, gradients, self._scale)
        if count <= _LAST_RESTART and self._options.adapt_step_size:
            self._restart_step_size(self._options.step_scale / self.dimension**0.25)
        elif self._centred:
            self.tilt = -gradients.mean(axis=0)

    def recent_positions(self) -> np.ndarray:
        """The tuning so far, without its first quarter."""
        recent = self._history[len(self._history) // 4 :]
        return np.array([end[0] for end in recent]).reshape(-1, self.dimension)
