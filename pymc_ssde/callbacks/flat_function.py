"""This module wraps part of a model as a function from one vector to another.

Kernels are compiled once for all models, so they cannot contain a model's priors or likelihood.
They call those through this one signature: a float64 vector in, and a float64 vector out.
"""

import collections
from collections.abc import Container, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable, equal_computations
from pytensor.graph.traversal import ancestors, walk

from pymc_ssde._compat import compile_to_numba
from pymc_ssde.callbacks.lane_functions import INTO_LANES
from pymc_ssde.callbacks.machine_code import machine_code
from pymc_ssde.callbacks.unrolling import LINES_PER_NODE, unroll
from pymc_ssde.kernels.jit.foreign import Foreign
from pymc_ssde.kernels.jit.linking import address_of
from pymc_ssde.kernels.jit.programs import NO_PROGRAM, run_program
from pymc_ssde.kernels.jit.waiting import announcing_waits, no_collections
from pymc_ssde.symbolic.graph import Graph, Point, is_by_user, substitute
from pymc_ssde.symbolic.named_axes import as_plain, has_named_axes, with_axes_of

# Larger constants are passed in, so that other data of the same shape reuse the compiled code.
_MAX_EMBEDDED = 16
_MAX_UNROLLED = 300  # inputs or outputs; with more, trying for a program is a waste of time

_RECENT: collections.deque = collections.deque(maxlen=32)


def _is_array(item: Variable) -> bool:
    return isinstance(item, pt.TensorVariable) or has_named_axes(item)


@no_collections()
def _compile(flat: Variable, output: Variable, example: np.ndarray) -> tuple[Any, int]:
    """Compile a graph with Numba, and return the function and its address.

    Recent graphs are remembered, so a model that is fitted to new data is not compiled again.
    """
    types = [item.type for item in ancestors([output])]  # shapes, which the comparison ignores
    for known_flat, known_output, known_types, compiled in list(_RECENT):
        if types == known_types and equal_computations(
            [output], [known_output], [flat], [known_flat]
        ):
            return compiled
    function = compile_to_numba([flat], [output], INTO_LANES)
    try:
        with announcing_waits():
            function(example)
    except Exception:
        # Only failing to compile matters: the example is no point of the model.
        if not function.overloads:
            raise
    compiled = function, address_of(function)
    _RECENT.append((flat, output, types, compiled))
    return compiled


class _Code(NamedTuple):
    """Holds a Numba function with its address, or a program, which may have machine code too."""

    function: Any
    address: int
    program: np.ndarray
    registers: np.ndarray  # with the constants of the argument and of the program in place


