"""This module proposes z and y together in blocks of nodes, for any transition.

y and the mode are held at the nodes where blocks meet. The blocks are then independent, so all can
be proposed in one pass and judged from one evaluation of the model. In each block, window moves
change the path from z to z′. They are reversible under a linear Gaussian system, in which the path
has the likelihood L(z) with y integrated out. Then y is drawn anew.

If that system has the true dynamics, y is drawn from its exact conditional distribution. The
proposal is then reversible under the system, and its Metropolis-Hastings ratio is 1.

Otherwise the noise behind y is renewed, wholly or in part, and a guided proposal turns it into y.
With W the weight of that proposal, as in `guided_proposals`, the ratio is

    W(z′, y′) L(z) / (W(z, y) L(z′)).

In either case, the caller multiplies the ratio by that of any terms which the system's Gaussian
observations leave out or only approximate.
"""

import math
from typing import NamedTuple

import numpy as np

from ..ctmc.segments import Segment, append, blank_segment, entry_at, grown, part
from ..jit.compilation import inline, kernel, loop, shared_kernel
from ..jit.streams import Stream
from ..kalman.filtering import fill_steps
from ..kalman.messages import fill_messages
from ..kalman.sampling import sample_forward
from ..linalg.arrays import JumpLaw, Path, SwitchingSystem
from ..linalg.matrix import vector_at, zero_matrix
from ..moves.blocks import Scan, count_held, hold_end, move_within
from ..moves.proposals import WHOLE_SERIES, Window, window_end, window_of
from ..moves.windows import Workspace, workspace_for
from .guided_proposals import GuidedProposal, propose_through
from .scheme import Scheme, log_jumps
from .transition import LinearTransition, LocalTransition, Transition, by_transition


class Effort(NamedTuple):
    """Says how wide the blocks of one pass are, and how much changes within each."""

    width: int  # the number of steps in a block
    scan: Scan  # the window moves in a block; one that is cut short gets its share of the windows
    kept: float  # the correlation of the new noise with the old; an exact draw of y keeps none


class Proposal(NamedTuple):
    """Holds a proposed path and y for all blocks, each of which can be accepted by itself."""

    path: Path
    states: np.ndarray  # (M, n)
    block_of: np.ndarray  # (M,) the block of each node; where two meet, the earlier one
    log_ratios: np.ndarray  # the log Metropolis-Hastings ratio of each block
    tally: np.ndarray  # the counts of the window moves


class _Buffers(NamedTuple):
    """Holds what all the blocks of one pass share."""

    work: Workspace
    moments: np.ndarray  # (M + 1, n + n²) workspace for the filtered moments of y
    drawn: GuidedProposal  # y, which starts as a copy of the present one, and its noise
    rates: np.ndarray  # the rates of the linear system, flattened
    effort: Effort


@inline
def _weigh_linear(
    transition: LinearTransition,
    system: SwitchingSystem,
    window: Window,
    path: Segment,
    buffers: _Buffers,
    rng: np.random.Generator,
) -> float:
    """Return 0, since an exact draw of y needs no weight."""
    return 0.0


@loop
def _redraw_linear(
    transition: LinearTransition,
    system: SwitchingSystem,
    window: Window,
    path: Segment,
    buffers: _Buffers,
    baseline: float,
    rng: np.random.Generator,
) -> float:
    """Draw y in a block from its conditional distribution under the system. Return 0."""
    size, work = system.dynamics.size, buffers.work
    states, noise, n_held = buffers.drawn.states, buffers.drawn.noise, count_held(system)
    low = window.start if window.free_start else window.start + 1
    for node in range(low, window.last + 1):
        for axis in range(len(size)):
            noise[node, axis] = rng.standard_normal()
    high = window.last + (window.free_end or n_held < len(size))
    end = vector_at(size, states, (window.last, 0))
    sample_forward(size, system.sites, work.steps, work.messages, low, high, noise, states)
    for axis in range(0 if window.free_end else n_held):
        states[window.last, axis] = end[axis]  # A draw meets the held values only to rounding.
    return 0.0


@loop
def _log_weight(
    scheme: Scheme,
    system: SwitchingSystem,
    window: Window,
    path: Segment,
    buffers: _Buffers,
    drawing: bool,
) -> float:
    """Draw y in a block from its noise, or else recover the noise, and return the log weight.

    If the rates are a function, the log-density of the jumps under the linear system is subtracted,
    since the window moves have taken that for their prior.
    """
    work, drawn, rates, entry = buffers.work, buffers.drawn, buffers.rates, 0
    total = propose_through(scheme, system.sites, work.messages, path, window, drawn, drawing)
    for node in range(window.start, window.last if scheme.by_state else 0):
        last = entry_at(path, entry, len(path.times), scheme.rows.times[node + 1])
        total -= log_jumps(scheme, rates, node * len(scheme.rates), path, node, entry, last)
        entry = last
    return total


@inline
def _weigh_local(
    transition: LocalTransition,
    system: SwitchingSystem,
    window: Window,
    path: Segment,
    buffers: _Buffers,
    rng: np.random.Generator,
) -> float:
    """Recover the noise behind the present y of a block, and return its log weight."""
    noise, kept = buffers.drawn.noise, buffers.effort.kept
    # Directions without variance have no noise to recover, and may have some afterwards.
    for node in range(window.start, window.last + 1):
        for axis in range(noise.shape[1]):
            noise[node, axis] = rng.standard_normal() if kept else 0.0
    return _log_weight(transition.scheme, system, window, path, buffers, False)


