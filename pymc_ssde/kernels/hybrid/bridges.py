"""y at the nodes of a gap, given the path and its two ends: one of many walks, chosen by weight."""

import math

import numpy as np

from ..base.arrays import Path, Sites
from ..base.compilation import kernel
from ..base.matrix import store, vector_at
from ..states.messages import clear_message
from .scheme import Scheme
from .simulation import standard_noise
from .walks import (
    Linearisation,
    blank_guide,
    fill_guide,
    plain_walk,
    stretch_of,
    walk_through,
    whole_series,
)

_FEWEST, _ENOUGH, _MOST = 24, 20.0, 2000  # walks in a gap; the second counts effective ones


@kernel
def fill_gaps(
    scheme: Scheme,
    linear: Linearisation,
    ends: Sites,
    path: Path,
    states: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Each series is a gap. Writes its inner `states`, and returns how many walks counted."""
    size, guide, effective = scheme.size, blank_guide(scheme), np.empty(len(path.first) - 1)
    walk = plain_walk(states.copy(), np.empty(states.shape))
    for gap in range(len(effective)):
        own, window = stretch_of(path, gap), whole_series(scheme, gap)
        effective[gap] = np.inf
        if window.last - window.start < 2:
            continue
        clear_message(size, guide.messages, window.last)
        fill_guide(scheme, linear, ends, own, window, guide)
        top, total, squares, effective[gap] = -np.inf, 0.0, 0.0, 0.0
        for count in range(1, _MOST + 1):
            for node in range(window.start, window.last + 1):
                store(standard_noise(size, rng), walk.noise, (node, 0))
            log = walk_through(scheme, ends, guide.messages, own, window, walk, True)
            if not abs(log) < np.inf:
                continue
            faded, top = math.exp(min(top - log, 0.0)), max(top, log)
            weight = math.exp(log - top)
            total, squares = total * faded + weight, squares * faded**2 + weight**2
            if rng.random() * total < weight:
                for node in range(window.start + 1, window.last):
                    store(vector_at(size, walk.states, (node, 0)), states, (node, 0))
            effective[gap] = total**2 / squares
            if count >= _FEWEST and effective[gap] >= _ENOUGH:
                break
    return effective
