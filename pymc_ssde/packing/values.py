"""This module gives every entry of some expressions an index in one flat vector of values.

Operations that only rearrange numbers are carried out once, on the indices. What is left to compute
for each new point is the *leaves*, which are usually the parameters themselves. For example,
`mu[group]` adds only `mu` to the vector, however many entries `group` has.
"""

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Variable, equal_computations

from pymc_ssde.symbolic.graph import Graph, is_elemwise, is_product, is_sum, moved_inputs

ZERO, ONE = 0, 1
"""These are the indices of the constants 0 and 1.

Each equals its value, so adding ZERO or multiplying by ONE leaves an index as it is, just as it
leaves a number. Such sums and products can therefore be carried out on the indices.
"""


class ValuePacker:
    """Hands out provisional indices into the vector of values, until `finish` makes them final."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._blocks: list[Variable | np.ndarray] = [np.array([0.0, 1.0])]
        self._starts = [0, 2]
        self._indices: dict[Variable, np.ndarray] = {}

    def _add(self, block: Variable | np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """Append a leaf or an array of constants to the vector, and return its indices."""
        self._blocks.append(block)
        self._starts.append(self._starts[-1] + int(np.prod(shape)))
        return np.arange(*self._starts[-2:]).reshape(shape)

    def reserve(self, shape: tuple[int, ...]) -> np.ndarray:
        """Return new indices of this shape, whose values the caller will write."""
        return self._add(np.zeros(shape), shape)

    def constant(self, value: np.ndarray) -> np.ndarray:
        """Store an array of constants, and return the index of each entry."""
        value = np.asarray(value, np.float64)
        indices, other = np.where(value == 1, ONE, ZERO), (value != 0) & (value != 1)
        indices[other] = self._add(value[other], (int(other.sum()),))
        return indices

    def _shared(self, value: np.ndarray) -> np.ndarray:
        """Store constants, with one index for equal numbers if at most half of them are distinct.

        The kernels recognise rows with the same loadings by their having the same indices.
        """
        distinct, which = np.unique(value, return_inverse=True)
        if 2 * len(distinct) > which.size:
            return self.constant(value)
        return self.constant(distinct)[which].reshape(np.shape(value))

    def locate(self, tensor: Variable) -> np.ndarray:
        """Return the index of each entry of a tensor, adding any leaves and constants it needs."""
        if tensor not in self._indices:
            if not self._graph.needs(tensor):
                indices: np.ndarray | None = self._shared(self._graph.value(tensor))
            else:
                indices = self._rearranged(tensor) if tensor.owner is not None else None
            self._indices[tensor] = self._leaf(tensor) if indices is None else indices
        return self._indices[tensor]

    def _leaf(self, tensor: Variable) -> np.ndarray:
        """Return the indices of a leaf, which is added unless another computes the very same.

        The kernels recognise SDEs with the same coefficients by their having the same indices.
        """
        for block in self._blocks:
            is_alike = isinstance(block, Variable) and block.type == tensor.type
            if is_alike and equal_computations([block], [tensor]):
                return self._indices[block]
        return self._add(tensor, self._graph.shape(tensor))

    def _rearranged(self, tensor: Variable) -> np.ndarray | None:
        """Return the indices of a tensor from those of its inputs, or None if it must be a leaf.

        Besides rearrangements, this covers sums and products in which each entry is just one entry
        of an input, as in a product with a matrix of zeros and ones that selects.
        """
        graph, node = self._graph, tensor.owner
        if graph.shape_needs(*node.inputs):
            return None
        moved, everything = moved_inputs(node), range(len(node.inputs))
        if moved and graph.has_fixed_controls(node, moved):
            indices = {i: self.locate(node.inputs[i]) for i in moved}
            return graph.replay(tensor, indices).astype(np.int64)
        multiplies = is_elemwise(node, ps.Mul) or is_product(node)
        if not (multiplies or is_elemwise(node, ps.Add) or is_sum(node)):
            return None
        indices = {i: self.locate(node.inputs[i]) for i in everything}
        if multiplies and sum(bool((p > ONE).any()) for p in indices.values()) > 1:
            return None
        if (graph.replay(tensor, {i: p != ZERO for i, p in indices.items()}) > 1).any():
            return None
        return graph.replay(tensor, indices).astype(np.int64)

    def finish(self, used: list[np.ndarray]) -> tuple[list[Variable], np.ndarray, np.ndarray]:
        """Lay out the vector, keeping only the blocks that the indices in `used` refer to.

        The results are the leaves, the vector, and the final index for each provisional one. The
        vector starts with zeros where the values of the leaves belong, and the constants follow.
        """
        wanted = np.zeros(self._starts[-1], bool)
        for indices in used:
            wanted[indices] = True
        spans = list(zip(self._blocks, self._starts, self._starts[1:], strict=False))
        spans = [span for span in spans if wanted[span[1] : span[2]].any()]
        spans.sort(key=lambda span: not isinstance(span[0], Variable))
        final, count, pieces = np.zeros(len(wanted), np.uint32), 0, []
        for block, low, high in spans:
            final[low:high] = np.arange(count, count + high - low)
            pieces.append(np.zeros(high - low) if isinstance(block, Variable) else block.ravel())
            count += high - low
        leaves = [block for block, _, _ in spans if isinstance(block, Variable)]
        return leaves, np.concatenate(pieces), final
