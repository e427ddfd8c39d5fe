"""This module builds symbolic densities and draws of a jump process and of a switching SDE.

All arrays have their rows, one for each time of each series, sorted by series and time. `slots` is
always a path of z in its stored form, which `kernels.ctmc.paths` describes. G counts groups with
parameters of their own, S series, K modes and n the dimensions of y.

The second half of the module recognises these expressions in a user's graph, to tell which path
some modes come from.
"""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.scalar import Cast, Identity
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.rewriting.basic import register_canonicalize, register_useless
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor

from pymc_ssde.kernels.linalg.arrays import Rows
from pymc_ssde.ops.kernel_op import KernelOp
from pymc_ssde.symbolic.evaluation import is_fixed, run_node, shape_of, value_of

_SLOTS = ("float64", (None, 2))
_INDEXING = AdvancedSubtensor, Subtensor, DimShuffle, Alloc  # PyMC rewrites the first to the others


class SDEParameters(NamedTuple):
    """Holds the parameters of a switching SDE at their full shapes."""

    A: TensorVariable  # (G, K, n, n)
    b: TensorVariable  # (G, K, n)
    D: TensorVariable  # (G, K, n, n)
    init_mean: TensorVariable  # (S, 1 or K, n), by the first mode if that matters
    init_cov: TensorVariable  # (S, 1 or K, n, n)

    @property
    def n(self) -> int:
        """Return the dimension of y."""
        return self.b.type.shape[2]

    def with_means(self, coupling: float) -> "SDEParameters":
        """Return the parameters of the SDE for y stacked with its mean over each gap.

        `kernels.kalman.averaging` explains this SDE and its `coupling`.
        """
        n = self.n

        def padded(tensor: TensorVariable, axes: int, rest: Any = 0.0) -> TensorVariable:
            shape = (*tensor.type.shape[:-axes], *[2 * n] * axes)
            whole = pt.as_tensor(np.broadcast_to(rest, shape).astype(np.float64))
            own = whole[(..., *[slice(n)] * axes)].set(tensor.astype("float64"))
            return pt.specify_shape(own, shape)

        A = padded(self.A, 2, coupling * np.eye(2 * n, k=-n))
        return SDEParameters(A, *map(padded, self[1:], (1, 2, 1, 2)))

    def as_triples(self) -> tuple[TensorVariable, TensorVariable]:
        """Return the coefficients and the initial moments in the layout of the kernels.

        A *triple* is a matrix, a vector and a matrix, flattened end to end. The coefficients are
        (A, b, D), and the initial moments are (0, `init_mean`, `init_cov`).
        """
        initial = _triples(pt.zeros(self.init_cov.type.shape), self.init_mean, self.init_cov)
        return _triples(self.A, self.b, self.D), _stacked(initial)


def _triples(left: TensorVariable, middle: TensorVariable, right: TensorVariable) -> TensorVariable:
    """Flatten a matrix, a vector and a matrix, and join them along the last axis."""
    *batch, n = middle.type.shape
    left, right = (matrices.reshape((*batch, n * n)) for matrices in (left, right))
    return pt.concatenate([left, middle, right], axis=-1)


def _stacked(triples: TensorVariable) -> TensorVariable:
    """Merge the first two axes of an array of triples, which go by series and by mode."""
    count, layers, width = triples.type.shape
    return triples.reshape((count * layers, width))


def _of_path(rows: Rows) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the leading arguments of a kernel of z: the times, the series' starts and the groups.

    They are copies, since the constants of a graph may become read-only.
    """
    return rows.times.copy(), rows.first.copy(), rows.rate_group.copy()


def of_state(rows: Rows) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the leading arguments of a kernel of y, which has the groups of the SDE."""
    return _of_path(rows._replace(rate_group=rows.sde_group))


def _like(*tensors: TensorVariable) -> tuple:
    """Return the (dtype, shape) of the gradient in each tensor, as `KernelOp` takes them."""
    return tuple(("float64", tensor.type.shape) for tensor in tensors)


def modes_of(rows: Rows, slots: TensorVariable) -> TensorVariable:
    """Return the mode of a stored path at each row."""
    return KernelOp("modes_of", 1, (("int8", rows.times.shape),))(*_of_path(rows), slots)


def shares_of(rows: Rows, reach: np.ndarray, slots: TensorVariable, n_modes: int) -> TensorVariable:
    """Return the share of time that a stored path spends in each mode, for each row.

    The time runs from the row before it to the row that `reach` gives for it.
    """
    op = KernelOp("shares_of", 1, (("float64", (len(rows.times), n_modes)),))
    return op(*_of_path(rows), np.array(reach), np.arange(n_modes), slots)


def simulate_slots(
    rows: Rows,
    rates: TensorVariable,
    init_probs: TensorVariable,
    uniforms: TensorVariable,
    by_row: TensorVariable,
) -> TensorVariable:
    """Return a stored path drawn from the jump process, as a function of uniform numbers."""
    op = KernelOp("simulate_slots", 1, (("float64", uniforms.type.shape[1:]),))
    return op(*_of_path(rows), rates, init_probs, uniforms, by_row)


def simulate_modes(
    rows: Rows, rates: TensorVariable, init_probs: TensorVariable, uniforms: TensorVariable
) -> TensorVariable:
    """Return a draw of z at the rows alone, as a function of one uniform number per row."""
    op = KernelOp("simulate_modes", 1, (("int8", rows.times.shape),))
    return op(*_of_path(rows), rates, init_probs, uniforms)


