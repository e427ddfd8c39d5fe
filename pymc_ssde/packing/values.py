"""Giving every entry of some expressions a place in one flat vector of values.

Operations that only rearrange numbers are carried out once, on the places. What is left to
compute at each step is the *leaves*, which are usually the parameters themselves.
"""

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Variable

from pymc_ssde.symbolic.graph import Graph, is_elemwise, is_product, is_sum, moved_inputs

ZERO, ONE = 0, 1
"""The places of two constants, chosen so that sums and products of places can be places."""


class ValuePacker:
    """Hands out provisional places with `locate` and `reserve`; `finish` makes them final."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._blocks: list[Variable | np.ndarray] = [np.array([0.0, 1.0])]
        self._starts = [0, 2]
        self._places: dict[Variable, np.ndarray] = {}

    def _add(self, block: Variable | np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        self._blocks.append(block)
        self._starts.append(self._starts[-1] + int(np.prod(shape)))
        return np.arange(*self._starts[-2:]).reshape(shape)

    def reserve(self, shape: tuple[int, ...]) -> np.ndarray:
        """Places that the caller will write to."""
        return self._add(np.zeros(shape), shape)

    def constant(self, value: np.ndarray) -> np.ndarray:
        value = np.asarray(value, np.float64)
        places, other = np.where(value == 1, ONE, ZERO), (value != 0) & (value != 1)
        places[other] = self._add(value[other], (int(other.sum()),))
        return places

    def _shared(self, value: np.ndarray) -> np.ndarray:
        """Equal numbers get one place, by which rows with the same loadings are known."""
        distinct, which = np.unique(value, return_inverse=True)
        if 2 * len(distinct) > which.size:
            return self.constant(value)
        return self.constant(distinct)[which].reshape(np.shape(value))

    def locate(self, tensor: Variable) -> np.ndarray:
        """The place of each entry of a tensor."""
        if tensor not in self._places:
            if not self._graph.needs(tensor):
                places: np.ndarray | None = self._shared(self._graph.value(tensor))
            else:
                places = self._rearranged(tensor) if tensor.owner is not None else None
            self._places[tensor] = (
                self._add(tensor, self._graph.shape(tensor)) if places is None else places
            )
        return self._places[tensor]

    def _rearranged(self, tensor: Variable) -> np.ndarray | None:
        graph, node = self._graph, tensor.owner
        if graph.shape_needs(*node.inputs):
            return None
        moved, everything = moved_inputs(node), range(len(node.inputs))
        if moved and graph.has_fixed_controls(node, moved):
            places = {i: self.locate(node.inputs[i]) for i in moved}
            return graph.replay(tensor, places).astype(np.int64)
        multiplies = is_elemwise(node, ps.Mul) or is_product(node)
        if not (multiplies or is_elemwise(node, ps.Add) or is_sum(node)):
            return None
        places = {i: self.locate(node.inputs[i]) for i in everything}
        if multiplies and sum(bool((p > ONE).any()) for p in places.values()) > 1:
            return None
        if (graph.replay(tensor, {i: p != ZERO for i, p in places.items()}) > 1).any():
            return None
        return graph.replay(tensor, places).astype(np.int64)

    def finish(self, used: list[np.ndarray]) -> tuple[list[Variable], np.ndarray, np.ndarray]:
        """The leaves that `used` refers to, a vector that starts with room for them and goes on
        with the constants, and the final place for each provisional one.
        """
        wanted = np.zeros(self._starts[-1], bool)
        for places in used:
            wanted[places] = True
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
