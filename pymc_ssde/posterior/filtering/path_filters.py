"""This module filters a likelihood of exposures that overlap, or that stand beside an SDE.

`kernels.smc.path_particles` explains the particles. Their likelihood comes from the model's graph,
so Python takes them from node to node.
"""

import functools

import numpy as np

from pymc_ssde.chain.moves.exposure_moves import TooFast
from pymc_ssde.kernels.hybrid.transition import LocalTransition, Transition
from pymc_ssde.kernels.kalman.filtering import blank_steps
from pymc_ssde.kernels.linalg.arrays import SwitchingSystem
from pymc_ssde.kernels.smc.hybrid_path_steps import branch_local, visit_local
from pymc_ssde.kernels.smc.linear_path_steps import branch_linear, visit_linear
from pymc_ssde.kernels.smc.path_particles import (
    PathBank,
    PathParticles,
    Step,
    begin_series,
    blank_path_bank,
    finish_row,
)
from pymc_ssde.posterior.filtering.particle_filters import Mixture, Watcher
from pymc_ssde.posterior.filtering.state_likelihood import StateLikelihood
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.posterior.trace.times import series_of
from pymc_ssde.reading.terms import Kind, ProcessTerms

# A particle has space for so many entries of its path at first, and all together at most.
_FIRST_ENTRIES, _MAX_CELLS = 16, 2**25


def _mixture(bank: PathBank, modes: np.ndarray, states: np.ndarray) -> Mixture:
    """Return the children of a bank with these modes and states, filter by filter."""
    weights, shape = np.where(bank.children.counts, bank.children.weights, -np.inf), len(bank.logs)
    return Mixture(*(own.reshape(shape, -1, *own.shape[1:]) for own in (weights, modes, states)))


class PathFilters:
    """Runs particle filters through all rows of a process, at one draw after another.

    Unless exposures overlap, the process must have the nodes of `Timeline.apart`. The results of a
    row are then at the end of its exposure, and otherwise at the row.
    """

    def __init__(self, fit: Fit, terms: ProcessTerms) -> None:
        self._process = process = terms.process
        by_row = [term for term in terms.of_kind(Kind.BY_ROW) if terms.uses_states(term)]
        self._instant = StateLikelihood(fit, terms, by_row) if by_row else None
        self._lasting = StateLikelihood(fit, terms, terms.of_kind(Kind.BY_EXPOSURE))
        self._used = self._lasting.used | (self._instant.used if self._instant else False)
        timeline, series = process.timeline, series_of(process.rows)
        nodes = np.flatnonzero(~timeline.added)
        closing = timeline.reach[nodes + 1]
        furthest = np.maximum.accumulate(closing)
        horizons = np.maximum(np.append(0, furthest[:-1]), process.rows.first[series[nodes]])
        columns = np.stack([series[nodes], nodes, closing, horizons], axis=1)
        self._steps = [Step(*own) for own in columns.tolist()]
        self._stops = np.append(nodes[1:], timeline.n_nodes).tolist()
        self._depth = 1 if process.hybrid is None else int((furthest - nodes).max()) + 2
        self._n_entries = _FIRST_ENTRIES

    def follow(self, index: int) -> None:
        """Take the parameters of the draw with this index."""
        for likelihood in filter(None, (self._instant, self._lasting)):
            likelihood.follow(index)

    def __call__(
        self,
        transition: Transition,
        system: SwitchingSystem,
        n_filters: int,
        n_particles: int,
        rng: np.random.Generator,
        watcher: Watcher | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each filter's log-densities (R, N), and probabilities (R, N, K) of the modes."""
        while self._n_entries * n_filters * n_particles <= _MAX_CELLS:
            bank = blank_path_bank(system, n_filters, n_particles, self._n_entries, self._depth)
            if self._run(transition, system, bank, rng, watcher):
                return bank.logs, bank.shares
            self._n_entries *= 2
        raise TooFast(
            f"The `rates` of some draw give more than {self._n_entries // 2:,} jumps in an "
            f"exposure, too many for {n_filters * n_particles:,} particles. Rates are per unit of "
            "`times`: check that of these data, or lower `max_particles`."
        )

    @np.errstate(invalid="ignore", over="ignore")  # An empty place may hold any weight.
    def _run(
        self,
        transition: Transition,
        system: SwitchingSystem,
        bank: PathBank,
        rng: np.random.Generator,
        watcher: Watcher | None,
    ) -> bool:
        """Take the filters through all rows. Give up, and return False, if a path lacks space."""
        rows, dynamics, process = system.rows, system.dynamics, self._process
        count = len(rows.times) * bool(process.diffusions)
        work = blank_steps(count, dynamics.initial.shape[1], dynamics.n_modes)
        is_local = isinstance(transition, LocalTransition)
        branch, visit = (branch_local, visit_local) if is_local else (branch_linear, visit_linear)
        weights, late = bank.children.weights, not process.timeline.overlaps
        unused = np.zeros_like(self._used[0])

        def predict(step: Step, node: int, other: SwitchingSystem) -> Mixture:
            spare = bank._replace(children=PathParticles(*map(np.copy, bank.children)))
            # Cut short at the node, the exposure leaves y there integrated out.
            visit(transition, other, spare, step._replace(closing=node), node, unused, work, rng)
            return _mixture(spare, spare.modes, spare.children.moments[:, node % self._depth])

        for step, stop in zip(self._steps, self._stops, strict=True):
            if step.row == rows.first[step.series]:
                begin_series(system, bank, step.series)
            branch(transition, system, bank, step, bool(self._used[step.row : stop].any()), rng)
            for node in range(step.row, stop):
                if watcher:
                    watcher.arriving(node, functools.partial(predict, step, node))
                visit(transition, system, bank, step, node, self._used[node], work, rng)
                if watcher:
                    watcher.drawn(node, _mixture(bank, bank.modes, bank.seen), False)
                if self._instant is not None:
                    weights += self._instant.at_row(node, bank.seen, bank.modes)
            if bank.overflowed[0]:
                return False
            # Any entries that depend on no exposure go by the first node.
            for node in (0, 1) if step.row == 0 else (step.row + 1,):
                if watcher:
                    watcher.drawn(node, _mixture(bank, bank.reported, bank.seen), True)
                weights += self._lasting.at_row(node, bank.seen, bank.reported)
            finish_row(bank, step.row + late, rows.times[stop - 1], rng)
        return True
