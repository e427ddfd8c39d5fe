"""This module has the basic tools for inspecting and rewriting PyTensor graphs.

The functions at the top recognise kinds of operation. `rewrite` is the loop on which the rewrites
of a graph are built. A `Graph` tells which inputs an expression depends on, and finds its value and
shape at an example of those inputs.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import DeepCopyOp, FromFunctionOp, ViewOp
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import graph_inputs, toposort, walk
from pytensor.raise_op import CheckAndRaise
from pytensor.scan.op import Scan
from pytensor.tensor import subtensor
from pytensor.tensor.basic import Alloc, ARange, ExtractDiag, Join, MakeVector, Nonzero, Split
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.extra_ops import Repeat, Unique
from pytensor.tensor.math import Dot
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

from pymc_ssde._compat import inlined_outputs
from pymc_ssde.symbolic.evaluation import run_node, value_of

Point = dict[str, np.ndarray]
"""A point maps the name of each value variable of a model to its value."""

_MOVES_FIRST_INPUT = (
    Alloc,
    DeepCopyOp,
    DimShuffle,
    ExtractDiag,
    Repeat,
    Reshape,
    SpecifyShape,
    Split,
    ViewOp,
    subtensor.Subtensor,
    subtensor.AdvancedSubtensor,
)


def values_at(variables: Iterable[Variable], point: Point) -> dict[Variable, np.ndarray]:
    """Return the values of some variables at a point, keyed by variable as `value_of` needs."""
    return {item: np.asarray(point[item.name], item.dtype) for item in variables}


def is_elemwise(node: Apply, *scalar_ops: type) -> bool:
    """Tell whether a node applies one of these scalar operations to each entry."""
    return isinstance(node.op, Elemwise) and isinstance(node.op.scalar_op, scalar_ops)


def is_product(node: Apply) -> bool:
    """Tell whether a node is a matrix product, batched or not."""
    return isinstance(getattr(node.op, "core_op", node.op), Dot)


def is_sum(node: Apply) -> bool:
    """Tell whether a node sums a tensor along some of its axes."""
    return isinstance(node.op, CAReduce) and isinstance(node.op.scalar_op, ps.Add)


def is_by_user(node: Apply) -> bool:
    """Tell whether a node runs code from outside PyTensor, PyMC and this package."""
    op = getattr(node.op, "core_op", node.op)
    packages = ("pytensor.", "pymc.", "pymc_ssde.")
    return isinstance(op, FromFunctionOp) or not type(op).__module__.startswith(packages)


def is_index_array(item: Variable) -> bool:
    """Tell whether an input of `x[...]` is an integer array, whose values affect no shape."""
    return isinstance(item, pt.TensorVariable) and item.ndim > 0 and item.dtype != "bool"


def moved_inputs(node: Apply) -> Sequence[int]:
    """Return the indices of the inputs whose entries a node only copies or rearranges.

    The result is empty if the node computes new numbers. The remaining inputs of a node that
    rearranges, such as indices and shapes, are called its *controls*.
    """
    op = node.op
    if isinstance(op, _MOVES_FIRST_INPUT) or is_elemwise(node, ps.Identity):
        return [0]
    if is_elemwise(node, ps.Second):
        return [1]
    if isinstance(op, Join | MakeVector):
        return [i for i, item in enumerate(node.inputs) if item.ndim or isinstance(op, MakeVector)]
    if isinstance(op, subtensor.IncSubtensor | subtensor.AdvancedIncSubtensor):
        return [0, 1] if op.set_instead_of_inc else []
    return []


def rebuild(node: Apply, inputs: Sequence[Variable], strict: bool = True) -> list[Variable]:
    """Apply the Op of a node to `inputs`, and return the outputs.

    If the inputs are the node's own, so are the outputs. With `strict`, each input must be
    compatible with the type of the one that it replaces.
    """
    if all(new is old for new, old in zip(inputs, node.inputs, strict=True)):
        return node.outputs
    return node.clone_with_new_inputs(inputs, strict=strict).outputs


def rewrite(
    outputs: Sequence[Variable],
    rule: Callable[[Apply, list[Variable]], Sequence[Variable]],
    known: dict[Variable, Variable] | None = None,
) -> list[Variable]:
    """Return new versions of `outputs`, made by applying a rule to each node, parents first.

    `rule(node, inputs)` gets an original node and the new versions of its inputs, and returns the
    new versions of its outputs. For a node that it has no interest in, it returns
    `rebuild(node, inputs)`. The original graph is never modified.

    `known` maps variables to new versions that are settled beforehand, and the search does not go
    behind those. Every result is added to it, so that a later call can share the work.
    """
    known = {} if known is None else known
    for node in toposort(outputs, blockers=known):
        results = rule(node, [known.get(item, item) for item in node.inputs])
        for output, result in zip(node.outputs, results, strict=True):
            known.setdefault(output, result)
    return [known.get(output, output) for output in outputs]


def unchanged(variables: Iterable[Variable]) -> dict[Variable, Variable]:
    """Map each variable to itself, which tells `rewrite` to leave it and its ancestors alone."""
    return {item: item for item in variables}


def substitute(outputs: Sequence[Variable], replacements: dict[Variable, Variable]) -> list:
    """Return `outputs` with some variables replaced, rebuilding only what depends on those.

    A replacement for a variable that does not occur is ignored.
    """
    return rewrite(outputs, rebuild, dict(replacements))


def fully_inlined(output: Variable) -> Variable:
    """Return an expression with each `OpFromGraph` replaced by the operations it stands for."""

    def inline(node: Apply, inputs: list[Variable]) -> list[Variable]:
        outputs = rebuild(node, inputs)
        if isinstance(node.op, OpFromGraph):
            return rewrite(inlined_outputs(outputs[0].owner), inline, unchanged(inputs))
        return outputs

    return rewrite([output], inline)[0]


def has_nan(variables: Sequence[Variable]) -> bool:
    """Tell whether any constant or data behind these variables holds a NaN."""
    fixed = (v for v in graph_inputs(variables) if isinstance(v, Constant | SharedVariable))
    floats = (v for v in fixed if isinstance(v, pt.TensorVariable) and v.dtype.startswith("float"))
    return any(np.isnan(value_of(v)).any() for v in floats)


def is_random(*variables: Variable) -> bool:
    """Tell whether each evaluation would give other values. Using only a shape does not count."""

    def inputs(item: Variable) -> Sequence[Variable]:
        node = item.owner
        return () if node is None or isinstance(node.op, Shape | Shape_i) else node.inputs

    return any(isinstance(item.type, RandomType) for item in walk(variables, inputs))


def _shaping_inputs(node: Apply) -> Sequence[int]:
    """Return the indices of the inputs whose values may decide the shape of a node's outputs."""
    op = getattr(node.op, "core_op", node.op)
    if isinstance(op, Elemwise | CAReduce | Dot | CheckAndRaise):
        return []
    if is_by_user(node) or isinstance(op, ARange | Nonzero | Unique | Scan):
        return range(len(node.inputs))
    moved, gathers = moved_inputs(node), isinstance(node.op, subtensor.AdvancedSubtensor)
    return [
        i
        for i, item in enumerate(node.inputs)
        if i not in moved
        and not getattr(item, "dtype", "").startswith("float")
        and not (gathers and is_index_array(item))
    ]


