"""This module turns the user's functions of a `HybridSDE` into functions that kernels can call.

The local linearisation of `kernels.hybrid.scheme` replaces the drift fₖ(t, y) of mode k by

    fₖ(t, y₀) + Jₖ (y - y₀),    with Jₖ = ∂fₖ/∂y at y₀.

The *field* is the function that maps the parameters, t, y₀ and the inputs of one row to one vector
of outputs. For each mode in turn that holds Jₖ row by row, then fₖ, and then the covariance Dₖ of
the noise. If the rates are no constant, their K² values follow. The gradient of the scheme also
needs the product of a vector with the Jacobian of those outputs, which is a second function.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError, disconnected_grad
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import graph_inputs, toposort, walk
from pytensor.tensor import TensorVariable
from pytensor.tensor.shape import Shape, Shape_i

from pymc_ssde.callbacks.flat_function import FlatFunction
from pymc_ssde.callbacks.index_guards import Guard
from pymc_ssde.callbacks.machine_code import machine_code
from pymc_ssde.callbacks.noise_rule import covariance_of
from pymc_ssde.kernels.hybrid.scheme import FUNCTIONS, PointFunction
from pymc_ssde.symbolic.evaluation import is_fixed, shape_of
from pymc_ssde.symbolic.graph import Graph, is_elemwise, substitute
from pymc_ssde.symbolic.named_axes import as_plain

NO_GRADIENT = NotImplementedError, NullTypeGradError
_ROUNDINGS = ps.Sign, ps.Floor, ps.Ceil, ps.RoundHalfToEven, ps.RoundHalfAwayFromZero, ps.Trunc
_DISCONTINUOUS = ps.LogicalComparison, ps.IntDiv, ps.Mod, *_ROUNDINGS


class Term(NamedTuple):
    """Holds the flat value of a drift, a noise or the rates at one point."""

    value: TensorVariable
    guards: Sequence[Guard] = ()  # of its indices
    function: str | None = None  # the argument that it comes from, if that is a function


class Terms(NamedTuple):
    """Holds all that defines the dynamics at one point."""

    drifts: list[Term]
    noises: list[Term]  # the flat D of each mode, unless it comes from a function `Q`
    rates: Term | None


class Point(NamedTuple):
    """Holds the symbolic arguments of the user's functions at one point."""

    time: TensorVariable  # (1,)
    state: TensorVariable  # (n,)
    inputs: Sequence[TensorVariable]  # (1, ...) each; those that can have a gradient come first
    n_free_inputs: int


class Outputs(NamedTuple):
    """Holds views of the outputs of a field at M points."""

    jacobians: np.ndarray  # (M, K, n, n)
    drifts: np.ndarray  # (M, K, n)
    noises: np.ndarray  # (M, K, n, n)
    rates: np.ndarray  # (M, K, K), or (M, 0, K) if the field has none


class _AtPoint(FlatFunction):
    """Computes the field or its gradient at one time and state.

    It runs at every step, where Numba's code would spend its time on allocating arrays. So it is
    unrolled up to a much greater length than other functions are, and then made machine code.
    The linear model of the drift has no use for the rates, so they are left out of a second copy of
    that code. They are the last `n_rates` outputs, or the last arguments if it `is_reverse`.
    """

    most_unrolled, lines_per_node, needs_machine_code = 5_000, 80, True

    def __init__(
        self,
        outputs: list,
        culprit: Variable,
        arguments: list[TensorVariable],
        n_rates: int,
        is_reverse: bool,
    ) -> None:
        super().__init__(Graph({}), [*outputs, culprit], arguments)
        n_free, n_fixed = (vector.type.shape[0] for vector in arguments[:2])
        self._counts = n_free + n_fixed, n_free
        n_arguments = sum(math.prod(own.type.shape) for own in arguments)
        end = n_arguments if is_reverse else self._length - 2
        rates = range(end - n_rates, end)
        self._zeros, self._unread = (rates, range(0)) if is_reverse else (range(0), rates)
        self._has_rates = n_rates > 0
        self._drift_code: tuple[Any, int] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_drift_code": None}

    def _drift_address(self) -> int:
        """Return the address of code without the rates, or failing that of the whole function."""
        _, address, program, registers = self._compile()
        if self._drift_code is None and self._has_rates and len(program):
            sizes = len(self._constants), self._length
            self._drift_code = machine_code(program, registers, *sizes, self._zeros, self._unread)
        return address if self._drift_code is None else self._drift_code[1]

    def bound(self, closure: np.ndarray, input_cells: np.ndarray) -> PointFunction:
        """Return the function in the form that kernels call, with a copy of this closure."""
        function = self.foreign({}, (), np.zeros(0, np.int64))
        closure = np.array(closure, np.float64)
        return PointFunction.of(function, self._drift_address(), self._counts, closure, input_cells)


