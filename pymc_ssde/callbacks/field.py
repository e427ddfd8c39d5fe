"""This module turns the drift and the rates of a `HybridSDE` into functions that kernels can call.

The local linearisation of `kernels.hybrid.scheme` replaces the drift fₖ(t, y) of mode k by

    fₖ(t, y₀) + Jₖ (y - y₀),    with Jₖ = ∂fₖ/∂y at y₀.

The *field* is the function that maps the parameters, t and y₀ to one vector of outputs. For each
mode in turn that holds Jₖ row by row and then fₖ. If the rates are a function too, their K² values
follow. The gradient of the scheme also needs the product of a vector with the Jacobian of those
outputs, which is a second function.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError, disconnected_grad
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import graph_inputs, toposort, walk
from pytensor.tensor import TensorVariable

from pymc_ssde.callbacks.flat_function import FlatFunction
from pymc_ssde.callbacks.index_guards import Guard
from pymc_ssde.kernels.hybrid.scheme import PointFunction
from pymc_ssde.symbolic.evaluation import is_fixed, shape_of
from pymc_ssde.symbolic.graph import Graph, substitute
from pymc_ssde.symbolic.named_axes import as_plain

NO_GRADIENT = NotImplementedError, NullTypeGradError
_ROUNDINGS = ps.Sign, ps.Floor, ps.Ceil, ps.RoundHalfToEven, ps.RoundHalfAwayFromZero, ps.Trunc
_DISCONTINUOUS = ps.LogicalComparison, ps.IntDiv, ps.Mod, *_ROUNDINGS


class Term(NamedTuple):
    """Holds a drift (n,) or the rates (K²,) at one point, with the guards of its indices."""

    value: TensorVariable
    guards: list[Guard]


class _AtPoint(FlatFunction):
    """Computes the field or its gradient at one time and state.

    It runs at every step, where compiled code would spend its time on allocating arrays. So it is
    unrolled up to a much greater length than other functions are.
    """

    most_unrolled, lines_per_node = 5_000, 80

    def __init__(self, outputs: list, culprit: Variable, inputs: list[TensorVariable]) -> None:
        super().__init__(Graph({}), [*outputs, culprit], inputs)
        self._n_free = inputs[0].type.shape[0]

    def bound(self, parameters: np.ndarray) -> PointFunction:
        """Return the function in the form that kernels call, with this closure filled in."""
        function = self.foreign({}, (), np.zeros(0, np.int64))
        return PointFunction.of(function, parameters, self._n_free)


def _closed_over(outputs: Sequence[Variable], point: Sequence[Variable]) -> list[TensorVariable]:
    """Return the largest parts of `outputs` that depend on the model but not on `point`.

    `point` lists the symbolic time and state. Parts made of constants alone are left out.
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


def slopes(cost: Variable, variables: list[Variable]) -> list[TensorVariable]:
    """Return the gradient of a scalar `cost` in each variable, with the variable's own shape."""
    found = pytensor.grad(cost, variables, disconnected_inputs="ignore")
    return [pt.specify_shape(own, v.type.shape) for own, v in zip(found, variables, strict=True)]


