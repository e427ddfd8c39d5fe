"""How long things last in rows, which decides how wide a move should be."""

import numpy as np

from pymc_ssde.kernels.base.arrays import JumpLaw, Rows


class Spacing:
    """The typical gap between rows, and the number of gaps in the longest series."""

    def __init__(self, rows: Rows) -> None:
        gaps = np.diff(rows.times)
        self.typical_gap = float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else 1.0
        self.longest = max(int(np.diff(rows.first).max()) - 1, 1)

    def visit_lengths(self, law: JumpLaw, rng: np.random.Generator) -> tuple[float, float]:
        """How many gaps a visit lasts by the rates: to the briefest mode, and to a random one."""
        exits = law.exits[int(rng.random() * len(law.exits))].tolist()
        lengths = [max(2.5, 1 / max(rate * self.typical_gap, 1 / self.longest)) for rate in exits]
        return min(lengths), lengths[int(rng.random() * len(lengths))]
