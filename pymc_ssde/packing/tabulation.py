"""This module evaluates an expression of z under several patterns of modes at once.

To sum z out, the forward algorithm needs the log-likelihood of each observation in every mode, or
in every pair of modes at adjacent times. Most of those numbers are often equal. So a *table* is a
symbolic vector with an array of positions in it. Rearranging entries only rearranges the positions,
and arithmetic is done once for each distinct set of operands. The likelihood of a million photons,
of two colours and in three modes, is then six numbers.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import walk
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import Elemwise

from pymc_ssde.kernels.densities.tables import Entries
from pymc_ssde.packing.values import ValuePacker
from pymc_ssde.reading.terms import Kind, ProcessTerms
from pymc_ssde.symbolic.graph import Graph, is_elemwise, moved_inputs, rewrite, substitute
from pymc_ssde.symbolic.rows import mode_patterns


class Table(NamedTuple):
    """Represents a tensor under each pattern of modes, as `vector[positions]`."""

    vector: Variable
    length: int
    positions: np.ndarray  # (1 or patterns, *shape)


def _whole(tensors: Sequence[Variable], shape: tuple[int, ...]) -> Table:
    """Return the table that keeps every entry of one tensor per pattern, sharing nothing."""
    vector, length = (
        pt.concatenate([t.ravel() for t in tensors]),
        len(tensors) * int(np.prod(shape)),
    )
    return Table(vector, length, np.arange(length).reshape(len(tensors), *shape))


class Tabulator:
    """Builds the tables of expressions under some patterns of modes.

    `patterns` lists values of `modes`, the variable that stands for z at the rows.
    """

    def __init__(self, graph: Graph, modes: Variable, patterns: Sequence[np.ndarray]) -> None:
        self._graph, self._modes, self._patterns = graph, modes, patterns
        self._graphs = [graph.with_examples({modes: pattern}) for pattern in patterns]
        self._tables: dict[Variable, Table] = {}

    def __call__(self, tensor: Variable) -> Table:
        """Return the table of a tensor, building it only once."""
        if tensor not in self._tables:
            self._tables[tensor] = self._tabulate(tensor)
        return self._tables[tensor]

    def _is_known(self, *tensors: Variable) -> bool:
        """Tell whether some tensors use no parameter, so that a pattern fixes their values."""
        return self._graph.needs(*tensors) <= {self._modes}

    def _graphs_for(self, tensor: Variable) -> list[Graph]:
        """Return a graph for each pattern, or a single one if the tensor does not depend on z."""
        return self._graphs if self._modes in self._graph.needs(tensor) else [self._graph]

    def _is_arithmetic(self, tensor: Variable) -> bool:
        """Tell whether a tensor is computed entry by entry from parameters, with fixed shapes."""
        node = tensor.owner
        if node is None or not isinstance(node.op, Elemwise) or moved_inputs(node):
            return False
        return not (self._is_known(tensor) or self._graph.shape_needs(*node.inputs))

    def _tabulate(self, tensor: Variable) -> Table:
        """Build the table of a tensor by the rule for its Op, or else keep all of its entries."""
        graph, node, shape = self._graph, tensor.owner, self._graph.shape(tensor)
        if self._is_known(tensor):
            values = np.stack([own.value(tensor) for own in self._graphs_for(tensor)])
            distinct, positions = np.unique(values, return_inverse=True)
            vector = pt.constant(distinct, dtype=tensor.dtype)
            return Table(vector, len(distinct), positions.reshape(values.shape))
        if self._is_arithmetic(tensor):
            return self._computed(tensor)
        if node is not None and not graph.shape_needs(*node.inputs):
            moved = moved_inputs(node)
            controls = [item for i, item in enumerate(node.inputs) if i not in moved]
            if moved and (is_elemwise(node, ps.Second) or self._is_known(*controls)):
                return self._rearranged(tensor, moved)
            if isinstance(node.op, CheckAndRaise) and self._modes not in graph.needs(*controls[1:]):
                table = self(node.inputs[0])
                return table._replace(vector=node.op(table.vector, *controls[1:]))
        if self._modes not in graph.needs(tensor):
            return _whole([tensor], shape)
        constants = [pt.constant(pattern) for pattern in self._patterns]
        return _whole([substitute([tensor], {self._modes: own})[0] for own in constants], shape)

    def _rearranged(self, tensor: Variable, moved: Sequence[int]) -> Table:
        """Return the table of a tensor that only copies entries of its `moved` inputs."""
        parts = [self(tensor.owner.inputs[i]) for i in moved]
        starts = np.cumsum([0, *(part.length for part in parts)])
        positions = []
        for number, graph in enumerate(self._graphs_for(tensor)):
            own = [part.positions[number % len(part.positions)] for part in parts]
            arrays = {i: at + start for i, at, start in zip(moved, own, starts, strict=False)}
            positions.append(graph.replay(tensor, arrays))
        vectors = [part.vector.astype(tensor.dtype) for part in parts]
        vector = vectors[0] if len(vectors) == 1 else pt.concatenate(vectors)
        return Table(vector, int(starts[-1]), np.array(positions, np.int64))

    def _computed(self, tensor: Variable) -> Table:
        """Return the table of an elementwise formula, with one entry per distinct set of operands.

        The whole formula is kept together, so that PyTensor can find its numerically stable form.
        """
        reached = walk([tensor], lambda v: v.owner.inputs if self._is_arithmetic(v) else None)
        operands = {item: self(item) for item in reached if not self._is_arithmetic(item)}
        shape = np.broadcast_shapes(*(table.positions.shape for table in operands.values()))
        positions = first = np.zeros(int(np.prod(shape)), np.int64)
        first = first[:1]
        for table in (table for table in operands.values() if table.length > 1):
            keys = positions * table.length + np.broadcast_to(table.positions, shape).ravel()
            _, first, positions = np.unique(keys, return_index=True, return_inverse=True)
        new = {}
        for item, table in operands.items():
            own = np.broadcast_to(table.positions, shape).ravel()[first]
            if len(own) and (own == own[0]).all():
                new[item] = table.vector[int(own[0])][None]
            else:
                in_order = np.array_equal(own, np.arange(table.length))
                new[item] = table.vector if in_order else table.vector[own]
        # The operands are now vectors, so each node is made anew and not merely rebuilt.
        [vector] = rewrite([tensor], lambda node, inputs: node.op(*inputs, return_list=True), new)
        return Table(vector, len(first), positions.reshape(shape))


def tabulated_entries(terms: ProcessTerms, packer: ValuePacker, lag: int) -> Entries:
    """Return the row of each entry of the terms of z, and its index under each pattern of modes.

    A `lag` of 0 takes the terms whose entries depend on one row, with K indices each. A `lag` of 1
    takes those that tie two adjacent rows, with K² indices each.
    """
    n_rows, n_modes = terms.process.timeline.n_nodes, terms.process.n_modes
    rows, indices = [np.zeros(0, np.int64)], [np.zeros((0, n_modes ** (lag + 1)), np.int64)]
    chosen = terms.of_kind(Kind.ACROSS_ROWS if lag else Kind.BY_ROW)
    chosen = [t for t in chosen if not terms.uses_states(t) and (t.pairs is not None) == lag]
    if chosen:
        tabulate = Tabulator(terms.graph, terms.modes, mode_patterns(n_rows, n_modes, lag))
    for term in chosen:
        rows.append(np.asarray(term.pairs if lag else term.rows))
        for table in map(tabulate, term.logps):
            found = packer.locate(table.vector)[table.positions].reshape(len(table.positions), -1)
            indices.append(np.broadcast_to(found, (indices[0].shape[1], found.shape[1])).T)
    entries = Entries(np.concatenate(rows), np.concatenate(indices))
    if lag:  # A pattern has its first mode at the even rows.
        turned = np.arange(n_modes**2).reshape(n_modes, n_modes).T.ravel()
        entries.indices[entries.rows % 2 == 0] = entries.indices[entries.rows % 2 == 0][:, turned]
    return entries