def _closed_over(outputs: Sequence[Variable], point: Sequence[Variable]) -> list[TensorVariable]:
    """Return the largest parts of `outputs` that depend on the model but not on `point`.

    `point` lists the symbolic time, state and inputs. Parts made of constants alone are left out.
    """
    varying = set(point)
    for node in toposort(outputs):
        if not varying.isdisjoint(node.inputs):
            varying.update(node.outputs)

    def is_leaf(item: Variable) -> bool:
        return item not in varying and isinstance(item, TensorVariable)

    reached = walk(outputs, lambda v: v.owner.inputs if v.owner and not is_leaf(v) else None)
    return [
        item
        for item in filter(is_leaf, reached)
        if not all(isinstance(root, Constant) for root in graph_inputs([item]))
    ]


def _has_thresholds(outputs: Sequence[Variable], moving: Sequence[Variable]) -> bool:
    """Tell whether the outputs compare or round something that depends on `moving`."""
    return any(
        isinstance(getattr(node.op, "scalar_op", None), _DISCONTINUOUS)
        and not set(moving).isdisjoint(_through_values(node.inputs))
        for node in toposort(outputs)
    )


def _through_values(items: Sequence[Variable]) -> Iterator[Any]:
    """Yield the ancestors of some variables that are reached through real-valued tensors.

    This leaves out dependence through a shape, which all broadcasting has.
    """

    def parents(item: Variable) -> list[Variable] | None:
        is_real = getattr(item.type, "dtype", "").startswith("float")
        return item.owner.inputs if item.owner and is_real else None

    return walk(items, parents)


def uses_value(outputs: Sequence[Variable], variable: Variable) -> bool:
    """Tell whether some outputs depend on the value of a variable, and not just on its shape."""

    def parents(item: Variable) -> list[Variable] | None:
        if item.owner is None or isinstance(item.owner.op, Shape | Shape_i):
            return None
        return item.owner.inputs[is_elemwise(item.owner, ps.Second) :]

    return variable in walk(outputs, parents)


def slopes(cost: Variable, variables: list[Variable]) -> list[TensorVariable]:
    """Return the gradient of a scalar `cost` in each variable, with the variable's own shape."""
    found = pytensor.grad(cost, variables, disconnected_inputs="ignore")
    return [pt.specify_shape(own, v.type.shape) for own, v in zip(found, variables, strict=True)]


def _gathered(outputs: list, leaves: list, free: list) -> tuple[list, list, TensorVariable]:
    """Rewrite outputs in terms of two vectors, which hold the `free` leaves and the others.

    Return the new outputs, the two symbolic vectors, and the values of both laid end to end.
    """
    vectors, parts, pieces = [], [], {}
    for group in (free, [leaf for leaf in leaves if leaf not in free]):
        shapes = list(map(shape_of, group))
        ends = list(itertools.accumulate(map(math.prod, shapes), initial=0))
        vectors.append(vector := pt.tensor(dtype="float64", shape=(ends[-1] + 1,)))
        for leaf, shape, low, high in zip(group, shapes, ends, ends[1:], strict=False):
            piece = vector[low:high].reshape(shape).astype(leaf.dtype)
            pieces[leaf] = pt.specify_shape(piece, shape)
            parts.append(pt.specify_shape(leaf, shape).astype("float64").ravel())
        parts.append(pt.constant(np.zeros(1)))  # so that no vector is empty
    size = sum(vector.type.shape[0] for vector in vectors)
    return substitute(outputs, pieces), vectors, pt.specify_shape(pt.concatenate(parts), (size,))


