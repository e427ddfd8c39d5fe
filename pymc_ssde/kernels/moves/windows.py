"""This module moves the path of z by Metropolis-Hastings in windows of time, with y integrated out.

A pass cuts each series into windows of consecutive observation times (rows). In each window it
proposes a new segment of the path, which keeps the modes at the window's ends unless the series
ends there. The segment is accepted with probability

    min(1, L(new) / L(old) · w(new) / w(old))

where w is a segment's prior density over its proposal density, and L is the likelihood of all
observations given the path. Up to a factor that the window does not affect,

    L = ∫ p(y, observations in the window | earlier ones, path) p(later observations | y, path) dy

with y the state at the window's last row. The Kalman filter gives the first factor, and the second
is the backward message of `kalman.messages`. A pass computes all messages once and then goes from
left to right, carrying the filtered moments. Changing a window leaves the messages beyond it valid,
so a proposal costs one run of the filter over its own window, and a pass is linear in the number of
rows. See "Window moves" in docs/explanation/method.md.
"""

import math
from typing import NamedTuple

import numpy as np

from ..ctmc.segments import Segment, append, blank_segment, entry_at, part
from ..jit.compilation import inline, inner_kernel, loop, shared_kernel
from ..kalman.filtering import blank_steps, fill_steps, filter_rows, steps_along
from ..kalman.messages import blank_messages, clear_message, fill_messages
from ..kalman.tails import Tails, filter_tails, set_precisions
from ..linalg.arrays import JumpLaw, Path, Steps, SwitchingSystem, store_triple, triple_at
from ..linalg.matrix import Value, zero_matrix, zero_vector
from .adapted_proposals import propose_adapted
from .proposals import Window, propose, window_end, window_of

PROPOSED, ACCEPTED, OUT_OF_ROOM = 0, 1, 2
"""These name the columns of a tally. The last counts moves that made the path too long to store."""

_TRIES_AT_A_JUMP = 6


class Workspace(NamedTuple):
    """Holds the buffers in which segments of a path are proposed and evaluated."""

    steps: Steps  # the transitions of y along the current path
    trial_steps: Steps  # the same along the proposed path
    messages: np.ndarray  # what later observations say about y at each row
    current: Segment
    trial: Segment


@inline
def copy_steps(
    system: SwitchingSystem, source: Steps, target: Steps, start: int, last: int
) -> None:
    """Copy the transitions and modes of rows `start` to `last`, both included."""
    size = system.dynamics.size
    for row in range(start, last + 1):
        store_triple(size, triple_at(size, source.triples, row), target.triples, row)
        target.modes[row], target.steady[row] = source.modes[row], source.steady[row]


@inner_kernel
def workspace_for(system: SwitchingSystem, path: Path, max_entries: int) -> Workspace:
    """Allocate a workspace, with both sets of transitions computed along `path`."""
    steps = steps_along(system.dynamics, system.rows, path)
    n_rows, width = steps.triples.shape
    trial_steps = blank_steps(n_rows, width, system.dynamics.n_modes)
    copy_steps(system, steps, trial_steps, 0, n_rows - 1)
    messages = blank_messages(n_rows, len(system.dynamics.size))
    segments = blank_segment(max_entries), blank_segment(max_entries)
    return Workspace(steps, trial_steps, messages, *segments)


@inline
def metropolis_step(
    system: SwitchingSystem,
    window: Window,
    work: Workspace,
    length: int,
    spare: int,
    filtered: tuple,
    before: tuple[Value, Value],
    rng: np.random.Generator,
    tally: np.ndarray,
    tails: Tails | None,
    adapted_rates: JumpLaw | None,
) -> tuple[int, tuple]:
    """Make one Metropolis-Hastings step on the first `length` entries of `work.current`.

    `before` holds the filtered moments on entering the window, and `filtered` the result of
    `filter_window` for the current segment. The segment may grow by `spare` entries. With `tails`,
    the precisions of the noise move too.

    Return the segment's length and the filter's result after the step.
    """
    law, rows, current = system.law, system.rows, part(work.current, 0, length)
    if adapted_rates is not None and len(adapted_rates.exits):
        count, log_ratio = propose_adapted(
            law, adapted_rates, rows, window, current, work.trial, rng
        )
    else:
        count, log_ratio = propose(law, rows, window, current, work.trial, rng)
    if count <= 0:  # At 0 nothing was proposed, and below 0 the proposal did not fit.
        tally[OUT_OF_ROOM] += count < 0
        return length, filtered
    tally[PROPOSED] += 1
    times, modes = work.trial.times[:count], work.trial.modes[:count]
    start, last = window.start, window.last
    fill_steps(system.dynamics, rows, times, modes, window.series, start, last, work.trial_steps)
    if tails is None:
        proposed = filter_window(system, work.trial_steps, work.messages, window, before)
    else:
        proposed = _filter_tails(system, tails, work.trial_steps, work, window, before, True, rng)
    accept = math.log(rng.random()) < proposed[2] - filtered[2] + log_ratio
    taken = accept and count - length <= spare
    if tails is not None:
        low, high = _changed_rows(window)
        set_precisions(system.sites, tails, tails.trial if taken else tails.precisions, low, high)
    if taken:
        tally[ACCEPTED] += 1
        copy_steps(system, work.trial_steps, work.steps, _changed_rows(window)[0], last)
        return append(work.current, 0, work.trial, 0, count), proposed
    tally[OUT_OF_ROOM] += accept
    return length, filtered


