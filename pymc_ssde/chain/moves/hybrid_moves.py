"""Moving z and y of a `HybridSDE` in blocks of nodes, at fixed parameters."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_ssde.chain.moves.block_moves import can_pin, widened_sites
from pymc_ssde.chain.moves.linearisation import GuidedSampler
from pymc_ssde.chain.moves.route import Route
from pymc_ssde.chain.state.memory import OpenPoint
from pymc_ssde.kernels.ctmc.paths import jump_law
from pymc_ssde.kernels.hybrid.blocks import Effort, propose_hybrid_blocks
from pymc_ssde.kernels.linalg.arrays import JumpLaw, SwitchingSystem
from pymc_ssde.kernels.moves.adapted_proposals import NO_ADAPTED_RATES
from pymc_ssde.kernels.moves.blocks import splice
from pymc_ssde.kernels.moves.proposals import WHOLE_SERIES
from pymc_ssde.kernels.moves.spacing import spacing_of, visit_lengths
from pymc_ssde.kernels.moves.windows import OUT_OF_ROOM
from pymc_ssde.reading.singularities import is_singular

_PASSES_FOR_PATH, _MAX_TRIES = 5, 48  # The path, more than y, holds the parameters back.
_ACCEPTANCE, _WHOLE_ACCEPTANCE = 0.6, 0.35  # that blocks and whole series are tuned to
_UNPINNED_SHARE = 0.1
_LEAST_RENEWED = 1e-6
_EVENLY = 0.1  # of the jumps that a guide adds, which go where the rates have not been seen to


class BlockMoves:
    """Of `current`, and of its `states` at the nodes."""

    def __init__(
        self, route: Route, current: OpenPoint, states: np.ndarray, rng: np.random.Generator
    ) -> None:
        self._route, self._current, self._rng, self.states = route, current, rng, states
        assert route.process.hybrid is not None
        self._mesh = mesh = route.process.hybrid.mesh
        self._spacing = spacing_of(mesh.rows)
        self._per_gap = max(1, round(len(mesh.clock) / len(mesh.nodes)))

    def run(self, guided_sampler: GuidedSampler, tune: bool) -> None:
        """One pass serves y, in blocks as wide as often succeed. The others serve z."""
        route, memory, rng = self._route, self._current.memory, self._rng
        system, longest = guided_sampler.system(memory.linear), self._spacing.longest
        singular = is_singular(guided_sampler.scheme.diffusions).any()
        pinnable = not singular or can_pin(system.dynamics, route.process.n)
        rate = 3 / (10 + memory.block_sweeps) ** 0.6 * tune
        if pinnable:
            share = self._pass(guided_sampler, system, math.exp(memory.log_block_width), 2, 1.0)
            width = memory.log_block_width + rate * (share - _ACCEPTANCE)
            memory.log_block_width = np.clip(width, math.log(2), math.log(4 * longest))
        if singular:  # A block may then be unable to meet its end.
            share = self._pass(
                guided_sampler, system, WHOLE_SERIES, 0, math.exp(memory.log_renewed)
            )
            renewed = memory.log_renewed + rate * (share - _WHOLE_ACCEPTANCE)
            memory.log_renewed = np.clip(renewed, math.log(_LEAST_RENEWED), 0.0)
        widest = math.exp(memory.log_block_width)
        for turn in range(_PASSES_FOR_PATH * route.moves_path):
            if not pinnable or (singular and turn) or rng.random() < _UNPINNED_SHARE:
                renewed = math.exp(memory.log_renewed) if singular else widest / longest
                tries = int(_MAX_TRIES ** rng.random())
                self._pass(guided_sampler, system, WHOLE_SERIES, tries, renewed / 2)
                continue
            visit = visit_lengths(self._typical(system.law), self._spacing, rng.random(2))[1]
            width = max(visit * 4 ** rng.uniform(-1, 0.5), 2 * self._per_gap)
            tries = min(int(4 + 2 * width / self._per_gap), _MAX_TRIES)
            self._pass(guided_sampler, system, width, tries, widest / width)

    def reach_tails(self, guided_sampler_at: Callable[[OpenPoint], GuidedSampler]) -> None:
        """As in `block_moves`: move y around each row, under sites that are too wide."""
        current = self._current
        self._current = wide = widened_sites(current, self._rng)
        guided_sampler = guided_sampler_at(wide)
        self._pass(
            guided_sampler,
            guided_sampler.system(wide.memory.linear),
            2 * self._per_gap,
            0,
            1.0,
            False,
        )
        self._current, current.states = current, wide.states

    @staticmethod
    def _typical(law: JumpLaw) -> JumpLaw:
        return jump_law(law.rates.mean(axis=0, keepdims=True), law.init_probs)

    def _guide(self, law: JumpLaw, width: float) -> JumpLaw:
        """Rates by state, with so much more that a block is often offered a jump."""
        spacing, mean = self._spacing, law.rates.mean(axis=0)
        shares = mean / np.maximum(mean.sum(axis=1, keepdims=True), 1e-300)
        shares += _EVENLY * (1 - np.eye(len(mean))) / len(mean)
        duration = min(width, spacing.longest) * spacing.typical_gap
        boost = 10 ** self._rng.uniform(-1, 0.5) / duration
        return jump_law(law.rates + boost * shares, law.init_probs)

    def _pass(
        self,
        guided_sampler: GuidedSampler,
        system: SwitchingSystem,
        width: float,
        tries: int,
        renewed: float,
        counted: bool = True,
    ) -> float:
        """Returns the share of blocks accepted. `renewed` is that of the noise's variance."""
        route, current, rng, mesh = self._route, self._current, self._rng, self._mesh
        tries, kept = tries * route.moves_path, math.sqrt(max(1 - renewed, 0.0))
        backward = (
            self._guide(system.law, width)
            if tries and guided_sampler.scheme.by_state
            else NO_ADAPTED_RATES
        )
        effort = Effort(max(2, int(width + rng.random())), tries, self._per_gap, kept)
        capacity = route.storage.capacity(current)
        path, states, block_of, ratios, tally = propose_hybrid_blocks(
            guided_sampler.scheme,
            system,
            backward,
            current.path,
            self.states,
            effort,
            capacity,
            rng,
        )
        with np.errstate(invalid="ignore"):
            if route.approximated:
                proposed = replace(current, path=path, states=states[mesh.nodes])
                gains = route.log_weights(proposed) - route.log_weights(current)
                ratios = ratios + np.bincount(block_of[mesh.nodes], gains, len(ratios))
            accepted = ratios + rng.standard_exponential(len(ratios)) > 0
        changed, memory = accepted[block_of], current.memory
        merged = splice(mesh.rows, current.path, path, changed)
        memory.windows += tally
        memory.blocks += counted * np.array([len(accepted), accepted.sum()])
        if len(merged.times) > capacity:
            memory.windows[OUT_OF_ROOM] += 1
        else:
            current.path, self.states = merged, np.where(changed[:, None], states, self.states)
            current.states = self.states[mesh.nodes]
        return float(accepted.mean())
