"""This module collects the lines and the registers of a program, as `unrolling` writes them."""

from typing import Any, NamedTuple

import numpy as np

import pymc_ssde.kernels.jit.programs as codes


class Program(NamedTuple):
    """Holds the lines of a program and the initial values of its registers."""

    lines: np.ndarray
    registers: np.ndarray  # those that follow the argument


class Unsuited(Exception):
    """Signals that a graph is too long to unroll, or has an Op that cannot be unrolled."""


class Registers(NamedTuple):
    """Represents an array that depends on the argument, by the register of each entry."""

    numbers: np.ndarray


def shape_in(value: Any) -> tuple[int, ...]:
    """Return the shape of an array, which is a constant or is held in registers."""
    return np.shape(value.numbers if isinstance(value, Registers) else value)


class Writer:
    """Collects the lines and the constants of a program.

    Until `finish` renumbers them, the registers of the argument and of the lines count up from 0,
    and those of the constants count down from -1.
    """

    def __init__(self, n_inputs: int, most_lines: int) -> None:
        self._n_inputs, self._count, self._most = n_inputs, n_inputs, n_inputs + most_lines
        self._lines: list[np.ndarray] = []
        self._constants: list[float] = []

    def numbers(self, value: Any) -> np.ndarray:
        """Return the register of each entry of a value, adding registers if it is a constant."""
        if isinstance(value, Registers):
            return value.numbers
        if np.iscomplexobj(value):
            raise Unsuited
        distinct, which = np.unique(np.asarray(value, np.float64).view(np.int64), False, True)
        numbers = -1 - len(self._constants) - which.reshape(np.shape(value))
        self._constants += distinct.view(np.float64).tolist()
        return numbers

    def __call__(self, code: int, *operands: Any) -> Registers:
        """Write one line for each entry of the broadcast operands, and return the results."""
        columns = np.broadcast_arrays(code, *map(self.numbers, operands), 0, 0)[:4]
        low, self._count = self._count, self._count + columns[0].size
        if self._count > self._most:
            raise Unsuited
        self._lines.append(np.stack(columns, axis=-1).reshape(-1, 4))
        return Registers(np.arange(low, self._count).reshape(columns[0].shape))

    def table(self, value: Any) -> tuple[Registers, Registers]:
        """Put a value's entries into consecutive registers, and return the first and the last."""
        if 0 in shape_in(value) or np.iscomplexobj(getattr(value, "numbers", value)):
            raise Unsuited
        if not isinstance(value, Registers):
            numbers = -1 - len(self._constants) - np.arange(np.size(value))
            self._constants += np.ravel(value).astype(np.float64).tolist()
        elif not self._is_one_run((numbers := value.numbers).ravel()):
            numbers = self(codes.MULTIPLY, value, 1.0).numbers
        return Registers(np.array(numbers.flat[0])), Registers(np.array(numbers.flat[-1]))

    def _is_one_run(self, numbers: np.ndarray) -> bool:
        """Tell whether registers follow each other, also once the constants stand among them."""
        straddles = numbers[0] < self._n_inputs <= numbers[-1]
        return bool(numbers[0] >= 0 and (np.diff(numbers) == 1).all() and not straddles)

    def finish(self, result: Any) -> Program:
        """Return the program, with `result` copied to its last registers."""
        self(codes.MULTIPLY, result, 1.0)
        lines, start = np.concatenate(self._lines).astype(np.int64), self._n_inputs
        used = lines[:, 1:]
        moved = np.where(used < start, used, used + len(self._constants))
        lines[:, 1:] = np.where(used < 0, start - 1 - used, moved)
        return Program(lines, np.r_[self._constants, np.zeros(len(lines))])
