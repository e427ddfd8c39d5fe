"""This module chooses the passes of block moves that make up one sweep for a `HybridSDE`.

Widths follow the lengths of visits to a mode, so a finer `dt` changes the cost of a sweep and not
its effect. A block that is too wide for a fresh draw of y keeps part of its noise.
"""

import math

import numpy as np

from pymc_ssde.chain.moves.block_moves import UNPINNED_SHARE, BlockMoves, can_pin
from pymc_ssde.kernels.ctmc.paths import jump_law
from pymc_ssde.kernels.hybrid.scheme import Scheme
from pymc_ssde.kernels.linalg.arrays import JumpLaw
from pymc_ssde.kernels.moves.proposals import WHOLE_SERIES
from pymc_ssde.kernels.moves.spacing import Spacing

_PASSES_FOR_PATH = 4  # The path, more than y, holds the parameters back.
_LEAST_TRIES, _MAX_TRIES = 10, 48  # With fewer, a block would spend most of its time on y.
_WIDTHS = -0.5, 0.5  # the range of a block's width over that of a visit, as powers of 4
# A pass for z serves y too if its blocks are narrower than those for y, but by less than this
# factor. It may be rejected more often, so a share of the sweeps have the pass for y anyway.
_WIDE_ENOUGH, _ANYWAY = 1 / 3, 0.25
_WHOLE_ACCEPTANCE = 0.35  # what the moves of whole series are tuned to
_LEAST_RENEWED = 1e-6
_EVENLY = 0.1  # the share of the added jumps that go to any mode, whatever the fitted rates


def sweep_hybrid(
    moves: BlockMoves, scheme: Scheme, spacing: Spacing, singular: bool, tune: bool
) -> None:
    """Make several passes for z and y, after one for y alone unless they serve as that.

    `spacing` is that of the scheme's nodes. `singular` says that some direction of y lacks noise.
    """
    memory, law, rng = moves.current.memory, moves.system.law, moves.rng
    process = moves.layout.process
    pinnable = not singular or can_pin(moves.system.dynamics, process.width)

    def adapted_rates(width: float) -> JumpLaw | None:
        return _boosted(law, spacing, width, rng) if scheme.by_state and process.is_hidden else None

    widest, per_gap = math.exp(memory.log_block_width), moves.steps_per_gap
    n_passes = _PASSES_FOR_PATH * process.is_hidden
    n_pinned = min(n_passes, 1) * pinnable if singular else n_passes
    n_pinned -= n_pinned > 0 and rng.random() < UNPINNED_SHARE
    widths = _widths(law, spacing, per_gap, n_pinned, rng)
    serves_y = any(_WIDE_ENOUGH * widest < width < widest for width in widths)
    if pinnable and (tune or not serves_y or rng.random() < _ANYWAY):
        moves.update_states(spacing.longest, tune, 2, adapted_rates(widest))
    if singular:  # A block may then be unable to meet its end.
        share = moves.update(WHOLE_SERIES, 0, math.exp(memory.log_renewed))
        renewed = memory.log_renewed + moves.learning_rate(tune) * (share - _WHOLE_ACCEPTANCE)
        memory.log_renewed = np.clip(renewed, math.log(_LEAST_RENEWED), 0.0)
    if widths:
        passes = [
            (width, min(int(_LEAST_TRIES + 2 * width / per_gap), _MAX_TRIES), widest / width)
            for width in widths
        ]
        moves.update_in_turn(passes, adapted_rates(widths[0]))
    if n_pinned < n_passes:
        renewed = (math.exp(memory.log_renewed) if singular else widest / spacing.longest) / 2
        tries = _MAX_TRIES ** rng.random(n_passes - n_pinned)
        passes = [(WHOLE_SERIES, int(own), renewed) for own in tries]
        moves.update_in_turn(passes, adapted_rates(WHOLE_SERIES))


def _widths(
    law: JumpLaw, spacing: Spacing, per_gap: int, count: int, rng: np.random.Generator
) -> list[float]:
    """Draw so many widths of about one visit to a random mode, and of at least two gaps."""
    exits = law.exits.mean(axis=0) * spacing.typical_gap
    visits = 1 / np.maximum(exits[rng.integers(len(exits), size=count)], 1 / spacing.longest)
    return np.maximum(visits * 4 ** rng.uniform(*_WIDTHS, count), 2 * per_gap).tolist()


def _boosted(law: JumpLaw, spacing: Spacing, width: float, rng: np.random.Generator) -> JumpLaw:
    """Return the linear model's rates, raised so that a block is often offered a jump."""
    mean = law.rates.mean(axis=0)
    shares = mean / np.maximum(mean.sum(axis=1, keepdims=True), 1e-300)
    shares += _EVENLY * (1 - np.eye(len(mean))) / len(mean)
    duration = min(width, spacing.longest) * spacing.typical_gap
    boost = 10 ** rng.uniform(-1, 0.5) / duration
    return jump_law(law.rates + boost * shares, law.init_probs)