class FlatFunction:
    """Computes some `outputs` at a point of the model, flattened and laid end to end.

    The argument vector holds the variables in `leading`, which a kernel fills, then the value
    variables that the outputs need, and then any large constants. On first use, and after
    unpickling, the function is unrolled into a program or else compiled.
    """

    most_unrolled, lines_per_node = _MAX_UNROLLED, LINES_PER_NODE
    needs_machine_code = False  # whether a program is compiled too

    def __init__(
        self, graph: Graph, outputs: Sequence[Variable], leading: Sequence[Variable] = ()
    ) -> None:
        graph = graph.with_examples({item: np.zeros(item.type.shape) for item in leading})
        outputs = as_plain(outputs)

        def computed(item: Variable) -> bool:
            """Tell whether the function computes a variable, rather than being given it.

            What is no array, such as a check's flag, is always computed from the arrays behind it.
            """
            return item.owner is not None and bool(graph.needs(item) or not _is_array(item))

        frontier = [
            item
            for item in walk(outputs, lambda v: v.owner.inputs[::-1] if computed(v) else None)
            if _is_array(item) and not computed(item)
        ]
        fixed = {item: np.asarray(graph.value(item)) for item in frontier if not graph.needs(item)}
        free = [item for item in frontier if item not in fixed and item not in leading]
        passed = [i for i, v in fixed.items() if v.size > _MAX_EMBEDDED and (v != v.flat[0]).any()]
        size = sum(int(np.prod(graph.shape(item))) for item in [*leading, *free, *passed])
        self._flat = pt.tensor("flat", dtype="float64", shape=(size,))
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
        self._constants = np.zeros(count)
        for item in passed:
            self._constants[spans[item]] = fixed[item].ravel()
        self._spans = {item.name: spans[item] for item in free}
        # The closing zero makes the result a new contiguous array that is never empty.
        pieces = [output.astype("float64").ravel() for output in outputs]
        joined = pt.concatenate([*pieces, pt.constant(np.zeros(1))])
        [self._output] = substitute([joined], replacements)
        self._compiled: _Code | None = None
        self._length = 1 + sum(int(np.prod(graph.shape(output))) for output in outputs)
        self._varying = sorted(map(str, graph.shape_needs(*outputs)))
        self.runs_user_code = any(v.owner and is_by_user(v.owner) for v in ancestors(outputs))

    @property
    def inputs(self) -> list[str]:
        """List the names of the variables that the function reads from a point."""
        return list(self._spans)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_compiled": None}

    def _compile(self) -> _Code:
        """Return the code of the function, which is unrolled or compiled on the first call."""
        if self._compiled is None:
            size, ends = len(self._constants), (self._flat, self._output)
            plain = not (self.runs_user_code or self._varying)
            plain &= max(size, self._length) <= self.most_unrolled
            if plain and (own := unroll(*ends, size, self.lines_per_node)):
                registers, engine, address = np.r_[self._constants, own.registers], None, 0
                if self.needs_machine_code:
                    engine, address = machine_code(own.lines, registers, size, self._length)
                self._compiled = _Code(engine, address, own.lines, registers)
            else:
                self._compiled = _Code(
                    *_compile(*ends, self._constants), NO_PROGRAM, self._constants
                )
        return self._compiled

    def _argument(self, point: Point, unless: Container = ()) -> np.ndarray:
        """Return a new argument with the values of a point, except for the names in `unless`."""
        argument = self._compile().registers.copy()
        for name, span in self._spans.items():
            if name not in unless:
                argument[span] = point[name].ravel()
        return argument

    def _run(self, argument: np.ndarray) -> np.ndarray:
        """Evaluate the function on an argument vector, and drop the closing zero of the result."""
        if len((code := self._compile()).program):
            return run_program(code.program, argument, self._length)[:-1]
        [result] = code.function(argument)
        if len(result) != self._length:
            raise ValueError(
                f"An expression of {', '.join(self._varying)} changes its shape from point to "
                "point, where the model needs a fixed one. Keep the shape fixed, as "
                "pt.where(mask, w, 0) does and w[mask] does not."
            )
        return result[:-1]

    def __call__(self, point: Point) -> np.ndarray:
        """Return the flattened outputs at a point."""
        return self._run(self._argument(point))

    def cells(self, sizes: Mapping[str, int]) -> np.ndarray:
        """Return the index in the argument of each entry of the variables named in `sizes`.

        The entries of a variable that the function does not read get -1.
        """
        spans = self._spans
        return np.concatenate(
            [np.r_[spans[k]] if k in spans else np.full(size, -1) for k, size in sizes.items()]
        )

    def foreign(self, point: Point, names: Container, cells: np.ndarray) -> Foreign:
        """Return the function in the form that a kernel calls.

        The kernel writes its own values for the variables in `names`, at the indices `cells`. All
        other variables keep their values at `point`.
        """
        argument, failed_at = self._argument(point, names), np.zeros(len(self._constants) + 1)
        return Foreign(*self._compile()[1:3], argument, cells, self._length, failed_at)

    def failure_of(self, calls: Foreign) -> Exception | None:
        """Return the exception behind a kernel's last failed call, or None if none failed.

        A kernel records only the argument, so the call is repeated here to get the exception.
        """
        if not calls.failed_at[-1]:
            return None
        try:
            self._run(calls.failed_at[:-1])
        except Exception as error:
            return error
        return RuntimeError("an error that did not come again at the same point")