def slots_log_density(
    rows: Rows, slots: TensorVariable, rates: TensorVariable, init_probs: TensorVariable
) -> TensorVariable:
    """Return the log-density of a stored path, which must have the known jumps of `rows`."""
    op = KernelOp("slots_log_density", 1, (("float64", ()), *_like(rates, init_probs)))
    known = np.array(rows.entered), np.array([rows.complete])
    return op(*_of_path(rows), *known, slots, rates, init_probs)[0]


def simulate_states(
    rows: Rows, slots: TensorVariable, parameters: SDEParameters, noise: TensorVariable
) -> TensorVariable:
    """Return a draw of y at the rows given a stored path, as a function of normal `noise`."""
    n = parameters.n
    op = KernelOp("simulate_states", n, (("float64", (len(rows.times), n)),))
    return op(*of_state(rows), slots, *parameters.as_triples(), noise)


def simulate_between(
    rows: Rows,
    slots: TensorVariable,
    parameters: SDEParameters,
    known: TensorVariable,
    noise: TensorVariable,
    coupling: float,
) -> TensorVariable:
    """Return a draw of the state where `known` is NaN, given its other entries and the path."""
    op = KernelOp("simulate_between", parameters.n, (("float64", (len(rows.times), parameters.n)),))
    return op(*of_state(rows), slots, np.array([coupling]), *parameters.as_triples(), known, noise)


def states_log_density(
    rows: Rows,
    slots: TensorVariable,
    parameters: SDEParameters,
    states: TensorVariable,
    seen: np.ndarray,
    coupling: float = 0.0,
) -> TensorVariable:
    """Return the log-density of the `seen` entries of `states`, given a stored path."""
    inputs = (*parameters.as_triples(), states)
    outputs = (("float64", ()), *_like(*inputs))
    op = KernelOp("states_log_density", parameters.n, outputs)
    return op(*of_state(rows), slots, np.array([coupling]), np.array(seen), *inputs)[0]


def driving_slots(
    rows: Rows, anchors: np.ndarray, slots: TensorVariable, modes: TensorVariable
) -> TensorVariable:
    """Return the path that drives an SDE: `slots`, unless `pm.do` has replaced z by other modes.

    `modes` has an entry for each row, which should be the mode of z at the row given by `anchors`.
    """
    return KernelOp("slots_agreeing", 1, (_SLOTS,))(*_of_path(rows), anchors, slots, modes)


def slots_behind(modes: TensorVariable) -> TensorVariable | None:
    """Return the stored path from which `modes` is computed, or None if there is none.

    The search looks through copies, casts and indexing.
    """
    while (node := modes.owner) is not None:
        if isinstance(node.op, KernelOp) and node.op.kernel == "modes_of":
            return node.inputs[-1]
        copies = isinstance(node.op, ViewOp | SpecifyShape) or isinstance(
            getattr(node.op, "scalar_op", None), Identity | Cast
        )
        if not (copies or isinstance(node.op, _INDEXING)):
            break
        modes = node.inputs[0]
    return None


def _results_of(kernel: str, tensors: list) -> list[TensorVariable]:
    """Return the ancestors of some tensors that are outputs of the named kernel."""
    return [v for v in ancestors(tensors) if getattr(v.owner and v.owner.op, "kernel", 0) == kernel]


def modes_in(tensors: list, slots: TensorVariable | None) -> list[TensorVariable]:
    """Return the ancestors of some tensors that compute z at the sorted rows from this path."""
    return [item for item in _results_of("modes_of", tensors) if slots_behind(item) is slots]


def shares_in(tensors: list) -> dict[TensorVariable, TensorVariable]:
    """Map each ancestor of some tensors that is a result of `shares_of` to its stored path."""
    drivers = _results_of("slots_agreeing", tensors)
    paths = {item: item.owner.inputs[-1] for item in _results_of("shares_of", tensors)}
    return {item: resolve_driver(own) if own in drivers else own for item, own in paths.items()}


def _rows_taken(modes: TensorVariable) -> np.ndarray | None:
    """Return the row behind each entry of an indexed z, or None if an index is not fixed."""
    if isinstance((node := modes.owner).op, KernelOp):
        return np.arange(shape_of(modes)[0])
    rows = _rows_taken(node.inputs[0])
    if rows is None or not isinstance(node.op, _INDEXING):
        return rows
    if not all(isinstance(v, Constant) or (v.ndim == 0 and is_fixed(v)) for v in node.inputs[1:]):
        return None
    return np.asarray(run_node(node, [rows, *map(value_of, node.inputs[1:])])[0])


def resolve_driver(driver: TensorVariable) -> TensorVariable:
    """Simplify the result of `driving_slots` where the graph shows which path it is."""
    *leading, anchors, slots, modes = driver.owner.inputs
    taken = _rows_taken(modes) if slots_behind(modes) is slots else None
    if taken is not None and np.array_equal(taken, anchors.data):
        return slots
    given = any(not isinstance(v, Constant | SharedVariable) for v in graph_inputs([modes]))
    if given or (slots in ancestors([modes]) and not isinstance(slots, Constant)):
        return driver
    return KernelOp("slots_through", 1, (_SLOTS,))(*leading, modes)


@register_useless
@register_canonicalize
@node_rewriter([KernelOp])
def resolve_driving_slots(fgraph: FunctionGraph, node: Apply) -> list[TensorVariable] | None:
    """Apply `resolve_driver` as a rewrite whenever PyTensor compiles a graph."""
    if node.op.kernel != "slots_agreeing":
        return None
    resolved = resolve_driver(node.outputs[0])
    return None if resolved is node.outputs[0] else [resolved]