class Field:
    """Evaluates the drifts with their Jacobians, the noise and any rates at one time and state.

    `parameters` are two vectors, of those that can have a gradient and of the others. `culprit` is
    the number, from 1, of a function in `FUNCTIONS` with an index out of range, and else 0. `width`
    is the dimension of y itself, which is half of `n` if the state carries the mean of y too.

    `forward` computes the outputs followed by the culprit. `reverse` takes the gradient of some
    scalar in the outputs, and computes its gradient in the free parameters, the state and the free
    inputs.
    """

    def __init__(
        self,
        parameters: list[TensorVariable],
        point: Point,
        terms: Terms,
        culprit: Variable,
        has_thresholds: bool,
        width: int,
    ) -> None:
        self._parameters, self._point, self._terms, self._culprit = (
            parameters,
            point,
            terms,
            culprit,
        )
        self._with_means: dict[float, Field] = {}
        (time, state, inputs, n_free_inputs), self.has_thresholds = point, has_thresholds
        drifts, noises = ([term.value for term in own] for own in terms[:2])
        rates = [] if terms.rates is None else [terms.rates.value]
        self.n, self.width, self.n_modes = state.type.shape[0], width, len(drifts)
        self.n_parameters = sum(vector.type.shape[0] for vector in parameters)
        self.has_rates, self.rates_use_state = bool(rates), uses_value(rates, state)
        self.by_state = self.rates_use_state or uses_value(rates, time)
        self.uses_time = time in graph_inputs([*drifts, *noises, *rates])
        self.noise_name, self.noise_uses_state = terms.noises[0].function, uses_value(noises, state)
        self.noise_varies = any(uses_value(noises, own) for own in (time, state, *inputs))
        jacobians = [[slopes(f[axis], [state])[0] for axis in range(self.n)] for f in drifts]

        def joined(jacobians: list) -> TensorVariable:
            triples = zip(jacobians, drifts, noises, strict=True)
            parts = [part for J, f, D in triples for part in (*J, f, D)]
            return pt.specify_shape(pt.concatenate([*parts, *rates]), (length,))

        length = self.n_modes * (self.n * (2 * self.n + 1) + self.n_modes * self.has_rates)
        self._outputs, cotangent = joined(jacobians), pt.tensor(dtype="float64", shape=(length,))
        moving = [parameters[0], state, *inputs[:n_free_inputs]]
        try:
            gradients = slopes((self._outputs * cotangent).sum(), moving)
        except NO_GRADIENT:  # NUTS stays exact without the second derivatives.
            frozen = joined([list(map(disconnected_grad, J)) for J in jacobians])
            gradients = slopes((frozen * cotangent).sum(), moving)
        arguments = [*parameters, time, state, *inputs]
        n_rates = self.n_modes**2 * self.has_rates
        self.forward = _AtPoint([self._outputs], culprit, arguments, n_rates, False)
        # It only runs at points that have passed forwards, with the same safe indices.
        self.reverse = _AtPoint(gradients, pt.constant(0.0), [*arguments, cotangent], n_rates, True)

    @classmethod
    def of(cls, point: Point, terms: Terms) -> tuple["Field", TensorVariable]:
        """Build the field from the terms at a point. Return it with its parameters' values."""
        listed = [*terms.drifts, *terms.noises, *filter(None, [terms.rates])]
        broken = [
            (1.0 + FUNCTIONS.index(str(term.function))) * guard.is_broken
            for term in listed
            for guard in term.guards
        ]
        culprit = functools.reduce(pt.maximum, broken or [pt.constant(0.0)])
        outputs = as_plain([*(term.value for term in listed), culprit])
        leaves = _closed_over(outputs, [point.time, point.state, *point.inputs])
        free = [leaf for leaf in leaves if leaf.dtype.startswith("float") and not is_fixed(leaf)]
        (*values, culprit), parameters, given = _gathered(outputs, leaves, free)
        moving = [parameters[0], point.state, *point.inputs[: point.n_free_inputs]]
        n, n_modes = point.state.type.shape[0], len(terms.drifts)
        found = [Term(value, (), term.function) for value, term in zip(values, listed, strict=True)]
        noises = [
            term._replace(value=covariance_of(term.function, term.value, n))
            if term.function
            else term
            for term in found[n_modes : 2 * n_modes]
        ]
        terms = Terms(found[:n_modes], noises, None if terms.rates is None else found[-1])
        return cls(parameters, point, terms, culprit, _has_thresholds(values, moving), n), given

    def with_means(self, coupling: float) -> "Field":
        """Return the field of the pair (y, u), where du = `coupling` y dt."""
        if coupling not in self._with_means:
            n, (drifts, noises, rates) = self.n, self._terms
            pair = pt.tensor(dtype="float64", shape=(2 * n,))
            swap = {self._point.state: pt.specify_shape(pair[:n], (n,))}
            cells = np.zeros((2 * n, 2 * n), np.int64)
            cells[:n, :n] = 1 + np.arange(n * n).reshape(n, n)

            def extended(term: Term, extend: Callable = lambda value: value) -> Term:
                return term._replace(value=extend(substitute([term.value], swap)[0]))

            terms = Terms(
                [extended(f, lambda v: pt.concatenate([v, coupling * pair[:n]])) for f in drifts],
                [extended(D, lambda v: pt.concatenate([[0.0], v])[cells.ravel()]) for D in noises],
                rates and extended(rates),
            )
            point, [culprit] = self._point._replace(state=pair), substitute([self._culprit], swap)
            own = Field(self._parameters, point, terms, culprit, self.has_thresholds, n)
            self._with_means[coupling] = own
        return self._with_means[coupling]

    def at(
        self, closure: TensorVariable, input_cells: np.ndarray, time: float, state: Any
    ) -> TensorVariable:
        """Return the outputs at one point as a symbolic expression, given its inputs' cells."""
        point, free = self._point, self._parameters[0].type.shape[0]
        ends = np.cumsum([math.prod(own.type.shape) for own in point.inputs], dtype=int)
        given = [closure[:free], closure[free : self.n_parameters], np.array([time]), state]
        given += [closure[cells] for cells in np.split(input_cells, ends)[:-1]]
        arguments = *self._parameters, point.time, point.state, *point.inputs
        swaps = {
            item: pt.as_tensor(own).astype(item.dtype).reshape(item.type.shape)
            for item, own in zip(arguments, given, strict=True)
        }
        return substitute([self._outputs], swaps)[0]

    def split(self, outputs: np.ndarray) -> Outputs:
        """Split M output vectors into views of their parts."""
        n, n_modes, count = self.n, self.n_modes, len(outputs)
        end = n_modes * n * (2 * n + 1)
        triples = outputs[:, :end].reshape(count, n_modes, 2 * n + 1, n)
        rates = outputs[:, end:].reshape(count, n_modes * self.has_rates, n_modes)
        return Outputs(triples[:, :, :n], triples[:, :, n], triples[:, :, n + 1 :], rates)
