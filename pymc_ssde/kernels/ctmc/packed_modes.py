"""This module stores a draw whose path has more jumps than `<name>_path` has slots.

Such a draw keeps the mode at every row, and leaves out the jumps between the rows. Read as one
flat array, its cells hold -2 - v for non-negative integers v: first the number of rows, then the
number of bits that a mode takes, and then the modes, as many to a cell as fit in 52 bits, from the
lowest bits up. A listed path has no number below -1, so the two forms cannot be confused.
"""

import numpy as np

from ..jit.compilation import kernel
from ..linalg.arrays import Path, Rows
from .paths import decode, modes_at_rows

_HEADER, _BITS_PER_CELL = 2, 52  # A float64 holds every integer of that many bits, plus 2, exactly.

NO_JUMPS = (
    "This draw has more jumps than `max_jumps`, so its `<name>_path` holds only the mode at each "
    "row, but an SDE or an occupancy needs the jumps between the rows. Declare the process with a "
    "larger `max_jumps`, or give the rates a prior with less weight on high rates."
)


def slots_for_modes(n_rows: int, n_modes: int) -> int:
    """Return the fewest slots that hold the modes of so many rows."""
    per_cell = _BITS_PER_CELL // max((n_modes - 1).bit_length(), 1)
    return (_HEADER + 1 + -(-n_rows // per_cell)) // 2


def lacks_jumps(slots: np.ndarray) -> np.ndarray:
    """Tell for each draw of an array (..., slots, 2) whether it holds only the modes."""
    return slots[..., 0, 1] <= -2.0


@kernel
def pack_modes(modes: np.ndarray, n_modes: int, n_slots: int) -> np.ndarray:
    """Store the modes at the rows in `n_slots` slots, at least as many as `slots_for_modes`."""
    bits = 1
    while 1 << bits < n_modes:
        bits += 1
    per_cell, slots = _BITS_PER_CELL // bits, np.full((n_slots, 2), -2.0)
    slots[0, 0] -= len(modes)
    slots[0, 1] -= bits
    for row in range(len(modes)):
        slots.flat[_HEADER + row // per_cell] -= modes[row] << (bits * (row % per_cell))
    return slots


@kernel
def unpack_modes(slots: np.ndarray) -> np.ndarray:
    """Read the modes at the rows from what `pack_modes` stored."""
    n_rows, bits = int(-2.0 - slots[0, 0]), int(-2.0 - slots[0, 1])
    if not (0 < bits < 8 and 0 < n_rows <= (slots.size - _HEADER) * (_BITS_PER_CELL // bits)):
        raise ValueError("`<name>_path` holds neither a path nor the modes at the rows.")
    per_cell, modes = _BITS_PER_CELL // bits, np.empty(n_rows, np.int64)
    for row in range(n_rows):
        cell = int(-2.0 - slots.flat[_HEADER + row // per_cell])
        modes[row] = (cell >> (bits * (row % per_cell))) & ((1 << bits) - 1)
    return modes


@kernel
def stored_modes(slots: np.ndarray, rows: Rows, n_modes: int) -> np.ndarray:
    """Return the modes at the rows from either stored form, checked against these rows."""
    if not slots[0, 1] <= -2.0:
        return modes_at_rows(decode(slots, rows, n_modes), rows)
    modes = unpack_modes(slots)
    valid = len(modes) == len(rows.times)
    for row in range(len(modes)):
        valid = valid and modes[row] < n_modes
    if not valid:
        raise ValueError("`<name>_path` holds the modes of a process with other rows or modes.")
    return modes


@kernel
def listed_path(slots: np.ndarray, rows: Rows, n_modes: int) -> Path:
    """Read a stored path for a caller that needs its jumps, and refuse a draw that lacks them."""
    if slots[0, 1] <= -2.0:
        raise ValueError(NO_JUMPS)
    return decode(slots, rows, n_modes)