@inline
def _redraw_local(
    transition: LocalTransition,
    system: SwitchingSystem,
    window: Window,
    path: Segment,
    buffers: _Buffers,
    baseline: float,
    rng: np.random.Generator,
) -> float:
    """Renew a block's noise by an autoregressive step, and turn it into y.

    Return the log ratio, which is the new log weight minus `baseline`. NaN rejects the block.
    """
    noise, kept = buffers.drawn.noise, buffers.effort.kept
    renewed = math.sqrt(1.0 - kept**2)
    for node in range(window.start, window.last + 1):
        for axis in range(noise.shape[1]):
            noise[node, axis] = kept * noise[node, axis] + renewed * rng.standard_normal()
    weight = _log_weight(transition.scheme, system, window, path, buffers, True)
    return weight - baseline if abs(weight) < np.inf else np.nan


_weigh = by_transition(_weigh_linear, _weigh_local)
_redraw = by_transition(_redraw_linear, _redraw_local)


@loop
def _propose_block(
    transition: Transition,
    system: SwitchingSystem,
    adapted_rates: JumpLaw | None,
    window: Window,
    held: Segment,
    length: int,
    buffers: _Buffers,
    rng: np.random.Generator,
    tally: np.ndarray,
) -> tuple[int, float]:
    """Move one block's path, which is the first `length` entries of `held`, and redraw its y.

    Return the new length, and the log Metropolis-Hastings ratio.
    """
    size, work, states = system.dynamics.size, buffers.work, buffers.drawn.states
    (times, modes), (series, start, last, free_start, _) = part(held, 0, length), window
    fill_steps(system.dynamics, system.rows, times, modes, series, start, last, work.steps)
    hold_end(system, window, states, work.messages)
    fill_messages(size, system.sites, work.steps, start + (not free_start), last + 1, work.messages)
    old_weight = _weigh(transition, system, window, part(held, 0, length), buffers, rng)
    before = vector_at(size, states, (window.start, 0)), zero_matrix(size)
    width, (n_windows, tries, finest, widest), _ = buffers.effort
    if width < WHOLE_SERIES:
        n_windows = math.ceil(n_windows * (window.last - window.start + finest) / (width + finest))
    scan = Scan(n_windows, tries, finest, widest)
    length, gain = move_within(
        system, window, held, length, scan, work, buffers.moments, before, adapted_rates, rng, tally
    )
    path = part(held, 0, length)
    return length, _redraw(transition, system, window, path, buffers, old_weight + gain, rng)


@kernel
def propose_blocks(
    transition: Transition,
    system: SwitchingSystem,
    adapted_rates: JumpLaw | None,
    path: Path,
    states: np.ndarray,
    effort: Effort,
    max_entries: int,
    stream: Stream,
) -> Proposal:
    """Cut every series into blocks at a random offset, and propose a new path and y in each.

    `system` is the linear model, whose rows are the nodes of the transition. If `adapted_rates` has
    any rates, the window moves propose their jumps from those.
    """
    work = workspace_for(system, path, max_entries)
    return propose_with(transition, system, adapted_rates, path, states, effort, work, stream.rng)


@shared_kernel
def propose_with(
    transition: Transition,
    system: SwitchingSystem,
    adapted_rates: JumpLaw | None,
    path: Path,
    states: np.ndarray,
    effort: Effort,
    work: Workspace,
    rng: np.random.Generator,
) -> Proposal:
    """Do `propose_blocks` in a workspace, which may have the transitions along any earlier path."""
    rows, max_entries = system.rows, len(work.current.times)
    old, held = Segment(path.times, path.modes), blank_segment(max_entries)
    new, first = blank_segment(2 * max_entries), path.first.copy()
    no_tape = np.empty((0, 0))
    drawn = GuidedProposal(states.copy(), np.empty(states.shape), no_tape, no_tape)
    moments = np.empty((len(states) + 1, states.shape[1] * (1 + states.shape[1])))
    buffers = _Buffers(work, moments, drawn, system.law.rates.ravel(), effort)
    block_of, log_ratios = np.empty(len(states), np.int64), np.empty(len(states))
    count, n_blocks, tally = 0, 0, np.zeros(3)
    for series in range(len(first) - 1):
        first[series], entry, start = count, path.first[series], rows.first[series]
        block_of[start] = n_blocks
        while True:
            last = window_end(rows, series, start, effort.width, rng)
            window = window_of(rows, series, start, last)
            final = entry_at(old, entry, path.first[series + 1], rows.times[last])
            length = append(held, 0, old, entry, final + 1)
            length, log_ratios[n_blocks] = _propose_block(
                transition, system, adapted_rates, window, held, length, buffers, rng, tally
            )
            if count + length > len(new.times):
                new = grown(new, count, count + length)
            count = append(new, count, held, 0 if window.free_start else 1, length)
            for node in range(start + 1, last + 1):
                block_of[node] = n_blocks
            n_blocks += 1
            if window.free_end:
                break
            start, entry = last, final
    first[-1] = count
    proposed = Path(new.times[:count], new.modes[:count], first)
    return Proposal(proposed, drawn.states, block_of, log_ratios[:n_blocks], tally)
