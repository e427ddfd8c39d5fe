"""This module moves z and y in blocks, by Metropolis-Hastings, at fixed parameters.

It serves every model that a linear Gaussian system only approximates. `kernels.hybrid.blocks`
proposes all blocks under that system, and gives each the ratio r that corrects for the dynamics. A
block is accepted with the probability

    min(1, r · w(new) / w(old)),

where w is the true likelihood of its rows over that of their fitted Gaussian sites. Terms that tie
rows together are then applied in a second stage of acceptance, one block at a time.

An exposure may meet several blocks, which are then not independent. They are judged in separate
*turns*, each given what the earlier turns took. That is valid since the proposal in a block depends
on nothing but that block and its two ends, which no other block changes.

`BlockMoves` makes one such pass. `move_in_blocks` chooses the passes of a sweep for a linear SDE,
and `kernels.hybrid.planning` chooses them for a nonlinear one.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from pymc_ssde.chain.likelihood.combined import ProcessLikelihood
from pymc_ssde.chain.state.layout import Layout
from pymc_ssde.chain.state.memory import OpenPoint, ProcessMemory
from pymc_ssde.kernels.ctmc.paths import modes_at_rows
from pymc_ssde.kernels.hybrid.blocks import Effort, Proposal, propose_blocks
from pymc_ssde.kernels.hybrid.transition import LINEAR, LocalTransition, Transition
from pymc_ssde.kernels.jit.streams import stream_of
from pymc_ssde.kernels.linalg.arrays import JumpLaw, Path, SwitchingSystem
from pymc_ssde.kernels.moves.adapted_proposals import NO_ADAPTED_RATES
from pymc_ssde.kernels.moves.blocks import UNPINNED_SHARE, Scan, can_pin, splice
from pymc_ssde.kernels.moves.proposals import WHOLE_SERIES
from pymc_ssde.kernels.moves.spacing import visit_lengths
from pymc_ssde.kernels.moves.windows import OUT_OF_ROOM
from pymc_ssde.reading.terms import Kind

_PASSES_FOR_PATH, _MAX_TRIES = 2, 24  # in a sweep of a linear SDE, and in one of its blocks
_ACCEPTANCE = 0.6  # what the widest blocks are tuned to
_MAX_JUDGED_BLOCKS = 16  # per pass, where each needs its own evaluation of the whole model
_MAX_TURNS = 24  # per pass; if an exposure meets more blocks than that, some are not judged
_WIDENINGS = 2.0, 16.0  # the range of factors on the sites' spread, in the pass for the tails


def learning_rate(memory: ProcessMemory) -> float:
    """Return the step size of the stochastic approximation that tunes the passes."""
    return 3 / (10 + memory.block_sweeps) ** 0.6


def tune_block_width(memory: ProcessMemory, share: float, longest: int) -> None:
    """Tune the width of the blocks for y on the share of them that one pass accepted.

    `longest` is the number of steps in the longest series.
    """
    width = memory.log_block_width + learning_rate(memory) * (share - _ACCEPTANCE)
    memory.log_block_width = min(max(width, math.log(2)), math.log(4 * longest))


def _spans(likelihood: ProcessLikelihood, nodes: np.ndarray) -> np.ndarray | None:
    """Return the first and the last node on whose block the log weight of each row depends.

    `nodes` has the node of each row. The result is None if those two are always the same. The node
    at which an exposure starts does not count, since it is held if a block ends there.
    """
    terms = likelihood.layout.terms
    if not terms.of_kind(Kind.BY_EXPOSURE):
        return None
    low, high = np.minimum(np.roll(nodes, 1) + 1, nodes), nodes[terms.process.timeline.reach]
    return np.stack([low, high]) if (low < high).any() else None


class BlockMoves:
    """Updates the path and y of `current` in passes over blocks of nodes.

    `system` is the linear model on the nodes of the transition, and `states` is y at those nodes.
    """

    def __init__(
        self,
        likelihood: ProcessLikelihood,
        current: OpenPoint,
        transition: Transition,
        system: SwitchingSystem,
        states: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self.likelihood, self.layout = likelihood, likelihood.layout
        self.current, self.transition = current, transition
        self.system, self.states, self.rng = system, states, rng
        self._row_nodes: np.ndarray | slice = slice(None)
        # With None, the kernel for a linear SDE is compiled without the adapted proposals.
        self._no_adapted_rates: JumpLaw | None = None
        if isinstance(transition, LocalTransition):
            self._row_nodes, self._no_adapted_rates = transition.nodes, NO_ADAPTED_RATES
        self.steps_per_gap = max(1, round(len(states) / len(self.layout.process.rows.times)))
        self._spans = _spans(likelihood, np.arange(len(states))[self._row_nodes])
        self._log_weights: np.ndarray | None = None  # log w of each row, kept from pass to pass
        current.states = states[self._row_nodes]

    @property
    def needs_no_judging(self) -> bool:
        """Tell whether the ratio that comes with a proposed block is all that decides on it."""
        likelihood = self.likelihood
        return likelihood.is_exact and not likelihood.across_terms and self._spans is None

    def update(self, width: float, tries: int) -> float:
        """Make a pass with a fresh y in blocks of about `width` steps, and `tries` moves of z."""
        return self.make_pass(self._effort(width, tries), self._no_adapted_rates)

    def make_pass(self, effort: Effort, adapted_rates: JumpLaw | None) -> float:
        """Make one pass, and return the share of the blocks that passed the first stage.

        Its window moves propose from the `adapted_rates`, if there are any.
        """
        share, counts = self._pass(effort, adapted_rates)
        self.current.memory.blocks += counts
        return share

    def reach_tails(self, system_at: Callable[[OpenPoint], SwitchingSystem]) -> None:
        """Move y in blocks of two gaps, under sites that are too wide.

        The tails of a likelihood such as Student's are far heavier than a site's. Fitted sites
        alone would hardly ever propose them, and then hardly ever get away again. `system_at` gives
        the linear model for a point that has other sites.
        """
        current, rng = self.current, self.rng
        sites = current.memory.sites.widened(np.exp(rng.uniform(*np.log(_WIDENINGS))))
        wide = replace(current, memory=replace(current.memory, sites=sites))
        moves = BlockMoves(
            self.likelihood, wide, self.transition, system_at(wide), self.states, rng
        )
        moves._pass(self._effort(2 * self.steps_per_gap, 0), self._no_adapted_rates)
        current.path, current.states, self.states = wide.path, wide.states, moves.states
        self._log_weights = None

    def _effort(self, width: float, tries: int) -> Effort:
        """Return the arguments of `update` as kernels take them, with the width rounded."""
        finest, longest = self.steps_per_gap, self.steps_per_gap * self.layout.spacing.longest
        if longest < width < WHOLE_SERIES:  # Such a block is cut short, and gets only its share.
            tries = round(tries * (width + finest) / (longest + finest))
        scan = Scan(tries * self.layout.process.is_hidden, 1, finest, WHOLE_SERIES)
        return Effort(max(2, int(width + self.rng.random())), scan, 0.0)

    def _pass(self, effort: Effort, rates: JumpLaw | None) -> tuple[float, np.ndarray]:
        """Do `make_pass`, and also return how many blocks were put to the test and were taken."""
        current = self.current
        capacity, stream = self.layout.storage.capacity(current), stream_of(self.rng)
        proposal = propose_blocks(
            self.transition, self.system, rates, current.path, self.states, effort, capacity, stream
        )
        current.memory.windows += proposal.tally
        moved = effort.scan.n_windows > 0
        if self._spans is None:
            every, owners = (
                np.ones(len(proposal.log_ratios), bool),
                proposal.block_of[self._row_nodes],
            )
            totals = self._turn(proposal, every, owners, capacity, moved)
        else:
            turns = self._turns(proposal)
            totals = np.sum([self._turn(proposal, *turn, capacity, moved) for turn in turns], 0)
        return float(totals[0] / totals[1]), totals[2:]

    def _turns(self, proposal: Proposal) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield flags for the blocks of each turn, and the one among them that each row meets.

        A row that meets none gets any block.
        """
        assert self._spans is not None
        (low, high), blocks = proposal.block_of[self._spans], np.arange(len(proposal.log_ratios))
        count = int((high - low).max()) + 1
        turns = self.rng.permutation(count)[:_MAX_TURNS] if count > _MAX_TURNS else range(count)
        for turn in turns:
            yield blocks % count == turn, np.minimum(low + (turn - low) % count, high)

    def _turn(
        self,
        proposal: Proposal,
        judged: np.ndarray,
        owners: np.ndarray,
        capacity: int,
        path_moved: bool,
    ) -> np.ndarray:
        """Accept or reject the blocks that are `judged`, of which each row meets at most one.

        That one is among the `owners`. Return how many blocks passed the first stage, how many were
        judged, how many were put to the test, and how many of those were taken.
        """
        likelihood, current, log_ratios = self.likelihood, self.current, proposal.log_ratios
        if not likelihood.is_exact:
            path, states = proposal[:2] if judged.all() else self._merged(proposal, judged)
            proposed = OpenPoint(current.point, path, states[self._row_nodes], current.memory)
            with np.errstate(invalid="ignore"):
                if self._log_weights is None:
                    self._log_weights = likelihood.log_ratio(current)
                old, new = self._log_weights, likelihood.log_ratio(proposed)
                log_ratios = log_ratios + np.bincount(owners, new - old, len(log_ratios))
        taken = accepted = judged & (log_ratios + self.rng.standard_exponential(len(judged)) > 0)
        tested = judged
        if likelihood.across_terms:
            taken, tested = self._judge_singly(proposal, judged, accepted, path_moved)
        path, states = self._merged(proposal, taken)
        if fits := len(path.times) <= capacity:
            current.path, self.states, current.states = path, states, states[self._row_nodes]
            if not likelihood.is_exact:
                self._log_weights = np.where(taken[owners], new, old)
        current.memory.windows[OUT_OF_ROOM] += not fits
        counted = accepted, judged, tested, taken & tested & fits
        return np.array([np.count_nonzero(flags) for flags in counted])

    def _merged(self, proposal: Proposal, taken: np.ndarray) -> tuple[Path, np.ndarray]:
        """Return the current path and y, with those of the proposal in the blocks `taken`."""
        changed = taken[proposal.block_of]
        path = splice(self.system.rows, self.current.path, proposal.path, changed)
        return path, np.where(changed[:, None], proposal.states, self.states)

    def _judge_singly(
        self, proposal: Proposal, judged: np.ndarray, offered: np.ndarray, path_moved: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Accept some of the offered blocks, one by one, on the terms that tie rows together.

        Return flags for the blocks that are taken, and for those among the `judged` that were put
        to any test.
        """
        layout, current, rows, rng = self.layout, self.current, self.system.rows, self.rng
        taken, tested = np.zeros((2, len(offered)), bool)

        def log_density() -> float:
            merged = splice(rows, current.path, proposal.path, taken[proposal.block_of])
            if len(merged.times) > layout.storage.capacity(current):
                current.memory.windows[OUT_OF_ROOM] += 1
                return -np.inf
            return float(self.likelihood.across_rows(layout.showing(current.point, merged)).sum())

        if path_moved:
            standing = log_density()
            for block in rng.permutation(np.flatnonzero(judged))[:_MAX_JUDGED_BLOCKS]:
                tested[block] = True
                if offered[block]:
                    taken[block] = True
                    candidate = log_density()
                    taken[block] = candidate + rng.standard_exponential() >= standing
                    standing = candidate if taken[block] else standing
        else:  # These terms depend on the path alone, so they have nothing to judge.
            taken, tested = offered, judged.copy()
        if self.likelihood.is_exact:
            # A block that leaves z at the rows alone puts nothing to the test.
            old, new = (modes_at_rows(own, rows) for own in (current.path, proposal.path))
            tested &= np.bincount(proposal.block_of, old != new) > 0
        return taken, tested


def move_in_blocks(
    likelihood: ProcessLikelihood,
    current: OpenPoint,
    system: SwitchingSystem,
    rng: np.random.Generator,
    tune: bool,
) -> None:
    """Make one sweep of block moves for a linear SDE: a pass for y, and then passes for z."""
    memory, layout = current.memory, likelihood.layout
    moves = BlockMoves(likelihood, current, LINEAR, system, current.states, rng)
    pinnable = not layout.indices.diffuses or can_pin(system.dynamics, layout.process.width)
    memory.block_sweeps += 1

    def thinned(tries: int) -> int:
        """Return fewer tries if rows are tied, since those terms often reject a large change."""
        if not likelihood.across_terms:
            return tries
        return int(rng.integers(tries)) + 1 if tries else 1

    if pinnable:
        share = moves.update(math.exp(memory.log_block_width), thinned(2))
        if tune:
            tune_block_width(memory, share, layout.spacing.longest)
    for _ in range(_PASSES_FOR_PATH + (not pinnable)):
        widest = math.exp(memory.log_block_width) if pinnable else None
        width, tries = _blocks_for_path(layout, system, widest, rng)
        moves.update(width, thinned(tries))
    if pinnable and likelihood.replaced:
        moves.reach_tails(likelihood.system)


def _blocks_for_path(
    layout: Layout, system: SwitchingSystem, widest: float | None, rng: np.random.Generator
) -> tuple[float, int]:
    """Return a width of about one visit to a mode, and the number of window moves in a block.

    Whole series come up now and then, since holding y can freeze a part of the path that no noise
    reaches. They always do if `widest` is None.
    """
    if widest is None:
        return WHOLE_SERIES, int(rng.integers(_MAX_TRIES))
    visit = visit_lengths(system.law, layout.spacing, rng.random(2))[1]
    width = min(widest, visit * 4 ** rng.uniform(-0.5, 0.5))
    if rng.random() < UNPINNED_SHARE:
        return WHOLE_SERIES, int(rng.integers(4))
    return width, min(2 + int(width), _MAX_TRIES)
