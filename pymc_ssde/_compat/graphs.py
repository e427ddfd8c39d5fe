"""This module defines Ops, compiles graphs and reads their nodes, in PyTensor 2 and 3 alike."""

from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
import pymc as pm
from pymc.pytensorf import compile as compile_graph
from pytensor.compile.mode import Mode, get_mode
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.link.numba.dispatch.basic import numba_funcify, register_funcify_default_op_cache_key
from pytensor.tensor.subtensor import indices_from_subtensor

try:
    from pytensor.compile.rewriting import inline_ofg_node
except ImportError:  # It moved within PyTensor 3.
    from pytensor.tensor.rewriting.ofg import inline_ofg_node

_BEFORE_FUSION = 48.5  # a position in PyTensor's sequence of rewrites

compiles_op = register_funcify_default_op_cache_key
"""This decorator registers a function that returns an Op's Numba code and a version of that code.

PyTensor keeps the code on disk until the version changes.
"""


def runs_in_python(kind: type) -> Any:
    """Make compiled graphs call the `perform` method of a class of Op, and return the class.

    PyTensor would do the same, but would warn that it is slow. That is not so for an Op that spends
    its time in kernels. All outputs of the Op must be tensors.
    """

    @numba_funcify.register(kind)
    def call_back(op: Op, node: Any, **kwargs: Any) -> Callable:
        arrays = [
            numba.types.Array(numba.from_dtype(np.dtype(own.dtype)), own.ndim, "A")
            for own in node.outputs
        ]
        result_type = arrays[0] if len(arrays) == 1 else numba.types.Tuple(arrays)

        def perform(inputs: tuple) -> Any:
            storage = [[None] for _ in arrays]
            op.perform(node, inputs, storage)
            return storage[0][0] if len(arrays) == 1 else tuple(cell[0] for cell in storage)

        @numba.njit
        def compiled(*inputs: Any) -> Any:
            with numba.objmode(result=result_type):
                result = perform(inputs)
            return result  # noqa: RET504  Numba allows no return from within the block.

        return compiled

    return kind


class DifferentiableOp(Op):
    """Subclasses define their gradient as `pullback`, which PyTensor 2 knows as `L_op`."""

    def L_op(self, inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> list:
        return self.pullback(inputs, outputs, cotangents)


def _function_of(inputs: list, outputs: list, mode: Any) -> Any:
    # A blank model keeps the result independent of the `check_bounds` of the one in context.
    with pm.Model(model=None):
        return compile_graph(inputs, outputs, mode=mode, on_unused_input="ignore")


def compile_to_numba(inputs: list, outputs: list, rewriter: Any) -> Any:
    """Compile a graph, and return the Numba function inside the result, which kernels can call.

    The `rewriter` runs just before PyTensor fuses the elementwise Ops.
    """
    mode = get_mode("NUMBA").register((rewriter, _BEFORE_FUSION))
    return _function_of(inputs, outputs, mode).vm.jit_fn


def rewritten(inputs: list, outputs: list) -> FunctionGraph:
    """Return a graph as PyTensor would compile it, but with no Ops fused or working in place."""
    left_out = ["inplace", "fusion", "cxx_only", "BlasOpt"]
    # PyTensor 2 has further Ops for an index into one axis.
    left_out += ["local_replace_AdvancedSubtensor"]
    left_out += ["local_AdvancedIncSubtensor_to_AdvancedIncSubtensor1"]
    mode = Mode("py", RewriteDatabaseQuery(["fast_run"], exclude=left_out))
    return _function_of(inputs, outputs, mode).maker.fgraph


def inlined_outputs(node: Any) -> list:
    """Return the outputs of an `OpFromGraph` node, written out in terms of the node's inputs."""
    # PyTensor 3 freezes the inner graph, which `clone_replace` then cannot copy.
    return list(inline_ofg_node(node))


def index_entries(node: Any) -> Sequence:
    """Return what stands between the brackets of a node that indexes a tensor, slices included."""
    if hasattr(node.op, "idx_list"):
        return indices_from_subtensor(node.inputs[1:], node.op.idx_list)
    return node.inputs[1:]


def keeps_first_axis(node: Any) -> bool:
    """Tell whether the index of an `AdvancedSubtensor` node begins with a bare colon."""
    first = index_entries(node)[0]
    if not hasattr(node.op, "idx_list") and first.owner and str(first.type) == "slice":
        first = slice(*(getattr(bound, "data", bound) for bound in first.owner.inputs))
    first = getattr(first, "data", first)
    return isinstance(first, slice) and first == slice(None)