class Field:
    """Evaluates the drifts, their Jacobians and any rates of a `HybridSDE` at one time and state.

    All that it takes from the model is laid end to end in one vector, its *closure*. The entries
    that can have a gradient come first. `inputs` lists those entries, the other entries, the time
    and the state. `culprit` is 1 if an index in a drift is out of range, 2 if one in the rates is,
    and else 0.

    `forward` computes the outputs followed by the culprit. `reverse` takes the gradient of some
    scalar in the outputs, and computes its gradient in the parameters and the state.
    """

    def __init__(
        self,
        inputs: list[TensorVariable],
        drifts: list[TensorVariable],
        rates: Variable | None,
        culprit: Variable,
    ) -> None:
        self._inputs, state = inputs, inputs[-1]
        self.n, self.n_modes, self.has_rates = state.type.shape[0], len(drifts), rates is not None
        self.rates_use_state = rates is not None and state in graph_inputs([rates])
        self.uses_time = inputs[-2] in graph_inputs(given := [*drifts, *[rates] * self.has_rates])
        self.has_thresholds = _has_thresholds(given, [inputs[0], state])
        jacobians = [[slopes(f[axis], [state])[0] for axis in range(self.n)] for f in drifts]

        def joined(jacobians: list) -> TensorVariable:
            parts = [part for J, f in zip(jacobians, drifts, strict=True) for part in (*J, f)]
            whole = pt.concatenate(parts if rates is None else [*parts, rates])
            return pt.specify_shape(whole, (length,))

        length = self.n_modes * (self.n * (self.n + 1) + self.n_modes * self.has_rates)
        self._outputs, cotangent = joined(jacobians), pt.tensor(dtype="float64", shape=(length,))
        try:
            gradients = slopes((self._outputs * cotangent).sum(), [inputs[0], state])
        except NO_GRADIENT:  # NUTS stays exact without the second derivatives.
            frozen = joined([list(map(disconnected_grad, J)) for J in jacobians])
            gradients = slopes((frozen * cotangent).sum(), [inputs[0], state])
        self.forward = _AtPoint([self._outputs], culprit, inputs)
        # It only runs at points that have passed forwards, with the same safe indices.
        self.reverse = _AtPoint(gradients, pt.constant(0.0), [*inputs, cotangent])

    @classmethod
    def of(
        cls, time: TensorVariable, state: TensorVariable, drifts: list[Term], rates: Term | None
    ) -> tuple["Field", TensorVariable]:
        """Build the field and its closure from terms in a time (1,) and a state (n,)."""
        terms = drifts if rates is None else [*drifts, rates]
        broken = [
            (1.0 + (term is rates)) * guard.is_broken for term in terms for guard in term.guards
        ]
        culprit = functools.reduce(pt.maximum, broken or [pt.constant(0.0)])
        outputs = as_plain([*(term.value for term in terms), culprit])
        leaves = _closed_over(outputs, [time, state])
        free = [leaf for leaf in leaves if leaf.dtype.startswith("float") and not is_fixed(leaf)]
        inputs, parts, pieces = [], [], {}
        for group in (free, [leaf for leaf in leaves if leaf not in free]):
            shapes = list(map(shape_of, group))
            ends = list(itertools.accumulate(map(math.prod, shapes), initial=0))
            inputs.append(vector := pt.tensor(dtype="float64", shape=(ends[-1] + 1,)))
            for leaf, shape, low, high in zip(group, shapes, ends, ends[1:], strict=False):
                pieces[leaf] = pt.specify_shape(
                    vector[low:high].reshape(shape).astype(leaf.dtype), shape
                )
                parts.append(pt.specify_shape(leaf, shape).astype("float64").ravel())
            parts.append(pt.constant(np.zeros(1)))  # so that no vector is empty
        *outputs, culprit = substitute(outputs, pieces)
        own_rates = None if rates is None else outputs[-1]
        field = cls([*inputs, time, state], outputs[: len(drifts)], own_rates, culprit)
        size = sum(vector.type.shape[0] for vector in inputs)
        return field, pt.specify_shape(pt.concatenate(parts), (size,))

    def at(self, closure: TensorVariable, time: float, state: Variable) -> TensorVariable:
        """Return the outputs of the field at one time and state, as a symbolic expression."""
        free = self._inputs[0].type.shape[0]
        given = closure[:free], closure[free:], np.array([time]), state
        swaps = {
            item: pt.specify_shape(pt.as_tensor(own).astype("float64"), item.type.shape)
            for item, own in zip(self._inputs, given, strict=True)
        }
        return substitute([self._outputs], swaps)[0]

    def split(self, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Split M output vectors into views of their Jacobians, drifts and rates.

        The shapes are (M, K, n, n), (M, K, n) and (M, K, K), or (M, 0, K) without a rate function.
        """
        n, n_modes, count = self.n, self.n_modes, len(outputs)
        tangents = outputs[:, : n_modes * n * (n + 1)].reshape(count, n_modes, n + 1, n)
        rates = outputs[:, n_modes * n * (n + 1) :]
        shape = count, n_modes * self.has_rates, n_modes
        return tangents[:, :, :n], tangents[:, :, n], rates.reshape(shape)
