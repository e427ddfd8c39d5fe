"""This module turns some entries of an expression into a formula that takes new inputs.

A model's graph computes all observation times at once, from one z and one y. Particle filters and
forecasts need a few times only, but for many values of z and y. So a choice of entries is pushed
back through the graph, operation by operation, until it reaches the *leaves*. These are the
*sources*, whose values the caller will vary, and the expressions that depend on no source.

One formula serves E *cases*, such as the times of a filter or of a forecast. The cases differ only
in which entries of the leaves they read. Every tensor of the formula has shape (batch, E, ...),
where the batch counts particles or draws.
"""

import itertools
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph.basic import Apply, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape, Shape_i
from pytensor.tensor.special import LogSoftmax, Softmax
from pytensor.tensor.subtensor import AdvancedSubtensor

from pymc_ssde._compat import index_entries
from pymc_ssde.symbolic.graph import (
    Graph,
    is_elemwise,
    is_product,
    moved_inputs,
    rebuild,
    rewrite,
    unchanged,
)

_MAX_ENTRIES = 50_000_000
_IN_RANGE = CheckAndRaise(ValueError, "An index is out of range, as one among `inputs` may be.")


class NotEntrywise(Exception):
    """Signals that an expression cannot be split into entries. The message names the cause."""


class Choice(NamedTuple):
    """Selects entries of a tensor for each of E cases, all with the same shape."""

    at: np.ndarray  # (E, ...) positions in the flattened tensor
    needed: np.ndarray  # false where a case will not use the entry

    @classmethod
    def of(cls, at: np.ndarray) -> "Choice":
        """Return the choice of these positions, with every one of them needed."""
        return cls(at, np.ones(at.shape, bool))

    def through(self, positions: np.ndarray) -> "Choice":
        """Return the entries of an operand that the chosen entries are computed from.

        `positions[i]` holds the operand's positions behind entry i, along any further axes.
        """
        if self.at.size * positions[:1].size > _MAX_ENTRIES:
            raise NotEntrywise("too many numbers at each of its rows")
        at = positions[self.at]
        needed = self.needed.reshape(self.at.shape + (1,) * (at.ndim - self.at.ndim))
        return Choice(at, np.broadcast_to(needed, at.shape))


class Leaf(NamedTuple):
    """Pairs the chosen entries of a tensor with the formula's input that receives them."""

    tensor: Variable
    choice: Choice
    stand_in: Variable  # (batch, E, ...) to be given those entries


def _positions(shape: tuple[int, ...]) -> np.ndarray:
    """Return an array of this shape that holds the flat position of each entry."""
    return np.arange(int(np.prod(shape))).reshape(shape)


def _select(options: Variable, index: Variable, count: int) -> Variable:
    """Pick one of `count` options along the last axis. The other options may be NaN."""
    return pt.switch(pt.eq(index[..., None], np.arange(count)), options, 0).sum(-1)


def _distinct(choice: Choice) -> tuple[Choice, np.ndarray]:
    """Return the distinct entries of each case, and the index of each chosen entry among them."""
    at, needed = (part.reshape(len(part), -1) for part in choice)
    order, cases = np.argsort(at, axis=1), np.arange(len(at))[:, None]
    ranks = np.empty_like(order)
    ranks[cases, order] = np.cumsum(np.diff(at[cases, order], axis=1, prepend=-1) > 0, axis=1) - 1
    kept = np.repeat(at[:, :1], ranks.max() + 1, axis=1)
    kept[cases, ranks], wanted = at, np.zeros(kept.shape, bool)
    np.logical_or.at(wanted, (cases, ranks), needed)
    return Choice(kept, wanted), ranks.reshape(choice.at.shape)


