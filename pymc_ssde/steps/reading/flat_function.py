"""Compiling part of a model to a Numba function from one vector to another."""

import collections
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_graph
from pytensor.graph.basic import Constant, Variable, equal_computations
from pytensor.graph.traversal import ancestors, walk

from pymc_ssde.kernels.target import FOREIGN_RESULT, Foreign
from pymc_ssde.ops.named_axes import as_plain, has_named_axes, with_axes_of
from pymc_ssde.steps.reading.graph import Graph, is_by_user, substitute

# Larger constants are passed in, so that other data of the same shape reuse the compiled code.
_MAX_EMBEDDED = 16

_RECENT: collections.deque = collections.deque(maxlen=32)


def _is_array(item: Variable) -> bool:
    return isinstance(item, pt.TensorVariable) or has_named_axes(item)


def _compile(flat: Variable, output: Variable, example: np.ndarray) -> tuple[Any, int]:
    """The Numba function and its address. A model fitted to new data finds its graph again."""
    types = [item.type for item in ancestors([output])]  # shapes, which the comparison ignores
    for known_flat, known_output, known_types, compiled in list(_RECENT):
        if types == known_types and equal_computations(
            [output], [known_output], [flat], [known_flat]
        ):
            return compiled
    # A blank model keeps the result independent of the `check_bounds` of the one in context.
    with pm.Model(model=None):
        function = compile_graph([flat], [output], mode="NUMBA", on_unused_input="ignore").vm.jit_fn
    try:
        function(example)
    except Exception:
        # Only failing to compile matters: no point may have been loaded yet.
        if not function.overloads:
            raise
    [result] = function.overloads.values()
    assert result.signature.return_type == FOREIGN_RESULT, result.signature
    compiled = function, result.library.get_pointer_to_function(result.fndesc.llvm_func_name)
    _RECENT.append((flat, output, types, compiled))
    return compiled


class FlatFunction:
    """Computes `outputs`, laid end to end, from a point. Call `load` before `run`.

    The argument starts with the variables in `leading`, which the caller fills. It compiles on
    first use, and again from PyTensor's disk cache after unpickling.
    """

    def __init__(
        self, graph: Graph, outputs: Sequence[Variable], leading: Sequence[Variable] = ()
    ) -> None:
        graph = graph.with_examples({item: np.zeros(item.type.shape) for item in leading})
        outputs = as_plain(outputs)

        def computed(item: Variable) -> bool:
            """What is no array, such as a check's flag, follows from the arrays behind it."""
            return item.owner is not None and bool(graph.needs(item) or not _is_array(item))

        frontier = [
            item
            for item in walk(outputs, lambda v: v.owner.inputs[::-1] if computed(v) else None)
            if _is_array(item) and not computed(item)
        ]
        fixed = {item: np.asarray(graph.value(item)) for item in frontier if not graph.needs(item)}
        free = [item for item in frontier if item not in fixed and item not in leading]
        passed = [i for i, v in fixed.items() if v.size > _MAX_EMBEDDED and (v != v.flat[0]).any()]
        self._flat = pt.vector("flat", dtype="float64")
        replacements, spans, count = {}, {}, 0
        for item in [*leading, *free, *passed]:
            shape = graph.shape(item)
            spans[item] = slice(count, count + int(np.prod(shape)))
            piece = self._flat[spans[item]] if shape else self._flat[count]
            piece = piece.reshape(shape) if len(shape) > 1 else piece
            piece = pt.specify_shape(piece.astype(item.dtype), shape)
            replacements[item], count = with_axes_of(item, piece), spans[item].stop
        for item, value in fixed.items():
            if item not in spans and (value.size > _MAX_EMBEDDED or not isinstance(item, Constant)):
                small = value.size <= _MAX_EMBEDDED
                constant = pt.constant(value if small else value.flat[0], dtype=item.dtype)
                replacements[item] = constant if small else pt.full(value.shape, constant)
        self.argument = np.zeros(count)
        for item in passed:
            self.argument[spans[item]] = fixed[item].ravel()
        self._spans = {item.name: spans[item] for item in free}
        # The closing zero makes the result a new contiguous array that is never empty.
        pieces = [output.astype("float64").ravel() for output in outputs]
        joined = pt.concatenate([*pieces, pt.constant(np.zeros(1))])
        [self._output] = substitute([joined], replacements)
        self._compiled: tuple[Any, int] | None = None
        self._length = 1 + sum(int(np.prod(graph.shape(output))) for output in outputs)
        self._varying = sorted(map(str, graph.shape_needs(*outputs)))
        self._failed_at = np.zeros(count + 1)
        self.runs_user_code = any(v.owner and is_by_user(v.owner) for v in ancestors(outputs))

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_compiled": None}

    def _compile(self) -> tuple[Any, int]:
        if self._compiled is None:
            self._compiled = _compile(self._flat, self._output, self.argument)
        return self._compiled

    def reads(self, name: str) -> bool:
        return name in self._spans

    def load(self, point: Mapping[str, np.ndarray]) -> None:
        for name, span in self._spans.items():
            self.argument[span] = point[name].ravel()

    def run(self) -> np.ndarray:
        [result] = self._compile()[0](self.argument)
        if len(result) != self._length:
            raise ValueError(
                f"An expression of {', '.join(self._varying)} changes its shape from point to "
                "point, where the model needs a fixed one. Keep the shape fixed, as "
                "pt.where(mask, w, 0) does and w[mask] does not."
            )
        return result[:-1]

    def __call__(self, point: Mapping[str, np.ndarray]) -> np.ndarray:
        self.load(point)
        return self.run()

    def cells(self, sizes: Mapping[str, int]) -> np.ndarray:
        """Where the entries of these variables stand in the argument; -1 for those not read."""
        return np.concatenate(
            [
                self._spans[name].start + np.arange(size) if self.reads(name) else np.full(size, -1)
                for name, size in sizes.items()
            ]
        )

    def foreign(self, cells: np.ndarray) -> Foreign:
        return Foreign(self._compile()[1], self.argument, cells, self._length, self._failed_at)

    def take_failure(self) -> Exception | None:
        """What the last failed call from a kernel raised, if one has failed since last asked."""
        if not self._failed_at[-1]:
            return None
        kept, self.argument[:] = self.argument.copy(), self._failed_at[:-1]
        self._failed_at[-1] = 0.0
        try:
            self.run()
        except Exception as error:
            return error
        finally:
            self.argument[:] = kept
        return RuntimeError("an error that did not come again at the same point")
