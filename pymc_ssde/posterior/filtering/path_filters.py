"""This module filters a likelihood of exposures that overlap, or that stand beside an SDE.

`kernels.smc.path_particles` explains the particles. Their likelihood comes from the model's graph,
so Python takes them from node to node.
"""

import math

import numpy as np

from pymc_ssde.chain.moves.exposure_moves import TooFast
from pymc_ssde.kernels.hybrid.transition import Transition
from pymc_ssde.kernels.kalman.filtering import blank_steps
from pymc_ssde.kernels.linalg.arrays import SwitchingSystem
from pymc_ssde.kernels.smc.path_particles import Step, begin_series, blank_path_bank, finish_row
from pymc_ssde.kernels.smc.path_steps import branch_linear, visit_linear
from pymc_ssde.posterior.filtering.state_likelihood import StateLikelihood
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.posterior.trace.times import series_of
from pymc_ssde.reading.terms import Kind, ProcessTerms

_MAX_CELLS = 2**26  # entries of a path, over all particles; each takes 48 bytes


class PathFilters:
    """Runs particle filters through all rows of a process, at one draw after another.

    Unless exposures overlap, the process must have the nodes of `Process.apart`. The results of a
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
        # The path that a particle holds at a row lies between these nodes.
        self._held = np.maximum(nodes - 1, process.rows.first[series[nodes]]), furthest

    def follow(self, index: int) -> None:
        """Take the parameters of the draw with this index."""
        for likelihood in filter(None, (self._instant, self._lasting)):
            likelihood.follow(index)

    def _most_entries(self, system: SwitchingSystem) -> int:
        """Return a safe upper bound on the number of entries in the path of a particle."""
        rows, (low, high) = system.rows, self._held
        events = system.law.exits.max(axis=1)[rows.rate_group[:-1]] * np.diff(rows.times).clip(0)
        events += rows.entered[1:] >= 0 if len(rows.entered) else 0
        totals = np.append(0.0, np.cumsum(events))
        most = (totals[high] - totals[low]).max()
        return int(min(most + 10 * math.sqrt(most), _MAX_CELLS)) + system.dynamics.n_modes + 8

    @np.errstate(invalid="ignore", over="ignore")  # An empty place may hold any weight.
    def __call__(
        self,
        transition: Transition,
        system: SwitchingSystem,
        n_filters: int,
        n_particles: int,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each filter's log-densities (R, N), and probabilities (R, N, K) of the modes."""
        rows, dynamics, process = system.rows, system.dynamics, self._process
        if (n_entries := self._most_entries(system)) * n_filters * n_particles > _MAX_CELLS:
            raise TooFast(
                f"The `rates` of some draw imply up to {n_entries:,} jumps in an exposure, too "
                f"many for {n_filters * n_particles:,} particles. Rates are per unit of `times`: "
                "check that of these data, or lower `max_particles`."
            )
        bank = blank_path_bank(system, n_filters, n_particles, n_entries, 1)
        count = len(rows.times) * bool(process.diffusions)
        work = blank_steps(count, dynamics.initial.shape[1], dynamics.n_modes)
        weights, late = bank.children.weights, not process.timeline.overlaps
        for step, stop in zip(self._steps, self._stops, strict=True):
            if step.row == rows.first[step.series]:
                begin_series(system, bank, step.series)
            copies = bool(self._used[step.row : stop].any())
            branch_linear(transition, system, bank, step, copies, rng)
            for node in range(step.row, stop):
                visit_linear(transition, system, bank, step, node, self._used[node], work, rng)
                if self._instant is not None:
                    weights += self._instant.at_row(node, bank.seen, bank.modes)
            # Any entries that depend on no exposure go by the first node.
            for node in (0, 1) if step.row == 0 else (step.row + 1,):
                weights += self._lasting.at_row(node, bank.seen, bank.reported)
            finish_row(bank, step.row + late, rows.times[stop - 1], rng)
        return bank.logs, bank.shares