@inline
def _changed_rows(window: Window) -> tuple[int, int]:
    """Return the half-open range of rows that a move in `window` can change.

    Its first row belongs to that range only if the series starts there.
    """
    return window.start if window.free_start else window.start + 1, window.last + 1


@inline
def filter_window(
    system: SwitchingSystem, steps: Steps, messages: np.ndarray, window: Window, before: tuple
) -> tuple:
    """Run the Kalman filter over a window from the moments `before`.

    Return the mean and covariance of y at its last row, and the log-likelihood of the observations
    from the window on, up to a constant.
    """
    size, (low, high) = system.dynamics.size, _changed_rows(window)
    return filter_rows(size, system.sites, steps, messages, low, high, before[0], before[1])


@inline
def _filter_tails(
    system: SwitchingSystem,
    tails: Tails,
    steps: Steps,
    work: Workspace,
    window: Window,
    before: tuple,
    fresh: bool,
    rng: np.random.Generator,
) -> tuple:
    """Filter a window under Student's t noise, and draw new precisions if `fresh`."""
    size, rows = system.dynamics.size, _changed_rows(window)
    return filter_tails(size, system.sites, tails, steps, work.messages, rows, before, fresh, rng)


@loop
def _pass_over_windows(
    system: SwitchingSystem,
    old: Segment,
    first: np.ndarray,
    new: Segment,
    width: int,
    tries: int,
    work: Workspace,
    rng: np.random.Generator,
    tally: np.ndarray,
    tails: Tails | None,
    adapted_rates: JumpLaw,
) -> None:
    """Update each window of the path `old` in turn, and write the result to `new`.

    `first` holds the index of each series' first entry, and is updated to match `new`.
    """
    rows, size = system.rows, system.dynamics.size
    clear_message(size, work.messages, len(rows.times) - 1)
    fill_messages(size, system.sites, work.steps, 0, len(rows.times), work.messages)
    count, entry, spare = 0, 0, len(new.times) - first[len(first) - 1]
    for series in range(len(first) - 1):
        entry, stop, first[series] = first[series], first[series + 1], count
        start, moments = rows.first[series], (zero_vector(size), zero_matrix(size))
        while True:
            window = window_of(rows, series, start, window_end(rows, series, start, width, rng))
            final = entry_at(old, entry, stop, rows.times[window.last])
            length = append(work.current, 0, old, entry, final + 1)
            if tails is None:
                filtered = filter_window(system, work.steps, work.messages, window, moments)
            else:
                filtered = _filter_tails(
                    system, tails, work.steps, work, window, moments, False, rng
                )
            # The end modes are fixed, so the effort may depend on them: a jump is worth more.
            crossing = work.current.modes[0] != work.current.modes[length - 1]
            crossing = crossing and not (
                window.free_start or window.free_end or len(adapted_rates.exits)
            )
            for _ in range(_TRIES_AT_A_JUMP if crossing else tries):
                changed, filtered = metropolis_step(
                    system,
                    window,
                    work,
                    length,
                    spare,
                    filtered,
                    moments,
                    rng,
                    tally,
                    tails,
                    adapted_rates,
                )
                length, spare = changed, spare - (changed - length)
            count = append(new, count, work.current, 0 if window.free_start else 1, length)
            if window.free_end:
                break
            start, entry, moments = window.last, final, (filtered[0], filtered[1])
    first[len(first) - 1] = count


@shared_kernel
def window_sweeps(
    system: SwitchingSystem,
    path: Path,
    widths: np.ndarray,
    tries: np.ndarray,
    max_entries: int,
    rng: np.random.Generator,
    tails: Tails | None,
    adapted_rates: JumpLaw,
) -> tuple[Path, np.ndarray]:
    """Make one pass of windows for each of `widths`, with the matching number of `tries` per
    window.

    Return the new path, and a row of tallies for each pass. Widths count gaps between rows. The
    proposals come from `adapted_rates`, or from the prior if that is empty. `tails` and the
    variances of the observations in `system` are updated in place.
    """
    work = workspace_for(system, path, max_entries)
    old, new, first = blank_segment(max_entries), blank_segment(max_entries), path.first.copy()
    append(old, 0, Segment(path.times, path.modes), 0, len(path.times))
    tallies = np.zeros((len(widths), 3))
    for sweep in range(len(widths)):
        width, tally = widths[sweep], tallies[sweep]
        _pass_over_windows(
            system, old, first, new, width, tries[sweep], work, rng, tally, tails, adapted_rates
        )
        old, new = new, old
    return Path(old.times[: first[-1]], old.modes[: first[-1]], first), tallies
