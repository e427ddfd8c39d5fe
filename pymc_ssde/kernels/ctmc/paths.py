"""This module stores paths of the jump process, reads them back, and computes their density.

A path that has Nⱼₖ jumps from mode j to k, and spends the time Tⱼ in mode j, has the density

    init_probs[first mode] · Π Λⱼₖ^Nⱼₖ exp(-Λⱼₖ Tⱼ)    over all j ≠ k,

where Λⱼₖ is the rate from j to k. There is one such product for each group of rates.

The stored form is an array of (time, mode) slots, read as a ring. The path's entries stand in
consecutive slots; all other slots, and there is at least one, hold negative numbers. Where the
path starts and what the spare slots hold is random, so that no slot is constant, missing or slow
to mix, which PyMC's convergence checks would report on a healthy run.
"""

import math

import numpy as np

from ..jit.compilation import inline, inner_kernel, kernel, loop
from ..linalg.arrays import JumpLaw, Path, Rows, constant_path

NOT_A_PATH = (
    "The `<name>_path` of a MarkovJumpProcess must stay a path of this process. A path has a "
    "varying number of jumps, so only pm.sample() with the BFFB step can move it; find_MAP, fit, "
    "sample_smc and other step methods cannot. A value that you supply must come from a model with "
    "the same times, series and modes."
)


@kernel
def encode(path: Path, uniforms: np.ndarray) -> np.ndarray:
    """Store a path in as many slots as `uniforms`, of shape (slots, 2), has rows."""
    n_slots = len(uniforms)
    slots = np.empty((n_slots, 2))
    slot = int(uniforms[0, 0] * n_slots) % n_slots
    for entry in range(n_slots):
        if entry < len(path.times):
            slots[slot, 0], slots[slot, 1] = path.times[entry], path.modes[entry]
        else:
            slots[slot, 0], slots[slot, 1] = uniforms[entry, 0] - 1.0, uniforms[entry, 1] - 1.0
        slot = slot + 1 if slot + 1 < n_slots else 0
    return slots


def constant_slots(n_series: int, mode: int, n_slots: int) -> np.ndarray:
    """Return the stored form of the path that stays in one mode in every series."""
    return encode(constant_path(n_series, mode), np.zeros((n_slots, 2)))


@kernel
def decode(slots: np.ndarray, rows: Rows, n_modes: int) -> Path:
    """Read a stored path. Other kernels trust a `Path`, so everything is checked here."""
    n_slots, n_series = len(slots), len(rows.first) - 1
    count, slot = 0, 0
    for other in range(n_slots):
        if slots[other, 1] >= 0.0:
            count += 1
            if not slots[other - 1, 1] >= 0.0:
                slot = other
    times, modes = np.empty(count), np.empty(count, np.int64)
    first = np.empty(n_series + 1, np.int64)
    series = -1
    for entry in range(count):
        time, mode = slots[slot, 0], slots[slot, 1]
        valid = 0.0 <= mode < n_modes and mode == int(mode)
        if time == 0.0 and series + 1 < n_series:
            series += 1
            first[series] = entry
        else:
            valid = valid and entry > 0 and mode != modes[entry - 1]
            valid = valid and times[entry - 1] < time <= rows.times[rows.first[series + 1] - 1]
        if not valid:
            raise ValueError(NOT_A_PATH)
        times[entry], modes[entry] = time, int(mode)
        slot = slot + 1 if slot + 1 < n_slots else 0
    if series + 1 != n_series:
        raise ValueError(NOT_A_PATH)
    first[n_series] = count
    return Path(times, modes, first)


@kernel
def modes_at_rows(path: Path, rows: Rows) -> np.ndarray:
    """Return the mode of a path at each row. A jump at exactly a row's time counts for it."""
    modes = np.empty(len(rows.times), np.int64)
    for series in range(len(rows.first) - 1):
        entry, last = path.first[series], path.first[series + 1] - 1
        for row in range(rows.first[series], rows.first[series + 1]):
            while entry < last and path.times[entry + 1] <= rows.times[row]:
                entry += 1
            modes[row] = path.modes[entry]
    return modes


@kernel
def path_through(modes: np.ndarray, rows: Rows) -> Path:
    """Return the path that holds each row's mode until the next row. The last tied row wins."""
    times, visited = np.empty(len(modes)), np.empty(len(modes), np.int64)
    first = np.empty(len(rows.first), np.int64)
    count = 0
    for series in range(len(first) - 1):
        first[series], stop = count, rows.first[series + 1]
        for row in range(rows.first[series], stop):
            if row + 1 < stop and rows.times[row + 1] == rows.times[row]:
                continue
            if count == first[series] or modes[row] != visited[count - 1]:
                times[count], visited[count] = rows.times[row], modes[row]
                count += 1
    first[-1] = count
    return Path(times[:count], visited[:count], first)


