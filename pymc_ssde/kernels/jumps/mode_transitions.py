"""The jump process over one gap: the chance of each end mode, and a path between given ends.

Both come from uniformization. With Ω the largest exit rate, the process is a chain with the matrix
R = 1 + Λ / Ω on a Poisson process of rate Ω. No term is negative, so small chances keep their
precision and impossible transitions get exactly zero.
"""

import math

import numpy as np

from pymc_ssde.kernels.base.arrays import JumpLaw, Rows
from pymc_ssde.kernels.base.compilation import inline, kernel, loop
from pymc_ssde.kernels.jumps.paths import choose
from pymc_ssde.kernels.jumps.proposals import Stretch, grown

_TERMS = 16  # beyond K, of a series in at most half an event


@inline
def _fastest(law: JumpLaw, group: int) -> float:
    fastest = 0.0
    for mode in range(law.exits.shape[1]):
        fastest = max(fastest, law.exits[group, mode])
    return fastest


@inline
def _chain(law: JumpLaw, group: int, fastest: float, source: int, target: int) -> float:
    rate = fastest - law.exits[group, source] if source == target else 0.0
    return (rate + law.rates[group, source, target]) / fastest


@loop
def _multiply(left: np.ndarray, right: np.ndarray, factor: float, product: np.ndarray) -> None:
    for i in range(len(left)):
        for j in range(len(left)):
            product[i, j] = 0.0
            for k in range(len(left)):
                product[i, j] += factor * left[i, k] * right[k, j]


@kernel
def _transition_matrix(law: JumpLaw, group: int, gap: float) -> np.ndarray:
    n_modes, fastest = law.exits.shape[1], _fastest(law, group)
    total, spare = np.zeros((n_modes, n_modes)), np.empty((n_modes, n_modes))
    chain, events, squarings = np.zeros((n_modes, n_modes)), fastest * gap, 0
    while events > 0.5:
        events, squarings = events / 2, squarings + 1
    for i in range(n_modes):
        total[i, i] = 1.0
        for j in range(n_modes if events > 0.0 else 0):
            chain[i, j] = _chain(law, group, fastest, i, j)
    for power in range(n_modes + _TERMS, 0, -1):
        _multiply(chain, total, events / power, spare)
        total, spare = spare, total
        for i in range(n_modes):
            total[i, i] += 1.0
    for squaring in range(squarings + 1):
        if squaring > 0:
            _multiply(total, total, 1.0, spare)
            total, spare = spare, total
        for i in range(n_modes):  # In place of exp(-events); squaring would blow up its rounding.
            mass = 0.0
            for j in range(n_modes):
                mass += total[i, j]
            for j in range(n_modes):
                total[i, j] /= mass
    return total


@kernel
def log_transitions(law: JumpLaw, rows: Rows) -> np.ndarray:
    """(N, K, K): from each mode at the row before to each at a row; unset at a series' first."""
    n_modes = law.exits.shape[1]
    logs, known = np.zeros((len(rows.times), n_modes, n_modes)), (-1, 0.0)
    matrix = np.empty((n_modes, n_modes))
    for series in range(len(rows.first) - 1):
        for row in range(rows.first[series] + 1, rows.first[series + 1]):
            group, gap = rows.rate_group[row - 1], rows.times[row] - rows.times[row - 1]
            if group != known[0] or gap != known[1]:
                matrix, known = _transition_matrix(law, group, gap), (group, gap)
            for i in range(n_modes):
                for j in range(n_modes):
                    logs[row, i, j] = math.log(matrix[i, j])
    return logs


@kernel
def append_bridge(
    law: JumpLaw,
    rows: Rows,
    row: int,
    target: int,
    chance: float,
    stretch: Stretch,
    count: int,
    rng: np.random.Generator,
) -> tuple[Stretch, int]:
    """Add the jumps of the gap before `row` to the first `count` entries of a stretch.

    They lead from its last mode to `target`, a transition that has the given `chance`.
    """
    group, time, end = rows.rate_group[row - 1], rows.times[row - 1], rows.times[row]
    n_modes, mode, fastest = law.exits.shape[1], stretch.modes[count - 1], _fastest(law, group)
    mean = fastest * (end - time)
    remaining = rng.random() * chance - (math.exp(-mean) if mode == target else 0.0)
    if remaining < 0.0 or mean == 0.0:
        return stretch, count
    reach = np.zeros((int(mean + 10 * math.sqrt(mean)) + n_modes + _TERMS, n_modes))
    reach[0, target], events = 1.0, 0  # reach[e, k]: the chance that e events lead from k to there
    for tried in range(1, len(reach)):
        for i in range(n_modes):
            for j in range(n_modes):
                reach[tried, i] += _chain(law, group, fastest, i, j) * reach[tried - 1, j]
        share = math.exp(tried * math.log(mean) - mean - math.lgamma(tried + 1.0))
        events = tried if share * reach[tried, mode] > 0.0 else events
        remaining -= share * reach[tried, mode]
        if remaining < 0.0:
            break
    if count + events > len(stretch.times):
        stretch = grown(stretch, count, count + events)
    weights = np.empty(n_modes)
    for left in range(events, 0, -1):
        time = min(time + (end - time) * (1.0 - rng.random() ** (1.0 / left)), end)
        for j in range(n_modes):
            weights[j] = _chain(law, group, fastest, mode, j) * reach[left - 1, j]
        following = choose(weights, rng.random())
        if following != mode:
            stretch.times[count], stretch.modes[count] = time, following
            mode, count = following, count + 1
    return stretch, count
