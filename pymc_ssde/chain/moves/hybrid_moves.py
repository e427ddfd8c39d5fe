"""This module makes and tunes the passes of block moves for a `HybridSDE`.

`kernels.hybrid.planning` chooses the passes of each sweep. Tuning fits their widths to the share of
the blocks that is accepted, and the more of them are rejected, the more passes a sweep makes.
"""

import math

import numpy as np

from pymc_ssde.chain.moves.block_moves import BlockMoves, learning_rate, tune_block_width
from pymc_ssde.chain.state.jump_record import can_adapt
from pymc_ssde.chain.state.layout import Layout
from pymc_ssde.chain.state.memory import OpenPoint, ProcessMemory
from pymc_ssde.kernels.hybrid.passes import make_passes
from pymc_ssde.kernels.hybrid.planning import FOR_WHOLE_Y, FOR_Y, FOR_Z, Plan, plan_passes
from pymc_ssde.kernels.hybrid.scheme import Scheme
from pymc_ssde.kernels.hybrid.transition import LocalTransition
from pymc_ssde.kernels.jit.streams import stream_of
from pymc_ssde.kernels.linalg.arrays import Path
from pymc_ssde.kernels.moves.spacing import spacing_of
from pymc_ssde.ops.hybrid import Hybrid

_ACCEPTANCE, _WHOLE_ACCEPTANCE = 0.73, 0.35  # what blocks for z, and whole series, are tuned to
_MOST_PASSES, _UNMOVED = 3, 0.05  # Passes are added until at most this share is always rejected.
# These shares of the sweeps have a pass for y in any case. So have all of the earliest in tuning.
_ANYWAY, _ANYWAY_IN_TUNING, _EARLIEST = 0.05, 0.15, 60
_LEAST_RENEWED = 1e-6


class HybridPasses:
    """Plans, makes and tunes the passes for one `HybridSDE`, with the memory of any chain."""

    def __init__(self, layout: Layout, hybrid: Hybrid) -> None:
        self._layout, self._process, self._hybrid = layout, layout.process, hybrid
        self._spacing, self._gaps = spacing_of(hybrid.mesh.rows), hybrid.mesh.gaps()
        self._per_gap = max(1, round(len(self._gaps) / len(hybrid.mesh.nodes)))
        self._noise_nodes = hybrid.noise_nodes()

    def transition(self, scheme: Scheme) -> LocalTransition:
        """Return the true steps, against which blocks from the linear model are judged.

        That model has the true rates unless they depend on y, so the steps can leave those out.
        """
        field, function = self._hybrid.field, scheme.field
        if field.has_rates and not field.rates_use_state:
            function = function._replace(address=function.drift_address)
            scheme = scheme._replace(field=function, by_state=False)
        return LocalTransition(scheme, self._hybrid.mesh.nodes)

    def plan(self, current: OpenPoint, tune: bool) -> Plan:
        """Return what the kernels need to know in order to choose the passes of a sweep."""
        memory, field, moves_path = current.memory, self._hybrid.field, self._process.is_hidden
        in_tuning = _ANYWAY_IN_TUNING if memory.block_sweeps > _EARLIEST else 1.0
        # Without parameters a draw is a single sweep, which must then do all that it can.
        rejected = 1 - memory.path_acceptance if memory.has_parameters else 1.0
        return Plan(
            spacing=self._spacing,
            per_gap=self._per_gap,
            moves_path=bool(moves_path),
            boosts=bool(field.by_state),
            n_axes=field.width,
            noise_nodes=self._noise_nodes,
            max_entries=self._layout.storage.capacity(current),
            y_width=math.exp(memory.log_block_width),
            y_chance=in_tuning if tune else _ANYWAY,
            whole_renewed=math.exp(memory.log_renewed),
            z_width=math.exp(memory.log_path_width),
            n_passes=1 + sum(int(rejected**n > _UNMOVED) for n in range(1, _MOST_PASSES)),
            gaps=self._gaps,
            fitted=memory.jump_record.fitted,
            factors=memory.jump_record.factors,
        )

    def make(self, moves: BlockMoves, tune: bool) -> None:
        """Make the passes of one sweep, in one kernel unless other terms must judge the blocks."""
        current, transition, system = moves.current, moves.transition, moves.system
        assert isinstance(transition, LocalTransition)
        memory, counts, stream = current.memory, np.zeros((4, 2)), stream_of(moves.rng)
        given = memory.linear.points, system, self.plan(current, tune)
        if moves.needs_no_judging:
            current.path, moves.states = make_passes(
                transition, *given, current.path, moves.states, memory.windows, counts, stream
            )
            current.states = moves.states[transition.nodes]
            memory.blocks += counts.sum(axis=0)
        else:
            for purpose, effort, rates in plan_passes(transition.scheme, *given, stream):
                counts[purpose] += 1, moves.make_pass(effort, rates)
        if tune:
            self.learn(memory, current.path, counts, system.law.rates)

    def learn(
        self, memory: ProcessMemory, path: Path, counts: np.ndarray, rates: np.ndarray
    ) -> None:
        """Tune on a sweep's path, its `counts` of blocks and the linear model's `rates`."""
        longest, rate = self._spacing.longest, learning_rate(memory)
        shares = {key: taken / made for key, (made, taken) in enumerate(counts.tolist()) if made}
        if FOR_Y in shares:
            tune_block_width(memory, shares[FOR_Y], longest)
        if FOR_WHOLE_Y in shares:
            renewed = memory.log_renewed + rate * (shares[FOR_WHOLE_Y] - _WHOLE_ACCEPTANCE)
            memory.log_renewed = min(max(renewed, math.log(_LEAST_RENEWED)), 0.0)
        if FOR_Z in shares:
            memory.path_acceptance += 0.1 * rate * (shares[FOR_Z] - memory.path_acceptance)
            width = memory.log_path_width + rate * (shares[FOR_Z] - _ACCEPTANCE)
            memory.log_path_width = min(max(width, 0.0), math.log(2 * longest))
        rows, record = self._process.rows, memory.jump_record
        # Adapted rates help the path to follow the parameters, at the expense of its rarest visits.
        adapts = memory.has_parameters and self._process.is_hidden
        if adapts and can_adapt(rows, self._process.n_modes):
            memory.jump_record = record.added(path, rows, self._by_gap(rates))

    def _by_gap(self, rates: np.ndarray) -> np.ndarray:
        """Return the mean of the linear model's rates over the gap after each row."""
        nodes = self._hybrid.mesh.nodes
        if not self._hybrid.field.by_state:
            return rates.take(self._process.rows.rate_group, axis=0)
        counts = np.maximum(np.diff(nodes, append=len(rates)), 1)
        return np.add.reduceat(rates, nodes) / counts[:, None, None]