@loop
def sum_exits(law: JumpLaw) -> None:
    """Set the exit rates of a law to the row sums of its rates."""
    n_groups, n_modes = law.exits.shape
    for group in range(n_groups):
        for mode in range(n_modes):
            law.exits[group, mode] = 0.0
            for other in range(n_modes):
                law.exits[group, mode] += law.rates[group, mode, other]


@kernel
def jump_law(rates: np.ndarray, init_probs: np.ndarray) -> JumpLaw:
    """Return the `JumpLaw` with these rates (G, K, K) and initial probabilities (S, K)."""
    law = JumpLaw(rates, np.empty(rates.shape[:2]), init_probs)
    sum_exits(law)
    return law


@loop
def is_jump_law(law: JumpLaw) -> bool:
    """Tell whether the rates are finite and non-negative, and `init_probs` are probabilities."""
    for rate in law.rates.flat:
        if not 0.0 <= rate < np.inf:
            return False
    for series in range(len(law.init_probs)):
        total = 0.0
        for mode in range(law.init_probs.shape[1]):
            if not law.init_probs[series, mode] >= 0.0:
                return False
            total += law.init_probs[series, mode]
        if not abs(total - 1.0) < 1e-4:
            return False
    return True


@kernel
def path_statistics(path: Path, rows: Rows, n_groups: int, n_modes: int) -> np.ndarray:
    """Return the sufficient statistics (G, K, K) of a path for each group of rates.

    They count the jumps from mode to mode, and hold the time spent in each mode on the diagonal.
    """
    statistics = np.zeros((n_groups, n_modes, n_modes))
    for series in range(len(rows.first) - 1):
        entry, last = path.first[series], path.first[series + 1] - 1
        for row in range(rows.first[series], rows.first[series + 1] - 1):
            group, time, end = rows.rate_group[row], rows.times[row], rows.times[row + 1]
            while entry < last and path.times[entry + 1] <= end:
                mode = path.modes[entry]
                entry += 1
                statistics[group, mode, mode] += path.times[entry] - time
                statistics[group, mode, path.modes[entry]] += 1.0
                time = path.times[entry]
            statistics[group, path.modes[entry], path.modes[entry]] += end - time
    return statistics


@loop
def path_log_density(
    starts: np.ndarray, statistics: np.ndarray, law: JumpLaw, bar: JumpLaw
) -> float:
    """Return the log-density of a path from its first modes and its `path_statistics`.

    The gradient is written into `bar`. An invalid law gives minus infinity.
    """
    n_groups, n_modes = law.exits.shape
    total = 0.0
    for series in range(len(starts)):
        for mode in range(n_modes):
            bar.init_probs[series, mode] = 0.0
        total += math.log(law.init_probs[series, starts[series]])
        bar.init_probs[series, starts[series]] = 1.0 / law.init_probs[series, starts[series]]
    for group in range(n_groups):
        for mode in range(n_modes):
            dwell = statistics[group, mode, mode]
            total -= dwell * law.exits[group, mode]
            for other in range(n_modes):
                jumps, rate = statistics[group, mode, other], law.rates[group, mode, other]
                bar.rates[group, mode, other] = 0.0 if other == mode else -dwell
                if other != mode and jumps > 0.0:
                    total += jumps * math.log(rate)
                    bar.rates[group, mode, other] += jumps / rate
    return total if is_jump_law(law) else -np.inf


@kernel
def log_prior(law: JumpLaw, rows: Rows, path: Path) -> float:
    """Return the log-density of a path under a law."""
    starts, (n_groups, n_modes) = path.modes[path.first[:-1]], law.exits.shape
    bar = JumpLaw(law.rates.copy(), law.exits, law.init_probs.copy())
    return path_log_density(starts, path_statistics(path, rows, n_groups, n_modes), law, bar)


@inline
def choose(weights: np.ndarray, uniform: float) -> int:
    """Pick an index in proportion to its weight; never one of weight zero."""
    total = 0.0
    for index in range(len(weights)):
        total += weights[index]
    remaining, chosen = uniform * total, 0
    for index in range(len(weights)):
        if weights[index] > 0.0 and remaining >= 0.0:
            chosen = index
            remaining -= weights[index]
    return chosen


@inner_kernel
def require_jump_law(law: JumpLaw) -> None:
    """Raise a ValueError that tells the user what to change, unless the law is valid."""
    if not is_jump_law(law):
        raise ValueError(
            "MarkovJumpProcess cannot be simulated: `rates` must be finite and non-negative, and "
            "`init_probs` must sum to 1; a stationary law must exist, if that is the start. Give "
            "them priors that ensure it."
        )
