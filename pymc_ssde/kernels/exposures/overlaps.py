"""This module moves the path by Metropolis-Hastings, where exposures overlap.

The modes at the rows are then no hidden Markov chain. But a change within a window of rows still
touches only the exposures that meet that window. So a pass lays out windows that are so far apart
that no exposure meets two of them. Given the rest of the path they are independent, as the sites
of one colour are in a chequerboard sampler. Each gets a proposal, one evaluation of the whole
likelihood serves them all, and each is accepted with the probability

    min(1, r · L(new) / L(old)),

where L is the likelihood of the exposures that meet it, and r is the ratio of prior to proposal.
A pass takes time in proportion to the rows, and the likelihood can be any compiled graph.
"""

import math
from typing import NamedTuple

import numpy as np

from ..ctmc.segments import Segment, append, blank_segment, entry_at, part
from ..jit.compilation import inline, inner_kernel, kernel, loop
from ..jit.foreign import evaluate
from ..linalg.arrays import JumpLaw, Path, Rows
from ..moves.proposals import Window, propose, window_of
from ..moves.windows import ACCEPTED, OUT_OF_ROOM, PROPOSED
from .edits import propose_edit
from .endpoint_classes import GapLikelihood
from .occupancy import fill_shares
from .separate_windows import LAST, SERIES, START, lay_windows, lay_within

IMPOSSIBLE = -1e30
"""This stands for the logarithm of zero, so that a path with fewer such entries is preferred."""

# These are more columns of the table of windows. A window has the entries `_ENTRY` to `_FINAL` of
# the path, and its proposal has those from `_LOW` to `_HIGH` - 1 of the offers.
_ENTRY, _FINAL, _LOW, _HIGH = range(3, 7)


class OverlappingLikelihood(NamedTuple):
    """Holds the likelihood of a path, and says which rows its entries use."""

    entries: GapLikelihood  # of the exposures; an entry whose row is -1 is left out
    table: np.ndarray  # (N, K) the log-likelihood of the data that depend on the mode at a row
    reach: np.ndarray  # (N,) as in `occupancy`
    furthest: np.ndarray  # (N,) as in `separate_windows`, among the exposures with data


class Passes(NamedTuple):
    """Says what the passes of one sweep do."""

    widths: np.ndarray  # of the windows of each pass, in gaps
    edits: np.ndarray  # whether its proposals are those of `edits`, and not fresh draws
    tries: int  # in each window
    regions: np.ndarray = np.zeros((0, 3), np.int64)  # If there are any, each window lies in one.


class _Offers(NamedTuple):
    """Holds the windows of one pass, and the proposal in each."""

    windows: np.ndarray  # (W, 7)
    log_ratios: np.ndarray  # (W,)
    segments: Segment  # all proposals, end to end
    trial: Segment  # workspace for one of them


@inline
def _window(rows: Rows, windows: np.ndarray, index: int) -> Window:
    return window_of(rows, windows[index, SERIES], windows[index, START], windows[index, LAST])


@loop
def _offer(
    law: JumpLaw,
    rows: Rows,
    path: Path,
    edits: bool,
    offers: _Offers,
    tally: np.ndarray,
    rng: np.random.Generator,
) -> int:
    """Make a proposal in each window, and return how many there are. Some windows may get none."""
    (windows, log_ratios, segments, trial), whole = offers, Segment(path.times, path.modes)
    entry, used, made = 0, 0, 0
    for index in range(len(windows)):
        window = _window(rows, windows, index)
        entry, stop = max(entry, path.first[window.series]), path.first[window.series + 1]
        entry = entry_at(whole, entry, stop, rows.times[window.start])
        final = entry_at(whole, entry, stop, rows.times[window.last])
        current = part(whole, entry, final + 1)
        if edits:
            count, log_ratios[index] = propose_edit(law, rows, window, current, trial, rng)
        else:
            count, log_ratios[index] = propose(law, rows, window, current, trial, rng)
        if count < 0 or used + count > len(segments.times):
            tally[OUT_OF_ROOM], count = tally[OUT_OF_ROOM] + 1, 0
        windows[index, _ENTRY], windows[index, _FINAL], windows[index, _LOW] = entry, final, used
        windows[index, _HIGH] = used = append(segments, used, trial, 0, count)
        made += count > 0
    return made


@loop
def _with_offers(path: Path, offers: _Offers, target: Path) -> Path:
    """Write the path with every standing offer in place into `target`, and return the used part."""
    old, new = Segment(path.times, path.modes), Segment(target.times, target.modes)
    windows, count, index = offers.windows, 0, 0
    for series in range(len(path.first) - 1):
        target.first[series], entry = count, path.first[series]
        while index < len(windows) and windows[index, SERIES] == series:
            low, high = windows[index, _LOW], windows[index, _HIGH]
            if high > low:
                count = append(new, count, old, entry, windows[index, _ENTRY] + 1)
                new.modes[count - 1] = offers.segments.modes[low]
                count = append(new, count, offers.segments, low + 1, high)
                entry = windows[index, _FINAL] + 1
            index += 1
        count = append(new, count, old, entry, path.first[series + 1])
    target.first[len(path.first) - 1] = count
    return Path(target.times[:count], target.modes[:count], target.first)


