"""This module makes a compiled graph take its large exponentials and logarithms in lanes.

Numba calls the C library for one entry at a time, which is often most of a likelihood's cost.
`kernels.linalg.lanes` is as accurate and several times faster. The Ops are exchanged only after
PyTensor has found the numerically stable form of the graph, and after any gradient was taken.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.tensor.elemwise import Elemwise

from pymc_ssde._compat import compiles_op
from pymc_ssde.callbacks.kernel_calls import call_from_graph
from pymc_ssde.kernels.linalg.lanes import apply_in_lanes

_FEWEST = 2048  # entries; with fewer, the time saved does not repay that of compiling


class InLanes(Op):
    """Takes the logarithm of a vector if `is_log`, and else its exponential."""

    __props__ = ("is_log",)

    def __init__(self, is_log: bool) -> None:
        self.is_log = is_log

    def make_node(self, vector: Variable) -> Apply:
        return Apply(self, [vector], [vector.type()])

    def perform(self, node: Apply, inputs: Sequence, storage: Sequence) -> None:
        storage[0][0] = apply_in_lanes(self.is_log, np.array(inputs[0]))


@compiles_op(InLanes)
def _compile_in_lanes(op: InLanes, node: Apply, **kwargs: Any) -> tuple[Callable, int]:
    return call_from_graph(apply_in_lanes, node, op.is_log)


@node_rewriter([Elemwise])
def _into_lanes(fgraph: Any, node: Apply) -> list[Variable] | None:
    scalar_op, kind = node.op.scalar_op, node.inputs[0].type
    if type(scalar_op) not in (ps.Exp, ps.Log) or kind.dtype != "float64" or None in kind.shape:
        return None
    if math.prod(kind.shape) < _FEWEST:
        return None
    result = InLanes(isinstance(scalar_op, ps.Log))(node.inputs[0].ravel())
    return [pt.reshape(result, kind.shape) if kind.ndim > 1 else result]


INTO_LANES = in2out(_into_lanes)
"""This rewriter makes the exchange throughout a graph."""
