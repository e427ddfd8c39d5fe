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
from pymc_ssde.kernels.moves.spacing import Spacing, visit_lengths

_PASSES_FOR_PATH, _MAX_TRIES = 5, 48  # The path, more than y, holds the parameters back.
_WHOLE_ACCEPTANCE = 0.35  # what the moves of whole series are tuned to
_LEAST_RENEWED = 1e-6
_EVENLY = 0.1  # the share of the added jumps that go to any mode, whatever the fitted rates


def sweep_hybrid(
    moves: BlockMoves, scheme: Scheme, spacing: Spacing, singular: bool, tune: bool
) -> None:
    """Make a pass for y, and then several for z.

    `spacing` is that of the scheme's nodes. `singular` says that some direction of y lacks noise.
    """
    memory, law, rng = moves.current.memory, moves.system.law, moves.rng
    process = moves.layout.process
    pinnable = not singular or can_pin(moves.system.dynamics, process.width)

    def adapted_rates(width: float) -> JumpLaw | None:
        return _boosted(law, spacing, width, rng) if scheme.by_state and process.is_hidden else None

    if pinnable:
        rates = adapted_rates(math.exp(memory.log_block_width))
        moves.update_states(spacing.longest, tune, 2, rates)
    if singular:  # A block may then be unable to meet its end.
        share = moves.update(WHOLE_SERIES, 0, math.exp(memory.log_renewed))
        renewed = memory.log_renewed + moves.learning_rate(tune) * (share - _WHOLE_ACCEPTANCE)
        memory.log_renewed = np.clip(renewed, math.log(_LEAST_RENEWED), 0.0)
    widest, per_gap = math.exp(memory.log_block_width), moves.steps_per_gap
    typical = jump_law(law.rates.mean(axis=0, keepdims=True), law.init_probs)
    for turn in range(_PASSES_FOR_PATH * process.is_hidden):
        if not pinnable or (singular and turn) or rng.random() < UNPINNED_SHARE:
            width, tries = WHOLE_SERIES, int(_MAX_TRIES ** rng.random())
            renewed = (math.exp(memory.log_renewed) if singular else widest / spacing.longest) / 2
        else:
            visit = visit_lengths(typical, spacing, rng.random(2))[1]
            width = max(visit * 4 ** rng.uniform(-1, 0.5), 2 * per_gap)
            tries, renewed = min(int(4 + 2 * width / per_gap), _MAX_TRIES), widest / width
        moves.update(width, tries, renewed, adapted_rates(width))


def _boosted(law: JumpLaw, spacing: Spacing, width: float, rng: np.random.Generator) -> JumpLaw:
    """Return the linear model's rates, raised so that a block is often offered a jump."""
    mean = law.rates.mean(axis=0)
    shares = mean / np.maximum(mean.sum(axis=1, keepdims=True), 1e-300)
    shares += _EVENLY * (1 - np.eye(len(mean))) / len(mean)
    duration = min(width, spacing.longest) * spacing.typical_gap
    boost = 10 ** rng.uniform(-1, 0.5) / duration
    return jump_law(law.rates + boost * shares, law.init_probs)
