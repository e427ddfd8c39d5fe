"""Moves for terms that the sites leave out or only approximate: propose in blocks, then correct."""

import numpy as np

from pymc_ssde.kernels.blocks import propose_blocks, splice
from pymc_ssde.kernels.paths import modes_at_rows
from pymc_ssde.kernels.proposals import WHOLE_SERIES
from pymc_ssde.kernels.structures import Dynamics, Path, System
from pymc_ssde.kernels.windows import OUT_OF_ROOM
from pymc_ssde.steps.process_view import Draft, ProcessView
from pymc_ssde.steps.reading.singularities import is_singular
from pymc_ssde.steps.spacing import Spacing

_BLOCK_PASSES = 3
_UNPINNED_SHARE = 0.1
_BLOCK_ACCEPTANCE = 0.6  # what the widest blocks are tuned to
_MAX_TRIES_PER_BLOCK = 24
_MAX_JUDGED_BLOCKS = 16  # per pass, where each needs its own evaluation of the whole model
_WIDENINGS = 2.0, 16.0  # the range of factors on the sites' spread, in the pass for the tails


def _can_pin(dynamics: Dynamics) -> bool:
    """Whether y has a density at the end of a block: noise reaches all directions or none."""
    n = len(dynamics.size)
    A, D = (
        dynamics.coefficients[:, at].reshape(-1, n, n) for at in (slice(n * n), slice(-n * n, None))
    )
    A = A / np.maximum(np.abs(A).max(axis=(1, 2), keepdims=True), 1e-300)
    reached = D
    for _ in range(n - 1):
        reached = D + A @ reached @ A.mT
    noisy = reached[reached.any(axis=(1, 2))]
    return len(noisy) > 0 and not is_singular(noisy).any()


class BlockSampler:
    """Adds its window moves to the tally `windows`, and (proposed, accepted) to `blocks`."""

    def __init__(
        self, view: ProcessView, spacing: Spacing, windows: np.ndarray, blocks: np.ndarray
    ) -> None:
        self._view, self._spacing, self._windows, self._blocks = view, spacing, windows, blocks
        self._sweeps, self._log_width = 0, np.log(16.0)

    def sweep(self, draft: Draft, system: System, rng: np.random.Generator, tune: bool) -> None:
        view, pinnable = self._view, _can_pin(system.dynamics)
        self._sweeps += 1
        weights = view.log_weights(draft.point, draft.path, draft.states)
        for turn in range(_BLOCK_PASSES):
            width, tries = self._plan(system, turn, pinnable, rng)
            accepted, tally = self._move(draft, system, weights, width, tries, rng)
            self._blocks += tally
            if tune and pinnable and turn == 0:
                change = (accepted.mean() - _BLOCK_ACCEPTANCE) * 3 / (10 + self._sweeps) ** 0.6
                limits = np.log(2), np.log(4 * self._spacing.longest)
                self._log_width = np.clip(self._log_width + change, *limits)
        if pinnable and view.likelihood is not None:
            self._reach_tails(draft, rng)

    def _reach_tails(self, draft: Draft, rng: np.random.Generator) -> None:
        """Move y at every other row, under sites that are too wide.

        The tails of a likelihood such as Student's are far heavier than a site's. Fitted sites
        alone would hardly ever propose them, and then hardly ever get away again.
        """
        view = self._view
        with view.widened_sites(np.exp(rng.uniform(*np.log(_WIDENINGS)))):
            system = view.system(draft)
            weights = view.log_weights(draft.point, draft.path, draft.states)
            self._move(draft, system, weights, width=2, tries=0, rng=rng)

    def _plan(
        self, system: System, turn: int, pinnable: bool, rng: np.random.Generator
    ) -> tuple[int, int]:
        """The width of the blocks, and the number of window moves in each.

        The first pass serves y, with the widest blocks that are often accepted. The others serve
        z, with blocks about as wide as a visit. Whole series come up now and then, since pinning
        y can freeze a stretch that no noise reaches.
        """
        width, tries = np.exp(self._log_width), 2
        if not pinnable:
            width, tries = WHOLE_SERIES, int(rng.integers(_MAX_TRIES_PER_BLOCK))
        elif turn > 0:
            visit = self._spacing.visit_lengths(system.law, rng)[1]
            width = min(width, visit * 4 ** rng.uniform(-0.5, 0.5))
            tries = min(2 + int(width), _MAX_TRIES_PER_BLOCK)
            if rng.random() < _UNPINNED_SHARE:
                width, tries = WHOLE_SERIES, int(rng.integers(4))
        if self._view.across_rows is not None:
            tries = int(rng.integers(tries)) + 1 if tries else 1
        return max(2, int(width + rng.random())), tries if self._view.moves_path else 0

    def _move(
        self,
        draft: Draft,
        system: System,
        weights: np.ndarray,
        width: int,
        tries: int,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """One pass, which updates the draft and its `weights`.

        Returns the blocks that the weights accepted, and the tally of those proposed and taken.
        """
        view, noise = self._view, rng.standard_normal(draft.states.shape)
        room = view.max_entries or 2 * len(draft.path.times)
        path, states, block_of, tally = propose_blocks(
            system, draft.path, draft.states, noise, width, tries, room, rng
        )
        self._windows += tally
        proposed = view.log_weights(draft.point, path, states)
        slack = np.bincount(block_of, proposed - weights)
        taken = accepted = slack + rng.standard_exponential(len(slack)) > 0
        counted = np.ones(len(slack), bool)
        if view.across_rows is not None and tries > 0:
            taken, counted = self._judge_in_turn(draft, path, block_of, accepted, rng)
        if view.likelihood is None:
            # A block that leaves z at the rows alone puts nothing to the test.
            old, new = (modes_at_rows(own, view.process.rows) for own in (draft.path, path))
            counted &= np.bincount(block_of, old != new) > 0
        rows = taken[block_of]
        merged = splice(view.process.rows, draft.path, path, rows)
        if view.moves_path and len(merged.times) > view.max_entries:
            self._windows[OUT_OF_ROOM] += 1
            return accepted, np.array([counted.sum(), 0])
        draft.path, weights[rows] = merged, proposed[rows]
        draft.states = np.where(rows[:, None], states, draft.states)
        return accepted, np.array([counted.sum(), taken[counted].sum()])

    def _judge_in_turn(
        self,
        draft: Draft,
        path: Path,
        block_of: np.ndarray,
        offered: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Accept some of the offered blocks, one by one, on the terms that tie rows together.

        Returns those, and all that had their turn.
        """
        view, (accepted, judged) = self._view, np.zeros((2, len(offered)), bool)

        def log_density() -> float:
            assert view.across_rows is not None
            merged = splice(view.process.rows, draft.path, path, accepted[block_of])
            if len(merged.times) > view.max_entries:
                self._windows[OUT_OF_ROOM] += 1
                return -np.inf
            return float(view.across_rows(view.showing(draft.point, merged)).sum())

        current = log_density()
        for block in rng.permutation(len(offered))[:_MAX_JUDGED_BLOCKS]:
            judged[block] = True
            if offered[block]:
                accepted[block] = True
                candidate = log_density()
                accepted[block] = candidate + rng.standard_exponential() >= current
                current = candidate if accepted[block] else current
        return accepted, judged
