"""This module lists the orders of the modes that a kinetic scheme and any known modes allow.

A *scheme* is the directed graph of the jumps that can happen. Renaming the modes can leave a model
unchanged only if it maps that graph onto itself, as reading a chain of modes backwards does, and if
it exchanges no modes that the known modes tell apart.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from pymc_ssde.distributions.arguments.known_modes import KnownModes

_MAX_LISTED = 5040


def scheme_orders(rates: np.ndarray, known: KnownModes | None) -> np.ndarray | None:
    """Return the orders that keep the scheme and the known modes, with the identity first.

    `rates` has shape (groups, K, K). The result is None if every order does, or too many to list.
    """
    n_modes = rates.shape[-1]
    jumps = (rates != 0).any(axis=0) | np.eye(n_modes, dtype=bool)
    kinds = np.zeros(n_modes, int)
    if known is not None:
        records = np.vstack([known.allowed, known.entered[:, None] == np.arange(n_modes)])
        kinds = np.unique(np.packbits(records, axis=0).T, axis=0, return_inverse=True)[1].ravel()
    if jumps.all() and not kinds.any():
        return None

    def completions(start: list[int]) -> Iterator[list[int]]:
        if (count := len(start)) == n_modes:
            yield start
            return
        for mode in np.flatnonzero(kinds == kinds[count]).tolist():
            longer, kept = [*start, mode], jumps[: count + 1, : count + 1]
            if mode not in start and np.array_equal(jumps[np.ix_(longer, longer)], kept):
                yield from completions(longer)

    orders = list(itertools.islice(completions([]), _MAX_LISTED + 1))
    return np.array(orders) if len(orders) <= _MAX_LISTED else None
