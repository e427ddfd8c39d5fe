"""Window moves: Metropolis-Hastings on stretches of the path, with y integrated out.

A sweep computes the backward messages once and then passes over the windows from left to right,
carrying the filtered moments. Changing a window leaves the messages beyond it valid, so the
evidence of a proposal costs one filter pass over its own window, and a sweep is linear in N.
"""

import math
from typing import NamedTuple

import numpy as np

from ..ctmc.segments import Segment, append, blank_segment, entry_at, part
from ..jit.compilation import inline, inner_kernel, kernel, loop
from ..kalman.filtering import blank_steps, fill_steps, filter_rows, steps_along
from ..kalman.messages import blank_messages, clear_message, fill_messages
from ..kalman.tails import Tails, filter_tails, set_precisions
from ..linalg.arrays import JumpLaw, Path, Steps, SwitchingSystem, store_triple, triple_at
from ..linalg.matrix import Value, zero_matrix, zero_vector
from .adapted_proposals import propose_adapted
from .proposals import Window, propose, window_end, window_of

PROPOSED, ACCEPTED, OUT_OF_ROOM = 0, 1, 2
"""Columns of the tallies that moves return."""

_TRIES_AT_A_JUMP = 6


class Workspace(NamedTuple):
    """Buffers for moves on stretches."""

    steps: Steps
    trial_steps: Steps
    messages: np.ndarray
    current: Segment
    trial: Segment


@inline
def copy_steps(
    system: SwitchingSystem, source: Steps, target: Steps, start: int, last: int
) -> None:
    size = system.dynamics.size
    for row in range(start, last + 1):
        store_triple(size, triple_at(size, source.triples, row), target.triples, row)
        target.modes[row], target.steady[row] = source.modes[row], source.steady[row]


@inner_kernel
def workspace_for(system: SwitchingSystem, path: Path, max_entries: int) -> Workspace:
    steps = steps_along(system.dynamics, system.rows, path)
    n_rows, width = steps.triples.shape
    trial_steps = blank_steps(n_rows, width, system.dynamics.n_modes)
    copy_steps(system, steps, trial_steps, 0, n_rows - 1)
    messages = blank_messages(n_rows, len(system.dynamics.size))
    segments = blank_segment(max_entries), blank_segment(max_entries)
    return Workspace(steps, trial_steps, messages, *segments)


@inline
def improve(
    system: SwitchingSystem,
    window: Window,
    scope: Window,
    work: Workspace,
    length: int,
    spare: int,
    filtered: tuple,
    before: tuple[Value, Value],
    rng: np.random.Generator,
    tally: np.ndarray,
    tails: Tails | None,
    restore: bool,
    adapted_rates: JumpLaw | None,
) -> tuple[int, tuple]:
    """One Metropolis-Hastings step on the first `length` entries of `work.current`.

    The evidence is that of the rows of `scope`, which contains `window`: `before` has the moments
    on entering it and `filtered` the current result of `filter_rows`. The stretch may grow by
    `spare` entries. Returns its length and the filter's result after the step. With `tails`, the
    precisions of the noise move too. `restore` keeps the trial steps equal to the others, as
    windows that are smaller than their scope need.
    """
    law, rows, current = system.law, system.rows, part(work.current, 0, length)
    if adapted_rates is not None and len(adapted_rates.exits):
        count, log_ratio = propose_adapted(
            law, adapted_rates, rows, window, current, work.trial, rng
        )
    else:
        count, log_ratio = propose(law, rows, window, current, work.trial, rng)
    if count <= 0:
        tally[OUT_OF_ROOM] += count < 0
        return length, filtered
    tally[PROPOSED] += 1
    times, modes = work.trial.times[:count], work.trial.modes[:count]
    start, last = window.start, window.last
    fill_steps(system.dynamics, rows, times, modes, window.series, start, last, work.trial_steps)
    if tails is None:
        proposed = filter_window(system, work.trial_steps, work.messages, scope, before)
    else:
        proposed = _filter_tails(system, tails, work.trial_steps, work, scope, before, True, rng)
    accept = math.log(rng.random()) < proposed[2] - filtered[2] + log_ratio
    taken = accept and count - length <= spare
    if tails is not None:
        low, high = _changed_rows(scope)
        set_precisions(system.sites, tails, tails.trial if taken else tails.precisions, low, high)
    if taken:
        tally[ACCEPTED] += 1
        copy_steps(system, work.trial_steps, work.steps, _changed_rows(window)[0], last)
        return append(work.current, 0, work.trial, 0, count), proposed
    tally[OUT_OF_ROOM] += accept
    if restore:
        copy_steps(system, work.steps, work.trial_steps, start, last)
    return length, filtered


@inline
def _changed_rows(window: Window) -> tuple[int, int]:
    """Those that a window can change: its first one only if the series starts there."""
    return window.start if window.free_start else window.start + 1, window.last + 1


@inline
def filter_window(
    system: SwitchingSystem, steps: Steps, messages: np.ndarray, window: Window, before: tuple
) -> tuple:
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
    size, rows = system.dynamics.size, _changed_rows(window)
    return filter_tails(size, system.sites, tails, steps, work.messages, rows, before, fresh, rng)


@loop
def _sweep(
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
    """Move the path from `old` to `new`, updating `first` to match."""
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
                changed, filtered = improve(
                    system,
                    window,
                    window,
                    work,
                    length,
                    spare,
                    filtered,
                    moments,
                    rng,
                    tally,
                    tails,
                    False,
                    adapted_rates,
                )
                length, spare = changed, spare - (changed - length)
            count = append(new, count, work.current, 0 if window.free_start else 1, length)
            if window.free_end:
                break
            start, entry, moments = window.last, final, (filtered[0], filtered[1])
    first[len(first) - 1] = count


@kernel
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
    """One sweep for each of `widths`, counted in gaps, with so many `tries` per window.

    `tails` and the sites' variances are updated in place. A `adapted_rates` that has rates makes the
    proposals.
    """
    work = workspace_for(system, path, max_entries)
    old, new, first = blank_segment(max_entries), blank_segment(max_entries), path.first.copy()
    append(old, 0, Segment(path.times, path.modes), 0, len(path.times))
    tallies = np.zeros((len(widths), 3))
    for sweep in range(len(widths)):
        width, tally = widths[sweep], tallies[sweep]
        _sweep(system, old, first, new, width, tries[sweep], work, rng, tally, tails, adapted_rates)
        old, new = new, old
    return Path(old.times[: first[-1]], old.modes[: first[-1]], first), tallies