@loop
def _fill_modes(
    path: Path, rows: Rows, table: np.ndarray, modes: np.ndarray, logs: np.ndarray
) -> None:
    """Write the mode at each row into `modes`, and its entry of the `table` into `logs`."""
    whole = Segment(path.times, path.modes)
    for series in range(len(rows.first) - 1):
        entry, stop = path.first[series], path.first[series + 1]
        for row in range(rows.first[series], rows.first[series + 1]):
            entry = entry_at(whole, entry, stop, rows.times[row])
            modes[row], logs[row] = (
                path.modes[entry],
                max(table[row, path.modes[entry]], IMPOSSIBLE),
            )


@inner_kernel
def _weigh(
    likelihood: OverlappingLikelihood,
    rows: Rows,
    path: Path,
    argument: np.ndarray,
    logs: np.ndarray,
) -> bool:
    """Write the log-likelihood of a path by row into `logs`, and tell whether that succeeded."""
    (function, owners), n_rows = likelihood.entries, len(logs)
    _fill_modes(path, rows, likelihood.table, argument, logs)
    fill_shares(path, rows, likelihood.reach, argument[n_rows:].reshape(likelihood.table.shape))
    entries = evaluate(function, argument)
    for entry in range(len(owners) if len(entries) else 0):
        log = entries[entry]
        if owners[entry] >= 0:
            logs[owners[entry]] += log if IMPOSSIBLE < log < np.inf else IMPOSSIBLE
    return len(entries) > 0


@loop
def _judge(offers: _Offers, old: np.ndarray, new: np.ndarray, rng: np.random.Generator) -> int:
    """Withdraw the offers that are rejected, and return how many stand.

    `old` and `new` are log-likelihoods by row. `new` is left with those of the resulting path.
    """
    windows, low, taken = offers.windows, 0, 0
    for index in range(len(windows)):
        # Between the windows, only the exposures that reach into the next one can have changed.
        high, gain = windows[index, LAST] + 1, offers.log_ratios[index]
        if windows[index, _HIGH] > windows[index, _LOW]:
            for row in range(low, high):
                gain += new[row] - old[row]
            if math.log(rng.random()) < gain:
                taken += 1
            else:
                windows[index, _HIGH] = windows[index, _LOW]
                for row in range(low, high):
                    new[row] = old[row]
        low = high
    return taken


@inner_kernel
def _blank_path(size: int, like: Path) -> Path:
    return Path(np.empty(size), np.empty(size, np.int64), like.first.copy())


@kernel
def move_apart(
    law: JumpLaw,
    rows: Rows,
    likelihood: OverlappingLikelihood,
    path: Path,
    passes: Passes,
    capacity: int,
    tally: np.ndarray,
    rng: np.random.Generator,
) -> tuple[Path, np.ndarray]:
    """Make the passes, and return the new path and a mask of the rows where the last windows end.

    One pass is reversible. The work stops early if the likelihood fails, which the caller must
    check.
    """
    n_rows, n_modes = likelihood.table.shape
    room = 2 * max(capacity, len(path.times)) + 8 * n_rows
    segments, trial = blank_segment(room), blank_segment(max(capacity, len(path.times)) + 2)
    spare, other = _blank_path(2 * room, path), _blank_path(2 * room, path)
    windows, log_ratios, count = np.empty((n_rows, 7), np.int64), np.empty(n_rows), 0
    argument, old, new = np.empty(n_rows * (1 + n_modes)), np.empty(n_rows), np.empty(n_rows)
    works = _weigh(likelihood, rows, path, argument, old)
    for step in range(len(passes.widths) * passes.tries):
        number, attempt = divmod(step, passes.tries)
        if attempt == 0 and len(passes.regions):
            count = lay_within(rows, passes.regions, windows, rng)
        elif attempt == 0:
            count = lay_windows(rows, likelihood.furthest, passes.widths[number], windows, rng)
        offers = _Offers(windows[:count], log_ratios, segments, trial)
        made = _offer(law, rows, path, passes.edits[number], offers, tally, rng) if works else 0
        if made == 0:
            continue
        works = _weigh(likelihood, rows, _with_offers(path, offers, spare), argument, new)
        taken = _judge(offers, old, new, rng) if works else 0
        merged = _with_offers(path, offers, spare)
        tally[PROPOSED] += made
        if taken and len(merged.times) > capacity:
            tally[OUT_OF_ROOM] += 1
        elif taken:
            tally[ACCEPTED] += taken
            path, spare, other, old, new = merged, other, spare, new, old
    cuts = np.zeros(n_rows, np.bool_)
    for index in range(count):
        window = _window(rows, windows, index)
        cuts[window.start] |= not window.free_start
        cuts[window.last] |= not window.free_end
    return Path(path.times.copy(), path.modes.copy(), path.first), cuts
