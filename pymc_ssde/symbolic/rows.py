"""This module finds the rows of a process on which each entry of an expression depends.

A *row* is one time of one series, numbered in sorted order. The fast samplers need a likelihood
whose entries each depend on one row, or on two adjacent ones.

Every entry carries its *reach*: the lowest and the highest row that can influence it. The reach is
pushed through the graph operation by operation, as in interval arithmetic. An operation without a
rule is taken to mix all of its inputs, so an error can only lead to a slower sampler.
"""

import functools
import itertools
from collections.abc import Iterable, Sequence

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.special import LogSoftmax, Softmax
from pytensor.tensor.subtensor import AdvancedSubtensor

from pymc_ssde._compat import index_entries
from pymc_ssde.symbolic.graph import Graph, is_index_array, is_product, moved_inputs

# A reach is an array of shape (2, *shape): the lowest row, and minus the highest. Both are
# infinite where no row is needed, so that reaches merge by taking the minimum.
Reach = np.ndarray


class _ShapeVaries(Exception):
    """Signals a tensor whose shape is not fixed, about whose entries an example says nothing."""


def _merge(*reaches: Reach) -> Reach:
    """Return the reach of entries that depend on all that these reaches cover."""
    return functools.reduce(np.minimum, reaches)


def _collapse(reach: Reach, axes: tuple[int, ...] | None, keepdims: bool = False) -> Reach:
    """Return the reach that remains after a reduction over some axes, or over all for None."""
    ndim = reach.ndim - 1
    shifted = tuple(1 + axis % ndim for axis in (range(ndim) if axes is None else axes))
    lowest = reach.min(axis=shifted, initial=np.inf)
    return np.expand_dims(lowest, shifted) if keepdims else lowest


def _pad(reach: Reach, ndim: int, before: int = 0) -> Reach:
    """Give a reach `ndim` axes of entries, by adding `before` in front and the rest behind."""
    return reach.reshape(
        (2, *[1] * before, *reach.shape[1:], *[1] * (ndim - before - reach.ndim + 1))
    )


def _of_indices(node: Apply, reaches: list[Reach], ndim: int) -> Reach:
    """Return the reach of the index arrays of `x[...]`, on the axes that they produce."""
    entries = index_entries(node)
    positions = [i for i, entry in enumerate(entries) if isinstance(entry, TensorVariable)]
    indices = [reaches[node.inputs.index(entries[position])] for position in positions]
    width = max(reach.ndim - 1 for reach in indices)
    merged = _merge(*(_pad(reach, width, width - reach.ndim + 1) for reach in indices))
    adjacent = positions[-1] - positions[0] == len(positions) - 1
    return _pad(merged, ndim, positions[0] if adjacent else 0)


def _through(graph: Graph, output: Variable, reaches: list[Reach], modes: Variable) -> Reach:
    """Return the reach of a node's output, given the `reaches` of the node's inputs."""
    node, op, ndim = output.owner, output.owner.op, getattr(output, "ndim", 0)
    moved = moved_inputs(node)

    def rearranged() -> Reach:
        return np.stack(
            [graph.replay(output, {i: reaches[i][end] for i in moved}) for end in (0, 1)]
        )

    if moved and graph.has_fixed_controls(node, moved) and not graph.shape_needs(*node.inputs):
        return rearranged()
    if isinstance(op, AdvancedSubtensor):
        by_arrays = all(is_index_array(item) or not graph.needs(item) for item in node.inputs[1:])
        by_arrays &= all(getattr(item, "dtype", None) != "bool" for item in node.inputs[1:])
        # Indices that are functions of the modes are all tried by the caller; others are not.
        tried = graph.needs(*node.inputs[1:]) == {modes} or np.isinf(reaches[0]).all()
        if by_arrays and tried:
            return _merge(rearranged(), _of_indices(node, reaches, ndim))
    if isinstance(op, Elemwise):
        return _merge(*reaches)
    if isinstance(op, CheckAndRaise):
        return _merge(reaches[0], *(_pad(reach, ndim) for reach in reaches[1:]))
    if isinstance(op, CAReduce):
        return _collapse(reaches[0], op.axis)
    if isinstance(op, Softmax | LogSoftmax):
        return _collapse(reaches[0], None if op.axis is None else tuple(np.ravel(op.axis)), True)
    if is_product(node) and min(item.ndim for item in node.inputs) >= 2:
        return _merge(_collapse(reaches[0], (-1,), True), _collapse(reaches[1], (-2,), True))
    if isinstance(op, Blockwise):
        cores = [tuple(range(-len(signature), 0)) for signature in op.inputs_sig]
        return _pad(_merge(*map(_collapse, reaches, cores)), ndim)
    return _pad(_merge(*(_collapse(reach, None) for reach in reaches)), ndim)


