"""Proposals from a *guide*: a jump process with rates of its own in each gap between rows.

Tuning fits those rates to the paths that it meets, so that a proposal jumps about where the
posterior does. As under the prior, the chance of meeting the end modes cancels. Any guide leaves
the move exact, and a poor one only wastes it.
"""

import math

import numpy as np

from ..base.arrays import JumpLaw, Rows
from ..base.compilation import inline, loop
from .paths import choose
from .proposals import ATTEMPTS, Window
from .stretches import Stretch, part

NO_GUIDE = JumpLaw(np.zeros((0, 0, 0)), np.zeros((0, 0)), np.zeros((0, 0)))


@loop
def _log_weight(
    law: JumpLaw, guide: JumpLaw, rows: Rows, window: Window, stretch: Stretch
) -> float:
    """The log of a stretch's density under the prior, over that under the guide."""
    entry, mode, total = 1, stretch.modes[0], 0.0
    if window.free_start:
        total = math.log(
            law.init_probs[window.series, mode] / guide.init_probs[window.series, mode]
        )
    for row in range(window.start, window.last):
        group, time, end = rows.rate_group[row], rows.times[row], rows.times[row + 1]
        while entry < len(stretch.times) and stretch.times[entry] <= end:
            new, until = stretch.modes[entry], stretch.times[entry]
            total += (guide.exits[row, mode] - law.exits[group, mode]) * (until - time)
            total += math.log(law.rates[group, mode, new] / guide.rates[row, mode, new])
            entry, mode, time = entry + 1, new, until
        total += (guide.exits[row, mode] - law.exits[group, mode]) * (end - time)
    return total


@inline
def _simulate(
    guide: JumpLaw, rows: Rows, window: Window, mode: int, trial: Stretch, rng: np.random.Generator
) -> int:
    """The number of entries; -1 if there is no room, and 0 if rounding has tied two."""
    trial.times[0], trial.modes[0] = rows.times[window.start], mode
    count, hazard = 1, -math.log(1.0 - rng.random())
    for row in range(window.start, window.last):
        time, end = rows.times[row], rows.times[row + 1]
        while hazard < guide.exits[row, mode] * (end - time):
            later = time + hazard / guide.exits[row, mode]
            if not time < later < end:
                return 0
            if count == len(trial.times):
                return -1
            time, mode = later, choose(guide.rates[row, mode], rng.random())
            trial.times[count], trial.modes[count] = time, mode
            count, hazard = count + 1, -math.log(1.0 - rng.random())
        hazard -= guide.exits[row, mode] * (end - time)
    return count


@inline
def propose_guided(
    law: JumpLaw,
    guide: JumpLaw,
    rows: Rows,
    window: Window,
    current: Stretch,
    trial: Stretch,
    rng: np.random.Generator,
) -> tuple[int, float]:
    """As `propose`, for rows of which none was entered."""
    mode, length = current.modes[0], len(current.modes)
    for _ in range(ATTEMPTS):
        if window.free_start:
            mode = choose(guide.init_probs[window.series], rng.random())
        count = _simulate(guide, rows, window, mode, trial, rng)
        if count <= 0:
            return count, 0.0
        if window.free_end or trial.modes[count - 1] == current.modes[length - 1]:
            if count == 1 and length == 1 and mode == current.modes[0]:
                break
            new = _log_weight(law, guide, rows, window, part(trial, 0, count))
            return count, new - _log_weight(law, guide, rows, window, current)
    return 0, 0.0
