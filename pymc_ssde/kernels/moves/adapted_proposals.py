"""This module proposes segments of the path from adapted rates, which differ from gap to gap.

Tuning fits those rates Q to the paths that it meets, so that a proposal jumps about where the
posterior does. With Λ the rates of the prior, a segment has the weight

    prior / proposal = Π over jumps (Λ / Q) · exp(∫ (exit rate of Q - exit rate of Λ) dt),

times the ratio of the initial probabilities at the start of a series. As in `proposals`, the
probability of meeting the end modes cancels, and a jump whose time is known has the factor Λ alone.
Any rates that are positive where the prior's are leave the move exact, and poor ones only waste it.
"""

import math

import numpy as np

from ..ctmc.entries import entered_at
from ..ctmc.jump_rates import TableRates
from ..ctmc.paths import choose
from ..ctmc.segments import Segment, part
from ..ctmc.simulation import BARRED, FINISHED, FULL, Options
from ..jit.compilation import inline, loop
from ..linalg.arrays import JumpLaw, Rows
from .proposals import ATTEMPTS, Window, simulate_window

NO_ADAPTED_RATES = JumpLaw(np.zeros((0, 0, 0)), np.zeros((0, 0)), np.zeros((0, 0)))


@loop
def _log_weight(
    law: JumpLaw, adapted_rates: JumpLaw, rows: Rows, window: Window, segment: Segment
) -> float:
    """Return the log of a segment's density under the prior over that under the adapted rates."""
    entry, mode, total = 1, segment.modes[0], 0.0
    if window.free_start:
        total = math.log(
            law.init_probs[window.series, mode] / adapted_rates.init_probs[window.series, mode]
        )
    for row in range(window.start, window.last):
        group, time, end = rows.rate_group[row], rows.times[row], rows.times[row + 1]
        while entry < len(segment.times) and segment.times[entry] <= end:
            new, until = segment.modes[entry], segment.times[entry]
            total += (adapted_rates.exits[row, mode] - law.exits[group, mode]) * (until - time)
            is_known = until == end and entered_at(rows, row + 1) >= 0
            proposed = 1.0 if is_known else adapted_rates.rates[row, mode, new]
            total += math.log(law.rates[group, mode, new] / proposed)
            entry, mode, time = entry + 1, new, until
        total += (adapted_rates.exits[row, mode] - law.exits[group, mode]) * (end - time)
    return total


@inline
def propose_adapted(
    law: JumpLaw,
    adapted_rates: JumpLaw,
    rows: Rows,
    window: Window,
    current: Segment,
    trial: Segment,
    rng: np.random.Generator,
) -> tuple[int, float]:
    """Write a proposal from the adapted rates into `trial`, and return what `propose` does."""
    mode, length = current.modes[0], len(current.modes)
    rates = TableRates(adapted_rates.rates, adapted_rates.exits, rows.rate_group[:0], rows.entered)
    options = Options(1.0, 1.0, False)
    for _ in range(ATTEMPTS):
        if window.free_start:
            mode = choose(adapted_rates.init_probs[window.series], rng.random())
        outcome, count = simulate_window(rates, rows, window, mode, trial, options, rng)
        if outcome == BARRED:
            continue
        if outcome != FINISHED:
            return -1 if outcome == FULL else 0, 0.0
        if window.free_end or trial.modes[count - 1] == current.modes[length - 1]:
            if count == 1 and length == 1 and mode == current.modes[0]:
                break
            new = _log_weight(law, adapted_rates, rows, window, part(trial, 0, count))
            return count, new - _log_weight(law, adapted_rates, rows, window, current)
    return 0, 0.0
