"""Joint proposals for z and y in blocks of nodes, as in `moves.blocks`, but by true steps.

In each block, window moves that are reversible under the linear model change the path. The noise
behind y is then renewed, wholly or in part, and a walk turns it into y. What is left to judge is
the walk's weight, over the linear model's own density of the path and the block's data.
"""

import math
from typing import NamedTuple

import numpy as np

from ..ctmc.segments import Segment, append, blank_segment, entry_at, grown, part
from ..jit.compilation import kernel, loop
from ..kalman.messages import clear_message, fill_messages, pin_message
from ..linalg.arrays import JumpLaw, Path, SwitchingSystem
from ..linalg.matrix import store, vector_at, zero_matrix
from ..moves.blocks import move_within
from ..moves.proposals import Window, window_end, window_of
from ..moves.windows import Workspace, workspace_for
from .guided_proposals import GuidedProposal, proposal_without_tape, propose_through
from .scheme import Scheme, log_jumps


class Effort(NamedTuple):
    width: int  # of a block, in steps
    tries: int  # window moves in each
    finest: int  # the least width of a window
    kept: float  # the correlation of the new noise with the old


class Proposal(NamedTuple):
    path: Path
    states: np.ndarray
    block_of: np.ndarray  # for each node; where two meet, the earlier one
    log_ratios: np.ndarray  # of acceptance, by block
    tally: np.ndarray  # of the window moves


@loop
def _log_weight(
    scheme: Scheme,
    system: SwitchingSystem,
    rates: np.ndarray,
    path: Segment,
    block: Window,
    work: Workspace,
    guided: GuidedProposal,
    drawing: bool,
) -> float:
    """Of a walk, over the linear model's density of the jumps if that is not the true one."""
    size, low, entry = scheme.size, block.start + (not block.free_start), 0
    fill_messages(size, system.sites, work.steps, low, block.last + 1, work.messages)
    total = propose_through(scheme, system.sites, work.messages, path, block, guided, drawing)
    for node in range(block.start, block.last if scheme.by_state else 0):
        last = entry_at(path, entry, len(path.times), scheme.rows.times[node + 1])
        total -= log_jumps(scheme, rates, node * len(scheme.rates), path, node, entry, last)
        entry = last
    return total


@kernel
def propose_hybrid_blocks(
    scheme: Scheme,
    system: SwitchingSystem,
    backward: JumpLaw,
    path: Path,
    states: np.ndarray,
    effort: Effort,
    max_entries: int,
    rng: np.random.Generator,
) -> Proposal:
    """`system` is the linear model on the nodes. A `backward` that has rates proposes the jumps."""
    size, rows, work = scheme.size, system.rows, workspace_for(system, path, max_entries)
    old, held = Segment(path.times, path.modes), blank_segment(max_entries)
    new, first = blank_segment(2 * max_entries), path.first.copy()
    noise, rates = np.empty(states.shape), system.law.rates.ravel()
    guided, renewed = proposal_without_tape(states.copy(), noise), math.sqrt(1.0 - effort.kept**2)
    block_of, log_ratios = np.empty(len(states), np.int64), np.empty(len(states))
    count, n_blocks, tally, moves = 0, 0, np.zeros(3), (effort.tries, effort.finest)
    for series in range(len(first) - 1):
        first[series], entry, start = count, path.first[series], rows.first[series]
        block_of[start] = n_blocks
        while True:
            last = window_end(rows, series, start, effort.width, rng)
            block = window_of(rows, series, start, last)
            final = entry_at(old, entry, path.first[series + 1], rows.times[last])
            length = append(held, 0, old, entry, final + 1)
            if block.free_end:
                clear_message(size, work.messages, last)
            else:
                pin_message(size, work.messages, last, vector_at(size, states, (last, 0)))
            # Directions without variance have no noise to recover, and may have some afterwards.
            for node in range(start, last + 1):
                for axis in range(len(size)):
                    noise[node, axis] = rng.standard_normal() if effort.kept else 0.0
            own = part(held, 0, length)
            standing = _log_weight(scheme, system, rates, own, block, work, guided, False)
            before = vector_at(size, states, (start, 0)), zero_matrix(size)
            length, gain = move_within(
                system, block, held, length, moves, work, before, backward, rng, tally
            )
            for node in range(start, last + 1):
                store(vector_at(size, noise, (node, 0)) * effort.kept, noise, (node, 0))
                for axis in range(len(size)):
                    noise[node, axis] += renewed * rng.standard_normal()
            own = part(held, 0, length)
            offered = _log_weight(scheme, system, rates, own, block, work, guided, True)
            log_ratios[n_blocks] = offered - gain - standing if abs(offered) < np.inf else np.nan
            if count + length > len(new.times):
                new = grown(new, count, count + length)
            count = append(new, count, held, 0 if block.free_start else 1, length)
            for node in range(start + 1, last + 1):
                block_of[node] = n_blocks
            n_blocks += 1
            if block.free_end:
                break
            start, entry = last, final
    first[-1] = count
    proposed = Path(new.times[:count], new.modes[:count], first)
    return Proposal(proposed, guided.states, block_of, log_ratios[:n_blocks], tally)
