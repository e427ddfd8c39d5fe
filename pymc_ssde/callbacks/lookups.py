"""This module unrolls indexing whose index is known only when the program runs.

That serves a drift with a parameter for each stretch of time, or with a table that is interpolated.
Reading an entry takes one line, `TAKE`. Writing one, as the gradient of a read does, takes a few
lines for every entry of the array, since each line has its own register.
"""

import math
from types import SimpleNamespace
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply

import pymc_ssde.kernels.jit.programs as codes
from pymc_ssde._compat import index_entries
from pymc_ssde.callbacks.program_writer import Registers, Unsuited, Writer, shape_in


def indexed_axis(node: Apply, n_arrays: int) -> int:
    """Return the axis of a node's index, which follows its first `n_arrays` inputs.

    Raise `Unsuited` unless there is just one index, of integers, and it follows only bare colons.
    """
    indices = node.inputs[n_arrays:]
    *colons, last = index_entries(SimpleNamespace(op=node.op, inputs=[None, *indices]))
    colons = [getattr(own, "data", own) for own in colons]  # PyTensor 2 has them as constants.
    are_bare = all(isinstance(own, slice) and own == slice(None) for own in colons)
    if not (last is indices[-1] and "int" in getattr(last.type, "dtype", "") and are_bare):
        raise Unsuited
    return len(colons)


def _position(write: Writer, index: Registers, length: int) -> Registers:
    """Write an index as counted from the start of an axis, though it may count from the end."""
    wrapped = write(codes.ADD, index, length)
    return write(codes.SWITCH, write(codes.LESS, index, 0.0), wrapped, index)


def looked_up(write: Writer, axis: int, array: Any, index: Registers) -> Registers:
    """Write the entries of an array at an index along one axis, or NaN if that is out of range."""
    if isinstance(array, Registers):
        array = Registers(np.moveaxis(array.numbers, axis, 0))
    else:
        array = np.moveaxis(array, axis, 0)
    (length, *others), leading = shape_in(array), np.arange(np.ndim(index.numbers))
    starts = write(codes.MULTIPLY, _position(write, index, length), math.prod(others)).numbers
    spread = Registers(starts.reshape(starts.shape + (1,) * len(others)))
    cells = write(codes.ADD, spread, np.arange(math.prod(others)).reshape(others))
    found = write(codes.TAKE, cells, *write.table(array)).numbers
    return Registers(np.moveaxis(found, tuple(leading), tuple(leading + axis)))


def scattered(
    write: Writer, axis: int, sets: bool, whole: Any, given: Any, index: Registers
) -> Registers:
    """Write an array in which `given` is added at an index along one axis, or else is set there."""
    shape, index_shape = shape_in(whole), shape_in(index)
    parts = np.broadcast_to(write.numbers(given), (*shape[:axis], *index_shape, *shape[axis + 1 :]))
    places = np.arange(shape[axis]).reshape(-1, *[1] * (len(shape) - axis - 1))
    positions = _position(write, index, shape[axis]).numbers
    for entry in np.ndindex(index_shape):
        hits = write(codes.EQUAL, Registers(positions[entry]), places)
        part = Registers(np.expand_dims(parts[(slice(None),) * axis + entry], axis))
        whole = write(codes.SWITCH, hits, part if sets else write(codes.ADD, whole, part), whole)
    return whole


def bisected(write: Writer, side: str, knots: Any, values: Any) -> Registers:
    """Write `searchsorted` as a binary search, which counts the knots that precede each value."""
    table, (length,) = write.table(knots), shape_in(knots)
    count: Any = 0.0
    for power in reversed(range(length.bit_length())):
        # Beyond the last knot this is NaN, which precedes nothing.
        knot = write(codes.TAKE, write(codes.ADD, count, 2**power - 1), *table)
        precedes = write(codes.LESS if side == "left" else codes.AT_MOST, knot, values)
        count = write(codes.SWITCH, precedes, write(codes.ADD, count, 2**power), count)
    return write(codes.SWITCH, write(codes.EQUAL, values, values), count, length)
