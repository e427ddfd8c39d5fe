"""This module defines `PathMoves`, by which a route moves its path, and the usual cases of it."""

from abc import ABC, abstractmethod

import numpy as np

from pymc_ssde.chain.likelihood.combined import ProcessLikelihood, random_states
from pymc_ssde.chain.likelihood.student_t import StudentT
from pymc_ssde.chain.likelihood.tables import mode_terms_along
from pymc_ssde.chain.moves.block_moves import move_in_blocks
from pymc_ssde.chain.state.costs import Costs, filter_costs
from pymc_ssde.chain.state.layout import Layout
from pymc_ssde.chain.state.memory import OpenPoint
from pymc_ssde.kernels.densities.assembly import without_state
from pymc_ssde.kernels.hybrid.transition import LINEAR
from pymc_ssde.kernels.kalman.tails import Tails
from pymc_ssde.kernels.linalg.arrays import SwitchingSystem
from pymc_ssde.kernels.moves.sweep import sweep_path
from pymc_ssde.kernels.smc.particles import filter_particles

_WINDOW_PASSES = 2  # A call from Python costs enough to be worth both narrow and wide windows.
_PARTICLES = 16
# Proposing Student's t precisions with the path takes three times as long as all other moves. A
# sweep with a uniformization move does it, and so does this share of the others.
_WITH_TAILS = 0.15


class PathMoves(ABC):
    """Moves the path of one process at fixed parameters, and estimates its posterior density."""

    draws_exactly = False  # whether a sweep draws a new path whatever the last one was
    spares_bffb = False  # whether the step for the parameters makes all sweeps, to save time
    takes_adapted_rates = False  # whether a sweep proposes from those of the point
    evidence_noise = 0.002  # the variance of `log_path_chance`, per row

    def __init__(self, likelihood: ProcessLikelihood) -> None:
        self.likelihood, self.layout = likelihood, likelihood.layout
        self.terms, self.process = self.layout.terms, self.layout.process

    @abstractmethod
    def sweep(
        self, current: OpenPoint, rng: np.random.Generator, tune: bool, uniformize: bool
    ) -> SwitchingSystem | None:
        """Move the path of `current`, as `Route.sweep` describes."""

    def costs(self, summed: bool = False) -> Costs:
        """Estimate the seconds that a gradient and a sweep take, with z `summed` out or not."""
        return filter_costs(self.process)

    def log_path_chance(self, current: OpenPoint, rng: np.random.Generator) -> float:
        """Estimate log p(path | parameters, sites), ignoring any terms that tie rows together."""
        likelihood = self.likelihood
        system = likelihood.system(current)
        joint = likelihood.log_density(current) + mode_terms_along(system, current.path).sum()
        if self.layout.indices.collapsed_rows:
            system = likelihood.system(current, collapsed=True)
        return joint - filter_particles(LINEAR, system, _PARTICLES, rng)[0].sum()


class WindowMoves(PathMoves):
    """Moves the path by uniformization and in windows, where the system is the whole model."""

    takes_adapted_rates = True

    def sweep(
        self, current: OpenPoint, rng: np.random.Generator, tune: bool, uniformize: bool
    ) -> SwitchingSystem:
        system = self.likelihood.system(current, collapsed=not self.layout.held)
        move_path(self.layout, current, system, rng, uniformize)
        return system


class OutlierMoves(PathMoves):
    """Makes the window moves together with the precisions of Student's t noise."""

    spares_bffb, takes_adapted_rates, evidence_noise = True, True, 0.2

    def __init__(self, likelihood: ProcessLikelihood, noise: StudentT) -> None:
        super().__init__(likelihood)
        self._noise = noise

    def sweep(
        self, current: OpenPoint, rng: np.random.Generator, tune: bool, uniformize: bool
    ) -> SwitchingSystem:
        system, is_due = self.likelihood.system(current), uniformize or rng.random() < _WITH_TAILS
        tails = self._noise.tails(current, system) if is_due else None
        move_path(self.layout, current, system, rng, uniformize, tails)
        if tails is not None:
            current.memory.precisions = tails.precisions[self.layout.packed.mixture_channels]
        return system


class TiedMoves(PathMoves):
    """Moves the path in blocks, which are accepted on the terms that tie its rows together."""

    def costs(self, summed: bool = False) -> Costs:
        return filter_costs(self.process, 3)

    def sweep(
        self, current: OpenPoint, rng: np.random.Generator, tune: bool, uniformize: bool
    ) -> SwitchingSystem:
        system = self.likelihood.system(current)
        if not self.layout.held:  # A block is conditioned on y at its ends.
            current.states = random_states(system, current, rng)
        move_in_blocks(self.likelihood, current, system, rng, tune)
        return system


def move_path(
    layout: Layout,
    current: OpenPoint,
    system: SwitchingSystem,
    rng: np.random.Generator,
    uniformize: bool = True,
    tails: Tails | None = None,
) -> None:
    """Update `current.path` by one sweep that leaves its posterior under `system` invariant.

    The sweep begins with a uniformization move if `uniformize` is true. `tails` describes any
    Student's t noise, whose precisions are updated in place. A known path stays as it is.
    """
    if not layout.process.is_hidden:
        return
    if not layout.indices.diffuses:
        # Without y, the observations reduce to a table by mode, which is cheaper to evaluate.
        system = system._replace(sites=without_state(system.sites, system.dynamics.n_modes))
    plan = layout.sweep_plan(current, uniformize, _WINDOW_PASSES, current.adapted_rates)
    current.path = sweep_path(system, current.path, plan, tails, current.memory.windows, rng)