def _reach(
    graph: Graph, tensor: Variable, reaches: dict[Variable, Reach], modes: Variable
) -> Reach:
    """Return the reach of a tensor.

    `reaches` holds those of the sources at first, and every intermediate result is added to it.
    """
    sources = {item for item in reaches if item.owner is None}

    def lookup(item: Variable) -> Reach:
        return np.broadcast_to(reaches.get(item, np.inf), (2, *graph.shape(item)))

    for node in toposort([tensor], blockers=set(reaches)):
        for output in node.outputs:
            if not graph.needs(output) & sources:
                continue
            if graph.shape_needs(output):
                raise _ShapeVaries
            if isinstance(node.op, OpFromGraph):
                reaches[output] = _reach(graph, graph.inlined(output), reaches, modes)
            else:
                reaches[output] = _through(graph, output, list(map(lookup, node.inputs)), modes)
    return lookup(tensor)


def mode_patterns(n_rows: int, n_modes: int, lag: int) -> list[np.ndarray]:
    """Return values of z among which any `lag` + 1 adjacent rows take every set of modes.

    Each repeats one sequence of `lag` + 1 modes, so there are `n_modes ** (lag + 1)` of them.
    """
    cycles = itertools.product(range(n_modes), repeat=lag + 1)
    return [np.array(cycle, np.int8)[np.arange(n_rows) % (lag + 1)] for cycle in cycles]


class RowFinder:
    """Finds the rows behind the entries of expressions in some source variables.

    `sources` maps each of those to the row of each of its entries, or to None if its entries belong
    to no row. `modes` is the source that stands for z.
    """

    def __init__(
        self,
        graph: Graph,
        sources: dict[Variable, np.ndarray | None],
        modes: Variable,
        n_modes: int,
    ) -> None:
        self._graph, self._modes, self._n_modes = graph, modes, n_modes
        self._seeds = {
            variable: np.stack([rows, -rows]).astype(np.float64)
            if rows is not None
            else np.full((2, *graph.shape(variable)), -1.0)
            for variable, rows in sources.items()
        }

    def rows(self, shape: tuple[int, ...], *tensors: tuple[Variable, int]) -> np.ndarray | None:
        """Return the one row behind each entry of `shape`, or None if some entry has several.

        An entry that needs no row is given the first. Each tensor comes with the number of its last
        axes that belong to one entry. The axes before those broadcast to `shape`.
        """
        return self.last_rows(shape, tensors, 0)

    def pairs(self, tensor: Variable) -> np.ndarray | None:
        """Return the last row behind each entry, or None unless each uses at most two adjacent."""
        return self.last_rows(self._graph.shape(tensor), [(tensor, 0)], 1)

    def last_rows(
        self, shape: tuple[int, ...], tensors: Sequence[tuple[Variable, int]], lag: int
    ) -> np.ndarray | None:
        """Return the last row behind each entry of `shape`, allowing for `lag` rows before it.

        The result is None if some entry reaches back further. `tensors` is as for `rows`.
        """
        graphs: Iterable[Graph] = [self._graph]
        if self._modes in self._graph.needs(*(tensor for tensor, _ in tensors)):
            patterns = mode_patterns(len(self._graph.value(self._modes)), self._n_modes, lag)
            graphs = (self._graph.with_examples({self._modes: modes}) for modes in patterns)
        total = np.full((2, *shape), np.inf)
        for graph in graphs:
            for tensor, core in tensors:
                try:
                    reach = _reach(graph, tensor, dict(self._seeds), self._modes)
                except _ShapeVaries:
                    return None
                reach = _collapse(reach, tuple(range(-core, 0)))
                total = _merge(total, _pad(reach, len(shape), len(shape) - reach.ndim + 1))
                if np.any(total[0] + lag < -total[1]):
                    return None
        return np.where(np.isinf(total[1]), 0, -total[1]).astype(np.int64)
