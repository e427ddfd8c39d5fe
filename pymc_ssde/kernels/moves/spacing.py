"""How long things last in rows, which decides how wide a move should be."""

import math
from typing import NamedTuple

import numpy as np

from ..jit.compilation import inner_kernel, kernel
from ..linalg.arrays import JumpLaw, Rows

CANDIDATES_PER_GAP = 0.5
"""For the skeleton move."""

N_UNIFORMS = 5
"""That `plan_windows` takes."""

_ODD_WIDTHS = 0.25
_ONE_SWEEP = 2 / 3  # of the turns, in which one sweep of middling windows stands in for the two
_ADAPTED_TRIES = 3


class Spacing(NamedTuple):
    """The typical gap between rows, and the number of gaps in the longest series."""

    typical_gap: float
    longest: int


def spacing_of(rows: Rows) -> Spacing:
    gaps = np.diff(rows.times)
    typical_gap = float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else 1.0
    return Spacing(typical_gap, max(int(np.diff(rows.first).max()) - 1, 1))


@kernel
def visit_lengths(law: JumpLaw, spacing: Spacing, uniforms: np.ndarray) -> tuple[float, float]:
    """How many gaps a visit lasts by the rates: to the briefest mode, and to a random one."""
    (n_groups, n_modes), shortest, some = law.exits.shape, np.inf, 0.0
    for mode in range(n_modes):
        rate = law.exits[int(uniforms[0] * n_groups), mode] * spacing.typical_gap
        length = max(2.5, 1.0 / max(rate, 1.0 / spacing.longest))
        shortest, some = min(shortest, length), length if mode <= uniforms[1] * n_modes else some
    return shortest, some


@kernel
def plan_windows(
    law: JumpLaw, spacing: Spacing, uniforms: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The widths of two sweeps, and their tries per window.

    Windows narrower than a typical visit shift jumps and add short visits; those about as wide
    replace whole visits. Now and then any width comes up, up to a whole series.
    """
    shortest, some = visit_lengths(law, spacing, uniforms)
    widths, tries = np.empty(2, np.int64), np.empty(2, np.int64)
    widths[0] = max(1, int(0.7 * shortest / 4.0 ** uniforms[2] + 0.5))
    widths[1] = int(0.6 * some * 3.0 ** uniforms[3] + 0.5)
    if uniforms[4] < _ODD_WIDTHS:
        widths[1] = int((4.0 * spacing.longest) ** (uniforms[4] / _ODD_WIDTHS))
    # Narrow windows seldom gain a whole visit, unless visits are that brief.
    tries[0], tries[1] = 3 if shortest < 4.0 else 1, 4
    return widths, tries


@inner_kernel
def plan_turn(
    law: JumpLaw, spacing: Spacing, adapted: bool, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """As `plan_windows`, between two trajectories. A guide suits windows of under a visit."""
    uniforms = np.empty(N_UNIFORMS)
    for index in range(N_UNIFORMS):
        uniforms[index] = rng.random()
    widths, tries = plan_windows(law, spacing, uniforms)
    if adapted:
        widths[1] = int(visit_lengths(law, spacing, uniforms)[1] / 2.0 ** uniforms[2] + 1.0)
        tries[1] = _ADAPTED_TRIES
    elif rng.random() < _ONE_SWEEP:
        widths[1] = int(math.sqrt(widths[0] * min(widths[1], 8 * widths[0])) + 0.5)
    else:
        return widths, tries
    return widths[1:], tries[1:]