class Entrywise:
    """Builds formulas for chosen entries of tensors, and collects the inputs that those need.

    A formula is an expression in the `stand_in` of each of `leaves` and `layout`, and in
    `generators` if it has random variables. If given, `instead(op, parameters)` returns an
    expression to use in place of a random variable. Without `batched`, only the stand-ins of the
    sources may have a batch longer than 1.
    """

    def __init__(
        self,
        graph: Graph,
        sources: Collection[Variable],
        batched: bool,
        instead: Callable[[Any, list[Variable]], Variable] | None = None,
    ) -> None:
        self._graph, self._sources, self._batched, self._instead = graph, sources, batched, instead
        self.leaves: list[Leaf] = []
        self.layout: list[Leaf] = []
        """These stand for index arrays that this class has made. The value of each is its `at`."""
        self.generators: list[Variable] = []
        self._frozen: dict[Variable, Variable] = {}
        self._varying = set(sources)
        self._known: dict[tuple, Variable] = {}
        self._drawn: dict[Variable, tuple[np.ndarray, Variable]] = {}

    def __call__(self, tensor: Variable, choice: Choice) -> Variable:
        """Return the formula for the chosen entries of a tensor, with shape (batch, E, ...)."""
        [frozen] = rewrite([tensor], self._freeze, self._frozen)
        return self._entries(frozen, choice)

    def _freeze(self, node: Apply, inputs: list[Variable]) -> list[Variable]:
        """Rewrite a node with constants for any shapes, and record whether its outputs vary.

        Without this, an expression that uses only the shape of a source would count as varying.
        """
        if isinstance(node.op, Shape | Shape_i):
            outputs = [pt.constant(self._graph.value(node.outputs[0]), dtype="int64")]
            inputs = []
        elif is_elemwise(node, ps.Second):
            outputs = [pt.broadcast_to(inputs[1], self._graph.shape(node.outputs[0]))]
            inputs = inputs[1:]
        else:
            outputs = rebuild(node, inputs, strict=False)
        if any(item in self._varying or isinstance(item.type, RandomType) for item in inputs):
            self._varying.update(outputs)
        self._frozen.update(unchanged(outputs))  # Later expressions are built on these.
        return outputs

    def _stand_in(self, tensor: Variable, choice: Choice, among: list[Leaf]) -> Variable:
        """Make an input for the chosen entries of a tensor, and record it in the list `among`."""
        batch = None if self._batched or tensor in self._sources else 1
        stand_in = pt.tensor(dtype=tensor.dtype, shape=(batch, None, *choice.at.shape[1:]))
        among.append(Leaf(tensor, choice, stand_in))
        return stand_in

    def _by_case(self, values: np.ndarray) -> Variable:
        """Make an input for an integer array that differs from case to case."""
        return self._stand_in(pt.lscalar(), Choice.of(values), self.layout)

    def _entries(self, tensor: Variable, choice: Choice) -> Variable:
        """Return the formula for some entries of a frozen tensor, building it only once."""
        key = tensor, choice.at.shape, choice.at.tobytes(), choice.needed.tobytes()
        if key not in self._known:
            if tensor in self._sources or tensor not in self._varying:
                self._known[key] = self._stand_in(tensor, choice, self.leaves)
            else:
                found = self._computed(tensor, choice)
                # What `instead` gives for a count need not be a whole number.
                kept = self._instead is not None and found.dtype.startswith("float")
                self._known[key] = found if kept else found.astype(tensor.dtype)
        return self._known[key]

    def _spread(self, tensor: Variable, shape: tuple[int, ...], core: int = 0) -> np.ndarray:
        """Return the positions of an operand behind each entry of the `shape` it broadcasts to.

        The operand's last `core` axes do not broadcast, and remain as axes of the result.
        """
        positions = _positions(self._graph.shape(tensor))
        own = positions.shape[positions.ndim - core :]
        return np.broadcast_to(positions, shape + own).reshape(-1, *own)

    def _computed(self, tensor: Variable, choice: Choice) -> Variable:
        """Return the formula for some entries of a varying tensor, by the rule for its Op."""
        node, op, graph = tensor.owner, tensor.owner.op, self._graph
        shape, moved = graph.shape(tensor), moved_inputs(node)
        controls = [item for i, item in enumerate(node.inputs) if i not in moved]
        if moved and self._varying.isdisjoint(controls) and not graph.needs(*controls):
            return self._rearranged(tensor, moved, choice)
        if isinstance(op, AdvancedSubtensor):
            return self._indexed(tensor, choice)
        if isinstance(op, CheckAndRaise | TypeCastingOp):
            return self._entries(node.inputs[0], choice)
        if isinstance(op, OpFromGraph):
            return self(graph.inlined(tensor), choice)
        if isinstance(op, Softmax | LogSoftmax):
            logs = node.inputs[0] - pt.logsumexp(node.inputs[0], op.axis, keepdims=True)
            return self(pt.exp(logs) if isinstance(op, Softmax) else logs, choice)
        if isinstance(op, Elemwise):
            operands = [self._operand(item, shape, choice) for item in node.inputs]
            return op(*operands, return_list=True)[tensor.index]
        if isinstance(op, CAReduce):
            inner = _positions(graph.shape(node.inputs[0]))
            axes = list(range(inner.ndim) if op.axis is None else op.axis)
            inner = np.moveaxis(inner, axes, range(-len(axes), 0)).reshape(int(np.prod(shape)), -1)
            terms = self._entries(node.inputs[0], choice.through(inner))
            return op.clone(axis=(terms.ndim - 1,))(terms)
        if is_product(node):
            left, right = (_positions(graph.shape(item)) for item in node.inputs)
            right = right[:, None] if right.ndim == 1 else right
            pairs = np.broadcast_arrays(left[..., None, :], right.mT[..., None, :, :])
            factors = [
                self._entries(item, choice.through(own.reshape(-1, own.shape[-1])))
                for item, own in zip(node.inputs, pairs, strict=True)
            ]
            return (factors[0] * factors[1]).sum(-1)
        if isinstance(op, Blockwise | RandomVariable):
            return self._by_core(tensor, choice)
        raise NotEntrywise(f"the operation {op}")

    def _operand(self, tensor: Variable, shape: tuple[int, ...], choice: Choice) -> Variable:
        """Return the formula for an operand of an elementwise operation.

        A single fixed number stays a constant, so that PyTensor can find numerically stable forms.
        """
        if tensor not in self._varying and not self._graph.needs(tensor):
            value = np.asarray(self._graph.value(tensor), tensor.dtype)
            if value.size == 1:
                return pt.constant(value.reshape(()), dtype=tensor.dtype)
        return self._entries(tensor, choice.through(self._spread(tensor, shape)))

    def _rearranged(self, tensor: Variable, moved: Any, choice: Choice) -> Variable:
        """Return the formula for entries that a node only copies from its `moved` inputs."""
        parts = [tensor.owner.inputs[i] for i in moved]
        positions = [_positions(self._graph.shape(part)) for part in parts]
        starts = np.cumsum([0, *(own.size for own in positions)])
        arrays = {i: own + start for i, own, start in zip(moved, positions, starts, strict=False)}
        at = self._graph.replay(tensor, arrays).astype(np.int64).ravel()[choice.at]
        which, result = np.searchsorted(starts, at, side="right") - 1, None
        for number in np.unique(which):
            own = Choice(np.where(which == number, at - starts[number], 0), which == number)
            part = self._entries(parts[number], own._replace(needed=own.needed & choice.needed))
            if result is not None:
                part = pt.switch(self._by_case(own.needed.astype(np.int64)), part, result)
            result = part
        return result

    def _indexed(self, tensor: Variable, choice: Choice) -> Variable:
        """Return the formula for `table[...]` with indices that vary, as z does.

        It computes every entry that the indices could pick, and then selects among those.
        """
        graph, table = self._graph, tensor.owner.inputs[0]
        shape, varying, axis = graph.shape(table), [], 0
        fixed: list = []
        for entry in index_entries(tensor.owner):
            parts = [entry.start, entry.stop, entry.step] if isinstance(entry, slice) else [entry]
            values = [graph.value(p) if isinstance(p, Variable) else p for p in parts]
            is_mask = getattr(entry, "dtype", "") == "bool"
            if any(
                isinstance(p, Variable) and (p in self._varying or graph.needs(p)) for p in parts
            ):
                if is_mask or not isinstance(entry, pt.TensorVariable):
                    raise NotEntrywise("a mask or a slice that varies")
                varying.append((len(fixed), axis, entry))
                values = [np.zeros(graph.shape(entry), np.int64)]
            fixed.append(slice(*values) if isinstance(entry, slice) else values[0])
            axis += entry.ndim if is_mask else fixed[-1] is not None
        picked, steps = 0, []
        for position, axis, index in varying:
            own = _positions(graph.shape(index))
            along = np.arange(own.size).reshape(-1, *[1] * (len(shape) - axis - 1))
            along = np.broadcast_to(along, (*shape[:axis], own.size, *shape[axis + 1 :]))
            behind = along[(*fixed[:position], own, *fixed[position + 1 :])].ravel()
            entries = self._entries(index, choice.through(behind)).astype("int64")
            entries = _IN_RANGE(
                entries, ((-shape[axis] <= entries) & (entries < shape[axis])).all()
            )
            picked = picked * shape[axis] + entries % shape[axis]
            steps.append(np.arange(shape[axis]) * int(np.prod(shape[axis + 1 :])))
        offsets = np.array([sum(own) for own in itertools.product(*steps)])
        first = choice.through(_positions(shape)[tuple(fixed)].reshape(-1, 1))
        options = Choice(first.at + offsets, np.repeat(first.needed, len(offsets), axis=-1))
        return _select(self._entries(table, options), picked, len(offsets))

    def _by_core(self, tensor: Variable, choice: Choice) -> Variable:
        """Return the formula for an Op that works on whole vectors or matrices, or draws them.

        Each vector or matrix that holds a chosen entry is computed once per case, so that the
        entries of one random vector come from the same draw.
        """
        node, op, shape = tensor.owner, tensor.owner.op, self._graph.shape(tensor)
        if is_random := isinstance(op, RandomVariable):
            inputs, cores, own = op.dist_params(node), op.ndims_params, op.ndim_supp
        else:
            inputs, cores = node.inputs, list(map(len, op.inputs_sig))
            own = len(op.outputs_sig[tensor.index])
        batch, width = shape[: len(shape) - own], int(np.prod(shape[len(shape) - own :]))
        blocks, ranks = _distinct(choice._replace(at=choice.at // width))
        if tensor in self._drawn:
            earlier, whole = self._drawn[tensor]
            if not np.array_equal(earlier, blocks.at):
                raise NotEntrywise("a random variable that is used in parts")
        else:
            operands = [
                self._entries(item, blocks.through(self._spread(item, batch, core)))
                for item, core in zip(inputs, cores, strict=True)
            ]
            if not is_random:
                whole = op(*operands, return_list=True)[tensor.index]
            elif self._instead is not None:
                whole = self._instead(op, operands)
            else:
                self.generators.append(node.inputs[0].type())
                size = self._by_case(blocks.at).shape  # A user's own sampler may need it.
                whole = op.make_node(self.generators[-1], size, *operands).outputs[1]
                self._drawn[tensor] = blocks.at, whole
        count, positions = blocks.at.shape[1] * width, ranks * width + choice.at % width
        flat = whole.reshape((whole.shape[0], whole.shape[1], count))
        if (positions == positions[0]).all():
            return flat[:, :, positions[0]]
        flat = pt.expand_dims(flat, tuple(range(2, positions.ndim + 1)))
        return _select(flat, self._by_case(positions), count)
