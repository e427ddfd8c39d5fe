"""Split a linear SDE into independent components, whose transitions cost far less.

If A and D are block diagonal, each block of coordinates moves on its own given z. That holds for
SDEs that share only z, such as the east and the north of a track. The transition (F, m, V) is then
block diagonal too, and each block is the transition of a small SDE. Components with the very same
coefficients share one. The filter still takes all coordinates together, since an observation or
the start may tie them.
"""

from typing import NamedTuple

import numpy as np

from ..jit.compilation import inline
from ..linalg.matrix import Size, size_of


class Split(NamedTuple):
    """Says how the coordinates fall into components of equal size, one after another."""

    size: Size  # of one component
    n_distinct: int  # 1 if all have the same coefficients, and otherwise their number


def split_of(triples: np.ndarray, n: int, zero: int) -> Split | None:
    """Return the finest split of an SDE in n dimensions, or None if there is none that pays.

    `triples` has a label for each entry of every (A, b, D). Entries with one label are always
    equal, and those with the label `zero` are always zero.
    """
    for size in range(1, n if n > 2 else 0):  # A series in two dimensions is cheap enough.
        if n % size:
            continue
        cells = np.arange(triples.shape[1])
        owned = np.array([_cells_of(cells, n, start, size) for start in range(0, n, size)])
        if (np.delete(triples, owned.ravel(), axis=1) == zero).all():
            are_alike = (triples[:, owned] == triples[:, owned[:1]]).all()
            return Split(size_of(size), 1 if are_alike else n // size)
    return None


def _cells_of(triple: np.ndarray, n: int, start: int, size: int) -> np.ndarray:
    """Return the entries of an affine triple that belong to `size` coordinates from `start` on."""
    (first, vector, second), at = np.split(triple, [n * n, n * n + n]), slice(start, start + size)
    return np.r_[first.reshape(n, n)[at, at].flat, vector[at], second.reshape(n, n)[at, at].flat]


@inline
def _move(whole: np.ndarray, cell: int, part: np.ndarray, own: int, places: bool) -> None:
    if places:
        whole[cell] = part[own]
    else:
        part[own] += whole[cell]


@inline
def _exchange(
    sizes: tuple[Size, Size], component: int, whole: np.ndarray, part: np.ndarray, places: bool
) -> None:
    n, size = len(sizes[0]), len(sizes[1])
    start = component * size
    for i in range(size):
        _move(whole, n * n + start + i, part, size * size + i, places)
        for j in range(size):
            cell, own = (start + i) * n + start + j, i * size + j
            _move(whole, cell, part, own, places)
            _move(whole, n * n + n + cell, part, size * size + size + own, places)


@inline
def place(sizes: tuple[Size, Size], component: int, whole: np.ndarray, part: np.ndarray) -> None:
    """Write the affine triple of one component into that of the whole state.

    `sizes` are those of the whole and of a component.
    """
    _exchange(sizes, component, whole, part, True)


@inline
def gather(
    sizes: tuple[Size, Size], first: int, count: int, whole: np.ndarray, part: np.ndarray
) -> None:
    """Set `part` to the sum of `count` components of an affine triple, from the `first` on."""
    for cell in range(len(part)):
        part[cell] = 0.0
    for component in range(first, first + count):
        _exchange(sizes, component, whole, part, False)
