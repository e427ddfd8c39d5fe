"""This module combines the likelihood terms of one process, and builds the kernels' system."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pymc.exceptions import SamplingError

from pymc_ssde.callbacks.flat_function import FlatFunction
from pymc_ssde.chain.likelihood.tables import PackedTable
from pymc_ssde.chain.likelihood.term import LikelihoodTerm, Moments
from pymc_ssde.chain.state.layout import Layout
from pymc_ssde.chain.state.memory import OpenPoint
from pymc_ssde.kernels.densities.assembly import assemble, assemble_collapsed, log_density_of
from pymc_ssde.kernels.densities.tables import filled_chain, table_density_of
from pymc_ssde.kernels.hmm.gap_matrices import distinct_gaps
from pymc_ssde.kernels.hmm.summing import ModeChain, mode_chain
from pymc_ssde.kernels.kalman.sampling import draw_states, state_moments
from pymc_ssde.kernels.linalg.arrays import SwitchingSystem
from pymc_ssde.reading.terms import Kind, Term


class ProcessLikelihood:
    """Holds the `parts` of a process's likelihood, and adds up what they give the moves.

    Parts that have no terms are dropped. The `across_terms` tie z at several rows together. They
    have no form by node, so they are no part, and the moves must evaluate them whole.
    """

    def __init__(
        self, layout: Layout, parts: Sequence[LikelihoodTerm], across_terms: Sequence[Term] = ()
    ) -> None:
        self.layout, self.across_terms = layout, across_terms
        self.parts = [part for part in parts if part.terms]
        self.is_exact = all(part.is_exact for part in self.parts)
        self.replaced = [term for part in self.parts if part.has_sites for term in part.terms]
        """Sites that are drawn or fitted take the place of these terms in the system."""
        self.graph_terms = layout.terms.left_to_graph
        """These terms make up the model's density, with the process and its Gaussian terms."""
        self.needs_graph = bool(self.parts or across_terms or layout.shows_path)
        """This says whether the model's graph must see each new path, which only Python can do."""
        self._no_mode_terms = np.zeros((0, layout.process.n_modes))

    @property
    def other_terms(self) -> list[Term]:
        """Return the terms that make up the model's density with `log_density` and `correction`."""
        return [term for term in self.graph_terms if term not in self.replaced]

    @cached_property
    def across_rows(self) -> FlatFunction:
        """Compile the log-density of each of the `across_terms`."""
        logps = [pt.add(*(logp.sum() for logp in term.logps), 0.0) for term in self.across_terms]
        return FlatFunction(self.layout.terms.graph, logps)

    def constants(self, current: OpenPoint, given_states: bool = False) -> np.ndarray:
        """Return the vector of values for the kernels, lacking only what the parameters give."""
        values = self.layout.constants(current, given_states)
        for part in self.parts:
            part.write_sites(values, current)
        return values

    def values(self, current: OpenPoint) -> np.ndarray:
        """Return the whole vector of values for the kernels, at the current parameters."""
        return self.layout.packed.completed(self.constants(current), current.point)

    def system(
        self,
        current: OpenPoint,
        mode_terms: bool = True,
        collapsed: bool = False,
        values: np.ndarray | None = None,
    ) -> SwitchingSystem:
        """Build the process and its sites at the current parameters, or raise if those are invalid.

        With `collapsed`, the many observations of a row may be replaced by fewer that say the same
        of z and y. Without `mode_terms`, the likelihood that depends on z alone is left out. A
        caller that has the `values` already can pass them.
        """
        indices = self.layout.indices
        offered = (part.mode_table(current) for part in self.parts if mode_terms)
        tables = [own for own in offered if own is not None]
        table = np.ascontiguousarray(sum(tables)) if tables else self._no_mode_terms
        build = assemble_collapsed if collapsed and indices.collapsed_rows else assemble
        system, valid = build(self.values(current) if values is None else values, indices, table)
        if not valid:
            raise SamplingError(
                f"The parameters of {self.layout.process.name} are invalid where sampling stands: "
                "rates must be non-negative, `init_probs` must sum to 1, `D` and `init_cov` must "
                "be covariances, and observation noise must be positive. Give them priors that "
                "ensure it, or valid `initvals`. For no noise, pass `observed` to SwitchingSDE. A "
                "stationary `init_probs` or `init_mean` needs a stationary law: modes that reach "
                "each other, and an `A` under which y does not grow without bound."
            )
        return system

    def mode_chain(self, current: OpenPoint) -> ModeChain:
        """Return z as a hidden Markov model, with the data that speak of z without involving y."""
        system = self.system(current)
        chain = mode_chain(system.law, distinct_gaps(system.rows), False)
        by_row = [term for term in self.other_terms if term.kind is Kind.BY_ROW]
        chain.table[:] = system.sites.mode_terms if self.layout.terms.uses_path(*by_row) else 0.0
        return chain

    def moments(self, current: OpenPoint) -> tuple[np.ndarray, np.ndarray]:
        """Return the means and covariances of a linear y at the rows, given the path and sites."""
        rows, _, dynamics, sites = self.system(current, mode_terms=False)
        return state_moments(dynamics, rows, sites, current.path, True, True)

    def log_density(self, current: OpenPoint) -> float:
        """Return the log-density of the path and the sites, with a linear y integrated out."""
        indices, is_free = self.layout.indices, self.layout.process.is_free
        return log_density_of(self.values(current), current.path, indices, is_free)

    def log_ratio(self, current: OpenPoint) -> np.ndarray:
        """Return the log of the true likelihood over that of the system, for each node."""
        return sum((part.log_ratio(current) for part in self.parts), np.zeros(len(current.states)))

    def correction(self, current: OpenPoint) -> float:
        """Return the log weight that makes `log_density` an unbiased estimate of the model's."""
        return sum(part.correction(current) for part in self.parts)

    def refresh(self, current: OpenPoint, rng: np.random.Generator) -> None:
        """Redraw all random sites given y."""
        for part in self.parts:
            part.refresh(current, rng)

    def fit(self, current: OpenPoint, moments: Moments, weight: float) -> bool:
        """Refit all approximate sites, and return whether they have all converged."""
        settled = [part.fit(current, moments, weight) for part in self.parts]
        return all(settled)

    def adapt(self, current: OpenPoint, moments: Moments, sweeps: int) -> None:
        """Refit the sites in every early sweep of tuning, and later in every eighth."""
        if sweeps <= 60 or sweeps % 8 == 0:
            self.fit(current, moments, weight=max(0.03, min(0.5, 20 / sweeps)))


class TabulatedLikelihood(ProcessLikelihood):
    """Holds a likelihood without y, all of which the kernels compute from tables by mode."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout, [PackedTable(layout, lag) for lag in (0, 1)])
        self.graph_terms = layout.terms.of_kind(Kind.UNRELATED)

    def mode_chain(self, current: OpenPoint) -> ModeChain:
        return filled_chain(self.values(current), current.path, self.layout.packed.tables)

    def log_density(self, current: OpenPoint) -> float:
        return self.density(current, current.memory.unlisted_jumps > 0)[0]

    def density(self, current: OpenPoint, summed: bool) -> tuple[float, np.ndarray]:
        """Return the log-density along the path, or with z `summed` out.

        If it is summed out, the second result holds each mode's probability at each row.
        """
        tables = self.layout.packed.tables
        return table_density_of(self.values(current), current.path, tables, summed)


def random_states(
    system: SwitchingSystem, current: OpenPoint, rng: np.random.Generator
) -> np.ndarray:
    """Draw y at the rows, given the current path and the system's sites."""
    noise = rng.standard_normal(current.states.shape)
    return draw_states(system.dynamics, system.rows, system.sites, current.path, noise)