class Graph:
    """Answers questions about expressions in some input variables, and remembers the answers.

    `examples` gives one value for each input, from which values and shapes are computed.
    """

    def __init__(self, examples: dict[Variable, np.ndarray]) -> None:
        self.inputs = list(examples)
        self._values: dict[Variable, Any] = dict(examples)
        self._needs: dict[Variable, tuple[frozenset, frozenset]] = {}
        self._inlined: dict[Variable, Variable] = {}

    def with_examples(self, examples: dict[Variable, np.ndarray]) -> "Graph":
        """Return a new `Graph` in which some inputs are added or have other example values."""
        return Graph({**{item: self._values[item] for item in self.inputs}, **examples})

    def value(self, variable: Variable) -> Any:
        """Return the value of an expression at the example values of the inputs."""
        return value_of(variable, self._values)

    def shape(self, variable: Variable) -> tuple[int, ...]:
        """Return the shape of an expression at the example values of the inputs."""
        static = getattr(variable.type, "shape", ())
        return static if None not in static else np.shape(self.value(variable))

    def needs(self, *variables: Variable) -> frozenset:
        """Return the inputs on whose values any of these expressions depend.

        Using only the shape of an input does not count, provided that this shape is fixed.
        """
        pending = [v for v in variables if v.owner is not None and v not in self._needs]
        for node in toposort(pending, blockers=self._needs) if pending else ():
            self._visit(node)
        return frozenset().union(*(self._lookup(variable)[0] for variable in variables))

    def shape_needs(self, *variables: Variable) -> frozenset:
        """Return the inputs whose values decide the shapes of these expressions, as in `w[w > 0]`.

        If there are any, the example says nothing about which entries the expression has elsewhere.
        """
        self.needs(*variables)
        return frozenset().union(*(self._lookup(variable)[1] for variable in variables))

    def inlined(self, output: Variable) -> Variable:
        """Return an output of an `OpFromGraph`, such as `einsum`, as the operations behind it."""
        if output not in self._inlined:
            self._inlined.update(
                zip(output.owner.outputs, inlined_outputs(output.owner), strict=True)
            )
        return self._inlined[output]

    def _lookup(self, variable: Variable) -> tuple[frozenset, frozenset]:
        """Return the inputs behind the values and the shape of a root or visited variable."""
        if variable.owner is not None:
            return self._needs[variable]
        fixed = isinstance(variable, Constant | SharedVariable)
        return frozenset(() if fixed else (variable,)), frozenset()

    def _visit(self, node: Apply) -> None:
        """Record the inputs behind the values and the shapes of a node's outputs."""
        of_values, of_shapes = (
            zip(*map(self._lookup, node.inputs), strict=True) if node.inputs else ((), ())
        )
        shape: frozenset = frozenset().union(*of_shapes)
        if isinstance(node.op, Shape | Shape_i):
            values = shape
        else:
            values = shape.union(*of_values[is_elemwise(node, ps.Second) :])
        if isinstance(node.op, OpFromGraph):
            shape = shape.union(*(self.shape_needs(self.inlined(item)) for item in node.outputs))
        elif isinstance(node.op, Elemwise) and any(
            not needs and item.type.broadcastable == node.outputs[0].type.broadcastable
            for item, needs in zip(node.inputs, of_shapes, strict=True)
        ):
            shape = frozenset()  # The other operands must match that one.
        else:
            shape = shape.union(*(of_values[i] for i in _shaping_inputs(node)))
        for output in node.outputs:
            static = None not in getattr(output.type, "shape", ())
            self._needs[output] = (values, frozenset() if static else shape)

    def has_fixed_controls(self, node: Apply, operands: Iterable[int]) -> bool:
        """Tell whether a node's inputs other than `operands`, such as indices, are all fixed."""
        controls = [item for i, item in enumerate(node.inputs) if i not in operands]
        return is_elemwise(node, ps.Second) or not self.needs(*controls)

    def replay(self, output: Variable, arrays: dict[int, np.ndarray]) -> np.ndarray:
        """Recompute `output` in float64, with some inputs of its node replaced by arrays.

        Replaying a rearrangement on arrays of indices shows where each entry of `output` comes
        from.
        """
        node = output.owner
        values = [
            np.array(arrays[i], np.float64) if i in arrays else self.value(item)
            for i, item in enumerate(node.inputs)
        ]
        if isinstance(node.op, MakeVector):
            return np.array(values)
        if is_elemwise(node, ps.Second):
            return np.broadcast_to(values[1], self.shape(output))
        inputs = [
            pt.tensor(dtype="float64", shape=item.type.shape) if i in arrays else item
            for i, item in enumerate(node.inputs)
        ]
        return np.asarray(run_node(node.op.make_node(*inputs), values)[output.index])
