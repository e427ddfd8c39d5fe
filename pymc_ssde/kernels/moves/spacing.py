"""This module chooses the widths of the windows in which a path is moved.

A width counts gaps between observation times. A useful window is about as long as a visit to a
mode, which for the exit rate q and the typical gap h lasts 1 / (q h) gaps. Widths are drawn at
random around that length. They depend on the rates but never on the path, so the moves stay exact.
"""

import math
from typing import NamedTuple

import numpy as np

from ..jit.compilation import inner_kernel, kernel
from ..linalg.arrays import JumpLaw, Rows

_ANY_WIDTH = 0.25  # the probability that the wide windows ignore the rates
_WIDE_TRIES, _ADAPTED_TRIES, _OUTLIER_TRIES = 4, 3, 8  # proposals in each window


class Spacing(NamedTuple):
    """Holds the median gap between observation times, and the most gaps that any series has."""

    typical_gap: float
    longest: int


def spacing_of(rows: Rows) -> Spacing:
    """Measure the spacing of the observation times, leaving out gaps of length zero."""
    gaps = np.diff(rows.times)
    typical_gap = float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else 1.0
    return Spacing(typical_gap, max(int(np.diff(rows.first).max()) - 1, 1))


@kernel
def visit_lengths(law: JumpLaw, spacing: Spacing, uniforms: np.ndarray) -> tuple[float, float]:
    """Return how many gaps a visit is expected to last, in the briefest mode and in a random one.

    The two `uniforms` pick the group of rates and the random mode. No length is below 2.5 gaps or,
    short of that, above the longest series.
    """
    (n_groups, n_modes), shortest, picked = law.exits.shape, np.inf, 0.0
    for mode in range(n_modes):
        rate = law.exits[int(uniforms[0] * n_groups), mode] * spacing.typical_gap
        length = max(2.5, 1.0 / max(rate, 1.0 / spacing.longest))
        shortest = min(shortest, length)
        picked = length if mode <= uniforms[1] * n_modes else picked
    return shortest, picked


@inner_kernel
def _random_visit_lengths(
    law: JumpLaw, spacing: Spacing, rng: np.random.Generator
) -> tuple[float, float]:
    uniforms = np.empty(2)
    uniforms[0], uniforms[1] = rng.random(), rng.random()
    return visit_lengths(law, spacing, uniforms)


@inner_kernel
def plan_windows(
    law: JumpLaw, spacing: Spacing, passes: int, adapted: bool, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draw the width of the windows for one or two passes. Return it and their tries, by pass.

    Of two passes, the first has windows narrower than a typical visit, which shift jumps and add
    short visits. The second has windows about as wide as a visit, which replace whole visits; now
    and then it takes any width up to a whole series. A single pass takes a width between the two.
    Proposals from `adapted` rates always get one pass, of between half a visit and a whole one.
    """
    shortest, visit = _random_visit_lengths(law, spacing, rng)
    widths, tries = np.empty(2, np.int64), np.empty(2, np.int64)
    if adapted:
        widths[0], tries[0] = int(visit / 2.0 ** rng.random() + 1.0), _ADAPTED_TRIES
        return widths[:1], tries[:1]
    narrow = max(1, int(0.7 * shortest / 4.0 ** rng.random() + 0.5))
    wide = int(0.6 * visit * 3.0 ** rng.random() + 0.5)
    if rng.random() < _ANY_WIDTH:
        wide = int((4.0 * spacing.longest) ** rng.random())
    if passes == 1:
        widths[0], tries[0] = int(math.sqrt(narrow * min(wide, 8 * narrow)) + 0.5), _WIDE_TRIES
        return widths[:1], tries[:1]
    # Narrow windows seldom gain a whole visit, unless visits are that brief.
    widths[0], tries[0] = narrow, 3 if shortest < 4.0 else 1
    widths[1], tries[1] = wide, _WIDE_TRIES
    return widths, tries


@inner_kernel
def plan_outlier_windows(
    law: JumpLaw, spacing: Spacing, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return the width and the tries of the one pass that also moves Student's t precisions."""
    visit = _random_visit_lengths(law, spacing, rng)[1]
    widths, tries = np.empty(1, np.int64), np.empty(1, np.int64)
    widths[0], tries[0] = int(0.25 * visit * 6.0 ** rng.random() + 1.5), _OUTLIER_TRIES
    return widths, tries
