"""A graph of value variables, with example values and what each part depends on."""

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
"""The value variables of a model, by name."""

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
    """A point as `value_of` takes it."""
    return {item: np.asarray(point[item.name], item.dtype) for item in variables}


def is_elemwise(node: Apply, *scalar_ops: type) -> bool:
    return isinstance(node.op, Elemwise) and isinstance(node.op.scalar_op, scalar_ops)


def is_product(node: Apply) -> bool:
    """Whether a node is a matrix product, batched or not."""
    return isinstance(getattr(node.op, "core_op", node.op), Dot)


def is_sum(node: Apply) -> bool:
    return isinstance(node.op, CAReduce) and isinstance(node.op.scalar_op, ps.Add)


def is_by_user(node: Apply) -> bool:
    """Whether a node runs code of which we know nothing."""
    op = getattr(node.op, "core_op", node.op)
    packages = ("pytensor.", "pymc.", "pymc_ssde.")
    return isinstance(op, FromFunctionOp) or not type(op).__module__.startswith(packages)


def is_index_array(item: Variable) -> bool:
    """Whether an input of `x[...]` is an integer array, whose values do not affect the shape."""
    return isinstance(item, pt.TensorVariable) and item.ndim > 0 and item.dtype != "bool"


def moved_inputs(node: Apply) -> Sequence[int]:
    """The inputs whose entries a node only rearranges; none if it computes new ones."""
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
    """Apply the Op of a node to `inputs` and return the outputs, which are its own if those are.

    With `strict`, an input of another type makes the Op work out the types of its outputs anew.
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
    """Whether each evaluation would give other values. Using a shape alone does not count."""

    def inputs(item: Variable) -> Sequence[Variable]:
        node = item.owner
        return () if node is None or isinstance(node.op, Shape | Shape_i) else node.inputs

    return any(isinstance(item.type, RandomType) for item in walk(variables, inputs))


def _shaping_inputs(node: Apply) -> Sequence[int]:
    """The inputs whose values may decide the shape of a node's outputs."""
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
    """Answers questions about expressions in the variables that `examples` gives values for."""

    def __init__(self, examples: dict[Variable, np.ndarray]) -> None:
        self.inputs = list(examples)
        self._values: dict[Variable, Any] = dict(examples)
        self._needs: dict[Variable, tuple[frozenset, frozenset]] = {}
        self._inlined: dict[Variable, Variable] = {}

    def with_examples(self, examples: dict[Variable, np.ndarray]) -> "Graph":
        return Graph({**{item: self._values[item] for item in self.inputs}, **examples})

    def value(self, variable: Variable) -> Any:
        return value_of(variable, self._values)

    def shape(self, variable: Variable) -> tuple[int, ...]:
        static = getattr(variable.type, "shape", ())
        return static if None not in static else np.shape(self.value(variable))

    def needs(self, *variables: Variable) -> frozenset:
        """The value variables on whose values these depend. Using a fixed shape is no need."""
        pending = [v for v in variables if v.owner is not None and v not in self._needs]
        for node in toposort(pending, blockers=self._needs) if pending else ():
            self._visit(node)
        return frozenset().union(*(self._lookup(variable)[0] for variable in variables))

    def shape_needs(self, *variables: Variable) -> frozenset:
        """The value variables on whose values the shapes depend, as that of `w[w > 0]` does.

        An example says nothing about the entries of a tensor that has any.
        """
        self.needs(*variables)
        return frozenset().union(*(self._lookup(variable)[1] for variable in variables))

    def inlined(self, output: Variable) -> Variable:
        """An output of an `OpFromGraph`, such as `einsum`, as the operations it stands for."""
        if output not in self._inlined:
            self._inlined.update(
                zip(output.owner.outputs, inlined_outputs(output.owner), strict=True)
            )
        return self._inlined[output]

    def _lookup(self, variable: Variable) -> tuple[frozenset, frozenset]:
        if variable.owner is not None:
            return self._needs[variable]
        fixed = isinstance(variable, Constant | SharedVariable)
        return frozenset(() if fixed else (variable,)), frozenset()

    def _visit(self, node: Apply) -> None:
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
        """Whether the inputs of a node other than `operands`, such as indices, are all fixed."""
        controls = [item for i, item in enumerate(node.inputs) if i not in operands]
        return is_elemwise(node, ps.Second) or not self.needs(*controls)

    def replay(self, output: Variable, arrays: dict[int, np.ndarray]) -> np.ndarray:
        """Recompute `output` in float64, with some inputs of its node replaced by arrays."""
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
