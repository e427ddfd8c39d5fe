"""This module holds the terms, such as counts, for which fitted Gaussian sites stand in.

`chain.state.approximation` explains the fit. The sites only shape proposals, so a poor fit costs
speed and not accuracy.
"""

from functools import cached_property, partial

import numpy as np

from pymc_ssde.chain.likelihood.term import LikelihoodTerm, Moments
from pymc_ssde.chain.state.approximation import WARY_SWEEPS
from pymc_ssde.chain.state.memory import OpenPoint
from pymc_ssde.kernels.ctmc.paths import modes_at_rows
from pymc_ssde.kernels.linalg.arrays import LOADING
from pymc_ssde.reading.terms import Kind, ProcessTerms, Term


def site_layers(terms: ProcessTerms, chosen: list[Term]) -> int:
    """Return how many layers of sites these terms need: none, one, or one for each mode."""
    # The mode at a node says too little about the exposure that ends there.
    by_mode = terms.uses_path(*chosen) and all(term.kind is Kind.BY_ROW for term in chosen)
    return terms.process.n_modes if by_mode else int(bool(chosen))


class Fitted(LikelihoodTerm):
    """Approximates any terms that go by row or by exposure with Gaussian sites.

    The layout must have their `site_layers`. It then enters the memory's sites in the values.
    """

    is_exact, has_sites = False, True

    @cached_property
    def _site_rows(self) -> np.ndarray:
        """Return for each entry of the terms the node whose site is to stand in for it.

        An exposure goes by the node after its start, but may use y at its start alone. Where a
        linear SDE has exposures of one gap, the sites stay at their ends, as the mean of y does.
        """
        terms, process = self.layout.terms, self.layout.process
        at_rows = {terms.values[d.free] for d in process.diffusions if d.free is not None}
        spans = process.timeline.overlaps or process.hybrid is not None
        found = []
        for term in self.terms:
            early = (
                term.kind is Kind.BY_EXPOSURE and terms.needs(term) & set(terms.states) <= at_rows
            )
            found.append(np.maximum(np.ravel(np.asarray(term.rows)) - (early and spans), 0))
        return np.concatenate(found)

    def mode_table(self, current: OpenPoint) -> np.ndarray | None:
        return current.memory.sites.mode_terms.T if self.layout.site_layers > 1 else None

    def log_ratio(self, current: OpenPoint) -> np.ndarray:
        modes = modes_at_rows(current.path, self.layout.process.rows)
        true = self.by_row(self.layout.showing(current.point, current.path, current.states))
        return true - current.memory.sites.log_density(current.states, modes)

    def correction(self, current: OpenPoint) -> float:
        modes = modes_at_rows(current.path, self.layout.process.rows)
        return self.log_ratio(current).sum() + current.memory.sites.log_constant(modes)

    def fit(self, current: OpenPoint, moments: Moments, weight: float) -> bool:
        layout, memory, (means, covs) = self.layout, current.memory, moments(current)
        if not (np.isfinite(means).all() and np.isfinite(covs).all()):
            return True
        by_exposure = any(term.kind is Kind.BY_EXPOSURE for term in self.terms)
        point = layout.showing(current.point, current.path if by_exposure else None)

        def in_mode(mode: int, states: np.ndarray) -> np.ndarray:
            shown = layout.showing(point, states=states)
            if by_exposure:
                return self.by_row(shown, self._site_rows)
            return self.by_row.in_mode(shown, mode)

        unkept = ~layout.packed.hidden & (np.arange(layout.process.n) >= layout.process.width)
        means[unkept] = 0.0
        layers = [partial(in_mode, mode) for mode in range(layout.site_layers)]
        wary = memory.block_sweeps < WARY_SWEEPS
        memory.sites, settled = memory.sites.refitted(layers, means, covs, weight, wary)
        # No variable has the mean over a gap that is no exposure, so no site may look at it.
        memory.sites.channels[..., LOADING:] *= ~unkept[:, None]
        return settled
